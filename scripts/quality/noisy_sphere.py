"""The true value of what `auto` recommends on sphere_int_com under additive noise of scale 1.

The start is uniform in [1, 3] with a deviation of 1, and the least true value is 0.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import evojit

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import mean_and_error, print_header, print_row

PROBLEM = evojit.problems.get("sphere_int_com")
RUNS = 32
NOISES = {"normal": jax.random.normal, "Cauchy": jax.random.cauchy}


def true_and_reported(noise: str, budget: int, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """The true value of the point that each run recommends, and the value that it reports."""

    def objective(params, key):
        return PROBLEM.objective(params) + NOISES[noise](key)

    options = {"max_evaluations": budget, "num_runs": runs, "mean": PROBLEM.mean, "sigma": PROBLEM.sigma}
    result = evojit.minimize(objective, PROBLEM.space, stochastic=True, **options)
    true = jax.vmap(PROBLEM.objective)(result.best_params)
    return np.asarray(true), np.asarray(result.best_value)


def main():
    print_header("noise", "evaluations", "median true value", "mean true value", "reported less true value")
    for name in NOISES:
        for budget in (20_000, 200_000):
            true, reported = true_and_reported(name, budget, RUNS)
            bias = mean_and_error(reported - true, 3)
            print_row(name, f"{budget:,}", f"{np.median(true):.4f}", mean_and_error(true, 4), bias)


if __name__ == "__main__":
    main()
