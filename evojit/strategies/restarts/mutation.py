"""Changes to one or two variables of a point: the jumps that a Gaussian, once narrow, never makes."""

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import stored
from evojit.space import Layout, Point, Start, float_dtype

# The kinds of change, by where a uniform number falls.
_STEP, _END, _REDRAW, _EXCHANGE = 0.25, 0.4, 0.6, 0.8  # the rest redraw one variable and step another
_REACH = 6  # starting deviations, where a real has no bound


def mutants(layout: Layout, key: jax.Array, start: Start, parent: Point, count: int) -> Point:
    """So many changed copies. A number steps, goes to an end, is redrawn, or changes places with another."""
    n, m, reals = layout.n_continuous, layout.n_continuous + layout.n_integer, layout.reals
    last_indices = jnp.append(layout.grids.last, layout.sizes - 1.0)
    reach = _REACH * start.x_deviation
    point = jnp.concatenate([part.astype(float_dtype()) for part in parent])
    lows = jnp.append(jnp.where(reals.has_low, reals.low, parent.x - reach), jnp.zeros_like(last_indices))
    highs = jnp.append(jnp.where(reals.has_high, reals.high, parent.x + reach), last_indices)

    # Each array below has a row for the first variable of each mutant, and one for the second.
    dice = random.uniform(random.bits(key, 5 * count, stream=3)).astype(float_dtype()).reshape(5, count)
    picks, (kind, place, side) = layout.picked(parent.c, dice[:2]), dice[2:, None]
    old, low, high = jnp.moveaxis(jnp.stack([point, lows, highs], axis=1)[picks], 2, 0)
    is_real, is_category = picks < n, picks >= m
    width = jnp.where(is_real, high - low, high - low + 1)
    drawn = jnp.where(is_real, low + place * width, jnp.floor(place * width))
    # Steps of every size, and on a grid mostly of one.
    length = jnp.where(is_real, width * 0.1 * place**4, jnp.ceil(width ** (1.5 * place - 1)))
    stepped = jnp.where(is_category, drawn, old + jnp.where(side < 0.5, -length, length))
    ended = jnp.where(is_category, drawn, jnp.where(side < 0.5, low, high))
    is_first = np.array([[True], [False]])
    new = jnp.where(is_first & (kind < _END), jnp.where(kind < _STEP, stepped, ended), drawn)
    new = jnp.where(is_first, new, stepped)
    new = jnp.where((kind >= _REDRAW) & (kind < _EXCHANGE), old[::-1], new)
    new = stored(jnp.clip(jnp.where(is_real, new, jnp.round(new)), low, high))

    is_picked = picks[:, :, None] == np.arange(layout.n_variables, dtype=np.int32)[None, None]
    rest = jnp.where(is_picked[1] & (kind.T >= _REDRAW), new[1][:, None], point[None])
    x, z, c = jnp.split(jnp.where(is_picked[0], new[0][:, None], rest), [n, m], axis=1)
    return Point(x, z.astype(parent.z.dtype), c.astype(jnp.int32))
