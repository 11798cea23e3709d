"""SimBench grids, by their code or from a folder of SimBench's own CSV files."""

import re
import warnings
from pathlib import Path
from typing import Any

from varmesh.errors import InputError, suggestion
from varmesh.files import check_size

CODE = re.compile(r"1-(?:[EHMLV]+|complete_data)-\w+-[\w.]*-\d-(?:sw|no_sw)")


def net_by_code(code: str) -> Any:
    simbench = _simbench(code)
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise InputError(f"SimBench has no grid {code!r}{suggestion(code, codes)}")
    with warnings.catch_warnings(action="ignore"):
        return simbench.get_simbench_net(code)


def net_in_folder(folder: Path) -> Any:
    simbench = _simbench(str(folder))
    for path in folder.glob("*.csv"):
        check_size(str(path), path.stat().st_size)
    try:
        with warnings.catch_warnings(action="ignore"):
            return simbench.csv2pp(str(folder))
    except Exception as error:  # it has no errors of its own
        raise InputError(f"{folder}: SimBench cannot read these tables: {error!r}") from None


def _simbench(place: str) -> Any:
    try:
        import simbench
    except ImportError:
        raise InputError(
            f"{place}: SimBench grids need an extra: pip install 'varmesh[pandapower]'"
        ) from None
    return simbench
