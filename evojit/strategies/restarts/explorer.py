"""The engine of `auto` without models: episodes of CatCMAwM, each dropped once it cannot catch up.

The *record* is the best point of the finished episodes. The first episode is plain CatCMAwM. After it, three
kinds of episode take turns according to their shares of the budget. When an episode beats the record, what
its kind has spent is forgiven.

- A *far* episode searches all variables from an unexplored start.
- A *near* episode pins the categories to an unexplored neighbour of a good end, and searches the numbers
  from that end's. It compares categories at their own best numbers, which is what strong interaction needs
  (the bilevel idea of Ong, Shirakawa, Akimoto, arXiv 2606.12885).
- A *climb* changes one or two variables of the best point at a time, for as long as that gains.

An episode is reviewed after each *window* of generations. Its *movement* is the range of its generations'
best scores over the window, and its *gap* is how far it is behind the record. It is dropped once the movement
is too small to close the gap. So only an episode that is ahead of the record is run to convergence.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax.batching import select, update_if
from evojit._jax.random import fold_in
from evojit.space import Layout, Point, Start, float_dtype
from evojit.strategies.base import Kernel
from evojit.strategies.incumbent import Incumbent, Merit, agree, ranking_merits, score
from evojit.strategies.restarts import episodes, mutation, wrapper

_N_KINDS = 3
FAR, NEAR, CLIMB = (np.int32(kind) for kind in range(_N_KINDS))

# A window has this many generations, and this many more evaluations for each real or integer variable.
_WINDOW = 3
_WINDOW_PER_NUMBER = 5
_SETTLED_WINDOWS = 2  # An episode has converged after so many windows with one best value.

# These are shares of the budget, where far episodes have 1. Near episodes are worth less if there are no
# categories to pin. In a space without reals, climbs get as much as far episodes.
_NEAR_SHARE = 2.0
_UNPINNED_NEAR_SHARE = 0.5
_CLIMB_SHARE = 0.4

# An episode is dropped when its gap is more than its *patience* times its movement. The patience grows with
# each visit to the same categories, up to a limit, so that slow descents get their turn in the end.
_NEAR_PATIENCE = 5.0
_FAR_PATIENCE = 100.0
_PATIENCE_PER_VISIT = 2.0
_MOST_COUNTED_VISITS = 6

_VIOLATION, _VALUE = 0, 1  # the entries of `Explorer.low` and `Explorer.high`


class Explorer(struct.PyTreeNode):
    """The episodes, with what is needed to review the current one and to choose the next."""

    restarts: wrapper.Restarts
    kind: jax.Array  # that of the current episode: FAR, NEAR or CLIMB
    spent: jax.Array  # (3,), the windows that each kind has had, divided by its share
    age: jax.Array  # the number of generations since the last review
    low: jax.Array  # (2,), the least violation and the least value of the generations' bests in this window
    high: jax.Array  # (2,), the greatest of each
    movement: jax.Array  # the movement of the previous window
    mark: jax.Array  # the episode's score at the last review


class _Verdict(NamedTuple):
    """What a review finds of the current episode."""

    movement: jax.Array
    is_record: jax.Array  # whether it has beaten the record by more than rounding
    has_converged: jax.Array
    is_revisit: jax.Array  # whether it has descended into an exhausted basin
    is_climb: jax.Array
    is_over: jax.Array


def explorer_kernel(inner: Kernel) -> Kernel:
    """Return the kernel that runs episodes of `inner`, which is one of the CMA family."""
    layout = inner.layout
    episodic = wrapper.bookkeeping(inner)
    n_numbers = layout.n_continuous + layout.n_integer
    window = math.ceil(_WINDOW + _WINDOW_PER_NUMBER * n_numbers / inner.population_size)

    def init(key: jax.Array, start: Start) -> Explorer:
        zero = jnp.zeros((), jnp.int32)
        pair = jnp.zeros(2, float_dtype())
        return Explorer(
            restarts=episodic.init(key, start),
            kind=zero,
            spent=jnp.zeros(_N_KINDS, pair.dtype),
            age=zero,
            low=pair,
            high=pair,
            movement=pair[0],
            mark=pair[0],
        )

    def ask(key: jax.Array, state: Explorer) -> tuple[Point, Explorer]:
        # All runs of a batch come up for review together, so the other generations skip its cost.
        state = update_if(state.age >= window, lambda due: _review(inner, key, due), state)
        samples, restarts = episodic.ask(key, state.restarts)

        def mutants_instead(_: Point) -> Point:
            parent = episodic.best(restarts).point
            return mutation.mutants(layout, key, restarts.start, parent, inner.population_size)

        points = update_if(state.kind == CLIMB, mutants_instead, samples)
        episode = restarts.episode.replace(pending=points)
        return points, state.replace(restarts=restarts.replace(episode=episode))

    def tell(state: Explorer, values: jax.Array, constraints: jax.Array) -> Explorer:
        merits = ranking_merits(values, constraints)
        violation = merits.violation.min()
        value = jnp.where(merits.violation == violation, merits.value, jnp.inf).min()
        told = state.replace(restarts=episodic.tell(state.restarts, values, constraints))
        return _count_generation(told, Merit(value, violation))

    def learn(state: Explorer, *trial: Any) -> Explorer:
        assert episodic.learn is not None
        told = state.replace(restarts=episodic.learn(state.restarts, *trial))
        has_ended_generation = state.restarts.inbox.size == inner.population_size - 1
        inbox = told.restarts.inbox
        return select(
            has_ended_generation, _count_generation(told, Merit(inbox.value, inbox.violation)), told
        )

    def adopt(state: Explorer, best: Incumbent, evaluations: jax.Array) -> Explorer:
        assert episodic.adopt is not None
        return state.replace(restarts=episodic.adopt(state.restarts, best, evaluations))

    return episodic.core()._replace(
        name=f"explorer({inner.name})",
        init=init,
        ask=ask,
        tell=tell,
        learn=learn,
        adopt=adopt,
        redirection=episodic.redirection and episodic.redirection.within("restarts"),
        best=lambda state: episodic.best(state.restarts),
        should_stop=lambda state: episodic.should_stop(state.restarts),
        diagnostics=lambda state: episodic.diagnostics(state.restarts),
    )


def _count_generation(state: Explorer, best: Merit) -> Explorer:
    """Add a generation to the window, given the merit of its best point by `ranking_merits`."""
    seen = jnp.nan_to_num(jnp.stack([best.violation, best.value]))
    return state.replace(
        age=state.age + 1,
        low=jnp.where(state.age == 0, seen, jnp.minimum(state.low, seen)),
        high=jnp.where(state.age == 0, seen, jnp.maximum(state.high, seen)),
    )


def _review(inner: Kernel, key: jax.Array, state: Explorer) -> Explorer:
    """Let the episode go on for another window, or close it and begin the next."""
    layout = inner.layout
    found = inner.best(state.restarts.episode)
    is_first = state.restarts.count == 0
    verdict = _judge(inner, state, found)

    # The window is charged to the episode's kind, except in the first episode.
    shares = jnp.array(_budget_shares(layout)).astype(found.value.dtype)
    is_charged = (np.arange(_N_KINDS, dtype=np.int32) == state.kind) & ~is_first
    continued = state.replace(
        spent=state.spent + jnp.where(is_charged, 1 / shares, 0.0),
        age=jnp.zeros_like(state.age),
        movement=verdict.movement,
        mark=jnp.nan_to_num(score(found)),
    )

    restarts = _closed_episode(inner, state.restarts, verdict)
    spent = jnp.where(is_charged & verdict.is_record, continued.spent.min(), continued.spent)
    closed = continued.replace(
        restarts=restarts, spent=spent - spent.min(), movement=jnp.zeros_like(verdict.movement)
    )
    should_polish = verdict.is_climb & verdict.is_record & (layout.n_continuous > 0)
    return select(verdict.is_over, _next_episode(inner, key, closed, should_polish), continued)


def _judge(inner: Kernel, state: Explorer, found: Incumbent) -> _Verdict:
    """Judge the current episode, whose best point is `found`, at the end of a window."""
    layout = inner.layout
    restarts = state.restarts
    is_near = state.kind == NEAR
    is_feasible = found.violation == 0
    movement, gap = _movement_and_gap(state, found)
    is_record = (gap < 0) & ~agree(score(found), score(restarts.earlier))

    visits = jnp.minimum(episodes.visits(layout, restarts.memory, found.point.c), _MOST_COUNTED_VISITS)
    patience = jnp.where(is_near, _NEAR_PATIENCE, _FAR_PATIENCE).astype(gap.dtype)
    patience *= _PATIENCE_PER_VISIT ** visits.astype(gap.dtype)
    # While the movement still grows, the step size is catching up and the episode cannot be judged.
    is_too_slow = (gap / patience > movement) & (movement <= state.movement)
    # On a plateau of the violation, nothing leads to a feasible point.
    is_stuck = ~is_feasible & (movement + state.movement == 0) & (score(found) == state.mark)
    is_hopeless = is_too_slow | is_stuck

    # The episode need not wait for the margins' rare changes as the inner test does, since climbs make those.
    episode = restarts.episode
    has_converged = inner.should_stop(episode) | (episode.progress.lead >= _SETTLED_WINDOWS * state.age)
    is_revisit = episodes.is_revisit(layout, restarts.start, restarts.memory, found)
    is_climb = state.kind == CLIMB
    has_stopped_gaining = ~is_record | agree(score(found), state.mark)
    is_over = jnp.where(is_climb, has_stopped_gaining, has_converged | is_revisit | is_hopeless)
    return _Verdict(movement, is_record, has_converged, is_revisit, is_climb, is_over)


def _movement_and_gap(state: Explorer, found: Incumbent) -> tuple[jax.Array, jax.Array]:
    """Return how far the episode's score has moved in this window, and how far it is behind the record.

    The score is the value once the episode is feasible, and the violation before that. While all its
    evaluations fail, the score is the violation of those, which has to reach 0.
    """
    record = state.restarts.earlier
    is_feasible = found.violation == 0
    has_only_failed = (found.value == jnp.inf) & ~is_feasible

    violation_range, value_range = state.high - state.low
    largest = jnp.finfo(value_range.dtype).max
    # A generation in which all failed has the largest violation, and its true violation as its "value". That
    # cannot be compared with the real values of other generations.
    is_incomparable = (state.high[_VIOLATION] == largest) & ~has_only_failed
    movement = jnp.where(is_feasible | has_only_failed, value_range, violation_range)

    behind_record = jnp.where(is_feasible, found.value - record.value, found.violation - record.violation)
    is_led_by_failures = has_only_failed & (state.low[_VALUE] > 0) & (record.value < jnp.inf)
    gap = jnp.where(is_led_by_failures, state.low[_VALUE], behind_record)
    is_clearly_ahead = (state.restarts.count == 0) | (is_feasible & (record.violation > 0))
    return (
        jnp.where(is_incomparable, largest, jnp.nan_to_num(movement)),
        jnp.where(is_clearly_ahead, -1.0, gap),
    )


def _budget_shares(layout: Layout) -> list[float]:
    """Return the shares of the budget of far episodes, near episodes and climbs."""
    can_pin = 0 < layout.n_categorical < layout.n_variables
    return [
        1.0,
        _NEAR_SHARE if can_pin else _UNPINNED_NEAR_SHARE,
        _CLIMB_SHARE if layout.n_continuous else 1.0,
    ]


def _closed_episode(inner: Kernel, restarts: wrapper.Restarts, verdict: _Verdict) -> wrapper.Restarts:
    """Move the episode into the memory. A climb exhausts no basin, and adds an end only if it is a record."""
    is_exhausted = verdict.has_converged & ~verdict.is_climb
    is_known = verdict.is_revisit | (verdict.is_climb & ~verdict.is_record)
    closed = wrapper.close_episode(inner, restarts, is_exhausted, is_known)
    # A climb that fails says nothing about the other basins, so it neither votes nor counts as a visit.
    uncounted = closed.memory.replace(repeats=restarts.memory.repeats, visits=restarts.memory.visits)
    return closed.replace(memory=select(verdict.is_climb & ~verdict.is_record, uncounted, closed.memory))


def _next_episode(inner: Kernel, key: jax.Array, state: Explorer, should_polish: jax.Array) -> Explorer:
    """Begin an episode of the kind that has spent least of its share.

    After a climb that has set a record, `should_polish` asks instead for a near episode at that very point.
    """
    layout = inner.layout
    restarts = state.restarts
    least_spent = CLIMB - jax.lax.argmin(state.spent[::-1], 0, jnp.int32)  # On a tie it is the later kind.
    kind = jnp.where(should_polish, NEAR, least_spent)
    far = episodes.far_start(layout, fold_in(key, 0), restarts.start, restarts.memory)
    near = episodes.near_start(layout, fold_in(key, 0), restarts.start, restarts.memory, should_polish)
    should_pin = (kind == NEAR) & (layout.n_variables > layout.n_categorical)
    pinned_for = jnp.where(should_pin, jnp.iinfo(jnp.int32).max, 0)
    start, c = select(kind == FAR, far, near)
    return state.replace(
        restarts=wrapper.begin_episode(inner, key, restarts, start, c, pinned_for), kind=kind
    )
