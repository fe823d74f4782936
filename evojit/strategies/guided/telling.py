"""What the parts learn from an evaluated point, whoever chose it."""

import jax
import jax.numpy as jnp

from evojit._jax.arrays import decided
from evojit._jax.batching import select
from evojit._jax.precision import tiny
from evojit.space import Layout
from evojit.strategies.bayesian import archive as archives
from evojit.strategies.guided import phases
from evojit.strategies.guided.state import (
    DRAW,
    LARGEST_COUNT,
    PROBE,
    SOLVE,
    Scales,
    Search,
    Settings,
)
from evojit.strategies.incumbent import Incumbent, better_of, violation_of
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import (
    Sample,
    at_rest,
    huge,
    is_integer,
    spacing,
    to_point,
)

_GOOD_DIVISOR = 4  # the lower quartile of the first values is "good": penalties among them do not move it


def tell_one(settings: Settings, search: Search, told: Sample) -> Search:
    """The search with one more evaluated point."""
    layout, budget, *_, memory = settings
    schedule, solve, centre, box = search.schedule, search.solve, search.solve.centre, search.box
    sample = at_rest(layout, box, told)._replace(outputs=jnp.clip(told.outputs, -huge(), huge()))
    search = search._replace(scales=_calibrate(search.scales, sample.outputs))
    sizes, is_solving = search.scales.constraint_sizes, schedule.phase == SOLVE
    is_step = (
        jnp.abs(sample.numbers - search.awaited.numbers) <= spacing(layout, box, sample.numbers) / 2
    ).all()
    is_step &= (sample.categories == search.awaited.categories).all() & (schedule.waiting > 0)
    own, rival = (select(is_solving, solver.relaxed(solve, point), point) for point in (sample, centre))
    wins, leads, is_step = decided(
        solver.beats(own, rival, sizes), solver.beats(sample, search.leader, sizes), is_step
    )

    is_near = jnp.asarray(False)
    if sample.numbers.size and not settings.is_noisy:
        beside, is_near = solver.add(box, solve, sample, wins)
        solve = select(
            is_step, solver.tell(box, solve, sample, wins, sizes), select(is_solving, beside, solve)
        )
    # A new best point from elsewhere ends the solve. As the gain of a probe that is over, it begins the next.
    interrupts = is_solving & leads & ~is_step & ~is_near
    takes_over = interrupts | (~is_solving & (wins | (centre.outputs[0] == huge())))

    # A real can gain a little for ever, so only a discrete gain prolongs a probe.
    gains = wins & (schedule.phase == PROBE)
    stride = jnp.where(gains & is_integer(layout), sample.numbers - centre.numbers, 0.0)
    for c in (sample.categories, centre.categories):
        stride = layout.where_active(c, stride, 0.0, "xz")
    prolongs = jnp.any(stride != 0) | (gains & jnp.any(sample.categories != centre.categories))
    # A failure may be passing, and under noise a point is worth repeating.
    is_kept = (memory.is_complete | (told.outputs[0] < jnp.inf)) & (not settings.is_noisy)
    has_room = (search.archive.kinds == archives.EMPTY).any()
    is_archived = has_room | (schedule.phase == DRAW) | (is_solving & ~is_step & ~is_near)
    search = search._replace(
        evaluations=jnp.minimum(search.evaluations + 1, LARGEST_COUNT),
        seen=memory.add(search.seen, settings.tag(sample), is_kept),
        best=better_of(search.best, incumbent_at(layout, sample, told.outputs)),
        leader=select(leads, sample, search.leader),
        solve=solve._replace(centre=select(takes_over, sample, solve.centre)),
        probe=search.probe._replace(has_gained=search.probe.has_gained | gains | interrupts, stride=stride),
        archive=settings.archived(search, sample, jnp.where(is_archived, archives.TOLD, archives.EMPTY)),
        surrogate=search.surrogate._replace(age=search.surrogate.age + 1),
    )
    left = jnp.maximum(schedule.left - (is_step | ~is_solving).astype(jnp.int32), 0)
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
    return Scales(
        values,
        jnp.where(counts, good_value, scales.good_value),
        sizes,
        jnp.minimum(scales.least, outputs[1:]),
    )


def incumbent_at(layout: Layout, sample: Sample, outputs: jax.Array) -> Incumbent:
    """The sample's point with these outputs, as users see it."""
    return Incumbent(
        to_point(layout, sample.numbers, sample.categories), outputs[0], violation_of(outputs[1:])
    )
