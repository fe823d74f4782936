"""When one phase ends, and which comes next."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import decided, row_of
from evojit._jax.batching import select
from evojit._jax.precision import tiny
from evojit.distributions.categorical import choose
from evojit.space import Layout, float_dtype
from evojit.strategies.bayesian import archive as archives
from evojit.strategies.guided import moves, tour
from evojit.strategies.guided.state import DRAW, PROBE, SOLVE, Search
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import Sample, huge, is_integer
from evojit.strategies.trust_region.region import n_free

# The first radius of a solve, in widths: the better its start, the less it needs to look around.
WIDE_RADIUS = 0.3  # from a fresh start
NARROW_RADIUS = 0.05  # after a probe has gained, or from the best of other trials
POLISH_RADIUS = 0.01  # at the best point

_POLISH_AFTER = 0.75  # of the budget; the rest is kept for the last digits of the best point
_LONGEST_PHASE = 0.15  # of the budget, before a solve pauses or a fruitless probe ends, so that all get turns
_GUIDED_SHARE, _GUIDED_DRAWS = 0.2, 2  # of the draws are the surrogate's, of so many points
_ONE_VARIABLE_SHARE, _NUMBERS_SHARE = 0.5, 0.15  # of the other draws keep the rest of the best point
_DRAWS_PER_NUMBER = 0.5  # before a solve from afar: a long draw would always find the widest basin
_DRAWS_OF_ONE_REAL = 6  # its range may hold several basins, and a draw costs less than a solve
_PROBES, _PROBES_BEHIND = 1.2, 0.3  # per alternative: at the best point, where a gain counts most, and others
# How many alternatives a real counts for. Behind the best point and in draws, discrete changes come first.
_REAL_IN_PROBE, _REAL_BEHIND, _REAL_IN_DRAW = 1.0, 0.3, 0.5
_PATIENT_STEPS, _FURTHER_STEPS = 12, 6  # per variable, for a resumed solve to show a gain, and then the next

# In its usual sizes: how far below 0 an equality's tolerance may lie, and the slack that it is first given.
_THIN, _FIRST_SLACK, _POLISH_SLACK = 1e-3, 0.3, 0.01

_AGAIN = 0.05  # widths from an earlier end, root mean square, at which a solve has found that one again
_HOPELESS = 3.0  # a solve is dropped when it is this many of its spreads behind, and so unlikely to catch up
_HOPELESS_VIOLATION = 30.0  # likewise from feasibility, which is worth a longer try
_ROUGH = 1e-3  # the spread, relative to the gain over the design, at which a probe can be judged fairly
_ROUGH_RADIUS = 3e-3  # or the radius, for a solve that is infeasible or has gained nothing
_FINE = 1e-9  # the relative spread at which a solve ends; further digits wait for the polish
_WORTHWHILE = 1e-6  # a solve past its pause goes on while each stretch of it gains this much
_NEAR_ZERO = 1e3  # a value this many times smaller than the gain is measured against itself


def begin_next(layout: Layout, budget: int, search: Search, uniforms: jax.Array) -> Search:
    """Leave a draw or a probe that has run out, or turn to the best point when it is time to polish it."""
    schedule, draw, solve, probe = search.schedule, search.draw, search.solve, search.probe
    phase, left, last_value = schedule[:3]
    is_over = (left <= 0) & (schedule.waiting == 0)
    after_draw, after_probe = is_over & (phase == DRAW), is_over & (phase == PROBE)
    resumes = after_probe & probe.is_paused & ~probe.has_gained
    if layout.branches is not None:  # the last digits of the best point can wait for the tour
        resumes &= ~(tour.is_due(layout, search) & leads(search))
    solves = after_draw | (after_probe & probe.has_gained)
    draws = after_probe & ~resumes & ~solves

    will_solve = (phase == SOLVE) | ((phase == PROBE) & (probe.is_paused | probe.has_gained))
    is_at_best = leads(search) & (will_solve | after_draw)
    polishes = (search.evaluations >= polish_time(budget)) & ~schedule.has_polished & ~schedule.is_exploring
    polishes &= schedule.waiting == 0
    has_polished, polishes = schedule.has_polished | polishes, polishes & ~is_at_best
    turns = solves | polishes, resumes & ~polishes, draws & ~polishes
    solves, resumes, draws, polishes = decided(*turns, polishes)

    centre = select(polishes, search.leader, solve.centre)
    radius = jnp.where(polishes, POLISH_RADIUS, jnp.where(after_draw, draw.next_radius, NARROW_RADIUS))
    # An integer that was changed alone is held, or the solve would take it straight back.
    is_held = is_integer(layout) & draw.redraws[: centre.numbers.size] & is_single(search)
    is_free = layout.where_active(centre.categories, ~(is_held & after_draw & ~polishes), False, "xz")
    fresh = solver.begin(centre, radius, is_free, polishes, _slack(search, polishes), solve)
    is_used = jnp.arange(layout.max_categories, dtype=jnp.int32)[None] == centre.categories[:, None]
    next_draw = _next_draw(layout, search.leader.categories, uniforms)
    if layout.branches is not None:
        is_used &= layout.where_active(centre.categories, True, False, "c")[:, None]
        is_used |= tour.visited(layout, search)
        visit: Any = jnp.zeros_like(draw.redraws), np.int32(1), jnp.full_like(radius, WIDE_RADIUS), np.False_
        next_draw = select(tour.is_due(layout, search), visit, next_draw)
    redraws, n_draws, next_radius, is_guided = next_draw
    is_paying = jnp.abs(last_value - centre.outputs[0]) > _WORTHWHILE * _fine_scale(search)
    extends = is_over & (phase == SOLVE) & solve.is_patient & is_paying
    patience = n_free(solve.region) * jnp.where(extends, np.int32(_FURTHER_STEPS), np.int32(_PATIENT_STEPS))
    return search._replace(
        schedule=schedule._replace(
            is_exploring=schedule.is_exploring & ~solves,
            has_polished=has_polished,
            phase=jnp.where(solves | resumes, SOLVE, jnp.where(draws, DRAW, phase)),
            left=jnp.where(draws, n_draws, jnp.where(resumes | extends, patience, left)),
            last_value=jnp.where(resumes | extends, centre.outputs[0], last_value),
        ),
        draw=draw._replace(
            is_guided=jnp.where(draws, is_guided, draw.is_guided),
            solves=draw.solves + (solves & is_used).astype(draw.solves.dtype),
            redraws=jnp.where(draws, redraws, draw.redraws),
            next_radius=jnp.where(draws, next_radius, draw.next_radius),
        ),
        # The plan may stay, since each ask of a solve makes a new one.
        solve=solve._replace(
            centre=centre._replace(outputs=jnp.where(draws, huge(), centre.outputs)),
            region=select(solves, fresh.region, solve.region),
            is_patient=jnp.where(solves, fresh.is_patient, solve.is_patient | resumes),
        ),
    )


def end_solve(layout: Layout, budget: int, search: Search, has_point: jax.Array) -> Search:
    """Go from a solve to a probe if the solve has no new point, or its latest models say to end or pause."""
    (phase, left, *_), probe = search.schedule, search.probe
    goes_on, pauses = _judge_solve(layout, budget, search) if search.box.low.size else (has_point, has_point)
    is_again = _is_again(layout, search)
    goes_on, pauses = goes_on & ~is_again, pauses & ~is_again
    probes, pauses = decided(
        (phase == SOLVE) & (search.schedule.waiting == 0) & ~(goes_on & has_point), pauses
    )
    left = jnp.where(probes, jnp.where(is_again, 0, probe_length(layout, budget, search)), left)
    is_paused = jnp.where(probes, pauses, probe.is_paused)
    return search._replace(
        schedule=search.schedule._replace(phase=jnp.where(probes, PROBE, phase), left=left),
        probe=probe._replace(has_gained=probe.has_gained & ~probes, is_paused=is_paused),
    )


def has_settled(search: Search) -> jax.Array:
    """Whether a solve has roughly converged, and its probes have ended without a gain."""
    return (search.schedule.phase == PROBE) & (search.schedule.left <= 0) & ~search.probe.has_gained


def turned_to(
    search: Search, leader: Sample, restated: Callable[[jax.Array], jax.Array], draws: jax.Array
) -> Search:
    """The search on a changed problem, whose best point so far is `leader`.

    `restated` takes rows of old outputs to new ones. The first draw goes on. After it comes a solve from the
    leader or, if it `draws`, a draw.
    """
    archive, schedule = search.archive, search.schedule
    outputs = archive.samples.outputs
    outputs = jnp.where(
        (archives.is_told(archive) & (outputs[:, 0] < huge()))[:, None], restated(outputs), outputs
    )
    kinds = jnp.where(archive.kinds == archives.END, archives.TOLD, archive.kinds)
    zero = jnp.zeros_like(schedule.left)
    ended = schedule._replace(phase=zero + PROBE, left=zero, waiting=zero)
    return search._replace(
        leader=leader,
        archive=archive._replace(samples=archive.samples._replace(outputs=outputs), kinds=kinds),
        schedule=select(schedule.is_exploring, schedule, ended)._replace(has_polished=jnp.asarray(True)),
        solve=search.solve._replace(centre=leader),
        probe=search.probe._replace(has_gained=~draws, is_paused=jnp.asarray(False)),
    )


def _is_again(layout: Layout, search: Search) -> jax.Array:
    """Whether the solve has come near the end of an earlier one, and is no better."""
    solve, archive = search.solve, search.archive
    is_known = archives.is_near(layout, search.box, archive, solve.centre, _AGAIN)
    is_known &= archive.kinds == archives.END
    end = jax.tree.map(lambda table: row_of(table, jax.lax.argmax(is_known, 0, jnp.int32)), archive.samples)
    is_again = is_known.any() & solver.beats(end, solve.centre, search.scales.constraint_sizes)
    return decided(is_again & ~solve.is_patient & ~(solve.region.slack > 0).any())[0]


def _slack(search: Search, polishes: jax.Array) -> jax.Array:
    """A constraint that was never well below 0 may be an equality, |h| - tolerance, with its kink."""
    sizes = search.scales.constraint_sizes
    is_thin = (search.scales.least > -_THIN * sizes) & (sizes > tiny())
    return jnp.where(is_thin, jnp.where(polishes, _POLISH_SLACK, _FIRST_SLACK) * sizes, 0.0)


def leads(search: Search) -> jax.Array:
    """Whether the centre is as good as any point so far."""
    return ~solver.beats(search.leader, search.solve.centre, search.scales.constraint_sizes)


def is_single(search: Search) -> jax.Array:
    """Whether the present draw changes just one of several variables."""
    return (jnp.sum(search.draw.redraws, dtype=jnp.int32) == 1) & (search.draw.redraws.size > 1)


def probe_odds(layout: Layout, search: Search) -> jax.Array:
    """The odds that a probe changes each variable."""
    at_best, behind = (moves.alternatives(layout, count) for count in (_REAL_IN_PROBE, _REAL_BEHIND))
    return layout.where_active(search.solve.centre.categories, jnp.where(leads(search), at_best, behind), 0.0)


def probe_length(layout: Layout, budget: int, search: Search) -> jax.Array:
    """How many probes may fail in a row: at most half of what is left, which a paused solve needs too."""
    counts, most = moves.alternatives(layout, _REAL_IN_PROBE), _LONGEST_PHASE * budget
    xp: Any = np if layout.branches is None else jnp
    count = layout.where_active(search.solve.centre.categories, counts, 0.0).sum().astype(float)
    at_best, behind = (
        xp.ceil(xp.minimum(share * count, most)).astype(np.int32) for share in (_PROBES, _PROBES_BEHIND)
    )
    is_thorough = leads(search) if layout.branches is None else leads(search) & ~tour.is_due(layout, search)
    length, remaining = jnp.where(is_thorough, at_best, behind), budget - search.evaluations
    return jnp.where(remaining > 0, jnp.minimum(length, remaining // 2 + 1), length)


def polish_time(budget: int) -> int:
    """After how many evaluations the search turns to its best point."""
    return int(np.ceil(_POLISH_AFTER * budget))


def _judge_solve(layout: Layout, budget: int, search: Search) -> tuple[jax.Array, jax.Array]:
    """Whether a solve should go on, and whether it should pause."""
    solve, region, sizes = search.solve, search.solve.region, search.scales.constraint_sizes
    value, spread = solve.centre.outputs[0], region.unit[0]
    is_early = search.evaluations < polish_time(budget)
    violation = solver.shortfall(solver.relaxed(solve, solve.centre), sizes)
    is_relaxed = jnp.any((region.slack > 0) & (solve.centre.outputs[1:] > 0))
    is_slowing = solver.is_informed(solve) & region.is_slowing

    is_behind = (value - search.leader.outputs[0] > _HOPELESS * spread) & (
        search.leader.outputs[1:] <= 0
    ).all()
    is_fine = is_early & ~is_relaxed & (spread < _FINE * _fine_scale(search))
    is_stranded = violation > _HOPELESS_VIOLATION * solver.relief(solve, sizes)
    ends = is_slowing & jnp.where(violation == 0, is_behind | is_fine, is_stranded)
    ends |= solver.is_flat(solve, sizes) | (value == huge())
    ends |= solve.is_patient & is_early & (search.schedule.left <= 0)

    is_rough = (violation == 0) & (spread < _ROUGH * jnp.abs(search.scales.good_value - value))
    longest: Any = int(_LONGEST_PHASE * budget)
    if layout.branches is not None:  # on the tour a pause can be the end, so a larger branch gets longer
        longest = jnp.maximum(longest, _PATIENT_STEPS * n_free(region))
    is_rough |= (region.radius < _ROUGH_RADIUS) | (region.age > longest)
    pauses = is_slowing & is_rough & ~solve.is_patient & ~ends & ~is_relaxed
    return ~(ends | pauses | solver.has_converged(solve, sizes)), pauses


def _fine_scale(search: Search) -> jax.Array:
    """The gain over the design, or less where the value nears 0 and its leading digits still matter."""
    value = search.solve.centre.outputs[0]
    return jnp.minimum(jnp.abs(search.scales.good_value - value), _NEAR_ZERO * jnp.abs(value))


def _next_draw(layout: Layout, c: jax.Array, uniforms: jax.Array) -> tuple[jax.Array, ...]:
    """Which variables to redraw, how many times, the next solve's radius, and whether it is guided."""
    n = layout.n_continuous + layout.n_integer
    indices = np.arange(layout.n_variables, dtype=np.int32)
    odds = layout.where_active(c, jnp.asarray(moves.alternatives(layout, _REAL_IN_DRAW)), 0.0)
    variable = choose(odds, uniforms[0])
    is_guided = uniforms[3] < _GUIDED_SHARE
    is_one = (uniforms[1] < _ONE_VARIABLE_SHARE) & ~is_guided
    keeps_categories = (uniforms[1] < _ONE_VARIABLE_SHARE + _NUMBERS_SHARE) & (n > 0)
    redraws = jnp.where(is_one, indices == variable, (indices < n) | ~keeps_categories)
    count = jnp.where(
        is_one,
        jnp.where(variable < layout.n_continuous, _DRAWS_OF_ONE_REAL, 1),
        math.ceil(_DRAWS_PER_NUMBER * n) or 1,
    )
    count = jnp.where(is_guided, _GUIDED_DRAWS, count)
    radius = NARROW_RADIUS * (WIDE_RADIUS / NARROW_RADIUS) ** uniforms[2]
    radius = jnp.where(is_one | is_guided, radius, WIDE_RADIUS)
    return redraws, count.astype(jnp.int32), radius.astype(float_dtype()), is_guided
