"""A cell of an experiment, which is one strategy on one problem, and the numbers that come out of it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from evojit.storage.files import within
from evojit.strategies.fronts import Front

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
    reference_point: list[float] | None = None  # of a problem with several objectives

    @property
    def n_objectives(self) -> int:
        """Those of the problem."""
        return 1 if self.reference_point is None else len(self.reference_point)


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
    front: Front | None = None  # with several objectives, as are the next two
    hypervolume: np.ndarray | None = None
    reference_point: np.ndarray | None = None

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Flat names for the arrays, as in a cell's file."""
        arrays = {name: array for name, array in vars(self).items() if array is not None}
        groups = {"best_params": arrays.pop("best_params")}
        if "front" in arrays:
            groups["front.params"], arrays["front.values"] = arrays.pop("front")
        return {f"{name}.{kind}": own[kind] for name, own in groups.items() for kind in own} | arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Outcome":
        """The inverse of `to_arrays`."""
        names = [field.name for field in dataclasses.fields(cls)[1:] if field.default is not None]
        fields: list[Any] = [within("best_params.", arrays), *(arrays[name] for name in names)]
        if "front.values" in arrays:
            front: Any = within("front.params.", arrays), arrays["front.values"]
            fields += [Front(*front), arrays["hypervolume"], arrays["reference_point"]]
        return cls(*fields)
