"""The Hartmann function of six variables, on which a smooth and a rugged problem are built."""

import jax.numpy as jnp
import numpy as np
from jax import Array

_DEPTHS = np.array([1, 1.2, 3, 3.2])
_STEEPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
CENTRES = np.array(
    [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ]
)


def hartmann6(point: Array, centres: np.ndarray = CENTRES) -> Array:
    """Four Gaussian wells: -sum_i depth_i exp(-sum_j steepness_ij (point_j - centre_ij)^2)."""
    distances = jnp.sum(_STEEPNESS * (point - centres) ** 2, axis=1)
    return -jnp.sum(_DEPTHS * jnp.exp(-distances))
