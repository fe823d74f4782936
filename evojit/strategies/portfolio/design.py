"""The initial design: the starting point, and then a Latin hypercube (McKay, Beckman and Conover 1979)."""

import jax
import jax.numpy as jnp

from evojit._jax import random
from evojit._jax.arrays import row_of
from evojit._jax.batching import select
from evojit.space import Layout, float_dtype
from evojit.strategies.portfolio import mutation
from evojit.strategies.portfolio.study import Study
from evojit.strategies.trust_region.box import Sample

_SIZE = 8  # trials, from which the Gaussian process can begin
_TOO_LATE = 0.5  # of the budget. A search that takes over later has only its start for a design.
_BUDGET_PER_TRIAL = 3  # on a tiny budget the design takes at most a third


def latin_hypercube(layout: Layout, key: jax.Array) -> jax.Array:
    """Draw (_SIZE, n_variables) fractions. Each column has one in each of _SIZE equal strata of (0, 1)."""
    shape = _SIZE, layout.n_variables
    for_order, jitter = random.uniforms(key, shape, shape)
    strata = jnp.sum(for_order[None] < for_order[:, None], axis=1, dtype=float_dtype())  # random ranks
    return (strata + jitter) / _SIZE


def is_due(study: Study) -> jax.Array:
    """Return whether the next point belongs to the design.

    The design goes on past its size until half that many trials are told, so that the models have some data.
    """
    usual_size = jnp.clip(study.budget.size // _BUDGET_PER_TRIAL, 1, _SIZE)
    size = jnp.where(study.progress < _TOO_LATE, usual_size, 1)
    return (_n_begun(study) < size) | (2 * study.n_told < size)


def propose(layout: Layout, study: Study, hypercube: jax.Array, uniforms: jax.Array) -> Sample:
    """Return the next point: the start, then the rows of the hypercube, and after those a uniform one."""
    n_begun = _n_begun(study)
    fractions = jnp.where(n_begun < _SIZE, row_of(hypercube, n_begun), uniforms)
    return select(n_begun == 0, study.incumbent, mutation.at_fractions(layout, study, fractions))


def _n_begun(study: Study) -> jax.Array:
    """Count the trials so far. Those of a warm start, which had no ask, replace points of the design."""
    return jnp.maximum(study.asks, study.n_told + jnp.sum(study.under_way.is_used, dtype=jnp.int32))
