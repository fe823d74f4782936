"""Random changes to a point: what the draws and the probes evaluate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit.distributions.categorical import choose
from evojit.space import Layout, float_dtype
from evojit.strategies.trust_region.box import Box, Sample, extent, is_integer, snap

_MOST_ALTERNATIVES = 12  # beyond this many, a variable with more categories is not changed more often
_NEIGHBOURS = 2  # an integer counts for the step up and the step down, however long its grid
_NEIGHBOUR_SHARE = 0.6  # of the changes to one integer: a solve leaves it near its best value
_END_SHARE = 0.15  # of the other changes to one number go to an end of its range, which no uniform draw hits
_LEAST_JUMP = 0.05  # of the range, in a change to one number: anything nearer is the solve's job


class Dice(NamedTuple):
    """Uniform random numbers for one changed point."""

    places: jax.Array  # (n_variables,) where each variable goes: the numbers, then the categories
    kind: jax.Array  # the kind of change to a single number
    distance: jax.Array  # how far to look


def alternatives(layout: Layout, per_real: float) -> np.ndarray:
    """How many changes are worth trying in each variable."""
    of_grids = np.minimum(layout.grids.count - 1, _NEIGHBOURS)
    of_categories = np.minimum(layout.sizes - 1, _MOST_ALTERNATIVES)
    counts = np.concatenate([np.full(layout.n_continuous, per_real), of_grids, of_categories])
    return counts.astype(float_dtype())


def changed(
    layout: Layout,
    box: Box,
    point: Sample,
    weights: jax.Array,
    changes: jax.Array,
    is_single: jax.Array,
    is_design: jax.Array,
    dice: Dice,
) -> tuple[jax.Array, jax.Array]:
    """A point with some of its variables drawn afresh.

    Args:
        layout: the space.
        box: its bounds and widths.
        point: what to change.
        weights: (n_categorical, max_categories) the odds of each category.
        changes: (n_variables,) which variables to draw.
        is_single: whether this is a change to one variable, which must then leave its present value.
        is_design: whether to keep to the start's own range. Otherwise the range lies about the point: the
            whole of it by default, and where that is open or the start is narrow, a few widths or more.
        dice: the random numbers.
    """
    numbers, categories, n = point.numbers, point.categories, point.numbers.size
    first, last = extent(layout, box.low, box.high)
    middle = jnp.where(is_design, box.middle, numbers)
    half = box.width * jnp.where(is_design, 0.5, jax.lax.rsqrt(dice.distance))
    first, last = jnp.maximum(first, middle - half), jnp.minimum(last, middle + half)
    places = dice.places[:n]
    is_up = places > 0.5
    present = (numbers - first) / jnp.where(last > first, last - first, 1.0)
    elsewhere = (present + _LEAST_JUMP + (1 - 2 * _LEAST_JUMP) * places) % 1
    drawn = first + jnp.where(is_single, elsewhere, places) * (last - first)
    kind = jnp.where(is_integer(layout), (dice.kind - _NEIGHBOUR_SHARE) / (1 - _NEIGHBOUR_SHARE), dice.kind)
    drawn = jnp.where(is_single & (kind < _END_SHARE), jnp.where(is_up, last, first), drawn)
    is_neighbour = is_single & (kind < 0)
    goes_up = (numbers <= box.low) | (is_up & (numbers < box.high))
    steps = jnp.where(is_neighbour, jnp.where(goes_up, 1, -1), 0).astype(numbers.dtype)
    drawn = snap(layout, box, jnp.where(is_neighbour, numbers, drawn), steps)

    is_present = jnp.arange(layout.max_categories, dtype=jnp.int32)[None] == categories[:, None]
    others = jax.vmap(choose)(jnp.where(is_single & is_present, 0.0, weights), dice.places[n:])
    others = jnp.minimum(others, (layout.sizes - 1).astype(np.int32))
    return jnp.where(changes[:n], drawn, numbers), jnp.where(changes[n:], others, categories)
