"""The `evojit` command."""

import argparse
import fnmatch
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import evojit
from evojit.experiments import report
from evojit.experiments.cell import Cell
from evojit.experiments.config.cells import problem_catalogue, strategy_catalogue
from evojit.experiments.config.experiment import read_config
from evojit.experiments.config.importing import import_modules
from evojit.experiments.config.reading import bundled_configs, find_config, read_text
from evojit.experiments.execution import process, termination, tpe
from evojit.experiments.execution.runner import run_experiment
from evojit.experiments.plots.axes import INSTALL_ADVICE
from evojit.experiments.results import profiles
from evojit.experiments.results.published import read_published
from evojit.experiments.status import status_lines
from evojit.experiments.text import ExperimentError, choose, folded, located, plain, table
from evojit.running.tables.csv_files import write_csv
from evojit.storage.reading import SEARCH_FILE_NAMES, read_search

_INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options.command(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as in `evojit list | head`; the flush at exit must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ExperimentError, OSError) as error:
        print(f"evojit: error: {plain(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interrupt:
        resumes = " The work so far is saved; the same command, without --overwrite, resumes it."
        print(f"\nevojit: interrupted.{resumes * (options.command is _run)}", file=sys.stderr)
        return termination.STATUS if isinstance(interrupt, termination.Terminated) else _INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="evojit", description=evojit.__doc__)
    parser.add_argument("--version", action="version", version=f"evojit {evojit.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{run,plot,status,list,benchmark}")
    published: dict[str, Any] = {
        "type": Path,
        "metavar": "DIR",
        "help": "the CatMADS authors' instances.csv and runs.csv, for data profiles beside theirs",
    }
    modules: dict[str, Any] = {
        "action": "append",
        "default": [],
        "dest": "modules",
        "metavar": "MODULE",
        "help": "a module or .py file with problems and strategies of your own; repeatable",
    }

    run = commands.add_parser("run", help="run a config, or resume it")
    run.set_defaults(command=_run)
    run.add_argument("config", metavar="CONFIG", help="a TOML file, or the name of a bundled config")
    run.add_argument("--out", type=Path, metavar="DIR", help="the results folder (default: results/CONFIG)")
    run.add_argument(
        "--only",
        action="append",
        metavar="STRATEGY",
        help="run the strategies of this label or name; repeatable",
    )
    run.add_argument("--overwrite", action="store_true", help="replace the results that the folder holds")
    run.add_argument("--check", action="store_true", help="check the config and list its cells; run nothing")
    run.add_argument("--import", **modules)
    run.add_argument("--published", **published)
    run.add_argument("--no-plots", action="store_true", help="write the numbers alone")
    run.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: in a terminal)"
    )
    cluster = run.add_argument_group("several processes, of which process 0 writes")
    cluster.add_argument("--distributed", action="store_true", help="detect Slurm, Open MPI or Cloud TPU")
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    cluster.add_argument("--num-processes", type=int, metavar="N", help="how many processes there are")
    cluster.add_argument("--process-id", type=int, metavar="I", help="this one's number, from 0")

    plot = commands.add_parser("plot", help="print the table and draw the plots of a results folder")
    plot.set_defaults(command=_plot)
    plot.add_argument("folder", type=Path, metavar="DIR")
    plot.add_argument("--published", **published)
    plot.add_argument(
        "--inside",
        type=int,
        nargs="?",
        const=1,
        metavar="CELL",
        help="plot one run's inside (default: cell 1)",
    )
    plot.add_argument("--run", type=int, metavar="I", help="the run whose inside to plot (default: 0)")
    plot.add_argument("--import", **modules)

    status = commands.add_parser("status", help="print the counts, best trial and errors of a search")
    status.set_defaults(command=_status)
    status.add_argument("folder", type=Path, metavar="FOLDER", help="the search's checkpoint folder")
    status.add_argument("--csv", type=Path, metavar="FILE", help="also write all its trials to this file")

    listing = commands.add_parser("list", help="list strategies, problems and bundled configs")
    listing.set_defaults(command=_list)
    listing.add_argument("--import", **modules)

    benchmark = commands.add_parser(
        "benchmark", help="time this machine's devices, and check them by its CPU"
    )
    benchmark.set_defaults(command=_benchmark)
    return parser


def _run(options: argparse.Namespace) -> None:
    path = find_config(options.config)
    process.use_every_core()
    process.join_cluster(options.distributed, options.coordinator, options.num_processes, options.process_id)
    with termination.handled():  # after joining, which installs a handler that only takes note
        _run_config(path, options)


def _run_config(path: Path, options: argparse.Namespace) -> None:
    experiment = read_config(path, options.modules)
    chosen = _chosen(experiment.cells, options.only)
    published = None if options.published is None else read_published(options.published)
    if published is not None:
        profiles.check_published(experiment.cells, published)
    tpe.check_installed(chosen)
    if options.check:
        rows = [
            [str(c.number), c.problem_label, c.strategy_label, f"{c.runs:,}", f"{c.max_evaluations:,}"]
            for c in chosen
        ]
        print(table(["cell", "problem", "strategy", "runs", "max_evaluations"], rows, n_names=3))
        return
    out = options.out or Path("results", path.stem.strip(". ") or "experiment")
    if run_experiment(experiment, chosen, out, overwrite=options.overwrite, progress=options.progress):
        report.report(out, published, draw=not options.no_plots)


def _chosen(cells: list[Cell], only: list[str] | None) -> list[Cell]:
    """The cells of the strategies that --only names: by label, else by a pattern of labels, else by name."""
    if not only:
        return cells
    names = {cell.strategy_label: cell.strategy for cell in cells}
    labels = set()
    for word in only:
        with located("--only"):
            labels.update(
                [label for label in names if label == word]
                or [label for label in names if fnmatch.fnmatchcase(folded(label), folded(word))]
                or [label for label, name in names.items() if folded(name) == folded(word)]
                or [choose(word, names, "strategy")]
            )
    return [cell for cell in cells if cell.strategy_label in labels]


def _plot(options: argparse.Namespace) -> None:
    if not report.has_matplotlib():
        raise ExperimentError(INSTALL_ADVICE)
    if options.inside is None and options.run is None:
        report.report(
            options.folder, None if options.published is None else read_published(options.published)
        )
    else:
        with located(str(options.folder)):
            cell = 1 if options.inside is None else options.inside
            report.report_inside(options.folder, cell, options.run or 0, options.modules)


def _status(options: argparse.Namespace) -> None:
    try:
        search = read_search(options.folder)
    except ValueError as error:
        raise ExperimentError(error) from None
    print("\n".join(status_lines(search)))
    if options.csv is None:
        return
    if options.csv.name in SEARCH_FILE_NAMES:
        raise ExperimentError(f"--csv {options.csv} would overwrite a search; give the file another name")
    write_csv(options.csv, search.table.columns())


def _list(options: argparse.Namespace) -> None:
    imported = import_modules(options.modules)
    sections = {}
    for catalogue in (strategy_catalogue(imported), problem_catalogue(imported)):
        named = [[name, _defaults(catalogue.options_of(name))] for name in catalogue.names]
        sections[catalogue.noun, "options"] = named
    configs = [[name, _first_comment(path)] for name, path in bundled_configs().items()]
    sections["bundled config", "purpose"] = configs
    print("\n\n".join(table(header, rows, n_names=2) for header, rows in sections.items()))


def _benchmark(options: argparse.Namespace) -> None:
    from evojit.experiments import benchmark  # which imports scipy.stats, half a second

    process.use_every_core()
    for line in benchmark.report(benchmark.WORKS):
        print(line, flush=True)


def _defaults(options: dict[str, Any]) -> str:
    return " ".join(
        name if value is None else f"{name}={str(value).lower()}" for name, value in options.items()
    )


def _first_comment(path: Path) -> str:
    line = read_text(path).partition("\n")[0]
    return line.lstrip("# ") if line.startswith("#") else ""
