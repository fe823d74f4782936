"""How promising a point is to the Gaussian process, and the climb to a promising one.

The score is the logarithm of the expected improvement, times the chances that each constraint holds and that
the evaluation succeeds (Jones, Schonlau and Welch 1998; Gardner et al. 2014; Ament et al. 2023).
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
from evojit.strategies.portfolio import mutation
from evojit.strategies.portfolio.mutation import Dice, Strength
from evojit.strategies.portfolio.study import Stream, Study
from evojit.strategies.trust_region.box import Sample

N_PARENTS = 4
_ROUNDS = 5
_CHILDREN = 64  # in each round
_SHORTEST_STEP = 0.03  # in radii. The deviation of a child's step lies between this and 1, log-uniformly.
# A broad child moves each number with a chance from 1 / sqrt(variables) to 1. The others change one variable.
_BROAD_SHARE = 0.5
_FURTHER_CHANGES = 0.5  # the variables that a child changes besides, on average
_CURIOSITY = 0.1  # the weight of ln(deviation) until a point is feasible, which keeps a round from bunching
_LEAST_ERROR = 1e-4  # of the failure output, which has none while no trial has failed
_LOGISTIC_SLOPE = 1.7  # Phi(t) is within 0.01 of 1 / (1 + exp(-1.7 t))
_FAR_BELOW = -3.0


class Aim(NamedTuple):
    """What a point is scored against, in the units of the `targets`."""

    best: jax.Array  # the least feasible objective; +inf if there is none
    limits: jax.Array  # of the constraints, and then of failure
    failure_error: jax.Array  # the mean squared error with which the process predicts failure


class _Scored(NamedTuple):
    samples: Sample
    scores: jax.Array


def score(aim: Aim, mean: jax.Array, deviation: jax.Array) -> jax.Array:
    """Of each row of predicted targets. With no feasible trial yet, the chances alone decide.

    Failure is judged by the error that the process has really made. So failures at random leave the score
    nearly flat, while a region of failures is shunned.
    """
    improvement = log_expected_improvement(mean[:, 0], deviation[:, 0], aim.best)
    gain = jnp.where(aim.best < jnp.inf, improvement, _CURIOSITY * jnp.log(deviation[:, 0]))
    feasibility = log_chance_below(mean[:, 1:-1], deviation[:, 1:-1], aim.limits[None, :-1])
    success = log_chance_below(mean[:, -1], jnp.sqrt(aim.failure_error + _LEAST_ERROR), aim.limits[-1])
    return gain + row_sums(feasibility) + success


def log_expected_improvement(mean: jax.Array, deviation: jax.Array, best: jax.Array) -> jax.Array:
    """ln(deviation (t Phi(t) + phi(t))), with t = (best - mean) / deviation.

    Far below t = 0 the two terms cancel, and their limit phi(t) / (t^2 + 3) takes over.
    """
    t = (best - mean) / deviation
    log_density = -(t**2) / 2 - math.log(2 * math.pi) / 2
    probability = (1 + jax.lax.erf(t / math.sqrt(2))) / 2
    directly = jnp.log(jnp.maximum(t * probability + jnp.exp(log_density), 1e-30))
    return jnp.log(deviation) + jnp.where(t > _FAR_BELOW, directly, log_density - jnp.log(t**2 + 3))


def log_chance_below(mean: jax.Array, deviation: jax.Array, limit: jax.Array) -> jax.Array:
    """About ln Phi((limit - mean) / deviation), by a logistic curve, whose tail forgives a wrong model."""
    return -jax.nn.softplus(-_LOGISTIC_SLOPE * (limit - mean) / deviation)


def climb(
    layout: Layout,
    study: Study,
    key: jax.Array,
    parents: Sample,
    radius: jax.Array,
    confined: Callable[[Sample], Sample],
    score_of: Callable[[Sample], jax.Array],
) -> Sample:
    """The best point that some rounds of mutation find.

    Each round mutates the best points so far, beginning with `parents`.

    Args:
        radius: the longest deviation of a step, in widths.
        confined: takes a point into the region that is searched.
        score_of: each row of a table; the more the better.
    """
    shape = _ROUNDS, _CHILDREN
    *dice, for_steps, for_kinds, for_rates = random.uniforms(
        key, *mutation.dice_shapes(layout, *shape), shape, shape, shape, stream=Stream.ACQUISITION
    )
    is_broad = for_kinds < _BROAD_SHARE
    rare = _FURTHER_CHANGES / layout.n_variables
    strengths = Strength(
        step=radius * _SHORTEST_STEP**for_steps,
        number_rate=jnp.where(is_broad, layout.n_variables ** (-for_rates / 2), rare),
        category_rate=jnp.full_like(for_steps, rare),
        is_forced=~is_broad | (layout.n_continuous == 0),
    )

    def one_round(best: _Scored, chance: tuple[Strength, Dice]) -> tuple[_Scored, None]:
        copies = jax.tree.map(lambda table: jnp.tile(table, (_CHILDREN // N_PARENTS, 1)), best.samples)
        mutants = jax.vmap(functools.partial(mutation.mutated, layout, study))(copies, *chance)
        children = jax.vmap(confined)(mutants)
        everyone = jax.tree.map(
            lambda *both: jnp.concatenate(both), best, _Scored(children, score_of(children))
        )
        return _fittest(everyone), None

    unscored = _Scored(parents, jnp.full(N_PARENTS, -jnp.inf, jnp.float32))
    found, _ = jax.lax.scan(one_round, varying_together(unscored, key, radius), (strengths, Dice(*dice)))
    return jax.tree.map(lambda table: table[0], found.samples)


def _fittest(everyone: _Scored) -> _Scored:
    """The N_PARENTS best. Of points with one score only the first counts, or twins would fill all places."""
    scores = everyone.scores
    is_earlier_twin = (scores[None] == scores[:, None]) & np.tri(len(scores), k=-1, dtype=bool)
    has_earlier_twin = row_sums(is_earlier_twin.astype(jnp.float32)) > 0
    top_scores, rows = jax.lax.top_k(jnp.where(has_earlier_twin, -jnp.inf, scores), N_PARENTS)
    return _Scored(jax.tree.map(lambda table: table[rows], everyone.samples), top_scores)
