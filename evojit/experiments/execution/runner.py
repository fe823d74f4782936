"""Runs those cells of an experiment that its results folder does not have yet.

In a cluster every process runs this code, and the runs of a cell are spread over all devices. Only process 0,
the *writer*, touches the folder.
"""

import contextlib
import dataclasses
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.experiments.cell import Cell, CellResult, Experiment
from evojit.experiments.execution import assembly, digests, process, termination, tpe
from evojit.experiments.results import folder
from evojit.experiments.text import ExperimentError, located, plain
from evojit.running import minimize
from evojit.space import Layout, Point, float_dtype
from evojit.strategies.fronts import Front

# JAX keeps every program that it has compiled, which a sweep over many problems cannot afford.
_CELLS_BETWEEN_CLEARINGS = 32
DESIGN_POINTS_PER_VARIABLE = 50


class _FolderState(NamedTuple):
    """What the writer has found in the folder. The fields are arrays, so that they can be broadcast."""

    is_accepted: np.ndarray  # false if the writer cannot use the folder
    uses_problem_starts: np.ndarray  # see `folder.Manifest`
    is_missing: np.ndarray  # for each chosen cell


def run_experiment(
    experiment: Experiment, chosen: Sequence[Cell], out: Path, *, overwrite: bool, progress: bool | None
) -> bool:
    """Run the chosen cells that `out` lacks, and return whether this process is the writer."""
    is_writer = jax.process_index() == 0
    is_silent = experiment.is_from_python and progress is False
    owns_the_cluster = not experiment.is_from_python
    with contextlib.ExitStack() as stack:
        stack.enter_context(assembly.precision(chosen[0].precision))
        pending = _pending_cells(stack, experiment, chosen, out, overwrite)
        if is_writer and len(pending) < len(chosen) and not is_silent:
            kept = f"{len(chosen) - len(pending):,} of {len(chosen):,} cells"
            advice = f"{experiment.overwrite_option} runs them again"
            _announce(f"{kept} are kept from an earlier run in {out}; {advice}")
        for position, cell in enumerate(pending, 1):
            # TPE's cells come last and run in the writer alone, so the other processes are done.
            if cell.is_tpe and owns_the_cluster:
                process.leave_cluster()
                if is_writer:
                    termination.end_if_requested()
            if cell.is_tpe and not is_writer:
                break
            if is_writer and not is_silent:
                _announce(f"[{position}/{len(pending)}] {cell.strategy_label} on {cell.problem_label}")
            with located(f"{cell.strategy_label} on {cell.problem_label}"):
                _run_and_store(cell, out, progress, is_writer)
            if position % _CELLS_BETWEEN_CLEARINGS == 0:
                jax.clear_caches()
        if owns_the_cluster:
            process.leave_cluster()
    return is_writer


def _pending_cells(
    stack: contextlib.ExitStack, experiment: Experiment, chosen: Sequence[Cell], out: Path, overwrite: bool
) -> list[Cell]:
    """Return the chosen cells that still have to run, in the order in which to run them.

    The writer takes the folder, and `stack` holds its lock. If the folder is from before problems had starts,
    the cells are returned without those starts.
    """
    found = _FolderState(
        is_accepted=np.array(False),
        uses_problem_starts=np.array(True),
        is_missing=np.zeros(len(chosen), bool),
    )
    try:
        if jax.process_index() == 0:
            found = _open_folder(stack, experiment, chosen, out, overwrite)
    finally:
        # The other processes may not share the writer's disk. They wait for this even if the writer raises.
        state = _FolderState(*(process.from_first_process(part.astype(np.int32)) for part in found))
    if not state.is_accepted:
        raise ExperimentError(f"process 0 cannot use {out}; see its message")
    missing = [cell for cell, is_missing in zip(chosen, state.is_missing, strict=True) if is_missing]
    cells = missing if state.uses_problem_starts else [cell.without_problem_start() for cell in missing]
    # Strategy by strategy, so that the cells that share a program follow each other, and TPE comes last.
    order = list(dict.fromkeys(cell.strategy_label for cell in chosen))
    return sorted(cells, key=lambda cell: (cell.is_tpe, order.index(cell.strategy_label)))


def _open_folder(
    stack: contextlib.ExitStack, experiment: Experiment, chosen: Sequence[Cell], out: Path, overwrite: bool
) -> _FolderState:
    """Lock and claim the folder for this experiment, and find out which chosen cells it lacks."""
    if out.exists() and not out.is_dir():
        raise ExperimentError(f"{out} is a file; {experiment.out_option} takes a folder")
    stack.enter_context(folder.locked(out))
    manifest = folder.claim(out, experiment, chosen if overwrite else None)
    if not manifest.uses_problem_starts:
        _announce(
            f"{out} is from a release whose problems had no start, so all its cells keep the strategy's "
            f"default start; {experiment.overwrite_option} on all of them uses the problems' starts"
        )
    finished = [cell for cell in experiment.cells if folder.result_path(out, cell).exists()]
    for cell in finished:
        folder.read_result(folder.result_path(out, cell))  # a damaged file raises now, and not hours later
        folder.drop_checkpoint(out, cell)
    _warn_of_unchecked_code(experiment.cells, out)
    numbers = {cell.number for cell in finished}
    is_missing = np.array([cell.number not in numbers for cell in chosen])
    return _FolderState(np.array(True), np.array(manifest.uses_problem_starts), is_missing)


def _warn_of_unchecked_code(cells: Sequence[Cell], out: Path) -> None:
    """Warn of each stored cell with a Python callback, whose code its digests do not cover."""
    for cell in filter(digests.is_partial, cells):
        if folder.result_path(out, cell).exists() or folder.checkpoint_path(out, cell).exists():
            message = (
                f"{cell.strategy_label} on {cell.problem_label} calls back into Python, where a change "
                f"cannot be seen; its results in {out} are kept as if there were none"
            )
            warnings.warn(plain(message), stacklevel=1)


def _run_and_store(cell: Cell, out: Path, progress: bool | None, is_writer: bool) -> None:
    run_cell = tpe.run_cell if cell.is_tpe else _run_with_minimize
    result = run_cell(cell, folder.checkpoint_path(out, cell), progress)
    if is_writer:
        result = dataclasses.replace(result, design_value=design_values(cell))
        folder.write_result(folder.result_path(out, cell), result)
        folder.drop_checkpoint(out, cell)


def _run_with_minimize(cell: Cell, checkpoint: Path, progress: bool | None) -> CellResult:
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
    return CellResult(
        best_params=assembly.named_params(cell, result.best_params),
        best_value=np.asarray(result.best_value),
        violation=np.asarray(result.violation),
        evaluations=np.asarray(result.evaluations),
        evaluations_to_target=np.asarray(result.evaluations_to_target),
        history=np.asarray(result.history),
        history_evaluations=np.asarray(result.history_evaluations)[0],
        design_value=np.full(cell.runs, np.nan),
        front=None if result.front is None else _named_front(cell, result.front),
        hypervolume=jax.device_get(result.hypervolume),
        reference_point=jax.device_get(result.reference_point),
    )


def _named_front(cell: Cell, front: Front) -> Front:
    return Front(assembly.named_params(cell, front.params), jax.device_get(front.values))


def design_values(cell: Cell) -> np.ndarray:
    """Return, for each run, the best value among 50 n uniform random points, for n variables.

    This random design is no part of the run. It gives a data profile an f0 that is the same for every
    strategy. The values are NaN if the cell has no `data_profile`, or has constraints or an open bound.
    """
    layout = Layout(assembly.problem_of(cell).space)
    if not cell.data_profile or cell.n_constraints or not layout.reals.bounded.all():
        return np.full(cell.runs, np.nan)
    objective, per_run = assembly.objective_of(cell)
    count = DESIGN_POINTS_PER_VARIABLE * layout.n_variables

    @jax.jit
    def evaluate(points: Point, *data: Any) -> jax.Array:
        return jax.vmap(lambda point: objective(layout.to_params(point), *data))(points)

    best_values = []
    for run in range(cell.runs):
        points = _uniform_points(layout, count, np.random.default_rng([cell.seed, run]))
        data = () if per_run is None else (assembly.of_run(per_run, run),)
        values = np.asarray(evaluate(points, *data), float)
        best_values.append(np.fmin.reduce(values))
    return np.array(best_values)


def _uniform_points(layout: Layout, count: int, random: np.random.Generator) -> Point:
    x = random.uniform(layout.reals.low, layout.reals.high, (count, layout.n_continuous))
    z = random.integers(layout.grids.count, size=(count, layout.n_integer))
    c = random.integers(layout.sizes, size=(count, layout.n_categorical))
    return Point._make([x.astype(float_dtype()), z.astype(layout.index_dtype), c.astype(np.int32)])


def _announce(message: str) -> None:
    print(plain(message), file=sys.stderr, flush=True)
