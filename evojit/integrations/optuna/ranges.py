"""Translates Optuna's distributions to an evojit space, and the points of that space back to valid values.

A parameter's *value* is Optuna's internal form of it: a number or, for a categorical, the index of a choice.
Its *coordinate* is what the strategy sees. Parameters of one kind form a *group*, which is one vector of the
space:

    group          parameters                  coordinate
    "unit"         floats, and huge grids      a number in [0, 1], on the parameter's scale
    "index"        linear grids and integers   the index on the grid
    "log_integer"  integers on a log scale     the value itself
    "category"     categoricals                the index of the choice

Most coordinates do not depend on the bounds, so studies with other bounds can share compiled programs.

A *selector* is a categorical parameter whose choice decides whether other parameters exist. It becomes a
`Choice`, and the parameters that need one of its choices form a *branch* with groups of its own.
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

_MAX_GRID_STEPS = 2**20  # a finer grid is searched as continuous and rounded
# Optuna checks that a value belongs to its distribution in floats, and allows an error of 1e-8 of a step on a
# float grid. With bounds beyond these limits, rounding could make it refuse our values.
_INTEGER_LIMIT = 2.0**52
_FLOAT_LIMIT_IN_STEPS = 1e7

# For each conditional parameter, the name of its selector and the index of the choice that it needs.
Conditions = dict[str, tuple[str, int]]


class Range(NamedTuple):
    """A distribution as plain numbers. The fields, in this order, go into a study's stored digest."""

    kind: str  # "float", "int" or "categorical"
    low: float
    high: float
    step: float | None
    log: bool

    @property
    def steps(self) -> int | None:
        """The number of steps from low to high, or None if there is no grid."""
        return None if self.step is None else round((self.high - self.low) / self.step)

    @property
    def group(self) -> str:
        """The name of the vector of the space that holds this parameter."""
        if self.kind == "categorical":
            return "category"
        if self.steps is None:
            return "unit"
        grid_size = self.high if self.log else self.steps
        if grid_size > _MAX_GRID_STEPS:
            return "unit"
        return "log_integer" if self.log else "index"

    @property
    def middle(self) -> float:
        """The coordinate of the middle of the range."""
        if self.group == "unit":
            return 0.5
        middle_value = math.sqrt(self.low * self.high) if self.log else (self.low + self.high) / 2
        return self.coordinate(middle_value)

    def value(self, coordinate: Any) -> float:
        """Return the parameter's value at a coordinate."""
        if self.group == "index":
            return self._grid_value(coordinate)
        if self.group != "unit":
            return coordinate
        scaled_low = self._scaled(self.low)
        scaled_high = self._scaled(self.high)
        scaled = scaled_low * (1 - coordinate) + scaled_high * coordinate
        value = self._clipped(math.exp(min(scaled, scaled_high)) if self.log else scaled)
        if self.step is None:
            return value
        return self._grid_value(round((value - self.low) / self.step))

    def coordinate(self, value: float) -> float:
        """Return the coordinate of a value, after clipping it to the range. This inverts `value`."""
        clipped = self._clipped(value)
        if self.group == "unit":
            # Halving keeps `high - low` finite even for the widest range of floats.
            low, high, at = (self._scaled(number) / 2 for number in (self.low, self.high, clipped))
            return (at - low) / (high - low) if high > low else 0.5
        if self.group == "index":
            return round((clipped - self.low) / (self.step or 1))
        return round(clipped)

    def _clipped(self, value: float) -> float:
        return min(max(value, self.low), self.high)

    def _scaled(self, value: float) -> float:
        return math.log(value) if self.log else value

    def _grid_value(self, index: int) -> float:
        """Return low + index * step. Decimal arithmetic gives 0.3, where floats give 0.30000000000000004."""
        value = Decimal(str(self.low)) + index * Decimal(str(self.step))
        return min(int(value) if self.kind == "int" else float(value), self.high)


def range_of(distribution: BaseDistribution) -> Range | None:
    """Return the range of a distribution, or None if it cannot be searched.

    It cannot be searched if it has a single value, or bounds so large that Optuna might refuse our values.
    """
    if distribution.single():
        return None
    if isinstance(distribution, CategoricalDistribution):
        return Range("categorical", low=0, high=len(distribution.choices) - 1, step=1, log=False)
    if not isinstance(distribution, FloatDistribution | IntDistribution):
        return None
    low, high, step = distribution.low, distribution.high, distribution.step
    if isinstance(distribution, IntDistribution):
        kind = "int"
        limit = _INTEGER_LIMIT
    else:
        kind = "float"
        limit = math.inf if step is None else _FLOAT_LIMIT_IN_STEPS * step
    return Range(kind, low, high, step, bool(distribution.log)) if max(-low, high) < limit else None


def space_of(ranges: dict[str, Range]) -> dict[str, Any]:
    """Return a space with one vector for each group. That compiles faster than a leaf for each parameter."""
    space: dict[str, Any] = {}
    for group, names in names_by_group(ranges).items():
        members = [ranges[name] for name in names]
        if group == "unit":
            space[group] = Real(0, 1, shape=len(members))
        elif group == "index":
            space[group] = Integer(0, [member.steps or 0 for member in members])
        elif group == "log_integer":
            lows = [member.low for member in members]
            highs = [member.high for member in members]
            space[group] = Integer(lows, highs, log=True)
        else:
            space[group] = Categorical(sizes=[(member.steps or 0) + 1 for member in members])
    return space


def to_mean(ranges: dict[str, Range], values: dict[str, float]) -> dict[str, list[float]]:
    """Return a `mean=` for `space_of(ranges)`. A parameter without a value starts in its range's middle."""
    mean: dict[str, list[float]] = {}
    for name, range_ in ranges.items():
        coordinate = range_.coordinate(values[name]) if name in values else range_.middle
        mean.setdefault(range_.group, []).append(coordinate)
    return mean


def _tree_like_space(
    ranges: dict[str, Range],
    conditions: Conditions,
    make_groups: Callable[[dict[str, Range]], dict[str, Any]],
    make_choice: Callable[[str, dict[str, Any]], Any],
    branch: tuple[str, int] | None = None,
) -> dict[str, Any]:
    """Build a tree with the structure of the conditional space.

    Args:
        ranges, conditions: those of all searched parameters.
        make_groups: builds the entries for the parameters of a branch that are not selectors.
        make_choice: builds the entry for a selector, from its name and the trees of its branches.
        branch: the selector and the choice whose branch to build; None for the top level.
    """
    in_branch = {name: ranges[name] for name in ranges if conditions.get(name) == branch}
    selectors = sorted(in_branch.keys() & {selector for selector, _ in conditions.values()})
    tree = make_groups({name: range_ for name, range_ in in_branch.items() if name not in selectors})
    for name in selectors:
        n_choices = int(ranges[name].high) + 1
        branches = {
            str(index): _tree_like_space(ranges, conditions, make_groups, make_choice, (name, index))
            for index in range(n_choices)
        }
        tree[f"{KEY} of {name}"] = make_choice(name, branches)
    return tree


def conditional_space(ranges: dict[str, Range], conditions: Conditions) -> dict[str, Any]:
    """Return the space to search, with a `Choice` for each selector."""
    return _tree_like_space(ranges, conditions, space_of, lambda _, branches: Choice(branches))


def conditional_mean(ranges: dict[str, Range], conditions: Conditions, values: dict[str, float]) -> Any:
    """Return a `mean=` for `conditional_space` that lies at the given values."""

    def mean_of_choice(name: str, branches: dict[str, Any]) -> dict[str, Any]:
        return {KEY: ranges[name].coordinate(values[name]) if name in values else None, **branches}

    return _tree_like_space(ranges, conditions, lambda in_branch: to_mean(in_branch, values), mean_of_choice)


def names_by_leaf(ranges: dict[str, Range], conditions: Conditions) -> list[np.ndarray]:
    """Return the names of the parameters in each leaf of `conditional_space`, in the leaf's shape."""

    def names_of_groups(in_branch: dict[str, Range]) -> dict[str, Any]:
        return {group: np.array(names, object) for group, names in names_by_group(in_branch).items()}

    def names_of_choice(name: str, branches: dict[str, Any]) -> dict[str, Any]:
        return {KEY: np.array(name, object), **branches}

    return jax.tree.leaves(_tree_like_space(ranges, conditions, names_of_groups, names_of_choice))


def names_by_group(ranges: dict[str, Range]) -> dict[str, list[str]]:
    """Return the names of the parameters in each group."""
    names: dict[str, list[str]] = {}
    for name, range_ in ranges.items():
        names.setdefault(range_.group, []).append(name)
    return names
