"""`cmaes.CatCMA` beside our plain CatCMA, on the instances of two cells of the ICatCMA paper's tables.

python scripts/reproduction_cmaes.py RESULTS, where RESULTS holds icatcma-f-ii/ and icatcma-f-iii/.
"""

import argparse
from pathlib import Path

import cmaes
import jax
import numpy as np

import evojit
from evojit.experiments import load_results
from evojit.experiments.statistics import wilson_interval

CELLS = [("icatcma-f-ii", "f_ii", 4), ("icatcma-f-iii", "f_iii", 0)]
TARGET = 1e-10


def cmaes_solves(evaluate, instance, budget):
    """One run from the paper's start: mean 0 and sigma = 1 / (l + m), for l = m = 5."""
    key = np.uint32([1, instance])  # the instance that a config with seed 0 gives this run
    optimizer = cmaes.CatCMA(mean=np.zeros(5), sigma=0.1, cat_num=np.full(5, 2), seed=instance)
    for _ in range(budget // optimizer.population_size):
        samples = [optimizer.ask() for _ in range(optimizer.population_size)]
        x, one_hot = map(np.array, zip(*samples, strict=True))
        values = np.asarray(evaluate(key, {"x": x, "c": one_hot.argmax(axis=2)}))
        if values.min() <= TARGET:
            return True
        optimizer.tell(list(zip(samples, values.tolist(), strict=True)))
    return False


def rate(solved):
    low, high = wilson_interval(int(np.sum(solved)), len(solved))
    return f"{np.mean(solved):.2f} ({low:.2f}-{high:.2f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("--instances", type=int, default=100)
    parser.add_argument("--budget", type=int, default=4000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{options.instances} instances, {options.budget} evaluations, cmaes {cmaes.__version__}")
    for folder, name, alpha in CELLS:

        @jax.jit
        def evaluate(key, points, name=name, alpha=alpha):
            return jax.vmap(evojit.problems.get(name, alpha=alpha, key=key).objective)(points)

        ours = load_results(options.results / folder)[f"{name} alpha={alpha}"]["CatCMA"]
        needed = ours.evaluations_to_target[: options.instances]
        theirs = [cmaes_solves(evaluate, instance, options.budget) for instance in range(len(needed))]
        within = (needed >= 0) & (needed <= options.budget)
        print(f"{name} alpha={alpha}: cmaes {rate(theirs)}, evojit {rate(within)}", flush=True)


if __name__ == "__main__":
    main()
