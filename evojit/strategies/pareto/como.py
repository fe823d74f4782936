"""COMO-CatCMAwM (Toure, Hansen, Auger, Brockhoff, GECCO 2019; for mixed variables, arXiv 2504.07884).

Each of p *kernels* is a whole CatCMAwM, and seeks the point that adds most to the centres of the others: it
ranks its samples by their uncrowded hypervolume improvement. Here all kernels advance at once, and a
population is the p centres followed by each kernel's samples. The result is an archive of evaluated points.

Each objective is mapped to (f - lo) / (1.1 (hi - lo)), where lo is the least value told, and hi the greatest
of late, but for those that are out of all proportion to the front. Without a given reference point, that is 1
in every objective, and a sample that adds no volume scores

    -(distance to the undominated region) - 10 max_j w_j f_j.

The second term draws a dominated kernel away from the axes. Each kernel has its own weights w, and so goes to
its own part of the front.

A kernel that has converged adds no more points, and it may be stuck: on a twin at the end of a concave front,
or behind one piece of a broken one. So every few generations, one such kernel begins again in a gap of the
archive, with the covariance that it has learnt.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from evojit._jax import random
from evojit._jax.batching import select, update_if
from evojit._jax.precision import epsilon, float_dtype, tiny
from evojit.space import Layout, Point, Space, Start
from evojit.space.rules import Replacement
from evojit.space.start import DEFAULT_DEVIATION
from evojit.strategies.base import (
    Kernel,
    Redirection,
    Strategy,
    checked_objectives,
    checked_reference,
    searchable,
    to_strategy,
    whole_number,
    with_member,
)
from evojit.strategies.blueprints import Blueprint, with_blueprint
from evojit.strategies.cma.catcmawm import catcmawm
from evojit.strategies.cma.family import Search
from evojit.strategies.cma.settings import checked_min_sigma, checked_rates
from evojit.strategies.incumbent import no_incumbent, violation_of
from evojit.strategies.pareto import archive as archives
from evojit.strategies.pareto.gaps import N_DICE, gap
from evojit.strategies.pareto.hypervolume import improvements
from evojit.strategies.precisions import in_any_precision

_DEVIATION = 0.2  # of a kernel at the start, in widths of the box over which the means are spread
_PULL, _WEIGHT_SPREAD = 10.0, 1.5  # the logarithm of a weight lies within plus or minus the spread
_SHRINKING = 0.5  # of hi - lo in each generation, so that the first, wild values are forgotten
_ROUNDING = 64  # by which a real on a log scale may differ from a sample after its way through exp and log
_FARTHEST = 1e6  # ranges; beyond them a square or a volume could overflow
_WILD = 1e4  # ranges of the front, beyond which a value does not count for hi
_MOVE_EVERY = 4  # generations
_SETTLED, _STEP_AFTER_MOVE = 0.02, 0.1  # step sizes, in starting deviations


class Como(NamedTuple):
    """The state."""

    kernels: Search  # with a leading axis
    centres: Point  # (kernels,) as last asked for
    values: jax.Array  # (kernels, n_objectives) of the centres; +inf for one that failed or is infeasible
    extremes: jax.Array  # (2, n_objectives) lo and hi
    archive: archives.Archive
    asks: jax.Array


@in_any_precision
def como_catcmawm(
    space: Space,
    n_objectives: int = 2,
    *,
    n_constraints: int = 0,
    reference_point: Any = None,
    n_kernels: int = 10,
    samples_per_kernel: int | None = None,
    covariance: str = "full",
    min_sigma: Any = None,
    rates: Mapping[str, ArrayLike] | None = None,
) -> Strategy:
    """Several CatCMAwM searches that spread over the front of two or three objectives.

    Hamano, Nomura, Saito, Uchida, Shirakawa, "CatCMA with Margin", arXiv 2504.07884.

    Args:
        space: a pytree of variables of any kinds.
        n_objectives: 2 or 3; `tell` takes values of shape (population, n_objectives).
        n_constraints: how many constraint values `tell` gets for each candidate. A kernel ranks by violation
            first.
        reference_point: the worst values of interest, to which the search then keeps; by default inferred.
            A result is measured against it, unless the call gives its own.
        n_kernels: p.
        samples_per_kernel: lambda; by default that of `catcmawm`. The population is p (lambda + 1).
        covariance, min_sigma, rates: those of each kernel, as for `catcmawm`.

    >>> import evojit
    >>> evojit.como_catcmawm(evojit.Real(-5, 5, shape=2), n_objectives=2).population_size
    70
    """
    n_objectives, n_constraints = (
        checked_objectives(n_objectives),
        whole_number("n_constraints", n_constraints, 0),
    )
    if n_objectives == 1:
        raise ValueError("como_catcmawm needs n_objectives=2 or 3; for one objective use catcmawm")
    settings: dict[str, Any] = {
        "n_objectives": n_objectives,
        "n_constraints": n_constraints,
        "n_kernels": whole_number("n_kernels", n_kernels, 1),
        "samples": None
        if samples_per_kernel is None
        else whole_number("samples_per_kernel", samples_per_kernel, 3),
        "covariance": covariance,
    }
    numbers = {
        "reference": checked_reference(reference_point, n_objectives),
        "min_sigma": checked_min_sigma(searchable(space), min_sigma),
        "rates": checked_rates(rates),
    }
    kernel = _strategy(space, **settings, **numbers).kernel
    strategy = to_strategy(kernel._replace(reference_point=reference_point))
    return with_blueprint(strategy, lambda: Blueprint(_strategy, settings, numbers))


def _strategy(
    space: Space,
    n_objectives: int,
    n_constraints: int,
    n_kernels: int,
    samples: int | None,
    covariance: str,
    reference: Any,
    min_sigma: Any,
    rates: dict[str, Any],
) -> Strategy:
    """The strategy for checked arguments. The space and the last three may be traced."""
    inner = catcmawm(
        space,
        population_size=samples,
        n_constraints=min(n_constraints, 1),
        constraint_handling="violation",
        covariance=covariance,
        min_sigma=min_sigma,
        rates=rates,
    ).kernel
    return to_strategy(_kernel(inner, n_kernels, n_objectives, n_constraints, reference))


def _kernel(inner: Kernel, count: int, n_objectives: int, n_constraints: int, reference: Any) -> Kernel:
    layout, size = inner.layout, inner.population_size
    indices: Any = np.arange(count, dtype=np.uint32)
    centre_of, learn_sample = inner.centre, inner.learn
    assert centre_of is not None and learn_sample is not None

    def init(key: jax.Array, start: Start) -> Como:
        begin = functools.partial(_start_of_kernel, layout, start)
        kernels = jax.vmap(lambda key, index: inner.init(key, begin(key, index)))(
            random.split(key, count), indices
        )
        values, extremes = (jnp.full((rows, n_objectives), jnp.inf, float_dtype()) for rows in (count, 2))
        archive = archives.empty(no_incumbent(layout, start, 0).point, n_objectives, n_constraints)
        return Como(kernels, kernels.incumbent.point, values, extremes, archive, jnp.int32(0))

    def population(state: Como) -> Point:
        parts = zip(state.centres, state.kernels.pending, strict=True)
        return Point(*(jnp.concatenate([one, own.reshape(count * size, one.shape[1])]) for one, own in parts))

    def ask(key: jax.Array, state: Como) -> tuple[Point, Como]:
        state = state._replace(asks=state.asks + 1)
        if state.kernels.gaussian is not None:
            move = functools.partial(_with_one_moved, inner, reference, key)
            state = update_if(state.asks % _MOVE_EVERY == 0, move, state)
        kernels = jax.vmap(inner.ask)(random.split(key, count), state.kernels)[1]
        low, span = state.extremes[0], archives.extent(state.extremes)[1]
        extremes = jnp.stack([low, low + _SHRINKING * span])
        state = state._replace(kernels=kernels, centres=jax.vmap(centre_of)(kernels), extremes=extremes)
        return population(state), state

    def tell(state: Como, values: jax.Array, constraints: jax.Array) -> Como:
        state = _noted(state, population(state), values, constraints)
        state = state._replace(values=_if_feasible(values[:count], constraints[:count]))
        own = values[count:].reshape(count, size, n_objectives)
        losses = jax.vmap(functools.partial(_losses, state, reference))(indices, own)
        excess = _excess(constraints[count:]).reshape(count, size, inner.n_constraints)
        return state._replace(kernels=jax.vmap(inner.tell)(state.kernels, losses, excess))

    def learn(state: Como, point: Point, value: jax.Array, constraints: jax.Array) -> Como:
        """A centre gets its value. A sample goes to its kernel, and any other point to the nearest one."""
        one, value, constraints = jax.tree.map(lambda leaf: leaf[None], (point, value, constraints))
        state, distances = (
            _noted(state, one, value, constraints),
            _distances(state, jax.vmap(layout.canonical)(population(state)), layout.canonical(point)),
        )
        row = jax.lax.argmin(distances, 0, jnp.int32)
        index = jnp.where(row < count, row, (row - count) // size).astype(jnp.uint32)
        is_centre, is_sample = distances[:count] == 0, (distances[count:] == 0).any()
        values = jnp.where(is_centre[:, None], _if_feasible(value, constraints), state.values)
        own = jax.tree.map(lambda leaf: leaf[index], state.kernels)
        later = learn_sample(own, point, _losses(state, reference, index, value)[0], _excess(constraints)[0])
        later = select(is_centre.any() & ~is_sample, own, later)
        kernels = with_member(state.kernels, index, later)
        return state._replace(values=values, kernels=kernels)

    def redirect(state: Como, member: jax.Array, new: Replacement) -> Como:
        assert inner.redirection is not None
        index, sample = jnp.divmod(member - count, size)
        own = inner.redirection.redirect(jax.tree.map(lambda leaf: leaf[index], state.kernels), sample, new)
        of_centre = state._replace(centres=with_member(state.centres, member, new.point))
        return select(
            member < count, of_centre, state._replace(kernels=with_member(state.kernels, index, own))
        )

    return Kernel(
        f"como({inner.name}, n_kernels={count})",
        layout,
        count * (size + 1),
        n_constraints,
        init,
        ask,
        tell,
        best=lambda state: archives.balanced(state.archive),
        should_stop=lambda state: jnp.asarray(False),  # the samples go on filling the front
        diagnostics=lambda state: jax.vmap(inner.diagnostics)(state.kernels),
        learn=learn,
        adopt=lambda state, archive, _: state._replace(archive=archive),
        n_objectives=n_objectives,
        front=lambda state: state.archive,
        redirection=Redirection(redirect),
    )


def _start_of_kernel(layout: Layout, start: Start, key: jax.Array, index: jax.Array) -> Start:
    """The first kernel begins at the start, and the others anywhere in the box about it."""
    for_x, for_z = random.uniforms(key, start.x.shape, start.z.shape)
    reach, (first, last) = (index > 0) / DEFAULT_DEVIATION, layout.grids.extent
    return start._replace(
        x=jnp.clip(start.x + reach * start.x_deviation * (for_x - 0.5), *layout.reals).astype(start.x.dtype),
        z=jnp.clip(start.z + reach * start.z_deviation * (for_z - 0.5), first, last).astype(start.z.dtype),
        x_deviation=start.x_deviation * (_DEVIATION / DEFAULT_DEVIATION),
        z_deviation=start.z_deviation * (_DEVIATION / DEFAULT_DEVIATION),
    )


def _with_one_moved(inner: Kernel, reference: Any, key: jax.Array, state: Como) -> Como:
    """The narrowest kernel, if it has settled, begins again between two neighbours on the front."""
    layout, normals, archive = inner.layout, state.kernels.gaussian, state.archive
    assert normals is not None
    steps = normals.step_size.reshape(len(state.values), -1).min(1)
    index = jax.lax.argmin(steps, 0, jnp.int32)
    old = jax.tree.map(lambda leaf: leaf[index], normals)
    _, *rows, share = gap(archive.values, *random.uniforms(key, (N_DICE,)))
    one, other = (jax.tree.map(lambda table, row=row: table[row], archive.points) for row in rows)
    is_wanted = archive.is_used.any()
    if reference is not None:
        is_wanted &= (archive.values[jnp.stack(rows)] < reference[None]).all()

    x_deviation, z_deviation = jnp.split(old.scale, [one.x.size])
    x, z = one.x + share * (other.x - one.x), layout.grids.position(one.z)
    categories = jax.nn.one_hot(one.c, layout.max_categories, dtype=x.dtype)
    fresh = inner.init(key, Start(x, x_deviation, z, z_deviation, categories, jnp.asarray(True)))
    normal = fresh.gaussian.replace(step_size=_STEP_AFTER_MOVE * fresh.gaussian.step_size, factor=old.factor)
    fresh = fresh.replace(gaussian=normal)
    moved = with_member(state.kernels, index, fresh)
    return state._replace(kernels=select(is_wanted & (steps[index] < _SETTLED), moved, state.kernels))


def _noted(state: Como, points: Point, values: jax.Array, constraints: jax.Array) -> Como:
    """The state with some evaluations in its archive and its extremes.

    A value that lies over `_WILD` ranges of the front above its least counts as the front's greatest.
    """
    archive = archives.add(state.archive, points, values, constraints)
    low, span = archives.extent(archive.values)
    # The old extremes are tamed too, since a wild value may have come before there was a front.
    seen = jnp.concatenate([state.extremes, values])
    is_far = seen - low[None] > _WILD * span[None]
    is_wild = is_far & (seen < jnp.inf) & (span > 0)[None]
    tamed = jnp.where(is_wild, (low + span)[None], seen)
    extremes = archives.widened(seen[:0], tamed)
    return state._replace(extremes=extremes, archive=archive)


def _losses(state: Como, reference: Any, index: jax.Array, values: jax.Array) -> jax.Array:
    """Minus the scores of one kernel's samples; +inf for a failure."""
    low, span = archives.extent(state.extremes)
    unit = jnp.maximum((1 + archives.MARGIN) * span, tiny())

    def mapped(vectors: jax.Array) -> jax.Array:
        return jnp.clip((vectors - low[None]) / unit[None], -_FARTHEST, _FARTHEST)

    is_other = (np.arange(len(state.values), dtype=np.uint32) != index) & (state.values[:, 0] < jnp.inf)
    others, own = jnp.where(is_other[:, None], mapped(state.values), jnp.inf), mapped(values)
    scores = improvements(
        others, jnp.ones_like(low) if reference is None else mapped(reference[None])[0], own
    )
    if reference is None:
        weights = jnp.asarray(_weights(*state.values.shape), own.dtype)[index]
        scores -= jnp.where(scores > 0, 0.0, _PULL * jnp.max(weights[None] * own, axis=1))
    return jnp.where(values[:, 0] < jnp.inf, -scores, jnp.inf)


def _weights(count: int, n_objectives: int) -> np.ndarray:
    """w for each kernel: along half a circle for two objectives, and round a whole one for three."""
    turns = np.linspace(0, 0.5, count) if n_objectives == 2 else np.arange(count) / count
    return np.exp(
        _WEIGHT_SPREAD * np.cos(2 * np.pi * (turns[:, None] + np.arange(n_objectives) / n_objectives))
    )


def _if_feasible(values: jax.Array, constraints: jax.Array) -> jax.Array:
    return jnp.where((constraints <= 0).all(1, keepdims=True), values, jnp.inf)


def _excess(constraints: jax.Array) -> jax.Array:
    """The constraints as one of the same violation, or none if there are none."""
    return jnp.sqrt(violation_of(constraints))[:, None][:, : constraints.shape[1]]


def _distances(state: Como, points: Point, point: Point) -> jax.Array:
    """From each point, in starting deviations and changed discrete values; 0 within rounding."""
    normal = state.kernels.gaussian
    scale = point.x if normal is None else normal.scale[0, : point.x.size]
    gaps = jnp.where(
        jnp.isclose(points.x, point.x[None], _ROUNDING * epsilon(), 0), 0.0, points.x - point.x[None]
    )
    changes = (points.z != point.z[None]).sum(1) + (points.c != point.c[None]).sum(1)
    return jnp.abs(gaps / scale[None]).sum(1) + changes
