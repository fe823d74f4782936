"""From the size of a job: the devices, the width of a chunk, stepping or fusing, and the compiler's effort.

Work is in the `operations` of evojit._jax.jaxprs, of which a CPU core does about 1e9 a second. A plan
follows from counts and never from the clock or the cache, so the same call always gives the same bits.
"""

import math
from typing import Any, NamedTuple

import jax

from evojit._jax.compiler import Effort
from evojit.running.batches.devices import Plan
from evojit.running.slices import Slices

# The share of a device's memory for one chunk. Two are in flight, and the user has arrays too.
CHUNK_SHARE = 0.25
_WIDEST_ON_CPU = 128  # to stay in the cache
_WIDEST_ON_TPU = 4096  # beyond it the time to compile grows quickly; see docs/results/performance.md
_COSTLY = 2e5  # a population's evaluations, beside which an exchange between CPU devices is cheap
# Quick compilation saves a second or two, and adds about these shares to the work.
_SAVING, _STRATEGY_LOSS, _OBJECTIVE_LOSS = 2e9, 0.05, 0.6
_COMPILING = 5e9  # what a core could have done while one program compiles
_ACCELERATION = 100  # an accelerator against a core; assumed, not measured
_NARROWING = 4  # the least factor for which a chunk is compiled anew
_NARROWEST_CHUNK = 16  # into which a batch on a CPU is cut, unless memory forces less

_WORK_PER_NUMBER = 15  # of a strategy in a generation, for each number of its state
_CALLS = 2e5  # the work of the three calls that step a chunk through a generation
_COPYING = 3  # and that of copying each number of a state on the way
_WORK_PER_CALLS = 5  # a stepped chunk is widened until its work is so many times _CALLS
_SHARED_GENERATION = 2e6  # the work of a generation from which several devices make up for their slower calls
_COMPILING_PER_ARRAY = 5e7  # the work that takes as long as compiling a loop, for each array of the state
_FUSING_SHARE = 0.1  # of that, and of the job's own work, which fusing must save

# Unoptimised code compiles in half the time, and its arithmetic is several times slower.
_UNOPTIMISED_PER_ARRAY = 1e6  # the most work of a strategy that gets it, for each array of the state
_UNOPTIMISED_OBJECTIVE = 2e6  # the most work of an objective that gets it
_UNOPTIMISED_IN_A_BATCH = 4  # times as slow again, since only optimised code is vectorised across runs
# Writing the small arrays of models out takes 5 s more to compile, and saves about 50 µs in a run's step.
_STEPS_FOR_WRITING_OUT = 2e5


class Sizes(NamedTuple):
    """The counts that a plan follows from."""

    num_runs: int
    generations: int
    population_size: int
    state_arrays: int  # which stands for the size of the strategy's programs
    state_numbers: int
    has_models: bool  # whether the strategy fits models for each point
    objective_work: float  # in one generation of one run
    bytes_per_run: float
    is_staged: bool = False

    @property
    def strategy_work(self) -> float:
        """In one generation of one run."""
        return _WORK_PER_NUMBER * self.state_numbers


def runs_per_device(
    num_runs: int, n_devices: int, platform: str, bytes_per_run: float, memory: float, narrowest: float = 0
) -> int:
    """The width of a chunk on each device.

    On a CPU a batch should have several chunks, because finished runs save time only by whole chunks. An
    accelerator wants as many runs at once as it can hold.
    """
    share = math.ceil(num_runs / n_devices)
    widest = CHUNK_SHARE * memory / bytes_per_run
    if platform == "cpu":
        widest = min(widest, _WIDEST_ON_CPU, max(math.ceil(share / 4), _NARROWEST_CHUNK, narrowest))
    elif platform == "tpu":
        widest = min(widest, _WIDEST_ON_TPU)
    chunks = math.ceil(share / max(int(widest), 1))
    return int(widest) if chunks > 16 and widest >= 1 else math.ceil(share / chunks)


def first_plan(devices: tuple[Any, ...], memory: float, sizes: Sizes) -> Plan:
    """The plan to try first."""
    platform = devices[0].platform
    spread = _devices_per_run(devices, sizes)
    used = devices[: sizes.num_runs * spread] if jax.process_count() == 1 else devices
    width = runs_per_device(sizes.num_runs, len(used) // spread, platform, sizes.bytes_per_run, memory)
    plan = Plan(used, width, Slices(spread))

    stepped = plan if _is_costly(platform, sizes) else _with_fewer_calls(plan, memory, sizes)
    if sizes.is_staged or _is_worth_fusing(stepped, sizes):
        return plan._replace(effort=_effort_of_fused(plan, sizes))
    return stepped._replace(
        effort=_effort_of_steps(stepped, sizes), objective_effort=_effort_of_objective(platform, sizes)
    )


def is_small(total_generations: float, state_numbers: int, state_arrays: int) -> bool:
    """Whether the generations of all runs are so little work that optimising the strategy would not pay."""
    return total_generations * _WORK_PER_NUMBER * state_numbers <= _UNOPTIMISED_PER_ARRAY * state_arrays


def _devices_per_run(devices: tuple[Any, ...], sizes: Sizes) -> int:
    """Devices that have no run of their own share costly evaluations. Each repeats the strategy's work."""
    if not _is_costly(devices[0].platform, sizes) or sizes.objective_work < sizes.strategy_work:
        return 1
    most = max(min(len(devices) // sizes.num_runs, sizes.population_size), 1)
    return max(count for count in range(1, most + 1) if len(devices) % count == 0)


def _with_fewer_calls(plan: Plan, memory: float, sizes: Sizes) -> Plan:
    """The plan for stepping with a cheap objective: wider chunks and, for little work, one device.

    It goes by the strategy's work alone, so that an edit of the objective leaves it as it is.
    """
    platform = plan.devices[0].platform
    is_worth_sharing = sizes.num_runs * sizes.strategy_work >= _SHARED_GENERATION * _speed(platform)
    devices = plan.devices if is_worth_sharing else plan.devices[:1]
    narrowest = _WORK_PER_CALLS * _CALLS / sizes.strategy_work
    width = runs_per_device(sizes.num_runs, len(devices), platform, sizes.bytes_per_run, memory, narrowest)
    return Plan(devices, width)


def _is_worth_fusing(stepped: Plan, sizes: Sizes) -> bool:
    """Whether one loop would save enough of the job's time to pay for compiling it."""
    if jax.process_count() > 1:  # the processes exchange what each call gives
        return True
    platform = stepped.devices[0].platform
    compiling = _COMPILING_PER_ARRAY * sizes.state_arrays
    n_chunks = math.ceil(sizes.num_runs / stepped.size)
    runs_of_a_device = n_chunks * stepped.width

    # On several CPU devices, an objective with a long loop was measured at half its speed when stepped.
    evaluating = sizes.generations * runs_of_a_device * sizes.objective_work / stepped.slices.spread
    if platform == "cpu" and len(stepped.devices) > 1 and evaluating >= compiling:
        return True
    if sizes.has_models:  # a step on them takes several times as long as the calls
        return False

    copying = runs_of_a_device * _COPYING * sizes.state_numbers / _speed(platform)
    saving = sizes.generations * (n_chunks * _CALLS + copying)
    updating = sizes.generations * runs_of_a_device * sizes.strategy_work
    work = (evaluating + updating) / _speed(platform)
    return saving >= _FUSING_SHARE * max(compiling, work)


def _effort_of_fused(plan: Plan, sizes: Sizes) -> Effort:
    """A costly objective is always compiled in full."""
    platform = plan.devices[0].platform
    if platform != "cpu":
        return Effort.QUICK
    loss_per_generation = _STRATEGY_LOSS * sizes.strategy_work + _OBJECTIVE_LOSS * sizes.objective_work
    loss = sizes.num_runs * sizes.generations * loss_per_generation
    if _is_costly(platform, sizes) or loss >= _SAVING * len(plan.devices):
        return Effort.FULL
    return Effort.BRIEF if plan.width == 1 else Effort.QUICK  # writing small arrays out pays only across runs


def _effort_of_steps(plan: Plan, sizes: Sizes) -> Effort:
    """That of ask and tell. It does not depend on the objective, so an edit of that compiles neither."""
    if plan.devices[0].platform != "cpu":
        return Effort.QUICK
    steps = sizes.num_runs * sizes.generations
    slowing = _UNOPTIMISED_IN_A_BATCH if plan.width > 1 else 1
    if is_small(slowing * steps, sizes.state_numbers, sizes.state_arrays):
        return Effort.LOWEST
    is_brief = plan.width == 1 or (sizes.has_models and steps < _STEPS_FOR_WRITING_OUT)
    return Effort.BRIEF if is_brief else Effort.QUICK


def _effort_of_objective(platform: str, sizes: Sizes) -> Effort:
    if _is_costly(platform, sizes):
        return Effort.FULL
    work = sizes.num_runs * sizes.generations * sizes.objective_work
    return Effort.LOWEST if work <= _UNOPTIMISED_OBJECTIVE else Effort.QUICK


def _is_costly(platform: str, sizes: Sizes) -> bool:
    return sizes.objective_work >= _COSTLY * _speed(platform)


def smaller(plan: Plan, num_runs: int, population_size: int, needed: float, memory: float) -> Plan | None:
    """The plan to try after one that needed so many bytes: fewer runs, and then fewer points at once."""
    if needed > CHUNK_SHARE * memory and plan.width > 1:
        groups, platform = plan.size // plan.width, plan.devices[0].platform
        width = runs_per_device(num_runs, groups, platform, needed / plan.width, memory)
        return plan._replace(width=min(width, plan.width - 1))
    at_once = plan.slices.at_once or math.ceil(population_size / plan.slices.spread)
    if needed > memory and at_once > 1:
        at_once = max(int(at_once * CHUNK_SHARE * memory / needed), 1)
        return plan._replace(slices=plan.slices._replace(at_once=at_once))
    return None


def could_narrow(plan: Plan, idle_work: float) -> bool:
    """Whether so much work on finished runs, over all devices, costs more than compiling a narrower chunk."""
    return plan.width >= _NARROWING and idle_work >= _COMPILING * _speed(plan.devices[0].platform) * len(
        plan.devices
    )


def narrowed(plan: Plan, unfinished: int, idle_work: float) -> Plan:
    """A plan just wide enough for the unfinished runs, once that would have paid; or else the same."""
    if unfinished * _NARROWING > plan.size or not could_narrow(plan, idle_work):
        return plan
    return plan._replace(width=math.ceil(unfinished * plan.width / plan.size))


def _speed(platform: str) -> int:
    return 1 if platform == "cpu" else _ACCELERATION
