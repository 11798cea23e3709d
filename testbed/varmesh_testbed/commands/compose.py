"""Write the Compose files that run a scenario as containers."""

import argparse
from pathlib import Path

from varmesh.errors import InputError
from varmesh_testbed.compose import COMPOSE_FILE, HEADER, SUPPORT_FOLDER, compose_files
from varmesh_testbed.image import export_context, is_checkout
from varmesh_testbed.options import add_scenario, load_study


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="default: the current folder"
    )


def run(arguments: argparse.Namespace) -> None:
    study = load_study(arguments)
    folder: Path = arguments.out
    target = folder / COMPOSE_FILE
    context = "." if is_checkout(folder) else f"./{SUPPORT_FOLDER}/image"
    try:
        if target.exists() and not target.read_text(errors="replace").startswith(HEADER):
            raise InputError(f"{target} was not written by varmesh; move it, or choose --out")
        for name, text in compose_files(study, context).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text, encoding="utf-8")
            (folder / name).chmod(0o644)  # The containers read it as another user.
        if context != ".":
            export_context(folder / context)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    print(f"Wrote {target}. Start it with `docker compose up` in that folder.")
