"""The records of an experiment: a `Cell`, which is one strategy on one problem, and its `CellResult`."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from evojit.problems import Problem
from evojit.storage.files import within
from evojit.strategies.fronts import Front

TPE = "tpe"  # the name of Optuna's TPE among the strategies
ICATCMA_SIGMA = "1/(l+m)"  # the ICatCMA paper's rule, for a Gaussian over l numbers and m categoricals
DEFAULT_START = "default"  # in a config: the `mean` or `sigma` of `minimize`, which a cell holds as None
PROBLEMS_START = "problem"  # in a cell: use the problem's `mean` or `sigma`, which is not plain data


@dataclasses.dataclass(frozen=True)
class Cell:
    """One strategy on one problem, with every setting that affects the results.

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
    # Which of "mean" and "sigma" come from the problem, because the config does not set them.
    inherited: tuple[str, ...] = dataclasses.field(default=(), compare=False, repr=False)

    def plain_data(self) -> dict[str, Any]:
        """Return the fields that are stored as JSON, by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.compare}

    def without_problem_start(self) -> "Cell":
        """Return this cell as older releases made it, without a `mean` or `sigma` from the problem."""
        cleared: dict[str, Any] = dict.fromkeys(self.inherited)
        return dataclasses.replace(self, inherited=(), **cleared)

    @property
    def is_tpe(self) -> bool:
        """Whether the strategy is Optuna's TPE, and not a user's strategy of that name."""
        return self.strategy == TPE and self.own_strategy is None and self.strategy_digest is None

    @property
    def n_objectives(self) -> int:
        """The number of objectives of the problem."""
        return 1 if self.reference_point is None else len(self.reference_point)


class Experiment(NamedTuple):
    """The cells of a config, or of a call of `compare`."""

    text: str | None  # the text of the config; None for a call of `compare`
    cells: list[Cell]

    @property
    def is_from_python(self) -> bool:
        """Whether the experiment comes from a call of `compare`, and not from `evojit run`."""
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
class CellResult:
    """The results of a finished cell: the arrays of a `Result`, in NumPy and with a leading axis of runs.

    It has no strategy state.
    """

    best_params: dict[str, np.ndarray]  # flat, by the names of the variables
    best_value: np.ndarray
    violation: np.ndarray
    evaluations: np.ndarray
    evaluations_to_target: np.ndarray
    history: np.ndarray  # (runs, points)
    history_evaluations: np.ndarray  # (points,)
    design_value: np.ndarray  # the best value of a random design, for data profiles; NaN without one
    front: Front | None = None  # this field and the next two are None for one objective
    hypervolume: np.ndarray | None = None
    reference_point: np.ndarray | None = None

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays under the flat names that they have in a cell's file, such as "best_params.x"."""
        arrays = {f"best_params.{name}": leaf for name, leaf in self.best_params.items()}
        if self.front is not None:
            arrays |= {f"front.params.{name}": leaf for name, leaf in self.front.params.items()}
        for name, array in vars(self).items():
            if name not in ("best_params", "front") and array is not None:
                arrays[name] = array
        if self.front is not None:
            front_values: Any = self.front.values
            arrays["front.values"] = front_values
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "CellResult":
        """Rebuild a result from what `to_arrays` returned."""
        result = cls(
            best_params=within("best_params.", arrays),
            best_value=arrays["best_value"],
            violation=arrays["violation"],
            evaluations=arrays["evaluations"],
            evaluations_to_target=arrays["evaluations_to_target"],
            history=arrays["history"],
            history_evaluations=arrays["history_evaluations"],
            design_value=arrays["design_value"],
        )
        if "front.values" not in arrays:
            return result
        front_values: Any = arrays["front.values"]
        return dataclasses.replace(
            result,
            front=Front(within("front.params.", arrays), front_values),
            hypervolume=arrays["hypervolume"],
            reference_point=arrays["reference_point"],
        )


Outcome = CellResult  # a `Comparison` that an older release pickled asks for the class by this name
