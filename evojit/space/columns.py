"""Which column of a table of trials, or which key of one of its rows, holds each variable."""

from collections.abc import Collection
from typing import Any

from evojit.space.description import free_name, variable_names
from evojit.space.layout import Layout

INFO_PREFIX = "info."
DETAIL_COLUMNS = ("trial", "status", "seconds", "error")
_OUTCOME_COLUMNS = ("value", "constraints", "run", "stages")


def is_own_column(name: Any) -> bool:
    """Whether `Result.trials` gives this name to a column that is no variable."""
    is_info = isinstance(name, str) and name.startswith(INFO_PREFIX)
    return is_info or name in _OUTCOME_COLUMNS or name in DETAIL_COLUMNS


def variable_columns(layout: Layout, available: Collection[str], reserved: Collection[str] = ()) -> list[str]:
    """The name under which to look for each variable, given the names that a table has.

    A variable whose name clashes with one of our own columns is written as "params.NAME", so that name comes
    first. A `reserved` name is known not to be a variable's.
    """
    names = variable_names(layout)
    taken = set(names)
    columns = []
    for name in names:
        prefixed = free_name(name, taken)
        columns.append(prefixed if prefixed in available or name in reserved else name)
    return columns


def is_series(value: Any) -> bool:
    """Whether this is a pandas Series, or like one. pandas is never imported."""
    return hasattr(value, "to_dict") and getattr(value, "ndim", None) == 1


def is_data_frame(value: Any) -> bool:
    """Whether this is a pandas DataFrame, or like one."""
    return hasattr(value, "columns") and hasattr(value, "items")
