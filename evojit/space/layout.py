"""From a pytree of variables to three flat vectors, and back."""

import hashlib
import math
import numbers
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import module_of
from evojit._jax.precision import X64_ADVICE, float_dtype, integer_dtype, round_inward
from evojit.space.choices import Branches, Route, Selector, routes_of, spelled_out
from evojit.space.label_keys import without_addresses
from evojit.space.leaves import Converter, compact, converter_of, leaf_dtype, rounding_of
from evojit.space.permutation import Permutation
from evojit.space.scales import Grids, Reals
from evojit.space.simplex import Simplex, shares_of, weights_of
from evojit.space.variables import Categorical, Integer, Ordinal, Real, Variable, is_continuous

Space = Any  # a pytree of variables
Params = Any  # the same pytree with arrays for leaves

MAX_VARIABLES = 100_000_000
MAX_CATEGORY_TABLE = 10_000_000  # categorical variables times the categories of the largest


class Point(NamedTuple):
    """The free variables of a space, flat. A variable with one possible value is left out.

    It has the continuous values `x`, and the indices `z` of the integers' values and `c` of the categories.
    """

    x: jax.Array  # (n_continuous,) floats in search units, see Reals
    z: jax.Array  # (n_integer,) grid indices of dtype Layout.index_dtype, see Grids
    c: jax.Array  # (n_categorical,) int32 category indices


class Slot(NamedTuple):
    """Where one variable of the space sits in a `Point`."""

    name: str  # such as "space['lr']"
    variable: Variable
    kind: str  # the field of Point: "x", "z" or "c"
    start: int
    free: np.ndarray  # flat indices of the variable's elements that can take more than one value
    route: Route  # the choices that it lies in, whose selectors are named by their slots


class Place(NamedTuple):
    """What is left of a Slot without its name and its variable."""

    kind: str
    start: int
    free: np.ndarray
    shape: tuple[int, ...]  # of the variable
    is_whole: bool  # whether its elements mean something only together, as in a Simplex or a Permutation


class Layout:
    """A checked, flattened space. Two layouts of equal spaces are equal and hash alike.

    Its tables are NumPy arrays, so that it is static under `jit`. A kernel reads `n_continuous`, `n_integer`
    and `n_categorical`; the bounds `reals.low` and `reals.high`, which are logarithms where `log=True`; and
    the numbers of integer values, `grids.count`, and of categories, `sizes`.

    The built-in strategies also take a `TracedLayout`, whose bounds and counts are traced.
    """

    def __init__(self, space: Space) -> None:
        variables, self.treedef = named_variables(space)
        self.space = self.treedef.unflatten(variables.values())  # a copy, since the user's dict may change
        _check_size(list(variables.values()))

        lengths = {"x": 0, "z": 0, "c": 0}
        self.slots: list[Slot] = []
        for (name, variable), route in zip(variables.items(), routes_of(self.space), strict=True):
            kind, free = _kind_and_free_elements(variable)
            self.slots.append(Slot(name, variable, kind, lengths[kind], free, route))
            lengths[kind] += free.size
        self.places = [_place_of(slot) for slot in self.slots]
        self.n_continuous, self.n_integer, self.n_categorical = lengths.values()
        self.n_variables = sum(lengths.values())

        self.reals = Reals.between(
            low=self._gather("x", float, lambda v: np.log(v.low) if v.log else v.low),
            high=self._gather("x", float, lambda v: np.log(v.high) if v.log else v.high),
        )
        self.reals_are_log = self._gather("x", bool, lambda v: v.log)
        self.grids = Grids(
            count=self._gather("z", np.int64, lambda v: v.count),
            log=self._gather("z", bool, lambda v: getattr(v, "log", False)),
            offset=self._gather("z", float, lambda v: v.low / v.step if getattr(v, "log", False) else 1.0),
        )
        self.sizes = self._gather("c", np.int64, lambda v: v.count)  # (n_categorical,) numbers of categories
        self.max_categories = int(self.sizes.max(initial=1))
        self.index_dtype = integer_dtype(int(self.grids.count.max(initial=1)))
        self.branches = self._branches()  # None if every variable is always active

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __getstate__(self) -> dict[str, Any]:
        return {"space": self.space}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of any release has the space, and all else follows from that."""
        Layout.__init__(self, state["space"])

    def __repr__(self) -> str:
        return f"Layout({self.space!r})"

    def fingerprint(self) -> str:
        """A digest of the names, kinds, shapes, bounds and labels that is the same in every process."""
        parts = [
            (s.name, type(s.variable).__name__, s.variable.shape, s.variable.identity()) for s in self.slots
        ]
        return hashlib.sha256(without_addresses(repr(parts)).encode()).hexdigest()[:16]

    def check_precision(self) -> None:
        """Raise if the current float dtype cannot tell a variable's values apart."""
        for slot in self.slots:
            if cause := _beyond_precision(slot.variable):
                advice = "" if float_dtype() == np.float64 else f"; {X64_ADVICE}"
                raise ValueError(f"{slot.name} = {slot.variable}: {cause} in {float_dtype()}{advice}")

    def converters(self) -> list[Converter]:
        """One for each leaf, in the present precision."""
        return [converter_of(slot.variable) for slot in self.slots]

    def leaf_shapes(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes and dtypes of the leaves that `to_params` gives."""
        return [jax.ShapeDtypeStruct(slot.variable.shape, leaf_dtype(slot.variable)) for slot in self.slots]

    def to_params(self, point: Point) -> Params:
        """One point in the user's structure and units, inside the space whatever a kernel returned."""
        inside = Point(point.x, _within(point.z, self.grids.count), _within(point.c, self.sizes))
        leaves = []
        for place, converter in zip(self.places, self.converters(), strict=True):
            flat = getattr(inside, place.kind)[place.start : place.start + place.free.size]
            size = math.prod(place.shape)
            if place.free.size < size:
                flat = jnp.zeros(size, flat.dtype).at[place.free.astype(np.int32)].set(flat)
            leaves.append(converter.to_leaf(flat.reshape(place.shape)))
        return jax.tree.unflatten(self.treedef, leaves)

    def from_params(self, params: Params) -> tuple[Point, jax.Array]:
        """The inverse of `to_params` for the nearest point of the space, and whether this one is in it."""
        parts = {
            "x": [jnp.zeros(0, float_dtype())],
            "z": [jnp.zeros(0, self.index_dtype)],
            "c": [jnp.zeros(0, jnp.int32)],
        }
        is_inside = jnp.asarray(True)
        leaves = self.treedef.flatten_up_to(params)
        for place, converter, leaf in zip(self.places, self.converters(), leaves, strict=True):
            coordinates, is_own = converter.from_leaf(jnp.asarray(leaf))
            flat = coordinates.ravel()
            if place.free.size < math.prod(place.shape):
                flat = flat[place.free]
            parts[place.kind].append(flat.astype(parts[place.kind][0].dtype))
            is_inside &= is_own.all()
        return Point(*map(jnp.concatenate, parts.values())), is_inside

    def indices(self, kinds: str) -> slice:
        """Where the variables of some neighbouring kinds, such as "xz", lie among all: x, then z, then c."""
        ends = 0, self.n_continuous, self.n_continuous + self.n_integer, self.n_variables
        first = "xzc".index(kinds)
        return slice(ends[first], ends[first + len(kinds)])

    def where_active(self, c: jax.Array, values: Any, otherwise: Any, kinds: str = "xzc") -> Any:
        """`values` for the variables that exist under the categories c, and `otherwise` for the rest.

        Their last axis has the variables of some `kinds`, the fields of a Point. c may have leading axes.
        """
        if self.branches is None:
            return values
        is_active = self.branches.active(c)[..., self.indices(kinds)]
        return jnp.where(
            is_active, *(jnp.broadcast_to(part, is_active.shape) for part in (values, otherwise))
        )

    def canonical(self, point: Point, rest: Point | None = None) -> Point:
        """One form for all encodings of a point, by which to compare it.

        A Simplex has the weights that `from_params` gives. Inactive variables are `rest`'s, or else 0.
        """
        x = point.x
        for weights in self.mixtures:
            x = x.at[weights].set(weights_of(shares_of(x[weights]), jnp))
        own = point._replace(x=x)
        parts = zip(own, rest or [np.zeros((), part.dtype) for part in point], Point._fields, strict=True)
        return Point(*(self.where_active(point.c, *part) for part in parts))

    @property
    def mixtures(self) -> list[slice]:
        """Where the weights of each Simplex lie in x."""
        return self._wholes("x")

    @property
    def orders(self) -> list[slice]:
        """Where the digits of each Permutation lie in c."""
        return self._wholes("c")

    @property
    def is_digit(self) -> np.ndarray:
        """Which of the categorical variables belong to a Permutation."""
        return _covered(self.n_categorical, self.orders)

    @property
    def is_weight(self) -> np.ndarray:
        """Which of the continuous variables belong to a Simplex."""
        return _covered(self.n_continuous, self.mixtures)

    def with_shares(self, numbers: jax.Array) -> jax.Array:
        """Numbers whose last axis begins with x, with the shares of each Simplex in place of its weights."""
        for weights in self.mixtures:
            numbers = jnp.asarray(numbers).at[..., weights].set(shares_of(numbers[..., weights]))
        return numbers

    def picked(self, c: jax.Array, uniforms: jax.Array, kinds: str = "xzc") -> jax.Array:
        """For each uniform number, the index of an active variable among those of some `kinds`."""
        count = len(range(self.n_variables)[self.indices(kinds)])
        if self.branches is None:
            return (uniforms * count).astype(jnp.int32)
        totals = jnp.cumsum(self.where_active(c, np.int32(1), np.int32(0), kinds), -1, jnp.int32)
        nth = (uniforms * totals[..., -1].astype(uniforms.dtype)).astype(jnp.int32)[..., None]
        return jnp.sum(jnp.broadcast_to(totals, (*uniforms.shape, count)) <= nth, -1, jnp.int32)

    def selectors_first(self) -> list[int]:
        """The indices of the slots, in an order in which each comes after the selectors above it."""
        return sorted(range(len(self.slots)), key=lambda index: len(self.slots[index].route))

    def active_slots(self, leaves: list[Any]) -> list[Any]:
        """Whether each slot is active in the points that have these NumPy leaves."""
        return [is_on_route(slot.route, leaves) for slot in self.slots]

    @property
    def n_points(self) -> float:
        """How many points the space has; inf if a variable is continuous, or if they are beyond counting."""
        if self.branches is not None and not self.n_continuous:
            return count if (count := self.branches.n_points()) <= 2**62 else math.inf
        counts = np.concatenate([self.grids.count, self.sizes])
        return math.inf if self.n_continuous or np.log2(counts).sum() > 62 else math.prod(counts.tolist())

    def numbered(self, number: jax.Array) -> Point:
        """The point with this number in a listing of a small space that has no continuous variable."""
        if self.branches is None:
            counts = np.concatenate([self.grids.count, self.sizes]).astype(np.int32)
            digits = number // (np.cumprod(counts, dtype=np.int32) // counts) % counts
        else:
            digits = jnp.stack(self.branches.numbered(number))
        z, c = jnp.split(digits, [self.n_integer])
        return Point(jnp.zeros(0, float_dtype()), z.astype(self.index_dtype), c)

    def _wholes(self, kind: str) -> list[slice]:
        places = [place for place in self.places if place.is_whole and place.kind == kind and place.free.size]
        return [slice(place.start, place.start + place.free.size) for place in places]

    def _key(self) -> tuple[Any, ...]:
        return self.treedef, tuple(slot.variable for slot in self.slots)

    def _branches(self) -> Branches | None:
        def flat(route: Route) -> Route:  # a choice of one branch is no variable, and always taken
            return tuple((self.slots[i].start, k) for i, k in route if self.slots[i].free.size)

        routes: list[Route] = [()]
        for slot in sorted(self.slots, key=lambda slot: len(slot.route)):
            if isinstance(slot.variable, Selector) and slot.free.size:
                routes += [(*flat(slot.route), (slot.start, k)) for k in range(len(slot.variable.choices))]
        if len(routes) == 1:
            return None
        slots = [slot for kind in Point._fields for slot in self.slots if slot.kind == kind]
        owners = np.repeat([routes.index(flat(s.route)) for s in slots], [s.free.size for s in slots])
        return Branches(routes, owners, np.concatenate([self.grids.count, self.sizes]), self.sizes)

    def _gather(self, kind: str, dtype: Any, field: Any) -> np.ndarray:
        slots = [slot for slot in self.slots if slot.kind == kind]
        parts = [np.broadcast_to(field(s.variable), s.variable.shape).ravel()[s.free] for s in slots]
        return np.concatenate([np.zeros(0, dtype), *parts]).astype(dtype)


def is_on_route(route: Route, leaves: Any) -> Any:
    """Whether points take a slot's route, given the leaves of its selectors by their slots."""
    return np.all([leaves[selector] == category for selector, category in route], axis=0)


def named_variables(space: Space) -> tuple[dict[str, Variable], Any]:
    """The variables of a space by name, in pytree order, and its structure. A None stays in the structure."""
    space = spelled_out(space)
    leaves, treedef = jax.tree_util.tree_flatten_with_path(space)
    if not leaves:
        raise ValueError("the space is empty; it needs at least one Real, Integer, Ordinal or Categorical")
    _warn_of_bare_ranges(space)
    named = {"space" + jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    return {name: _as_variable(name, leaf) for name, leaf in named.items()}, treedef


def _warn_of_bare_ranges(space: Space) -> None:
    """Other libraries write a range as (low, high) and choices as a list. Here those are constants."""

    def is_bare(node: Any) -> bool:
        is_listed = type(node) in (tuple, list) and len(node) > 1
        return is_listed and all(isinstance(entry, numbers.Real | str) for entry in node)

    for path, node in jax.tree_util.tree_leaves_with_path(space, is_leaf=is_bare):
        if is_bare(node):
            warnings.warn(
                f"space{jax.tree_util.keystr(path)} = {node!r} is {len(node)} constants, and not searched. "
                "For a range use Real or Integer, and for a list of choices Ordinal or Categorical",
                stacklevel=1,
            )


def _as_variable(name: str, leaf: Any) -> Variable:
    """A constant is a variable with one value."""
    if isinstance(leaf, Variable):
        return leaf
    if isinstance(leaf, str | bool | np.bool_):
        return Categorical([leaf])
    if isinstance(leaf, numbers.Real) and math.isfinite(leaf):
        return Ordinal([leaf])  # type: ignore[list-item]
    raise ValueError(
        f"{name} is {leaf!r}, which is not a variable; use Real, Integer, Ordinal or Categorical, or for a "
        "constant a finite number, a string or a boolean"
    )


def _check_size(variables: list[Variable]) -> None:
    """Refuse a space that is too large, before any table of its size is made."""
    total = sum(variable.size for variable in variables)
    if total > MAX_VARIABLES:
        raise ValueError(f"the space has {total:,} variables; the limit is {MAX_VARIABLES:,}")
    categorical = [variable for variable in variables if isinstance(variable, Categorical)]
    rows = sum(variable.size for variable in categorical)
    width = max((int(compact(variable.count).max()) for variable in categorical), default=1)
    if rows * width > MAX_CATEGORY_TABLE:
        raise ValueError(
            f"{rows:,} categorical variables of up to {width:,} categories exceed the limit of "
            f"{MAX_CATEGORY_TABLE:,} in all; use an Integer for ordered choices"
        )


def _kind_and_free_elements(variable: Any) -> tuple[str, np.ndarray]:
    if is_continuous(variable):
        return "x", np.flatnonzero(variable.low < variable.high)
    return "c" if isinstance(variable, Categorical) else "z", np.flatnonzero(variable.count > 1)


def _place_of(slot: Slot) -> Place:
    is_whole = isinstance(slot.variable, Simplex | Permutation)
    return Place(slot.kind, slot.start, slot.free, slot.variable.shape, is_whole)


def _covered(size: int, parts: list[slice]) -> np.ndarray:
    is_covered = np.zeros(size, bool)
    for part in parts:
        is_covered[part] = True
    return is_covered


def _within(indices: jax.Array, counts: Any) -> jax.Array:
    """The nearest whole indices from 0 to count - 1. For integers this is a single operation."""
    if not counts.size:
        return indices
    array = jnp.asarray(indices)
    whole = array if jnp.issubdtype(array.dtype, jnp.integer) else jnp.round(array).astype(int)
    if module_of(counts) is np:
        counts = np.minimum(compact(counts), np.iinfo(whole.dtype).max)
    return jax.lax.clamp(np.zeros((), whole.dtype), whole, (counts - 1).astype(whole.dtype))


def _is_one_float(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whether a range holds under two floats, or is so short that XLA flushes steps within it to zero."""
    inner_low, inner_high = round_inward(low, high)
    return (inner_low >= inner_high) | (high - low < 1e3 * float(np.finfo(float_dtype()).tiny))


def _beyond_precision(variable: Variable) -> str | None:
    info = np.finfo(float_dtype())
    if isinstance(variable, Real):
        low, high = compact(variable.low), compact(variable.high)
        sizes = np.abs(np.append(low, high))
        if (np.isfinite(sizes) & (sizes > float(info.max) / 1e3)).any():
            return "the bounds are too large (leave out a side that is open)"
        if variable.log and (low < float(info.tiny)).any():
            return "low is too small"
        if ((low < high) & _is_one_float(low, high)).any():
            return "low and high cannot be told apart"
        if variable.log and ((low < high) & _is_one_float(np.log(low), np.log(high))).any():
            return "the logarithms of low and high cannot be told apart"
        if variable.step is not None and (2 * rounding_of(variable, info.dtype) > variable.step).any():
            return "the steps cannot be told apart"
    elif isinstance(variable, Integer):
        # The thresholds lie at half steps, and the margin needs room between them.
        steps = variable.high / variable.step if variable.log else variable.count
        if steps.max() > 2.0 ** (info.nmant - 1):
            return f"more than {2 ** (info.nmant - 1):,} steps cannot be told apart"
        if leaf_dtype(variable).itemsize > info.dtype.itemsize:
            return "the values do not fit the 32-bit integers that JAX uses"
    elif isinstance(variable, Ordinal):
        with np.errstate(over="ignore"):
            values = variable.values.astype(leaf_dtype(variable))
        if values.itemsize > info.dtype.itemsize or not np.isfinite(values).all():
            return "the values are too large"
        if ((variable.values != 0) & (np.abs(variable.values) < float(info.tiny))).any():
            return "a value is too small"
        if np.unique(values).size < values.size:
            return "the values cannot be told apart"
    return None
