"""The hypervolume in two and three objectives, and its uncrowded improvement (Toure et al., GECCO 2019).

Let U be the region of the vectors below the reference point r that no point of a set S dominates. Then

    UHVI(f) = HV(S + {f}) - HV(S)   if f is in U,   and otherwise minus the distance from f to U.

Both come from cutting U into boxes. Let a_1, a_2, ... be the points of S, clipped to r and sorted by the
first objective. They cut U into strips. Strip i runs from a_i1 to the next point's first objective, is open
below, and reaches up to the height min(r_2, a_12, ..., a_i2). A third objective cuts U into slabs as well, in
each of which only the points under the slab count.

A row of NaN or +inf is no point, and dominated points do no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import running_least


class _Boxes(NamedTuple):
    """The boxes that make up U, one for each strip in each slab.

    With two objectives there is one slab, from 0 to 1.
    """

    lefts: jax.Array  # (points + 1,) the ends of each strip in the first objective
    rights: jax.Array
    heights: jax.Array  # (slabs, points + 1) the upper end of each box in the second objective
    bottoms: jax.Array  # (slabs,) the ends of each slab in the third objective
    tops: jax.Array


def hypervolume(points: jax.Array, reference: jax.Array, is_sorted: bool = False) -> jax.Array:
    """Return the volume below `reference` that some rows of objective values dominate.

    Args:
        is_sorted: whether the rows are in the order of their first objective, and those that are no points
            come last.
    """
    lefts, rights, heights, bottoms, tops = _boxes(points, reference, is_sorted)
    # The dominated region lies above the boxes. It has no part in the first strip or in an unbounded slab.
    areas = jnp.sum((rights - lefts)[None, 1:] * (reference[1] - heights[:, 1:]), axis=1)
    depths = jnp.where(bottoms > -jnp.inf, tops - bottoms, 0.0)
    return jnp.sum(depths * areas)


def improvements(points: jax.Array, reference: jax.Array, values: jax.Array) -> jax.Array:
    """Return the UHVI of each row of `values`, which must be finite, against the set `points`."""
    lefts, rights, heights, bottoms, tops = _boxes(points, reference)

    def improvement(f: jax.Array) -> jax.Array:
        """Return the volume of U that f dominates, less the distance from f to U. One of the two is 0."""
        third = f[2] if f.size > 2 else 0.0
        widths = _positive_part(rights - jnp.maximum(lefts, f[0]))
        depths = _positive_part(tops - jnp.maximum(bottoms, third))
        volume = jnp.sum(depths[:, None] * widths[None] * _positive_part(heights - f[1]))
        squared_distances = (
            _positive_part(f[0] - rights)[None] ** 2
            + _positive_part(f[1] - heights) ** 2
            + _positive_part(third - tops)[:, None] ** 2
        )
        return volume - jnp.sqrt(jnp.min(squared_distances))

    return jax.vmap(improvement)(values)


def _boxes(points: jax.Array, reference: jax.Array, is_sorted: bool = False) -> _Boxes:
    """Cut the region that `points` do not dominate into boxes."""
    if is_sorted:
        columns = tuple(jnp.where(points < reference[None], points, reference[None]).T)
    else:
        is_inside = (points < reference[None]).all(1, keepdims=True)
        columns = jax.lax.sort(tuple(jnp.where(is_inside, points, reference[None]).T), num_keys=1)
    first, second = columns[:2]
    second_by_slab = second[None]
    bottoms = jnp.zeros(1, first.dtype)
    tops = jnp.ones(1, first.dtype)
    if len(columns) > 2:
        third = columns[2]
        bottoms, tops = _intervals(jnp.sort(third), reference[2])
        is_under_slab = third[None] <= bottoms[:, None]
        second_by_slab = jnp.where(is_under_slab, second_by_slab, reference[1])
    first_height = jnp.full((len(second_by_slab), 1), reference[1])
    heights = running_least(jnp.concatenate([first_height, second_by_slab], axis=1))
    lefts, rights = _intervals(first, reference[0])
    return _Boxes(lefts, rights, heights, bottoms, tops)


def _intervals(cuts: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the lower and the upper ends of the intervals into which sorted `cuts` divide (-inf, end)."""
    return jnp.pad(cuts, (1, 0), constant_values=-np.inf), jnp.append(cuts, end)


def _positive_part(array: jax.Array) -> jax.Array:
    return jnp.maximum(array, 0.0)
