"""Restarts, and the engine that `auto` picks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit.extend import to_strategy


def needle(params):
    """Category 3 is the best, but only near x = 4, and far worse than the others at the start."""
    x, c = params["x"], params["c"]
    return jnp.where(c == 3, 30 * jnp.sum((x - 4) ** 2), 1 + c + jnp.sum(x**2))


SPACE = {"x": evojit.Real(-5, 5, shape=3), "c": evojit.Categorical(4)}


def batch(strategy, budget):
    def run(key):
        return evojit.run(strategy, needle, key, max_evaluations=budget)

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 16))


def test_restarts_find_the_category_that_one_start_gives_up_and_keep_the_best():
    once = batch(evojit.catcma(SPACE), 20_000)
    again = batch(evojit.with_restarts(evojit.catcma(SPACE)), 20_000)
    assert np.mean(once.best_params["c"] == 3) < 0.5
    assert np.all(again.best_params["c"] == 3)
    assert np.all(again.evaluations <= 20_000)
    assert np.all(np.diff(again.history) <= 0)
    np.testing.assert_allclose(jax.vmap(needle)(again.best_params), again.best_value, rtol=1e-5)
    # No category is begun on twice before each has had its turn, so all four have been visited.
    assert np.all(again.state.search.memory.visits > 0)


def test_restarts_call_a_tell_that_was_replaced_in_the_kernel():
    kernel, calls = evojit.catcma(SPACE).kernel, []

    def tell(*arguments):
        calls.append("tell")
        return kernel.tell(*arguments)

    strategy = evojit.with_restarts(to_strategy(kernel._replace(tell=tell)))
    state = jax.eval_shape(strategy.init, jax.random.key(0))
    jax.eval_shape(strategy.tell, state, jnp.zeros(strategy.population_size))
    assert calls == ["tell"]


@pytest.mark.parametrize(
    ("size", "budget", "options", "engine"),
    [
        (3, 500, {}, "portfolio"),
        (3, 8_000, {}, "portfolio"),
        (3, 8_001, {}, "explorer(catcmawm)"),
        (3, 50_000, {}, "explorer(catcmawm)"),
        (3, 500, {"models": False}, "explorer(catcmawm)"),
        (3, 50_000, {"models": True}, "portfolio"),
        (3, 50_000, {"population_size": 3}, "portfolio"),
        (3, 50_000, {"population_size": 4}, "explorer(catcmawm)"),
        (3, 500, {"n_constraints": 101}, "explorer(catcmawm)"),
        (3, 600, {"stochastic": True}, "portfolio"),
        (3, 601, {"stochastic": True}, "centred(catcmawm"),
        (10, 1_000, {"stochastic": True}, "portfolio"),
        (64, 8_000, {}, "portfolio"),
        (65, 30 * 65, {}, "portfolio"),
        (65, 30 * 65 + 1, {}, "explorer(catcmawm)"),
        (65, 500, {"stochastic": True}, "centred(mirrored"),
        (1000, 500, {}, "portfolio"),
        (1001, 500, {}, "explorer(catcmawm"),
        (3, 500, {"n_objectives": 2}, "front_portfolio"),
        (5000, 50_000, {}, "explorer(catcmawm(without full_covariance))"),
    ],
)
def test_auto_picks_its_engine_from_the_space_and_the_budget(size, budget, options, engine):
    strategy = evojit.auto(evojit.Real(-1, 1, shape=size), max_evaluations=budget, **options)
    assert strategy.kernel.engine.startswith(engine)
