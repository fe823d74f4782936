"""Several points in each ask, and points that the search never asked for."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit

from ...trust.harness import quick_compilation

SPACE = {"x": evojit.Real(-5, 5, shape=3), "z": evojit.Integer(-5, 5), "c": evojit.Categorical(4)}
STRATEGY = evojit.auto(SPACE, max_evaluations=400, population_size=8)
OPTIMUM = np.float32([3, -2, 1])
jit = functools.partial(jax.jit, compiler_options=quick_compilation())


def objective(points):
    return jnp.sum((points["x"] - OPTIMUM) ** 2, axis=-1) + (points["z"] - 2) ** 2 + 10 * (points["c"] != 2)


def rows_of(points):
    return np.column_stack([points[kind] for kind in "xzc"])


@jit
def init(seed):
    return STRATEGY.init(jax.random.key(seed))


@jit
def step(state, seed, generation):
    points, state = STRATEGY.ask(jax.random.fold_in(jax.random.key(seed), generation), state)
    values = objective(points)
    return STRATEGY.tell(state, values), points, values


@jit
def teach(state, points):
    return STRATEGY.tell(state, objective(points), params=points)


def run(state, seed, generations):
    """The last state, all points as rows, and the values by generation."""
    rows, values = [], []
    for generation in range(generations):
        state, points, own = step(state, seed, generation)
        rows, values = [*rows, rows_of(points)], [*values, own]
    return state, np.concatenate(rows), np.array(values)


@pytest.mark.parametrize("seed", range(4))
def test_eight_distinct_points_at_a_time_find_the_optimum(seed):
    state, rows, _ = run(init(seed), seed, 50)
    assert len(np.unique(rows, axis=0)) == 400
    best = STRATEGY.best(state)
    assert best.params["z"] == 2 and best.params["c"] == 2
    np.testing.assert_allclose(best.params["x"], OPTIMUM, atol=1e-3)


def test_told_points_improve_the_first_advice_even_if_none_of_them_is_good():
    """They are all worse than the starting point, so only the process can make use of them."""
    taught, untaught = [], []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        points = {
            "x": np.float32(rng.uniform(-5, 5, (100, 3))),
            "z": np.int32(rng.integers(-5, 6, 100)),
            "c": np.int32(rng.integers(4, size=100)),
        }
        chosen = np.flatnonzero(objective(points) > 28)[:20]
        points = {kind: leaf[chosen] for kind, leaf in points.items()}
        state = teach(init(seed), points)
        np.testing.assert_allclose(STRATEGY.best(state).value, objective(points).min(), rtol=1e-6)
        # Without trials the first ask is the design, so the second asks are compared.
        taught.append(run(state, seed, 2)[2][1])
        untaught.append(run(init(seed), seed, 2)[2][1])
    assert np.mean(taught) < 0.8 * np.mean(untaught)
