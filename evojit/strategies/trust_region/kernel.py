"""Ask and tell."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import decided, stored
from evojit._jax.batching import select, update_if
from evojit._jax.precision import tiny
from evojit.space import Layout, Point, Start, float_dtype
from evojit.strategies.base import Kernel, whole_number
from evojit.strategies.incumbent import best_of, better_of, no_incumbent
from evojit.strategies.trust_region import moves, phases, region
from evojit.strategies.trust_region.box import box_for, huge, is_integer, snap, to_point
from evojit.strategies.trust_region.memory import Memory, memory_for
from evojit.strategies.trust_region.state import DRAW, PROBE, SOLVE, Sample, Search, beats, leads

# A draw or a probe makes several tries and takes the first new point. The last tries change more variables:
# about this many.
_EXTRA_CHANGES = (0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 2.0, np.inf)
_LARGEST_DESIGN = 64
_LARGEST_COUNT = 2**30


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
    memory = memory_for(layout, budget)
    settings = _Settings(layout, budget, n_constraints, memory)
    return Kernel(
        name=f"trust_region(max_evaluations={budget})",
        layout=layout,
        population_size=1,
        n_constraints=n_constraints,
        init=functools.partial(_init, settings),
        ask=functools.partial(_ask, settings),
        tell=functools.partial(_tell, settings),
        best=lambda search: search.best,
        should_stop=lambda search: (search.evaluations >= budget) | memory.is_exhausted(search.seen),
        diagnostics=lambda search: {"trust_radius": search.region.radius, "phase": search.phase},
    )


def _init(settings: _Settings, key: jax.Array, start: Start) -> Search:
    layout, budget, m, memory = settings
    dtype, box = float_dtype(), box_for(layout, start)
    n = box.low.size
    size = max(1, min(2 * layout.n_variables + 4, budget // 5, _LARGEST_DESIGN))
    order, jitter = _uniforms(key, (size, layout.n_variables), (size, layout.n_variables))
    ranks = jnp.sum(order[None] < order[:, None], axis=1, dtype=jnp.int32)
    best = no_incumbent(layout, start, m)
    nothing = Sample(snap(layout, box, box.middle), best.point.c, jnp.full(1 + m, huge(), dtype))
    radius, no = jnp.asarray(phases.WIDE_RADIUS, dtype), jnp.asarray(False)
    exists = np.arange(layout.max_categories) < layout.sizes[:, None]
    return Search(
        box=box,
        probabilities=jnp.where(exists, jnp.maximum(start.probabilities, 1e-9), 0.0),
        design=(ranks.astype(dtype) + jitter) / size,
        has_mean=start.has_mean,
        evaluations=jnp.zeros((), jnp.int32),
        seen=memory.empty(),
        solves=jnp.zeros_like(start.probabilities),
        first_values=jnp.full(size, huge(), dtype),
        good_value=jnp.zeros((), dtype),
        constraint_sizes=jnp.full(m, tiny(), dtype),
        best=best,
        leader=nothing,
        centre=nothing,
        pending=nothing,
        phase=jnp.asarray(DRAW, jnp.int32),
        left=jnp.asarray(size, jnp.int32),
        redraws=jnp.ones(layout.n_variables, bool),
        next_radius=radius,
        has_gained=no,
        stride=jnp.zeros(n, dtype),
        is_paused=no,
        is_patient=no,
        last_value=jnp.zeros((), dtype),
        region=region.around(nothing.numbers, nothing.outputs, radius, jnp.ones(n, bool)),
        plan=region.no_plan(n, m),
        took_step=no,
    )


def _ask(settings: _Settings, key: jax.Array, search: Search) -> tuple[Point, Search]:
    layout, budget, _, memory = settings
    n, tries = search.box.low.size, len(_EXTRA_CHANGES)
    shapes = (4,), (region.N_SCOUTS, n), (tries, 2 * layout.n_variables + 3)
    decisions, for_scouts, for_tries = _uniforms(key, *shapes)
    search = phases.begin_next(layout, budget, search, decisions)
    was_solving = search.phase == SOLVE

    def are_new(numbers: jax.Array, categories: jax.Array) -> jax.Array:
        points = jax.vmap(functools.partial(to_point, layout))(numbers, categories)
        return ~memory.holds(search.seen, jax.vmap(memory.tag)(points))

    solves, pauses, pending = jnp.asarray(False), jnp.asarray(False), search.centre
    if n:
        centre, normals = search.centre, jax.lax.erf_inv(2 * for_scouts.astype(jnp.float32) - 1)

        def replan(old: tuple[region.Region, region.Plan]) -> tuple[region.Region, region.Plan]:
            return region.plan(
                layout,
                search.box,
                old[0],
                centre.numbers,
                centre.outputs,
                normals.astype(float_dtype()),
                was_solving,
            )

        local, plan = update_if(was_solving, replan, (search.region, search.plan))
        categories = jnp.broadcast_to(centre.categories[None], (len(plan.numbers), layout.n_categorical))
        priority = jnp.where(are_new(plan.numbers, categories), plan.priority, 0.0)
        choice = jax.lax.argmax(priority, 0, jnp.int32)
        search = search.replace(region=local, plan=plan, took_step=choice == 0)
        ends, pauses = phases.judge_solve(budget, search)
        solves = was_solving & ~ends & ~pauses & (priority.max() > 0) & local.is_free.any()
        solves, pauses = decided(solves, pauses)
        pending = centre._replace(numbers=plan.numbers[choice])

    probes = was_solving & ~solves
    search = search.replace(
        phase=jnp.where(probes, PROBE, search.phase),
        left=jnp.where(probes, phases.probe_length(layout, budget, search), search.left),
        has_gained=search.has_gained & ~probes,
        is_paused=jnp.where(probes, pauses, search.is_paused),
    )

    numbers, categories = _tries(layout, search, for_tries)
    is_new = are_new(numbers, categories)
    choice = jax.lax.argmax(is_new, 0, jnp.int32)
    tried = pending._replace(numbers=numbers[choice], categories=categories[choice])
    if memory.is_complete:
        indices, categories = memory.next_unseen(search.seen, decisions[3])
        listed = tried._replace(numbers=layout.grids.position(indices), categories=categories)
        tried = select(is_new.any(), tried, listed)
    pending = select(solves, pending, tried)
    # Computed twice, the point that is evaluated and the one that is kept could differ in the last bit.
    pending = pending._replace(numbers=stored(pending.numbers))
    return _population(layout, pending), search.replace(pending=pending)


def _tries(layout: Layout, search: Search, uniforms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The points that a draw or a probe would like to evaluate, the first for choice."""
    box, total, n = search.box, layout.n_variables, search.box.low.size
    is_probe = search.phase == PROBE
    is_design = search.evaluations < len(search.design)
    base = select(is_probe, search.centre, search.leader)
    weights = search.probabilities / jnp.where(is_probe, 1.0, 1 + search.solves)
    odds = jnp.where(leads(search), moves.alternatives(layout, 1.0), moves.alternatives(layout, 0.3))
    is_single = is_probe | phases.is_single(search)
    row = search.design[jnp.minimum(search.evaluations, len(search.design) - 1)]

    def one_try(uniforms: jax.Array, extra: jax.Array, is_first: jax.Array) -> tuple[jax.Array, jax.Array]:
        places, coins = uniforms[:total], uniforms[total : 2 * total]
        is_chosen = jnp.arange(total, dtype=jnp.int32) == moves.choose(odds, uniforms[-1])
        changes = jnp.where(is_probe, is_chosen, search.redraws) | (coins < extra / total)
        dice = moves.Dice(jnp.where(is_design & is_first, row, places), uniforms[-2], uniforms[-3])
        # A start that has been probed already is still worth a solve, so its reals move a little.
        is_nudged = ~is_integer(layout) & ~is_first & ~is_probe
        nudged = jnp.clip(base.numbers + 0.01 * box.width * (coins[:n] - 0.5), box.low, box.high)
        numbers = jnp.where(is_nudged, nudged, base.numbers)
        return moves.changed(
            layout, box, numbers, base.categories, weights, changes, is_single, is_design, dice
        )

    is_first = jnp.asarray(np.arange(len(_EXTRA_CHANGES)) == 0)
    numbers, categories = jax.vmap(one_try)(uniforms, jnp.asarray(_EXTRA_CHANGES, float_dtype()), is_first)

    # The user's mean comes first of all, and an integer that has just gained goes twice as far again.
    is_given = (search.has_mean & (search.evaluations == 0)) | (is_probe & jnp.any(search.stride != 0))
    given = jnp.where(search.stride != 0, snap(layout, box, base.numbers + 2 * search.stride), base.numbers)
    takes = (is_first & is_given)[:, None]
    return jnp.where(takes, given[None], numbers), jnp.where(takes, base.categories[None], categories)


def _tell(settings: _Settings, search: Search, values: jax.Array, constraints: jax.Array) -> Search:
    layout, budget, _, memory = settings
    outputs = jnp.clip(jnp.concatenate([values, constraints[0]]), -huge(), huge())
    sample, centre = search.pending._replace(outputs=outputs), search.centre
    points = _population(layout, sample)
    tag = memory.tag(to_point(layout, sample.numbers, sample.categories))
    search = _calibrate(search, outputs)
    wins, is_best = decided(beats(search, sample, centre), beats(search, sample, search.leader))

    if sample.numbers.size:
        learned = region.learn(
            search.box,
            search.region,
            search.plan,
            search.took_step,
            sample.numbers,
            outputs,
            centre.outputs,
            wins,
            search.is_patient,
        )
        search = search.replace(region=select(search.phase == SOLVE, learned, search.region))
    search = search.replace(
        evaluations=jnp.minimum(search.evaluations + 1, _LARGEST_COUNT),
        seen=memory.add(search.seen, tag, search.evaluations, values[0] == jnp.inf),
        best=better_of(search.best, best_of(points, values, constraints)),
        leader=select(is_best, sample, search.leader),
        centre=select(wins | (centre.outputs[0] == huge()), sample, centre),
    )

    # A real can gain a little for ever, so only a discrete gain prolongs a probe.
    gains = wins & (search.phase == PROBE)
    stride = jnp.where(gains & is_integer(layout), sample.numbers - centre.numbers, 0.0)
    prolongs = jnp.any(stride != 0) | (gains & jnp.any(sample.categories != centre.categories))
    return search.replace(
        left=jnp.where(
            prolongs, phases.probe_length(layout, budget, search), jnp.maximum(search.left - 1, 0)
        ),
        has_gained=search.has_gained | gains,
        stride=stride,
    )


def _calibrate(search: Search, outputs: jax.Array) -> Search:
    """Take the usual sizes of the objective and the constraints from the first successful evaluations."""
    size = search.first_values.size
    count = jnp.sum(search.first_values < huge(), dtype=jnp.int32)
    counts = (count < size) & (outputs[0] < huge())
    values = jnp.where(counts & (jnp.arange(size, dtype=jnp.int32) == count), outputs[0], search.first_values)
    ranks = jnp.sum(values[None] < values[:, None], axis=1, dtype=jnp.int32)
    good_value = jnp.max(jnp.where(ranks <= count // 4, values, -huge()))
    sizes = search.constraint_sizes
    magnitudes = jnp.where(jnp.abs(outputs[1:]) < huge(), jnp.abs(outputs[1:]), sizes)
    means = sizes + (magnitudes - sizes) / (count + 1).astype(sizes.dtype)
    # A constraint that has only ever been 0 takes its size from its first other value.
    sizes = jnp.where(
        counts, jnp.maximum(means, tiny()), jnp.where(sizes > tiny(), sizes, jnp.maximum(magnitudes, tiny()))
    )
    return search.replace(
        first_values=values,
        good_value=jnp.where(counts, good_value, search.good_value),
        constraint_sizes=sizes,
    )


def _population(layout: Layout, sample: Sample) -> Point:
    return jax.tree.map(lambda leaf: leaf[None], to_point(layout, sample.numbers, sample.categories))


def _uniforms(key: jax.Array, *shapes: tuple[int, ...]) -> list[jax.Array]:
    """Uniform numbers strictly between 0 and 1 in several shapes, from one draw."""
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    block = random.uniform(random.bits(key, int(ends[-1])))
    parts = jnp.split(block.astype(float_dtype()), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
