"""A cell of an experiment, which is one strategy on one problem, and the numbers that come out of it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

TPE = "tpe"
ICATCMA_SIGMA = "1/(l+m)"


@dataclasses.dataclass(frozen=True)
class Cell:
    """Everything that decides a cell's numbers, as plain data that JSON can hold."""

    number: int  # from 1, in the order of the config; it names the cell's files
    problem: str
    problem_label: str
    problem_options: dict[str, Any]
    n_variables: int
    n_constraints: int
    best_known: float | None
    strategy: str
    strategy_label: str
    strategy_options: dict[str, Any]
    restarts: bool
    runs: int
    seed: int
    precision: str
    max_evaluations: int
    target: float | None
    mean: float | dict[str, float] | None  # a dict holds "low" and "high"
    sigma: float | str | None
    stop_early: bool
    history: int
    data_profile: bool


class Experiment(NamedTuple):
    """A config's text and its cells."""

    text: str
    cells: list[Cell]


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A finished cell: the arrays of a `Result` but its state, in NumPy, with a leading axis of runs."""

    best_params: dict[str, np.ndarray]
    best_value: np.ndarray
    violation: np.ndarray
    evaluations: np.ndarray
    evaluations_to_target: np.ndarray
    history: np.ndarray  # (runs, points)
    history_evaluations: np.ndarray  # (points,)
    design_value: np.ndarray  # the best value of a random design, for data profiles; NaN without one

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Flat names for the arrays, as in a cell's file."""
        arrays = dict(vars(self))
        return {f"best_params.{kind}": array for kind, array in arrays.pop("best_params").items()} | arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Outcome":
        """The inverse of `to_arrays`."""
        prefix = "best_params."
        params = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
        return cls(params, *(arrays[field.name] for field in dataclasses.fields(cls)[1:]))
