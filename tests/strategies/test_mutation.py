"""The mutants with which `auto` climbs."""

import jax
import numpy as np
import pytest

import evojit
from evojit.space import Layout, Point, resolve_start
from evojit.strategies.restarts.mutation import mutants

from ..trust.harness import quick_compilation

LAYOUT = Layout(
    (
        evojit.Real(-2, 6),
        evojit.Real(),
        evojit.Real(1e-3, 1, log=True),
        evojit.Integer(0, 12, step=3),
        evojit.Integer(1, 1000, log=True),
        evojit.Categorical(sizes=[2, 7]),
    )
)
LOW, HIGH = np.append(LAYOUT.reals.low, [0, 0, 0, 0]), np.append(LAYOUT.reals.high, [4, 999, 1, 6])
PARENTS = {
    "low": [-2, -50, LOW[2], 0, 0, 0, 0],
    "inside": [1, 0.5, -2, 2, 70, 1, 3],
    "high": [6, 50, *HIGH[2:]],
}
compiled = jax.jit(
    lambda parent: mutants(LAYOUT, jax.random.key(0), resolve_start(LAYOUT), parent, 5_000),
    compiler_options=quick_compilation(),
)


@pytest.mark.parametrize("where", PARENTS)
def test_mutants_differ_in_up_to_two_variables_and_reach_the_bounds_but_never_pass_them(where):
    parent = np.float32(PARENTS[where])
    found = compiled(Point(parent[:3], np.int32(parent[3:5]), np.int32(parent[5:])))
    rows, is_bounded = np.hstack(found, dtype=np.float32), np.isfinite(LOW)
    assert np.isfinite(rows).all() and rows[:, 1].min() < parent[1] < rows[:, 1].max()
    np.testing.assert_array_equal(rows.min(0)[is_bounded], np.float32(LOW[is_bounded]))
    np.testing.assert_array_equal(rows.max(0)[is_bounded], np.float32(HIGH[is_bounded]))
    assert set(rows[:, 3]) == set(range(5)) and set(rows[:, 6]) == set(range(7))
    changes = (rows != parent).sum(1)
    assert changes.max() == 2 and np.mean(changes > 0) > 0.5
