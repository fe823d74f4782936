"""Where a front has room for more points."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import total
from evojit.strategies.guided import moves
from evojit.strategies.pareto.archive import normalised

N_DICE = 4  # uniform numbers that choose a gap
_SAMPLED = 24  # points of the front, among whose gaps one is chosen
_ACROSS_SHARE = 0.6  # of the gaps in three objectives are to any point, and not to a neighbour


def gap(values: jax.Array, dice: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A random objective, as a mask; a point; and its nearest neighbour that is better in that objective.

    Wide gaps are the likelier. Width is the geometric mean of the gain and the greatest loss, so a point that
    pays dearly for almost nothing draws no search. With no gap, the two points are the same.
    """
    is_used, k = values[:, 0] < jnp.inf, values.shape[1]
    is_own = np.arange(k) == jnp.floor(dice[0] * k)
    shares = jnp.where(is_used[None], normalised(values).T, 0.0)
    # The used rows come first, those that add most to the front first of all. The others are sampled.
    places = (np.arange(_SAMPLED) + dice[2]) / _SAMPLED
    rows = (places**2 * is_used.sum(dtype=places.dtype)).astype(jnp.int32)
    changes = shares[:, None] - shares[:, rows, None]
    gains, losses = -total(changes * is_own[:, None, None]), functools.reduce(jnp.maximum, changes)
    distances = jnp.where((gains > 0) & is_used[None], gains + losses, jnp.inf)
    pairs = np.arange(_SAMPLED), jax.lax.argmin(distances, 1, jnp.int32)
    widths = jnp.where(distances[pairs] < jnp.inf, jnp.sqrt(jnp.abs(gains[pairs] * losses[pairs])), 0.0)
    chosen = moves.choose(widths, dice[1])
    other = jnp.where(widths[chosen] > 0, pairs[1][chosen], rows[chosen])
    if k > 2:  # Neighbours along the edge of a surface would never lead into it.
        anywhere = (dice[3] / _ACROSS_SHARE * is_used.sum(dtype=dice.dtype)).astype(jnp.int32)
        other = jnp.where(dice[3] < _ACROSS_SHARE, anywhere, other)
    return is_own, rows[chosen], other
