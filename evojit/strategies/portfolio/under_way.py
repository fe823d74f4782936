"""The trials that have been asked for and not yet told, and who proposed each.

It is a ring of the latest asks. So a trial that is never told is forgotten in time, and nobody waits for it.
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
NOBODY = np.int32(-1)  # the proposer of a point of the initial design, and of one that was not asked for
_ROUNDING = 1e-5  # widths, by which a real may change on its way through the user's units and back


class Origin(NamedTuple):
    """Where a trial came from."""

    tag: jax.Array  # the point's, by which its proposer recognises it
    proposer: jax.Array


class UnderWay(NamedTuple):
    """A row for each trial. A free row has NO_TAG."""

    samples: Sample  # their outputs mean nothing
    origins: Origin

    @property
    def is_used(self) -> jax.Array:
        """Which rows hold a trial."""
        return self.origins.tag != NO_TAG

    def holds(self, tag: jax.Array) -> jax.Array:
        """Whether the trial with this tag is under way."""
        return jnp.any(self.is_used & (self.origins.tag == tag))


def nothing(like: Sample) -> UnderWay:
    """No trial under way."""
    return UnderWay(repeated(like, N_ROWS), Origin(jnp.full(N_ROWS, NO_TAG), jnp.full(N_ROWS, NOBODY)))


def with_ask(under_way: UnderWay, sample: Sample, origin: Origin, n_asks: jax.Array) -> UnderWay:
    """The ring after an ask, of which there were `n_asks` before."""
    is_row = jnp.arange(N_ROWS, dtype=jnp.int32) == n_asks % N_ROWS
    origins = jax.tree.map(lambda new, old: jnp.where(is_row, new, old), origin, under_way.origins)
    return UnderWay(with_sample(under_way.samples, is_row, sample), origins)


def without_trial(
    layout: Layout, box: Box, under_way: UnderWay, trial: Sample
) -> tuple[UnderWay, Origin, Sample]:
    """The ring without a trial that is being told, the origin of that trial, and the trial itself.

    A Simplex is told by its shares. It gets back the weights that were asked for, which its proposer expects.
    """
    rows = under_way.samples
    half_step = spacing(layout, box, trial.numbers) / 2
    tolerance = jnp.where(is_integer(layout), half_step, half_step + _ROUNDING * box.width)
    gaps = (
        jnp.abs(layout.with_shares(rows.numbers) - layout.with_shares(trial.numbers)[None]) / tolerance[None]
    )
    differs = jnp.concatenate([gaps > 1, rows.categories != trial.categories[None]], axis=1)
    is_match = under_way.is_used & (row_sums(differs.astype(jnp.float32)) == 0)

    row = jax.lax.argmin(jnp.where(is_match, row_sums(gaps), jnp.inf), 0, jnp.int32)
    is_row = is_match & (jnp.arange(N_ROWS, dtype=jnp.int32) == row)
    was_asked = is_match.any()
    origin = Origin(
        tag=jnp.where(was_asked, row_of(under_way.origins.tag, row), NO_TAG),
        proposer=jnp.where(was_asked, row_of(under_way.origins.proposer, row), NOBODY),
    )
    origins = under_way.origins._replace(tag=jnp.where(is_row, NO_TAG, under_way.origins.tag))
    numbers = trial.numbers
    for weights in layout.mixtures:
        asked = row_of(rows.numbers, row)[weights]
        numbers = numbers.at[weights].set(jnp.where(was_asked, asked, numbers[weights]))
    return under_way._replace(origins=origins), origin, trial._replace(numbers=numbers)
