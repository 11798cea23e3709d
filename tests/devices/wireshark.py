"""What tshark makes of C37.118 frames."""

import re
import shutil
import subprocess

import pytest


def tshark(capture, *options):
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed")
    command = ["tshark", "-n", "-r", capture, *options]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout


def capture_of(frames, folder):
    if not shutil.which("text2pcap"):
        pytest.skip("text2pcap is not installed")
    (folder / "frames.txt").write_text("".join(f"000000 {frame.hex(' ')}\n" for frame in frames))
    command = ["text2pcap", "-T", "4712,40000", folder / "frames.txt", folder / "frames.pcap"]
    subprocess.run(command, capture_output=True, check=True)
    return folder / "frames.pcap"


def data_frames(capture):
    """For each: its ID code, raw fraction, (name, volts, degrees) phasors and frequencies."""
    text = tshark(capture, "-O", "synphasor", "-Y", "synphasor")
    assert "Malformed" not in text and "incorrect" not in text
    frames = []
    for part in text.split("IEEE C37.118 Synchrophasor Protocol, ")[1:]:
        if part.startswith("Data Frame [correct]"):
            phasors = re.findall(r'Phasor #\d+: "(.*?) *", *([\d.]+)V ∠ *([-\d.]+)°', part)
            frames.append(
                {
                    "id": int(re.search(r"Stream source ID\): (\d+)", part)[1]),
                    "fraction": int(re.search(r"second \(raw\): (\d+)", part)[1]),
                    "phasors": [(name, float(v), float(deg)) for name, v, deg in phasors],
                    "hz": [float(x) for x in re.findall(r"ctual frequency[ a-z]*: ([\d.]+)", part)],
                }
            )
    return frames
