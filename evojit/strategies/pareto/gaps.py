"""Where a front has room for more points."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import total
from evojit._jax.batching import select
from evojit.distributions.categorical import choose
from evojit.strategies.pareto.archive import normalised

N_DICE = 8  # uniform numbers that choose a gap
_SAMPLED = 24  # points of the front, among whose gaps one is chosen
_ACROSS_SHARE = 0.6  # of the gaps in three objectives are to any point, and not to a neighbour
_STRIDES = np.sqrt([2, 3, 5], dtype=np.float32)  # of three evenly spread sequences in [0, 1)


class Gap(NamedTuple):
    """A place between two rows of a front."""

    is_own: jax.Array  # a mask of one random objective
    one: jax.Array
    other: jax.Array  # the same as `one` if there is no gap
    share: jax.Array  # of the way from one to the other


def gap(values: jax.Array, dice: jax.Array) -> Gap:
    """Mostly a point, and its nearest neighbour that is better in a random objective.

    Wide gaps are the likelier. Width is the geometric mean of the gain and the greatest loss, so a point that
    pays dearly for almost nothing draws no search.
    """
    is_used, k = values[:, 0] < jnp.inf, values.shape[1]
    is_own = np.arange(k, dtype=np.int32) == (dice[0] * k).astype(jnp.int32)
    shares = jnp.where(is_used[None], normalised(values).T, 0.0)
    # The used rows come first, those that add most to the front first of all. The others are sampled.
    places = (np.arange(_SAMPLED, dtype=dice.dtype) + dice[2]) / _SAMPLED
    rows = (places**2 * is_used.sum(dtype=places.dtype)).astype(jnp.int32)
    changes = shares[:, None] - shares[:, rows, None]
    gains, losses = (
        -total(jnp.where(is_own[:, None, None], changes, 0.0)),
        functools.reduce(jnp.maximum, changes),
    )
    distances = jnp.where((gains > 0) & is_used[None], gains + losses, jnp.inf)
    pairs = np.arange(_SAMPLED, dtype=np.int32), jax.lax.argmin(distances, 1, jnp.int32)
    widths = jnp.where(distances[pairs] < jnp.inf, jnp.sqrt(jnp.abs(gains[pairs] * losses[pairs])), 0.0)
    chosen = choose(widths, dice[1])
    other = jnp.where(widths[chosen] > 0, pairs[1][chosen], rows[chosen])
    found = Gap(is_own, rows[chosen], other, 0.1 + 0.8 * dice[3])
    if k == 2:
        return found
    # Neighbours along the edge of a surface would never lead into it.
    return select(dice[4] < _ACROSS_SHARE, _emptiest(shares, is_used, found, dice[5:]), found)


def _emptiest(shares: jax.Array, is_used: jax.Array, like: Gap, dice: jax.Array) -> Gap:
    """Of some places between any two points, the farthest from all points, seen along the diagonal."""
    spread = (dice[:, None] + np.outer(_STRIDES, np.arange(_SAMPLED)).astype(dice.dtype)) % 1
    one, other = (spread[:2] * is_used.sum(dtype=dice.dtype)).astype(jnp.int32)
    places = shares[:, one] + spread[2:] * (shares[:, other] - shares[:, one])
    changes = shares[:, None] - places[:, :, None]
    squares = total(changes**2) - total(changes) ** 2 / len(shares)
    chosen = jax.lax.argmax(jnp.where(is_used[None], squares, jnp.inf).min(1), 0, jnp.int32)
    return Gap(like.is_own, one[chosen], other[chosen], spread[2, chosen])
