"""The variables, typical values and best known values of the smooth problems.

A typical value is the median over the feasible ones among 4e6 uniform points. A best known value that is not
marked as published is the best of long differential evolution on every combination of categories, and of all
runs of the solvers that were compared.
"""

import dataclasses
import functools

from evojit.problems.entries import Entry
from evojit.problems.problem import Formula, Problem, Recipe, from_formula
from evojit.problems.smooth import constrained, engineering, unconstrained


@dataclasses.dataclass(frozen=True, kw_only=True)
class SmoothEntry(Entry):
    """A smooth problem, with its formula."""

    formula: Formula


ENTRIES = {
    "camel": SmoothEntry(
        formula=unconstrained.camel,
        categories=[4, 4, 5],
        integers=[(-10, 10)] * 2,
        reals=[(-2, 2)] * 4,
        typical_value=3.36785,
        best_known=-5.99768074885,
    ),
    "evd61": SmoothEntry(
        formula=unconstrained.evd61,
        categories=[51],
        reals=[(-10, 10)] * 6,
        typical_value=70.8951,
        best_known=-14.7668960109,
    ),
    "hartmann": SmoothEntry(
        formula=unconstrained.hartmann,
        categories=[10, 10],
        integers=[(0, 17)],
        reals=[(0, 1.5)] * 7,
        typical_value=-0.0283523,
        best_known=-8.92088811865,
    ),
    "oet5": SmoothEntry(
        formula=unconstrained.oet5,
        categories=[21],
        integers=[(-5, 4), (-6, 8)],
        reals=[(-25, 25)] * 3,
        typical_value=0.0364327,
        best_known=-1886495.26231,
    ),
    "shekel": SmoothEntry(
        formula=unconstrained.shekel,
        categories=[3] * 4,
        integers=[(0, 10)] * 4,
        reals=[(0, 10)] * 6,
        typical_value=2.74689,
        best_known=-0.092225508,
    ),
    "car_impact": SmoothEntry(
        formula=constrained.car_impact,
        categories=[10, 10],
        integers=[(-10, 25)] * 2,
        reals=[(0.5, 1.5), (0.45, 1.35), (0.5, 1.5), (0.5, 1.5), (0.875, 2.625), (0.5, 1.5), (0.5, 1.5)],
        n_constraints=10,
        typical_value=47.6144,
        best_known=22.2100883735,
    ),
    "dembo7": SmoothEntry(
        formula=constrained.dembo7,
        categories=[18],
        reals=[(0.1, 10)] * 16,
        n_constraints=7,
        typical_value=535.793,
        best_known=-494901197.389,
    ),
    "g07": SmoothEntry(
        formula=constrained.g07,
        categories=[2] * 6,
        integers=[(-10, 10)] * 2,
        reals=[(-10, 10)] * 2,
        n_constraints=8,
        typical_value=649.562,
        best_known=38.3940688853,
    ),
    "ishigami": SmoothEntry(
        formula=constrained.ishigami,
        categories=[7, 7],
        integers=[(1, 20)],
        reals=[(-1, 1)] * 7,
        n_constraints=3,
        typical_value=4.92313,
        best_known=-39.3775534211,
    ),
    "three_humps": SmoothEntry(
        formula=constrained.three_humps,
        categories=[6, 6],
        integers=[(-2, 2)] * 2,
        reals=[(-5, 5)] * 2,
        n_constraints=6,
        typical_value=2.98114,
        best_known=2.76113326655,
    ),
    "welded_beam": SmoothEntry(
        formula=engineering.welded_beam,
        categories=[2, 4],
        integers=[(1, 32), (32, 320), (1, 32)],
        reals=[(0.1, 10)],
        n_constraints=4,
        typical_value=46.7791,
        best_known=1.94187804992,  # at the published design, with its length refined
    ),
    "speed_reducer": SmoothEntry(
        formula=engineering.speed_reducer,
        integers=[(17, 28)],
        reals=[(2.6, 3.6), (0.7, 0.8), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
        n_constraints=11,
        typical_value=4370.26,
        best_known=2994.471066,  # published
    ),
    "coil_spring": SmoothEntry(
        formula=engineering.coil_spring,
        integers=[(1, 70), (0, 41)],
        reals=[(0.6, 3)],
        n_constraints=6,
        typical_value=9.38407,
        best_known=2.658559166,  # published
    ),
    "gear_train": SmoothEntry(
        formula=engineering.gear_train,
        integers=[(12, 60)] * 4,
        typical_value=0.732258,
        best_known=2.700857e-12,  # published
    ),
}


def _build(entry: SmoothEntry, name: str) -> Problem:
    return from_formula(name, entry.space(), entry.formula, entry.best_known, entry.n_constraints)


RECIPES = {name: Recipe(functools.partial(_build, entry), {}) for name, entry in ENTRIES.items()}
