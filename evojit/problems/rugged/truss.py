"""The ten-bar truss with 42 catalogue sections (Rajeev and Krishnamoorthy 1992), in inches and kips.

4 ----- 2 ----- 0       Nodes 4 and 5 are fixed to a wall, and both bays have two diagonals.
    X   |   X   |       A load hangs from each of nodes 1 and 3.
5 ----- 3 ----- 1
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojit._jax.linalg import dot, solve_definite

# fmt: off
_SECTION_AREAS = [
    1.62, 1.80, 1.99, 2.13, 2.38, 2.62, 2.63, 2.88, 2.93, 3.09, 3.13,
    3.38, 3.47, 3.55, 3.63, 3.84, 3.87, 3.88, 4.18, 4.22, 4.49, 4.59,
    4.80, 4.97, 5.12, 5.74, 7.22, 7.97, 11.50, 13.50, 13.90, 14.20, 15.50,
    16.00, 16.90, 18.80, 19.90, 22.00, 22.90, 26.50, 30.00, 33.50,
]
# fmt: on
_NODES = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
_FREE_NODES = 4
_BARS = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
_LOADS = [0.0, 0.0, 0.0, -100.0, 0.0, 0.0, 0.0, -100.0]  # horizontal and vertical, at each free node
_YOUNG_MODULUS = 1e4  # ksi
_POUNDS_PER_CUBIC_INCH = 0.1
_MAX_STRESS = 25  # ksi
_MAX_DISPLACEMENT = 2


def truss10(c: Array, z: Array, x: Array) -> tuple[Array, Array]:
    """The weight with section z_i for bar i, and g for the 10 stresses and then the 8 displacements."""
    lengths, strain_matrix = _geometry()
    volumes = jnp.array(_SECTION_AREAS)[z.astype(jnp.int32)] * lengths
    stiffness = _YOUNG_MODULUS * dot(volumes * strain_matrix.T, strain_matrix)
    displacements = solve_definite(stiffness, jnp.array(_LOADS))
    stresses = _YOUNG_MODULUS * dot(strain_matrix, displacements)

    weight = _POUNDS_PER_CUBIC_INCH * jnp.sum(volumes)
    shares_of_limits = jnp.concatenate([abs(stresses) / _MAX_STRESS, abs(displacements) / _MAX_DISPLACEMENT])
    return weight, shares_of_limits - 1


def _geometry() -> tuple[Array, Array]:
    """Return the bars' lengths, and the matrix that maps the free nodes' displacements to bar strains."""
    lengths = np.zeros(len(_BARS))
    strains = np.zeros((len(_BARS), len(_NODES), 2))
    for bar, (start, end) in enumerate(_BARS):
        span = _NODES[end] - _NODES[start]
        lengths[bar] = np.linalg.norm(span)
        strains[bar, end] = span / lengths[bar] ** 2
        strains[bar, start] = -span / lengths[bar] ** 2
    return jnp.asarray(lengths), jnp.asarray(strains[:, :_FREE_NODES].reshape(len(_BARS), -1))
