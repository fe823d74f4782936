"""An evolution strategy that recommends its centre, for a noisy objective.

Under noise the luckiest sample is not a good point, and its value is not an honest estimate. So each
generation also evaluates the centre of the distribution, and a running mean of those values is the estimate.

The *memory* of that mean is the reciprocal of its rate. It grows to a fifth of the generations so far. It is
halved while the errors of the estimate keep one sign (the tracking signal of Trigg and Leach, 1967), as they
do while the search gains more than the noise hides.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax.batching import select
from evojit._jax.precision import epsilon, float_dtype
from evojit.space import Layout, Point, Start
from evojit.space.rules import Replacement
from evojit.strategies.base import Kernel, Redirection, with_member
from evojit.strategies.incumbent import Incumbent, violation_of

_GENERATIONS_PER_MEMORY = 5.0  # The memory is at most the number of generations divided by this.
_TRACKING_RATE = 0.1  # the least rate of the two running means of the errors
# The memory is halved when the tracking signal exceeds this. Under noise alone its deviation is about 0.3.
_TRACKING_LIMIT = 0.85
# An error is cut at this many times the mean size of the errors, so heavy tails cannot move the estimate far.
_LARGEST_ERROR = 6.0
_REMEMBERED_CENTRES = 16  # A centre whose value comes late is still recognised for so many asks.
_ROUNDINGS = 16  # A real that has been to the user and back may differ from the centre's by so many.


class Centred(NamedTuple):
    """A search, and what is known of the value at its centre."""

    search: Any
    asked: Point  # the centres of the last asks, along a leading axis, the latest first
    estimate: Incumbent  # the latest feasible centre, or else the latest of all, with the estimated value
    values: jax.Array  # the number of values that the estimate has seen
    memory: jax.Array  # the reciprocal of the estimate's rate
    bias: jax.Array  # the running mean of the estimate's errors
    error: jax.Array  # the running mean of their absolute values


def centred_kernel(inner: Kernel) -> Kernel:
    """Return the kernel with one more point in each population. That point comes first, and is the centre.

    The kernel never asks to stop, since more evaluations always average more noise away.
    """
    centre_of, learn_sample, adopt = inner.centre, inner.learn, inner.adopt
    assert centre_of is not None and learn_sample is not None and adopt is not None
    # In a discrete space the samples repeat the centres, so a sample would be mistaken for an old centre.
    n_centres = _REMEMBERED_CENTRES if inner.layout.n_continuous else 1

    def init(key: jax.Array, start: Start) -> Centred:
        search = inner.init(key, start)
        zero = jnp.zeros((), float_dtype())
        no_estimate = jax.tree.map(jnp.zeros_like, inner.best(search))
        asked = jax.tree.map(lambda leaf: jnp.tile(leaf, (n_centres, 1)), centre_of(search))
        return Centred(search, asked, no_estimate, values=zero, memory=zero, bias=zero, error=zero)

    def ask(key: jax.Array, state: Centred) -> tuple[Point, Centred]:
        centre = centre_of(state.search)
        samples, search = inner.ask(key, state.search)
        asked = jax.tree.map(lambda table: table[:n_centres], _prepended(centre, state.asked))
        return _prepended(centre, samples), state._replace(search=search, asked=asked)

    def tell(state: Centred, values: jax.Array, constraints: jax.Array) -> Centred:
        search = inner.tell(state.search, values[1:], constraints[1:])
        centre = jax.tree.map(lambda table: table[0], state.asked)
        return _with_estimate_updated(state._replace(search=search), centre, values[0], constraints[0])

    def learn(state: Centred, point: Point, value: jax.Array, constraints: jax.Array) -> Centred:
        is_centre = _matches_centres(inner.layout, state.asked, point)
        as_sample = state._replace(search=learn_sample(state.search, point, value, constraints))
        # In a discrete space the samples repeat the centre, so the search must see such a point too.
        as_centre = _with_estimate_updated(state if point.x.size else as_sample, point, value, constraints)
        return select(is_centre.any(), as_centre, as_sample)

    def redirect(state: Centred, member: jax.Array, new: Replacement) -> Centred:
        assert inner.redirection is not None
        if_centre = state._replace(asked=with_member(state.asked, jnp.int32(0), new.point))
        if_sample = state._replace(search=inner.redirection.redirect(state.search, member - 1, new))
        return select(member == 0, if_centre, if_sample)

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


def _prepended(point: Point, points: Point) -> Point:
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), point, points)


def _matches_centres(layout: Layout, centres: Point, point: Point) -> jax.Array:
    """Return, for each of the centres, whether it is this point, up to rounding."""
    point = layout.canonical(point)
    centres = jax.vmap(layout.canonical)(centres)
    tolerance = _ROUNDINGS * epsilon()  # both relative and absolute
    has_same_reals = jnp.isclose(point.x[None], centres.x, tolerance, tolerance).all(1)
    has_same_discretes = (point.z[None] == centres.z).all(1) & (point.c[None] == centres.c).all(1)
    return has_same_reals & has_same_discretes


def _with_estimate_updated(
    state: Centred, centre: Point, value: jax.Array, constraints: jax.Array
) -> Centred:
    """Add one value of a centre to the running mean.

        e        =  value - estimate,  cut if it is an outlier
        bias     <- bias + r (e - bias),    error <- error + r (|e| - error)
        memory   <- memory / 2  if |bias| > 0.85 error,  and otherwise memory + 1
        estimate <- estimate + e / memory

    With t values so far, r = max(0.1, 1 / t), and the memory is at most t / 5 but at least 1. So each of the
    first five values simply becomes the estimate.

    A value that is not finite is ignored, and so is an infeasible centre once a feasible one is known.
    """
    old = state.estimate
    count = state.values + 1
    violation = violation_of(constraints)

    raw_error = jnp.where(count > 1, value - old.value, 0.0)
    can_judge_outliers = (count > _GENERATIONS_PER_MEMORY) & (state.error > 0)
    largest_error = jnp.where(can_judge_outliers, _LARGEST_ERROR * state.error, jnp.inf)
    error = jnp.clip(raw_error, -largest_error, largest_error)

    rate = jnp.maximum(_TRACKING_RATE, 1 / count)
    error_size = jnp.abs(error)
    bias = state.bias + rate * (error - state.bias)
    mean_size = state.error + rate * (error_size - state.error)
    is_lagging = jnp.abs(bias) > _TRACKING_LIMIT * mean_size
    memory = jnp.where(is_lagging, state.memory / 2, state.memory + 1)
    memory = jnp.maximum(jnp.minimum(memory, count / _GENERATIONS_PER_MEMORY), 1)

    mean_value = jnp.where(count > _GENERATIONS_PER_MEMORY, old.value + error / memory, value)
    estimate = Incumbent(centre, mean_value, violation)
    updated = state._replace(estimate=estimate, values=count, memory=memory, bias=bias, error=mean_size)
    is_finite = jnp.isfinite(mean_value + mean_size) & jnp.isfinite(bias) & jnp.isfinite(value)
    may_replace = (violation == 0) | (old.violation > 0) | (count == 1)
    return select(is_finite & may_replace, updated, state)
