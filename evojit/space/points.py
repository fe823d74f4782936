"""Points that a user gives: checked against the space, and brought to the form in which `ask` gives them."""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from evojit.space.layout import Layout, Params, Slot, is_on_route, rounding_of
from evojit.space.variables import Categorical, Real, nearest_values, resting_values

_MISSING = object()


def checked_params(layout: Layout, given: Any, what: str, leading: tuple[int, ...] = ()) -> Params:
    """One point, or points with `leading` axes, with category indices in place of labels.

    A concrete leaf becomes a NumPy array of 64 bits, and one outside its variable is an error. A traced leaf
    is checked for its shape alone. A constant may be left out, and so may a branch that no point chooses.
    """
    entries = per_variable(what, layout.space, given, _MISSING)
    leaves: dict[int, Any] = {}
    for index, slot in sorted(
        enumerate(layout.slots), key=lambda pair: len(pair[1].route)
    ):  # selectors first
        is_traced = any(isinstance(leaves[selector], jax.core.Tracer) for selector, _ in slot.route)
        if entries[index] is _MISSING and not is_traced and not is_on_route(slot.route, leaves).any():
            leaves[index] = np.broadcast_to(resting_values(slot.variable), (*leading, *slot.variable.shape))
        else:
            leaves[index] = _checked_leaf(slot, entries[index], what, leading)
    return layout.treedef.unflatten([leaves[index] for index in sorted(leaves)])


def count_of(layout: Layout, given: Any, what: str) -> int:
    """The length of the leading axis of some points."""
    for slot, entry in zip(layout.slots, per_variable(what, layout.space, given, _MISSING), strict=True):
        if entry is not _MISSING:
            if not isinstance(entry, list | tuple) and np.ndim(entry) == 0:
                raise ValueError(f"{what} must have a leading axis of points, but {slot.name} is {entry!r}")
            return len(entry)
    raise ValueError(f"{what} lacks {layout.slots[0].name}")


def category_indices(slot: Slot, given: Any, what: str, depth: int, is_lenient: bool = False) -> Any:
    """The indices that a user's values stand for, which are nested `depth` deep.

    Python values are labels, as `labels` gives them, and JAX arrays are indices, as in params. NumPy integers
    come from both, tables and `jax.device_get`: they are whichever they can be. Where they could be either,
    they are indices in a start (`is_lenient`) or a population, and labels in one point.
    """
    variable = slot.variable
    assert isinstance(variable, Categorical)
    if variable.choices is None or isinstance(given, jax.Array):
        return given
    if isinstance(given, np.ndarray | np.generic) and given.dtype.kind in "iu" and given.ndim <= depth:
        as_labels = np.vectorize(variable.index_of, otypes=[object])(given)
        if None in as_labels.ravel().tolist():
            return given
        if not np.isin(given, range(len(variable.choices))).all():
            return as_labels.astype(np.int64)
        is_population = depth > len(variable.shape)
        if (as_labels != given).any() and not is_population:
            reading = "an index; pass a Python int for the label" if is_lenient else "a label"
            message = f"in {what}, {given!r} could be a label or an index of {slot.name} = {variable}"
            warnings.warn(f"{message}. It is read as {reading}", stacklevel=2)
        return given if is_lenient or is_population else as_labels.astype(np.int64)
    if depth and isinstance(given, list | tuple | np.ndarray):
        return [category_indices(slot, part, what, depth - 1, is_lenient) for part in given]
    if (index := variable.index_of(given)) is not None:
        return index
    if not is_lenient:
        raise ValueError(f"in {what}, {given!r} is no label of {slot.name} = {variable}")
    if isinstance(given, int | float):
        return given
    raise ValueError(
        f"the {what} of {slot.name} must be a label or an index of {variable}, but it is {given!r}"
    )


def per_variable(name: str, space: Any, given: Any, missing: Any = None) -> list[Any]:
    """The entry of `given` for each variable of the space, in pytree order; `missing` if it is left out."""
    if given is missing:
        return [missing] * len(jax.tree.leaves(space))
    if space is None:
        return []
    with contextlib.suppress(TypeError, ValueError):  # the very same structure, whatever its kinds of node
        structure: Any = jax.tree.structure(space)
        return structure.flatten_up_to(given)
    children, _ = jax.tree_util.tree_flatten_with_path(space, is_leaf=lambda node: node is not space)
    if isinstance(given, Mapping):
        entries = _by_key(name, [path[0] for path, _ in children], given, missing)
    elif isinstance(space, Mapping):
        raise ValueError(f"{name} must be a dict with keys among {list(space)}, like the space")
    else:
        given = list(given) if getattr(given, "ndim", 0) else given
        entries = jax.tree.leaves(given, is_leaf=lambda node: node is not given)
        if jax.tree_util.all_leaves([given]) or len(entries) != len(children):
            raise ValueError(f"{name} must have {len(children)} entries, like the space")
    pairs = zip(children, entries, strict=True)
    return [
        leaf
        for (path, child), entry in pairs
        for leaf in per_variable(name + jax.tree_util.keystr(path), child, entry, missing)
    ]


def _by_key(name: str, steps: list[Any], given: Mapping, missing: Any) -> list[Any]:
    """The entries for a dict's keys or a record's fields; the sorted order of a dict would mix fields up."""
    if not all(isinstance(step, jax.tree_util.DictKey | jax.tree_util.GetAttrKey) for step in steps):
        raise ValueError(f"{name} must have {len(steps)} entries in order, like the space, but it is a dict")
    keys = [step.key if isinstance(step, jax.tree_util.DictKey) else step.name for step in steps]
    if unknown := given.keys() - set(keys):
        raise ValueError(f"{name} has the key {min(unknown, key=str)!r}, but the space has only {keys}")
    return [given.get(key, missing) for key in keys]


def _checked_leaf(slot: Slot, entry: Any, what: str, leading: tuple[int, ...]) -> Any:
    variable, shape = slot.variable, (*leading, *slot.variable.shape)
    if entry is _MISSING and slot.free.size:
        raise ValueError(f"{what} lacks {slot.name} = {variable}")
    if entry is _MISSING:
        return nearest_values(variable, np.zeros(shape, np.int64))
    if isinstance(variable, Categorical):
        entry = category_indices(slot, entry, what, len(shape))
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(entry))
    try:
        array: Any = jax.numpy.asarray(entry) if is_traced else np.asarray(entry)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not (array.dtype == bool or jax.dtypes.issubdtype(array.dtype, np.number)) or np.iscomplexobj(array):
        raise ValueError(f"in {what}, {slot.name} = {variable} takes numbers, but got {entry!r}")
    if array.shape != shape:
        raise ValueError(f"in {what}, {slot.name} must have shape {shape}, but it has shape {array.shape}")
    if is_traced:
        return array
    nearest, is_float = nearest_values(variable, array), array.dtype.kind == "f"
    # A float32 stands for the numbers that round to it, such as the bound 0.1.
    is_inside = nearest.astype(array.dtype if is_float else nearest.dtype) == array
    if is_float and isinstance(variable, Real) and variable.step is not None:
        is_inside |= np.abs(nearest - array) <= rounding_of(variable, array.dtype)
    if not is_inside.all():
        raise ValueError(
            f"in {what}, {array[~is_inside][0].item()!r} is no value of {slot.name} = {variable}"
        )
    return nearest
