"""The settings of an experiment: their keys, checks and defaults, and how one level overrides another.

A *setting* is a key that means the same for every problem and strategy, such as `runs`. An *option* belongs
to one problem or strategy, such as `alpha`. A problem's table overrides the settings of the top level, and a
strategy's table overrides both.
"""

import numbers
from collections.abc import Callable
from typing import Any

from evojit.experiments.cell import DEFAULT_START, PROBLEMS_START
from evojit.experiments.config import values
from evojit.experiments.execution import assembly
from evojit.experiments.text import ExperimentError, choose, located
from evojit.problems import Problem
from evojit.problems.starts import UniformMean

MAX_RUNS = 10_000_000
MAX_EVALUATIONS = 1_000_000_000

# The check of each setting that may stand at the top level, or in the table of a problem or a strategy.
CELL_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "runs": lambda value: values.whole(value, 1, MAX_RUNS),
    "max_evaluations": lambda value: values.whole(value, 1, MAX_EVALUATIONS),
    "evaluations_per_variable": lambda value: values.whole(value, 1, MAX_EVALUATIONS),
    "target": values.number,
    "mean": values.mean,
    "sigma": values.sigma,
    "stop_early": values.boolean,
}
# The check of each setting that may stand only at the top level.
_EXPERIMENT_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "seed": lambda value: values.whole(value, 0, 2**31 - 1),
    "precision": lambda value: choose(values.text(value), ["float32", "float64"], "precision"),
    "history": lambda value: values.whole(value, 2, assembly.MAX_HISTORY),
    "data_profile": values.boolean,
}
TOP_LEVEL_KEYS = [*CELL_SETTINGS, *_EXPERIMENT_SETTINGS, "problems", "strategies"]
_DEFAULTS = {
    "runs": 1,
    "target": None,
    "stop_early": True,
    "seed": 0,
    "precision": "float32",
    "history": 200,
    "data_profile": False,
    "restarts": False,
}
_BUDGET_KEYS = {"max_evaluations", "evaluations_per_variable"}


def shared_settings(given: dict[str, Any]) -> dict[str, Any]:
    """Check the settings of the top level, and return them with defaults for those that are not given."""
    checks = CELL_SETTINGS | _EXPERIMENT_SETTINGS
    checked = {}
    for key, value in given.items():
        if key in checks:
            with located(key):
                checked[key] = checks[key](value)
    return overridden(_DEFAULTS, checked)


def overridden(settings: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the settings with the overrides applied. A new budget replaces the old one, of either kind."""
    if overrides.keys() >= _BUDGET_KEYS:
        raise ExperimentError("give max_evaluations or evaluations_per_variable, not both")
    dropped = _BUDGET_KEYS if _BUDGET_KEYS & overrides.keys() else ()
    return {key: value for key, value in settings.items() if key not in dropped} | overrides


def with_budget(settings: dict[str, Any], n_variables: int) -> dict[str, Any]:
    """Return the settings with the budget as `max_evaluations`, in whichever way it was given."""
    if "max_evaluations" in settings:
        return settings
    if "evaluations_per_variable" not in settings:
        raise ExperimentError("there is no budget; set max_evaluations or evaluations_per_variable")
    with located(f"evaluations_per_variable times {n_variables} variables"):
        budget = values.whole(settings["evaluations_per_variable"] * n_variables, 1, MAX_EVALUATIONS)
    return overridden(settings, {"max_evaluations": budget})


def with_start(settings: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """Return the settings with `mean` and `sigma` in the form in which a cell holds them.

    One that is not given is taken from the problem, and named in `inherited`. "default" becomes None.
    """
    of_problem = {"mean": _stored_mean(problem.mean), "sigma": _stored_sigma(problem.sigma)}
    inherited = {key: value for key, value in of_problem.items() if key not in settings}
    defaults = {key: None for key in of_problem if settings.get(key) == DEFAULT_START}
    return settings | inherited | defaults | {"inherited": tuple(inherited)}


def _stored_mean(mean: Any) -> Any:
    """Return a problem's mean as plain data.

    A range is stored as a config gives it, so a config that repeats the problem's range has the same cell.
    """
    if isinstance(mean, UniformMean):
        return {"low": mean.low, "high": mean.high}
    return None if mean is None else PROBLEMS_START


def _stored_sigma(sigma: Any) -> Any:
    """Return a problem's sigma as plain data."""
    if isinstance(sigma, numbers.Real):
        return float(sigma)
    return None if sigma is None else PROBLEMS_START
