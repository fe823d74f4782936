"""The proposer that changes one variable of the incumbent at a time.

A *move* is one such change: to another CATEGORY, by one STEP of an integer, or a JUMP of one number to a
random place in its range. Each move is tried once, and again when the incumbent has gone elsewhere. The
outputs of those trials tell the `race` which moves deserve a solve first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import row_of
from evojit.space import Layout
from evojit.strategies.portfolio.study import Study, ToldTrial
from evojit.strategies.portfolio.under_way import NO_TAG
from evojit.strategies.trust_region.box import Sample, extent, snap

CATEGORY, STEP, JUMP = range(3)
_END_SHARE = 0.15  # of the jumps go to an end of the range, which no uniform draw hits


class Moves(NamedTuple):
    """All moves, as NumPy arrays; or one move, as traced scalars."""

    kind: Any
    variable: Any  # its index among the numbers and then the categorical variables
    target: Any  # the category, or the step of -1 or 1


class Screening(NamedTuple):
    """The state of the proposer. The arrays have an entry for each move."""

    tags: jax.Array  # of the trial that made the move; NO_TAG while it is due
    outputs: jax.Array  # (n_moves, 1 + n_constraints) of its latest trial


def moves_of(layout: Layout) -> Moves:
    """List all moves of a space.

    A Permutation has too many neighbours to list, and is left to the mutations. Only its first digit keeps
    its moves. That digit has two values, and changing it exchanges two items. Those moves are there so that
    the list is never empty, even in a space of Permutations alone: `next_move` and the race take an argmax
    over the list and index into it, which an empty array does not allow.
    """
    n = layout.n_continuous + layout.n_integer
    is_later_digit = layout.is_digit & (layout.sizes > 2)
    sizes = np.where(is_later_digit, 0, layout.sizes)
    rows = [(CATEGORY, n + index, category) for index, size in enumerate(sizes) for category in range(size)]
    rows += [(STEP, variable, step) for variable in range(layout.n_continuous, n) for step in (-1, 1)]
    rows += [(JUMP, variable, 0) for variable in range(n)]
    return Moves(*np.array(rows, np.int32).T)


def move_at(layout: Layout, index: jax.Array) -> Moves:
    """Return the move with a traced index."""
    return Moves(*row_of(jnp.asarray(np.transpose(moves_of(layout))), index))


def first_screening(layout: Layout, start: Sample) -> Screening:
    """Return the first state, in which every move is due."""
    n_moves = len(moves_of(layout).kind)
    return Screening(jnp.full(n_moves, NO_TAG), jnp.zeros((n_moves, start.outputs.size), start.outputs.dtype))


def are_possible(layout: Layout, study: Study) -> jax.Array:
    """Return which moves would change the incumbent.

    A move would not if its variable is inactive, if it leads to the present category, or if it would step
    past a bound.
    """
    moves = moves_of(layout)
    numbers, categories, _ = study.incumbent
    # These pad the arrays below to an entry for every variable, so that `moves.variable` can index them.
    no_category = np.full(numbers.size, -1, np.int32)
    no_bound = np.zeros(categories.size, bool)
    is_at_target = jnp.concatenate([no_category, categories])[moves.variable] == moves.target
    is_lowest = jnp.concatenate([numbers <= study.box.low, no_bound])[moves.variable]
    is_highest = jnp.concatenate([numbers >= study.box.high, no_bound])[moves.variable]
    is_at_bound = jnp.where(moves.target < 0, is_lowest, is_highest)
    is_active = layout.where_active(categories, np.ones(layout.n_variables, bool), False)[moves.variable]
    return is_active & ~((moves.kind == CATEGORY) & is_at_target) & ~((moves.kind == STEP) & is_at_bound)


def are_due(layout: Layout, study: Study, screening: Screening) -> jax.Array:
    """Return which moves are still to be tried."""
    return are_possible(layout, study) & (screening.tags == NO_TAG)


def next_move(layout: Layout, study: Study, screening: Screening, uniforms: jax.Array) -> jax.Array:
    """Return the index of a random move that is due. `uniforms` has one number for each move."""
    return jax.lax.argmax(jnp.where(are_due(layout, study, screening), uniforms, 0.0), 0, jnp.int32)


def moved(layout: Layout, study: Study, parent: Sample, index: jax.Array, uniform: jax.Array) -> Sample:
    """Return the parent after the move with this index. A jump lands within a width of where it begins."""
    box = study.box
    n = parent.numbers.size
    move = move_at(layout, index)
    is_moved = np.arange(layout.n_variables, dtype=np.int32) == move.variable

    low, high = extent(layout, box.low, box.high)
    first = jnp.maximum(low, parent.numbers - box.width)
    last = jnp.minimum(high, parent.numbers + box.width)
    fraction = jnp.clip((uniform - _END_SHARE / 2) / (1 - _END_SHARE), 0.0, 1.0)
    landing = jnp.where(fraction < 1, first + fraction * (last - first), last)  # the sum could miss `last`
    step = jnp.where(move.kind == STEP, move.target, 0).astype(landing.dtype)
    after_jump = jnp.where(move.kind == JUMP, landing, parent.numbers)
    numbers = snap(layout, box, after_jump, jnp.full(n, step))
    return parent._replace(
        numbers=jnp.where(is_moved[:n], numbers, parent.numbers),
        categories=jnp.where(is_moved[n:], move.target, parent.categories),
    )


def after_ask(
    screening: Screening, index: jax.Array, tag: jax.Array, is_own: jax.Array, parent: Sample
) -> Screening:
    """Mark the move with this index as made, if the ask was the screening's turn.

    Until its trial is told, the move has the parent's outputs. It keeps them if its point was not new, and a
    mutant was asked for instead: such a neighbour has often been the incumbent itself.
    """
    is_move = is_own & (jnp.arange(screening.tags.size, dtype=jnp.int32) == index)
    return Screening(
        tags=jnp.where(is_move, tag, screening.tags),
        outputs=jnp.where(is_move[:, None], parent.outputs[None], screening.outputs),
    )


def learn(screening: Screening, trial: ToldTrial, is_own: jax.Array) -> Screening:
    """Record the outputs of a move's trial. If the incumbent has gone elsewhere, every move is due again."""
    is_move = is_own & (screening.tags == trial.origin.tag)
    return Screening(
        tags=jnp.where(trial.is_elsewhere, NO_TAG, screening.tags),
        outputs=jnp.where(is_move[:, None], trial.sample.outputs[None], screening.outputs),
    )
