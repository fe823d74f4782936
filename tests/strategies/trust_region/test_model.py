"""The quadratic models, against quadratics whose coefficients are known."""

import jax
import numpy as np
import pytest

from evojit.strategies.trust_region import model

from ...trust.harness import quick_compilation

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
OFFSETS = RNG.uniform(-0.6, 0.6, (14, 3))  # a quadratic through the centre has 9 coefficients
SCALES = np.array([1e12, 1e-12])
GRADIENT, HALF = RNG.normal(size=(2, 3)), RNG.normal(size=(2, 3, 3))
HESSIAN = HALF + HALF.mT
CHANGES = SCALES[:, None] * (GRADIENT @ OFFSETS.T + np.einsum("pi,kij,pj->kp", OFFSETS, HESSIAN, OFFSETS) / 2)
QUERIES = np.stack([OFFSETS[0], np.cross(OFFSETS[0], OFFSETS[1])])
compiled_fit = jax.jit(model.fit, compiler_options=quick_compilation())


def fit(changes=CHANGES, points=14, last_hessian=0 * HESSIAN):
    """The gradients and Hessians from the first so many points, over SCALES; and the ignorance."""
    found, ignorance = compiled_fit(OFFSETS, changes, np.arange(14) < points, SCALES, last_hessian, QUERIES)
    unit = np.asarray(found.unit) / SCALES
    return unit[:, None] * found.gradient, unit[:, None, None] * found.hessian, ignorance


def test_enough_points_give_the_quadratic_at_any_scale():
    gradient, hessian, _ = fit()
    np.testing.assert_allclose(gradient, GRADIENT, atol=1e-4)
    np.testing.assert_allclose(hessian, HESSIAN, atol=1e-3)


def test_few_points_give_the_interpolant_of_least_norm():
    # The covariance function a s't + (s't)^2 / 4 has the features sqrt(a) s and s s' / 2, with a = 30.
    squares = np.einsum("pi,pj->pij", OFFSETS, OFFSETS).reshape(14, 9)
    features = np.hstack([np.sqrt(30) * OFFSETS, squares / 2])[:5]
    weights = np.linalg.lstsq(features, (CHANGES.T / SCALES)[:5])[0].T
    gradient, hessian, _ = fit(points=5)
    np.testing.assert_allclose(gradient, np.sqrt(30) * weights[:, :3], atol=1e-3)
    np.testing.assert_allclose(hessian.reshape(2, 9), weights[:, 3:], atol=1e-3)


def test_the_last_hessian_counts_only_if_the_points_bear_it_out():
    nearly_right = fit(points=7, last_hessian=HESSIAN)[1]
    without = fit(points=7)[1]
    assert np.linalg.norm(nearly_right - HESSIAN) < 0.2 * np.linalg.norm(without - HESSIAN)
    np.testing.assert_allclose(fit(points=7, last_hessian=-HESSIAN)[1], without, atol=1e-9)


def test_a_penalty_is_left_out():
    changes = CHANGES.copy()
    changes[0, 3] = 1e30
    np.testing.assert_allclose(fit(changes)[1], HESSIAN, atol=1e-3)


def test_it_knows_where_it_has_looked_and_not_at_right_angles_to_that():
    np.testing.assert_allclose(fit(points=2)[2], [0, 1], atol=1e-6)


def test_a_constant_gives_a_flat_model():
    gradient, hessian, _ = fit(0 * CHANGES)
    assert (gradient == 0).all() and (hessian == 0).all()
