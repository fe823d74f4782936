"""The edges of `allowed=` that a solve has met, each as its tangent plane. Its steps keep within them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax.linalg import dot, norm

_N_PLANES = 3
_SAME_EDGE = 0.9  # the cosine between two normals, above which the later plane takes the place of the earlier


class Edges(NamedTuple):
    """A row for each plane, the latest first. The allowed side has normal . (numbers - point) <= 0."""

    points: jax.Array  # (_N_PLANES, n)
    normals: jax.Array  # (_N_PLANES, n) 0 in an unused row


def no_edges(numbers: jax.Array) -> Edges:
    """Room for the planes in a space with such numbers."""
    zeros = jnp.zeros((_N_PLANES, numbers.size), numbers.dtype)
    return Edges(zeros, zeros)


def with_plane(edges: Edges, widths: jax.Array, point: jax.Array, normal: jax.Array) -> Edges:
    """The edges with a new plane, and without an earlier one of the same edge, or else without the oldest."""
    old_normals, new_normal = edges.normals * widths[None], normal * widths
    is_same = dot(old_normals, new_normal) > _SAME_EDGE * norm(old_normals) * norm(new_normal)
    dropped = jnp.where(is_same.any(), jax.lax.argmax(is_same, 0, jnp.int32), _N_PLANES - 1)
    is_moved = (jnp.arange(_N_PLANES, dtype=jnp.int32) <= dropped)[:, None]

    def with_first_row(table: jax.Array, row: jax.Array) -> jax.Array:
        return jnp.where(is_moved, jnp.concatenate([row[None], table[:-1]]), table)

    return Edges(with_first_row(edges.points, point), with_first_row(edges.normals, normal))
