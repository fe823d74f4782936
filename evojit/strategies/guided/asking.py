"""The next point: the solve's step, the advice of the process, or a random change, and never an old one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import row_of, stored
from evojit._jax.batching import select, update_if, varying_together
from evojit.distributions.categorical import choose
from evojit.space import Layout, float_dtype
from evojit.strategies.bayesian import acquisition
from evojit.strategies.bayesian import archive as archives
from evojit.strategies.guided import moves, phases, tour
from evojit.strategies.guided.state import (
    DRAW,
    SOLVE,
    Search,
    Settings,
)
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import Sample, at_rest, huge, is_integer, snap, to_point
from evojit.strategies.trust_region.region import N_SCOUTS

# A draw or a probe makes several tries and takes the first new point. The last tries change more variables:
# about this many.
_EXTRA_CHANGES = (0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 2.0, np.inf)
_NUDGE = 0.01  # in widths: enough to make a point new, and too little to leave its basin
_STRIDE_GROWTH = 2  # an integer that has just gained goes this much farther again, to cross a long grid soon
_VISITS_PER_CHANGE = 0.6  # a try with one more change is taken if that saves this many earlier solves
_OVERDUE = 64  # asks, after which a solve stops waiting for its step
_EXPLORING_PERIOD, _PERIOD = 4, 64  # values between fits of the process, unless the objective is costly


def ask_one(settings: Settings, search: Search, key: jax.Array) -> tuple[Search, Sample]:
    """The search with one more point under way, and that point."""
    layout, budget, *_, memory = settings
    # Four numbers for the next draw and one for the listing; for a try, two for each variable and three.
    shapes = (5,), (N_SCOUTS, search.box.low.size), (len(_EXTRA_CHANGES), 2 * layout.n_variables + 3)
    decisions, for_scouts, for_tries = random.uniforms(key, *shapes)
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
            step, has_step, own = solver.ask(
                layout, search.box, solve, for_scouts, are_new, was_solving & (waiting == 0)
            )
            solve = own._replace(took_step=jnp.where(waiting == 0, own.took_step, solve.took_step))
        search = phases.end_solve(layout, budget, search._replace(solve=solve), has_step)
        ended = was_solving & (search.schedule.phase != SOLVE)

    # While the solve's step is under way, its scouts and the surrogate take turns.
    phase, draw, rows = search.schedule.phase, search.draw, len(search.draw.design)
    is_step = (phase == SOLVE) & (waiting == 0)
    is_scout = (phase == SOLVE) & (waiting % 2 == 1) & are_new(step.numbers[None])[0]
    is_guided = jnp.where(phase == DRAW, draw.is_guided, (phase == SOLVE) & ~is_step & ~is_scout)
    is_guided &= draw.row >= rows
    search = _advised(settings, key, search, is_guided, are_new)
    advice = jax.tree.map(lambda table: row_of(table, search.surrogate.taken), search.surrogate.queue)

    numbers, categories = _tries(layout, search, for_tries)
    numbers, categories = (
        jnp.concatenate([a[None], b]) for a, b in zip(advice, (numbers, categories), strict=False)
    )
    is_new = are_new(numbers, categories) & jnp.append(is_guided, np.ones(len(_EXTRA_CHANGES), bool))
    order = np.arange(len(numbers)) * 0.01 + _visits(layout, search, numbers, categories)
    choice = jax.lax.argmin(jnp.where(is_new, order, jnp.inf), 0, jnp.int32)
    choice = jnp.where(is_new.any(), choice, len(numbers) - 1)
    tried = advice._replace(numbers=row_of(numbers, choice), categories=row_of(categories, choice))
    if memory.is_complete:
        indices, categories = memory.next_unseen(search.seen, decisions[4])
        listed = tried._replace(numbers=layout.grids.position(indices), categories=categories)
        tried = select(is_new.any(), tried, listed)
    point = at_rest(layout, search.box, select(is_step | is_scout, step, tried))
    # Computed twice, the point that is evaluated and the one that is kept could differ in the last bit.
    point = point._replace(numbers=stored(point.numbers))

    is_advised = (choice == 0) & ~is_step & ~is_scout
    kind = jnp.where(ended, archives.END, jnp.where(is_advised, archives.UNDER_WAY, archives.EMPTY))
    kind = jnp.where(ended & (search.solve.centre.outputs[0] == huge()), archives.EMPTY, kind)
    return search._replace(
        seen=memory.add(search.seen, settings.tag(point)),
        awaited=select(is_step, point, search.awaited),
        schedule=search.schedule._replace(waiting=jnp.where(phase == SOLVE, waiting + 1, 0)),
        draw=draw._replace(row=jnp.where(phase == DRAW, jnp.minimum(draw.row + 1, rows), rows)),
        archive=settings.archived(search, select(ended, search.solve.centre, point), kind),
        surrogate=search.surrogate._replace(taken=search.surrogate.taken + is_guided.astype(jnp.int32)),
    ), point


def _visits(layout: Layout, search: Search, numbers: jax.Array, categories: jax.Array) -> jax.Array:
    """How many solves have ended on the discrete values that each try of a draw would change to."""
    n, archive, redraws = numbers.shape[1], search.archive, search.draw.redraws
    is_single = phases.is_single(search)
    counts_integers = is_single & (redraws[:n] & is_integer(layout)).any()
    tries = at_rest(layout, search.box, Sample(numbers, categories, search.leader.outputs))
    own = jax.vmap(functools.partial(archives.tags_of, layout))(tries.numbers, tries.categories)
    own, tags = (jnp.where(counts_integers, both[:, 1], both[:, 0]) for both in (own, archive.tags))
    same = (own[:, None] == tags[None]) & (archive.kinds == archives.END)[None]
    applies = (search.schedule.phase == DRAW) & ~search.draw.is_guided & (counts_integers | redraws[n:].any())
    extra = np.minimum(np.append(0, _EXTRA_CHANGES), 3) * _VISITS_PER_CHANGE
    return jnp.where(applies, same.sum(1, dtype=float_dtype()) + extra, 0.0)


def _advised(
    settings: Settings, key: jax.Array, search: Search, is_wanted: jax.Array, are_new: Any
) -> Search:
    """Refit the process if its advice is wanted and old. A batch shares the cost by keeping to one clock."""
    surrogate, is_empty = search.surrogate, search.surrogate.taken >= acquisition.QUEUE
    if settings.is_costly:
        is_due = is_wanted & (is_empty | (surrogate.age > 0))
    else:
        period = jnp.where(search.schedule.is_exploring, _EXPLORING_PERIOD, _PERIOD)
        is_due = (surrogate.age >= period) | (
            is_wanted & is_empty & (search.schedule.is_exploring | (search.schedule.waiting > 0))
        )

    def advise(both: Any) -> Any:
        box, odds, sizes = search.box, search.draw.probabilities, search.scales.constraint_sizes
        archive, surrogate = both
        return acquisition.advise(
            settings.layout,
            key,
            box,
            odds,
            sizes,
            archive,
            surrogate,
            are_new,
            settings.is_noisy,
            1 + settings.is_costly,
        )

    archive, surrogate = update_if(is_due, advise, varying_together((search.archive, surrogate), key))
    return search._replace(archive=archive, surrogate=surrogate)


def _tries(layout: Layout, search: Search, uniforms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The points that a draw or a probe would like to evaluate, the first for choice."""
    box, draw, stride, total = search.box, search.draw, search.probe.stride, layout.n_variables
    is_probe, is_design = search.schedule.phase != DRAW, draw.row < len(draw.design)
    base = select(is_probe, search.solve.centre, search.leader)
    base = archives.recalled(layout, search.archive, search.scales.constraint_sizes, base)
    base = tour.steered(layout, search, base)
    weights = draw.probabilities / jnp.where(is_probe, 1.0, 1 + draw.solves)
    odds, is_single = phases.probe_odds(layout, search), is_probe | phases.is_single(search)
    row = row_of(draw.design, draw.row)

    def one_try(uniforms: jax.Array, extra: jax.Array, is_first: jax.Array) -> tuple[jax.Array, jax.Array]:
        places, coins = uniforms[:total], uniforms[total : 2 * total]
        is_chosen = jnp.arange(total, dtype=jnp.int32) == choose(odds, uniforms[-1])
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
