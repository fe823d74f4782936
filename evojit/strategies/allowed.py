"""`allowed=` for any strategy: each forbidden point of an ask is replaced by an allowed point near it.

The kernel's `Redirection` then lets the search go on as if it had asked for the replacement. So the search is
only ever told what was really evaluated, and every evaluation of the budget is a real one.

The *rule* is the user's function that says whether a point is allowed. The *footholds* are a table of points
that are known to be allowed. This module handles a traced rule. `running/host/allowed.py` takes the same
steps for a Python rule.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.batching import scan_unless_single, select, update_if, varying_together
from evojit._jax.precision import epsilon
from evojit.space import Layout, Point, Start, rules
from evojit.space.rules import Footholds, Replacement
from evojit.strategies.base import Kernel, Redirection, Strategy, with_member
from evojit.strategies.blueprints import wrapped
from evojit.strategies.incumbent import Incumbent, best_of, better_of, no_incumbent

Rule = Callable[[list[jax.Array]], jax.Array]  # from the leaves of one point to a boolean

_NUDGE_ROUNDINGS = 2  # the size of a nudge, in rounding errors of the number that it moves
_GOLDEN_ANGLE = 2.39996  # The cosines of its multiples all differ, so no two reals are nudged alike.
_DICE_STREAM = 7  # No built-in kernel draws from this stream of an ask's key.


def with_rule(strategy: Strategy, rule: Rule, footholds: Footholds) -> Strategy:
    """Return a form of the strategy that asks only for allowed points."""
    return wrapped(strategy, _kernel_with_rule, {"rule": rule}, {"footholds": footholds})


def with_redirectable_state(strategy: Strategy) -> Strategy:
    """Return a form of the strategy that applies no rule, but has the same states as `with_rule` gives."""
    return wrapped(strategy, _redirectable_kernel)


def verdicts(layout: Layout, rule: Rule, points: Point) -> jax.Array:
    """Return whether each point along a leading axis is allowed, even after a few rounding errors.

    A search may come within rounding of the edge of the allowed region. There the objective's arithmetic, or
    the user's later, could put the point on the other side. So its `_nudged` copies must be allowed too.
    """

    def is_safely_allowed(point: Point) -> jax.Array:
        return plain_verdicts(layout, rule, _nudged(layout, point)).all()

    return jax.vmap(is_safely_allowed)(points)


def plain_verdicts(layout: Layout, rule: Rule, points: Point) -> jax.Array:
    """Return what the rule itself says of each point along a leading axis."""
    return jax.vmap(lambda point: rule(jax.tree.leaves(layout.to_params(point))))(points)


def _nudged(layout: Layout, point: Point) -> Point:
    """Return a table of the point itself, and of four copies whose reals are a few rounding errors away.

    In two copies the reals are all larger or all smaller, which changes a sum of them. In the other two each
    real moves by an amount of its own, which changes a difference. A real that is on a bound stays there.
    """
    indices = np.arange(layout.n_continuous)
    forwards = np.stack([np.ones(indices.size), 2 * np.cos(_GOLDEN_ANGLE * indices)])
    unmoved = np.zeros((1, indices.size))
    directions = np.concatenate([unmoved, forwards, -forwards]) if indices.size else unmoved
    nudges = (_NUDGE_ROUNDINGS * epsilon() * directions).astype(point.x.dtype)

    size = jnp.abs(point.x) + layout.reals_are_log.astype(point.x.dtype)
    is_movable = (layout.reals.low < point.x) & (point.x < layout.reals.high)
    copies = jax.tree.map(lambda part: jnp.broadcast_to(part, (len(nudges), part.size)), point)
    return copies._replace(x=copies.x + nudges * jnp.where(is_movable, size, 0.0)[None])


def _redirectable_kernel(kernel: Kernel) -> Kernel:
    """Return the kernel with a `redirection`, and with states that are prepared for it."""
    if kernel.redirection is None:
        return _with_substitutes(kernel)
    prepare = kernel.redirection.prepare
    return kernel._replace(init=lambda key, start: prepare(kernel.init(key, start)))


def _kernel_with_rule(kernel: Kernel, rule: Rule, footholds: Footholds) -> Kernel:
    """Return the kernel whose `ask` replaces forbidden points, and whose `best` is always allowed."""
    inner = _redirectable_kernel(kernel)
    layout = inner.layout
    redirection = inner.redirection
    assert redirection is not None
    are_allowed = functools.partial(verdicts, layout, rule)
    # In a small space the footholds list every point. Only a search that remembers its points needs them all.
    if redirection.are_new is None:
        footholds = jax.tree.map(lambda table: table[: rules.N_FOOTHOLDS], footholds)

    def are_new(search: Any, points: Point) -> jax.Array:
        return redirection.are_new(search, points) if redirection.are_new else jnp.ones(len(points.x), bool)

    def replace_member(key: jax.Array, member: jax.Array, asked: tuple[Point, Any]) -> tuple[Point, Any]:
        points, search = asked
        shapes = rules.dice_shapes(layout)
        uniforms = random.uniforms(random.fold_in(key, member), *shapes, stream=_DICE_STREAM)
        dice = rules.ReplacementDice(*uniforms)
        oracle = rules.Oracle(are_allowed, functools.partial(are_new, search), jnp)
        forbidden = jax.tree.map(lambda table: table[member], points)
        best = inner.best(search).point
        widths = rules.widths_of(layout)
        replacement = rules.nearest_allowed(layout, widths, oracle, forbidden, best, footholds, dice)
        allowed_points = with_member(points, member, replacement.point)
        redirected = redirection.redirect(search, member, replacement)
        return varying_together((allowed_points, redirected), asked)

    def ask(key: jax.Array, search: Any) -> tuple[Point, Any]:
        points, search = inner.ask(key, search)
        is_forbidden = ~are_allowed(points)

        def check(asked: tuple[Point, Any], member: jax.Array) -> tuple[tuple[Point, Any], None]:
            replace = functools.partial(replace_member, key, member)
            return update_if(is_forbidden[member], replace, asked), None

        members = jnp.arange(inner.population_size, dtype=jnp.int32)
        unchecked = varying_together((points, search), is_forbidden, footholds)
        checked, _ = scan_unless_single(check, unchecked, members)
        return checked

    def best(search: Any) -> Incumbent:
        """Return the inner kernel's best, with an allowed point. Its point could be forbidden in two ways.

        Until an evaluation succeeds it is the start, and then a foothold stands in for it. And a user's point
        on the edge may have crossed the edge when a logarithm or a weight was rounded, which a nudge undoes.
        """
        incumbent = inner.best(search)
        copies = _nudged(layout, incumbent.point)
        first_allowed = jax.lax.argmax(plain_verdicts(layout, rule, copies), 0, jnp.int32)
        nudged = jax.tree.map(lambda table: table[first_allowed], copies)
        foothold = jax.tree.map(lambda table: jnp.asarray(table[0]), footholds.points)
        has_succeeded = jnp.all(incumbent.value < jnp.inf)
        return incumbent._replace(point=select(has_succeeded, nudged, foothold))

    def should_stop(search: Any) -> jax.Array:
        if not rules.is_listed(layout):
            return inner.should_stop(search)
        has_new_point = (footholds.are_allowed & are_new(search, footholds.points)).any()
        return inner.should_stop(search) | ~has_new_point

    return inner._replace(ask=ask, best=best, should_stop=should_stop, ask_design=None)


class _Substituted(NamedTuple):
    """The state, under a rule, of a kernel that has no redirection of its own."""

    search: Any
    points: Point  # those of the last ask, with the replacements in place of the forbidden ones
    best: Incumbent


def _with_substitutes(inner: Kernel) -> Kernel:
    """Give a kernel a redirection, by telling it each replacement's value as that of its own point.

    The inner kernel's best may therefore be a forbidden point, so this wrapper keeps the true best.
    """
    if inner.n_objectives > 1:
        raise TypeError(f"{inner.name} takes no allowed=, since its Kernel has no `redirection`")

    def init(key: jax.Array, start: Start) -> _Substituted:
        best = no_incumbent(inner.layout, start, inner.n_constraints)
        points = jax.tree.map(lambda part: jnp.tile(part, (inner.population_size, 1)), best.point)
        return _Substituted(inner.init(key, start), points, best)

    def ask(key: jax.Array, state: _Substituted) -> tuple[Point, _Substituted]:
        asked, search = inner.ask(key, state.search)
        parts = zip(asked, state.points, strict=True)
        points = Point(*(jnp.asarray(new).astype(old.dtype) for new, old in parts))
        return points, state._replace(search=search, points=points)

    def tell(state: _Substituted, values: jax.Array, constraints: jax.Array) -> _Substituted:
        best = better_of(state.best, best_of(state.points, values, constraints))
        return state._replace(search=inner.tell(state.search, values, constraints), best=best)

    def learn(state: _Substituted, *trial: Any) -> _Substituted:
        assert inner.learn is not None
        as_population = jax.tree.map(lambda leaf: leaf[None], trial)
        best = better_of(state.best, best_of(*as_population))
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
