"""Where the updates leave the papers or `cmaes` on purpose, each against its own maths."""

import functools

import jax
import numpy as np
import pytest

from evojit.distributions import categorical, gaussian

pytestmark = pytest.mark.usefixtures("x64")
N, SIZE = 4, 8
RANK = np.arange(SIZE, dtype=np.int32)
SIZES, MARGIN = np.array([3, 2]), np.full(2, 1e-3)
UPDATE_CATEGORIES = jax.jit(functools.partial(categorical.update, SIZES, MARGIN))


def rates(diagonal=False):
    return gaussian.default_rates(N, SIZE, active=True, diagonal=diagonal)


def normal(factor, step_size=0.5, mean=0.0):
    ones = np.ones(N)
    return gaussian.Gaussian(mean * ones, ones, np.float64(step_size), factor, 0.1 * ones, 0.2 * ones, 0.0)


@functools.cache
def update(diagonal=False):
    return jax.jit(functools.partial(gaussian.update, rates(diagonal)))


def test_the_step_path_sums_steps_whitened_by_the_cholesky_factor():
    rng, r = np.random.default_rng(0), rates()
    before, z = normal(np.tril(rng.normal(size=(N, N)), -1) + np.eye(N)), rng.normal(size=(SIZE, N))
    after = update()(before, z, RANK)
    whitened = np.linalg.solve(before.factor, (after.mean - before.mean) / before.step_size)
    c_s = r.c_sigma
    wanted = (1 - c_s) * before.step_path + np.sqrt(c_s * (2 - c_s) * r.mu_w) * whitened
    np.testing.assert_allclose(after.step_path, wanted, rtol=1e-12)


def test_the_step_size_grows_by_at_most_e_in_a_generation():
    after = update()(normal(np.eye(N)), np.full((SIZE, N), 1e3), RANK)
    assert after.step_size == pytest.approx(0.5 * np.e)


def test_a_diagonal_covariance_is_the_diagonal_of_the_full_update_at_the_rates_of_sep_cma_es():
    full, diagonal = rates(), rates(diagonal=True)
    assert diagonal.c_1 == pytest.approx(full.c_1 * (N + 2) / 3)
    assert diagonal.c_mu == pytest.approx(full.c_mu * (N + 2) / 3)
    lengths, z = np.array([1.0, 0.5, 0.1, 0.01]), np.random.default_rng(0).normal(size=(SIZE, N))
    as_vector, as_matrix = (update(True)(normal(factor), z, RANK) for factor in (lengths, np.diag(lengths)))
    np.testing.assert_allclose(as_vector.factor**2, np.sum(as_matrix.factor**2, axis=1), rtol=1e-12)
    np.testing.assert_allclose(as_vector.mean, as_matrix.mean, rtol=1e-12)


def test_confining_changes_a_distribution_only_at_the_limits():
    confine = jax.jit(lambda state: gaussian.confine(rates(), state, np.full(N, 100.0)))
    factor = 50 * (np.tril(np.full((N, N), 0.3)) + np.eye(N))
    same = confine(normal(factor))
    np.testing.assert_allclose(same.step_size * same.factor, 0.5 * factor, rtol=1e-14)
    assert np.linalg.norm(same.factor, axis=1).max() == pytest.approx(1)

    np.testing.assert_allclose(gaussian.deviations(confine(normal(factor, step_size=1e9))), 100)
    assert confine(normal(np.eye(N), step_size=1e-40)).step_size ** 2 == pytest.approx(1e-30, abs=0)
    rounding = confine(normal(np.eye(N), step_size=1e-40, mean=1e6)).step_size
    assert rounding == pytest.approx(1e6 * 2.0**-53, abs=0)
    assert np.linalg.cond(confine(normal(np.diag([1, 1, 1, 1e-20]))).factor) == pytest.approx(1e10)


def categories(radius):
    q = np.array([[0.5, 0.3, 0.2], [0.4, 0.6, 0.0]])
    return categorical.Categories(q, np.float64(radius), np.array([[0.1, 0.2, 0], [0.3, 0, 0]]), 0.5)


GRADIENT = np.array([[0.2, -0.1, -0.1], [-0.3, 0.3, 0.0]])


def test_the_step_of_the_probabilities_has_the_present_trust_radius_for_its_fisher_length():
    before = categories(0.05)
    exists = before.probabilities > 0
    step = np.asarray(UPDATE_CATEGORIES(before, GRADIENT).probabilities) - before.probabilities
    assert np.sqrt(np.sum(step[exists] ** 2 / before.probabilities[exists])) == pytest.approx(0.05)


def test_the_trust_radius_is_capped_where_beta_is_one():
    before = categories(0.9).replace(path=100 * categories(0.9).path)
    assert UPDATE_CATEGORIES(before, GRADIENT).trust_radius == pytest.approx(np.sqrt(3))


def test_a_gradient_of_zero_changes_nothing():
    before = categories(0.5)
    jax.tree.map(np.testing.assert_allclose, UPDATE_CATEGORIES(before, 0 * GRADIENT), before)


def test_the_fixed_rate_of_the_ablation():
    before = categories(0.5)
    after = categorical.update_at_fixed_rate(SIZES, MARGIN, before, GRADIENT)
    np.testing.assert_allclose(after.probabilities, before.probabilities + GRADIENT / [[2 * 2], [2 * 1]])


def test_samples_follow_the_probabilities_and_never_pass_the_last_category():
    uniform = np.repeat(np.append((np.arange(1000) + 0.5) / 1000, 1 - 2.0**-24)[:, None], 2, axis=1)
    drawn = np.asarray(categorical.sample(SIZES, categories(1).probabilities * (1 - 1e-6), uniform))
    assert [np.bincount(column).tolist() for column in drawn.T] == [[500, 300, 201], [400, 601]]
