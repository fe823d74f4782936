"""COCO's bbob-mixint suite: `auto`, and `catcmawm` with restarts, beside the packages `cmaes` and `cma`.

    python scripts/quality/coco_mixint.py OUT [--images DIR]

It prints a table and draws coco.png. OUT keeps the finished cells, which are not run again.
"""

import argparse
import contextlib
import functools
import sys
import tempfile
from pathlib import Path

import cma
import cmaes
import cocoex
import jax
import matplotlib.pyplot as plt
import numpy as np

import evojit

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import print_header, print_row

DIMENSIONS = 5, 10, 20, 40, 80, 160
# Each panel is a dimension, the evaluations for each variable, and the instances of each function.
PANELS = (5, 100, 5), (10, 100, 5), (5, 2000, 2), (10, 2000, 5)
TARGETS = np.logspace(2, -8, 51)  # COCO's distances from the optimum
DEVIATION = 0.2  # the peers' first step, in ranges
GROUPS = {"f1-5": (1, 5), "f6-9": (6, 9), "f10-14": (10, 14), "f15-19": (15, 19), "f20-24": (20, 24)}


class Trial:
    """One run on one problem. It notes when each target is reached, and counts nothing past its end."""

    def __init__(self, suite, index, budget):
        self.problem = suite.get_problem(index)
        self.budget = budget
        self.low, self.high = np.array(self.problem.lower_bounds), np.array(self.problem.upper_bounds)
        self.is_integer = np.arange(self.problem.dimension) < self.problem.number_of_integer_variables
        self.optimum = optimal_value(suite, index)
        self.reached_at = np.full(len(TARGETS), np.inf)
        self.evaluations = 0
        self.best = np.inf
        self.is_over = False

    def __call__(self, x):
        if self.is_over:
            return self.best
        value = self.problem(x)
        self.evaluations += 1
        if value < self.best:
            self.best = value
            self.reached_at[(value - self.optimum <= TARGETS) & np.isinf(self.reached_at)] = self.evaluations
        self.is_over = self.evaluations >= self.budget or self.problem.final_target_hit
        return value


def optimal_value(suite, index):
    """cocoex tells the optimum only by writing its place to a file in the working folder."""
    problem = suite.get_problem(index)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        value = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))
    if not problem.final_target_hit:
        raise RuntimeError(f"cocoex gave a point that is not the optimum of {problem.id}")
    problem.free()
    return value


def run_evojit(factory, trials):
    """All problems of one dimension share a space, so they are one batch of ask and tell."""
    low, high, is_integer = trials[0].low, trials[0].high, trials[0].is_integer
    space = (
        evojit.Integer(low[is_integer].astype(int), high[is_integer].astype(int)),
        evojit.Real(low[~is_integer], high[~is_integer]),
    )
    strategy = factory(space, trials[0].budget)
    keys = jax.vmap(jax.random.key)(np.arange(len(trials)))
    states = jax.jit(jax.vmap(strategy.init))(keys)
    tell = jax.jit(jax.vmap(strategy.tell))

    @jax.jit
    def ask(generation, states):
        def ask_one(key, state):
            return strategy.ask(jax.random.fold_in(key, generation), state)

        return jax.vmap(ask_one)(keys, states)

    generation = 0
    while not all(trial.is_over for trial in trials):
        candidates, states = ask(generation, states)
        points = np.concatenate(candidates, axis=2)
        values = [[trial(x) for x in population] for trial, population in zip(trials, points, strict=True)]
        states = tell(states, np.array(values))
        generation += 1


def run_peer(episode, trials):
    """Start in the middle, and after each stop from a uniform point with twice the population."""
    for seed, trial in enumerate(trials):
        rng = np.random.default_rng(seed)
        mean = (trial.low + trial.high) / 2
        population = None  # the peer's default
        while not trial.is_over:
            population = 2 * episode(trial, mean, population, int(rng.integers(1, 2**31)))
            mean = rng.uniform(trial.low, trial.high)


def cmaes_episode(trial, mean, population, seed):
    optimizer = cmaes.CMAwM(
        mean=mean,
        sigma=DEVIATION,
        cov=np.diag((trial.high - trial.low + trial.is_integer) ** 2),
        bounds=np.stack([trial.low, trial.high], axis=1),
        steps=trial.is_integer.astype(float),
        population_size=population,
        seed=seed,
    )
    while True:
        samples = [optimizer.ask() for _ in range(optimizer.population_size)]
        optimizer.tell([(raw, trial(x)) for x, raw in samples])
        if trial.is_over or optimizer.should_stop():
            return optimizer.population_size


def cma_episode(trial, mean, population, seed):
    options = {
        "integer_variables": np.flatnonzero(trial.is_integer).tolist(),
        "bounds": [trial.low.tolist(), trial.high.tolist()],
        "CMA_stds": trial.high - trial.low + trial.is_integer,
        "seed": seed,
        "verbose": -9,
    }
    optimizer = cma.CMAEvolutionStrategy(
        mean, DEVIATION, options | ({"popsize": population} if population else {})
    )
    while True:
        points = optimizer.ask()
        optimizer.tell(points, [trial(x) for x in points])
        if trial.is_over or optimizer.stop():
            return optimizer.popsize


SOLVERS = {
    "auto": functools.partial(run_evojit, evojit.auto),
    "catcmawm": functools.partial(run_evojit, lambda space, _: evojit.with_restarts(evojit.catcmawm(space))),
    "cmaes": functools.partial(run_peer, cmaes_episode),
    "cma": functools.partial(run_peer, cma_episode),
}


def cell(out, solver, dimension, per_variable, instances):
    """The evaluations to each target, of shape (24 functions, instances, targets); inf if never."""
    path = out / f"{solver}-d{dimension}-b{per_variable}-i{instances}.npy"
    if not path.exists():
        suite = cocoex.Suite("bbob-mixint", f"instances: 1-{instances}", f"dimensions: {dimension}")
        trials = [Trial(suite, index, per_variable * dimension) for index in range(len(suite))]
        SOLVERS[solver](trials)
        np.save(path, np.reshape([trial.reached_at for trial in trials], (24, instances, len(TARGETS))))
    return np.load(path)


def table_row(reached_at):
    """Return the percent of targets reached, of problems solved, and of targets reached in each group."""
    percent = 100 * np.isfinite(reached_at)
    by_run = percent.mean(axis=2)
    n_functions, n_instances = by_run.shape
    targets = f"{percent.mean():.1f}"
    if n_instances > 1:
        error = np.sqrt(by_run.var(axis=1, ddof=1).sum() / n_instances) / n_functions
        targets += f" ± {error:.1f}"
    groups = [f"{percent[first - 1 : last].mean():.0f}" for first, last in GROUPS.values()]
    return [targets, f"{percent[..., -1].mean():.0f}", *groups]


def draw(ax, reached_at, dimension, per_variable, solver):
    budgets = np.geomspace(1, per_variable, 200)
    shares = np.searchsorted(np.sort(reached_at, axis=None), budgets * dimension, side="right")
    ax.semilogx(
        budgets, 100 * shares / reached_at.size, label=solver, color=f"C{list(SOLVERS).index(solver)}"
    )
    ax.set(title=f"n = {dimension}, budget {per_variable:,} n", xlim=(1, per_variable), ylim=(0, 100))
    ax.grid(True, alpha=0.3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument(
        "--panel",
        type=int,
        nargs=3,
        action="append",
        metavar=("N", "BUDGET", "INSTANCES"),
        help="the dimension, the evaluations per variable and the instances of each function; repeatable",
    )
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--images", type=Path, metavar="DIR", help="the folder for the plot; by default OUT")
    options = parser.parse_args()
    panels = options.panel or PANELS
    if not all(n in DIMENSIONS and budget > 1 and 1 <= instances <= 15 for n, budget, instances in panels):
        parser.error(f"a panel needs a dimension from {DIMENSIONS}, a budget above 1 and 1 to 15 instances")
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)

    rows = (len(panels) + 1) // 2
    figure, axes = plt.subplots(rows, 2, figsize=(9, 3.2 * rows), squeeze=False, layout="constrained")
    print(f"cocoex {cocoex.__version__}, cmaes {cmaes.__version__}, cma {cma.__version__}")
    print_header("budget", "n", "instances", "solver", "targets", "solved", *GROUPS)
    for ax, (dimension, per_variable, instances) in zip(axes.flat, panels, strict=False):
        for solver in options.solvers:
            reached_at = cell(options.out, solver, dimension, per_variable, instances)
            print_row(f"{per_variable:,} n", dimension, instances, f"`{solver}`", *table_row(reached_at))
            draw(ax, reached_at, dimension, per_variable, solver)
    axes[0, 0].legend()
    figure.supxlabel("evaluations / n")
    figure.supylabel("percent of targets reached")
    figure.savefig((options.images or options.out) / "coco.png", dpi=80)


if __name__ == "__main__":
    main()
