import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

# As the command does. BLAS threads that wait for a busy core cost more than they save.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of grids and expected values from independent solvers."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "reference"
    if not folder.is_dir():
        pytest.skip("the reference data, ../shared/reference, is absent")
    return folder


@pytest.fixture(autouse=True)
def _log_level_restored():
    """Commands set it, and some tests run commands in this process."""
    yield
    logging.getLogger("varmesh").setLevel(logging.NOTSET)


@pytest.fixture(autouse=True)
def _logging_as_at_the_start():
    """Commands set the level for their process, which the tests share."""
    yield
    logging.getLogger("varmesh").setLevel(logging.NOTSET)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skips_in_ci((yield))


def _no_skips_in_ci(report):
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure in CI: {report.longrepr[-1]}"
    return report
