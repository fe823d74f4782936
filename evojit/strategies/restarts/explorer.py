"""The engine of `auto` for large budgets: episodes of CatCMAwM, of two kinds, that race the best so far.

The first episode is plain CatCMAwM. After it, two kinds share the budget equally, and one that sets a
record is owed its share anew:

- A *far* episode searches all variables from an unexplored start.
- A *near* episode pins the categories to an unexplored neighbour of a good end, and searches the numbers
  from that end's. It compares categories at their own best numbers, which is what strong interaction needs
  (the bilevel idea of Ong, Shirakawa, Akimoto, arXiv 2606.12885).

An episode is reviewed after each window of generations. It is dropped once its values move too little,
against the gap to the record, to close it. Only an episode that holds the record is run to convergence.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from evojit._jax.batching import select, update_if
from evojit._jax.random import fold_in
from evojit.space import Point, Start, float_dtype
from evojit.strategies.base import Kernel
from evojit.strategies.incumbent import Incumbent, agree, best_of, score
from evojit.strategies.restarts import episodes, wrapper

# An episode is dropped when the gap is this many times its values' range over a window. The factor grows
# with each visit to the same categories, so that slow descents get their turn in the end.
_NEAR_PATIENCE, _FAR_PATIENCE, _PATIENCE_PER_VISIT, _MOST_VISITS = 5.0, 100.0, 2.0, 6


class Explorer(struct.PyTreeNode):
    """Restarts, with the state of the race."""

    restarts: wrapper.Restarts
    near_lead: jax.Array  # the windows that near episodes have had more than far ones
    age: jax.Array  # generations since the last review
    low: jax.Array  # (2,) the least violation and value of the generations' bests in this window
    high: jax.Array  # (2,) the greatest
    movement: jax.Array  # high - low of the window before


def explorer_kernel(inner: Kernel) -> Kernel:
    """Episodes of an evolution strategy's kernel."""
    layout, book = inner.layout, wrapper.bookkeeping(inner)
    n_numbers = layout.n_continuous + layout.n_integer
    window = math.ceil(6 + 10 * n_numbers / inner.population_size)

    def init(key: jax.Array, start: Start) -> Explorer:
        zero, pair = jnp.zeros((), jnp.int32), jnp.zeros(2, float_dtype())
        return Explorer(book.init(key, start), zero, zero, pair, pair, pair[0])

    def ask(key: jax.Array, state: Explorer) -> tuple[Point, Explorer]:
        # All runs of a batch come up for review together, so the other generations skip its cost.
        state = update_if(state.age >= window, lambda due: _review(inner, key, due), state)
        points, asked = book.ask(key, state.restarts)
        return points, state.replace(restarts=asked)

    def tell(state: Explorer, values: jax.Array, constraints: jax.Array) -> Explorer:
        generation = best_of(state.restarts.episode.pending, values, constraints)
        return _noted(state.replace(restarts=book.tell(state.restarts, values, constraints)), generation)

    def learn(state: Explorer, *told: Any) -> Explorer:
        assert book.learn is not None
        later = state.replace(restarts=book.learn(state.restarts, *told))
        is_full = state.restarts.inbox.size == inner.population_size - 1
        return select(is_full, _noted(later, later.restarts.inbox), later)

    def adopt(state: Explorer, best: Incumbent, evaluations: jax.Array) -> Explorer:
        assert book.adopt is not None
        return state.replace(restarts=book.adopt(state.restarts, best, evaluations))

    return book._replace(
        name=f"explorer({inner.name})",
        init=init,
        ask=ask,
        tell=tell,
        learn=learn,
        adopt=adopt,
        best=lambda state: book.best(state.restarts),
        should_stop=lambda state: book.should_stop(state.restarts),
        diagnostics=lambda state: book.diagnostics(state.restarts),
    )


def _noted(state: Explorer, generation: Any) -> Explorer:
    """Count a generation, whose best point had this violation and value."""
    seen = jnp.nan_to_num(jnp.stack([generation.violation, generation.value]))
    return state.replace(
        age=state.age + 1,
        low=jnp.where(state.age == 0, seen, jnp.minimum(state.low, seen)),
        high=jnp.where(state.age == 0, seen, jnp.maximum(state.high, seen)),
    )


def _review(inner: Kernel, key: jax.Array, state: Explorer) -> Explorer:
    """Let the episode go on for another window, or begin the next."""
    past, found = state.restarts, inner.best(state.restarts.episode)
    is_first, is_near, is_feasible = past.count == 0, past.pinned_for > 0, found.violation == 0
    movement = jnp.nan_to_num(
        jnp.where(is_feasible, state.high[1] - state.low[1], state.high[0] - state.low[0])
    )
    gap = jnp.where(is_feasible, found.value - past.earlier.value, found.violation - past.earlier.violation)
    gap = jnp.where(is_first | (is_feasible & (past.earlier.violation > 0)), -1.0, gap)

    visits = jnp.minimum(episodes.visits(inner.layout, past.memory, found.point.c), _MOST_VISITS)
    patience = jnp.where(is_near, _NEAR_PATIENCE, _FAR_PATIENCE).astype(gap.dtype)
    patience *= _PATIENCE_PER_VISIT ** visits.astype(gap.dtype)
    # While the movement still grows, the step size is catching up and the episode cannot be judged.
    is_lost = (gap / patience > movement) & (movement <= state.movement)
    # With the categories pinned there is no margin to wait for.
    converged = inner.should_stop(past.episode) | (is_near & (past.episode.progress.lead >= state.age))
    again = episodes.is_revisit(past.start, past.memory, found)

    lead = jnp.where(is_first, 0, state.near_lead + jnp.where(is_near, 1, -1).astype(jnp.int32))
    state = state.replace(near_lead=lead, age=jnp.zeros_like(state.age), movement=movement)
    is_record = (gap < 0) & ~agree(score(found), score(past.earlier))
    closed = state.replace(
        restarts=wrapper.close_episode(inner, past, converged, again),
        near_lead=jnp.where(is_record & ~is_first, jnp.where(is_near, -1, 0).astype(jnp.int32), lead),
        movement=jnp.zeros_like(movement),
    )
    return select(converged | again | is_lost, _next_episode(inner, key, closed), state)


def _next_episode(inner: Kernel, key: jax.Array, state: Explorer) -> Explorer:
    layout, past = inner.layout, state.restarts
    far = episodes.far_start(layout, fold_in(key, 0), past.start, past.memory)
    near = episodes.near_start(layout, fold_in(key, 0), past.start, past.memory)
    is_near = (state.near_lead < 0) & (layout.n_variables > layout.n_categorical)
    held = jnp.where(is_near, jnp.iinfo(jnp.int32).max, 0)
    return state.replace(restarts=wrapper.begin_episode(inner, key, past, *select(is_near, near, far), held))
