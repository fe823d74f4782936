"""Runs Optuna's TPE as a baseline. It works on the host, one trial at a time, so it needs a small budget."""

import contextlib
import importlib.util
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from evojit.experiments.cell import Cell, CellResult
from evojit.experiments.execution import assembly
from evojit.experiments.results.folder import read_result, write_result
from evojit.experiments.text import ExperimentError
from evojit.running.objective import outcome_at
from evojit.running.schedule import make_schedule
from evojit.space import Layout, Point, float_dtype
from evojit.strategies import incumbent

# What a config may set, with the defaults. A `bound` of B closes the open sides of variables at -B and B.
OPTIONS = {"bound": None, "n_startup_trials": 10}
MAX_TRIALS = 20_000  # a trial's cost grows with the number before it


def check(cell: Cell) -> None:
    """Raise unless TPE can run this cell."""
    options = OPTIONS | cell.strategy_options
    bound = options["bound"]
    n_startup_trials = options["n_startup_trials"]
    if cell.max_evaluations > MAX_TRIALS:
        raise ExperimentError(
            f"max_evaluations is {cell.max_evaluations:,}, but the limit for tpe is {MAX_TRIALS:,}; "
            "give it a budget of its own in its table"
        )
    if not isinstance(n_startup_trials, int) or n_startup_trials < 0:
        raise ExperimentError(
            f"n_startup_trials must be a whole number of at least 0, but it is {n_startup_trials}"
        )
    if bound is not None and (isinstance(bound, str) or not 0 < bound < np.inf):
        raise ExperimentError(f"bound must be a positive finite number, but it is {bound!r}")
    low, high = _box(Layout(assembly.problem_of(cell).space), bound)
    if not (np.isfinite(high - low) & (low < high)).all():
        raise ExperimentError(
            "tpe needs a box; set bound = B in its table to search open variables in [-B, B]"
        )


def check_installed(cells: Sequence[Cell]) -> None:
    """Raise if one of these cells needs Optuna, and it is not installed."""
    if any(cell.is_tpe for cell in cells) and importlib.util.find_spec("optuna") is None:
        raise ExperimentError("tpe needs Optuna: pip install optuna, or choose other strategies")


def run_cell(cell: Cell, checkpoint: Path, progress: bool | None) -> CellResult:
    """Make a cell's runs one after another. Each is saved when it ends, so a resumed cell skips it."""
    objective, per_run = assembly.objective_of(cell)
    layout = Layout(assembly.problem_of(cell).space)

    @jax.jit
    def evaluate(point: Point, data: Any) -> tuple[Any, Any, Any]:
        params = layout.to_params(point)
        others = () if per_run is None else (data,)
        return params, *outcome_at(objective, cell.n_constraints, 1, params, *others)

    runs = []
    is_shown = sys.stderr.isatty() if progress is None else progress
    for index in tqdm(range(cell.runs), unit="run", disable=not is_shown, leave=False):
        path = checkpoint / f"{index}.npz"
        if not path.exists():
            data = assembly.of_run(per_run, index)
            write_result(path, _one_run(cell, index, layout, evaluate, data))
        runs.append(read_result(path).to_arrays())
    stacked = {name: np.stack([run[name] for run in runs]) for name in runs[0]}
    return CellResult.from_arrays(stacked | {"history_evaluations": runs[0]["history_evaluations"]})


def _box(layout: Layout, bound: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of the continuous variables, with open sides closed at -bound and bound."""
    low, high = layout.reals
    edge = np.inf if bound is None else bound
    return np.where(np.isinf(low), -edge, low), np.where(np.isinf(high), edge, high)


@contextlib.contextmanager
def _quiet_optuna() -> Iterator[None]:
    """Keep Optuna from logging a line for each study and trial within the block."""
    import optuna

    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(before)


@_quiet_optuna()
def _one_run(cell: Cell, index: int, layout: Layout, evaluate: Any, data: Any) -> CellResult:
    """Make the run with this index, and return its result without an axis of runs."""
    options = OPTIONS | cell.strategy_options
    seed = int(np.random.SeedSequence([cell.seed, index]).generate_state(1)[0])
    study = _study(seed, options["n_startup_trials"], cell)
    low, high = _box(layout, options["bound"])
    best = incumbent.Merit(np.inf, np.inf)
    best_params: Any = None
    curve: list[float] = []  # the best feasible value after each evaluation
    reached = -1  # the number of evaluations that it took to reach the target; -1 until then
    while len(curve) < cell.max_evaluations and reached < 0:
        trial = study.ask()
        point = _suggested_point(trial, layout, low, high)
        params, value, constraints = jax.device_get(evaluate(point, data))
        has_failed = not value < np.inf or np.isnan(constraints).any()
        if has_failed:
            value = np.inf
            constraints = np.full(constraints.shape, np.inf)
        _set_constraints(trial, constraints.tolist())
        study.tell(trial, float(value))

        violation = np.sum(np.maximum(constraints.astype(float), 0) ** 2)
        merit = incumbent.Merit(value, violation=violation)
        if best_params is None or incumbent.is_ahead(merit, best):
            best = merit
            best_params = params
        curve.append(np.inf if best.violation else best.value)
        if cell.target is not None and curve[-1] <= cell.target:
            reached = len(curve)
    counts = make_schedule(cell.max_evaluations, 1, assembly.history_of(cell)).history_evaluations
    return CellResult(
        best_params=assembly.named_params(cell, best_params),
        best_value=np.array(best.value, float_dtype()),
        violation=np.array(best.violation, float_dtype()),
        evaluations=np.array(len(curve)),
        evaluations_to_target=np.array(reached),
        history=np.array(curve, float_dtype())[np.minimum(counts, len(curve)) - 1],
        history_evaluations=counts,
        design_value=np.array(np.nan),
    )


def _suggested_point(trial: Any, layout: Layout, low: np.ndarray, high: np.ndarray) -> Point:
    """Ask an Optuna trial for each continuous, integer and categorical variable."""
    x = [trial.suggest_float(f"x{i}", *ends) for i, ends in enumerate(zip(low, high, strict=True))]
    z = [trial.suggest_int(f"z{i}", 0, int(count) - 1) for i, count in enumerate(layout.grids.count)]
    c = [trial.suggest_categorical(f"c{i}", list(range(size))) for i, size in enumerate(layout.sizes)]
    return Point._make([np.array(x, float_dtype()), np.array(z, layout.index_dtype), np.array(c, np.int32)])


def _study(seed: int, n_startup_trials: Any, cell: Cell) -> Any:
    import optuna

    options: dict[str, Any] = {}
    if cell.n_constraints and not hasattr(optuna.Trial, "set_constraint"):  # before Optuna 5
        options["constraints_func"] = lambda trial: trial.user_attrs["constraints"]
    with warnings.catch_warnings(category=optuna.exceptions.ExperimentalWarning, action="ignore"):
        sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=n_startup_trials, **options)
    return optuna.create_study(sampler=sampler)


def _set_constraints(trial: Any, constraints: list[float]) -> None:
    if hasattr(trial, "set_constraint"):
        for index, constraint in enumerate(constraints):
            trial.set_constraint(f"g{index}", constraint)
    else:
        trial.set_user_attr("constraints", constraints)
