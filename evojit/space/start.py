"""Where a search starts: the user's `mean`, `sigma` and `probabilities`, checked and made flat."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import has_tracer, module_of
from evojit._jax.precision import float_dtype
from evojit.space.entries import is_one_number, per_variable
from evojit.space.layout import Layout, Point, Slot
from evojit.space.permutation import Digits, Permutation
from evojit.space.points import category_indices, checked_leaf
from evojit.space.simplex import Simplex, weights_of
from evojit.space.variables import Categorical, Integer, Ordinal, Real

# Folded into its range, a Gaussian this wide is close to uniform.
DEFAULT_DEVIATION = 0.3
# The share of the probability that goes to a category named in `mean`; the rest stays uniform.
START_CATEGORY_SHARE = 0.5

# The fields of a Start by name. Each stays a NumPy array until something traced is written into it, so a
# concrete start can be checked under jit, and outside jit compiles nothing.
Tables = dict[str, Any]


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
    """The centre of each range with a deviation of 0.3 of its width, and uniform probabilities.

    An open variable starts at 0 with deviation 1, moved inside its one bound if need be. A branch of a
    Choice has a probability in proportion to one more than its variables.
    """
    return _finished(_default_tables(layout), has_mean=False)


def moved_to(layout: Layout, start: Start, point: Point) -> Start:
    """The same start around a point, whose categories it favours."""
    favoured = jax.nn.one_hot(point.c, layout.max_categories, dtype=start.probabilities.dtype)
    return start._replace(
        x=point.x,
        z=layout.grids.position(point.z),
        probabilities=START_CATEGORY_SHARE * favoured + (1 - START_CATEGORY_SHARE) * start.probabilities,
        has_mean=jnp.asarray(True),
    )


def _default_tables(layout: Layout) -> Tables:
    low, high = layout.reals
    bounded = layout.reals.bounded
    xp = module_of(low)
    box_low, box_high = xp.where(bounded, low, 0.0), xp.where(bounded, high, 0.0)
    open_deviation = xp.maximum(1.0, 0.1 * xp.abs(xp.clip(0.0, low, high)))
    open_mean = xp.clip(0.0, low + open_deviation, high - open_deviation)
    first, last = layout.grids.extent
    odds = 1.0 * (np.arange(layout.max_categories) < layout.sizes[:, None])
    if layout.branches is not None:  # a branch with more variables takes more points to show its worth
        for route, size in zip(layout.branches.routes[1:], layout.branches.sizes[1:], strict=True):
            odds[route[-1]] += size
    return {
        "x": xp.where(bounded, (box_low + box_high) / 2, open_mean),
        "x_deviation": xp.where(bounded, DEFAULT_DEVIATION * (box_high - box_low), open_deviation),
        "z": (first + last) / 2,
        "z_deviation": DEFAULT_DEVIATION * (last - first),
        "probabilities": odds / odds.sum(1, keepdims=True),
    }


def _finished(tables: Tables, has_mean: bool) -> Start:
    fields = {name: table.astype(float_dtype()) for name, table in tables.items()}
    start = Start(**fields, has_mean=np.asarray(has_mean))  # type: ignore[arg-type]
    return jax.device_put(start)  # jnp.asarray would compile a program for each shape


def resolve_start(layout: Layout, mean: Any = None, sigma: Any = None, probabilities: Any = None) -> Start:
    """Check what the user gave, where it is concrete, and lay it over the defaults."""
    tables = _default_tables(layout)
    if is_one_number(sigma):
        _check(_array("sigma", sigma, ()), _is_positive, "sigma must be positive and finite")
    means = per_variable("mean", layout.space, mean)
    given = zip(
        layout.slots,
        means,
        per_variable("sigma", layout.space, sigma, is_prefix=True),
        per_variable("probabilities", layout.space, probabilities),
        strict=True,
    )
    for slot, slot_mean, slot_sigma, slot_probabilities in given:
        variable = slot.variable
        takes_probabilities = isinstance(variable, Categorical) and not isinstance(variable, Permutation)
        if slot_probabilities is not None and not takes_probabilities:
            raise ValueError(f"probabilities are for categorical variables, but {slot.name} is {variable}")
        if isinstance(variable, Categorical):
            _set_categories(tables, slot, variable, slot_mean, slot_probabilities)
        else:
            _set_numbers(tables, layout, slot, slot_mean, slot_sigma)
    return _finished(tables, has_mean=any(own is not None for own in means))


def resolve_min_sigma(layout: Layout, min_sigma: Any) -> LeastDeviations:
    """Check a `min_sigma` where it is concrete, and make it flat. It has the units and forms of `sigma`."""
    if isinstance(min_sigma, LeastDeviations):  # already flat, as a compiled program passes it
        return min_sigma
    if is_one_number(min_sigma):
        _check(_array("min_sigma", min_sigma, ()), _is_size, "min_sigma must be finite and at least 0")
    tables = {"x": np.zeros(layout.n_continuous), "z": np.zeros(layout.n_integer)}
    entries = per_variable("min_sigma", layout.space, min_sigma, is_prefix=True)
    for slot, entry in zip(layout.slots, entries, strict=True):
        if entry is None or isinstance(slot.variable, Categorical):
            continue
        name = f"the min_sigma of {slot.name}"
        least = _array(name, entry, slot.variable.shape)
        _check(least, _is_size, f"{name} must be finite and at least 0")
        _write(tables, slot.kind, slot, _flat_deviation(slot, least))
    return LeastDeviations(**tables)


def _write(tables: Tables, name: str, slot: Slot, values: Any) -> None:
    table, rows = tables[name], _rows(slot)
    if has_tracer((table, values)):
        tables[name] = jnp.asarray(table, float_dtype()).at[rows].set(jnp.asarray(values, float_dtype()))
    else:
        table[rows] = values


def _rows(slot: Slot) -> slice:
    return slice(slot.start, slot.start + slot.free.size)


def _array(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """`value` in the given shape, to which one number is broadcast: a NumPy array unless it is traced."""
    is_traced = has_tracer(value)
    try:
        array = jnp.asarray(value).astype(float_dtype()) if is_traced else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric with shape {shape}, but it is {value!r}") from None
    if array.shape not in (shape, ()):
        raise ValueError(f"{name} must have shape {shape}, but it has shape {array.shape}")
    return module_of(array).broadcast_to(array, shape)


def _check(array: Any, is_valid: Any, message: str) -> None:
    if isinstance(array, np.ndarray) and not (valid := is_valid(array)).all():
        raise ValueError(f"{message}, but it is {array[~valid][0].tolist()}")


def _is_positive(array: np.ndarray) -> np.ndarray:
    info = np.finfo(float_dtype())
    return (array >= float(info.tiny)) & (array <= float(info.max))


def _is_size(array: np.ndarray) -> np.ndarray:
    return (array >= 0) & (array <= float(np.finfo(float_dtype()).max))


def _flat_deviation(slot: Slot, deviation: Any) -> Any:
    """A deviation in the user's units and the variable's shape, as those of its flat coordinates."""
    assert isinstance(slot.variable, Real | Integer | Ordinal)
    return (deviation / _unit(slot.variable)).ravel()[slot.free]


def _set_numbers(tables: Tables, layout: Layout, slot: Slot, mean: Any, sigma: Any) -> None:
    variable = slot.variable
    assert isinstance(variable, Real | Integer | Ordinal)
    if mean is not None and isinstance(variable, Simplex):
        shares = checked_leaf(slot, mean, "mean")
        _write(tables, "x", slot, weights_of(shares, module_of(shares))[slot.free])
    elif mean is not None:
        mean = _array(f"the mean of {slot.name}", mean, variable.shape)
        _check(mean, lambda m: _is_inside(variable, m), f"the mean of {slot.name} must lie in {variable}")
        flat = _coordinate(variable, mean).ravel()[slot.free]
        _write(tables, slot.kind, slot, flat)
        if slot.kind == "x":  # a default deviation must not vanish in the rounding of a large mean
            is_open = ~layout.reals.bounded[_rows(slot)]
            least = abs(flat) * (1e3 * float(np.finfo(float_dtype()).eps) * is_open)
            default = tables["x_deviation"][_rows(slot)]
            _write(tables, "x_deviation", slot, module_of(least, default).maximum(least, default))
    if sigma is not None:
        sigma = _array(f"the sigma of {slot.name}", sigma, variable.shape)
        _check(sigma, _is_positive, f"the sigma of {slot.name} must be positive and finite")
        _write(tables, slot.kind + "_deviation", slot, _flat_deviation(slot, sigma))


def _range(variable: Real | Integer | Ordinal) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(variable, Ordinal):
        return variable.values[0].astype(float), variable.values[-1].astype(float)
    return variable.low.astype(float), variable.high.astype(float)


def _is_inside(variable: Real | Integer | Ordinal, mean: np.ndarray) -> np.ndarray:
    """Floats are compared after rounding to the float dtype: 0.1 in float32 is above 0.1 in float64."""
    dtype = np.dtype(float) if isinstance(variable, Integer) else float_dtype()
    with np.errstate(over="ignore"):
        low, high, mean = (array.astype(dtype) for array in (*_range(variable), mean))
    return np.isfinite(mean) & (low <= mean) & (mean <= high)


def _coordinate(variable: Real | Integer | Ordinal, value: Any) -> Any:
    """A value in search units if it is continuous, or else as a grid position."""
    xp = module_of(value)
    low, high = _range(variable)
    value = xp.clip(value, low, high)
    if isinstance(variable, Ordinal):
        return xp.interp(value, variable.values.astype(float), np.arange(variable.values.size, dtype=float))
    if variable.step is not None:
        return xp.log(value / high) if variable.log else (value - low) / variable.step.astype(float)
    return xp.log(value) if variable.log else value


def _unit(variable: Real | Integer | Ordinal) -> Any:
    """The user's units in one unit of the search; on a log scale sigma is that of the natural logarithm."""
    if isinstance(variable, Ordinal):
        return float(np.diff(variable.values).mean()) if variable.values.size > 1 else 1.0
    return variable.step.astype(float) if variable.step is not None and not variable.log else 1.0


def _set_categories(tables: Tables, slot: Slot, variable: Categorical, mean: Any, probabilities: Any) -> None:
    width = tables["probabilities"].shape[1]
    if probabilities is not None:
        table = _probability_table(slot.name, variable, probabilities)[slot.free]
        rows = module_of(table).pad(table, ((0, 0), (0, width - table.shape[1])))
    elif mean is not None:
        given = _mean_indices(slot, mean)
        index = _array(f"the mean of {slot.name}", given, variable.shape)
        message = f"the mean of {slot.name} must be a label or an index of {variable}"
        _check(index, lambda i: (i >= 0) & (i < variable.count) & (i == np.floor(i)), message)
        index = index.round().clip(0.0, variable.count - 1.0).reshape(-1, 1)[slot.free]
        chosen = (index == np.arange(width, dtype=float)[None]).astype(index.dtype)
        uniform = tables["probabilities"][_rows(slot)]
        rows = START_CATEGORY_SHARE * chosen + (1 - START_CATEGORY_SHARE) * uniform
    else:
        return
    _write(tables, "probabilities", slot, rows)


def _mean_indices(slot: Slot, mean: Any) -> Any:
    """The category indices that a mean names; for a Permutation, its digits."""
    if not isinstance(slot.variable, Permutation):
        return category_indices(slot, mean, "mean", len(slot.variable.shape), is_lenient=True)
    order = checked_leaf(slot, mean, "mean")
    return Digits().from_leaf(order)[0] if has_tracer(order) else slot.variable.index_near(order)


def _probability_table(name: str, variable: Categorical, given: Any) -> Any:
    """Rows that sum to 1, of shape (elements, categories), from an array or a dict by label."""
    width = int(variable.count.max())
    if isinstance(given, Mapping):
        row = [0.0] * width
        for label, probability in given.items():
            index = variable.index_of(label) if variable.choices else label
            if index is None or index not in range(width):
                raise ValueError(f"the probabilities of {name} name {label!r}, which is not in {variable}")
            row[int(index)] = probability
        given = row
    if not isinstance(given, list | tuple) and np.ndim(given) == 0:
        raise ValueError(f"the probabilities of {name} must be {width} numbers or a dict, but are {given!r}")
    is_one_row = not any(isinstance(entry, list | tuple) or np.ndim(entry) for entry in given[:1])
    table = _array(
        f"the probabilities of {name}", given, (width,) if is_one_row else (*variable.shape, width)
    )
    _check(table, lambda p: np.isfinite(p) & (p >= 0), f"each probability of {name} must be finite and >= 0")
    if has_tracer(table):  # it cannot be refused, so a row without weight becomes uniform
        table = jnp.fmax(table, float(np.finfo(float_dtype()).tiny))
    exists = np.arange(width) < variable.count.reshape(-1, 1)
    table = table.reshape(-1, width) * exists.astype(float)
    total = table.sum(axis=1, keepdims=True)
    _check(total, _is_positive, f"the sum of the probabilities of {name} must be positive")
    return table / total
