"""The data profiles of an experiment: which runs are compared, and against which f0 and f_star."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from evojit import problems
from evojit.experiments.cell import Cell, Outcome
from evojit.experiments.results.published import Log, PublishedProblem
from evojit.experiments.results.statistics import DataProfile, Yardstick, data_profile
from evojit.experiments.text import ExperimentError

TAUS = (1e-1, 1e-3, 1e-5)


class ClassProfiles(NamedTuple):
    """The profiles of one class of problems, by tau and then by the solver's label."""

    n_problems: int
    profiles: dict[float, dict[str, DataProfile]]


def check_published(cells: Sequence[Cell], published: dict[str, PublishedProblem]) -> None:
    """Raise unless the published yardsticks are those of these cells' problems."""
    for cell in cells:
        if not cell.data_profile:
            raise ExperimentError("--published is for a config with data_profile = true")
        if cell.problem not in published or not _is_as_published(cell):
            raise ExperimentError(f"--published has no runs on the problem {cell.problem_label!r}")


def _is_as_published(cell: Cell) -> bool:
    """Whether its problem is a built-in one, with the default options."""
    if cell.problem_digest is not None:
        return False
    defaults = problems.options(cell.problem)
    return all(defaults[name] == value for name, value in cell.problem_options.items())


def profiles_by_class(
    cells: Sequence[Cell],
    finished: Sequence[tuple[Cell, Outcome]],
    published: dict[str, PublishedProblem] | None,
) -> dict[str, ClassProfiles]:
    """The profiles in each class of problems, among the strategies that have finished all of the class.

    There are none unless the experiment has asked for them.
    """
    if not cells[0].data_profile:
        return {}
    by_class = {}
    for name, is_constrained in (("unconstrained", False), ("constrained", True)):
        members = {cell.problem_label: cell for cell in cells if bool(cell.n_constraints) == is_constrained}
        by_strategy: dict[str, list[Outcome]] = defaultdict(list)
        for cell, outcome in finished:
            if cell.problem_label in members:
                by_strategy[cell.strategy_label].append(outcome)
        complete = {label: found for label, found in by_strategy.items() if len(found) == len(members)}
        if not complete:
            continue
        if published is None:
            solvers = _against_own_runs(list(members.values()), complete)
        else:
            solvers = _against_published([published[cell.problem] for cell in members.values()], complete)
        profiles = {tau: {label: data_profile(*pair, tau) for label, pair in solvers.items()} for tau in TAUS}
        by_class[name] = ClassProfiles(len(members), profiles)
    return by_class


Solvers = dict[str, tuple[list[Any], list[Yardstick]]]


def _against_published(entries: list[PublishedProblem], outcomes: dict[str, list[Outcome]]) -> Solvers:
    """Run i is measured as the published seed i is, in turn if there are more runs, and on their budget."""
    solvers: Solvers = {}
    for label, found in outcomes.items():
        logs, yardsticks = [], []
        for entry, outcome in zip(entries, found, strict=True):
            within = outcome.history_evaluations <= entry.budget
            logs.append(Log(outcome.history_evaluations[within], outcome.history[:, within]))
            n_variables, f0, f_star = entry.yardstick
            runs = len(outcome.history)
            yardsticks.append(Yardstick(n_variables, np.resize(f0, runs), np.resize(f_star, runs)))
        solvers[label] = logs, yardsticks
    for solver in entries[0].logs:
        label = f"{solver} (published)"
        while label in solvers:
            label += "*"
        solvers[label] = [entry.logs[solver] for entry in entries], [entry.yardstick for entry in entries]
    return solvers


def _against_own_runs(cells: list[Cell], outcomes: dict[str, list[Outcome]]) -> Solvers:
    solvers: Solvers = {label: (found, []) for label, found in outcomes.items()}
    for index, cell in enumerate(cells):
        rivals = [found[index] for found in outcomes.values()]
        f0, f_star = _own_ends(rivals, cell.best_known)
        for rival, (_, yardsticks) in zip(rivals, solvers.values(), strict=True):
            yardsticks.append(Yardstick(cell.n_variables, f0[: len(rival.history)], f_star))
    return solvers


def _own_ends(rivals: list[Outcome], best_known: float | None) -> tuple[np.ndarray, float]:
    """The paper's rules. f0 is the design's best value, or else the worst of the first feasible values."""
    runs = max(len(rival.history) for rival in rivals)
    design, first_feasible = np.full(runs, np.nan), np.full(runs, -np.inf)
    f_star = np.inf if best_known is None else best_known
    for rival in rivals:
        own = slice(len(rival.history))
        design[own] = rival.design_value
        first = np.max(rival.history, axis=1, where=np.isfinite(rival.history), initial=-np.inf)
        first_feasible[own] = np.maximum(first_feasible[own], first)
        f_star = min(f_star, float(rival.history.min()))
    return np.maximum(np.where(np.isfinite(design), design, first_feasible), f_star), f_star
