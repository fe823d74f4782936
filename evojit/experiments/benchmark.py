"""`evojit benchmark`, which times this machine's default devices and checks them against its CPU."""

import functools
import platform
import statistics
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import evojit
from evojit._jax.precision import cpu_device
from evojit.experiments.text import ExperimentError

_REPEATS = 3  # timed calls after the first one, which compiles
_MAX_CPU_RUNS = 1024  # keeps the CPU's reference measurement short when there is an accelerator
_ROUNDING = 1e-3  # the relative tolerance for the best value of the first generation
_MIN_MATCHING_SHARE = 0.99  # of the runs; in the others a sample may have fallen on a threshold
_MIN_P_VALUE = 1e-4  # of the rank test; it is small, so that chance alone hardly ever fails a sound device


class Workload(NamedTuple):
    """What one row of the table runs. The budget ends before convergence, so the final values still vary."""

    strategy: str
    problem: str
    runs: int
    budget: int


WORKLOADS = (
    Workload("catcma", "sphere_com", 1024, 600),
    Workload("catcma", "sphere_com", 16_384, 600),
    Workload("catcmawm", "sphere_int_com", 1024, 1200),
    Workload("auto", "rosenbrock_clo", 64, 100),
)


class Measurement(NamedTuple):
    """The times and the results of one workload on one platform."""

    first_seconds: float  # the time of the first call, which includes compilation
    microseconds: float  # the time per evaluation in later calls
    history: np.ndarray  # (runs, points)


def report(workloads: tuple[Workload, ...]) -> Iterator[str]:
    """Yield the lines of a Markdown table as they are measured. Raise at the end if a check has failed."""
    device = jax.devices()[0]
    cpu = cpu_device()
    yield (
        f"{jax.device_count()} x {device.device_kind}; {platform.system()} {platform.machine()}; "
        f"evojit {evojit.__version__}, JAX {jax.__version__}; {evojit.space.float_dtype()}"
    )
    if cpu is None:
        yield "JAX_PLATFORMS leaves the CPU out, so nothing is compared. To compare, add cpu to its list."
    elif device == cpu:
        yield "JAX has found no accelerator, so the CPU is compared with itself."
    yield ""
    yield "| strategy | problem | runs | first call, s | µs an evaluation | the CPU's | speed-up | agrees |"
    yield "|---" * 8 + "|"
    agreements = []
    for workload in workloads:
        own = measure(workload)
        own_columns = (
            f"| {workload.strategy} | {workload.problem} | {workload.runs:,} | {own.first_seconds:.1f} "
            f"| {own.microseconds:.3f} "
        )
        if cpu is None:
            yield own_columns + "| - | - | - |"
            continue
        cpu_workload = workload._replace(runs=min(workload.runs, _MAX_CPU_RUNS))
        reference = own if device == cpu else measure(cpu_workload, cpu)
        is_alike = agree(own.history, reference.history)
        agreements.append(is_alike)
        speed_up = reference.microseconds / own.microseconds
        verdict = "yes" if is_alike else "NO"
        yield own_columns + f"| {reference.microseconds:.3f} | {speed_up:.1f} | {verdict} |"
    if not all(agreements):
        raise ExperimentError(
            "the results differ from the CPU's by more than rounding explains; please report it"
        )


def measure(workload: Workload, device: Any = None) -> Measurement:
    """Time whole calls of `minimize` on all devices of the given device's platform, or of the default one."""
    problem = evojit.problems.get(workload.problem)
    call: Any = functools.partial(
        evojit.minimize,
        problem.objective,
        problem.space,
        strategy=workload.strategy,
        num_runs=workload.runs,
        max_evaluations=workload.budget,
        mean=problem.mean,
        sigma=problem.sigma,
        stop_early=False,
        progress=False,
    )
    seconds = []
    with jax.default_device(device):
        for _ in range(1 + _REPEATS):
            began = time.perf_counter()
            result = jax.block_until_ready(call())
            seconds.append(time.perf_counter() - began)
    n_evaluations = np.sum(np.asarray(result.evaluations), dtype=float)
    microseconds = 1e6 * statistics.median(seconds[1:]) / n_evaluations
    return Measurement(seconds[0], microseconds, np.asarray(result.history))


def agree(own: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two batches with one seed made the same search, judging by their histories.

    All devices draw the same random numbers, so the first generation must match in nearly every run. Rounding
    then leads the runs apart, so the final values are only compared as samples, by a Mann-Whitney U test.
    """
    n_shared = min(len(own), len(other))
    has_same_start = np.isclose(own[:n_shared, 0], other[:n_shared, 0], rtol=_ROUNDING)
    if has_same_start.mean() < _MIN_MATCHING_SHARE:
        return False
    return bool(stats.mannwhitneyu(own[:, -1], other[:, -1]).pvalue >= _MIN_P_VALUE)
