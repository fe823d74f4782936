"""Quadratic models of the objective and the constraints around a centre, from any number of points.

The fit is the posterior mean of a Gaussian process with the covariance function a s't + (s't)^2 / 4, where s
and t are offsets from the centre. With few points it changes the last Hessian least, as in M. J. D. Powell,
"Least Frobenius norm updating of quadratic models that satisfy interpolation conditions", Math. Program. 100
(2004). A noise that grows as |s|^3 stands for the rest of the Taylor series, so that distant points fade out
by themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import cholesky, divide, dot, norm, row_sums
from evojit._jax.precision import epsilon, tiny

_SLOPE_VARIANCE = 30.0  # a: the prior variance of a slope, relative to that of a change of curvature
_CUBIC_VARIANCE = 1e-6  # of the noise, per |s|^6: small enough that nearby points are all but interpolated
_OUTLIER = 1e4  # a rise this many times steeper than most would swamp the other points, and is left out
_LARGEST_RESCALING = 1e4  # of the last Hessian into the new unit, which keeps its square finite

# Only offsets between these lengths count. Beyond them, |s|^6 leaves the range of float32.
_NEAREST = 1e-6
_FARTHEST = 1e6

# The larger of these is added to the diagonal, so that the matrix factorises even if points coincide.
_LEAST_JITTER = 1e-10
_JITTER_ROUNDINGS = 30  # times the machine epsilon


class QuadraticModels(NamedTuple):
    """One model for each output: in a step s, output k changes by unit[k] (gradient[k] s + s' H[k] s / 2).

    H is `hessian`, and the objective is output 0. An output's unit is its *spread*: about the most that it
    changes within |s| <= 1. So the gradients and the Hessians are of order 1.
    """

    unit: jax.Array  # (outputs,)
    gradient: jax.Array  # (outputs, n)
    hessian: jax.Array  # (outputs, n, n)

    def predict(self, step: jax.Array) -> jax.Array:
        """Return the change of each output in a step, in that output's unit."""
        return dot(self.gradient + dot(self.hessian, step) / 2, step)


class _WeightedPoints(NamedTuple):
    """The points of a fit. Each is weighted by 1 / its prior deviation, so that all have a variance of 1."""

    is_usable: jax.Array  # (points,)
    offsets: jax.Array  # (points, n) 0 for a point that is not usable
    weights: jax.Array  # (points,) likewise
    weighted_offsets: jax.Array  # (points, n)

    def covariance_with(self, offsets: jax.Array, weights: jax.Array) -> jax.Array:
        """Return a s't + (s't)^2 / 4, times both weights, with a row for each of the given offsets s."""
        inner = dot(offsets, self.offsets.T)
        return (weights[:, None] * inner) * (self.weights[None] * (_SLOPE_VARIANCE + inner / 4))


def fit(
    offsets: jax.Array,
    changes: jax.Array,
    is_usable: jax.Array,
    last_unit: jax.Array,
    last_hessian: jax.Array,
    queries: jax.Array,
) -> tuple[QuadraticModels, jax.Array]:
    """Fit the models.

    With the covariance matrix K of the offsets s_i, the changes y, and the last Hessian B,

        c = K^-1 (y - t y_B),    gradient = a sum_i c_i s_i,    hessian = t B + sum_i c_i s_i s_i' / 2.

    y_B holds the changes s_i' B s_i / 2 that B predicts, and t is the `_trust` in B.

    Args:
        offsets: (points, n) from the centre, in coordinates where the trust region is the unit ball.
        changes: (outputs, points) the outputs there, less those at the centre.
        is_usable: (points,) which points count.
        last_unit: (outputs,) the units of the last models.
        last_hessian: (outputs, n, n) their Hessians, in the present coordinates.
        queries: (any, n) offsets at which to report how uncertain the models are.

    Returns:
        The models, and the share of the prior variance that remains at each query.
    """
    n_outputs, n_points = changes.shape
    points = _weighted_points(offsets, changes, is_usable)
    jitter = max(_LEAST_JITTER, _JITTER_ROUNDINGS * epsilon())
    covariances = points.covariance_with(points.offsets, points.weights)
    factor = cholesky(jnp.where(np.eye(n_points, dtype=bool), 1 + jitter, covariances))

    targets, unit = _scaled_targets(points, changes)
    prior_hessian = last_hessian * jnp.minimum(last_unit / unit, _LARGEST_RESCALING)[:, None, None]
    prior_slopes = jnp.swapaxes(dot(prior_hessian, points.offsets.T), 1, 2)
    prior_targets = row_sums(prior_slopes * points.weighted_offsets[None]) / 2

    query_lengths = jnp.maximum(norm(queries), _NEAREST)
    query_weights = 1 / (query_lengths * jnp.sqrt(_SLOPE_VARIANCE + query_lengths**2 / 4))
    query_covariances = points.covariance_with(queries, query_weights)

    # One triangular solve whitens all three tables.
    whitened = divide(jnp.concatenate([targets, prior_targets, query_covariances]), factor)
    whitened_targets = whitened[:n_outputs]
    whitened_prior = whitened[n_outputs : 2 * n_outputs]
    whitened_queries = whitened[2 * n_outputs :]

    trust = _trust(whitened_targets, whitened_prior)
    coefficients = divide(whitened_targets - trust[:, None] * whitened_prior, factor, transpose=True)
    gradient = _SLOPE_VARIANCE * dot(coefficients, points.weighted_offsets)
    correction = dot(coefficients[:, None] * points.weighted_offsets.T[None], points.offsets) / 2
    hessian = trust[:, None, None] * prior_hessian + correction

    models = _in_spreads(unit, gradient, hessian)
    remaining_variance = jnp.nan_to_num(1 - jnp.sum(whitened_queries**2, axis=1))
    return models, remaining_variance


def _weighted_points(offsets: jax.Array, changes: jax.Array, is_usable: jax.Array) -> _WeightedPoints:
    """Leave out the points that are too near, too far or outliers, and weight the others.

    The prior deviation at an offset s is sqrt(a |s|^2 + |s|^4 / 4 + _CUBIC_VARIANCE |s|^6).
    """
    raw_lengths = norm(offsets)
    is_in_range = is_usable & ((raw_lengths > _NEAREST) & (raw_lengths < _FARTHEST))
    lengths = jnp.where(is_in_range, raw_lengths, 1.0)
    objective_slopes = jnp.where(is_in_range, changes[0], 0.0) / (lengths + lengths**2)
    is_kept = is_in_range & ~_is_outlier(objective_slopes)

    kept_offsets = jnp.where(is_kept[:, None], offsets, 0.0)
    deviations = lengths * jnp.sqrt(_SLOPE_VARIANCE + lengths**2 / 4 + _CUBIC_VARIANCE * lengths**4)
    weights = jnp.where(is_kept, 1 / deviations, 0.0)
    return _WeightedPoints(is_kept, kept_offsets, weights, weights[:, None] * kept_offsets)


def _is_outlier(slopes: jax.Array) -> jax.Array:
    """Return which slopes rise far more steeply than most, as where an objective returns a large penalty."""
    is_counted = slopes != 0
    is_dwarfed = is_counted[None] & (jnp.abs(slopes)[None] < slopes[:, None] / _OUTLIER)
    return 2 * row_sums(is_dwarfed.astype(jnp.float32)) > jnp.sum(is_counted, dtype=jnp.float32)


def _scaled_targets(points: _WeightedPoints, changes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the weighted changes, scaled to at most 1 for each output, and the unit that does so.

    They are scaled both before and after the weighting, so that no product overflows however large they are.
    """
    usable_sizes = jnp.where(points.is_usable[None], jnp.abs(changes), 0.0)
    largest = jnp.maximum(jnp.max(usable_sizes, axis=1), tiny())
    weighted = points.weights[None] * jnp.where(points.is_usable[None], changes / largest[:, None], 0.0)
    largest_weighted = jnp.maximum(jnp.max(jnp.abs(weighted), axis=1), tiny())
    targets = weighted / largest_weighted[:, None]
    unit = jnp.maximum(largest_weighted * largest, tiny())
    return targets, unit


def _trust(observed: jax.Array, predicted: jax.Array) -> jax.Array:
    """Return the weight of each last Hessian: the least-squares factor on its predictions, within [0, 1].

    So a Hessian counts only as far as the points bear it out, and a wrong one is soon forgotten.
    """
    factor = jnp.sum(observed * predicted, axis=1) / (jnp.sum(predicted**2, axis=1) + tiny())
    return jnp.clip(factor, 0.0, 1.0)


def _in_spreads(unit: jax.Array, gradient: jax.Array, hessian: jax.Array) -> QuadraticModels:
    """Rescale each model so that |gradient| + |hessian| / 2 = 1. A model that is not finite becomes flat."""
    spread = norm(gradient) + norm(hessian.reshape(len(hessian), -1)) / 2
    is_fitted = (spread > 0) & (spread < jnp.inf)
    return QuadraticModels(
        unit=jnp.where(is_fitted, jnp.clip(unit * spread, tiny(), 1 / tiny()), tiny()),
        gradient=jnp.where(is_fitted[:, None], gradient / spread[:, None], 0.0),
        hessian=jnp.where(is_fitted[:, None, None], hessian / spread[:, None, None], 0.0),
    )
