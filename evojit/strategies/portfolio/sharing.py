"""How the proposers share the trials. Each one that is ready gets a share in proportion to its weight,

    weight = floor + 100 rate^2.

A proposer's *rate* is the share of its recent trials that beat the incumbent by a significant gain. For the
local search it is the share of its model steps that gain. So a solve that keeps gaining takes most trials,
and one whose models predict badly falls back to its floor. The *floors* say what pays when no proposer gains:
in the first few hundred trials Bayesian optimisation, and later the race of local solves.

A cheap objective is not worth the time of the models for long. So after the budget's free fits, the share of
Bayesian optimisation is capped, and the floor of a stagnant race fades.
"""

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.random import GOLDEN
from evojit.space import Layout
from evojit.strategies.portfolio.study import Study

BAYESIAN, LOCAL, SCREENING, EVOLUTION = (np.int32(index) for index in range(4))
N_PROPOSERS = 4

_REWARD = 100.0  # the weight that a rate of 1 adds to the floor
_LEARNING_RATE = 0.15  # so a rate is over about the last seven trials of its proposer
_FIRST_LOCAL_RATE = 0.3  # the first solve gets the benefit of the doubt
_LEAST_CAP = 1 / 32  # on the share of Bayesian optimisation

_BAYESIAN_FLOOR = 0.03
_EARLY_BAYESIAN_FLOOR = 20.0  # is added to that at first
_EARLY_TRIALS = 300.0  # after these the history has long been full, and the early floor fades
_LOCAL_FLOOR = 1.0
_SCREENING_FLOOR = 1.5
_EVOLUTION_FLOOR = 0.02
# Only Bayesian optimisation and the mutations search orders. So evolution gets this much more, times the
# share of the variables that are digits of a Permutation.
_ORDER_FLOOR = 20.0

# The opening lasts so many trials, and some more for each active variable.
_OPENING = 8.0
_OPENING_PER_VARIABLE = 3.0
_OPENING_SHARE = 0.4  # of the budget at most


def first_rates() -> jax.Array:
    """Return the first state, which is the success rate of each proposer."""
    return jnp.zeros(N_PROPOSERS, jnp.float32).at[LOCAL].set(_FIRST_LOCAL_RATE)


def is_opening(layout: Layout, study: Study) -> jax.Array:
    """Return whether the search is in its *opening*, which is too early to solve or screen the incumbent."""
    n_trials = study.n_told.astype(jnp.float32)
    ones = jnp.ones(layout.n_variables, jnp.float32)
    n_active = layout.where_active(study.incumbent.categories, ones, np.float32(0)).sum()
    return (n_trials < _OPENING + _OPENING_PER_VARIABLE * n_active) & (study.progress < _OPENING_SHARE)


def shares(
    layout: Layout, study: Study, rates: jax.Array, is_ready: jax.Array, stagnation: jax.Array
) -> jax.Array:
    """Return each proposer's share of the next trials.

    The share of Bayesian optimisation is capped at (free fits / trials)^4, or at _LEAST_CAP if that is more.
    The others divide the rest by their weights. `stagnation` is the race's, or 0 while there is no race.
    """
    n_trials = jnp.maximum(study.n_told.astype(jnp.float32), 1)
    floors = _floors(layout, study, n_trials, stagnation)
    weights = jnp.where(is_ready, floors + _REWARD * rates**2, 0.0)

    cap = jnp.maximum(jnp.minimum(study.budget.free_fits / n_trials, 1) ** 4, _LEAST_CAP)
    bayesian_share = jnp.minimum(weights[BAYESIAN] / weights.sum(), cap)
    other_weights = weights[BAYESIAN + 1 :]
    return jnp.append(bayesian_share, (1 - bayesian_share) * other_weights / other_weights.sum())


def _floors(layout: Layout, study: Study, n_trials: jax.Array, stagnation: jax.Array) -> jax.Array:
    """Return the weight of each proposer at a success rate of 0."""
    bayesian_floor = _BAYESIAN_FLOOR + _EARLY_BAYESIAN_FLOOR * _fading(n_trials / _EARLY_TRIALS)
    is_past_free_fits = n_trials > study.budget.free_fits
    local_floor = _LOCAL_FLOOR * jnp.where(is_past_free_fits, _fading(stagnation) ** 4, 1.0)
    evolution_floor = _EVOLUTION_FLOOR + _ORDER_FLOOR * float(layout.is_digit.sum()) / layout.n_variables
    return jnp.stack([bayesian_floor, local_floor, _SCREENING_FLOOR, evolution_floor]).astype(jnp.float32)


def whose_turn(study: Study, shares: jax.Array) -> jax.Array:
    """Return the proposer of this ask.

    The shares divide [0, 1) into intervals, and ask k goes to the one that holds k / golden ratio, modulo 1.
    Those numbers spread evenly, so each proposer gets its share even of one small population. They are also
    the same for all runs of a batch, which therefore fit the Gaussian process in the same steps, and can skip
    it in the rest.
    """
    # The product wraps round modulo 2^32, and its top 24 bits are exact in float32.
    top_bits = (study.asks.astype(jnp.uint32) * GOLDEN) >> np.uint32(8)
    position = top_bits.astype(jnp.float32) / 2**24
    ends = jax.lax.associative_scan(jnp.add, shares)
    return jnp.sum(position >= ends[:-1], dtype=jnp.int32)


def learn(rates: jax.Array, proposer: jax.Array, is_success: jax.Array) -> jax.Array:
    """Return the rates after a trial of this proposer. Each is an exponential moving average."""
    is_own = np.arange(N_PROPOSERS, dtype=np.int32) == proposer
    return jnp.where(is_own, rates + _LEARNING_RATE * (is_success.astype(jnp.float32) - rates), rates)


def _fading(x: jax.Array) -> jax.Array:
    """Return 1 / (1 + x^4), which is near 1 well below x = 1, and near 0 well above."""
    return 1 / (1 + x**4)
