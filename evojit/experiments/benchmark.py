"""`evojit benchmark`: the speed of this machine's default devices, and whether they agree with its CPU."""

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

_REPEATS = 3
_MOST_CPU_RUNS = 1024  # beside an accelerator
_ROUNDING = 1e-3  # relative, of the best value of the first generation
_LEAST_CHANCE = 1e-4  # that two samples of one distribution of final values would differ so much


class Work(NamedTuple):
    """A row of the table. The budget ends before convergence, so that the final values say something."""

    strategy: str
    problem: str
    runs: int
    budget: int


WORKS = (
    Work("catcma", "sphere_com", 1024, 600),
    Work("catcma", "sphere_com", 16_384, 600),
    Work("catcmawm", "sphere_int_com", 1024, 1200),
    Work("auto", "rosenbrock_clo", 64, 100),
)


class Measurement(NamedTuple):
    """Of one work on one platform."""

    first_seconds: float
    microseconds: float  # for an evaluation, once compiled
    history: np.ndarray  # (runs, points)


def report(works: tuple[Work, ...]) -> Iterator[str]:
    """The lines of a Markdown table, as they are measured. Raises at the end if a check has failed."""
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
    for work in works:
        own = measure(work)
        own_columns = (
            f"| {work.strategy} | {work.problem} | {work.runs:,} | {own.first_seconds:.1f} "
            f"| {own.microseconds:.3f} "
        )
        if cpu is None:
            yield own_columns + "| - | - | - |"
            continue
        other = own if device == cpu else measure(work._replace(runs=min(work.runs, _MOST_CPU_RUNS)), cpu)
        is_alike = agree(own.history, other.history)
        agreements.append(is_alike)
        speed_up = other.microseconds / own.microseconds
        yield own_columns + f"| {other.microseconds:.3f} | {speed_up:.1f} | {'yes' if is_alike else 'NO'} |"
    if not all(agreements):
        raise ExperimentError(
            "the results differ from the CPU's by more than rounding explains; please report it"
        )


def measure(work: Work, device: Any = None) -> Measurement:
    """Whole calls of `minimize` on all devices of one device's platform, or else of the default one."""
    problem, seconds = evojit.problems.get(work.problem), []
    options = {"strategy": work.strategy, "num_runs": work.runs, "max_evaluations": work.budget}
    start = {"mean": problem.mean, "sigma": problem.sigma}
    call: Any = functools.partial(
        evojit.minimize, problem.objective, problem.space, stop_early=False, **start
    )
    with jax.default_device(device):
        for _ in range(1 + _REPEATS):
            began = time.perf_counter()
            result = jax.block_until_ready(call(progress=False, **options))
            seconds.append(time.perf_counter() - began)
    each = 1e6 * statistics.median(seconds[1:]) / np.sum(np.asarray(result.evaluations), dtype=float)
    return Measurement(seconds[0], each, np.asarray(result.history))


def agree(own: np.ndarray, other: np.ndarray) -> bool:
    """Whether two batches of one seed are the same search, given their histories.

    All devices draw the same random numbers, so the first generations must match run by run, but for a rare
    sample on a threshold. Rounding then leads the runs apart, and the ends are compared by a rank test.
    """
    shared = min(len(own), len(other))
    starts_match = np.isclose(own[:shared, 0], other[:shared, 0], rtol=_ROUNDING).mean() >= 0.99
    return bool(starts_match and stats.mannwhitneyu(own[:, -1], other[:, -1]).pvalue >= _LEAST_CHANCE)
