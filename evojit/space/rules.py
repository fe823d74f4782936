"""Finding points that a rule allows, when all that the rule ever says is yes or no.

`sample_point` and `point_near` give the points among which a search finds its first allowed ones, its
*footholds*.

`nearest_allowed` gives a point to take the place of a forbidden one:

1. The discrete variables are those of the nearest allowed point that some rounds of crossover find.
2. The reals go from there towards the wanted ones, by bisection, until they meet the *edge* of the rule.
3. More bisections beside that place measure the edge's normal.
4. The wanted reals are projected along that normal. So a search slides along an edge, and does not stick.

That part is written for NumPy and JAX alike, since a rule may be ordinary Python or traced.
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

N_FOOTHOLDS = 32
_MOST_SAMPLED_NUMBERS = 2**22  # in all sample points together, which bounds the memory in a wide space
_STRIDE = 40_507  # a prime above MOST_LISTED, whose multiples go through a listing in a scattered order
_WIDEST_REACH = 100.0  # starting deviations, to which a variable without bounds is sampled
_NEAREST, _FARTHEST = 1e-7, 10.0  # widths: the deviations of the points about one of the user's

_ROUNDS, _CHILDREN = 4, 16  # of crossover
_KNOWN_PENALTY = 1e3  # added to the distance of a known point, so that any new one wins

_EDGE_HALVINGS, _NORMAL_HALVINGS = 18, 20  # of the bisections in steps 2 and 3
_MOST_MEASURED_REALS = 64  # with more, step 2 is the last, since a normal costs a bisection for each
_PROBE_SHARE = 1e-3  # of the way to the wanted point: how far apart the places are that measure a normal
_SHORTEST_PROBE = 1e-5  # widths
_PROBE_SCALES = 8.0 ** -np.arange(3)  # a thin region needs a shorter probe, which is less exact
_PROBE_REACH = 4.0  # probes, to either side of the edge, within which a bisection beside it looks
# Further lengths for a projection to try, as fractions of its own. The first that is allowed wins.
_OVERSHOOTS = 4.0 ** np.arange(-10, 2)
_LEAST_OVERSHOOT = 2  # spacings of the floats, which are added to every projection


class Oracle(NamedTuple):
    """What can be asked about points. Each function takes them along a leading axis, and gives booleans."""

    are_allowed: Callable[[Point], Any]
    are_new: Callable[[Point], Any]
    xp: Any  # `np` or `jnp`


class Footholds(NamedTuple):
    """A table whose first rows are allowed points. The other rows only fill it up.

    In a space that `is_listed` it has a row for each point, so those others count the forbidden ones.
    """

    points: Point
    are_allowed: Any


class Dice(NamedTuple):
    """The uniform random numbers of one replacement. All but the last have the axes (rounds, children)."""

    rates: Any  # the chance that a child takes a variable from the wanted point
    coins: Any  # (..., n_variables + 1) whether it takes each; the last is for all reals together
    picks: Any  # which discrete variable mutates, if any
    places: Any  # to which category, and how far the integers go
    foothold: Any  # () the one that shows the way inwards


class Replacement(NamedTuple):
    """An allowed point in place of a forbidden one."""

    point: Point
    normal: Any  # (n_continuous,) of the edge there, in search units, pointing out; 0 if it is not known


def is_listed(layout: Layout) -> bool:
    """Whether the sample points are all points of the space, each once."""
    return layout.n_points <= MOST_LISTED


def n_sample_points(layout: Layout) -> int:
    """How many points are tried before a rule is taken to allow none."""
    if is_listed(layout):
        return int(layout.n_points)
    return int(np.clip(_MOST_SAMPLED_NUMBERS // layout.n_variables, N_FOOTHOLDS, MOST_LISTED))


def sample_point(layout: Layout, number: jax.Array) -> Point:
    """The sample point with this number.

    Half of them are uniform. The others have some numbers on their lower bounds, since many rules limit a
    sum, and allow little of the space but that corner.
    """
    if is_listed(layout):
        return layout.numbered(number * _STRIDE % int(layout.n_points))
    key = random.fold_in(jax.random.key(0, impl="threefry2x32"), number)
    places, coins, for_rate, for_reach = random.uniforms(key, *[(layout.n_variables,)] * 2, (), ())
    rate = 2 * for_rate - 1  # negative for half of the points, which stay uniform
    is_lowest = coins < rate
    x, z, c = (layout.indices(kind) for kind in "xzc")

    start, reals = default_start(layout), layout.reals
    near_start = start.x + start.x_deviation * random.normal_from(places[x]) * _WIDEST_REACH**for_reach
    anywhere = jnp.where(reals.bounded, reals.low + places[x] * (reals.high - reals.low), near_start)
    first, last = layout.grids.extent
    indices = layout.grids.nearest(first + places[z] * (last - first))
    return Point(
        x=jnp.where(is_lowest[x] & reals.has_low, reals.low, jnp.clip(anywhere, reals.low, reals.high)),
        z=jnp.where(is_lowest[z], 0.0, indices).astype(layout.index_dtype),
        c=(places[c] * layout.sizes.astype(places.dtype)).astype(jnp.int32),
    )


def point_near(layout: Layout, centre: Point, number: jax.Array) -> Point:
    """The centre for the number 0, and otherwise a random point about it, at any scale, in its categories."""
    key = random.fold_in(jax.random.key(1, impl="threefry2x32"), number)
    places, for_scale = random.uniforms(key, (layout.n_continuous + layout.n_integer,), ())
    scale = jnp.where(number == 0, 0.0, _FARTHEST * (_NEAREST / _FARTHEST) ** for_scale)
    x_steps, z_steps = jnp.split(scale * random.normal_from(places), [layout.n_continuous])
    last = jnp.asarray(layout.grids.last, places.dtype)
    indices = jnp.clip(jnp.round(centre.z.astype(places.dtype) + z_steps * last), 0.0, last)
    x = jnp.clip(centre.x + x_steps * widths_of(layout), layout.reals.low, layout.reals.high)
    return Point(x, indices.astype(layout.index_dtype), centre.c)


def n_points_near(layout: Layout) -> int:
    """How many points are tried about the user's, where too few of the sample points are allowed."""
    return max(n_sample_points(layout) // 8, 1)


def dice_shapes(layout: Layout) -> list[tuple[int, ...]]:
    """The shapes of the fields of Dice."""
    each = _ROUNDS, _CHILDREN
    return [each, (*each, layout.n_variables + 1), each, each, ()]


def widths_of(layout: Layout) -> jax.Array:
    """The unit of length of each real: its range, or a few starting deviations if it is open."""
    return default_start(layout).x_deviation / DEFAULT_DEVIATION


def nearest_allowed(
    layout: Layout, widths: Any, oracle: Oracle, wanted: Point, best: Point, footholds: Footholds, dice: Dice
) -> Replacement:
    """An allowed point near the `wanted` one, which is new if possible.

    Args:
        best: the search's best point. The way begins there, unless a foothold is nearer.
        footholds: of which at least one is allowed.
    """
    xp = oracle.xp
    lone_best = _rows(best, None)
    starts = _joined(xp, lone_best, footholds.points)
    are_allowed = xp.concatenate([oracle.are_allowed(lone_best), footholds.are_allowed])
    start = _nearest(layout, widths, oracle, wanted, starts, are_allowed)
    if layout.n_variables > layout.n_continuous:
        start = _after_crossover(layout, widths, oracle, wanted, best, start, dice)
    if not layout.n_continuous:
        return Replacement(start, normal=xp.zeros_like(start.x))

    def are_reals_allowed(reals: Any) -> Any:
        z, c = (xp.broadcast_to(part, (len(reals), part.size)) for part in (start.z, start.c))
        return oracle.are_allowed(Point(reals, z, c))

    low, high = (xp.asarray(bound, widths.dtype) for bound in layout.reals)
    reals = _Reals(are_reals_allowed, low, high, widths, xp)
    n_allowed = footholds.are_allowed.sum(dtype=widths.dtype)
    foothold = xp.asarray(footholds.points.x)[(dice.foothold * n_allowed).astype(np.int32)]
    x, normal = _nearest_reals(reals, wanted.x, start.x, foothold)
    return Replacement(start._replace(x=x), normal)


# The discrete variables.


def _nearest(
    layout: Layout, widths: Any, oracle: Oracle, wanted: Point, points: Point, are_allowed: Any
) -> Point:
    """The allowed one that is nearest to the wanted point. Another category counts as a whole width."""
    xp, dtype = oracle.xp, widths.dtype
    of_reals = (((points.x - wanted.x[None]) / widths[None]) ** 2).sum(axis=1)
    steps = (points.z - wanted.z[None]).astype(dtype) / xp.asarray(layout.grids.count, dtype)[None]
    distances = of_reals + (steps**2).sum(axis=1) + (points.c != wanted.c[None]).sum(axis=1, dtype=dtype)
    # A known point is penalised only if it has the wanted reals. Any others will still be moved.
    stays_known = ~oracle.are_new(points) & (of_reals == 0)
    costs = xp.where(stays_known, distances + _KNOWN_PENALTY, xp.minimum(distances, _KNOWN_PENALTY))
    return _rows(jax.tree.map(xp.asarray, points), xp.argmin(xp.where(are_allowed, costs, np.inf)))


def _after_crossover(
    layout: Layout, widths: Any, oracle: Oracle, wanted: Point, best: Point, start: Point, dice: Dice
) -> Point:
    """The nearest allowed point after some rounds of crossover with the wanted one.

    Half of a round's children come from the nearest point so far, and half from the search's best.
    """
    xp = oracle.xp

    def one_round(number: Any, nearest: Point) -> Point:
        both = _joined(xp, _rows(nearest, None), _rows(best, None))
        parents = _rows(both, np.arange(_CHILDREN) % 2)
        own_dice = jax.tree.map(lambda table: table[number], dice._replace(foothold=None))
        children = _children(layout, xp, parents, wanted, own_dice)
        everyone = _joined(xp, _rows(nearest, None), children)
        are_allowed = xp.concatenate([np.ones(1, bool), oracle.are_allowed(children)])
        return _nearest(layout, widths, oracle, wanted, everyone, are_allowed)

    return _repeated(xp, _ROUNDS, one_round, start)


def _children(layout: Layout, xp: Any, parents: Point, wanted: Point, dice: Dice) -> Point:
    """Each takes some variables from the wanted point. Half of them also change one discrete variable."""
    dtype = dice.rates.dtype
    takes = dice.coins < dice.rates[:, None]
    discrete = layout.indices("zc")
    old = xp.concatenate([parents.z.astype(dtype), parents.c.astype(dtype)], axis=1)
    new = xp.concatenate([wanted.z.astype(dtype), wanted.c.astype(dtype)])[None]
    counts = xp.concatenate([xp.asarray(layout.grids.count, dtype), layout.sizes.astype(dtype)])[None]
    is_integer = (np.arange(counts.size) < layout.n_integer)[None]

    # In half of the children, an integer that is taken goes only a part of the way.
    places = dice.places[:, None]
    part_of_the_way = xp.minimum(2 * places, 1.0)
    taken = xp.where(is_integer, xp.round(old + (new - old) * part_of_the_way), new)
    crossed = xp.where(takes[:, discrete], taken, old)

    # An integer mutates by one step, and a category to any. Half of the picks are past the last variable.
    directions = xp.sign(dice.coins[:, discrete] - 0.5)
    stepped = crossed + directions
    mutants = xp.clip(xp.where(is_integer, stepped, xp.floor(places * counts)), 0.0, counts - 1)
    picked = xp.floor(2 * counts.size * dice.picks)[:, None]
    indices = xp.where(picked == np.arange(counts.size, dtype=dtype)[None], mutants, crossed)
    return Point(
        x=xp.where(takes[:, -1:], wanted.x[None], parents.x),
        z=indices[:, : layout.n_integer].astype(parents.z.dtype),
        c=indices[:, layout.n_integer :].astype(parents.c.dtype),
    )


# The reals.


class _Reals(NamedTuple):
    """The rule on the reals alone, with the discrete variables held."""

    are_allowed: Callable[[Any], Any]  # of rows of reals
    low: Any
    high: Any
    widths: Any
    xp: Any

    def inside(self, rows: Any) -> Any:
        """The rows within the bounds."""
        return self.xp.clip(rows, self.low[None], self.high[None])

    def length_of(self, step: Any) -> Any:
        """In widths. It is never 0."""
        return self.xp.maximum(self.xp.sqrt(((step / self.widths) ** 2).sum()), tiny() ** 0.5)

    def rounding_at(self, x: Any) -> Any:
        """The spacing of the floats there, in widths."""
        return epsilon() * (1 + (self.xp.abs(x) / self.widths).max())


def _nearest_reals(reals: _Reals, wanted: Any, start: Any, foothold: Any) -> tuple[Any, Any]:
    """Steps 2 to 4 from an allowed `start`: the reals, and the normal there."""
    xp = reals.xp
    distance = reals.length_of(wanted - start)
    # The start is often on the edge itself, from where bisection would get nowhere. So it first backs away,
    # towards a foothold, by about as far as the wanted point is.
    backed = start + (foothold - start) * xp.minimum(distance / reals.length_of(foothold - start), 0.5)
    is_wanted_allowed, is_backed_allowed = reals.are_allowed(xp.stack([wanted, backed]))
    origin = xp.where(is_backed_allowed, backed, start)
    edge = _last_allowed(reals, origin[None], wanted[None], _EDGE_HALVINGS)[0]

    x, normal = edge, 0 * edge
    if edge.size <= _MOST_MEASURED_REALS:
        shortest = xp.maximum(_SHORTEST_PROBE, xp.sqrt(reals.rounding_at(edge)))
        probe = xp.maximum(_PROBE_SHARE * distance, shortest)
        x, normal = _projected(reals, wanted, edge, *_tangent_plane(reals, edge, probe))
    return xp.where(is_wanted_allowed, wanted, x), xp.where(is_wanted_allowed, 0.0, normal)


def _last_allowed(reals: _Reals, allowed: Any, forbidden: Any, halvings: int) -> Any:
    """For each row, the allowed end of the segment between two points after so many halvings."""

    def halved(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        inner, outer = ends
        middle = inner + (outer - inner) / 2
        is_allowed = reals.are_allowed(middle)[:, None]
        return reals.xp.where(is_allowed, middle, inner), reals.xp.where(is_allowed, outer, middle)

    return _repeated(reals.xp, halvings, halved, (allowed, forbidden))[0]


def _tangent_plane(reals: _Reals, edge: Any, longest_probe: Any) -> tuple[Any, Any]:
    """A point of the edge's plane beside `edge`, and its unit normal n in widths, which may be 0.

    A direction d crosses the edge. From `edge` the crossing is t_0 d away, and after a shift by h along axis
    i it is t_i d away. On a plane n . (h e_i + t_i d) = n . t_0 d, so n_i is proportional to (t_0 - t_i) / h.
    """
    xp = reals.xp
    probe, outwards = _way_across(reals, edge, longest_probe)
    steps = xp.diag(probe * reals.widths)
    signs = xp.where(edge + 2 * probe * reals.widths <= reals.high, xp.ones_like(edge), -1.0)
    origins = edge[None] + xp.concatenate([0 * steps[:1], steps * signs[None]])
    crossings = _last_allowed(reals, origins - outwards[None], origins + outwards[None], _NORMAL_HALVINGS)
    t = ((crossings - origins) * (outwards / reals.widths**2)[None]).sum(axis=1) / probe**2
    slopes = (t[0] - t[1:]) * signs
    return crossings[0], slopes / reals.length_of(slopes * reals.widths)


def _way_across(reals: _Reals, edge: Any, longest_probe: Any) -> tuple[Any, Any]:
    """The longest probe h for which the allowed region is thick enough, and a step d out of that region.

    d goes _PROBE_REACH probes along each axis on which one probe leads out, and which has room for that.
    """
    xp, n = reals.xp, edge.size
    probes = longest_probe * _PROBE_SCALES.astype(edge.dtype)
    steps = probes[:, None, None] * xp.diag(reals.widths)[None]
    both_ways = xp.stack([steps, -steps]).reshape(-1, n)
    up, down = reals.are_allowed(reals.inside(edge[None] + both_ways)).reshape(2, len(probes), n)

    reach = _PROBE_REACH * probes[:, None] * reals.widths[None]
    has_room = 2 * reach <= xp.minimum(edge - reals.low, reals.high - edge)[None]
    outwards = xp.where(has_room, down.astype(edge.dtype) - up.astype(edge.dtype), 0.0) * reach
    is_thick_enough = (outwards != 0).any(axis=1) & reals.are_allowed(edge[None] - outwards)
    chosen = xp.argmax(is_thick_enough)
    return probes[chosen], outwards[chosen]


def _projected(reals: _Reals, wanted: Any, edge: Any, on_plane: Any, normal: Any) -> tuple[Any, Any]:
    """The first allowed point from `wanted` against the normal, and that normal in search units.

    If there is none, as at a corner between two edges, the point is `edge` itself.
    """
    xp = reals.xp
    height = xp.maximum(((wanted - on_plane) / reals.widths * normal).sum(), 0.0)
    # A variable that is on its bound cannot move on, so the others must go farther.
    is_held = xp.where(normal > 0, wanted <= reals.low, wanted >= reals.high)
    length = height / xp.maximum(xp.where(is_held, 0.0, normal**2).sum(), epsilon())
    least = _LEAST_OVERSHOOT * reals.rounding_at(wanted)
    lengths = length + least + xp.maximum(length, _SHORTEST_PROBE) * _OVERSHOOTS.astype(float_dtype())
    tries = reals.inside(wanted[None] - lengths[:, None] * (normal * reals.widths)[None])
    are_allowed = reals.are_allowed(tries)
    return xp.where(are_allowed.any(), tries[xp.argmax(are_allowed)], edge), normal / reals.widths


# Small parts.


def _rows(points: Point, index: Any) -> Point:
    """`points[index]`. An index of None makes one point a table of one row."""
    return Point(*(part[index] for part in points))


def _joined(xp: Any, first: Point, second: Point) -> Point:
    return Point(*map(xp.concatenate, zip(first, second, strict=True)))


def _repeated(xp: Any, count: int, step: Callable[[Any, Any], Any], carry: Any) -> Any:
    """`lax.fori_loop`, or the same in Python."""
    if xp is jnp:
        first = varying_together(carry, varying_as(lambda: step(0, carry)))
        return jax.lax.fori_loop(0, count, lambda *both: varying_together(step(*both), first), first)
    for number in range(count):
        carry = step(number, carry)
    return carry
