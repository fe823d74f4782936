"""The order of the evaluations, as a state machine that stops at each point that is not in the archive.

The phases are:

    SAMPLE   evaluate the initial design, and further samples until there is a point to start from
    PLAN     close an iteration and queue the points of the next; this evaluates nothing
    QUEUE    evaluate the queued points in their order
    EXTEND   the extended poll: descend from each promising point of the categorical poll
    DONE     the archive is full, or the search has converged

They follow each other as SAMPLE -> PLAN -> QUEUE -> EXTEND -> PLAN -> ... -> DONE, except that a dominating
point leads straight to PLAN. A point that is in the archive already costs no evaluation: the machine reads
its stored result and goes on.

If every point of the design fails outside the constraints, the iterations reduce the violation of the failed
points. Should they converge before any evaluation succeeds, the search goes back to SAMPLE.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax.batching import Tree, select, update_few, varying_together
from evojit.strategies.catmads.archive import MISSING, MadsArchive, find
from evojit.strategies.catmads.barrier import Barrier, dominates, is_dominating, is_promising
from evojit.strategies.catmads.design import numbered_trial, uniform_trial
from evojit.strategies.catmads.domain import TrialPoint
from evojit.strategies.catmads.iteration import (
    CATEGORICAL,
    MAX_IDLE,
    UNUSED,
    Iteration,
    MadsSetup,
    Success,
    before_first_iteration,
    has_converged,
    next_iteration,
)
from evojit.strategies.catmads.polls import MAX_DESCENT_MOVES

SAMPLE, PLAN, QUEUE, EXTEND, DONE = (np.int32(phase) for phase in range(5))


class ExtendedPoll(struct.PyTreeNode):
    """The state of the extended poll, which descends from each promising point of the categorical poll.

    A move of a descent tries the pair z + step and z - step around its position z, with the labels fixed.
    """

    starts: jax.Array  # (queue_length,) archive indices of the points still to descend from, or MISSING
    position: jax.Array  # the archive index of z, or MISSING if no descent is under way
    is_second: jax.Array  # whether the current trial is the second of its pair
    winner: jax.Array  # the index of the first of the pair if it dominates z, or MISSING
    moves: jax.Array  # the number of pairs that this descent has tried


class MadsProgress(struct.PyTreeNode):
    """The state of the machine."""

    phase: jax.Array
    trial: TrialPoint  # the point to evaluate next
    iteration: Iteration
    cursor: jax.Array  # the current row of the queue
    walk: ExtendedPoll
    success: Success
    samples: jax.Array  # the number of points sampled so far, including the design
    repeats: jax.Array  # the number of samples in a row that were in the archive already
    has_valid: jax.Array  # whether any evaluation has succeeded


class _Lookup(NamedTuple):
    """The machine, and where the archive holds the result of its current trial."""

    progress: MadsProgress
    entry: jax.Array  # an archive index, or MISSING if the machine has to stop
    is_new: jax.Array  # whether the result has just been told, and was not found in the archive


def first_progress(setup: MadsSetup, design: TrialPoint) -> MadsProgress:
    """Return the machine at the first point of the design."""
    zero = jnp.zeros((), jnp.int32)
    missing = jnp.asarray(MISSING, jnp.int32)
    return MadsProgress(
        phase=jnp.asarray(SAMPLE),
        trial=jax.tree.map(lambda rows: rows[0], design),
        iteration=before_first_iteration(setup),
        cursor=zero,
        walk=ExtendedPoll(
            starts=jnp.full(setup.queue_length, missing),
            position=missing,
            is_second=jnp.asarray(False),
            winner=missing,
            moves=zero,
        ),
        success=Success(index=missing, parent=missing, kind=jnp.asarray(UNUSED, jnp.int32)),
        samples=zero,
        repeats=zero,
        has_valid=jnp.asarray(False),
    )


def make_advance(setup: MadsSetup) -> Callable[..., MadsProgress]:
    """Return the function that runs the machine up to the next point that needs an evaluation.

    That function takes the newest entry of the archive for the result of the current trial. Unless `is_told`,
    there is no such result, and the machine stays at its trial.
    """

    def plan(iteration: Iteration, context: tuple[MadsArchive, Success, jax.Array]) -> Iteration:
        return next_iteration(setup, iteration, *context)

    def advance(
        progress: MadsProgress,
        archive: MadsArchive,
        design: TrialPoint,
        key: jax.Array,
        xi: jax.Array,
        is_told: jax.Array,
    ) -> MadsProgress:
        def step(lookup: _Lookup) -> _Lookup:
            progress = _after_result(setup, lookup.progress, archive, lookup.entry, lookup.is_new, xi)
            # Under vmap this body also runs for the runs that have left the loop; they must not plan.
            should_plan = (lookup.entry != MISSING) & (progress.phase == PLAN)
            iteration = update_few(should_plan, plan, progress.iteration, (archive, progress.success, key))
            progress = select(should_plan, _at_head_of_queue(setup, progress, iteration), progress)
            progress = progress.replace(iteration=iteration)
            if setup.n_constraints:
                # The iterations have converged, and yet every evaluation so far has failed.
                should_sample_again = should_plan & (progress.phase != QUEUE) & ~archive.valid.any()
                sampling = progress.replace(phase=SAMPLE, iteration=before_first_iteration(setup))
                progress = select(should_sample_again, sampling, progress)
            trial = setup.domain.canonical(_next_trial(setup, progress, archive, design, seed=key[0]))
            entry = jnp.where(progress.phase == DONE, MISSING, find(setup.domain, archive, trial))
            return _Lookup(progress.replace(trial=trial), entry, is_new=jnp.zeros_like(lookup.is_new))

        is_full = archive.count >= setup.capacity
        progress = progress.replace(phase=jnp.where(is_full, DONE, progress.phase))
        newest = jnp.where(is_told & ~is_full, archive.count - 1, MISSING)
        first = varying_together(_Lookup(progress, newest, is_told), archive.table)
        return jax.lax.while_loop(lambda lookup: lookup.entry != MISSING, step, first).progress

    return advance


def _after_result(
    setup: MadsSetup,
    progress: MadsProgress,
    archive: MadsArchive,
    index: jax.Array,
    is_new: jax.Array,
    xi: jax.Array,
) -> MadsProgress:
    """Move past the current trial, whose result is entry `index` of the archive."""
    barrier = progress.iteration.barrier
    queue = progress.iteration.queue
    score = archive.score(index)
    rival = barrier.rival(score)
    rival_score = archive.score(rival)
    is_in_queue = progress.phase == QUEUE
    kind = jnp.where(is_in_queue, _row(queue.kinds, progress.cursor), UNUSED)

    # A promising point of the categorical poll is noted as a start of the extended poll.
    is_start = (kind == CATEGORICAL) & is_promising(barrier, score, rival_score, xi)
    is_start &= setup.domain.n_quantitative > 0
    rows = jnp.arange(setup.queue_length, dtype=jnp.int32)
    starts = jnp.where(is_start & (rows == progress.cursor), index, progress.walk.starts)
    extended = progress.walk.replace(starts=starts)

    # The queue goes on to its end, then each descent to its end, and then the iteration is over.
    cursor = _next_row(queue.kinds, progress.cursor)
    extended = select(is_in_queue, extended, _after_descent_trial(extended, archive, index, barrier))
    stays_in_queue = is_in_queue & (cursor < setup.queue_length)
    should_start_descent = ~stays_in_queue & (extended.position == MISSING)
    extended = select(should_start_descent, _with_next_descent(extended), extended)
    phase = jnp.where(stays_in_queue, QUEUE, jnp.where(extended.position == MISSING, PLAN, EXTEND))

    # A dominating point ends the iteration at once. If a descent has found it, its parent is the incumbent
    # that it replaces.
    is_success = is_dominating(barrier, score, rival_score) & (progress.iteration.number > 0)
    queued_parent = _row(queue.parents, progress.cursor)
    parent = jnp.where(is_in_queue, queued_parent, jnp.where(rival == MISSING, index, rival))

    # A sample has its own counts, and its own rule for the next phase.
    is_sample = progress.phase == SAMPLE
    has_valid = progress.has_valid | (score.valid & (score.value < jnp.inf))
    samples = progress.samples + is_sample.astype(jnp.int32)
    repeats = jnp.where(is_new | (samples <= setup.n_design), 0, progress.repeats + 1)
    phase_after_sample = _phase_after_sample(setup, progress.iteration, archive, has_valid, samples, repeats)
    phase = jnp.where(is_sample, phase_after_sample, phase)

    return progress.replace(
        phase=jnp.where(is_success, PLAN, phase),
        cursor=jnp.where(stays_in_queue, cursor, 0),
        walk=extended,
        success=Success(jnp.where(is_success, index, MISSING), parent, kind),
        samples=samples,
        repeats=repeats,
        has_valid=has_valid,
    )


def _phase_after_sample(
    setup: MadsSetup,
    iteration: Iteration,
    archive: MadsArchive,
    has_valid: jax.Array,
    samples: jax.Array,
    repeats: jax.Array,
) -> jax.Array:
    """Return the phase after a sample. Sampling goes on past the design until there is an incumbent."""
    has_incumbent = has_valid
    if setup.n_constraints:
        # A failed point may serve as the incumbent, but only at the end of the design.
        has_incumbent |= (samples == setup.n_design) & archive.failures_can_guide
    can_start = (iteration.number == 0) & (samples >= setup.n_design) & has_incumbent
    is_exhausted = (repeats >= MAX_IDLE) & (not setup.is_enumerable)
    return jnp.where(can_start, PLAN, jnp.where(is_exhausted, DONE, SAMPLE))


def _after_descent_trial(
    extended: ExtendedPoll, archive: MadsArchive, index: jax.Array, barrier: Barrier
) -> ExtendedPoll:
    """Take in the result of a trial of the descent, if one is under way.

    After both trials of a pair, z moves to the first that dominates it. If neither does, the descent ends.
    """
    score = archive.score(index)
    position_score = archive.score(extended.position)
    is_better = dominates(score, position_score) & (score.violation <= barrier.max_violation)
    winner = jnp.where((extended.winner == MISSING) & is_better, index, extended.winner)
    after_second = extended.replace(
        position=jnp.where(extended.moves + 1 < MAX_DESCENT_MOVES, winner, MISSING),
        is_second=jnp.asarray(False),
        winner=jnp.full_like(winner, MISSING),
        moves=extended.moves + 1,
    )
    after_first = extended.replace(is_second=jnp.asarray(True), winner=winner)
    after_trial = select(extended.is_second, after_second, after_first)
    return select(extended.position == MISSING, extended, after_trial)


def _with_next_descent(extended: ExtendedPoll) -> ExtendedPoll:
    """Begin the descent from the first start that is left. `position` is `MISSING` if there is none."""
    row = jax.lax.argmax(extended.starts != MISSING, 0, jnp.int32)
    is_taken = jnp.arange(extended.starts.size, dtype=jnp.int32) == row
    return extended.replace(
        starts=jnp.where(is_taken, MISSING, extended.starts),
        position=_row(extended.starts, row),
        moves=jnp.zeros_like(extended.moves),
    )


def _at_head_of_queue(setup: MadsSetup, progress: MadsProgress, iteration: Iteration) -> MadsProgress:
    """Return the machine at the first point of a new iteration, unless the search has converged.

    A search that has converged is done, except in a space that fits the budget, whose other points follow.
    """
    phase_if_converged = SAMPLE if setup.is_enumerable else DONE
    phase = jnp.where(has_converged(setup, iteration), phase_if_converged, QUEUE)
    missing = jnp.full_like(progress.cursor, MISSING)
    no_descent = ExtendedPoll(
        starts=jnp.full_like(progress.walk.starts, MISSING),
        position=missing,
        is_second=jnp.asarray(False),
        winner=missing,
        moves=missing,
    )
    cursor = _next_row(iteration.queue.kinds, missing)  # MISSING is -1, and so before the first row.
    return progress.replace(phase=phase, cursor=cursor, walk=no_descent)


def _next_row(kinds: jax.Array, cursor: jax.Array) -> jax.Array:
    """Return the first row of the queue after `cursor` that is in use, or else the queue's length."""
    rows = jnp.arange(kinds.size, dtype=jnp.int32)
    return jnp.min(jnp.where((rows > cursor) & (kinds != UNUSED), rows, kinds.size))


def _next_trial(
    setup: MadsSetup, progress: MadsProgress, archive: MadsArchive, design: TrialPoint, seed: jax.Array
) -> TrialPoint:
    """Return the point at which the machine stands: a sample, a row of the queue or a trial of a descent."""
    domain = setup.domain
    if setup.is_enumerable:
        further_sample = numbered_trial(domain, progress.samples)
    else:
        further_sample = uniform_trial(domain, seed, progress.samples)
    sample = select(progress.samples < setup.n_design, _row(design, progress.samples), further_sample)
    trial = select(progress.phase == SAMPLE, sample, _row(progress.iteration.queue.trials, progress.cursor))
    if not (domain.n_quantitative and domain.layout.n_categorical):
        return trial  # Such a space has no extended poll.

    extended = progress.walk
    q, c = archive.trial(extended.position)
    step = _row(progress.iteration.walk_steps, extended.moves)
    descent_trial = TrialPoint(domain.clip(jnp.where(extended.is_second, q - step, q + step)), c)
    return select(progress.phase == EXTEND, descent_trial, trial)


def _row(tree: Tree, index: jax.Array) -> Tree:
    return jax.tree.map(lambda rows: jnp.take(rows, index, axis=0, mode="clip"), tree)
