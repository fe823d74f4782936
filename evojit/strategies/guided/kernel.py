"""Ask and tell. Both work on one point at a time, and a population is so many of those in a row."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from knobs import K

from evojit._jax import random
from evojit._jax.arrays import decided, stored
from evojit._jax.batching import select, update_if, varying_together
from evojit._jax.linalg import BLOCK
from evojit._jax.precision import tiny
from evojit.space import Layout, Point, Start, float_dtype
from evojit.strategies.base import Kernel
from evojit.strategies.bayesian import acquisition
from evojit.strategies.bayesian import archive as archives
from evojit.strategies.guided import moves, phases
from evojit.strategies.guided.memory import Memory, memory_for
from evojit.strategies.guided.state import DRAW, PROBE, SOLVE, Draw, Probe, Scales, Schedule, Search
from evojit.strategies.incumbent import Incumbent, better_of, no_incumbent, violation_of
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import Sample, box_for, huge, is_integer, row_of, snap, spacing, to_point
from evojit.strategies.trust_region.region import N_SCOUTS

# A draw or a probe makes several tries and takes the first new point. The last tries change more variables:
# about this many.
_EXTRA_CHANGES = (0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 2.0, np.inf)
_NUDGE = 0.01  # in widths: enough to make a point new, and too little to leave its basin
_STRIDE_GROWTH = 2  # an integer that has just gained goes this much farther again, to cross a long grid soon
_DESIGN = 8  # points, from which the process can begin
_GOOD_DIVISOR = 4  # the lower quartile of the first values is "good": penalties among them do not move it
_LEAST_PROBABILITY = 1e-9  # so that a change of category always has another one to go to
_LARGEST_COUNT = 2**30  # of evaluations, safely within int32
_OVERDUE = 64  # asks, after which a solve stops waiting for its step

_COSTLY = 500  # a budget up to this is taken for that of a costly objective, which is worth a fit for each point
_ROWS_IF_COSTLY, _ROWS = 208, 96  # of the archive; a fit is cubic in them
_EXPLORING_PERIOD, _PERIOD = 4, 32  # values between fits otherwise


class _Settings(NamedTuple):
    layout: Layout
    budget: int
    n_constraints: int
    population_size: int
    is_noisy: bool
    memory: Memory

    @property
    def is_costly(self) -> bool:
        return self.budget <= _COSTLY or self.is_noisy


def guided_kernel(
    layout: Layout, budget: int, n_constraints: int = 0, population_size: int = 1, is_noisy: bool = False
) -> Kernel:
    """The search that this package describes.

    Args:
        layout: the space, with any mix of variables.
        budget: by which it times its phases, and at which `should_stop` turns true.
        n_constraints: the length of g.
        population_size: the distinct points of an ask.
        is_noisy: leave the whole search to the Gaussian process, and recommend what that believes best.

    Returns:
        A kernel. Its diagnostics are "trust_radius", in widths of the ranges, and "phase": 0 while it draws,
        1 while it solves and 2 while it probes.
    """
    budget = min(budget, _LARGEST_COUNT)
    settings = _Settings(layout, budget, n_constraints, population_size, is_noisy, memory_for(layout, budget))

    def ask(key: jax.Array, search: Search) -> tuple[Point, Search]:
        keys = jax.vmap(random.fold_in, (None, 0))(key, jnp.arange(population_size, dtype=jnp.uint32))
        search, pending = _in_turn(functools.partial(_ask, settings), search, keys)
        points = jax.vmap(functools.partial(to_point, layout))(pending.numbers, pending.categories)
        return points, search._replace(pending=pending)

    def tell(search: Search, values: jax.Array, constraints: jax.Array) -> Search:
        told = search.pending._replace(outputs=jnp.concatenate([values[:, None], constraints], axis=1))
        return _in_turn(lambda search, sample: (_tell(settings, search, sample), None), search, told)[0]

    def learn(search: Search, point: Point, value: jax.Array, constraints: jax.Array) -> Search:
        sample = _sample_at(layout, point, search.leader)._replace(outputs=jnp.append(value, constraints))
        return _tell(settings, search, sample)

    def best(search: Search) -> Incumbent:
        favourite = search.surrogate.favourite
        if not is_noisy:
            return search.best
        return select(favourite.outputs[0] < huge(), _incumbent(layout, favourite, favourite.outputs), search.best)

    return Kernel(
        name=f"guided(max_evaluations={budget}, population_size={population_size})",
        layout=layout,
        population_size=population_size,
        n_constraints=n_constraints,
        init=functools.partial(_init, settings),
        ask=ask,
        tell=tell,
        best=best,
        should_stop=lambda search: (search.evaluations >= budget) | settings.memory.is_exhausted(search.seen),
        diagnostics=lambda s: {"trust_radius": s.solve.region.radius, "phase": s.schedule.phase},
        learn=learn,
        overlaps=True,
        estimates=is_noisy,
        adopt=functools.partial(_adopt, settings),
    )


def _in_turn(step: Any, search: Search, inputs: Any) -> tuple[Search, Any]:
    """`lax.scan`, without the loop for one input."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.lax.scan(lambda *both: varying_together(step(*both)), varying_together(search, inputs), inputs)
    search, output = step(search, jax.tree.map(lambda leaf: leaf[0], inputs))
    return search, jax.tree.map(lambda leaf: leaf[None], output)


def _exploration(settings: _Settings) -> int:
    """The length of the first draw, which the Gaussian process leads."""
    layout, budget = settings.layout, settings.budget
    if settings.is_noisy:
        return np.iinfo(np.int32).max
    if layout.n_continuous or layout.grids.count.max(initial=0) > 32:
        return jnp.maximum(jnp.minimum(K("eshare", 0.4) * budget, K("explore", 8) * layout.n_variables), 1).astype(jnp.int32)
    return jnp.maximum(jnp.minimum(K("dshare", 0.9) * budget, 20 * layout.n_variables), 1).astype(jnp.int32)


def _init(settings: _Settings, key: jax.Array, start: Start) -> Search:
    layout, budget, m, *_, memory = settings
    dtype, box, total = float_dtype(), box_for(layout, start), layout.n_variables
    size = max(1, min(_DESIGN, budget // 5))
    order, jitter = _uniforms(key, (size, total), (size, total))
    design = (jnp.sum(order[None] < order[:, None], axis=1, dtype=jnp.int32).astype(dtype) + jitter) / size
    best = no_incumbent(layout, start, m)
    nothing = Sample(snap(layout, box, box.middle), best.point.c, jnp.full(1 + m, huge(), dtype))
    radius, no, zero = jnp.asarray(phases.WIDE_RADIUS, dtype), jnp.asarray(False), jnp.zeros((), jnp.int32)
    exists = np.arange(layout.max_categories) < layout.sizes[:, None]
    odds = jnp.where(exists, jnp.maximum(start.probabilities, _LEAST_PROBABILITY), 0.0)
    left, level = jnp.asarray(_exploration(settings), jnp.int32), jnp.zeros((), dtype)
    return Search(
        box=box,
        evaluations=zero,
        seen=memory.empty(),
        scales=Scales(jnp.full(size, huge(), dtype), level, jnp.full(m, tiny(), dtype), nothing.outputs[1:]),
        best=best,
        leader=nothing,
        pending=jax.tree.map(lambda leaf: jnp.tile(leaf, (settings.population_size, 1)), nothing),
        awaited=nothing,
        schedule=Schedule(jnp.asarray(DRAW, jnp.int32), left, level, zero, no, ~no),
        draw=Draw(design, zero, odds, jnp.zeros_like(odds), jnp.ones(total, bool), ~no, (K("radius",1.0) * radius).astype(dtype)),
        solve=solver.begin(nothing, radius, jnp.ones(box.low.size, bool), no, jnp.zeros(m, dtype), None),
        probe=Probe(has_gained=no, stride=jnp.zeros(box.low.size, dtype), is_paused=no),
        archive=archives.empty(nothing, min(BLOCK * (budget // BLOCK + 1), _ROWS_IF_COSTLY if settings.is_costly else _ROWS)),
        surrogate=acquisition.first_surrogate(layout, nothing),
    )


def _adopt(settings: _Settings, search: Search, best: Incumbent, evaluations: jax.Array) -> Search:
    """Let `best` lead a first draw that suits the remaining budget."""
    layout, budget, m, *_ = settings
    count, is_found = jnp.minimum(evaluations, _LARGEST_COUNT).astype(jnp.int32), best.value < jnp.inf
    start = _sample_at(layout, best.point, search.leader)
    search = search._replace(leader=start)
    if not m:  # An incumbent lacks the values of constraints, so with any it is evaluated again, as the start.
        told = _tell(settings, search, start._replace(outputs=best.value[None]))
        search = select(is_found, told._replace(draw=told.draw._replace(row=told.draw.row + 1)), search)
    left = search.schedule.left if settings.is_noisy else jnp.clip((budget - count) // 5, 1, search.schedule.left)
    return search._replace(best=best, evaluations=count, schedule=search.schedule._replace(left=left))


def _ask(settings: _Settings, search: Search, key: jax.Array) -> tuple[Search, Sample]:
    layout, budget, *_, memory = settings
    # Four numbers for the next draw and one for the listing; for a try, two for each variable and three.
    shapes = (5,), (N_SCOUTS, search.box.low.size), (len(_EXTRA_CHANGES), 2 * layout.n_variables + 3)
    decisions, for_scouts, for_tries = _uniforms(key, *shapes)
    waiting = jnp.where(search.schedule.waiting > _OVERDUE, 0, search.schedule.waiting)
    search = search._replace(schedule=search.schedule._replace(waiting=waiting))
    step, ended = search.solve.centre, jnp.asarray(False)

    def are_new(numbers: jax.Array, categories: jax.Array | None = None) -> jax.Array:
        categories = search.solve.centre.categories if categories is None else categories
        categories = jnp.broadcast_to(categories, (len(numbers), layout.n_categorical))
        points = jax.vmap(functools.partial(to_point, layout))(numbers, categories)
        return ~memory.holds(search.seen, jax.vmap(memory.tag)(points))

    if not settings.is_noisy:
        search = phases.begin_next(layout, budget, search, decisions)
        has_step, solve, was_solving = jnp.asarray(False), search.solve, search.schedule.phase == SOLVE
        if step.numbers.size:
            step, has_step, own = solver.ask(layout, search.box, solve, for_scouts, are_new, was_solving & (waiting == 0))
            solve = own._replace(took_step=jnp.where(waiting == 0, own.took_step, solve.took_step))
        search = phases.end_solve(layout, budget, search._replace(solve=solve), has_step)
        ended = was_solving & (search.schedule.phase != SOLVE)

    # While the solve's step is under way, its scouts and the surrogate take turns.
    phase, draw = search.schedule.phase, search.draw
    is_step = (phase == SOLVE) & (waiting == 0)
    is_scout = (phase == SOLVE) & (waiting % 2 == 1) & are_new(step.numbers[None])[0]
    is_guided = jnp.where(phase == DRAW, draw.is_guided, (phase == SOLVE) & ~is_step & ~is_scout)
    is_guided &= draw.row >= len(draw.design)
    search = _advised(settings, key, search, is_guided, are_new)
    advice = jax.tree.map(lambda table: row_of(table, search.surrogate.taken), search.surrogate.queue)

    numbers, categories = _tries(layout, search, for_tries)
    numbers, categories = (jnp.concatenate([a[None], b]) for a, b in zip(advice, (numbers, categories), strict=False))
    is_new = are_new(numbers, categories) & jnp.append(is_guided, np.ones(len(_EXTRA_CHANGES), bool))
    order = np.arange(len(numbers)) * 0.01 + _visits(layout, search, numbers, categories)
    choice = jax.lax.argmin(jnp.where(is_new, order, jnp.inf), 0, jnp.int32)
    choice = jnp.where(is_new.any(), choice, len(numbers) - 1)
    tried = advice._replace(numbers=row_of(numbers, choice), categories=row_of(categories, choice))
    if memory.is_complete:
        indices, categories = memory.next_unseen(search.seen, decisions[4])
        listed = tried._replace(numbers=layout.grids.position(indices), categories=categories)
        tried = select(is_new.any(), tried, listed)
    point = select(is_step | is_scout, step, tried)
    # Computed twice, the point that is evaluated and the one that is kept could differ in the last bit.
    point = point._replace(numbers=stored(point.numbers))

    is_advised = (choice == 0) & ~is_step & ~is_scout
    kind = jnp.where(ended, archives.END, jnp.where(is_advised, archives.UNDER_WAY, archives.EMPTY))
    kind = jnp.where(ended & (search.solve.centre.outputs[0] == huge()), archives.EMPTY, kind)
    return search._replace(
        seen=memory.add(search.seen, _tag(settings, point)),
        awaited=select(is_step, point, search.awaited),
        schedule=search.schedule._replace(waiting=jnp.where(phase == SOLVE, waiting + 1, 0)),
        draw=draw._replace(row=jnp.minimum(draw.row + 1, len(draw.design))),
        archive=_archived(settings, search, select(ended, search.solve.centre, point), kind),
        surrogate=search.surrogate._replace(taken=search.surrogate.taken + is_guided),
    ), point


def _visits(layout: Layout, search: Search, numbers: jax.Array, categories: jax.Array) -> jax.Array:
    """How many solves have ended on the discrete values that each try of a draw would change to."""
    n, archive, redraws = numbers.shape[1], search.archive, search.draw.redraws
    is_single = phases.is_single(search)
    counts_integers = is_single & (redraws[:n] & is_integer(layout)).any()
    own = jax.vmap(functools.partial(archives.tags_of, layout))(numbers, categories)
    own, tags = (jnp.where(counts_integers, both[:, 1], both[:, 0]) for both in (own, archive.tags))
    same = (own[:, None] == tags[None]) & (archive.kinds == archives.END)[None]
    applies = (search.schedule.phase == DRAW) & ~search.draw.is_guided & (counts_integers | redraws[n:].any())
    extra = np.minimum(np.append(0, _EXTRA_CHANGES), 3) * K("extra", 0.6)
    return jnp.where(applies, K("tabu", 1.0) * (same.sum(1, dtype=jnp.int32) + extra), 0.0)


def _advised(settings: _Settings, key: jax.Array, search: Search, is_wanted: jax.Array, are_new: Any) -> Search:
    """Refit the process if its advice is wanted and old. A batch's runs share the cost by keeping to one clock."""
    surrogate, is_empty = search.surrogate, search.surrogate.taken >= acquisition.QUEUE
    if settings.is_costly:
        is_due = is_wanted & (is_empty | (surrogate.age > 0))
    else:
        period = jnp.where(search.schedule.is_exploring, _EXPLORING_PERIOD, _PERIOD)
        is_due = (surrogate.age >= period) | (is_wanted & is_empty & (search.schedule.is_exploring | (search.schedule.waiting > 0)))

    def advise(both: Any) -> Any:
        context = search.box, search.draw.probabilities, search.scales.constraint_sizes
        return acquisition.advise(settings.layout, key, *context, *both, are_new, settings.is_noisy)

    archive, surrogate = update_if(is_due, advise, varying_together((search.archive, surrogate), key))
    return search._replace(archive=archive, surrogate=surrogate)


def _archived(settings: _Settings, search: Search, sample: Sample, kind: jax.Array) -> archives.Archive:
    sizes = search.scales.constraint_sizes
    return archives.add(settings.layout, search.box, search.archive, sample, kind, sizes, settings.is_noisy)


def _tries(layout: Layout, search: Search, uniforms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The points that a draw or a probe would like to evaluate, the first for choice."""
    box, draw, stride, total = search.box, search.draw, search.probe.stride, layout.n_variables
    is_probe, is_design = search.schedule.phase != DRAW, draw.row < len(draw.design)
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

    # The start comes first of all, and an integer that has just gained goes on in the same direction.
    is_given = (draw.row == 0) | (is_probe & jnp.any(stride != 0))
    given = jnp.where(stride != 0, snap(layout, box, base.numbers + _STRIDE_GROWTH * stride), base.numbers)
    takes = (is_first & is_given)[:, None]
    return jnp.where(takes, given[None], numbers), jnp.where(takes, base.categories[None], categories)


def _tell(settings: _Settings, search: Search, told: Sample) -> Search:
    """Take in one evaluated point, whoever chose it."""
    layout, budget, *_, memory = settings
    schedule, solve, centre, box = search.schedule, search.solve, search.solve.centre, search.box
    sample = told._replace(outputs=jnp.clip(told.outputs, -huge(), huge()))
    search = search._replace(scales=_calibrate(search.scales, sample.outputs))
    sizes, is_solving = search.scales.constraint_sizes, schedule.phase == SOLVE
    is_step = (jnp.abs(sample.numbers - search.awaited.numbers) <= spacing(layout, box, sample.numbers) / 2).all()
    is_step &= (sample.categories == search.awaited.categories).all() & (schedule.waiting > 0)
    rivals = (select(is_solving, solver.relaxed(solve, point), point) for point in (sample, centre))
    wins, leads, is_step = decided(solver.beats(*rivals, sizes), solver.beats(sample, search.leader, sizes), is_step)

    is_near = jnp.asarray(False)
    if sample.numbers.size and not settings.is_noisy:
        beside, is_near = solver.add(box, solve, sample, wins)
        solve = select(is_step, solver.tell(box, solve, sample, wins), select(is_solving, beside, solve))
    # A new best point from elsewhere ends the solve. As the gain of a probe that is over, it begins the next.
    interrupts = is_solving & leads & ~is_step & ~is_near
    takes_over = interrupts | (~is_solving & (wins | (centre.outputs[0] == huge())))

    # A real can gain a little for ever, so only a discrete gain prolongs a probe.
    gains = wins & (schedule.phase == PROBE)
    stride = jnp.where(gains & is_integer(layout), sample.numbers - centre.numbers, 0.0)
    prolongs = jnp.any(stride != 0) | (gains & jnp.any(sample.categories != centre.categories))
    # A failure may be passing, and under noise a point is worth repeating.
    is_kept = (memory.is_complete | (told.outputs[0] < jnp.inf)) & (not settings.is_noisy)
    has_room = (search.archive.kinds == archives.EMPTY).any()
    is_archived = has_room | (schedule.phase == DRAW) | (is_solving & ~is_step & ~is_near)
    search = search._replace(
        evaluations=jnp.minimum(search.evaluations + 1, _LARGEST_COUNT),
        seen=memory.add(search.seen, _tag(settings, sample), is_kept),
        best=better_of(search.best, _incumbent(layout, sample, told.outputs)),
        leader=select(leads, sample, search.leader),
        solve=solve._replace(centre=select(takes_over, sample, solve.centre)),
        probe=search.probe._replace(has_gained=search.probe.has_gained | gains | interrupts, stride=stride),
        archive=_archived(settings, search, sample, jnp.where(is_archived, archives.TOLD, archives.EMPTY)),
        surrogate=search.surrogate._replace(age=search.surrogate.age + 1),
    )
    left = jnp.maximum(schedule.left - (is_step | ~is_solving), 0)
    left = jnp.where(prolongs, phases.probe_length(layout, budget, search), left)
    return search._replace(
        schedule=schedule._replace(
            phase=jnp.where(interrupts, PROBE, schedule.phase),
            left=jnp.where(interrupts, 0, left),
            waiting=jnp.where(is_step | interrupts, 0, schedule.waiting),
        )
    )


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
    return Scales(values, jnp.where(counts, good_value, scales.good_value), sizes, jnp.minimum(scales.least, outputs[1:]))


def _incumbent(layout: Layout, sample: Sample, outputs: jax.Array) -> Incumbent:
    return Incumbent(to_point(layout, sample.numbers, sample.categories), outputs[0], violation_of(outputs[1:]))


def _sample_at(layout: Layout, point: Point, like: Sample) -> Sample:
    return Sample(jnp.concatenate([point.x, layout.grids.position(point.z)]), point.c, like.outputs)


def _tag(settings: _Settings, sample: Sample) -> jax.Array:
    return settings.memory.tag(to_point(settings.layout, sample.numbers, sample.categories))


def _uniforms(key: jax.Array, *shapes: tuple[int, ...]) -> list[jax.Array]:
    """Uniform numbers strictly between 0 and 1 in several shapes, from one draw."""
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    block = random.uniform(random.bits(key, int(ends[-1])))
    parts = jnp.split(block.astype(float_dtype()), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
