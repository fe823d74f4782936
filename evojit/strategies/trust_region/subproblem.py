"""The best step on the models within the trust region, the bounds and the constraints.

A dual active-set method solves a convex quadratic programme. Between its steps the constraints are
linearised afresh, and a damping term is adjusted until the step is about as long as the region allows.
Once that has settled, the integers are rounded and held, and the reals make up for the rounding.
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

_ITERATIONS = 16  # at most: the models are rough, so a rough step will do
_ITERATIONS_AFTER_ROUNDING = 6  # the last of those are kept for the reals to make up for the rounding
_LONGEST = 1.5  # the region's edge is soft: a step is cut only beyond this length
_DEEPEST = 3.0  # a constraint counts as at most this many radii away, so that it cannot swamp the others
_BEYOND_PLANE = 0.1  # radii
# The relative change at which a step has settled. Constraints need it smaller, or they would be crossed.
_SETTLED, _SETTLED_CONSTRAINED = 0.1, 0.01

_FIRST_DAMPING = 0.3  # times the gradient's length; 1 would put a linear model's step on the edge
_FASTEST_EASING = 0.03  # the least factor on the damping in one iteration, which keeps it positive
_MOST_DAMPING = 100.0  # for when the constraints force a long step, which no damping can shorten
# The multipliers weigh the constraints' Hessians in the next step. A nearly flat one must not dominate it.
_LARGEST_MULTIPLIER, _LEAST_STEEPNESS = 10.0, 0.1

# Guards against rounding. Each is the larger of a floor and a number of roundings of the floats.
_LEAST_DAMPING, _DAMPING_ROUNDINGS = 1e-4, 1e4  # a flat direction still has a finite step
_LEAST_RIDGE, _RIDGE_ROUNDINGS = 1e-7, 50  # parallel active rows still factorise
_LEAST_EXCESS, _EXCESS_ROUNDINGS = 1e-7, 100  # a row that has just left the active set does not come back
_GIVE_EXPONENT = 0.6  # a constraint gives by epsilon to this power: well above rounding, yet slight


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


class _Iterate(NamedTuple):
    number: jax.Array
    step: jax.Array  # (n,)
    side: jax.Array  # (m + n,) 1 where the upper limit is active, -1 where the lower one is, or else 0
    multipliers: jax.Array  # (m + n,)
    damping: jax.Array
    held_at: jax.Array  # (n,) the rounded values of the integer rows
    is_rounded: jax.Array
    is_settled: jax.Array


def solve(
    problem: Subproblem, side: jax.Array, snap: Callable[[jax.Array], jax.Array] | None, is_wanted: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The step, the active set, and the multipliers of the constraints.

    Args:
        problem: what to solve.
        side: (m + n,) the active set to start from, as returned for a similar problem.
        snap: maps `axes s` to the nearest values on the grids; None if no variable has a grid.
        is_wanted: if false no work is done, which spares a batch of runs its slowest member.
    """
    m = problem.level.size
    least_damping = max(_LEAST_DAMPING, _DAMPING_ROUNDINGS * epsilon())
    has_integers = problem.is_integer.any()

    def is_unfinished(it: _Iterate) -> jax.Array:
        return is_wanted & (it.number < _ITERATIONS) & ~(it.is_settled & (it.is_rounded | ~has_integers))

    def iterate(it: _Iterate) -> _Iterate:
        if snap is not None:
            is_due = it.is_settled | (it.number >= _ITERATIONS - _ITERATIONS_AFTER_ROUNDING)
            values = snap(dot(problem.axes, it.step) / jnp.maximum(norm(it.step), 1.0))
            held_at = jnp.where(it.is_rounded, it.held_at, values)
            it = it._replace(held_at=held_at, is_rounded=it.is_rounded | (is_due & has_integers))
        return _advance(problem, it, least_damping)

    is_near = jnp.where(side[m:] > 0, problem.high, -problem.low) <= 1
    first = _Iterate(
        number=jnp.zeros((), jnp.int32),
        step=jnp.zeros_like(problem.gradient),
        side=jnp.concatenate([side[:m], jnp.where(is_near, side[m:], 0.0)]),
        multipliers=jnp.zeros_like(side),
        damping=_FIRST_DAMPING * norm(problem.gradient) + least_damping,
        held_at=jnp.zeros_like(problem.low),
        is_rounded=jnp.zeros_like(is_wanted),
        is_settled=jnp.zeros_like(is_wanted),
    )
    last = jax.lax.while_loop(is_unfinished, iterate, first)
    step = _shortened(last.step)
    steepness = jnp.maximum(norm(problem.slopes + dot(problem.hessians, step)), _LEAST_STEEPNESS)
    multipliers = jnp.clip(last.multipliers[:m], 0.0, _LARGEST_MULTIPLIER) / steepness
    is_sound = jnp.isfinite(norm(step) + jnp.sum(multipliers))
    return jnp.where(is_sound, step, 0.0), last.side, jnp.where(is_sound, multipliers, 0.0)


def solve_below(
    problem: Subproblem,
    level: jax.Array,
    slopes: jax.Array,
    side: jax.Array,
    snap: Callable[[jax.Array], jax.Array] | None,
    is_wanted: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`solve` with further constraints, the planes level + slopes s <= 0, which are left out of the results.

    A plane stands for an edge that may curve. If the centre lies well beyond it, it is ignored.
    """
    count = level.size
    steepness = norm(slopes)
    is_valid = (steepness > tiny() ** 0.5) & (level < _BEYOND_PLANE * steepness)
    unit = jnp.where(is_valid, steepness, 1.0)
    own_level = jnp.where(is_valid, jnp.clip(level / unit, -FAR, 0.0), -FAR)
    own_slopes = jnp.where(is_valid[:, None], slopes / unit[:, None], 0.0)
    with_planes = problem._replace(
        level=jnp.concatenate([own_level, problem.level]),
        slopes=jnp.concatenate([own_slopes, problem.slopes]),
        hessians=jnp.pad(problem.hessians, ((count, 0), (0, 0), (0, 0))),
        margin=jnp.pad(problem.margin, (count, 0)),
    )
    step, later_side, multipliers = solve(with_planes, jnp.pad(side, (count, 0)), snap, is_wanted)
    return step, later_side[count:], multipliers[count:]


def _shortened(step: jax.Array) -> jax.Array:
    return step / jnp.maximum(norm(step) / _LONGEST, 1.0)


def _linearised(problem: Subproblem, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The constraints near a step as unit rows and their upper limits."""
    bend = dot(problem.hessians, step)
    rows = problem.slopes + bend
    steepness = jnp.maximum(norm(rows), NEGLIGIBLE)
    limits = (dot(bend, step) / 2 - problem.level - problem.margin * norm(step)) / steepness
    # A constraint that cannot be met from here still shows the way, unless its model is flat.
    return rows / steepness[:, None], jnp.where(steepness > NEGLIGIBLE, jnp.clip(limits, -_DEEPEST, FAR), FAR)


def _advance(problem: Subproblem, it: _Iterate, least_damping: float) -> _Iterate:
    """One change of the active set, or a step on it."""
    m, n = problem.slopes.shape
    is_held = problem.is_integer & it.is_rounded
    rows = problem.axes
    low, high = (jnp.where(is_held, it.held_at, limit) for limit in (problem.low, problem.high))
    if m:
        normals, limits = _linearised(problem, _shortened(it.step))
        rows, high = jnp.concatenate([normals, rows]), jnp.concatenate([limits, high])
        low, is_held = jnp.pad(low, (m, 0), constant_values=-jnp.inf), jnp.pad(is_held, (m, 0))
    side = jnp.where(is_held, 1.0, it.side)
    is_active = side != 0
    inverse = 1 / (problem.curvature + it.damping)

    def step_for(multipliers: jax.Array) -> jax.Array:
        return -inverse * (problem.gradient + dot(multipliers, rows))

    # Constraints give a little, and bounds do not, so that a contradiction has a least-squares answer.
    give = np.where(np.arange(m + n) < m, epsilon() ** _GIVE_EXPONENT, 0.0).astype(rows.dtype)
    active_rows = jnp.where(is_active[:, None], rows, 0.0)
    gram = dot(active_rows * inverse[None], active_rows.T)
    ridge = max(_LEAST_RIDGE, _RIDGE_ROUNDINGS * epsilon())
    diagonal = jnp.sum(rows**2 * inverse[None], axis=1) * (1 + ridge) + give
    gram = jnp.where(np.eye(m + n, dtype=bool), diagonal[None], gram)
    excess = dot(rows, step_for(it.multipliers)) - jnp.where(side > 0, high, low) - give * it.multipliers
    change = solve_definite(gram, jnp.where(is_active, excess, 0.0))

    changes_sign = ~is_held & (side * (it.multipliers + change) < 0)
    # The share of the change at which each multiplier reaches 0; anything above 1 means never.
    room = jnp.where(changes_sign, -it.multipliers / change, 2.0)
    share = jnp.minimum(room.min(), 1.0)
    multipliers = jnp.where(room <= share, 0.0, it.multipliers + share * change)
    is_full = share == 1
    step = jnp.where(is_full, step_for(multipliers), it.step)

    values, tolerance = dot(rows, step), max(_LEAST_EXCESS, _EXCESS_ROUNDINGS * epsilon())
    enters = is_full & ~is_active & (jnp.maximum(values - high, low - values) > tolerance)
    side = jnp.where(enters, jnp.sign(values - high), jnp.where(room <= share, 0.0, side))
    is_optimal = is_full & ~enters.any()

    length = norm(step)
    curvature = jnp.sum(problem.curvature * step**2) / length**2
    damping = jnp.maximum((it.damping + curvature) * length - curvature, _FASTEST_EASING * it.damping)
    damping = jnp.clip(damping, least_damping, _MOST_DAMPING)
    return it._replace(
        number=it.number + 1,
        step=step,
        side=side,
        multipliers=multipliers,
        damping=jnp.where(is_optimal & ~it.is_rounded & (length > NEGLIGIBLE), damping, it.damping),
        is_settled=is_optimal & (norm(step - it.step) <= (_SETTLED_CONSTRAINED if m else _SETTLED) * length),
    )
