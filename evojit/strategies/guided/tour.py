"""A solve in every branch of every Choice, before any other draw.

A branch with more variables looks worse until they are tuned, so neither a probe nor the process would choose
it. A *visit* is a draw of one point: the best so far, moved into a branch in which no solve has begun, whose
variables are at their best known values. The solve from there lasts until it cannot catch up, and that takes
the longer the more variables it has.
"""

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import row_of
from evojit.space import Layout
from evojit.space.choices import ANY
from evojit.strategies.guided.state import DRAW, Search
from evojit.strategies.trust_region.box import Sample

_RULED_OUT = 1e-6  # a branch to which the user gave less probability than this is not visited


def is_due(layout: Layout, search: Search) -> jax.Array:
    """Whether a branch still awaits its visit."""
    return _claims(layout, search).max() > _RULED_OUT


def steered(layout: Layout, search: Search, sample: Sample) -> Sample:
    """The sample, moved into the branch that is being visited if there is one."""
    if layout.branches is None:
        return sample
    needs = _needs(layout, search)
    return sample._replace(categories=jnp.where(needs == ANY, sample.categories, needs))


def visited(layout: Layout, search: Search) -> jax.Array:
    """(n_categorical, max_categories) what the visit counts for, even if it found no new point there."""
    return _needs(layout, search)[:, None] == np.arange(layout.max_categories, dtype=np.int32)[None]


def _needs(layout: Layout, search: Search) -> jax.Array:
    """The categories that lead to the branch of the present visit: the likeliest of those that await one."""
    assert layout.branches is not None
    is_visit = (search.schedule.phase == DRAW) & ~search.draw.redraws.any() & is_due(layout, search)
    branch = 1 + jax.lax.argmax(_claims(layout, search), 0, jnp.int32)
    return row_of(jnp.asarray(layout.branches.needs), jnp.where(is_visit, branch, 0))


def _claims(layout: Layout, search: Search) -> jax.Array:
    """For each branch but the trunk, the start's probability of it; 0 once a solve has begun in it."""
    assert layout.branches is not None
    needs, draw = layout.branches.needs[1:], search.draw
    steps = jnp.where(needs == ANY, 1.0, draw.probabilities[np.arange(layout.n_categorical)[None], needs])
    selectors, categories = np.transpose([route[-1] for route in layout.branches.routes[1:]])
    return jnp.where(draw.solves[selectors, categories] == 0, steps.prod(1), 0.0)
