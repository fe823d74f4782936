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
from evojit._jax.precision import epsilon

_ITERATIONS = 16
_ITERATIONS_AFTER_ROUNDING = 6
_LONGEST = 1.5  # the region's edge is soft: a step is cut only beyond this length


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
    problem: Subproblem,
    side: jax.Array,
    rounded: Callable[[jax.Array], jax.Array] | None,
    is_wanted: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The step, the active set, and the multipliers of the constraints.

    Args:
        problem: what to solve.
        side: (m + n,) the active set to start from, as returned for a similar problem.
        rounded: maps `axes s` to the nearest values on the grids; None if no variable has a grid.
        is_wanted: if false no work is done, which spares a batch of runs its slowest member.
    """
    m = problem.level.size
    least_damping = max(1e-4, 1e4 * epsilon())
    has_integers = problem.is_integer.any()

    def is_unfinished(it: _Iterate) -> jax.Array:
        return is_wanted & (it.number < _ITERATIONS) & ~(it.is_settled & (it.is_rounded | ~has_integers))

    def iterate(it: _Iterate) -> _Iterate:
        if rounded is not None:
            is_due = it.is_settled | (it.number >= _ITERATIONS - _ITERATIONS_AFTER_ROUNDING)
            values = rounded(dot(problem.axes, it.step) / jnp.maximum(norm(it.step), 1.0))
            it = it._replace(
                held_at=jnp.where(it.is_rounded, it.held_at, values),
                is_rounded=it.is_rounded | (is_due & has_integers),
            )
        return _advance(problem, it, least_damping)

    is_near = jnp.where(side[m:] > 0, problem.high, -problem.low) <= 1
    first = _Iterate(
        number=jnp.zeros((), jnp.int32),
        step=jnp.zeros_like(problem.gradient),
        side=jnp.concatenate([side[:m], jnp.where(is_near, side[m:], 0.0)]),
        multipliers=jnp.zeros_like(side),
        damping=0.3 * norm(problem.gradient) + least_damping,
        held_at=jnp.zeros_like(problem.low),
        is_rounded=jnp.zeros_like(is_wanted),
        is_settled=jnp.zeros_like(is_wanted),
    )
    last = jax.lax.while_loop(is_unfinished, iterate, first)
    step = _shortened(last.step)
    steepness = norm(problem.slopes + dot(problem.hessians, step))
    multipliers = jnp.clip(last.multipliers[:m], 0.0, 10.0) / jnp.maximum(steepness, 0.1)
    is_sound = jnp.isfinite(norm(step) + jnp.sum(multipliers))
    return jnp.where(is_sound, step, 0.0), last.side, jnp.where(is_sound, multipliers, 0.0)


def _shortened(step: jax.Array) -> jax.Array:
    return step / jnp.maximum(norm(step) / _LONGEST, 1.0)


def _linearised(problem: Subproblem, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The constraints near a step as unit rows and their upper limits."""
    bend = dot(problem.hessians, step)
    rows = problem.slopes + bend
    steepness = jnp.maximum(norm(rows), 1e-10)
    limits = (dot(bend, step) / 2 - problem.level - problem.margin * norm(step)) / steepness
    # A constraint that cannot be met from here still shows the way, unless its model is flat.
    return rows / steepness[:, None], jnp.where(steepness > 1e-10, jnp.clip(limits, -3.0, 1e6), 1e6)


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
    give = np.where(np.arange(m + n) < m, epsilon() ** 0.6, 0.0).astype(rows.dtype)
    active_rows = jnp.where(is_active[:, None], rows, 0.0)
    gram = dot(active_rows * inverse[None], active_rows.T)
    diagonal = jnp.sum(rows**2 * inverse[None], axis=1) * (1 + max(1e-7, 50 * epsilon())) + give
    gram = jnp.where(np.eye(m + n, dtype=bool), diagonal[None], gram)
    excess = dot(rows, step_for(it.multipliers)) - jnp.where(side > 0, high, low) - give * it.multipliers
    change = solve_definite(gram, jnp.where(is_active, excess, 0.0))

    changes_sign = ~is_held & (side * (it.multipliers + change) < 0)
    room = jnp.where(changes_sign, -it.multipliers / change, 2.0)
    share = jnp.minimum(room.min(), 1.0)
    multipliers = jnp.where(room <= share, 0.0, it.multipliers + share * change)
    is_full = share == 1
    step = jnp.where(is_full, step_for(multipliers), it.step)

    values, tolerance = dot(rows, step), max(1e-7, 100 * epsilon())
    enters = is_full & ~is_active & (jnp.maximum(values - high, low - values) > tolerance)
    side = jnp.where(enters, jnp.sign(values - high), jnp.where(room <= share, 0.0, side))
    is_optimal = is_full & ~enters.any()

    length = norm(step)
    curvature = jnp.sum(problem.curvature * step**2) / length**2
    damping = jnp.maximum((it.damping + curvature) * length - curvature, 0.03 * it.damping)
    damping = jnp.clip(damping, least_damping, 100.0)
    return it._replace(
        number=it.number + 1,
        step=step,
        side=side,
        multipliers=multipliers,
        damping=jnp.where(is_optimal & ~it.is_rounded & (length > 1e-10), damping, it.damping),
        is_settled=is_optimal & (norm(step - it.step) <= (0.01 if m else 0.1) * length),
    )
