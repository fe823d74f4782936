"""The host loop in benchmark.py, on 5 variables of each kind. Its workloads count evaluations."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import optuna

import evojit
from evojit.integrations.optuna import EvojitSampler
from speed import peers
from speed.peers import Workload

SIZE = 5
SPACE = {
    "x": evojit.Real(-3, 3, shape=SIZE),
    "z": evojit.Integer(-3, 3, shape=SIZE),
    "c": evojit.Categorical(sizes=[SIZE] * SIZE),
}
WORKERS = 8
MEDIAN_SECONDS = 0.4  # of an evaluation, whose times are log-normal
LOG_DEVIATION = 1.0
AMPLE_BUDGET = 10**7

optuna.logging.set_verbosity(optuna.logging.WARNING)


def objective(params: dict[str, Any]) -> float:
    """A mixed sphere that costs next to nothing."""
    return float(
        sum(x * x for x in params["x"]) + sum(z * z for z in params["z"]) + np.count_nonzero(params["c"])
    )


def busy_shares(evaluations: int, seed: int) -> tuple[float, float]:
    """The share of time that workers spend in the objective, under the default strategy, after compilation.

    Both shares count from the start of the first evaluation. The first ends when the last evaluation starts:
    from then on the budget leaves a free worker nothing to do. The second includes that ramp-down.
    """
    durations = (
        np.random.default_rng(seed).lognormal(np.log(MEDIAN_SECONDS), LOG_DEVIATION, evaluations).tolist()
    )
    spans = []

    def slow(params: dict[str, Any]) -> float:
        began = time.perf_counter()
        time.sleep(durations.pop())
        spans.append((began, time.perf_counter()))
        return objective(params)

    options: dict[str, Any] = {"max_evaluations": evaluations, "seed": seed, "jit": False, "progress": False}
    with ThreadPoolExecutor(WORKERS) as executor:
        evojit.minimize(objective, SPACE, executor=executor, **options)  # compiles
        evojit.minimize(slow, SPACE, executor=executor, **options)
    starts, ends = np.transpose(spans)

    def share(until: float) -> float:
        return (np.minimum(ends, until) - starts).sum() / (WORKERS * (until - starts.min()))

    return share(starts.max()), share(ends.max())


def untraced(count: int) -> Workload:
    """A whole call of `minimize`, with its result."""
    options: dict[str, Any] = {"strategy": "catcmawm", "jit": False, "stop_early": False, "progress": False}
    return Workload(lambda: evojit.minimize(objective, SPACE, max_evaluations=count, **options), count)


def optimizer(count: int, recorded: int) -> Workload:
    """More trials of an `Optimizer` that has so many already.

    Noise keeps the search moving. A converged one would mostly propose points whose values are known.
    """
    search = evojit.Optimizer(SPACE, AMPLE_BUDGET, strategy="catcmawm")
    random = np.random.default_rng(0)

    def go_on(trials: int) -> None:
        for _ in range(trials):
            trial = search.ask()
            search.tell(trial, objective(trial.params) + random.normal())

    go_on(recorded)
    return Workload(lambda: go_on(count), count)


def study(count: int, recorded: int) -> Workload:
    """More trials of a study in memory that has so many already, with Optuna's own cost."""
    found = optuna.create_study(sampler=EvojitSampler(seed=0))
    if recorded:  # copies of one trial are far quicker to add than to run; the first call replays them
        found.optimize(_suggested, n_trials=1)
        found.add_trials([found.trials[0]] * (recorded - 1))
    return Workload(lambda: found.optimize(_suggested, n_trials=count), count)


def tpe(count: int) -> Workload:
    """A new study with Optuna's default sampler, whose cost for a trial grows with their number."""

    def call() -> None:
        optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0)).optimize(_suggested, n_trials=count)

    return Workload(call, count)


def cmaes_catcmawm(count: int) -> Workload:
    """`cmaes.CatCMAwM`, which has the same default population."""
    population = evojit.catcmawm(SPACE).population_size
    generations = max(count // population, 1)
    workload = peers.with_best_blas(peers.cmaes_catcmawm(SIZE, generations))
    return workload._replace(generations=generations * population)


def _suggested(trial: optuna.Trial) -> float:
    return objective(
        {
            "x": [trial.suggest_float(f"x{i}", -3, 3) for i in range(SIZE)],
            "z": [trial.suggest_int(f"z{i}", -3, 3) for i in range(SIZE)],
            "c": [trial.suggest_categorical(f"c{i}", range(SIZE)) for i in range(SIZE)],
        }
    )
