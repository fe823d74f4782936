"""The objective of a batch: its recording, its data, and how much work it is."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax import fingerprints
from evojit._jax.caching import Cache
from evojit._jax.fingerprints import Fingerprint
from evojit._jax.jaxprs import operations
from evojit.running.batches.job import Job
from evojit.running.call import Call
from evojit.running.generation import key_of
from evojit.running.objective import UNSLICED, Objective, Slices, evaluate, negated, negated_where_maximised
from evojit.running.recording import Recording, shape_of_a_key
from evojit.running.stages.traced import TracedTraining
from evojit.running.stages.training import Staged
from evojit.strategies.base import Strategy
from evojit.strategies.registry import depends_on_cost

# An evaluation of this many operations, about 0.2 ms of a CPU core, makes it worthwhile for `auto` to fit
# models. The number is the same on every platform, so that a checkpoint keeps its engine when it moves.
_COSTLY_EVALUATION = 2e5
_WORK = Cache(32)


class Points(NamedTuple):
    """Some points of one run that are to be evaluated. Every array has a leading axis of points."""

    leaves: list[Any]
    keys: Any  # This holds two words for each point's key, or is None unless the objective is stochastic.


class BatchObjective:
    """The function that a call minimises, recorded once.

    Attributes:
        recording: the objective, negated where it is maximised. For a staged one, it is a whole training.
        data: the arrays of `per_run`, in the dtypes that JAX uses.
        data_shapes: the shapes of one run's slices of those arrays.
        training: the `TracedTraining` of a staged objective, and None for any other.
        carry_shapes: the shapes of that training's carry. Only a staged objective has this attribute.
    """

    def __init__(self, call: Call, strategy: Strategy) -> None:
        self._call = call
        self._n_constraints = strategy.n_constraints
        self.data = [_for_jax(array) for array in call.per_run.arrays]
        self.data_shapes = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in self.data]
        if self.data:
            extra_shapes = jax.eval_shape(self.extra_arguments, self.data_shapes)
        else:
            extra_shapes = self.extra_arguments([])
        others = *extra_shapes, *shape_of_a_key(call.stochastic)
        self.training: TracedTraining | None = None
        if isinstance(call.objective, Staged):
            self.training = TracedTraining(
                call.objective, call.layout.treedef, strategy.n_constraints, call.stochastic, call.maximize[0]
            )
            self.carry_shapes = self.training.carry_shapes(call.layout.leaf_shapes(), extra_shapes)
        minimised = self.training.as_objective if self.training else _minimised(call, strategy.n_constraints)
        self.recording = Recording(minimised, strategy, others)

    @property
    def fingerprint(self) -> Fingerprint:
        """A digest of what the objective computes, or None if it has a callback."""
        return self.recording.fingerprint

    def extra_arguments(self, arrays: list[jax.Array]) -> tuple[Any, ...]:
        """Turn a run's slices of `data` into the objective's arguments after the point: `()` or `(data,)`."""
        treedef, _, kinds = self._call.per_run
        return treedef.unflatten([kind.typed(array) for kind, array in zip(kinds, arrays, strict=True)])

    def shapes_of_points(self, count: int) -> Points:
        """Return the shapes and dtypes of `count` points."""
        one_point = self._call.layout.leaf_shapes()
        leaves = [jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype) for leaf in one_point]
        return Points(leaves, jax.ShapeDtypeStruct((count, 2), np.uint32) if self._call.stochastic else None)

    def evaluate(self, points: Points, data: list[jax.Array], slices: Slices = UNSLICED) -> Any:
        """Return the values and constraints of some points, given their run's slices of `per_run`."""
        keys = None if points.keys is None else key_of(points.keys)
        extra = self.extra_arguments(data)
        n_objectives = self._call.n_objectives
        return evaluate(self.recording, self._n_constraints, points.leaves, extra, keys, n_objectives, slices)

    def work_of(self, count: int) -> float:
        """Return the number of `operations` that it takes to evaluate `count` points."""

        def count_operations() -> float:
            with jax.disable_jit(False):
                program = jax.make_jaxpr(self.evaluate)(self.shapes_of_points(count), self.data_shapes)
                return operations(program)

        return _WORK.get(fingerprints.extended(self.fingerprint, count), count_operations)


def job_and_objective(call: Call) -> tuple[Job, BatchObjective]:
    """Build the job of a call, and record its objective.

    The cost of the objective is known only from its recording. If it turns out to be costly and `auto` goes
    by that, the job is built a second time.
    """
    job = Job.of(call)
    objective = BatchObjective(call, job.strategy)
    if objective.training is not None:
        return job.with_trainings(objective.training.stages, objective.carry_shapes), objective
    size = job.strategy.population_size
    if depends_on_cost(call.factory, call.budget) and objective.work_of(size) / size >= _COSTLY_EVALUATION:
        return Job.of(call._replace(is_costly=True)), objective
    return job, objective


def _minimised(call: Call, n_constraints: int) -> Objective:
    """Return the call's objective, with the sign changed where it is to be maximised."""
    assert callable(call.objective)
    if not any(call.maximize):
        return call.objective
    if call.n_objectives > 1:
        return functools.partial(negated_where_maximised, call.objective, n_constraints, call.maximize)
    return functools.partial(negated, call.objective)


def _for_jax(array: np.ndarray) -> np.ndarray:
    """Convert an array of `per_run` to the dtype that JAX uses for it, or raise if that loses integers."""
    if array.dtype.kind in "OSU":
        raise ValueError(f"per_run must hold numbers or keys unless jit=False, but got dtype {array.dtype}")
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    converted = array.astype(dtype, copy=False)
    if array.dtype.kind in "iu" and dtype != array.dtype and (converted != array).any():
        raise ValueError(f"per_run holds integers that do not fit the {dtype} that JAX uses")
    return converted
