"""`cmaes.CatCMA` beside ours, on the instances of the cells of the ICatCMA tables that differ most.

python scripts/quality/reproduction_cmaes.py RESULTS, where RESULTS holds icatcma-f-ii/ and icatcma-f-iii/.
"""

import argparse
import functools
import sys
from pathlib import Path

import cmaes
import jax
import numpy as np

import evojit
from evojit.experiments import load_results
from evojit.experiments.results.statistics import wilson_interval

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import print_header, print_row

# Strategy, problem, alpha, instances, and a budget well above what a successful run needs.
CELLS = [
    ("CatCMA", "f_ii", 2, 100, 2500),
    ("CatCMA", "f_ii", 4, 100, 2500),
    ("CatCMA", "f_iii", 0, 100, 2500),
    ("HR", "f_ii", 2, 30, 16_000),
    ("HR", "f_ii", 4, 30, 16_000),
    ("HR", "f_iii", 0, 30, 16_000),
]
HEADINGS = {"evojit": "evojit", "cmaes": "`cmaes`"}
TARGET = 1e-10
N = M = 5  # continuous and binary variables


def cmaes_solves(evaluate, instance, budget, has_map):
    """One run from the paper's start: mean 0 and sigma = 1 / (l + m)."""
    key = np.uint32([1, instance])  # the instance that a config with seed 0 gives this run
    size = N * (M + 1) if has_map else N
    optimizer = cmaes.CatCMA(mean=np.zeros(size), sigma=1 / (size + M), cat_num=np.full(M, 2), seed=instance)
    for _ in range(budget // optimizer.population_size):
        samples = [optimizer.ask() for _ in range(optimizer.population_size)]
        x, one_hot = map(np.array, zip(*samples, strict=True))
        c = one_hot.argmax(axis=2)
        if has_map:  # x = V c + b
            x = np.einsum("pnm,pm->pn", x[:, N:].reshape(-1, N, M), c) + x[:, :N]
        values = np.asarray(evaluate(key, {"x": x, "c": c}))
        if values.min() <= TARGET:
            return True
        optimizer.tell(list(zip(samples, values.tolist(), strict=True)))
    return False


def percent(solved):
    low, high = wilson_interval(int(np.sum(solved)), len(solved))
    return f"{100 * np.mean(solved):.0f} ({100 * low:.0f}-{100 * high:.0f})"


def solved_by_cmaes(strategy, name, alpha, instances, budget):
    """Return whether `cmaes` solves each instance of a cell."""

    @jax.jit
    def evaluate(key, points):
        return jax.vmap(evojit.problems.get(name, alpha=alpha, key=key).objective)(points)

    return [cmaes_solves(evaluate, instance, budget, strategy == "HR") for instance in range(instances)]


def solved_by_evojit(results, strategy, name, alpha, instances, budget):
    """Return whether the run in the results folder has solved each instance of a cell within the budget."""
    outcome = load_results(results / f"icatcma-{name.replace('_', '-')}")[f"{name} alpha={alpha}"][strategy]
    needed = outcome.evaluations_to_target[:instances]
    return (needed >= 0) & (needed <= budget)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("--solvers", nargs="+", choices=HEADINGS, default=list(HEADINGS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solvers = {"evojit": functools.partial(solved_by_evojit, options.results), "cmaes": solved_by_cmaes}
    print_header("cell", "instances", "evaluations", *(HEADINGS[solver] for solver in options.solvers))
    for strategy, name, alpha, instances, budget in CELLS:
        solved = [solvers[solver](strategy, name, alpha, instances, budget) for solver in options.solvers]
        print_row(f"{strategy} on {name} alpha={alpha}", instances, f"{budget:,}", *map(percent, solved))


if __name__ == "__main__":
    main()
