"""The functions of the CatCMA (Hamano et al. 2024) and CatCMAwM (Hamano et al. 2025) papers.

Category 0 is the best of every categorical variable, and every minimum is 0. The five functions from
`ellipsoid_int` on are reconstructed from the CatCMAwM paper's prose and its predecessors.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojit.problems.checks import check_table
from evojit.problems.problem import Formula, Problem, Recipe, from_formula
from evojit.problems.starts import UniformMean
from evojit.space import Categorical, Integer, Layout, Real, float_dtype

_INTEGER_BOUND = 3
# Each paper draws the mean of a run from a range. The default, 0, would be the optimum of most functions.
_CATCMA_MEANS = (-3.0, 3.0)
_CATCMAWM_MEANS = (1.0, 3.0)
_SIGMA = 1.0
_DEFAULT_SIZE = 5  # This is the default number of variables of each kind, and of categories.


def sphere_com(c: Array, z: Array, x: Array) -> Array:
    """|x|^2 + COM(c)."""
    return jnp.sum(x**2) + _one_max(c)


def rosenbrock_clo(c: Array, z: Array, x: Array) -> Array:
    """Rosenbrock(x) + CLO(c)."""
    return jnp.sum(100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2) + _leading_ones(c)


def mc_proximity(c: Array, z: Array, x: Array, n_categories: int) -> Array:
    """|x - zeta|^2 + sum(zeta), where zeta = c / n_categories."""
    zeta = c.astype(x.dtype) / n_categories
    return jnp.sum((x - zeta) ** 2 + zeta)


def sphere_int_com(c: Array, z: Array, x: Array) -> Array:
    """|x|^2 + |z|^2 + COM(c)."""
    return jnp.sum(x**2) + jnp.sum(z**2) + _one_max(c)


def ellipsoid_int(c: Array, z: Array, x: Array) -> Array:
    """An ellipsoid whose steepest axes are the integers."""
    return _ellipsoid(x, z)


def rellipsoid_int(c: Array, z: Array, x: Array) -> Array:
    """An ellipsoid whose flattest axes are the integers."""
    return _ellipsoid(z, x)


def ellipsoid_int_clo(c: Array, z: Array, x: Array) -> Array:
    """ellipsoid_int + CLO(c)."""
    return _ellipsoid(x, z) + _leading_ones(c)


def rellipsoid_int_clo(c: Array, z: Array, x: Array) -> Array:
    """rellipsoid_int + CLO(c)."""
    return _ellipsoid(z, x) + _leading_ones(c)


def mv_proximity(c: Array, z: Array, x: Array, n_categories: int) -> Array:
    """|x/3 - zeta|^2 + |z/3 - zeta|^2 + sum(zeta), where zeta = c / n_categories."""
    zeta = c.astype(x.dtype) / n_categories
    return jnp.sum((x / 3 - zeta) ** 2 + (z / 3 - zeta) ** 2 + zeta)


def _one_max(c: Array) -> Array:
    """Return COM, the categorical OneMax: how many variables are not in category 0."""
    return jnp.sum((c != 0).astype(float_dtype()))


def _leading_ones(c: Array) -> Array:
    """Return CLO, the categorical LeadingOnes: how many variables follow the leading run of category 0."""
    remaining = np.arange(c.size, 0, -1, dtype=float_dtype())
    return jnp.max(jnp.where(c != 0, remaining, 0.0), initial=0.0)


def _ellipsoid(flat: Array, steep: Array) -> Array:
    """Return a sum of squares whose weights rise from 1 to 1e6 through `flat` and then `steep`."""
    weights = np.logspace(0, 6, flat.size + steep.size).astype(flat.dtype)
    return jnp.sum(weights[: flat.size] * flat**2) + jnp.sum(weights[flat.size :] * steep**2)


def space_of(
    name: str, n_continuous: int, n_integer: int, n_categorical: int, n_categories: int, bound: float | None
) -> dict[str, Any]:
    """Return the papers' space: x free or in [-bound, bound], z in -3..3, and equally many categories."""
    check_table(name, n_categorical=n_categorical, n_categories=n_categories)
    space: dict[str, Any] = {}
    if n_continuous:
        space["x"] = Real(None if bound is None else -bound, bound, shape=(n_continuous,))
    if n_integer:
        space["z"] = Integer(-_INTEGER_BOUND, _INTEGER_BOUND, shape=(n_integer,))
    if n_categorical:
        space["c"] = Categorical(n_categories, shape=(n_categorical,))
    if not space:
        raise ValueError(f"{name} needs at least one variable, but every size is 0")
    return space


def _start(space: dict[str, Any], means: tuple[float, float], bound: float | None) -> tuple[Any, Any]:
    """Return the paper's mean and sigma. If `bound` cuts off the range of means, both are scaled for x."""
    if "x" not in space and "z" not in space:
        return None, None
    low, high = means
    mean = UniformMean(Layout(space), low, high)
    if "x" not in space or bound is None or bound >= high:
        return mean, _SIGMA
    scale = bound / high
    sigma = {"x": scale * _SIGMA}
    if "z" in space:
        sigma["z"] = _SIGMA
    return functools.partial(_with_scaled_x, mean, scale), sigma


def _with_scaled_x(mean: UniformMean, scale: float, key: Array) -> dict[str, Array]:
    drawn = mean(key)
    return drawn | {"x": scale * drawn["x"]}


def _build(
    formula: Formula,
    means: tuple[float, float],
    name: str,
    *,
    n_continuous: int,
    bound: float | None,
    n_integer: int = 0,
    n_categorical: int = 0,
    n_categories: int = 1,
) -> Problem:
    space = space_of(name, n_continuous, n_integer, n_categorical, n_categories, bound)
    best_known: float | None = 0.0
    if formula is rosenbrock_clo and n_continuous > 1 and bound is not None and bound < 1:
        best_known = None  # the box cuts off the optimum, x = 1
    if formula in (mc_proximity, mv_proximity):
        formula = functools.partial(formula, n_categories=n_categories)
    mean, sigma = _start(space, means, bound)
    return from_formula(name, space, formula, best_known, mean=mean, sigma=sigma)


def _recipe(formula: Formula, *sizes: str, are_tied: bool = False) -> tuple[str, Recipe]:
    """Return the name and the recipe of a function.

    `sizes` are its options that count variables. If they `are_tied`, they must all be equal.
    """
    whole_numbers = (*sizes, "n_categories") if "n_categorical" in sizes else sizes
    defaults = {**dict.fromkeys(whole_numbers, _DEFAULT_SIZE), "bound": None}
    means = _CATCMAWM_MEANS if "n_integer" in sizes else _CATCMA_MEANS  # only CatCMAwM has integers
    build = functools.partial(_build, formula, means)
    return formula.__name__, Recipe(build, defaults, sizes if are_tied else ())


RECIPES = dict(
    [
        _recipe(sphere_com, "n_continuous", "n_categorical"),
        _recipe(rosenbrock_clo, "n_continuous", "n_categorical"),
        _recipe(mc_proximity, "n_continuous", "n_categorical", are_tied=True),
        _recipe(sphere_int_com, "n_continuous", "n_integer", "n_categorical"),
        _recipe(ellipsoid_int, "n_continuous", "n_integer"),
        _recipe(rellipsoid_int, "n_continuous", "n_integer"),
        _recipe(ellipsoid_int_clo, "n_continuous", "n_integer", "n_categorical"),
        _recipe(rellipsoid_int_clo, "n_continuous", "n_integer", "n_categorical"),
        _recipe(mv_proximity, "n_continuous", "n_integer", "n_categorical", are_tied=True),
    ]
)
