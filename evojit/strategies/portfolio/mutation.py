"""Random points, either anywhere in the start's range or near a parent.

The functions take uniform numbers and no keys, so that a caller can draw all that it needs at once.
"""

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


class MutationDraws(NamedTuple):
    """The uniform random numbers of one mutation."""

    coins: jax.Array  # (n_variables,) these decide whether each variable changes
    fractions: jax.Array  # (n_variables,) the quantile of each number's step, or of each new category
    pick: jax.Array  # this picks the variable that changes for certain
    moves: jax.Array  # (orders, _MOST_MOVES, MOVE_DICE) how each Permutation is rearranged


class Strength(NamedTuple):
    """How much a mutation changes."""

    step: jax.Array  # the deviation of a number that changes, in widths
    number_rate: jax.Array  # the chance that each number changes
    category_rate: jax.Array  # the chance that each categorical variable does
    is_forced: jax.Array  # whether one random variable changes for certain, an integer by at least one step


def draw_shapes(layout: Layout, *leading: int) -> list[tuple[int, ...]]:
    """Return the shapes of the fields of `MutationDraws`, with some leading axes."""
    per_variable = *leading, layout.n_variables
    per_order = *leading, len(layout.orders), _MOST_MOVES, MOVE_DICE
    return [per_variable, per_variable, leading, per_order]


def at_fractions(layout: Layout, study: Study, fractions: jax.Array) -> Sample:
    """Return the point at these fractions of each variable's range. Uniform fractions give a uniform point.

    The range is the start's: by default the whole one, and one width about the start where it is open.
    """
    box = study.box
    n = box.low.size
    low, high = extent(layout, box.low, box.high)
    first = jnp.maximum(low, box.middle - box.width / 2)
    last = jnp.minimum(high, box.middle + box.width / 2)
    return study.incumbent._replace(
        numbers=snap(layout, box, first + fractions[:n] * (last - first)),
        categories=drawn_categories(layout, study.probabilities, fractions[n:]),
    )


def mutated(layout: Layout, study: Study, parent: Sample, strength: Strength, draws: MutationDraws) -> Sample:
    """Return the parent with a normal step in some numbers, and a change in some categories.

    A Permutation is rearranged instead, by one move for each of its digits that would change.
    """
    box = study.box
    n = box.low.size
    variables = np.arange(layout.n_variables, dtype=np.int32)
    is_picked = strength.is_forced & (variables == layout.picked(parent.categories, draws.pick))
    rates = jnp.where(variables < n, strength.number_rate, strength.category_rate)
    is_changed = is_picked | (draws.coins < rates)

    normals = random.normal_from(draws.fractions[:n])
    shortest = jnp.where(is_picked[:n], spacing(layout, box, parent.numbers), 0.0)
    lengths = jnp.maximum(jnp.abs(normals) * strength.step * box.width, shortest)
    moved = snap(layout, box, parent.numbers + jnp.sign(normals) * lengths)

    is_parents = np.arange(layout.max_categories, dtype=np.int32)[None] == parent.categories[:, None]
    others = drawn_categories(layout, jnp.where(is_parents, 0.0, study.probabilities), draws.fractions[n:])
    categories = jnp.where(is_changed[n:], others, parent.categories)
    for index, digits in enumerate(layout.orders):
        n_moves = is_changed[n:][digits].sum(dtype=jnp.int32)
        new_digits = rearranged(parent.categories[digits], draws.moves[index], n_moves)
        categories = categories.at[digits].set(new_digits)
    return parent._replace(numbers=jnp.where(is_changed[:n], moved, parent.numbers), categories=categories)


def drawn_categories(layout: Layout, weights: jax.Array, uniforms: jax.Array) -> jax.Array:
    """Draw a category of each variable, in proportion to the weights in its row."""
    return jnp.minimum(jax.vmap(choose)(weights, uniforms), (layout.sizes - 1).astype(np.int32))
