"""What the Gaussian process is fitted to: the trials' outputs, warped so that no unit or outlier matters.

The columns are the objective, each constraint, and last whether the trial failed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import dot
from evojit._jax.precision import tiny
from evojit.strategies.portfolio.history import History
from evojit.strategies.trust_region.box import huge

_RANK_SHARE = 0.5
_RANK_SHARE_G = 0.0
_LARGEST = 1e2  # spreads, beyond which only the rank of an output counts
_SPREAD = 0.5
_SHIFT = 0.0


class Targets(NamedTuple):
    """A row for each row of the history."""

    values: jax.Array  # (rows, 2 + n_constraints) standardised, and 0 where they are unknown
    is_known: jax.Array
    limits: jax.Array  # (1 + n_constraints,) above these a constraint is violated, or a trial has failed


def targets_of(history: History) -> Targets:
    """The targets of all trials."""
    outputs = history.samples.outputs
    has_succeeded = history.is_used & (outputs[:, 0] < huge())
    has_constraints = has_succeeded | (history.is_used & jnp.all(outputs[:, 1:] < huge(), axis=1))
    is_objective = np.arange(outputs.shape[1]) == 0
    is_known = jnp.where(is_objective[None], has_succeeded[:, None], has_constraints[:, None])
    shares = jnp.where(is_objective, _RANK_SHARE, _RANK_SHARE_G).astype(jnp.float32)
    warped, zeros = jax.vmap(_warped, (1, 1, 0), (1, 0))(outputs, is_known, shares)

    has_failed = (history.is_used & ~has_succeeded).astype(jnp.float32)
    failure_rate = has_failed.sum() / jnp.maximum(history.is_used.sum(dtype=jnp.float32), 1)
    failures = jnp.where(history.is_used, has_failed - failure_rate, 0.0)
    return Targets(
        values=jnp.concatenate([warped - _SHIFT * (is_objective[None] & is_known), failures[:, None]], axis=1),
        is_known=jnp.concatenate([is_known, history.is_used[:, None]], axis=1),
        limits=jnp.append(zeros[1:], 0.5 - failure_rate),
    )


def _warped(column: jax.Array, is_known: jax.Array, rank_share: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One output's targets, and the target that stands for an output of 0."""
    weights = is_known.astype(jnp.float32)
    count = jnp.maximum(weights.sum(), 1)
    with_zero = jnp.append(column, 0.0)
    is_above = (with_zero[:, None] > column[None]).astype(jnp.float32)
    is_below = (with_zero[:, None] < column[None]).astype(jnp.float32)
    centred_ranks = dot(is_above - is_below, weights) / (count + 1)  # between -1 and 1
    scores = 2**0.5 * jax.lax.erf_inv(centred_ranks)

    least = jnp.min(jnp.where(is_known, column, huge()))
    median = jnp.min(jnp.where(is_known & (centred_ranks[:-1] >= 0), column, huge()))
    spread = jnp.maximum((median - least) * _SPREAD, tiny())
    sizes = jnp.arcsinh(jnp.clip((with_zero - median) / spread, -_LARGEST, _LARGEST).astype(jnp.float32))

    def standardised(x):
        mean = dot(x[:-1], weights) / count
        variance = dot((x[:-1] - mean) ** 2, weights) / count
        return (x - mean) * jax.lax.rsqrt(variance + 1e-6)

    mixed = rank_share * scores + (1 - rank_share) * standardised(sizes)
    return jnp.where(is_known, mixed[:-1], 0.0), mixed[-1]


def in_own_units(history: History, targets: Targets, estimate: jax.Array) -> jax.Array:
    """The outputs that a row of estimated targets stands for, interpolated between the nearest trials."""
    outputs = history.samples.outputs
    gaps = jnp.where(targets.is_known, targets.values - estimate[None], jnp.nan)[:, :-1]
    gaps_below = jnp.where(gaps <= 0, -gaps, jnp.inf)
    gaps_above = jnp.where(gaps >= 0, gaps, jnp.inf)
    below = jnp.take_along_axis(outputs, jax.lax.argmin(gaps_below, 0, jnp.int32)[None], 0)[0]
    above = jnp.take_along_axis(outputs, jax.lax.argmin(gaps_above, 0, jnp.int32)[None], 0)[0]

    to_below = gaps_below.min(0)
    to_above = gaps_above.min(0)
    share = jnp.nan_to_num(to_below / (to_below + to_above)).astype(outputs.dtype)
    return jnp.where(to_below < jnp.inf, below + share * (above - below), above)
