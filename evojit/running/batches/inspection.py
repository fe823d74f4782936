"""What one trace of the objective tells, before anything is compiled: its work, and what it reads."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.compiler import operations
from evojit.running.batches.job import Job
from evojit.running.batches.packing import Rows
from evojit.running.caching import cached
from evojit.running.call import Call
from evojit.running.generation import evaluation_keys
from evojit.running.objective import evaluate
from evojit.running.unread import unread_variables
from evojit.space import Params
from evojit.space.layout import Slot
from evojit.strategies.registry import depends_on_cost

# The operations of one evaluation from which it is worth a step on the models: about 0.2 ms of a CPU core.
# It is the same on every platform, so that a checkpoint keeps its engine when it moves.
_COSTLY_EVALUATION = 2e5


class Inspection(NamedTuple):
    """Of a job's objective."""

    work: float  # the `operations` of evaluating a population
    unread: list[Slot]  # the variables that it never reads


def job_for(call: Call) -> Job:
    """The job of a call, in which `auto` has been told if the objective is costly.

    The work comes from the trace that the plan needs anyway, so a cheap objective pays nothing for this.
    """
    job = Job.of(call)
    if not depends_on_cost(call.factory, call.budget):
        return job
    work_per_point = inspected(job).work / job.strategy.population_size
    if work_per_point < _COSTLY_EVALUATION:
        return job
    return Job.of(call._replace(is_costly=True))


def inspected(job: Job) -> Inspection:
    """Trace the evaluation of a population, unless an earlier call has."""
    return cached(("objective", job.evaluation()), lambda: _traced(job))


def _traced(job: Job) -> Inspection:
    strategy = job.strategy

    def evaluated(point: Params, rows: Rows, arrays: list[jax.Array]) -> Any:
        run = job.packing.unpack(rows).run
        size = strategy.population_size
        points = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), point)
        keys = evaluation_keys(run.key, 0, size) if job.call.stochastic else None
        data = job.extra_arguments(arrays)
        return evaluate(job.objective, strategy.n_constraints, points, data, keys, strategy.n_objectives)

    rows = {dtype: np.empty(length, dtype) for dtype, length in job.packing.lengths.items()}
    point = job.packing.views(rows).best.params  # only its shapes count
    with jax.disable_jit(False):
        program = jax.make_jaxpr(evaluated)(point, rows, job.data_shapes()).jaxpr
    return Inspection(operations(program), unread_variables(job.call.layout, program))
