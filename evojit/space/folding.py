"""Bounds for a Gaussian: a smooth map from the whole real line onto each variable's range.

The map is the identity except within a *shoulder* of a bound, where it is a parabola that meets the bound
with slope zero, and beyond that it mirrors (the linear-quadratic transformation of N. Hansen's `cma`).
An optimum on a bound thereby becomes a smooth interior one, and no penalty disturbs the ranking.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import module_of
from evojit.space.scales import Reals


def shoulder_for(reals: Reals, deviation: jax.Array) -> jax.Array:
    """A twentieth of the range, and less for a search that starts narrow or has one open side."""
    return jnp.minimum(deviation / 6, (reals.high - reals.low) / 20)


def fold(reals: Reals, shoulder: jax.Array, v: jax.Array) -> jax.Array:
    """The point within the bounds that the unbounded vector `v` stands for."""
    has_low, has_high, low, high = _finite_bounds(reals)
    if not (has_low | has_high).any():
        return v
    bottom, top = low - shoulder, high + shoulder
    if reals.bounded.any():
        # Whole periods come off first, which leaves a point near the range untouched, to the last bit.
        period = jnp.where(reals.bounded, 2 * (top - bottom), 1.0)
        v -= jnp.where(reals.bounded, period * jnp.round((v - (low + high) / 2) / period), 0.0)
    v = jnp.where(has_low & (v < bottom), 2 * bottom - v, v)
    v = jnp.where(has_high & (v > top), 2 * top - v, v)
    above, below = v - bottom, top - v
    x = jnp.where(has_low & (above < 2 * shoulder), low + above * (above / (4 * shoulder)), v)
    return jnp.where(has_high & (below < 2 * shoulder), high - below * (below / (4 * shoulder)), x)


def unfold(reals: Reals, shoulder: jax.Array, x: jax.Array) -> jax.Array:
    """The inverse of `fold` that lies nearest to the range."""
    has_low, has_high, low, high = _finite_bounds(reals)
    above, below = jnp.maximum(x - low, 0.0) / shoulder, jnp.maximum(high - x, 0.0) / shoulder
    v = jnp.where(has_low & (above < 1), low + shoulder * (2 * jnp.sqrt(above) - 1), x)
    return jnp.where(has_high & (below < 1), high - shoulder * (2 * jnp.sqrt(below) - 1), v)


def unfold_near(reals: Reals, shoulder: jax.Array, x: jax.Array, near: jax.Array) -> jax.Array:
    """The inverse of `fold` that lies nearest to the vector `near`."""
    has_low, has_high, low, high = _finite_bounds(reals)
    bottom, top, v = low - shoulder, high + shoulder, unfold(reals, shoulder, x)
    images = jnp.stack([v, jnp.where(has_low, 2 * bottom - v, jnp.where(has_high, 2 * top - v, v))])
    period = jnp.where(reals.bounded, 2 * (top - bottom), 1.0)[None]
    images += jnp.where(reals.bounded[None], period * jnp.round((near[None] - images) / period), 0.0)
    return jnp.where(jnp.abs(images[0] - near) <= jnp.abs(images[1] - near), images[0], images[1])


def _finite_bounds(reals: Reals) -> tuple[np.ndarray, np.ndarray, Any, Any]:
    """Which bounds there are, and the bounds with 0 in place of an infinite one."""
    xp = module_of(reals.low)
    low = xp.where(reals.has_low, reals.low, 0.0)
    high = xp.where(reals.has_high, reals.high, 0.0)
    return reals.has_low, reals.has_high, low, high
