"""Graph searches on a grid's branches."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from varmesh.grid.model import Grid, Indices


@dataclass(frozen=True)
class Forest:
    """Breadth-first trees that span a grid. Lists are in bus order; -1 stands for none."""

    order: list[int]  # every bus, after its parent
    parent: list[int]
    branch: list[int]  # the branch to the parent
    depth: list[int]
    root: list[int]


def component_labels(node_count: int, one_end: Indices, other_end: Indices) -> Indices:
    """For each node of a graph, the number of its connected component."""
    edges = sparse.coo_array(
        (np.ones(len(one_end)), (one_end, other_end)), shape=(node_count, node_count)
    )
    return csgraph.connected_components(edges.tocsr(), directed=False)[1].astype(np.intp)


def island_roots(grid: Grid) -> Indices:
    """The first source of each connected part of the grid."""
    island = component_labels(len(grid.buses), grid.branches.from_bus, grid.branches.to_bus)
    return grid.sources.bus[np.sort(np.unique(island[grid.sources.bus], return_index=True)[1])]


def spanning_forest(grid: Grid, roots: Indices) -> Forest:
    """Hangs each bus from the root that is fewest branches away."""
    count = len(grid.buses)
    ends = np.column_stack([grid.branches.from_bus, grid.branches.to_bus]).ravel()
    # The ends of all branches, by bus: a list for each bus would take a large grid much longer.
    by_bus = np.argsort(ends, kind="stable")
    firsts = np.searchsorted(ends[by_bus], np.arange(count + 1)).tolist()
    neighbours, branches = ends[by_bus ^ 1].tolist(), (by_bus // 2).tolist()
    forest = Forest(roots.tolist(), [-1] * count, [-1] * count, [0] * count, [-1] * count)
    for root in forest.order:
        forest.root[root] = root
    for bus in forest.order:  # grows as it is read
        for end in range(firsts[bus], firsts[bus + 1]):
            if forest.root[neighbour := neighbours[end]] < 0:
                forest.order.append(neighbour)
                forest.parent[neighbour] = bus
                forest.branch[neighbour] = branches[end]
                forest.depth[neighbour] = forest.depth[bus] + 1
                forest.root[neighbour] = forest.root[bus]
    return forest


def no_load_ratios(grid: Grid, forest: Forest) -> list[complex]:
    """Each bus's voltage over its root's, from the transformers on the way alone."""
    taps, to_bus = grid.branches.tap.tolist(), grid.branches.to_bus.tolist()
    ratios = [1 + 0j] * len(grid.buses)
    for bus in forest.order if (grid.branches.tap != 1).any() else ():
        if (branch := forest.branch[bus]) >= 0:
            step = 1 / taps[branch] if to_bus[branch] == bus else taps[branch]
            ratios[bus] = ratios[forest.parent[bus]] * step
    return ratios
