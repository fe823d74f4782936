"""A local solve for the numbers, with the categories fixed: a part that any kernel can call.

    solve = begin(centre, radius, is_free, shrinks_slowly, slack, None)
    while not has_converged(solve, sizes):
        sample, _, solve = ask(layout, box, solve, uniforms)
        sample = sample._replace(outputs=...)
        wins = beats(relaxed(solve, sample), relaxed(solve, solve.centre), sizes)
        solve = tell(box, solve, sample, wins, sizes)

`sizes`, (n_constraints,) and positive, are the usual sizes of the constraints, which make their violations
comparable. Outputs lie within +-huge(), and are huge() after a failure.

An equality written as |h| - tolerance <= 0 has a kink just inside its thin band, which no quadratic fits. So
a constraint can be given `slack`. The solve then works on one smooth side of a thick band, and each time that
it has converged there the slack falls to a tenth, until none is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax import random
from evojit._jax.arrays import row_of
from evojit._jax.batching import select, update_if
from evojit._jax.linalg import norm
from evojit._jax.precision import epsilon, tiny
from evojit.space import Layout, float_dtype
from evojit.strategies.incumbent import Merit, is_ahead
from evojit.strategies.trust_region.box import Box, Sample, huge
from evojit.strategies.trust_region.region import Plan, Region, around, n_free, no_plan, plan

# Bounds on a constraint in its usual size, so that its square rounds neither to 0 nor to +inf in float32.
_LEAST_EXCESS, _MOST_EXCESS = 1e-15, 1e15

_GOOD_RATIO = 0.3  # a step that gains this share of what the models expected bears them out
_LONG_STEP, _GROWTH = 0.7, 1.5  # in radii: such a step was held back by the region, which grows this much
_SHORT_STEP = 0.3  # such a step needed less room than it had, so the region shrinks
# A step this short, whose gain is within this share of the expected one, has the models' optimum at hand.
_TINY_STEP, _RATIO_TOLERANCE = 0.1, 0.5
_COLLAPSE = 0.4  # the factor on the radius then, since only a closer look can gain more
# A failure lowers the logarithm of the radius by this over sqrt(n), since more variables need more points.
_SHRINK_RATE, _SLOW_SHRINK_RATE = 0.5, 0.25
_SOUND_AGE = 2  # evaluations per variable, after which a solve's curvature is worth passing on
_BROAD = 0.02  # widths; in a smaller region a kink's curvature grows without bound
_NEAR = 3.0  # radii, within which a point from elsewhere is of use to the models
_TIGHTENING, _LAST_SLACK = 10.0, 1e-6  # the divisor of a slack, and the usual sizes below which it is dropped
_CLEARANCE = 3.0  # the slack falls once a constraint varies this many times less over the region
_CROSSING, _MOST_WIDENING = 3.0, 100.0  # the region then widens, to cross what was taken off in so many steps
_LARGEST_ERROR = 0.05  # of a constraint's model, so that the margin after a wild step leaves room to move
_ERROR_DECAY = 2  # each step divides the remembered error by this, so that the margin follows the models


class Solve(NamedTuple):
    """The state of a solve."""

    centre: Sample  # its best point
    region: Region
    plan: Plan  # of the last ask
    took_step: jax.Array  # whether that ask chose the step on the models, and not a geometry point
    shrinks_slowly: jax.Array  # as the region must, to follow a kink or a bent valley to its end
    curvature: jax.Array  # (1 + m, n, n) per width squared, as this solve or earlier ones found it at large


def begin(
    centre: Sample,
    radius: jax.Array,
    is_free: jax.Array,
    shrinks_slowly: jax.Array,
    slack: jax.Array,
    last: Solve | None,
) -> Solve:
    """A solve from an evaluated point, within `radius` widths at first, of the numbers that are free.

    Its models begin with the curvature of the `last` solve, which they keep as far as their points bear it
    out.
    """
    nothing = no_plan(centre.numbers.size, centre.outputs.size - 1)
    region = around(centre, radius, is_free, slack)
    if last is None:
        return Solve(centre, region, nothing, jnp.asarray(False), shrinks_slowly, region.hessian)
    size = jnp.maximum(jnp.max(jnp.abs(last.curvature), axis=(1, 2), initial=0.0), tiny())
    region = region._replace(
        unit=size * radius**2,
        hessian=last.curvature / size[:, None, None],
        edges=jax.tree.map(jnp.zeros_like, last.region.edges),
    )
    return Solve(centre, region, nothing, jnp.asarray(False), shrinks_slowly, last.curvature)


def ask(
    layout: Layout,
    box: Box,
    solve: Solve,
    uniforms: jax.Array,
    are_new: Callable[[jax.Array], jax.Array] | None = None,
    is_wanted: jax.Array | bool = True,
) -> tuple[Sample, jax.Array, Solve]:
    """The next point, whose outputs mean nothing yet; whether it is new; and the solve that awaits it.

    Args:
        layout: the space, which has at least one number.
        box: its bounds and widths.
        solve: the solve so far.
        uniforms: (N_GEOMETRY_POINTS, n) random numbers strictly between 0 and 1.
        are_new: which rows of numbers have not been evaluated with the centre's categories; by default all.
        is_wanted: if false, the region stays as it is at little cost, and the point means nothing.
    """
    centre, wanted = solve.centre, jnp.asarray(is_wanted)
    normals = random.normal_from(uniforms)
    region, offer = update_if(
        wanted, lambda old: plan(layout, box, old[0], centre, normals, wanted), (solve.region, solve.plan)
    )
    priority = jnp.where(are_new(offer.numbers) if are_new else True, offer.priority, 0.0)
    choice = jax.lax.argmax(priority, 0, jnp.int32)
    solve = solve._replace(region=region, plan=offer, took_step=choice == 0)
    return centre._replace(numbers=row_of(offer.numbers, choice)), priority.max() > 0, solve


def tell(box: Box, solve: Solve, sample: Sample, wins: jax.Array, sizes: jax.Array) -> Solve:
    """Learn from the point of the last ask, now with its outputs. It becomes the centre if it `wins`."""
    region, offer, took_step = solve.region, solve.plan, solve.took_step
    outputs = relaxed(solve, sample).outputs
    before = relaxed(solve, solve.centre).outputs
    change = (outputs - before) / region.unit
    has_succeeded = outputs[0] < huge()

    slack, widening = _tightened(solve, sizes)
    factor = jnp.maximum(_resizing(box, solve, change[0], wins), widening)
    error = _constraint_error(solve, before, outputs, change)
    is_short = offer.length < _SHORT_STEP
    later = _with_point(region, sample, offer.slot, has_succeeded)._replace(
        slack=slack,
        radius=region.radius * factor,
        hessian=region.hessian * factor**2,
        error=jnp.where(took_step & has_succeeded, error, region.error),
        age=region.age + 1,
        has_failed=took_step & ~wins,
        is_slowing=jnp.where(took_step, ~wins | is_short, offer.wants_step | region.is_slowing),
    )
    return solve._replace(
        centre=select(wins, sample, solve.centre),
        region=later,
        curvature=_curvature_to_pass_on(later, solve.curvature),
    )


def _constraint_error(solve: Solve, before: jax.Array, outputs: jax.Array, change: jax.Array) -> jax.Array:
    """The region's `error` after a step from one row of outputs to another, by a `change` in spreads.

    The subproblem is solved roughly, so a step can cross a curved constraint even where its model is exact.
    That counts as a miss too.
    """
    region, offer = solve.region, solve.plan
    overshoot = jnp.where(before[1:] <= 0, outputs[1:] / region.unit[1:], 0.0)
    miss = jnp.maximum(jnp.abs(change[1:] - offer.expected[1:]), overshoot) / offer.length
    return jnp.maximum(region.error / _ERROR_DECAY, jnp.fmin(miss, _LARGEST_ERROR))


def _curvature_to_pass_on(region: Region, old: jax.Array) -> jax.Array:
    """The models' Hessians per width squared, if the region is broad and well known; or else the old ones."""
    per_width = jnp.clip(region.hessian * (region.unit / region.radius**2)[:, None, None], -huge(), huge())
    is_sound = region.is_free & (region.radius > _BROAD) & (region.age > _SOUND_AGE * n_free(region))
    are_both_sound = is_sound[:, None] & is_sound[None]
    return jnp.where(are_both_sound[None], jnp.nan_to_num(per_width), old)


def add(box: Box, solve: Solve, sample: Sample, wins: jax.Array) -> tuple[Solve, jax.Array]:
    """Learn from a point that is not the last ask's, and tell whether it was near enough for that."""
    region, centre = solve.region, solve.centre
    distances = norm((region.numbers - centre.numbers[None]) / box.width[None])
    farthest = jax.lax.argmax(jnp.where(region.outputs[0] < huge(), distances, jnp.inf), 0, jnp.int32)
    offset = jnp.abs(sample.numbers - centre.numbers) / box.width
    is_near = jnp.all(offset <= jnp.where(region.is_free, _NEAR * region.radius, 0.0))
    is_near &= (sample.categories == centre.categories).all() & (sample.outputs[0] < huge())
    region = _with_point(region, sample, farthest, is_near)._replace(age=region.age + jnp.int32(is_near))
    return solve._replace(centre=select(is_near & wins, sample, centre), region=region), is_near


def relaxed(solve: Solve, sample: Sample) -> Sample:
    """The sample as this solve judges it: with the slack taken off its constraints."""
    return sample._replace(outputs=sample.outputs - jnp.pad(solve.region.slack, (1, 0)))


def _with_point(region: Region, sample: Sample, slot: jax.Array, is_wanted: jax.Array) -> Region:
    is_slot = (jnp.arange(len(region.numbers), dtype=jnp.int32) == slot) & is_wanted
    return region._replace(
        numbers=jnp.where(is_slot[:, None], sample.numbers[None], region.numbers),
        outputs=jnp.where(is_slot[None], sample.outputs[:, None], region.outputs),
    )


def has_converged(solve: Solve, sizes: jax.Array) -> jax.Array:
    """Whether the solve can gain no more: it is flat, or narrower than every variable's shortest step."""
    return is_flat(solve, sizes) | ~solve.region.is_free.any()


def is_flat(solve: Solve, sizes: jax.Array) -> jax.Array:
    """Whether the objective, or else the violation, varies over the region by no more than its rounding."""
    is_level = _is_level(solve) & ~jnp.any((solve.region.slack > 0) & (solve.centre.outputs[1:] > 0))
    is_stuck = relief(solve, sizes) <= tiny() ** 0.5
    is_feasible = shortfall(relaxed(solve, solve.centre), sizes) == 0
    return is_informed(solve) & jnp.where(is_feasible, is_level, is_stuck)


def _is_level(solve: Solve) -> jax.Array:
    return solve.region.unit[0] <= epsilon() * jnp.abs(solve.centre.outputs[0]) + tiny()


def is_informed(solve: Solve) -> jax.Array:
    """Whether the models have seen more points than a slope needs, so that their spreads mean something."""
    return solve.region.age > n_free(solve.region) + 1


def relief(solve: Solve, sizes: jax.Array) -> jax.Array:
    """By how much the centre's `shortfall` could fall within the region."""
    spreads = jnp.minimum(solve.region.unit[1:] / sizes, _MOST_EXCESS)
    return norm(jnp.where(solve.centre.outputs[1:] > solve.region.slack, spreads, 0.0))


def shortfall(sample: Sample, sizes: jax.Array) -> jax.Array:
    """The violation with each constraint in its usual size: 0 if and only if the point is feasible."""
    value, g = sample.outputs[0], sample.outputs[1:]
    excess = jnp.where(g > 0, jnp.clip(g / sizes, _LEAST_EXCESS, _MOST_EXCESS), 0.0)
    return jnp.where(value < huge(), norm(excess), jnp.inf)


def merit_of(sample: Sample, sizes: jax.Array) -> Merit:
    """What a point is ranked by: first its `shortfall`, and then its value.

    Failed points come last, with a violation of huge(). The shortfall of their constraints then takes the
    place of the value, so that they are ranked by those, if they gave any.
    """
    value = sample.outputs[0]
    violation = shortfall(sample._replace(outputs=jnp.asarray(sample.outputs).at[0].set(0.0)), sizes)
    has_succeeded = value < huge()
    return Merit(jnp.where(has_succeeded, value, violation), jnp.where(has_succeeded, violation, huge()))


def beats(one: Sample, other: Sample, sizes: jax.Array) -> jax.Array:
    """Whether one point is strictly ahead of the other by `merit_of`."""
    return is_ahead(merit_of(one, sizes), merit_of(other, sizes))


def prices(solve: Solve) -> jax.Array:
    """What the objective would lose for each unit by which a constraint rose: its Lagrange multiplier."""
    region = solve.region
    in_own_units = region.multipliers * region.unit[0] / jnp.maximum(region.unit[1:], tiny())
    return jnp.where(in_own_units < huge(), in_own_units, 0.0)


def _tightened(solve: Solve, sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The slack from now on, and the least factor on the radius."""
    slack, unit, g = solve.region.slack, solve.region.unit[1:], solve.centre.outputs[1:]
    is_inside = is_informed(solve) & jnp.all(g <= slack)
    has_settled = (_CLEARANCE * unit < slack) | _is_level(solve)
    is_due = is_inside & has_settled & (slack > 0)
    tighter = jnp.where(slack > _TIGHTENING * _LAST_SLACK * sizes, slack / _TIGHTENING, 0.0)
    widening = jnp.where(is_due, jnp.minimum((g - tighter) / (_CROSSING * unit), _MOST_WIDENING), 0.0)
    return jnp.where(is_due, tighter, slack), jnp.max(widening, initial=0.0)


def _resizing(box: Box, solve: Solve, change: jax.Array, wins: jax.Array) -> jax.Array:
    """The factor on the radius, by how the objective's `change` in a step compares with the models'."""
    region, offer = solve.region, solve.plan
    is_feasible = jnp.all(solve.centre.outputs[1:] <= region.slack)
    ratio = jnp.where(is_feasible, change / offer.expected[0], 1.0)  # of the true gain to the expected one
    rate = jnp.where(solve.shrinks_slowly, _SLOW_SHRINK_RATE, _SHRINK_RATE)
    shrink = jnp.exp(-rate / jnp.sqrt(jnp.maximum(n_free(region), 1).astype(float_dtype())))

    by_length = jnp.where(offer.length < _SHORT_STEP, shrink, 1.0)
    after_good_step = jnp.where(offer.length > _LONG_STEP, _GROWTH, by_length)
    after_win = jnp.where(ratio > _GOOD_RATIO, after_good_step, 1.0)
    is_at_hand = (offer.length < _TINY_STEP) & (jnp.abs(ratio - 1) < _RATIO_TOLERANCE)
    after_step = jnp.where(wins, jnp.where(is_at_hand, _COLLAPSE, after_win), shrink)

    # A geometry point in the step's turn means that the models had no new point to offer.
    factor = jnp.where(solve.took_step, after_step, jnp.where(offer.wants_step, _COLLAPSE, 1.0))
    widest = jnp.max(jnp.where(region.is_free, (box.high - box.low) / box.width, 1.0))
    return jnp.minimum(factor, jnp.maximum(widest, 1.0) / region.radius)
