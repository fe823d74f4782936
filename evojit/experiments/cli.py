"""The `evojit` command: its arguments, and one function for each subcommand."""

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
from evojit.experiments.config.experiment import problem_catalogue, read_config, strategy_catalogue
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
        message = "\nevojit: interrupted."
        if options.command is _run:
            message += " The work so far is saved; the same command, without --overwrite, resumes it."
        print(message, file=sys.stderr)
        return termination.EXIT_STATUS if isinstance(interrupt, termination.Terminated) else _INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="evojit", description=evojit.__doc__)
    parser.add_argument("--version", action="version", version=f"evojit {evojit.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{run,plot,status,list,benchmark}")

    run = commands.add_parser("run", help="run the experiment that a config describes, or resume it")
    run.set_defaults(command=_run)
    _add_run_arguments(run)

    plot = commands.add_parser("plot", help="print the table and draw the plots of a results folder")
    plot.set_defaults(command=_plot)
    _add_plot_arguments(plot)

    status = commands.add_parser("status", help="print a search's trial counts, best trial and latest errors")
    status.set_defaults(command=_status)
    status.add_argument("folder", type=Path, metavar="FOLDER", help="the search's checkpoint folder")
    status.add_argument("--csv", type=Path, metavar="FILE", help="also write all its trials to this file")

    listing = commands.add_parser("list", help="list the strategies, problems and bundled configs")
    listing.set_defaults(command=_list)
    _add_import_argument(listing)

    benchmark = commands.add_parser(
        "benchmark", help="time this machine's devices, and check that their results agree with the CPU's"
    )
    benchmark.set_defaults(command=_benchmark)
    return parser


def _add_run_arguments(run: argparse.ArgumentParser) -> None:
    run.add_argument("config", metavar="CONFIG", help="a TOML file, or the name of a bundled config")
    run.add_argument("--out", type=Path, metavar="DIR", help="the results folder (default: results/CONFIG)")
    run.add_argument(
        "--only",
        action="append",
        metavar="STRATEGY",
        help="run only the strategies with this label, pattern of labels or name; may be repeated",
    )
    run.add_argument("--overwrite", action="store_true", help="run again, and replace the folder's results")
    run.add_argument(
        "--check",
        action="store_true",
        help="only check the config, and list its cells (a cell is one strategy on one problem)",
    )
    _add_import_argument(run)
    _add_published_argument(run)
    run.add_argument("--no-plots", action="store_true", help="write the results, but draw no plots")
    run.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: only in a terminal)",
    )
    cluster = run.add_argument_group(
        "distributed runs", "Start the same command in every process. Only process 0 writes the results."
    )
    cluster.add_argument(
        "--distributed", action="store_true", help="detect the cluster from Slurm, Open MPI or Cloud TPU"
    )
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    cluster.add_argument("--num-processes", type=int, metavar="N", help="the total number of processes")
    cluster.add_argument("--process-id", type=int, metavar="I", help="the number of this process, from 0")


def _add_plot_arguments(plot: argparse.ArgumentParser) -> None:
    plot.add_argument("folder", type=Path, metavar="DIR", help="the results folder")
    _add_published_argument(plot)
    plot.add_argument(
        "--inside",
        type=int,
        nargs="?",
        const=1,
        metavar="CELL",
        help="repeat one run of the cell with this number (default: 1), and plot how the strategy's state, "
        "such as its step size, changed",
    )
    plot.add_argument("--run", type=int, metavar="I", help="the run that --inside repeats (default: 0)")
    _add_import_argument(plot)


def _add_published_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--published",
        type=Path,
        metavar="DIR",
        help="a folder with instances.csv and runs.csv from the CatMADS paper's logs; "
        "the data profiles then compare your runs with the paper's",
    )


def _add_import_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--import",
        action="append",
        default=[],
        dest="modules",
        metavar="MODULE",
        help="a module or .py file that defines problems and strategies of your own; may be repeated",
    )


def _run(options: argparse.Namespace) -> None:
    path = find_config(options.config)
    process.use_every_core()
    process.join_cluster(options.distributed, options.coordinator, options.num_processes, options.process_id)
    # This must follow joining the cluster, where JAX installs a SIGTERM handler that does not end the run.
    with termination.handled():
        _run_config(path, options)


def _run_config(path: Path, options: argparse.Namespace) -> None:
    experiment = read_config(path, options.modules)
    chosen = _chosen_cells(experiment.cells, options.only)
    published = None if options.published is None else read_published(options.published)
    if published is not None:
        profiles.check_published(experiment.cells, published)
    tpe.check_installed(chosen)
    if options.check:
        print(_table_of_cells(chosen))
        return
    out = options.out or Path("results", path.stem.strip(". ") or "experiment")
    is_writer = run_experiment(
        experiment, chosen, out, overwrite=options.overwrite, progress=options.progress
    )
    if is_writer:
        report.report(out, published, draw=not options.no_plots)


def _table_of_cells(cells: list[Cell]) -> str:
    rows = []
    for cell in cells:
        names = [str(cell.number), cell.problem_label, cell.strategy_label]
        rows.append([*names, f"{cell.runs:,}", f"{cell.max_evaluations:,}"])
    return table(["cell", "problem", "strategy", "runs", "max_evaluations"], rows, n_names=3)


def _chosen_cells(cells: list[Cell], only: list[str] | None) -> list[Cell]:
    """Return the cells of the strategies that --only selects, or all cells without that option."""
    if not only:
        return cells
    name_by_label = {cell.strategy_label: cell.strategy for cell in cells}
    labels = set()
    for word in only:
        with located("--only"):
            labels.update(_labels_matching(word, name_by_label))
    return [cell for cell in cells if cell.strategy_label in labels]


def _labels_matching(word: str, name_by_label: dict[str, str]) -> list[str]:
    """Return the labels that a word selects. It is tried as a label, as a pattern, and then as a name."""
    if word in name_by_label:
        return [word]
    by_pattern = [label for label in name_by_label if fnmatch.fnmatchcase(folded(label), folded(word))]
    by_name = [label for label, name in name_by_label.items() if folded(name) == folded(word)]
    return by_pattern or by_name or [choose(word, name_by_label, "strategy")]


def _plot(options: argparse.Namespace) -> None:
    if not report.has_matplotlib():
        raise ExperimentError(INSTALL_ADVICE)
    if options.inside is None and options.run is None:
        published = None if options.published is None else read_published(options.published)
        report.report(options.folder, published)
    else:
        with located(str(options.folder)):
            cell_number = 1 if options.inside is None else options.inside
            report.report_inside(options.folder, cell_number, options.run or 0, options.modules)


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
    tables = []
    for catalogue in (strategy_catalogue(imported), problem_catalogue(imported)):
        rows = [[name, _options_text(catalogue.options_of(name))] for name in catalogue.names]
        tables.append(table([catalogue.noun, "options"], rows, n_names=2))
    configs = [[name, _first_comment(path)] for name, path in bundled_configs().items()]
    tables.append(table(["bundled config", "purpose"], configs, n_names=2))
    print("\n\n".join(tables))


def _benchmark(options: argparse.Namespace) -> None:
    from evojit.experiments import benchmark  # only here, since its import of scipy.stats takes half a second

    process.use_every_core()
    for line in benchmark.report(benchmark.WORKLOADS):
        print(line, flush=True)


def _options_text(defaults: dict[str, Any]) -> str:
    """Return the options as "name=default", or as the name alone where the default is None."""
    words = [name if value is None else f"{name}={str(value).lower()}" for name, value in defaults.items()]
    return " ".join(words)


def _first_comment(path: Path) -> str:
    line = read_text(path).partition("\n")[0]
    return line.lstrip("# ") if line.startswith("#") else ""
