"""The objective of a batch. It is traced anew in every call, since it may read a global that has changed."""

import functools
from typing import Any, NamedTuple

import jax

from evojit._jax import fingerprints
from evojit._jax.fingerprints import Fingerprint
from evojit._jax.jaxprs import operations
from evojit.running.batches.job import Job
from evojit.running.call import Call
from evojit.running.generation import key_of
from evojit.running.objective import evaluate
from evojit.running.slices import WHOLE, Slices
from evojit.running.unread import unread_variables
from evojit.space.layout import Slot
from evojit.strategies.registry import depends_on_cost

# The operations of one evaluation from which it is worth a step on the models: about 0.2 ms of a CPU core.
# It is the same on every platform, so that a checkpoint keeps its engine when it moves.
_COSTLY_EVALUATION = 2e5


class Points(NamedTuple):
    """Some points of one run that are to be evaluated. Every array has a leading axis of points."""

    leaves: list[Any]
    keys: Any  # the two words of each point's key; None unless the objective is stochastic


class Inspection(NamedTuple):
    """What one trace of a job's objective tells, before anything is compiled."""

    fingerprint: Fingerprint  # of what it computes
    work: float  # the `operations` of evaluating a population
    unread: list[Slot]  # the variables that it never reads


def inspected_job(call: Call) -> tuple[Job, Inspection]:
    """The job of a call, in which `auto` has been told if the objective is costly."""
    job = Job.of(call)
    inspection = inspected(job)
    work_per_point = inspection.work / job.strategy.population_size
    if not depends_on_cost(call.factory, call.budget) or work_per_point < _COSTLY_EVALUATION:
        return job, inspection
    costly_job = Job.of(call._replace(is_costly=True))
    is_same_population = costly_job.strategy.population_size == job.strategy.population_size
    return costly_job, inspection if is_same_population else inspected(costly_job)


def inspected(job: Job) -> Inspection:
    """Trace the evaluation of a population."""
    points = shapes_of_points(job, job.strategy.population_size)
    evaluation = jax.jit(functools.partial(evaluated, job, WHOLE), keep_unused=True)
    with jax.disable_jit(False):
        traced = evaluation.trace(points, job.data_shapes())
        fingerprint = fingerprints.of_objective(traced)
    return Inspection(fingerprint, operations(traced.jaxpr), unread_variables(job.call.layout, traced.jaxpr))


def shapes_of_points(job: Job, count: int) -> Points:
    """The shapes and dtypes of so many points."""
    one_point = jax.tree.leaves(job.record_shapes.best.params)
    leaves = [jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype) for leaf in one_point]
    return Points(leaves, jax.ShapeDtypeStruct((count, 2), "uint32") if job.call.stochastic else None)


def evaluated(job: Job, slices: Slices, points: Points, data: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The values and constraints of some points, given their run's slices of `per_run`."""
    strategy = job.strategy
    return evaluate(
        job.objective_at,
        strategy.n_constraints,
        points.leaves,
        job.extra_arguments(data),
        None if points.keys is None else key_of(points.keys),
        strategy.n_objectives,
        slices,
    )
