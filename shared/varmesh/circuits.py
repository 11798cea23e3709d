"""Circuit algebra on a cluster's few members, in plain Python so that services need no NumPy."""

from collections.abc import Iterable, Sequence

Matrix = list[list[complex]]

BASE_KVA = 1000.0


def laplacian(impedance: Sequence[Sequence[complex]]) -> Matrix:
    """The admittance matrix (−½ Ω Z Ω)^♯ of the network with effective impedances Z."""
    others = range(1, len(impedance))
    first = impedance[0]
    grounded = _invert(
        [[(first[h] + first[k] - impedance[h][k]) / 2 for k in others] for h in others]
    )
    to_first = [-sum(row) for row in grounded]
    rows = ([entry, *row] for entry, row in zip(to_first, grounded, strict=True))
    return [[-sum(to_first), *to_first], *rows]


def resistive_laplacian(impedance: Sequence[Sequence[complex]]) -> list[list[float]]:
    """H = (−½ Ω R Ω)^♯, the inverse of the losses' curvature within a cluster."""
    # The trace of |Z| keeps it finite across a branch that is modelled without resistance.
    resistance = [[max(entry.real, 1e-6 * abs(entry)) for entry in row] for row in impedance]
    return [[entry.real for entry in row] for row in laplacian(resistance)]


def merged_impedance(pieces: Iterable[tuple[Sequence[str], Matrix]], keep: Sequence[str]) -> Matrix:
    """Effective impedances between `keep` in a network made of (terminals, impedances) pieces."""
    index = {bus: position for position, bus in enumerate(keep)}
    entries = []
    for terminals, impedance in pieces:
        positions = [index.setdefault(bus, len(index)) for bus in terminals]
        for h, row in zip(positions, laplacian(impedance), strict=True):
            entries += [(h, k, entry) for k, entry in zip(positions, row, strict=True)]
    total = [[0j] * len(index) for _ in index]
    for h, k, entry in entries:
        total[h][k] += entry
    inverse = _invert([row[1:] for row in total[1:]])
    green = [[0j] * len(index), *([0j, *row] for row in inverse)]
    kept = range(len(keep))
    return [[green[h][h] + green[k][k] - 2 * green[h][k] for k in kept] for h in kept]


def _invert(matrix: Matrix) -> Matrix:
    """Gauss-Jordan with pivoting. Raises ZeroDivisionError for a singular matrix."""
    size = len(matrix)
    rows = [[*row, *(complex(h == k) for k in range(size))] for h, row in enumerate(matrix)]
    for column in range(size):
        best = max(range(column, size), key=lambda h: abs(rows[h][column]))
        rows[column], rows[best] = rows[best], rows[column]
        pivot = rows[column] = [entry / rows[column][column] for entry in rows[column]]
        for h, row in enumerate(rows):
            if h != column and (factor := row[column]):
                rows[h] = [entry - factor * other for entry, other in zip(row, pivot, strict=True)]
    return [row[size:] for row in rows]
