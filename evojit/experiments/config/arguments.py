"""Turns the `problems` and `strategies` arguments of `compare` into the variants that `sweeps.py` defines.

Each argument is a dict of entries by label, a list of entries, or a single entry.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from evojit.experiments.config import sweeps
from evojit.experiments.config.experiment import problem_catalogue, strategy_catalogue
from evojit.experiments.config.sweeps import Catalogue, Variant
from evojit.experiments.text import ExperimentError, brief, located
from evojit.problems import Problem
from evojit.strategies import registry
from evojit.strategies.base import Strategy

# A function that returns the name of a user's object, or raises if it is of the wrong kind.
Naming = Callable[[Any], str]


def problem_variants(problems: Any) -> list[Variant]:
    """Return the variants of `problems`, whose entries are names, tables or `Problem` objects."""
    return _variants(problems, problem_catalogue(None), _name_of_problem)


def strategy_variants(strategies: Any) -> list[Variant]:
    """Return the variants of `strategies`, whose entries are names, tables, factories or strategies."""
    return _variants(strategies, strategy_catalogue(None), _name_of_strategy)


def _variants(given: Any, catalogue: Catalogue, name_of: Naming) -> list[Variant]:
    found: list[Variant] = []
    if isinstance(given, Mapping):
        for label, entry in given.items():
            place = f"{catalogue.key}[{brief(label)}]"
            with located(place):
                unlabelled = _variants_of_entry(entry, catalogue, name_of, place)
                found.append(_labelled(unlabelled, label))
    else:
        # A Strategy is a named tuple, but it is one entry.
        is_several = isinstance(given, list | tuple) and not isinstance(given, Strategy)
        for index, entry in enumerate(given if is_several else [given]):
            place = f"{catalogue.key}[{index}]"
            with located(place):
                found += _variants_of_entry(entry, catalogue, name_of, place)
    if not found:
        raise ExperimentError(f"{catalogue.key} is empty; give at least one {catalogue.noun}")
    sweeps.check_labels(found)
    return found


def _variants_of_entry(entry: Any, catalogue: Catalogue, name_of: Naming, place: str) -> list[Variant]:
    if isinstance(entry, str | Mapping):
        table = dict(entry) if isinstance(entry, Mapping) else entry
        return list(sweeps.variants_of_table(table, catalogue, place))
    name = name_of(entry)
    if entry is registry.FACTORIES.get(name):  # a built-in factory gives the same cell as its name
        return list(sweeps.variants_of_table(name, catalogue, place))
    return [Variant(name, label=name, options={}, settings={}, place=place, own=entry)]


def _labelled(variants: list[Variant], label: Any) -> Variant:
    """Return an entry's only variant, with the label that the user gave it.

    The label is kept exactly as it is written, since the user looks the results up by it.
    """
    if not isinstance(label, str) or not label.strip():
        raise ExperimentError("a label must be text that is not blank")
    if len(variants) > 1:
        raise ExperimentError(f"this is a sweep of {len(variants)}, with one label; put it in a list instead")
    return variants[0]._replace(label=str(label))


def _name_of_problem(problem: Any) -> str:
    if not isinstance(problem, Problem):
        raise ExperimentError(
            "a problem must be a name, a table in a list, such as [{'name': 'f_ii', 'alpha': 4}], or "
            f"evojit.problems.Problem(name, space, objective), but it is {brief(problem)}"
        )
    return problem.name


def _name_of_strategy(strategy: Any) -> str:
    if isinstance(strategy, Strategy):
        return strategy.kernel.name
    if isinstance(strategy, functools.partial):
        return _name_of_strategy(strategy.func)
    if not callable(strategy):
        raise ExperimentError(
            "a strategy must be a name, a table such as {'name': 'catcma', 'restarts': True}, a factory or "
            f"a Strategy, but it is {brief(strategy)}"
        )
    return getattr(strategy, "__name__", type(strategy).__name__)
