"""The true value of what `auto` recommends on sphere_int_com under additive noise of scale 1.

The start is uniform in [1, 3] with a deviation of 1, and the least true value is 0.
"""

import jax
import numpy as np

import evojit

PROBLEM, RUNS = evojit.problems.get("sphere_int_com"), 32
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
    print("| noise | evaluations | true value | reported less true | median true value |")
    for name in NOISES:
        for budget in (20_000, 200_000):
            true, reported = true_and_reported(name, budget, RUNS)
            cells = (
                f"{a.mean():.4f} ± {a.std(ddof=1) / np.sqrt(RUNS):.4f} |" for a in (true, reported - true)
            )
            print(f"| {name} | {budget:,} |", *cells, f"{np.median(true):.4f} |", flush=True)


if __name__ == "__main__":
    main()
