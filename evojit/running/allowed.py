"""The rule that the user passes as `allowed=`.

This module calls the rule, tests the user's own points by it, and finds the *footholds*: points that are
known to pass the rule. `space/rules.py` starts from those when it replaces a forbidden point.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from evojit._jax import fingerprints
from evojit._jax.batching import is_under_shard_map
from evojit._jax.compiler import Effort
from evojit._jax.precision import float_dtype, on_cpu
from evojit._jax.programs import Program, for_the_host, shapes_of_arrays
from evojit.running.objective import explaining_tracers
from evojit.running.recording import recorded
from evojit.running.unread import check_rule_reads_its_labels
from evojit.space import Layout, Params, Point, Start, rules
from evojit.space.conversion import labelled_points
from evojit.space.rules import Footholds
from evojit.space.shape import TracedLayout, bounds_of, shape_of
from evojit.space.variables import nearest_values
from evojit.strategies.allowed import plain_verdicts, verdicts
from evojit.strategies.incumbent import no_incumbent

Leaves = list[np.ndarray]  # the leaves of the params of several points, each with a leading axis of points

_BLOCK_SIZE = 128  # One call of a compiled program takes a block of this many points.

# A rule leaves room to search if small random steps from allowed points often stay allowed. The step is a
# share of each variable's width. It is about a hundred times float32's epsilon, so that rounding rarely lets
# a moved point still satisfy an equality.
_PROBING_STEP = 1e-5
_LEAST_SHARE_OF_PROBES = 0.05

_ABOUT_EQUALITIES = (
    "An equality cannot be searched in this way: for shares that sum to 1 use Simplex, and otherwise compute "
    "one variable from the others"
)
_NO_ROOM = (
    "allowed is false for nearly all points around the few that pass it, so the search can hardly move. "
    + _ABOUT_EQUALITIES
)


class RecordedRule:
    """A rule that JAX has traced once. Each call replays that trace on the leaves of one point.

    Attributes:
        fingerprint: a digest of what it computes; None if it has a callback or closes over a tracer.
    """

    def __init__(self, function: Any, layout: Layout) -> None:
        _check_callable(function)

        def verdict(leaves: list[jax.Array]) -> jax.Array:
            with explaining_tracers("allowed", ". Join conditions with & and |, in place of `and` and `or`"):
                return _checked_verdict(function(layout.treedef.unflatten(leaves)), jnp)

        self._function = verdict
        self._program = recorded(verdict, layout.leaf_shapes())
        check_rule_reads_its_labels(layout, function, self._program)
        self.fingerprint = fingerprints.of_jaxpr(self._program)

    def __call__(self, leaves: list[jax.Array]) -> jax.Array:
        # Under `shard_map` arrays have other types than the recording's, so there the rule is traced again.
        if is_under_shard_map():
            return self._function(leaves)
        return jaxpr_as_fun(self._program)(*leaves)[0]


class Allowed:
    """The rule of a call of `minimize` or of an `Optimizer`, for points that are NumPy arrays.

    Attributes:
        bits: the precision in which points are tested, 32 or 64.
        recorded: the traced rule, or None if the rule is ordinary Python.
        footholds: the points that are known to pass the rule. `find_footholds` sets this, in `checked_call`.
    """

    footholds: Footholds

    def __init__(self, function: Any, layout: Layout, is_traced: bool) -> None:
        _check_callable(function)
        self._function = function
        self._layout = layout
        self.bits = 8 * float_dtype().itemsize if is_traced else 64
        self.recorded = RecordedRule(function, layout) if is_traced else None
        self._programs: dict[Any, Program] = {}
        with on_cpu(self.bits):
            self._bounds = jax.device_put(bounds_of(layout))
            self._leaf_shapes = layout.leaf_shapes()

    def of_leaves(self, leaves: Leaves) -> np.ndarray:
        """Whether each point is allowed."""
        if self.recorded is not None:
            return self._in_blocks(_verdict_on_leaves, self._for_jax(leaves), self.recorded)
        # Each float snaps to the number that the objective would get, such as an `Ordinal`'s own value.
        exact = [
            nearest_values(slot.variable, leaf) if leaf.dtype.kind == "f" else leaf
            for slot, leaf in zip(self._layout.slots, leaves, strict=True)
        ]
        points = labelled_points(self._layout, exact)
        return np.array([_checked_verdict(self._function(point), np) for point in points], bool)

    def require(self, params: Params, what: str) -> None:
        """Raise a ValueError if a point is forbidden. The point must have passed `checked_params`."""
        leaves = [np.asarray(leaf)[None] for leaf in jax.tree.leaves(params)]
        if not self.of_leaves(leaves)[0]:
            with_labels = labelled_points(self._layout, leaves)[0]
            raise ValueError(f"allowed is false for {what}, {with_labels!r:.500}")

    def of_points(self, points: Point) -> np.ndarray:
        """Whether each flat point is allowed."""
        return self.of_leaves(self.leaves_of(points))

    def leaves_of(self, points: Point) -> Leaves:
        """The leaves that flat points stand for."""
        return self._in_blocks(_leaves_of_point, points)

    def find_footholds(self, given: Leaves, start: Start, former: Footholds | None) -> None:
        """Set `footholds`. In a space that is small enough to be listed, they are all the allowed points.

        Args:
            given: the user's points, from `initial` and `warm_start`.
            start: where the search starts, which is tried as a point too.
            former: the footholds of a search that is being copied. They are tested again, since its rule
                may have been edited.

        Raises:
            ValueError: if no allowed point is found.
        """
        layout = self._layout
        size = int(layout.n_points) if rules.is_listed(layout) else rules.N_FOOTHOLDS
        found: list[Point] = []
        count = 0
        for points in self._candidates(given, start, former):
            are_allowed = self.of_points(points)
            found.append(Point(*(part[are_allowed] for part in points)))
            count += int(are_allowed.sum())
            if count >= size:
                break
        if not count:
            raise ValueError(nothing_allowed(layout, "initial="))
        rows = np.arange(size) % count  # The table has a fixed size, so too few points are repeated.
        points = jax.tree.map(lambda *parts: np.concatenate(parts)[rows], *found)
        if former is None and not self._leaves_room_around(points):
            warnings.warn(_NO_ROOM, stacklevel=5)
        self.footholds = Footholds(points, np.arange(size) < count)

    def _leaves_room_around(self, allowed_points: Point) -> bool:
        """Whether a search could move from these points. Under an equality it could not."""
        if not self._layout.n_continuous:
            return True
        origins = Point(*(part[np.arange(_BLOCK_SIZE) % len(part)] for part in allowed_points))
        with on_cpu(self.bits):
            widths = np.asarray(rules.widths_of(self._layout))
        steps = _PROBING_STEP * widths * np.random.default_rng(0).normal(size=origins.x.shape)
        # A step that would cross a bound is taken backwards.
        forwards = origins.x + steps
        is_inside = (self._layout.reals.low <= forwards) & (forwards <= self._layout.reals.high)
        moved = np.where(is_inside, forwards, origins.x - steps).astype(origins.x.dtype)
        share_allowed = self.of_points(origins._replace(x=moved)).mean()
        return bool(share_allowed >= _LEAST_SHARE_OF_PROBES)

    def _candidates(self, given: Leaves, start: Start, former: Footholds | None) -> Iterator[Point]:
        """Yield tables of points to try, in this order.

        1. The former footholds.
        2. Points that are spread over the whole space.
        3. The user's points and the start.
        4. Random points near the user's points and the start.

        In a space that is small enough to be listed, the second group is every point, and is the only one.
        """
        layout = self._layout
        if former is not None and not rules.is_listed(layout):
            yield Point(*(part[former.are_allowed] for part in former.points))
        for numbers in _blocks_up_to(rules.n_sample_points(layout)):
            yield self._in_blocks(rules.sample_point, numbers)
        if rules.is_listed(layout):
            return

        tables = [self._in_blocks(_point_of_leaves, self._for_jax(given))] if given else []
        start_as_a_row = jax.tree.map(lambda leaf: np.asarray(leaf)[None], start)
        tables.append(self._in_blocks(_point_of_start, start_as_a_row))
        centres = jax.tree.map(lambda *parts: np.concatenate(parts), *tables)
        yield centres
        for numbers in _blocks_up_to(rules.n_points_near(layout)):
            in_turn = Point(*(part[numbers % len(part)] for part in centres))
            yield self._in_blocks(_point_near, (in_turn, numbers + 1))  # Number 0 would be the centre itself.

    def _for_jax(self, leaves: Leaves) -> Leaves:
        return [leaf.astype(like.dtype) for leaf, like in zip(leaves, self._leaf_shapes, strict=True)]

    def _in_blocks(self, function: Callable[..., Any], rows: Any, *settings: Any) -> Any:
        """Compute `function(layout, row, *settings)` for each row of a pytree of tables.

        The rows go in padded blocks of one size, so that one compiled program serves any number of them.
        """
        count = len(jax.tree.leaves(rows)[0])
        outputs = []
        with on_cpu(self.bits):
            for first in range(0, count, _BLOCK_SIZE):
                indices = np.minimum(first + np.arange(_BLOCK_SIZE), count - 1)
                block = jax.tree.map(functools.partial(np.take, indices=indices, axis=0), rows)
                outputs.append(self._program(function, block, settings)(self._bounds, block))
        return jax.tree.map(lambda *parts: np.concatenate([np.asarray(p) for p in parts])[:count], *outputs)

    def _program(self, function: Callable[..., Any], block: Any, settings: tuple[Any, ...]) -> Program:
        """Return the program of a function for one block. Each function must always get the same settings."""
        if function not in self._programs:
            shape = shape_of(self._layout)

            def for_each(bounds: Any, rows: Any) -> Any:
                return jax.vmap(lambda row: function(TracedLayout(shape, bounds), row, *settings))(rows)

            shapes = shapes_of_arrays((self._bounds, block))
            key = fingerprints.of_values(function, shape, settings, jax.tree.structure(self._bounds))
            flat_key = fingerprints.extended(key, jax.tree.leaves(shapes))
            self._programs[function] = for_the_host(for_each, shapes, Effort.LOWEST, flat_key, self.bits)
        return self._programs[function]


def traced_footholds(layout: Layout, rule: RecordedRule, start: Start) -> Footholds:
    """Find footholds inside a program, as `run` must, among the sample points and near the start.

    Unlike `Allowed.find_footholds`, this cannot raise. If no point is allowed, `are_allowed` is all false.
    """
    numbers = jnp.arange(rules.n_sample_points(layout), dtype=jnp.int32)
    samples = jax.vmap(functools.partial(rules.sample_point, layout))(numbers)
    sampled = _allowed_first(Footholds(samples, verdicts(layout, rule, samples)))
    if rules.is_listed(layout):
        return sampled
    near_start = functools.partial(rules.point_near, layout, _point_of_start(layout, start))
    near = jax.vmap(near_start)(numbers[: rules.n_points_near(layout)])
    # `verdicts` demands a small margin to the edge. The user's start may lie right on it, and needs none.
    nearby = _allowed_first(Footholds(near, plain_verdicts(layout, rule, near)))
    first_of_both = jax.tree.map(lambda table: table[: rules.N_FOOTHOLDS], (sampled, nearby))
    joined = jax.tree.map(lambda *tables: jnp.concatenate(tables), *first_of_both)
    return _allowed_first(joined)


def _check_callable(function: Any) -> None:
    if not callable(function):
        raise TypeError(
            f"allowed must be a function of a point that gives True or False, but it is {function!r}"
        )


def nothing_allowed(layout: Layout, option: str) -> str:
    """The message for a rule that no sample point passes. `option` is how the user can give a point."""
    count = rules.n_sample_points(layout)
    if rules.is_listed(layout):
        return f"allowed is false for all {count:,} points of the space"
    return (
        f"allowed is false for all {count + rules.n_points_near(layout):,} points that were tried. If it "
        f"allows a small region, give a point of that as {option}. {_ABOUT_EQUALITIES}"
    )


def _blocks_up_to(count: int) -> list[np.ndarray]:
    """The numbers from 0 to count - 1, in blocks."""
    return np.split(np.arange(count, dtype=np.int32), np.arange(_BLOCK_SIZE, count, _BLOCK_SIZE))


def _allowed_first(footholds: Footholds) -> Footholds:
    order = jnp.argsort(~footholds.are_allowed, stable=True)
    return jax.tree.map(lambda table: table[order], footholds)


def _checked_verdict(verdict: Any, xp: Any) -> Any:
    """Return what the rule gave, as one boolean of `xp`, which is NumPy or `jax.numpy`.

    A number is refused. A user might return a constraint g, whose 0 would be read as "forbidden".
    """
    if xp is np and isinstance(verdict, bool | np.bool_):
        return verdict
    if isinstance(verdict, bool) or (getattr(verdict, "dtype", None) == np.dtype(bool) and verdict.size == 1):
        return xp.reshape(verdict, ())
    raise TypeError(
        f"allowed must return True or False, but it returned {verdict!r:.200}. For a constraint g return "
        "g <= 0, and join several conditions with all()"
    )


# The functions that are compiled for the host, each for one point.


def _leaves_of_point(layout: Layout, point: Point) -> list[jax.Array]:
    return layout.to_params(point)


def _point_of_leaves(layout: Layout, leaves: list[jax.Array]) -> Point:
    return layout.from_params(leaves)[0]


def _point_of_start(layout: Layout, start: Start) -> Point:
    return no_incumbent(layout, start, 0).point


def _point_near(layout: Layout, centre_and_number: tuple[Point, jax.Array]) -> Point:
    return rules.point_near(layout, *centre_and_number)


def _verdict_on_leaves(layout: Layout, leaves: list[jax.Array], rule: RecordedRule) -> jax.Array:
    return rule(leaves)
