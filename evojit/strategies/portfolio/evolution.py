"""The cheapest proposer: a (1+1) evolution strategy on the incumbent, with the one-fifth success rule.

It needs no model, so it works in any number of variables. It always has a point to offer, so its mutants are
also the fallback in the turns of the other proposers.

In a space with a Permutation it becomes an iterated local search. Orders have many local optima, and no other
proposer looks for further ones. So the mutations then have a parent of their own, which accepts each mutant
that is no worse, and each new incumbent. When that parent has long been stuck, it is *kicked*: it accepts the
next few mutants however bad they are, and descends again from there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.batching import select
from evojit._jax.linalg import norm
from evojit.space import Layout, float_dtype
from evojit.strategies.portfolio import mutation
from evojit.strategies.portfolio.mutation import MutationDraws, Strength
from evojit.strategies.portfolio.study import Settings, Study, ToldTrial
from evojit.strategies.trust_region.box import Sample
from evojit.strategies.trust_region.solver import beats

# The step length, in widths.
_FIRST_LENGTH = 0.3
_SHORTEST = 1e-6  # below this, the length begins again at _FIRST_LENGTH
_LONGEST = 2.0
_GROWTH = 1.3  # after a gain. Four failures undo it, so the length settles where a fifth of the trials gain.
_MOST_CHANGE = 2.0  # the factor by which the length may move away from that of the step which is told

N_TRIES = 5  # mutations of growing strength, of which an ask takes the first that is new
_DISCRETE_SHARE = 0.3  # of the first tries change one variable, since a normal step moves no category
_LEAST_STEPS = np.array([0.0, 0.05, 0.1, 0.3, 0.5])  # of each try, in widths
_MORE_CHANGES = np.array([0.0, 0.5, 1.0, 2.0, np.inf])  # how many more variables each try changes, on average
_HIGHEST_RATE = 0.7  # of change for a variable. At 1, every binary variable would just flip.

# An order of n items has a few n^2 near neighbours. It is kicked after _PATIENCE n^2 failures in a row.
_PATIENCE = 0.5
_MUTANTS_PER_KICK = 4


class IteratedSearch(NamedTuple):
    """The state of the iterated local search in a space with a Permutation."""

    parent: Sample
    n_failures: jax.Array  # in a row. The mutants of a kick count too.


def first_length() -> jax.Array:
    """Return the first state of the evolution strategy, which is the expected length of a step."""
    return jnp.asarray(_FIRST_LENGTH, float_dtype())


def propose(
    settings: Settings, study: Study, parent: Sample, length: jax.Array, draws: MutationDraws
) -> Sample:
    """Return a table of N_TRIES mutants of the parent. `draws` has a row for each.

    The first is usually the step of the evolution strategy: a normal step in all numbers. Each of the others
    changes one variable for certain, and further ones at a rate that grows from try to try.
    """
    layout = settings.layout
    n_numbers = max(parent.numbers.size, 1)
    # The last try changes most variables anyway, so its pick can serve as this coin too.
    coin = draws.pick[-1]
    is_in_all_numbers = (np.arange(N_TRIES) == 0) & (coin >= _discrete_share(layout))
    rates = jnp.minimum(jnp.asarray(_MORE_CHANGES / layout.n_variables, float_dtype()), _HIGHEST_RATE)
    least_steps = jnp.asarray(_LEAST_STEPS, float_dtype())
    strengths = Strength(
        step=jnp.where(is_in_all_numbers, length / n_numbers**0.5, jnp.maximum(length, least_steps)),
        number_rate=jnp.where(is_in_all_numbers, 1.0, rates),
        category_rate=rates,
        is_forced=~is_in_all_numbers,
    )
    return jax.vmap(functools.partial(mutation.mutated, layout, study, parent))(strengths, draws)


def _discrete_share(layout: Layout) -> float:
    """Return the chance that the first try changes one variable, and not all numbers."""
    if not layout.n_continuous:
        return 1.0
    return _DISCRETE_SHARE if layout.n_variables > layout.n_continuous else 0.0


def learn(study: Study, length: jax.Array, trial: ToldTrial, is_own: jax.Array) -> jax.Array:
    """Adapt the step length by the one-fifth rule. `study` is from before the trial.

    The trials of one population were all made with one length, and their factors must not pile up. So the
    length is not taken beyond a factor of _MOST_CHANGE from the step that this trial really made. A trial in
    other categories says nothing about the length.
    """
    taken = norm((trial.sample.numbers - study.incumbent.numbers) / study.box.width)
    keeps_categories = jnp.all(trial.sample.categories == study.incumbent.categories)
    adapted = jnp.where(trial.is_gain, length * _GROWTH, length * _GROWTH**-0.25)
    least = jnp.minimum(length, taken / _MOST_CHANGE)
    most = jnp.maximum(length, jnp.minimum(taken * _MOST_CHANGE, _LONGEST))
    bounded = jnp.clip(adapted, least, most)
    renewed = jnp.where(bounded < _SHORTEST, _FIRST_LENGTH, bounded)
    return jnp.where(is_own & keeps_categories, renewed, length)


def first_iterated_search(layout: Layout, start: Sample) -> IteratedSearch | None:
    """Return the first state, or None in a space without a Permutation, where the incumbent is the parent."""
    return IteratedSearch(start, jnp.zeros((), jnp.int32)) if layout.orders else None


def learn_parent(
    layout: Layout, study: Study, search: IteratedSearch, trial: ToldTrial, is_own: jax.Array
) -> IteratedSearch:
    """Return the iterated local search after a trial, which `is_own` if it was a mutant."""
    item_counts = [digits.stop - digits.start + 1 for digits in layout.orders]
    patience = round(_PATIENCE * sum(count**2 for count in item_counts))
    is_kick = search.n_failures >= patience
    is_better = beats(trial.sample, search.parent, study.sizes)
    is_worse = beats(search.parent, trial.sample, study.sizes)
    is_accepted = trial.is_gain | (is_own & (is_kick | ~is_worse))

    # The count wraps round to 0 after the last mutant of a kick, which ends that kick.
    n_failures = (search.n_failures + is_own.astype(jnp.int32)) % (patience + _MUTANTS_PER_KICK)
    has_gained = trial.is_gain | (is_own & is_better & ~is_kick)
    return IteratedSearch(
        parent=select(is_accepted, trial.sample, search.parent),
        n_failures=jnp.where(has_gained, 0, n_failures),
    )
