"""Learning-rate adaptation, against the formulas of Nomura, Akimoto and Ono (2023) on whole covariances."""

import jax
import numpy as np
import pytest

from evojit.distributions import gaussian
from evojit.strategies.cma import learning_rates
from evojit.strategies.cma.learning_rates import LearningRates, Rate

from ...trust.harness import quick_compilation

N = 4
damped = jax.jit(learning_rates.damped, compiler_options=quick_compilation())


def random_gaussian(rng, scale, is_diagonal):
    diagonal = rng.uniform(0.5, 1.5, N)
    factor = diagonal if is_diagonal else np.diag(diagonal) + np.tril(rng.normal(0, 0.3, (N, N)), -1)
    mean, step_path, shape_path = rng.normal(size=(3, N))
    return gaussian.Gaussian(mean, scale, rng.uniform(0.5, 1.5), factor, step_path, shape_path, rng.random())


def random_rate(rng, shape):
    mean = rng.normal(size=shape)
    return Rate(min(rng.uniform(0.02, 1.3), 1.0), mean, np.sum(mean**2) * (1 + 30 ** rng.uniform(-1, 1)))


def whole(array):
    return np.diag(array) if array.ndim == 1 else np.asarray(array)


def covariance(normal):
    return normal.step_size**2 * whole(normal.factor) @ whole(normal.factor).T


def adapted(rate, d, beta):
    e, v = (1 - beta) * rate.mean + beta * d, (1 - beta) * rate.square + beta * np.sum(d**2)
    snr = (np.sum(e**2) - v * beta / (2 - beta)) / (v - np.sum(e**2))
    change = min(0.1 * rate.eta, beta) * np.clip(snr / (1.4 * rate.eta) - 1, -1, 1)
    return Rate(min(1, rate.eta * np.exp(change)), e, v)


@pytest.mark.parametrize("is_diagonal", [False, True], ids=["full", "diagonal"])
def test_one_step_is_the_papers(x64, is_diagonal):
    rng = np.random.default_rng(0)
    for _ in range(30):
        scale = rng.uniform(0.5, 2, N)
        old, new = (random_gaussian(rng, scale, is_diagonal) for _ in range(2))
        rates = LearningRates(random_rate(rng, N), random_rate(rng, old.factor.shape))
        found, later = jax.device_get(damped(rates, old, new))

        whiten = np.linalg.inv(np.linalg.cholesky(covariance(old)))
        move, change = new.mean - old.mean, covariance(new) - covariance(old)
        d = whiten @ change @ whiten.T / np.sqrt(2)
        of_mean = adapted(rates.mean, whiten @ (move / scale), 0.1)
        of_shape = adapted(rates.shape, np.diag(d) if is_diagonal else d, 0.03)
        jax.tree.map(np.testing.assert_allclose, later, LearningRates(of_mean, of_shape))
        np.testing.assert_allclose(found.mean, old.mean + of_mean.eta * move)
        expected = (covariance(old) + of_shape.eta * change) * (rates.mean.eta / of_mean.eta) ** 2
        np.testing.assert_allclose(covariance(found), expected)
        # The size of the change goes into sigma, and the paths p_sigma and p_c = L u are not damped.
        np.testing.assert_allclose(*(np.linalg.det(whole(normal.factor)) for normal in (found, old)))
        np.testing.assert_allclose(*(whole(normal.factor) @ normal.shape_path for normal in (found, new)))
        np.testing.assert_array_equal(found.step_path, new.step_path)
