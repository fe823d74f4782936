"""Tangent planes that keep the steps of a solve within the rule of `allowed=`.

An *edge* is a part of the boundary of the allowed set. When a step of the solve is forbidden, the rule
replaces it by a point on an edge, and reports the normal there. The solve then takes the tangent plane as a
linear constraint of its subproblem, so that its next steps slide along the edge. Each solve begins without
planes. A curved edge is followed by replacing its plane whenever the solve meets it again.

`portfolio.refusals` also keeps planes, for the Gaussian process. Its docstring compares the two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax.linalg import dot, norm

_N_PLANES = 3
_SAME_EDGE_COSINE = 0.9  # two planes belong to one edge if the cosine between their normals is above this


class Edges(NamedTuple):
    """A row for each plane, the latest first. The allowed side has normal . (numbers - point) <= 0."""

    points: jax.Array  # (_N_PLANES, n)
    normals: jax.Array  # (_N_PLANES, n) 0 in an unused row


def no_edges(numbers: jax.Array) -> Edges:
    """Return an empty table of planes, for vectors of the size and dtype of `numbers`."""
    zeros = jnp.zeros((_N_PLANES, numbers.size), numbers.dtype)
    return Edges(zeros, zeros)


def with_plane(edges: Edges, widths: jax.Array, point: jax.Array, normal: jax.Array) -> Edges:
    """Put a new plane in the first row. It displaces an earlier plane of the same edge, or else the oldest.

    Angles are measured with each variable in its width.
    """
    old_normals = edges.normals * widths[None]
    new_normal = normal * widths
    is_same_edge = dot(old_normals, new_normal) > _SAME_EDGE_COSINE * norm(old_normals) * norm(new_normal)
    dropped_row = jnp.where(is_same_edge.any(), jax.lax.argmax(is_same_edge, 0, jnp.int32), _N_PLANES - 1)
    is_shifted = (jnp.arange(_N_PLANES, dtype=jnp.int32) <= dropped_row)[:, None]

    def with_first_row(table: jax.Array, row: jax.Array) -> jax.Array:
        return jnp.where(is_shifted, jnp.concatenate([row[None], table[:-1]]), table)

    return Edges(with_first_row(edges.points, point), with_first_row(edges.normals, normal))
