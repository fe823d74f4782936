"""Constraints in the evolution strategies, on a problem whose KKT point is known in closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit

RUNS = 16
SPACE = {"x": evojit.Real(shape=6), "c": evojit.Categorical(3, shape=2)}
OPTIMUM = 5.0  # at x = (1, 2, 0, ...), where the multipliers are (2, 4, 0)
# (scale of f, scales of g, offset of x, share of failed evaluations, constant added to g_1)
CASES = {
    "plain": (1.0, [1, 1, 1], 0.0, 0.0, 0.0),
    "scaled": (2.0**-30, [2.0**40, 2.0**-40, 1], 0.0, 0.0, 0.0),
    "far infeasible start": (1.0, [1, 1, 1], 300.0, 0.0, 0.0),
    "failures": (1.0, [1, 1, 1], 0.0, 0.3, 0.0),
    "no feasible point": (1.0, [1, 1, 1], 0.0, 0.0, 1.0),
}
pytestmark = pytest.mark.usefixtures("x64")


def objective(params, case):
    scale, scales, offset, failing, impossible = case
    x = params["x"] - offset
    f = scale * (jnp.sum(x**2) + jnp.sum(params["c"] != 1))
    g = scales * jnp.stack([jnp.where(impossible, 1 + x[0] ** 2, 1 - x[0]), 2 - x[1], x[2] - 50])
    draw = (1e9 * x[5]) % 1
    return jnp.where(draw < failing / 2, jnp.nan, f), jnp.where(draw > 1 - failing / 2, jnp.nan, g)


@functools.cache
def results(factory, handling="lagrangian"):
    columns = [np.repeat(np.array(column, float), RUNS, 0) for column in zip(*CASES.values(), strict=True)]
    strategy = factory(SPACE, n_constraints=3, constraint_handling=handling)

    def run(key, case):
        bound = functools.partial(objective, case=case)
        return evojit.run(
            strategy,
            bound,
            key,
            max_evaluations=30_000,
            target=case[0] * (OPTIMUM + 1e-9),
            history=[2000, 10_000],
        )

    keys = jnp.tile(jax.random.split(jax.random.key(0), RUNS), len(CASES))
    found = jax.device_get(jax.jit(jax.vmap(run))(keys, columns))
    return {
        name: jax.tree.map(lambda leaf, i=i: leaf[i * RUNS : (i + 1) * RUNS], found)
        for i, name in enumerate(CASES)
    }


@pytest.mark.parametrize("case", ["plain", "far infeasible start", "failures"])
def test_the_optimum_on_two_constraints_is_found_and_is_feasible(case):
    result = results(evojit.catcmawm)[case]
    assert np.all(result.violation == 0)
    assert np.all(result.best_value >= OPTIMUM - 1e-12)
    assert np.mean(result.best_value < OPTIMUM + 1e-6) >= 0.9


def test_the_scales_of_f_and_g_do_not_change_the_search():
    plain, scaled = (results(evojit.catcmawm)[case] for case in ("plain", "scaled"))
    np.testing.assert_allclose(scaled.history * 2.0**30, plain.history, rtol=1e-6)


def test_the_multipliers_approach_those_of_the_kkt_conditions():
    multipliers = results(evojit.catcmawm)["plain"].state.search.selection.multipliers
    np.testing.assert_allclose(np.median(multipliers, axis=0), [2, 4, 0], atol=0.05)


def test_without_a_feasible_point_the_best_is_the_least_violating():
    result = results(evojit.catcmawm)["no feasible point"]
    np.testing.assert_allclose(result.violation, 1, rtol=1e-3)
    assert np.all(result.history == np.inf)


def test_the_lagrangian_is_far_ahead_of_ranking_by_violation():
    errors = [
        np.median(found["plain"].history[:, 0]) - OPTIMUM
        for found in (results(evojit.catcmawm), results(evojit.catcmawm, "violation"))
    ]
    assert errors[0] < errors[1] / 10


def test_an_unconstrained_state_holds_nothing_for_constraints():
    assert jax.eval_shape(evojit.catcma(SPACE).init, jax.random.key(0)).search.selection is None
