"""`auto` beside Optuna's samplers and SMAC3 on two real trainings, at 30 and 60 trials.

    python scripts/quality/real_trainings.py OUT                              # evojit, TPE and random search
    python scripts/quality/real_trainings.py OUT --methods gp                 # needs PyTorch
    python scripts/quality/real_trainings.py OUT --methods smac --smac-python PYTHON
    python scripts/quality/real_trainings.py OUT --methods evojit --again     # after a change to evojit
    python scripts/quality/real_trainings.py OUT --methods                    # only print what OUT holds

Both trainings use scikit-learn's handwritten digits (Alpaydin and Kaynak, UCI repository), which each seed
splits anew. `network` is the classifier of tune_digits.py. `trees` tells odd digits from even ones with one
of two kinds of boosted trees, each with settings of its own.

Every method has its defaults, and minimises log10 of the validation cross-entropy. The figure is the least
value seen. OUT keeps a file for each run, and the table shows all methods that it holds.
"""

import argparse
import functools
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optuna
from sklearn.ensemble import GradientBoostingClassifier, HistGradientBoostingClassifier
from sklearn.metrics import log_loss
from threadpoolctl import threadpool_limits

import evojit

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from examples import tune_digits
from tables import mean_and_error, print_header, print_row

BUDGETS = (30, 60)
WORST_LOSS = 10.0  # stands for a greater loss or a NaN, since the methods differ in how they take failures
N_TREES = 20
N_TREE_IMAGES = 600  # with N_TREES, this keeps a training near a tenth of a second
BRANCH = "branch"  # the name of the setting that says which branch is chosen
LABELS = {
    "evojit": "`auto`",
    "tpe": "`TPESampler`",
    "gp": "`GPSampler`",
    "random": "random search",
    "smac": "SMAC3",
}

Config = dict[str, Any]  # the values of the settings that apply, by name
Objective = Callable[[Config], float]


class Setting(NamedTuple):
    """A hyperparameter, in a form from which each library's space can be made."""

    name: str
    kind: str  # "real", "integer" or "category"
    values: tuple[Any, ...]  # the two bounds, or the labels
    log: bool = False
    branch: str | None = None  # the only branch in which it applies


class Training(NamedTuple):
    """A model to tune. If it has branches, the setting that chooses one comes first."""

    settings: list[Setting]
    loss: Callable[[Config, tune_digits.Task], float]


# The trainings

_compiled_network_loss = jax.jit(tune_digits.validation_loss)


def network_loss(config: Config, task: tune_digits.Task) -> float:
    """The validation cross-entropy of the Flax classifier."""
    indices = {name: labels.index(config[name]) for name, labels in tune_digits.CHOICES.items()}
    return float(_compiled_network_loss(config | indices, task))


def trees_loss(config: Config, task: tune_digits.Task) -> float:
    """The validation cross-entropy of boosted trees that tell odd digits from even ones."""
    images, digits = jax.device_get(task.train)
    validation_images, validation_digits = jax.device_get(task.validation)
    options = {name: value for name, value in config.items() if name != BRANCH}
    if config[BRANCH] == "leafwise":
        model = HistGradientBoostingClassifier(max_iter=N_TREES, random_state=0, **options)
    else:
        model = GradientBoostingClassifier(n_estimators=N_TREES, random_state=0, **options)

    with np.errstate(over="ignore", invalid="ignore"):  # a large learning rate can diverge
        model.fit(images[:N_TREE_IMAGES], digits[:N_TREE_IMAGES] % 2)
        probabilities = model.predict_proba(validation_images)
    if not np.isfinite(probabilities).all():
        return np.nan
    return float(log_loss(validation_digits % 2, probabilities))


TRAININGS = {
    "network": Training(
        [
            *(Setting(name, "real", bounds, log=True) for name, bounds in tune_digits.LOG_RANGES.items()),
            Setting("width", "integer", tune_digits.WIDTHS),
            *(Setting(name, "category", tuple(labels)) for name, labels in tune_digits.CHOICES.items()),
        ],
        network_loss,
    ),
    "trees": Training(
        [
            Setting(BRANCH, "category", ("leafwise", "depthwise")),
            Setting("learning_rate", "real", (0.01, 2.0), log=True),
            Setting("min_samples_leaf", "integer", (1, 100), log=True),
            Setting("max_features", "real", (0.02, 1.0), log=True),
            Setting("max_leaf_nodes", "integer", (2, 32), log=True, branch="leafwise"),
            Setting("l2_regularization", "real", (1e-3, 100.0), log=True, branch="leafwise"),
            Setting("max_depth", "integer", (1, 8), branch="depthwise"),
            Setting("subsample", "real", (0.2, 1.0), branch="depthwise"),
            Setting("loss", "category", ("log_loss", "exponential"), branch="depthwise"),
        ],
        trees_loss,
    ),
}


# The methods. Each calls the objective `budget` times, one trial after another.


def evojit_space(settings: list[Setting]) -> dict[str, Any]:
    """The settings as a space, with the branches in a `Choice`."""

    def variable(setting: Setting) -> Any:
        if setting.name == BRANCH:
            return evojit.Choice({branch: variables_of(branch) for branch in setting.values})
        if setting.kind == "category":
            return evojit.Categorical(list(setting.values))
        number = evojit.Real if setting.kind == "real" else evojit.Integer
        return number(*setting.values, log=setting.log)

    def variables_of(branch: str | None) -> dict[str, Any]:
        return {setting.name: variable(setting) for setting in settings if setting.branch == branch}

    return variables_of(None)


def search_with_evojit(settings: list[Setting], objective: Objective, budget: int, seed: int) -> None:
    """`minimize` with a Python objective."""

    def nested_objective(params: dict[str, Any]) -> float:
        if BRANCH not in params:
            return objective(params)
        chosen = params[BRANCH]["choice"]
        return objective(params | params[BRANCH][chosen] | {BRANCH: chosen})

    space = evojit_space(settings)
    evojit.minimize(nested_objective, space, max_evaluations=budget, seed=seed, jit=False, progress=False)


def search_with_optuna(
    sampler: Callable[..., Any], settings: list[Setting], objective: Objective, budget: int, seed: int
) -> None:
    """A study that suggests only the settings of the chosen branch."""

    def suggest(trial: optuna.Trial, setting: Setting) -> Any:
        if setting.kind == "category":
            return trial.suggest_categorical(setting.name, setting.values)
        low, high = setting.values
        suggest_number = trial.suggest_float if setting.kind == "real" else trial.suggest_int
        return suggest_number(setting.name, low, high, log=setting.log)

    def trial_objective(trial: optuna.Trial) -> float:
        config: Config = {}
        for setting in settings:
            if setting.branch in (None, config.get(BRANCH)):
                config[setting.name] = suggest(trial, setting)
        return objective(config)

    study = optuna.create_study(sampler=sampler(seed=seed))
    study.optimize(trial_objective, n_trials=budget)


def search_with_smac(
    python: str, settings: list[Setting], objective: Objective, budget: int, seed: int
) -> None:
    """SMAC3 in another interpreter, which prints configurations and reads their values."""
    described = [setting._asdict() for setting in settings]
    request = {"settings": described, "selector": BRANCH, "budget": budget, "seed": seed}
    command = [python, str(Path(__file__).with_name("smac_search.py")), json.dumps(request)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        for line in process.stdout:
            value = objective(json.loads(line))
            print(value, file=process.stdin, flush=True)
    if process.returncode:
        raise RuntimeError(f"SMAC3 ended with status {process.returncode}; its own error is above")


class Method(NamedTuple):
    """A search. If it is not told the budget, the start of a long run serves as the shorter run."""

    search: Callable[[list[Setting], Objective, int, int], None]
    uses_budget: bool


def methods(smac_python: str = "") -> dict[str, Method]:
    """By name. SMAC3 uses the budget to size its initial design."""

    def of_optuna(sampler: Callable[..., Any]) -> Method:
        return Method(functools.partial(search_with_optuna, sampler), uses_budget=False)

    return {
        "evojit": Method(search_with_evojit, uses_budget=True),
        "tpe": of_optuna(optuna.samplers.TPESampler),
        "gp": of_optuna(optuna.samplers.GPSampler),
        "random": of_optuna(optuna.samplers.RandomSampler),
        "smac": Method(functools.partial(search_with_smac, smac_python), uses_budget=True),
    }


# Runs and their files


def trial_values(training: Training, method: Method, budget: int, seed: int) -> list[float]:
    """One run: the value of each of its trials, in order."""
    task, _ = tune_digits.load(seed)
    values: list[float] = []

    def objective(config: Config) -> float:
        loss = np.fmin(training.loss(config, task), WORST_LOSS)
        values.append(float(np.log10(loss)))
        return values[-1]

    with threadpool_limits(1):
        method.search(training.settings, objective, budget, seed)
    return values


def path_of(out: Path, training: str, method: str, budget: int, seed: int) -> Path:
    """The file of one run."""
    return out / f"{training}-{method}-b{budget}-s{seed}.json"


def run_seed(training: Training, method: Method, seed: int, paths: dict[int, Path]) -> None:
    """Write the run of each budget in `paths`."""
    values: list[float] = []
    for budget in sorted(paths, reverse=True):
        if method.uses_budget or not values:
            values = trial_values(training, method, budget, seed)
        unfinished = paths[budget].with_suffix(".part")
        unfinished.write_text(json.dumps(values[:budget]))
        unfinished.replace(paths[budget])


def least_value(path: Path) -> float:
    """Of one run."""
    return min(json.loads(path.read_text()))


def table_cell(paths: list[Path]) -> str:
    """The mean least value of the runs that are there, its standard error, and their number."""
    least = np.array([least_value(path) for path in paths if path.exists()])
    if least.size < 2:
        return ""
    return f"{mean_and_error(least, 3)} ({least.size})"


def lead_cell(own: list[Path], others: list[Path]) -> str:
    """By how much evojit ends lower on the same seeds. Most of the spread between seeds is their splits'."""
    pairs = [pair for pair in zip(own, others, strict=True) if all(path.exists() for path in pair)]
    leads = np.array([least_value(other) - least_value(path) for path, other in pairs])
    return mean_and_error(leads, 3) if leads.size > 1 else ""


def print_table(out: Path, trainings: list[str], budgets: list[int], seeds: range, with_leads: bool) -> None:
    """Print a row for each method that has results and, if asked, one for the lead of evojit over it."""
    columns = [(training, budget) for training in trainings for budget in budgets]
    print("Least log10 validation loss: mean ± standard error (seeds).\n")
    print_header("search", *(f"{training}, {budget} trials" for training, budget in columns))

    def paths_of(method: str) -> list[list[Path]]:
        return [
            [path_of(out, training, method, budget, seed) for seed in seeds] for training, budget in columns
        ]

    rows = {label: list(map(table_cell, paths_of(method))) for method, label in LABELS.items()}
    if with_leads:
        for peer in [method for method in LABELS if method != "evojit"]:
            rows[f"lead over {LABELS[peer]}"] = list(map(lead_cell, paths_of("evojit"), paths_of(peer)))
    for name, cells in rows.items():
        if any(cells):
            print_row(name, *cells)


def main() -> None:
    """Make the runs that OUT lacks, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--methods", nargs="*", choices=methods(), default=["evojit", "tpe", "random"])
    parser.add_argument("--trainings", nargs="+", choices=TRAININGS, default=list(TRAININGS))
    parser.add_argument("--budgets", nargs="+", type=int, default=list(BUDGETS))
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--smac-python", metavar="PYTHON", help="an interpreter that has the package smac")
    parser.add_argument("--again", action="store_true", help="first delete these methods' runs from OUT")
    parser.add_argument("--leads", action="store_true", help="also show by how much evojit ends lower")
    options = parser.parse_args()
    if options.seeds < 2:
        parser.error("--seeds must be at least 2, for a standard error")
    if min(options.budgets) < 1:
        parser.error("--budgets must be positive")
    if "smac" in options.methods and not options.smac_python:
        parser.error("the method smac needs --smac-python")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    options.out.mkdir(parents=True, exist_ok=True)

    runs = [(training, method) for method in options.methods for training in options.trainings]
    if options.again:
        # All at once, so that an interrupted call leaves no mixture of old and new runs.
        for training, method in runs:
            for path in options.out.glob(f"{training}-{method}-b*-s*.json"):
                path.unlink()

    available = methods(options.smac_python)
    for training, method in runs:
        for seed in range(options.seeds):
            paths = {b: path_of(options.out, training, method, b, seed) for b in options.budgets}
            missing = {budget: path for budget, path in paths.items() if not path.exists()}
            run_seed(TRAININGS[training], available[method], seed, missing)
    print_table(options.out, options.trainings, options.budgets, range(options.seeds), options.leads)


if __name__ == "__main__":
    main()
