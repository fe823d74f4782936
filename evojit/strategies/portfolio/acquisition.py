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
from evojit.strategies.portfolio.study import Study
from evojit.strategies.trust_region.box import Sample

N_PARENTS = 4
_ROUNDS = 5
_CHILDREN = 64  # in each round
_SHORTEST_STEP = 0.03  # in radii. The deviation of a child's step lies between this and 1, log-uniformly.
_CATEGORY_CHANGES = 0.5
_DENSE = 0.5
_LOGISTIC_SLOPE = 1.7  # Phi(t) is within 0.01 of 1 / (1 + exp(-1.7 t))
_FAR_BELOW = -3.0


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
    """About ln Phi((limit - mean) / deviation), by a logistic curve. Its longer tail forgives a wrong model."""
    return -jax.nn.softplus(-_LOGISTIC_SLOPE * (limit - mean) / deviation)


def climb(
    layout: Layout,
    study: Study,
    key: jax.Array,
    parents: Sample,
    radius: jax.Array,
    confined: Callable[[Sample], Sample],
    score: Callable[[Sample], jax.Array],
) -> Sample:
    """The best point that some rounds of mutation find.

    Each round mutates the best points so far, beginning with `parents`.

    Args:
        radius: the longest deviation of a step, in widths.
        confined: takes a point into the region that is searched.
        score: of each row of a table; the more the better.
    """
    shape = _ROUNDS, _CHILDREN
    *dice, for_steps, for_rates = random.uniforms(key, *mutation.dice_shapes(layout, *shape), shape, shape, stream=1)
    is_dense = for_rates < _DENSE
    strengths = Strength(
        step=radius * _SHORTEST_STEP**for_steps,
        number_rate=jnp.where(is_dense, float(layout.n_variables) ** -(for_rates / _DENSE * 0.5), _CATEGORY_CHANGES / layout.n_variables),
        category_rate=jnp.full(shape, _CATEGORY_CHANGES / layout.n_variables, for_steps.dtype),
        is_forced=~is_dense | (layout.n_continuous == 0),
    )

    def one_round(best: tuple[Sample, jax.Array], chance: tuple[Strength, Dice]) -> tuple[tuple, None]:
        elders, elder_scores = best
        repeats = _CHILDREN // N_PARENTS
        copies = jax.tree.map(lambda table: jnp.tile(table, (repeats, 1)), elders)
        mutants = jax.vmap(functools.partial(mutation.mutated, layout, study))(copies, *chance)
        children = jax.vmap(confined)(mutants)
        everyone = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), elders, children)
        scores = jnp.concatenate([elder_scores, score(children)])
        # Twins have equal scores. Only the first of them counts, or one point would fill all places.
        is_twin = row_sums(((scores[None] == scores[:, None]) & np.tri(len(scores), k=-1, dtype=bool)).astype(jnp.float32)) > 0
        top_scores, rows = jax.lax.top_k(jnp.where(is_twin, -jnp.inf, scores), N_PARENTS)
        return (jax.tree.map(lambda table: table[rows], everyone), top_scores), None

    unscored = parents, jnp.full(N_PARENTS, -jnp.inf, jnp.float32)
    (found, _), _ = jax.lax.scan(one_round, varying_together(unscored, key, radius), (strengths, Dice(*dice)))
    return jax.tree.map(lambda table: table[0], found)
