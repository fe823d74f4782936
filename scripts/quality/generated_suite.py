"""The share of generated problems that a strategy solves, against the budget.

    python scripts/quality/generated_suite.py OUT [--images DIR]    # prints a table and draws budgets.png
    python scripts/quality/generated_suite.py OUT --budgets 250 --strategy catcmawm   # or auto-costly

Each run has its own instance of `random_mixed`, whose least value is 0. It is solved at tau if it ends
feasible and within tau times the median value of the instance's feasible random points. OUT keeps finished
cells.
"""

import argparse
import functools
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import evojit

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import print_header, print_row


class Size(NamedTuple):
    """The options of `random_mixed`."""

    n_continuous: int
    n_integer: int
    n_categorical: int
    n_categories: int
    n_constraints: int

    @property
    def n_variables(self) -> int:
        return self.n_continuous + self.n_integer + self.n_categorical


SIZES = Size(2, 1, 1, 6, 2), Size(3, 2, 3, 4, 0), Size(4, 2, 2, 8, 3), Size(6, 4, 4, 3, 0)
FIRST_KEY = 10_000  # keys below 1,000 were open to tuning
TAUS = 1e-1, 1e-3, 1e-5
RANDOM_POINTS = 4_096
STRATEGIES = {"auto-costly": functools.partial(evojit.auto, costly=True)}  # besides the usual names


def instance(size, key):
    return evojit.problems.get("random_mixed", key=key, **size._asdict())


def usual_value(size, key):
    """Return the median absolute value of the feasible random points, or of all if none is feasible."""
    problem = instance(size, key)
    rng = np.random.default_rng(0)
    points = {
        "x": rng.uniform(-5, 5, (RANDOM_POINTS, size.n_continuous)),
        "z": rng.integers(-5, 6, (RANDOM_POINTS, size.n_integer)),
        "c": rng.integers(size.n_categories, size=(RANDOM_POINTS, size.n_categorical)),
    }
    found = jax.vmap(problem.objective)({kind: points[kind] for kind in problem.space})
    values, g = found if size.n_constraints else (found, jnp.zeros((RANDOM_POINTS, 0)))
    is_feasible = (g <= 0).all(1)
    return jnp.nanmedian(jnp.where(is_feasible | ~is_feasible.any(), jnp.abs(values), jnp.nan))


@functools.cache
def usual_values(size, runs):
    keys = jax.vmap(jax.random.key)(FIRST_KEY + np.arange(runs))
    return jax.jit(jax.vmap(functools.partial(usual_value, size)))(keys)


def relative_values(size, per_variable, runs, strategy):
    """Return each run's best value over its instance's usual value, or inf if the run ends infeasible."""
    result = evojit.minimize(
        lambda params, number: instance(size, jax.random.key(number)).objective(params),
        instance(size, jax.random.key(0)).space,
        strategy=STRATEGIES.get(strategy, strategy),
        max_evaluations=per_variable * size.n_variables,
        n_constraints=size.n_constraints,
        num_runs=runs,
        per_run=FIRST_KEY + np.arange(runs),
    )
    return np.where(result.violation == 0, result.best_value / usual_values(size, runs), np.inf)


def cell(out, size, per_variable, runs, strategy):
    path = out / f"{strategy}-{'-'.join(map(str, size))}-b{per_variable}-r{runs}.npy"
    if not path.exists():
        np.save(path, relative_values(size, per_variable, runs, strategy))
    return np.load(path)


def percent(is_solved):
    """Return the percent solved over the last axis, and its standard error."""
    return 100 * is_solved.mean(-1), 100 * is_solved.std(-1, ddof=1) / np.sqrt(is_solved.shape[-1])


def draw(path, sizes, budgets, values):
    figure, axes = plt.subplots(1, len(sizes), figsize=(3 * len(sizes), 3.2), sharey=True, squeeze=False)
    for ax, size, own in zip(axes[0], sizes, values.swapaxes(0, 1), strict=True):
        for tau in TAUS:
            ax.errorbar(budgets, *percent(own <= tau), label=f"tau = {tau:g}", capsize=2)
        ax.set(xscale="log", ylim=(0, 102), title=f"n = {size.n_variables}, {size.n_constraints} constraints")
        ax.grid(True, alpha=0.3)
    axes[0, 0].set_ylabel("percent solved")
    axes[0, 0].legend()
    figure.supxlabel("budget / n")
    figure.tight_layout()
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument(
        "--budgets", nargs="+", type=int, default=10 * 2 ** np.arange(10), help="per variable"
    )
    parser.add_argument(
        "--size", nargs=5, type=int, action="append", help=" ".join(Size._fields) + "; repeatable"
    )
    parser.add_argument("--runs", type=int, default=64, help="for each size")
    parser.add_argument("--strategy", default="auto")
    parser.add_argument("--images", type=Path, metavar="DIR", help="the folder for the plot; by default OUT")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)
    sizes = [Size(*numbers) for numbers in options.size or SIZES]
    by_budget = []
    print_header("budget / n", "tau = 1e-1", "tau = 1e-3", "tau = 1e-5")
    for budget in options.budgets:
        values = np.array([cell(options.out, size, budget, options.runs, options.strategy) for size in sizes])
        print_row(f"{budget:,}", *(f"{100 * np.mean(values <= tau):.0f}" for tau in TAUS))
        by_budget.append(values)
    draw((options.images or options.out) / "budgets.png", sizes, options.budgets, np.array(by_budget))


if __name__ == "__main__":
    main()
