"""Finding each variable's entry in what a user gives: a pytree like the space, or a row of a table."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.space.columns import is_data_frame, is_own_column, is_series, variable_columns
from evojit.space.layout import Layout
from evojit.space.matching import MISSING, is_blank
from evojit.space.simplex import Simplex
from evojit.space.variables import Categorical


class Entries(NamedTuple):
    """What a user gave for each slot of a layout."""

    by_slot: list[Any]  # MISSING where it is left out
    is_from_table: bool  # if so, a NumPy integer is a label and never an index


def entries_of(layout: Layout, given: Any, what: str) -> Entries:
    """The entries of a point, or of a row of `Result.trials`. Columns give those of several points."""
    if not _is_row(layout, given):
        return Entries(per_variable(what, layout.space, given, MISSING), is_from_table=False)
    row = {key: np.asarray(cell) if is_series(cell) else cell for key, cell in given.items()}
    columns = variable_columns(layout, row)
    outer_keys = _outer_keys(layout)

    # What is no variable's column is one of our own, or a part of the point that is still nested.
    spelled_flat = {outer for outer, column in zip(outer_keys, columns, strict=True) if column in row}
    nested = {}
    for key, cell in row.items():
        is_part = key in outer_keys and not (is_own_column(key) and key in spelled_flat)
        if key not in columns and is_part:
            nested[key] = cell
        elif key not in columns and not is_own_column(key):
            raise ValueError(f"{what} has the key {key!r}, but the space has only {columns}")
    others = per_variable(what, layout.space, nested or MISSING, MISSING)
    by_slot = [row.get(column, other) for column, other in zip(columns, others, strict=True)]
    return Entries(by_slot, is_from_table=True)


def per_variable(
    name: str, space: Any, given: Any, missing: Any = None, *, is_prefix: bool = False
) -> list[Any]:
    """The entry of `given` for each variable of the space, in pytree order; `missing` if it is left out.

    With `is_prefix`, one number in place of a subtree holds for all its variables, as in `vmap`'s `in_axes`.
    """
    if given is missing or (is_prefix and is_one_number(given)):
        return [given] * len(jax.tree.leaves(space))
    if space is None:
        return []
    with contextlib.suppress(TypeError, ValueError):  # the very same structure, whatever its kinds of node
        structure: Any = jax.tree.structure(space)
        return structure.flatten_up_to(given)
    if missing is MISSING and is_blank(given):  # as for a whole branch that was not chosen
        return [missing] * len(jax.tree.leaves(space))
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
        for leaf in per_variable(
            name + jax.tree_util.keystr(path), child, entry, missing, is_prefix=is_prefix
        )
    ]


def is_one_number(given: Any) -> bool:
    """Whether it is a scalar, which may be traced, and so neither a container nor an array of several."""
    return jax.tree_util.all_leaves([given]) and np.ndim(given) == 0


def _by_key(name: str, steps: list[Any], given: Mapping, missing: Any) -> list[Any]:
    """The entries for a dict's keys or a record's fields; the sorted order of a dict would mix fields up."""
    if not all(isinstance(step, jax.tree_util.DictKey | jax.tree_util.GetAttrKey) for step in steps):
        raise ValueError(f"{name} must have {len(steps)} entries in order, like the space, but it is a dict")
    keys = [step.key if isinstance(step, jax.tree_util.DictKey) else step.name for step in steps]
    if unknown := given.keys() - set(keys):
        raise ValueError(f"{name} has the key {min(unknown, key=str)!r}, but the space has only {keys}")
    return [given.get(key, missing) for key in keys]


def _is_row(layout: Layout, given: Any) -> bool:
    """Whether it comes from pandas with the variables' names, or has a key that only a table would have."""
    is_pandas = is_series(given) or is_data_frame(given)
    if not is_pandas and not isinstance(given, Mapping):
        return False
    keys = set(given.keys())
    outer_keys = set(_outer_keys(layout))
    if not is_pandas and keys <= outer_keys:
        return False
    if isinstance(layout.space, Categorical) and layout.space.index_of(given) is not None:
        return False  # a label that is a dict
    if isinstance(layout.space, Simplex) and keys <= set(layout.space.parts):
        return False  # a dict of shares
    columns = set(variable_columns(layout, keys))
    if is_pandas:
        return not keys.isdisjoint(columns | outer_keys)
    return any(key in columns or is_own_column(key) for key in keys - outer_keys)


def _outer_keys(layout: Layout) -> list[Any]:
    """For each variable, the key or the field of the space that it lies under; MISSING if there is none."""
    steps = [path[0] if path else None for path, _ in jax.tree.leaves_with_path(layout.space)]
    return [getattr(step, "key", getattr(step, "name", MISSING)) for step in steps]
