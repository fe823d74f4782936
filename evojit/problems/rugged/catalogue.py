"""The variables, budgets, typical values and best known values of the rugged problems."""

import dataclasses
import functools
import zlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import RandomState  # unlike those of a Generator, its streams never change

from evojit.problems.entries import Entry
from evojit.problems.problem import Formula, Problem, Recipe, from_formula
from evojit.problems.rugged import arylation, synthetic, truss


@dataclasses.dataclass(frozen=True, kw_only=True)
class RuggedEntry(Entry):
    """A rugged problem.

    Attributes:
        budget: the number of evaluations at which searches are compared.
        formula: takes the problem's constants by name, and c (with its permutation undone), z and x.
        draw: draws those constants, such as a shift, from the problem's random stream.
    """

    budget: int
    formula: Formula
    draw: Callable[[RandomState], dict[str, Any]] | None = None


ENTRIES = {
    "ackley53": RuggedEntry(
        formula=synthetic.ackley53,
        draw=synthetic.draw_ackley53,
        categories=[2] * 50,
        reals=[(-1, 1)] * 3,
        budget=200,
        typical_value=2.77011,
        best_known=0.0,
    ),
    "labs50": RuggedEntry(
        formula=synthetic.labs50,
        categories=[2] * 50,
        budget=200,
        typical_value=-1.08413,
        best_known=-(50**2) / (2 * 153),  # an energy of 153
    ),
    "func3c": RuggedEntry(
        formula=synthetic.func3c,
        draw=synthetic.draw_func3c,
        categories=[3, 5, 4],
        reals=[(-1, 1)] * 2,
        budget=200,
        typical_value=2.24315,
        best_known=-0.7 * 1.0316284535,  # seven tenths of the six-hump camel's minimum
    ),
    "hartmann100": RuggedEntry(
        formula=synthetic.hartmann100,
        draw=synthetic.draw_hartmann100,
        categories=[5] * 30,
        integers=[(0, 20)] * 20,
        reals=[(0, 1)] * 50,
        budget=300,
        typical_value=-0.112364,
        best_known=-3.317133,  # found by long local searches
    ),
    "truss10": RuggedEntry(
        formula=truss.truss10,
        integers=[(0, 41)] * 10,
        n_constraints=18,
        budget=300,
        typical_value=7808.51,
        best_known=5490.738,  # published
    ),
    "cliff8": RuggedEntry(
        formula=synthetic.cliff8,
        draw=synthetic.draw_cliff8,
        categories=[5] * 2,
        integers=[(0, 10)],
        reals=[(0, 1)] * 5,
        budget=200,
        typical_value=9.5777,
        best_known=0.0,
    ),
    "arylation": RuggedEntry(
        formula=arylation.arylation,
        categories=[4, 12, 4],
        integers=[(0, 2)] * 2,
        budget=50,
        typical_value=-7.74,
        best_known=-100.0,
    ),
}


def _build(name: str, **constants: Any) -> Problem:
    """Return the one instance of a problem. Its name seeds the permutations, and then the other constants."""
    entry = ENTRIES[name]
    stream = RandomState(zlib.crc32(name.encode()))
    meanings = np.zeros((len(entry.categories), max(entry.categories, default=0)), np.int32)
    for variable, size in enumerate(entry.categories):
        meanings[variable, :size] = stream.permutation(size)
    drawn = entry.draw(stream) if entry.draw else {}

    formula: Formula = functools.partial(entry.formula, **drawn, **constants)
    if entry.categories:
        formula = functools.partial(_with_permuted_categories, formula, meanings)
    return from_formula(name, entry.space(), formula, entry.best_known, entry.n_constraints)


def _with_permuted_categories(formula: Formula, meanings: np.ndarray, c: Array, z: Array, x: Array) -> Any:
    """Evaluate a formula with the categories permuted: category k of variable j means `meanings[j, k]`."""
    return formula(jnp.asarray(meanings)[np.arange(len(meanings)), c], z, x)


def _build_arylation(name: str, path: str | None) -> Problem:
    yields = arylation.read_yields(path)
    return dataclasses.replace(_build(name, yields=yields), best_known=-float(yields.max()))


RECIPES = {name: Recipe(_build, {}) for name in ENTRIES}
RECIPES["arylation"] = Recipe(_build_arylation, {"path": None})
