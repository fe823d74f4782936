"""The parent of the mutations in a space with a Permutation: iterated local search.

Orders have many local optima, and no solve or race looks for others. So the mutations have a parent of their
own. It takes each mutant that is no worse, and each new incumbent. When it has long been stuck, it is
*kicked*: it takes the next few mutants however bad they are, and descends again from there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax.batching import select
from evojit.space import Layout
from evojit.strategies.portfolio.study import Outcome, Study
from evojit.strategies.trust_region.box import Sample
from evojit.strategies.trust_region.solver import beats

# An order of n items is kicked after _PATIENCE n^2 failures in a row. It has a few n^2 near neighbours.
_PATIENCE = 0.5
_KICK = 4  # mutants


class Walk(NamedTuple):
    """The state."""

    parent: Sample
    n_failures: jax.Array  # in a row. The mutants of a kick count too.


def first_walk(layout: Layout, start: Sample) -> Walk | None:
    """None in a space without a Permutation, where the incumbent is the parent."""
    return Walk(start, jnp.zeros((), jnp.int32)) if layout.orders else None


def learn(layout: Layout, study: Study, walk: Walk, outcome: Outcome, is_own: jax.Array) -> Walk:
    """The state after a trial, which `is_own` if it was a mutant."""
    patience = round(_PATIENCE * sum((digits.stop - digits.start + 1) ** 2 for digits in layout.orders))
    is_kick = walk.n_failures >= patience
    is_better = beats(outcome.sample, walk.parent, study.sizes)
    is_worse = beats(walk.parent, outcome.sample, study.sizes)
    is_taken = outcome.is_gain | (is_own & (is_kick | ~is_worse))

    # The count wraps round to 0 after the last mutant of a kick, which ends that kick.
    n_failures = (walk.n_failures + is_own.astype(jnp.int32)) % (patience + _KICK)
    has_gained = outcome.is_gain | (is_own & is_better & ~is_kick)
    return Walk(select(is_taken, outcome.sample, walk.parent), jnp.where(has_gained, 0, n_failures))
