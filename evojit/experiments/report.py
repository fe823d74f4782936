"""Prints the table of a results folder, and writes its CSV files and plots."""

import importlib.util
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path

from evojit.experiments.config.experiment import with_own_code
from evojit.experiments.config.importing import import_modules
from evojit.experiments.execution import assembly
from evojit.experiments.plots import figures
from evojit.experiments.plots.axes import INSTALL_ADVICE
from evojit.experiments.results import folder, tables
from evojit.experiments.results.profiles import ClassProfiles, check_published, profiles_by_class
from evojit.experiments.results.published import PublishedProblem
from evojit.experiments.text import ExperimentError, plain
from evojit.storage.files import write_atomically

_HOW_TO_RESUME = "the same `evojit run` or `compare` resumes it"


def has_matplotlib() -> bool:
    """Return whether matplotlib is installed, without importing it."""
    return importlib.util.find_spec("matplotlib") is not None


def report(out: Path, published: dict[str, PublishedProblem] | None, *, draw: bool = True) -> None:
    """Print the table of the finished cells, and write their CSV files and plots."""
    cells = folder.read_cells(out)
    finished = folder.read_finished(out, cells)
    if not finished:
        raise ExperimentError(f"no cell in {out} has finished yet; {_HOW_TO_RESUME}")
    if published is not None:
        check_published(cells, published)
    by_class = profiles_by_class(cells, finished, published)

    print(tables.main_table(finished, by_class))
    if by_class and published is None:
        print("f0 and f_star come from these runs; pass --published to compare with published figures.")
    if len(finished) < len(cells):
        print(f"{len(cells) - len(finished):,} of the config's {len(cells):,} cells have not finished.")
    written = write_files(out, finished, by_class, draw=draw)
    print(plain(f"Results are in {out}: {', '.join(written)}"))
    if draw and not has_matplotlib():
        print(plain(f"The {INSTALL_ADVICE}, then: evojit plot {shlex.quote(str(out))}"))


def write_files(
    out: Path, finished: tables.Finished, by_class: dict[str, ClassProfiles], *, draw: bool
) -> list[str]:
    """Write the CSV files and, with matplotlib, the plots. Return their names."""
    files = tables.csv_files(finished, by_class)
    for name, content in files.items():
        write_atomically(out / name, content)
    written = list(files)
    if draw and has_matplotlib():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
            for name, content in figures.png_files(finished, by_class):
                write_atomically(out / name, content)
                written.append(name)
    return written


def report_inside(out: Path, number: int, run: int, modules: Sequence[str]) -> None:
    """Repeat one run of the finished cell with this number, and plot its trace with `plots.inside`."""
    cells = {cell.number: cell for cell in folder.read_cells(out)}
    if number not in cells:
        raise ExperimentError(f"--inside takes a cell from 1 to {len(cells)}, but it is {number}")
    cell = cells[number]
    if not 0 <= run < cell.runs:
        raise ExperimentError(f"--run takes a run from 0 to {cell.runs - 1}, but it is {run}")
    if cell.is_tpe:
        raise ExperimentError(f"cell {number} is Optuna's TPE, whose inside evojit cannot show")
    result_path = folder.result_path(out, cell)
    if not result_path.exists():
        raise ExperimentError(f"cell {number} has not finished yet; {_HOW_TO_RESUME}")
    evaluations = int(folder.read_result(result_path).evaluations[run])
    with assembly.precision(cell.precision):
        runnable = with_own_code(cell, import_modules(modules))
        trace = assembly.trace_of(runnable, run, evaluations)
    path = out / f"inside-{cell.number}.png"
    write_atomically(path, figures.inside_png(cell, run, trace))
    print(plain(f"The inside of run {run} of {cell.strategy_label} on {cell.problem_label} is in {path}"))
