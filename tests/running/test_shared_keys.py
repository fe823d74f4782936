"""`shared_keys=True`, and `Result.centre`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit

SPACE = {"x": evojit.Real(-5, 5, shape=2)}
NOISE = {"stochastic": True, "shared_keys": True}


def drowned(params, key):
    """A bowl under noise that hides it, unless that cancels."""
    return jnp.sum((jnp.asarray(params["x"]) - 1) ** 2) + 100 * jax.random.normal(key)


@pytest.mark.parametrize("options", [{"num_runs": 2}, {"jit": False}], ids=["traced", "python"])
def test_a_generation_shares_one_key_and_auto_sees_through_the_noise(options):
    result = evojit.minimize(drowned, SPACE, max_evaluations=210, record=True, **NOISE, **options)
    first = result[0] if "num_runs" in options else result
    trials = first.trials()
    bowl = np.sum((np.array(list(trials["x"])) - 1) ** 2, axis=1)
    noise = (np.array(trials["value"]) - bowl).reshape(30, 7)
    assert np.ptp(noise, axis=1).max() < 1e-3 and noise[:, 0].std() > 50
    np.testing.assert_allclose(result.centre["x"], np.ones_like(result.best_params["x"]), atol=0.05)
    np.testing.assert_allclose(result.best_params["x"], 1, atol=0.05)


def test_run_shares_them_too_and_the_centre_beats_the_luckiest_point():
    strategy = evojit.catcma(SPACE)
    result = evojit.run(strategy, drowned, jax.random.key(0), max_evaluations=240, **NOISE)
    np.testing.assert_allclose(result.centre["x"], 1, atol=0.02)
    assert result.best_value < -100


def test_they_need_a_stochastic_objective():
    with pytest.raises(ValueError, match="pass stochastic=True too"):
        evojit.minimize(lambda params: 0.0, SPACE, max_evaluations=100, shared_keys=True)
    with pytest.raises(ValueError, match="pass stochastic=True too"):
        evojit.auto(SPACE, 100, shared_keys=True)
