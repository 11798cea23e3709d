import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from feeders import feeder
from random_grids import grids
from varmesh.errors import NoSolutionError
from varmesh.grid import Demand
from varmesh.grid.matrices import factorise
from varmesh.powerflow import PowerFlow
from varmesh.powerflow.equations import Equations, Injections
from varmesh.powerflow.radial import Sweeps, can_sweep


def assert_sweeps_match_a_sparse_solve(grid):
    assert can_sweep(grid)
    current = np.random.default_rng(0).normal(size=(len(grid.buses), 2)) @ [1, 1j]
    current[grid.sources.bus] = 0
    expected = factorise(Equations(grid).admittance).solve(current)
    sweeps = Sweeps(grid)
    rise = sweeps.rise(current[sweeps.buses])[sweeps.places]
    assert rise == pytest.approx(expected, abs=1e-9 * abs(expected).max())


@given(grids(20, equipment=True, max_sources=3))
def test_across_transformers_and_with_several_sources(grid):
    none = np.zeros_like(grid.branches.tap)
    branches = replace(grid.branches, from_shunt_pu=none, to_shunt_pu=none)
    shunts = replace(grid.shunts, admittance_pu=0 * grid.shunts.admittance_pu)
    assert_sweeps_match_a_sparse_solve(replace(grid, branches=branches, shunts=shunts))


@pytest.mark.parametrize("buses", [2500, 4803])
def test_on_long_sums(buses):
    assert_sweeps_match_a_sparse_solve(feeder(buses).grid())


def test_adjusting_one_setpoint_keeps_the_others():
    flow = PowerFlow(feeder(200).grid())
    flow.solve({"50": 30, "150": 40})
    adjusted_w = flow.adjust({"150": -20}).losses_w
    assert adjusted_w == pytest.approx(flow.solve({"50": 30, "150": -20}).losses_w, rel=1e-7)
    assert adjusted_w != pytest.approx(flow.solve({"150": -20}).losses_w, rel=1e-4)


@pytest.mark.parametrize("buses", [36, 1200])
def test_a_kept_response_saves_iterations_and_changes_no_answer(buses, monkeypatch):
    grid = feeder(buses).grid()
    adjusting, solving = PowerFlow(grid), PowerFlow(grid)
    iterations, at = [], Injections.at
    monkeypatch.setattr(Injections, "at", lambda *both: iterations.append(1) or at(*both))

    def solved(solve, q_kvar):
        iterations.clear()
        return solve({"30": q_kvar}).voltage_pu, len(iterations)

    for flow in adjusting, solving:
        flow.solve()
    adjusting.adjust({"30": 1})
    for q_kvar in 5, 0, 8:
        (adjusted, few), (expected, many) = (
            solved(solve, q_kvar) for solve in (adjusting.adjust, solving.solve)
        )
        assert adjusted == pytest.approx(expected, abs=2e-10)
        assert few < many
    heavy = Demand(load_scale=3.0)
    adjusting.solve({}, heavy)
    expected = solving.solve({"30": 40}, heavy).voltage_pu
    assert adjusting.adjust({"30": 40}).voltage_pu == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("buses", [36, 101, 2500])
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda flow: pickle.loads(pickle.dumps(flow))])
def test_a_copy_solves_like_the_original(buses, copied):
    flow = PowerFlow(feeder(buses).grid())
    flow.solve()
    assert copied(flow).adjust({"30": 5}).losses_w == flow.adjust({"30": 5}).losses_w


def test_a_failed_step_spoils_no_later_one(monkeypatch):
    flow = PowerFlow(feeder(200).grid())
    flow.solve()
    with pytest.raises(NoSolutionError):
        flow.adjust({"50": 1e300, "190": 1})
    flow.solve()
    monkeypatch.delattr(Equations, "newton")
    assert flow.adjust({"190": 2}).losses_w == pytest.approx(flow.solve({"190": 2}).losses_w)
