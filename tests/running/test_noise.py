import jax
import jax.numpy as jnp
import numpy as np
import pytest

from evojit import reassess

from .toy import POPULATION, SPACE, bowl, local_search

STRATEGY = local_search(SPACE)
KEY = jax.random.key(0)


def noisy(params, key):
    return bowl(params) + 100 * jax.random.normal(key)


def after_a_lucky_value(strategy, key, mean):
    """A state whose best point got a value that no other can match."""
    _, state = strategy.ask(key, strategy.init(key, mean={"x": mean}))
    constraints = np.zeros((POPULATION, 1)) if strategy.n_constraints else None
    return strategy.tell(state, np.array([-1e9, 0, 0, 0]), constraints)


def test_shared_keys_cancel_additive_noise_and_the_best_point_competes():
    def choices(key):
        state = after_a_lucky_value(STRATEGY, key, 1.0)
        exact = reassess(STRATEGY, lambda params, key: bowl(params), state, key, repeats=1)
        return bowl(STRATEGY.best(state).params), exact, reassess(STRATEGY, noisy, state, key, repeats=400)

    lucky, exact, chosen = jax.jit(jax.vmap(choices))(jax.random.split(KEY, 200))
    np.testing.assert_allclose(jax.vmap(bowl)(chosen.params), exact.value, atol=1e-3)
    gains = np.asarray(lucky - exact.value)
    assert gains.min() > -1e-5
    assert 0.05 < np.mean(gains < 1e-5) < 0.6
    assert np.std(chosen.value - exact.value) == pytest.approx(100 / np.sqrt(400), rel=0.2)


def test_constraints_hold_on_average_and_one_failure_rules_a_point_out():
    def objective(params, key):
        x, y = params["x"]
        value = jnp.where((y > 0) & (jax.random.uniform(key) < 0.2), jnp.nan, x - 10 * y)
        return value, [-x + jax.random.normal(key)]

    def choose(key):
        return reassess(strategy, objective, after_a_lucky_value(strategy, key, 0.0), key, repeats=2500)

    strategy = local_search(SPACE, n_constraints=1)
    best = jax.jit(jax.vmap(choose))(jax.random.split(KEY, 100))
    (x, y), works, feasible = np.asarray(best.params["x"]).T, best.value < np.inf, best.violation == 0
    np.testing.assert_array_equal(works, y <= 0)
    np.testing.assert_array_equal(works, best.violation < np.inf)
    assert 0.2 < feasible.mean() < works.mean() < 1
    assert x[feasible].min() > -0.1 and x[works & ~feasible].max() < 0.1


def test_bad_arguments():
    state = STRATEGY.init(KEY)
    with pytest.raises(TypeError, match=r"objective\(params, key\)"):
        reassess(STRATEGY, bowl, state, KEY)
    with pytest.raises(ValueError, match="repeats"):
        reassess(STRATEGY, noisy, state, KEY, repeats=0)
    with pytest.raises(ValueError, match=r"result\[i\]\.state"):
        reassess(STRATEGY, noisy, jax.vmap(STRATEGY.init)(jax.random.split(KEY, 2)), KEY)
