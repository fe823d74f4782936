"""An ellipsoidal trust region over the numbers: the points that it offers, and how it changes shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import cholesky, congruent, divide, dot, eigen, norm
from evojit._jax.precision import epsilon
from evojit.space import Layout, float_dtype
from evojit.strategies.trust_region import subproblem
from evojit.strategies.trust_region.box import Box, Sample, huge, is_integer, snap, spacing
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
    unit: jax.Array  # (1 + m,) how much each output varies over the region
    hessian: jax.Array  # (1 + m, n, n) of the models, in those units
    multipliers: jax.Array  # (m,) of the last subproblem
    side: jax.Array  # (m + n,) its active set
    error: jax.Array  # (m,) by which recent steps missed their aim in each constraint, per length of step
    slack: jax.Array  # (m,) by which each constraint may be exceeded for now
    age: jax.Array  # evaluations so far
    has_failed: jax.Array  # whether the last point was a step on the models that gained nothing
    is_slowing: jax.Array  # whether the last step on the models failed or was short


class Plan(NamedTuple):
    """The points that a region offers next, and what it needs to learn from their evaluation."""

    numbers: jax.Array  # (1 + N_GEOMETRY_POINTS, n) the step on the models, then the geometry points
    priority: jax.Array  # (1 + N_GEOMETRY_POINTS,) the higher the better; 0 for a point that is not on offer
    expected: jax.Array  # (1 + m,) the change of the outputs in the step on the models, in their units
    length: jax.Array  # of that step, where 1 is the edge of the region
    wants_step: jax.Array  # whether it was that step's turn
    slot: jax.Array  # the stored point to give up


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
    centre, outputs, is_free = sample.numbers, sample.outputs, region.is_free
    identity = np.eye(centre.size, dtype=float_dtype())
    both_free = is_free[:, None] & is_free[None]
    factor = cholesky(
        jnp.where(both_free, region.shape * (1 + _SHAPE_ROUNDINGS * epsilon() * identity), identity)
    )
    factor = jnp.where(jnp.isfinite(factor).all(), factor, identity)
    axes = divide(jnp.asarray(identity), factor)  # a step s moves the variables by axes @ s
    reach = norm(axes)
    stride = region.radius * box.width

    def offsets_of(numbers: jax.Array) -> jax.Array:
        return dot(jnp.where(is_free[None], (numbers - centre[None]) / stride[None], 0.0), factor)

    def moved_by(move: jax.Array) -> jax.Array:
        return jnp.where(is_free, snap(layout, box, centre + move), centre)

    def reflected(move: jax.Array) -> jax.Array:
        return moved_by(jnp.where((centre + move < box.low) | (centre + move > box.high), -move, move))

    directions = jnp.where(is_free[None], normals, 0.0)
    directions /= jnp.maximum(norm(directions), NEGLIGIBLE)[:, None]
    geometry_points = jax.vmap(reflected)(dot(directions, axes.T) * stride[None])

    offsets = offsets_of(region.numbers)
    is_in_reach = jnp.all(is_free[None] | (region.numbers == centre[None]), axis=1)
    is_usable = is_in_reach & (region.outputs[0] < huge())
    last_hessian = congruent(jnp.where(both_free[None], region.hessian, 0.0), axes)
    changes = region.outputs - outputs[:, None]
    model, ignorance = fit(
        offsets, changes, is_usable, region.unit, last_hessian, offsets_of(geometry_points)
    )

    wants_step = (region.age >= n_free(region)) & ~region.has_failed
    basis, curvature = eigen(model.hessian[0] + dot(region.multipliers, model.hessian[1:]))  # Lagrangian
    is_due = wants_step & is_wanted
    move, side, multipliers = _best_move(layout, box, region, sample, model, curvature, basis, axes, is_due)
    numbers = moved_by(move)
    step = offsets_of(numbers[None])[0]
    priority = jnp.where(wants_step & (norm(step) > _SHORTEST_STEP), _STEP_PRIORITY, 0.0)
    # The next point takes an empty slot, or else that of the farthest point. The table is made for all
    # numbers, and a branch with few of them would keep stale points. So beyond the branch's own capacity an
    # empty slot counts as nearest, and no longer as farthest.
    vacancy: Any = jnp.inf
    if layout.branches is not None:
        rooms = np.array([capacity(n) for n in range(centre.size + 1)], np.int32)
        vacancy = jnp.where(
            is_usable.sum(dtype=jnp.int32) < jnp.asarray(rooms)[n_free(region)], jnp.inf, -1.0
        )
    offer = Plan(
        numbers=jnp.concatenate([numbers[None], geometry_points]),
        priority=jnp.append(priority, 1 + jnp.clip(ignorance, 0, 1)),
        expected=model.predict(step),
        length=norm(step),
        wants_step=wants_step,
        slot=jax.lax.argmax(jnp.where(is_usable, norm(offsets), vacancy), 0, jnp.int32),
    )

    # The volume stays. A change of the longest reach passes to the radius, which keeps the shape in range.
    longest = jnp.max(jnp.where(is_free, reach, _LEAST_REACH))
    frame = dot(factor, basis) * longest
    is_feasible = jnp.all(outputs[1:] <= region.slack)
    region = region._replace(
        radius=region.radius * longest,
        shape=dot(frame * _stiffening(region, curvature)[None], frame.T),
        is_free=is_free & (2 * reach * stride >= spacing(layout, box, centre)),
        unit=model.unit,
        hessian=congruent(model.hessian, factor.T * longest),
        multipliers=jnp.where(wants_step, jnp.where(is_feasible, multipliers, 0.0), region.multipliers),
        side=jnp.where(wants_step, side, region.side),
    )
    return region, offer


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
    step, side, multipliers = subproblem.solve(problem, region.side, to_grids, is_wanted)
    # A variable that ends next to a bound overshoots it, to be clipped onto it exactly.
    values, near = dot(axes, step), max(_NEAR_BOUND, _NEAR_BOUND_ROUNDINGS * epsilon())
    values = jnp.where(values < low + near, low - 1, jnp.where(values > high - near, high + 1, values))
    return span * values, side, multipliers


def _stiffening(region: Region, curvature: jax.Array) -> jax.Array:
    """The factor on the shape along each eigenvector of the Hessian: above 1 where it curves most."""
    free = jnp.maximum(n_free(region), 1).astype(float_dtype())
    rate = jnp.where(region.age > n_free(region), _SHAPE_RATE / free, 0.0)
    typical = jnp.sum(jnp.abs(curvature)) / free + _FLAT
    logs = jnp.log1p(rate * ((jnp.abs(curvature) + _FLAT) / typical - 1))
    of_frozen = (curvature.size - free) * jnp.log1p(rate * (_FLAT / typical - 1))
    return jnp.exp(logs - (jnp.sum(logs) - of_frozen) / free)
