"""Where a search starts: the user's `mean`, `sigma` and `probabilities`, checked and made flat."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit.space.layout import Layout, Slot
from evojit.space.precision import float_dtype
from evojit.space.variables import Categorical, Integer, Ordinal, Real, Variable

# Folded into its range, a Gaussian this wide is close to uniform.
DEFAULT_DEVIATION = 0.3
# The share of the probability that goes to a category named in `mean`; the rest stays uniform.
START_CATEGORY_SHARE = 0.5


class Start(NamedTuple):
    """A starting distribution in a layout's flat coordinates, with defaults filled in."""

    x: jax.Array  # (n_continuous,) search units
    x_deviation: jax.Array  # (n_continuous,)
    z: jax.Array  # (n_integer,) grid positions, not indices
    z_deviation: jax.Array  # (n_integer,)
    probabilities: jax.Array  # (n_categorical, max_categories), zero beyond a variable's categories
    has_mean: jax.Array  # whether the user gave a mean at all


def default_start(layout: Layout) -> Start:
    """The centre of each range with a deviation of 0.3 of its width, and uniform probabilities.

    An open variable starts at 0 with deviation 1, moved inside its one bound if need be.
    """
    low, high = layout.reals
    bounded = layout.reals.bounded
    box_low, box_high = np.where(bounded, low, 0.0), np.where(bounded, high, 0.0)
    open_deviation = np.maximum(1.0, 0.1 * np.abs(np.clip(0.0, low, high)))
    open_mean = np.clip(0.0, low + open_deviation, high - open_deviation)
    first, last = layout.grids.extent
    exists = np.arange(layout.max_categories) < layout.sizes[:, None]
    fields = (
        np.where(bounded, (box_low + box_high) / 2, open_mean),
        np.where(bounded, DEFAULT_DEVIATION * (box_high - box_low), open_deviation),
        (first + last) / 2,
        DEFAULT_DEVIATION * (last - first),
        exists / layout.sizes[:, None],
    )
    return Start._make([*(jnp.asarray(field, float_dtype()) for field in fields), jnp.asarray(False)])


def resolve_start(layout: Layout, mean: Any = None, sigma: Any = None, probabilities: Any = None) -> Start:
    """Check what the user gave, where it is concrete, and lay it over the defaults."""
    start = default_start(layout)
    is_one_number = sigma is not None and jax.tree_util.all_leaves([sigma]) and np.ndim(sigma) == 0
    if is_one_number:
        _check(_array("sigma", sigma, ()), _is_positive, "sigma must be positive and finite")
    given = zip(
        layout.slots,
        _per_variable("mean", layout.space, mean),
        [sigma] * len(layout.slots) if is_one_number else _per_variable("sigma", layout.space, sigma),
        _per_variable("probabilities", layout.space, probabilities),
        strict=True,
    )
    for slot, slot_mean, slot_sigma, slot_probabilities in given:
        if isinstance(slot.variable, Categorical):
            start = _with_categories(start, slot, slot.variable, slot_mean, slot_probabilities)
        elif slot_probabilities is not None:
            raise ValueError(
                f"probabilities are for categorical variables, but {slot.name} is {slot.variable}"
            )
        else:
            start = _with_numbers(start, layout, slot, slot_mean, slot_sigma)
    return start._replace(has_mean=jnp.asarray(bool(jax.tree.leaves(mean))))


def _per_variable(name: str, space: Any, given: Any) -> list[Any]:
    """The entry of `given` for each variable of the space, in pytree order; None where it is left out."""
    if given is None:
        return [None] * len(jax.tree.leaves(space))
    if isinstance(space, Variable):
        return [given]
    children, _ = jax.tree_util.tree_flatten_with_path(space, is_leaf=lambda node: node is not space)
    if isinstance(space, Mapping):
        if not isinstance(given, Mapping):
            raise ValueError(f"{name} must be a dict with keys among {list(space)}, like the space")
        if unknown := [key for key in given if key not in space]:
            raise ValueError(f"{name} has the key {unknown[0]!r}, but the space has only {list(space)}")
        entries = [given.get(path[0].key) for path, _ in children]
    else:
        entries = jax.tree.leaves(given, is_leaf=lambda node: node is not given)
        if jax.tree_util.all_leaves([given]) or len(entries) != len(children):
            raise ValueError(f"{name} must have {len(children)} entries, like the space")
    pairs = zip(children, entries, strict=True)
    return [
        leaf
        for (path, child), entry in pairs
        for leaf in _per_variable(name + jax.tree_util.keystr(path), child, entry)
    ]


def _array(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """`value` in the given shape: a NumPy array if it is concrete, so that it can be checked under jit."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    try:
        array = jnp.asarray(value).astype(float_dtype()) if is_traced else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric with shape {shape}, but it is {value!r}") from None
    if array.shape not in (shape, ()):
        raise ValueError(f"{name} must have shape {shape}, but it has shape {array.shape}")
    return jnp.broadcast_to(array, shape) if is_traced else np.broadcast_to(array, shape)


def _check(array: Any, is_valid: Any, message: str) -> None:
    if isinstance(array, np.ndarray) and not (valid := is_valid(array)).all():
        raise ValueError(f"{message}, but it is {array[~valid][0].tolist()}")


def _is_positive(array: np.ndarray) -> np.ndarray:
    info = np.finfo(float_dtype())
    return (array >= float(info.tiny)) & (array <= float(info.max))


def _with_numbers(start: Start, layout: Layout, slot: Slot, mean: Any, sigma: Any) -> Start:
    variable = slot.variable
    assert isinstance(variable, Real | Integer | Ordinal)
    centres, deviations = getattr(start, slot.kind), getattr(start, slot.kind + "_deviation")
    where = slice(slot.start, slot.start + slot.free.size)
    if mean is not None:
        mean = _array(f"the mean of {slot.name}", mean, variable.shape)
        _check(mean, lambda m: _is_inside(variable, m), f"the mean of {slot.name} must lie in {variable}")
        flat = jnp.asarray(_coordinate(variable, mean), float_dtype()).ravel()[slot.free]
        if slot.kind == "z":
            flat = layout.grids._make(table[where] for table in layout.grids).position(flat)
        else:  # a default deviation must not vanish in the rounding of a large mean
            resolution = 1e3 * float(np.finfo(float_dtype()).eps) * jnp.abs(flat)
            deviations = deviations.at[where].max(jnp.where(layout.reals.bounded[where], 0.0, resolution))
        centres = centres.at[where].set(flat)
    if sigma is not None:
        sigma = _array(f"the sigma of {slot.name}", sigma, variable.shape)
        _check(sigma, _is_positive, f"the sigma of {slot.name} must be positive and finite")
        flat = jnp.asarray(sigma / _unit(variable), float_dtype()).ravel()[slot.free]
        deviations = deviations.at[where].set(flat)
    return start._replace(**{slot.kind: centres, slot.kind + "_deviation": deviations})


def _range(variable: Real | Integer | Ordinal) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(variable, Ordinal):
        return variable.values[0].astype(float), variable.values[-1].astype(float)
    return variable.low.astype(float), variable.high.astype(float)


def _is_inside(variable: Real | Integer | Ordinal, mean: np.ndarray) -> np.ndarray:
    """Compared after rounding to the float dtype, in which 0.1 is greater than 0.1 in float64."""
    with np.errstate(over="ignore"):
        low, high, mean = (array.astype(float_dtype()) for array in (*_range(variable), mean))
    return np.isfinite(mean) & (low <= mean) & (mean <= high)


def _coordinate(variable: Real | Integer | Ordinal, value: Any) -> Any:
    """A value in search units if it is continuous, or else as a fractional grid index."""
    xp: Any = np if isinstance(value, np.ndarray) else jnp
    low, high = _range(variable)
    value = xp.clip(value, low, high)
    if isinstance(variable, Ordinal):
        return xp.interp(value, variable.values.astype(float), np.arange(variable.values.size, dtype=float))
    if isinstance(variable, Integer):
        return (value - low) / variable.step.astype(float)
    return xp.log(value) if variable.log else value


def _unit(variable: Real | Integer | Ordinal) -> Any:
    """The user's units in one unit of the search; on a log scale sigma is that of the natural logarithm."""
    if isinstance(variable, Ordinal):
        return float(np.diff(variable.values).mean()) if variable.values.size > 1 else 1.0
    return variable.step.astype(float) if isinstance(variable, Integer) and not variable.log else 1.0


def _with_categories(start: Start, slot: Slot, variable: Categorical, mean: Any, probabilities: Any) -> Start:
    where = slice(slot.start, slot.start + slot.free.size)
    width = start.probabilities.shape[1]
    if probabilities is not None:
        table = _probability_table(slot.name, variable, probabilities)[slot.free]
        rows = jnp.pad(jnp.asarray(table, float_dtype()), ((0, 0), (0, width - table.shape[1])))
    elif mean is not None:
        index = _array(f"the mean of {slot.name}", _indices(slot.name, variable, mean), variable.shape)
        message = f"the mean of {slot.name} must be a label or an index of {variable}"
        _check(index, lambda i: (i >= 0) & (i < variable.count) & (i == np.floor(i)), message)
        index = jnp.clip(jnp.round(index), 0.0, variable.count - 1.0).ravel()[slot.free]
        chosen = jax.nn.one_hot(index.astype(jnp.int32), width, dtype=float_dtype())
        rows = START_CATEGORY_SHARE * chosen + (1 - START_CATEGORY_SHARE) * start.probabilities[where]
    else:
        return start
    return start._replace(probabilities=start.probabilities.at[where].set(rows))


def _indices(name: str, variable: Categorical, mean: Any, depth: int = 0) -> Any:
    """Python values are labels, as `labels` returns them; arrays of numbers are indices, as in params."""
    if isinstance(mean, jax.Array) or (isinstance(mean, np.ndarray | np.generic) and mean.dtype.kind in "iu"):
        return mean
    if depth < len(variable.shape) and isinstance(mean, list | tuple | np.ndarray):
        return [_indices(name, variable, entry, depth + 1) for entry in mean]
    index = variable.index_of(mean)
    if index is None and not isinstance(mean, int | float):
        raise ValueError(f"the mean of {name} must be a label or an index of {variable}, but it is {mean!r}")
    return mean if index is None else index


def _probability_table(name: str, variable: Categorical, given: Any) -> Any:
    """Rows that sum to 1, of shape (elements, categories), from an array or a dict by label."""
    width = int(variable.count.max())
    if isinstance(given, Mapping):
        row = [0.0] * width
        for label, probability in given.items():
            index = variable.index_of(label) if variable.choices else label
            if index not in range(width):
                raise ValueError(f"the probabilities of {name} name {label!r}, which is not in {variable}")
            row[index] = probability
        given = row
    is_one_row = jnp.asarray(given).ndim <= 1
    table = _array(
        f"the probabilities of {name}", given, (width,) if is_one_row else (*variable.shape, width)
    )
    _check(table, lambda p: np.isfinite(p) & (p >= 0), f"each probability of {name} must be finite and >= 0")
    exists = np.arange(width) < variable.count.reshape(-1, 1)
    table = table.reshape(-1, width) * exists.astype(float)
    total = table.sum(axis=1, keepdims=True)
    _check(total, _is_positive, f"the sum of the probabilities of {name} must be positive")
    return table / total
