"""Choosing the plan of a job: its devices, the width of a chunk, stepping or fusing, and compiler effort.

`segments.py` explains stepping and fusing. *Work* is counted in the `operations` of `evojit._jax.jaxprs`, of
which a CPU core does about 1e9 a second. Other costs, such as compiling, are given as the work that takes as
long. A plan follows from counts, and never from the clock or the cache, so the same call always gives the
same bits.
"""

import math
from typing import Any, NamedTuple

import jax

from evojit._jax.compiler import Effort
from evojit.running.batches.devices import ChunkPlan
from evojit.running.objective import Slices

# The width of a chunk.

CHUNK_SHARE = 0.25  # A chunk gets this share of a device's memory. Two are in flight, and users have arrays.
_WIDEST_ON_CPU = 128  # This keeps a chunk in the processor's cache.
_WIDEST_ON_TPU = 4096  # Beyond this, the time to compile grows quickly; see docs/results/performance.md.
_CHUNKS_ON_CPU = 4  # A small batch on a CPU is cut into about this many chunks,
_NARROWEST_ON_CPU = 16  # but into none narrower than this, unless the memory forces it.
# Up to this many chunks are made equally wide. With more, a short one hardly counts.
_MOST_EVENED_CHUNKS = 16
_LEAST_NARROWING = 4  # A narrower chunk is compiled only if it is narrower by at least this factor.

# The cost of running.

_ACCELERATOR_SPEED = 100  # An accelerator counts as this many cores. That is assumed, and not measured.
_WORK_PER_NUMBER = 15  # A strategy does this much work in a generation, for each number of its state.
_CALL_OVERHEAD = 2e5  # The three calls that step a chunk through one generation cost this much,
_COPYING_PER_NUMBER = 3  # and they cost this much more for each number of a state that they copy.
_WORK_PER_OVERHEAD = 5  # A stepped chunk is widened until its work is this many times _CALL_OVERHEAD.
# If a population's evaluations are this much work, exchanging their values between CPU devices is cheap.
_COSTLY_POPULATION = 2e5
# If a generation of all runs is this much work, several devices make up for their slower calls.
_WORK_FOR_SEVERAL_DEVICES = 2e6

# The cost of compiling.

_COMPILING_A_PROGRAM = 5e9
_COMPILING_PER_ARRAY = 5e7  # Compiling a fused loop costs this much for each array of the state.
_LEAST_SAVING_BY_FUSING = 0.1  # Fusing must save this share both of that cost and of the job's own work.

# Quick compilation saves a second or two against full compilation. In return it adds about these shares to
# the work of the strategy and of the objective.
_QUICK_SAVING = 2e9
_QUICK_STRATEGY_LOSS = 0.05
_QUICK_OBJECTIVE_LOSS = 0.6

# Unoptimised code compiles in half the time, and its arithmetic is several times slower. A strategy gets it
# up to the first amount of work for each array of its state, and an objective up to the second amount.
_UNOPTIMISED_PER_ARRAY = 1e6
_UNOPTIMISED_OBJECTIVE = 2e6
# In a batch it is slower again by this factor, since only optimised code is vectorised across runs.
_UNOPTIMISED_IN_A_BATCH = 4
# Effort.QUICK writes the small arrays of models out. That takes 5 s more to compile than Effort.BRIEF, and
# saves about 50 µs in each step of a run, so it is done only for this many steps or more.
_STEPS_FOR_WRITING_OUT = 2e5


class JobSizes(NamedTuple):
    """The counts from which a plan follows.

    Attributes:
        state_arrays: the number of arrays in a state, which stands for the size of the strategy's programs.
        state_numbers: the number of elements in a run's rows.
        has_models: whether the strategy fits models for each point that it proposes.
        objective_work: the work of evaluating one population.
        bytes_per_run: an estimate of one run's working memory.
    """

    num_runs: int
    generations: int
    population_size: int
    state_arrays: int
    state_numbers: int
    has_models: bool
    objective_work: float
    bytes_per_run: float
    is_staged: bool = False

    @property
    def strategy_work(self) -> float:
        """The strategy's work in one generation of one run."""
        return _WORK_PER_NUMBER * self.state_numbers


def runs_per_device(
    num_runs: int, n_devices: int, platform: str, bytes_per_run: float, memory: float, narrowest: float = 0
) -> int:
    """Return the width of a chunk, which is its number of runs on each device.

    On a CPU a batch should have several chunks, because finished runs save time only by whole chunks. An
    accelerator wants as many runs at once as it can hold.

    Args:
        narrowest: on a CPU, a batch is not cut narrower than this just to have several chunks.
    """
    runs_of_a_device = math.ceil(num_runs / n_devices)
    widest = CHUNK_SHARE * memory / bytes_per_run
    if platform == "cpu":
        for_several_chunks = max(math.ceil(runs_of_a_device / _CHUNKS_ON_CPU), _NARROWEST_ON_CPU, narrowest)
        widest = min(widest, _WIDEST_ON_CPU, for_several_chunks)
    elif platform == "tpu":
        widest = min(widest, _WIDEST_ON_TPU)
    n_chunks = math.ceil(runs_of_a_device / max(int(widest), 1))
    if n_chunks > _MOST_EVENED_CHUNKS and widest >= 1:
        return int(widest)
    return math.ceil(runs_of_a_device / n_chunks)


def first_plan(devices: tuple[Any, ...], memory: float, sizes: JobSizes) -> ChunkPlan:
    """Return the plan to try first. If its programs need too much memory, `smaller` gives the next."""
    platform = devices[0].platform
    spread = _devices_per_run(devices, sizes)
    used = devices[: sizes.num_runs * spread] if jax.process_count() == 1 else devices
    width = runs_per_device(sizes.num_runs, len(used) // spread, platform, sizes.bytes_per_run, memory)
    plan = ChunkPlan(used, width, Slices(spread))

    stepped = plan if _is_costly(platform, sizes) else _with_fewer_calls(plan, memory, sizes)
    if sizes.is_staged or _is_worth_fusing(stepped, sizes):
        return plan._replace(effort=_effort_of_fused(plan, sizes))
    return stepped._replace(
        effort=_effort_of_steps(stepped, sizes), objective_effort=_effort_of_objective(platform, sizes)
    )


def is_small(total_generations: float, state_numbers: int, state_arrays: int) -> bool:
    """Return whether the generations of all runs are too little work to be worth optimising the strategy."""
    return total_generations * _WORK_PER_NUMBER * state_numbers <= _UNOPTIMISED_PER_ARRAY * state_arrays


def _devices_per_run(devices: tuple[Any, ...], sizes: JobSizes) -> int:
    """Return how many devices share the evaluations of each run. The number divides that of the devices.

    Spare devices help only if the evaluations are costly, since each of them repeats the strategy's work.
    """
    if not _is_costly(devices[0].platform, sizes) or sizes.objective_work < sizes.strategy_work:
        return 1
    most = max(min(len(devices) // sizes.num_runs, sizes.population_size), 1)
    return max(count for count in range(1, most + 1) if len(devices) % count == 0)


def _with_fewer_calls(plan: ChunkPlan, memory: float, sizes: JobSizes) -> ChunkPlan:
    """Adapt a plan to stepping with a cheap objective: wider chunks and, for little work, only one device.

    This goes by the strategy's work alone, so that editing the objective does not change the plan.
    """
    platform = plan.devices[0].platform
    is_worth_sharing = sizes.num_runs * sizes.strategy_work >= _WORK_FOR_SEVERAL_DEVICES * _speed(platform)
    devices = plan.devices if is_worth_sharing else plan.devices[:1]
    narrowest = _WORK_PER_OVERHEAD * _CALL_OVERHEAD / sizes.strategy_work
    width = runs_per_device(sizes.num_runs, len(devices), platform, sizes.bytes_per_run, memory, narrowest)
    return ChunkPlan(devices, width)


def _is_worth_fusing(stepped: ChunkPlan, sizes: JobSizes) -> bool:
    """Return whether a fused loop would save enough of the job's time to pay for compiling it."""
    if jax.process_count() > 1:  # The processes exchange the output of every call, so calls must be few.
        return True
    platform = stepped.devices[0].platform
    compiling_cost = _COMPILING_PER_ARRAY * sizes.state_arrays
    n_chunks = math.ceil(sizes.num_runs / stepped.size)
    runs_of_a_device = n_chunks * stepped.width

    # On several CPU devices, an objective with a long loop was measured at half its speed when stepped.
    objective_work = sizes.generations * runs_of_a_device * sizes.objective_work / stepped.slices.spread
    if platform == "cpu" and len(stepped.devices) > 1 and objective_work >= compiling_cost:
        return True
    if sizes.has_models:  # Fitting the models takes several times as long as the calls do.
        return False

    copying_cost = runs_of_a_device * _COPYING_PER_NUMBER * sizes.state_numbers / _speed(platform)
    saving = sizes.generations * (n_chunks * _CALL_OVERHEAD + copying_cost)
    strategy_work = sizes.generations * runs_of_a_device * sizes.strategy_work
    running_cost = (objective_work + strategy_work) / _speed(platform)
    return saving >= _LEAST_SAVING_BY_FUSING * max(compiling_cost, running_cost)


def _effort_of_fused(plan: ChunkPlan, sizes: JobSizes) -> Effort:
    """Return the effort for a fused loop.

    On a CPU it is full if the objective is costly, or if quick compilation would lose more than it saves.
    """
    platform = plan.devices[0].platform
    if platform != "cpu":
        return Effort.QUICK
    strategy_loss = _QUICK_STRATEGY_LOSS * sizes.strategy_work
    objective_loss = _QUICK_OBJECTIVE_LOSS * sizes.objective_work
    loss = sizes.num_runs * sizes.generations * (strategy_loss + objective_loss)
    if _is_costly(platform, sizes) or loss >= _QUICK_SAVING * len(plan.devices):
        return Effort.FULL
    # Effort.QUICK writes small arrays out, which pays only across several runs.
    return Effort.BRIEF if plan.width == 1 else Effort.QUICK


def _effort_of_steps(plan: ChunkPlan, sizes: JobSizes) -> Effort:
    """Return the effort for ask and tell. It ignores the objective, so that editing it recompiles neither."""
    if plan.devices[0].platform != "cpu":
        return Effort.QUICK
    steps = sizes.num_runs * sizes.generations
    slowing = _UNOPTIMISED_IN_A_BATCH if plan.width > 1 else 1
    if is_small(slowing * steps, sizes.state_numbers, sizes.state_arrays):
        return Effort.LOWEST
    is_brief = plan.width == 1 or (sizes.has_models and steps < _STEPS_FOR_WRITING_OUT)
    return Effort.BRIEF if is_brief else Effort.QUICK


def _effort_of_objective(platform: str, sizes: JobSizes) -> Effort:
    """Return the effort for the objective as a program of its own."""
    if _is_costly(platform, sizes):
        return Effort.FULL
    work = sizes.num_runs * sizes.generations * sizes.objective_work
    return Effort.LOWEST if work <= _UNOPTIMISED_OBJECTIVE else Effort.QUICK


def _is_costly(platform: str, sizes: JobSizes) -> bool:
    return sizes.objective_work >= _COSTLY_POPULATION * _speed(platform)


def smaller(
    plan: ChunkPlan, num_runs: int, population_size: int, needed: float, memory: float
) -> ChunkPlan | None:
    """Return the plan to try after one that needed `needed` bytes on each device.

    The chunk is narrowed first. Once a device has a single run, fewer points are evaluated at once. The
    answer is None if the plan fits, or if it cannot be made any smaller.
    """
    if needed > CHUNK_SHARE * memory and plan.width > 1:
        n_groups = plan.size // plan.width  # Devices that share their runs count as one group.
        bytes_per_run = needed / plan.width
        width = runs_per_device(num_runs, n_groups, plan.devices[0].platform, bytes_per_run, memory)
        return plan._replace(width=min(width, plan.width - 1))
    at_once = plan.slices.at_once or math.ceil(population_size / plan.slices.spread)
    if needed > memory and at_once > 1:
        fewer_at_once = max(int(at_once * CHUNK_SHARE * memory / needed), 1)
        return plan._replace(slices=plan.slices._replace(at_once=fewer_at_once))
    return None


def could_narrow(plan: ChunkPlan, idle_work: float) -> bool:
    """Return whether a chunk is wide enough to be narrowed, and `idle_work` costs as much as compiling that.

    `idle_work` is the work that goes into the empty places of a chunk, summed over the devices.
    """
    compiling_cost = _COMPILING_A_PROGRAM * _speed(plan.devices[0].platform) * len(plan.devices)
    return plan.width >= _LEAST_NARROWING and idle_work >= compiling_cost


def narrowed(plan: ChunkPlan, n_unfinished: int, idle_work: float) -> ChunkPlan:
    """Return a plan just wide enough for the unfinished runs, or the same plan if that would not pay.

    It pays once those runs fill little of a chunk, and the empty places have wasted enough `idle_work`.
    """
    if n_unfinished * _LEAST_NARROWING > plan.size or not could_narrow(plan, idle_work):
        return plan
    return plan._replace(width=math.ceil(n_unfinished * plan.width / plan.size))


def _speed(platform: str) -> int:
    """Return the speed of a device, in CPU cores."""
    return 1 if platform == "cpu" else _ACCELERATOR_SPEED
