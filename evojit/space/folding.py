"""Bounds for a Gaussian search: a smooth map from the real line onto each variable's range.

This is the linear-quadratic transformation of N. Hansen's `cma` package. It is the identity, except near a
bound. Within a distance of the bound that is called the *shoulder*, it is a parabola that meets the bound
with slope zero. Beyond the parabola's vertex, it is mirrored. An optimum on a bound thereby becomes a smooth
interior optimum, and no penalty disturbs the ranking.

Here `v` is an unbounded vector and `x` is a point within the bounds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import module_of
from evojit.space.scales import Reals


class _FiniteBounds(NamedTuple):
    """Which bounds each variable has, and the bounds themselves with 0 in place of an infinite one."""

    has_low: np.ndarray
    has_high: np.ndarray
    low: Any
    high: Any


def shoulder_for(reals: Reals, deviation: jax.Array) -> jax.Array:
    """Return each variable's shoulder: a twentieth of its range, but at most a sixth of its `deviation`.

    The second limit holds for a search that starts narrow, and for a range with an open side.
    """
    return jnp.minimum(deviation / 6, (reals.high - reals.low) / 20)


def fold(reals: Reals, shoulder: jax.Array, v: jax.Array) -> jax.Array:
    """Return the point within the bounds that the unbounded vector `v` stands for.

    With the shoulder s, the vertices of the parabolas are bottom = low - s and top = high + s. First `v` is
    mirrored at those until it lies between them. Then

        x = low + (v - bottom)^2 / 4s    if v < low + s
        x = high - (top - v)^2 / 4s      if v > high - s
        x = v                            otherwise.
    """
    has_low, has_high, low, high = _finite_bounds(reals)
    if not (has_low | has_high).any():
        return v
    bottom = low - shoulder
    top = high + shoulder
    nearby = v
    if reals.bounded.any():
        # The map is periodic. Taking off whole periods leaves a point near the range exactly as it is.
        period = jnp.where(reals.bounded, 2 * (top - bottom), 1.0)
        nearby = v - jnp.where(reals.bounded, period * jnp.round((v - (low + high) / 2) / period), 0.0)
    above_bottom = jnp.where(has_low & (nearby < bottom), 2 * bottom - nearby, nearby)
    between = jnp.where(has_high & (above_bottom > top), 2 * top - above_bottom, above_bottom)

    from_bottom = between - bottom
    from_top = top - between
    is_near_low = has_low & (from_bottom < 2 * shoulder)
    x = jnp.where(is_near_low, low + from_bottom * (from_bottom / (4 * shoulder)), between)
    is_near_high = has_high & (from_top < 2 * shoulder)
    return jnp.where(is_near_high, high - from_top * (from_top / (4 * shoulder)), x)


def unfold(reals: Reals, shoulder: jax.Array, x: jax.Array) -> jax.Array:
    """Return the `v` between the two vertices that `fold` maps to `x`.

    Within the shoulder s of the lower bound, v = low + s (2 sqrt((x - low) / s) - 1), and likewise above.
    """
    has_low, has_high, low, high = _finite_bounds(reals)
    from_low = jnp.maximum(x - low, 0.0) / shoulder  # in shoulders
    from_high = jnp.maximum(high - x, 0.0) / shoulder
    v = jnp.where(has_low & (from_low < 1), low + shoulder * (2 * jnp.sqrt(from_low) - 1), x)
    return jnp.where(has_high & (from_high < 1), high - shoulder * (2 * jnp.sqrt(from_high) - 1), v)


def unfold_near(reals: Reals, shoulder: jax.Array, x: jax.Array, near: jax.Array) -> jax.Array:
    """Return, among all the `v` that `fold` maps to `x`, the one that is nearest to the vector `near`.

    They are the result of `unfold` and its mirror image, each shifted by any number of periods.
    """
    has_low, has_high, low, high = _finite_bounds(reals)
    bottom = low - shoulder
    top = high + shoulder
    v = unfold(reals, shoulder, x)
    mirrored = jnp.where(has_low, 2 * bottom - v, jnp.where(has_high, 2 * top - v, v))
    both = jnp.stack([v, mirrored])
    period = jnp.where(reals.bounded, 2 * (top - bottom), 1.0)[None]
    shifted = both + jnp.where(reals.bounded[None], period * jnp.round((near[None] - both) / period), 0.0)
    is_first_nearer = jnp.abs(shifted[0] - near) <= jnp.abs(shifted[1] - near)
    return jnp.where(is_first_nearer, shifted[0], shifted[1])


def _finite_bounds(reals: Reals) -> _FiniteBounds:
    xp = module_of(reals.low)
    low = xp.where(reals.has_low, reals.low, 0.0)
    high = xp.where(reals.has_high, reals.high, 0.0)
    return _FiniteBounds(reals.has_low, reals.has_high, low, high)
