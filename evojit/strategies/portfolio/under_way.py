"""The trials that have been asked for and not yet told, and which proposer made each.

They lie in a ring buffer of the latest asks. So a trial that is never told is forgotten in time, and no
proposer waits for it for ever.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import row_of
from evojit._jax.linalg import row_sums
from evojit.space import Layout
from evojit.strategies.portfolio.history import repeated, with_sample
from evojit.strategies.trust_region.box import Box, Sample, is_integer, spacing

N_ROWS = 32
NO_TAG = np.uint32(0)
NO_PROPOSER = np.int32(-1)  # of a point of the initial design, a suggestion, or one that was not asked for
_ROUNDING = 1e-5  # widths, by which a real may change on its way through the user's units and back


class TrialOrigin(NamedTuple):
    """Where a trial came from."""

    tag: jax.Array  # of the point (see `memory`), by which its proposer recognises it
    proposer: jax.Array


class UnderWay(NamedTuple):
    """A row for each trial under way. A free row has NO_TAG."""

    samples: Sample  # their outputs mean nothing
    origins: TrialOrigin

    @property
    def is_used(self) -> jax.Array:
        """Which rows hold a trial."""
        return self.origins.tag != NO_TAG

    def holds(self, tag: jax.Array) -> jax.Array:
        """Return whether the trial with this tag is under way."""
        return jnp.any(self.is_used & (self.origins.tag == tag))


def empty(like: Sample) -> UnderWay:
    """Return an empty ring for samples of the shapes of `like`."""
    samples = repeated(like, N_ROWS)
    return UnderWay(samples, TrialOrigin(jnp.full(N_ROWS, NO_TAG), jnp.full(N_ROWS, NO_PROPOSER)))


def with_ask(under_way: UnderWay, sample: Sample, origin: TrialOrigin, n_asks: jax.Array) -> UnderWay:
    """Add a trial to the ring. `n_asks` counts the asks before this one."""
    is_row = jnp.arange(N_ROWS, dtype=jnp.int32) == n_asks % N_ROWS
    origins = jax.tree.map(lambda new, old: jnp.where(is_row, new, old), origin, under_way.origins)
    return UnderWay(with_sample(under_way.samples, is_row, sample), origins)


def without_trial(
    layout: Layout, box: Box, under_way: UnderWay, trial: Sample
) -> tuple[UnderWay, TrialOrigin, Sample]:
    """Take a trial that is being told out of the ring.

    Returns:
        The later ring; the origin of the trial, which has NO_TAG and NO_PROPOSER if the ring did not hold it;
        and the trial, with the weights that were asked for in each Simplex.
    """
    row, is_match = _nearest_match(layout, box, under_way, trial)
    is_row = is_match & (jnp.arange(N_ROWS, dtype=jnp.int32) == row)
    was_asked = is_match.any()
    origin = TrialOrigin(
        tag=jnp.where(was_asked, row_of(under_way.origins.tag, row), NO_TAG),
        proposer=jnp.where(was_asked, row_of(under_way.origins.proposer, row), NO_PROPOSER),
    )
    origins = under_way.origins._replace(tag=jnp.where(is_row, NO_TAG, under_way.origins.tag))

    # A Simplex is told by its shares, which many weights give. Its proposer expects those that it asked for.
    numbers = trial.numbers
    for weights in layout.mixtures:
        asked = row_of(under_way.samples.numbers, row)[weights]
        numbers = numbers.at[weights].set(jnp.where(was_asked, asked, numbers[weights]))
    return under_way._replace(origins=origins), origin, trial._replace(numbers=numbers)


def _nearest_match(
    layout: Layout, box: Box, under_way: UnderWay, trial: Sample
) -> tuple[jax.Array, jax.Array]:
    """Return the index of the nearest row that matches a told trial, and which rows match it.

    A row matches if it has the trial's categories, and its numbers but for rounding. Tags cannot decide this,
    since the rounding of a real changes its tag.
    """
    rows = under_way.samples
    half_step = spacing(layout, box, trial.numbers) / 2
    tolerance = jnp.where(is_integer(layout), half_step, half_step + _ROUNDING * box.width)
    asked_numbers = layout.with_shares(rows.numbers)
    told_numbers = layout.with_shares(trial.numbers)
    gaps = jnp.abs(asked_numbers - told_numbers[None]) / tolerance[None]

    is_other_number = gaps > 1
    is_other_category = rows.categories != trial.categories[None]
    is_different = jnp.concatenate([is_other_number, is_other_category], axis=1)
    is_match = under_way.is_used & (row_sums(is_different.astype(jnp.float32)) == 0)
    return jax.lax.argmin(jnp.where(is_match, row_sums(gaps), jnp.inf), 0, jnp.int32), is_match
