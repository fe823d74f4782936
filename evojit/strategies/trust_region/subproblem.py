"""The trust-region subproblem: the best step on the models within the region, the bounds and the constraints.

A dual active-set method solves a convex quadratic programme. Its *rows* are the m constraints, which are
linearised afresh in each iteration, and then the bounds of the n variables. The radius is not a row. Instead
a *damping* is added to the curvature, as in Levenberg-Marquardt, and adjusted until the step is about as long
as the region allows. Once the step has settled, the integers are rounded and held, and the reals make up for
the rounding.

An active set is an array `side` with an entry for each row: 1 where its upper limit is active, -1 where its
lower one is, and otherwise 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import dot, norm, solve_definite
from evojit._jax.precision import epsilon, tiny

FAR = 1e6  # a limit this many radii away stands for none, and keeps the arithmetic finite
NEGLIGIBLE = 1e-10  # a length or a slope this small has no direction, and is not divided by

_MOST_ITERATIONS = 16  # the models are rough, so a rough step will do
_ITERATIONS_AFTER_ROUNDING = 6  # the last of those are kept for the reals to make up for the rounding
_LONGEST_STEP = 1.5  # radii. The region's boundary is soft: a step is cut only beyond this length.
_DEEPEST_VIOLATION = 3.0  # radii. No constraint counts as farther away, so that none can swamp the others.
_BEYOND_PLANE = 0.1  # radii. A plane is ignored if the centre lies this far beyond it.
_NEVER = 2.0  # stands for a share of a change that is never reached, since shares are at most 1

# The relative change at which a step has settled. Constraints need it smaller, or they would be crossed.
_SETTLED = 0.1
_SETTLED_CONSTRAINED = 0.01

_FIRST_DAMPING = 0.3  # times the gradient's length; 1 would put a linear model's step on the boundary
_FASTEST_EASING = 0.03  # the least factor on the damping in one iteration, which keeps it positive
_MOST_DAMPING = 100.0  # for when the constraints force a long step, which no damping can shorten

# The multipliers weigh the constraints' Hessians in the next step. A nearly flat one must not dominate it.
_LARGEST_MULTIPLIER = 10.0
_LEAST_STEEPNESS = 0.1

# Guards against rounding. Each is the larger of a floor and a multiple of the machine epsilon.
_LEAST_DAMPING, _DAMPING_ROUNDINGS = 1e-4, 1e4  # a flat direction still has a finite step
_LEAST_RIDGE, _RIDGE_ROUNDINGS = 1e-7, 50  # parallel active rows still factorise
_LEAST_EXCESS, _EXCESS_ROUNDINGS = 1e-7, 100  # a row that has just left the active set does not come back
_SOFTNESS_EXPONENT = 0.6  # a constraint is soft by epsilon to this power: well above rounding, yet slight


class Subproblem(NamedTuple):
    """Minimise gradient s + curvature s^2 / 2 over |s| <= 1, subject to

    level + slopes s + s' hessians s / 2 + margin |s| <= 0  and  low <= axes s <= high.
    """

    gradient: jax.Array  # (n,)
    curvature: jax.Array  # (n,) the diagonal of the Hessian, not negative
    level: jax.Array  # (m,)
    slopes: jax.Array  # (m, n)
    hessians: jax.Array  # (m, n, n)
    margin: jax.Array  # (m,)
    axes: jax.Array  # (n, n) a unit row for each variable
    low: jax.Array  # (n,)
    high: jax.Array  # (n,)
    is_integer: jax.Array  # (n,) which rows must be rounded


class Solution(NamedTuple):
    """The answer to a `Subproblem`."""

    step: jax.Array  # (n,)
    side: jax.Array  # (m + n,) the active set
    multipliers: jax.Array  # (m,) of the constraints


class _Iterate(NamedTuple):
    """The state of the active-set method."""

    n_iterations: jax.Array
    step: jax.Array  # (n,)
    side: jax.Array  # (m + n,) the active set
    multipliers: jax.Array  # (m + n,)
    damping: jax.Array
    held_at: jax.Array  # (n,) the rounded values of the integer rows
    is_rounded: jax.Array
    is_settled: jax.Array


class _Rows(NamedTuple):
    """The linear constraints of one iteration: low <= normals s <= high."""

    normals: jax.Array  # (m + n, n) of unit length
    low: jax.Array
    high: jax.Array
    is_held: jax.Array  # a rounded integer is an equality, whose row never leaves the active set


def solve(
    problem: Subproblem, side: jax.Array, snap: Callable[[jax.Array], jax.Array] | None, is_wanted: jax.Array
) -> Solution:
    """Solve the subproblem roughly. If the arithmetic breaks down, the step and the multipliers are 0.

    Args:
        problem: what to solve.
        side: (m + n,) the active set to start from, as returned for a similar problem.
        snap: maps `axes s` to the nearest values on the grids; None if no variable has a grid.
        is_wanted: if false, no iteration is made. A batch iterates for as long as its slowest run does.
    """
    m = problem.level.size
    least_damping = max(_LEAST_DAMPING, _DAMPING_ROUNDINGS * epsilon())
    has_integers = problem.is_integer.any()

    def is_unfinished(state: _Iterate) -> jax.Array:
        may_go_on = is_wanted & (state.n_iterations < _MOST_ITERATIONS)
        is_done = state.is_settled & (state.is_rounded | ~has_integers)
        return may_go_on & ~is_done

    def iterate(state: _Iterate) -> _Iterate:
        if snap is not None:
            state = _rounded_if_due(problem, state, snap, has_integers)
        return _advance(problem, state, least_damping)

    # A bound that was active before starts so only if it lies within the region.
    is_bound_near = jnp.where(side[m:] > 0, problem.high, -problem.low) <= 1
    first = _Iterate(
        n_iterations=jnp.zeros((), jnp.int32),
        step=jnp.zeros_like(problem.gradient),
        side=jnp.concatenate([side[:m], jnp.where(is_bound_near, side[m:], 0.0)]),
        multipliers=jnp.zeros_like(side),
        damping=_FIRST_DAMPING * norm(problem.gradient) + least_damping,
        held_at=jnp.zeros_like(problem.low),
        is_rounded=jnp.zeros_like(is_wanted),
        is_settled=jnp.zeros_like(is_wanted),
    )
    last = jax.lax.while_loop(is_unfinished, iterate, first)
    step = _shortened(last.step)

    # The multipliers belong to unit rows. Dividing by the steepness gives those of the constraints' models.
    steepness = jnp.maximum(norm(problem.slopes + dot(problem.hessians, step)), _LEAST_STEEPNESS)
    multipliers = jnp.clip(last.multipliers[:m], 0.0, _LARGEST_MULTIPLIER) / steepness
    is_finite = jnp.isfinite(norm(step) + jnp.sum(multipliers))
    return Solution(jnp.where(is_finite, step, 0.0), last.side, jnp.where(is_finite, multipliers, 0.0))


def solve_within_planes(
    problem: Subproblem,
    level: jax.Array,
    slopes: jax.Array,
    side: jax.Array,
    snap: Callable[[jax.Array], jax.Array] | None,
    is_wanted: jax.Array,
) -> Solution:
    """Call `solve` with the further constraints level + slopes s <= 0, and leave those out of the solution.

    Each of these planes stands for an edge of `allowed=`, which may curve. So a plane is ignored if the
    centre lies well beyond it, and is moved to pass through the centre if that lies just beyond it.
    """
    n_planes = level.size
    steepness = norm(slopes)
    is_valid = (steepness > tiny() ** 0.5) & (level < _BEYOND_PLANE * steepness)
    divisor = jnp.where(is_valid, steepness, 1.0)
    plane_levels = jnp.where(is_valid, jnp.clip(level / divisor, -FAR, 0.0), -FAR)
    plane_slopes = jnp.where(is_valid[:, None], slopes / divisor[:, None], 0.0)
    with_planes = problem._replace(
        level=jnp.concatenate([plane_levels, problem.level]),
        slopes=jnp.concatenate([plane_slopes, problem.slopes]),
        hessians=jnp.pad(problem.hessians, ((n_planes, 0), (0, 0), (0, 0))),
        margin=jnp.pad(problem.margin, (n_planes, 0)),
    )
    solution = solve(with_planes, jnp.pad(side, (n_planes, 0)), snap, is_wanted)
    return Solution(solution.step, solution.side[n_planes:], solution.multipliers[n_planes:])


def _rounded_if_due(
    problem: Subproblem, state: _Iterate, snap: Callable[[jax.Array], jax.Array], has_integers: jax.Array
) -> _Iterate:
    """Hold the integers at their nearest grid values, once the step has settled or time is running out."""
    is_due = state.is_settled | (state.n_iterations >= _MOST_ITERATIONS - _ITERATIONS_AFTER_ROUNDING)
    on_grids = snap(dot(problem.axes, state.step) / jnp.maximum(norm(state.step), 1.0))
    return state._replace(
        held_at=jnp.where(state.is_rounded, state.held_at, on_grids),
        is_rounded=state.is_rounded | (is_due & has_integers),
    )


def _advance(problem: Subproblem, state: _Iterate, least_damping: float) -> _Iterate:
    """Make one iteration of the dual active-set method.

    The multipliers move towards the values at which every active row meets its limit. If one of them reaches
    0 on the way, they stop there, and its row leaves the active set. If they go the full way, the step is
    renewed, and the rows that it violates enter the active set.
    """
    m = problem.level.size
    rows = _rows_at(problem, state)
    side = jnp.where(rows.is_held, 1.0, state.side)
    is_active = side != 0
    inverse_curvature = 1 / (problem.curvature + state.damping)

    def step_for(multipliers: jax.Array) -> jax.Array:
        """Return the step that minimises the damped Lagrangian."""
        return -inverse_curvature * (problem.gradient + dot(multipliers, rows.normals))

    # Constraints are slightly soft, and bounds are not, so that a contradiction has a least-squares answer.
    is_constraint = np.arange(len(side)) < m
    softness = np.where(is_constraint, epsilon() ** _SOFTNESS_EXPONENT, 0.0).astype(rows.normals.dtype)
    dual_hessian = _dual_hessian(rows.normals, is_active, inverse_curvature, softness)
    old_values = dot(rows.normals, step_for(state.multipliers))
    active_limits = jnp.where(side > 0, rows.high, rows.low)
    residuals = old_values - active_limits - softness * state.multipliers
    change = solve_definite(dual_hessian, jnp.where(is_active, residuals, 0.0))

    # The ratio test finds the share of that change at which the first multiplier reaches 0.
    would_change_sign = ~rows.is_held & (side * (state.multipliers + change) < 0)
    share_at_zero = jnp.where(would_change_sign, -state.multipliers / change, _NEVER)
    share = jnp.minimum(share_at_zero.min(), 1.0)
    multipliers = jnp.where(share_at_zero <= share, 0.0, state.multipliers + share * change)
    is_full_change = share == 1
    step = jnp.where(is_full_change, step_for(multipliers), state.step)

    values = dot(rows.normals, step)
    tolerance = max(_LEAST_EXCESS, _EXCESS_ROUNDINGS * epsilon())
    may_enter = is_full_change & ~is_active
    is_entering = may_enter & (jnp.maximum(values - rows.high, rows.low - values) > tolerance)
    violated_side = jnp.sign(values - rows.high)
    later_side = jnp.where(is_entering, violated_side, jnp.where(share_at_zero <= share, 0.0, side))
    is_optimal = is_full_change & ~is_entering.any()

    length = norm(step)
    damping = _damping_for_unit_length(problem, state.damping, step, length, least_damping)
    settled_change = _SETTLED_CONSTRAINED if m else _SETTLED
    return state._replace(
        n_iterations=state.n_iterations + 1,
        step=step,
        side=later_side,
        multipliers=multipliers,
        damping=jnp.where(is_optimal & ~state.is_rounded & (length > NEGLIGIBLE), damping, state.damping),
        is_settled=is_optimal & (norm(step - state.step) <= settled_change * length),
    )


def _rows_at(problem: Subproblem, state: _Iterate) -> _Rows:
    """Return the constraints, linearised at the present step, and then the bounds."""
    is_held = problem.is_integer & state.is_rounded
    low = jnp.where(is_held, state.held_at, problem.low)
    high = jnp.where(is_held, state.held_at, problem.high)
    m = problem.level.size
    if not m:
        return _Rows(problem.axes, low, high, is_held)
    normals, limits = _linearised(problem, _shortened(state.step))
    return _Rows(
        normals=jnp.concatenate([normals, problem.axes]),
        high=jnp.concatenate([limits, high]),
        low=jnp.pad(low, (m, 0), constant_values=-jnp.inf),
        is_held=jnp.pad(is_held, (m, 0)),
    )


def _linearised(problem: Subproblem, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the unit normals and the upper limits of the constraints' tangent planes at a step t:

    (slopes + hessians t) s <= t' hessians t / 2 - level - margin |t|.
    """
    bend = dot(problem.hessians, step)
    gradients = problem.slopes + bend
    steepness = jnp.maximum(norm(gradients), NEGLIGIBLE)
    limits = (dot(bend, step) / 2 - problem.level - problem.margin * norm(step)) / steepness
    normals = gradients / steepness[:, None]
    # A constraint that cannot be met from here still shows the way, unless its model is flat.
    return normals, jnp.where(steepness > NEGLIGIBLE, jnp.clip(limits, -_DEEPEST_VIOLATION, FAR), FAR)


def _dual_hessian(
    normals: jax.Array, is_active: jax.Array, inverse_curvature: jax.Array, softness: np.ndarray
) -> jax.Array:
    """Return A D^-1 A' + diag(softness), for the active rows A and the damped curvature D.

    An inactive row keeps only its diagonal entry, so that the matrix has a fixed shape and stays definite.
    """
    active_normals = jnp.where(is_active[:, None], normals, 0.0)
    products = dot(active_normals * inverse_curvature[None], active_normals.T)
    ridge = max(_LEAST_RIDGE, _RIDGE_ROUNDINGS * epsilon())
    diagonal = jnp.sum(normals**2 * inverse_curvature[None], axis=1) * (1 + ridge) + softness
    return jnp.where(np.eye(len(normals), dtype=bool), diagonal[None], products)


def _damping_for_unit_length(
    problem: Subproblem, damping: jax.Array, step: jax.Array, length: jax.Array, least_damping: float
) -> jax.Array:
    """Return the damping under which a step of this `length` would have had a length of 1.

    The length goes as 1 / (c + damping), where c is the curvature along the step. So the new damping is
    (damping + c) length - c.
    """
    curvature = jnp.sum(problem.curvature * step**2) / length**2
    wanted = jnp.maximum((damping + curvature) * length - curvature, _FASTEST_EASING * damping)
    return jnp.clip(wanted, least_damping, _MOST_DAMPING)


def _shortened(step: jax.Array) -> jax.Array:
    return step / jnp.maximum(norm(step) / _LONGEST_STEP, 1.0)
