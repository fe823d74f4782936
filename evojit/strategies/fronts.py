"""The Pareto front in the form that users get, and the measures of a front that a run's result needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit.space import Params
from evojit.strategies.pareto import archive as archives
from evojit.strategies.pareto.hypervolume import hypervolume


class Front(NamedTuple):
    """The feasible points that no other point dominates, sorted by their first objective.

    The number of rows is fixed, so some rows may be unused.

    Attributes:
        params: the points, along a leading axis. In an unused row, floats are NaN and integers mean nothing.
        values: their values, of shape (rows, n_objectives). An unused row holds NaN.
    """

    params: Params
    values: jax.Array


def front_of(params: Params, values: jax.Array) -> Front:
    """Return the rows as a sorted `Front`. The given values are +inf in each unused row."""
    order = jnp.argsort(values[:, 0])

    def masked_and_sorted(leaf: jax.Array) -> jax.Array:
        is_used = (values[:, 0] < jnp.inf).reshape(-1, *(1,) * (leaf.ndim - 1))
        masked = jnp.where(is_used, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        return masked[order]

    return jax.tree.map(masked_and_sorted, Front(params, values))


@jax.jit
def volumes_of(fronts: jax.Array, reference: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Return the hypervolume of each front's values, and the reference point that they were measured from.

    Each front must be sorted as `front_of` leaves it. If no reference point is given, one is inferred from
    the last front. It is NaN if that front is empty.
    """
    point = archives.inferred_reference(fronts[-1]) if reference is None else reference
    volumes = jax.lax.map(lambda values: hypervolume(values, point, is_sorted=True), fronts)
    if reference is not None:
        return volumes, reference
    has_points = (fronts[-1] < jnp.inf).any()
    return volumes, jnp.where(has_points, point, jnp.nan)


@jax.jit
def weakest_row_of(values: jax.Array) -> jax.Array:
    """Return the index of the row that a full archive would drop."""
    return archives.chosen_rows(values, jnp.zeros(len(values)), len(values))[0][-1]


balanced_row_of = jax.jit(archives.balanced_row)
