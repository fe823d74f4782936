"""The rules that end a solve, each on a solve just within it and on some just outside."""

import functools

import jax
import numpy as np
import pytest

import evojit
from evojit.space import Layout
from evojit.strategies.incumbent import Merit
from evojit.strategies.portfolio import termination
from evojit.strategies.trust_region import solver

from .parts import changed, history_of, jit, sample, study_of

LAYOUT = Layout(evojit.Real(0, 1))
begin = jit(lambda centre, slack: solver.begin(centre, 0.1, np.ones(1, bool), False, slack, None))
is_within, is_hopeless, has_stalled = map(
    jit, (termination.is_within, termination.is_hopeless, termination.has_stalled)
)
is_in_known_basin = jit(functools.partial(termination.is_in_known_basin, LAYOUT))


def study(g=-1):
    """Its incumbent, where a solve has ended, is at 0.5 and has gained 10 by reaching the value 1."""
    incumbent = sample([0.5], [], [1, g])
    table = history_of([sample([0.9], [], [0, 1]), incumbent])._replace(is_optimum=np.array([False, True]))
    first = study_of(LAYOUT, 1, incumbent=incumbent, history=table)
    return first._replace(scales=changed(first.scales, baseline=11, constraint_sizes=[1]))


def solve(value=1, g=-1, spread=1, g_spread=1, x=0.5, slack=0, **region):
    """One whose models have seen enough and whose steps have slowed down, unless `region` says otherwise."""
    fresh = begin(sample([x], [], [value, g]), np.float32([slack]))
    fields = {"unit": [spread, g_spread], "age": 20, "is_slowing": True} | region
    return fresh._replace(region=changed(fresh.region, **fields))


def test_the_potential_is_the_spread_unless_the_planned_step_expects_far_less():
    def potential(expected):
        own = solve(spread=4)
        return termination.potential(
            own._replace(plan=changed(own.plan, wants_step=True, expected=[expected, 0]))
        )

    assert potential(-1) == termination.potential(solve(spread=4)) == 4
    assert 0 < potential(0) < 2


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, True),
        ({"spread": 0.011}, False),
        ({"g": 1}, False),
        ({"is_slowing": False}, False),
        ({"age": 1}, False),
    ],
    ids=str,
)
def test_a_solve_is_within_a_tolerance_of_the_gain_once_it_is_feasible_and_slow(changes, expected):
    assert is_within(study(), solve(**{"spread": 0.009} | changes), 1e-3) == expected


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"value": 100}, True),
        ({"value": 1.5}, False),
        ({"value": 100, "spread": 200}, False),
        ({"value": 100, "is_slowing": False}, False),
        ({"g": 1, "g_spread": 1e-4}, True),
        ({"g": 1, "value": 100}, False),
        ({"g": 1, "g_spread": 1e-4, "slack": 2}, False),
    ],
    ids=str,
)
def test_a_solve_is_hopeless_when_the_incumbent_or_feasibility_is_out_of_its_reach(changes, expected):
    assert is_hopeless(study(), solve(**changes)) == expected


def test_a_feasible_solve_is_never_behind_an_infeasible_incumbent():
    assert not is_hopeless(study(g=1), solve(value=100))


@pytest.mark.parametrize(
    ("earlier", "now", "is_final", "expected"),
    [
        pytest.param((1.1, 0), {}, False, False, id="a real gain"),
        pytest.param((1 + 2e-7, 0), {}, False, True, id="a last digit"),
        pytest.param((1 + 2e-7, 0), {}, True, False, id="a last digit in the final solve"),
        pytest.param((1, 0), {}, True, True, id="nothing in the final solve"),
        pytest.param((101, 0), {"value": 100}, False, True, id="too slow to catch up"),
        pytest.param((300, 0), {"value": 100}, False, False, id="catching up"),
        pytest.param((1, 10), {"g": 1}, False, False, id="nearing feasibility"),
        pytest.param((9, 1.01), {"g": 1}, False, True, id="as infeasible as before"),
        pytest.param((1, 0), {"slack": 1}, False, False, id="with slack"),
    ],
)
def test_a_solve_has_stalled_when_a_window_gained_too_little(earlier, now, is_final, expected):
    tolerance = (termination.FINAL if is_final else termination.ROUGH).tolerance
    assert (
        has_stalled(study(), solve(**now), jax.tree.map(np.float32, Merit(*earlier)), tolerance) == expected
    )


@pytest.mark.parametrize(
    ("changes", "expected"),
    [({}, True), ({"value": 0.5}, False), ({"x": 0.9}, False), ({"slack": 1}, False)],
    ids=str,
)
def test_a_solve_is_in_a_known_basin_beside_the_end_of_a_better_one(changes, expected):
    assert is_in_known_basin(study(), solve(**{"x": 0.505, "value": 2} | changes)) == expected
