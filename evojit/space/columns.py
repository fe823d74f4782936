"""The columns of a table of trials: which of them holds each variable, and which are no variables.

The keys of a row count as columns too. A pandas table is recognised without importing pandas.
"""

from collections.abc import Collection
from typing import Any

from evojit.space.description import free_name, variable_names
from evojit.space.layout import Layout

INFO_PREFIX = "info."  # of the columns that hold a trial's `info`
DETAIL_COLUMNS = ("trial", "status", "seconds", "error")
_OUTCOME_COLUMNS = ("value", "constraints", "run", "stages")


def is_result_column(name: Any) -> bool:
    """Return whether `Result.trials` uses this name for a column that is no variable."""
    is_info = isinstance(name, str) and name.startswith(INFO_PREFIX)
    return is_info or name in _OUTCOME_COLUMNS or name in DETAIL_COLUMNS


def variable_columns(layout: Layout, available: Collection[str], reserved: Collection[str] = ()) -> list[str]:
    """Return the name of the column in which to look for each variable.

    If a variable's name clashes with another column of `Result.trials`, such as "value", its column is
    written as "params.NAME". So that name is preferred wherever the table has it.

    Args:
        available: the names of the table's columns.
        reserved: names that are known not to be a variable's column in this table.
    """
    names = variable_names(layout)
    taken = set(names)
    columns = []
    for name in names:
        prefixed = free_name(name, taken)
        columns.append(prefixed if prefixed in available or name in reserved else name)
    return columns


def is_series(value: Any) -> bool:
    """Return whether a value is a pandas Series, or behaves like one."""
    return hasattr(value, "to_dict") and getattr(value, "ndim", None) == 1


def is_data_frame(value: Any) -> bool:
    """Return whether a value is a pandas DataFrame, or behaves like one."""
    return hasattr(value, "columns") and hasattr(value, "items")
