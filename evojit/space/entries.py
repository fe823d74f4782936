"""Finding each variable's entry in what a user gives.

An *entry* is what the user gave for one variable, still unchecked. The user may give a pytree like the space,
or a row of a table. A row has flat column names such as "model.depth", and may also have columns that are no
variables, such as "value".
"""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.space.columns import is_data_frame, is_result_column, is_series, variable_columns
from evojit.space.layout import Layout
from evojit.space.matching import MISSING, is_blank
from evojit.space.simplex import Simplex
from evojit.space.variables import Categorical


class Entries(NamedTuple):
    """The entry that a user gave for each slot of a layout."""

    by_slot: list[Any]  # MISSING for a variable that is left out
    is_from_table: bool  # if so, a NumPy integer is a label and never an index


def entries_of(layout: Layout, given: Any, what: str) -> Entries:
    """Return the entries of a pytree like the space, or of a row of `Result.trials`.

    If `given` holds the columns of a table, each entry is a column. `what` names `given` in error messages.
    """
    if not _is_row(layout, given):
        return Entries(per_variable(what, layout.space, given, MISSING), is_from_table=False)
    row = {key: np.asarray(cell) if is_series(cell) else cell for key, cell in given.items()}
    columns = variable_columns(layout, row)
    nested = _nested_part_of(row, layout, columns, what)
    nested_entries = per_variable(what, layout.space, nested or MISSING, MISSING)
    by_slot = [row.get(column, entry) for column, entry in zip(columns, nested_entries, strict=True)]
    return Entries(by_slot, is_from_table=True)


def _nested_part_of(row: dict[Any, Any], layout: Layout, columns: list[str], what: str) -> dict[Any, Any]:
    """Return the cells of a row that hold a subtree of the point, such as "model": {"depth": 3}.

    Every other key must be a variable's column or one that `Result.trials` adds, or else this raises.
    """
    outer_keys = _outer_keys(layout)
    keys_given_flat = {outer for outer, column in zip(outer_keys, columns, strict=True) if column in row}
    nested = {}
    for key, cell in row.items():
        if key in columns:
            continue
        # A key such as "value" may also name a subtree of the space. If the row has flat columns for that
        # subtree, the key is the table's column.
        is_subtree = key in outer_keys and not (is_result_column(key) and key in keys_given_flat)
        if is_subtree:
            nested[key] = cell
        elif not is_result_column(key):
            raise ValueError(f"{what} has the key {key!r}, but the space has only {columns}")
    return nested


def per_variable(
    name: str, space: Any, given: Any, missing: Any = None, *, is_prefix: bool = False
) -> list[Any]:
    """Return the entry of `given` for each variable of the space, in pytree order.

    Args:
        name: what `given` is called in error messages.
        missing: the entry to return for a variable that is left out. Where `given` has this value in place
            of a subtree, all variables of that subtree are left out.
        is_prefix: whether one number in place of a subtree holds for all of its variables, as in the
            `in_axes` of `vmap`.
    """
    if given is missing or (is_prefix and is_one_number(given)):
        return [given] * len(jax.tree.leaves(space))
    if space is None:
        return []
    # If `given` has exactly the structure of the space, JAX can flatten it, whatever its kinds of node.
    with contextlib.suppress(TypeError, ValueError):
        structure: Any = jax.tree.structure(space)
        return structure.flatten_up_to(given)
    if missing is MISSING and is_blank(given):  # such as a branch that was not chosen
        return [missing] * len(jax.tree.leaves(space))

    # Otherwise match one level of the tree, and recurse.
    children, _ = jax.tree_util.tree_flatten_with_path(space, is_leaf=lambda node: node is not space)
    if isinstance(given, Mapping):
        child_entries = _by_key(name, [path[0] for path, _ in children], given, missing)
    elif isinstance(space, Mapping):
        raise ValueError(f"{name} must be a dict with keys among {list(space)}, like the space")
    else:
        child_entries = _by_position(name, len(children), given)
    entries = []
    for (path, child), entry in zip(children, child_entries, strict=True):
        child_name = name + jax.tree_util.keystr(path)
        entries += per_variable(child_name, child, entry, missing, is_prefix=is_prefix)
    return entries


def is_one_number(given: Any) -> bool:
    """Return whether a value is a scalar, traced or not, and so neither a container nor an array."""
    return jax.tree_util.all_leaves([given]) and np.ndim(given) == 0


def _by_position(name: str, n_children: int, given: Any) -> list[Any]:
    """Return the children of a sequence or a record, or the rows of an array. There must be `n_children`."""
    container = list(given) if getattr(given, "ndim", 0) else given
    entries = jax.tree.leaves(container, is_leaf=lambda node: node is not container)
    if jax.tree_util.all_leaves([container]) or len(entries) != n_children:
        raise ValueError(f"{name} must have {n_children} entries, like the space")
    return entries


def _by_key(name: str, steps: list[Any], given: Mapping, missing: Any) -> list[Any]:
    """Return the entry of a dict for each key or field of a node of the space, given their path `steps`.

    They are looked up by name, since JAX sorts the keys of a dict but not the fields of a record.
    """
    if not all(isinstance(step, jax.tree_util.DictKey | jax.tree_util.GetAttrKey) for step in steps):
        raise ValueError(f"{name} must have {len(steps)} entries in order, like the space, but it is a dict")
    keys = [step.key if isinstance(step, jax.tree_util.DictKey) else step.name for step in steps]
    if unknown := given.keys() - set(keys):
        raise ValueError(f"{name} has the key {min(unknown, key=str)!r}, but the space has only {keys}")
    return [given.get(key, missing) for key in keys]


def _is_row(layout: Layout, given: Any) -> bool:
    """Return whether `given` is a row of a table, and not a pytree like the space.

    A pandas object is a row if it names any variable. A dict is a row if it has a key that only a table has.
    """
    is_pandas = is_series(given) or is_data_frame(given)
    if not is_pandas and not isinstance(given, Mapping):
        return False
    keys = set(given.keys())
    outer_keys = set(_outer_keys(layout))
    if not is_pandas and keys <= outer_keys:
        return False
    if isinstance(layout.space, Categorical) and layout.space.index_of(given) is not None:
        return False  # the space is one variable, and the dict is one of its labels
    if isinstance(layout.space, Simplex) and keys <= set(layout.space.parts):
        return False  # the space is one Simplex, and the dict holds its shares
    columns = set(variable_columns(layout, keys))
    if is_pandas:
        return not keys.isdisjoint(columns | outer_keys)
    return any(key in columns or is_result_column(key) for key in keys - outer_keys)


def _outer_keys(layout: Layout) -> list[Any]:
    """Return the top-level key or field under which each variable lies; MISSING if there is none."""
    steps = [path[0] if path else None for path, _ in jax.tree.leaves_with_path(layout.space)]
    return [getattr(step, "key", getattr(step, "name", MISSING)) for step in steps]
