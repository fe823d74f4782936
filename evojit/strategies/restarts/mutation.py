"""Mutations of one or two variables of a point: the jumps that a Gaussian, once narrow, never makes.

Each mutant picks a first and a second variable, and makes one of five kinds of change:

    kind       probability   first variable             second variable
    step       0.25          takes a step               stays
    end        0.15          goes to an end             stays
    redraw     0.2           is drawn anew              stays
    exchange   0.2           takes the second's value   takes the first's value
    both       0.2           is drawn anew              takes a step

A categorical variable has no order, so it is drawn anew in place of a step or an end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import stored
from evojit.space import Layout, Point, Start, float_dtype

# A uniform number decides the kind of change. Each kind takes the numbers from the previous limit to its own.
_STEP_LIMIT = 0.25
_END_LIMIT = 0.4
_REDRAW_LIMIT = 0.6
_EXCHANGE_LIMIT = 0.8

_REACH = 6  # A real without a bound changes by at most so many starting deviations.
_LONGEST_REAL_STEP = 0.1  # as a share of the variable's range
_STREAM = 3  # The samples of the same ask draw from other streams of its key.


class _Dice(NamedTuple):
    """The uniform numbers that decide a change. Each has the shape (1, mutants)."""

    kind: jax.Array
    amount: jax.Array  # the place of a redrawn value in its range, or the length of a step
    side: jax.Array  # the direction of a step, or which end


def mutants(layout: Layout, key: jax.Array, start: Start, parent: Point, count: int) -> Point:
    """Return `count` copies of the parent, each with one or two variables changed."""
    reals = layout.reals
    n_numbers = layout.n_continuous + layout.n_integer
    # All variables lie in one vector of floats. A discrete one is its index, from 0 to its last.
    last_indices = jnp.append(layout.grids.last, layout.sizes - 1.0)
    reach = _REACH * start.x_deviation
    flat_parent = jnp.concatenate([part.astype(float_dtype()) for part in parent])
    lows = jnp.append(jnp.where(reals.has_low, reals.low, parent.x - reach), jnp.zeros_like(last_indices))
    highs = jnp.append(jnp.where(reals.has_high, reals.high, parent.x + reach), last_indices)

    # Each mutant has five uniform numbers: two that pick its variables, and its `_Dice`.
    bits = random.bits(key, 5 * count, stream=_STREAM)
    uniforms = random.uniform(bits).astype(float_dtype()).reshape(5, count)
    # The arrays below have a row for the first variable of each mutant, and a row for the second.
    picks = layout.picked(parent.c, uniforms[:2])
    dice = _Dice(*uniforms[2:, None])
    old, low, high = jnp.moveaxis(jnp.stack([flat_parent, lows, highs], axis=1)[picks], 2, 0)
    is_real = picks < layout.n_continuous
    is_category = picks >= n_numbers
    new = _changed_values(dice, old, low, high, is_real, is_category)

    is_picked = picks[:, :, None] == np.arange(layout.n_variables, dtype=np.int32)[None, None]
    is_second_changed = is_picked[1] & (dice.kind.T >= _REDRAW_LIMIT)
    with_second = jnp.where(is_second_changed, new[1][:, None], flat_parent[None])
    with_both = jnp.where(is_picked[0], new[0][:, None], with_second)
    x, z, c = jnp.split(with_both, [layout.n_continuous, n_numbers], axis=1)
    return Point(x, z.astype(parent.z.dtype), c.astype(jnp.int32))


def _changed_values(
    dice: _Dice, old: jax.Array, low: jax.Array, high: jax.Array, is_real: jax.Array, is_category: jax.Array
) -> jax.Array:
    """Return a new value within [low, high] for both picked variables of each mutant, as (2, mutants)."""
    width = jnp.where(is_real, high - low, high - low + 1)
    redrawn = jnp.where(is_real, low + dice.amount * width, jnp.floor(dice.amount * width))
    # A real takes steps of every size. An integer mostly steps by one, and at most by the root of its width.
    real_step = width * _LONGEST_REAL_STEP * dice.amount**4
    integer_step = jnp.ceil(width ** (1.5 * dice.amount - 1))
    step = jnp.where(is_real, real_step, integer_step)
    stepped = jnp.where(is_category, redrawn, old + jnp.where(dice.side < 0.5, -step, step))
    at_end = jnp.where(is_category, redrawn, jnp.where(dice.side < 0.5, low, high))

    is_first = np.array([[True], [False]])
    is_step_or_end = is_first & (dice.kind < _END_LIMIT)
    for_first = jnp.where(is_step_or_end, jnp.where(dice.kind < _STEP_LIMIT, stepped, at_end), redrawn)
    unless_exchanged = jnp.where(is_first, for_first, stepped)
    is_exchange = (dice.kind >= _REDRAW_LIMIT) & (dice.kind < _EXCHANGE_LIMIT)
    new = jnp.where(is_exchange, old[::-1], unless_exchanged)
    return stored(jnp.clip(jnp.where(is_real, new, jnp.round(new)), low, high))
