"""`compare`, which runs an experiment from Python with the same code that runs a config."""

import contextlib
import io
import os
import tempfile
from pathlib import Path
from typing import Any

import jax

from evojit.experiments import report
from evojit.experiments.cell import Cell, CellResult, Experiment
from evojit.experiments.config import arguments
from evojit.experiments.config.experiment import cells_of
from evojit.experiments.config.settings import shared_settings
from evojit.experiments.execution import assembly, process, tpe
from evojit.experiments.execution.runner import run_experiment
from evojit.experiments.results import folder, tables
from evojit.experiments.results.comparison import Comparison, by_labels
from evojit.experiments.results.profiles import check_published, profiles_by_class
from evojit.experiments.results.published import read_published
from evojit.experiments.text import ExperimentError, brief
from evojit.space import float_dtype
from evojit.storage.files import user_path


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

    Every pair of a problem and a strategy is checked before the first one runs. A mistake raises a
    `ValueError` that says which argument it is in.

    >>> import evojit
    >>> comparison = evojit.experiments.compare(
    ...     {"sphere": "sphere_com"}, {"CatCMA": "catcma"}, runs=4, max_evaluations=200, progress=False
    ... )
    >>> comparison["sphere"]["CatCMA"].best_value.shape
    (4,)

    Args:
        problems: a list of problems, or a dict that maps a label to each. A problem is the name of a built-in
            one, a `Problem`, or a dict with the keys of a config's table, such as
            `{"name": "f_ii", "alpha": 4}`.
        strategies: a list of strategies, or a dict that maps a label to each. A strategy is the name of a
            built-in one, a factory such as `partial(evojit.catcma, margin=0.01)`, a dict with the keys of a
            config's table, or a `Strategy`. A `Strategy` must fit the space of every problem.
        runs: the number of runs of each strategy on each problem.
        max_evaluations: the budget of each run. Give either this or `evaluations_per_variable`.
        evaluations_per_variable: the budget of each run, as a multiple of the problem's number of variables.
        target: a run succeeds, and ends, when it finds a feasible value of at most this.
        mean: the start of every continuous and integer variable, in place of the problem's own. It is a
            number, a range `{"low": a, "high": b}` from which each run draws its start, or "default" for the
            default of `minimize`.
        sigma: the starting deviation, in place of the problem's own. It is a number, "default" for the
            default of `minimize`, or "1/(l+m)" for the rule of the ICatCMA paper.
        stop_early: whether a run ends when the strategy's `should_stop` is true.
        seed: the random seed. The random numbers of run i depend only on the seed and on i.
        precision: "float32" or "float64". It holds only during this call. The default is JAX's setting.
        history: the number of evaluation counts at which each run's best value is recorded. The counts are
            spaced geometrically.
        data_profile: whether to report data profiles. The best value is then recorded after every n + 1
            evaluations, for n variables, and `history` is not used.
        published: a folder with `instances.csv` and `runs.csv` from the logs of the CatMADS paper. The data
            profiles then compare these runs with the paper's.
        out: the folder in which to store the results. If it holds results of the same call, the call resumes
            from them. If a setting, a problem or a strategy has changed since, the call raises an error.
            With None, nothing is left on the disk.
        overwrite: whether to run everything again, and replace the results in `out`.
        plots: whether to write plots to `out` too. They need matplotlib, and are skipped without it.
        progress: whether to show a progress bar. By default it is shown in a terminal or a notebook. False
            also turns off the line that announces each pair.

    Returns:
        A `Comparison`, in which `comparison[problem_label][strategy_label]` has the results of one pair.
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
    published_problems = None if published is None else read_published(user_path(published), "published=")
    if published_problems is not None:
        check_published(experiment.cells, published_problems, is_from_python=True)

    with contextlib.ExitStack() as stack:
        if out is None:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="evojit-")))
        else:
            path = user_path(out)
        is_writer = run_experiment(experiment, experiment.cells, path, overwrite=overwrite, progress=progress)
        finished = [(cell, _shared_result(cell, path)) for cell in experiment.cells]
    by_class = profiles_by_class(experiment.cells, finished, published_problems)
    if out is not None and is_writer:
        report.write_files(path, finished, by_class, draw=plots)
    return Comparison(by_labels(finished), tables.main_table(finished, by_class))


def _experiment(problems: Any, strategies: Any, settings: dict[str, Any]) -> Experiment:
    shared = shared_settings({key: value for key, value in settings.items() if value is not None})
    with assembly.precision(shared["precision"]):
        problem_variants = arguments.problem_variants(problems)
        strategy_variants = arguments.strategy_variants(strategies)
        return Experiment(None, cells_of(problem_variants, strategy_variants, shared))


def _shared_result(cell: Cell, out: Path) -> CellResult:
    """Read a cell's result in process 0, which alone has the folder, and send it to the others."""
    content = folder.result_path(out, cell).read_bytes() if jax.process_index() == 0 else b""
    return folder.decode_result(io.BytesIO(process.bytes_from_first_process(content)))
