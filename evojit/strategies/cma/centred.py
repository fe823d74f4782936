"""An evolution strategy that recommends its centre, for a noisy objective.

The luckiest sample is no good point, and its value no estimate. So each generation also evaluates the centre,
and a running mean of those values is the estimate. Its memory grows to a fifth of the generations. It is
halved while the errors keep one sign (the tracking signal of Trigg and Leach, 1967), which they do while the
search gains more than the noise hides.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax.batching import select
from evojit._jax.precision import epsilon, float_dtype
from evojit.space import Point, Start
from evojit.space.rules import Replacement
from evojit.strategies.base import Kernel, Redirection, with_member
from evojit.strategies.incumbent import Incumbent, violation_of

_RECENCY = 5.0  # the generations, over the longest memory
_TRACKING_RATE, _ALARM = 0.1, 0.85  # under noise alone, the signal's deviation is about 0.3
_OUTLIER = 6.0  # mean errors, at which an error is cut, so that heavy tails cannot move the estimate far
_UNDER_WAY = 16  # asks, for which a centre is still known when its value comes late


class Centred(NamedTuple):
    """A search, and what is known of its centre."""

    search: Any
    asked: Point  # the centres of the last asks, with a leading axis, the latest first
    estimate: Incumbent  # the latest centre that was feasible, or else the latest
    values: jax.Array  # how many the estimate has seen
    memory: jax.Array  # 1 / its rate
    bias: jax.Array  # the running mean of its errors
    error: jax.Array  # and of their sizes


def centred_kernel(inner: Kernel) -> Kernel:
    """The kernel with one more point in each population, the first, which is its centre.

    It never asks to stop, since more evaluations always average more noise away.
    """
    centre_of, learn_sample, adopt = inner.centre, inner.learn, inner.adopt
    assert centre_of is not None and learn_sample is not None and adopt is not None
    # In a discrete space the samples repeat the centres, so an old one would be taken for news.
    depth = _UNDER_WAY if inner.layout.n_continuous else 1

    def init(key: jax.Array, start: Start) -> Centred:
        search, zero = inner.init(key, start), jnp.zeros((), float_dtype())
        nothing = jax.tree.map(jnp.zeros_like, inner.best(search))
        asked = jax.tree.map(lambda leaf: jnp.tile(leaf, (depth, 1)), centre_of(search))
        return Centred(search, asked, nothing, zero, zero, zero, zero)

    def ask(key: jax.Array, state: Centred) -> tuple[Point, Centred]:
        centre, (points, search) = centre_of(state.search), inner.ask(key, state.search)
        asked = jax.tree.map(lambda table: table[:depth], _before(centre, state.asked))
        return _before(centre, points), state._replace(search=search, asked=asked)

    def tell(state: Centred, values: jax.Array, constraints: jax.Array) -> Centred:
        search = inner.tell(state.search, values[1:], constraints[1:])
        centre = jax.tree.map(lambda table: table[0], state.asked)
        return _estimated(state._replace(search=search), centre, values[0], constraints[0])

    def learn(state: Centred, point: Point, value: jax.Array, constraints: jax.Array) -> Centred:
        own, centres = inner.layout.canonical(point), jax.vmap(inner.layout.canonical)(state.asked)
        is_same = jnp.isclose(own.x[None], centres.x, 16 * epsilon(), 16 * epsilon()).all(1)
        is_same &= (own.z[None] == centres.z).all(1) & (own.c[None] == centres.c).all(1)
        # In a discrete space the samples repeat the centre, and the search must see them too.
        sampled = state._replace(search=learn_sample(state.search, point, value, constraints))
        estimated = _estimated(state if point.x.size else sampled, point, value, constraints)
        return select(is_same.any(), estimated, sampled)

    def redirect(state: Centred, member: jax.Array, new: Replacement) -> Centred:
        assert inner.redirection is not None
        of_centre = state._replace(asked=with_member(state.asked, jnp.int32(0), new.point))
        of_sample = state._replace(search=inner.redirection.redirect(state.search, member - 1, new))
        return select(member == 0, of_centre, of_sample)

    return inner.core()._replace(
        name=f"centred({inner.name})",
        population_size=inner.population_size + 1,
        init=init,
        ask=ask,
        tell=tell,
        learn=learn,
        best=lambda state: select(state.values > 0, state.estimate, inner.best(state.search)),
        diagnostics=lambda state: inner.diagnostics(state.search),
        centre=lambda state: centre_of(state.search),
        adopt=lambda state, best, spent: state._replace(search=adopt(state.search, best, spent)),
        estimates=True,
        redirection=Redirection(redirect),
    )


def _before(point: Point, points: Point) -> Point:
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), point, points)


def _estimated(state: Centred, centre: Point, value: jax.Array, constraints: jax.Array) -> Centred:
    old, values, violation = state.estimate, state.values + 1, violation_of(constraints)
    error = jnp.where(values > 1, value - old.value, 0.0)
    cut = jnp.where((values > _RECENCY) & (state.error > 0), _OUTLIER * state.error, jnp.inf)
    error = jnp.clip(error, -cut, cut)
    tracking = jnp.maximum(_TRACKING_RATE, 1 / values)
    bias, size = (
        mean + tracking * (new - mean) for mean, new in ((state.bias, error), (state.error, jnp.abs(error)))
    )
    memory = jnp.where(jnp.abs(bias) > _ALARM * size, state.memory / 2, state.memory + 1)
    memory = jnp.maximum(jnp.minimum(memory, values / _RECENCY), 1)
    estimate = Incumbent(centre, jnp.where(values > _RECENCY, old.value + error / memory, value), violation)
    later = state._replace(estimate=estimate, values=values, memory=memory, bias=bias, error=size)
    counts = jnp.isfinite(estimate.value + size) & jnp.isfinite(bias) & jnp.isfinite(value)
    return select(counts & ((violation == 0) | (old.violation > 0) | (values == 1)), later, state)
