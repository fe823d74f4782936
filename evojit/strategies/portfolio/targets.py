"""What the Gaussian process is fitted to: the trials' outputs, warped so that no unit or outlier matters.

Each output y is seen in two ways, both with mean 0 and a deviation of about 1:

- by its *magnitude*, asinh((y - median) / (median - least)). That is nearly linear over the better half, so
  a smooth optimum stays smooth. It is logarithmic in the upper tail, where the penalties and the diverged
  trainings are.
- by its *rank*, as the normal quantile. That tells the best trials apart however close their values are.

The objective's target is a weighted mean of the two. A constraint's target is its magnitude. A last column
says which trials failed: it is 1 or 0, less the share of failures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import dot
from evojit._jax.precision import tiny
from evojit.strategies.portfolio.history import History
from evojit.strategies.trust_region.box import huge

# The columns of the targets. Those of the constraints lie between these two.
OBJECTIVE = 0
FAILURE = -1

_RANK_SHARE = 0.3  # the weight of the rank in the objective's target
_LARGEST = 1e2  # times median - least: an output beyond that has no greater magnitude
_LEAST_VARIANCE = 1e-6  # so that an output which never varies has the target 0


class Targets(NamedTuple):
    """A row for each row of the history, and the columns: objective, constraints, failure."""

    values: jax.Array  # 0 where they are unknown
    is_known: jax.Array
    limits: jax.Array  # (n_constraints + 1,) above these a constraint is violated, or a trial has failed


def targets_of(history: History) -> Targets:
    """Return the targets of all trials. A failed trial has no objective, but may have constraints."""
    outputs = history.samples.outputs
    has_succeeded = history.is_used & (outputs[:, 0] < huge())
    has_constraints = has_succeeded | (history.is_used & jnp.all(outputs[:, 1:] < huge(), axis=1))
    is_objective = (np.arange(outputs.shape[1]) == 0)[None]
    is_known = jnp.where(is_objective, has_succeeded[:, None], has_constraints[:, None])

    ranks = jax.vmap(_centred_ranks, 1, 1)(outputs, is_known)
    magnitudes, magnitudes_of_zero = jax.vmap(_magnitudes, 1, (1, 0))(outputs, is_known, ranks)
    quantiles = 2**0.5 * jax.lax.erf_inv(ranks[:, :1])
    warped = jnp.where(is_objective, magnitudes + _RANK_SHARE * (quantiles - magnitudes), magnitudes)

    has_failed = (history.is_used & ~has_succeeded).astype(jnp.float32)
    failure_rate = _mean(has_failed, history.is_used)
    is_target_known = jnp.concatenate([is_known, history.is_used[:, None]], axis=1)
    values = jnp.concatenate([warped, (has_failed - failure_rate)[:, None]], axis=1)
    return Targets(
        values=jnp.where(is_target_known, values, 0.0),
        is_known=is_target_known,
        limits=jnp.append(magnitudes_of_zero[1:], 0.5 - failure_rate),
    )


def in_own_units(history: History, targets: Targets, estimate: jax.Array) -> jax.Array:
    """Undo the warping of a row of estimated targets, by interpolating between the nearest trials.

    An estimate beyond all trials gets the output of the nearest one.
    """
    outputs = history.samples.outputs
    gaps = jnp.where(targets.is_known, targets.values - estimate[None], jnp.nan)[:, :FAILURE]
    gaps_below = jnp.where(gaps <= 0, -gaps, jnp.inf)
    gaps_above = jnp.where(gaps >= 0, gaps, jnp.inf)
    below = jnp.take_along_axis(outputs, jax.lax.argmin(gaps_below, 0, jnp.int32)[None], 0)[0]
    above = jnp.take_along_axis(outputs, jax.lax.argmin(gaps_above, 0, jnp.int32)[None], 0)[0]

    to_below = gaps_below.min(0)
    to_above = gaps_above.min(0)
    share = jnp.nan_to_num(to_below / (to_below + to_above)).astype(outputs.dtype)
    return jnp.where(to_below < jnp.inf, below + share * (above - below), above)


def _centred_ranks(column: jax.Array, is_known: jax.Array) -> jax.Array:
    """Return (known outputs below - known outputs above) / (count + 1), which is strictly within +-1."""
    weights = is_known.astype(jnp.float32)
    is_above = (column[:, None] > column[None]).astype(jnp.float32)
    is_below = (column[:, None] < column[None]).astype(jnp.float32)
    return dot(is_above - is_below, weights) / (weights.sum() + 1)


def _magnitudes(column: jax.Array, is_known: jax.Array, ranks: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the standardised magnitudes of one output, and the magnitude that an output of 0 would have."""
    least = jnp.min(jnp.where(is_known, column, huge()))
    median = jnp.min(jnp.where(is_known & (ranks >= 0), column, huge()))
    with_zero = jnp.append(column, 0.0)
    ratios = jnp.clip((with_zero - median) / jnp.maximum(median - least, tiny()), -_LARGEST, _LARGEST)
    raw = jnp.arcsinh(ratios.astype(jnp.float32))

    centred = raw - _mean(raw[:-1], is_known)
    standardised = centred * jax.lax.rsqrt(_mean(centred[:-1] ** 2, is_known) + _LEAST_VARIANCE)
    return standardised[:-1], standardised[-1]


def _mean(column: jax.Array, is_known: jax.Array) -> jax.Array:
    return jnp.sum(jnp.where(is_known, column, 0.0)) / jnp.maximum(is_known.sum(dtype=jnp.float32), 1)
