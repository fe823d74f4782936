"""Reads the earlier trials that `warm_start=` gives: a `Result`, a checkpoint folder or a table."""

import itertools
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from evojit.running.allowed import Allowed
from evojit.running.display.table import columns
from evojit.running.result import Log, Result
from evojit.running.tables.rows import TableTrials, as_table, read_table
from evojit.space import Layout, Params
from evojit.space.columns import variable_columns
from evojit.space.description import confusable_variable, describe, warn_of_nameless_labels
from evojit.storage.files import user_path
from evojit.storage.reading import OPEN_WITH_OWN_SPACE, SEARCH_FILE_NAMES, read_search
from evojit.storage.trials import is_failure

_USER_STACK_LEVEL = 5  # the stack level of the user's call, from `read_warm_start`


def read_warm_start(
    source: Any,
    layout: Layout,
    maximize: tuple[bool, ...],
    n_constraints: int,
    has_data_per_run: bool,
    allowed: Allowed | None,
) -> TableTrials | None:
    """Return the finished trials that lie within the space and are allowed, or None if there are none.

    The values keep the objective's own sign, so those of a maximised objective are not negated.
    """
    table = _table_of(source, layout, maximize, n_constraints > 0)
    if has_data_per_run and _has_several_runs(table, layout):
        raise ValueError(
            "warm_start has the trials of several runs, and every run would learn from all of them. But with "
            "per_run= a value holds for one run alone; give each run a call of its own"
        )
    rows = read_table(table, layout, len(maximize), n_constraints)
    if rows.outside:
        total = rows.outside + len(rows.values)
        warnings.warn(
            f"{rows.outside:,} of the {total:,} trials of warm_start lie outside the space, and are left "
            f"out: {rows.example}",
            stacklevel=_USER_STACK_LEVEL,
        )
    kept = rows if allowed is None or not len(rows.values) else _without_forbidden(rows, allowed)
    return _with_failures_marked(kept, maximize) if len(kept.values) else None


def n_distinct_points(rows: TableTrials | None) -> int:
    """Return the number of different points among the rows."""
    return 0 if rows is None else len(np.unique(_as_matrix(rows.params, len(rows.values)), axis=0))


def is_among(point: Params, rows: TableTrials) -> bool:
    """Return whether some row has exactly this point."""
    return bool((_as_matrix(rows.params, len(rows.values)) == _as_matrix(point, 1)).all(axis=1).any())


def _as_matrix(params: Params, count: int) -> np.ndarray:
    return np.concatenate([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(params)], axis=1)


def _table_of(source: Any, layout: Layout, maximize: tuple[bool, ...], has_constraints: bool) -> Any:
    """Convert a `Result` or a checkpoint to a dict of columns. Any other source is a table already."""
    if isinstance(source, Result):
        if source._record is None and has_constraints:
            raise ValueError("the result in warm_start lacks its constraints' values; it needs record=True")
        _warn_of_other_directions(np.ravel(source._maximize).tolist(), maximize)
        if source._record is None:
            return _best_points_of(source)
        return _without_repeated_earlier(source.trials(details=True), np.ndim(source.violation) > 0)
    if isinstance(source, str | os.PathLike):
        source = user_path(source)
    if isinstance(source, Path) and _is_a_search(source):
        search = read_search(source, layout, or_best=True)
        _warn_of_other_directions(search.maximize, maximize)
        if name := confusable_variable(search.space, describe(layout)):
            raise ValueError(
                f"some labels of {name!r} print alike, and are not those of {source} in the same order, so "
                f"its trials cannot be matched with them. {OPEN_WITH_OWN_SPACE}"
            )
        return _without_repeated_earlier(search.table.columns(), search.table.is_batch)
    warn_of_nameless_labels(layout)  # A table may hold only the text of a label.
    return source


def _without_forbidden(rows: TableTrials, allowed: Allowed) -> TableTrials:
    """Drop the rows for which the user's `allowed` is false, with a warning."""
    is_kept = allowed.of_leaves(jax.tree.leaves(rows.params))
    if not is_kept.all():
        warnings.warn(
            f"allowed is false for {np.sum(~is_kept):,} of the {is_kept.size:,} trials of warm_start, "
            "which are left out",
            stacklevel=_USER_STACK_LEVEL + 1,
        )
    return rows._replace(
        params=jax.tree.map(lambda leaf: leaf[is_kept], rows.params),
        values=rows.values[is_kept],
        constraints=rows.constraints[is_kept],
        notes=list(itertools.compress(rows.notes, is_kept)),
    )


def _is_a_search(path: Path) -> bool:
    return path.is_dir() or path.name in SEARCH_FILE_NAMES


def _warn_of_other_directions(earlier: list[bool], current: tuple[bool, ...]) -> None:
    """Warn if the earlier search had another `maximize=`.

    That is allowed, since the values keep their sign, but it is usually a mistake.
    """
    is_all_minimised = not any(earlier) and not any(current)  # then the lengths need not agree
    if not is_all_minimised and tuple(earlier) != current:
        warnings.warn(
            "the search of warm_start had another maximize=, so its best trials are the worst here",
            stacklevel=_USER_STACK_LEVEL + 2,
        )


def _best_points_of(result: Result) -> dict[str, list[Any]]:
    """Return the only trials that a result without a record has: each run's front or best point."""
    n_run_axes = np.ndim(result.violation)
    if result.front is None:
        best = result.best_params, result.best_value
        params, values = jax.tree.map(lambda leaf: np.expand_dims(leaf, n_run_axes), best)
        lengths = np.isfinite(values).sum(axis=-1)
    else:
        params, values = jax.device_get(result.front)
        lengths = np.isfinite(values[..., 0]).sum(axis=-1)
    no_constraints = np.zeros((*values.shape[: n_run_axes + 1], 0))
    return columns(result._layout, Log(params, values, no_constraints, lengths))


def _without_repeated_earlier(table: dict[str, list[Any]], is_batch: bool) -> dict[str, list[Any]]:
    """Keep the "earlier" trials of a batch only in run 0, since every run has the same ones."""
    if not is_batch:
        return table
    is_kept = [
        run == 0 or status != "earlier" for run, status in zip(table["run"], table["status"], strict=True)
    ]
    return {name: list(itertools.compress(column, is_kept)) for name, column in table.items()}


def _has_several_runs(source: Any, layout: Layout) -> bool:
    by_name = as_table(source, layout).columns
    has_run_column = "run" in by_name and "run" not in variable_columns(layout, by_name)
    return has_run_column and len(set(map(str, by_name["run"]))) > 1


def _with_failures_marked(rows: TableTrials, maximize: tuple[bool, ...]) -> TableTrials:
    """Set all the values of each failed trial to NaN, as a `Result` has them."""
    outcomes = zip(rows.values.tolist(), rows.constraints.tolist(), strict=True)
    has_failed = np.array([is_failure(values, constraints, maximize) for values, constraints in outcomes])
    return rows._replace(values=np.where(has_failed[:, None], np.nan, rows.values))
