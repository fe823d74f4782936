"""Does a search find the branch of a Choice that is the worst at its centre, and the best once tuned?

    python scripts/quality/choice_branches.py --runs 64

Each run has an instance of its own, which `auto` and Optuna's TPE share. The least value is 0, in the last
branch. docs/results/search-quality.md has the results.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import evojit

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import mean_and_error, print_header, print_row

FLOORS = (0.3, 0.2, 0.1, 0.0)  # the least value of each branch
AT_CENTRE = (0.3, 0.5, 0.7, 1.5)  # and its value with its own variables at their centres
# The variables of each branch, and how many all branches share.
PROBLEMS = {
    "bowls": ((0, 1, 2, 4), 1),  # round quadratics
    "valleys": ((0, 2, 3, 4), 2),  # rotated, of condition 30; the shared optimum depends on the branch
    "kinks": ((0, 1, 3, 4), 0),  # sums of absolute values
    "wells": ((0, 2, 3, 4), 1),  # level far from the optimum, with ripples
    "mixed": ((0, 2, 3, 4), 1),  # a branch's first variable is a category, and its second an integer
    "small": ((0, 4, 3, 2), 1),  # bowls, of which the best is not the largest
}
NAMES = "abcd"  # of the branches
WIDEST = 4  # the most variables that a branch has
CATEGORIES = 3
STEPS = 8  # an integer runs from -STEPS to STEPS


def kind_of(problem: str, index: int) -> str:
    return ("category", "integer", "real")[min(index, 2)] if problem == "mixed" else "real"


def space_of(problem: str) -> dict[str, Any]:
    sizes, shared = PROBLEMS[problem]
    kinds = {
        "real": evojit.Real(-1, 1),
        "integer": evojit.Integer(-STEPS, STEPS),
        "category": evojit.Categorical(CATEGORIES),
    }
    branches = {
        n: [kinds[kind_of(problem, i)] for i in range(size)] for n, size in zip(NAMES, sizes, strict=True)
    }
    return {"shared": [kinds["real"]] * shared, "model": evojit.Choice(branches)}


def instance(seed: int) -> dict[str, np.ndarray]:
    random, shape = np.random.default_rng(seed), (len(NAMES), WIDEST)
    return {
        "optimum": random.choice([-1, 1], shape) * random.integers(3, 7, shape) / STEPS,
        "shared": random.uniform(-0.6, 0.6, shape),
        "mixing": random.normal(size=(*shape, WIDEST)),
        "category": random.integers(1, CATEGORIES, len(NAMES)),
    }


def branch_value(problem: str, branch: int, own: list[Any], shared: list[Any], data: Any, xp: Any) -> Any:
    n = len(own)

    def height(values: list[Any]) -> Any:
        gaps = xp.asarray(values, float) - data["optimum"][branch, :n]
        if problem == "mixed":
            first = (
                0.5 * (values[0] != data["category"][branch]),
                values[1] / STEPS - data["optimum"][branch, 1],
            )
            gaps = xp.concatenate([xp.asarray(first), gaps[2:]])
        if problem == "valleys":
            rotation = xp.linalg.qr(data["mixing"][branch, :n, :n])[0]
            gaps = 30 ** np.linspace(0, 0.5, n) * (rotation @ gaps)
        if problem == "wells":
            return 1 - xp.exp(-xp.sum(gaps**2)) + 0.02 * xp.sum(1 - xp.cos(9 * gaps))
        return xp.sum(xp.abs(gaps) if problem == "kinks" else gaps**2)

    best_shared = data["shared"][branch if problem == "valleys" else 0, : len(shared)]
    value = FLOORS[branch] + 0.5 * xp.sum((xp.asarray(shared, float) - best_shared) ** 2)
    return value + (AT_CENTRE[branch] - FLOORS[branch]) * height(own) / height([0] * n) if n else value


def by_auto(problem: str, seeds: range, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """The best value of each run, and its branch."""

    def objective(p: Any, data: Any) -> jax.Array:
        values = [
            branch_value(problem, b, p["model"][n], p["shared"], data, jnp) for b, n in enumerate(NAMES)
        ]
        return jnp.stack(values)[p["model"]["choice"]]

    data = jax.tree.map(lambda *leaves: np.stack(leaves), *map(instance, seeds))
    options = {"num_runs": len(seeds), "per_run": data, "seed": seeds[0], "progress": False}
    result = evojit.minimize(objective, space_of(problem), max_evaluations=budget, **options)
    return np.asarray(result.best_value), np.asarray(result.best_params["model"]["choice"])


def by_tpe(problem: str, seeds: range, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """The same for `TPESampler` with its defaults."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sizes, n_shared = PROBLEMS[problem]

    def suggest(trial: Any, name: str, kind: str) -> Any:
        if kind == "category":
            return trial.suggest_categorical(name, range(CATEGORIES))
        return (
            trial.suggest_int(name, -STEPS, STEPS) if kind == "integer" else trial.suggest_float(name, -1, 1)
        )

    def run(seed: int) -> tuple[float, int]:
        data = instance(seed)

        def objective(trial: Any) -> float:
            branch = trial.suggest_categorical("model", range(len(NAMES)))
            own = [suggest(trial, f"{NAMES[branch]}{i}", kind_of(problem, i)) for i in range(sizes[branch])]
            shared = [suggest(trial, f"shared{i}", "real") for i in range(n_shared)]
            return float(branch_value(problem, branch, own, shared, data, np))

        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
        study.optimize(objective, n_trials=budget)
        return study.best_value, study.best_params["model"]

    values, branches = np.transpose([run(seed) for seed in seeds])
    return values, branches


def main() -> None:
    solvers = {"auto": by_auto, "tpe": by_tpe}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=64)
    parser.add_argument("--budget", type=int, default=120)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=list(solvers))
    options = parser.parse_args()
    labels = {"auto": "`auto`", "tpe": "TPE"}
    measures = ("% in the right branch", "mean best value")
    print_header(
        "problem", *(f"{measure}, {labels[solver]}" for solver in options.solvers for measure in measures)
    )
    for problem in options.problems:
        cells = []
        for solver in options.solvers:
            values, branches = solvers[solver](problem, range(options.runs), options.budget)
            is_right = branches == len(NAMES) - 1
            cells += [mean_and_error(100.0 * is_right, 0), mean_and_error(values, 3)]
        print_row(f"`{problem}`", *cells)


if __name__ == "__main__":
    main()
