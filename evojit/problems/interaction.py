"""The functions of the ICatCMA paper, on which the best x depends on the binary vector c.

An instance is a map phi(c) = alpha V c + b, or its tanh. V and b are drawn from a standard normal and scaled
to norm 1. Every function is 0 at c = (1, ..., 1), x = phi(c), and nowhere negative.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojit.problems.checks import ConcreteKey, check_table, is_traced
from evojit.problems.mixed import space_of
from evojit.problems.problem import Formula, Problem, Recipe, from_formula
from evojit.space import float_dtype


class InteractionMap(NamedTuple):
    """The map phi. Concrete parts are float64 NumPy values, so one instance serves both precisions."""

    matrix: Any  # V, (n_continuous, n_categorical)
    offset: Any  # b, (n_continuous,)
    alpha: Any  # the strength of the interaction
    tanh: bool

    def __call__(self, c: Array) -> Array:
        matrix, offset, alpha = (jnp.asarray(a, c.dtype) for a in (self.matrix, self.offset, self.alpha))
        affine = alpha * jnp.matmul(matrix, c, precision="highest") + offset
        return jnp.tanh(affine) if self.tanh else affine


def f_i(c: Array, z: Array, x: Array, phi: InteractionMap) -> Array:
    """|x c - b|^2: c masks the continuous variables."""
    return jnp.sum((x * c.astype(x.dtype) - jnp.asarray(phi.offset, x.dtype)) ** 2)


def f_ii(c: Array, z: Array, x: Array, phi: InteractionMap) -> Array:
    """sum(1 - c) + |x - phi(c)|^2: c moves the optimum of the continuous variables."""
    c = c.astype(x.dtype)
    return jnp.sum(1 - c) + jnp.sum((x - phi(c)) ** 2)


def f_iii(c: Array, z: Array, x: Array, phi: InteractionMap) -> Array:
    """|x c - phi(c)|^2: c does both."""
    c = c.astype(x.dtype)
    return jnp.sum((x * c - phi(c)) ** 2)


def _draw(key: Any, n_continuous: int, n_categorical: int) -> list[Any]:
    """Draw V and b, each scaled to norm 1."""

    def normals(key: Array) -> list[Array]:
        # They are always float32, since in float64 JAX draws unrelated numbers from the same key.
        shapes = (n_continuous, n_categorical), (n_continuous,)
        keys_and_shapes = zip(jax.random.split(key), shapes, strict=True)
        return [jax.random.normal(own_key, shape, jnp.float32) for own_key, shape in keys_and_shapes]

    drawn: list[Any]
    if isinstance(key, ConcreteKey):
        with jax.ensure_compile_time_eval():  # The problem is cached, so it must hold no tracer.
            drawn = [np.asarray(array, np.float64) for array in normals(key.to_key())]
    else:
        drawn = [array.astype(float_dtype()) for array in normals(key)]
    return [array / (array**2).sum() ** 0.5 for array in drawn]


def _optimum_reach(phi: InteractionMap) -> float:
    """Return the largest |x_i| of the optimum or, where the instance is traced, a bound on it."""
    if is_traced(phi.alpha):
        return 1.0 if phi.tanh else np.inf
    if is_traced(phi.matrix):
        reach = abs(phi.alpha) * np.sqrt(phi.matrix.shape[1]) + 1  # Cauchy-Schwarz
    else:
        reach = np.abs(phi.alpha * phi.matrix.sum(axis=1) + phi.offset).max()
    return float(np.tanh(reach) if phi.tanh else reach)


def _build(
    formula: Formula,
    name: str,
    *,
    n_continuous: int,
    n_categorical: int,
    n_categories: int,
    key: Any,
    bound: float | None,
    alpha: Any = 0.0,
    tanh: bool = False,
) -> Problem:
    if n_categories != 2:
        raise ValueError(f"{name} is defined for binary c, so n_categories must be 2, not {n_categories}")
    if not n_continuous or not n_categorical:
        raise ValueError(f"{name} needs n_continuous and n_categorical of at least 1")
    check_table(name, n_continuous=n_continuous, n_categorical=n_categorical)
    matrix, offset = _draw(key, n_continuous, n_categorical)
    phi = InteractionMap(matrix, offset, alpha, tanh)
    space = space_of(name, n_continuous, 0, n_categorical, n_categories, bound)
    best_known = 0.0 if bound is None or _optimum_reach(phi) <= bound else None
    # The paper starts at the default mean, 0, with this sigma.
    sigma = 1 / (n_continuous + n_categorical)
    return from_formula(name, space, functools.partial(formula, phi=phi), best_known, sigma=sigma)


def _recipe(formula: Formula, tied: tuple[str, ...], **own: Any) -> tuple[str, Recipe]:
    """Return the name and the recipe of a function. `own` are the options that not all functions have."""
    defaults = {"n_continuous": 5, "n_categorical": 5, "n_categories": 2, **own, "key": None, "bound": None}
    return formula.__name__, Recipe(functools.partial(_build, formula), defaults, tied)


RECIPES = dict(
    [
        _recipe(f_i, ("n_continuous", "n_categorical")),
        _recipe(f_ii, (), alpha=1.0, tanh=False),
        _recipe(f_iii, ("n_continuous", "n_categorical"), alpha=1.0),
    ]
)
