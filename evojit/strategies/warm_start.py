"""ICatCMA's warm start: the Gaussian learns what suits all categories before any is preferred.

It draws the categories uniformly, as the paper's start does, whatever probabilities the user began with:
the step size would follow a favoured category, and collapse before the others had been fitted.
"""

import math

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike

from evojit.space import Point, Start, float_dtype
from evojit.strategies import evolution, stopping
from evojit.strategies.base import Kernel
from evojit.strategies.batching import select

_CONVERGED = 1e-7  # of the largest size so far
_WINDOW = 250.0  # times l / lambda generations, half of the paper's warm start


class WarmSearch(struct.PyTreeNode):
    """A search, and the state of its warm start."""

    search: evolution.Search
    frozen: jax.Array  # whether the warm start is still going on
    generation: jax.Array  # counted while frozen
    largest: jax.Array  # the largest log size of the Gaussian so far
    milestone: jax.Array  # its log size when it had last halved or doubled
    since_milestone: jax.Array  # generations


def kernel(name: str, recipe: evolution.Recipe, generations: ArrayLike | None) -> Kernel:
    """Freeze the categorical distributions for so many generations or, given None, while that helps."""
    window = math.ceil(_WINDOW * recipe.encoding.size / recipe.population_size)

    def init(key: jax.Array, start: Start) -> WarmSearch:
        frozen = jnp.asarray(generations is None or jnp.asarray(generations) >= 1).astype(bool)
        count, size = jnp.zeros((), jnp.int32), jnp.zeros((), float_dtype())
        return WarmSearch(evolution.init(recipe, key, start), frozen, count, size, size, count)

    def ask(key: jax.Array, warm: WarmSearch) -> tuple[Point, WarmSearch]:
        points, search = evolution.ask(recipe, key, warm.search, shared=warm.frozen)
        return points, warm.replace(search=search)

    def tell(warm: WarmSearch, values: jax.Array, constraints: jax.Array) -> WarmSearch:
        search = evolution.tell(recipe, warm.search, values, constraints)
        held = search.replace(categories=warm.search.categories, progress=stopping.init())
        warm = warm.replace(
            search=select(warm.frozen, held, search),
            generation=warm.generation + warm.frozen.astype(jnp.int32),
        )
        if generations is not None:
            return warm.replace(frozen=(warm.generation + 1).astype(float_dtype()) <= generations)
        return _thaw_when_done(warm, window)

    plain = evolution.kernel(name, recipe)
    return plain._replace(
        init=init,
        ask=ask,
        tell=tell,
        best=lambda warm: plain.best(warm.search),
        should_stop=lambda warm: plain.should_stop(warm.search),
        diagnostics=lambda warm: plain.diagnostics(warm.search) | {"frozen": warm.frozen},
        recategorise=None,  # the warm start does the same job
    )


def _thaw_when_done(warm: WarmSearch, window: int) -> WarmSearch:
    """End the warm start once the Gaussian has converged, or has kept its size for a whole window."""
    assert warm.search.gaussian is not None
    size = jnp.log(warm.search.gaussian.step_size)
    largest = jnp.maximum(warm.largest, size)
    has_moved = (size < warm.milestone - math.log(2)) | (size > warm.largest)
    since_milestone = jnp.where(has_moved, 0, warm.since_milestone + 1)
    is_done = (size < largest + math.log(_CONVERGED)) | (since_milestone >= window)
    return warm.replace(
        frozen=warm.frozen & ~is_done,
        largest=largest,
        milestone=jnp.where(has_moved, size, warm.milestone),
        since_milestone=since_milestone,
    )
