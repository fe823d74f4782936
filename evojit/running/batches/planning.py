"""The devices, the width of a chunk and the compiler's effort, from the size of a job.

Work is in the `operations` of evojit._jax.compiler, of which a CPU core does about 1e9 a second. A plan
follows from counts and never from the clock, so the same call always gives the same bits.
"""

import math
from typing import Any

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


def runs_per_device(num_runs: int, n_devices: int, platform: str, bytes_per_run: float, memory: float) -> int:
    """The width of a chunk on each device.

    On a CPU a batch should have several chunks, because finished runs save time only by whole chunks. An
    accelerator wants as many runs at once as it can hold.
    """
    share = math.ceil(num_runs / n_devices)
    widest = CHUNK_SHARE * memory / bytes_per_run
    if platform == "cpu":
        widest = min(widest, _WIDEST_ON_CPU, max(math.ceil(share / 4), 16))
    elif platform == "tpu":
        widest = min(widest, _WIDEST_ON_TPU)
    chunks = math.ceil(share / max(int(widest), 1))
    return int(widest) if chunks > 16 and widest >= 1 else math.ceil(share / chunks)


def first_plan(
    devices: tuple[Any, ...],
    memory: float,
    num_runs: int,
    population_size: int,
    *,
    bytes_per_run: float,
    generations: int,
    objective_work: float,
    strategy_work: float,
) -> Plan:
    """The plan to try first. The work is that of one generation of one run.

    Devices that have no run of their own share costly evaluations, and those are always compiled in full.
    """
    platform, spread = devices[0].platform, 1
    is_costly = objective_work >= _COSTLY * _speed(platform)
    if is_costly and objective_work >= strategy_work:  # each device repeats the strategy's work
        most = max(min(len(devices) // num_runs, population_size), 1)
        spread = max(count for count in range(1, most + 1) if len(devices) % count == 0)
    if jax.process_count() == 1:
        devices = devices[: num_runs * spread]
    width = runs_per_device(num_runs, len(devices) // spread, platform, bytes_per_run, memory)
    effort = Effort.QUICK
    loss = num_runs * generations * (_STRATEGY_LOSS * strategy_work + _OBJECTIVE_LOSS * objective_work)
    if platform == "cpu" and (is_costly or loss >= _SAVING * len(devices)):
        effort = Effort.FULL
    elif platform == "cpu" and width == 1:  # writing small arrays out pays only across runs
        effort = Effort.BRIEF
    return Plan(devices, width, Slices(spread), effort)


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
