"""Translates the variables of a stored space to Optuna's parameters, for `to_study`.

A variable's "settings" are its entry in the space's `Description`. Each element of an array variable becomes
one parameter.
"""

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
    """One number or category of a space, in Optuna's terms."""

    distribution: BaseDistribution
    values: dict[int, Any]  # by the point's position in the list; points in which it is inactive are left out


def parameters_of(space: Description, points: list[NamedPoint]) -> dict[str, Parameter]:
    """Return, by name, the parameters that are active in at least one of the points.

    An element of an array is named like "w[0,2]", and a share of a Simplex with labels like "mix[iron]".
    """
    names = {variable["name"] for variable in space}
    parameters: dict[str, Parameter] = {}
    for variable in space:
        name = variable["name"]
        by_point = {position: point[name] for position, point in enumerate(points) if name in point}
        parts = readable(variable.get("parts", []))
        if parts:
            by_point = {position: shares_in(value) for position, value in by_point.items()}
        for index, settings, elements in _elements(variable, by_point):
            subscript = parts[index[0]] if parts else ",".join(map(str, index))
            element_name = free_name(f"{name}[{subscript}]", names) if index else name
            names.add(element_name)
            distribution, values = _distribution_and_values(settings, elements)
            parameters[element_name] = Parameter(distribution, dict(zip(by_point, values, strict=True)))
    return parameters


def _elements(
    variable: dict[str, Any], by_point: dict[int, Any]
) -> Iterator[tuple[tuple[int, ...], dict[str, Any], list[Any]]]:
    """Yield the index, the settings and the values of each element of a variable."""
    if not by_point:
        return
    table = np.array(list(by_point.values()), object)
    shape = table.shape[1:]
    arrays = {key: np.broadcast_to(variable[key], shape) for key in _PER_ELEMENT if key in variable}
    for index in np.ndindex(shape):
        settings = variable | {key: array[index].item() for key, array in arrays.items()}
        yield index, settings, table[:, *index].tolist()


def _distribution_and_values(
    settings: dict[str, Any], values: list[Any]
) -> tuple[BaseDistribution, list[Any]]:
    """Return an element's distribution, and its values in the form that the distribution accepts."""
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
    return _float_distribution_and_values(settings, values)


def _float_distribution_and_values(
    settings: dict[str, Any], values: list[float]
) -> tuple[BaseDistribution, list[float]]:
    """Return the distribution and the values of a real element.

    Optuna needs both bounds, so an open side ends at the farthest value.
    """
    variable = Real(settings.get("low"), settings.get("high"), step=settings.get("step"))
    exact = nearest_values(variable, np.array(values, float)).tolist()  # a traced search may have had float32
    low = float(variable.low) if np.isfinite(variable.low) else min(exact)
    high = float(variable.high) if np.isfinite(variable.high) else max(exact)
    if "step" in settings:
        with warnings.catch_warnings(action="ignore"):  # Optuna warns when it moves a bound onto its grid
            grid = FloatDistribution(low, high, step=settings["step"])
        if all(map(grid._contains, exact)):  # Optuna's decimal arithmetic may miss a grid of thirds
            return grid, exact
    return FloatDistribution(low, high, log=settings.get("log", False)), exact


def _choices_for(labels: list[Any]) -> list[Any]:
    """Return a choice for each stored label, such that Optuna can store the choices and tell them apart.

    A label that Optuna cannot store, or that equals an earlier one, is replaced by a unique text.
    """
    choices: list[Any] = []
    for label in labels:
        if _is_storable(label) and label not in choices:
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


def _is_storable(label: Any) -> bool:
    """Return whether Optuna can store a label as it is. A dict is the stored form of any other object."""
    return math.isfinite(label) if isinstance(label, float) else not isinstance(label, dict)


def _text_of(label: Any) -> str:
    if not isinstance(label, dict):
        return repr(label)
    return label["literal"] if "literal" in label else label["object"]
