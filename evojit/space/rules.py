"""Finding points that a rule allows, when the rule only ever answers yes or no.

A *rule* is the function that a user passes as `allowed=`. Before a search starts, sample points are tested
against the rule until some allowed ones are found, which are called *footholds*. The *edge* is the boundary
of the allowed region.

When a strategy later wants a point that the rule forbids, `nearest_allowed` replaces it in four steps:

1. A few rounds of crossover with the wanted point look for the nearest allowed point. The replacement takes
   its discrete variables from that point.
2. Bisection moves the continuous variables from that point towards the wanted ones, up to the edge.
3. More bisections, each shifted a little along one axis, measure the normal of the edge.
4. The wanted point is projected onto the edge along that normal. This lets a search slide along an edge,
   where bisection alone would get stuck.

These steps run under both NumPy and JAX, since a rule may be ordinary Python or traced.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.batching import varying_as, varying_together
from evojit._jax.precision import epsilon, float_dtype, tiny
from evojit.space.layout import Layout, Point
from evojit.space.shape import MOST_LISTED
from evojit.space.start import DEFAULT_DEVIATION, default_start

# In this module, distances between continuous values are measured in *widths*; see `widths_of`.

# The search for footholds.
N_FOOTHOLDS = 32
# All sample points together hold at most this many numbers, which bounds the memory in a wide space.
_MOST_SAMPLED_NUMBERS = 2**22
# This is a prime above MOST_LISTED, so its multiples visit each point of a listed space once, scattered.
_STRIDE = 40_507
# A variable that lacks a bound is sampled with between 1 and this many times its default deviation.
_WIDEST_REACH = 100.0
# The deviation of a sample around a user's point is log-uniform between these two, in widths.
_LEAST_DEVIATION = 1e-7
_GREATEST_DEVIATION = 10.0

# Step 1, the crossover.
_N_ROUNDS = 4
_N_CHILDREN = 16  # in each round
# This is added to the distance of a point that the search already knows, so that any new point wins.
_KNOWN_PENALTY = 1e3

# Steps 2 and 3, the bisections. A *probe* is the length of the shifts with which step 3 measures the normal.
_EDGE_HALVINGS = 18  # in step 2
_NORMAL_HALVINGS = 20  # in step 3
# A normal costs one bisection for each continuous variable. With more than this many, step 2 is the last.
_MOST_MEASURED_REALS = 64
_PROBE_SHARE = 1e-3  # the longest probe, as a share of the distance to the wanted point
_SHORTEST_PROBE = 1e-5  # in widths
# These fractions of the longest probe are tried in turn. A thin region needs a short, less exact probe.
_PROBE_SCALES = 8.0 ** -np.arange(3)
_PROBE_REACH = 4.0  # a bisection of step 3 starts this many probes to either side of the edge

# Step 4, the projection. It overshoots by each of these fractions of its length, until a point is allowed.
_OVERSHOOTS = 4.0 ** np.arange(-10, 2)
_LEAST_OVERSHOOT = 2  # every projection also overshoots by this many spacings of the floats


class Oracle(NamedTuple):
    """The questions that can be asked about points.

    Each function takes points along a leading axis, and returns a boolean for each.
    """

    are_allowed: Callable[[Point], Any]  # by the rule
    are_new: Callable[[Point], Any]  # to the search
    xp: Any  # the array module that the functions work with: `np` or `jnp`


class Footholds(NamedTuple):
    """A table of points whose first rows are allowed. The remaining rows are padding.

    In a space that `is_listed`, the table has as many rows as the space has points. The number of padding
    rows is then the number of forbidden points.
    """

    points: Point
    are_allowed: Any


class ReplacementDice(NamedTuple):
    """The uniform random numbers of one replacement.

    All fields but `foothold` begin with the axes (rounds, children) of the crossover.
    """

    rates: Any  # the probability that the child takes a variable from the wanted point
    # (..., n_variables + 1): the child takes a discrete variable if its coin is below the rate. The last coin
    # decides for all continuous variables together. An integer's coin also gives its mutation's direction.
    coins: Any
    picks: Any  # chooses the discrete variable that mutates, if any does
    places: Any  # chooses the category that it mutates to, and how far integers move towards the wanted ones
    foothold: Any  # a scalar, which chooses the foothold towards which step 2 first backs away


class Replacement(NamedTuple):
    """An allowed point that takes the place of a forbidden one."""

    point: Point
    normal: Any  # (n_continuous,) the outward normal of the edge there, in search units; 0 if it is unknown


def is_listed(layout: Layout) -> bool:
    """Return whether the space is so small that the sample points are all of its points, each once."""
    return layout.n_points <= MOST_LISTED


def n_sample_points(layout: Layout) -> int:
    """Return how many sample points are tried, at most, in the search for footholds."""
    if is_listed(layout):
        return int(layout.n_points)
    return int(np.clip(_MOST_SAMPLED_NUMBERS // layout.n_variables, N_FOOTHOLDS, MOST_LISTED))


def sample_point(layout: Layout, number: jax.Array) -> Point:
    """Return the sample point with this number. The sequence is the same in every search.

    Unless the space `is_listed`, half of the points are uniform. The others have some of their numeric
    variables on the lower bound, since many rules limit a sum and allow little of the space but that corner.
    """
    if is_listed(layout):
        return layout.numbered(number * _STRIDE % int(layout.n_points))
    key = random.fold_in(jax.random.key(0, impl="threefry2x32"), number)
    per_variable = (layout.n_variables,)
    quantiles, coins, for_rate, for_reach = random.uniforms(key, per_variable, per_variable, (), ())
    lowest_rate = 2 * for_rate - 1  # negative for half of the points, which therefore stay uniform
    is_lowest = coins < lowest_rate
    in_x, in_z, in_c = (layout.indices(kind) for kind in "xzc")

    start = default_start(layout)
    reals = layout.reals
    near_start = start.x + start.x_deviation * random.normal_from(quantiles[in_x]) * _WIDEST_REACH**for_reach
    in_range = reals.low + quantiles[in_x] * (reals.high - reals.low)
    values = jnp.where(reals.bounded, in_range, near_start)
    first, last = layout.grids.extent
    indices = layout.grids.nearest(first + quantiles[in_z] * (last - first))
    return Point(
        x=jnp.where(is_lowest[in_x] & reals.has_low, reals.low, jnp.clip(values, reals.low, reals.high)),
        z=jnp.where(is_lowest[in_z], 0.0, indices).astype(layout.index_dtype),
        c=(quantiles[in_c] * layout.sizes.astype(quantiles.dtype)).astype(jnp.int32),
    )


def point_near(layout: Layout, centre: Point, number: jax.Array) -> Point:
    """Return the sample with this number around a centre. Number 0 is the centre itself.

    The others are Gaussian, each with its own log-uniform deviation, and keep the centre's categories.
    """
    key = random.fold_in(jax.random.key(1, impl="threefry2x32"), number)
    quantiles, for_deviation = random.uniforms(key, (layout.n_continuous + layout.n_integer,), ())
    is_centre = number == 0
    log_uniform = _GREATEST_DEVIATION * (_LEAST_DEVIATION / _GREATEST_DEVIATION) ** for_deviation
    deviation = jnp.where(is_centre, 0.0, log_uniform)
    x_steps, z_steps = jnp.split(deviation * random.normal_from(quantiles), [layout.n_continuous])
    last = jnp.asarray(layout.grids.last, quantiles.dtype)
    indices = jnp.clip(jnp.round(centre.z.astype(quantiles.dtype) + z_steps * last), 0.0, last)
    x = jnp.clip(centre.x + x_steps * widths_of(layout), layout.reals.low, layout.reals.high)
    return Point(x, indices.astype(layout.index_dtype), centre.c)


def n_points_near(layout: Layout) -> int:
    """Return how many points are tried around the user's own, if too few sample points are allowed."""
    return max(n_sample_points(layout) // 8, 1)


def dice_shapes(layout: Layout) -> list[tuple[int, ...]]:
    """Return the shape of each field of `ReplacementDice`."""
    per_child = _N_ROUNDS, _N_CHILDREN
    return [per_child, (*per_child, layout.n_variables + 1), per_child, per_child, ()]


def widths_of(layout: Layout) -> jax.Array:
    """Return the *width* of each continuous variable: its range, or a few default deviations if open."""
    return default_start(layout).x_deviation / DEFAULT_DEVIATION


def nearest_allowed(
    layout: Layout,
    widths: Any,
    oracle: Oracle,
    wanted: Point,
    best: Point,
    footholds: Footholds,
    dice: ReplacementDice,
) -> Replacement:
    """Return an allowed point near the `wanted` one. If possible, it is new to the search.

    Args:
        widths: the result of `widths_of`.
        best: the incumbent. Step 1 starts from it, unless it is forbidden or a foothold is nearer.
        footholds: a table with at least one allowed point.
    """
    xp = oracle.xp
    best_as_row = _rows(best, None)
    starts = _joined(xp, best_as_row, footholds.points)
    are_allowed = xp.concatenate([oracle.are_allowed(best_as_row), footholds.are_allowed])
    start = _nearest_among(layout, widths, oracle, wanted, starts, are_allowed)
    if layout.n_variables > layout.n_continuous:
        start = _after_crossover(layout, widths, oracle, wanted, best, start, dice)
    if not layout.n_continuous:
        return Replacement(start, normal=xp.zeros_like(start.x))

    def are_reals_allowed(rows: Any) -> Any:
        z = xp.broadcast_to(start.z, (len(rows), start.z.size))
        c = xp.broadcast_to(start.c, (len(rows), start.c.size))
        return oracle.are_allowed(Point(rows, z, c))

    low, high = (xp.asarray(bound, widths.dtype) for bound in layout.reals)
    region = _Region(are_reals_allowed, low, high, widths, xp)
    n_allowed = footholds.are_allowed.sum(dtype=widths.dtype)
    foothold = xp.asarray(footholds.points.x)[(dice.foothold * n_allowed).astype(np.int32)]
    x, normal = _nearest_reals(region, wanted.x, start.x, foothold)
    return Replacement(start._replace(x=x), normal)


# Step 1: the discrete variables.


def _nearest_among(
    layout: Layout, widths: Any, oracle: Oracle, wanted: Point, points: Point, are_allowed: Any
) -> Point:
    """Return the allowed row of `points` that is nearest to the wanted point, preferring a new one.

    The squared distance is

        sum((dx / width)^2) + sum((dz / count)^2) + the number of categories that differ.
    """
    xp = oracle.xp
    dtype = widths.dtype
    x_distances = (((points.x - wanted.x[None]) / widths[None]) ** 2).sum(axis=1)
    z_steps = (points.z - wanted.z[None]).astype(dtype) / xp.asarray(layout.grids.count, dtype)[None]
    numeric_distances = x_distances + (z_steps**2).sum(axis=1)
    distances = numeric_distances + (points.c != wanted.c[None]).sum(axis=1, dtype=dtype)
    # A known point is penalised only if its x is the wanted one. Otherwise steps 2 to 4 will still move it.
    stays_known = ~oracle.are_new(points) & (x_distances == 0)
    costs = xp.where(stays_known, distances + _KNOWN_PENALTY, xp.minimum(distances, _KNOWN_PENALTY))
    table = jax.tree.map(xp.asarray, points)
    return _rows(table, xp.argmin(xp.where(are_allowed, costs, np.inf)))


def _after_crossover(
    layout: Layout,
    widths: Any,
    oracle: Oracle,
    wanted: Point,
    best: Point,
    start: Point,
    dice: ReplacementDice,
) -> Point:
    """Return the nearest allowed point that some rounds of crossover with the wanted point find.

    In each round, the parent of half of the children is the nearest point so far. The parent of the others
    is the incumbent, `best`.
    """
    xp = oracle.xp

    def one_round(number: Any, nearest: Point) -> Point:
        two_parents = _joined(xp, _rows(nearest, None), _rows(best, None))
        parents = _rows(two_parents, np.arange(_N_CHILDREN) % 2)
        round_dice = jax.tree.map(lambda table: table[number], dice._replace(foothold=None))
        children = _children(layout, xp, parents, wanted, round_dice)
        candidates = _joined(xp, _rows(nearest, None), children)
        are_allowed = xp.concatenate([np.ones(1, bool), oracle.are_allowed(children)])
        return _nearest_among(layout, widths, oracle, wanted, candidates, are_allowed)

    return _fori_loop(xp, _N_ROUNDS, one_round, start)


def _children(layout: Layout, xp: Any, parents: Point, wanted: Point, dice: ReplacementDice) -> Point:
    """Return one child of each parent, which takes some of its variables from the wanted point.

    Half of the children also mutate in one discrete variable.
    """
    dtype = dice.rates.dtype
    is_taken = dice.coins < dice.rates[:, None]
    discrete = layout.indices("zc")
    of_parents = xp.concatenate([parents.z.astype(dtype), parents.c.astype(dtype)], axis=1)
    of_wanted = xp.concatenate([wanted.z.astype(dtype), wanted.c.astype(dtype)])[None]
    counts = xp.concatenate([xp.asarray(layout.grids.count, dtype), layout.sizes.astype(dtype)])[None]
    is_integer = (np.arange(counts.size) < layout.n_integer)[None]

    # Crossover. In half of the children, an integer moves only a part of the way to the wanted value.
    places = dice.places[:, None]
    part_of_the_way = xp.minimum(2 * places, 1.0)
    moved_integers = xp.round(of_parents + (of_wanted - of_parents) * part_of_the_way)
    taken = xp.where(is_integer, moved_integers, of_wanted)
    crossed = xp.where(is_taken[:, discrete], taken, of_parents)

    # Mutation. An integer moves by one step, and a categorical variable jumps to any category.
    directions = xp.sign(dice.coins[:, discrete] - 0.5)
    stepped = crossed + directions
    any_category = xp.floor(places * counts)
    mutants = xp.clip(xp.where(is_integer, stepped, any_category), 0.0, counts - 1)
    picked = xp.floor(2 * counts.size * dice.picks)[:, None]  # half of the picks are past the last variable
    is_mutated = picked == np.arange(counts.size, dtype=dtype)[None]
    indices = xp.where(is_mutated, mutants, crossed)
    return Point(
        x=xp.where(is_taken[:, -1:], wanted.x[None], parents.x),
        z=indices[:, : layout.n_integer].astype(parents.z.dtype),
        c=indices[:, layout.n_integer :].astype(parents.c.dtype),
    )


# Steps 2 to 4: the continuous variables.


class _Region(NamedTuple):
    """The allowed region of the continuous variables, while the discrete ones are held fixed."""

    are_allowed: Callable[[Any], Any]  # takes a table whose rows are vectors x
    low: Any
    high: Any
    widths: Any
    xp: Any

    def clipped(self, rows: Any) -> Any:
        """Return the rows clipped to the bounds."""
        return self.xp.clip(rows, self.low[None], self.high[None])

    def length_of(self, step: Any) -> Any:
        """Return the Euclidean length of a step, in widths. It is never 0, so it is safe to divide by."""
        length = self.xp.sqrt(((step / self.widths) ** 2).sum())
        return self.xp.maximum(length, tiny() ** 0.5)

    def rounding_at(self, x: Any) -> Any:
        """Return about the spacing of the floats at `x`, in widths."""
        return epsilon() * (1 + (self.xp.abs(x) / self.widths).max())


def _nearest_reals(region: _Region, wanted: Any, start: Any, foothold: Any) -> tuple[Any, Any]:
    """Do steps 2 to 4 from an allowed `start`. Return the new x, and the normal of the edge there."""
    xp = region.xp
    distance = region.length_of(wanted - start)
    # The start often lies on the edge itself, from where bisection would get nowhere. So it first backs away
    # towards a foothold: as far as the wanted point is from it, but at most half of the way.
    backed = start + (foothold - start) * xp.minimum(distance / region.length_of(foothold - start), 0.5)
    is_wanted_allowed, is_backed_allowed = region.are_allowed(xp.stack([wanted, backed]))
    origin = xp.where(is_backed_allowed, backed, start)
    edge = _bisect(region, origin[None], wanted[None], _EDGE_HALVINGS)[0]

    x = edge
    normal = 0 * edge
    if edge.size <= _MOST_MEASURED_REALS:
        shortest_probe = xp.maximum(_SHORTEST_PROBE, xp.sqrt(region.rounding_at(edge)))
        probe = xp.maximum(_PROBE_SHARE * distance, shortest_probe)
        on_plane, unit_normal = _tangent_plane(region, edge, probe)
        x, normal = _projected(region, wanted, edge, on_plane, unit_normal)
    return xp.where(is_wanted_allowed, wanted, x), xp.where(is_wanted_allowed, 0.0, normal)


def _bisect(region: _Region, allowed: Any, forbidden: Any, halvings: int) -> Any:
    """Bisect the segment from each allowed row to its forbidden row, and return the allowed ends."""
    xp = region.xp

    def halved(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        inner, outer = ends
        middle = inner + (outer - inner) / 2
        is_allowed = region.are_allowed(middle)[:, None]
        return xp.where(is_allowed, middle, inner), xp.where(is_allowed, outer, middle)

    allowed_ends, _ = _fori_loop(xp, halvings, halved, (allowed, forbidden))
    return allowed_ends


def _tangent_plane(region: _Region, edge: Any, longest_probe: Any) -> tuple[Any, Any]:
    """Return a point on the edge's tangent plane near `edge`, and the plane's unit normal n, in widths.

    The normal is 0 if it cannot be measured.

    Let d be a direction that crosses the edge. From the point `edge`, the crossing is t_0 d away. After a
    shift by the probe h along axis i, it is t_i d away. Both crossings lie on the plane, so

        n . (h e_i + t_i d) = n . (t_0 d),

    and n_i is proportional to (t_0 - t_i) / h.
    """
    xp = region.xp
    probe, outwards = _probe_and_direction(region, edge, longest_probe)
    shifts = xp.diag(probe * region.widths)
    has_room_above = edge + 2 * probe * region.widths <= region.high
    signs = xp.where(has_room_above, xp.ones_like(edge), -1.0)
    origins = edge[None] + xp.concatenate([0 * shifts[:1], shifts * signs[None]])  # row 0 is not shifted
    crossings = _bisect(region, origins - outwards[None], origins + outwards[None], _NORMAL_HALVINGS)
    # This is each t_i, up to a positive factor that they share.
    t = ((crossings - origins) * (outwards / region.widths**2)[None]).sum(axis=1) / probe**2
    slopes = (t[0] - t[1:]) * signs
    return crossings[0], slopes / region.length_of(slopes * region.widths)


def _probe_and_direction(region: _Region, edge: Any, longest_probe: Any) -> tuple[Any, Any]:
    """Return the longest probe h for which the region is thick enough, and a step d out of the region.

    The step d is _PROBE_REACH probes long along each axis on which a single probe leaves the region in one
    direction only, provided that the bounds leave room. The region is thick enough if `edge` - d is allowed.
    """
    xp = region.xp
    n = edge.size
    probes = longest_probe * _PROBE_SCALES.astype(edge.dtype)
    shifts = probes[:, None, None] * xp.diag(region.widths)[None]
    both_ways = xp.stack([shifts, -shifts]).reshape(-1, n)
    are_allowed = region.are_allowed(region.clipped(edge[None] + both_ways))
    is_allowed_above, is_allowed_below = are_allowed.reshape(2, len(probes), n)

    reach = _PROBE_REACH * probes[:, None] * region.widths[None]
    has_room = 2 * reach <= xp.minimum(edge - region.low, region.high - edge)[None]
    outward_signs = is_allowed_below.astype(edge.dtype) - is_allowed_above.astype(edge.dtype)
    outwards = xp.where(has_room, outward_signs, 0.0) * reach
    is_thick_enough = (outwards != 0).any(axis=1) & region.are_allowed(edge[None] - outwards)
    chosen = xp.argmax(is_thick_enough)
    return probes[chosen], outwards[chosen]


def _projected(region: _Region, wanted: Any, edge: Any, on_plane: Any, normal: Any) -> tuple[Any, Any]:
    """Project `wanted` onto the tangent plane, and go on against the normal until a point is allowed.

    Return that point, and the normal in search units. If no overshoot gives an allowed point, as at a corner
    between two edges, the point is `edge` itself.
    """
    xp = region.xp
    height = xp.maximum(((wanted - on_plane) / region.widths * normal).sum(), 0.0)  # above the plane
    # A variable that is already on the bound towards which it would move stays there, so the others must go
    # farther.
    is_on_bound = xp.where(normal > 0, wanted <= region.low, wanted >= region.high)
    descent_per_length = xp.where(is_on_bound, 0.0, normal**2).sum()
    length = height / xp.maximum(descent_per_length, epsilon())
    least_length = length + _LEAST_OVERSHOOT * region.rounding_at(wanted)
    lengths = least_length + xp.maximum(length, _SHORTEST_PROBE) * _OVERSHOOTS.astype(float_dtype())
    candidates = region.clipped(wanted[None] - lengths[:, None] * (normal * region.widths)[None])
    are_allowed = region.are_allowed(candidates)
    x = xp.where(are_allowed.any(), candidates[xp.argmax(are_allowed)], edge)
    return x, normal / region.widths


# Helpers that work under both NumPy and JAX.


def _rows(points: Point, index: Any) -> Point:
    """Index each field of some points. An index of None turns one point into a table with one row."""
    return Point(*(part[index] for part in points))


def _joined(xp: Any, first: Point, second: Point) -> Point:
    return Point(*map(xp.concatenate, zip(first, second, strict=True)))


def _fori_loop(xp: Any, count: int, step: Callable[[Any, Any], Any], carry: Any) -> Any:
    """Run `lax.fori_loop` under JAX, or the same loop in Python under NumPy."""
    if xp is jnp:
        # Under `shard_map`, the carry must vary over the same mesh axes before and after each step.
        first = varying_together(carry, varying_as(lambda: step(0, carry)))
        return jax.lax.fori_loop(0, count, lambda i, old: varying_together(step(i, old), first), first)
    for number in range(count):
        carry = step(number, carry)
    return carry
