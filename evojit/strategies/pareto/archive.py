"""The evaluated points that no other dominates, in a fixed number of rows.

Only points of the least violation so far count, so feasible ones once there are any. When there are too many,
those that add least go. Nothing here depends on the units of an objective.

A front may hold an *outlier*, such as a penalty of 1e6 in one objective beside the least value of another.
Nothing dominates it, so it stays. But the ranges by which the front is measured leave it out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import running_least
from evojit._jax.precision import float_dtype, tiny
from evojit.space import Point
from evojit.strategies.incumbent import Incumbent, constraints_of_successes, violation_of

CAPACITY = 256  # so many points hold about 99.7% of the hypervolume of a smooth front in two objectives
_LEAST_CAPACITY, _MOST_NUMBERS = 16, 2**20  # in a very wide space there are fewer rows
MARGIN = 0.1  # of an objective's range, by which an inferred reference point lies beyond it
_MOST_OUTLIERS = 3  # in each objective
_ROWS_PER_OUTLIER = 3  # outliers are under a third of a front
_OUTLYING = 100.0  # ranges of the other points; an honest front seldom has so wide a gap


class Archive(NamedTuple):
    """A row for each point."""

    points: Point
    values: jax.Array  # (rows, n_objectives); +inf in an unused row
    constraints: jax.Array  # (rows, n_constraints); likewise

    @property
    def is_used(self) -> jax.Array:
        """Which rows hold a point."""
        return self.values[:, 0] < jnp.inf


def empty(like: Point, n_objectives: int, n_constraints: int) -> Archive:
    """No point yet."""
    rows = int(np.clip(_MOST_NUMBERS // sum(part.size for part in like), _LEAST_CAPACITY, CAPACITY))
    values, constraints = (jnp.full((rows, n), jnp.inf, float_dtype()) for n in (n_objectives, n_constraints))
    return Archive(jax.tree.map(lambda leaf: jnp.tile(leaf, (rows, 1)), like), values, constraints)


def add(archive: Archive, points: Point, values: jax.Array, constraints: jax.Array) -> Archive:
    """The archive after a batch of evaluations, of which a failed one has +inf for all its values."""
    batch = Archive(points, values, constraints_of_successes(values, constraints))
    both = jax.tree.map(lambda *two: jnp.concatenate(two), archive, batch)
    rows, is_kept = chosen_rows(both.values, violation_of(both.constraints), len(archive.values))
    kept = jax.tree.map(lambda table: table[rows], both)
    return Archive(kept.points, *(jnp.where(is_kept[:, None], table, jnp.inf) for table in kept[1:]))


def chosen_rows(values: jax.Array, violations: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """So many rows, and which of them belong to the front. Of two equal vectors it takes the earlier."""
    values = jnp.where((violations == violations.min())[:, None], values, jnp.inf)
    rows, merits = _by_area(values, count // 2) if values.shape[1] == 2 else _by_lead(values)
    merits, places = jax.lax.top_k(merits.astype(jnp.float32), count)
    return rows[places], merits >= 0


def extent(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least finite value of each objective, and the range up to the greatest; both 0 if there is none.

    The rows that `is_outlier` picks do not count.
    """
    low, high = _extremes_without(values, is_outlier(values))
    return jnp.where(low < jnp.inf, low, 0.0), jnp.nan_to_num(high - low)


def is_outlier(values: jax.Array) -> jax.Array:
    """Which rows are far worse than the rest in some objective, and not better by nearly as much in another.

    A row is a suspect if it lies beyond a wide gap in some objective. With lo and hi the extremes of the
    other rows, a suspect f has

        loss = max_j (f_j - hi_j) / (hi_j - lo_j),
        gain = max_j (lo_j - f_j) / (hi_j - lo_j),

    and is an outlier if loss > 100 max(gain, 1). The far end of a front whose other points are clustered
    gains about as much as it loses, and so is none.
    """
    if len(values) <= _ROWS_PER_OUTLIER:
        return jnp.zeros(len(values), bool)
    is_used = (values < jnp.inf).all(1)
    is_suspect = is_used & (values > _last_before_a_gap(values)[None]).any(1)
    low, high = _extremes_without(values, is_suspect)
    varies = (high > low)[None]
    span = jnp.where(varies, (high - low)[None], 1.0)
    loss = jnp.where(varies, (values - high[None]) / span, 0.0).max(1)
    gain = jnp.where(varies, (low[None] - values) / span, 0.0).max(1)
    return is_suspect & (loss > _OUTLYING * jnp.maximum(gain, 1.0))


def _last_before_a_gap(values: jax.Array) -> jax.Array:
    """For each objective, the value after which a wide gap sets a few greater ones apart; or else +inf.

    A gap is wide if it is over `_OUTLYING` times the range of the values below it. The lowest one counts.
    """
    low, above = widened(values[:0], values)
    count = jnp.sum(jnp.isfinite(values), axis=0, dtype=jnp.int32)
    rows = jnp.arange(len(values), dtype=jnp.int32)
    rest = jnp.where(values < jnp.inf, values, -jnp.inf)
    found = jnp.full_like(low, jnp.inf)
    # Taking off a few maxima, one after another, costs far less than a sort.
    for n_beyond in range(1, _MOST_OUTLIERS + 1):
        is_greatest = rows[:, None] == jax.lax.argmax(rest, 0, jnp.int32)[None]
        rest = jnp.where(is_greatest, -jnp.inf, rest)
        below = rest.max(0)
        is_wide = (below > low) & (above - below > _OUTLYING * (below - low))
        are_few = _ROWS_PER_OUTLIER * n_beyond < count
        found = jnp.where(is_wide & are_few, below, found)
        above = below
    return found


def _extremes_without(values: jax.Array, is_left_out: jax.Array) -> jax.Array:
    """The least and the greatest finite value of each objective, as two rows, over the other rows."""
    return widened(values[:0], jnp.where(is_left_out[:, None], jnp.inf, values))


def widened(extremes: jax.Array, values: jax.Array) -> jax.Array:
    """The least and the greatest finite value of each objective, as two rows, after some more values."""
    both = jnp.concatenate([extremes, values])
    low, high = (
        jnp.min(both, 0, initial=jnp.inf, where=both > -jnp.inf),
        jnp.max(both, 0, initial=-jnp.inf, where=both < jnp.inf),
    )
    return jnp.stack([low, jnp.maximum(low, high)])


def normalised(values: jax.Array) -> jax.Array:
    """Each objective from 0 to 1 over its `extent`. An outlier lies a little beyond, and +inf stays."""
    low, span = extent(values)
    shares = (values - low[None]) / jnp.maximum(span, tiny())[None]
    return jnp.where(values == jnp.inf, jnp.inf, jnp.clip(shares, 0.0, 1 + MARGIN))


def inferred_reference(values: jax.Array) -> jax.Array:
    """A little beyond the worst value of each objective on a front; by its own size if all are the same."""
    low, span = extent(values)
    return low + span + MARGIN * jnp.where(span > 0, span, jnp.where(low == 0, 1.0, jnp.abs(low)))


def balanced_row(values: jax.Array) -> jax.Array:
    """The point whose worst objective, as a share of its range on the front, is least."""
    worst = jnp.where(values[:, 0] < jnp.inf, normalised(values).max(1), jnp.inf)
    return jax.lax.argmin(worst, 0, jnp.int32)


def balanced(archive: Archive) -> Incumbent:
    """That point, with its vector of values."""
    point, values, constraints = jax.tree.map(lambda table: table[balanced_row(archive.values)], archive)
    return Incumbent(point, values, violation_of(constraints))


def _by_area(values: jax.Array, stretches: int) -> tuple[jax.Array, jax.Array]:
    """The rows by their first objective, and the area that each alone dominates; -1 if it is dominated.

    Close points each add little, and could all go at once. So the front is cut into stretches of equal
    sum of sqrt(width * height), and the first point of each counts for more than any area.
    """
    index = jnp.arange(len(values), dtype=jnp.int32)
    first, second, rows = jax.lax.sort((values[:, 0], values[:, 1], index), num_keys=2)
    above = jnp.pad(running_least(second)[:-1], (1, 0), constant_values=np.inf)
    is_front = second < above
    right = running_least(jnp.where(is_front, first, jnp.inf), reverse=True)
    right = jnp.pad(right[1:], (0, 1), constant_values=np.inf)
    span = jnp.maximum(
        extent(jnp.where(is_front[:, None], jnp.stack([first, second], 1), jnp.inf))[1], tiny()
    )
    widths, heights = (right - first) / span[0], (above - second) / span[1]
    left = -jnp.pad(running_least(jnp.where(is_front, -first, jnp.inf))[:-1], (1, 0))
    lengths = jnp.sqrt(heights * (first - left) / span[0])
    # Only the step from an outlier can be longer than the whole front, and it must not take all stretches.
    lengths = jnp.where(is_front & (lengths < 1 + MARGIN), lengths, 0.0)
    ends = jax.lax.associative_scan(jnp.add, lengths)
    stretch = jnp.floor(ends / jnp.maximum(ends[-1], tiny()) * stretches)
    is_first = stretch > jnp.pad(stretch[:-1], (1, 0))
    return rows, jnp.where(
        is_front, jnp.nan_to_num(widths * heights, nan=np.inf) + is_first.astype(widths.dtype), -1.0
    )


def _by_lead(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rows, and by how much each leads its nearest rival in some objective; -1 if it is dominated.

    Only a point with a greater lead counts as a rival in the end, or two close points would both go.
    """
    index = jnp.arange(len(values), dtype=jnp.int32)
    is_earlier = index[None] < index[:, None]
    covers = (values.T[:, None] <= values.T[:, :, None]).all(0)  # [i, j]: whether j is nowhere worse than i
    is_front = (values[:, 0] < jnp.inf) & ~(covers & (~covers.T | is_earlier)).any(1)
    shares = jnp.where(is_front[:, None], normalised(jnp.where(is_front[:, None], values, jnp.inf)), 0.0).T
    leads = jnp.max(shares[:, None] - shares[:, :, None], axis=0)
    leads = jnp.where(is_front[None] & (is_earlier | is_earlier.T), leads, jnp.inf)
    least = leads.min(1)
    is_rival = (least[None] > least[:, None]) | ((least[None] == least[:, None]) & is_earlier)
    return index, jnp.where(is_front, jnp.where(is_rival, leads, jnp.inf).min(1), -1.0)
