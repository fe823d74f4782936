"""A local solve for the numbers, with the categories fixed, and the order of merit of points.

    solve = begin(centre, radius, is_free, shrinks_slowly, slack, None)
    while not has_converged(solve, sizes):
        sample, _, solve = ask(layout, box, solve, uniforms)
        sample = sample._replace(outputs=...)
        is_better = beats(relaxed(solve, sample), relaxed(solve, solve.centre), sizes)
        solve = tell(box, solve, sample, is_better, sizes)

`sizes`, (n_constraints,) and positive, are the usual sizes of the constraints, which make their violations
comparable. Outputs lie within +-huge(), and are huge() after a failure. `region` defines the model step, the
geometry point and the spread.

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
from evojit.strategies.trust_region.region import Region, StepPlan, around, n_free, no_plan, plan_step

# Bounds on a constraint in its usual size, so that its square rounds neither to 0 nor to +inf in float32.
_LEAST_EXCESS = 1e-15
_MOST_EXCESS = 1e15

# The radius; see `_radius_factor`. Lengths are in radii, and a ratio is the true gain over the predicted one.
_GOOD_RATIO = 0.3  # a step with a higher ratio bears the models out
_LONG_STEP = 0.7  # a longer step was held back by the region
_SHORT_STEP = 0.3  # a shorter step needed less room than it had
_TINY_STEP = 0.1  # a shorter step has reached the models' optimum,
_RATIO_TOLERANCE = 0.5  # provided that its ratio is this near to 1
_GROWTH = 1.5
_COLLAPSE = 0.4  # the factor on the radius at the models' optimum, where only a closer look can gain more
# A failure lowers the logarithm of the radius by this over sqrt(n), since more variables need more points.
_SHRINK_RATE = 0.5
_SLOW_SHRINK_RATE = 0.25

# The slack; see `_tightened_slack`.
_SLACK_DIVISOR = 10.0
_LEAST_SLACK = 1e-6  # usual sizes, below which the slack is dropped
_SLACK_PER_SPREAD = 3.0  # the slack falls once it is this many times the constraint's spread
_STEPS_TO_CROSS = 3.0  # the region then widens, to cross what was taken off in so many steps
_MOST_WIDENING = 100.0

# The curvature is passed on to the next solve only from a region that is this well known, and this broad.
_SOUND_AGE = 2  # evaluations per free variable
_BROAD_RADIUS = 0.02  # widths; in a smaller region a kink's curvature grows without bound

_NEAR = 3.0  # radii, within which a point from elsewhere is of use to the models
_LARGEST_ERROR = 0.05  # of a constraint's model, so that the margin after a wild step leaves room to move
_ERROR_DECAY = 2  # each step divides the remembered error by this, so that the margin follows the models


class Solve(NamedTuple):
    """The state of a solve."""

    centre: Sample  # its best point
    region: Region
    plan: StepPlan  # of the last ask
    took_step: jax.Array  # whether that ask chose the model step, and not a geometry point
    shrinks_slowly: jax.Array  # whether the region shrinks slowly, as it must to follow a kink or a valley
    curvature: jax.Array  # (1 + m, n, n) the Hessians for the next solve to begin with, per width squared


def begin(
    centre: Sample,
    radius: jax.Array,
    is_free: jax.Array,
    shrinks_slowly: jax.Array,
    slack: jax.Array,
    last: Solve | None,
) -> Solve:
    """Begin a solve of the free numbers at an evaluated point, with a round region of `radius` widths.

    The models begin with the curvature of the `last` solve, and keep it as far as their points bear it out.
    """
    plan = no_plan(centre.numbers.size, centre.outputs.size - 1)
    region = around(centre, radius, is_free, slack)
    if last is None:
        return Solve(centre, region, plan, jnp.asarray(False), shrinks_slowly, region.hessian)
    largest_entry = jnp.maximum(jnp.max(jnp.abs(last.curvature), axis=(1, 2), initial=0.0), tiny())
    curved_region = region._replace(
        unit=largest_entry * radius**2,
        hessian=last.curvature / largest_entry[:, None, None],
        edges=jax.tree.map(jnp.zeros_like, last.region.edges),
    )
    return Solve(centre, curved_region, plan, jnp.asarray(False), shrinks_slowly, last.curvature)


def ask(
    layout: Layout,
    box: Box,
    solve: Solve,
    uniforms: jax.Array,
    are_new: Callable[[jax.Array], jax.Array] | None = None,
    is_wanted: jax.Array | bool = True,
) -> tuple[Sample, jax.Array, Solve]:
    """Plan the next points, and choose the new one of the highest priority.

    Args:
        layout: the space, which has at least one number.
        box: its bounds and widths.
        solve: the solve so far.
        uniforms: (N_GEOMETRY_POINTS, n) random numbers strictly between 0 and 1.
        are_new: which rows of numbers have not been evaluated with the centre's categories; by default all.
        is_wanted: if false, no plan is made, which costs little. The point then comes from the last plan.

    Returns:
        The point, whose outputs mean nothing yet; whether any new point was on offer; and the later solve.
    """
    should_plan = jnp.asarray(is_wanted)
    normals = random.normal_from(uniforms)

    def replanned(old: tuple[Region, StepPlan]) -> tuple[Region, StepPlan]:
        old_region, _ = old
        return plan_step(layout, box, old_region, solve.centre, normals, should_plan)

    region, plan = update_if(should_plan, replanned, (solve.region, solve.plan))
    priority = jnp.where(are_new(plan.numbers) if are_new else True, plan.priority, 0.0)
    row = jax.lax.argmax(priority, 0, jnp.int32)
    later = solve._replace(region=region, plan=plan, took_step=row == 0)
    point = solve.centre._replace(numbers=row_of(plan.numbers, row))
    return point, priority.max() > 0, later


def tell(box: Box, solve: Solve, sample: Sample, is_better: jax.Array, sizes: jax.Array) -> Solve:
    """Learn from the evaluated point of the last ask. If it `is_better`, it becomes the centre."""
    region = solve.region
    plan = solve.plan
    after = relaxed(solve, sample)
    before = relaxed(solve, solve.centre)
    change = (after.outputs - before.outputs) / region.unit
    has_succeeded = after.has_succeeded

    slack, widening = _tightened_slack(solve, sizes)
    factor = jnp.maximum(_radius_factor(box, solve, change[0], is_better), widening)
    error = _constraint_error(solve, before, after, change)
    is_short = plan.length < _SHORT_STEP
    later = _with_point(region, sample, plan.slot, has_succeeded)._replace(
        slack=slack,
        radius=region.radius * factor,
        hessian=region.hessian * factor**2,
        error=jnp.where(solve.took_step & has_succeeded, error, region.error),
        age=region.age + 1,
        has_failed=solve.took_step & ~is_better,
        is_slowing=jnp.where(solve.took_step, ~is_better | is_short, plan.wants_step | region.is_slowing),
    )
    return solve._replace(
        centre=select(is_better, sample, solve.centre),
        region=later,
        curvature=_curvature_to_pass_on(later, solve.curvature),
    )


def add_if_near(box: Box, solve: Solve, sample: Sample, is_better: jax.Array) -> tuple[Solve, jax.Array]:
    """Learn from a point that is not the last ask's. Return the solve, and whether the point was of use.

    It is of use if it succeeded, has the centre's categories and held numbers, and lies near. It then takes
    an empty slot, or that of the farthest point.
    """
    region = solve.region
    centre = solve.centre
    distances = norm((region.numbers - centre.numbers[None]) / box.width[None])
    slot = jax.lax.argmax(jnp.where(region.outputs[0] < huge(), distances, jnp.inf), 0, jnp.int32)
    offset = jnp.abs(sample.numbers - centre.numbers) / box.width
    is_near = jnp.all(offset <= jnp.where(region.is_free, _NEAR * region.radius, 0.0))
    is_comparable = (sample.categories == centre.categories).all() & sample.has_succeeded
    is_added = is_near & is_comparable
    later = _with_point(region, sample, slot, is_added)._replace(age=region.age + jnp.int32(is_added))
    return solve._replace(centre=select(is_added & is_better, sample, centre), region=later), is_added


def relaxed(solve: Solve, sample: Sample) -> Sample:
    """Return the sample as this solve judges it: with the slack taken off its constraints."""
    return sample._replace(outputs=sample.outputs - jnp.pad(solve.region.slack, (1, 0)))


def has_converged(solve: Solve, sizes: jax.Array) -> jax.Array:
    """Return whether the solve can gain no more: it is flat, or narrower than every shortest step."""
    return _is_flat(solve, sizes) | ~solve.region.is_free.any()


def is_informed(solve: Solve) -> jax.Array:
    """Return whether the models have seen more points than a slope needs, so that their spreads count."""
    return solve.region.age > n_free(solve.region) + 1


def violation_spread(solve: Solve, sizes: jax.Array) -> jax.Array:
    """Estimate by how much the centre's violation could fall within the region, in usual sizes."""
    spreads = jnp.minimum(solve.region.constraint_spreads / sizes, _MOST_EXCESS)
    is_violated = solve.centre.constraints > solve.region.slack
    return norm(jnp.where(is_violated, spreads, 0.0))


def prices(solve: Solve) -> jax.Array:
    """Return the Lagrange multipliers in the outputs' own units.

    The *price* of a constraint is how far the objective would fall for each unit by which g might exceed 0.
    """
    region = solve.region
    per_spread = region.multipliers * region.objective_spread
    in_own_units = per_spread / jnp.maximum(region.constraint_spreads, tiny())
    return jnp.where(in_own_units < huge(), in_own_units, 0.0)


def merit_of(sample: Sample, sizes: jax.Array) -> Merit:
    """Return what a point is ranked by: first its violation in the usual sizes, and then its value.

    Failed points come last, with a violation of huge(). The violation of their constraints then takes the
    place of the value, so that they are ranked by those, if they gave any.
    """
    value = sample.value
    as_if_succeeded = sample._replace(outputs=jnp.asarray(sample.outputs).at[0].set(0.0))
    violation = _scaled_violation(as_if_succeeded, sizes)
    has_succeeded = value < huge()
    return Merit(jnp.where(has_succeeded, value, violation), jnp.where(has_succeeded, violation, huge()))


def beats(one: Sample, other: Sample, sizes: jax.Array) -> jax.Array:
    """Return whether one point is strictly ahead of the other by `merit_of`."""
    return is_ahead(merit_of(one, sizes), merit_of(other, sizes))


def _scaled_violation(sample: Sample, sizes: jax.Array) -> jax.Array:
    """Return |max(g, 0) / sizes|, which is 0 exactly if the point is feasible; or +inf after a failure."""
    value = sample.value
    constraints = sample.constraints
    excess = jnp.where(constraints > 0, jnp.clip(constraints / sizes, _LEAST_EXCESS, _MOST_EXCESS), 0.0)
    return jnp.where(value < huge(), norm(excess), jnp.inf)


def _is_flat(solve: Solve, sizes: jax.Array) -> jax.Array:
    """Return whether the objective, or at an infeasible centre the violation, is constant over the region.

    A solve whose centre still relies on some slack is not flat, since that slack will fall.
    """
    is_objective_flat = _is_objective_flat(solve)
    relies_on_slack = jnp.any((solve.region.slack > 0) & (solve.centre.constraints > 0))
    is_at_optimum = is_objective_flat & ~relies_on_slack
    is_violation_flat = violation_spread(solve, sizes) <= tiny() ** 0.5
    is_feasible = _scaled_violation(relaxed(solve, solve.centre), sizes) == 0
    return is_informed(solve) & jnp.where(is_feasible, is_at_optimum, is_violation_flat)


def _is_objective_flat(solve: Solve) -> jax.Array:
    """Return whether the objective varies over the region by no more than its rounding."""
    return solve.region.objective_spread <= epsilon() * jnp.abs(solve.centre.value) + tiny()


def _with_point(region: Region, sample: Sample, slot: jax.Array, should_store: jax.Array) -> Region:
    is_slot = (jnp.arange(len(region.numbers), dtype=jnp.int32) == slot) & should_store
    return region._replace(
        numbers=jnp.where(is_slot[:, None], sample.numbers[None], region.numbers),
        outputs=jnp.where(is_slot[None], sample.outputs[:, None], region.outputs),
    )


def _radius_factor(box: Box, solve: Solve, objective_change: jax.Array, is_better: jax.Array) -> jax.Array:
    """Return the factor on the radius after a point that changed the objective by so many spreads.

    The *ratio* of a model step is its true change over the predicted one, or 1 from an infeasible centre.
    The first case that fits decides:

    - A model step that is no better shrinks the region.
    - A tiny one with a ratio near 1 has reached the models' optimum, and the region collapses.
    - One with a good ratio grows the region if it was long, and shrinks it if it was short.
    - A geometry point in place of a model step that was due also makes the region collapse, since the models
      had no new point to offer.
    - Otherwise the radius stays.

    The radius never exceeds the widest range of a free variable, or one width if that is more.
    """
    region = solve.region
    plan = solve.plan
    is_feasible = jnp.all(solve.centre.constraints <= region.slack)
    ratio = jnp.where(is_feasible, objective_change / plan.expected[0], 1.0)
    rate = jnp.where(solve.shrinks_slowly, _SLOW_SHRINK_RATE, _SHRINK_RATE)
    shrinking = jnp.exp(-rate / jnp.sqrt(jnp.maximum(n_free(region), 1).astype(float_dtype())))

    unless_long = jnp.where(plan.length < _SHORT_STEP, shrinking, 1.0)
    after_good_ratio = jnp.where(plan.length > _LONG_STEP, _GROWTH, unless_long)
    after_gain = jnp.where(ratio > _GOOD_RATIO, after_good_ratio, 1.0)
    is_at_optimum = (plan.length < _TINY_STEP) & (jnp.abs(ratio - 1) < _RATIO_TOLERANCE)
    after_model_step = jnp.where(is_better, jnp.where(is_at_optimum, _COLLAPSE, after_gain), shrinking)
    after_geometry_point = jnp.where(plan.wants_step, _COLLAPSE, 1.0)
    factor = jnp.where(solve.took_step, after_model_step, after_geometry_point)

    widest_range = jnp.max(jnp.where(region.is_free, (box.high - box.low) / box.width, 1.0))
    return jnp.minimum(factor, jnp.maximum(widest_range, 1.0) / region.radius)


def _tightened_slack(solve: Solve, sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the slack from now on, and the least factor on the radius, which is 0 if no slack has changed.

    A constraint's slack falls when the centre lies within all bands and the solve has settled there. The
    centre may then lie outside the narrower band, so the region widens until a few steps can reach that.
    """
    slack = solve.region.slack
    spreads = solve.region.constraint_spreads
    constraints = solve.centre.constraints
    is_inside = is_informed(solve) & jnp.all(constraints <= slack)
    has_settled = (_SLACK_PER_SPREAD * spreads < slack) | _is_objective_flat(solve)
    is_due = is_inside & has_settled & (slack > 0)
    tighter = jnp.where(slack > _SLACK_DIVISOR * _LEAST_SLACK * sizes, slack / _SLACK_DIVISOR, 0.0)
    needed_widening = (constraints - tighter) / (_STEPS_TO_CROSS * spreads)
    widening = jnp.where(is_due, jnp.minimum(needed_widening, _MOST_WIDENING), 0.0)
    return jnp.where(is_due, tighter, slack), jnp.max(widening, initial=0.0)


def _constraint_error(solve: Solve, before: Sample, after: Sample, change: jax.Array) -> jax.Array:
    """Return the region's `error` after a model step that made this `change` to the outputs, in spreads.

    The subproblem is solved roughly, so a step can cross a curved constraint even where its model is exact.
    That overshoot counts as a miss too.
    """
    region = solve.region
    plan = solve.plan
    overshoot = jnp.where(before.constraints <= 0, after.constraints / region.constraint_spreads, 0.0)
    misprediction = jnp.abs(change[1:] - plan.expected[1:])
    miss = jnp.maximum(misprediction, overshoot) / plan.length
    return jnp.maximum(region.error / _ERROR_DECAY, jnp.fmin(miss, _LARGEST_ERROR))


def _curvature_to_pass_on(region: Region, old: jax.Array) -> jax.Array:
    """Return the Hessians per width squared if the region is broad and well known, or else the `old` ones."""
    per_width = jnp.clip(region.hessian * (region.unit / region.radius**2)[:, None, None], -huge(), huge())
    is_sound = region.is_free & (region.radius > _BROAD_RADIUS) & (region.age > _SOUND_AGE * n_free(region))
    are_both_sound = is_sound[:, None] & is_sound[None]
    return jnp.where(are_both_sound[None], jnp.nan_to_num(per_width), old)
