"""A call of `minimize` with its strategy built, on the host and inside a program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.fingerprints import Fingerprint
from evojit._jax.packing import Packing, Rows
from evojit._jax.precision import float_dtype, narrowed
from evojit.running.batches.devices import ChunkProgram, Plan
from evojit.running.batches.pool import Record
from evojit.running.call import Call
from evojit.running.generation import Evaluations, Run, best_of_run
from evojit.running.notes import note_of
from evojit.running.schedule import checked_target
from evojit.running.stages import lanes
from evojit.running.templates import Template, renamed, some_run
from evojit.space import Start, resolve_start
from evojit.strategies.base import Strategy, signature_of


class JobArguments(NamedTuple):
    """What every program of a job takes as arguments, so that a change of them compiles nothing."""

    numbers: Rows  # see Template
    target: Any
    reference: Any  # None unless the call gives a reference point
    generations: Any  # those of the budget; None unless the objective is staged, as are the next two
    initial: Any  # the leaves of the user's points, along a leading axis
    n_known: Any  # see `Call.n_known_or_forbidden`


class TracedJob(NamedTuple):
    """A job as one of its programs sees it. The bounds, the target and the reference are traced."""

    strategy: Strategy
    packing: Packing  # of a Record
    target: jax.Array
    reference: jax.Array | None
    generations: jax.Array | None
    initial: Any
    n_known: jax.Array | None

    def pack(self, run: Run) -> Rows:
        """A run's rows for the pool."""
        return self.packing.pack(_record_of(self.strategy, run._replace(log=None), self.reference))


class Job(NamedTuple):
    """What a batch of runs is to do, in JAX's present precision."""

    call: Call
    template: Template
    record_shapes: Record  # without names; see `_named`
    packing: Packing  # of a Record with the user's names
    arguments: JobArguments
    start: Start | None  # None if the mean is drawn for each run
    earlier: Evaluations | None  # the trials of `warm_start`, with the values that are minimised
    n_planned_earlier: int  # how many of those the strategy's budget includes

    @classmethod
    def of(cls, call: Call) -> "Job":
        """Build the strategy, and check the start."""
        is_drawn = callable(call.given_start[0])
        start = None if is_drawn else jax.device_get(resolve_start(call.layout, *call.given_start))
        earlier = _earlier_of(call)
        strategy, n_planned_earlier = call.strategy_after(0 if earlier is None else len(earlier.values))
        if (call.initial or earlier) and strategy.kernel.learn is None:
            option = "initial=" if call.initial else "warm_start="
            raise TypeError(f"{strategy.kernel.name} takes no {option}, since its Kernel has no `learn`")

        is_staged = call.stages is not None
        if is_staged:
            lanes.check_strategy(strategy)

        template = Template(strategy, is_ready_made=isinstance(call.factory, Strategy))
        shapes = template.shapes_of(_some_record if call.reference is None else _some_measured_record)
        packing = Packing(_named(shapes, strategy))
        arguments = JobArguments(
            numbers=template.numbers,
            target=checked_target(None if np.isnan(call.target) else call.target),
            reference=None if call.reference is None else np.asarray(call.reference, float_dtype()),
            generations=np.int32(call.budget // strategy.population_size) if is_staged else None,
            initial=initial_leaves(call) if is_staged and call.initial else None,
            n_known=np.int32(call.n_known_or_forbidden) if is_staged else None,
        )
        return cls(call, template, shapes, packing, arguments, start, earlier, n_planned_earlier)

    def with_trainings(self, stages: int, carry_shapes: Any) -> "Job":
        """The job of a staged objective, whose runs also hold their trainings."""
        shapes = _named(self.record_shapes, self.strategy)
        trainings = jax.eval_shape(
            lambda best: lanes.first_trainings(best, self.strategy.population_size, stages, carry_shapes),
            shapes.best,
        )
        staged = self.record_shapes._replace(run=self.record_shapes.run._replace(trainings=trainings))
        return self._replace(record_shapes=staged, packing=Packing(_named(staged, self.strategy)))

    @property
    def strategy(self) -> Strategy:
        """The strategy with the user's names and bounds."""
        return self.template.strategy

    def program(
        self,
        function: Callable[[TracedJob, Any, Any], Any],
        shared: Any,
        own: Any,
        plan: Plan,
        key: Fingerprint,
    ) -> ChunkProgram:
        """`function(traced, shared, own)` as a program whose shared argument is `(self.arguments, shared)`.

        Args:
            key: from `self.key_with`, with all that the function reads besides its arguments.
        """

        def with_strategy(strategy: Strategy, arguments: JobArguments, shared: Any, own: Any) -> Any:
            packing = Packing(_named(self.record_shapes, strategy))
            _, *others = arguments  # the numbers have gone into the strategy
            return function(TracedJob(strategy, packing, *others), shared, own)

        def of_arrays(both: tuple[JobArguments, Any], own: Any) -> Any:
            arguments, shared = both
            return self.template.traced(with_strategy)(arguments.numbers, arguments, shared, own)

        return ChunkProgram(of_arrays, (self.arguments, shared), own, plan, key)

    def key_with(self, *values: Any) -> Fingerprint:
        """The key of a program that depends on the strategy's shape, and on these values."""
        return self.template.key_with(*values)


def _record_of(strategy: Strategy, run: Run, reference: Any) -> Record:
    best = best_of_run(strategy, run)
    if strategy.n_objectives == 1:
        return Record(run, best)
    return Record(run, best, strategy.front(run.state), note_of(strategy, run.state, reference))


def _some_record(strategy: Strategy, reference: Any = None) -> Record:
    """One of which only the shapes matter. Its state has no signature, which would keep the kernel alive."""
    run = some_run(strategy)
    record = _record_of(strategy, run, reference)
    return record._replace(run=run._replace(state=run.state.replace(signature=None)))


def _some_measured_record(strategy: Strategy) -> Record:
    """The same under a reference point, where the note is a hypervolume and not a front."""
    return _some_record(strategy, np.zeros(strategy.n_objectives))


def _named(shapes: Record, strategy: Strategy) -> Record:
    """The shapes of a Record, with a strategy's signature and its names for the variables."""
    run, best, front, latest = shapes
    return Record(
        run=run._replace(state=run.state.replace(signature=signature_of(strategy.kernel))),
        best=best._replace(params=renamed(best.params, strategy)),
        front=None if front is None else front._replace(params=renamed(front.params, strategy)),
        latest=latest,
    )


def initial_leaves(call: Call) -> list[np.ndarray]:
    """The leaves of the user's points, along a leading axis, in JAX's present precision."""
    leaves = zip(call.layout.leaf_shapes(), *map(jax.tree.leaves, call.initial), strict=True)
    return [np.stack(of_points).astype(like.dtype) for like, *of_points in leaves]


def _earlier_of(call: Call) -> Evaluations | None:
    """The earlier trials in JAX's present precision."""
    rows = call.earlier
    if rows is None:
        return None
    params = jax.tree.map(lambda leaf: leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)), rows.params)
    values = narrowed(np.where(call.maximize, -rows.values, rows.values))
    return Evaluations(params, values if call.n_objectives > 1 else values[:, 0], narrowed(rows.constraints))
