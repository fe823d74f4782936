"""The engine of `auto` with models for several objectives. It aims the portfolio at one gap after another.

The portfolio minimises one value under constraints, so it is given one *goal* at a time: minimise one
objective while the others stay below some *levels*. This is the epsilon-constraint method (Haimes et al.
1971). Unlike a Chebyshev sum, a goal has no kink, so each objective keeps a smooth model of its own. It also
reaches the concave parts of a front. What the portfolio has learnt carries over to the next goal, since its
outputs only shift. With a reference point, no level lies beyond it.

A goal lasts while a local solve is working on it. Otherwise each trial has a new goal, as in ParEGO (Knowles
2006). Most goals lie in a gap of the front, and the others seek one of its ends.

Some trials are *blends*, which interpolate between two points of the front. They fill it in at the cost of
one evaluation a point.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import row_of
from evojit._jax.batching import scan_unless_single, update_if, varying_together
from evojit._jax.precision import float_dtype, tiny
from evojit.space import Layout, Point, Start
from evojit.strategies.base import Kernel
from evojit.strategies.incumbent import first_best
from evojit.strategies.pareto import archive as archives
from evojit.strategies.pareto.gaps import N_GAP_UNIFORMS, Gap, choose_gap
from evojit.strategies.portfolio import history, sharing, trials
from evojit.strategies.portfolio import kernel as portfolio
from evojit.strategies.portfolio.memory import memory_for
from evojit.strategies.portfolio.redirection import redirection_of
from evojit.strategies.portfolio.study import Budget, Settings, Stream
from evojit.strategies.portfolio.trials import Portfolio, Suggestion
from evojit.strategies.trust_region.box import Sample, huge, sample_at, snap, to_points
from evojit.strategies.trust_region.solver import merit_of

# The other objectives count in a goal with this weight, so that its best point is not weakly dominated.
_SIDE_WEIGHT = 1e-3
_FAR_LEVEL = 10.0  # A level this many spans above the front's least value is too far off to matter.
_END_SHARE = {2: 0.15, 3: 0.3}  # By the number of objectives, this share of the goals seeks an end.
# A front that is this much narrower in one objective than in another is probably a sliver of the true one.
# More of the goals then seek an end.
_SLIVER = 1e-3
_END_SHARE_OF_A_SLIVER = 0.6
_THOROUGH_SHARE = 0.1  # This share of the goals in gaps is thorough. A goal at an end always is.
_N_FIRST_VALUES = 8  # The typical size of each objective is taken from so many first successful trials.
# By the number of objectives, a goal lasts for at most this share of the budget. A surface needs more goals
# than a curve.
_LONGEST_GOAL = {2: 0.1, 3: 0.03}
_LAST_BLEND_SHARE = 0.4  # The share of blends among the trials grows from 0 to this over the budget.
# The tolerance of a local solve is a share of its gain so far. A goal needs few digits, so its solve is made
# to start as if it had gained this many spans of the front. A front of one point is the exception: it has no
# span, and its second point may lie along a narrow valley, where the digits count.
_ASSUMED_GAIN = 10.0


class SweepGoal(NamedTuple):
    """The problem to minimise sum_j (f_j - levels_j) / units_j, subject to f_j <= levels_j."""

    units: jax.Array
    levels: jax.Array
    is_thorough: jax.Array  # whether it lasts for a screening and a challenger, which may find another basin


class ObjectiveRanges(NamedTuple):
    """The sizes by which a goal measures each objective."""

    low: jax.Array  # the objective's least value on the front
    span: jax.Array  # its range on the front, or a positive stand-in if that is 0
    typical_excess: jax.Array  # how far the median of the first trials lies above `low`
    has_span: jax.Array  # one boolean: whether the front has a range in any objective


class Sweep(NamedTuple):
    """The state of one run."""

    search: Portfolio  # Its outputs are those of `_portfolio_outputs`.
    goal: SweepGoal
    age: jax.Array  # the number of trials since the goal was set, not counting blends
    first_values: jax.Array  # (_N_FIRST_VALUES, n_objectives) of the first successful trials, and then +inf
    archive: archives.Archive


class SweepUniforms(NamedTuple):
    """The uniform random numbers of one trial, named for what they decide."""

    gap: jax.Array  # (N_GAP_UNIFORMS,) the gap of a new goal or of a blend
    end: jax.Array  # whether a new goal seeks an end of the front, and which
    thorough: jax.Array  # whether a new goal is thorough
    blend: jax.Array  # whether the trial is a blend
    discrete: jax.Array  # (n_variables,) the discrete values of a blend


def sweep_kernel(
    layout: Layout,
    budget: Budget,
    n_objectives: int,
    n_constraints: int,
    population_size: int,
    reference: Any = None,
) -> Kernel:
    """Return the search that this module describes. The arguments are those of `auto`."""
    # To the portfolio, the level of each objective is one more constraint.
    n_portfolio_constraints = n_constraints + n_objectives
    settings = Settings(
        layout, n_portfolio_constraints, memory_for(layout), is_noisy=False, wants_digits=False
    )

    def init(key: jax.Array, start: Start) -> Sweep:
        search = trials.first_portfolio(settings, budget, population_size, key, start)
        ones = jnp.ones(n_objectives, float_dtype())
        archive = archives.empty(search.best.point, n_objectives, n_constraints)
        age = jnp.zeros((), jnp.int32)
        first_values = jnp.full((_N_FIRST_VALUES, n_objectives), jnp.inf, float_dtype())
        goal = SweepGoal(units=ones, levels=0 * ones, is_thorough=jnp.asarray(False))
        return Sweep(search, goal, age, first_values, archive)

    def ask(key: jax.Array, state: Sweep) -> tuple[Point, Sweep]:
        worst = jnp.full(n_objectives, jnp.inf, float_dtype()) if reference is None else reference
        ask_one = functools.partial(_ask_one, settings, jnp.asarray(worst, float_dtype()))
        later, pending = scan_unless_single(ask_one, state, random.split(key, population_size))
        return to_points(layout, pending), later._replace(search=later.search._replace(pending=pending))

    def with_results(state: Sweep, samples: Sample, values: jax.Array, constraints: jax.Array) -> Sweep:
        outputs = _portfolio_outputs(state.goal, values, constraints, has_front=state.archive.is_used.any())
        return state._replace(
            search=portfolio.tell_all(settings, state.search, samples._replace(outputs=outputs)),
            archive=archives.add(state.archive, to_points(layout, samples), values, constraints),
            first_values=_with_first_values(state.first_values, values),
        )

    def tell(state: Sweep, values: jax.Array, constraints: jax.Array) -> Sweep:
        return with_results(state, state.search.pending, values, constraints)

    def learn(state: Sweep, point: Point, value: jax.Array, constraints: jax.Array) -> Sweep:
        result = sample_at(layout, point, value), value, constraints
        return with_results(state, *jax.tree.map(lambda leaf: leaf[None], result))

    def adopt(state: Sweep, archive: archives.Archive, evaluations: jax.Array) -> Sweep:
        search = portfolio.with_evaluations(state.search, evaluations)
        return state._replace(search=search, archive=archive)

    def diagnostics(state: Sweep) -> dict[str, jax.Array]:
        return portfolio.diagnostics(settings, state.search) | {"levels": state.goal.levels}

    return Kernel(
        name="front_" + portfolio.name_for(budget, population_size),
        layout=layout,
        population_size=population_size,
        n_constraints=n_constraints,
        init=init,
        ask=ask,
        tell=tell,
        best=lambda state: archives.balanced(state.archive),
        should_stop=lambda state: portfolio.should_stop(settings, state.search),
        diagnostics=diagnostics,
        learn=learn,
        adopt=adopt,
        enlarge=lambda fresh, old: old._replace(search=portfolio.enlarge(fresh.search, old.search)),
        front=lambda state: state.archive,
        n_objectives=n_objectives,
        overlaps=True,
        redirection=redirection_of(settings).within("search"),
    )


def _ask_one(settings: Settings, reference: jax.Array, state: Sweep, key: jax.Array) -> tuple[Sweep, Sample]:
    """Renew the goal if that is due, and ask for a blend or for the portfolio's own trial."""
    layout = settings.layout
    study = state.search.study
    shapes = (N_GAP_UNIFORMS,), (), (), (), (layout.n_variables,)
    uniforms = SweepUniforms(*random.uniforms(key, *shapes, stream=Stream.SWEEP))
    # Values beyond the reference point are clipped to it, so that the gaps between them have no width.
    values = state.archive.values
    front = jnp.where(values < jnp.inf, jnp.minimum(values, reference[None]), jnp.inf)
    gap = choose_gap(front, uniforms.gap)

    greatest_age = _LONGEST_GOAL[reference.size] * study.budget.size.astype(jnp.float32)
    is_too_old = state.age.astype(jnp.float32) > greatest_age
    is_finished = ~trials.is_at_work(state.search, state.goal.is_thorough)
    should_renew = state.archive.is_used.any() & (is_finished | is_too_old)

    def renewed(old: Sweep) -> Sweep:
        ranges = _objective_ranges(front, old.first_values)
        goal = _new_goal(front, ranges, reference, gap, uniforms)
        is_opening = sharing.is_opening(layout, study)
        return _with_goal(layout, old, goal._replace(is_thorough=goal.is_thorough & ~is_opening), ranges)

    state = update_if(should_renew, renewed, varying_together(state, key))
    wants_blend = uniforms.blend.astype(jnp.float32) < _LAST_BLEND_SHARE * study.progress
    is_blend = wants_blend & (gap.one != gap.other)
    suggestion = Suggestion(_blend(layout, state, gap, uniforms.discrete), is_blend)
    search, point = trials.ask_one(settings, state.search, key, suggestion)
    return state._replace(search=search, age=state.age + (~is_blend).astype(jnp.int32)), point


def _with_first_values(first_values: jax.Array, values: jax.Array) -> jax.Array:
    """Fill the free rows of `first_values` with the successful ones among some more values."""
    both = jnp.concatenate([first_values, values])
    has_succeeded = both[:, 0] < jnp.inf
    _, rows = jax.lax.top_k(has_succeeded.astype(jnp.float32), len(first_values))  # Ties go to earlier rows.
    return both[rows]


def _objective_ranges(front: jax.Array, first_values: jax.Array) -> ObjectiveRanges:
    """Measure each objective by the values of the front and of the first trials."""
    low, front_span = archives.extent(front)
    n_successes = jnp.sum(first_values[:, 0] < jnp.inf, dtype=jnp.int32)
    median = row_of(jnp.sort(first_values, axis=0), n_successes // 2)
    typical_excess = jnp.where(median < jnp.inf, jnp.maximum(median - low, 0.0), 0.0)
    # If neither gives a range, the size of the values still keeps the search independent of their unit.
    stand_in = jnp.where(typical_excess > 0, typical_excess, jnp.where(low != 0, jnp.abs(low), 1.0))
    largest = _SIDE_WEIGHT * huge()  # A goal divides by the side weight, which must not overflow.
    return ObjectiveRanges(
        low=low,
        span=jnp.clip(jnp.where(front_span > 0, front_span, stand_in), tiny(), largest),
        typical_excess=jnp.minimum(typical_excess, largest),
        has_span=(front_span > 0).any(),
    )


def _new_goal(
    front: jax.Array, ranges: ObjectiveRanges, reference: jax.Array, gap: Gap, uniforms: SweepUniforms
) -> SweepGoal:
    """Return a goal in a gap of the front, or at one of its ends.

    A goal in a gap minimises the gap's chosen objective, and the others have their values in the gap as
    levels. A goal at an end has all its levels far off. The front so far may be a tiny piece of the true one,
    so those levels allow at least the typical values of the objectives that are not minimised.
    """
    relative_spans = ranges.span / jnp.maximum(ranges.typical_excess, ranges.span)
    is_sliver = relative_spans.min() < _SLIVER * relative_spans.max()
    end_share = jnp.where(is_sliver, _END_SHARE_OF_A_SLIVER, _END_SHARE[reference.size])
    end_share = end_share.astype(uniforms.end.dtype)
    is_at_end = (uniforms.end < end_share) | (gap.one == gap.other)
    # With three objectives a corner of the front is the best in one of them, or in all but one. So half of
    # the goals that are drawn for an end minimise all objectives but the chosen one.
    is_minimised = gap.is_chosen_objective ^ (uniforms.end < end_share / 2)

    reach = jnp.maximum(_FAR_LEVEL * ranges.span, jnp.where(is_minimised, 0.0, ranges.typical_excess))
    far_levels = jnp.minimum(jnp.minimum(ranges.low + reach, reference), huge())
    gap_levels = (1 - gap.share) * front[gap.one] + gap.share * front[gap.other]
    side_span = jnp.where(is_at_end, jnp.maximum(ranges.span, ranges.typical_excess), ranges.span)
    return SweepGoal(
        units=jnp.where(is_minimised, ranges.span, side_span / _SIDE_WEIGHT),
        levels=jnp.where(gap.is_chosen_objective | is_at_end, far_levels, gap_levels),
        is_thorough=is_at_end | (uniforms.thorough < _THOROUGH_SHARE),
    )


def _with_goal(layout: Layout, state: Sweep, goal: SweepGoal, ranges: ObjectiveRanges) -> Sweep:
    """Restate what the portfolio knows in terms of a new goal.

    Its history gets the outputs of the new goal, and its incumbent is the point of the front that meets that
    goal best.
    """
    archive = state.archive
    study = state.search.study
    k = ranges.span.size  # The last k outputs and constraints of the portfolio belong to the objectives.
    has_front = jnp.asarray(True)

    # The history does not hold the objectives' values, so they are recovered from f - levels.
    old_outputs = study.history.samples.outputs
    has_succeeded = old_outputs[:, :1] < huge()
    values = jnp.where(has_succeeded, old_outputs[:, -k:] + state.goal.levels[None], jnp.inf)
    constraints = old_outputs[:, 1:-k]
    history_outputs = jnp.minimum(_portfolio_outputs(goal, values, constraints, has_front), huge())

    front_outputs = _portfolio_outputs(goal, archive.values, archive.constraints, has_front)
    front = jax.vmap(functools.partial(sample_at, layout))(archive.points, _clipped(front_outputs))
    constraint_sizes = study.sizes.at[-k:].set(ranges.span)
    merits = jax.vmap(merit_of, (0, None))(front, constraint_sizes)
    incumbent = history.sample_in(front, first_best(*merits))

    scales = study.scales._replace(
        # A solve measures its gain from the baseline.
        baseline=incumbent.outputs[0] + _ASSUMED_GAIN * ranges.has_span.astype(ranges.span.dtype),
        constraint_sizes=constraint_sizes,
        # A constraint that has never been well below 0 is taken for an equality, and gets slack. A level must
        # get none.
        least_constraints=study.scales.least_constraints.at[-k:].set(-ranges.span),
    )
    restated = trials.with_new_objective(state.search, history_outputs, incumbent, scales)
    return state._replace(search=_with_curvature_of(goal, restated), goal=goal, age=jnp.zeros_like(state.age))


def _with_curvature_of(goal: SweepGoal, search: Portfolio) -> Portfolio:
    """Give the next local solve the curvature of the goal's value, which is sum_j curvature_j / units_j."""
    if search.local is None:
        return search
    solve = search.local.solve
    goal_curvature = jnp.sum(solve.curvature[-goal.units.size :] / goal.units[:, None, None], axis=0)
    curvature = solve.curvature.at[0].set(_clipped(jnp.nan_to_num(goal_curvature)))
    return search._replace(local=search.local._replace(solve=solve._replace(curvature=curvature)))


def _blend(layout: Layout, state: Sweep, gap: Gap, uniforms: jax.Array) -> Sample:
    """Return a point between the two points of a gap.

    The reals lie at the gap's share of the way. Each integer lies at a random share of its own, and each
    category is that of one point or the other.
    """
    study = state.search.study

    def sample_in(row: jax.Array) -> Sample:
        point = jax.tree.map(lambda table: table[row], state.archive.points)
        return sample_at(layout, point, study.incumbent.outputs)

    one = sample_in(gap.one)
    other = sample_in(gap.other)
    n_numbers = one.numbers.size
    is_continuous = np.arange(n_numbers) < layout.n_continuous
    shares = jnp.where(is_continuous, gap.share, uniforms[:n_numbers])
    return one._replace(
        numbers=snap(layout, study.box, one.numbers + shares * (other.numbers - one.numbers)),
        categories=jnp.where(uniforms[n_numbers:] < gap.share, other.categories, one.categories),
    )


def _portfolio_outputs(
    goal: SweepGoal, values: jax.Array, constraints: jax.Array, has_front: jax.Array
) -> jax.Array:
    """Return the portfolio's outputs for each evaluation: the goal's value, the constraints, and f - levels.

    Until there is a front, a failed trial counts as meeting the levels, so that its constraints can guide the
    search.
    """
    has_succeeded = values[:, :1] < jnp.inf
    excess = _clipped(values - goal.levels[None])
    goal_value = jnp.sum(_clipped(excess / goal.units[None]), axis=1, keepdims=True)
    excess_of_failure = jnp.where(has_front, huge(), jnp.zeros_like(excess))
    columns = (
        jnp.where(has_succeeded, goal_value, jnp.inf),
        constraints,
        jnp.where(has_succeeded, excess, excess_of_failure),
    )
    return jnp.concatenate(columns, axis=1)


def _clipped(array: jax.Array) -> jax.Array:
    """Clip an array to the range of numbers that the portfolio can work with."""
    return jnp.clip(array, -huge(), huge())
