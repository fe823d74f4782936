"""The Gaussian process and the expected improvement, against closed forms in NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import evojit
from evojit._jax.linalg import BLOCK, inverse_cholesky
from evojit.space import Layout
from evojit.strategies.bayesian import acquisition, process

from ...trust.harness import quick_compilation

LAYOUT = Layout((evojit.Real(0, 1, shape=2), evojit.Categorical(sizes=[2, 3])))
ROWS, USED, QUERIES = 3 * BLOCK, 27, 10
RNG = np.random.default_rng(0)
NUMBERS = RNG.uniform(-0.5, 0.5, (ROWS + QUERIES, 2))
CATEGORIES = RNG.integers([2, 3], size=(ROWS + QUERIES, 2))
# The objective depends on the first number and the last category, and two constraints on the other number.
OUTPUTS = np.stack([np.sin(5 * NUMBERS[:, 0]) + (CATEGORIES[:, 1] == 1), *NUMBERS[:, 1] * [[2], [-1]]], 1)
TARGETS = (OUTPUTS + 0.1 * RNG.normal(size=OUTPUTS.shape))[:ROWS]
PRIOR = np.array([-1.0, -1, -1, -1, -3])
LOGS = PRIOR + 1.5 * RNG.normal(size=(64, 5))


def jit(function):
    return jax.jit(function, compiler_options=quick_compilation())


def covariances(logs):
    """Of the used points with their noise, between the queries and them, and of the queries."""
    d = np.dstack([(NUMBERS[:, None] - NUMBERS) ** 2, CATEGORIES[:, None] != CATEGORIES])
    a = np.sqrt(5 * d @ np.exp(logs[:-1]))
    k = (1 + a + a**2 / 3) * np.exp(-a)
    return k[:USED, :USED] + (np.exp(logs[-1]) + 1e-3) * np.eye(USED), k[ROWS:, :USED], k[ROWS:, ROWS:]


def log_posterior(logs):
    likelihoods = stats.multivariate_normal(cov=covariances(logs)[0]).logpdf(TARGETS[:USED].T)
    return likelihoods @ [1, 0.5, 0.5] + stats.norm(PRIOR, 1.5).logpdf(logs).sum()


@jit
def fit(settings):
    """The next settings; and under the present ones, the mean and the covariance at the queries."""
    features = process.features(LAYOUT, np.float32(NUMBERS), np.int32(CATEGORIES))
    points, targets = features[:ROWS], np.float32(TARGETS)
    later, *factors = process.refit(LAYOUT, settings, points, np.arange(ROWS) < USED, targets)
    mean, rows, places = process.predict(points, targets, *factors, features[ROWS:])
    return later, mean, process.kernel(places, places) - rows @ rows.T


def settings_at(logs):
    return process.first_settings(LAYOUT)._replace(logs=np.float32(logs))


def test_the_posterior_is_the_closed_form_on_the_used_rows():
    for logs in LOGS[:8]:
        _, mean, covariance = fit(settings_at(logs))
        own, cross, prior = covariances(logs)
        np.testing.assert_allclose(mean, cross @ np.linalg.solve(own, TARGETS[:USED]), atol=2e-3)
        np.testing.assert_allclose(covariance, prior - cross @ np.linalg.solve(own, cross.T), atol=2e-4)


def test_each_hyperparameter_moves_up_the_log_posterior():
    moves = np.array([fit(settings_at(logs))[0].logs - logs for logs in LOGS])
    slopes = np.array(
        [[(log_posterior(at + h) - log_posterior(at - h)) / 2e-5 for h in 1e-5 * np.eye(5)] for at in LOGS]
    )
    assert (slopes > 0).any(axis=0).all() and (slopes < 0).any(axis=0).all()
    is_clear = np.abs(slopes) > 0.01  # of float32's rounding
    np.testing.assert_array_equal(np.sign(moves[is_clear]), np.sign(slopes[is_clear]))


def test_repeated_steps_end_at_scipys_mode():
    settings = process.first_settings(LAYOUT)
    for _ in range(60):
        settings = fit(settings)[0]
    np.testing.assert_allclose(settings.logs, minimize(lambda logs: -log_posterior(logs), PRIOR).x, atol=0.15)


def test_the_inverse_factor_is_numpys_up_to_the_block_of_the_last_used_row():
    half = np.random.default_rng(1).normal(size=(ROWS, ROWS))
    matrix = half @ half.T / ROWS + 0.1 * np.eye(ROWS)
    expected, compiled = np.linalg.inv(np.linalg.cholesky(matrix)), jit(inverse_cholesky)
    for used, blocks in [(0, 0), (1, 1), (BLOCK, 1), (BLOCK + 1, 2), (ROWS, 3)]:
        is_kept = np.arange(ROWS)[:, None] < blocks * BLOCK
        np.testing.assert_allclose(compiled(np.float32(matrix), used), expected * is_kept, atol=2e-5)


@pytest.mark.parametrize(("low", "high", "tolerance"), [(-2.99, 30, 2e-3), (-30, -3, 0.05)])
def test_the_log_improvement_is_scipys(low, high, tolerance):
    t = np.linspace(low, high, 500)
    expected = np.log(t * stats.norm.cdf(t) + stats.norm.pdf(t))
    np.testing.assert_allclose(jit(acquisition._log_improvement)(np.float32(t)), expected, atol=tolerance)
