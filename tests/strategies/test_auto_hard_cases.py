"""Problems on which a default search is known to miss the optimum."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import evojit

from ..running.conftest import quick_compilation  # noqa: F401


@pytest.mark.parametrize("n", [25, 80])
def test_a_tiny_budget_is_never_worse_than_the_centre(n):
    optimum = -3 + np.random.default_rng(n).uniform(-0.5, 0.5, n)
    space = evojit.Real(1e-6, 1, shape=n, log=True)
    result = evojit.minimize(
        lambda x: jnp.sum((jnp.log10(x) - optimum) ** 2), space, max_evaluations=40, num_runs=4
    )
    assert np.all(result.best_value <= np.sum((optimum + 3) ** 2) + 1e-4)


def test_an_equality_written_as_a_thin_band():
    """Problem 71 of Hock and Schittkowski (1981), whose least value is 17.014."""

    def objective(x):
        g = jnp.stack([25 - jnp.prod(x), jnp.abs(jnp.sum(x**2) - 40) - 1e-4])
        return x[0] * x[3] * x[:3].sum() + x[2], g

    space = evojit.Real(1, 5, shape=4)
    result = evojit.minimize(objective, space, max_evaluations=1500, n_constraints=2, num_runs=16)
    assert np.all(result.violation == 0)
    assert np.sum(np.abs(result.best_value - 17.014) < 0.01) >= 14


def test_few_of_many_integers_may_be_above_zero():
    gains = np.random.default_rng(0).uniform(1, 2, 150)

    def objective(z):
        return -jnp.sum(gains * z), jnp.sum(z > 0)[None] - 10.0

    space = evojit.Integer(0, 5, shape=150)
    result = evojit.minimize(objective, space, max_evaluations=50_000, n_constraints=1, num_runs=4)
    assert np.all(result.violation == 0)
    assert np.all(result.best_value <= -0.95 * 5 * np.sort(gains)[-10:].sum())


@pytest.mark.parametrize("factory", [evojit.auto, evojit.catcma, evojit.catcmawm])
def test_a_large_population_on_a_lopsided_sphere(factory):
    result = evojit.minimize(
        lambda x: jnp.sum(jnp.where(x > 0, 1e5, 1.0) * x**2),
        evojit.Real(shape=40),
        strategy=functools.partial(factory, population_size=256),
        mean=np.full(40, 1.0),
        max_evaluations=300_000,
        target=1e-8,
    )
    assert result.best_value <= 1e-8


@pytest.mark.parametrize("budget", [500, 20_000])
def test_the_second_of_a_billion_integers(x64, budget):
    space = evojit.Integer(0, 10**9)
    result = evojit.minimize(lambda z: (z - 1.0) ** 2, space, max_evaluations=budget, num_runs=8)
    np.testing.assert_array_equal(result.best_params, 1)
