"""Computes the data profiles of an experiment. It decides which runs are compared, and against what.

A *solver* is a strategy of the experiment, or one from the published logs. The problems fall into two
*classes*, unconstrained and constrained, and each class has its own profiles. `statistics.data_profile`
defines f0, f_star and tau.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evojit import problems
from evojit.experiments.cell import Cell, CellResult
from evojit.experiments.results.published import PublishedProblem, SolverLog
from evojit.experiments.results.statistics import DataProfile, Yardstick, data_profile
from evojit.experiments.text import ExperimentError

TAUS = (1e-1, 1e-3, 1e-5)  # the accuracies for which profiles are reported


class ClassProfiles(NamedTuple):
    """The profiles of one class of problems, by tau and then by the solver's label."""

    n_problems: int
    profiles: dict[float, dict[str, DataProfile]]


class _SolverRuns(NamedTuple):
    """What a data profile needs of one solver. Both lists have an entry for each problem."""

    results: Sequence[CellResult | SolverLog]
    yardsticks: list[Yardstick]


def check_published(
    cells: Sequence[Cell], published: dict[str, PublishedProblem], *, is_from_python: bool = False
) -> None:
    """Raise unless every cell asks for data profiles, and has a problem that the published logs cover.

    The error names the arguments of `compare` if `is_from_python`, and otherwise those of the command.
    """
    option = "published=" if is_from_python else "--published"
    requirement = "needs data_profile=True" if is_from_python else "is for a config with data_profile = true"
    for cell in cells:
        if not cell.data_profile:
            raise ExperimentError(f"{option} {requirement}")
        if cell.problem not in published or not _is_as_published(cell):
            raise ExperimentError(f"{option} has no runs on the problem {cell.problem_label!r}")


def _is_as_published(cell: Cell) -> bool:
    """Return whether the cell's problem is a built-in one with its default options."""
    if cell.problem_digest is not None:
        return False
    defaults = problems.options(cell.problem)
    return all(defaults[name] == value for name, value in cell.problem_options.items())


def profiles_by_class(
    cells: Sequence[Cell],
    finished: Sequence[tuple[Cell, CellResult]],
    published: dict[str, PublishedProblem] | None,
) -> dict[str, ClassProfiles]:
    """Return the profiles of each class of problems, by the name of the class.

    A strategy appears in a class only when it has finished all problems of that class. The result is empty
    unless the experiment has `data_profile` set.
    """
    if not cells[0].data_profile:
        return {}
    by_class = {}
    for name, is_constrained in (("unconstrained", False), ("constrained", True)):
        members = {cell.problem_label: cell for cell in cells if bool(cell.n_constraints) == is_constrained}
        by_strategy: dict[str, list[CellResult]] = defaultdict(list)
        for cell, result in finished:
            if cell.problem_label in members:
                by_strategy[cell.strategy_label].append(result)
        complete = {label: results for label, results in by_strategy.items() if len(results) == len(members)}
        if not complete:
            continue
        if published is None:
            solvers = _against_own_runs(list(members.values()), complete)
        else:
            solvers = _against_published([published[cell.problem] for cell in members.values()], complete)
        profiles = {
            tau: {label: data_profile(runs.results, runs.yardsticks, tau) for label, runs in solvers.items()}
            for tau in TAUS
        }
        by_class[name] = ClassProfiles(len(members), profiles)
    return by_class


def _against_published(
    published: list[PublishedProblem], by_strategy: dict[str, list[CellResult]]
) -> dict[str, _SolverRuns]:
    """Give our runs the published yardsticks and budgets, and add the published solvers.

    Run i gets the f0 and f_star of the i-th published seed. With more runs than seeds, the seeds repeat.
    """
    solvers = {}
    for label, results in by_strategy.items():
        logs = []
        yardsticks = []
        for problem, result in zip(published, results, strict=True):
            is_in_budget = result.history_evaluations <= problem.budget
            logs.append(SolverLog(result.history_evaluations[is_in_budget], result.history[:, is_in_budget]))
            n_variables, f0, f_star = problem.yardstick
            n_runs = len(result.history)
            yardsticks.append(Yardstick(n_variables, np.resize(f0, n_runs), np.resize(f_star, n_runs)))
        solvers[label] = _SolverRuns(logs, yardsticks)

    published_yardsticks = [problem.yardstick for problem in published]
    for solver in published[0].logs:
        label = f"{solver} (published)"
        while label in solvers:
            label += "*"
        solvers[label] = _SolverRuns([problem.logs[solver] for problem in published], published_yardsticks)
    return solvers


def _against_own_runs(cells: list[Cell], by_strategy: dict[str, list[CellResult]]) -> dict[str, _SolverRuns]:
    """Give our runs yardsticks that come from the runs themselves. `cells` has one cell for each problem."""
    solvers = {label: _SolverRuns(results, []) for label, results in by_strategy.items()}
    for index, cell in enumerate(cells):
        on_problem = {label: results[index] for label, results in by_strategy.items()}
        f0, f_star = _f0_and_f_star(list(on_problem.values()), cell.best_known)
        for label, result in on_problem.items():
            n_runs = len(result.history)
            solvers[label].yardsticks.append(Yardstick(cell.n_variables, f0[:n_runs], f_star))
    return solvers


def _f0_and_f_star(results: list[CellResult], best_known: float | None) -> tuple[np.ndarray, float]:
    """Return each run's f0, and f_star, from all strategies' results on one problem.

    The rules are those of the CatMADS paper. f_star is the best value that is known or that any run found.
    f0 is the best value of the run's random design. Without a design, it is the worst of the strategies'
    first feasible values in that run. It is never below f_star.
    """
    n_runs = max(len(result.history) for result in results)
    design_best = np.full(n_runs, np.nan)
    worst_first_feasible = np.full(n_runs, -np.inf)
    f_star = np.inf if best_known is None else best_known
    for result in results:
        runs = slice(len(result.history))
        design_best[runs] = result.design_value
        # A history never rises, so its largest finite value is its first feasible one.
        first_feasible = np.max(result.history, axis=1, where=np.isfinite(result.history), initial=-np.inf)
        worst_first_feasible[runs] = np.maximum(worst_first_feasible[runs], first_feasible)
        f_star = min(f_star, float(result.history.min()))
    f0 = np.where(np.isfinite(design_best), design_best, worst_first_feasible)
    return np.maximum(f0, f_star), f_star
