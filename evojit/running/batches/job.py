"""A call of `minimize` with its strategy built, on the host and inside a program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.fingerprints import Fingerprint
from evojit._jax.packing import Packing, Rows
from evojit._jax.precision import float_dtype, narrowed
from evojit.running.batches.devices import ChunkPlan, ChunkProgram
from evojit.running.batches.pool import PooledRun
from evojit.running.call import Call
from evojit.running.generation import Evaluations, Run, best_of_run
from evojit.running.schedule import checked_target
from evojit.running.scores import score_of
from evojit.running.stages import lanes
from evojit.running.templates import Template, renamed, some_run
from evojit.space import Start, resolve_start
from evojit.strategies.base import Strategy, signature_of


class JobArguments(NamedTuple):
    """The values that every program of a job takes as arguments, so that changing them compiles nothing.

    The last three are None unless the objective is staged.

    Attributes:
        numbers: the strategy's bounds and settings; see `Template`.
        target: the target, or NaN if there is none.
        reference: the reference point, or None unless the call gives one.
        generations: the number of generations that the budget pays for.
        initial: the leaves of the user's initial points, along a leading axis.
        n_known: see `Call.n_known_or_forbidden`.
    """

    numbers: Rows
    target: Any
    reference: Any
    generations: Any
    initial: Any
    n_known: Any


class TracedJob(NamedTuple):
    """A job as one of its programs sees it.

    The strategy has been built from the traced `numbers`, and `packing` is that of a `PooledRun`. The other
    fields are those of `JobArguments`, traced.
    """

    strategy: Strategy
    packing: Packing
    target: jax.Array
    reference: jax.Array | None
    generations: jax.Array | None
    initial: Any
    n_known: jax.Array | None

    def pack(self, run: Run) -> Rows:
        """Return a run's rows for the pool. The run's log is not a part of them."""
        return self.packing.pack(_pooled_run(self.strategy, run._replace(log=None), self.reference))


class Job(NamedTuple):
    """What a batch of runs is to do, in JAX's present precision.

    Attributes:
        pooled_shapes: the shapes of one `PooledRun`. They are shared among spaces of the same shape, so they
            lack the state's signature and may have other variable names; see `_for_strategy`.
        packing: how a `PooledRun` with the user's variable names is packed into rows.
        start: where every run starts, or None if the mean is drawn for each run.
        earlier: the trials of `warm_start`, with values in the sign that is minimised.
        n_planned_earlier: how many of those trials the strategy's budget includes.
    """

    call: Call
    template: Template
    pooled_shapes: PooledRun
    packing: Packing
    arguments: JobArguments
    start: Start | None
    earlier: Evaluations | None
    n_planned_earlier: int

    @classmethod
    def of(cls, call: Call) -> "Job":
        """Make the job of a call. This builds the strategy, and checks that it can do what the call asks."""
        is_mean_drawn = callable(call.given_start[0])
        start = None if is_mean_drawn else jax.device_get(resolve_start(call.layout, *call.given_start))
        earlier = _earlier_of(call)
        strategy, n_planned_earlier = call.strategy_after(0 if earlier is None else len(earlier.values))
        if (call.initial or earlier) and strategy.kernel.learn is None:
            option = "initial=" if call.initial else "warm_start="
            raise TypeError(f"{strategy.kernel.name} takes no {option}, since its Kernel has no `learn`")

        is_staged = call.stages is not None
        if is_staged:
            lanes.check_strategy(strategy)

        template = Template(strategy, is_ready_made=isinstance(call.factory, Strategy))
        shapes = template.shapes_of(_example if call.reference is None else _example_with_reference)
        packing = Packing(_for_strategy(shapes, strategy))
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
        """Return the job for a staged objective, whose runs also hold their `Trainings`."""
        n_lanes = self.strategy.population_size
        best_shapes = _for_strategy(self.pooled_shapes, self.strategy).best
        trainings = jax.eval_shape(
            lambda best: lanes.first_trainings(best, n_lanes, stages, carry_shapes), best_shapes
        )
        shapes = self.pooled_shapes._replace(run=self.pooled_shapes.run._replace(trainings=trainings))
        return self._replace(pooled_shapes=shapes, packing=Packing(_for_strategy(shapes, self.strategy)))

    @property
    def strategy(self) -> Strategy:
        """The strategy with the user's names and bounds."""
        return self.template.strategy

    def program(
        self,
        function: Callable[[TracedJob, Any, Any], Any],
        shared: Any,
        own: Any,
        plan: ChunkPlan,
        key: Fingerprint,
    ) -> ChunkProgram:
        """Compile `function(traced_job, shared, own)` for the chunks of a plan.

        The program must be called with `(self.arguments, shared)` as its shared argument.

        Args:
            shared, own: examples of the arguments for one run.
            key: the result of `key_with` for everything that the function reads besides its arguments.
        """

        def with_strategy(strategy: Strategy, arguments: JobArguments, shared: Any, own: Any) -> Any:
            traced_job = TracedJob(
                strategy=strategy,
                packing=Packing(_for_strategy(self.pooled_shapes, strategy)),
                target=arguments.target,
                reference=arguments.reference,
                generations=arguments.generations,
                initial=arguments.initial,
                n_known=arguments.n_known,
            )
            return function(traced_job, shared, own)

        def of_arrays(both: tuple[JobArguments, Any], own: Any) -> Any:
            arguments, shared = both
            return self.template.traced(with_strategy)(arguments.numbers, arguments, shared, own)

        return ChunkProgram(of_arrays, (self.arguments, shared), own, plan, key)

    def key_with(self, *values: Any) -> Fingerprint:
        """Return the cache key of a program that depends on the strategy and on these values."""
        return self.template.key_with(*values)


def _pooled_run(strategy: Strategy, run: Run, reference: Any) -> PooledRun:
    best = best_of_run(strategy, run)
    if strategy.n_objectives == 1:
        return PooledRun(run, best)
    return PooledRun(run, best, strategy.front(run.state), score_of(strategy, run.state, reference))


def _example(strategy: Strategy, reference: Any = None) -> PooledRun:
    """Return an arbitrary `PooledRun`, for its shapes.

    The state's signature is removed, since it would keep the kernel alive in the cache of shapes.
    """
    run = some_run(strategy)
    pooled = _pooled_run(strategy, run, reference)
    return pooled._replace(run=run._replace(state=run.state.replace(signature=None)))


def _example_with_reference(strategy: Strategy) -> PooledRun:
    """Return `_example` for a call with a reference point, whose score is a hypervolume and not a front."""
    return _example(strategy, np.zeros(strategy.n_objectives))


def _for_strategy(shapes: PooledRun, strategy: Strategy) -> PooledRun:
    """Give the shapes of a `PooledRun` the signature of a strategy, and its names for the variables."""
    run, best, front, latest = shapes
    return PooledRun(
        run=run._replace(state=run.state.replace(signature=signature_of(strategy.kernel))),
        best=best._replace(params=renamed(best.params, strategy)),
        front=None if front is None else front._replace(params=renamed(front.params, strategy)),
        latest=latest,
    )


def initial_leaves(call: Call) -> list[np.ndarray]:
    """Return the leaves of the user's initial points, along a leading axis, in JAX's present precision."""
    by_variable = zip(call.layout.leaf_shapes(), *map(jax.tree.leaves, call.initial), strict=True)
    return [np.stack(leaves).astype(shape.dtype) for shape, *leaves in by_variable]


def _earlier_of(call: Call) -> Evaluations | None:
    """Return the trials of `warm_start` in JAX's present precision, with values that are to be minimised."""
    rows = call.earlier
    if rows is None:
        return None
    params = jax.tree.map(lambda leaf: leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)), rows.params)
    values = narrowed(np.where(call.maximize, -rows.values, rows.values))
    return Evaluations(params, values if call.n_objectives > 1 else values[:, 0], narrowed(rows.constraints))
