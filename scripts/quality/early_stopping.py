"""`evojit.Staged` beside the same search without stopping, and beside Optuna's TPE under three pruners.

    python scripts/quality/early_stopping.py quality OUT           # it reuses the results that OUT has
    python scripts/quality/early_stopping.py quality OUT --methods staged --again    # after a change
    python scripts/quality/early_stopping.py time

The trainings are those of small_trainings.py. Every method gets the same stages, and begins a trial only
while it could still finish it. The figure is log10 of the least final value.
"""

import argparse
import functools
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optuna

import evojit

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import mean_and_error, print_header, print_row

from quality.small_trainings import STAGES, TRAININGS, Training

BUDGETS = (10, 15, 20, 30)  # in whole trainings
PRUNERS = {
    "median": optuna.pruners.MedianPruner,
    "halving": functools.partial(optuna.pruners.SuccessiveHalvingPruner, min_resource=1, reduction_factor=3),
    "hyperband": functools.partial(optuna.pruners.HyperbandPruner, max_resource=STAGES, reduction_factor=3),
}
# The label of each method's row.
METHODS = {
    "staged": "**`Staged`**",
    "whole": "`auto` without stopping",
    "median": "TPE, median pruner",
    "halving": "TPE, successive halving",
    "hyperband": "TPE, Hyperband",
}

Bests = list[list[float]]  # for each budget, the least final value of each seed


def keys_of(seeds: int) -> jax.Array:
    """The key of each seed's data, which all methods share."""
    return jax.vmap(jax.random.key)(jnp.arange(seeds))


def whole(training: Training) -> Callable[[Any, jax.Array], jax.Array]:
    """The training as a plain objective."""

    def final_value(params: Any, key: jax.Array) -> jax.Array:
        first = training.begin(params, key)
        _, values = jax.lax.scan(lambda carry, _: training.advance(params, carry, key), first, length=STAGES)
        return values[-1]

    return final_value


def with_evojit(training: Training, seeds: int, stops: bool) -> Bests:
    """The default strategy, with all seeds in one call."""
    objective = evojit.Staged(training.begin, training.advance, STAGES) if stops else whole(training)
    search = functools.partial(
        evojit.minimize, objective, training.space, num_runs=seeds, per_run=keys_of(seeds)
    )
    return [search(max_evaluations=budget).best_value.tolist() for budget in BUDGETS]


def suggested(trial: optuna.Trial, name: str, variable: Any) -> np.ndarray:
    """A variable's value as a traced training takes it."""
    if isinstance(variable, evojit.Categorical):
        return np.int32(trial.suggest_categorical(name, range(len(variable.choices))))
    if isinstance(variable, evojit.Integer):
        return np.int32(trial.suggest_int(name, int(variable.low), int(variable.high)))
    low, high = float(np.min(variable.low)), float(np.max(variable.high))
    names = [f"{name}{index}" for index in np.ndindex(variable.shape)]
    reals = [trial.suggest_float(own, low, high, log=variable.log) for own in names]
    return np.reshape(np.float32(reals), variable.shape)


def with_optuna(training: Training, seeds: int, pruner: str) -> Bests:
    """TPE is not told its budget, so the start of a long study serves as each shorter one."""
    begin, advance = jax.jit(training.begin), jax.jit(training.advance)

    def train(study: optuna.Study, key: jax.Array) -> tuple[int, float]:
        """One trial: its stages, and its final value or +inf."""
        trial = study.ask()
        params = {name: suggested(trial, name, variable) for name, variable in training.space.items()}
        carry = begin(params, key)
        for stage in range(1, STAGES + 1):
            carry, value = advance(params, carry, key)
            trial.report(float(value), stage)
            # Optuna ignores a failed trial, but learns to avoid a pruned one.
            if not np.isfinite(value) or (stage < STAGES and trial.should_prune()):
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                return stage, np.inf
        study.tell(trial, float(value))
        return STAGES, float(value)

    def bests_of(seed: int, key: jax.Array) -> list[float]:
        sampler = optuna.samplers.TPESampler(seed=seed)
        study = optuna.create_study(sampler=sampler, pruner=PRUNERS[pruner](), study_name=str(seed))
        spent, best, bests = 0, np.inf, []
        for budget in BUDGETS:
            while spent + STAGES <= budget * STAGES:
                stages, value = train(study, key)
                spent += stages
                best = min(best, value)
            bests.append(best)
        return bests

    return np.transpose([bests_of(seed, key) for seed, key in enumerate(keys_of(seeds))]).tolist()


def log_bests(name: str, method: str, options: argparse.Namespace) -> dict[int, np.ndarray]:
    """Return log10 of each seed's least final value, by budget. The search is run unless OUT has it."""
    path = options.out / f"{name}-{method}-{options.seeds}.json"
    if options.again or not path.exists():
        if method in PRUNERS:
            bests = with_optuna(TRAININGS[name], options.seeds, method)
        else:
            bests = with_evojit(TRAININGS[name], options.seeds, stops=method == "staged")
        path.write_text(json.dumps(bests))
    return dict(zip(BUDGETS, np.log10(json.loads(path.read_text())), strict=True))


def quality(options: argparse.Namespace) -> None:
    """Print a row for each method, with a column for each training and budget."""
    if options.leads and "staged" not in options.methods:
        sys.exit("--leads needs the method staged")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    options.out.mkdir(parents=True, exist_ok=True)
    columns = [(name, budget) for name in options.trainings for budget in options.budgets]
    rows = {}  # by method, an array of shape (columns, seeds)
    for method in options.methods:
        by_training = {name: log_bests(name, method, options) for name in options.trainings}
        rows[method] = np.array([by_training[name][budget] for name, budget in columns])
    if options.leads:
        rows = {method: row - rows["staged"] for method, row in rows.items() if method != "staged"}

    print_header(
        "lead over" if options.leads else "method", *(f"{name}, {budget}" for name, budget in columns)
    )
    for method, row in rows.items():
        print_row(METHODS[method], *(mean_and_error(of_seeds, 3) for of_seeds in row))


def own_time(options: argparse.Namespace) -> None:
    """The time that a search takes besides its stages, on a training whose own cost is next to nothing."""
    training = TRAININGS["late"]
    budget = BUDGETS[-1]

    def train(params: Any) -> Any:
        misfit = (params["capacity"] - 0.9) ** 2 + sum((x - 0.3) ** 2 for x in params["others"])
        speed = params["learning_rate"] * (1 + 4 * misfit)
        for stage in range(1, STAGES + 1):
            yield 0.1 * params["learning_rate"] + 0.2 * misfit + 2.0 ** (-speed * stage)

    def traced(seed: int) -> Any:
        staged = evojit.Staged(training.begin, training.advance, STAGES)
        return evojit.minimize(
            staged, training.space, max_evaluations=budget, seed=seed, num_runs=1, per_run=keys_of(1)
        )

    def generator(seed: int) -> Any:
        staged = evojit.Staged(train, stages=STAGES)
        return evojit.minimize(staged, training.space, max_evaluations=budget, seed=seed, jit=False)

    def reports(seed: int) -> Any:
        optimizer = evojit.Optimizer(training.space, budget, seed=seed, stages=STAGES)
        while optimizer.remaining:
            trial = optimizer.ask()
            values = train(trial.params)
            while optimizer.report(trial, next(values)):
                pass
        return optimizer.result()

    print_header("way", "µs for each stage", "share of the time, if a stage takes 1 ms")
    ways = {"a traced training": traced, "a generator": generator, "`Optimizer.report`": reports}
    for way, search in ways.items():
        search(0)  # which compiles
        times = []
        for seed in range(1, 1 + options.repeats):
            started = time.perf_counter()
            jax.block_until_ready(search(seed))
            times.append((time.perf_counter() - started) / (budget * STAGES))
        own = np.median(times)
        print_row(way, f"{own * 1e6:.0f}", f"{own / (own + 1e-3):.0%}")


def main(arguments: list[str] | None = None) -> None:
    """Run one of the two commands."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    of_quality = commands.add_parser("quality")
    of_quality.set_defaults(command=quality)
    of_quality.add_argument("out", type=Path)
    of_quality.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    of_quality.add_argument("--trainings", nargs="+", choices=TRAININGS, default=list(TRAININGS))
    of_quality.add_argument("--seeds", type=int, default=64)
    of_quality.add_argument(
        "--budgets", nargs="+", type=int, choices=BUDGETS, default=[10, 30], help="to show"
    )
    of_quality.add_argument("--leads", action="store_true", help="show by how much Staged ends lower")
    of_quality.add_argument("--again", action="store_true", help="replace these methods' results")
    of_time = commands.add_parser("time")
    of_time.set_defaults(command=own_time)
    of_time.add_argument("--repeats", type=int, default=9)
    options = parser.parse_args(arguments)
    options.command(options)


if __name__ == "__main__":
    main()
