"""The hypervolume in two and three objectives, and its uncrowded improvement (Toure et al., GECCO 2019).

With U the vectors below the reference point r that no point of a set S dominates,

    UHVI(f) = HV(S + {f}) - HV(S)   if f is in U,   and otherwise minus the distance from f to U.

Clipped to r and sorted by the first objective, the points cut U into strips from l_i to u_i, each open below
and of height h_i = min(r_2, a_12, ..., a_i2). A third objective adds slabs from b_s to t_s, in each of which
only the points under it count. A row of NaN or +inf is no point, and dominated points do no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import running_least


class _Boxes(NamedTuple):
    """Those that make up U. With two objectives there is one slab, from 0 to 1."""

    lefts: jax.Array  # l, (points + 1,)
    rights: jax.Array  # u
    heights: jax.Array  # h, (slabs, points + 1)
    bottoms: jax.Array  # b, (slabs,)
    tops: jax.Array  # t


def hypervolume(points: jax.Array, reference: jax.Array, is_sorted: bool = False) -> jax.Array:
    """The volume below `reference` that some rows of objective values dominate.

    Args:
        is_sorted: the rows come by their first objective, and those that are no points come last.
    """
    lefts, rights, heights, bottoms, tops = _boxes(points, reference, is_sorted)
    areas = jnp.sum((rights - lefts)[None, 1:] * (reference[1] - heights[:, 1:]), axis=1)
    return jnp.sum(jnp.where(bottoms > -jnp.inf, tops - bottoms, 0.0) * areas)


def improvements(points: jax.Array, reference: jax.Array, values: jax.Array) -> jax.Array:
    """UHVI of each row of finite `values`, against the set `points`."""
    lefts, rights, heights, bottoms, tops = _boxes(points, reference)

    def one(f: jax.Array) -> jax.Array:
        third = f[2] if f.size > 2 else 0.0
        widths, depths = _plus(rights - jnp.maximum(lefts, f[0])), _plus(tops - jnp.maximum(bottoms, third))
        volume = jnp.sum(depths[:, None] * widths[None] * _plus(heights - f[1]))
        squares = _plus(f[0] - rights)[None] ** 2 + _plus(f[1] - heights) ** 2
        return volume - jnp.sqrt(jnp.min(squares + _plus(third - tops)[:, None] ** 2))

    return jax.vmap(one)(values)


def _boxes(points: jax.Array, reference: jax.Array, is_sorted: bool = False) -> _Boxes:
    if is_sorted:
        columns = tuple(jnp.where(points < reference[None], points, reference[None]).T)
    else:
        is_inside = (points < reference[None]).all(1, keepdims=True)
        columns = jax.lax.sort(tuple(jnp.where(is_inside, points, reference[None]).T), num_keys=1)
    first, second, *third = columns
    seconds, bottoms, tops = second[None], jnp.zeros(1, first.dtype), jnp.ones(1, first.dtype)
    if third:
        bottoms, tops = _intervals(jnp.sort(third[0]), reference[2])
        seconds = jnp.where(third[0][None] <= bottoms[:, None], seconds, reference[1])
    heights = running_least(jnp.concatenate([jnp.full((len(seconds), 1), reference[1]), seconds], axis=1))
    lefts, rights = _intervals(first, reference[0])
    return _Boxes(lefts, rights, heights, bottoms, tops)


def _intervals(cuts: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.pad(cuts, (1, 0), constant_values=-np.inf), jnp.append(cuts, end)


def _plus(array: jax.Array) -> jax.Array:
    return jnp.maximum(array, 0.0)
