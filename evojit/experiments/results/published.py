"""Reads the logged runs of the CatMADS paper (Audet, Diouane, Hallé-Hannan, Le Digabel and Tribes, 2025)."""

import csv
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evojit.experiments.results.statistics import Yardstick
from evojit.experiments.text import ExperimentError


class SolverLog(NamedTuple):
    """The runs of one solver on one problem, under the names that a `Result` gives them."""

    history_evaluations: np.ndarray  # (points,)
    history: np.ndarray  # (seeds, points)


class PublishedProblem(NamedTuple):
    """One problem's yardstick, which has an f0 and an f_star per seed, its budget, and the logs by solver."""

    yardstick: Yardstick
    budget: int
    logs: dict[str, SolverLog]


class _Improvement(NamedTuple):
    """A row of runs.csv, which says that a run found a better feasible value."""

    seed: int
    evaluation: int
    value: float


def read_published(folder: Path, option: str = "--published") -> dict[str, PublishedProblem]:
    """Read a folder that holds instances.csv and runs.csv, and return its problems by name.

    `option` is how the user gave the folder, for error messages.
    """
    for path in (folder / "instances.csv", folder / "runs.csv"):
        if not path.is_file():
            raise ExperimentError(
                f"{path}: no such file; {option} takes a folder with instances.csv and runs.csv"
            )

    instances = defaultdict(list)
    columns = {"problem": str, "seed": int, "n": int, "budget": int, "f0": float, "f_star": float}
    for problem, *row in _read_columns(folder / "instances.csv", **columns):
        instances[problem].append(row)
    improvements: dict[tuple[str, str], list[_Improvement]] = defaultdict(list)
    columns = {"problem": str, "solver": str, "seed": int, "evaluation": int, "best_feasible_f": float}
    for problem, solver, *row in _read_columns(folder / "runs.csv", **columns):
        improvements[problem, solver].append(_Improvement(*row))
    solvers = list(dict.fromkeys(solver for _, solver in improvements))

    problems = {}
    for problem, rows in instances.items():
        seeds, n_variables, budgets, f0, f_star = zip(*sorted(rows), strict=True)
        logs = {solver: _log(improvements[problem, solver], seeds, budgets[0]) for solver in solvers}
        yardstick = Yardstick(n_variables[0], np.array(f0), np.array(f_star))
        problems[problem] = PublishedProblem(yardstick, budgets[0], logs)
    return problems


def _log(improvements: list[_Improvement], seeds: tuple[int, ...], budget: int) -> SolverLog:
    """Turn improvements into histories. A run that never became feasible has none, and stays at +inf."""
    counted = [row for row in improvements if row.seed in seeds and row.evaluation <= budget]
    counts = np.unique([budget, *(row.evaluation for row in counted)])
    values = np.full((len(seeds), counts.size), np.inf)
    for row in counted:
        values[seeds.index(row.seed), np.searchsorted(counts, row.evaluation)] = row.value
    return SolverLog(counts, np.minimum.accumulate(values, axis=1))


def _read_columns(path: Path, **columns: Callable[[str], Any]) -> list[list[Any]]:
    """Return the named columns of each row of a CSV file, each converted by the function given for it."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        reader = csv.DictReader(file)
        try:
            return [[convert(row[name]) for name, convert in columns.items()] for row in reader]
        except KeyError as error:
            raise ExperimentError(f"{path}: the column {error} is missing") from None
        except (TypeError, ValueError, csv.Error) as error:
            raise ExperimentError(f"{path}: line {reader.line_num} cannot be read: {error}") from None
