"""The two ways in which a chunk of runs goes through a *segment* of generations.

- *Stepped.* The host calls three programs in turn: ask, the objective, and tell. An edit of the objective
  then compiles the objective alone.
- *Fused.* One program loops over the generations. That saves the calls, and is compiled for each objective.
  A staged objective is always fused, and logs one generation at a time.

Both take the marks at which the runs are noted, of which the greatest ends the segment, and each run's rows
and data. Both give the later rows, the notes, and with `record` a ring of the latest evaluations.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import fingerprints
from evojit._jax.compiler import Effort
from evojit._jax.packing import Packing, Rows
from evojit.running.batches.devices import ChunkProgram, Inputs, Outputs, Plan, fetched
from evojit.running.batches.job import Job, TracedJob
from evojit.running.batches.objective import BatchObjective, Points
from evojit.running.generation import Evaluations, Keys, absorb, advance, generation_keys, propose, step
from evojit.running.notes import feasible_value
from evojit.running.stages import lanes

MARKS_PER_CALL = 128
# A check whether the runs have ended waits for the devices. Generations that are cheap, and whose objective
# has no side effect, are therefore made so many at a time. Those past a run's end change nothing.
_GENERATIONS_PER_CHECK = 8
_SOME_MARKS = np.zeros(MARKS_PER_CALL, np.int32)


def segments_for(job: Job, objective: BatchObjective, plan: Plan, ring: int) -> "ChunkProgram | Stepper":
    """What takes chunks through segments under a plan. `ring` is the generations to log, or 0."""
    if objective.training is not None:
        return _in_stages(job, objective, plan, keeps_log=ring > 0)
    if plan.objective_effort is None:
        return _fused(job, objective, plan, ring)
    return Stepper(job, objective, plan, ring)


def _fused(job: Job, objective: BatchObjective, plan: Plan, ring: int) -> ChunkProgram:
    call = job.call

    def segment(traced: TracedJob, marks: jax.Array, own: tuple[Rows, list[jax.Array]]) -> Any:
        rows, data = own
        strategy = traced.strategy
        next_generation = functools.partial(
            step,
            strategy=strategy,
            objective=objective.recording,
            target=traced.target,
            keys=call.keys,
            stop_early=call.stop_early,
            data=objective.extra_arguments(data),
            slices=plan.slices,
        )
        run, best, *_ = traced.packing.unpack(rows)
        if ring:
            one = Evaluations(best.params, best.value, jnp.zeros(strategy.n_constraints, best.value.dtype))
            leading = ring, strategy.population_size
            run = run._replace(
                log=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, leading + leaf.shape), one)
            )
        run, noted = advance(strategy, next_generation, run, marks, traced.reference)
        log = run.log and run.log._replace(params=jax.tree.leaves(run.log.params))
        return traced.pack(run), noted, log

    key = None
    if objective.fingerprint is not None:
        key = job.key_with("fused", objective.fingerprint, call.keys.value, call.stop_early, ring)
    return job.program(segment, _SOME_MARKS, (job.packing.shapes(), objective.data_shapes), plan, key)


def _in_stages(job: Job, objective: BatchObjective, plan: Plan, keeps_log: bool) -> ChunkProgram:
    call = job.call
    training = objective.training
    assert training is not None

    def segment(traced: TracedJob, marks: jax.Array, own: tuple[Rows, list[jax.Array]]) -> Any:
        rows, data = own
        setup = lanes.Setup(
            strategy=traced.strategy,
            training=training,
            keys=call.keys,
            generations=traced.generations,
            target=traced.target,
            stop_early=call.stop_early,
            data=objective.extra_arguments(data),
            initial=traced.initial,
            n_known=traced.n_known,
            slices=plan.slices,
        )
        run = traced.packing.unpack(rows).run
        log = lanes.empty_log(training.stages, run.trainings, training.n_constraints) if keeps_log else None
        later, noted = advance(
            traced.strategy, functools.partial(lanes.step, setup), run._replace(log=log), marks
        )
        return traced.pack(later), noted, later.log

    key = None
    if objective.fingerprint is not None:
        key = job.key_with("stages", objective.fingerprint, call.keys.value, call.stop_early, keeps_log)
    return job.program(segment, _SOME_MARKS, (job.packing.shapes(), objective.data_shapes), plan, key)


class Stepper:
    """Takes chunks through segments a generation at a time. Its programs get ready side by side."""

    def __init__(self, job: Job, objective: BatchObjective, plan: Plan, ring: int) -> None:
        self._job = job
        self._ring = ring
        may_evaluate_extra = objective.fingerprint is not None and plan.objective_effort != Effort.FULL
        is_cheap = may_evaluate_extra and not ring and not job.strategy.kernel.overlaps
        self._generations_per_check = _GENERATIONS_PER_CHECK if is_cheap else 1
        self._points = Packing(objective.shapes_of_points(job.strategy.population_size))
        shapes = job.record_shapes
        note = shapes.best.value if shapes.latest is None else shapes.latest
        self._notes = np.full((plan.size, MARKS_PER_CALL, *note.shape), np.inf, note.dtype)

        # The largest program comes first, and compiles while the others are traced. With models it is ask.
        if job.strategy.kernel.overlaps:
            self._ask = self._ask_program(plan)
            self._tell = self._tell_program(plan)
        else:
            self._tell = self._tell_program(plan)
            self._ask = self._ask_program(plan)
        self._evaluate = self._objective_program(plan, objective)
        self.programs = self._ask, self._evaluate, self._tell

    @property
    def bytes_per_device(self) -> int:
        """The memory that a generation takes. This waits until the programs are ready."""
        return self._tell.bytes_per_device + max(self._ask.bytes_per_device, self._evaluate.bytes_per_device)

    def map(self, chunks: Iterable[np.ndarray], inputs: Inputs) -> Iterator[Outputs]:
        """As `ChunkProgram.map` of the fused program."""
        for chunk in chunks:
            shared, own = inputs(np.resize(chunk, self._ask.size))
            with self._ask.own_context():
                output = self._segment(shared, own)
            yield fetched(chunk, shared, output)

    def _ask_program(self, plan: Plan) -> ChunkProgram:
        job = self._job
        ask = functools.partial(_ask, self._points, job.call.keys)
        return job.program(ask, None, job.packing.shapes(), plan, job.key_with("ask", job.call.keys.value))

    def _tell_program(self, plan: Plan) -> ChunkProgram:
        job = self._job
        size, value = job.strategy.population_size, job.record_shapes.best.value
        values = jax.ShapeDtypeStruct((size, *value.shape), value.dtype)
        constraints = jax.ShapeDtypeStruct((size, job.strategy.n_constraints), value.dtype)
        asked = Packing(job.record_shapes.run.state).shapes()
        own = job.packing.shapes(), asked, (values, constraints), self._notes[0]
        tell = functools.partial(_tell, job.call.stop_early)
        return job.program(tell, _SOME_MARKS, own, plan, job.key_with("tell", job.call.stop_early))

    def _objective_program(self, plan: Plan, objective: BatchObjective) -> ChunkProgram:
        def evaluate(_: None, own: tuple[Rows, list[jax.Array]]) -> tuple[jax.Array, jax.Array]:
            points, data = own
            return objective.evaluated(self._points.unpack(points), data, plan.slices)

        own = self._points.shapes(), objective.data_shapes
        key = fingerprints.extended(objective.fingerprint, "objective")
        return ChunkProgram(evaluate, None, own, plan.for_objective, key)

    def _segment(self, shared: Any, own: tuple[Rows, list[np.ndarray]]) -> Any:
        ask, evaluate, tell = (part.program.compiled for part in self.programs)
        end = shared[1].max()
        runs = self._job.packing.views(own[0]).run
        upcoming = np.where(runs.stopped, end, runs.generation)
        (arguments, marks), ((rows, data), noted) = self._ask.placed(shared, (own, self._notes))

        log = None
        while (upcoming < end).any():
            for _ in range(min(self._generations_per_check, end - upcoming.min())):
                asked, points = ask((arguments, None), rows)
                outcomes = evaluate(None, (points, data))
                rows, noted, next_upcoming = tell((arguments, marks), (rows, asked, outcomes, noted))
            if self._ring:
                log = self._logged(log, upcoming, end, points, outcomes)
            upcoming = np.asarray(next_upcoming)
        return rows, noted, log

    def _logged(
        self, log: Any, generations: np.ndarray, end: int, points: Rows, outcomes: Any
    ) -> Evaluations:
        """The ring of evaluations, with one more generation of each run that has not come to the end."""
        leaves = self._points.views(jax.device_get(points)).leaves
        made = Evaluations(leaves, *jax.device_get(outcomes))
        if log is None:
            log = jax.tree.map(lambda leaf: np.repeat(leaf[:, None], self._ring, axis=1), made)
        runs = np.flatnonzero(generations < end)
        for ring, new in zip(jax.tree.leaves(log), jax.tree.leaves(made), strict=True):
            ring[runs, generations[runs] % self._ring] = new[runs]
        return log


def _ask(of_points: Packing, keys: Keys, traced: TracedJob, _: None, rows: Rows) -> tuple[Rows, Rows]:
    """From a run's rows to those of its state after an ask, and to those of the points."""
    size = traced.strategy.population_size
    candidates, run = propose(traced.strategy, traced.packing.unpack(rows).run)
    points = Points(jax.tree.leaves(candidates), generation_keys(keys, run.key, run.generation, size))
    return Packing(run.state).pack(run.state), of_points.pack(points)


def _tell(
    stop_early: bool, traced: TracedJob, marks: jax.Array, own: Any
) -> tuple[Rows, jax.Array, jax.Array]:
    """A run's rows and notes after a generation, and the number of its next one.

    A run that had come to the segment's end, or had stopped, stays as it was before the ask. The number is
    that of the end for a run that has stopped.
    """
    rows, asked, (values, constraints), noted = own
    run = traced.packing.unpack(rows).run
    end = marks.max()
    state = Packing(run.state).unpack(asked).replace(asked=np.True_)
    told = absorb(traced.strategy, run._replace(state=state), values, constraints, traced.target, stop_early)

    takes_part = ~run.stopped & (run.generation < end)
    later_rows = jax.tree.map(functools.partial(jnp.where, takes_part), traced.pack(told), rows)
    later = traced.packing.views(later_rows)

    # Each mark keeps the last note that was taken by its generation.
    note = feasible_value(later.best) if later.latest is None else later.latest
    is_mark_ahead = (marks >= later.run.generation).reshape(-1, *(1,) * note.ndim)
    later_noted = jnp.where(is_mark_ahead, note[None], noted)
    return later_rows, later_noted, jnp.where(later.run.stopped, end, later.run.generation)
