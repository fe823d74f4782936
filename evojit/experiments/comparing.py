"""`compare`: an experiment from Python, made and run by the same code as that of a config."""

import contextlib
import io
import os
import tempfile
from pathlib import Path
from typing import Any

import jax

from evojit.experiments import report
from evojit.experiments.cell import Cell, Experiment, Outcome
from evojit.experiments.config import arguments, cells
from evojit.experiments.execution import assembly, process, tpe
from evojit.experiments.execution.runner import run_experiment
from evojit.experiments.results import folder, tables
from evojit.experiments.results.comparison import Comparison
from evojit.experiments.results.profiles import check_published, profiles_by_class
from evojit.experiments.results.published import read_published
from evojit.experiments.text import ExperimentError, brief
from evojit.space import float_dtype


def compare(
    problems: Any,
    strategies: Any,
    *,
    runs: int = 1,
    max_evaluations: int | None = None,
    evaluations_per_variable: int | None = None,
    target: float | None = None,
    mean: float | dict[str, float] | str | None = None,
    sigma: float | str | None = None,
    stop_early: bool = True,
    seed: int = 0,
    precision: str | None = None,
    history: int = 200,
    data_profile: bool = False,
    published: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    plots: bool = True,
    progress: bool | None = None,
) -> Comparison:
    """Run each strategy on each problem many times, as `evojit run` does for a config.

    Every pair is checked before the first one runs, and a fault gets a `ValueError` that names its place.

    >>> import evojit
    >>> comparison = evojit.experiments.compare(
    ...     {"sphere": "sphere_com"}, {"CatCMA": "catcma"}, runs=4, max_evaluations=200, progress=False
    ... )
    >>> comparison["sphere"]["CatCMA"].best_value.shape
    (4,)

    Args:
        problems: a dict by label, or a list. Each is a name, a `Problem`, or a table as in a config, such as
            `{"name": "f_ii", "alpha": 4}`.
        strategies: a dict by label, or a list. Each is a name, a factory such as
            `partial(evojit.catcma, margin=0.01)`, a table as in a config, or a `Strategy` that was made for
            the space of every problem.
        runs: of each strategy on each problem.
        max_evaluations, evaluations_per_variable: the budget of a run; give exactly one of them.
        target: a run succeeds, and ends, at a feasible value of at most this.
        mean, sigma: a start in place of each problem's own, in the forms of a config: a number for all
            variables, "default" for the start of `minimize`, or as `mean` a range `{"low": a, "high": b}`.
        stop_early: whether the strategy's `should_stop` ends a run.
        seed: run i depends on it and on i alone.
        precision: "float32" or "float64", for this call alone; by default as JAX is set.
        history: how many points of each run's best value are kept, spaced geometrically.
        data_profile: report data profiles, from a point after every n + 1 evaluations.
        published: a folder with the CatMADS authors' logs, for data profiles beside theirs.
        out: a results folder, which the same call resumes. It is refused if a setting, a problem or a
            strategy has changed. With None no results are left on the disk.
        overwrite: run everything again, in place of what `out` holds.
        plots: whether `out` gets the plots too, if matplotlib is installed.
        progress: whether to show a bar, by default in a terminal or a notebook. False also silences the line
            for each pair.
    """
    if out is not None and not isinstance(out, str | os.PathLike):
        raise ExperimentError(f"out must be the path of a folder, or None, but it is {brief(out)}")
    settings = {
        "runs": runs,
        "max_evaluations": max_evaluations,
        "evaluations_per_variable": evaluations_per_variable,
        "target": target,
        "mean": mean,
        "sigma": sigma,
        "stop_early": stop_early,
        "seed": seed,
        "precision": float_dtype().name if precision is None else precision,
        "history": history,
        "data_profile": data_profile,
    }
    experiment = _experiment(problems, strategies, settings)
    tpe.check_installed(experiment.cells)
    logs = None if published is None else read_published(Path(published))
    if logs is not None:
        check_published(experiment.cells, logs)

    with contextlib.ExitStack() as stack:
        if out is None:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="evojit-")))
        else:
            path = Path(out)
        is_writer = run_experiment(experiment, experiment.cells, path, overwrite=overwrite, progress=progress)
        finished = [(cell, _outcome_of(cell, path)) for cell in experiment.cells]
    by_class = profiles_by_class(experiment.cells, finished, logs)
    if out is not None and is_writer:
        report.write_files(path, finished, by_class, draw=plots)
    return Comparison(folder.by_labels(finished), tables.main_table(finished, by_class))


def _experiment(problems: Any, strategies: Any, settings: dict[str, Any]) -> Experiment:
    shared = cells.shared_settings({key: value for key, value in settings.items() if value is not None})
    with assembly.precision(shared["precision"]):
        problem_variants = arguments.problem_variants(problems)
        strategy_variants = arguments.strategy_variants(strategies)
        return Experiment(None, cells.cells_of(problem_variants, strategy_variants, shared))


def _outcome_of(cell: Cell, out: Path) -> Outcome:
    """Read a cell's outcome in process 0, which alone has the folder, and send it to the others."""
    content = folder.outcome_path(out, cell).read_bytes() if jax.process_index() == 0 else b""
    return folder.decoded_outcome(io.BytesIO(process.bytes_from_first_process(content)))
