"""Problems with several objectives.

All have x in [-5, 5]^4, z in {-5, ..., 5}^3 and three variables c_j of four categories. Their reference point
is 1.1 in each objective.

In the formulas, N_a counts the c_j that are not a, and the penalty is P = (sum (z_j - 2)^2 + N_0) / 3.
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

    def objective(a: int) -> jax.Array:
        return _sum_of_squares(x - a) / 12 + _sum_of_squares(z - 2 * a) / 36 + _sum_of_squares(c != a) / 9

    return jnp.stack([objective(0), objective(1)])


def concave(c: jax.Array, z: jax.Array, x: jax.Array) -> jax.Array:
    """f = g (cos t, sin t), with g = 1 + P + sum_(j>1) (x_j - 1)^2 / 3 and t = pi (x_1 + 5) / 20."""
    angle = _angle(x[0])
    g = 1 + _penalty(c, z) + _sum_of_squares(x[1:] - 1) / 3
    return g * jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def rotated(c: jax.Array, z: jax.Array, x: jax.Array) -> jax.Array:
    """f = (y_1^2 + g, (y_1 - 1)^2 + g), with g = P + sum_(i>1) 10^(4 (i-1) / 3) y_i^2 and y the DCT of x."""
    rows = np.arange(4)
    cosines = np.cos(np.pi * rows[:, None] * (2 * rows + 1) / 8)
    row_norms = np.where(rows > 0, math.sqrt(2), 2)
    y = dot(jnp.asarray(cosines / row_norms[:, None], x.dtype), x)
    g = _penalty(c, z) + _sum_of_squares(y[1:] * 10 ** (2 * rows[1:] / 3))
    return jnp.stack([y[0] ** 2, (y[0] - 1) ** 2]) + g


def pieces(c: jax.Array, z: jax.Array, x: jax.Array) -> jax.Array:
    """ZDT3 (Zitzler et al. 2000) with u = (x_1 + 5) / 10 and the g of `concave`: a front in five pieces.

    f = (u, (1 + g - sqrt(g u) - u sin(10 pi u)) / 2), which puts the second objective between 0 and 1 too.
    """
    u = (x[0] + 5) / 10
    g = 1 + _penalty(c, z) + _sum_of_squares(x[1:] - 1) / 3
    return jnp.stack([u, (1 + g - jnp.sqrt(g * u) - u * jnp.sin(10 * np.pi * u)) / 2])


def octant(c: jax.Array, z: jax.Array, x: jax.Array) -> jax.Array:
    """DTLZ2 (Deb et al. 2002) with two angles, and g = 1 + P + sum_(j>2) (x_j - 1)^2 / 3."""
    cosines = jnp.cos(_angle(x[:2]))
    sines = jnp.sin(_angle(x[:2]))
    direction = jnp.stack([cosines[0] * cosines[1], cosines[0] * sines[1], sines[0]])
    g = 1 + _penalty(c, z) + _sum_of_squares(x[2:] - 1) / 3
    return g * direction


def _sum_of_squares(vector: jax.Array) -> jax.Array:
    """Return the sum of the squares as a float. For booleans, that is the number of true ones."""
    return jnp.sum((1.0 * vector) ** 2)


def _penalty(c: jax.Array, z: jax.Array) -> jax.Array:
    return (_sum_of_squares(z - 2) + _sum_of_squares(c != 0)) / 3


def _angle(x: jax.Array) -> jax.Array:
    return np.pi * (x + 5) / 20


def _build(formula: Formula, n_objectives: int, best_hypervolume: float, name: str) -> Problem:
    space = {"x": Real(-5, 5, shape=4), "z": Integer(-5, 5, shape=3), "c": Categorical(4, shape=3)}
    problem = from_formula(name, space, formula, best_hypervolume)
    reference_point = (_REFERENCE,) * n_objectives
    return dataclasses.replace(problem, n_objectives=n_objectives, reference_point=reference_point)


# Each problem has its number of objectives and its greatest hypervolume. Those of `convex` and `pieces` were
# found by quadrature.
_PROBLEMS = {
    convex: (2, 0.952798),
    concave: (2, _REFERENCE**2 - math.pi / 4),
    rotated: (2, _REFERENCE**2 - 1 / 6),
    pieces: (2, 0.720881),
    octant: (3, _REFERENCE**3 - math.pi / 6),
}
RECIPES = {
    formula.__name__: Recipe(functools.partial(_build, formula, n_objectives, best_hypervolume), {})
    for formula, (n_objectives, best_hypervolume) in _PROBLEMS.items()
}
