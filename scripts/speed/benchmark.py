"""Speed beside `cmaes`, `evosax` and `fcmaes-rust`, as ratios taken in one run, on JAX's default backend.

    python scripts/speed/benchmark.py [peers] [fronts] [scale] [start] [sooner] [host] [plot] [--out DIR]
    python scripts/speed/benchmark.py [minimize] [waiting] [journal] --against CHECKOUT

Needs the `benchmark` extra and an idle machine. docs/results/performance.md explains the figures.
"""

import argparse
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
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from unittest import mock

import jax

import evojit
from evojit.experiments.execution.process import use_every_core

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from speed import checkouts, host, journal, own, peers, waiting
from speed.peers import Workload, seconds, with_best_blas

HERE = Path(__file__).resolve().parents[2]
REPEATS = 5
RUNS, GENERATIONS = 1024, 200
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
    first, *_ = [seconds(workload) for workload in workloads]
    turns = zip(*([seconds(workload) for workload in workloads] for _ in range(repeats)), strict=True)
    medians = [statistics.median(times) for times in turns]
    found = [1e6 * median / workload.generations for median, workload in zip(medians, workloads, strict=True)]
    return found, max(first - medians[0], 0.0)


def comparisons() -> Iterator[tuple[str, Workload, str, Workload]]:
    """Each piece of work, done by evojit and by a peer."""
    catcma = {size: with_best_blas(peers.cmaes_catcma(size, GENERATIONS)) for size in (5, 10)}
    for size in (5, 10):
        problem, name = own.sphere_com(size), f"CatCMA ({size}, {size}, {size}), 1,024 runs"
        ours = own.minimize(problem, "catcma", RUNS, GENERATIONS)
        evosax = peers.evosax_cma(size, own.population(problem), RUNS, GENERATIONS // 4)
        yield name, ours, "cmaes", catcma[size]
        yield name, ours, "evosax", evosax
        yield f"{name}, own vmap", own.vmapped(problem, RUNS, GENERATIONS), "evosax", evosax
    problem = own.sphere_com(5)
    ours = own.minimize(problem, "catcma", RUNS, 100)
    evosax = peers.evosax_cma(5, own.population(problem), RUNS, 100)
    yield "CatCMA (5, 5, 5), 1,024 runs, calls of 100 generations", ours, "evosax", evosax
    ours = own.minimize(own.sphere_int_com(5), "catcmawm", RUNS, GENERATIONS)
    yield "CatCMAwM, 5 of each, 1,024 runs", ours, "cmaes", with_best_blas(peers.cmaes_catcmawm(5, 100))
    for size, generations in ((5, 200), (10, 200), (30, 100), (100, 30)):
        problem = own.sphere(size)
        evosax = peers.evosax_cma(size, own.population(problem), 256, generations // 2)
        yield (
            f"{size} continuous, 256 runs",
            own.minimize(problem, "catcma", 256, generations),
            "evosax",
            evosax,
        )
    problem = own.sphere_com(5)
    yield "CatCMA (5, 5, 5), one run in `run`", own.one_run(problem, GENERATIONS), "cmaes", catcma[5]
    yield "CatCMA (5, 5, 5), one run from Python", own.python_loop(problem, GENERATIONS), "cmaes", catcma[5]
    problem = own.sphere(5)
    fcmaes = peers.fcmaes_cma(5, own.population(problem), GENERATIONS)
    yield (
        "5 continuous, one run inside `jit`",
        own.one_run_in_jit(problem, GENERATIONS),
        "fcmaes-rust",
        fcmaes,
    )
    yield (
        "5 continuous, 1,024 runs",
        own.minimize(problem, "catcma", RUNS, GENERATIONS),
        "fcmaes-rust",
        fcmaes,
    )


def against_peers(out: Path) -> None:
    """The table of ratios."""
    row("work", "evojit, µs", "peer", "peer, µs", "ratio", "compile, s")
    for name, ours, peer, theirs in comparisons():
        (mine, other), compiling = costs(ours, theirs)
        row(name, f"{mine:,.2f}", peer, f"{other:,.1f}", f"{other / mine:,.1f}", f"{compiling:.1f}")


def fronts(out: Path) -> None:
    """Several objectives."""
    (mine, other), _ = costs(own.como(256, 11_000), with_best_blas(peers.cmaes_como(2_200)), repeats=3)
    row("work", "evojit, µs", "peer", "peer, µs", "ratio")
    row("an evaluation of COMO, 256 runs", f"{mine:.2f}", "cmaes", f"{other:.0f}", f"{other / mine:.0f}")


def scale(out: Path) -> None:
    """Large batches, uneven runs, `auto`, and the diagonal covariance."""
    small, mixed = own.sphere_com(5), own.sphere_int_com(5)
    row("work", "against", "ratio of costs")
    (many, few), _ = costs(
        *(own.minimize(small, "catcma", n, GENERATIONS) for n in (100_000, RUNS)), repeats=3
    )
    row("100,000 runs", "1,024 runs", f"{many / few:.2f}")
    (uneven, even), _ = costs(*(own.half_done_early(small, RUNS, 2000, share) for share in (0.5, 0.0)))
    row("half of 1,024 runs end in a tenth of the budget", "none does", f"{uneven / even:.2f}")
    generations = 10_000 // own.population(mixed)
    for stop_early in (True, False):
        pair = (
            own.minimize(mixed, s, RUNS, generations, stop_early=stop_early) for s in ("auto", "catcmawm")
        )
        (auto, plain), _ = costs(*pair, repeats=3)
        row(f"auto, 10,000 evaluations, {stop_early=}", "catcmawm", f"{auto / plain:.2f}")
    diagonal = functools.partial(evojit.catcma, covariance="diagonal")
    wide = [evojit.problems.get("sphere_com", n_continuous=n) for n in (10_000, 100_000, 1_000_000)]
    found, _ = costs(*(own.minimize(problem, diagonal, 1, 20) for problem in wide), repeats=3)
    for problem, cost in zip(wide, found, strict=True):
        size = problem.space["x"].size
        each = 1e3 * cost / (size * own.population(problem))
        print(f"diagonal, {size:,} variables: {cost / 1e3:.1f} ms a generation, {each:.1f} ns a number")


def start(out: Path) -> None:
    """What a new process pays: the time to a first result, and the peak memory."""
    calls = {
        "quickstart problem": (
            "'sphere_int_com'",
            "strategy='catcmawm', num_runs=1024, max_evaluations=5000",
        ),
        "the same with auto": ("'sphere_int_com'", "num_runs=1024, max_evaluations=10_000"),
        "auto on a small budget": ("'sphere_int_com'", "num_runs=16, max_evaluations=2000"),
        "100,000 runs": ("'sphere_com'", "strategy='catcma', num_runs=100_000, max_evaluations=2000"),
        "100 continuous": ("'sphere_com', n_continuous=100", "num_runs=64, max_evaluations=10_000"),
        "1,000 continuous": ("'sphere_com', n_continuous=1000", "strategy='catcma', max_evaluations=5000"),
        "100,000 continuous, diagonal": ("'sphere_com', n_continuous=100_000", "max_evaluations=4000"),
        "1,000,000 continuous, diagonal": ("'sphere_com', n_continuous=10**6", "max_evaluations=4000"),
        "1,000 categorical of 100": (
            "'sphere_com', n_categorical=1000, n_categories=100",
            "max_evaluations=10_000",
        ),
        "10,000,000 evaluations": (
            "'sphere_com'",
            "strategy='catcma', stop_early=False, max_evaluations=10**7",
        ),
    }
    row("first call of minimize", "import, s", "result, s", "peak memory, GiB")
    for name, (problem, options) in calls.items():
        is_quickstart = "int" in problem
        code = f"""
jax.config.update("jax_enable_x64", {not is_quickstart})
problem = evojit.problems.get({problem})
target = {1e-8 if is_quickstart else None}
start = dict(mean=problem.mean, sigma=problem.sigma)
jax.block_until_ready(evojit.minimize(problem.objective, problem.space, target=target, **start, {options}))
"""
        output = subprocess.check_output([sys.executable, "-c", CHILD.format(code=code)], text=True)
        importing, working, peak = map(float, output.split())
        row(name, f"{importing:.1f}", f"{working:.1f}", f"{peak / 2**30:.2f}")
    with tempfile.TemporaryDirectory() as folder:
        for turn in ("empty", "filled"):
            command = [sys.executable, "-m", "evojit", "run", "quickstart", "--out", f"{folder}/{turn}"]
            environment = os.environ | {"EVOJIT_CACHE_DIR": f"{folder}/cache"}
            call = functools.partial(subprocess.check_output, command, env=environment)
            print(f"evojit run quickstart, folder of programs {turn}: {seconds(Workload(call, 1)):.1f} s")


def sooner(out: Path, repeats: int = 3) -> None:
    """From which size of job evojit is done before each peer, start-up included, in 5 continuous variables.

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
    print(f"evojit: {cost['evojit']:.2f} µs, and a start-up of {cold:.1f} s, or {stored:.1f} s once stored")
    row("peer", "µs", "start-up, s", "sooner from so many generations of runs", "once stored")
    for peer, start_up in zip(programs, of_peers, strict=True):
        saving = 1e-6 * (cost[peer] - cost["evojit"])
        sizes = (max(own_start_up - start_up, 0) / saving for own_start_up in (cold, stored))
        row(peer, f"{cost[peer]:.1f}", f"{start_up:.1f}", *(f"{size:,.0f}" for size in sizes))


def waits(other: Path, repeats: int = 3) -> None:
    """What a user waits for, in this checkout and in another. Each pair of processes has an empty cache."""

    def of_readme(checkout: Path, cache: str) -> list[float]:
        return [waiting.whole_process(checkout, cache, waiting.readme_example()) for _ in range(2)]

    def compared(job: str, names: Sequence[str], measure: Callable[..., list[float]]) -> None:
        turns: dict[Path, list[list[float]]] = {HERE: [], other: []}
        for _, checkout in itertools.product(range(repeats), turns):
            with tempfile.TemporaryDirectory() as cache:
                turns[checkout].append(measure(checkout, cache=cache))
        ours, theirs = (map(statistics.median, zip(*found, strict=True)) for found in turns.values())
        for name, one, two in zip(names, ours, theirs, strict=True):
            row(job, name, f"{one:.2f}", f"{two:.2f}", f"{two / one:.1f}")

    row("job", "wait", "seconds", "the other's", "times as fast")
    for job, options in waiting.JOBS.items():
        compared(job, waiting.WAITS, functools.partial(waiting.waits, options=options))
    compared("the README's example", ["a whole process", "a second one"], of_readme)


def host_loop(out: Path, evaluations: int = 400, block: int = 200, recorded: int = 100_000) -> None:
    """How busy the workers of a Python objective are kept, and the host's cost for an evaluation."""
    row(f"{host.WORKERS} threads, {evaluations} evaluations", "busy until the last start", "with ramp-down")
    for seed in range(3):
        row(f"seed {seed}", *(f"{share:.1%}" for share in host.busy_shares(evaluations, seed)))
    print()
    row("an evaluation with catcmawm", "evojit, µs", "peer", "peer, µs", "ratio")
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
        row(name, f"{found[name]:,.0f}", peer, f"{found[peer]:,.0f}", f"{found[peer] / found[name]:.2f}")


def against_checkout(other: Path, pattern: str) -> None:
    """This checkout beside another, such as the last release, on the rows whose names match a pattern."""
    wide = "functools.partial(evojit.catcmawm, population_size=256)"
    works = {
        "the quickstart": [
            "strategy='catcmawm', num_runs=1024, max_evaluations=5000, target=1e-8, stop_early=True"
        ],
        "catcmawm, 1,024 runs of 2,400, float64": [
            "strategy='catcmawm', num_runs=1024, max_evaluations=2400",
            "sphere_int_com",
            True,
        ],
        "catcmawm, 1,024 runs of 10,000": ["strategy='catcmawm', num_runs=1024, max_evaluations=10_000"],
        "auto, 1,024 runs of 10,000": ["num_runs=1024, max_evaluations=10_000"],
        "auto, one run of 10,000": ["max_evaluations=10_000"],
        "auto, 16 runs of 2,000": ["num_runs=16, max_evaluations=2000"],
        "auto, one run of 500": ["max_evaluations=500"],
        "catcma, 1,024 runs of 2,000, float64": [
            "strategy='catcma', num_runs=1024, max_evaluations=2000",
            "sphere_com",
            True,
        ],
        "one costly run of population 256": [f"objective=rollout, strategy={wide}, max_evaluations=15_360"],
    }
    row("work", "first call, s", "the other's", "ratio", "later calls, s", "the other's", "ratio")
    for name, work in works.items():
        if not re.search(pattern, name):
            continue
        firsts, later = [], []
        for _ in range(3):
            with checkouts.minimize_in(HERE, *work) as ours, checkouts.minimize_in(other, *work) as theirs:
                firsts.append((seconds(ours), seconds(theirs)))
                later += [(seconds(ours), seconds(theirs)) for _ in range(2)]
        medians = (map(statistics.median, zip(*turns, strict=True)) for turns in (firsts, later))
        row(name, *(f"{number:.2f}" for one, two in medians for number in (one, two, one / two)))


def journals(other: Path, trials: int = 10_000, shared_trials: int = 1_000, processes: int = 16) -> None:
    """Opening and sharing a journal, in this checkout and in another.

    Each writes its own, and so has its programs stored.
    """
    row("work", "seconds", "the other's", "ratio")

    def compared(name: str, ours: float, theirs: float) -> None:
        row(name, f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.3f}")

    def written(checkout: Path, strategy: str, count: int) -> str:
        folder = tempfile.mkdtemp(dir=root)
        journal.seconds_of(journal.start(checkout, "write", folder, strategy, count))
        return folder

    def opening(checkout: Path, folder: str, strategy: str, asks: int) -> list[float]:
        copy = shutil.copytree(folder, tempfile.mkdtemp(dir=root), dirs_exist_ok=True)
        return journal.seconds_of(journal.start(checkout, "open_and_ask", copy, strategy, asks))

    def longest_hold(checkout: Path) -> float:
        folder = written(checkout, "auto with models", shared_trials)
        jobs = [journal.start(checkout, "one_trial", folder, "auto with models") for _ in range(processes)]
        return max(journal.seconds_of(job)[0] for job in jobs)

    with tempfile.TemporaryDirectory() as root, mock.patch.dict(os.environ, EVOJIT_CACHE_DIR=f"{root}/cache"):
        for strategy in journal.STRATEGIES:
            ours, theirs = (written(checkout, strategy, trials) for checkout in (HERE, other))
            # The last ask of an evolution strategy usually has points left. More asks use them up.
            for asks in (1, journal.POPULATION) if strategy == "auto" else (1,):
                turns = [
                    opening(HERE, ours, strategy, asks) + opening(other, theirs, strategy, asks)
                    for _ in range(3)
                ]
                new, compiled, their_new, their_compiled = map(statistics.median, zip(*turns, strict=True))
                compared(
                    f"open {trials:,} trials of {strategy} and ask for {asks}, new process", new, their_new
                )
                compared("the same once all is compiled", compiled, their_compiled)
        reading = statistics.median(
            journal.seconds_of(journal.start(HERE, "read", ours))[0] for _ in range(3)
        )
        row(f"read_trials of {trials:,}", f"{reading:.3f}", "", "")
        compared(
            f"the longest hold of the lock among {processes} processes",
            longest_hold(HERE),
            longest_hold(other),
        )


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


def row(*cells: str) -> None:
    """A line of a Markdown table."""
    print("|", " | ".join(cells), "|", flush=True)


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
    parts = {
        "peers": against_peers,
        "fronts": fronts,
        "scale": scale,
        "start": start,
        "sooner": sooner,
        "host": host_loop,
        "plot": plot,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default peers or, with --against, minimize")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the plot")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="also time that one beside this")
    parser.add_argument("--rows", default="", metavar="REGEX", help="of the part minimize; by default all")
    arguments = parser.parse_args()
    beside_another = {
        "minimize": functools.partial(against_checkout, pattern=arguments.rows),
        "waiting": waits,
        "journal": journals,
    }
    if unknown := set(arguments.parts) - set(parts | beside_another):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts | beside_another)}")
    compared = [name for name in arguments.parts if name in beside_another]
    if compared and not arguments.against:
        parser.error(f"the part {compared[0]!r} needs --against")
    os.environ["EVOJIT_CACHE_DIR"] = ""  # so a first call compiles, unless a part gives it a folder
    use_every_core()
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    for name in compared or (["minimize"] if arguments.against else []):
        print()
        beside_another[name](arguments.against)
    for name in arguments.parts or ([] if arguments.against else ["peers"]):
        if name in parts:
            print()
            parts[name](arguments.out)


if __name__ == "__main__":
    main()
