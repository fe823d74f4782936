"""From problems, strategies and settings to cells, each checked before any of them runs."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from evojit import problems
from evojit.experiments.cell import DEFAULT_START, PROBLEMS_START, TPE, Cell
from evojit.experiments.config import importing, sweeps, values
from evojit.experiments.config.importing import Imported
from evojit.experiments.config.sweeps import Catalogue, Variant
from evojit.experiments.execution import assembly, digests, tpe
from evojit.experiments.text import ExperimentError, choose, located
from evojit.problems.starts import UniformMean
from evojit.space import Layout
from evojit.strategies import registry
from evojit.strategies.base import checked_objectives, checked_reference, whole_number

MAX_RUNS = 10_000_000
MAX_EVALUATIONS = 1_000_000_000

# The top level sets these for all cells, and a problem's or a strategy's table for its own.
_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "runs": lambda value: values.whole(value, 1, MAX_RUNS),
    "max_evaluations": lambda value: values.whole(value, 1, MAX_EVALUATIONS),
    "evaluations_per_variable": lambda value: values.whole(value, 1, MAX_EVALUATIONS),
    "target": values.number,
    "mean": values.mean,
    "sigma": values.sigma,
    "stop_early": values.boolean,
}
_TOP_LEVEL: dict[str, Callable[[Any], Any]] = {
    "seed": lambda value: values.whole(value, 0, 2**31 - 1),
    "precision": lambda value: choose(values.text(value), ["float32", "float64"], "precision"),
    "history": lambda value: values.whole(value, 2, assembly.MAX_HISTORY),
    "data_profile": values.boolean,
}
TOP_LEVEL_KEYS = [*_SETTINGS, *_TOP_LEVEL, "problems", "strategies"]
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
_BUDGETS = {"max_evaluations", "evaluations_per_variable"}


def shared_settings(given: dict[str, Any]) -> dict[str, Any]:
    """The settings of the top level, checked and laid over the defaults."""
    checks = _SETTINGS | _TOP_LEVEL
    checked = {}
    for key in [key for key in given if key in checks]:
        with located(key):
            checked[key] = checks[key](given[key])
    return _overridden(_DEFAULTS, checked)


def problem_catalogue(imported: Imported | None) -> Catalogue:
    """The built-in and imported problems. `imported` is None for `compare`, which has no `--import`."""
    own = {} if imported is None else imported.problems
    return Catalogue(
        key="problems",
        noun="problem",
        names=[*problems.names(), *own],
        options_of=lambda name: {} if name in own else assembly.problem_options(name),
        settings=_SETTINGS,
        top_level_keys=TOP_LEVEL_KEYS,
        own=own,
        advice=None if imported is None else importing.PROBLEM_ADVICE,
    )


def strategy_catalogue(imported: Imported | None) -> Catalogue:
    """The built-in and imported strategies, and TPE. `imported` is None for `compare`."""
    own = {} if imported is None else imported.strategies
    known = registry.FACTORIES | own
    return Catalogue(
        key="strategies",
        noun="strategy",
        names=[*importing.STRATEGY_NAMES, *own],
        options_of=lambda name: tpe.OPTIONS if name == TPE else assembly.strategy_options(known[name]),
        settings=_SETTINGS | {"restarts": values.boolean},
        top_level_keys=TOP_LEVEL_KEYS,
        own=own,
        advice=None if imported is None else importing.STRATEGY_ADVICE,
    )


def cells_of(
    problem_variants: list[Variant], strategy_variants: list[Variant], shared: dict[str, Any]
) -> list[Cell]:
    """Each strategy on each problem. Call it in the precision of the experiment."""
    sweeps.check_size(len(problem_variants) * len(strategy_variants))
    cells: list[Cell] = []
    for problem in problem_variants:
        with located(problem.place):
            built = problem.own or problems.get(problem.name, **problem.options)
            fields = _fields_of_problem(problem, built)
            settings = _overridden(shared, problem.settings)
        for strategy in strategy_variants:
            with located(f"{strategy.place} ({strategy.label} on {problem.label})"):
                own_settings = _overridden(settings, strategy.settings)
                cell = Cell(
                    number=len(cells) + 1,
                    strategy=strategy.name,
                    strategy_label=strategy.label,
                    strategy_options=strategy.options,
                    own_strategy=strategy.own,
                    **fields,
                    **_with_start(_with_budget(own_settings, fields["n_variables"]), built),
                )
                _check(cell, strategy)
                cells.append(_with_strategy_digest(cell))
    return cells


def with_own_code(cell: Cell, imported: Imported) -> Cell:
    """Attach the user's problem and strategy to a stored cell. Raise if either has changed since."""
    own_problem = None if cell.problem_digest is None else _imported(imported.problems, cell.problem)
    own_strategy = None if cell.strategy_digest is None else _imported(imported.strategies, cell.strategy)
    runnable = dataclasses.replace(cell, own_problem=own_problem, own_strategy=own_strategy)
    if own_problem is not None and digests.of_problem(own_problem) != cell.problem_digest:
        raise ExperimentError(f"the problem {cell.problem!r} has changed since cell {cell.number} ran")
    if _with_strategy_digest(runnable) != cell:
        raise ExperimentError(f"the strategy {cell.strategy!r} has changed since cell {cell.number} ran")
    return runnable


def _imported(known: dict[str, Any], name: str) -> Any:
    if name not in known:
        raise ExperimentError(f"{name!r} is not built in; pass --import with the module that defines it")
    return known[name]


def _overridden(settings: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """The settings with the overrides applied. A new budget replaces the old one, of either kind."""
    if overrides.keys() >= _BUDGETS:
        raise ExperimentError("give max_evaluations or evaluations_per_variable, not both")
    dropped = _BUDGETS if _BUDGETS & overrides.keys() else ()
    return {key: value for key, value in settings.items() if key not in dropped} | overrides


def _fields_of_problem(variant: Variant, problem: problems.Problem) -> dict[str, Any]:
    """What all cells of one problem share, as plain data."""
    n_constraints = whole_number("n_constraints", problem.n_constraints, 0)
    n_objectives = checked_objectives(problem.n_objectives)
    if n_objectives > 1 and problem.reference_point is None:
        raise ExperimentError(
            "several objectives need a reference_point, against which all runs are measured"
        )
    reference_point = None
    if checked_reference(problem.reference_point, n_objectives) is not None:
        reference_point = [float(value) for value in np.asarray(problem.reference_point)]
    with located("best_known"):
        best_known = None if problem.best_known is None else values.number(problem.best_known)
    return {
        "problem": variant.name,
        "problem_label": variant.label,
        "problem_options": variant.options,
        "n_variables": Layout(problem.space).n_variables,
        "n_constraints": n_constraints,
        "best_known": best_known,
        "reference_point": reference_point,
        "problem_digest": None if variant.own is None else digests.of_problem(problem),
        "own_problem": variant.own,
    }


def _with_budget(settings: dict[str, Any], n_variables: int) -> dict[str, Any]:
    """The settings with `max_evaluations`, in whichever way the budget was given."""
    if "max_evaluations" in settings:
        return settings
    if "evaluations_per_variable" not in settings:
        raise ExperimentError("there is no budget; set max_evaluations or evaluations_per_variable")
    with located(f"evaluations_per_variable times {n_variables} variables"):
        budget = values.whole(settings["evaluations_per_variable"] * n_variables, 1, MAX_EVALUATIONS)
    return _overridden(settings, {"max_evaluations": budget})


def _with_start(settings: dict[str, Any], problem: problems.Problem) -> dict[str, Any]:
    """The settings with `mean` and `sigma`. Each is the problem's unless it was given."""
    of_problem = {"mean": _stored_mean(problem.mean), "sigma": _stored_sigma(problem.sigma)}
    inherited = {key: value for key, value in of_problem.items() if key not in settings}
    defaults = {key: None for key in of_problem if settings.get(key) == DEFAULT_START}
    return settings | inherited | defaults | {"inherited": tuple(inherited)}


def _stored_mean(mean: Any) -> Any:
    """A problem's mean as plain data.

    A range is stored as a config gives it, so a config that repeats the problem's range has the same cell.
    """
    if isinstance(mean, UniformMean):
        return {"low": mean.low, "high": mean.high}
    return None if mean is None else PROBLEMS_START


def _stored_sigma(sigma: Any) -> Any:
    if isinstance(sigma, numbers.Real):
        return float(sigma)
    return None if sigma is None else PROBLEMS_START


def _check(cell: Cell, strategy: Variant) -> None:
    needs_one_objective = {
        "target": cell.target is not None,
        "data_profile": cell.data_profile,
        TPE: cell.is_tpe,
    }
    for name, is_set in needs_one_objective.items():
        if is_set and cell.n_objectives > 1:
            raise ExperimentError(
                f"{name} is for problems of one objective, but this has {cell.n_objectives}"
            )
    assembly.check_stored_size(cell)
    if not cell.is_tpe:
        assembly.check(cell)
    elif unused := strategy.settings.keys() & {"restarts", "mean", "sigma", "stop_early"}:
        raise ExperimentError(f"tpe takes no {min(unused)}")
    else:
        tpe.check(cell)


def _with_strategy_digest(cell: Cell) -> Cell:
    if cell.own_strategy is None:
        return cell
    return dataclasses.replace(cell, strategy_digest=digests.of_strategy(assembly.strategy_of(cell)))
