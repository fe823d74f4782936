"""`auto` with models, against optima known in closed form.

Compiling dominates, so each space has one program, and the cases are the runs of its batch.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit

from ...trust.harness import quick_compilation

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # it moved in JAX 0.8


def jit(function):
    return jax.jit(function, compiler_options=quick_compilation())


def search(space, objective, budget, n_constraints=0):
    """A function of a seed and the objective's data: the best, the points, the values and the stop flags."""
    strategy = evojit.auto(space, max_evaluations=budget, n_constraints=n_constraints)
    assert "portfolio" in strategy.kernel.engine

    def one_run(seed, data):
        def step(state, key):
            points, state = strategy.ask(key, state)
            point = jax.tree.map(lambda leaf: leaf[0], points)
            value, g = objective(point, data) if n_constraints else (objective(point, data), jnp.zeros(0))
            state = strategy.tell(state, value[None], g[None])
            return state, (point, value, strategy.should_stop(state))

        first, rest = jax.random.split(jax.random.key(seed))
        state, record = jax.lax.scan(step, strategy.init(first), jax.random.split(rest, budget))
        return Run(strategy.best(state), *record, state)

    return one_run


class Run(NamedTuple):
    best: object
    points: object
    values: object
    stops: object
    state: object


SEEDS = 4


def batch(one_run, cases, is_vmapped=False, jit=jit):
    """The runs of each named case, as NumPy arrays with a leading axis of seeds.

    Under vmap every run pays whenever one of them fits its process, so by default they go in turn.
    """
    data = jax.tree.map(lambda *leaves: np.repeat(leaves, SEEDS, axis=0), *cases.values())
    runs = jax.vmap(one_run) if is_vmapped else lambda *both: jax.lax.map(lambda own: one_run(*own), both)
    runs = jax.device_get(jit(runs)(np.tile(np.arange(SEEDS), len(cases)), data))
    return {
        name: jax.tree.map(lambda leaf, i=i: leaf[i * SEEDS : (i + 1) * SEEDS], runs)
        for i, name in enumerate(cases)
    }


def is_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


# Every kind of variable, with constraints, in float64.

MIXED = {"x": evojit.Real(-5, 5, shape=3), "z": evojit.Integer(-9, 9, step=3), "c": evojit.Categorical(4)}
CENTRES = np.array([[-3.0, 0.0, 1.0], [0.0, 0.0, 0.0], [1.0, 2.0, 2.0], [2.0, -1.0, 0.0]])
COSTS = np.array([20.0, 12.0, 0.0, 15.0])


class Case(NamedTuple):
    radius: float = 100.0  # x must lie in a ball about 0
    ceiling: float = 100.0  # on x[0]
    f_scale: float = 1.0
    g_scale: float = 1.0
    failing: float = 0.0  # the share of the points that give NaN, scattered over the space
    fails_in_g: bool = False


def mixed(point, case):
    x, z, c = point["x"], point["z"], point["c"]
    value = jnp.sum((x - jnp.asarray(CENTRES)[c]) ** 2) + (z - 4) ** 2 + jnp.asarray(COSTS)[c]
    g = jnp.stack([case.g_scale * (jnp.sum(x**2) - case.radius**2), x[0] - case.ceiling])
    fails = (1e9 * jnp.sum(x * np.sqrt([2, 3, 5]))) % 1 < case.failing
    value = jnp.where(fails & ~case.fails_in_g, jnp.nan, case.f_scale * value)
    return value, jnp.where(fails & case.fails_in_g, jnp.nan, g)


@pytest.fixture(scope="module")
def mixed_runs():
    cases = {
        "free": Case(),
        "ball": Case(radius=1.5),
        "small ball": Case(radius=0.03),
        "two active": Case(radius=1.5, ceiling=0.0),
        "large f": Case(radius=1.5, f_scale=1e30, g_scale=1e-12),
        "small f": Case(radius=1.5, f_scale=1e-30, g_scale=1e12),
        "infeasible": Case(ceiling=-7.0),
        "f fails": Case(failing=1 / 3),
        "g fails": Case(failing=1 / 3, fails_in_g=True),
        "all fail": Case(failing=1.0),
    }
    with enable_x64(True):  # so many trials are worth an optimised program
        return batch(search(MIXED, mixed, 500, n_constraints=2), cases, jit=jax.jit)


@pytest.mark.parametrize(
    ("case", "x", "f_scale"),
    [
        ("free", [1, 2, 2], 1),
        ("f fails", [1, 2, 2], 1),
        ("g fails", [1, 2, 2], 1),
        # The optimum is the projection of (1, 2, 2), which has length 3, on the feasible set.
        ("ball", [0.5, 1, 1], 1),
        ("small ball", [0.01, 0.02, 0.02], 1),
        ("two active", [0, 1.5 / np.sqrt(2), 1.5 / np.sqrt(2)], 1),
        ("large f", [0.5, 1, 1], 1e30),
        ("small f", [0.5, 1, 1], 1e-30),
    ],
)
def test_it_finds_the_mixed_optimum(mixed_runs, case, x, f_scale):
    best = mixed_runs[case].best
    assert (best.violation == 0).all()
    assert (best.params["c"] == 2).all() and (best.params["z"] == 3).all()
    np.testing.assert_allclose(best.value / f_scale, np.sum((CENTRES[2] - x) ** 2) + 1, rtol=1e-8)
    np.testing.assert_allclose(best.params["x"], np.tile(x, (SEEDS, 1)), atol=1e-4)


def test_without_a_feasible_point_the_best_is_the_least_violating(mixed_runs):
    best = mixed_runs["infeasible"].best
    assert (best.params["x"][:, 0] == -5).all()
    np.testing.assert_allclose(best.violation, (7 - 5) ** 2)


def test_failed_evaluations_are_never_the_best(mixed_runs):
    runs = mixed_runs["f fails"]
    assert np.isnan(runs.values).mean() > 0.2
    np.testing.assert_allclose(runs.best.value, np.nanmin(runs.values, axis=1), rtol=1e-14)
    assert (mixed_runs["all fail"].best.value == np.inf).all()


def test_every_point_lies_in_the_space(mixed_runs):
    for runs in mixed_runs.values():
        assert (np.abs(runs.points["x"]) <= 5).all()
        assert set(runs.points["z"].ravel()) <= set(range(-9, 10, 3))
        assert set(runs.points["c"].ravel()) == {0, 1, 2, 3}


def test_no_point_is_evaluated_twice(mixed_runs):
    for case in ("free", "ball", "infeasible"):
        points = mixed_runs[case].points
        for rows in np.dstack([points["x"], points["z"], points["c"]]):
            assert len(np.unique(rows, axis=0)) == len(rows)


def test_it_stops_at_the_budget_and_no_sooner(mixed_runs):
    for runs in mixed_runs.values():
        assert runs.stops[:, -1].all() and not runs.stops[:, :-1].any()


# Reals alone, in float32.

REALS = evojit.Real(0, 10, shape=4)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0].astype(np.float32)
INSIDE = np.float32([1, 2, 3, 7])


class Quadratic(NamedTuple):
    centre: np.ndarray
    matrix: np.ndarray


def quadratic(x, data):
    return jnp.sum((data.matrix @ (x - data.centre)) ** 2)


QUADRATICS = {
    "valley": Quadratic(INSIDE, np.float32([[1], [5], [20], [100]]) * ROTATION),
    "corner": Quadratic(np.float32([-1, 12, -3, 11]), np.eye(4, dtype=np.float32)),
    "constant": Quadratic(INSIDE, np.zeros((4, 4), np.float32)),
}
search_reals = functools.partial(search, REALS, quadratic, 200)


@pytest.fixture(scope="module")
def real_runs():
    return batch(search_reals(), QUADRATICS, is_vmapped=True)


def test_a_rotated_ill_conditioned_quadratic_takes_few_evaluations(real_runs):
    runs = real_runs["valley"]
    assert (runs.values[:, :150].min(axis=1) < 1e-6).all()
    np.testing.assert_allclose(runs.best.params, np.tile(INSIDE, (SEEDS, 1)), atol=1e-4)


def test_a_corner_is_reached_exactly(real_runs):
    assert (real_runs["corner"].best.params == [0, 10, 0, 10]).all()


def test_the_state_stays_finite(real_runs):
    for runs in real_runs.values():
        assert is_finite((runs.state.search, runs.points))


def test_a_run_is_the_same_alone_as_in_a_batch(real_runs):
    alone = jit(search_reals())(2, QUADRATICS["valley"])
    # Rounding sets the two apart once the models' steps are as small as it.
    np.testing.assert_allclose(alone.points[:25], real_runs["valley"].points[2, :25], atol=0.01)
    np.testing.assert_allclose(alone.best.params, real_runs["valley"].best.params[2], atol=1e-4)
    assert np.abs(alone.points[:25] - real_runs["valley"].points[1, :25]).max() > 1


# No reals.


def test_integers_alone_reach_a_coupled_optimum():
    def objective(z, optimum):
        offset = (z - optimum).astype(float)
        return jnp.sum(offset**2) + 10 * jnp.sum(offset) ** 2

    optimum = np.array([17, 940, 333])
    runs = batch(search(evojit.Integer(1, 1000, shape=3), objective, 150), {"only": optimum})["only"]
    assert (runs.best.params == optimum).all()


def test_categories_alone_are_listed_once_each_and_then_it_stops():
    table = np.random.default_rng(0).permutation(24).reshape(2, 3, 4).astype(np.float32)
    one_run = search(evojit.Categorical(sizes=[2, 3, 4]), lambda c, table: table[tuple(c)], 30)
    runs = batch(one_run, {"only": table})["only"]
    for points in runs.points:
        assert sorted(map(tuple, points[:24])) == list(itertools.product(range(2), range(3), range(4)))
    assert (runs.stops.argmax(axis=1) == 23).all()
    assert (runs.best.value == 0).all()
