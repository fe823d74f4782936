"""The cheapest proposer: a (1+1) evolution strategy on the incumbent, with the one-fifth success rule.

It needs no model, so it works in any number of variables, and it always has a point to offer.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import norm
from evojit.space import Layout, float_dtype
from evojit.strategies.portfolio import mutation
from evojit.strategies.portfolio.mutation import Dice, Strength
from evojit.strategies.portfolio.study import Outcome, Settings, Study
from evojit.strategies.trust_region.box import Sample

N_TRIES = 5  # mutations of growing strength, of which the kernel takes the first that is new
_FIRST_LENGTH = 0.3  # of a step, in widths
_SHORTEST, _LONGEST = 1e-6, 2.0  # when the length has shrunk to the first, it begins again
_GROWTH = 1.3  # after a gain. Four failures undo it, so the length settles where a fifth of the trials gain.
_MOST_CHANGE = 2.0  # the trials of one round were all made with one length, and may move it only this far
_DISCRETE_SHARE = 0.3  # of the first tries change one variable, as nothing else moves a category
# For each try: the least step in widths, and how many more variables change on average.
_LEAST_STEPS = np.array([0.0, 0.05, 0.1, 0.3, 0.5])
_MORE_CHANGES = np.array([0.0, 0.5, 1.0, 2.0, np.inf])
_HIGHEST_RATE = 0.7  # at 1, every binary variable would just flip


def first_length() -> jax.Array:
    """The state, which is the expected length of a step."""
    return jnp.asarray(_FIRST_LENGTH, float_dtype())


def propose(settings: Settings, study: Study, parent: Sample, length: jax.Array, dice: Dice) -> Sample:
    """N_TRIES mutations of the parent. `dice` has that leading axis.

    The first is mostly the strategy's own: a normal step in all numbers. The others change single variables.
    """
    layout = settings.layout
    n_numbers = max(parent.numbers.size, 1)
    coin = dice.pick[-1]  # the last try changes most variables anyway, and so can spare its pick
    is_in_all_numbers = (np.arange(N_TRIES) == 0) & (coin >= _discrete_share(layout))
    rates = jnp.minimum(jnp.asarray(_MORE_CHANGES / layout.n_variables, float_dtype()), _HIGHEST_RATE)
    least_steps = jnp.asarray(_LEAST_STEPS, float_dtype())
    strengths = Strength(
        step=jnp.where(is_in_all_numbers, length / n_numbers**0.5, jnp.maximum(length, least_steps)),
        number_rate=jnp.where(is_in_all_numbers, 1.0, rates),
        category_rate=rates,
        is_forced=~is_in_all_numbers,
    )
    return jax.vmap(functools.partial(mutation.mutated, layout, study, parent))(strengths, dice)


def _discrete_share(layout: Layout) -> float:
    """The chance that the first try changes one variable, and not all numbers."""
    if not layout.n_continuous:
        return 1.0
    return _DISCRETE_SHARE if layout.n_variables > layout.n_continuous else 0.0


def learn(study: Study, length: jax.Array, outcome: Outcome, is_own: jax.Array) -> jax.Array:
    """The length after a trial, by the one-fifth rule. `study` is from before that trial."""
    taken = norm((outcome.sample.numbers - study.incumbent.numbers) / study.box.width)
    keeps_categories = jnp.all(outcome.sample.categories == study.incumbent.categories)
    adapted = jnp.where(outcome.is_gain, length * _GROWTH, length * _GROWTH**-0.25)
    least = jnp.minimum(length, taken / _MOST_CHANGE)
    most = jnp.maximum(length, jnp.minimum(taken * _MOST_CHANGE, _LONGEST))
    bounded = jnp.clip(adapted, least, most)
    renewed = jnp.where(bounded < _SHORTEST, _FIRST_LENGTH, bounded)
    return jnp.where(is_own & keeps_categories, renewed, length)
