"""Run the grid emulator."""

import argparse

from varmesh.runtime import new_instance
from varmesh_emulator.service import Emulator
from varmesh_testbed.options import add_scenario, load_study
from varmesh_testbed.service_options import add_connection, run_service


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    add_connection(parser)


def run(arguments: argparse.Namespace) -> None:
    run_service(Emulator(load_study(arguments), new_instance()), arguments)
