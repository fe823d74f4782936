"""`auto` without models: episodes of CatCMAwM, of three kinds, that race the best so far.

The first episode is plain CatCMAwM. After it the kinds take turns by their shares of the budget, and one that
sets a record is owed its share anew:

- A *far* episode searches all variables from an unexplored start.
- A *near* episode pins the categories to an unexplored neighbour of a good end, and searches the numbers
  from that end's. It compares categories at their own best numbers, which is what strong interaction needs
  (the bilevel idea of Ong, Shirakawa, Akimoto, arXiv 2606.12885).
- A *climb* changes one or two variables of the best point at a time, for as long as that gains.

An episode is reviewed after each window of generations. It is dropped once its values move too little,
against the gap to the record, to close it. Only an episode that holds the record is run to convergence.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax.batching import select, update_if
from evojit._jax.random import fold_in
from evojit.space import Point, Start, float_dtype
from evojit.strategies.base import Kernel
from evojit.strategies.incumbent import Incumbent, Merit, agree, ranking_merits, score
from evojit.strategies.restarts import episodes, mutation, wrapper

FAR, NEAR, CLIMB = (np.int32(kind) for kind in range(3))

_WINDOW, _WINDOW_PER_NUMBER = 3, 5  # generations, and evaluations per real or integer variable
_SETTLED = 2  # windows with one best value, after which an episode has converged
# Of the budget, where far episodes have 1. Near ones are worth less with no categories to pin, and climbs get
# as much as far ones in a discrete space.
_NEAR_SHARE, _UNPINNED_NEAR_SHARE, _CLIMB_SHARE = 2.0, 0.5, 0.4

# An episode is dropped when the gap is this many times its values' range over a window. The factor grows
# with each visit to the same categories, so that slow descents get their turn in the end.
_NEAR_PATIENCE, _FAR_PATIENCE, _PATIENCE_PER_VISIT, _MOST_VISITS = 5.0, 100.0, 2.0, 6


class Explorer(struct.PyTreeNode):
    """Restarts, with the state of the race."""

    restarts: wrapper.Restarts
    kind: jax.Array  # of the episode
    spent: jax.Array  # (3,) the windows that each kind has had, divided by its share
    age: jax.Array  # generations since the last review
    low: jax.Array  # (2,) the least violation and value of the generations' bests in this window
    high: jax.Array  # (2,) the greatest
    movement: jax.Array  # high - low of the window before
    mark: jax.Array  # the episode's score at the last review


def explorer_kernel(inner: Kernel) -> Kernel:
    """Episodes of an evolution strategy's kernel."""
    layout, book = inner.layout, wrapper.bookkeeping(inner)
    n_numbers = layout.n_continuous + layout.n_integer
    window = math.ceil(_WINDOW + _WINDOW_PER_NUMBER * n_numbers / inner.population_size)

    def init(key: jax.Array, start: Start) -> Explorer:
        zero, pair = jnp.zeros((), jnp.int32), jnp.zeros(2, float_dtype())
        return Explorer(
            book.init(key, start), zero, jnp.zeros(3, pair.dtype), zero, pair, pair, pair[0], pair[0]
        )

    def ask(key: jax.Array, state: Explorer) -> tuple[Point, Explorer]:
        # All runs of a batch come up for review together, so the other generations skip its cost.
        state = update_if(state.age >= window, lambda due: _review(inner, key, due), state)
        points, asked = book.ask(key, state.restarts)

        def climb(_: Point) -> Point:
            return mutation.mutants(layout, key, asked.start, book.best(asked).point, inner.population_size)

        points = update_if(state.kind == CLIMB, climb, points)
        return points, state.replace(restarts=asked.replace(episode=asked.episode.replace(pending=points)))

    def tell(state: Explorer, values: jax.Array, constraints: jax.Array) -> Explorer:
        merits = ranking_merits(values, constraints)
        violation = merits.violation.min()
        generation = Merit(jnp.where(merits.violation == violation, merits.value, jnp.inf).min(), violation)
        return _noted(state.replace(restarts=book.tell(state.restarts, values, constraints)), generation)

    def learn(state: Explorer, *told: Any) -> Explorer:
        assert book.learn is not None
        later = state.replace(restarts=book.learn(state.restarts, *told))
        is_full = state.restarts.inbox.size == inner.population_size - 1
        return select(is_full, _noted(later, later.restarts.inbox), later)

    def adopt(state: Explorer, best: Incumbent, evaluations: jax.Array) -> Explorer:
        assert book.adopt is not None
        return state.replace(restarts=book.adopt(state.restarts, best, evaluations))

    return book.core()._replace(
        name=f"explorer({inner.name})",
        init=init,
        ask=ask,
        tell=tell,
        learn=learn,
        adopt=adopt,
        redirection=book.redirection and book.redirection.within("restarts"),
        best=lambda state: book.best(state.restarts),
        should_stop=lambda state: book.should_stop(state.restarts),
        diagnostics=lambda state: book.diagnostics(state.restarts),
    )


def _noted(state: Explorer, generation: Any) -> Explorer:
    """Count a generation, whose best point had this violation and value by `ranking_merits`."""
    seen = jnp.nan_to_num(jnp.stack([generation.violation, generation.value]))
    return state.replace(
        age=state.age + 1,
        low=jnp.where(state.age == 0, seen, jnp.minimum(state.low, seen)),
        high=jnp.where(state.age == 0, seen, jnp.maximum(state.high, seen)),
    )


def _movement_and_gap(state: Explorer, found: Incumbent) -> tuple[jax.Array, jax.Array]:
    """How far the episode's score has moved in this window, and by how much it is behind the record.

    The score is the value once the episode is feasible, and the violation before that. While all its
    evaluations fail, it is the violation of those, which has to reach 0.
    """
    earlier = state.restarts.earlier
    is_feasible = found.violation == 0
    has_only_failed = (found.value == jnp.inf) & ~is_feasible

    of_violations, of_values = state.high - state.low
    largest = jnp.finfo(of_values.dtype).max
    # The "value" of a generation that failed is a violation, which cannot be compared with real values.
    is_incomparable = (state.high[0] == largest) & ~has_only_failed
    movement = jnp.where(is_feasible | has_only_failed, of_values, of_violations)

    to_record = jnp.where(is_feasible, found.value - earlier.value, found.violation - earlier.violation)
    is_guided = has_only_failed & (state.low[1] > 0) & (earlier.value < jnp.inf)
    gap = jnp.where(is_guided, state.low[1], to_record)
    holds_the_record = (state.restarts.count == 0) | (is_feasible & (earlier.violation > 0))
    return (
        jnp.where(is_incomparable, largest, jnp.nan_to_num(movement)),
        jnp.where(holds_the_record, -1.0, gap),
    )


def _review(inner: Kernel, key: jax.Array, state: Explorer) -> Explorer:
    """Let the episode go on for another window, or begin the next."""
    layout, past, found = inner.layout, state.restarts, inner.best(state.restarts.episode)
    is_first, is_near, is_feasible = past.count == 0, state.kind == NEAR, found.violation == 0
    movement, gap = _movement_and_gap(state, found)
    is_record = (gap < 0) & ~agree(score(found), score(past.earlier))

    visits = jnp.minimum(episodes.visits(layout, past.memory, found.point.c), _MOST_VISITS)
    patience = jnp.where(is_near, _NEAR_PATIENCE, _FAR_PATIENCE).astype(gap.dtype)
    patience *= _PATIENCE_PER_VISIT ** visits.astype(gap.dtype)
    # While the movement still grows, the step size is catching up and the episode cannot be judged.
    is_lost = (gap / patience > movement) & (movement <= state.movement)
    # On a plateau of the violation, nothing leads to a feasible point.
    is_lost |= ~is_feasible & (movement + state.movement == 0) & (score(found) == state.mark)
    # There is no need to wait for the margins' rare changes, which the climbs make.
    converged = inner.should_stop(past.episode) | (past.episode.progress.lead >= _SETTLED * state.age)
    again = episodes.is_revisit(layout, past.start, past.memory, found)
    is_climb = state.kind == CLIMB
    is_over = jnp.where(is_climb, ~is_record | agree(score(found), state.mark), converged | again | is_lost)

    has_pins = layout.n_categorical > 0 and layout.n_variables > layout.n_categorical
    shares = jnp.array(
        [1.0, _NEAR_SHARE if has_pins else _UNPINNED_NEAR_SHARE, _CLIMB_SHARE if layout.n_continuous else 1.0]
    ).astype(gap.dtype)
    is_own = (np.arange(3, dtype=np.int32) == state.kind) & ~is_first
    spent = state.spent + jnp.where(is_own, 1 / shares, 0.0)
    state = state.replace(
        spent=spent, age=jnp.zeros_like(state.age), movement=movement, mark=jnp.nan_to_num(score(found))
    )
    restarts = wrapper.close_episode(inner, past, converged & ~is_climb, again | (is_climb & ~is_record))
    # A climb that fails says nothing about the other basins.
    memory = restarts.memory.replace(repeats=past.memory.repeats, visits=past.memory.visits)
    restarts = restarts.replace(memory=select(is_climb & ~is_record, memory, restarts.memory))
    spent = jnp.where(is_own & is_record, spent.min(), spent)
    closed = state.replace(restarts=restarts, spent=spent - spent.min(), movement=jnp.zeros_like(movement))
    return select(
        is_over, _next_episode(inner, key, closed, is_climb & is_record & (layout.n_continuous > 0)), state
    )


def _next_episode(inner: Kernel, key: jax.Array, state: Explorer, polishes: jax.Array) -> Explorer:
    """After a climb that has set a record, a near episode at that very point `polishes` it."""
    layout, past = inner.layout, state.restarts
    kind = jnp.where(polishes, NEAR, CLIMB - jax.lax.argmin(state.spent[::-1], 0, jnp.int32))
    far = episodes.far_start(layout, fold_in(key, 0), past.start, past.memory)
    near = episodes.near_start(layout, fold_in(key, 0), past.start, past.memory, polishes)
    held = jnp.where(
        (kind == NEAR) & (layout.n_variables > layout.n_categorical), jnp.iinfo(jnp.int32).max, 0
    )
    restarts = wrapper.begin_episode(inner, key, past, *select(kind == FAR, far, near), held)
    return state.replace(restarts=restarts, kind=kind)
