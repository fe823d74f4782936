"""The random choice of a *gap*: a place between two points of a front where there is room for another."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import total
from evojit._jax.batching import select
from evojit.distributions.categorical import choose
from evojit.strategies.pareto.archive import normalised

# `choose_gap` takes a vector of uniform random numbers. These are its length, and the place of each choice.
N_GAP_UNIFORMS = 8
_FOR_OBJECTIVE, _FOR_GAP, _FOR_CANDIDATES, _FOR_SHARE, _FOR_METHOD = range(5)
_FOR_EMPTIEST = slice(5, N_GAP_UNIFORMS)

_N_CANDIDATES = 24  # A gap is chosen among so many, since to compare all pairs of points would be slow.
_EMPTIEST_SHARE = 0.6  # With three objectives, this share of the gaps comes from `_emptiest_gap`.
# Modulo 1, the multiples of these three numbers are three evenly spread sequences in [0, 1).
_STRIDES = np.sqrt([2, 3, 5], dtype=np.float32)


class Gap(NamedTuple):
    """A place between two points of a front."""

    is_chosen_objective: jax.Array  # (n_objectives,) true for one random objective
    one: jax.Array  # the row of one point
    other: jax.Array  # the row of the other point; the same as `one` if the front has no gap
    share: jax.Array  # how far the place is on the way from one to the other


def choose_gap(values: jax.Array, uniforms: jax.Array) -> Gap:
    """Choose a gap in the front of an archive with these values.

    It usually lies between a point and its nearest neighbour among those that are better in a random
    objective. The step to that neighbour has a *gain* in this objective, and a greatest *loss* in another. A
    gap is chosen in proportion to its width, sqrt(gain * loss), so a point that loses much to gain almost
    nothing attracts no search.
    """
    n_objectives = values.shape[1]
    is_used = values[:, 0] < jnp.inf
    objective = (uniforms[_FOR_OBJECTIVE] * n_objectives).astype(jnp.int32)
    is_chosen_objective = np.arange(n_objectives, dtype=np.int32) == objective
    scaled = jnp.where(is_used[None], normalised(values).T, 0.0)  # (n_objectives, rows)

    # The archive's used rows come first, in the order of what they add to the front. The square favours the
    # early ones.
    quantiles = (np.arange(_N_CANDIDATES, dtype=uniforms.dtype) + uniforms[_FOR_CANDIDATES]) / _N_CANDIDATES
    candidates = (quantiles**2 * is_used.sum(dtype=quantiles.dtype)).astype(jnp.int32)

    changes = scaled[:, None] - scaled[:, candidates, None]  # (n_objectives, candidates, rows)
    gains = -total(jnp.where(is_chosen_objective[:, None, None], changes, 0.0))
    losses = functools.reduce(jnp.maximum, changes)
    distances = jnp.where((gains > 0) & is_used[None], gains + losses, jnp.inf)
    neighbours = jax.lax.argmin(distances, 1, jnp.int32)
    pairs = np.arange(_N_CANDIDATES, dtype=np.int32), neighbours
    has_neighbour = distances[pairs] < jnp.inf
    widths = jnp.where(has_neighbour, jnp.sqrt(jnp.abs(gains[pairs] * losses[pairs])), 0.0)

    chosen = choose(widths, uniforms[_FOR_GAP])
    other = jnp.where(widths[chosen] > 0, neighbours[chosen], candidates[chosen])
    # The place keeps a tenth of the gap away from either point.
    to_neighbour = Gap(is_chosen_objective, candidates[chosen], other, share=0.1 + 0.8 * uniforms[_FOR_SHARE])
    if n_objectives == 2:
        return to_neighbour

    # Gaps between neighbours along the edge of a surface would never lead into its interior.
    should_take_emptiest = uniforms[_FOR_METHOD] < _EMPTIEST_SHARE
    emptiest = _emptiest_gap(scaled, is_used, is_chosen_objective, uniforms[_FOR_EMPTIEST])
    return select(should_take_emptiest, emptiest, to_neighbour)


def _emptiest_gap(
    scaled: jax.Array, is_used: jax.Array, is_chosen_objective: jax.Array, uniforms: jax.Array
) -> Gap:
    """Sample some places between any two points, and return the one that is farthest from all points.

    The distance is measured after a projection along the diagonal (1, 1, 1), which flattens the front.
    """
    # The three rows choose one point, the other point, and the share of the way between them.
    draws = (uniforms[:, None] + np.outer(_STRIDES, np.arange(_N_CANDIDATES)).astype(uniforms.dtype)) % 1
    one, other = (draws[:2] * is_used.sum(dtype=uniforms.dtype)).astype(jnp.int32)
    places = scaled[:, one] + draws[2:] * (scaled[:, other] - scaled[:, one])
    changes = scaled[:, None] - places[:, :, None]
    squared_distances = total(changes**2) - total(changes) ** 2 / len(scaled)
    to_nearest_point = jnp.where(is_used[None], squared_distances, jnp.inf).min(1)
    chosen = jax.lax.argmax(to_nearest_point, 0, jnp.int32)
    return Gap(is_chosen_objective, one[chosen], other[chosen], share=draws[2, chosen])
