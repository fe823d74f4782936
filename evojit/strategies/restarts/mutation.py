"""Changes to one or two variables of a point: the jumps that a Gaussian, once narrow, never makes."""

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit.space import Layout, Point, Start, float_dtype

# The kinds of change, by where a uniform number falls.
_STEP, _END, _REDRAW, _EXCHANGE = 0.25, 0.4, 0.6, 0.8  # the rest redraw one variable and step another


def mutants(layout: Layout, key: jax.Array, start: Start, parent: Point, count: int) -> Point:
    """So many changed copies. A number steps, goes to an end, is redrawn, or changes places with another."""
    n, grids, reals = layout.n_continuous, layout.grids, layout.reals
    dice = random.uniform(random.bits(key, 5 * count, stream=3)).astype(float_dtype())
    first, second, kind, place, side = dice.reshape(5, count, 1)
    variables = np.arange(layout.n_variables, dtype=float)[None]
    picks = [jnp.floor(die * layout.n_variables) for die in (first, second)]
    is_first, is_second = (index == variables for index in picks)

    x, z, c = (part[None].astype(float_dtype()) for part in parent)
    reach = 6 * start.x_deviation[None]
    low = jnp.concatenate(
        [jnp.where(np.isfinite(reals.low)[None], reals.low[None], x - reach), 0 * z, 0 * c], 1
    )
    counts = np.concatenate([grids.count, layout.sizes])[None]
    high = jnp.concatenate(
        [jnp.where(np.isfinite(reals.high)[None], reals.high[None], x + reach), counts - 1.0], 1
    )
    old, is_real = jnp.concatenate([x, z, c], 1), variables < n
    is_category = variables >= n + layout.n_integer

    width = high - low + ~is_real
    drawn = jnp.where(is_real, low + place * width, jnp.floor(place * width))
    # Steps of every size, and on a grid mostly of one.
    log_counts = np.pad(np.log(counts), ((0, 0), (n, 0)))
    length = jnp.where(is_real, width * 0.1 * place**4, jnp.ceil(jnp.exp(log_counts * (1.5 * place - 1))))
    stepped = jnp.where(is_category, drawn, old + jnp.where(side < 0.5, -length, length))
    ended = jnp.where(is_category, drawn, jnp.where(side < 0.5, low, high))
    exchanges = (kind >= _REDRAW) & (kind < _EXCHANGE)
    values = [old[0, index.astype(jnp.int32)] for index in picks]
    changed = jnp.where(
        kind < _STEP, stepped, jnp.where(kind < _END, ended, jnp.where(exchanges, values[1], drawn))
    )
    new = jnp.where(is_second & (kind >= _REDRAW), jnp.where(exchanges, values[0], stepped), old)
    new = jnp.where(is_first, changed, new)
    new = jnp.clip(jnp.where(is_real, new, jnp.round(new)), low, high)
    x, z, c = jnp.split(new, [n, n + layout.n_integer], axis=1)
    return Point(x, z.astype(parent.z.dtype), c.astype(jnp.int32))
