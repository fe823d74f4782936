"""Restarts for any strategy."""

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


class Inbox(NamedTuple):
    """The points that were told one by one, since a population's worth was last complete."""

    size: jax.Array  # negative while the points that were under way at a restart may still come in
    violation: jax.Array  # of the best of them, as `ranking_merits` gives it
    value: jax.Array


class Restarts(struct.PyTreeNode):
    """The episode under way, and what came before it."""

    episode: Any
    pinned: jax.Array  # (n_categorical,) the categories on which it began
    pinned_for: jax.Array  # the generations for which it still has to keep them
    count: jax.Array  # of finished episodes
    start: Start  # of the first episode
    earlier: Incumbent  # the best of the finished episodes
    memory: episodes.Memory
    inbox: Inbox


@in_any_precision
def with_restarts(strategy: Strategy) -> Strategy:
    """The same strategy, started again whenever it has converged or stagnated.

    An episode also ends when it comes down into a basin that an earlier one exhausted. The next starts on
    the least visited categories, far from the earlier ends. `best` is the best of all episodes, and
    `should_stop` fires only when most of many episodes agree, or one has run off to infinity.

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
    inner = kernel._replace(layout=searchable(kernel.layout.space))  # of this precision alone
    layout, book = inner.layout, bookkeeping(inner)
    n_numbers = layout.n_continuous + layout.n_integer
    settling = 2 * round(stopping.patience(n_numbers, inner.population_size, None)) if n_numbers else 0

    def ask(key: jax.Array, state: Restarts) -> tuple[Point, Restarts]:
        converged = inner.should_stop(state.episode)
        again = episodes.is_revisit(layout, state.start, state.memory, inner.best(state.episode))

        def restart(state: Restarts) -> Restarts:
            state = close_episode(inner, state, converged, again)
            start, c = episodes.far_start(layout, fold_in(key, 0), state.start, state.memory)
            # Left free, the categories would go back to those that suit unfitted numbers. But that is also
            # how they are optimised, so only every other episode holds them until the numbers have settled.
            held = jnp.where(state.count % 2 == 1, settling, 0)
            return begin_episode(inner, fold_in(key, 1), state, start, c, held)

        return book.ask(key, update_if(converged | again, restart, state))

    return book._replace(ask=ask)


def bookkeeping(inner: Kernel) -> Kernel:
    """The kernel on `Restarts` states. Ending an episode and beginning the next are left to the caller."""

    def init(key: jax.Array, start: Start) -> Restarts:
        episode, zero = inner.init(key, start), jnp.zeros((), jnp.int32)
        # Zeros keep the state finite; `best` ignores them until an episode has ended.
        nothing = jax.tree.map(jnp.zeros_like, inner.best(episode))
        memory, inbox = episodes.init(inner.layout, nothing), Inbox(zero, nothing.violation, nothing.value)
        return Restarts(episode, nothing.point.c, zero, zero, start, nothing, memory, inbox)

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
        # A straggler of an earlier episode would draw this one back there, unless it has something new.
        is_stale = (state.inbox.size < 0) & ~is_ahead(told, state.earlier)
        size = state.inbox.size + 1
        merits = ranking_merits(value[None], constraints[None])
        merit = jax.tree.map(lambda leaf: jnp.nan_to_num(leaf[0]), merits)
        leads = (size == 1) | is_ahead(merit, state.inbox)
        best = select(leads, (merit.violation, merit.value), state.inbox[1:])
        is_full = size == inner.population_size
        return state.replace(
            episode=select(is_stale, state.episode, inner.learn(state.episode, point, value, constraints)),
            pinned_for=jnp.maximum(state.pinned_for - is_full.astype(jnp.int32), 0),
            inbox=Inbox(jnp.where(is_full, 0, size), *best),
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

    # Each episode begins with `init` alone, so none is prepared.
    own = inner.redirection
    redirection = own and Redirection(own.redirect, are_new=own.are_new).within("episode")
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
    """The best of all episodes."""
    current = inner.best(state.episode)
    return select(state.count > 0, better_of(state.earlier, current), current)


def close_episode(inner: Kernel, state: Restarts, converged: jax.Array, again: jax.Array) -> Restarts:
    """Move what the episode found into the memory."""
    end = inner.best(state.episode)
    began_on = jnp.where(state.count > 0, state.pinned, end.point.c)
    memory = episodes.remember(inner.layout, state.start, state.memory, began_on, end, converged, again)
    return state.replace(earlier=best(inner, state), memory=memory, count=state.count + 1)


def begin_episode(
    inner: Kernel, key: jax.Array, state: Restarts, start: Start, c: jax.Array, held: jax.Array
) -> Restarts:
    """Start anew, with the categories held at c for so many generations."""
    # A search of one point at a time would ask for an ignored point again.
    ignored = inner.population_size * (inner.population_size > 1)
    inbox = state.inbox._replace(size=jnp.full_like(state.inbox.size, -ignored))
    return state.replace(
        episode=inner.init(key, start), pinned=c, pinned_for=held.astype(jnp.int32), inbox=inbox
    )
