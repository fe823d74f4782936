"""Checking the points that a user gives, and converting them to the form in which `ask` returns points.

An *entry* is what the user gave for one variable. A *gap* is an entry that is left out, None or NaN, as a
table has for an inactive variable. The argument `what` names the user's argument in error messages.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from evojit.space.columns import is_series
from evojit.space.conversion import plain_leaf
from evojit.space.entries import entries_of
from evojit.space.layout import Layout, Params, Slot, is_on_route
from evojit.space.matching import MISSING, LabelFinder, is_blank
from evojit.space.permutation import Permutation
from evojit.space.simplex import Simplex
from evojit.space.snapping import snapped
from evojit.space.variables import labels_of, nearest_values, resting_values

_INDEX_DTYPE = np.int32  # of the category indices that a strategy gives


def checked_params(layout: Layout, given: Any, what: str, leading: tuple[int, ...] = ()) -> Params:
    """Check one point, or points with `leading` axes, and return them with indices in place of labels.

    `given` is a pytree like the space, or a row of `Result.trials`.

    - A concrete leaf becomes a 64-bit NumPy array. A number that differs from a value of its variable by
      rounding alone is snapped to that value. Any other number outside the space is an error.
    - A traced leaf is checked only for its shape.
    - A constant may be left out, and so may a branch that no point chooses.
    - A point may have None or NaN in a branch that it does not choose.
    """
    entries = entries_of(layout, given, what)
    leaves: dict[int, Any] = {}
    for index in layout.selectors_first():
        slot = layout.slots[index]
        entry = entries.by_slot[index]
        # Below a traced selector, any branch may turn out to be the chosen one.
        has_traced_selector = any(isinstance(leaves[selector], jax.core.Tracer) for selector, _ in slot.route)
        is_active = np.asarray(has_traced_selector or is_on_route(slot.route, leaves))
        if _is_gap(slot, entry) and not is_active.any():
            leaves[index] = np.broadcast_to(resting_values(slot.variable), (*leading, *slot.variable.shape))
        else:
            filled = _with_gaps_filled(slot, entry, is_active)
            leaves[index] = checked_leaf(slot, filled, what, leading, entries.is_from_table)
    return layout.treedef.unflatten([leaves[index] for index in sorted(leaves)])


def count_of(layout: Layout, given: Any, what: str) -> int:
    """Return how many points the user gave, which is the length of their leading axis."""
    for slot, entry in zip(layout.slots, entries_of(layout, given, what).by_slot, strict=True):
        if entry is MISSING or (slot.route and is_blank(entry)):
            continue
        if isinstance(slot.variable, Simplex) and isinstance(entry, Mapping):
            raise ValueError(f"{what} must have a leading axis of points: for {slot.name}, a list of dicts")
        if not isinstance(entry, list | tuple) and np.ndim(entry) == 0:
            raise ValueError(f"{what} must have a leading axis of points, but {slot.name} is {entry!r}")
        return len(entry)
    raise ValueError(f"{what} lacks {layout.slots[0].name}")


def category_indices(
    slot: Slot, given: Any, what: str, depth: int, is_start: bool = False, is_from_table: bool = False
) -> Any:
    """Return the category indices that an entry stands for. An entry of a variable without labels is kept.

    The type of a value says how it is read:

    - A Python value is a label, as `labels` returns it.
    - A JAX array holds indices, as params do.
    - A NumPy integer may come from a table (a label) or from `jax.device_get` (an index). See
      `_read_numpy_integers`.

    Args:
        depth: how many levels of lists or axes lie above the single values.
        is_start: whether the entry is a `mean`. There a Python number that is no label is read as an index.
        is_from_table: whether the entry is known to come from a table. A NumPy integer is then a label.
    """
    if not labels_of(slot.variable) or isinstance(given, jax.Array):
        return given
    finder = LabelFinder(labels_of(slot.variable))

    def indices_in(part: Any, levels: int) -> Any:
        if isinstance(part, jax.Array):
            return part
        is_numpy_integer = isinstance(part, np.ndarray | np.generic) and part.dtype.kind in "iu"
        if is_numpy_integer and part.ndim <= levels and not is_from_table:
            is_population = levels > len(slot.variable.shape)
            return _read_numpy_integers(slot, finder, part, what, is_start, is_population)
        if levels and isinstance(part, list | tuple | np.ndarray):
            return [indices_in(item, levels - 1) for item in part]
        if is_start:
            return _start_index(slot, finder, part, what)
        return _label_index(slot, finder, part, what)

    return indices_in(given, depth)


def shares_as_lists(variable: Simplex, finder: LabelFinder, given: Any) -> Any:
    """Replace each dict of shares by a list in the order of the parts, which undoes `Simplex.labelled`.

    A part that a dict leaves out has the share 0.

    Args:
        finder: a `LabelFinder` of the variable's parts.

    Raises:
        KeyError: if a share that is not 0 belongs to no part.
    """
    if is_series(given) and any(map(finder.matches, given.keys())):
        return shares_as_lists(variable, finder, given.to_dict())
    if isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object):
        return [shares_as_lists(variable, finder, item) for item in given]
    if not isinstance(given, Mapping):
        return given
    shares: dict[int, Any] = {}
    for label, share in given.items():
        indices = finder.matches(label)
        if len(indices) == 1:
            shares[indices[0]] = share
        elif np.any(share != 0):
            raise KeyError(label)
    return [shares.get(index, 0.0) for index in range(variable.size)]


def checked_leaf(
    slot: Slot, entry: Any, what: str, leading: tuple[int, ...] = (), is_from_table: bool = False
) -> Any:
    """Check the entry of one variable, and return it as a leaf. See `checked_params`."""
    variable = slot.variable
    shape = (*leading, *variable.shape)
    if entry is MISSING and slot.free.size:
        raise ValueError(f"{what} lacks {slot.name} = {variable}")
    if entry is MISSING:  # the variable is a constant, so every number is nearest to its one value
        return nearest_values(variable, np.zeros(shape, np.int64))

    if isinstance(variable, Simplex):
        try:
            numbers = shares_as_lists(variable, LabelFinder(variable.parts), entry)
        except KeyError as error:
            raise ValueError(f"in {what}, {error} is no part of {slot.name} = {variable}") from None
    else:
        numbers = category_indices(slot, entry, what, len(shape), is_from_table=is_from_table)
    array = _numeric_array(numbers)
    if array is None:
        raise ValueError(f"in {what}, {slot.name} = {variable} takes numbers, but got {numbers!r}")
    if array.shape != shape:
        raise ValueError(f"in {what}, {slot.name} must have shape {shape}, but it has shape {array.shape}")
    if isinstance(array, jax.core.Tracer):
        return array

    nearest = snapped(variable, array)
    if nearest.is_inside.all():
        return nearest.values
    if isinstance(variable, Simplex | Permutation):
        need = "shares of at least 0 that sum to 1" if isinstance(variable, Simplex) else "each item once"
        raise ValueError(f"in {what}, {slot.name} = {variable} takes {need}, but got {entry!r:.200}")
    first_outside = array[~nearest.is_inside][0].item()
    raise ValueError(f"in {what}, {first_outside!r} is no value of {slot.name} = {variable}")


def _label_index(slot: Slot, finder: LabelFinder, given: Any, what: str) -> int:
    """Return the index of the one label that matches a value, and raise if none or several do."""
    matches = finder.matches(given)
    if not matches:
        raise ValueError(f"in {what}, {given!r} is no label of {slot.name} = {slot.variable}")
    if len(matches) > 1:
        shown = " or ".join(repr(labels_of(slot.variable)[index]) for index in matches)
        raise ValueError(f"in {what}, {given!r} could be the label {shown} of {slot.name}")
    return matches[0]


def _start_index(slot: Slot, finder: LabelFinder, given: Any, what: str) -> Any:
    """Return the index that one value of a `mean` stands for. A number that is no label is an index."""
    variable: Any = slot.variable
    index = variable.index_of(given)
    if index is not None:
        return index
    is_integral = isinstance(given, int) or (isinstance(given, float) and given.is_integer())
    matches = [] if is_integral else finder.matches(given)
    if len(matches) == 1:
        return matches[0]
    if isinstance(given, int | float):
        return given
    raise ValueError(
        f"the {what} of {slot.name} must be a label or an index of {variable}, but it is {given!r}"
    )


def _read_numpy_integers(
    slot: Slot, finder: LabelFinder, given: Any, what: str, is_start: bool, is_population: bool
) -> Any:
    """Return the category indices for NumPy integers, which may be labels or may be indices already.

    If only one reading is possible, or both agree, that reading is taken. A population of int32 is what `ask`
    returns, so it holds indices. Every other case is ambiguous, and is decided with a warning:

    - In a start or a population, the integers are indices.
    - In one point they are labels, with one exception. If they match the labels only after a conversion, as
      1 matches True or "1", then an array or an int32 is taken to be a leaf of params, which holds indices.
    """
    variable: Any = slot.variable
    numbers, inverse = np.unique(given, return_inverse=True)
    matches = [finder.matches(number) for number in numbers]
    can_be_labels = all(matches)
    if not can_be_labels:
        return given

    first_matches = np.array([found[0] for found in matches], np.int64)
    read_as_labels = first_matches[inverse].reshape(given.shape)
    can_be_indices = bool(np.isin(numbers, range(len(variable.choices))).all())
    if not can_be_indices and any(len(found) > 1 for found in matches):
        # `_label_index` raises for the first number that matches several labels.
        return np.vectorize(lambda number: _label_index(slot, finder, number, what))(given)
    if not can_be_indices or (read_as_labels == given).all():
        return read_as_labels
    if is_population and given.dtype == _INDEX_DTYPE:
        return given

    are_equal_to_labels = all(variable.index_of(number) is not None for number in numbers)
    is_like_params = isinstance(given, np.ndarray) or given.dtype == _INDEX_DTYPE
    is_index = is_start or is_population or (is_like_params and not are_equal_to_labels)
    reading = "an index; pass a Python value for the label" if is_index else "a label"
    message = f"in {what}, {given!r} could be a label or an index of {slot.name} = {variable}"
    warnings.warn(f"{message}. It is read as {reading}", stacklevel=2)
    return given if is_index else read_as_labels


def _is_gap(slot: Slot, entry: Any) -> bool:
    """Return whether an entry is blank. None is no gap for a scalar variable that has None as a label."""
    is_label = entry is None and any(label is None for label in labels_of(slot.variable))
    is_scalar = not slot.variable.shape
    return is_blank(entry) and not (is_label and is_scalar)


def _with_gaps_filled(slot: Slot, entry: Any, is_active: np.ndarray) -> Any:
    """Return the entry of several points, with `resting_values` in each gap of an inactive variable."""
    is_sequence = isinstance(entry, list | tuple) or (isinstance(entry, np.ndarray) and entry.ndim > 0)
    if is_active.all() or not is_sequence or is_active.shape != (len(entry),):
        return entry
    gaps = [not is_used and _is_gap(slot, cell) for cell, is_used in zip(entry, is_active, strict=True)]
    if not any(gaps):
        return entry
    resting = plain_leaf(slot.name, slot.variable, resting_values(slot.variable))
    if isinstance(entry, np.ndarray) and entry.dtype != object and not labels_of(slot.variable):
        # This keeps the dtype, so that a float32 is still allowed the rounding error of a float32.
        return np.where(gaps, resting, entry)
    return [resting if is_gap else cell for cell, is_gap in zip(entry, gaps, strict=True)]


def _numeric_array(entry: Any) -> Any:
    """Return an entry as an array of real numbers, or None if it is not one. It is NumPy unless traced."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(entry))
    is_object_array = isinstance(entry, np.ndarray) and entry.dtype == object  # such as a column of lists
    listed = entry.tolist() if is_object_array else entry
    try:
        array = jax.numpy.asarray(listed) if is_traced else np.asarray(listed)
    except (TypeError, ValueError):
        return None
    is_numeric = array.dtype == bool or jax.dtypes.issubdtype(array.dtype, np.number)
    return array if is_numeric and not np.iscomplexobj(array) else None
