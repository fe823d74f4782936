"""The proposer of local search: a solve on quadratic models, from the incumbent or from a challenger."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import decided, row_of
from evojit._jax.batching import select
from evojit._jax.linalg import norm
from evojit._jax.precision import tiny
from evojit.space import float_dtype
from evojit.strategies.incumbent import Merit
from evojit.strategies.portfolio import history, race
from evojit.strategies.portfolio.study import Outcome, Settings, Study, are_new
from evojit.strategies.portfolio.under_way import NO_TAG
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import Sample, huge
from evojit.strategies.trust_region.region import N_SCOUTS, n_free

IDLE, DRAWING, READY, SOLVING = (np.int32(stage) for stage in range(4))
_POLISH_AFTER = 0.75
_POLISH_RADIUS = 0.01
_RADIUS = 0.1
_RADIUS_PER_DISTANCE = 0.5
_SEED_REACH = 4.0
_THIN, _FIRST_SLACK, _POLISH_SLACK = 1e-3, 0.3, 0.01
_AGAIN = 0.05
_HOPELESS = 3.0
_HOPELESS_VIOLATION = 30.0
_ROUGH = 1e-3
_FINE = 1e-9
_WORTHWHILE = 1e-6
_NEAR_ZERO = 1e3
_STRETCH = 8.0
_CATCH_UP = 3.0


class Local(NamedTuple):
    stage: jax.Array
    solve: solver.Solve
    steps: jax.Array
    awaited: jax.Array
    checkpoint: Merit
    is_challenge: jax.Array
    is_incumbent_solved: jax.Array
    has_polished: jax.Array
    race: race.Race
    offer: Sample
    has_offer: jax.Array


def first_local(settings, start):
    no = jnp.asarray(False)
    zero = jnp.zeros((), float_dtype())
    solve = solver.begin(start, zero + _RADIUS, jnp.ones(start.numbers.size, bool), no, jnp.zeros(settings.n_constraints, float_dtype()), None)
    return Local(jnp.asarray(IDLE), solve, jnp.int32(0), jnp.asarray(NO_TAG), Merit(zero, zero), no, no, no, race.first_race(settings.layout), start, no)


def wants_incumbent(study, local):
    is_polish_due = (study.progress >= _POLISH_AFTER) & ~local.has_polished
    return (study.incumbent.outputs[0] < huge()) & (~local.is_incumbent_solved | is_polish_due)


def is_on_incumbent(study, local):
    return wants_incumbent(study, local) | ((local.stage == SOLVING) & ~local.is_challenge)


def propose(settings, study, parent, screened, key, local, is_wanted):
    layout, box = settings.layout, study.box
    n = box.low.size
    is_waiting = study.under_way.holds(local.awaited)
    is_late = study.progress >= _POLISH_AFTER
    is_there = (local.stage == SOLVING) & ~local.is_challenge
    takes_incumbent = wants_incumbent(study, local) & ~is_there
    should_begin = takes_incumbent | ((local.stage == READY) & ~is_waiting)
    is_polish = takes_incumbent & local.is_incumbent_solved
    takes_incumbent, should_begin, is_polish = decided(takes_incumbent, should_begin, is_polish)

    centre = select(takes_incumbent, study.incumbent, local.solve.centre)
    is_free = layout.where_active(centre.categories, takes_incumbent | local.race.challenger.is_free, False, "xz")
    fresh = _begun(study, local, centre, is_free, takes_incumbent, is_polish)
    solve = select(should_begin, fresh, local.solve)
    is_waiting &= ~should_begin
    is_solving = should_begin | (local.stage == SOLVING)
    local = local._replace(
        solve=solve,
        steps=jnp.where(should_begin, 0, local.steps),
        checkpoint=select(should_begin, history.merit_of(solver.relaxed(solve, centre), study.sizes), local.checkpoint),
        is_challenge=jnp.where(should_begin, ~takes_incumbent, local.is_challenge),
    )

    def is_new(numbers):
        return are_new(settings, study, history.repeated(solve.centre, len(numbers))._replace(numbers=numbers))

    (uniforms,) = random.uniforms(random.fold_in(key, 0), (N_SCOUTS, n))
    step, has_step, asked = solver.ask(layout, box, solve, uniforms, is_new, is_wanted & is_solving & ~is_waiting)
    asked = asked._replace(took_step=jnp.where(is_waiting, solve.took_step, asked.took_step))
    local = local._replace(solve=asked)
    local, is_over = _judged(settings, study, local, is_solving & ~is_waiting)
    (ends,) = decided(is_solving & ~is_waiting & (is_over | ~has_step))
    goes_on = is_solving & ~ends

    begins_challenge = (local.stage == IDLE) & ~is_solving
    entered = select(begins_challenge, race.with_next_challenger(layout, study, screened, local.race, random.fold_in(key, 1)), local.race)
    is_drawing = ~is_solving & (begins_challenge | (local.stage == DRAWING))
    start = race.start_of(settings, study, parent, entered, random.fold_in(key, 2))
    n_draws = entered.challenger.n_draws - is_drawing.astype(jnp.int32)
    no_centre = asked.centre._replace(outputs=jnp.full_like(asked.centre.outputs, huge()))
    has_finished = ends & ~local.is_challenge
    return local._replace(
        stage=jnp.where(goes_on, SOLVING, jnp.where(ends, IDLE, jnp.where(n_draws > 0, DRAWING, READY))),
        solve=local.solve._replace(centre=select(begins_challenge, no_centre, asked.centre)),
        awaited=jnp.where(is_waiting & ~is_drawing, local.awaited, NO_TAG),
        is_incumbent_solved=local.is_incumbent_solved | has_finished,
        has_polished=local.has_polished | (has_finished & is_late),
        race=entered._replace(challenger=entered.challenger._replace(n_draws=n_draws)),
        offer=select(is_drawing, start, step),
        has_offer=is_drawing | (goes_on & has_step),
    )


def after_ask(local, tag, is_own):
    return local._replace(awaited=jnp.where(is_own & (local.awaited == NO_TAG), tag, local.awaited))


def _begun(study, local, centre, is_free, is_incumbent, is_polish):
    rows = study.history.samples
    offsets = (rows.numbers - centre.numbers[None]) / study.box.width[None]
    is_comparable = study.history.is_used & (rows.outputs[:, 0] < huge())
    is_comparable &= (rows.categories == centre.categories[None]).all(1) & (is_free[None] | (offsets == 0)).all(1)
    distances = norm(offsets)
    room = len(local.solve.region.numbers) - 1
    count = min(room, len(distances))
    nearness, nearest = jax.lax.top_k(-jnp.where(is_comparable & (distances > 0), distances, jnp.inf), count)
    free = jnp.sum(is_free, dtype=jnp.int32)
    spacing = -row_of(nearness, jnp.maximum(free - 1, 0))
    natural = jnp.where(spacing < jnp.inf, jnp.clip(_RADIUS_PER_DISTANCE * spacing, 0.02, 0.3), _RADIUS)
    radius = jnp.where(is_polish, _POLISH_RADIUS, jnp.where(is_incumbent, natural, local.race.challenger.radius))
    sizes = study.sizes
    is_thin = (study.scales.least_constraints > -_THIN * sizes) & (sizes > tiny())
    slack = jnp.where(is_thin, jnp.where(is_polish, _POLISH_SLACK, _FIRST_SLACK) * sizes, 0.0)
    solve = solver.begin(centre, radius, is_free, is_polish, slack, local.solve)
    is_near = -nearness <= _SEED_REACH * radius
    is_seed = -nearness <= 3 * _SEED_REACH * radius
    region = solve.region
    return solve._replace(region=region._replace(
        numbers=region.numbers.at[1 : count + 1].set(rows.numbers[nearest]),
        outputs=region.outputs.at[:, 1 : count + 1].set(jnp.where(is_seed[None], rows.outputs[nearest].T, huge())),
        age=jnp.minimum(jnp.sum(is_near, dtype=jnp.int32), free),
    ))


def _judged(settings, study, local, is_judged):
    solve, region, sizes = local.solve, local.solve.region, study.sizes
    merit = history.merit_of(solver.relaxed(solve, solve.centre), sizes)
    value, violation, spread = solve.centre.outputs[0], merit.violation, region.unit[0]
    is_early = study.progress < _POLISH_AFTER
    is_relaxed = jnp.any((region.slack > 0) & (solve.centre.outputs[1:] > 0))
    is_slowing = solver.is_informed(solve) & region.is_slowing
    gain = jnp.abs(study.scales.baseline - value)
    scale = jnp.minimum(gain, _NEAR_ZERO * jnp.abs(value))
    leader = history.merit_of(study.incumbent, sizes)
    gap = jnp.where(leader.violation == 0, value - leader.value, 0.0)

    is_behind = gap > _HOPELESS * spread
    is_fine = is_early & ~is_relaxed & (spread < _FINE * scale)
    is_stranded = violation > _HOPELESS_VIOLATION * solver.relief(solve, sizes)
    ends = is_slowing & jnp.where(violation == 0, is_behind | is_fine, is_stranded)
    ends |= solver.has_converged(solve, sizes) | (value == huge())

    stretch = jnp.ceil(_STRETCH * (n_free(region) + 1)).astype(jnp.int32)
    is_checkpoint = is_judged & (local.steps > 0) & (local.steps % stretch == 0)
    stalls = jnp.where(
        local.checkpoint.violation == 0,
        local.checkpoint.value - value <= jnp.maximum(jnp.where(is_early, _WORTHWHILE * scale, 0.0), gap / _CATCH_UP),
        violation > local.checkpoint.violation * 0.7,
    )
    ends |= is_checkpoint & stalls & ~(region.slack > 0).any()

    is_known = study.history.is_optimum & history.is_near(settings.layout, study.box, study.history.samples, solve.centre, _AGAIN)
    optimum = history.sample_in(study.history.samples, jax.lax.argmax(is_known, 0, jnp.int32))
    is_again = is_known.any() & history.is_better(optimum, solve.centre, sizes) & ~(region.slack > 0).any()
    raced, is_dropped = race.at_rung(local.race, merit, jnp.where(is_judged & local.is_challenge, local.steps, -1), n_free(region))
    ends |= local.is_challenge & (is_again | is_dropped)

    is_rough = ((violation == 0) & (spread < _ROUGH * gain)) | (region.radius < 3e-3)
    is_patient = solve.is_patient | (is_judged & is_slowing & is_rough & ~local.is_challenge & ~is_relaxed)
    return local._replace(
        solve=solve._replace(is_patient=is_patient),
        checkpoint=select(is_checkpoint, merit, local.checkpoint),
        race=raced,
    ), ends


def learn(study, local, outcome, is_own):
    """`study` holds the trial."""
    solve, sample, sizes = local.solve, outcome.sample, study.sizes
    is_solving = local.stage == SOLVING
    is_step = is_solving & (outcome.origin.tag == local.awaited) & (local.awaited != NO_TAG)
    wins = solver.beats(solver.relaxed(solve, sample), solver.relaxed(solve, solve.centre), sizes)
    is_draw = is_own & ((local.stage == DRAWING) | (local.stage == READY)) & history.is_better(sample, solve.centre, sizes)
    wins, is_step, is_draw = decided(wins, is_step, is_draw)
    beside, is_near = solver.add(study.box, solve, sample, wins)
    later = select(is_step, solver.tell(study.box, solve, sample, wins, sizes), select(is_solving, beside, solve))
    is_in_solve = is_solving & (is_step | is_near)
    interrupts = outcome.is_gain & ~is_in_solve
    return local._replace(
        stage=jnp.where(interrupts, IDLE, local.stage),
        solve=later._replace(centre=select(is_draw, sample, later.centre)),
        steps=local.steps + is_step.astype(jnp.int32),
        is_challenge=local.is_challenge & ~outcome.is_gain,
        is_incumbent_solved=local.is_incumbent_solved & ~outcome.is_gain,
    ), is_step & solve.took_step & ~local.is_challenge
