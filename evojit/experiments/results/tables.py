"""The tables of an experiment, for the terminal and as CSV files."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from evojit.experiments.cell import Cell, Outcome
from evojit.experiments.results.profiles import TAUS, ClassProfiles
from evojit.experiments.results.statistics import quartiles, wilson_interval
from evojit.experiments.text import csv_bytes, table

Finished = Sequence[tuple[Cell, Outcome]]

_QUARTILES = ("q25", "median", "q75")


def summary(cell: Cell, outcome: Outcome) -> dict[str, Any]:
    """A row of summary.csv. What does not apply is None."""
    reached = outcome.evaluations_to_target[outcome.evaluations_to_target >= 0]
    success = (reached.size, reached.size / cell.runs, *wilson_interval(reached.size, cell.runs))
    to_target = quartiles(reached).tolist() if reached.size else [None] * 3
    values, volumes = [None] * 3, {}
    if outcome.hypervolume is None:
        values = quartiles(np.where(outcome.violation == 0, outcome.best_value, np.inf)).tolist()
    else:
        volumes = dict(zip(_QUARTILES, quartiles(outcome.hypervolume).tolist(), strict=True))
    names = "successes", "success_rate", "success_low", "success_high"
    return {
        "cell": cell.number,
        "problem": cell.problem_label,
        "strategy": cell.strategy_label,
        "runs": cell.runs,
        "max_evaluations": cell.max_evaluations,
        **{name: None if cell.target is None else entry for name, entry in zip(names, success, strict=True)},
        **{f"evaluations_to_target_{name}": entry for name, entry in zip(_QUARTILES, to_target, strict=True)},
        **{f"best_value_{name}": entry for name, entry in zip(_QUARTILES, values, strict=True)},
        "feasible": int((outcome.violation == 0).sum()),
        "evaluations_median": float(np.median(outcome.evaluations)),
        **{f"hypervolume_{name}": entry for name, entry in volumes.items()},
    }


def main_table(finished: Finished, by_class: dict[str, ClassProfiles]) -> str:
    """The table of data profiles if there are any, or else the summary table."""
    return profile_table(by_class) if by_class else summary_table(finished)


def summary_table(finished: Finished) -> str:
    """A line for each cell, without the columns that no cell has."""
    lines = [_line(cell, summary(cell, outcome)) for cell, outcome in finished]
    header = [name for name in lines[0] if any(line[name] is not None for line in lines)]
    return table(header, [[line[name] or "-" for name in header] for line in lines], n_names=3)


def profile_table(by_class: dict[str, ClassProfiles]) -> str:
    """The percent of instances solved within the budget, for each solver, class and tau."""
    labels = dict.fromkeys(label for entry in by_class.values() for label in entry.profiles[TAUS[0]])
    header = ["solver", *(f"{entry.n_problems} {name}" for name, entry in by_class.items())]
    rows = [[label, *(_shares(entry, label) for entry in by_class.values())] for label in labels]
    title = "Percent of instances solved, for tau = " + " / ".join(map(tau_text, TAUS))
    return f"{title}\n{table(header, rows, n_names=1)}"


def tau_text(tau: float) -> str:
    """As 1e-3."""
    return np.format_float_scientific(tau, trim="-", exp_digits=1)


def csv_files(finished: Finished, by_class: dict[str, ClassProfiles]) -> dict[str, bytes]:
    """The content of each CSV file, by name."""
    summaries = [summary(*pair) for pair in finished]
    columns = ["best_value", "violation", "evaluations", "evaluations_to_target"]
    columns += ["hypervolume"] * any(cell.n_objectives > 1 for cell, _ in finished)
    runs = itertools.chain.from_iterable(
        (
            (cell.number, cell.problem_label, cell.strategy_label, run, *numbers)
            for run, numbers in enumerate(zip(*(_column(outcome, c) for c in columns), strict=True))
        )
        for cell, outcome in finished
    )
    header = list(dict.fromkeys(name for row in summaries for name in row))
    files = {
        "summary.csv": csv_bytes(header, (list(map(row.get, header)) for row in summaries)),
        "runs.csv": csv_bytes(["cell", "problem", "strategy", "run", *columns], runs),
    }
    if by_class:
        steps = (
            (name, tau, label, float(budget), float(share))
            for name, entry in by_class.items()
            for tau, by_label in entry.profiles.items()
            for label, profile in by_label.items()
            for budget, share in zip(*profile, strict=True)
        )
        files["data-profile.csv"] = csv_bytes(["class", "tau", "solver", "budget", "share"], steps)
    return files


def _column(outcome: Outcome, name: str) -> list[Any]:
    """A number for each run, or None where there is no one number."""
    array = getattr(outcome, name)
    return array.tolist() if np.ndim(array) == 1 else [None] * len(outcome.violation)


def _line(cell: Cell, row: dict[str, Any]) -> dict[str, str | None]:
    has_target, median = cell.target is not None, row["evaluations_to_target_median"]
    low, high = row["success_low"], row["success_high"]
    has_several = cell.n_objectives > 1
    lower, middle, upper = (row[f"{'hypervolume' if has_several else 'best_value'}_{q}"] for q in _QUARTILES)
    return {
        "cell": str(cell.number),
        "problem": cell.problem_label,
        "strategy": cell.strategy_label,
        "runs": f"{cell.runs:,}",
        "success (95% interval)": f"{row['success_rate']:.1%} ({low:.1%}-{high:.1%})" if has_target else None,
        "evaluations to target": None if not has_target else "-" if median is None else f"{median:,.0f}",
        "feasible": f"{row['feasible']:,}" if cell.n_constraints else None,
        "median best value": None if has_several else f"{middle:.4g}",
        "median hypervolume": f"{middle:.4g}" if has_several else None,
        "quartiles": f"{lower:.4g} to {upper:.4g}",
    }


def _shares(of_class: ClassProfiles, label: str) -> str:
    if label not in of_class.profiles[TAUS[0]]:
        return "-"
    return " / ".join(f"{100 * of_class.profiles[tau][label].shares[-1]:6.2f}" for tau in TAUS)
