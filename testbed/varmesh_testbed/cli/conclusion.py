"""The end of a command that records a run."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

from varmesh.errors import VarmeshError
from varmesh.scenario.pace import is_batched
from varmesh.study import Study
from varmesh_testbed.cli.summary_tables import print_summary
from varmesh_testbed.cli.terminal import console, print_json, warn
from varmesh_testbed.recording.reader import load_run
from varmesh_testbed.recording.writer import WriteError, write_json
from varmesh_testbed.scoring.caveats import troubles
from varmesh_testbed.scoring.summary import summarise


def conclude(folder: Path, study: Study, *, as_json: bool, whole: bool = True) -> None:
    """The summary is printed before it is stored, so that a full disk cannot lose it."""
    # The simulated twin behind the faults' costs has nothing to tell the user.
    logging.getLogger("varmesh").setLevel(logging.CRITICAL)
    run = load_run(folder, study)
    if is_batched(study.scenario) and any(each["event"] == "fault-start" for each in run.events):
        note = "Simulating a twin without faults, for their cost; this may take a minute or two"
        console(stderr=True).print(note, soft_wrap=True)
    summary = summarise(run)
    if as_json:
        print_json(summary)
    else:
        print_summary(summary)
    warn(summary["warnings"])
    if whole:
        write_json(folder / "summary.json", summary)
    if summary["losses_final_w"] is None:
        raise VarmeshError("the power flow had no solution when the run ended")
    if not summary["rounds"] and (causes := [c for c in troubles(run) if "law" in c]):
        raise VarmeshError(f"no round came to an end: {causes[0].partition(': ')[2]}")


@contextlib.contextmanager
def salvaging(folder: Path, study: Study, *, as_json: bool) -> Iterator[None]:
    """Around a recording. If it cannot go on, what it holds so far is still summarised."""
    try:
        yield
    except WriteError:
        with contextlib.suppress(VarmeshError):
            conclude(folder, study, as_json=as_json, whole=False)
        raise
