"""Whose turn it is. Each proposer that is ready gets a share of the trials in proportion to its weight,

    weight = floor + 100 rate^2,

where the rate is the share of its recent trials that beat the incumbent by more than `study.NEWS`. For a
solve it is the share of its steps that gain. So a solve that keeps gaining takes most trials, and one whose
model predicts badly falls back to its floor. The floors say what pays when nobody gains: in the first few
hundred trials the Gaussian process, and later the race of local solves.

A cheap objective is not worth the time of the models for long, so there their shares are capped.
"""

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.random import GOLDEN
from evojit.space import Layout
from evojit.strategies.portfolio.study import Study

PROCESS, LOCAL, SCREENING, EVOLUTION = (np.int32(index) for index in range(4))
N_PROPOSERS = 4

_REWARD = 100.0
_LEARNING_RATE = 0.15  # so a rate is over about the last seven trials of its proposer
_FIRST_LOCAL_RATE = 0.3  # the first solve gets the benefit of the doubt
_EARLY_PROCESS_FLOOR = 20.0
_HORIZON = 300.0  # trials, after which the history has long been full, and that floor fades
_PROCESS_FLOOR = 0.03
_LOCAL_FLOOR = 1.0
_SCREENING_FLOOR = 1.5
_EVOLUTION_FLOOR = 0.02
# Orders are left to the process and the mutations. So the latter get this much more, times the share of the
# variables that are digits of a Permutation.
_ORDER_FLOOR = 20.0
_LEAST_SHARE = 1 / 32  # to which a cap falls
_OPENING = 8.0  # trials, and three more for each active variable, which the process has to itself
_OPENING_PER_VARIABLE = 3.0
_OPENING_SHARE = 0.4  # of the budget at most


def first_rates() -> jax.Array:
    """The state, which is the success rate of each proposer."""
    return jnp.zeros(N_PROPOSERS, jnp.float32).at[LOCAL].set(_FIRST_LOCAL_RATE)


def is_opening(layout: Layout, study: Study) -> jax.Array:
    """Whether it is too early to look closely at the incumbent, by a solve or a screening."""
    n_trials = study.n_told.astype(jnp.float32)
    each = jnp.ones(layout.n_variables, jnp.float32)
    n_variables = layout.where_active(study.incumbent.categories, each, np.float32(0)).sum()
    return (n_trials < _OPENING + _OPENING_PER_VARIABLE * n_variables) & (study.progress < _OPENING_SHARE)


def shares(
    layout: Layout, study: Study, rates: jax.Array, is_ready: jax.Array, fatigue: jax.Array
) -> jax.Array:
    """Each proposer's share of the next trials. `fatigue` is that of the race, or 0 while there is none."""
    n_trials = jnp.maximum(study.n_told.astype(jnp.float32), 1)
    process_floor = _PROCESS_FLOOR + _EARLY_PROCESS_FLOOR * _fading(n_trials / _HORIZON)
    is_rationed = n_trials > study.budget.free_fits
    local_floor = _LOCAL_FLOOR * jnp.where(is_rationed, _fading(fatigue) ** 4, 1.0)
    evolution_floor = _EVOLUTION_FLOOR + _ORDER_FLOOR * float(layout.is_digit.sum()) / layout.n_variables
    floors = jnp.stack([process_floor, local_floor, _SCREENING_FLOOR, evolution_floor]).astype(jnp.float32)
    weights = jnp.where(is_ready, floors + _REWARD * rates**2, 0.0)

    cap = jnp.maximum(jnp.minimum(study.budget.free_fits / n_trials, 1) ** 4, _LEAST_SHARE)
    of_process = jnp.minimum(weights[PROCESS] / weights.sum(), cap)
    others = weights[PROCESS + 1 :]
    return jnp.append(of_process, (1 - of_process) * others / others.sum())


def whose_turn(study: Study, shares: jax.Array) -> jax.Array:
    """The proposer in whose share of [0, 1) the multiple of the golden ratio for this ask falls.

    Those multiples spread evenly, so each proposer gets its share even of one short round. They are also the
    same for all runs of a batch, which therefore need the process in the same steps, and skip it in the rest.
    """
    hand = ((study.asks.astype(jnp.uint32) * GOLDEN) >> np.uint32(8)).astype(jnp.float32) / 2**24
    ends = jax.lax.associative_scan(jnp.add, shares)
    return jnp.sum(hand >= ends[:-1], dtype=jnp.int32)


def learn(rates: jax.Array, proposer: jax.Array, is_gain: jax.Array) -> jax.Array:
    """The rates after a trial of this proposer."""
    is_own = np.arange(N_PROPOSERS, dtype=np.int32) == proposer
    return jnp.where(is_own, rates + _LEARNING_RATE * (is_gain.astype(jnp.float32) - rates), rates)


def _fading(x: jax.Array) -> jax.Array:
    """1 / (1 + x^4), which is near 1 well below x = 1, and near 0 well above."""
    return 1 / (1 + x**4)
