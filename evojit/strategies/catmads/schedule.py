"""The order of the evaluations, as a state machine that stops at each point that is not in the archive.

SAMPLE -> PLAN -> QUEUE -> EXTEND -> PLAN -> ... -> DONE, where a dominating point leads straight to PLAN.

If the whole design fails outside the constraints, the iterations reduce the violation of the failed points.
Should they converge without a success, the search goes back to SAMPLE.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax.batching import Tree, select, update_few, varying_together
from evojit.strategies.catmads.archive import MISSING, Archive, find
from evojit.strategies.catmads.barrier import dominates, is_dominating, is_promising
from evojit.strategies.catmads.design import numbered_trial, uniform_trial
from evojit.strategies.catmads.domain import Trial
from evojit.strategies.catmads.iteration import (
    CATEGORICAL,
    MAX_IDLE,
    UNUSED,
    Iteration,
    Setup,
    Success,
    before_first_iteration,
    has_converged,
    next_iteration,
)
from evojit.strategies.catmads.polls import MAX_MOVES

SAMPLE, PLAN, QUEUE, EXTEND, DONE = (np.int32(phase) for phase in range(5))


class Walk(struct.PyTreeNode):
    """The extended poll: a descent from each promising point of the categorical poll, two trials a move."""

    starts: jax.Array  # (queue_length,) archive indices of the points still to descend from, or MISSING
    position: jax.Array  # z, as an archive index
    is_second: jax.Array  # whether the trial is the second of its pair
    winner: jax.Array  # the first of the pair if it beat z, or MISSING
    moves: jax.Array


class Progress(struct.PyTreeNode):
    """Where the search stands."""

    phase: jax.Array
    trial: Trial  # the point to evaluate next
    iteration: Iteration
    cursor: jax.Array  # the row of the queue
    walk: Walk
    success: Success
    samples: jax.Array  # points drawn so far, the design first
    repeats: jax.Array  # samples in a row that were in the archive
    has_valid: jax.Array  # whether any evaluation has succeeded


def first_progress(setup: Setup, design: Trial) -> Progress:
    """At the first point of the design."""
    zero, missing = jnp.zeros((), jnp.int32), jnp.asarray(MISSING, jnp.int32)
    return Progress(
        phase=jnp.asarray(SAMPLE),
        trial=jax.tree.map(lambda rows: rows[0], design),
        iteration=before_first_iteration(setup),
        cursor=zero,
        walk=Walk(jnp.full(setup.queue_length, missing), missing, jnp.asarray(False), missing, zero),
        success=Success(missing, missing, jnp.asarray(UNUSED, jnp.int32)),
        samples=zero,
        repeats=zero,
        has_valid=jnp.asarray(False),
    )


def make_advance(setup: Setup) -> Callable[..., Progress]:
    """The function that takes in the newest entry of the archive, if `told`, and finds the next new point."""

    def plan(iteration: Iteration, context: tuple[Archive, Success, jax.Array]) -> Iteration:
        return next_iteration(setup, iteration, *context)

    def advance(
        progress: Progress, archive: Archive, design: Trial, key: jax.Array, xi: jax.Array, told: jax.Array
    ) -> Progress:
        def step(carry: tuple[Progress, jax.Array, jax.Array]) -> tuple[Progress, jax.Array, jax.Array]:
            progress, index, is_first = carry
            progress = _take_in(setup, progress, archive, index, is_first, xi)
            # Under vmap this body also runs for the runs that have left the loop; they must not plan.
            must_plan = (index != MISSING) & (progress.phase == PLAN)
            iteration = update_few(must_plan, plan, progress.iteration, (archive, progress.success, key))
            progress = select(must_plan, _begin(setup, progress, iteration), progress)
            progress = progress.replace(iteration=iteration)
            if setup.n_constraints:
                is_in_vain = must_plan & (progress.phase != QUEUE) & ~archive.valid.any()
                sampling = progress.replace(phase=SAMPLE, iteration=before_first_iteration(setup))
                progress = select(is_in_vain, sampling, progress)
            trial = setup.domain.at_rest(_next_trial(setup, progress, archive, design, key[0]))
            index = jnp.where(progress.phase == DONE, MISSING, find(setup.domain, archive, trial))
            return progress.replace(trial=trial), index, jnp.zeros_like(is_first)

        is_full = archive.count >= setup.capacity
        progress = progress.replace(phase=jnp.where(is_full, DONE, progress.phase))
        newest = jnp.where(told & ~is_full, archive.count - 1, MISSING)
        first = varying_together((progress, newest, told), archive.table)
        return jax.lax.while_loop(lambda carry: carry[1] != MISSING, step, first)[0]

    return advance


def _take_in(
    setup: Setup, progress: Progress, archive: Archive, index: jax.Array, is_new: jax.Array, xi: jax.Array
) -> Progress:
    """Move past the current trial, whose result is entry `index` of the archive."""
    barrier, queue = progress.iteration.barrier, progress.iteration.queue
    score = archive.score(index)
    rival = barrier.rival(score)
    rival_score = archive.score(rival)
    in_queue = progress.phase == QUEUE
    kind = jnp.where(in_queue, _row(queue.kinds, progress.cursor), UNUSED)

    is_start = (kind == CATEGORICAL) & is_promising(barrier, score, rival_score, xi)
    is_start &= setup.domain.n_quantitative > 0
    rows = jnp.arange(setup.queue_length, dtype=jnp.int32)
    walk = progress.walk.replace(
        starts=jnp.where(is_start & (rows == progress.cursor), index, progress.walk.starts)
    )
    cursor = _next_row(queue.kinds, progress.cursor)
    walk = select(in_queue, walk, _after_walk_trial(walk, archive, index, barrier.max_violation))
    in_queue_still = in_queue & (cursor < setup.queue_length)
    walk = select(~in_queue_still & (walk.position == MISSING), _start_walk(walk), walk)
    phase = jnp.where(in_queue_still, QUEUE, jnp.where(walk.position == MISSING, PLAN, EXTEND))

    dominated = is_dominating(barrier, score, rival_score) & (progress.iteration.number > 0)
    parent = jnp.where(
        in_queue, _row(queue.parents, progress.cursor), jnp.where(rival == MISSING, index, rival)
    )
    is_sample = progress.phase == SAMPLE
    has_valid = progress.has_valid | (score.valid & (score.value < jnp.inf))
    samples = progress.samples + is_sample.astype(jnp.int32)
    repeats = jnp.where(is_new | (samples <= setup.n_design), 0, progress.repeats + 1)
    has_lead = has_valid
    if setup.n_constraints:
        has_lead |= (samples == setup.n_design) & archive.failures_can_guide
    phase = jnp.where(is_sample, _after_sample(setup, progress.iteration, has_lead, samples, repeats), phase)
    return progress.replace(
        phase=jnp.where(dominated, PLAN, phase),
        cursor=jnp.where(in_queue_still, cursor, 0),
        walk=walk,
        success=Success(jnp.where(dominated, index, MISSING), parent, kind),
        samples=samples,
        repeats=repeats,
        has_valid=has_valid,
    )


def _after_sample(
    setup: Setup, iteration: Iteration, has_lead: jax.Array, samples: jax.Array, repeats: jax.Array
) -> jax.Array:
    """Sampling goes on past the design until there is a point to start from."""
    can_start = (iteration.number == 0) & (samples >= setup.n_design) & has_lead
    is_exhausted = (repeats >= MAX_IDLE) & (not setup.is_enumerable)
    return jnp.where(can_start, PLAN, jnp.where(is_exhausted, DONE, SAMPLE))


def _after_walk_trial(walk: Walk, archive: Archive, index: jax.Array, max_violation: jax.Array) -> Walk:
    """After both trials of a pair, move to the first that beats z. If neither does, the descent ends."""
    score = archive.score(index)
    beats = dominates(score, archive.score(walk.position)) & (score.violation <= max_violation)
    winner = jnp.where((walk.winner == MISSING) & beats, index, walk.winner)
    moved = walk.replace(
        position=jnp.where(walk.moves + 1 < MAX_MOVES, winner, MISSING),
        is_second=jnp.asarray(False),
        winner=jnp.full_like(winner, MISSING),
        moves=walk.moves + 1,
    )
    walk_on = select(walk.is_second, moved, walk.replace(is_second=jnp.asarray(True), winner=winner))
    return select(walk.position == MISSING, walk, walk_on)


def _start_walk(walk: Walk) -> Walk:
    """Begin the next descent; `position` is `MISSING` if there is none."""
    row = jax.lax.argmax(walk.starts != MISSING, 0, jnp.int32)
    starts = jnp.where(jnp.arange(walk.starts.size, dtype=jnp.int32) == row, MISSING, walk.starts)
    return walk.replace(starts=starts, position=_row(walk.starts, row), moves=jnp.zeros_like(walk.moves))


def _begin(setup: Setup, progress: Progress, iteration: Iteration) -> Progress:
    """At the head of a new iteration's queue. A space that fits the budget is searched to its last point."""
    phase = jnp.where(has_converged(setup, iteration), SAMPLE if setup.is_enumerable else DONE, QUEUE)
    missing = jnp.full_like(progress.cursor, MISSING)
    walk = Walk(jnp.full_like(progress.walk.starts, MISSING), missing, jnp.asarray(False), missing, missing)
    cursor = _next_row(iteration.queue.kinds, missing)
    return progress.replace(phase=phase, cursor=cursor, walk=walk)


def _next_row(kinds: jax.Array, cursor: jax.Array) -> jax.Array:
    """The next row of the queue that is in use, or the queue's length."""
    rows = jnp.arange(kinds.size, dtype=jnp.int32)
    return jnp.min(jnp.where((rows > cursor) & (kinds != UNUSED), rows, kinds.size))


def _next_trial(setup: Setup, progress: Progress, archive: Archive, design: Trial, seed: jax.Array) -> Trial:
    domain, walk = setup.domain, progress.walk
    if setup.is_enumerable:
        sample = numbered_trial(domain, progress.samples)
    else:
        sample = uniform_trial(domain, seed, progress.samples)
    sample = select(progress.samples < setup.n_design, _row(design, progress.samples), sample)
    trial = select(progress.phase == SAMPLE, sample, _row(progress.iteration.queue.trials, progress.cursor))
    if not (domain.n_quantitative and domain.layout.n_categorical):
        return trial
    q, c = archive.trial(walk.position)
    step = _row(progress.iteration.walk_steps, walk.moves)
    walked = Trial(domain.clip(jnp.where(walk.is_second, q - step, q + step)), c)
    return select(progress.phase == EXTEND, walked, trial)


def _row(tree: Tree, index: jax.Array) -> Tree:
    return jax.tree.map(lambda rows: jnp.take(rows, index, axis=0, mode="clip"), tree)
