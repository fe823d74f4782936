"""Random points: anywhere in the start's range, or near a parent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit.distributions.categorical import choose
from evojit.space import Layout
from evojit.space.permutation import MOVE_DICE, rearranged
from evojit.strategies.portfolio.study import Study
from evojit.strategies.trust_region.box import Sample, extent, snap, spacing

_MOST_MOVES = 3  # of one mutation in each Permutation


class Dice(NamedTuple):
    """The uniform random numbers of one mutation."""

    coins: jax.Array  # (n_variables,) whether each variable changes
    places: jax.Array  # (n_variables,) where it goes
    pick: jax.Array  # which variable changes for certain
    moves: jax.Array  # (orders, _MOST_MOVES, MOVE_DICE) how each Permutation is rearranged


class Strength(NamedTuple):
    """How much a mutation changes."""

    step: jax.Array  # the deviation of a number that changes, in widths
    number_rate: jax.Array  # the chance that each number changes
    category_rate: jax.Array  # the chance that each categorical variable does
    is_forced: jax.Array  # whether one random variable changes for certain, an integer by at least one step


def dice_shapes(layout: Layout, *leading: int) -> list[tuple[int, ...]]:
    """The shapes of the fields of Dice, with some leading axes."""
    of_variables = *leading, layout.n_variables
    return [of_variables, of_variables, leading, (*leading, len(layout.orders), _MOST_MOVES, MOVE_DICE)]


def placed(layout: Layout, study: Study, places: jax.Array) -> Sample:
    """The point at these fractions of each variable's range. Uniform fractions give a uniform point.

    The range is the start's: by default the whole one, and a width about the start where it is open.
    """
    box = study.box
    n = box.low.size
    low, high = extent(layout, box.low, box.high)
    first = jnp.maximum(low, box.middle - box.width / 2)
    last = jnp.minimum(high, box.middle + box.width / 2)
    return study.incumbent._replace(
        numbers=snap(layout, box, first + places[:n] * (last - first)),
        categories=drawn_categories(layout, study.probabilities, places[n:]),
    )


def mutated(layout: Layout, study: Study, parent: Sample, strength: Strength, dice: Dice) -> Sample:
    """The parent with a normal step in some numbers, and another category in some categorical variables.

    A Permutation gets a move for each of its digits that would change.
    """
    box = study.box
    n = box.low.size
    indices = np.arange(layout.n_variables, dtype=np.int32)
    is_picked = strength.is_forced & (indices == layout.picked(parent.categories, dice.pick))
    changes = is_picked | (dice.coins < jnp.where(indices < n, strength.number_rate, strength.category_rate))

    normals = random.normal_from(dice.places[:n])
    shortest = jnp.where(is_picked[:n], spacing(layout, box, parent.numbers), 0.0)
    lengths = jnp.maximum(jnp.abs(normals) * strength.step * box.width, shortest)
    moved = snap(layout, box, parent.numbers + jnp.sign(normals) * lengths)

    is_present = np.arange(layout.max_categories, dtype=np.int32)[None] == parent.categories[:, None]
    others = drawn_categories(layout, jnp.where(is_present, 0.0, study.probabilities), dice.places[n:])
    categories = jnp.where(changes[n:], others, parent.categories)
    for index, digits in enumerate(layout.orders):
        n_moves = changes[n:][digits].sum(dtype=jnp.int32)
        categories = categories.at[digits].set(
            rearranged(parent.categories[digits], dice.moves[index], n_moves)
        )
    return parent._replace(numbers=jnp.where(changes[:n], moved, parent.numbers), categories=categories)


def drawn_categories(layout: Layout, weights: jax.Array, uniforms: jax.Array) -> jax.Array:
    """A category of each variable, in proportion to the weights in its row."""
    return jnp.minimum(jax.vmap(choose)(weights, uniforms), (layout.sizes - 1).astype(np.int32))
