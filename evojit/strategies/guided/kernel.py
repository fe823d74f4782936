"""The search as a Kernel. It works on one point at a time, and a population is so many of those in a row."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.batching import in_turn, select
from evojit._jax.linalg import BLOCK
from evojit._jax.precision import tiny
from evojit.space import Layout, Point, Start, float_dtype
from evojit.strategies.base import Kernel
from evojit.strategies.bayesian import acquisition
from evojit.strategies.bayesian import archive as archives
from evojit.strategies.guided import phases
from evojit.strategies.guided.asking import ask_one
from evojit.strategies.guided.memory import memory_for
from evojit.strategies.guided.state import (
    DRAW,
    LARGEST_COUNT,
    Draw,
    Probe,
    Scales,
    Schedule,
    Search,
    Settings,
)
from evojit.strategies.guided.telling import incumbent_at, tell_one
from evojit.strategies.incumbent import Incumbent, no_incumbent
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import (
    Sample,
    box_for,
    huge,
    snap,
    to_points,
)

_DESIGN = 8  # points, from which the process can begin; with branches, one more for each variable
# The first draw takes this share of the budget, and at most so many points per variable. It is longer where
# there are only categories and short grids, which leave a solve little to do.
_EXPLORING_SHARE, _EXPLORING_PER_VARIABLE = 0.4, 6
_DISCRETE_SHARE, _DISCRETE_PER_VARIABLE, _SHORT_GRID = 0.9, 20, 32
# The process would spend a long draw on the branches that look best untuned, and leave too little for the
# tour.
_SHARE_BEFORE_TOUR = 0.2
# A search that starts from trials explores for the remaining budget divided by one of these.
_DIVISOR_WHILE_EXPLORING = 5
_DIVISOR_AFTER_EXPLORING = 10  # more left too little for the last digits, and none missed a widened range
_LEAST_PROBABILITY = 1e-9  # so that a change of category always has another one to go to
_ROWS_IF_COSTLY, _ROWS = 208, 96  # of the archive; a fit is cubic in them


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
    settings = settings_for(layout, budget, n_constraints, population_size, is_noisy)

    def ask(key: jax.Array, search: Search) -> tuple[Point, Search]:
        keys = random.split(key, population_size)
        search, pending = in_turn(functools.partial(ask_one, settings), search, keys)
        return to_points(layout, pending), search._replace(pending=pending)

    def tell(search: Search, values: jax.Array, constraints: jax.Array) -> Search:
        told = search.pending._replace(outputs=jnp.concatenate([values[:, None], constraints], axis=1))
        return in_turn(lambda search, sample: (tell_one(settings, search, sample), None), search, told)[0]

    def learn(search: Search, point: Point, value: jax.Array, constraints: jax.Array) -> Search:
        sample = sample_at(layout, point, search.leader)._replace(outputs=jnp.append(value, constraints))
        return tell_one(settings, search, sample)

    def best(search: Search) -> Incumbent:
        favourite = search.surrogate.favourite
        if not is_noisy:
            return search.best
        return select(
            favourite.outputs[0] < huge(), incumbent_at(layout, favourite, favourite.outputs), search.best
        )

    return Kernel(
        name=f"guided(max_evaluations={settings.budget}, population_size={population_size})",
        layout=layout,
        population_size=population_size,
        n_constraints=n_constraints,
        init=functools.partial(init, settings),
        ask=ask,
        tell=tell,
        best=best,
        should_stop=functools.partial(should_stop, settings),
        diagnostics=lambda s: {"trust_radius": s.solve.region.radius, "phase": s.schedule.phase},
        learn=learn,
        overlaps=True,
        estimates=is_noisy,
        adopt=functools.partial(adopt, settings),
        enlarge=functools.partial(enlarge, settings),
    )


def settings_for(layout: Layout, budget: int, n_constraints: int, size: int, is_noisy: bool) -> Settings:
    """From the arguments of `guided_kernel`."""
    budget = min(budget, LARGEST_COUNT)
    return Settings(layout, budget, n_constraints, size, is_noisy, memory_for(layout, budget))


def should_stop(settings: Settings, search: Search) -> jax.Array:
    """Whether the budget is spent, or every point has been asked for."""
    return (search.evaluations >= settings.budget) | settings.memory.is_exhausted(search.seen)


def _exploration(settings: Settings) -> int:
    """The length of the first draw, which the Gaussian process leads."""
    layout, budget = settings.layout, settings.budget
    if settings.is_noisy:
        return np.iinfo(np.int32).max
    if layout.n_continuous or layout.grids.count.max(initial=0) > _SHORT_GRID:
        share, per_variable = _EXPLORING_SHARE, _EXPLORING_PER_VARIABLE
    else:
        share, per_variable = _DISCRETE_SHARE, _DISCRETE_PER_VARIABLE
    if layout.branches is not None and layout.n_continuous:
        share = _SHARE_BEFORE_TOUR
    return max(min(int(share * budget), per_variable * layout.n_variables), 1)


def init(settings: Settings, key: jax.Array, start: Start) -> Search:
    """The search before its first point."""
    layout, budget, m, *_, memory = settings
    dtype, box, total = float_dtype(), box_for(layout, start), layout.n_variables
    size = max(1, min(_DESIGN + (0 if layout.branches is None else total), budget // 5))
    order, jitter = random.uniforms(key, (size, total), (size, total))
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
        draw=Draw(design, zero, odds, jnp.zeros_like(odds), jnp.ones(total, bool), ~no, radius),
        solve=solver.begin(nothing, radius, jnp.ones(box.low.size, bool), no, jnp.zeros(m, dtype), None),
        probe=Probe(has_gained=no, stride=jnp.zeros(box.low.size, dtype), is_paused=no),
        archive=archives.empty(
            nothing,
            min(
                BLOCK * (budget // BLOCK + 1),
                _ROWS_IF_COSTLY if settings.is_costly or settings.is_noisy else _ROWS,
            ),
        ),
        surrogate=acquisition.first_surrogate(layout, nothing),
    )


def adopt(settings: Settings, search: Search, best: Incumbent, evaluations: jax.Array) -> Search:
    """Go on from trials that another search made, with the incumbent `best` and so much of the budget gone.

    The search may have learnt those trials, or else knows only the incumbent.
    """
    has_learnt = search.evaluations > 0
    informed = select(has_learnt, without_design(search), _led_by(settings, search, best))
    return rescheduled(settings, informed, evaluations)._replace(best=best)


def rescheduled(settings: Settings, search: Search, evaluations: jax.Array) -> Search:
    """The search with so much of its budget gone, before its first local solve.

    - Within the usual first draw, it finishes that, and explores for at least a fifth of what is left.
    - Past that draw, the trials that it has learnt have done the exploring. It explores for a tenth of what
      is left, and then solves from near the incumbent.
    - Late in the budget the solve stays very near, for the last digits. If the search knows nothing but the
      incumbent, the Gaussian process has nothing to go by, and the solve begins at once.
    """
    count = jnp.minimum(evaluations, LARGEST_COUNT).astype(jnp.int32)
    counted = search._replace(evaluations=count)
    if settings.is_noisy:
        return counted
    usual_length = _exploration(settings)
    has_explored = (count >= usual_length) & (search.evaluations > 1)
    is_late = count >= phases.polish_time(settings.budget)

    divisor = jnp.where(has_explored, np.int32(_DIVISOR_AFTER_EXPLORING), np.int32(_DIVISOR_WHILE_EXPLORING))
    share = jnp.clip((settings.budget - count) // divisor, 1, usual_length)
    solves_at_once = is_late & (search.evaluations == 1)
    draw_length = jnp.where(solves_at_once, 0, jnp.maximum(share, usual_length - count))

    radius = jnp.where(has_explored, phases.NARROW_RADIUS, search.draw.next_radius)
    return counted._replace(
        schedule=search.schedule._replace(left=draw_length),
        draw=search.draw._replace(next_radius=jnp.where(is_late, phases.POLISH_RADIUS, radius)),
    )


def without_design(search: Search) -> Search:
    """Each trial that the search has learnt takes the place of one point of its initial design."""
    row = jnp.minimum(search.evaluations, len(search.draw.design))
    return search._replace(draw=search.draw._replace(row=row))


def _led_by(settings: Settings, search: Search, best: Incumbent) -> Search:
    """A fresh search whose first point is the incumbent."""
    first = sample_at(settings.layout, best.point, search.leader)
    led = search._replace(leader=first)
    if settings.n_constraints:  # an incumbent lacks their values, so it is evaluated again
        return led
    told = tell_one(settings, led, first._replace(outputs=best.value[None]))
    return select(best.value < jnp.inf, without_design(told), led)


def enlarge(settings: Settings, fresh: Search, old: Search) -> Search:
    """Tell a fresh search the trials that the old one has kept, and which points it has asked for."""
    samples = jax.tree.map(
        lambda rows, one: jnp.concatenate([rows, one[None]]), old.archive.samples, old.leader
    )
    is_told = jnp.append(archives.is_told(old.archive), old.leader.outputs[0] < huge())

    def retell(search: Search, row: tuple[Sample, jax.Array]) -> tuple[Search, None]:
        sample, is_a_trial = row
        outputs = jnp.where(sample.outputs[0] < huge(), sample.outputs, jnp.inf)
        told = tell_one(settings, search, sample._replace(outputs=outputs))
        return select(is_a_trial, told, search), None

    retold, _ = in_turn(retell, fresh, (samples, is_told))
    seen = settings.memory.enlarged(old.seen)
    return without_design(retold._replace(evaluations=old.evaluations, best=old.best, seen=seen))


def sample_at(layout: Layout, point: Point, like: Sample) -> Sample:
    """A point, with the outputs of another sample."""
    return Sample(jnp.concatenate([point.x, layout.grids.position(point.z)]), point.c, like.outputs)
