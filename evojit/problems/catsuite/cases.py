"""Helpers for formulas in which a category chooses a term or a constant."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojit.space import float_dtype


def case(category: Array, *branches: ArrayLike) -> Array:
    """Return the branch that a category chooses.

    The branch is selected, and not weighted by 0 or 1, so that no other branch can leak a NaN.
    """
    arrays = jnp.broadcast_arrays(*(jnp.asarray(branch, float_dtype()) for branch in branches))
    return jax.lax.select_n(category, *arrays)


def cell(c: Array, table: Sequence[Sequence[float]]) -> Array:
    """Return the constant in row c[0] and column c[1]."""
    return jnp.asarray(np.array(table, float_dtype()))[c[0], c[1]]
