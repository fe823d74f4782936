"""The Gaussian process, against closed forms in NumPy and SciPy."""

import numpy as np
from scipy import stats
from scipy.optimize import minimize

import evojit
from evojit._jax.linalg import BLOCK, inverse_cholesky
from evojit.space import Layout
from evojit.strategies.portfolio import process

from .parts import jit, run, sample, study_of

LAYOUT = Layout((evojit.Real(0, 1, shape=2), evojit.Categorical(sizes=[2, 3])))
ROWS, USED, QUERIES = 3 * BLOCK, 31, 10
KNOWN = [24, 27, 29]  # the leading rows in which each output is known; the last two used rows are under way
SHARES = np.float32([1, 0.5, 0.5])
RNG = np.random.default_rng(0)
NUMBERS = RNG.uniform(0, 1, (ROWS + QUERIES, 2))
CATEGORIES = RNG.integers([2, 3], size=(ROWS + QUERIES, 2))
# The objective depends on the first number and the last category, and two constraints on the other number.
OUTPUTS = np.c_[np.sin(5 * NUMBERS[:, 0]) + (CATEGORIES[:, 1] == 1), (NUMBERS[:, 1:] - 0.5) * [2, -1]]
TARGETS = (OUTPUTS + 0.1 * RNG.normal(size=OUTPUTS.shape))[:ROWS]
PRIOR = np.array([process._MEAN_LOG_WEIGHT] * 4 + [process._MEAN_LOG_NOISE])
LOGS = np.array([0, 0, 0, 0, -3]) + RNG.normal(size=(8, 5))


def covariance(logs):
    """Between all rows and queries; and the same with the noise."""
    d = np.dstack([(NUMBERS[:, None] - NUMBERS) ** 2, CATEGORIES[:, None] != CATEGORIES])
    a = np.sqrt(5 * d @ np.exp(logs[:-1]))
    k = (1 + a + a**2 / 3) * np.exp(-a)
    return k, k + (np.exp(logs[-1]) + process._LEAST_NOISE) * np.eye(len(k))


def mean_given(logs, rows, output):
    k, noisy = covariance(logs)
    return k[:, rows] @ np.linalg.solve(noisy[np.ix_(rows, rows)], TARGETS[rows, output])


def variances(logs):
    noisy = covariance(logs)[1]
    columns = [TARGETS[:n, output] for output, n in enumerate(KNOWN)]
    return np.array([(y @ np.linalg.solve(noisy[: len(y), : len(y)], y) + 1) / (len(y) + 1) for y in columns])


def log_posterior(logs, variances):
    n = KNOWN[0]
    density = stats.multivariate_normal(cov=covariance(logs)[1][:n, :n])
    excess = logs[:-1] - PRIOR[:-1]
    of_mean = stats.norm(0, np.sqrt(process._SHARED_DEVIATION**2 + process._OWN_SCALE**2 / 4))
    return (
        density.logpdf((TARGETS[:n] / np.sqrt(variances)).T) @ SHARES
        + of_mean.logpdf(excess.mean())
        + stats.t(process._FREEDOM, excess.mean(), process._OWN_SCALE).logpdf(excess).sum()
        + stats.norm(PRIOR[-1], process._NOISE_DEVIATION).logpdf(logs[-1])
    )


@jit
def _fitted(box, hyperparameters):
    features = process.features(LAYOUT, box, sample(NUMBERS, CATEGORIES))
    rows = np.arange(ROWS)
    data = process.Data(features[:ROWS], rows < USED, np.float32(TARGETS), rows[:, None] < KNOWN)
    posterior = process.fit(LAYOUT, hyperparameters, data)
    return {
        "prediction": process.predict(posterior, features[ROWS:]),
        "means": posterior.means,
        "left out": process.leave_one_out_error(posterior, data, output=1),
        "gradient": process._likelihood_gradient(LAYOUT, posterior, data, SHARES)
        + process._prior_gradient(LAYOUT, hyperparameters),
        "improved": process.improved(LAYOUT, hyperparameters, posterior, data, SHARES),
    }


def fitted(logs, steps=(0.3,) * 5):
    return _fitted(study_of(LAYOUT).box, process.Hyperparameters(np.float32(logs), np.float32(steps)))


def test_each_mean_is_the_closed_form_on_the_rows_where_its_output_is_known():
    for logs in LOGS:
        found = fitted(logs)
        for output, n in enumerate(KNOWN):
            expected = mean_given(logs, np.arange(n), output)
            np.testing.assert_allclose(found["prediction"][0][:, output], expected[ROWS:], atol=2e-3)
            np.testing.assert_allclose(found["means"][:USED, output], expected[:USED], atol=2e-3)


def test_every_used_row_lowers_the_deviation_even_if_it_has_no_output():
    for logs in LOGS:
        k, noisy = covariance(logs)
        cross = k[ROWS:, :USED]
        remaining = 1 - np.diag(cross @ np.linalg.solve(noisy[:USED, :USED], cross.T))
        expected = np.sqrt(np.outer(remaining, variances(logs)))
        np.testing.assert_allclose(fitted(logs)["prediction"][1], expected, rtol=5e-3)


def test_the_left_out_error_is_that_of_a_fit_without_each_point():
    rows = np.arange(KNOWN[1])
    for logs in LOGS[:4]:
        errors = [mean_given(logs, np.delete(rows, row), 1)[row] - TARGETS[row, 1] for row in rows]
        np.testing.assert_allclose(fitted(logs)["left out"], np.mean(np.square(errors)), rtol=5e-3)


def test_the_gradient_is_that_of_finite_differences():
    for logs in LOGS:
        fixed = variances(logs)
        slopes = [log_posterior(logs + h, fixed) - log_posterior(logs - h, fixed) for h in 1e-5 * np.eye(5)]
        np.testing.assert_allclose(fitted(logs)["gradient"], np.array(slopes) / 2e-5, rtol=5e-3, atol=0.01)


def test_repeated_steps_end_at_scipys_mode():
    hyperparameters = process.first_hyperparameters(LAYOUT)
    for _ in range(80):
        hyperparameters = fitted(*hyperparameters)["improved"]
    mode = PRIOR
    for _ in range(12):  # the variances and the mode are each the best for the other
        mode = minimize(lambda logs, fixed: -log_posterior(logs, fixed), mode, (variances(mode),), tol=0.01).x
    np.testing.assert_allclose(hyperparameters.logs, mode, atol=0.15)


def test_it_ignores_inactive_variables():
    layout = Layout(evojit.Choice({"a": {}, "b": (evojit.Real(0, 1), evojit.Categorical(3))}))
    samples = sample([[0.1], [0.9]] * 2, [[0, 0], [2, 0], [0, 1], [2, 1]])  # the choice comes last
    rows = run(lambda box: process.features(layout, box, samples), study_of(layout).box)
    np.testing.assert_allclose(np.sum((rows[::2] - rows[1::2]) ** 2, axis=1), [0, 0.8**2 + 1], atol=1e-6)


def test_the_inverse_factor_is_numpys_up_to_the_block_of_the_last_used_row():
    half = np.random.default_rng(1).normal(size=(ROWS, ROWS))
    matrix = half @ half.T / ROWS + 0.1 * np.eye(ROWS)
    expected, compiled = np.linalg.inv(np.linalg.cholesky(matrix)), jit(inverse_cholesky)
    for used, blocks in [(0, 0), (1, 1), (BLOCK, 1), (BLOCK + 1, 2), (ROWS, 3)]:
        is_kept = np.arange(ROWS)[:, None] < blocks * BLOCK
        np.testing.assert_allclose(compiled(np.float32(matrix), used), expected * is_kept, atol=2e-5)
