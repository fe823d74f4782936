"""The variables, sizes and best known values of the Cat-Suite problems."""

import functools
from collections.abc import Callable
from math import pi
from typing import Any, NamedTuple

import numpy as np

from evojit.problems.catsuite import constrained, unconstrained
from evojit.problems.problem import Formula, Problem, Recipe, from_formula
from evojit.space import Categorical, Integer, Real

Bounds = list[tuple[float, float]]


class Scaling(NamedTuple):
    """How a problem takes another number d of continuous variables, all with the same bounds."""

    least: int  # the least d
    minimum: Callable[[int], float] | None = None  # the least value for each d, if the formula gives it
    scales_integers: bool = False  # whether the problem then has d integer variables too


class SuiteEntry(NamedTuple):
    """One problem at the paper's size."""

    formula: Formula
    categories: list[int]  # the number of categories of each categorical variable
    integers: Bounds
    reals: Bounds
    best_known: float
    n_constraints: int = 0
    scaling: Scaling | None = None  # None for a problem of fixed size


_BUKIN_BOX: Bounds = [(-15, 5), (-3, 3)] * 2
_DEMBO_BOX: Bounds = [(100, 10000), (1000, 10000), (1000, 10000), (10, 1000)]
_HS114_BOX: Bounds = [(1e-5, high) for high in (2000, 16000, 120, 5000, 2000)]

# Every term of the sum is at least 1 - 1.25, since x^2 + cos(x) >= 1, and all reach that at x = 0.
_RASTRIGIN = Scaling(1, lambda d: -d / 4)
# The terms of these two sums are never negative. They are all 0 at x = 1 and at x = 0 respectively.
_ROSENBROCK = Scaling(2, lambda d: 0.0)
_ZAKHAROV = Scaling(1, lambda d: 1.0)
# For each category the sum has d independent and equal terms.
_STYBLINSKI_TANG = Scaling(1, lambda d: 100 - 40.501342752 * d, scales_integers=True)

# fmt: off
_UNCONSTRAINED = [
    SuiteEntry(unconstrained.ackley, [3, 3], [(1, 10), (-1, 1)], [(-5, 5)] * 4, 21.0576983565,
               scaling=Scaling(1)),
    SuiteEntry(unconstrained.beale, [3, 3], [(-2, 2)] * 2, [(-4.5, 4.5)] * 3, 0.0),
    SuiteEntry(unconstrained.augmented_branin, [2, 2], [(1, 5)] * 2, [(0, 1)] * 2, 4.87267739409),
    SuiteEntry(unconstrained.bukin6, [3, 3], [(-5, 5)] * 2, _BUKIN_BOX, 0.0),
    SuiteEntry(unconstrained.evd52, [6], [(-25, 25)], [(-25, 25)] * 3, -31250.5),
    SuiteEntry(unconstrained.goldstein, [3, 3], [], [(0, 100)] * 2, 38.0847126777),
    SuiteEntry(unconstrained.goldstein_price, [2, 2, 4], [(-2, 2)] * 3, [(-2, 2)] * 2, 5.0),
    SuiteEntry(unconstrained.hs78, [4], [(0, 5)], [(-2, 2)] * 5, -152.0),
    SuiteEntry(unconstrained.rastrigin, [3, 3], [(-5, 5), (-2, 2)], [(-5.12, 5.12)] * 8, -2.0,
               scaling=_RASTRIGIN),
    SuiteEntry(unconstrained.rosenbrock, [2, 3], [(-2, 2), (-5, 5)], [(-10, 10)] * 4, 0.0,
               scaling=_ROSENBROCK),
    SuiteEntry(unconstrained.rosen_suzuki, [4], [(-5, 5)], [(-5, 5)] * 4, -113.708874459),
    SuiteEntry(unconstrained.styblinski_tang, [5], [(-5, 5)] * 5, [(-5, 5)] * 5, -102.50671376,
               scaling=_STYBLINSKI_TANG),
    SuiteEntry(unconstrained.toy1, [10], [], [(0, 1)] * 4, -0.711994060997),
    SuiteEntry(unconstrained.toy2, [10], [], [(0, 1)] * 8, 0.0),
    SuiteEntry(unconstrained.wong1, [5], [(-1, 1)] * 3, [(-1, 1)] * 4, -1942.82355932),
    SuiteEntry(unconstrained.zakharov, [3, 3], [(-3, 3)] * 2, [(-5, 5)] * 4, 1.0, scaling=_ZAKHAROV),
]

_CONSTRAINED = [
    SuiteEntry(constrained.beale, [3, 3], [(-2, 2)] * 2, [(-4.5, 4.5)] * 3, 0.00127165364141, 3),
    SuiteEntry(constrained.augmented_branin, [2, 2], [(1, 5)] * 2, [(0, 1)] * 2, -5.12732260591, 1),
    SuiteEntry(constrained.bukin6, [3, 3], [(-5, 5)] * 2, _BUKIN_BOX, 0.0, 2),
    SuiteEntry(constrained.dembo5, [4], [(10, 1000)] * 4, _DEMBO_BOX, -24253402.4517, 3),
    SuiteEntry(constrained.evd52, [6], [(-25, 25)], [(-25, 25)] * 3, -77237.7986133, 1),
    SuiteEntry(constrained.g09, [3, 3], [(-10, 10)] * 2, [(-10, 10)] * 3, 555.181976619, 4),
    SuiteEntry(constrained.goldstein, [3, 3], [], [(0, 100)] * 2, 38.7979355472, 1),
    SuiteEntry(constrained.himmelblau, [5, 5], [(0, 5)] * 2, [(-5, 5)] * 2, 10.0, 2),
    SuiteEntry(constrained.hs114, [2, 2], [(83, 93), (90, 95), (3, 12)], _HS114_BOX, -1256527.55836, 4),
    SuiteEntry(constrained.pentagon, [3], [(-3, 3)] * 2, [(-pi, pi)] * 4, 0.0, 6),
    SuiteEntry(constrained.pressure_vessel, [8], [(1, 99)] * 2, [(10, 200)] * 2, 6059.71433595, 3),
    SuiteEntry(constrained.reinforced_concrete_beam, [5, 5], [(28, 40)], [(5, 10)] * 2, 303.402433824, 2),
    SuiteEntry(constrained.rosenbrock, [2, 3], [(-2, 2), (-5, 5)], [(-10, 10)] * 4, 19030.5442207, 1,
               Scaling(2)),
    SuiteEntry(constrained.styblinski_tang, [5], [(-5, 10)] * 2, [(-5, 10)] * 2, -68.4897561176, 2,
               Scaling(2, scales_integers=True)),
    SuiteEntry(constrained.toy, [10], [], [(0, 1)] * 4, 3.0, 2),
    SuiteEntry(constrained.wong2, [6], [(0, 10)] * 4, [(0, 10)] * 6, -9722.68999989, 3),
]
# fmt: on


def _build(entry: SuiteEntry, name: str, n_continuous: int | None = None) -> Problem:
    integers = np.array(entry.integers)
    reals = np.array(entry.reals)
    scaling = entry.scaling
    best_known: float | None = entry.best_known
    if scaling is not None and n_continuous is not None and n_continuous != len(reals):
        if n_continuous < scaling.least:
            raise ValueError(
                f"{name} needs n_continuous of at least {scaling.least}, but it is {n_continuous}"
            )
        reals = np.broadcast_to(reals[0], (n_continuous, 2))
        if scaling.scales_integers:
            integers = np.broadcast_to(integers[0], (n_continuous, 2))
        best_known = None if scaling.minimum is None else scaling.minimum(n_continuous)

    space: dict[str, Any] = {"x": Real(reals[:, 0], reals[:, 1])}
    if integers.size:
        space["z"] = Integer(integers[:, 0], integers[:, 1])
    space["c"] = Categorical(sizes=entry.categories)
    return from_formula(name, space, entry.formula, best_known, entry.n_constraints)


def _recipe(entry: SuiteEntry) -> Recipe:
    defaults = {"n_continuous": len(entry.reals)} if entry.scaling else {}
    return Recipe(functools.partial(_build, entry), defaults)


RECIPES = {
    f"{prefix}-{number}": _recipe(entry)
    for prefix, entries in (("cat", _UNCONSTRAINED), ("cat-cstrs", _CONSTRAINED))
    for number, entry in enumerate(entries, start=1)
}
