"""From Optuna's distributions to an evojit space, and between its points and valid values.

The strategy sees only unit intervals and indices, so studies with other bounds share what was compiled.
"""

import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import jax
import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from evojit.space import Categorical, Choice, Integer, Real
from evojit.space.choices import KEY

_MAX_GRID = 2**20  # a finer grid is searched as continuous and rounded


Conditions = dict[str, tuple[str, int]]  # for a parameter, the categorical one and the choice that it needs


class Range(NamedTuple):
    """A distribution as plain numbers. A value is a number or, for a categorical, the index of a choice."""

    kind: str  # "float", "int" or "categorical"
    low: float
    high: float
    step: float | None
    log: bool

    @property
    def steps(self) -> int | None:
        """How many steps lead from low to high; None if there is no grid."""
        return None if self.step is None else round((self.high - self.low) / self.step)

    @property
    def group(self) -> str:
        """The vector of the space that holds this parameter."""
        if self.kind == "categorical":
            return "category"
        if self.steps is None or (self.high if self.log else self.steps) > _MAX_GRID:
            return "unit"
        return "log_integer" if self.log else "index"

    @property
    def middle(self) -> float:
        """The coordinate of the middle of the range."""
        if self.group == "unit":
            return 0.5
        return self.coordinate(math.sqrt(self.low * self.high) if self.log else (self.low + self.high) / 2)

    def value(self, coordinate: Any) -> float:
        """The value at an element of this parameter's vector."""
        if self.group == "index":
            return self._on_grid(coordinate)
        if self.group != "unit":
            return coordinate
        low, high = self._scaled(self.low), self._scaled(self.high)
        value = low * (1 - coordinate) + high * coordinate
        value = min(max(math.exp(min(value, high)) if self.log else value, self.low), self.high)
        return value if self.step is None else self._on_grid(round((value - self.low) / self.step))

    def coordinate(self, value: float) -> float:
        """The inverse of `value`, for the nearest value in range."""
        value = min(max(value, self.low), self.high)
        if self.group == "unit":
            low, high, at = (self._scaled(number) / 2 for number in (self.low, self.high, value))
            return (at - low) / (high - low) if high > low else 0.5
        return round((value - self.low) / (self.step or 1) if self.group == "index" else value)

    def _scaled(self, value: float) -> float:
        return math.log(value) if self.log else value

    def _on_grid(self, index: int) -> float:
        value = Decimal(str(self.low)) + index * Decimal(str(self.step))  # 0.3, not 0.30000000000000004
        return min(int(value) if self.kind == "int" else float(value), self.high)


def range_of(distribution: BaseDistribution) -> Range | None:
    """The range of a distribution, or None if it has one value or Optuna would not take our values back."""
    if distribution.single():
        return None
    if isinstance(distribution, CategoricalDistribution):
        return Range("categorical", 0, len(distribution.choices) - 1, 1, False)
    if not isinstance(distribution, FloatDistribution | IntDistribution):
        return None
    low, high, step = distribution.low, distribution.high, distribution.step
    # Optuna checks a value as a float, and its place on a float grid to 1e-8 of a step.
    if isinstance(distribution, IntDistribution):
        kind, limit = "int", 2.0**52
    else:
        kind, limit = "float", math.inf if step is None else 1e7 * step
    return Range(kind, low, high, step, bool(distribution.log)) if max(-low, high) < limit else None


def space_of(ranges: dict[str, Range]) -> dict[str, Any]:
    """One vector for each group of parameters, which compiles faster than a leaf for each parameter."""
    space: dict[str, Any] = {}
    for group, names in groups(ranges).items():
        lows, highs = [ranges[name].low for name in names], [ranges[name].high for name in names]
        steps = [ranges[name].steps or 0 for name in names] if group != "unit" else []
        if group == "unit":
            space[group] = Real(0, 1, shape=len(names))
        elif group == "index":
            space[group] = Integer(0, steps)
        elif group == "log_integer":
            space[group] = Integer(lows, highs, log=True)
        else:
            space[group] = Categorical(sizes=[count + 1 for count in steps])
    return space


def to_mean(ranges: dict[str, Range], values: dict[str, float]) -> dict[str, list[float]]:
    """A `mean=` for the space. A parameter without a value starts in the middle of its range."""
    mean: dict[str, list[float]] = {}
    for name, own in ranges.items():
        coordinate = own.coordinate(values[name]) if name in values else own.middle
        mean.setdefault(own.group, []).append(coordinate)
    return mean


def in_branches(
    ranges: dict[str, Range],
    conditions: Conditions,
    plain: Callable[[dict[str, Range]], dict[str, Any]],
    choice: Callable[[str, dict[str, Any]], Any],
    branch: tuple[str, int] | None = None,
) -> dict[str, Any]:
    """A tree like the space: `plain` of a branch's parameters, and a `choice` for each that others need."""
    own = {name: ranges[name] for name in ranges if conditions.get(name) == branch}
    selectors = sorted(own.keys() & {selector for selector, _ in conditions.values()})
    tree = plain({name: own[name] for name in own if name not in selectors})
    for name in selectors:
        indices = range(int(own[name].high) + 1)
        branches = {str(k): in_branches(ranges, conditions, plain, choice, (name, k)) for k in indices}
        tree[f"{KEY} of {name}"] = choice(name, branches)
    return tree


def conditional_space(ranges: dict[str, Range], conditions: Conditions) -> dict[str, Any]:
    """The space, with a Choice for each parameter that others depend on."""
    return in_branches(ranges, conditions, space_of, lambda _, branches: Choice(branches))


def conditional_mean(ranges: dict[str, Range], conditions: Conditions, values: dict[str, float]) -> Any:
    """A `mean=` for that space."""

    def choice(name: str, branches: dict[str, Any]) -> dict[str, Any]:
        return {KEY: ranges[name].coordinate(values[name]) if name in values else None, **branches}

    return in_branches(ranges, conditions, lambda own: to_mean(own, values), choice)


def names_by_leaf(ranges: dict[str, Range], conditions: Conditions) -> list[np.ndarray]:
    """The names of the parameters in each leaf of that space, in the leaf's shape."""

    def plain(own: dict[str, Range]) -> dict[str, Any]:
        return {group: np.array(names, object) for group, names in groups(own).items()}

    return jax.tree.leaves(
        in_branches(
            ranges, conditions, plain, lambda name, branches: {KEY: np.array(name, object), **branches}
        )
    )


def groups(ranges: dict[str, Range]) -> dict[str, list[str]]:
    """The names of the parameters in each vector of the space."""
    names: dict[str, list[str]] = {}
    for name, own in ranges.items():
        names.setdefault(own.group, []).append(name)
    return names
