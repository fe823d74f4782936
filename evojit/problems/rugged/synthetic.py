"""Five rugged test functions of c, z (as floats) and x, and how the constants of each are drawn.

The order of the draws is part of a problem's definition.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import RandomState

from evojit._jax.linalg import dot
from evojit.problems.catsuite.cases import case
from evojit.problems.hartmann import hartmann6


def ackley53(c: Array, z: Array, x: Array, *, shift: np.ndarray) -> Array:
    """Ackley's function of 50 bits and 3 reals (Bliek et al. 2020, as in CASMOPOLITAN, Wan et al. 2021)."""
    point = jnp.concatenate([c, x - shift])
    funnel = 20 * (1 - jnp.exp(-0.2 * jnp.sqrt(jnp.mean(point**2))))
    ripples = jnp.exp(jnp.mean(jnp.cos(2 * np.pi * point)))
    return funnel + np.e - ripples


def draw_ackley53(stream: RandomState) -> dict[str, np.ndarray]:
    """Draw the place of the optimum of the reals."""
    return {"shift": stream.uniform(-0.5, 0.5, 3)}


def labs50(c: Array, z: Array, x: Array) -> Array:
    """Low-autocorrelation binary sequences, as in BODi (Deshwal et al. 2023): minus the merit factor.

    For n signs the merit factor is n^2 / (2 E), where the energy E sums the squared autocorrelations.
    """
    signs = 2.0 * c - 1
    length = len(signs)
    # Not jnp.correlate: under vmap that is a grouped convolution, which takes gigabytes for a large batch.
    padded = jnp.pad(signs, (0, length))
    lags = np.arange(1, length)
    shifted = padded[lags[:, None] + np.arange(length)]
    autocorrelations = jnp.sum(shifted * signs, axis=1)
    energy = jnp.sum(autocorrelations**2)
    return -(length**2) / (2 * energy)


def func3c(c: Array, z: Array, x: Array, *, shift: np.ndarray) -> Array:
    """Func-3C of CoCaBO (Ru et al. 2020): each category adds Rosenbrock, the six-hump camel or Beale."""
    u, v = 2 * (x - shift)
    rosenbrock = (100 * (v - u**2) ** 2 + (u - 1) ** 2) / 300
    camel = (4 * u**2 - 2.1 * u**4 + u**6 / 3 + u * v - 4 * v**2 + 4 * v**4) / 10
    beale = ((1.5 - u + u * v) ** 2 + (2.25 - u + u * v**2) ** 2 + (2.625 - u + u * v**3) ** 2) / 50

    first = case(c[0], rosenbrock, camel, beale)
    second = case(c[1], rosenbrock, camel, beale, beale, beale)
    third = case(c[2], 5 * camel, 2 * rosenbrock, 2 * beale, 3 * beale)
    return first + second + third


def draw_func3c(stream: RandomState) -> dict[str, np.ndarray]:
    """Draw the shift of the reals."""
    return {"shift": stream.uniform(-0.3, 0.3, 2)}


def hartmann100(
    c: Array, z: Array, x: Array, *, active_c: np.ndarray, active_z: np.ndarray, active_x: np.ndarray
) -> Array:
    """Hartmann's function of 6 among 100 mixed variables, after SAASBO (Eriksson and Jankowiak 2021)."""
    return hartmann6(jnp.concatenate([c[active_c] / 5, z[active_z] / 20, x[active_x]]))


def draw_hartmann100(stream: RandomState) -> dict[str, np.ndarray]:
    """Draw the places of the one category, two integers and three reals that matter."""
    return {
        "active_c": stream.choice(30, 1, replace=False),
        "active_z": stream.choice(20, 2, replace=False),
        "active_x": stream.choice(50, 3, replace=False),
    }


def cliff8(c: Array, z: Array, x: Array, *, optimum: np.ndarray, rotation: np.ndarray) -> Array:
    """A rotated ellipsoid that is NaN beyond a plane through its optimum, and slopes down to that plane.

    Le Digabel and Wild (2015) call such a constraint hidden.
    """
    unit_point = jnp.concatenate([c / 4, z / 10, x])
    rotated = dot(unit_point - optimum, jnp.asarray(rotation, x.dtype))
    ellipsoid = jnp.sum((np.geomspace(1, 5, 8) * rotated) ** 2)
    beyond_plane = rotated[3]
    return jnp.where(beyond_plane > 0, jnp.nan, ellipsoid - 2 * beyond_plane)


def draw_cliff8(stream: RandomState) -> dict[str, np.ndarray]:
    """Draw the optimum, with each variable scaled to [0, 1], and a uniformly random rotation."""
    best_c = stream.randint(5, size=2) / 4
    best_z = stream.randint(1, 10, 1) / 10
    best_x = stream.uniform(0.1, 0.9, 5)
    orthogonal, triangular = np.linalg.qr(stream.normal(size=(8, 8)))
    return {
        "optimum": np.concatenate([best_c, best_z, best_x]),
        "rotation": orthogonal * np.sign(np.diag(triangular)),
    }
