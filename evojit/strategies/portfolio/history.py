"""The one table of evaluated trials, and their order of merit.

The table has a fixed number of rows. Two rules decide what it keeps:

- Of two trials at nearly the same place it keeps the better, so that a converging solve does not fill it.
- When it is full, the worst of a few rows gives way. So good trials stay longest, and some bad ones remain to
  show where not to go.
"""

from typing import NamedTuple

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
_RIVALS = 3  # rows, of which the worst gives way
_STRIDES = np.array([37, 59, 83], np.int32)  # primes, by which each of those rows moves on with every trial


class History(NamedTuple):
    """A row for each trial that is kept."""

    samples: Sample  # with a leading axis of rows
    is_used: jax.Array
    is_optimum: jax.Array  # whether a solve has ended there


def empty(like: Sample, n_rows: int) -> History:
    """Room for so many trials."""
    return History(repeated(like, n_rows), jnp.zeros(n_rows, bool), jnp.zeros(n_rows, bool))


def repeated(sample: Sample, n_rows: int) -> Sample:
    """A table with the sample in each row."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n_rows, leaf.size)), sample)


def sample_in(samples: Sample, row: jax.Array) -> Sample:
    """One row of a table."""
    return jax.tree.map(lambda table: row_of(table, row), samples)


def with_sample(samples: Sample, is_row: jax.Array, sample: Sample) -> Sample:
    """A table with the sample in the rows that a mask picks."""
    return jax.tree.map(lambda table, leaf: jnp.where(is_row[:, None], leaf[None], table), samples, sample)


def standings(history: History, sizes: jax.Array) -> jax.Array:
    """For each row, how many trials are ahead of it. Unused rows come last."""
    values, violations = jax.vmap(merit_of, (0, None))(history.samples, sizes)
    is_behind = is_ahead(Merit(values[None], violations[None]), Merit(values[:, None], violations[:, None]))
    counts = row_sums((is_behind & history.is_used[None]).astype(jnp.float32))
    return jnp.where(history.is_used, counts, len(counts))


def is_near(layout: Layout, box: Box, samples: Sample, sample: Sample, reach: float) -> jax.Array:
    """Which rows have the sample's categories and integers, and its reals within `reach` widths (r.m.s.)."""
    gaps = (samples.numbers - sample.numbers[None]) / box.width[None]
    squares = jnp.where(is_integer(layout)[None] & (gaps != 0), 1.0 + layout.n_continuous, gaps**2)
    other_categories = row_sums((samples.categories != sample.categories[None]).astype(jnp.float32))
    return (row_sums(squares) <= layout.n_continuous * reach**2) & (other_categories == 0)


def with_trial(
    layout: Layout,
    box: Box,
    history: History,
    trial: Sample,
    sizes: jax.Array,
    count: jax.Array,
    is_noisy: bool,
) -> History:
    """The table after a trial, by the rules above. `count` is the number of trials before this one.

    Under noise a repetition is news, so trials at one place are all kept.
    """
    n_rows = len(history.is_used)
    is_twin = history.is_used & is_near(layout, box, history.samples, trial, _SAME_PLACE) & (not is_noisy)
    has_twin = is_twin.any()
    has_room = ~history.is_used.all()

    first_choice = jax.lax.argmax(jnp.where(has_twin, is_twin, ~history.is_used), 0, jnp.int32)
    row = jnp.where(has_twin | has_room, first_choice, _row_to_give_up(history, sizes, count))
    is_kept = ~has_twin | beats(trial, sample_in(history.samples, row), sizes)
    is_row = is_kept & (jnp.arange(n_rows, dtype=jnp.int32) == row)
    return History(
        samples=with_sample(history.samples, is_row, trial),
        is_used=history.is_used | is_row,
        is_optimum=history.is_optimum & (has_twin | ~is_row),
    )


def _row_to_give_up(history: History, sizes: jax.Array, count: jax.Array) -> jax.Array:
    """The worst of a few rows. One where a solve has ended is spared, unless all of them are such."""
    n_rows = len(history.is_used)
    rows = (count % n_rows * _STRIDES + np.arange(_RIVALS, dtype=np.int32)) % n_rows
    rivals = jax.tree.map(lambda table: table[rows], history)
    values, violations = jax.vmap(merit_of, (0, None))(rivals.samples, sizes)
    is_spared = rivals.is_optimum & ~rivals.is_optimum.all()
    worst = first_best(-values, jnp.where(is_spared, jnp.inf, -violations))  # the best by the opposite merits
    return row_of(rows, worst)


def with_optimum(
    layout: Layout, box: Box, history: History, optimum: Sample, has_ended: jax.Array
) -> History:
    """The table with a mark on the trial where a solve `has_ended`."""
    is_there = history.is_used & is_near(layout, box, history.samples, optimum, 2 * _SAME_PLACE)
    return history._replace(is_optimum=history.is_optimum | (has_ended & is_there))


def recalled(layout: Layout, history: History, sizes: jax.Array, sample: Sample) -> Sample:
    """The sample with each inactive variable as it was in the best trial that had it, if any did.

    So a change of branch in a `Choice` leads to that branch at its best.
    """
    if layout.branches is None:
        return sample
    rows = history.samples
    owners = layout.branches.owners
    values, violations = jax.vmap(merit_of, (0, None))(rows, sizes)
    is_witness = layout.branches.taken(rows.categories).T & (history.is_used & (violations < huge()))[None]
    best_rows = jax.vmap(first_best, (None, 0))(values, jnp.where(is_witness, violations[None], jnp.inf))
    is_recalled = is_witness.any(1)[owners] & ~layout.branches.active(sample.categories)

    n = sample.numbers.size
    numbers = jnp.take_along_axis(rows.numbers, best_rows[owners[None, :n]], 0)[0]
    categories = jnp.take_along_axis(rows.categories, best_rows[owners[None, n:]], 0)[0]
    return sample._replace(
        numbers=jnp.where(is_recalled[:n], numbers, sample.numbers),
        categories=jnp.where(is_recalled[n:], categories, sample.categories),
    )
