"""Small problems that each show one way in which a search can fail. scoreboard.py runs them.

Each function makes a run for each of `seeds` seeds with the default strategy, and returns a number for each.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import moocore
import numpy as np
from jax import Array

import evojit

UNIT_CUBE = evojit.Real(0, 1, shape=4)
WEIGHTS = np.array([1, 3, 10, 30])
CENTRE = np.array([0.8, 0.25, 0.7, 0.35])


def bowl(x: Any) -> Any:
    """sum of w (x - c)^2 on the unit cube, whose least value is 0."""
    return (WEIGHTS * (x - CENTRE) ** 2).sum()


def ask_and_tell(
    objective: Callable[[Any], Any], budget: int, seed: int, round_size: int = 1, **options: Any
) -> np.ndarray:
    """The values of one run on the unit cube. All trials of a round are asked for before any is told."""
    optimizer = evojit.Optimizer(UNIT_CUBE, budget, seed=seed, **options)
    values = []
    for _ in range(budget // round_size):
        trials = [optimizer.ask() for _ in range(round_size)]
        for trial in trials:
            values.append(objective(np.asarray(trial.params)))
            optimizer.tell(trial, values[-1])
    return np.array(values)


def rounds(round_size: int, seeds: int) -> np.ndarray:
    """The least value of the bowl in 60 trials, which are asked for in rounds."""
    return np.array([ask_and_tell(bowl, 60, seed, round_size).min() for seed in range(seeds)])


def rough_choice(seeds: int) -> np.ndarray:
    """Whether 60 trials end in the branch that is worse at most points, but has the least value.

    The ripples are as rough as a cross-validation score.
    """
    space = evojit.Choice({name: evojit.Real(0, 1, shape=6) for name in ("flat", "steep")})

    def ripples(x: Array) -> Array:
        return 0.01 * jnp.sin(1e4 * jnp.sum(x))

    def objective(params: dict[str, Array]) -> Array:
        flat = 0.5 + 0.3 * jnp.sum((params["flat"] - 0.4) ** 2) + ripples(params["flat"])
        steep = 3 * jnp.sum((params["steep"] - 0.75) ** 2) + ripples(params["steep"])
        return jnp.where(params["choice"] == 0, flat, steep)

    result = evojit.minimize(objective, space, max_evaluations=60, num_runs=seeds, progress=False)
    return np.asarray(result.best_params["choice"] == 1)


def wide_sphere(n_variables: int, seeds: int) -> np.ndarray:
    """The least value of sum (x - 1)^2 in 300 evaluations. At the centre it is `n_variables`."""
    space = evojit.Real(-5, 5, shape=n_variables)
    result = evojit.minimize(
        lambda x: jnp.sum((x - 1) ** 2), space, max_evaluations=300, num_runs=seeds, progress=False
    )
    return np.asarray(result.best_value)


def failures_outside_a_ball(seeds: int) -> np.ndarray:
    """Whether 60 trials find a ball of radius 0.2, outside which only the constraint has a value."""

    def objective(x: Array) -> tuple[Array, Array]:
        g = jnp.linalg.norm(x - CENTRE) - 0.2
        return jnp.where(g > 0, jnp.nan, jnp.sum(x)), g[None]

    result = evojit.minimize(
        objective, UNIT_CUBE, max_evaluations=60, n_constraints=1, num_runs=seeds, progress=False
    )
    return np.isfinite(result.best_value) & (np.asarray(result.violation) == 0)


def random_failures(seeds: int) -> np.ndarray:
    """The bowl's least value in 300 trials that fail 9 times in 10, over that of random search.

    Random search gets as many successes, and its value is the median of many repetitions.
    """

    def ratio(seed: int) -> float:
        random = np.random.default_rng(seed)
        values = ask_and_tell(lambda x: np.nan if random.random() < 0.9 else bowl(x), 300, seed)
        n_successes = np.isfinite(values).sum()
        random_points = random.random((101, n_successes, len(CENTRE)))
        random_values = np.apply_along_axis(bowl, 2, random_points)
        return np.nanmin(values) / np.median(random_values.min(axis=1))

    return np.array([ratio(seed) for seed in range(seeds)])


def two_distances(x: np.ndarray) -> np.ndarray:
    """The squared distances to two points that are 1 apart. The front is (t^2, (1 - t)^2)."""
    return np.array([np.sum((x - 0.25) ** 2), np.sum((x - 0.75) ** 2)])


def front_with_an_outlier(seeds: int) -> np.ndarray:
    """The share of the greatest hypervolume in 200 trials, of which the tenth returns (0, 1e6)."""
    greatest = 5 / 6  # against the reference point (1, 1)

    def share(seed: int) -> float:
        numbers = iter(range(1, 201))

        def objective(x: np.ndarray) -> np.ndarray:
            return np.array([0, 1e6]) if next(numbers) == 10 else two_distances(x)

        values = ask_and_tell(objective, 200, seed, n_objectives=2)
        return moocore.hypervolume(values, ref=(1, 1)) / greatest

    return np.array([share(seed) for seed in range(seeds)])


def trials_inside_the_reference(seeds: int) -> np.ndarray:
    """How many of 60 trials dominate a reference point that leaves only a small part of the front."""
    reference = (0.1, 0.6)

    def count(seed: int) -> int:
        values = ask_and_tell(two_distances, 60, seed, n_objectives=2, reference_point=reference)
        return int(np.all(values < reference, axis=1).sum())

    return np.array([count(seed) for seed in range(seeds)])


def two_equalities(seeds: int) -> np.ndarray:
    """Whether 1,000 evaluations come within 0.01 of the optimum of problem 63 of Hock and Schittkowski.

    Each equality h = 0 is written as |h| - 1e-4 <= 0.
    """
    least_value = 961.715

    def objective(x: Array) -> tuple[Array, Array]:
        value = 1000 - x[0] ** 2 - 2 * x[1] ** 2 - x[2] ** 2 - x[0] * x[1] - x[0] * x[2]
        h = jnp.stack([jnp.sum(x**2) - 25, 8 * x[0] + 14 * x[1] + 7 * x[2] - 56])
        return value, jnp.abs(h) - 1e-4

    space = evojit.Real(0, 10, shape=3)
    result = evojit.minimize(
        objective, space, max_evaluations=1000, n_constraints=2, num_runs=seeds, progress=False
    )
    return (np.asarray(result.violation) == 0) & (np.asarray(result.best_value) < least_value + 0.01)
