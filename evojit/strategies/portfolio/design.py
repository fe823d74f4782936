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
_TOO_LATE = 0.5  # of the budget: a search that takes over after that stays near the incumbent it is given
_BUDGET_PER_TRIAL = 3  # on a tiny budget the design takes at most a third


def latin_hypercube(layout: Layout, key: jax.Array) -> jax.Array:
    """(_SIZE, n_variables) fractions. Each column has one in each of _SIZE equal parts of (0, 1)."""
    shape = _SIZE, layout.n_variables
    order, jitter = random.uniforms(key, shape, shape)
    parts = jnp.sum(order[None] < order[:, None], axis=1, dtype=float_dtype())
    return (parts + jitter) / _SIZE


def is_due(study: Study) -> jax.Array:
    """Whether the next point belongs to the design. It goes on until half of it has been told."""
    usual_size = jnp.clip(study.budget.size // _BUDGET_PER_TRIAL, 1, _SIZE)
    size = jnp.where(study.progress < _TOO_LATE, usual_size, 1)
    return (_n_begun(study) < size) | (2 * study.n_told < size)


def propose(layout: Layout, study: Study, hypercube: jax.Array, uniforms: jax.Array) -> Sample:
    """The next point. A first round that is larger than the hypercube is filled up with uniform points."""
    n_begun = _n_begun(study)
    places = jnp.where(n_begun < _SIZE, row_of(hypercube, n_begun), uniforms)
    return select(n_begun == 0, study.incumbent, mutation.placed(layout, study, places))


def _n_begun(study: Study) -> jax.Array:
    """Trials that were told without an ask, as in a warm start, take the place of points of the design."""
    return jnp.maximum(study.asks, study.n_told + jnp.sum(study.under_way.is_used, dtype=jnp.int32))
