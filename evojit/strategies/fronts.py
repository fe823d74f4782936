"""A front as users get it, and the measures of it that a run's result needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit.space import Params
from evojit.strategies.pareto import archive as archives
from evojit.strategies.pareto.hypervolume import hypervolume


class Front(NamedTuple):
    """The feasible points that no other dominates, by their first objective, in a fixed number of rows.

    Attributes:
        params: with a leading axis. In an unused row, floats are NaN and integers mean nothing.
        values: of shape (rows, n_objectives); NaN in an unused row.
    """

    params: Params
    values: jax.Array


def front_of(params: Params, values: jax.Array) -> Front:
    """Rows of points as users get them. An unused row comes with +inf for its values."""
    order = jnp.argsort(values[:, 0])

    def shown(leaf: jax.Array) -> jax.Array:
        is_used = (values[:, 0] < jnp.inf).reshape(-1, *(1,) * (leaf.ndim - 1))
        return (jnp.where(is_used, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf)[
            order
        ]

    return jax.tree.map(shown, Front(params, values))


@jax.jit
def volumes_of(fronts: jax.Array, reference: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """The hypervolumes of some fronts' values, and their reference point.

    Each front is ordered as `front_of` leaves it. If no point is given, it is inferred from the last
    front, and is NaN if that is empty.
    """
    point = archives.inferred_reference(fronts[-1]) if reference is None else reference
    volumes = jax.lax.map(lambda values: hypervolume(values, point, is_sorted=True), fronts)
    return volumes, jnp.where((fronts[-1] < jnp.inf).any(), point, jnp.nan) if reference is None else point


@jax.jit
def weakest_row_of(values: jax.Array) -> jax.Array:
    """The row that a full archive would drop."""
    return archives.chosen_rows(values, jnp.zeros(len(values)), len(values))[0][-1]


balanced_row_of = jax.jit(archives.balanced_row)
