"""Write the Compose files that run a scenario as containers."""

import argparse
import shutil
from pathlib import Path

from varmesh.errors import InputError
from varmesh.identity import FILES, identity_of
from varmesh.names import BROKER
from varmesh.planning import Plan
from varmesh_testbed.acl import rights_of
from varmesh_testbed.compose import (
    COMPOSE_FILE,
    HEADER,
    SECRETS_FOLDER,
    SUPPORT_FOLDER,
    compose_files,
)
from varmesh_testbed.exposure import add_exposure, check_credentials, read_exposure
from varmesh_testbed.image import export_context, is_checkout
from varmesh_testbed.options import add_scenario, load_study


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="default: the current folder"
    )
    add_exposure(parser)


def run(arguments: argparse.Namespace) -> None:
    study = load_study(arguments)
    exposure = read_exposure(arguments)
    if exposure.credentials:
        check_credentials(exposure.credentials, study.plan, own_broker=True)
    folder: Path = arguments.out
    target = folder / COMPOSE_FILE
    context = "." if is_checkout(folder) else f"./{SUPPORT_FOLDER}/image"
    try:
        if target.exists() and not target.read_text(errors="replace").startswith(HEADER):
            raise InputError(f"{target} was not written by varmesh; move it, or choose --out")
        for name, text in compose_files(study, context, exposure).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text, encoding="utf-8")
            (folder / name).chmod(0o644)  # The containers read it as another user.
        if exposure.credentials:
            _copy_secrets(exposure.credentials, folder / SECRETS_FOLDER, study.plan)
        if context != ".":
            export_context(folder / context)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    print(f"Wrote {target}. Start it with `docker compose up` in that folder.")


def _copy_secrets(credentials: Path, folder: Path, plan: Plan) -> None:
    """Compose mounts each file with its mode, for another user. The closed folder guards them."""
    if credentials.is_relative_to(folder.resolve()):
        raise InputError(f"{folder} is for Compose's copies; keep the credentials elsewhere")
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o700)
    (folder / ".gitignore").write_text("*\n")
    for identity in map(identity_of, {BROKER, *rights_of(plan)} - plan.external):
        (folder / identity).mkdir(exist_ok=True)
        for name in FILES:
            shutil.copyfile(credentials / identity / name, folder / identity / name)
            (folder / identity / name).chmod(0o644)
