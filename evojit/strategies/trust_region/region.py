"""An ellipsoidal trust region over the numbers: the points that it offers, and how it changes shape.

It offers two kinds of point. The *model step* goes to the optimum of the quadratic models within the region.
A *geometry point* is a random point on the region's boundary, which is meant to improve the models and not
the objective.

A variable is *free* if the solve may move it, and otherwise *held*. An output's *spread* is about the most
that its model changes over the region.
"""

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
from evojit.strategies.trust_region.model import QuadraticModels, fit
from evojit.strategies.trust_region.subproblem import FAR, NEGLIGIBLE, Solution

N_GEOMETRY_POINTS = 6  # are drawn for each plan. The one that the models know least about comes first.
_STEP_PRIORITY = 3.0  # of the model step: above a geometry point's, which lies between 1 and 2
_SHORTEST_STEP = 1e-3  # in radii; a shorter one would teach the models nothing, and is not offered

# Limits on the points that the models remember, since a fit is cubic in them.
_POINTS_PER_VARIABLE = 6
_AFFORDABLE_POINTS = 100

_SHAPE_RATE = 0.7  # divided by n; below 1, so that one wrong Hessian cannot flatten the region
_FLAT = 0.03  # a curvature this small, relative to the objective's spread, does not shape the region
_SHAPE_ROUNDINGS = 20  # epsilons on the shape's diagonal, so that a very thin region still factorises
_LEAST_REACH = 1e-3  # keeps the radius positive when no variable is free
_MARGIN = 3.0  # a step keeps this many of its recent errors inside a constraint, so that few are infeasible

# A variable that ends this near a bound is put on it, since the subproblem is no more exact than that.
_NEAR_BOUND = 1e-5  # of the region's extent in that variable
_NEAR_BOUND_ROUNDINGS = 1e4  # or so many machine epsilons of that extent, if that is more


class Region(NamedTuple):
    """The trust region, with the points and the models that it carries from one step to the next.

    The region holds the offsets d from the centre with d' shape d <= 1. They are in *strides*: the stride of
    a variable is the radius times its width.
    """

    radius: jax.Array  # the farthest that the region reaches in any one variable, in widths
    shape: jax.Array  # (n, n)
    is_free: jax.Array  # (n,)
    numbers: jax.Array  # (points, n) the evaluated points to which the models are fitted
    outputs: jax.Array  # (1 + m, points) the objective and the constraints there; huge() in an empty slot
    unit: jax.Array  # (1 + m,) the spread of each output
    hessian: jax.Array  # (1 + m, n, n) of the models, in spreads per stride squared
    multipliers: jax.Array  # (m,) the Lagrange multipliers of the last subproblem
    side: jax.Array  # (m + n,) the active set of the last subproblem
    error: jax.Array  # (m,) by how many spreads recent steps missed each constraint's model, per length
    slack: jax.Array  # (m,) by which each constraint may be exceeded for now
    age: jax.Array  # how many evaluations the solve has learnt from
    has_failed: jax.Array  # whether the last point was a model step that gained nothing
    is_slowing: jax.Array  # whether the last model step failed, was short, or could not be made
    edges: Edges | None = None  # None in a search without `allowed=`

    @property
    def objective_spread(self) -> jax.Array:
        """The spread of the objective."""
        return self.unit[0]

    @property
    def constraint_spreads(self) -> jax.Array:
        """The spread of each constraint."""
        return self.unit[1:]


class StepPlan(NamedTuple):
    """The points that a region offers next, and what it needs in order to learn from their evaluation."""

    numbers: jax.Array  # (1 + N_GEOMETRY_POINTS, n) the model step, then the geometry points
    priority: jax.Array  # (1 + N_GEOMETRY_POINTS,) the higher the better; 0 for a point that is not on offer
    expected: jax.Array  # (1 + m,) the predicted change of the outputs in the model step, in spreads
    length: jax.Array  # of the model step, where 1 is the boundary of the region
    wants_step: jax.Array  # whether a model step was due, and not a geometry point
    slot: jax.Array  # the stored point that the next one will overwrite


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
        """Return the step s that leads to each row of numbers."""
        in_strides = (numbers - self.centre[None]) / self.stride[None]
        return dot(jnp.where(self.is_free[None], in_strides, 0.0), self.factor)

    def moved_by(self, layout: Layout, box: Box, move: jax.Array) -> jax.Array:
        """Return the point of the space nearest to the centre plus a move in the variables' own units."""
        return jnp.where(self.is_free, snap(layout, box, self.centre + move), self.centre)


class _Curvature(NamedTuple):
    """The eigendecomposition of the Lagrangian's Hessian, in the coordinates of the frame."""

    basis: jax.Array  # (n, n) the eigenvectors, as columns
    values: jax.Array  # (n,)


def capacity(n: int) -> int:
    """Return how many points the models remember: n + 2 more than a quadratic needs, if affordable."""
    n_coefficients = (n + 1) * (n + 2) // 2
    affordable = min(_POINTS_PER_VARIABLE * n + 2, max(_AFFORDABLE_POINTS, 2 * n + 2))
    return min(n_coefficients + n + 2, affordable)


def around(centre: Sample, radius: jax.Array, is_free: jax.Array, slack: jax.Array) -> Region:
    """Return a round region whose only point is its centre."""
    n = centre.numbers.size
    m = centre.outputs.size - 1
    dtype = float_dtype()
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


def no_plan(n: int, m: int) -> StepPlan:
    """Return a plan that offers nothing."""
    return StepPlan(
        numbers=jnp.zeros((1 + N_GEOMETRY_POINTS, n), float_dtype()),
        priority=jnp.zeros(1 + N_GEOMETRY_POINTS, float_dtype()),
        expected=jnp.zeros(1 + m, float_dtype()),
        length=jnp.zeros((), float_dtype()),
        wants_step=jnp.asarray(False),
        slot=jnp.zeros((), jnp.int32),
    )


def n_free(region: Region) -> jax.Array:
    """Count the variables that the region still moves."""
    return jnp.sum(region.is_free, dtype=jnp.int32)


def plan_step(
    layout: Layout, box: Box, region: Region, centre: Sample, normals: jax.Array, is_wanted: jax.Array
) -> tuple[Region, StepPlan]:
    """Fit the models, plan the next points, and adapt the region's shape to the curvature.

    `normals` are (N_GEOMETRY_POINTS, n) standard normal numbers. If `is_wanted` is false, the subproblem is
    skipped, and the caller must discard the result.
    """
    frame = _frame_of(box, region, centre.numbers)
    geometry_points = _geometry_points(layout, box, frame, normals)

    # A point that differs in a variable which is now held says nothing about the free ones.
    is_in_subspace = jnp.all(frame.is_free[None] | (region.numbers == frame.centre[None]), axis=1)
    is_usable = is_in_subspace & (region.outputs[0] < huge())
    offsets = frame.offsets_of(region.numbers)
    changes = region.outputs - centre.outputs[:, None]
    last_hessian = congruent(jnp.where(_are_both_free(region)[None], region.hessian, 0.0), frame.axes)
    queries = frame.offsets_of(geometry_points)
    models, uncertainty = fit(offsets, changes, is_usable, region.unit, last_hessian, queries)

    # A model step needs a slope in every variable. After a failed one, a geometry point comes first.
    wants_step = (region.age >= n_free(region)) & ~region.has_failed
    lagrangian_hessian = models.hessian[0] + dot(region.multipliers, models.hessian[1:])
    curvature = _Curvature(*eigen(lagrangian_hessian))
    move, solution = _best_move(layout, box, region, centre, models, curvature, frame, wants_step & is_wanted)
    destination = frame.moved_by(layout, box, move)
    step = frame.offsets_of(destination[None])[0]
    step_priority = jnp.where(wants_step & (norm(step) > _SHORTEST_STEP), _STEP_PRIORITY, 0.0)
    plan = StepPlan(
        numbers=jnp.concatenate([destination[None], geometry_points]),
        priority=jnp.append(step_priority, 1 + jnp.clip(uncertainty, 0, 1)),
        expected=models.predict(step),
        length=norm(step),
        wants_step=wants_step,
        slot=_slot_to_overwrite(layout, region, offsets, is_usable),
    )

    is_feasible = jnp.all(centre.constraints <= region.slack)
    reshaped = _reshaped(layout, box, region, frame, models, curvature)
    multipliers = jnp.where(is_feasible, solution.multipliers, 0.0)
    later = reshaped._replace(
        multipliers=jnp.where(wants_step, multipliers, region.multipliers),
        side=jnp.where(wants_step, solution.side, region.side),
    )
    return later, plan


def _are_both_free(region: Region) -> jax.Array:
    return region.is_free[:, None] & region.is_free[None]


def _frame_of(box: Box, region: Region, centre: jax.Array) -> _Frame:
    """Return the region's frame. If the shape does not factorise, the frame is that of a round region."""
    identity = np.eye(centre.size, dtype=float_dtype())
    padded_shape = region.shape * (1 + _SHAPE_ROUNDINGS * epsilon() * identity)
    raw_factor = cholesky(jnp.where(_are_both_free(region), padded_shape, identity))
    factor = jnp.where(jnp.isfinite(raw_factor).all(), raw_factor, identity)
    axes = divide(jnp.asarray(identity), factor)
    return _Frame(centre, region.is_free, region.radius * box.width, factor, axes)


def _geometry_points(layout: Layout, box: Box, frame: _Frame, normals: jax.Array) -> jax.Array:
    """Return random points on the region's boundary. A variable that would leave its bounds is reflected."""
    free_normals = jnp.where(frame.is_free[None], normals, 0.0)
    directions = free_normals / jnp.maximum(norm(free_normals), NEGLIGIBLE)[:, None]
    moves = dot(directions, frame.axes.T) * frame.stride[None]

    def reflected(move: jax.Array) -> jax.Array:
        is_outside = (frame.centre + move < box.low) | (frame.centre + move > box.high)
        return frame.moved_by(layout, box, jnp.where(is_outside, -move, move))

    return jax.vmap(reflected)(moves)


def _slot_to_overwrite(layout: Layout, region: Region, offsets: jax.Array, is_usable: jax.Array) -> jax.Array:
    """Return the slot for the next point: an empty one while there is room, or else the farthest point's.

    The table is sized for all numbers. A solve in a branch of a Choice uses only the capacity for its free
    numbers, or it would keep stale points.
    """
    has_room = jnp.asarray(True)
    if layout.branches is not None:
        capacities = np.array([capacity(n) for n in range(region.is_free.size + 1)], np.int32)
        has_room = is_usable.sum(dtype=jnp.int32) < jnp.asarray(capacities)[n_free(region)]
    distance_of_empty = jnp.where(has_room, jnp.inf, -1.0)
    return jax.lax.argmax(jnp.where(is_usable, norm(offsets), distance_of_empty), 0, jnp.int32)


def _best_move(
    layout: Layout,
    box: Box,
    region: Region,
    centre: Sample,
    models: QuadraticModels,
    curvature: _Curvature,
    frame: _Frame,
    is_wanted: jax.Array,
) -> tuple[jax.Array, Solution]:
    """Solve the subproblem. Return its step as a move in the variables' own units, and its solution.

    The subproblem is posed in the eigenbasis of the Hessian. Its bounds are in *spans*: the span of a
    variable is how far the region extends in it.
    """
    is_free = region.is_free
    span = frame.reach * region.radius * box.width
    axes = dot(frame.axes / frame.reach[:, None], curvature.basis)
    low = jnp.clip((box.low - centre.numbers) / span, -FAR, FAR)
    high = jnp.clip((box.high - centre.numbers) / span, -FAR, FAR)

    # The constraints are tightened by as much as the rounding of a real can move the step.
    is_free_real = is_free & ~is_integer(layout)
    rounding = jnp.max(jnp.where(is_free_real, epsilon() * jnp.abs(centre.numbers) / span, 0.0))
    gradients = dot(models.gradient, curvature.basis)
    problem = subproblem.Subproblem(
        gradient=gradients[0],
        curvature=jnp.maximum(curvature.values, 0.0),
        level=jnp.clip((centre.constraints - region.slack) / models.unit[1:], -FAR, FAR) + rounding,
        slopes=gradients[1:],
        hessians=congruent(models.hessian[1:], curvature.basis),
        margin=_MARGIN * region.error,
        axes=axes,
        low=jnp.where(is_free, low, -FAR),
        high=jnp.where(is_free, high, FAR),
        is_integer=is_free & is_integer(layout),
    )

    def rounded(in_spans: jax.Array) -> jax.Array:
        return (snap(layout, box, centre.numbers + span * in_spans) - centre.numbers) / span

    to_grids = rounded if layout.n_integer else None
    if region.edges is None:
        solution = subproblem.solve(problem, region.side, to_grids, is_wanted)
    else:
        points, normals = region.edges
        slopes = dot(normals * jnp.where(is_free, span, 0.0)[None], axes)
        level = jnp.sum(normals * (centre.numbers[None] - points), axis=1)
        solution = subproblem.solve_within_planes(problem, level, slopes, region.side, to_grids, is_wanted)
    move_in_spans = _past_near_bounds(dot(axes, solution.step), low, high)
    return span * move_in_spans, solution


def _past_near_bounds(move: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Let each variable that ends next to a bound overshoot it, so that it is clipped onto it exactly."""
    near = max(_NEAR_BOUND, _NEAR_BOUND_ROUNDINGS * epsilon())
    return jnp.where(move < low + near, low - 1, jnp.where(move > high - near, high + 1, move))


def _reshaped(
    layout: Layout, box: Box, region: Region, frame: _Frame, models: QuadraticModels, curvature: _Curvature
) -> Region:
    """Return the region with the new models, made narrower where they curve most. Its volume is kept.

    The longest reach is moved out of the shape and into the radius, which keeps the shape in range. A
    variable is held from the moment that the region is narrower than its shortest step.
    """
    reach = frame.reach
    longest = jnp.max(jnp.where(frame.is_free, reach, _LEAST_REACH))
    principal_axes = dot(frame.factor, curvature.basis) * longest
    return region._replace(
        radius=region.radius * longest,
        shape=dot(principal_axes * _shape_factors(region, curvature.values)[None], principal_axes.T),
        is_free=frame.is_free & (2 * reach * frame.stride >= spacing(layout, box, frame.centre)),
        unit=models.unit,
        hessian=congruent(models.hessian, frame.factor.T * longest),
    )


def _shape_factors(region: Region, curvature: jax.Array) -> jax.Array:
    """Return the factor on the shape along each eigenvector of the Hessian: above 1 where it curves most.

    With c = |curvature| + _FLAT, the factor is 1 + rate (c / mean c - 1). The factors are then scaled so that
    their product over the free directions is 1. Each held variable adds a direction without curvature.
    """
    n_directions = jnp.maximum(n_free(region), 1).astype(float_dtype())
    rate = jnp.where(region.age > n_free(region), _SHAPE_RATE / n_directions, 0.0)
    mean_curvature = jnp.sum(jnp.abs(curvature)) / n_directions + _FLAT
    log_factors = jnp.log1p(rate * ((jnp.abs(curvature) + _FLAT) / mean_curvature - 1))
    sum_over_held = (curvature.size - n_directions) * jnp.log1p(rate * (_FLAT / mean_curvature - 1))
    mean_over_free = (jnp.sum(log_factors) - sum_over_held) / n_directions
    return jnp.exp(log_factors - mean_over_free)
