"""Evaluations that `catcmawm` needs under each ranking, against the number of active constraints.

The problem is a sphere in 8 continuous variables, beside 2 categorical ones, under 6 random linear
constraints. Each run has its own, built from the KKT conditions so that the optimum is known.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import evojit

RUNS, SIZE, CONSTRAINTS, ACTIVE = 50, 8, 6, (1, 2, 4, 6)
SPACE = {"x": evojit.Real(shape=SIZE), "c": evojit.Categorical(3, shape=2)}


def instances() -> tuple[np.ndarray, ...]:
    """The normals, the optimum and the slacks there, for each run."""
    random = np.random.default_rng(1)
    is_active = np.arange(CONSTRAINTS) < np.repeat(ACTIVE, RUNS)[:, None]
    normals = random.normal(size=(*is_active.shape, SIZE))
    multipliers = is_active * random.uniform(0.5, 2, is_active.shape)
    return normals, -np.einsum("rjn,rj->rn", normals, multipliers) / 2, 20.0 * ~is_active


def objective(params: dict[str, jax.Array], instance: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """0 at the optimum."""
    x, (normals, optimum, slacks) = params["x"], instance
    return x @ x - optimum @ optimum + jnp.sum(params["c"] != 1), normals @ (x - optimum) - slacks


def main() -> None:
    """Print the median evaluations to a feasible value of 1e-6."""
    jax.config.update("jax_enable_x64", True)
    print("| active constraints |", " | ".join(map(str, ACTIVE)), "|")
    for handling in ("lagrangian", "violation"):
        result = evojit.minimize(
            objective,
            SPACE,
            strategy=functools.partial(evojit.catcmawm, constraint_handling=handling),
            n_constraints=CONSTRAINTS,
            num_runs=RUNS * len(ACTIVE),
            per_run=instances(),
            max_evaluations=50_000,
            target=1e-6,
        )
        counts = np.where(result.evaluations_to_target < 0, np.inf, result.evaluations_to_target)
        print(f"| {handling} |", " | ".join(f"{m:,.0f}" for m in np.median(counts.reshape(-1, RUNS), 1)), "|")


if __name__ == "__main__":
    main()
