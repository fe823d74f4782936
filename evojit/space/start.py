"""The starting distribution of a search.

This module checks the user's `mean`, `sigma`, `probabilities` and `min_sigma`, and converts them from the
user's structure and units to a layout's flat coordinates. Any of them may be traced. Only the shape of a
traced value can be checked.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import has_tracer, module_of
from evojit._jax.precision import float_dtype
from evojit.space.columns import is_series
from evojit.space.entries import is_one_number, per_variable
from evojit.space.layout import Layout, Point, Slot
from evojit.space.matching import LabelFinder
from evojit.space.permutation import Digits, Permutation
from evojit.space.points import category_indices, checked_leaf
from evojit.space.simplex import Simplex, weights_of
from evojit.space.variables import Categorical, Integer, Ordinal, Real

# The default deviation, as a share of the range. Folded into the range, such a Gaussian is close to uniform.
DEFAULT_DEVIATION = 0.3
# This share of the probability goes to a category that `mean` names. The rest is spread as by default.
START_CATEGORY_SHARE = 0.5
# The default deviation of an open variable is at least this many roundings of its mean, so that samples
# around a large mean still differ.
_LEAST_ROUNDINGS = 1e3

# The fields of a Start by name, while they are being filled in. Each stays a NumPy array until something
# traced is written into it. So a concrete start can be checked under jit, and compiles nothing outside jit.
_Fields = dict[str, Any]
_Numeric = Real | Integer | Ordinal


class Start(NamedTuple):
    """A starting distribution in a layout's flat coordinates, with defaults filled in."""

    x: jax.Array  # (n_continuous,) search units
    x_deviation: jax.Array  # (n_continuous,)
    z: jax.Array  # (n_integer,) grid positions, not indices
    z_deviation: jax.Array  # (n_integer,)
    probabilities: jax.Array  # (n_categorical, max_categories), zero beyond a variable's categories
    has_mean: jax.Array  # whether the user gave a mean at all


class LeastDeviations(NamedTuple):
    """A user's `min_sigma` in a layout's flat coordinates. It is 0 for a variable that has none."""

    x: Any  # (n_continuous,) search units
    z: Any  # (n_integer,) grid positions


def default_start(layout: Layout) -> Start:
    """Return the start of a search whose user gives no `mean`, `sigma` or `probabilities`.

    - A variable with both bounds starts at the centre of its range, with a deviation of 0.3 of its width.
    - An open variable starts at 0, or one deviation inside its bound if that is in the way. Its deviation is
      1, or a tenth of the distance from 0 to its range if that is more.
    - Categories are equally likely, except that the probability of a branch of a Choice is proportional to
      one more than the number of its variables.
    """
    return _as_start(_default_fields(layout), has_mean=False)


def moved_to(layout: Layout, start: Start, point: Point) -> Start:
    """Return a start with the same deviations that is centred on a point and favours its categories."""
    favoured = jax.nn.one_hot(point.c, layout.max_categories, dtype=start.probabilities.dtype)
    return start._replace(
        x=point.x,
        z=layout.grids.position(point.z),
        probabilities=START_CATEGORY_SHARE * favoured + (1 - START_CATEGORY_SHARE) * start.probabilities,
        has_mean=jnp.asarray(True),
    )


def _default_fields(layout: Layout) -> _Fields:
    """Return the fields of `default_start`."""
    low, high = layout.reals
    is_bounded = layout.reals.bounded
    xp = module_of(low)
    box_low = xp.where(is_bounded, low, 0.0)
    box_high = xp.where(is_bounded, high, 0.0)
    distance_from_zero = xp.abs(xp.clip(0.0, low, high))
    open_deviation = xp.maximum(1.0, 0.1 * distance_from_zero)
    open_mean = xp.clip(0.0, low + open_deviation, high - open_deviation)
    first, last = layout.grids.extent
    return {
        "x": xp.where(is_bounded, (box_low + box_high) / 2, open_mean),
        "x_deviation": xp.where(is_bounded, DEFAULT_DEVIATION * (box_high - box_low), open_deviation),
        "z": (first + last) / 2,
        "z_deviation": DEFAULT_DEVIATION * (last - first),
        "probabilities": _default_probabilities(layout),
    }


def _default_probabilities(layout: Layout) -> np.ndarray:
    odds = 1.0 * (np.arange(layout.max_categories) < layout.sizes[:, None])
    if layout.branches is not None:  # a branch with more variables needs more trials to reach good values
        for route, n_variables in zip(layout.branches.routes[1:], layout.branches.sizes[1:], strict=True):
            selector, category = route[-1]
            odds[selector, category] += n_variables
    return odds / odds.sum(1, keepdims=True)


def _as_start(fields: _Fields, has_mean: bool) -> Start:
    arrays = {name: field.astype(float_dtype()) for name, field in fields.items()}
    start = Start(**arrays, has_mean=np.asarray(has_mean))  # type: ignore[arg-type]
    return jax.device_put(start)  # jnp.asarray would compile a program for each shape


def resolve_start(layout: Layout, mean: Any = None, sigma: Any = None, probabilities: Any = None) -> Start:
    """Return the start that the user's arguments describe. Whatever they leave out keeps its default."""
    fields = _default_fields(layout)
    if is_one_number(sigma):
        _check(_as_array("sigma", sigma, ()), _is_positive, "sigma must be positive and finite")
    means = per_variable("mean", layout.space, mean)
    sigmas = per_variable("sigma", layout.space, sigma, is_prefix=True)
    all_probabilities = per_variable("probabilities", layout.space, probabilities)
    given = zip(layout.slots, means, sigmas, all_probabilities, strict=True)
    for slot, slot_mean, slot_sigma, slot_probabilities in given:
        variable = slot.variable
        takes_probabilities = isinstance(variable, Categorical) and not isinstance(variable, Permutation)
        if slot_probabilities is not None and not takes_probabilities:
            raise ValueError(f"probabilities are for categorical variables, but {slot.name} is {variable}")
        if isinstance(variable, Categorical):
            if slot_probabilities is not None:
                _set_probabilities(fields, slot, variable, slot_probabilities)
            elif slot_mean is not None:
                _favour_categories(fields, slot, variable, slot_mean)
        else:
            if slot_mean is not None:
                _set_mean(fields, layout, slot, slot_mean)
            if slot_sigma is not None:
                _set_sigma(fields, slot, slot_sigma)
    return _as_start(fields, has_mean=any(entry is not None for entry in means))


def resolve_min_sigma(layout: Layout, min_sigma: Any) -> LeastDeviations:
    """Check a `min_sigma` and return it in flat coordinates. It has the same units and forms as `sigma`."""
    if isinstance(min_sigma, LeastDeviations):  # already flat, as a compiled program passes it
        return min_sigma
    if is_one_number(min_sigma):
        number = _as_array("min_sigma", min_sigma, ())
        _check(number, _is_non_negative, "min_sigma must be finite and at least 0")
    fields = {"x": np.zeros(layout.n_continuous), "z": np.zeros(layout.n_integer)}
    entries = per_variable("min_sigma", layout.space, min_sigma, is_prefix=True)
    for slot, entry in zip(layout.slots, entries, strict=True):
        if entry is None or isinstance(slot.variable, Categorical):
            continue
        name = f"the min_sigma of {slot.name}"
        least = _deviation_array(name, slot, entry, left_out=0.0)
        _check(least, _is_non_negative, f"{name} must be finite and at least 0")
        _write_slot(fields, slot.kind, slot, _flat_deviation(slot, least))
    return LeastDeviations(**fields)


def _write_slot(fields: _Fields, name: str, slot: Slot, values: Any) -> None:
    """Write the values of a slot's free elements into the field with this name."""
    field = fields[name]
    rows = _slice_of(slot)
    if has_tracer((field, values)):
        fields[name] = jnp.asarray(field, float_dtype()).at[rows].set(jnp.asarray(values, float_dtype()))
    else:
        field[rows] = values


def _slice_of(slot: Slot) -> slice:
    return slice(slot.start, slot.start + slot.free.size)


def _as_array(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Return `value` as floats of this shape, to which one number is broadcast. It is NumPy unless traced."""
    is_traced = has_tracer(value)
    try:
        array = jnp.asarray(value).astype(float_dtype()) if is_traced else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric with shape {shape}, but it is {value!r}") from None
    if array.shape not in (shape, ()):
        raise ValueError(f"{name} must have shape {shape}, but it has shape {array.shape}")
    return module_of(array).broadcast_to(array, shape)


def _check(array: Any, is_valid: Callable[[np.ndarray], np.ndarray], message: str) -> None:
    """Raise with the first invalid element of a concrete array. A traced array always passes."""
    if not isinstance(array, np.ndarray):
        return
    are_valid = is_valid(array)
    if not are_valid.all():
        raise ValueError(f"{message}, but it is {array[~are_valid][0].tolist()}")


def _is_positive(array: np.ndarray) -> np.ndarray:
    info = np.finfo(float_dtype())
    return (array >= float(info.tiny)) & (array <= float(info.max))


def _is_non_negative(array: np.ndarray) -> np.ndarray:
    return (array >= 0) & (array <= float(np.finfo(float_dtype()).max))


def _deviation_array(name: str, slot: Slot, given: Any, left_out: float) -> Any:
    """Return a `sigma` or `min_sigma` as an array of the variable's shape.

    A Simplex with labels also takes a dict by label. A part that is left out of it, or None, gets `left_out`.
    As for a `mean`, a pandas Series counts as such a dict if its index names any part.
    """
    variable = slot.variable
    if not (isinstance(variable, Simplex) and variable.parts):
        return _as_array(name, given, variable.shape)
    finder = LabelFinder(variable.parts)
    is_labelled_series = is_series(given) and any(map(finder.matches, given.keys()))
    if not (isinstance(given, Mapping) or is_labelled_series):
        return _as_array(name, given, variable.shape)
    deviations = [left_out] * variable.size
    for label, deviation in given.items():
        indices = finder.matches(label)
        if len(indices) != 1:
            raise ValueError(f"{name} names {label!r}, which is no part of {variable}")
        if deviation is not None:
            deviations[indices[0]] = deviation
    return _as_array(name, deviations, variable.shape)


def _flat_deviation(slot: Slot, deviation: Any) -> Any:
    """Convert a deviation from the user's units and the variable's shape to the slot's flat coordinates."""
    assert isinstance(slot.variable, _Numeric)
    return (deviation / _unit(slot.variable)).ravel()[slot.free]


def _set_mean(fields: _Fields, layout: Layout, slot: Slot, given: Any) -> None:
    """Check the mean of a numeric variable, and write it into the fields."""
    variable = slot.variable
    assert isinstance(variable, _Numeric)
    if isinstance(variable, Simplex):
        shares = checked_leaf(slot, given, "mean")
        weights = weights_of(shares, module_of(shares))
        _write_slot(fields, "x", slot, weights[slot.free])
        return
    name = f"the mean of {slot.name}"
    mean = _as_array(name, given, variable.shape)
    _check(mean, lambda values: _is_inside(variable, values), f"{name} must lie in {variable}")
    flat_mean = _coordinate(variable, mean).ravel()[slot.free]
    _write_slot(fields, slot.kind, slot, flat_mean)
    if slot.kind == "x":
        _widen_for_large_mean(fields, layout, slot, flat_mean)


def _widen_for_large_mean(fields: _Fields, layout: Layout, slot: Slot, flat_mean: Any) -> None:
    """Raise the default deviation of an open variable, if it would vanish in the rounding of the mean."""
    is_open = ~layout.reals.bounded[_slice_of(slot)]
    least = abs(flat_mean) * (_LEAST_ROUNDINGS * float(np.finfo(float_dtype()).eps) * is_open)
    default = fields["x_deviation"][_slice_of(slot)]
    _write_slot(fields, "x_deviation", slot, module_of(least, default).maximum(least, default))


def _set_sigma(fields: _Fields, slot: Slot, given: Any) -> None:
    """Check the sigma of a numeric variable, and write it into the fields."""
    name = f"the sigma of {slot.name}"
    # The weights of a Simplex range from 0 to 1, so their default deviation is DEFAULT_DEVIATION itself.
    sigma = _deviation_array(name, slot, given, left_out=DEFAULT_DEVIATION)
    _check(sigma, _is_positive, f"{name} must be positive and finite")
    _write_slot(fields, slot.kind + "_deviation", slot, _flat_deviation(slot, sigma))


def _range(variable: _Numeric) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(variable, Ordinal):
        return variable.values[0].astype(float), variable.values[-1].astype(float)
    return variable.low.astype(float), variable.high.astype(float)


def _is_inside(variable: _Numeric, mean: np.ndarray) -> np.ndarray:
    """Return whether each element of a mean lies within the variable's range.

    Floats are compared after rounding to the float dtype, since 0.1 in float32 is above 0.1 in float64.
    """
    dtype = np.dtype(float) if isinstance(variable, Integer) else float_dtype()
    with np.errstate(over="ignore"):
        low, high = (bound.astype(dtype) for bound in _range(variable))
        rounded = mean.astype(dtype)
    return np.isfinite(rounded) & (low <= rounded) & (rounded <= high)


def _coordinate(variable: _Numeric, value: Any) -> Any:
    """Convert a value to search units if the variable is continuous, and otherwise to a grid position."""
    xp = module_of(value)
    low, high = _range(variable)
    clipped = xp.clip(value, low, high)
    if isinstance(variable, Ordinal):
        indices = np.arange(variable.values.size, dtype=float)
        return xp.interp(clipped, variable.values.astype(float), indices)
    if variable.step is not None:
        return xp.log(clipped / high) if variable.log else (clipped - low) / variable.step.astype(float)
    return xp.log(clipped) if variable.log else clipped


def _unit(variable: _Numeric) -> Any:
    """Return how many of the user's units of sigma make one unit of the flat coordinate.

    With `log=True` this is 1, since the user gives the deviation of the natural logarithm.
    """
    if isinstance(variable, Ordinal):
        return float(np.diff(variable.values).mean()) if variable.values.size > 1 else 1.0
    return variable.step.astype(float) if variable.step is not None and not variable.log else 1.0


def _set_probabilities(fields: _Fields, slot: Slot, variable: Categorical, given: Any) -> None:
    """Check the probabilities of a categorical variable, and write them into the fields."""
    max_categories = fields["probabilities"].shape[1]
    table = _probability_table(slot.name, variable, given)[slot.free]
    padded = module_of(table).pad(table, ((0, 0), (0, max_categories - table.shape[1])))
    _write_slot(fields, "probabilities", slot, padded)


def _favour_categories(fields: _Fields, slot: Slot, variable: Categorical, mean: Any) -> None:
    """Check the mean of a categorical variable, and make the categories that it names more likely."""

    def is_category(index: np.ndarray) -> np.ndarray:
        return (index >= 0) & (index < variable.count) & (index == np.floor(index))

    name = f"the mean of {slot.name}"
    indices = _as_array(name, _mean_indices(slot, mean), variable.shape)
    _check(indices, is_category, f"{name} must be a label or an index of {variable}")
    column = indices.round().clip(0.0, variable.count - 1.0).reshape(-1, 1)[slot.free]
    max_categories = fields["probabilities"].shape[1]
    one_hot = (column == np.arange(max_categories, dtype=float)[None]).astype(column.dtype)
    default = fields["probabilities"][_slice_of(slot)]
    favoured = START_CATEGORY_SHARE * one_hot + (1 - START_CATEGORY_SHARE) * default
    _write_slot(fields, "probabilities", slot, favoured)


def _mean_indices(slot: Slot, mean: Any) -> Any:
    """Return the category indices that a mean names. For a Permutation they are the digits of the order."""
    if not isinstance(slot.variable, Permutation):
        return category_indices(slot, mean, "mean", len(slot.variable.shape), is_start=True)
    order = checked_leaf(slot, mean, "mean")
    if not has_tracer(order):
        return slot.variable.index_near(order)
    digits, _ = Digits().from_leaf(order)
    return digits


def _probability_table(name: str, variable: Categorical, given: Any) -> Any:
    """Return the given probabilities as a table of shape (elements, categories) whose rows sum to 1.

    `given` is a dict by label, one row for all elements of the variable, or a row for each.
    """
    width = int(variable.count.max())
    is_by_label = isinstance(given, Mapping) or _is_series_by_label(variable, given)
    rows = _row_from_dict(name, variable, given) if is_by_label else given
    if not isinstance(rows, list | tuple) and np.ndim(rows) == 0:
        raise ValueError(f"the probabilities of {name} must be {width} numbers or a dict, but are {given!r}")
    is_one_row = not any(isinstance(entry, list | tuple) or np.ndim(entry) for entry in rows[:1])
    shape = (width,) if is_one_row else (*variable.shape, width)
    odds = _as_array(f"the probabilities of {name}", rows, shape)
    _check(odds, lambda p: np.isfinite(p) & (p >= 0), f"each probability of {name} must be finite and >= 0")
    if has_tracer(odds):  # a traced row of zeros cannot be refused, so it becomes uniform
        odds = jnp.fmax(odds, float(np.finfo(float_dtype()).tiny))
    is_category = np.arange(width) < variable.count.reshape(-1, 1)
    table = odds.reshape(-1, width) * is_category.astype(float)
    total = table.sum(axis=1, keepdims=True)
    _check(total, _is_positive, f"the sum of the probabilities of {name} must be positive")
    return table / total


def _is_series_by_label(variable: Categorical, given: Any) -> bool:
    """Return whether this is a pandas Series whose index names categories, as `value_counts` gives one.

    A Series with the default index 0, 1, 2, ... is read by position, whatever the labels are.
    """
    keys = list(given.keys()) if is_series(given) else []
    if keys == list(range(len(keys))):
        return False
    if not variable.choices:  # Its labels are its indices.
        return any(isinstance(key, int) for key in keys)
    return any(variable.index_of(key) is not None for key in keys)


def _row_from_dict(name: str, variable: Categorical, given: Mapping) -> list[Any]:
    """Return probabilities that are given by label as a list. A category that is left out gets 0."""
    width = int(variable.count.max())
    row = [0.0] * width
    for label, probability in given.items():
        index = variable.index_of(label) if variable.choices else label
        if index is None or index not in range(width):
            raise ValueError(f"the probabilities of {name} name {label!r}, which is not in {variable}")
        row[int(index)] = probability
    return row
