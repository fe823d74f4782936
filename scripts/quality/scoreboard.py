"""The default strategy's score on every suite of problems, with standard errors.

    python scripts/quality/scoreboard.py --data DIR                  # all suites
    python scripts/quality/scoreboard.py smooth rugged --data DIR    # some suites
    python scripts/quality/scoreboard.py "hard/rounds*" smooth/g07   # some cases; --list names them all
    PYTHONPATH=CHECKOUT python scripts/quality/scoreboard.py         # the evojit of another checkout

It needs the `benchmark` extra. DIR holds other people's data, and a case whose data is absent is skipped:
    arylation/direct_arylation.csv    see docs/reference/problems.md
    catmads-published/                see docs/reference/experiments.md

A case gets one run for each seed, but for these, whose runs differ in cost or spread: `choice` gets 4 runs a
seed, `tables` 5, `fronts` a half, and `coco` a third as instances of each function. `catsuite` always has
the 5 seeds of the published runs.
"""

import argparse
import csv
import fnmatch
import functools
import importlib
import multiprocessing
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import evojit
import evojit.experiments

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from quality import (
    choice_branches,
    coco_mixint,
    fronts,
    generated_suite,
    hard_cases,
    noisy_sphere,
    tuning_tables,
)

# An evojit on PYTHONPATH may be too old to have these problems. They then come from this checkout.
evojit.problems.__path__.append(str(Path(__file__).resolve().parents[2] / "evojit" / "problems"))
smooth = importlib.import_module("evojit.problems.smooth")
rugged = importlib.import_module("evojit.problems.rugged")

EVALUATIONS_PER_VARIABLE = 250
TAUS = (1e-1, 1e-3, 1e-5)
INTERACTION_BUDGET = 100_000
INTERACTION_TARGET = 1e-10
SMALLEST_VALUE = 1e-12  # in a geometric mean, so that one exact 0 does not decide it


class Figure(NamedTuple):
    """A mean over runs, and its standard error."""

    mean: float
    error: float

    def __str__(self) -> str:
        return f"{self.mean:.4g} ± {self.error:.2g}"


Figures = dict[str, Figure]  # by what they measure


class Case(NamedTuple):
    """One row of the scoreboard."""

    name: str  # "suite/case"
    measure: Callable[[int], Figures]  # from the number of seeds
    in_float64: bool = False
    needs: Path | None = None  # its data


# Statistics


def mean(samples: Any) -> Figure:
    """The arithmetic mean."""
    numbers = np.asarray(samples, float)
    return Figure(numbers.mean(), numbers.std(ddof=1) / np.sqrt(numbers.size))


def percent(is_success: Any) -> Figure:
    """The percent of runs that succeed."""
    return mean(100.0 * np.asarray(is_success))


def geometric_mean(samples: Any) -> Figure:
    """exp(mean(log x)), with the error of the logarithm carried over to first order."""
    logarithm = mean(np.log(np.maximum(np.asarray(samples, float), SMALLEST_VALUE)))
    value = np.exp(logarithm.mean)
    return Figure(value, value * logarithm.error)


def average(figures: list[Figure]) -> Figure:
    """The mean over a fixed set of problems. Its error is that of the seeds alone."""
    means, errors = np.transpose(figures)
    return Figure(means.mean(), np.linalg.norm(errors) / len(figures))


def solved(regrets: np.ndarray) -> Figures:
    """The percent of runs with a regret of at most tau, for each tau."""
    return {f"% solved at {tau:.0e}": percent(regrets <= tau) for tau in TAUS}


def averages(problems: list[Figures]) -> Figures:
    """Each figure's mean over problems that all have it."""
    return {label: average([figures[label] for figures in problems]) for label in problems[0]}


# The suites


def feasible_values(result: Any) -> np.ndarray:
    """The best value of each run, or inf if it found no feasible point."""
    values = np.asarray(result.best_value, float)
    return np.where((np.asarray(result.violation) == 0) & ~np.isnan(values), values, np.inf)


def regrets_of(family: Any, name: str, budget: int, seeds: int, **options: Any) -> np.ndarray:
    """(f - f_star) / (f0 - f_star) for each run on a smooth or a rugged problem."""
    problem = family.RECIPES[name].build(name, **options)
    result = evojit.minimize(
        problem.objective,
        problem.space,
        max_evaluations=budget,
        n_constraints=problem.n_constraints,
        num_runs=seeds,
        progress=False,
    )
    return family.ENTRIES[name].regret(feasible_values(result))


def measure_smooth(name: str, seeds: int) -> Figures:
    """The runs solved in 250 n evaluations."""
    budget = EVALUATIONS_PER_VARIABLE * smooth.ENTRIES[name].n_variables
    return solved(regrets_of(smooth, name, budget, seeds))


def measure_rugged(name: str, options: dict[str, Any], seeds: int) -> Figures:
    """The mean regret at the problem's budget. A run that is infeasible, or worse than f0, counts as 1."""
    regrets = regrets_of(rugged, name, rugged.ENTRIES[name].budget, seeds, **options)
    return {"regret": mean(np.minimum(regrets, 1))}


def measure_catsuite(published: Path, seeds: int, config: str = "catmads-profiles") -> Figures:
    """The runs solved against the authors' f0 and pooled f_star, apart for the two classes of problems."""
    with tempfile.TemporaryDirectory() as folder:
        # -P keeps the working folder off the path, so that the command uses the same evojit as this script.
        command = [sys.executable, "-P", "-m", "evojit", "run", config, "--only", "auto", "--out", folder]
        subprocess.run([*command, "--no-plots", "--no-progress"], check=True, stdout=subprocess.DEVNULL)
        results = evojit.experiments.load_results(folder)
    with open(published / "instances.csv", newline="") as file:
        instances = {(row["problem"], int(row["seed"])): row for row in csv.DictReader(file)}

    classes: dict[str, list[Figures]] = {}
    for name, outcomes in results.items():
        values = feasible_values(outcomes["auto"])
        rows = [instances[name, seed] for seed in range(len(values))]
        f0 = np.array([float(row["f0"]) for row in rows])
        f_star = np.array([float(row["f_star"]) for row in rows])
        kind = "constrained" if evojit.problems.get(name).n_constraints else "unconstrained"
        classes.setdefault(kind, []).append(solved((values - f_star) / (f0 - f_star)))
    return {
        f"{kind}, {label}": figure
        for kind, problems in classes.items()
        for label, figure in averages(problems).items()
    }


def measure_generated(size: tuple[int, ...], seeds: int) -> Figures:
    """The held-out generated problems solved in 250 n evaluations."""
    return solved(generated_suite.relative_values(size, EVALUATIONS_PER_VARIABLE, seeds, "auto"))


def measure_coco(dimension: int, seeds: int) -> Figures:
    """The targets of bbob-mixint that are reached in 100 n evaluations."""
    instances = int(np.clip(seeds // 3, 2, 15))
    with tempfile.TemporaryDirectory() as folder:
        reached_at = coco_mixint.cell(Path(folder), "auto", dimension, 100, instances)
    shares = np.isfinite(reached_at).mean(axis=2)
    return {"% of targets": average([percent(of_function) for of_function in shares])}


def measure_table(table: str, seeds: int) -> Figures:
    """The rank of the setting found on the held-out tasks, as a geometric mean."""
    tasks = tuning_tables.TABLES[table].available_dataset_names[tuning_tables.TASKS["held-out"]]
    runs = [tuning_tables.load(table, tasks[run % len(tasks)]) for run in range(5 * seeds)]
    values = np.array([tuning_tables.one_training_each(losses, run) for run, (losses, _) in enumerate(runs)])
    figures = {}
    for budget in (50, 200):
        found = tuning_tables.run_auto(table, values, budget)
        ranks = [own_ranks[setting] for (_, own_ranks), setting in zip(runs, found, strict=True)]
        figures[f"rank at {budget}"] = geometric_mean(ranks)
    return figures


def measure_noise(noise: str, budget: int, seeds: int) -> Figures:
    """The true value of the recommended point, as a geometric mean, and the bias of its reported value."""
    true, reported = noisy_sphere.true_and_reported(noise, budget, seeds)
    return {"true value": geometric_mean(true), "reported less true": mean(reported - true)}


def measure_front(name: str, budget: int, seeds: int) -> Figures:
    """The hypervolume of all evaluated points, as a share of the greatest."""
    runs = max(seeds // 2, 2)
    if name == "hpolib":
        return {"share of hypervolume": mean(fronts.hpolib("auto", budget, runs))}
    return {"share of hypervolume": mean(fronts.known_front(name, "auto", budget, runs))}


def measure_choice(problem: str, seeds: int) -> Figures:
    """How often 120 evaluations end in the best branch, and their least value."""
    values, branches = choice_branches.by_auto(problem, range(4 * seeds), 120)
    return {
        "% in the best branch": percent(branches == len(choice_branches.NAMES) - 1),
        "value": mean(values),
    }


def measure_interaction(name: str, alpha: float, seeds: int) -> Figures:
    """The instances solved, and the geometric mean of the evaluations. A failure counts as the budget."""

    def objective(params: Any, number: jax.Array) -> jax.Array:
        return evojit.problems.get(name, alpha=alpha, key=jax.random.key(number)).objective(params)

    result = evojit.minimize(
        objective,
        evojit.problems.get(name).space,
        max_evaluations=INTERACTION_BUDGET,
        target=INTERACTION_TARGET,
        num_runs=seeds,
        per_run=np.arange(seeds),
        progress=False,
    )
    is_solved = np.asarray(result.evaluations_to_target) >= 0
    evaluations = np.where(is_solved, result.evaluations_to_target, INTERACTION_BUDGET)
    return {"% solved": percent(is_solved), "evaluations": geometric_mean(evaluations)}


def measure_hard(
    label: str, statistic: Callable[[Any], Figure], run: Callable[[int], np.ndarray], seeds: int
) -> Figures:
    """One statistic of one of the hard cases."""
    return {label: statistic(run(seeds))}


HARD_CASES: dict[str, tuple[str, Callable[[Any], Figure], Callable[[int], np.ndarray]]] = {
    "rounds-of-10": ("value", geometric_mean, functools.partial(hard_cases.rounds, 10)),
    "rounds-of-20": ("value", geometric_mean, functools.partial(hard_cases.rounds, 20)),
    "rough-choice": ("% in the best branch", percent, hard_cases.rough_choice),
    "sphere-65": ("value", mean, functools.partial(hard_cases.wide_sphere, 65)),
    "sphere-200": ("value", mean, functools.partial(hard_cases.wide_sphere, 200)),
    "failures-outside-ball": ("% feasible", percent, hard_cases.failures_outside_a_ball),
    "random-failures": ("value over random search's", geometric_mean, hard_cases.random_failures),
    "front-outlier": ("share of hypervolume", mean, hard_cases.front_with_an_outlier),
    "reference-point": ("trials inside, of 60", mean, hard_cases.trials_inside_the_reference),
    "two-equalities": ("% solved", percent, hard_cases.two_equalities),
}
FRONT_BUDGETS = {
    "convex": 2000,
    "concave": 2000,
    "rotated": 2000,
    "pieces": 1000,
    "octant": 1000,
    "hpolib": 100,
}
AVERAGED_SUITES = {"smooth", "rugged", "generated", "coco", "fronts", "choice"}


def all_cases(data: Path) -> list[Case]:
    """Every case. The longest is first, so that the workers end at about the same time."""
    cases = []

    def add(name: str, measure: Callable[..., Figures], *arguments: Any, **options: Any) -> None:
        cases.append(Case(name, functools.partial(measure, *arguments), **options))

    published = data / "catmads-published"
    add("catsuite/all", measure_catsuite, published, needs=published / "instances.csv")
    for name in smooth.ENTRIES:
        add(f"smooth/{name}", measure_smooth, name, in_float64=True)
    for name in rugged.ENTRIES:
        if name == "arylation":
            table = data / "arylation" / "direct_arylation.csv"
            add(f"rugged/{name}", measure_rugged, name, {"path": str(table)}, needs=table)
        else:
            add(f"rugged/{name}", measure_rugged, name, {})
    for name, hard_case in HARD_CASES.items():
        add(f"hard/{name}", measure_hard, *hard_case)
    for size in generated_suite.SIZES:
        add(f"generated/{'-'.join(map(str, size))}", measure_generated, size, in_float64=True)
    for dimension in (5, 10):
        add(f"coco/n{dimension}", measure_coco, dimension, in_float64=True)
    for name in tuning_tables.TABLES:
        add(f"tables/{name}", measure_table, name)
    for noise in noisy_sphere.NOISES:
        for budget in (500, 20_000):
            add(f"noise/{noise}-{budget}", measure_noise, noise, budget)
    for name, budget in FRONT_BUDGETS.items():
        add(f"fronts/{name}", measure_front, name, budget)
    for name in choice_branches.PROBLEMS:
        add(f"choice/{name}", measure_choice, name)
    for name in ("f_ii", "f_iii"):
        for alpha in (4, 16):
            add(f"interaction/{name}-alpha{alpha}", measure_interaction, name, alpha, in_float64=True)
    return cases


# Running and printing


def suite_of(case: Case) -> str:
    """The part of its name before the slash."""
    return case.name.partition("/")[0]


def matches(case: Case, pattern: str) -> bool:
    """Whether the pattern is the case's suite, or fits its name."""
    return pattern == suite_of(case) or fnmatch.fnmatchcase(case.name, pattern)


def run_case(case: Case, seeds: int) -> tuple[Figures, float]:
    """In a worker: the figures, and the seconds that they took with compilation."""
    jax.config.update("jax_enable_x64", case.in_float64)
    started = time.perf_counter()
    figures = case.measure(seeds)
    jax.clear_caches()  # no two cases share a program, so keeping them would only fill the memory
    return figures, time.perf_counter() - started


def print_row(name: str, figures: Figures, seconds: float) -> None:
    """One line of the table."""
    text = "; ".join(f"{label}: {figure}" for label, figure in figures.items())
    print(f"| {name} | {text} | {seconds:.0f} |", flush=True)


def run_and_print(cases: list[Case], seeds: int, workers: int) -> bool:
    """Print a row for each case, and the mean of each suite that has one. False if a case raised an error."""
    print("| case | figures | seconds |\n|---|---|---|", flush=True)
    all_ran = True
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        futures = {case.name: executor.submit(run_case, case, seeds) for case in cases}
        # The Cat-Suite starts first but is printed last, since it would hold the other rows up.
        suites = sorted(dict.fromkeys(map(suite_of, cases)), key=lambda suite: suite == "catsuite")
        for suite in suites:
            finished = []
            for name in [case.name for case in cases if suite_of(case) == suite]:
                try:
                    figures, seconds = futures[name].result()
                except Exception as error:
                    traceback.print_exception(error)
                    print(f"| {name} | failed with {type(error).__name__} | |", flush=True)
                    all_ran = False
                else:
                    print_row(name, figures, seconds)
                    finished.append((figures, seconds))
            if suite in AVERAGED_SUITES and len(finished) > 1:
                means = averages([figures for figures, _ in finished])
                total_seconds = sum(seconds for _, seconds in finished)
                print_row(f"**{suite}**, mean of {len(finished)}", means, total_seconds)
    finally:
        executor.shutdown(cancel_futures=True)
    return all_ran


def main() -> None:
    """Run the chosen cases."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("patterns", nargs="*", default=["*"], metavar="SUITE", help="a suite, or suite/case")
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--data", type=Path, default=Path("data"), metavar="DIR")
    parser.add_argument("--workers", type=int, default=2, help="processes, each of which runs whole cases")
    parser.add_argument("--list", action="store_true", help="name the chosen cases, and run none")
    options = parser.parse_args()
    if options.seeds < 2:
        parser.error("--seeds must be at least 2, for a standard error")
    if options.workers < 1:
        parser.error("--workers must be at least 1")

    cases = all_cases(options.data)
    for pattern in options.patterns:
        if not any(matches(case, pattern) for case in cases):
            suites = ", ".join(dict.fromkeys(map(suite_of, cases)))
            parser.error(f"no case matches {pattern!r}; the suites are {suites}, and --list names the cases")
    chosen = [case for case in cases if any(matches(case, pattern) for pattern in options.patterns)]
    if options.list:
        print(*(case.name for case in chosen), sep="\n")
        return

    print(f"evojit from {Path(evojit.__file__).parent}, {options.seeds} seeds; mean ± standard error.\n")
    runnable = []
    for case in chosen:
        if case.needs is None or case.needs.exists():
            runnable.append(case)
        else:
            print(f"{case.name} is skipped: {case.needs} is absent. See --data.\n")
    if not run_and_print(runnable, options.seeds, options.workers):
        sys.exit(1)


if __name__ == "__main__":
    main()
