"""Points that a user gives: checked against the space, and brought to the form in which `ask` gives them."""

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
    """One point, or points with `leading` axes, with category indices in place of labels.

    `given` is a pytree like the space, or a row of `Result.trials`. A concrete leaf becomes a NumPy array of
    64 bits. It is snapped to the variable's value if only rounding sets it apart, and is otherwise an error.
    A traced leaf is checked for its shape alone. A constant may be left out. So may a branch that no point
    chooses, and a point may have None or NaN in a branch that it does not choose.
    """
    entries = entries_of(layout, given, what)
    leaves: dict[int, Any] = {}
    for index in layout.selectors_first():
        slot = layout.slots[index]
        entry = entries.by_slot[index]
        is_traced = any(isinstance(leaves[selector], jax.core.Tracer) for selector, _ in slot.route)
        is_active = np.asarray(is_traced or is_on_route(slot.route, leaves))
        if _is_gap(slot, entry) and not is_active.any():
            leaves[index] = np.broadcast_to(resting_values(slot.variable), (*leading, *slot.variable.shape))
        else:
            filled = _with_gaps_at_rest(slot, entry, is_active)
            leaves[index] = checked_leaf(slot, filled, what, leading, entries.is_from_table)
    return layout.treedef.unflatten([leaves[index] for index in sorted(leaves)])


def count_of(layout: Layout, given: Any, what: str) -> int:
    """The length of the leading axis of some points."""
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
    slot: Slot, given: Any, what: str, depth: int, is_lenient: bool = False, is_from_table: bool = False
) -> Any:
    """The indices that a user's values stand for, which are nested `depth` deep.

    Python values are labels, as `labels` gives them, and JAX arrays are indices, as in params. NumPy integers
    come from both, tables and `jax.device_get`: unless they are known to be from a table, they are whichever
    they can be. In a start (`is_lenient`), a Python number that is no label is an index.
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
            return _label_or_index(slot, finder, part, what, is_lenient, is_population)
        if levels and isinstance(part, list | tuple | np.ndarray):
            return [indices_in(item, levels - 1) for item in part]
        return (
            _start_index(slot, finder, part, what) if is_lenient else _label_index(slot, finder, part, what)
        )

    return indices_in(given, depth)


def shares_as_lists(variable: Simplex, finder: LabelFinder, given: Any) -> Any:
    """The inverse of `Simplex.labelled`. A part that a dict leaves out has the share 0.

    Args:
        finder: that of the variable's parts.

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
    """One variable's part of `checked_params`."""
    variable = slot.variable
    shape = (*leading, *variable.shape)
    if entry is MISSING and slot.free.size:
        raise ValueError(f"{what} lacks {slot.name} = {variable}")
    if entry is MISSING:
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
    outside = array[~nearest.is_inside][0].item()
    raise ValueError(f"in {what}, {outside!r} is no value of {slot.name} = {variable}")


def _label_index(slot: Slot, finder: LabelFinder, given: Any, what: str) -> int:
    matches = finder.matches(given)
    if not matches:
        raise ValueError(f"in {what}, {given!r} is no label of {slot.name} = {slot.variable}")
    if len(matches) > 1:
        shown = " or ".join(repr(labels_of(slot.variable)[index]) for index in matches)
        raise ValueError(f"in {what}, {given!r} could be the label {shown} of {slot.name}")
    return matches[0]


def _start_index(slot: Slot, finder: LabelFinder, given: Any, what: str) -> Any:
    """The index of a label, or else a number as it is."""
    variable: Any = slot.variable
    index = variable.index_of(given)
    if index is not None:
        return index
    is_whole = isinstance(given, int) or (isinstance(given, float) and given.is_integer())
    matches = [] if is_whole else finder.matches(given)
    if len(matches) == 1:
        return matches[0]
    if isinstance(given, int | float):
        return given
    raise ValueError(
        f"the {what} of {slot.name} must be a label or an index of {variable}, but it is {given!r}"
    )


def _label_or_index(
    slot: Slot, finder: LabelFinder, given: Any, what: str, is_lenient: bool, is_population: bool
) -> Any:
    """The indices for NumPy integers. If they could be labels as well as indices, there is a warning.

    They are then indices in a start or a population, and labels in one point. But where the labels are no
    numbers, as True and "1" are not, an array or an int32 is taken for a leaf of params, and so for an index.
    """
    variable: Any = slot.variable
    numbers, places = np.unique(given, return_inverse=True)
    matches = [finder.matches(number) for number in numbers]
    if not all(matches):
        return given
    as_labels = np.array([found[0] for found in matches], np.int64)[places].reshape(given.shape)
    are_indices = bool(np.isin(numbers, range(len(variable.choices))).all())
    if not are_indices and any(len(found) > 1 for found in matches):
        return np.vectorize(lambda number: _label_index(slot, finder, number, what))(given)
    if not are_indices or (as_labels == given).all():
        return as_labels
    if is_population and given.dtype == _INDEX_DTYPE:
        return given

    are_numbers = all(variable.index_of(number) is not None for number in numbers)
    is_like_params = isinstance(given, np.ndarray) or given.dtype == _INDEX_DTYPE
    is_index = is_lenient or is_population or (is_like_params and not are_numbers)
    reading = "an index; pass a Python value for the label" if is_index else "a label"
    message = f"in {what}, {given!r} could be a label or an index of {slot.name} = {variable}"
    warnings.warn(f"{message}. It is read as {reading}", stacklevel=2)
    return given if is_index else as_labels


def _is_gap(slot: Slot, entry: Any) -> bool:
    """Whether an entry is blank, and is not the label None."""
    is_label = entry is None and any(label is None for label in labels_of(slot.variable))
    return is_blank(entry) and (not is_label or bool(slot.variable.shape))


def _with_gaps_at_rest(slot: Slot, entry: Any, is_active: np.ndarray) -> Any:
    """The entry of some points, with the resting value for each that has a gap in an inactive variable."""
    is_sequence = isinstance(entry, list | tuple) or (isinstance(entry, np.ndarray) and entry.ndim > 0)
    if is_active.all() or not is_sequence or is_active.shape != (len(entry),):
        return entry
    gaps = [not is_used and _is_gap(slot, cell) for cell, is_used in zip(entry, is_active, strict=True)]
    if not any(gaps):
        return entry
    resting = plain_leaf(slot.name, slot.variable, resting_values(slot.variable))
    if isinstance(entry, np.ndarray) and entry.dtype != object and not labels_of(slot.variable):
        return np.where(gaps, resting, entry)  # which keeps a float32, and so the rounding that it is allowed
    return [resting if is_gap else cell for cell, is_gap in zip(entry, gaps, strict=True)]


def _numeric_array(entry: Any) -> Any:
    """An array of real numbers, which is NumPy's unless it is traced; None if the entry is something else."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(entry))
    is_of_objects = isinstance(entry, np.ndarray) and entry.dtype == object  # as a column of lists is
    listed = entry.tolist() if is_of_objects else entry
    try:
        array = jax.numpy.asarray(listed) if is_traced else np.asarray(listed)
    except (TypeError, ValueError):
        return None
    is_numeric = array.dtype == bool or jax.dtypes.issubdtype(array.dtype, np.number)
    return array if is_numeric and not np.iscomplexobj(array) else None
