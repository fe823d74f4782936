"""The tables of an experiment, for the terminal and as CSV files."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from evojit.experiments.cell import Cell, CellResult
from evojit.experiments.results.profiles import TAUS, ClassProfiles
from evojit.experiments.results.statistics import quartiles, wilson_interval
from evojit.experiments.text import csv_bytes, table

Finished = Sequence[tuple[Cell, CellResult]]

_QUARTILES = ("q25", "median", "q75")


def summary(cell: Cell, result: CellResult) -> dict[str, Any]:
    """Return a cell's row of summary.csv. A statistic that does not apply to the cell is None.

    The columns for the hypervolume are there only if the cell has several objectives.
    """
    to_target = result.evaluations_to_target[result.evaluations_to_target >= 0]
    is_feasible = result.violation == 0
    has_one_objective = result.hypervolume is None
    best_values = np.where(is_feasible, result.best_value, np.inf) if has_one_objective else None
    row = {
        "cell": cell.number,
        "problem": cell.problem_label,
        "strategy": cell.strategy_label,
        "runs": cell.runs,
        "max_evaluations": cell.max_evaluations,
        **_success_columns(cell, n_successes=to_target.size),
        **_quartile_columns("evaluations_to_target", to_target if to_target.size else None),
        **_quartile_columns("best_value", best_values),
        "feasible": int(is_feasible.sum()),
        "evaluations_median": float(np.median(result.evaluations)),
    }
    return row if has_one_objective else row | _quartile_columns("hypervolume", result.hypervolume)


def _success_columns(cell: Cell, n_successes: int) -> dict[str, Any]:
    """Return the count, the rate and the 95% interval of the runs that reached the target, if any is set."""
    low, high = wilson_interval(n_successes, cell.runs)
    columns = {
        "successes": n_successes,
        "success_rate": n_successes / cell.runs,
        "success_low": low,
        "success_high": high,
    }
    return dict.fromkeys(columns) if cell.target is None else columns


def _quartile_columns(prefix: str, values: np.ndarray | None) -> dict[str, Any]:
    names = [f"{prefix}_{quartile}" for quartile in _QUARTILES]
    if values is None:
        return dict.fromkeys(names)
    return dict(zip(names, quartiles(values).tolist(), strict=True))


def main_table(finished: Finished, by_class: dict[str, ClassProfiles]) -> str:
    """Return the table of data profiles if there are any, or else the summary table."""
    return profile_table(by_class) if by_class else summary_table(finished)


def summary_table(finished: Finished) -> str:
    """Return a table with a line for each cell. A column that applies to no cell is left out."""
    lines = [_line(cell, summary(cell, result)) for cell, result in finished]
    header = [name for name in lines[0] if any(line[name] is not None for line in lines)]
    return table(header, [[line[name] or "-" for name in header] for line in lines], n_names=3)


def profile_table(by_class: dict[str, ClassProfiles]) -> str:
    """Return a table of the percent of instances solved within the budget, by solver, class and tau."""
    labels = dict.fromkeys(label for entry in by_class.values() for label in entry.profiles[TAUS[0]])
    header = ["solver", *(f"{entry.n_problems} {name}" for name, entry in by_class.items())]
    rows = [[label, *(_solved_text(entry, label) for entry in by_class.values())] for label in labels]
    title = "Percent of instances solved, for tau = " + " / ".join(map(tau_text, TAUS))
    return f"{title}\n{table(header, rows, n_names=1)}"


def tau_text(tau: float) -> str:
    """Return tau in a form such as "1e-3"."""
    return np.format_float_scientific(tau, trim="-", exp_digits=1)


def csv_files(finished: Finished, by_class: dict[str, ClassProfiles]) -> dict[str, bytes]:
    """Return the content of each CSV file, by the file's name."""
    files = {"summary.csv": _summary_csv(finished), "runs.csv": _runs_csv(finished)}
    if by_class:
        header = ["class", "tau", "solver", "budget", "share"]
        files["data-profile.csv"] = csv_bytes(header, _profile_rows(by_class))
    return files


def _summary_csv(finished: Finished) -> bytes:
    summaries = [summary(cell, result) for cell, result in finished]
    header = list(dict.fromkeys(name for row in summaries for name in row))
    return csv_bytes(header, ([row.get(name) for name in header] for row in summaries))


def _runs_csv(finished: Finished) -> bytes:
    names = ["best_value", "violation", "evaluations", "evaluations_to_target"]
    if any(cell.n_objectives > 1 for cell, _ in finished):
        names.append("hypervolume")
    return csv_bytes(["cell", "problem", "strategy", "run", *names], _run_rows(finished, names))


def _run_rows(finished: Finished, names: list[str]) -> Iterator[tuple[Any, ...]]:
    for cell, result in finished:
        columns = [_column(result, name) for name in names]
        for run, numbers in enumerate(zip(*columns, strict=True)):
            yield cell.number, cell.problem_label, cell.strategy_label, run, *numbers


def _profile_rows(by_class: dict[str, ClassProfiles]) -> Iterator[tuple[Any, ...]]:
    for class_name, of_class in by_class.items():
        for tau, by_label in of_class.profiles.items():
            for label, profile in by_label.items():
                for budget, share in zip(profile.budgets, profile.shares, strict=True):
                    yield class_name, tau, label, float(budget), float(share)


def _column(result: CellResult, name: str) -> list[Any]:
    """Return a field's number for each run, or None for each if the field is not one number per run."""
    array = getattr(result, name)
    return array.tolist() if np.ndim(array) == 1 else [None] * len(result.violation)


def _line(cell: Cell, row: dict[str, Any]) -> dict[str, str | None]:
    """Format a cell's `summary` for the terminal. A column that does not apply to the cell is None."""
    success = None
    to_target = None
    if cell.target is not None:
        success = f"{row['success_rate']:.1%} ({row['success_low']:.1%}-{row['success_high']:.1%})"
        median_to_target = row["evaluations_to_target_median"]
        to_target = "-" if median_to_target is None else f"{median_to_target:,.0f}"
    has_several = cell.n_objectives > 1
    measure = "hypervolume" if has_several else "best_value"
    lower, median, upper = (row[f"{measure}_{quartile}"] for quartile in _QUARTILES)
    return {
        "cell": str(cell.number),
        "problem": cell.problem_label,
        "strategy": cell.strategy_label,
        "runs": f"{cell.runs:,}",
        "success (95% interval)": success,
        "evaluations to target": to_target,
        "feasible": f"{row['feasible']:,}" if cell.n_constraints else None,
        "median best value": None if has_several else f"{median:.4g}",
        "median hypervolume": f"{median:.4g}" if has_several else None,
        "quartiles": f"{lower:.4g} to {upper:.4g}",
    }


def _solved_text(of_class: ClassProfiles, label: str) -> str:
    if label not in of_class.profiles[TAUS[0]]:
        return "-"
    return " / ".join(f"{100 * of_class.profiles[tau][label].shares[-1]:6.2f}" for tau in TAUS)
