"""Quadratic models of the objective and the constraints around a centre, from any number of points.

The fit is the mean of a Gaussian process with the kernel a s't + (s't)^2 / 4, for offsets s and t from the
centre. With few points it changes the last Hessian least, as in M. J. D. Powell, "Least Frobenius norm
updating of quadratic models that satisfy interpolation conditions", Math. Program. 100 (2004). A noise
that grows as |s|^3 stands for the rest of the Taylor series, so that distant points fade out by themselves.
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
_NEAREST, _FARTHEST = 1e-6, 1e6  # offsets that count; beyond them |s|^6 leaves the range of float32
_LEAST_JITTER, _JITTER_ROUNDINGS = 1e-10, 30  # on the diagonal, so that coinciding points still factorise
_LARGEST_RESCALING = 1e4  # of the last Hessian into the new unit, which keeps its square finite


class Model(NamedTuple):
    """Output k changes by unit[k] (gradient[k] s + s' hessian[k] s / 2); the objective is output 0.

    The unit is about the most that the output changes within |s| <= 1, so that the rest is of order 1.
    """

    unit: jax.Array  # (outputs,)
    gradient: jax.Array  # (outputs, n)
    hessian: jax.Array  # (outputs, n, n)

    def predict(self, step: jax.Array) -> jax.Array:
        """The change of each output, in its unit."""
        return dot(self.gradient + dot(self.hessian, step) / 2, step)


def fit(
    offsets: jax.Array,
    changes: jax.Array,
    is_usable: jax.Array,
    last_unit: jax.Array,
    last_hessian: jax.Array,
    queries: jax.Array,
) -> tuple[Model, jax.Array]:
    """Fit the models.

    Args:
        offsets: (points, n) from the centre, in coordinates where the trust region is the unit ball.
        changes: (outputs, points) the outputs there, less those at the centre.
        is_usable: (points,) which points count.
        last_unit: (outputs,) the units of the last models.
        last_hessian: (outputs, n, n) their Hessians, in the present coordinates.
        queries: (any, n) more offsets.

    Returns:
        The models, and the share of the prior variance that remains at each query.
    """
    outputs, points = changes.shape
    length = norm(offsets)
    is_usable &= (length > _NEAREST) & (length < _FARTHEST)
    length = jnp.where(is_usable, length, 1.0)
    is_usable &= ~_is_outlier(jnp.where(is_usable, changes[0], 0.0) / (length + length**2))
    offsets = jnp.where(is_usable[:, None], offsets, 0.0)
    deviation = length * jnp.sqrt(_SLOPE_VARIANCE + length**2 / 4 + _CUBIC_VARIANCE * length**4)
    weight = jnp.where(is_usable, 1 / deviation, 0.0)
    weighted = weight[:, None] * offsets

    def covariance(left: jax.Array, left_weight: jax.Array) -> jax.Array:
        inner = dot(left, offsets.T)
        return (left_weight[:, None] * inner) * (weight[None] * (_SLOPE_VARIANCE + inner / 4))

    jitter = max(_LEAST_JITTER, _JITTER_ROUNDINGS * epsilon())
    factor = cholesky(jnp.where(np.eye(points, dtype=bool), 1 + jitter, covariance(offsets, weight)))

    # Twice divided, so that no product overflows however large the outputs are.
    size = jnp.maximum(jnp.max(jnp.where(is_usable[None], jnp.abs(changes), 0.0), axis=1), tiny())
    targets = weight[None] * jnp.where(is_usable[None], changes / size[:, None], 0.0)
    unit = jnp.maximum(jnp.max(jnp.abs(targets), axis=1), tiny())
    targets, unit = targets / unit[:, None], jnp.maximum(unit * size, tiny())
    last_hessian *= jnp.minimum(last_unit / unit, _LARGEST_RESCALING)[:, None, None]
    expected = row_sums(jnp.swapaxes(dot(last_hessian, offsets.T), 1, 2) * weighted[None]) / 2

    query_length = jnp.maximum(norm(queries), _NEAREST)
    query_rows = covariance(queries, 1 / (query_length * jnp.sqrt(_SLOPE_VARIANCE + query_length**2 / 4)))
    rows = divide(jnp.concatenate([targets, expected, query_rows]), factor)
    targets, expected, query_rows = rows[:outputs], rows[outputs : 2 * outputs], rows[2 * outputs :]

    # The last Hessian counts only as far as the points bear it out, so that a wrong one is soon forgotten.
    trust = jnp.sum(targets * expected, axis=1) / (jnp.sum(expected**2, axis=1) + tiny())
    trust = jnp.clip(trust, 0.0, 1.0)
    coefficients = divide(targets - trust[:, None] * expected, factor, transpose=True)
    gradient = _SLOPE_VARIANCE * dot(coefficients, weighted)
    correction = dot(coefficients[:, None] * weighted.T[None], offsets) / 2
    hessian = trust[:, None, None] * last_hessian + correction

    spread = norm(gradient) + norm(hessian.reshape(outputs, -1)) / 2
    is_fitted = (spread > 0) & (spread < jnp.inf)
    model = Model(
        jnp.where(is_fitted, jnp.clip(unit * spread, tiny(), 1 / tiny()), tiny()),
        jnp.where(is_fitted[:, None], gradient / spread[:, None], 0.0),
        jnp.where(is_fitted[:, None, None], hessian / spread[:, None, None], 0.0),
    )
    return model, jnp.nan_to_num(1 - jnp.sum(query_rows**2, axis=1))


def _is_outlier(slopes: jax.Array) -> jax.Array:
    """Which values rise far more steeply than most, as where an objective returns a large penalty."""
    counts = slopes != 0
    is_dwarfed = counts[None] & (jnp.abs(slopes)[None] < slopes[:, None] / _OUTLIER)
    return 2 * row_sums(is_dwarfed.astype(jnp.float32)) > jnp.sum(counts, dtype=jnp.float32)
