"""A cell of an experiment, which is one strategy on one problem, and the numbers that come out of it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from evojit.problems import Problem
from evojit.storage.files import within
from evojit.strategies.fronts import Front

TPE = "tpe"
ICATCMA_SIGMA = "1/(l+m)"
DEFAULT_START = "default"  # in a config: the `mean` or `sigma` of `minimize`, which a cell holds as None
PROBLEMS_START = "problem"  # in a cell: use the problem's `mean` or `sigma`, which is not plain data


@dataclasses.dataclass(frozen=True)
class Cell:
    """Everything that decides a cell's numbers.

    The fields that count for equality are plain data, and are stored as JSON. A user's own problem or
    strategy cannot be stored, so its digest is. `own_problem`, `own_strategy` and `inherited` are neither
    compared nor stored, and are empty in a cell that was read from a folder.
    """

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
    mean: float | dict[str, float] | str | None  # a dict holds "low" and "high"
    sigma: float | str | None
    stop_early: bool
    history: int
    data_profile: bool
    reference_point: list[float] | None = None  # of a problem with several objectives
    problem_digest: str | None = None
    strategy_digest: str | None = None

    own_problem: Problem | None = dataclasses.field(default=None, compare=False, repr=False)
    own_strategy: Any = dataclasses.field(default=None, compare=False, repr=False)  # a factory or a Strategy
    # Those of "mean" and "sigma" that come from the problem, since nothing else has set them.
    inherited: tuple[str, ...] = dataclasses.field(default=(), compare=False, repr=False)

    def plain_data(self) -> dict[str, Any]:
        """The fields that are stored."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.compare}

    def without_problem_start(self) -> "Cell":
        """This cell as older releases made it: without the `mean` or `sigma` inherited from the problem."""
        cleared: dict[str, Any] = dict.fromkeys(self.inherited)
        return dataclasses.replace(self, inherited=(), **cleared)

    @property
    def is_tpe(self) -> bool:
        """Whether it is Optuna's TPE, and not a user's strategy of that name."""
        return self.strategy == TPE and self.own_strategy is None and self.strategy_digest is None

    @property
    def n_objectives(self) -> int:
        """Those of the problem."""
        return 1 if self.reference_point is None else len(self.reference_point)


class Experiment(NamedTuple):
    """The cells of a config, or of a call of `compare`."""

    text: str | None  # of the config
    cells: list[Cell]

    @property
    def is_from_python(self) -> bool:
        """Whether it comes from a call of `compare`, and not from `evojit run`."""
        return self.text is None

    @property
    def out_option(self) -> str:
        """The option that sets the results folder, for error messages."""
        return "out=" if self.is_from_python else "--out"

    @property
    def overwrite_option(self) -> str:
        """The option that replaces existing results, for messages."""
        return "overwrite=True" if self.is_from_python else "--overwrite"


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A finished cell: the arrays of a `Result` but its state, in NumPy, with a leading axis of runs."""

    best_params: dict[str, np.ndarray]  # flat, by the names of the variables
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
