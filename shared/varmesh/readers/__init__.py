"""Opens a grid, whatever its format."""

import csv
from pathlib import Path

from varmesh.builder import GridBuilder
from varmesh.errors import InputError
from varmesh.grid import BASE_KVA, Grid
from varmesh.gridfile import parse_grid

__all__ = ["load_grid"]

_IEEE37 = Path(__file__).parents[1] / "data" / "ieee37"


def load_grid(source: str | Path) -> Grid:
    """The built-in "ieee37", or the grid in a file."""
    if str(source) == "ieee37":
        return _ieee37()
    try:
        return parse_grid(Path(source).read_text(encoding="utf-8"), str(source))
    except (OSError, ValueError) as error:
        raise InputError(f"{source}: cannot read the grid: {error}") from None


def _ieee37() -> Grid:
    builder, nominal_kv = GridBuilder("ieee37"), 4.8
    for row in csv.DictReader((_IEEE37 / "buses.csv").read_text().splitlines()):
        builder.bus("ieee37", row["bus"], nominal_kv, float(row["x"]), float(row["y"]))
        power_kva = complex(float(row["p_load_kw"]), float(row["q_load_kvar"]))
        builder.load("ieee37", row["bus"], power_kva / BASE_KVA, float(row["load_exponent"]))
    for row in csv.DictReader((_IEEE37 / "lines.csv").read_text().splitlines()):
        impedance_ohm = complex(float(row["r_ohm"]), float(row["x_ohm"]))
        builder.branch("ieee37", row["from_bus"], row["to_bus"], impedance_ohm / nominal_kv**2)
    builder.source("ieee37", "799")
    return builder.build()
