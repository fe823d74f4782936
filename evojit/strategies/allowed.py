"""`allowed=` for any strategy: a forbidden point of an ask is replaced by an allowed one near it.

The strategy then goes on as if it had asked for the replacement, which is what a kernel's `Redirection` is
for. So it is only ever told what was really evaluated, and every evaluation of the budget is a real one.

This is the form for a traced rule. A Python rule takes the same steps in `running/host/allowed.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.batching import in_turn, select, update_if, varying_together
from evojit._jax.precision import epsilon
from evojit.space import Layout, Point, Start, rules
from evojit.space.rules import Footholds, Replacement
from evojit.strategies.base import Kernel, Redirection, Strategy, with_member
from evojit.strategies.blueprints import wrapped
from evojit.strategies.incumbent import Incumbent, best_of, better_of, no_incumbent

Rule = Callable[[list[jax.Array]], jax.Array]  # from the leaves of one point to a boolean

_NUDGE_ROUNDINGS = 2
_GOLDEN_ANGLE = 2.39996  # whose multiples have cosines that are all unlike
_DICE_STREAM = 7  # of the key of an ask, which no built-in kernel draws from


def with_rule(strategy: Strategy, rule: Rule, footholds: Footholds) -> Strategy:
    """The strategy that asks only for allowed points."""
    return wrapped(strategy, _kernel_with_rule, {"rule": rule}, {"footholds": footholds})


def with_redirectable_state(strategy: Strategy) -> Strategy:
    """The strategy without the rule, but with the states that it has under one."""
    return wrapped(strategy, _redirectable_kernel)


def verdicts(layout: Layout, rule: Rule, points: Point) -> jax.Array:
    """Whether each point along a leading axis is allowed, beyond doubt.

    A search may come within rounding of an edge, where the objective's own arithmetic, or the user's later,
    could put the point on the other side. So its `_nudged` copies must pass too.
    """

    def is_safely_allowed(point: Point) -> jax.Array:
        return plain_verdicts(layout, rule, _nudged(layout, point)).all()

    return jax.vmap(is_safely_allowed)(points)


def plain_verdicts(layout: Layout, rule: Rule, points: Point) -> jax.Array:
    """What the rule itself says of each point along a leading axis."""
    return jax.vmap(lambda point: rule(jax.tree.leaves(layout.to_params(point))))(points)


def _nudged(layout: Layout, point: Point) -> Point:
    """A table of the point itself, and of copies whose reals are a few roundings away.

    They are all larger or all smaller, which moves a sum. Or each is moved by an amount of its own, which
    moves a difference. A real that is on a bound stays there.
    """
    indices = np.arange(layout.n_continuous)
    directions = np.stack([np.ones(indices.size), 2 * np.cos(_GOLDEN_ANGLE * indices)])
    stay = np.zeros((1, indices.size))
    all_ways = np.concatenate([stay, directions, -directions]) if indices.size else stay
    nudges = (_NUDGE_ROUNDINGS * epsilon() * all_ways).astype(point.x.dtype)

    size = jnp.abs(point.x) + layout.reals_are_log.astype(point.x.dtype)
    is_movable = (layout.reals.low < point.x) & (point.x < layout.reals.high)
    copies = jax.tree.map(lambda part: jnp.broadcast_to(part, (len(nudges), part.size)), point)
    return copies._replace(x=copies.x + nudges * jnp.where(is_movable, size, 0.0)[None])


def _redirectable_kernel(kernel: Kernel) -> Kernel:
    """The kernel with a `redirection`, and with states that are prepared for it."""
    if kernel.redirection is None:
        return _with_substitutes(kernel)
    prepare = kernel.redirection.prepare
    return kernel._replace(init=lambda key, start: prepare(kernel.init(key, start)))


def _kernel_with_rule(kernel: Kernel, rule: Rule, footholds: Footholds) -> Kernel:
    inner = _redirectable_kernel(kernel)
    layout, redirection = inner.layout, inner.redirection
    assert redirection is not None
    are_allowed = functools.partial(verdicts, layout, rule)
    # Only a search that remembers its points has a use for a whole listing.
    if redirection.are_new is None:
        footholds = jax.tree.map(lambda table: table[: rules.N_FOOTHOLDS], footholds)

    def are_new(search: Any, points: Point) -> jax.Array:
        return redirection.are_new(search, points) if redirection.are_new else jnp.ones(len(points.x), bool)

    def replace_member(key: jax.Array, member: jax.Array, asked: tuple[Point, Any]) -> tuple[Point, Any]:
        points, search = asked
        shapes = rules.dice_shapes(layout)
        dice = rules.Dice(*random.uniforms(random.fold_in(key, member), *shapes, stream=_DICE_STREAM))
        oracle = rules.Oracle(are_allowed, functools.partial(are_new, search), jnp)
        wanted = jax.tree.map(lambda table: table[member], points)
        best = inner.best(search).point
        new = rules.nearest_allowed(layout, rules.widths_of(layout), oracle, wanted, best, footholds, dice)
        later = with_member(points, member, new.point), redirection.redirect(search, member, new)
        return varying_together(later, asked)

    def ask(key: jax.Array, search: Any) -> tuple[Point, Any]:
        points, later = inner.ask(key, search)
        is_forbidden = ~are_allowed(points)

        def check(asked: tuple[Point, Any], member: jax.Array) -> tuple[tuple[Point, Any], None]:
            replace = functools.partial(replace_member, key, member)
            return update_if(is_forbidden[member], replace, asked), None

        members = jnp.arange(inner.population_size, dtype=jnp.int32)
        return in_turn(check, varying_together((points, later), is_forbidden, footholds), members)[0]

    def best(search: Any) -> Incumbent:
        """The kernel's own best can be forbidden in two ways.

        Until an evaluation succeeds, it is the start, for which a foothold stands in. And a user's point on
        the edge may have crossed it by the rounding of a logarithm or a weight, which a nudge undoes.
        """
        own = inner.best(search)
        tries = _nudged(layout, own.point)
        row = jax.lax.argmax(plain_verdicts(layout, rule, tries), 0, jnp.int32)
        nudged = jax.tree.map(lambda table: table[row], tries)
        foothold = jax.tree.map(lambda table: jnp.asarray(table[0]), footholds.points)
        return own._replace(point=select(jnp.all(own.value < jnp.inf), nudged, foothold))

    def should_stop(search: Any) -> jax.Array:
        if not rules.is_listed(layout):
            return inner.should_stop(search)
        has_new_point = (footholds.are_allowed & are_new(search, footholds.points)).any()
        return inner.should_stop(search) | ~has_new_point

    return inner._replace(ask=ask, best=best, should_stop=should_stop, ask_design=None)


class _Substituted(NamedTuple):
    """The state of a kernel that has no redirection of its own."""

    search: Any
    points: Point  # of the last ask, after their replacement
    best: Incumbent


def _with_substitutes(inner: Kernel) -> Kernel:
    """The kernel gets each replacement's value as if for its own point.

    Its own best may therefore be forbidden, so this wrapper keeps the true one.
    """
    if inner.n_objectives > 1:
        raise TypeError(f"{inner.name} takes no allowed=, since its Kernel has no `redirection`")

    def init(key: jax.Array, start: Start) -> _Substituted:
        best = no_incumbent(inner.layout, start, inner.n_constraints)
        points = jax.tree.map(lambda part: jnp.tile(part, (inner.population_size, 1)), best.point)
        return _Substituted(inner.init(key, start), points, best)

    def ask(key: jax.Array, state: _Substituted) -> tuple[Point, _Substituted]:
        asked, search = inner.ask(key, state.search)
        points = Point(
            *(jnp.asarray(new).astype(old.dtype) for new, old in zip(asked, state.points, strict=True))
        )
        return points, state._replace(search=search, points=points)

    def tell(state: _Substituted, values: jax.Array, constraints: jax.Array) -> _Substituted:
        best = better_of(state.best, best_of(state.points, values, constraints))
        return state._replace(search=inner.tell(state.search, values, constraints), best=best)

    def learn(state: _Substituted, *trial: Any) -> _Substituted:
        assert inner.learn is not None
        best = better_of(state.best, best_of(*jax.tree.map(lambda leaf: leaf[None], trial)))
        return state._replace(search=inner.learn(state.search, *trial), best=best)

    def redirect(state: _Substituted, member: jax.Array, new: Replacement) -> _Substituted:
        return state._replace(points=with_member(state.points, member, new.point))

    return inner.core()._replace(
        name=f"substituted({inner.name})",
        init=init,
        ask=ask,
        tell=tell,
        best=lambda state: state.best,
        should_stop=lambda state: inner.should_stop(state.search),
        diagnostics=lambda state: inner.diagnostics(state.search),
        learn=learn if inner.learn else None,
        redirection=Redirection(redirect),
        estimates=False,
    )
