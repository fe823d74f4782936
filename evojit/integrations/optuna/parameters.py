"""From the variables of a stored space to Optuna's parameters. Each element of an array is one parameter."""

import json
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from evojit.space.description import Description, free_name, readable, shares_in
from evojit.space.variables import Real, nearest_values
from evojit.storage.trials import NamedPoint

_PER_ELEMENT = ("low", "high", "step", "sizes")  # the settings that may differ within an array


class Parameter(NamedTuple):
    """One number or category of a space, as Optuna has it."""

    distribution: BaseDistribution
    values: dict[int, Any]  # by the place of each point in which it is active


def parameters_of(space: Description, points: list[NamedPoint]) -> dict[str, Parameter]:
    """The parameters that some of the points have, by their names. An element is named like "w[0,2]".

    A share of a Simplex with labels is named like "mix[iron]".
    """
    names = {variable["name"] for variable in space}
    parameters: dict[str, Parameter] = {}
    for variable in space:
        name = variable["name"]
        cells = {place: point[name] for place, point in enumerate(points) if name in point}
        parts = readable(variable.get("parts", []))
        if parts:
            cells = {place: shares_in(cell) for place, cell in cells.items()}
        for index, settings, elements in _elements(variable, cells):
            subscript = parts[index[0]] if parts else ",".join(map(str, index))
            own_name = free_name(f"{name}[{subscript}]", names) if index else name
            names.add(own_name)
            distribution, values = _converted(settings, elements)
            parameters[own_name] = Parameter(distribution, dict(zip(cells, values, strict=True)))
    return parameters


def _elements(
    variable: dict[str, Any], cells: dict[int, Any]
) -> Iterator[tuple[tuple[int, ...], dict[str, Any], list[Any]]]:
    """The index, the settings and the values of each element of a variable."""
    if not cells:
        return
    table = np.array(list(cells.values()), object)
    shape = table.shape[1:]
    arrays = {key: np.broadcast_to(variable[key], shape) for key in _PER_ELEMENT if key in variable}
    for index in np.ndindex(shape):
        settings = variable | {key: array[index].item() for key, array in arrays.items()}
        yield index, settings, table[:, *index].tolist()


def _converted(settings: dict[str, Any], values: list[Any]) -> tuple[BaseDistribution, list[Any]]:
    """An element's distribution, and its values as members of that."""
    if "labels" in settings:
        choices = _choices_for(settings["labels"])
        # Unlike Python, JSON tells 1 from 1.0 and from True.
        by_label = dict(zip(map(json.dumps, settings["labels"]), choices, strict=True))
        return CategoricalDistribution(choices), [by_label[json.dumps(value)] for value in values]
    if "sizes" in settings:
        return CategoricalDistribution(range(settings["sizes"])), values
    if "values" in settings:
        allowed = np.array(settings["values"])
        nearest = np.abs(np.array(values)[:, None] - allowed).argmin(axis=1)
        return CategoricalDistribution(settings["values"]), allowed[nearest].tolist()
    if settings.get("kind") == "Integer":
        is_log = settings.get("log", False) and settings["step"] == 1  # Optuna allows only one of the two
        return IntDistribution(settings["low"], settings["high"], log=is_log, step=settings["step"]), values
    return _real(settings, values)


def _real(settings: dict[str, Any], values: list[float]) -> tuple[BaseDistribution, list[float]]:
    """Optuna needs both bounds, so an open side ends at the farthest value."""
    variable = Real(settings.get("low"), settings.get("high"), step=settings.get("step"))
    exact = nearest_values(variable, np.array(values, float)).tolist()  # a traced search may have had float32
    low = float(variable.low) if np.isfinite(variable.low) else min(exact)
    high = float(variable.high) if np.isfinite(variable.high) else max(exact)
    if "step" in settings:
        with warnings.catch_warnings(action="ignore"):  # that Optuna moves the bound onto its own grid
            grid = FloatDistribution(low, high, step=settings["step"])
        if all(map(grid._contains, exact)):  # its decimal arithmetic may miss a grid of thirds
            return grid, exact
    return FloatDistribution(low, high, log=settings.get("log", False)), exact


def _choices_for(labels: list[Any]) -> list[Any]:
    """Stored labels as choices that Optuna can store and tell apart. Any other becomes a text of its own."""
    choices: list[Any] = []
    for label in labels:
        if _is_plain(label) and label not in choices:
            choices.append(label)
            continue
        text = _text_of(label)
        choice = text
        count = 1
        while choice in choices or choice in labels:
            count += 1
            choice = f"{text} #{count}"
        choices.append(choice)
    return choices


def _is_plain(label: Any) -> bool:
    return math.isfinite(label) if isinstance(label, float) else not isinstance(label, dict)


def _text_of(label: Any) -> str:
    if not isinstance(label, dict):
        return repr(label)
    return label["literal"] if "literal" in label else label["object"]
