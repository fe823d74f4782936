"""The history, which is the one table of evaluated trials, and the operations on tables of samples.

The history has a fixed number of rows. Two rules decide what it keeps:

- Of two trials at nearly the same place it keeps the better, so that a converging solve does not fill it.
- When it is full, the worst of a few rows is overwritten. So good trials stay longest, and some bad ones
  remain to show where not to go.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import row_of
from evojit._jax.linalg import row_sums
from evojit.space import Layout
from evojit.strategies.incumbent import Merit, first_best, is_ahead
from evojit.strategies.trust_region.box import Box, Sample, huge, is_integer
from evojit.strategies.trust_region.solver import beats, merit_of

_SAME_PLACE = 0.005  # widths, root mean square over the reals
_N_CANDIDATES = 3  # rows, of which the worst is overwritten
_STRIDES = np.array([37, 59, 83], np.int32)  # primes, by which each of those rows moves on with every trial

Tables = TypeVar("Tables")


class History(NamedTuple):
    """A row for each trial that is kept."""

    samples: Sample  # with a leading axis of rows
    is_used: jax.Array
    is_optimum: jax.Array  # whether a solve has ended there


def empty(like: Sample, n_rows: int) -> History:
    """Return an empty history with room for `n_rows` samples of the shapes of `like`."""
    return History(repeated(like, n_rows), jnp.zeros(n_rows, bool), jnp.zeros(n_rows, bool))


def repeated(sample: Sample, n_rows: int) -> Sample:
    """Return a table with the sample in each row."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n_rows, leaf.size)), sample)


def sample_in(samples: Sample, row: jax.Array) -> Sample:
    """Return one row of a table."""
    return jax.tree.map(lambda table: row_of(table, row), samples)


def rows_in(tables: Tables, rows: jax.Array) -> Tables:
    """Return some rows of each array in a pytree."""
    return jax.tree.map(lambda table: table[rows], tables)


def with_sample(samples: Sample, is_row: jax.Array, sample: Sample) -> Sample:
    """Write the sample into the rows of a table that a mask picks."""
    return jax.tree.map(lambda table, leaf: jnp.where(is_row[:, None], leaf[None], table), samples, sample)


def standings(history: History, sizes: jax.Array) -> jax.Array:
    """Count for each row how many trials are ahead of it. Unused rows come last."""
    values, violations = _merits(history.samples, sizes)
    others = Merit(values[None], violations[None])
    own = Merit(values[:, None], violations[:, None])
    n_ahead = row_sums((is_ahead(others, own) & history.is_used[None]).astype(jnp.float32))
    return jnp.where(history.is_used, n_ahead, len(n_ahead))


def is_near(layout: Layout, box: Box, samples: Sample, sample: Sample, reach: float) -> jax.Array:
    """Return which rows have the sample's categories and integers, and its reals within `reach` widths.

    The distance is the root mean square over the reals, and `reach` is at most 1.
    """
    gaps = (samples.numbers - sample.numbers[None]) / box.width[None]
    is_other_integer = is_integer(layout)[None] & (gaps != 0)
    out_of_reach = 1.0 + layout.n_continuous
    squares = jnp.where(is_other_integer, out_of_reach, gaps**2)
    n_other_categories = row_sums((samples.categories != sample.categories[None]).astype(jnp.float32))
    return (row_sums(squares) <= layout.n_continuous * reach**2) & (n_other_categories == 0)


def are_close(layout: Layout, box: Box, one: Sample, other: Sample, reach: float) -> jax.Array:
    """Return whether two single samples are near each other, in the sense of `is_near`."""
    return is_near(layout, box, repeated(one, 1), other, reach)[0]


def with_trial(
    layout: Layout,
    box: Box,
    history: History,
    trial: Sample,
    sizes: jax.Array,
    count: jax.Array,
    is_noisy: bool,
) -> History:
    """Add a trial by the rules of this module. `count` is the number of trials before this one.

    Under noise a repeated evaluation carries information, so trials at one place are all kept.
    """
    n_rows = len(history.is_used)
    is_duplicate = history.is_used & is_near(layout, box, history.samples, trial, _SAME_PLACE)
    is_duplicate &= not is_noisy
    has_duplicate = is_duplicate.any()
    has_room = ~history.is_used.all()

    is_preferred = jnp.where(has_duplicate, is_duplicate, ~history.is_used)
    duplicate_or_empty = jax.lax.argmax(is_preferred, 0, jnp.int32)
    row = jnp.where(has_duplicate | has_room, duplicate_or_empty, _row_to_overwrite(history, sizes, count))
    is_kept = ~has_duplicate | beats(trial, sample_in(history.samples, row), sizes)
    is_row = is_kept & (jnp.arange(n_rows, dtype=jnp.int32) == row)
    return History(
        samples=with_sample(history.samples, is_row, trial),
        is_used=history.is_used | is_row,
        is_optimum=history.is_optimum & (has_duplicate | ~is_row),  # a better duplicate inherits the mark
    )


def _row_to_overwrite(history: History, sizes: jax.Array, count: jax.Array) -> jax.Array:
    """Return the worst of a few rows. One where a solve has ended is spared, unless all of them are such."""
    n_rows = len(history.is_used)
    rows = (count % n_rows * _STRIDES + np.arange(_N_CANDIDATES, dtype=np.int32)) % n_rows
    candidates = rows_in(history, rows)
    values, violations = _merits(candidates.samples, sizes)
    is_spared = candidates.is_optimum & ~candidates.is_optimum.all()
    worst = first_best(-values, jnp.where(is_spared, jnp.inf, -violations))  # the best by the opposite merits
    return row_of(rows, worst)


def with_optimum(
    layout: Layout, box: Box, history: History, optimum: Sample, has_ended: jax.Array
) -> History:
    """Mark the trials at the `optimum` of a solve, if that solve `has_ended`."""
    is_there = history.is_used & is_near(layout, box, history.samples, optimum, 2 * _SAME_PLACE)
    return history._replace(is_optimum=history.is_optimum | (has_ended & is_there))


def recalled(layout: Layout, history: History, sizes: jax.Array, sample: Sample) -> Sample:
    """Set each inactive variable of a sample as it was in the best trial in which it was active, if any.

    So a change of branch in a `Choice` leads to that branch at its best.
    """
    if layout.branches is None:
        return sample
    trials = history.samples
    branch_of_variable = layout.branches.owners
    values, violations = _merits(trials, sizes)

    # These have a row for each branch, and a column for each trial.
    is_in_branch = layout.branches.taken(trials.categories).T
    is_success_in_branch = is_in_branch & (history.is_used & (violations < huge()))[None]
    branch_violations = jnp.where(is_success_in_branch, violations[None], jnp.inf)

    best_rows = jax.vmap(first_best, (None, 0))(values, branch_violations)
    is_known = is_success_in_branch.any(1)[branch_of_variable]
    is_recalled = is_known & ~layout.branches.active(sample.categories)

    n = sample.numbers.size
    numbers = jnp.take_along_axis(trials.numbers, best_rows[branch_of_variable[None, :n]], 0)[0]
    categories = jnp.take_along_axis(trials.categories, best_rows[branch_of_variable[None, n:]], 0)[0]
    return sample._replace(
        numbers=jnp.where(is_recalled[:n], numbers, sample.numbers),
        categories=jnp.where(is_recalled[n:], categories, sample.categories),
    )


def _merits(samples: Sample, sizes: jax.Array) -> Merit:
    return jax.vmap(merit_of, (0, None))(samples, sizes)
