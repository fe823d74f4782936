"""The recorded evaluations of a result as a table, for `Result.trials` and its plots."""

from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.space import Layout
from evojit.space.conversion import plain_leaf


class Column(NamedTuple):
    """One variable's values in every evaluation of a record."""

    slot: Any
    leaf: np.ndarray  # with indices for categories
    is_active: np.ndarray


def columns(layout: Layout, record: Any) -> dict[str, list[Any]]:
    """The evaluations of each run, in plain Python values."""
    variables, table = variables_of(layout, record), {}
    for name, (slot, leaf, is_active) in variables.items():
        entries = plain_leaf(slot.name, slot.variable, leaf)
        table[name] = [entry if own else None for entry, own in zip(entries, is_active, strict=True)]
    return table | {name: array.tolist() for name, array in outcomes_of(record).items()}


def outcomes_of(record: Any) -> dict[str, np.ndarray]:
    """The columns "value" and, where they apply, "constraints" and "run"."""
    is_real = _is_real(record)
    table = {"value": np.asarray(record.values)[is_real]}
    if np.shape(record.constraints)[-1]:
        table["constraints"] = np.asarray(record.constraints)[is_real]
    if is_real.ndim > 1:
        table["run"] = np.nonzero(is_real.reshape(np.size(record.length), -1))[0]
    return table


def variables_of(layout: Layout, record: Any) -> dict[str, Column]:
    """The other columns. A nested variable is named by its path, joined with dots."""
    is_real, taken, variables = _is_real(record), outcomes_of(record), {}
    paths = [path for path, _ in jax.tree.leaves_with_path(record.params)]
    leaves = [np.asarray(leaf)[is_real] for leaf in jax.tree.leaves(record.params)]
    for slot, path, leaf, is_active in zip(
        layout.slots, paths, leaves, layout.active_slots(leaves), strict=True
    ):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        while name in taken or name in variables:
            name = f"params.{name}"
        variables[name] = Column(slot, leaf, np.broadcast_to(is_active, len(leaf)))
    return variables


def _is_real(record: Any) -> np.ndarray:
    return np.arange(np.shape(record.constraints)[-2]) < np.asarray(record.length)[..., None]
