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
from evojit.running.objective import Objective, evaluate, negated, signed
from evojit.running.recording import Recording, shape_of_a_key
from evojit.running.slices import WHOLE, Slices
from evojit.running.stages.traced import TracedTraining
from evojit.running.stages.training import Staged
from evojit.strategies.base import Strategy
from evojit.strategies.registry import depends_on_cost

# The operations of one evaluation from which it is worth a step on the models: about 0.2 ms of a CPU core.
# It is the same on every platform, so that a checkpoint keeps its engine when it moves.
_COSTLY_EVALUATION = 2e5
_WORK = Cache(32)


class Points(NamedTuple):
    """Some points of one run that are to be evaluated. Every array has a leading axis of points."""

    leaves: list[Any]
    keys: Any  # the two words of each point's key; None unless the objective is stochastic


class BatchObjective:
    """What a call minimises, recorded once.

    Attributes:
        data: the arrays of `per_run`, in the dtypes that JAX uses.
        data_shapes: those of one run's slices of them.
        training: that of a staged objective, whose recording is then of one whole training; else None.
        carry_shapes: those of that training's carry.
    """

    def __init__(self, call: Call, strategy: Strategy) -> None:
        self._call = call
        self._n_constraints = strategy.n_constraints
        self.data = [_for_jax(array) for array in call.per_run.arrays]
        self.data_shapes = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in self.data]
        extra_shapes = (
            jax.eval_shape(self.extra_arguments, self.data_shapes) if self.data else self.extra_arguments([])
        )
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
        """Of what it computes; None if it has a callback."""
        return self.recording.fingerprint

    def extra_arguments(self, arrays: list[jax.Array]) -> tuple[Any, ...]:
        """What the objective gets besides the point, from a run's slices of `per_run`."""
        treedef, _, kinds = self._call.per_run
        return treedef.unflatten([kind.typed(array) for kind, array in zip(kinds, arrays, strict=True)])

    def shapes_of_points(self, count: int) -> Points:
        """The shapes and dtypes of so many points."""
        one_point = self._call.layout.leaf_shapes()
        leaves = [jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype) for leaf in one_point]
        return Points(leaves, jax.ShapeDtypeStruct((count, 2), np.uint32) if self._call.stochastic else None)

    def evaluated(self, points: Points, data: list[jax.Array], slices: Slices = WHOLE) -> Any:
        """The values and constraints of some points, given their run's slices of `per_run`."""
        keys = None if points.keys is None else key_of(points.keys)
        extra, n_objectives = self.extra_arguments(data), self._call.n_objectives
        return evaluate(self.recording, self._n_constraints, points.leaves, extra, keys, n_objectives, slices)

    def work_of(self, count: int) -> float:
        """The `operations` of evaluating so many points."""

        def counted() -> float:
            with jax.disable_jit(False):
                return operations(
                    jax.make_jaxpr(self.evaluated)(self.shapes_of_points(count), self.data_shapes)
                )

        return _WORK.get(fingerprints.extended(self.fingerprint, count), counted)


def job_and_objective(call: Call) -> tuple[Job, BatchObjective]:
    """Those of a call. In the job, `auto` has been told if the objective is costly."""
    job = Job.of(call)
    objective = BatchObjective(call, job.strategy)
    if objective.training is not None:
        return job.with_trainings(objective.training.stages, objective.carry_shapes), objective
    size = job.strategy.population_size
    if depends_on_cost(call.factory, call.budget) and objective.work_of(size) / size >= _COSTLY_EVALUATION:
        return Job.of(call._replace(is_costly=True)), objective
    return job, objective


def _minimised(call: Call, n_constraints: int) -> Objective:
    """The objective, with the sign changed where it is to be maximised."""
    assert callable(call.objective)
    if not any(call.maximize):
        return call.objective
    if call.n_objectives > 1:
        return functools.partial(signed, call.objective, n_constraints, call.maximize)
    return functools.partial(negated, call.objective)


def _for_jax(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "OSU":
        raise ValueError(f"per_run must hold numbers or keys unless jit=False, but got dtype {array.dtype}")
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    converted = array.astype(dtype, copy=False)
    if array.dtype.kind in "iu" and dtype != array.dtype and (converted != array).any():
        raise ValueError(f"per_run holds integers that do not fit the {dtype} that JAX uses")
    return converted
