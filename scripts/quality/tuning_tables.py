"""`auto` beside Optuna's samplers on the real training results of the package `simple-hpo-bench`.

    python scripts/quality/tuning_tables.py                       # the tasks that nothing was tuned on
    python scripts/quality/tuning_tables.py --tasks tuning        # the first task of each table
    python scripts/quality/tuning_tables.py --solvers gp --runs 12 --budgets 50

Ordered settings are integer indices. In one search a setting always gives the same one of its recorded
trainings. The score is the rank, by mean result, of the setting with the best value seen; 1 is perfect.
"""

import argparse
import functools
import sys
from pathlib import Path

import hpo_benchmarks
import jax
import jax.numpy as jnp
import numpy as np
import optuna

import evojit

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import print_header, print_row

TABLES = {
    "HPOLib": hpo_benchmarks.HPOLib,
    "NAS-Bench-201": hpo_benchmarks.NASBench201,
    "HPOBench": hpo_benchmarks.HPOBench,
}
TASKS = {"tuning": slice(1), "held-out": slice(1, None), "all": slice(None)}


@functools.cache
def load(table, task):
    """The recorded losses by setting and training, padded with NaN; and each setting's rank."""
    bench = TABLES[table](task)
    ((metric, direction),) = bench.directions.items()
    shape = tuple(map(len, bench.search_space.values()))
    rows = [bench._dataset["".join(map(str, index))][metric] for index in np.ndindex(shape)]
    longest = max(map(len, rows))
    losses = np.array([[*row, *[np.nan] * (longest - len(row))] for row in rows])
    losses *= 1 if direction == "minimize" else -1
    means = np.nanmean(losses, axis=1)
    return losses, 1 + np.searchsorted(np.sort(means), means)


def one_training_each(losses, seed):
    choice = np.random.default_rng(seed).integers(np.isfinite(losses).sum(1))
    return losses[np.arange(len(losses)), choice]


def settings(table):
    """The number of values of each setting, and whether they are ordered."""
    bench = TABLES[table]
    return [(len(values), bench.param_types[name] is not str) for name, values in bench.search_space.items()]


def look_up(shape, params, values):
    return values[jnp.ravel_multi_index(params, shape, mode="clip")]


def run_auto(table, values, budget, population_size=None):
    space = tuple(
        evojit.Integer(0, n - 1) if ordered else evojit.Categorical(n) for n, ordered in settings(table)
    )
    shape = tuple(n for n, _ in settings(table))
    result = evojit.minimize(
        functools.partial(look_up, shape),
        space,
        max_evaluations=budget,
        num_runs=len(values),
        per_run=values,
        strategy=functools.partial(evojit.auto, population_size=population_size),
    )
    return np.ravel_multi_index(jax.device_get(result.best_params), shape)


def run_optuna(sampler, table, values, budget):
    shape = tuple(n for n, _ in settings(table))

    def objective(own, trial):
        index = [
            trial.suggest_int(str(i), 0, n - 1) if ordered else trial.suggest_categorical(str(i), range(n))
            for i, (n, ordered) in enumerate(settings(table))
        ]
        return own[np.ravel_multi_index(index, shape)]

    found = []
    for seed, own in enumerate(values):
        study = optuna.create_study(sampler=sampler(seed=seed))
        study.optimize(functools.partial(objective, own), n_trials=budget)
        found.append(np.ravel_multi_index(list(study.best_params.values()), shape))
    return np.array(found)


SOLVERS = {
    "auto": run_auto,
    "auto-8": functools.partial(run_auto, population_size=8),
    "tpe": functools.partial(run_optuna, optuna.samplers.TPESampler),
    "random": functools.partial(run_optuna, optuna.samplers.RandomSampler),
    "gp": functools.partial(run_optuna, optuna.samplers.GPSampler),
}
LABELS = {
    "auto": "`auto`",
    "auto-8": "`auto`, population 8",
    "tpe": "`TPESampler`",
    "random": "random search",
    "gp": "`GPSampler`",
}


def mean_rank(table, task_set, solver, budget, n_runs):
    """Return the geometric mean of the ranks that a solver finds, ± its standard error."""
    tasks = TABLES[table].available_dataset_names[TASKS[task_set]]
    runs = [load(table, tasks[run % len(tasks)]) for run in range(n_runs)]
    values = np.array([one_training_each(losses, seed) for seed, (losses, _) in enumerate(runs)])
    found = SOLVERS[solver](table, values, budget)
    logs = np.log([ranks[setting] for (_, ranks), setting in zip(runs, found, strict=True)])
    rank = np.exp(logs.mean())
    error = rank * logs.std(ddof=1) / np.sqrt(len(logs))
    digits = 1 if rank < 100 else 0
    return f"{rank:.{digits}f} ± {error:.{digits}f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tasks", choices=TASKS, default="held-out")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=["auto", "auto-8", "tpe", "random"])
    parser.add_argument("--budgets", nargs="+", type=int, default=[50, 200])
    parser.add_argument("--runs", type=int, default=84, help="for each table, shared among its tasks")
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    columns = [(table, budget) for table in options.tables for budget in options.budgets]
    print_header("search", "runs", *(f"{table}, {budget}" for table, budget in columns))
    for solver in options.solvers:
        cells = [mean_rank(table, options.tasks, solver, budget, options.runs) for table, budget in columns]
        print_row(LABELS[solver], options.runs, *cells)


if __name__ == "__main__":
    main()
