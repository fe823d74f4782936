"""The logged runs of the CatMADS paper (Audet, Diouane, Hallé-Hannan, Le Digabel and Tribes, 2025)."""

import csv
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evojit.experiments.results.statistics import Yardstick
from evojit.experiments.text import ExperimentError


class Log(NamedTuple):
    """The runs of one solver on one problem, under the names that a `Result` gives them."""

    history_evaluations: np.ndarray  # (points,)
    history: np.ndarray  # (seeds, points)


class PublishedProblem(NamedTuple):
    """One problem's yardstick, with a value per seed, its budget, and the solvers' logs by name."""

    yardstick: Yardstick
    budget: int
    logs: dict[str, Log]


def read_published(folder: Path) -> dict[str, PublishedProblem]:
    """The problems, by name, of a folder that holds instances.csv and runs.csv."""
    instances = defaultdict(list)
    columns = {"problem": str, "seed": int, "n": int, "budget": int, "f0": float, "f_star": float}
    for problem, *row in _rows(folder / "instances.csv", **columns):
        instances[problem].append(row)
    improvements: dict[tuple[str, str], list[Any]] = defaultdict(list)
    columns = {"problem": str, "solver": str, "seed": int, "evaluation": int, "best_feasible_f": float}
    for problem, solver, *row in _rows(folder / "runs.csv", **columns):
        improvements[problem, solver].append(row)
    solvers = list(dict.fromkeys(solver for _, solver in improvements))

    problems = {}
    for problem, rows in instances.items():
        seeds, n_variables, budgets, f0, f_star = zip(*sorted(rows), strict=True)
        logs = {solver: _log(improvements[problem, solver], seeds, budgets[0]) for solver in solvers}
        yardstick = Yardstick(n_variables[0], np.array(f0), np.array(f_star))
        problems[problem] = PublishedProblem(yardstick, budgets[0], logs)
    return problems


def _log(improvements: list[Any], seeds: tuple[int, ...], budget: int) -> Log:
    """A run that never became feasible has no rows, and stays at +inf."""
    improvements = [row for row in improvements if row[0] in seeds and row[1] <= budget]
    counts = np.unique([budget, *(evaluation for _, evaluation, _ in improvements)])
    values = np.full((len(seeds), counts.size), np.inf)
    for seed, evaluation, value in improvements:
        values[seeds.index(seed), np.searchsorted(counts, evaluation)] = value
    return Log(counts, np.minimum.accumulate(values, axis=1))


def _rows(path: Path, **columns: Callable[[str], Any]) -> list[list[Any]]:
    if not path.is_file():
        raise ExperimentError(
            f"{path}: no such file; --published takes a folder with instances.csv and runs.csv"
        )
    with path.open(encoding="utf-8-sig", newline="") as file:
        reader = csv.DictReader(file)
        try:
            return [[convert(row[name]) for name, convert in columns.items()] for row in reader]
        except KeyError as error:
            raise ExperimentError(f"{path}: the column {error} is missing") from None
        except (TypeError, ValueError, csv.Error) as error:
            raise ExperimentError(f"{path}: line {reader.line_num} cannot be read: {error}") from None
