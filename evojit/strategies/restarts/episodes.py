"""What a search remembers of its finished episodes, and where that sends the next one."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax import random
from evojit._jax.arrays import total
from evojit.distributions import categorical
from evojit.space import Layout, Point, Start, default_start
from evojit.space.start import START_CATEGORY_SHARE
from evojit.strategies.incumbent import Incumbent, agree, is_ahead, no_incumbent, score

_ENDS = 8  # the best end points are kept
_COUNTERS = 1024  # combinations of categories beyond this many share counters
_PROPOSALS = 16  # of which the least explored becomes the next start
_BASIN = 1e-2  # the radius around an exhausted end point, in starting deviations
_UNANIMOUS = 8  # episodes, all with one result, after which more are pointless
_MOST_DOUBT = 32  # more of them, at most, make up for episodes that came to other results
_NARROWEST = 0.05  # of the starting deviation, for a start near an earlier end
_RUNAWAY = 1e9  # starting deviations


class Memory(struct.PyTreeNode):
    """The finished episodes."""

    ends: Incumbent  # (_ENDS,) best first; the first `kept` are real
    exhausted: jax.Array  # (_ENDS,) whether that episode ran until it had converged
    kept: jax.Array
    visits: jax.Array  # uint8, the episodes that began or ended on each combination of categories
    repeats: jax.Array  # a vote: the episodes that repeated the best result, less some for each other one


def init(layout: Layout, like: Incumbent) -> Memory:
    """Nothing remembered."""
    ends = jax.tree.map(lambda leaf: jnp.zeros((_ENDS, *leaf.shape), leaf.dtype), like)
    zero = jnp.zeros((), jnp.int32)
    return Memory(ends, jnp.zeros(_ENDS, bool), zero, jnp.zeros(_n_counters(layout), jnp.uint8), zero)


def visits(layout: Layout, memory: Memory, c: jax.Array) -> jax.Array:
    """How many episodes began or ended on these categories."""
    return memory.visits[_counter(layout, c)].astype(jnp.int32)


def at_start(layout: Layout, start: Start, point: Point) -> Point:
    """The point with its inactive variables where the search began, as the memory keeps it."""
    return layout.canonical(point, no_incumbent(layout, start, 0).point)


def is_revisit(layout: Layout, start: Start, memory: Memory, found: Incumbent) -> jax.Array:
    """Whether an episode has come down into an exhausted basin, with nothing better to show."""
    ends, found = memory.ends, found._replace(point=at_start(layout, start, found.point))
    same = _but_for_integers(start, ends.point, found.point) & (ends.point.z == found.point.z[None]).all(1)
    no_better = ~is_ahead(found, ends) | agree(score(ends), score(found))
    return (memory.exhausted & same & no_better).any()


def remember(
    layout: Layout,
    start: Start,
    memory: Memory,
    began_on: jax.Array,
    end: Incumbent,
    converged: jax.Array,
    again: jax.Array,
) -> Memory:
    """Add an episode's end. One that was only found `again` is counted, but not kept twice."""
    end = end._replace(point=at_start(layout, start, end.point))
    slots = jnp.arange(_ENDS, dtype=jnp.int32)
    place = jnp.sum((slots < memory.kept) & ~is_ahead(end, memory.ends), dtype=jnp.int32)
    place = jnp.where(again, _ENDS, place)

    def insert(old: jax.Array, new: jax.Array) -> jax.Array:
        if jnp.issubdtype(new.dtype, jnp.floating):
            new = jnp.nan_to_num(new)  # an episode in which everything failed
        slot = slots.reshape(-1, *(1,) * new.ndim)
        return jnp.where(slot < place, old, jnp.where(slot == place, new[None], jnp.roll(old, 1, axis=0)))

    as_before = agree(score(memory.ends)[0], jnp.nan_to_num(score(end)))
    is_repeat = (memory.kept == 0) | as_before | ((memory.repeats > 0) & again)
    # An episode proves less if it was dropped, or if integers alone differ, which may hardly matter.
    only_integers = _but_for_integers(start, memory.ends.point, end.point)[0]
    doubt = jnp.where(only_integers, 1, jnp.where(converged, _UNANIMOUS, 2)).astype(jnp.int32)
    counters = jnp.arange(memory.visits.size, dtype=jnp.uint32)
    is_counted = (counters == _counter(layout, began_on)) | (counters == _counter(layout, end.point.c))
    return Memory(
        ends=jax.tree.map(insert, memory.ends, end),
        exhausted=insert(memory.exhausted, converged),
        kept=jnp.minimum(memory.kept + (~again).astype(jnp.int32), _ENDS),
        visits=memory.visits + (is_counted & (memory.visits < 255)).astype(jnp.uint8),
        repeats=jnp.where(is_repeat, memory.repeats + 1, jnp.maximum(memory.repeats - doubt, -_MOST_DOUBT)),
    )


def is_pointless(start: Start, memory: Memory, best: Incumbent) -> jax.Array:
    """Whether most of many episodes have come to one result, or the objective has no lower bound."""
    return (memory.repeats >= _UNANIMOUS) | (
        jnp.abs(best.point.x - start.x) / _RUNAWAY > start.x_deviation
    ).any()


def far_start(layout: Layout, key: jax.Array, start: Start, memory: Memory) -> tuple[Start, jax.Array]:
    """A start far from the remembered ends, and the least visited categories, which it favours."""
    n, bounded = layout.n_continuous, layout.reals.bounded
    (uniform,) = random.uniforms(key, (_PROPOSALS, layout.n_variables + 1))
    for_x, for_z, for_c = jnp.split(uniform[:, 1:], [n, n + layout.n_integer], axis=1)

    # A range is covered whole; an open variable, six of its starting deviations to either side.
    whole = default_start(layout)
    deviation = jnp.where(bounded, whole.x_deviation, start.x_deviation)
    reach = jnp.where(bounded, (layout.reals.high - layout.reals.low) / 2, 6 * deviation)
    x = jnp.where(bounded, whole.x, start.x)[None] + reach[None] * (2 * for_x - 1)
    x = jnp.clip(x, layout.reals.low[None], layout.reals.high[None])
    first, last = layout.grids.extent
    z = first[None] + (last - first)[None] * for_z
    c = categorical.sample(layout.sizes, start.probabilities, for_c)

    units = jnp.concatenate([deviation, whole.z_deviation])[None]
    ends = (
        jnp.concatenate([memory.ends.point.x, jax.vmap(layout.grids.position)(memory.ends.point.z)], 1)
        / units
    )
    distances = total(jnp.abs((jnp.concatenate([x, z], 1) / units)[:, None] - ends[None]), 2)
    nearest = jnp.where(jnp.arange(_ENDS, dtype=jnp.int32)[None] < memory.kept, distances, 1e30).min(1)
    chosen = _least_visited(layout, memory, c, -nearest)

    # A wide Gaussian would slide back into the widest basin from anywhere, so most start narrower.
    narrowing = 0.1 ** uniform[0, 0]
    favoured = jax.nn.one_hot(c[chosen], layout.max_categories, dtype=x.dtype)
    probabilities = START_CATEGORY_SHARE * favoured + (1 - START_CATEGORY_SHARE) * start.probabilities
    x_deviation = jnp.where(bounded, narrowing * deviation, deviation)
    z_deviation = narrowing * whole.z_deviation
    return Start(x[chosen], x_deviation, z[chosen], z_deviation, probabilities, jnp.asarray(True)), c[chosen]


def near_start(
    layout: Layout, key: jax.Array, start: Start, memory: Memory, stays: jax.Array
) -> tuple[Start, jax.Array]:
    """A start at the numbers of a good end, and the least visited categories close to that end's.

    If it `stays`, it is a narrow start at the best end itself.
    """
    m = layout.n_categorical
    (uniform,) = random.uniforms(key, (_PROPOSALS, 2 * m + 3))
    for_parent, for_place, for_width = uniform[:, 0], uniform[:, 1], uniform[0, 2]
    # The first proposals change one variable of the best end; later ones change more, of lesser ends.
    boldness = np.arange(_PROPOSALS) / _PROPOSALS
    parents = (for_parent * boldness * memory.kept.astype(uniform.dtype)).astype(jnp.int32)
    points = jax.tree.map(lambda leaf: leaf[parents], memory.ends.point)
    is_changed = layout.picked(points.c, for_place, "c")[:, None] == np.arange(m, dtype=np.int32)[None]
    is_changed |= uniform[:, 3 : 3 + m] < (boldness**4 * min(0.5, 4 / max(m, 1)))[:, None]
    shift = 1 + (uniform[:, 3 + m :] * (layout.sizes - 1.0)[None]).astype(jnp.int32)
    c = jnp.where(is_changed, (points.c + shift) % layout.sizes.astype(np.int32)[None], points.c)
    chosen = jnp.where(stays, 0, _least_visited(layout, memory, c, jnp.asarray(boldness)))
    c = jnp.where(stays, points.c, c)

    point = Point(points.x[chosen], points.z[chosen], c[chosen])
    narrowing = _NARROWEST ** jnp.where(stays, 1.0, for_width)
    # The end says nothing about the variables of a branch that it did not take.
    of_x, of_z = (layout.where_active(points.c[chosen], narrowing, 1.0, kind) for kind in "xz")
    near = start._replace(
        x=point.x,
        x_deviation=of_x * start.x_deviation,
        z=layout.grids.position(point.z),
        z_deviation=of_z * start.z_deviation,
        has_mean=jnp.asarray(True),
    )
    return near, point.c


def _but_for_integers(start: Start, ends: Point, point: Point) -> jax.Array:
    """Which ends have the point's categories and are in its basin, whatever their integers."""
    near = jnp.abs(ends.x - point.x[None]) <= _BASIN * start.x_deviation[None]
    return (ends.c == point.c[None]).all(1) & near.all(1)


def _least_visited(layout: Layout, memory: Memory, c: jax.Array, then_by: jax.Array) -> jax.Array:
    counts = jax.vmap(lambda one: visits(layout, memory, one))(c)
    return jax.lax.argmin(jnp.where(counts == counts.min(), then_by, jnp.inf), 0, jnp.int32)


def _n_counters(layout: Layout) -> int:
    return min(math.prod(layout.sizes[:11].tolist()), _COUNTERS)  # any 11 variables fill the table


def _counter(layout: Layout, c: jax.Array) -> jax.Array:
    """The combination's own number if there are few enough, or else a multiplicative hash of it."""
    c = layout.where_active(c, c, np.int32(0), "c")
    if math.prod(layout.sizes[:11].tolist()) <= _COUNTERS:
        places = np.cumprod(layout.sizes) // layout.sizes
        return jnp.sum(c.astype(jnp.uint32) * places.astype(np.uint32), dtype=jnp.uint32)
    multipliers = np.random.default_rng(0).integers(2**32, size=layout.n_categorical, dtype=np.uint32)
    return jnp.sum(c.astype(jnp.uint32) * multipliers, dtype=jnp.uint32) // np.uint32(2**32 // _COUNTERS)
