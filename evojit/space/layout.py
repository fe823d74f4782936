"""The `Layout`, which maps a pytree of variables to the three flat vectors of a `Point`, and back.

These terms are used throughout the package:

- A *leaf* is a variable's entry in the user's params: an array of the variable's shape.
- An element of a variable is *free* if it can take more than one value. Only free elements are searched.
- A *flat variable* is one free element. Its *kind* is the field of `Point` that holds it: "x" if it is
  continuous, "z" if it lies on a grid, and "c" if it is categorical. An array with an entry for every flat
  variable has those of x first, then those of z, and then those of c.
- *Search units* are a continuous variable's own units, or their natural logarithm where `log=True`.
- A variable is *active* in a point unless it lies in a branch of a `Choice` that the point does not choose.
"""

import hashlib
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import module_of
from evojit._jax.precision import X64_ADVICE, float_dtype, integer_dtype, round_inward
from evojit.space.choices import Branches, Route, Selector, expand_choices, routes_of
from evojit.space.label_keys import without_addresses
from evojit.space.leaves import Converter, compact, converter_of, leaf_dtype, rounding_of
from evojit.space.permutation import Permutation
from evojit.space.scales import Grids, Reals
from evojit.space.simplex import Simplex, shares_of, weights_of
from evojit.space.variables import Categorical, Integer, Ordinal, Real, Variable, is_continuous

Space = Any  # a pytree of variables
Params = Any  # the same pytree with arrays for leaves

MAX_VARIABLES = 100_000_000
MAX_CATEGORY_TABLE = 10_000_000  # the number of categorical variables times the categories of the largest
# A range must stay this factor away from the largest and the smallest float, since a search computes
# multiples and fractions of its width.
_FLOAT_HEADROOM = 1e3
_MOST_COUNTED_BITS = 62  # points are counted up to 2**62, which fits an int64


class Point(NamedTuple):
    """One point of a space as three flat vectors. A variable with only one possible value is left out.

    `x` holds the continuous values, `z` the index of each integer's value on its grid, and `c` the index of
    each category.
    """

    x: jax.Array  # (n_continuous,) floats in search units, see Reals
    z: jax.Array  # (n_integer,) grid indices of dtype Layout.index_dtype, see Grids
    c: jax.Array  # (n_categorical,) int32 category indices


class Slot(NamedTuple):
    """One variable of the space, and where its free elements lie in a `Point`."""

    name: str  # such as "space['lr']"
    variable: Variable
    kind: str  # the field of Point that holds it: "x", "z" or "c"
    start: int  # the index of its first free element in that field
    free: np.ndarray  # the flat indices, within the variable, of its free elements
    route: Route  # the choices above the variable; each selector is given by the index of its slot


class Place(NamedTuple):
    """The part of a `Slot` that a compiled program depends on. It has no name, bounds or labels."""

    kind: str
    start: int
    free: np.ndarray
    shape: tuple[int, ...]  # of the variable
    is_simplex_or_permutation: bool  # if so, its elements have a meaning only together


class Layout:
    """A space that has been checked and flattened. The layouts of equal spaces are equal and hash alike.

    A layout holds only NumPy arrays, so it is static under `jit`. A kernel reads these attributes:

    - `n_continuous`, `n_integer` and `n_categorical` are the lengths of the three vectors of a `Point`.
    - `reals.low` and `reals.high` are the bounds of `x`. They are logarithms where `log=True`.
    - `grids.count` is the number of values of each integer.
    - `sizes` is the number of categories of each categorical variable.

    The built-in strategies also accept a `TracedLayout`, whose bounds and counts are traced.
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
        self.n_continuous = lengths["x"]
        self.n_integer = lengths["z"]
        self.n_categorical = lengths["c"]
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
        """Rebuild the layout from its space, which is the one attribute that every release has pickled."""
        Layout.__init__(self, state["space"])

    def __repr__(self) -> str:
        return f"Layout({self.space!r})"

    def fingerprint(self) -> str:
        """Return a digest of the names, kinds, shapes, bounds and labels. Every process gets the same."""
        parts = [
            (slot.name, type(slot.variable).__name__, slot.variable.shape, slot.variable.identity())
            for slot in self.slots
        ]
        text = without_addresses(repr(parts))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def check_precision(self) -> None:
        """Raise if the current float dtype cannot tell a variable's values apart."""
        for slot in self.slots:
            if cause := _precision_problem(slot.variable):
                advice = "" if float_dtype() == np.float64 else f"; {X64_ADVICE}"
                raise ValueError(f"{slot.name} = {slot.variable}: {cause} in {float_dtype()}{advice}")

    def converters(self) -> list[Converter]:
        """Return the converter of each leaf, in the current float precision. See `evojit.space.leaves`."""
        return [converter_of(slot.variable) for slot in self.slots]

    def leaf_shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Return the shape and dtype of each leaf that `to_params` gives."""
        return [jax.ShapeDtypeStruct(slot.variable.shape, leaf_dtype(slot.variable)) for slot in self.slots]

    def to_params(self, point: Point) -> Params:
        """Convert one point to the user's structure and units.

        The result lies inside the space, even if the point that a kernel returned does not.
        """
        z = _clamped_indices(point.z, self.grids.count)
        c = _clamped_indices(point.c, self.sizes)
        inside = Point(point.x, z, c)
        leaves = []
        for place, converter in zip(self.places, self.converters(), strict=True):
            flat = getattr(inside, place.kind)[place.start : place.start + place.free.size]
            size = math.prod(place.shape)
            if place.free.size < size:  # the converter turns the zero of a fixed element into its one value
                flat = jnp.zeros(size, flat.dtype).at[place.free.astype(np.int32)].set(flat)
            leaves.append(converter.to_leaf(flat.reshape(place.shape)))
        return jax.tree.unflatten(self.treedef, leaves)

    def from_params(self, params: Params) -> tuple[Point, jax.Array]:
        """Return a point of the space that is near `params`, and whether `params` lies in the space.

        For params that do, this is the inverse of `to_params`. For others the point need not be the nearest,
        since an `Integer` is rounded down to its grid and an `Ordinal` up.
        """
        parts = {
            "x": [jnp.zeros(0, float_dtype())],
            "z": [jnp.zeros(0, self.index_dtype)],
            "c": [jnp.zeros(0, jnp.int32)],
        }
        is_inside = jnp.asarray(True)
        leaves = self.treedef.flatten_up_to(params)
        for place, converter, leaf in zip(self.places, self.converters(), leaves, strict=True):
            coordinates, are_values = converter.from_leaf(jnp.asarray(leaf))
            flat = coordinates.ravel()
            if place.free.size < math.prod(place.shape):
                flat = flat[place.free]
            dtype = parts[place.kind][0].dtype
            parts[place.kind].append(flat.astype(dtype))
            is_inside &= are_values.all()
        return Point(*map(jnp.concatenate, parts.values())), is_inside

    def indices(self, kinds: str) -> slice:
        """Return where the variables of some adjacent kinds, such as "xz", lie among all flat variables."""
        boundaries = 0, self.n_continuous, self.n_continuous + self.n_integer, self.n_variables
        first = "xzc".index(kinds)
        return slice(boundaries[first], boundaries[first + len(kinds)])

    def where_active(self, c: jax.Array, values: Any, otherwise: Any, kinds: str = "xzc") -> Any:
        """Return `values` for the variables that are active, and `otherwise` for the rest.

        Args:
            c: the categories, which decide what is active. They may have leading axes.
            kinds: the kinds of the variables along the last axis of `values` and `otherwise`.
        """
        if self.branches is None:
            return values
        is_active = self.branches.active(c)[..., self.indices(kinds)]
        if_active = jnp.broadcast_to(values, is_active.shape)
        if_inactive = jnp.broadcast_to(otherwise, is_active.shape)
        return jnp.where(is_active, if_active, if_inactive)

    def canonical(self, point: Point, rest: Point | None = None) -> Point:
        """Return the one form that all encodings of the same params share, so that points can be compared.

        Each Simplex gets the weights that `from_params` would give for its shares. Each inactive variable
        gets its value in `rest`, or 0 if there is no `rest`.
        """
        x = point.x
        for weights in self.mixtures:
            x = x.at[weights].set(weights_of(shares_of(x[weights]), jnp))
        if rest is None:
            zeros: Any = [np.zeros((), part.dtype) for part in point]
            rest = Point(*zeros)
        return Point(
            x=self.where_active(point.c, x, rest.x, "x"),
            z=self.where_active(point.c, point.z, rest.z, "z"),
            c=self.where_active(point.c, point.c, rest.c, "c"),
        )

    @property
    def mixtures(self) -> list[slice]:
        """The slice of x that holds the weights of each Simplex."""
        return self._simplex_or_permutation_slices("x")

    @property
    def orders(self) -> list[slice]:
        """The slice of c that holds the digits of each Permutation."""
        return self._simplex_or_permutation_slices("c")

    @property
    def is_digit(self) -> np.ndarray:
        """Whether each categorical variable is a digit of a Permutation."""
        return _mask_of(self.n_categorical, self.orders)

    @property
    def is_weight(self) -> np.ndarray:
        """Whether each continuous variable is a weight of a Simplex."""
        return _mask_of(self.n_continuous, self.mixtures)

    def with_shares(self, numbers: jax.Array) -> jax.Array:
        """Replace the weights of each Simplex by its shares. The last axis of `numbers` begins with x."""
        for weights in self.mixtures:
            numbers = jnp.asarray(numbers).at[..., weights].set(shares_of(numbers[..., weights]))
        return numbers

    def picked(self, c: jax.Array, uniforms: jax.Array, kinds: str = "xzc") -> jax.Array:
        """Pick one active variable for each uniform random number, all with the same probability.

        The result is the variable's index among those of the given `kinds`. The categories `c` decide which
        variables are active.
        """
        count = len(range(self.n_variables)[self.indices(kinds)])
        if self.branches is None:
            return (uniforms * count).astype(jnp.int32)
        one_if_active = self.where_active(c, np.int32(1), np.int32(0), kinds)
        n_active_so_far = jnp.cumsum(one_if_active, -1, jnp.int32)
        n_active = n_active_so_far[..., -1].astype(uniforms.dtype)
        rank = (uniforms * n_active).astype(jnp.int32)[..., None]  # of the pick, among the active variables
        is_before_pick = jnp.broadcast_to(n_active_so_far, (*uniforms.shape, count)) <= rank
        return jnp.sum(is_before_pick, -1, jnp.int32)

    def selectors_first(self) -> list[int]:
        """Return the indices of the slots, ordered so that each comes after the selectors above it."""
        return sorted(range(len(self.slots)), key=lambda index: len(self.slots[index].route))

    def active_slots(self, leaves: list[Any]) -> list[Any]:
        """Return, for each slot, whether it is active in the points that have these NumPy leaves."""
        return [is_on_route(slot.route, leaves) for slot in self.slots]

    @property
    def n_points(self) -> float:
        """The number of distinct points; inf if a variable is continuous, or if there are over 2**62."""
        if self.n_continuous:
            return math.inf
        if self.branches is not None:
            total = self.branches.n_points()
            return total if total <= 2**_MOST_COUNTED_BITS else math.inf
        counts = self._discrete_counts()
        return math.inf if np.log2(counts).sum() > _MOST_COUNTED_BITS else math.prod(counts.tolist())

    def numbered(self, number: jax.Array) -> Point:
        """Return the point with this number, from 0 to `n_points` - 1, of a small discrete space.

        Without choices, the indices z and c are the digits of the number in a mixed radix.
        """
        if self.branches is None:
            counts = self._discrete_counts().astype(np.int32)
            place_values = np.cumprod(counts, dtype=np.int32) // counts
            digits = number // place_values % counts
        else:
            digits = jnp.stack(self.branches.numbered(number))
        z, c = jnp.split(digits, [self.n_integer])
        return Point(jnp.zeros(0, float_dtype()), z.astype(self.index_dtype), c)

    def _discrete_counts(self) -> np.ndarray:
        """Return the number of values of each variable of z, and then of c."""
        return np.concatenate([self.grids.count, self.sizes])

    def _simplex_or_permutation_slices(self, kind: str) -> list[slice]:
        return [
            slice(place.start, place.start + place.free.size)
            for place in self.places
            if place.is_simplex_or_permutation and place.kind == kind and place.free.size
        ]

    def _key(self) -> tuple[Any, ...]:
        return self.treedef, tuple(slot.variable for slot in self.slots)

    def _branches(self) -> Branches | None:
        """Return the branches of the space's choices, or None if no choice has more than one."""
        routes: list[Route] = [()]
        for index in self.selectors_first():
            slot = self.slots[index]
            if isinstance(slot.variable, Selector) and slot.free.size:
                above = self._route_in_c(slot)
                routes += [(*above, (slot.start, category)) for category in range(len(slot.variable.choices))]
        if len(routes) == 1:
            return None
        slots = [slot for kind in Point._fields for slot in self.slots if slot.kind == kind]
        branch_of_slot = [routes.index(self._route_in_c(slot)) for slot in slots]
        owners = np.repeat(branch_of_slot, [slot.free.size for slot in slots])
        return Branches(routes, owners, self._discrete_counts(), self.sizes)

    def _route_in_c(self, slot: Slot) -> Route:
        """Return a slot's route with each selector given by its index in c.

        A choice with one branch is left out: its selector is not in c, and its branch is always taken.
        """
        steps = [(self.slots[selector], category) for selector, category in slot.route]
        return tuple((selector.start, category) for selector, category in steps if selector.free.size)

    def _gather(self, kind: str, dtype: Any, setting_of: Callable[[Any], Any]) -> np.ndarray:
        """Return a vector with one setting, such as the lower bound, of each flat variable of a kind."""
        parts = [np.zeros(0, dtype)]
        for slot in self.slots:
            if slot.kind == kind:
                setting = np.broadcast_to(setting_of(slot.variable), slot.variable.shape)
                parts.append(setting.ravel()[slot.free])
        return np.concatenate(parts).astype(dtype)


def is_on_route(route: Route, leaves: Any) -> Any:
    """Return whether each point chooses all the branches on a slot's route.

    `leaves` is indexed by slot, and needs to hold only the leaves of the route's selectors.
    """
    return np.all([leaves[selector] == category for selector, category in route], axis=0)


def named_variables(space: Space) -> tuple[dict[str, Variable], Any]:
    """Return the variables of a space by name, in pytree order, and the space's tree structure.

    Each Choice is expanded and each constant becomes a variable. A None stays in the structure.
    """
    space = expand_choices(space)
    leaves, treedef = jax.tree_util.tree_flatten_with_path(space)
    if not leaves:
        raise ValueError("the space is empty; it needs at least one Real, Integer, Ordinal or Categorical")
    _warn_of_bare_ranges(space)
    named = {"space" + jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    return {name: _as_variable(name, leaf) for name, leaf in named.items()}, treedef


def _warn_of_bare_ranges(space: Space) -> None:
    """Warn of a plain tuple or list of numbers or strings in the space.

    Other libraries write a range as (low, high) and choices as a list. Here those would be constants.
    """

    def is_bare(node: Any) -> bool:
        is_sequence = type(node) in (tuple, list) and len(node) > 1
        return is_sequence and all(isinstance(entry, numbers.Real | str) for entry in node)

    for path, node in jax.tree_util.tree_leaves_with_path(space, is_leaf=is_bare):
        if is_bare(node):
            warnings.warn(
                f"space{jax.tree_util.keystr(path)} = {node!r} is {len(node)} constants, and not searched. "
                "For a range use Real or Integer, and for a list of choices Ordinal or Categorical",
                stacklevel=1,
            )


def _as_variable(name: str, leaf: Any) -> Variable:
    """Return a leaf of the space as a variable. A constant becomes a variable with one value."""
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
    n_categorical = sum(variable.size for variable in categorical)
    max_categories = max((int(compact(variable.count).max()) for variable in categorical), default=1)
    if n_categorical * max_categories > MAX_CATEGORY_TABLE:
        raise ValueError(
            f"{n_categorical:,} categorical variables of up to {max_categories:,} categories exceed the "
            f"limit of {MAX_CATEGORY_TABLE:,} in all; use an Integer for ordered choices"
        )


def _kind_and_free_elements(variable: Any) -> tuple[str, np.ndarray]:
    if is_continuous(variable):
        return "x", np.flatnonzero(variable.low < variable.high)
    kind = "c" if isinstance(variable, Categorical) else "z"
    return kind, np.flatnonzero(variable.count > 1)


def _place_of(slot: Slot) -> Place:
    is_simplex_or_permutation = isinstance(slot.variable, Simplex | Permutation)
    return Place(slot.kind, slot.start, slot.free, slot.variable.shape, is_simplex_or_permutation)


def _mask_of(size: int, parts: list[slice]) -> np.ndarray:
    """Return a boolean vector of this size that is true within the slices."""
    is_covered = np.zeros(size, bool)
    for part in parts:
        is_covered[part] = True
    return is_covered


def _clamped_indices(indices: jax.Array, counts: Any) -> jax.Array:
    """Return the nearest integers from 0 to count - 1. For an integer dtype this is a single operation."""
    if not counts.size:
        return indices
    array = jnp.asarray(indices)
    is_integer = jnp.issubdtype(array.dtype, jnp.integer)
    integers = array if is_integer else jnp.round(array).astype(int)
    if module_of(counts) is np:
        counts = np.minimum(compact(counts), np.iinfo(integers.dtype).max)
    last = (counts - 1).astype(integers.dtype)
    return jax.lax.clamp(np.zeros((), integers.dtype), integers, last)


def _is_too_narrow(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return whether a range holds fewer than two floats, or XLA would flush steps within it to zero."""
    inner_low, inner_high = round_inward(low, high)
    least_width = _FLOAT_HEADROOM * float(np.finfo(float_dtype()).tiny)
    return (inner_low >= inner_high) | (high - low < least_width)


def _precision_problem(variable: Variable) -> str | None:
    """Return why the current float dtype cannot represent a variable, or None if it can."""
    if isinstance(variable, Real):
        return _precision_problem_of_real(variable)
    if isinstance(variable, Integer):
        return _precision_problem_of_integer(variable)
    if isinstance(variable, Ordinal):
        return _precision_problem_of_ordinal(variable)
    return None


def _precision_problem_of_real(variable: Real) -> str | None:
    info = np.finfo(float_dtype())
    low = compact(variable.low)
    high = compact(variable.high)
    magnitudes = np.abs(np.append(low, high))
    if (np.isfinite(magnitudes) & (magnitudes > float(info.max) / _FLOAT_HEADROOM)).any():
        return "the bounds are too large (leave out a side that is open)"
    if variable.log and (low < float(info.tiny)).any():
        return "low is too small"
    is_free = low < high
    if (is_free & _is_too_narrow(low, high)).any():
        return "low and high cannot be told apart"
    if variable.log and (is_free & _is_too_narrow(np.log(low), np.log(high))).any():
        return "the logarithms of low and high cannot be told apart"
    if variable.step is not None and (2 * rounding_of(variable, info.dtype) > variable.step).any():
        return "the steps cannot be told apart"
    return None


def _precision_problem_of_integer(variable: Integer) -> str | None:
    info = np.finfo(float_dtype())
    # The thresholds between values lie at half steps, and the margin of CMA-ES needs room between them.
    most_steps = 2 ** (info.nmant - 1)
    steps = variable.high / variable.step if variable.log else variable.count
    if steps.max() > float(most_steps):
        return f"more than {most_steps:,} steps cannot be told apart"
    if leaf_dtype(variable).itemsize > info.dtype.itemsize:
        return "the values do not fit the 32-bit integers that JAX uses"
    return None


def _precision_problem_of_ordinal(variable: Ordinal) -> str | None:
    info = np.finfo(float_dtype())
    with np.errstate(over="ignore"):
        values = variable.values.astype(leaf_dtype(variable))
    if values.itemsize > info.dtype.itemsize or not np.isfinite(values).all():
        return "the values are too large"
    if ((variable.values != 0) & (np.abs(variable.values) < float(info.tiny))).any():
        return "a value is too small"
    if np.unique(values).size < values.size:
        return "the values cannot be told apart"
    return None
