"""The local solver: an ellipsoidal trust region over the numbers, with the categories fixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax.linalg import cholesky, congruent, divide, dot, eigen, norm
from evojit._jax.precision import epsilon
from evojit.space import Layout, float_dtype
from evojit.strategies.trust_region import subproblem
from evojit.strategies.trust_region.box import Box, huge, is_integer, snap, spacing
from evojit.strategies.trust_region.model import Model, fit

N_SCOUTS = 6  # random steps, of which the one that the models know least about is taken

_GROWTH = 1.5
_COLLAPSE = 0.4  # the factor on the radius when the models' optimum is at hand
_SHRINK_RATE, _PATIENT_SHRINK_RATE = 0.5, 0.25  # of the logarithm of the radius, times sqrt(n)
_SHAPE_RATE = 0.7  # times n
_FLAT = 0.03  # a curvature this small, relative to the objective's spread, does not shape the region
_MARGIN = 3.0  # in a constraint's recent errors


class Region(struct.PyTreeNode):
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
    age: jax.Array  # evaluations so far
    has_failed: jax.Array  # whether the last point was a step on the models that gained nothing
    is_slowing: jax.Array  # whether the last step on the models failed or was short


class Plan(NamedTuple):
    """The points that a region offers next, and what it needs to learn from their evaluation."""

    numbers: jax.Array  # (1 + N_SCOUTS, n) the step on the models, then the scouts
    priority: jax.Array  # (1 + N_SCOUTS,) the higher the better; 0 for a point that is not on offer
    expected: jax.Array  # (1 + m,) the change of the outputs in the step on the models, in their units
    length: jax.Array  # of that step, where 1 is the edge of the region
    wants_step: jax.Array  # whether it was that step's turn
    slot: jax.Array  # the stored point to give up


def capacity(n: int) -> int:
    """How many points the models remember: a few more than a quadratic needs, while that is affordable."""
    return min((n + 1) * (n + 2) // 2 + n + 2, 6 * n + 2, max(100, 2 * n + 2))


def around(numbers: jax.Array, outputs: jax.Array, radius: jax.Array, is_free: jax.Array) -> Region:
    """A round region that knows its centre alone."""
    n, m, dtype = numbers.size, outputs.size - 1, float_dtype()
    return Region(
        radius=radius,
        shape=jnp.eye(n, dtype=dtype),
        is_free=is_free,
        numbers=jnp.broadcast_to(numbers[None], (capacity(n), n)),
        outputs=jnp.where(np.arange(capacity(n))[None] == 0, outputs[:, None], huge()),
        unit=jnp.zeros(1 + m, dtype),
        hessian=jnp.zeros((1 + m, n, n), dtype),
        multipliers=jnp.zeros(m, dtype),
        side=jnp.zeros(m + n, dtype),
        error=jnp.zeros(m, dtype),
        age=jnp.zeros((), jnp.int32),
        has_failed=jnp.asarray(False),
        is_slowing=jnp.asarray(False),
    )


def no_plan(n: int, m: int) -> Plan:
    """A plan that offers nothing."""
    shapes = (1 + N_SCOUTS, n), (1 + N_SCOUTS,), (1 + m,), ()
    numbers, priority, expected, length = (jnp.zeros(shape, float_dtype()) for shape in shapes)
    return Plan(numbers, priority, expected, length, jnp.asarray(False), jnp.zeros((), jnp.int32))


def n_free(region: Region) -> jax.Array:
    """How many variables the region still moves."""
    return jnp.sum(region.is_free, dtype=jnp.int32)


def plan(
    layout: Layout,
    box: Box,
    region: Region,
    centre: jax.Array,
    outputs: jax.Array,
    normals: jax.Array,
    is_wanted: jax.Array,
) -> tuple[Region, Plan]:
    """Fit the models, propose points, and bend the region towards the curvature.

    `outputs` are those of the `centre`, and `normals` are (N_SCOUTS, n) standard normal numbers.
    """
    n, is_free = centre.size, region.is_free
    identity = np.eye(n, dtype=float_dtype())
    both_free = is_free[:, None] & is_free[None]
    factor = cholesky(jnp.where(both_free, region.shape * (1 + 20 * epsilon() * identity), identity))
    factor = jnp.where(jnp.isfinite(factor).all(), factor, identity)
    axes = divide(jnp.asarray(identity), factor)  # a step s moves the variables by axes @ s
    reach = norm(axes)
    stride = region.radius * box.width

    def offsets_of(numbers: jax.Array) -> jax.Array:
        return dot(jnp.where(is_free[None], (numbers - centre[None]) / stride[None], 0.0), factor)

    def moved_by(move: jax.Array) -> jax.Array:
        return jnp.where(is_free, snap(layout, box, centre + move), centre)

    def scout(move: jax.Array) -> jax.Array:
        return moved_by(jnp.where((centre + move < box.low) | (centre + move > box.high), -move, move))

    directions = jnp.where(is_free[None], normals, 0.0)
    directions /= jnp.maximum(norm(directions), 1e-10)[:, None]
    scouts = jax.vmap(scout)(dot(directions, axes.T) * stride[None])

    offsets = offsets_of(region.numbers)
    is_usable = jnp.all(is_free[None] | (region.numbers == centre[None]), axis=1) & (
        region.outputs[0] < huge()
    )
    last_hessian = congruent(jnp.where(both_free[None], region.hessian, 0.0), axes)
    changes = region.outputs - outputs[:, None]
    model, ignorance = fit(offsets, changes, is_usable, region.unit, last_hessian, offsets_of(scouts))

    lagrangian = model.hessian[0] + dot(region.multipliers, model.hessian[1:])
    basis, curvature = eigen(lagrangian)
    wants_step = (region.age >= n_free(region)) & ~region.has_failed
    move, side, multipliers = _best_move(
        layout, box, region, centre, outputs, model, curvature, basis, axes, wants_step & is_wanted
    )
    numbers = moved_by(move)
    step = offsets_of(numbers[None])[0]
    offer = Plan(
        numbers=jnp.concatenate([numbers[None], scouts]),
        priority=jnp.append(
            jnp.where(wants_step & (norm(step) > 1e-3), 3.0, 0.0), 1 + jnp.clip(ignorance, 0, 1)
        ),
        expected=model.predict(step),
        length=norm(step),
        wants_step=wants_step,
        slot=jax.lax.argmax(jnp.where(is_usable, norm(offsets), jnp.inf), 0, jnp.int32),
    )

    # The volume stays. A change of the longest reach passes to the radius, which keeps the shape in range.
    longest = jnp.max(jnp.where(is_free, reach, 1e-3))
    frame = dot(factor, basis) * longest
    is_feasible = jnp.all(outputs[1:] <= 0)
    region = region.replace(
        radius=region.radius * longest,
        shape=dot(frame * _stiffening(region, curvature)[None], frame.T),
        is_free=is_free & (2 * reach * stride >= spacing(layout, box, centre)),
        unit=model.unit,
        hessian=congruent(model.hessian, factor.T * longest),
        multipliers=jnp.where(wants_step, jnp.where(is_feasible, multipliers, 0.0), region.multipliers),
        side=jnp.where(wants_step, side, region.side),
    )
    return region, offer


def learn(
    box: Box,
    region: Region,
    offer: Plan,
    took_step: jax.Array,
    numbers: jax.Array,
    outputs: jax.Array,
    centre_outputs: jax.Array,
    wins: jax.Array,
    is_patient: jax.Array,
) -> Region:
    """Store an evaluated point of a plan, and resize the region by how the step on the models fared."""
    change = (outputs - centre_outputs) / region.unit
    ratio = jnp.where(jnp.all(centre_outputs[1:] <= 0), change[0] / offer.expected[0], 1.0)
    rate = jnp.where(is_patient, _PATIENT_SHRINK_RATE, _SHRINK_RATE)
    shrink = jnp.exp(-rate / jnp.sqrt(jnp.maximum(n_free(region), 1).astype(float_dtype())))
    is_short = offer.length < 0.3
    factor = jnp.where(
        ratio > 0.3, jnp.where(offer.length > 0.7, _GROWTH, jnp.where(is_short, shrink, 1.0)), 1.0
    )
    factor = jnp.where((offer.length < 0.1) & (jnp.abs(ratio - 1) < 0.5), _COLLAPSE, factor)
    factor = jnp.where(
        took_step, jnp.where(wins, factor, shrink), jnp.where(offer.wants_step, _COLLAPSE, 1.0)
    )
    widest = jnp.max(jnp.where(region.is_free, (box.high - box.low) / box.width, 1.0))
    factor = jnp.minimum(factor, jnp.maximum(widest, 1.0) / region.radius)

    has_succeeded = outputs[0] < huge()
    # The subproblem is solved roughly, so a step can cross a curved constraint even where its model is exact.
    overshoot = jnp.where(centre_outputs[1:] <= 0, outputs[1:] / region.unit[1:], 0.0)
    error = jnp.fmin(jnp.maximum(jnp.abs(change[1:] - offer.expected[1:]), overshoot) / offer.length, 0.05)
    is_slot = (jnp.arange(len(region.numbers), dtype=jnp.int32) == offer.slot) & has_succeeded
    return region.replace(
        radius=region.radius * factor,
        numbers=jnp.where(is_slot[:, None], numbers[None], region.numbers),
        outputs=jnp.where(is_slot[None], outputs[:, None], region.outputs),
        hessian=region.hessian * factor**2,
        error=jnp.where(took_step & has_succeeded, jnp.maximum(region.error / 2, error), region.error),
        age=region.age + 1,
        has_failed=took_step & ~wins,
        is_slowing=jnp.where(took_step, ~wins | is_short, offer.wants_step | region.is_slowing),
    )


def _best_move(
    layout: Layout,
    box: Box,
    region: Region,
    centre: jax.Array,
    outputs: jax.Array,
    model: Model,
    curvature: jax.Array,
    basis: jax.Array,
    axes: jax.Array,
    is_wanted: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Solve the subproblem in the eigenbasis of the Hessian, and return its step in the variables' units."""
    is_free = region.is_free
    span = norm(axes) * region.radius * box.width
    axes = dot(axes / norm(axes)[:, None], basis)
    low, high = (jnp.clip((bound - centre) / span, -1e6, 1e6) for bound in (box.low, box.high))
    rounding = jnp.max(jnp.where(is_free & ~is_integer(layout), epsilon() * jnp.abs(centre) / span, 0.0))
    gradients = dot(model.gradient, basis)
    problem = subproblem.Subproblem(
        gradient=gradients[0],
        curvature=jnp.maximum(curvature, 0.0),
        level=jnp.clip(outputs[1:] / model.unit[1:], -1e6, 1e6) + rounding,
        slopes=gradients[1:],
        hessians=congruent(model.hessian[1:], basis),
        margin=_MARGIN * region.error,
        axes=axes,
        low=jnp.where(is_free, low, -1e6),
        high=jnp.where(is_free, high, 1e6),
        is_integer=is_free & is_integer(layout),
    )

    def rounded(values: jax.Array) -> jax.Array:
        return (snap(layout, box, centre + span * values) - centre) / span

    step, side, multipliers = subproblem.solve(
        problem, region.side, rounded if layout.n_integer else None, is_wanted
    )
    # A variable that ends next to a bound overshoots it, to be clipped onto it exactly.
    values, near = dot(axes, step), max(1e-5, 1e4 * epsilon())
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
