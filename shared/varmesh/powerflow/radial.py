"""`Z i` on a radial grid without shunts, as running sums: faster than any sparse solve.

In depth-first order the buses below a branch are consecutive, so its current is the difference of
two running sums. Each branch's drop is added where its buses begin and taken off where they end,
so a second running sum is the voltage.

Vectors are kept in an order of their own: the depth-first one, on a large grid written column by
column into a few rows. A running sum is then mostly one small matrix product.
"""

import numpy as np

from varmesh.grid.matrices import shunt_admittances
from varmesh.grid.model import Complexes, Grid
from varmesh.grid.topology import no_load_ratios, spanning_forest

_ROWS, _ROWS_FROM_BUSES = 16, 2000


def can_sweep(grid: Grid) -> bool:
    radial = len(grid.branches.tap) == len(grid.buses) - len(grid.sources.bus)
    return radial and not shunt_admittances(grid).any()


class Sweeps:
    def __init__(self, grid: Grid) -> None:
        forest, count = spanning_forest(grid, grid.sources.bus), len(grid.buses)
        sizes = [1] * count
        for bus in reversed(forest.order):
            if forest.parent[bus] >= 0:
                sizes[forest.parent[bus]] += sizes[bus]
        # The last entry stands for the parent of the sources.
        starts, free = [0] * count, [0] * (count + 1)
        for bus in forest.order:
            starts[bus], free[bus] = free[forest.parent[bus]], free[forest.parent[bus]] + 1
            free[forest.parent[bus]] += sizes[bus]
        rows = _ROWS if count >= _ROWS_FROM_BUSES else 1
        columns = count // rows + 1
        place = np.arange(rows * columns).reshape(rows, columns).T.ravel()
        self.places = place[starts]
        """Of each bus, in a vector."""
        self.buses = np.full(len(place), grid.sources.bus[0])
        """At each place. There is at least one spare place, and each repeats a source."""
        self.buses[self.places] = np.arange(count)
        self._ends = np.arange(len(place))
        self._ends[self.places] = place[np.add(starts, sizes)]
        branch, ratio = np.array(forest.branch), np.array(no_load_ratios(grid, forest))
        self._ratio = ratio[self.buses] if (ratio != 1).any() else None
        to_bus = grid.branches.to_bus[branch]
        referred = grid.branches.impedance_pu[branch] / np.abs(ratio[to_bus]) ** 2
        self._impedance = np.where(branch < 0, 0, referred)[self.buses]
        self._currents = _RunningSum(rows, columns, inclusive=False)
        self._drops = _RunningSum(rows, columns, inclusive=True)

    def rise(self, current: Complexes) -> Complexes:
        """The voltages that these injected currents add to the no-load ones, both by place.

        The next call may overwrite the result.
        """
        currents, drops = self._currents, self._drops
        before = currents.of(current if self._ratio is None else current * self._ratio.conj())
        drop = before.take(self._ends, out=drops.sums, mode="clip")
        drop -= before
        drop *= self._impedance
        changes = before
        changes[:] = drop
        np.subtract.at(changes, self._ends, drop)
        rise = drops.of(changes)
        return rise if self._ratio is None else rise * self._ratio


class _RunningSum:
    """It allocates nothing: on a large grid, fresh memory would cost as much as the sums."""

    def __init__(self, rows: int, columns: int, inclusive: bool) -> None:
        self._rows, self._made_of = rows, (rows, columns, inclusive)
        self._triangle = np.vstack([np.tri(rows, k=0 if inclusive else -1), np.ones(rows)])
        table = np.zeros((rows + 1, columns), dtype=complex)
        self._table, self._by_row, self._totals = table.view(float), table[:-1], table[-1, :-1]
        self._carried = np.zeros(columns, dtype=complex)
        self.sums = self._by_row.ravel()
        first = 0 if inclusive else 1
        self._from_first = table.ravel()[first : first + columns]

    def __reduce__(self) -> tuple[object, ...]:
        """A copy of its arrays would no longer be views of one table."""
        return _RunningSum, self._made_of

    def of(self, values: Complexes) -> Complexes:
        if self._rows == 1:
            self.sums[0] = 0
            np.add.accumulate(values, out=self._from_first)
        else:
            np.dot(self._triangle, values.view(float).reshape(self._rows, -1), out=self._table)
            np.add.accumulate(self._totals, out=self._carried[1:])
            self._by_row += self._carried
        return self.sums
