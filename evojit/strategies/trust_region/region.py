"""An ellipsoidal trust region over the numbers: the points that it offers, and how it changes shape."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import cholesky, congruent, divide, dot, eigen, norm
from evojit._jax.precision import epsilon
from evojit.space import Layout, float_dtype
from evojit.strategies.trust_region import subproblem
from evojit.strategies.trust_region.box import Box, Sample, huge, is_integer, snap, spacing
from evojit.strategies.trust_region.edges import Edges
from evojit.strategies.trust_region.model import Model, fit
from evojit.strategies.trust_region.subproblem import FAR, NEGLIGIBLE

# A geometry point is a random step that is meant to improve the models, and not the objective. Of so many,
# the one that the models know least about is taken.
N_GEOMETRY_POINTS = 6
_STEP_PRIORITY = 3.0  # of the step on the models: above a geometry point's, which lies between 1 and 2
_SHORTEST_STEP = 1e-3  # in radii; a shorter one would teach the models nothing, and is not offered
_POINTS_PER_VARIABLE, _AFFORDABLE_POINTS = 6, 100  # limits on the models' points, in which a fit is cubic

_SHAPE_RATE = 0.7  # divided by n; below 1, so that one wrong Hessian cannot flatten the region
_FLAT = 0.03  # a curvature this small, relative to the objective's spread, does not shape the region
_SHAPE_ROUNDINGS = 20  # added to the shape's diagonal, so that a very thin region still factorises
_LEAST_REACH = 1e-3  # keeps the radius positive when no variable is free
_MARGIN = 3.0  # a step keeps this many of its recent errors inside a constraint, so that few are infeasible
# A variable this near a bound, in reaches or in roundings, is put on it: the subproblem is no more exact.
_NEAR_BOUND, _NEAR_BOUND_ROUNDINGS = 1e-5, 1e4


class Region(NamedTuple):
    """The offsets d from the centre, in units of radius * width, with d' shape d <= 1; and what it knows."""

    radius: jax.Array  # the farthest that it reaches in any one variable, in widths
    shape: jax.Array  # (n, n)
    is_free: jax.Array  # (n,) the other variables stay as they are
    numbers: jax.Array  # (points, n) evaluated nearby
    outputs: jax.Array  # (1 + m, points) the objective and the constraints there; huge() in an empty slot
    unit: jax.Array  # (1 + m,) each output's *spread*: how much its model varies over the region
    hessian: jax.Array  # (1 + m, n, n) of the models, in those units
    multipliers: jax.Array  # (m,) of the last subproblem
    side: jax.Array  # (m + n,) its active set
    error: jax.Array  # (m,) by which recent steps missed their aim in each constraint, per length of step
    slack: jax.Array  # (m,) by which each constraint may be exceeded for now
    age: jax.Array  # evaluations so far
    has_failed: jax.Array  # whether the last point was a step on the models that gained nothing
    is_slowing: jax.Array  # whether the last step on the models failed or was short
    edges: Edges | None = None  # None in a search without a rule


class Plan(NamedTuple):
    """The points that a region offers next, and what it needs to learn from their evaluation."""

    numbers: jax.Array  # (1 + N_GEOMETRY_POINTS, n) the step on the models, then the geometry points
    priority: jax.Array  # (1 + N_GEOMETRY_POINTS,) the higher the better; 0 for a point that is not on offer
    expected: jax.Array  # (1 + m,) the change of the outputs in the step on the models, in their units
    length: jax.Array  # of that step, where 1 is the edge of the region
    wants_step: jax.Array  # whether it was that step's turn
    slot: jax.Array  # the stored point to give up


class _Frame(NamedTuple):
    """Coordinates in which the region is the unit ball. A step s moves the numbers by stride * (axes @ s)."""

    centre: jax.Array
    is_free: jax.Array
    stride: jax.Array  # (n,) the radius in each variable's own unit
    factor: jax.Array  # (n, n) L, with shape = L L'
    axes: jax.Array  # (n, n) the inverse of L'

    @property
    def reach(self) -> jax.Array:
        """How far the region extends in each variable, in strides."""
        return norm(self.axes)

    def offsets_of(self, numbers: jax.Array) -> jax.Array:
        """The steps that lead to some rows of numbers."""
        in_strides = (numbers - self.centre[None]) / self.stride[None]
        return dot(jnp.where(self.is_free[None], in_strides, 0.0), self.factor)

    def moved_by(self, layout: Layout, box: Box, move: jax.Array) -> jax.Array:
        """The point of the space that is nearest to the centre plus a move, in the variables' own units."""
        return jnp.where(self.is_free, snap(layout, box, self.centre + move), self.centre)


def capacity(n: int) -> int:
    """How many points the models remember: a few more than a quadratic needs, while that is affordable."""
    affordable = min(_POINTS_PER_VARIABLE * n + 2, max(_AFFORDABLE_POINTS, 2 * n + 2))
    return min((n + 1) * (n + 2) // 2 + n + 2, affordable)


def around(centre: Sample, radius: jax.Array, is_free: jax.Array, slack: jax.Array) -> Region:
    """A round region that knows its centre alone."""
    n, m, dtype = centre.numbers.size, centre.outputs.size - 1, float_dtype()
    return Region(
        radius=radius,
        shape=jnp.eye(n, dtype=dtype),
        is_free=is_free,
        numbers=jnp.broadcast_to(centre.numbers[None], (capacity(n), n)),
        outputs=jnp.where(np.arange(capacity(n))[None] == 0, centre.outputs[:, None], huge()),
        unit=jnp.zeros(1 + m, dtype),
        hessian=jnp.zeros((1 + m, n, n), dtype),
        multipliers=jnp.zeros(m, dtype),
        side=jnp.zeros(m + n, dtype),
        error=jnp.zeros(m, dtype),
        slack=slack,
        age=jnp.zeros((), jnp.int32),
        has_failed=jnp.asarray(False),
        is_slowing=jnp.asarray(False),
    )


def no_plan(n: int, m: int) -> Plan:
    """A plan that offers nothing."""
    shapes = (1 + N_GEOMETRY_POINTS, n), (1 + N_GEOMETRY_POINTS,), (1 + m,), ()
    numbers, priority, expected, length = (jnp.zeros(shape, float_dtype()) for shape in shapes)
    return Plan(numbers, priority, expected, length, jnp.asarray(False), jnp.zeros((), jnp.int32))


def n_free(region: Region) -> jax.Array:
    """How many variables the region still moves."""
    return jnp.sum(region.is_free, dtype=jnp.int32)


def plan(
    layout: Layout, box: Box, region: Region, sample: Sample, normals: jax.Array, is_wanted: jax.Array
) -> tuple[Region, Plan]:
    """Fit the models, propose points, and bend the region towards the curvature.

    `sample` is the centre, and `normals` are (N_GEOMETRY_POINTS, n) standard normal numbers. Unless
    `is_wanted`, the subproblem is skipped and the result is to be discarded.
    """
    frame = _frame_of(box, region, sample.numbers)
    geometry_points = _geometry_points(layout, box, frame, normals)

    # A point that differs in a variable which is now held says nothing about the free ones.
    is_in_reach = jnp.all(frame.is_free[None] | (region.numbers == frame.centre[None]), axis=1)
    is_usable = is_in_reach & (region.outputs[0] < huge())
    offsets = frame.offsets_of(region.numbers)
    changes = region.outputs - sample.outputs[:, None]
    last_hessian = congruent(jnp.where(_both_free(region)[None], region.hessian, 0.0), frame.axes)
    queries = frame.offsets_of(geometry_points)
    model, ignorance = fit(offsets, changes, is_usable, region.unit, last_hessian, queries)

    # A step needs a slope in every variable, and after a failed one the models get a geometry point first.
    wants_step = (region.age >= n_free(region)) & ~region.has_failed
    lagrangian_hessian = model.hessian[0] + dot(region.multipliers, model.hessian[1:])
    basis, curvature = eigen(lagrangian_hessian)
    move, side, multipliers = _best_move(
        layout, box, region, sample, model, curvature, basis, frame.axes, wants_step & is_wanted
    )
    numbers = frame.moved_by(layout, box, move)
    step = frame.offsets_of(numbers[None])[0]
    step_priority = jnp.where(wants_step & (norm(step) > _SHORTEST_STEP), _STEP_PRIORITY, 0.0)
    offer = Plan(
        numbers=jnp.concatenate([numbers[None], geometry_points]),
        priority=jnp.append(step_priority, 1 + jnp.clip(ignorance, 0, 1)),
        expected=model.predict(step),
        length=norm(step),
        wants_step=wants_step,
        slot=_slot_to_give_up(layout, region, offsets, is_usable),
    )

    is_feasible = jnp.all(sample.outputs[1:] <= region.slack)
    later = _reshaped(layout, box, region, frame, model, basis, curvature)._replace(
        multipliers=jnp.where(wants_step, jnp.where(is_feasible, multipliers, 0.0), region.multipliers),
        side=jnp.where(wants_step, side, region.side),
    )
    return later, offer


def _both_free(region: Region) -> jax.Array:
    return region.is_free[:, None] & region.is_free[None]


def _frame_of(box: Box, region: Region, centre: jax.Array) -> _Frame:
    """The region's frame, which is round if its shape does not factorise."""
    identity = np.eye(centre.size, dtype=float_dtype())
    padded_shape = region.shape * (1 + _SHAPE_ROUNDINGS * epsilon() * identity)
    raw_factor = cholesky(jnp.where(_both_free(region), padded_shape, identity))
    factor = jnp.where(jnp.isfinite(raw_factor).all(), raw_factor, identity)
    axes = divide(jnp.asarray(identity), factor)
    return _Frame(centre, region.is_free, region.radius * box.width, factor, axes)


def _geometry_points(layout: Layout, box: Box, frame: _Frame, normals: jax.Array) -> jax.Array:
    """Random points on the region's edge. A variable that would leave its bounds moves the other way."""
    free_normals = jnp.where(frame.is_free[None], normals, 0.0)
    directions = free_normals / jnp.maximum(norm(free_normals), NEGLIGIBLE)[:, None]
    moves = dot(directions, frame.axes.T) * frame.stride[None]

    def reflected(move: jax.Array) -> jax.Array:
        is_outside = (frame.centre + move < box.low) | (frame.centre + move > box.high)
        return frame.moved_by(layout, box, jnp.where(is_outside, -move, move))

    return jax.vmap(reflected)(moves)


def _slot_to_give_up(layout: Layout, region: Region, offsets: jax.Array, is_usable: jax.Array) -> jax.Array:
    """Where the next point goes: into an empty slot while there is room, or else over the farthest point.

    The table is made for all numbers. A branch of a Choice with few of them has less room than that, or it
    would keep stale points.
    """
    has_room = jnp.asarray(True)
    if layout.branches is not None:
        capacities = np.array([capacity(n) for n in range(region.is_free.size + 1)], np.int32)
        has_room = is_usable.sum(dtype=jnp.int32) < jnp.asarray(capacities)[n_free(region)]
    distance_of_empty = jnp.where(has_room, jnp.inf, -1.0)
    return jax.lax.argmax(jnp.where(is_usable, norm(offsets), distance_of_empty), 0, jnp.int32)


def _reshaped(
    layout: Layout,
    box: Box,
    region: Region,
    frame: _Frame,
    model: Model,
    basis: jax.Array,
    curvature: jax.Array,
) -> Region:
    """The region with the new models, and narrower where they curve most. Its volume stays.

    A change of the longest reach passes to the radius, which keeps the shape in range. A variable is held
    from the moment that the region is narrower than its shortest step.
    """
    reach = frame.reach
    longest = jnp.max(jnp.where(frame.is_free, reach, _LEAST_REACH))
    principal_axes = dot(frame.factor, basis) * longest
    return region._replace(
        radius=region.radius * longest,
        shape=dot(principal_axes * _stiffening(region, curvature)[None], principal_axes.T),
        is_free=frame.is_free & (2 * reach * frame.stride >= spacing(layout, box, frame.centre)),
        unit=model.unit,
        hessian=congruent(model.hessian, frame.factor.T * longest),
    )


def _best_move(
    layout: Layout,
    box: Box,
    region: Region,
    sample: Sample,
    model: Model,
    curvature: jax.Array,
    basis: jax.Array,
    axes: jax.Array,
    is_wanted: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Solve the subproblem in the eigenbasis of the Hessian, and return its step in the variables' units."""
    centre, outputs, is_free = sample.numbers, sample.outputs, region.is_free
    span = norm(axes) * region.radius * box.width
    axes = dot(axes / norm(axes)[:, None], basis)
    low, high = (jnp.clip((bound - centre) / span, -FAR, FAR) for bound in (box.low, box.high))
    rounding = jnp.max(jnp.where(is_free & ~is_integer(layout), epsilon() * jnp.abs(centre) / span, 0.0))
    gradients = dot(model.gradient, basis)
    problem = subproblem.Subproblem(
        gradient=gradients[0],
        curvature=jnp.maximum(curvature, 0.0),
        level=jnp.clip((outputs[1:] - region.slack) / model.unit[1:], -FAR, FAR) + rounding,
        slopes=gradients[1:],
        hessians=congruent(model.hessian[1:], basis),
        margin=_MARGIN * region.error,
        axes=axes,
        low=jnp.where(is_free, low, -FAR),
        high=jnp.where(is_free, high, FAR),
        is_integer=is_free & is_integer(layout),
    )

    def rounded(values: jax.Array) -> jax.Array:
        return (snap(layout, box, centre + span * values) - centre) / span

    to_grids = rounded if layout.n_integer else None
    if region.edges is None:
        step, side, multipliers = subproblem.solve(problem, region.side, to_grids, is_wanted)
    else:
        points, normals = region.edges
        slopes = dot(normals * jnp.where(is_free, span, 0.0)[None], axes)
        level = jnp.sum(normals * (centre[None] - points), axis=1)
        step, side, multipliers = subproblem.solve_below(
            problem, level, slopes, region.side, to_grids, is_wanted
        )
    # A variable that ends next to a bound overshoots it, to be clipped onto it exactly.
    values = dot(axes, step)
    near = max(_NEAR_BOUND, _NEAR_BOUND_ROUNDINGS * epsilon())
    values = jnp.where(values < low + near, low - 1, jnp.where(values > high - near, high + 1, values))
    return span * values, side, multipliers


def _stiffening(region: Region, curvature: jax.Array) -> jax.Array:
    """The factor on the shape along each eigenvector of the Hessian: above 1 where it curves most.

    It is 1 + rate (|curvature| / mean |curvature| - 1), scaled so that the product over the free ones is 1.
    """
    free = jnp.maximum(n_free(region), 1).astype(float_dtype())
    rate = jnp.where(region.age > n_free(region), _SHAPE_RATE / free, 0.0)
    typical = jnp.sum(jnp.abs(curvature)) / free + _FLAT
    logs = jnp.log1p(rate * ((jnp.abs(curvature) + _FLAT) / typical - 1))
    of_frozen = (curvature.size - free) * jnp.log1p(rate * (_FLAT / typical - 1))
    return jnp.exp(logs - (jnp.sum(logs) - of_frozen) / free)
