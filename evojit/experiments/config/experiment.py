"""A config, checked as a whole and laid out as cells. It is data: reading it runs none of its content."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from evojit import problems
from evojit.experiments.cell import TPE, Cell, Experiment
from evojit.experiments.config import sweeps, values
from evojit.experiments.config.reading import parse_toml, read_text
from evojit.experiments.config.sweeps import Catalogue, Variant
from evojit.experiments.execution import assembly, tpe
from evojit.experiments.text import ExperimentError, choose, located
from evojit.space import Layout
from evojit.strategies import registry

MAX_RUNS = 10_000_000
MAX_EVALUATIONS = 1_000_000_000
STRATEGY_NAMES = [*registry.FACTORIES, TPE]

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
_DEFAULTS = {
    "runs": 1,
    "target": None,
    "mean": None,
    "sigma": None,
    "stop_early": True,
    "seed": 0,
    "precision": "float32",
    "history": 200,
    "data_profile": False,
    "restarts": False,
}
_BUDGETS = {"max_evaluations", "evaluations_per_variable"}


def read_config(path: Path) -> Experiment:
    """The experiment of a config file, every cell of which is known to start."""
    with located(str(path)):
        text = read_text(path)
        return Experiment(text, _cells(parse_toml(text)))


def _cells(document: dict[str, Any]) -> list[Cell]:
    checks = _SETTINGS | _TOP_LEVEL
    top_level_keys = [*checks, "problems", "strategies"]
    document = values.with_known_keys(document, top_level_keys)
    shared = {}
    for key in [key for key in document if key in checks]:
        with located(key):
            shared[key] = checks[key](document[key])
    shared = _overridden(_DEFAULTS, shared)

    problem_variants = sweeps.variants(
        document.get("problems"),
        Catalogue(
            "problems", "problem", problems.names(), assembly.problem_options, _SETTINGS, top_level_keys
        ),
    )
    own = _SETTINGS | {"restarts": values.boolean}
    strategy_variants = sweeps.variants(
        document.get("strategies"),
        Catalogue("strategies", "strategy", STRATEGY_NAMES, strategy_options, own, top_level_keys),
    )
    sweeps.check_size(len(problem_variants) * len(strategy_variants))

    cells: list[Cell] = []
    with assembly.precision(shared["precision"]):
        for problem in problem_variants:
            with located(problem.place):
                built = problems.get(problem.name, **problem.options)
                settings = _overridden(shared, problem.settings)
            for strategy in strategy_variants:
                with located(f"{strategy.place} ({strategy.label} on {problem.label})"):
                    cells.append(_cell(len(cells) + 1, problem, built, strategy, settings))
    return cells


def strategy_options(name: str) -> dict[str, Any]:
    """What a config may set for a strategy or for TPE, with the defaults."""
    return tpe.OPTIONS if name == TPE else assembly.strategy_options(name)


def _overridden(settings: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Either kind of budget replaces both."""
    if overrides.keys() >= _BUDGETS:
        raise ExperimentError("give max_evaluations or evaluations_per_variable, not both")
    dropped = _BUDGETS if _BUDGETS & overrides.keys() else ()
    return {key: value for key, value in settings.items() if key not in dropped} | overrides


def _cell(
    number: int, problem: Variant, built: problems.Problem, strategy: Variant, settings: dict[str, Any]
) -> Cell:
    settings = _overridden(settings, strategy.settings)
    n_variables = Layout(built.space).n_variables
    if "evaluations_per_variable" in settings:
        budget = settings.pop("evaluations_per_variable") * n_variables
        with located(f"evaluations_per_variable times {n_variables} variables"):
            settings["max_evaluations"] = values.whole(budget, 1, MAX_EVALUATIONS)
    if "max_evaluations" not in settings:
        raise ExperimentError("there is no budget; set max_evaluations or evaluations_per_variable")
    cell = Cell(
        number=number,
        problem=problem.name,
        problem_label=problem.label,
        problem_options=problem.options,
        n_variables=n_variables,
        n_constraints=built.n_constraints,
        best_known=built.best_known,
        strategy=strategy.name,
        strategy_label=strategy.label,
        strategy_options=strategy.options,
        reference_point=None if built.reference_point is None else list(built.reference_point),
        **settings,
    )
    if cell.n_objectives > 1:
        needs_one = {
            "target": cell.target is not None,
            "data_profile": cell.data_profile,
            TPE: cell.strategy == TPE,
        }
        for name in filter(needs_one.get, needs_one):
            raise ExperimentError(
                f"{name} is for problems of one objective, but this has {cell.n_objectives}"
            )
    assembly.check_stored_size(cell)
    if cell.strategy != TPE:
        assembly.check(cell)
    elif unused := strategy.settings.keys() & {"restarts", "mean", "sigma", "stop_early"}:
        raise ExperimentError(f"tpe takes no {min(unused)}")
    else:
        tpe.check(cell)
    return cell
