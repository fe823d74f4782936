"""Ask and tell."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import decided, stored
from evojit._jax.batching import select
from evojit._jax.precision import tiny
from evojit.space import Layout, Point, Start, float_dtype
from evojit.strategies.base import Kernel, whole_number
from evojit.strategies.incumbent import Incumbent, best_of, better_of, no_incumbent
from evojit.strategies.trust_region import moves, phases, solver
from evojit.strategies.trust_region.box import (
    Sample,
    box_for,
    huge,
    is_integer,
    row_of,
    snap,
    spacing,
    to_point,
)
from evojit.strategies.trust_region.memory import Memory, memory_for
from evojit.strategies.trust_region.region import N_SCOUTS
from evojit.strategies.trust_region.state import DRAW, PROBE, SOLVE, Draw, Probe, Scales, Schedule, Search

# A draw or a probe makes several tries and takes the first new point. The last tries change more variables:
# about this many.
_EXTRA_CHANGES = (0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 2.0, np.inf)
_NUDGE = 0.01  # in widths: enough to make a point new, and too little to leave its basin
_STRIDE_GROWTH = 2  # an integer that has just gained goes this much farther again, to cross a long grid soon
_DESIGN_PER_VARIABLE, _DESIGN_EXTRA = 2, 4  # points: enough to choose a start and to measure the scales
_DESIGN_DIVISOR, _LARGEST_DESIGN = 5, 64  # at most a fifth of the budget, and this many: solves gain more
_GOOD_DIVISOR = 4  # the lower quartile of the first values is "good": penalties among them do not move it
_LEAST_PROBABILITY = 1e-9  # so that a change of category always has another one to go to
_LARGEST_COUNT = 2**30  # of evaluations, safely within int32


class _Settings(NamedTuple):
    layout: Layout
    budget: int
    n_constraints: int
    memory: Memory


def trust_region_kernel(layout: Layout, max_evaluations: int, n_constraints: int = 0) -> Kernel:
    """The search that this package describes, with a population of one.

    Args:
        layout: the space, with any mix of variables.
        max_evaluations: the budget, by which it times its phases and at which `should_stop` turns true.
        n_constraints: the length of g.

    Returns:
        A kernel. Its diagnostics are "trust_radius", in widths of the ranges, and "phase": 0 while it draws,
        1 while it solves and 2 while it probes.
    """
    budget = min(whole_number("max_evaluations", max_evaluations, 1), _LARGEST_COUNT)
    n_constraints = whole_number("n_constraints", n_constraints, 0)
    settings = _Settings(layout, budget, n_constraints, memory_for(layout, budget))
    return Kernel(
        name=f"trust_region(max_evaluations={budget})",
        layout=layout,
        population_size=1,
        n_constraints=n_constraints,
        init=functools.partial(_init, settings),
        ask=functools.partial(_ask, settings),
        tell=functools.partial(_tell, settings),
        best=lambda search: search.best,
        should_stop=lambda search: (search.evaluations >= budget) | settings.memory.is_exhausted(search.seen),
        diagnostics=lambda s: {"trust_radius": s.solve.region.radius, "phase": s.schedule.phase},
        learn=functools.partial(_learn, settings),
        adopt=functools.partial(_adopt, settings),
    )


def _init(settings: _Settings, key: jax.Array, start: Start) -> Search:
    layout, budget, m, memory = settings
    dtype, box, total = float_dtype(), box_for(layout, start), layout.n_variables
    wanted = _DESIGN_PER_VARIABLE * total + _DESIGN_EXTRA
    size = max(1, min(wanted, budget // _DESIGN_DIVISOR, _LARGEST_DESIGN))
    order, jitter = _uniforms(key, (size, total), (size, total))
    design = (jnp.sum(order[None] < order[:, None], axis=1, dtype=jnp.int32).astype(dtype) + jitter) / size
    best = no_incumbent(layout, start, m)
    nothing = Sample(snap(layout, box, box.middle), best.point.c, jnp.full(1 + m, huge(), dtype))
    radius, no, zero = jnp.asarray(phases.WIDE_RADIUS, dtype), jnp.asarray(False), jnp.zeros((), jnp.int32)
    exists = np.arange(layout.max_categories) < layout.sizes[:, None]
    odds = jnp.where(exists, jnp.maximum(start.probabilities, _LEAST_PROBABILITY), 0.0)
    return Search(
        box=box,
        evaluations=zero,
        seen=memory.empty(),
        scales=Scales(jnp.full(size, huge(), dtype), jnp.zeros((), dtype), jnp.full(m, tiny(), dtype)),
        best=best,
        leader=nothing,
        pending=nothing,
        schedule=Schedule(jnp.asarray(DRAW, jnp.int32), jnp.asarray(size, jnp.int32), jnp.zeros((), dtype)),
        draw=Draw(design, zero, start.has_mean, odds, jnp.zeros_like(odds), jnp.ones(total, bool), radius),
        solve=solver.begin(nothing, radius, jnp.ones(box.low.size, bool), is_patient=no),
        probe=Probe(has_gained=no, stride=jnp.zeros(box.low.size, dtype), is_paused=no),
    )


def _adopt(settings: _Settings, search: Search, best: Incumbent, evaluations: jax.Array) -> Search:
    """Let `best` lead a first draw that suits the remaining budget, or polish it if it is time for that."""
    layout, budget, m, _ = settings
    count, is_found = jnp.minimum(evaluations, _LARGEST_COUNT).astype(jnp.int32), best.value < jnp.inf
    numbers = jnp.concatenate([best.point.x, layout.grids.position(best.point.z)])
    start = search.leader._replace(numbers=numbers, categories=best.point.c)
    is_late = is_found & (count >= phases.polish_time(budget))
    left = jnp.where(is_late, 1, jnp.clip((budget - count) // _DESIGN_DIVISOR, 1, search.schedule.left))
    radius = jnp.where(is_late, phases.POLISH_RADIUS, search.draw.next_radius)
    schedule = search.schedule._replace(left=left)
    draw = search.draw._replace(has_mean=is_found, next_radius=radius)
    search = search._replace(evaluations=count - 1, leader=start, pending=start, schedule=schedule, draw=draw)
    if not m:  # An incumbent lacks the values of constraints, so with any it is evaluated again, as the mean.
        told = _tell(settings, search, best.value[None], jnp.zeros((1, 0), float_dtype()))
        search = select(is_found, told, search)
    return search._replace(best=best, evaluations=count)


def _ask(settings: _Settings, key: jax.Array, search: Search) -> tuple[Point, Search]:
    layout, budget, _, memory = settings
    # Three numbers for the next draw and one for the listing; for a try, two for each variable and three.
    shapes = (4,), (N_SCOUTS, search.box.low.size), (len(_EXTRA_CHANGES), 2 * layout.n_variables + 3)
    decisions, for_scouts, for_tries = _uniforms(key, *shapes)
    search = phases.begin_next(layout, budget, search, decisions)
    step, has_step, solve = search.solve.centre, jnp.asarray(False), search.solve

    def are_new(numbers: jax.Array, categories: jax.Array = step.categories) -> jax.Array:
        categories = jnp.broadcast_to(categories, (len(numbers), layout.n_categorical))
        points = jax.vmap(functools.partial(to_point, layout))(numbers, categories)
        return ~memory.holds(search.seen, jax.vmap(memory.tag)(points))

    if step.numbers.size:
        is_solving = search.schedule.phase == SOLVE
        step, has_step, solve = solver.ask(layout, search.box, solve, for_scouts, are_new, is_solving)
    search = phases.end_solve(layout, budget, search._replace(solve=solve), has_step)

    numbers, categories = _tries(layout, search, for_tries)
    is_new = are_new(numbers, categories)
    choice = jax.lax.argmax(is_new, 0, jnp.int32)
    tried = step._replace(numbers=row_of(numbers, choice), categories=row_of(categories, choice))
    if memory.is_complete:
        indices, categories = memory.next_unseen(search.seen, decisions[3])
        listed = tried._replace(numbers=layout.grids.position(indices), categories=categories)
        tried = select(is_new.any(), tried, listed)
    pending = select(search.schedule.phase == SOLVE, step, tried)
    # Computed twice, the point that is evaluated and the one that is kept could differ in the last bit.
    pending = pending._replace(numbers=stored(pending.numbers))
    return _population(layout, pending), search._replace(pending=pending)


def _tries(layout: Layout, search: Search, uniforms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The points that a draw or a probe would like to evaluate, the first for choice."""
    box, draw, stride, total = search.box, search.draw, search.probe.stride, layout.n_variables
    is_probe, is_design = search.schedule.phase == PROBE, draw.row < len(draw.design)
    base = select(is_probe, search.solve.centre, search.leader)
    weights = draw.probabilities / jnp.where(is_probe, 1.0, 1 + draw.solves)
    odds, is_single = phases.probe_odds(layout, search), is_probe | phases.is_single(search)
    row = row_of(draw.design, draw.row)

    def one_try(uniforms: jax.Array, extra: jax.Array, is_first: jax.Array) -> tuple[jax.Array, jax.Array]:
        places, coins = uniforms[:total], uniforms[total : 2 * total]
        is_chosen = jnp.arange(total, dtype=jnp.int32) == moves.choose(odds, uniforms[-1])
        changes = jnp.where(is_probe, is_chosen, draw.redraws) | (coins < extra / total)
        dice = moves.Dice(jnp.where(is_design & is_first, row, places), uniforms[-2], uniforms[-3])
        # A start that has been probed already is still worth a solve, so its reals move a little.
        is_nudged = ~is_integer(layout) & ~is_first & ~is_probe
        nudged = jnp.clip(base.numbers + _NUDGE * box.width * (coins[: stride.size] - 0.5), box.low, box.high)
        point = base._replace(numbers=jnp.where(is_nudged, nudged, base.numbers))
        return moves.changed(layout, box, point, weights, changes, is_single, is_design, dice)

    is_first = jnp.asarray(np.arange(len(_EXTRA_CHANGES)) == 0)
    numbers, categories = jax.vmap(one_try)(uniforms, jnp.asarray(_EXTRA_CHANGES, float_dtype()), is_first)

    # The mean comes first of all, and an integer that has just gained goes on in the same direction.
    is_given = (draw.has_mean & (draw.row == 0)) | (is_probe & jnp.any(stride != 0))
    given = jnp.where(stride != 0, snap(layout, box, base.numbers + _STRIDE_GROWTH * stride), base.numbers)
    takes = (is_first & is_given)[:, None]
    return jnp.where(takes, given[None], numbers), jnp.where(takes, base.categories[None], categories)


def _tell(settings: _Settings, search: Search, values: jax.Array, constraints: jax.Array) -> Search:
    layout, budget, _, memory = settings
    schedule, solve, centre = search.schedule, search.solve, search.solve.centre
    outputs = jnp.clip(jnp.concatenate([values, constraints[0]]), -huge(), huge())
    sample, scales = search.pending._replace(outputs=outputs), _calibrate(search.scales, outputs)
    tag = memory.tag(to_point(layout, sample.numbers, sample.categories))
    beats = functools.partial(solver.beats, sample, sizes=scales.constraint_sizes)
    wins, is_best = decided(beats(centre), beats(search.leader))
    if sample.numbers.size:
        solve = select(schedule.phase == SOLVE, solver.tell(search.box, solve, sample, wins), solve)
    search = search._replace(
        evaluations=jnp.minimum(search.evaluations + 1, _LARGEST_COUNT),
        seen=memory.add(search.seen, tag, search.evaluations, values[0] == jnp.inf),
        scales=scales,
        best=better_of(search.best, best_of(_population(layout, sample), values, constraints)),
        leader=select(is_best, sample, search.leader),
        draw=search.draw._replace(row=jnp.minimum(search.draw.row + 1, len(search.draw.design))),
        solve=solve._replace(centre=select(wins | (centre.outputs[0] == huge()), sample, centre)),
    )

    # A real can gain a little for ever, so only a discrete gain prolongs a probe.
    gains = wins & (schedule.phase == PROBE)
    stride = jnp.where(gains & is_integer(layout), sample.numbers - centre.numbers, 0.0)
    prolongs = jnp.any(stride != 0) | (gains & jnp.any(sample.categories != centre.categories))
    left = jnp.where(prolongs, phases.probe_length(layout, budget, search), jnp.maximum(schedule.left - 1, 0))
    probe = search.probe._replace(has_gained=search.probe.has_gained | gains, stride=stride)
    return search._replace(schedule=schedule._replace(left=left), probe=probe)


def _learn(settings: _Settings, search: Search, point: Point, value: jax.Array, g: jax.Array) -> Search:
    """Tell the point if it is the pending one. Any other is data for the models, and a start if it leads."""
    layout, _, _, memory = settings
    numbers, pending = jnp.concatenate([point.x, layout.grids.position(point.z)]), search.pending
    is_near = jnp.abs(numbers - pending.numbers) <= spacing(layout, search.box, numbers) / 2
    is_pending = is_near.all() & (point.c == pending.categories).all()
    is_pending &= ~memory.holds(search.seen, memory.tag(to_point(layout, *pending[:2]))[None])[0]

    sample = Sample(numbers, point.c, jnp.clip(jnp.append(value, g), -huge(), huge()))
    scales, solve = _calibrate(search.scales, sample.outputs), search.solve
    leads = solver.beats(sample, search.leader, scales.constraint_sizes)
    if numbers.size:
        solve = solver.add(search.box, solve, sample)
    is_drawing = search.schedule.phase == DRAW
    ended_probe = search.schedule._replace(phase=jnp.int32(PROBE), left=jnp.int32(0))
    other = search._replace(
        evaluations=jnp.minimum(search.evaluations + 1, _LARGEST_COUNT),
        seen=memory.add(search.seen, memory.tag(point), search.evaluations, value == jnp.inf),
        scales=scales,
        best=better_of(search.best, best_of(jax.tree.map(lambda x: x[None], point), value[None], g[None])),
        leader=select(leads, sample, search.leader),
        # As the gain of a probe that has run out, a new leader begins the next solve.
        schedule=select(leads & ~is_drawing, ended_probe, search.schedule),
        probe=search.probe._replace(has_gained=search.probe.has_gained | (leads & ~is_drawing)),
        solve=solve._replace(centre=select(leads, sample, solve.centre)),
    )
    return select(is_pending, _tell(settings, search, value[None], g[None]), other)


def _calibrate(scales: Scales, outputs: jax.Array) -> Scales:
    """Take the usual sizes of the objective and the constraints from the first successful evaluations."""
    values, sizes = scales.first_values, scales.constraint_sizes
    count = jnp.sum(values < huge(), dtype=jnp.int32)
    counts = (count < values.size) & (outputs[0] < huge())
    values = jnp.where(counts & (jnp.arange(values.size, dtype=jnp.int32) == count), outputs[0], values)
    ranks = jnp.sum(values[None] < values[:, None], axis=1, dtype=jnp.int32)
    good_value = jnp.max(jnp.where(_GOOD_DIVISOR * ranks <= count, values, -huge()))
    magnitudes = jnp.where(jnp.abs(outputs[1:]) < huge(), jnp.abs(outputs[1:]), sizes)
    means = sizes + (magnitudes - sizes) / (count + 1).astype(sizes.dtype)
    # A constraint that has only ever been 0 takes its size from its first other value.
    later = jnp.where(sizes > tiny(), sizes, jnp.maximum(magnitudes, tiny()))
    sizes = jnp.where(counts, jnp.maximum(means, tiny()), later)
    return Scales(values, jnp.where(counts, good_value, scales.good_value), sizes)


def _population(layout: Layout, sample: Sample) -> Point:
    return jax.tree.map(lambda leaf: leaf[None], to_point(layout, sample.numbers, sample.categories))


def _uniforms(key: jax.Array, *shapes: tuple[int, ...]) -> list[jax.Array]:
    """Uniform numbers strictly between 0 and 1 in several shapes, from one draw."""
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    block = random.uniform(random.bits(key, int(ends[-1])))
    parts = jnp.split(block.astype(float_dtype()), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
