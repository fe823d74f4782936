"""The speed of evojit on JAX's default backend: alone, beside its peers, or beside another checkout.

    python scripts/speed/benchmark.py [peers] [fronts] [sooner] [host] [plot] [--out DIR]
    python scripts/speed/benchmark.py [scale] [diagonal] [start] [workers]
    python scripts/speed/benchmark.py [minimize] [waiting] [processes] [journal] [--against CHECKOUT]

With --against, the parts of the last line take turns with another checkout, such as the last release. A cell
then reads "seconds here / seconds there = ratio".

It needs the `benchmark` extra and an idle machine. docs/results/performance.md explains the figures.
"""

import argparse
import contextlib
import functools
import importlib.metadata
import itertools
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import evojit
from evojit.experiments.execution.process import use_every_core

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import print_header, print_row

from speed import checkouts, host, journal, own, peers, waiting
from speed.peers import Workload, seconds, with_best_blas

HERE = Path(__file__).resolve().parents[2]
REPEATS = 5
RUNS = 1024
GENERATIONS = 200
# A child's time from its first line to its result, and its peak memory.
CHILD = """
import resource, sys, time
began = time.perf_counter()
import evojit, jax
from evojit.experiments.execution.process import use_every_core
use_every_core()
imported = time.perf_counter()
{code}
ended = time.perf_counter()
if sys.platform == "linux":  # where ru_maxrss starts from the parent's peak
    peak = 1024 * int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(imported - began, ended - imported, peak)
"""


def costs(*workloads: Workload, repeats: int = REPEATS) -> tuple[list[float], float]:
    """Microseconds for a generation of a run, and the seconds that the first workload took to compile.

    The workloads take turns, so that a busy moment of the machine falls on all. Each figure is a median.
    """
    first_calls = [seconds(workload) for workload in workloads]
    turns = [[seconds(workload) for workload in workloads] for _ in range(repeats)]
    medians = np.median(turns, axis=0)
    generations = np.array([workload.generations for workload in workloads])
    compiling = max(first_calls[0] - medians[0], 0.0)
    return (1e6 * medians / generations).tolist(), compiling


def comparisons() -> Iterator[tuple[str, Workload, str, Workload]]:
    """Each piece of work, done by evojit and by a peer."""
    catcma = {size: with_best_blas(peers.cmaes_catcma(size, GENERATIONS)) for size in (5, 10)}
    for size in (5, 10):
        problem, name = own.sphere_com(size), f"CatCMA ({size}, {size}, {size}), 1,024 runs"
        ours = own.minimize(problem, "catcma", RUNS, GENERATIONS)
        evosax = peers.evosax_cma(size, own.population(problem), RUNS, GENERATIONS // 4)
        yield name, ours, "cmaes", catcma[size]
        yield name, ours, "evosax", evosax
        yield f"{name}, in your own `vmap`", own.vmapped(problem, RUNS, GENERATIONS), "evosax", evosax
    problem = own.sphere_com(5)
    ours = own.minimize(problem, "catcma", RUNS, 100)
    evosax = peers.evosax_cma(5, own.population(problem), RUNS, 100)
    yield "CatCMA (5, 5, 5), 1,024 runs, in calls of 100 generations", ours, "evosax", evosax
    ours = own.minimize(own.sphere_int_com(5), "catcmawm", RUNS, GENERATIONS)
    yield "CatCMAwM, 5 of each, 1,024 runs", ours, "cmaes", with_best_blas(peers.cmaes_catcmawm(5, 100))
    for size, generations in ((5, 200), (10, 200), (30, 100), (100, 30)):
        problem = own.sphere(size)
        evosax = peers.evosax_cma(size, own.population(problem), 256, generations // 2)
        yield (
            f"{size} continuous variables, 256 runs",
            own.minimize(problem, "catcma", 256, generations),
            "evosax",
            evosax,
        )
    problem = own.sphere_com(5)
    yield (
        "CatCMA (5, 5, 5), one run in a plain call of `run`",
        own.one_run(problem, GENERATIONS),
        "cmaes",
        catcma[5],
    )
    yield (
        "CatCMA (5, 5, 5), one run by ask and tell in a Python loop",
        own.python_loop(problem, GENERATIONS),
        "cmaes",
        catcma[5],
    )
    problem = own.sphere(5)
    fcmaes = peers.fcmaes_cma(5, own.population(problem), GENERATIONS)
    yield (
        "5 continuous variables, one run inside your `jit`",
        own.one_run_in_jit(problem, GENERATIONS),
        "fcmaes-rust",
        fcmaes,
    )
    yield (
        "5 continuous variables, 1,024 runs",
        own.minimize(problem, "catcma", RUNS, GENERATIONS),
        "fcmaes-rust",
        fcmaes,
    )


def rounded(number: float) -> str:
    """Return a time or a ratio with about three significant digits."""
    decimals = 2 if number < 10 else 1 if number < 100 else 0
    return f"{number:,.{decimals}f}"


def against_peers() -> None:
    """Print the cost of a generation beside that of each peer."""
    print_header("work", "peer", "evojit, µs", "peer, µs", "ratio", "compiling, s")
    for name, ours, peer, theirs in comparisons():
        (our_cost, their_cost), compiling = costs(ours, theirs)
        ratio = f"**{rounded(their_cost / our_cost)}**"
        # A row that uses the programs of an earlier row compiles nothing.
        compiling_cell = f"{compiling:.1f}" if compiling >= 0.1 else ""
        print_row(name, f"`{peer}`", rounded(our_cost), rounded(their_cost), ratio, compiling_cell)


def fronts() -> None:
    """Print the cost of an evaluation with several objectives, beside that of `cmaes`."""
    workloads = own.como(256, 11_000), with_best_blas(peers.cmaes_como(2_200))
    (our_cost, their_cost), _ = costs(*workloads, repeats=3)
    name = "COMO-CatCMAwM on `convex`, 256 runs, for one evaluation"
    print_header("work", "peer", "evojit, µs", "peer, µs", "ratio")
    print_row(
        name, "`cmaes`", rounded(our_cost), rounded(their_cost), f"**{rounded(their_cost / our_cost)}**"
    )


def scale() -> None:
    """Print the relative costs of large batches, of uneven runs and of `auto`."""

    def compare(work: str, against: str, workloads: list[Workload], repeats: int) -> None:
        (cost, other_cost), _ = costs(*workloads, repeats=repeats)
        print_row(work, against, f"{cost / other_cost:.2f}")

    print_header("work", "against", "ratio of the costs")
    small = own.sphere_com(5)
    batches = [own.minimize(small, "catcma", runs, GENERATIONS) for runs in (100_000, RUNS)]
    compare("a run among 100,000, at (5, 5, 5)", "a run among 1,024", batches, 3)
    batches = [own.half_done_early(small, RUNS, 2000, share) for share in (0.5, 0.0)]
    compare("1,024 runs, half of which end in a tenth of the budget", "none ending early", batches, REPEATS)

    mixed = own.sphere_int_com(5)
    generations = 10_000 // own.population(mixed)
    for stop_early in (True, False):
        batches = [
            own.minimize(mixed, strategy, RUNS, generations, stop_early=stop_early)
            for strategy in ("auto", "catcmawm")
        ]
        work = f"`auto` on sphere_int_com, 1,024 runs of 10,000 evaluations, `{stop_early=}`"
        compare(work, "`catcmawm`", batches, 3)


def diagonal_covariance() -> None:
    """Print the cost of a sampled number when there are very many continuous variables."""
    diagonal = functools.partial(evojit.catcma, covariance="diagonal")
    wide = [evojit.problems.get("sphere_com", n_continuous=n) for n in (10_000, 100_000, 1_000_000)]
    microseconds, _ = costs(*(own.minimize(problem, diagonal, 1, 20) for problem in wide), repeats=3)
    print_header("continuous variables", "ns for a sampled number")
    for problem, cost in zip(wide, microseconds, strict=True):
        size = problem.space["x"].size
        print_row(f"{size:,}", f"{1e3 * cost / (size * own.population(problem)):.0f}")


# For each row of the part `start`: the arguments of `problems.get`, those of `minimize`, and the budget.
FIRST_CALLS = {
    "the quickstart: sphere_int_com, `catcmawm`, 1,024 runs, float32": (
        "'sphere_int_com'",
        "strategy='catcmawm', num_runs=1024",
        5000,
    ),
    "the same with `auto`": ("'sphere_int_com'", "num_runs=1024", 10_000),
    "the same with 16 runs and models": ("'sphere_int_com'", "num_runs=16", 2000),
    "100,000 runs of `catcma`": ("'sphere_com'", "strategy='catcma', num_runs=100_000", 2000),
    "one long run of `catcma`": ("'sphere_com'", "strategy='catcma', stop_early=False", 10**7),
    "100 continuous variables, 64 runs": ("'sphere_com', n_continuous=100", "num_runs=64", 10_000),
    "1,000 continuous variables, `catcma`": ("'sphere_com', n_continuous=1000", "strategy='catcma'", 5000),
    "100,000 continuous variables, so a diagonal covariance": (
        "'sphere_com', n_continuous=100_000",
        "",
        4000,
    ),
    "1,000,000 continuous variables": ("'sphere_com', n_continuous=10**6", "", 4000),
    "1,000 categorical variables of 100 categories": (
        "'sphere_com', n_categorical=1000, n_categories=100",
        "",
        10_000,
    ),
}


def start(pattern: str) -> None:
    """Print what a new process pays: the time to a first result, and the peak memory."""
    print_header("work", "evaluations of a run", "seconds", "peak GiB")
    import_times = []
    for name, (problem, options, budget) in FIRST_CALLS.items():
        if not re.search(pattern, name):
            continue
        is_quickstart = "sphere_int_com" in problem
        code = f"""
jax.config.update("jax_enable_x64", {not is_quickstart})
problem = evojit.problems.get({problem})
target = {1e-8 if is_quickstart else None}
options = dict(mean=problem.mean, sigma=problem.sigma, target=target, max_evaluations={budget}, {options})
jax.block_until_ready(evojit.minimize(problem.objective, problem.space, **options))
"""
        output = subprocess.check_output([sys.executable, "-c", CHILD.format(code=code)], text=True)
        importing, working, peak = map(float, output.split())
        import_times.append(f"{importing:.1f}")
        print_row(name, f"{budget:,}", f"{working:.1f}", f"{peak / 2**30:.1f}")
    print("\nSeconds for the imports:", *import_times)


def sooner(repeats: int = 3) -> None:
    """Print from which size of job evojit is done before each peer, in 5 continuous variables.

    A library's start-up is the time of a whole process, less that of the generations which it makes.
    """
    problem = own.sphere(5)
    population = own.population(problem)
    workloads = {
        "evojit": own.minimize(problem, "catcma", RUNS, GENERATIONS),
        "cmaes": with_best_blas(peers.cmaes_cma(5, GENERATIONS)),
        "fcmaes-rust": peers.fcmaes_cma(5, population, GENERATIONS),
        "evosax": peers.evosax_cma(5, population, RUNS, GENERATIONS),
    }
    cost = dict(zip(workloads, costs(*workloads.values())[0], strict=True))
    devices, budget = jax.device_count(), GENERATIONS * population
    ours = f"""
import evojit, jax
jax.config.update("jax_num_cpu_devices", {devices})
jax.config.update("jax_enable_x64", True)
options = dict(strategy="catcma", num_runs={RUNS}, max_evaluations={budget}, stop_early=False)
evojit.minimize(lambda x: (x**2).sum(), evojit.Real(shape=5), mean=1.0, **options)
"""
    evosax = f"from speed import peers as p; p._prepare({devices}); p._evosax_cma(5, {population}, {RUNS}, 1)"
    programs = {"cmaes": "import cmaes", "fcmaes-rust": "import fcmaes_rust, numpy", "evosax": evosax}

    def start_ups() -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            whole = [waiting.whole_process(HERE, cache, code) for code in (ours, ours, *programs.values())]
        working = 1e-6 * cost["evojit"] * RUNS * GENERATIONS
        return [whole[0] - working, whole[1] - working, *whole[2:]]

    turns = [start_ups() for _ in range(repeats)]
    cold, stored, *of_peers = map(statistics.median, zip(*turns, strict=True))
    print_header("library", "a generation, µs", "start-up, s", "evojit is sooner from", "once stored")
    print_row("evojit", f"{cost['evojit']:.2f}", f"{cold:.1f}", "", "")
    print_row("evojit, once its programs are stored", f"{cost['evojit']:.2f}", f"{stored:.1f}", "", "")
    for peer, start_up in zip(programs, of_peers, strict=True):
        saving = 1e-6 * (cost[peer] - cost["evojit"])
        sizes = [break_even(our_start_up - start_up, saving) for our_start_up in (cold, stored)]
        print_row(f"`{peer}`", f"{cost[peer]:.1f}", f"{start_up:.1f}", *sizes)


def break_even(handicap: float, saving: float) -> str:
    """Return after how many generations a saving in each makes up for a later start, both in seconds."""
    if saving <= 0:
        return "never"
    if handicap <= 0:
        return "always"
    two_digits = float(f"{handicap / saving:.2g}")
    return f"{two_digits:,.0f}"


def workers(evaluations: int = 400) -> None:
    """Print how busy the workers of a Python objective are kept, as the range over three seeds."""
    shares = np.array([host.busy_shares(evaluations, seed) for seed in range(3)])
    print_header("until the last evaluation", "the workers are busy")
    for moment, of_seeds in zip(("starts", "ends"), shares.T, strict=True):
        print_row(moment, f"{of_seeds.min():.1%} to {of_seeds.max():.1%}")


def host_loop(block: int = 200, recorded: int = 100_000) -> None:
    """Print the host's cost for an evaluation, beside that of `cmaes` and of TPE."""
    print_header("an evaluation with catcmawm", "evojit, µs", "peer", "peer, µs", "ratio")
    works = {
        "minimize(jit=False)": host.untraced(block),
        "Optimizer": host.optimizer(block, 0),
        f"Optimizer, after {recorded:,} trials": host.optimizer(block, recorded),
        "EvojitSampler": host.study(block, 0),
        f"EvojitSampler, after {recorded:,} trials": host.study(block, recorded),
    }
    others = {"cmaes": host.cmaes_catcmawm(block), f"TPE, first {block} trials": host.tpe(block)}
    found = dict(zip(works | others, costs(*works.values(), *others.values())[0], strict=True))
    for name, peer in itertools.product(works, others):
        print_row(
            name, f"{found[name]:,.0f}", peer, f"{found[peer]:,.0f}", f"{found[peer] / found[name]:.2f}"
        )


# The parts below measure each of `trees`: this checkout and, with --against, another one.


def timing_cells(turns: list[list[list[float]]]) -> list[str]:
    """Return a cell for each figure, from seconds of the shape (turns, checkouts, figures).

    A cell has the median over the turns. With two checkouts it has both medians and their ratio.
    """
    cells = []
    for medians in np.median(turns, axis=0).T:
        text = " / ".join(map(rounded, medians))
        cells.append(text if len(medians) == 1 else f"{text} = {medians[0] / medians[1]:.2f}")
    return cells


def with_empty_caches(measure: Callable[..., list[float]], trees: list[Path], repeats: int = 3) -> list[str]:
    """Return the cells of a measurement that gets an empty folder of programs each time."""

    def once(checkout: Path) -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            return measure(checkout, cache=cache)

    return timing_cells([[once(checkout) for checkout in trees] for _ in range(repeats)])


def waits(trees: list[Path]) -> None:
    """Print what a user waits for at a first call, and after each kind of edit."""
    columns = [
        with_empty_caches(functools.partial(waiting.waits, options=options), trees)
        for options in waiting.JOBS.values()
    ]
    print_header("call", *waiting.JOBS)
    for wait, *cells in zip(waiting.WAITS, *columns, strict=True):
        print_row(wait, *cells)


def processes(trees: list[Path]) -> None:
    """Print the seconds of two whole programs, before and after their compiled programs are stored."""

    def readme(checkout: Path, cache: str) -> list[float]:
        return [waiting.whole_process(checkout, cache, waiting.readme_example()) for _ in range(2)]

    def quickstart(checkout: Path, cache: str) -> list[float]:
        return [waiting.quickstart(checkout, cache) for _ in range(2)]

    print_header("process", "the first time", "the next time")
    print_row("the README's example", *with_empty_caches(readme, trees))
    print_row("`evojit run quickstart`, with its plots", *with_empty_caches(quickstart, trees, repeats=1))


# For each row of the part `minimize`: the arguments of `checkouts.minimize_in`.
MINIMIZE_CALLS = {
    "the quickstart": {
        "options": "strategy='catcmawm', num_runs=1024, max_evaluations=5000, target=1e-8, stop_early=True"
    },
    "`catcmawm`, 1,024 runs of 2,400, float64": {
        "options": "strategy='catcmawm', num_runs=1024, max_evaluations=2400",
        "x64": True,
    },
    "`catcmawm`, 1,024 runs of 10,000": {
        "options": "strategy='catcmawm', num_runs=1024, max_evaluations=10_000"
    },
    "`auto`, 1,024 runs of 10,000": {"options": "num_runs=1024, max_evaluations=10_000"},
    "`auto`, one run of 10,000": {"options": "max_evaluations=10_000"},
    "`auto`, 16 runs of 2,000": {"options": "num_runs=16, max_evaluations=2000"},
    "`auto`, one run of 500": {"options": "max_evaluations=500"},
    "`catcma`, 1,024 runs of 2,000, float64": {
        "options": "strategy='catcma', num_runs=1024, max_evaluations=2000",
        "problem": "sphere_com",
        "x64": True,
    },
    "one costly run of population 256": {
        "options": "objective=rollout, max_evaluations=15_360, "
        "strategy=functools.partial(evojit.catcmawm, population_size=256)"
    },
}


def minimize_calls(trees: list[Path], pattern: str) -> None:
    """Print the seconds of the first call of `minimize` in a process, and of later calls."""
    print_header("work", "first call", "later calls")
    for name, arguments in MINIMIZE_CALLS.items():
        if not re.search(pattern, name):
            continue
        firsts, later = [], []
        for _ in range(3):
            with contextlib.ExitStack() as stack:
                calls = [stack.enter_context(checkouts.minimize_in(tree, **arguments)) for tree in trees]
                turns = [[[seconds(call)] for call in calls] for _ in range(3)]
            firsts.append(turns[0])
            later += turns[1:]
        print_row(name, *timing_cells(firsts), *timing_cells(later))


def journals(
    trees: list[Path], pattern: str, trials: int = 10_000, shared_trials: int = 1_000, n_processes: int = 16
) -> None:
    """Print the seconds to open, read and share a journal.

    Each checkout writes journals of its own, and so has its programs stored.
    """

    @functools.cache
    def written(checkout: Path, strategy: str, count: int) -> str:
        folder = tempfile.mkdtemp(dir=root)
        journal.seconds_of(journal.start(checkout, "write", folder, strategy, count))
        return folder

    def opening(strategy: str, asks: int) -> list[str]:
        def once(checkout: Path) -> list[float]:
            original = written(checkout, strategy, trials)
            copy = shutil.copytree(original, tempfile.mkdtemp(dir=root), dirs_exist_ok=True)
            return journal.seconds_of(journal.start(checkout, "open_and_ask", copy, strategy, asks))

        return timing_cells([[once(checkout) for checkout in trees] for _ in range(3)])

    def reading() -> list[str]:
        folder = written(HERE, "auto with models", trials)  # an older checkout may lack `read_trials`
        turns = [[journal.seconds_of(journal.start(HERE, "read", folder))] for _ in range(3)]
        return [*timing_cells(turns), ""]

    def sharing() -> list[str]:
        def longest_hold(checkout: Path) -> list[float]:
            folder = written(checkout, "auto with models", shared_trials)
            jobs = [
                journal.start(checkout, "one_trial", folder, "auto with models") for _ in range(n_processes)
            ]
            return [max(journal.seconds_of(job)[0] for job in jobs)]

        return [*timing_cells([[longest_hold(checkout) for checkout in trees]]), ""]

    rows = {
        f"open {trials:,} trials of `auto` and ask once": lambda: opening("auto", 1),
        # The last ask of an evolution strategy usually has points left. More asks use them up.
        f"open {trials:,} trials of `auto` and ask for a population": lambda: opening(
            "auto", journal.POPULATION
        ),
        f"open {trials:,} trials of `auto` with models and ask once": lambda: opening("auto with models", 1),
        f"`read_trials` of {trials:,}": reading,
        f"the longest hold of the lock among {n_processes} processes": sharing,
    }
    print_header("work", "in a new process", "with the programs in memory")
    with tempfile.TemporaryDirectory() as root, mock.patch.dict(os.environ, EVOJIT_CACHE_DIR=f"{root}/cache"):
        for name, measure in rows.items():
            if re.search(pattern, name):
                print_row(name, *measure())


def plot(out: Path) -> None:
    """Cost against the number of runs, and against the dimension."""
    import matplotlib.pyplot as plt

    def by_runs(runs: int) -> list[Workload]:
        problem, generations = own.sphere_com(5), max(50, min(1000, 200_000 // runs))
        evosax = peers.evosax_cma(5, own.population(problem), runs, generations // 4)
        return [own.minimize(problem, "catcma", runs, generations), evosax, peers.cmaes_catcma(5, 100)]

    def by_dimension(size: int) -> list[Workload]:
        problem, generations = own.sphere(size), max(20, min(400, 2000 // size))
        diagonal = functools.partial(evojit.catcma, covariance="diagonal")
        full, linear = (own.minimize(problem, s, 256, generations) for s in ("catcma", diagonal))
        return [full, peers.evosax_cma(size, own.population(problem), 256, generations // 4), linear]

    panels = [
        (by_runs, [2, 16, 128, 1024, 16384], "runs, at (5, 5, 5)", "cmaes"),
        (by_dimension, [2, 5, 10, 30, 100], "continuous variables, in 256 runs", "evojit, diagonal"),
    ]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for ax, (workloads, sizes, x_label, third) in zip(axes, panels, strict=True):
        found = [costs(*workloads(size), repeats=3)[0] for size in sizes]
        colours = ["C0", "C1", "C2" if third == "cmaes" else "C9"]
        for index, label in enumerate(["evojit", "evosax", third]):
            ax.loglog(sizes, [point[index] for point in found], "o-", label=label, color=colours[index])
        ax.set(xlabel=x_label, ylabel="µs for a generation of a run")
        ax.grid(alpha=0.3)
        ax.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "performance.png", dpi=100)


def hardware() -> str:
    """The devices, the processor and the versions."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(
        f"{p} {importlib.metadata.version(p)}" for p in ("jax", "cmaes", "evosax", "fcmaes-rust", "optuna")
    )
    processor = names[0] if names else platform.processor()
    return f"{jax.device_count()} x {jax.devices()[0].device_kind}; host: {processor}; float64; {versions}"


def main() -> None:
    """Run the chosen parts."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default peers or, with --against, minimize")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the plot")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="also time that one beside this")
    parser.add_argument("--rows", default="", metavar="REGEX", help="the rows of minimize, start and journal")
    arguments = parser.parse_args()
    trees = [HERE, arguments.against] if arguments.against else [HERE]
    parts = {
        "peers": against_peers,
        "fronts": fronts,
        "sooner": sooner,
        "host": host_loop,
        "plot": functools.partial(plot, arguments.out),
        "scale": scale,
        "diagonal": diagonal_covariance,
        "start": functools.partial(start, arguments.rows),
        "workers": workers,
        "minimize": functools.partial(minimize_calls, trees, arguments.rows),
        "waiting": functools.partial(waits, trees),
        "processes": functools.partial(processes, trees),
        "journal": functools.partial(journals, trees, arguments.rows),
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    os.environ["EVOJIT_CACHE_DIR"] = ""  # so a first call compiles, unless a part gives it a folder
    use_every_core()
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    for name in arguments.parts or ["minimize" if arguments.against else "peers"]:
        print()
        parts[name]()


if __name__ == "__main__":
    main()
