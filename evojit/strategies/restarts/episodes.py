"""The memory of finished episodes, and the choice of where the next one starts.

An episode's *end* is its best point. A point is in the *basin* of an end if it has the same categories and
its reals are close to the end's. A basin is *exhausted* if an episode has converged in it. In this module,
`start` is always the start of the first episode, whose deviations are the unit of distance.
"""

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

_ENDS = 8  # So many of the best ends are kept.
_COUNTERS = 1024  # If there are more combinations of categories than this, they share their visit counters.
_MOST_VISITS = 255  # the largest count that a uint8 holds
_PROPOSALS = 16  # So many starts are drawn, and the least explored one is taken.
_BASIN = 1e-2  # the radius of a basin, in starting deviations
_RUNAWAY = 1e9  # A search that is so many starting deviations from its start has run off to infinity.

# The episodes vote on whether the best result is final. Each repeat of that result adds one vote, and more
# episodes are pointless at `_UNANIMOUS` votes. Another result takes votes away, down to -`_MOST_DOUBT`.
_UNANIMOUS = 8
_MOST_DOUBT = 32
_DOUBT_IF_CONVERGED = _UNANIMOUS
_DOUBT_IF_DROPPED = 2  # An episode that was dropped early proves less.
_DOUBT_IF_ONLY_INTEGERS_DIFFER = 1  # Those integers may hardly matter.

_OPEN_REACH = 6  # A far start puts a real without a range within so many starting deviations of its start.
# The least deviation of a new episode, as a share of the usual one. The share is log-uniform up to 1.
_NARROWEST_FAR = 0.1
_NARROWEST_NEAR = 0.05


class EpisodeMemory(struct.PyTreeNode):
    """What is remembered of the finished episodes."""

    ends: Incumbent  # (_ENDS,), the best first
    exhausted: jax.Array  # (_ENDS,), whether that episode ran until it had converged
    kept: jax.Array  # the number of rows of `ends` that are in use
    visits: jax.Array  # in uint8, how many episodes began or ended on each combination of categories
    repeats: jax.Array  # the votes for the best result


def init(layout: Layout, like: Incumbent) -> EpisodeMemory:
    """Return an empty memory for ends with the shapes of `like`."""
    ends = jax.tree.map(lambda leaf: jnp.zeros((_ENDS, *leaf.shape), leaf.dtype), like)
    zero = jnp.zeros((), jnp.int32)
    return EpisodeMemory(
        ends,
        exhausted=jnp.zeros(_ENDS, bool),
        kept=zero,
        visits=jnp.zeros(min(_n_combinations(layout), _COUNTERS), jnp.uint8),
        repeats=zero,
    )


def visits(layout: Layout, memory: EpisodeMemory, c: jax.Array) -> jax.Array:
    """Return how many episodes began or ended on the categories c."""
    return memory.visits[_counter(layout, c)].astype(jnp.int32)


def is_revisit(layout: Layout, start: Start, memory: EpisodeMemory, found: Incumbent) -> jax.Array:
    """Return whether an episode's best is in an exhausted basin, with its end's integers, and no better."""
    ends = memory.ends
    found = _as_remembered(layout, start, found)
    is_in_basin = _is_in_basin(start, ends.point, found.point)
    is_same = is_in_basin & (ends.point.z == found.point.z[None]).all(1)
    is_no_better = ~is_ahead(found, ends) | agree(score(ends), score(found))
    return (memory.exhausted & is_same & is_no_better).any()


def remember(
    layout: Layout,
    start: Start,
    memory: EpisodeMemory,
    began_on: jax.Array,
    end: Incumbent,
    has_converged: jax.Array,
    is_known: jax.Array,
) -> EpisodeMemory:
    """Add an episode that began on the categories `began_on`.

    If its end `is_known` already, the episode is counted, but the end is not kept a second time.
    """
    end = _as_remembered(layout, start, end)
    slots = jnp.arange(_ENDS, dtype=jnp.int32)
    rank = jnp.sum((slots < memory.kept) & ~is_ahead(end, memory.ends), dtype=jnp.int32)
    place = jnp.where(is_known, _ENDS, rank)

    def insert(old: jax.Array, new: jax.Array) -> jax.Array:
        if jnp.issubdtype(new.dtype, jnp.floating):
            new = jnp.nan_to_num(new)  # If every evaluation of the episode failed, its end is infinite.
        slot = slots.reshape(-1, *(1,) * new.ndim)
        return jnp.where(slot < place, old, jnp.where(slot == place, new[None], jnp.roll(old, 1, axis=0)))

    has_best_score = agree(score(memory.ends)[0], jnp.nan_to_num(score(end)))
    is_repeat = (memory.kept == 0) | has_best_score | ((memory.repeats > 0) & is_known)
    is_in_best_basin = _is_in_basin(start, memory.ends.point, end.point)[0]
    doubt_elsewhere = jnp.where(has_converged, _DOUBT_IF_CONVERGED, _DOUBT_IF_DROPPED)
    doubt = jnp.where(is_in_best_basin, _DOUBT_IF_ONLY_INTEGERS_DIFFER, doubt_elsewhere).astype(jnp.int32)

    counters = jnp.arange(memory.visits.size, dtype=jnp.uint32)
    is_visited = (counters == _counter(layout, began_on)) | (counters == _counter(layout, end.point.c))
    return EpisodeMemory(
        ends=jax.tree.map(insert, memory.ends, end),
        exhausted=insert(memory.exhausted, has_converged),
        kept=jnp.minimum(memory.kept + (~is_known).astype(jnp.int32), _ENDS),
        visits=memory.visits + (is_visited & (memory.visits < _MOST_VISITS)).astype(jnp.uint8),
        repeats=jnp.where(is_repeat, memory.repeats + 1, jnp.maximum(memory.repeats - doubt, -_MOST_DOUBT)),
    )


def is_pointless(start: Start, memory: EpisodeMemory, best: Incumbent) -> jax.Array:
    """Return whether most of many episodes have come to one result, or the objective has no lower bound."""
    is_unanimous = memory.repeats >= _UNANIMOUS
    has_run_off = (jnp.abs(best.point.x - start.x) / _RUNAWAY > start.x_deviation).any()
    return is_unanimous | has_run_off


def far_start(layout: Layout, key: jax.Array, start: Start, memory: EpisodeMemory) -> tuple[Start, jax.Array]:
    """Return a start far from the remembered ends, and the seldom visited categories that it favours.

    Among some random proposals it takes those whose categories are least visited, and of them the farthest.
    """
    reals = layout.reals
    is_bounded = reals.bounded
    # The first column is for the width of the start, and each other one is for a variable.
    (uniforms,) = random.uniforms(key, (_PROPOSALS, 1 + layout.n_variables))
    splits = [layout.n_continuous, layout.n_continuous + layout.n_integer]
    for_x, for_z, for_c = jnp.split(uniforms[:, 1:], splits, axis=1)

    # The proposals cover the whole range of a variable that has one, wherever the user's start was.
    default = default_start(layout)
    deviation = jnp.where(is_bounded, default.x_deviation, start.x_deviation)
    reach = jnp.where(is_bounded, (reals.high - reals.low) / 2, _OPEN_REACH * deviation)
    middle = jnp.where(is_bounded, default.x, start.x)
    x = jnp.clip(middle[None] + reach[None] * (2 * for_x - 1), reals.low[None], reals.high[None])
    first, last = layout.grids.extent
    z = first[None] + (last - first)[None] * for_z
    c = categorical.sample(layout.sizes, start.probabilities, for_c)

    units = jnp.concatenate([deviation, default.z_deviation])
    chosen = _least_visited(layout, memory, c, then_by=-_distance_to_ends(layout, memory, x, z, units))

    # A wide Gaussian would slide back into the widest basin from anywhere, so most episodes start narrower.
    narrowing = _NARROWEST_FAR ** uniforms[0, 0]
    favoured = jax.nn.one_hot(c[chosen], layout.max_categories, dtype=x.dtype)
    probabilities = START_CATEGORY_SHARE * favoured + (1 - START_CATEGORY_SHARE) * start.probabilities
    x_deviation = jnp.where(is_bounded, narrowing * deviation, deviation)
    z_deviation = narrowing * default.z_deviation
    far = Start(x[chosen], x_deviation, z[chosen], z_deviation, probabilities, has_mean=jnp.asarray(True))
    return far, c[chosen]


def near_start(
    layout: Layout, key: jax.Array, start: Start, memory: EpisodeMemory, should_polish: jax.Array
) -> tuple[Start, jax.Array]:
    """Return a start at the numbers of a good end, and the least visited categories close to that end's.

    If it `should_polish`, it is the narrowest start at the best end, with that end's own categories.
    """
    m = layout.n_categorical
    # After these three columns come two for each categorical variable, which `_changed_categories` uses.
    (uniforms,) = random.uniforms(key, (_PROPOSALS, 3 + 2 * m))
    for_parent = uniforms[:, 0]
    for_variable = uniforms[:, 1]
    for_width = uniforms[0, 2]

    # The first proposals change one variable of the best end. Bolder ones change more, and of lesser ends.
    boldness = np.arange(_PROPOSALS) / _PROPOSALS
    parent_rows = (for_parent * boldness * memory.kept.astype(uniforms.dtype)).astype(jnp.int32)
    parents = jax.tree.map(lambda leaf: leaf[parent_rows], memory.ends.point)
    changed = _changed_categories(layout, parents.c, boldness, for_variable, uniforms)
    chosen = jnp.where(should_polish, 0, _least_visited(layout, memory, changed, jnp.asarray(boldness)))
    c = jnp.where(should_polish, parents.c, changed)

    point = Point(parents.x[chosen], parents.z[chosen], c[chosen])
    narrowing = _NARROWEST_NEAR ** jnp.where(should_polish, 1.0, for_width)
    # The end says nothing about the variables of a branch that it did not take, so those start wide.
    x_narrowing = layout.where_active(parents.c[chosen], narrowing, 1.0, "x")
    z_narrowing = layout.where_active(parents.c[chosen], narrowing, 1.0, "z")
    near = start._replace(
        x=point.x,
        x_deviation=x_narrowing * start.x_deviation,
        z=layout.grids.position(point.z),
        z_deviation=z_narrowing * start.z_deviation,
        has_mean=jnp.asarray(True),
    )
    return near, point.c


def _changed_categories(
    layout: Layout, c: jax.Array, boldness: np.ndarray, for_variable: jax.Array, uniforms: jax.Array
) -> jax.Array:
    """Return each row of c with another category in one active variable, and by chance in some others.

    At full boldness each other variable changes with probability 1/2, but about four at most are expected to.
    """
    m = layout.n_categorical
    is_picked = layout.picked(c, for_variable, "c")[:, None] == np.arange(m, dtype=np.int32)[None]
    chance = boldness**4 * min(0.5, 4 / max(m, 1))
    for_change = uniforms[:, 3 : 3 + m]
    is_changed = is_picked | (for_change < chance[:, None])
    for_shift = uniforms[:, 3 + m :]
    shift = 1 + (for_shift * (layout.sizes - 1.0)[None]).astype(jnp.int32)
    return jnp.where(is_changed, (c + shift) % layout.sizes.astype(np.int32)[None], c)


def _distance_to_ends(
    layout: Layout, memory: EpisodeMemory, x: jax.Array, z: jax.Array, units: jax.Array
) -> jax.Array:
    """Return the Manhattan distance, in the given units, from each proposal to the nearest end."""
    units = units[None]
    ends = memory.ends.point
    end_numbers = jnp.concatenate([ends.x, jax.vmap(layout.grids.position)(ends.z)], 1) / units
    proposed_numbers = jnp.concatenate([x, z], 1) / units
    distances = total(jnp.abs(proposed_numbers[:, None] - end_numbers[None]), 2)
    is_kept = jnp.arange(_ENDS, dtype=jnp.int32)[None] < memory.kept
    return jnp.where(is_kept, distances, 1e30).min(1)


def _as_remembered(layout: Layout, start: Start, found: Incumbent) -> Incumbent:
    """Return the incumbent as the memory keeps it, with its inactive variables where the search began."""
    return found._replace(point=layout.canonical(found.point, no_incumbent(layout, start, 0).point))


def _is_in_basin(start: Start, ends: Point, point: Point) -> jax.Array:
    """Return, for each end, whether the point is in its basin. The integers play no part in that."""
    is_close = jnp.abs(ends.x - point.x[None]) <= _BASIN * start.x_deviation[None]
    return (ends.c == point.c[None]).all(1) & is_close.all(1)


def _least_visited(layout: Layout, memory: EpisodeMemory, c: jax.Array, then_by: jax.Array) -> jax.Array:
    """Return the row of c with the fewest visits. Among equals, the one with the least `then_by` wins."""
    counts = jax.vmap(lambda one: visits(layout, memory, one))(c)
    return jax.lax.argmin(jnp.where(counts == counts.min(), then_by, jnp.inf), 0, jnp.int32)


def _n_combinations(layout: Layout) -> int:
    """Return the number of combinations of categories. Above `_COUNTERS` it is only a lower bound."""
    # Each variable at least doubles the number, so these few are enough to exceed the counters.
    return math.prod(layout.sizes[: _COUNTERS.bit_length()].tolist())


def _counter(layout: Layout, c: jax.Array) -> jax.Array:
    """Return the index of the visit counter of the categories c.

    It is the combination's own number if there are few enough, or else a multiplicative hash of it.
    """
    c = layout.where_active(c, c, np.int32(0), "c")
    if _n_combinations(layout) <= _COUNTERS:
        place_values = np.cumprod(layout.sizes) // layout.sizes
        return jnp.sum(c.astype(jnp.uint32) * place_values.astype(np.uint32), dtype=jnp.uint32)
    multipliers = np.random.default_rng(0).integers(2**32, size=layout.n_categorical, dtype=np.uint32)
    return jnp.sum(c.astype(jnp.uint32) * multipliers, dtype=jnp.uint32) // np.uint32(2**32 // _COUNTERS)
