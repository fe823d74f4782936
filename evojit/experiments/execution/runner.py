"""Running the cells of an experiment that its folder does not have yet."""

import contextlib
import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from evojit.experiments.cell import TPE, Cell, Experiment, Outcome
from evojit.experiments.execution import assembly, process, termination, tpe
from evojit.experiments.results import folder
from evojit.experiments.text import ExperimentError, located, plain
from evojit.running import minimize
from evojit.space import Layout, Point, float_dtype

# JAX keeps every program that it has compiled, which a sweep over many problems cannot afford.
_CELLS_BETWEEN_CLEARINGS = 32
DESIGN_POINTS_PER_VARIABLE = 50


def run_experiment(
    experiment: Experiment, chosen: Sequence[Cell], out: Path, *, overwrite: bool, progress: bool | None
) -> bool:
    """Finish the chosen cells in `out`, and tell whether this is the process that writes."""
    is_writer = jax.process_index() == 0
    with contextlib.ExitStack() as stack:
        stack.enter_context(assembly.precision(chosen[0].precision))
        missing = np.full(len(chosen), -1, np.int32)  # stays so if the writer refuses the folder
        try:
            if is_writer:
                missing[:] = _open(stack, experiment, chosen, out, overwrite)
        finally:
            missing = process.from_first_process(missing)  # the others need not see the writer's disk
        if (missing < 0).any():
            raise ExperimentError(f"process 0 cannot use {out}; see its message")

        pending = [cell for cell, is_missing in zip(chosen, missing, strict=True) if is_missing]
        if is_writer and len(pending) < len(chosen):
            kept = f"{len(chosen) - len(pending):,} of {len(chosen):,} cells"
            _tell(f"{kept} are kept from an earlier run in {out}; --overwrite runs them again")
        # Strategy by strategy, so that the cells that share a program follow each other, and TPE comes last.
        order = list(dict.fromkeys(cell.strategy_label for cell in chosen))
        pending.sort(key=lambda cell: (cell.strategy == TPE, order.index(cell.strategy_label)))
        for position, cell in enumerate(pending, 1):
            if cell.strategy == TPE:
                process.leave_cluster()
                if not is_writer:
                    break
                termination.end_if_requested()
            if is_writer:
                _tell(f"[{position}/{len(pending)}] {cell.strategy_label} on {cell.problem_label}")
            with located(f"{cell.strategy_label} on {cell.problem_label}"):
                _finish(cell, out, progress, is_writer)
            if position % _CELLS_BETWEEN_CLEARINGS == 0:
                jax.clear_caches()
        process.leave_cluster()
    return is_writer


def _open(
    stack: contextlib.ExitStack, experiment: Experiment, chosen: Sequence[Cell], out: Path, overwrite: bool
) -> list[bool]:
    """Take the folder for this experiment, and tell for each chosen cell whether it is still to run."""
    stack.enter_context(folder.locked(out))
    folder.claim(out, experiment.text, experiment.cells, chosen if overwrite else None)
    finished = [cell for cell in experiment.cells if folder.outcome_path(out, cell).exists()]
    for cell in finished:
        folder.read_outcome(folder.outcome_path(out, cell))  # damage shows now, not after hours of work
        folder.drop_checkpoint(out, cell)
    numbers = {cell.number for cell in finished}
    return [cell.number not in numbers for cell in chosen]


def _finish(cell: Cell, out: Path, progress: bool | None, is_writer: bool) -> None:
    run_cell = tpe.run_cell if cell.strategy == TPE else _minimize
    outcome = run_cell(cell, folder.checkpoint_path(out, cell), progress)
    if is_writer:
        outcome = dataclasses.replace(outcome, design_value=design_values(cell))
        folder.write_outcome(folder.outcome_path(out, cell), outcome)
        folder.drop_checkpoint(out, cell)


def _minimize(cell: Cell, checkpoint: Path, progress: bool | None) -> Outcome:
    objective, per_run = assembly.objective_of(cell)
    result = minimize(
        objective,
        assembly.problem_of(cell).space,
        max_evaluations=cell.max_evaluations,
        num_runs=cell.runs,
        seed=cell.seed,
        strategy=assembly.strategy_of(cell),
        n_constraints=cell.n_constraints,
        n_objectives=cell.n_objectives,
        reference_point=cell.reference_point,
        target=cell.target,
        stop_early=cell.stop_early,
        history=assembly.history_of(cell),
        per_run=per_run,
        checkpoint=checkpoint,
        progress=progress,
        callback=termination.callback(),
        **assembly.start_of(cell),
    )
    termination.end_if_requested()
    return Outcome(
        best_params=jax.device_get(result.best_params),
        best_value=np.asarray(result.best_value),
        violation=np.asarray(result.violation),
        evaluations=np.asarray(result.evaluations),
        evaluations_to_target=np.asarray(result.evaluations_to_target),
        history=np.asarray(result.history),
        history_evaluations=np.asarray(result.history_evaluations)[0],
        design_value=np.full(cell.runs, np.nan),
        **{
            name: jax.device_get(getattr(result, name))
            for name in ("front", "hypervolume", "reference_point")
        },
    )


def design_values(cell: Cell) -> np.ndarray:
    """For each run, the best value among 50 n uniform points; NaN with constraints or without a box.

    These are no part of the run: they give it an f0 that is the same for every strategy.
    """
    layout = Layout(assembly.problem_of(cell).space)
    if not cell.data_profile or cell.n_constraints or not layout.reals.bounded.all():
        return np.full(cell.runs, np.nan)
    objective, per_run = assembly.objective_of(cell)
    count = DESIGN_POINTS_PER_VARIABLE * layout.n_variables

    @jax.jit
    def evaluate(points: Point, *data: Any) -> jax.Array:
        return jax.vmap(lambda point: objective(layout.to_params(point), *data))(points)

    values = []
    for run in range(cell.runs):
        random = np.random.default_rng([cell.seed, run])
        x = random.uniform(layout.reals.low, layout.reals.high, (count, layout.n_continuous)).astype(
            float_dtype()
        )
        z = random.integers(layout.grids.count, size=(count, layout.n_integer)).astype(layout.index_dtype)
        c = random.integers(layout.sizes, size=(count, layout.n_categorical)).astype(np.int32)
        points = Point._make([x, z, c])
        data = () if per_run is None else (assembly.of_run(per_run, run),)
        values.append(np.fmin.reduce(np.asarray(evaluate(points, *data), float)))
    return np.array(values)


def _tell(message: str) -> None:
    print(plain(message), file=sys.stderr, flush=True)
