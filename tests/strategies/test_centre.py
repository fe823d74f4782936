"""`strategy.centre`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit import Categorical, Integer, Real

from ..running.conftest import quick_compilation  # noqa: F401

PLAIN = {"x": Real(-5, 5, shape=2), "rate": Real(1e-4, 1, log=True), "c": Categorical(3)}
MIXED = PLAIN | {"n": Integer(0, 100, step=10)}
MEAN = {"x": [1.0, -5.0], "rate": 0.1, "n": 33}
EVOLVING = {
    "icatcma": lambda: evojit.icatcma(PLAIN),
    "with_restarts": lambda: evojit.with_restarts(evojit.catcmawm(MIXED)),
    "auto under noise": lambda: evojit.auto(MIXED, 10**5, stochastic=True),
}


@pytest.mark.parametrize("name", EVOLVING)
def test_it_is_the_mean_on_its_grid_with_the_likeliest_categories(name):
    strategy = EVOLVING[name]()
    mean = {key: value for key, value in MEAN.items() if key in strategy.kernel.layout.space}

    @jax.jit
    def centre_at_the_start(key):
        state = strategy.init(key, mean=mean, probabilities={"c": [1, 2, 5]})
        # A best point elsewhere, which must not be taken for the centre.
        elsewhere = {path: leaf + 1 for path, leaf in state.arrays.items() if path.endswith("point/x")}
        return strategy.centre(state.replace(arrays=state.arrays | elsewhere))

    centre = centre_at_the_start(jax.random.key(0))
    np.testing.assert_allclose(np.append(centre["x"], centre["rate"]), [1, -5, 0.1], rtol=1e-5)
    assert centre["x"].min() >= -5 and centre["c"] == 2 and centre.get("n", 30) == 30


@pytest.mark.parametrize(
    "make",
    [
        lambda: evojit.auto(MIXED, 100, stochastic=True),
        lambda: evojit.auto(MIXED, 10**5),
        lambda: evojit.with_restarts(evojit.catmads(MIXED, 100)),
        lambda: evojit.como_catcmawm(MIXED),
    ],
)
def test_other_strategies_give_their_best(make):
    strategy = make()._replace(best=lambda state: evojit.strategies.base.Best("the best", 0, 0))
    assert strategy.centre(None) == "the best"


def test_a_run_that_keeps_centres_can_call_lapack():
    """With an empty array rounded beside them, jaxlib 0.10.2 exports those calls wrongly."""
    strategy = evojit.auto(Real(shape=20), 10**7, stochastic=True)
    result = evojit.run(
        strategy, lambda x, key: jnp.sum(x**2), jax.random.key(0), max_evaluations=100, stochastic=True
    )
    assert np.isfinite(result.best_value)
