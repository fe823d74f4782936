"""Restarts for any strategy, and the bookkeeping of episodes.

An episode may begin with its categories *pinned*: for some generations every point then has the same
categories, so that the numbers can be fitted to them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from evojit._jax.batching import select, update_if
from evojit._jax.random import fold_in
from evojit.space import Point, Start
from evojit.strategies.base import Kernel, Redirection, Strategy, searchable
from evojit.strategies.blueprints import wrapped
from evojit.strategies.cma import stopping
from evojit.strategies.incumbent import Incumbent, best_of, better_of, is_ahead, ranking_merits
from evojit.strategies.precisions import in_any_precision
from evojit.strategies.restarts import episodes


class RestartsInbox(NamedTuple):
    """A count of the points told one by one since the last full population of them, with their best merit."""

    # The count starts below zero after a restart, while points of the previous episode may still come in.
    size: jax.Array
    violation: jax.Array  # These two are the merit of the best point, as `ranking_merits` gives it.
    value: jax.Array


class Restarts(struct.PyTreeNode):
    """The episode under way, and what came before it."""

    episode: Any  # the inner kernel's search
    pinned: jax.Array  # (n_categorical,), the categories on which the episode began
    pinned_for: jax.Array  # the number of generations for which it still has to keep them
    count: jax.Array  # the number of finished episodes
    start: Start  # the start of the first episode
    earlier: Incumbent  # the best point of the finished episodes
    memory: episodes.EpisodeMemory
    inbox: RestartsInbox


@in_any_precision
def with_restarts(strategy: Strategy) -> Strategy:
    """Return a strategy that starts the given one again whenever it has converged or stagnated.

    Each such run is an *episode*. An episode also ends when it descends into a basin in which an earlier one
    converged. The next episode starts on the least visited categories, far from where the earlier ones ended.
    `best` is the best of all episodes. `should_stop` is true only when most of many episodes agree, or when
    one has run off to infinity.

    There are two limits:

    - Only the strategy's `kernel` is restarted. A function that you have set with `strategy._replace(...)`,
      such as a `tell` of your own, is not called. Replace the kernel's function instead, as in
      `to_strategy(strategy.kernel._replace(tell=...))`.
    - Under `allowed=`, a restarted `auto` on models still evaluates only allowed points, but it does not
      learn where the forbidden ones lie.

    >>> import evojit
    >>> evojit.with_restarts(evojit.catcma(evojit.Real(-5, 5, shape=2))).population_size
    6
    """
    if not isinstance(strategy, Strategy):
        raise TypeError(f"with_restarts takes a Strategy, such as evojit.catcma(space), but got {strategy!r}")
    if strategy.n_objectives > 1:
        raise ValueError("with_restarts takes one objective; for several use auto or como_catcmawm alone")
    return wrapped(strategy, _restarting)


def _restarting(kernel: Kernel) -> Kernel:
    """Return the kernel that checks, before each ask, whether to begin a new episode."""
    # The layout is made anew, so that the two precisions share none of its tables; see `precisions.py`.
    layout = searchable(kernel.layout.space)
    inner = kernel._replace(layout=layout)
    episodic = bookkeeping(inner)
    n_numbers = layout.n_continuous + layout.n_integer
    generations_to_settle = 0
    if n_numbers:
        generations_to_settle = 2 * round(stopping.patience(n_numbers, inner.population_size, None))

    def ask(key: jax.Array, state: Restarts) -> tuple[Point, Restarts]:
        has_converged = inner.should_stop(state.episode)
        is_revisit = episodes.is_revisit(layout, state.start, state.memory, inner.best(state.episode))

        def restart(state: Restarts) -> Restarts:
            closed = close_episode(inner, state, has_converged, is_revisit)
            start, c = episodes.far_start(layout, fold_in(key, 0), closed.start, closed.memory)
            # Left free, the categories would go back to those that suit unfitted numbers. But that is also
            # how they are optimised, so only every other episode pins them until the numbers have settled.
            pinned_for = jnp.where(closed.count % 2 == 1, generations_to_settle, 0)
            return begin_episode(inner, fold_in(key, 1), closed, start, c, pinned_for)

        return episodic.ask(key, update_if(has_converged | is_revisit, restart, state))

    return episodic._replace(ask=ask)


def bookkeeping(inner: Kernel) -> Kernel:
    """Return a kernel that runs the inner one on `Restarts` states.

    It never ends an episode. The caller does that, by `close_episode` and `begin_episode`.
    """

    def init(key: jax.Array, start: Start) -> Restarts:
        episode = inner.init(key, start)
        zero = jnp.zeros((), jnp.int32)
        # Zeros keep the state finite; `best` ignores them until an episode has ended.
        nothing = jax.tree.map(jnp.zeros_like, inner.best(episode))
        return Restarts(
            episode,
            pinned=nothing.point.c,
            pinned_for=zero,
            count=zero,
            start=start,
            earlier=nothing,
            memory=episodes.init(inner.layout, nothing),
            inbox=RestartsInbox(zero, nothing.violation, nothing.value),
        )

    def ask(key: jax.Array, state: Restarts) -> tuple[Point, Restarts]:
        points, episode = inner.ask(key, state.episode)
        if inner.recategorise is not None:
            points = points._replace(c=jnp.where(state.pinned_for > 0, state.pinned[None], points.c))
            episode = inner.recategorise(episode, points.c)
        return points, state.replace(episode=episode)

    def tell(state: Restarts, values: jax.Array, constraints: jax.Array) -> Restarts:
        episode = inner.tell(state.episode, values, constraints)
        return state.replace(episode=episode, pinned_for=jnp.maximum(state.pinned_for - 1, 0))

    def learn(state: Restarts, point: Point, value: jax.Array, constraints: jax.Array) -> Restarts:
        assert inner.learn is not None
        told = best_of(jax.tree.map(lambda leaf: leaf[None], point), value[None], constraints[None])
        # A late point of an earlier episode would draw this one back there, so it is ignored unless it beats
        # the earlier episodes.
        is_stale = (state.inbox.size < 0) & ~is_ahead(told, state.earlier)
        size = state.inbox.size + 1
        merits = ranking_merits(value[None], constraints[None])
        merit = jax.tree.map(lambda leaf: jnp.nan_to_num(leaf[0]), merits)
        is_best = (size == 1) | is_ahead(merit, state.inbox)
        best_merit = select(
            is_best, (merit.violation, merit.value), (state.inbox.violation, state.inbox.value)
        )
        is_full = size == inner.population_size
        return state.replace(
            episode=select(is_stale, state.episode, inner.learn(state.episode, point, value, constraints)),
            pinned_for=jnp.maximum(state.pinned_for - is_full.astype(jnp.int32), 0),
            inbox=RestartsInbox(jnp.where(is_full, 0, size), *best_merit),
        )

    def adopt(state: Restarts, best: Incumbent, evaluations: jax.Array) -> Restarts:
        assert inner.adopt is not None
        return state.replace(episode=inner.adopt(state.episode, best, evaluations))

    def enlarge(fresh: Restarts, old: Restarts) -> Restarts:
        assert inner.enlarge is not None
        return old.replace(episode=inner.enlarge(fresh.episode, old.episode))

    def centre(state: Restarts) -> Point:
        assert inner.centre is not None
        point = inner.centre(state.episode)
        if inner.recategorise is None:
            return point
        return point._replace(c=jnp.where(state.pinned_for > 0, state.pinned, point.c))

    redirection = None
    if inner.redirection is not None:
        # `prepare` is left out. It changes the shape of a state, so every episode would need it, and
        # `begin_episode` calls `init` alone.
        redirection = Redirection(inner.redirection.redirect, are_new=inner.redirection.are_new)
        redirection = redirection.within("episode")
    return inner.core()._replace(
        redirection=redirection,
        name=f"with_restarts({inner.name})",
        init=init,
        ask=ask,
        tell=tell,
        best=lambda state: best(inner, state),
        should_stop=lambda state: episodes.is_pointless(state.start, state.memory, best(inner, state)),
        diagnostics=lambda state: inner.diagnostics(state.episode),
        centre=centre if inner.centre else None,
        learn=learn if inner.learn else None,
        adopt=adopt if inner.adopt else None,
        enlarge=enlarge if inner.enlarge else None,
    )


def best(inner: Kernel, state: Restarts) -> Incumbent:
    """Return the best point of all episodes, including the one under way."""
    current = inner.best(state.episode)
    return select(state.count > 0, better_of(state.earlier, current), current)


def close_episode(inner: Kernel, state: Restarts, has_converged: jax.Array, is_known: jax.Array) -> Restarts:
    """Count the episode as finished, and move its end into the memory, unless that end `is_known` already."""
    end = inner.best(state.episode)
    # The first episode began on no particular categories, so only those of its end count as visited.
    began_on = jnp.where(state.count > 0, state.pinned, end.point.c)
    memory = episodes.remember(
        inner.layout, state.start, state.memory, began_on, end, has_converged, is_known
    )
    return state.replace(earlier=best(inner, state), memory=memory, count=state.count + 1)


def begin_episode(
    inner: Kernel, key: jax.Array, state: Restarts, start: Start, c: jax.Array, pinned_for: jax.Array
) -> Restarts:
    """Begin an episode at `start`, with the categories pinned to c for so many generations."""
    # One population of the previous episode may still come in. But a search of one point at a time ignores
    # none, since it would ask for an ignored point again.
    n_late = inner.population_size if inner.population_size > 1 else 0
    inbox = state.inbox._replace(size=jnp.full_like(state.inbox.size, -n_late))
    episode = inner.init(key, start)
    return state.replace(episode=episode, pinned=c, pinned_for=pinned_for.astype(jnp.int32), inbox=inbox)
