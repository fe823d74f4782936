"""Builds the cells of an experiment from its problems, strategies and settings.

Every cell is checked here, so that a mistake shows before the first one runs.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from evojit import problems
from evojit.experiments.cell import TPE, Cell, Experiment
from evojit.experiments.config import importing, settings, sweeps, values
from evojit.experiments.config.importing import Imported, import_modules
from evojit.experiments.config.reading import parse_toml, read_text
from evojit.experiments.config.sweeps import Catalogue, Variant
from evojit.experiments.execution import assembly, digests, tpe
from evojit.experiments.text import ExperimentError, located
from evojit.space import Layout
from evojit.strategies import registry
from evojit.strategies.base import checked_objectives, checked_reference, whole_number


def read_config(path: Path, modules: Sequence[str] = ()) -> Experiment:
    """Read and check a config file, which may name the problems and strategies of the user's modules.

    A config is data, and none of its content is run. Only the modules are.
    """
    with located(str(path)):
        text = read_text(path)
        document = values.with_known_keys(parse_toml(text), settings.TOP_LEVEL_KEYS)
        shared = settings.shared_settings(document)
    with assembly.precision(shared["precision"]):
        imported = import_modules(modules)  # only now, so that their arrays have the config's precision
        with located(str(path)):
            problem_variants = sweeps.variants(document.get("problems"), problem_catalogue(imported))
            strategy_variants = sweeps.variants(document.get("strategies"), strategy_catalogue(imported))
            return Experiment(text, cells_of(problem_variants, strategy_variants, shared))


def problem_catalogue(imported: Imported | None) -> Catalogue:
    """Return the built-in and imported problems. `imported` is None for `compare`, which imports none."""
    own = {} if imported is None else imported.problems
    return Catalogue(
        key="problems",
        noun="problem",
        names=[*problems.names(), *own],
        options_of=lambda name: {} if name in own else assembly.problem_options(name),
        settings=settings.CELL_SETTINGS,
        top_level_keys=settings.TOP_LEVEL_KEYS,
        own=own,
        advice=None if imported is None else importing.PROBLEM_ADVICE,
    )


def strategy_catalogue(imported: Imported | None) -> Catalogue:
    """Return the built-in and imported strategies, and TPE. `imported` is None for `compare`."""
    own = {} if imported is None else imported.strategies
    known = registry.FACTORIES | own
    return Catalogue(
        key="strategies",
        noun="strategy",
        names=[*importing.STRATEGY_NAMES, *own],
        options_of=lambda name: tpe.OPTIONS if name == TPE else assembly.strategy_options(known[name]),
        settings=settings.CELL_SETTINGS | {"restarts": values.boolean},
        top_level_keys=settings.TOP_LEVEL_KEYS,
        own=own,
        advice=None if imported is None else importing.STRATEGY_ADVICE,
    )


def cells_of(
    problem_variants: list[Variant], strategy_variants: list[Variant], shared: dict[str, Any]
) -> list[Cell]:
    """Return a checked cell for each strategy on each problem.

    `shared` holds the settings of the top level. The caller must have set the experiment's precision.
    """
    sweeps.check_size(len(problem_variants) * len(strategy_variants))
    cells: list[Cell] = []
    for problem in problem_variants:
        with located(problem.place):
            built_problem = problem.own or problems.get(problem.name, **problem.options)
            problem_fields = _fields_of_problem(problem, built_problem)
            problem_settings = settings.overridden(shared, problem.settings)
        for strategy in strategy_variants:
            with located(f"{strategy.place} ({strategy.label} on {problem.label})"):
                cell_settings = settings.overridden(problem_settings, strategy.settings)
                cell_settings = settings.with_budget(cell_settings, problem_fields["n_variables"])
                cell_settings = settings.with_start(cell_settings, built_problem)
                cell = Cell(
                    number=len(cells) + 1,
                    strategy=strategy.name,
                    strategy_label=strategy.label,
                    strategy_options=strategy.options,
                    own_strategy=strategy.own,
                    **problem_fields,
                    **cell_settings,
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


def _fields_of_problem(variant: Variant, problem: problems.Problem) -> dict[str, Any]:
    """Check a problem, and return the fields of `Cell` that describe it."""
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


def _check(cell: Cell, strategy: Variant) -> None:
    """Raise if the cell's strategy, problem and settings do not fit together."""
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
    """Return the cell with the digest of its strategy, if that is a user's own."""
    if cell.own_strategy is None:
        return cell
    return dataclasses.replace(cell, strategy_digest=digests.of_strategy(assembly.strategy_of(cell)))
