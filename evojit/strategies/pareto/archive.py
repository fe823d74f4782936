"""The archive of a search for several objectives: the evaluated points that no other dominates.

Their values are the *front*. Only the points of the least violation so far count, so only feasible ones once
there are any. The archive has a fixed number of rows. When there are too many points, it drops those that add
least to the front. Nothing here depends on the units of an objective.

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

CAPACITY = 256  # So many points hold about 99.7% of the hypervolume of a smooth front in two objectives.
# In a very wide space the archive has fewer rows, so that its points take at most about so many numbers.
_MOST_NUMBERS = 2**20
_LEAST_CAPACITY = 16
MARGIN = 0.1  # An inferred reference point lies beyond each objective's range by this share of it.
_MOST_OUTLIERS = 3  # in each objective
_ROWS_PER_OUTLIER = 3  # The outliers of an objective are under a third of a front.
# An outlier lies this many times the range of the other points away. An honest front seldom has such a gap.
_OUTLIER_DISTANCE = 100.0


class Archive(NamedTuple):
    """The points of a front, one a row. The used rows come first, and those that add most first of all."""

    points: Point
    values: jax.Array  # (rows, n_objectives); +inf in an unused row
    constraints: jax.Array  # (rows, n_constraints); +inf in an unused row

    @property
    def is_used(self) -> jax.Array:
        """Whether each row holds a point."""
        return self.values[:, 0] < jnp.inf


def empty(like: Point, n_objectives: int, n_constraints: int) -> Archive:
    """Return an archive without a point, for points of the same shape as `like`."""
    numbers_per_point = sum(part.size for part in like)
    n_rows = int(np.clip(_MOST_NUMBERS // numbers_per_point, _LEAST_CAPACITY, CAPACITY))
    values = jnp.full((n_rows, n_objectives), jnp.inf, float_dtype())
    constraints = jnp.full((n_rows, n_constraints), jnp.inf, float_dtype())
    points = jax.tree.map(lambda leaf: jnp.tile(leaf, (n_rows, 1)), like)
    return Archive(points, values, constraints)


def add(archive: Archive, points: Point, values: jax.Array, constraints: jax.Array) -> Archive:
    """Return the archive after a batch of evaluations. A failed evaluation has +inf for all its values."""
    batch = Archive(points, values, constraints_of_successes(values, constraints))
    both = jax.tree.map(lambda old, new: jnp.concatenate((old, new)), archive, batch)
    rows, is_front = chosen_rows(both.values, violation_of(both.constraints), len(archive.values))
    kept = jax.tree.map(lambda table: table[rows], both)
    return Archive(
        points=kept.points,
        values=jnp.where(is_front[:, None], kept.values, jnp.inf),
        constraints=jnp.where(is_front[:, None], kept.constraints, jnp.inf),
    )


def chosen_rows(values: jax.Array, violations: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Return the `count` rows that add most to the front, best first, and whether each is on the front.

    Of two rows with equal values, only the earlier is on the front.
    """
    has_least_violation = violations == violations.min()
    eligible = jnp.where(has_least_violation[:, None], values, jnp.inf)
    if values.shape[1] == 2:
        rows, merits = _merits_by_area(eligible, n_stretches=count // 2)
    else:
        rows, merits = _merits_by_lead(eligible)
    best_merits, places = jax.lax.top_k(merits.astype(jnp.float32), count)
    return rows[places], best_merits >= 0


def extent(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the least finite value of each objective, and its *span*: the range up to the greatest.

    Both are 0 if there is no finite value. The rows that `is_outlier` picks do not count.
    """
    low, high = _extremes_without(values, is_outlier(values))
    return jnp.where(low < jnp.inf, low, 0.0), jnp.nan_to_num(high - low)


def is_outlier(values: jax.Array) -> jax.Array:
    """Return which rows are far worse than the rest in one objective, and not nearly as much better in any.

    A row is a suspect if it lies beyond a wide gap in some objective. With lo and hi the extremes of the
    other rows, a suspect f has

        loss = max_j (f_j - hi_j) / (hi_j - lo_j),
        gain = max_j (lo_j - f_j) / (hi_j - lo_j),

    and is an outlier if loss > 100 max(gain, 1). The far end of a front whose other points are clustered
    gains about as much as it loses, and so is no outlier.
    """
    if len(values) <= _ROWS_PER_OUTLIER:
        return jnp.zeros(len(values), bool)
    is_used = (values < jnp.inf).all(1)
    is_suspect = is_used & (values > _last_before_a_gap(values)[None]).any(1)
    low, high = _extremes_without(values, is_suspect)
    has_range = (high > low)[None]
    span = jnp.where(has_range, (high - low)[None], 1.0)
    loss = jnp.where(has_range, (values - high[None]) / span, 0.0).max(1)
    gain = jnp.where(has_range, (low[None] - values) / span, 0.0).max(1)
    return is_suspect & (loss > _OUTLIER_DISTANCE * jnp.maximum(gain, 1.0))


def _last_before_a_gap(values: jax.Array) -> jax.Array:
    """Return for each objective the value after which a wide gap sets a few greater ones apart, or +inf.

    A gap is wide if it is over `_OUTLIER_DISTANCE` times the range of the values below it. Of several wide
    gaps, the lowest counts.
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
        is_wide = (below > low) & (above - below > _OUTLIER_DISTANCE * (below - low))
        are_few = _ROWS_PER_OUTLIER * n_beyond < count
        found = jnp.where(is_wide & are_few, below, found)
        above = below
    return found


def _extremes_without(values: jax.Array, is_left_out: jax.Array) -> jax.Array:
    """Return the least and the greatest finite value of each objective, without some rows."""
    return widened(values[:0], jnp.where(is_left_out[:, None], jnp.inf, values))


def widened(extremes: jax.Array, values: jax.Array) -> jax.Array:
    """Return the least and the greatest finite value of each objective in both tables, as two rows.

    Both are +inf for an objective without a finite value.
    """
    both = jnp.concatenate([extremes, values])
    low = jnp.min(both, 0, initial=jnp.inf, where=both > -jnp.inf)
    high = jnp.max(both, 0, initial=-jnp.inf, where=both < jnp.inf)
    return jnp.stack([low, jnp.maximum(low, high)])


def normalised(values: jax.Array) -> jax.Array:
    """Scale each objective from 0 to 1 over its `extent`. An outlier is clipped, and +inf stays."""
    low, span = extent(values)
    shares = (values - low[None]) / jnp.maximum(span, tiny())[None]
    return jnp.where(values == jnp.inf, jnp.inf, jnp.clip(shares, 0.0, 1 + MARGIN))


def inferred_reference(values: jax.Array) -> jax.Array:
    """Return a reference point that lies a little beyond the worst value of each objective on a front.

    The margin is a share of the objective's span. If that is 0, it is a share of the value's size, or of 1.
    """
    low, span = extent(values)
    return low + span + MARGIN * jnp.where(span > 0, span, jnp.where(low == 0, 1.0, jnp.abs(low)))


def balanced_row(values: jax.Array) -> jax.Array:
    """Return the row whose worst objective, as a share of its span on the front, is least."""
    worst = jnp.where(values[:, 0] < jnp.inf, normalised(values).max(1), jnp.inf)
    return jax.lax.argmin(worst, 0, jnp.int32)


def balanced(archive: Archive) -> Incumbent:
    """Return the point of `balanced_row` as an incumbent, whose value is a vector."""
    point, values, constraints = jax.tree.map(lambda table: table[balanced_row(archive.values)], archive)
    return Incumbent(point, values, violation_of(constraints))


def _merits_by_area(values: jax.Array, n_stretches: int) -> tuple[jax.Array, jax.Array]:
    """Return the rows in the order of the first of two objectives, and the merit of each.

    The merit is the area that the point alone dominates, in units of the front's spans. A dominated point has
    the merit -1.

    Close points each add little, and could all be dropped at once. So the front is cut into equally long
    stretches, and the first point of each gets a bonus of 1, which outweighs any area within the spans. The
    length of the step from one point to the next is sqrt(width * height).
    """
    index = jnp.arange(len(values), dtype=jnp.int32)
    first, second, rows = jax.lax.sort((values[:, 0], values[:, 1], index), num_keys=2)
    # A point's own area reaches up to the previous point of the front, and right as far as the next.
    previous_second = jnp.pad(running_least(second)[:-1], (1, 0), constant_values=np.inf)
    is_front = second < previous_second
    least_first_from_here = running_least(jnp.where(is_front, first, jnp.inf), reverse=True)
    next_first = jnp.pad(least_first_from_here[1:], (0, 1), constant_values=np.inf)
    _, span = extent(jnp.where(is_front[:, None], jnp.stack([first, second], 1), jnp.inf))
    unit = jnp.maximum(span, tiny())
    widths = (next_first - first) / unit[0]
    heights = (previous_second - second) / unit[1]

    previous_first = -jnp.pad(running_least(jnp.where(is_front, -first, jnp.inf))[:-1], (1, 0))
    step_lengths = jnp.sqrt(heights * (first - previous_first) / unit[0])
    # Only the step from an outlier can be longer than the whole front, and it must not take all stretches.
    counted_lengths = jnp.where(is_front & (step_lengths < 1 + MARGIN), step_lengths, 0.0)
    way_so_far = jax.lax.associative_scan(jnp.add, counted_lengths)
    stretch = jnp.floor(way_so_far / jnp.maximum(way_so_far[-1], tiny()) * n_stretches)
    is_first_of_stretch = stretch > jnp.pad(stretch[:-1], (1, 0))

    areas = jnp.nan_to_num(widths * heights, nan=np.inf)
    return rows, jnp.where(is_front, areas + is_first_of_stretch.astype(areas.dtype), -1.0)


def _merits_by_lead(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the rows in their own order, and the merit of each, for any number of objectives.

    The *lead* of a point over another is the most by which it is better in any normalised objective. The
    merit of a point is its least lead over a rival, or -1 if it is dominated.

    Two close points would each give the other a small merit, and both be dropped. So a point counts as a
    rival only if its own least lead, over all other points, is the greater of the two.
    """
    # In each square table, entry [i, j] describes point j as seen from point i.
    index = jnp.arange(len(values), dtype=jnp.int32)
    is_earlier = index[None] < index[:, None]
    is_nowhere_worse = (values.T[:, None] <= values.T[:, :, None]).all(0)
    is_used = values[:, 0] < jnp.inf
    is_dominated = (is_nowhere_worse & (~is_nowhere_worse.T | is_earlier)).any(1)
    is_front = is_used & ~is_dominated
    scaled = jnp.where(is_front[:, None], normalised(jnp.where(is_front[:, None], values, jnp.inf)), 0.0).T
    all_leads = jnp.max(scaled[:, None] - scaled[:, :, None], axis=0)
    is_other_on_front = is_front[None] & (is_earlier | is_earlier.T)
    leads = jnp.where(is_other_on_front, all_leads, jnp.inf)
    least = leads.min(1)
    is_rival = (least[None] > least[:, None]) | ((least[None] == least[:, None]) & is_earlier)
    return index, jnp.where(is_front, jnp.where(is_rival, leads, jnp.inf).min(1), -1.0)
