"""Problems with several objectives. All have x in [-5, 5]^4, z in {-5, ..., 5}^3 and three variables c_j of
four categories, and the reference point 1.1 in each objective.

N_a counts the c_j that are not a, and P = (sum (z_j - 2)^2 + N_0) / 3.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import dot
from evojit.problems.problem import Formula, Problem, Recipe, from_formula
from evojit.space import Categorical, Integer, Real

_REFERENCE = 1.1


def convex(c: jax.Array, z: jax.Array, x: jax.Array) -> jax.Array:
    """f_(a+1) = sum (x_j - a)^2 / 12 + sum (z_j - 2 a)^2 / 36 + N_a / 9, for a = 0 and 1."""
    return jnp.stack([_square(x - a) / 12 + _square(z - 2 * a) / 36 + _square(c != a) / 9 for a in (0, 1)])


def concave(c: jax.Array, z: jax.Array, x: jax.Array) -> jax.Array:
    """f = g (cos t, sin t), with g = 1 + P + sum_(j>1) (x_j - 1)^2 / 3 and t = pi (x_1 + 5) / 20."""
    angle = _angle(x[0])
    return (1 + _penalty(c, z) + _square(x[1:] - 1) / 3) * jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def rotated(c: jax.Array, z: jax.Array, x: jax.Array) -> jax.Array:
    """f = (y_1^2 + g, (y_1 - 1)^2 + g), with g = P + sum_(i>1) 10^(4 (i-1) / 3) y_i^2 and y the DCT of x."""
    rows = np.arange(4)
    matrix = np.cos(np.pi * rows[:, None] * (2 * rows + 1) / 8) / np.where(rows, math.sqrt(2), 2)[:, None]
    y = dot(jnp.asarray(matrix, x.dtype), x)
    g = _penalty(c, z) + _square(y[1:] * 10 ** (2 * rows[1:] / 3))
    return jnp.stack([y[0] ** 2, (y[0] - 1) ** 2]) + g


def pieces(c: jax.Array, z: jax.Array, x: jax.Array) -> jax.Array:
    """ZDT3 (Zitzler et al. 2000) with u = (x_1 + 5) / 10 and the g of `concave`: a front in five pieces.

    f = (u, (1 + g - sqrt(g u) - u sin(10 pi u)) / 2), which puts the second objective between 0 and 1 too.
    """
    u, g = (x[0] + 5) / 10, 1 + _penalty(c, z) + _square(x[1:] - 1) / 3
    return jnp.stack([u, (1 + g - jnp.sqrt(g * u) - u * jnp.sin(10 * np.pi * u)) / 2])


def octant(c: jax.Array, z: jax.Array, x: jax.Array) -> jax.Array:
    """DTLZ2 (Deb et al. 2002) with two angles, and g = 1 + P + sum_(j>2) (x_j - 1)^2 / 3."""
    cosines, sines = jnp.cos(_angle(x[:2])), jnp.sin(_angle(x[:2]))
    direction = jnp.stack([cosines[0] * cosines[1], cosines[0] * sines[1], sines[0]])
    return (1 + _penalty(c, z) + _square(x[2:] - 1) / 3) * direction


def _square(vector: jax.Array) -> jax.Array:
    return jnp.sum((1.0 * vector) ** 2)


def _penalty(c: jax.Array, z: jax.Array) -> jax.Array:
    return (_square(z - 2) + _square(c != 0)) / 3


def _angle(x: jax.Array) -> jax.Array:
    return np.pi * (x + 5) / 20


def _build(formula: Formula, n_objectives: int, best: float, name: str) -> Problem:
    space = {"x": Real(-5, 5, shape=4), "z": Integer(-5, 5, shape=3), "c": Categorical(4, shape=3)}
    problem = from_formula(name, space, formula, best)
    return dataclasses.replace(
        problem, n_objectives=n_objectives, reference_point=(_REFERENCE,) * n_objectives
    )


# The greatest hypervolumes of `convex` and `pieces` are by quadrature.
_PROBLEMS = {
    convex: (2, 0.952798),
    concave: (2, _REFERENCE**2 - math.pi / 4),
    rotated: (2, _REFERENCE**2 - 1 / 6),
    pieces: (2, 0.720881),
    octant: (3, _REFERENCE**3 - math.pi / 6),
}
RECIPES = {f.__name__: Recipe(functools.partial(_build, f, *rest), {}) for f, rest in _PROBLEMS.items()}
