"""The acquisition function of the Gaussian process, and its maximisation by a few rounds of mutation.

The score of a point is the logarithm of its expected improvement, times the chances that each constraint
holds and that the evaluation succeeds (Jones, Schonlau and Welch 1998; Gardner et al. 2014; Ament et al.
2023).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.batching import varying_together
from evojit._jax.linalg import row_sums
from evojit.space import Layout
from evojit.strategies.portfolio import history, mutation
from evojit.strategies.portfolio.mutation import MutationDraws, Strength
from evojit.strategies.portfolio.study import Stream, Study
from evojit.strategies.portfolio.targets import FAILURE, OBJECTIVE
from evojit.strategies.trust_region.box import Sample

# The maximisation.
N_PARENTS = 4
_ROUNDS = 5
_CHILDREN = 64  # in each round
_SHORTEST_STEP = 0.03  # in radii. The deviation of a child's step lies between this and 1, log-uniformly.
# A broad child moves each number with a chance from 1 / sqrt(variables) to 1. The others change one variable.
_BROAD_SHARE = 0.5
_FURTHER_CHANGES = 0.5  # the variables that a child changes besides, on average

# The score.
_EXPLORATION = 0.1  # the weight of ln(deviation) until a trial is feasible, which keeps a population apart
_LEAST_ERROR = 1e-4  # added to the squared error in predicting failure, which is 0 while no trial has failed
_LOGISTIC_SLOPE = 1.7  # Phi(t) is within 0.01 of 1 / (1 + exp(-1.7 t))
_FAR_BELOW = -3.0  # the t below which the expected improvement is taken from its asymptote
_LEAST_IMPROVEMENT = 1e-30  # keeps the logarithm finite where the direct formula has cancelled


class Thresholds(NamedTuple):
    """What a point is scored against, in the units of the `targets`."""

    best: jax.Array  # the least feasible objective; +inf if there is none
    limits: jax.Array  # of the constraints, and then of failure
    failure_error: jax.Array  # the mean squared error with which the process predicts failure


class _Scored(NamedTuple):
    samples: Sample
    scores: jax.Array


def score(thresholds: Thresholds, mean: jax.Array, deviation: jax.Array) -> jax.Array:
    """Return ln EI + sum_j ln P(constraint j holds) + ln P(success), for each row of predicted targets.

    While no trial is feasible, a small bonus for uncertainty takes the place of the expected improvement.

    Failure is judged by the error that the process has really made in predicting it. So failures at random
    leave the score nearly flat, while a region of failures is shunned.
    """
    best, limits, failure_error = thresholds
    improvement = log_expected_improvement(mean[:, OBJECTIVE], deviation[:, OBJECTIVE], best)
    has_feasible_trial = best < jnp.inf
    gain = jnp.where(has_feasible_trial, improvement, _EXPLORATION * jnp.log(deviation[:, OBJECTIVE]))
    feasibility = log_chance_below(mean[:, 1:FAILURE], deviation[:, 1:FAILURE], limits[None, :FAILURE])
    success = log_chance_below(mean[:, FAILURE], jnp.sqrt(failure_error + _LEAST_ERROR), limits[FAILURE])
    return gain + row_sums(feasibility) + success


def log_expected_improvement(mean: jax.Array, deviation: jax.Array, best: jax.Array) -> jax.Array:
    """Return ln(deviation (t Phi(t) + phi(t))), with t = (best - mean) / deviation.

    Far below t = 0 the two terms cancel, and their asymptote phi(t) / (t^2 + 3) takes over.
    """
    t = (best - mean) / deviation
    log_density = -(t**2) / 2 - math.log(2 * math.pi) / 2
    probability = (1 + jax.lax.erf(t / math.sqrt(2))) / 2
    directly = jnp.log(jnp.maximum(t * probability + jnp.exp(log_density), _LEAST_IMPROVEMENT))
    return jnp.log(deviation) + jnp.where(t > _FAR_BELOW, directly, log_density - jnp.log(t**2 + 3))


def log_chance_below(mean: jax.Array, deviation: jax.Array, limit: jax.Array) -> jax.Array:
    """Approximate ln Phi((limit - mean) / deviation) by a logistic, whose tail forgives a wrong model."""
    return -jax.nn.softplus(-_LOGISTIC_SLOPE * (limit - mean) / deviation)


def maximise(
    layout: Layout,
    study: Study,
    key: jax.Array,
    parents: Sample,
    radius: jax.Array,
    confined: Callable[[Sample], Sample],
    score_of: Callable[[Sample], jax.Array],
) -> Sample:
    """Return the point of the highest score that some rounds of mutation find.

    Each round mutates the N_PARENTS best points so far. The first mutates `parents`, which are old trials and
    so are not scored themselves.

    Args:
        radius: the longest deviation of a step, in widths.
        confined: moves a point into the region that is searched.
        score_of: scores each row of a table; the higher the better.
    """
    shape = _ROUNDS, _CHILDREN
    *draws, for_steps, for_kinds, for_rates = random.uniforms(
        key, *mutation.draw_shapes(layout, *shape), shape, shape, shape, stream=Stream.ACQUISITION
    )
    is_broad = for_kinds < _BROAD_SHARE
    low_rate = _FURTHER_CHANGES / layout.n_variables
    strengths = Strength(
        step=radius * _SHORTEST_STEP**for_steps,
        number_rate=jnp.where(is_broad, layout.n_variables ** (-for_rates / 2), low_rate),
        category_rate=jnp.full_like(for_steps, low_rate),
        is_forced=~is_broad | (layout.n_continuous == 0),
    )

    def one_round(best: _Scored, mutations: tuple[Strength, MutationDraws]) -> tuple[_Scored, None]:
        copies = jax.tree.map(lambda table: jnp.tile(table, (_CHILDREN // N_PARENTS, 1)), best.samples)
        mutants = jax.vmap(functools.partial(mutation.mutated, layout, study))(copies, *mutations)
        children = jax.vmap(confined)(mutants)
        scored_children = _Scored(children, score_of(children))
        candidates = jax.tree.map(lambda *both: jnp.concatenate(both), best, scored_children)
        return _best_distinct(candidates), None

    unscored = _Scored(parents, jnp.full(N_PARENTS, -jnp.inf, jnp.float32))
    first = varying_together(unscored, key, radius)
    last, _ = jax.lax.scan(one_round, first, (strengths, MutationDraws(*draws)))
    return jax.tree.map(lambda table: table[0], last.samples)


def _best_distinct(candidates: _Scored) -> _Scored:
    """Return the N_PARENTS best candidates, the best first.

    Of those with one score only the first counts, or copies of one point would fill all places.
    """
    scores = candidates.scores
    equals_earlier = (scores[None] == scores[:, None]) & np.tri(len(scores), k=-1, dtype=bool)
    is_copy = row_sums(equals_earlier.astype(jnp.float32)) > 0
    top_scores, rows = jax.lax.top_k(jnp.where(is_copy, -jnp.inf, scores), N_PARENTS)
    return _Scored(history.rows_in(candidates.samples, rows), top_scores)
