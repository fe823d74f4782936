"""Reads and writes a results folder.

    experiment.json     the *manifest*, which lists the cells of the experiment that owns the folder
    config.toml         a copy of the config, if there is one
    cells/00001.npz     the result of a finished cell
    checkpoints/00002/  the checkpoint of a running cell
    *.csv, *.png        the reports

Files are replaced atomically, so a killed process leaves none of them half written.
"""

import contextlib
import io
import json
import os
import re
import shutil
import sys
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import jax
import numpy as np

import evojit
from evojit.experiments.cell import Cell, CellResult, Experiment
from evojit.experiments.results.comparison import by_labels
from evojit.experiments.text import ExperimentError, brief
from evojit.storage import versions
from evojit.storage.files import UNFINISHED_SUFFIX, user_path, write_atomically

FORMAT = "evojit-results"
# The upgrades of the manifest. Version 2 only added cells with several objectives. Since version 3, a problem
# can have a `mean` and a `sigma` of its own.
MIGRATIONS: versions.Migrations = (
    lambda manifest: manifest,
    lambda manifest: manifest | {"uses_problem_starts": False},
)
VERSION = versions.current_version(MIGRATIONS)

CONFIG = "config.toml"
MANIFEST = "experiment.json"
# The temporary files that a killed process leaves: those of `write_atomically`, and of the first release.
_UNFINISHED_PATTERN = rf".+\.[0-9a-f]{{8}}{re.escape(UNFINISHED_SUFFIX)}|\..+\.[0-9a-f]{{32}}\.tmp"
_PLOT_NAMES = "convergence|success|front|hypervolume|data-profile|inside"
_REPORT_PATTERN = rf"(summary|runs|data-profile)\.csv|({_PLOT_NAMES})(-\d+)?\.png"


class Manifest(NamedTuple):
    """The content of experiment.json that decides whether, and how, an experiment is resumed."""

    cells: list[Cell]
    uses_problem_starts: bool  # if false, a cell whose config sets no start uses the strategy's default


def result_path(folder: Path, cell: Cell) -> Path:
    """Return the file of a cell's result. It is named by number, so no text of a config enters a path."""
    return folder / "cells" / f"{cell.number:05d}.npz"


def checkpoint_path(folder: Path, cell: Cell) -> Path:
    """Return the folder in which a cell saves its checkpoint while it runs."""
    return folder / "checkpoints" / f"{cell.number:05d}"


def write_result(path: Path, result: CellResult) -> None:
    """Store a result as arrays that `numpy.load` opens without pickle."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **result.to_arrays())  # type: ignore[arg-type]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, buffer.getvalue())


def decode_result(file: BinaryIO) -> CellResult:
    """Return the result that an open .npz file holds."""
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
        return CellResult.from_arrays(dict(arrays))


def read_result(path: Path) -> CellResult:
    """Read a cell's file. If it is damaged, raise an error that says what to do."""
    try:
        with path.open("rb") as file:
            return decode_result(file)
    except Exception as error:  # zipfile, zlib and NumPy each have errors of their own for damage
        cause = "it is not an .npz file" if isinstance(error, zipfile.BadZipFile) else repr(error)
        raise ExperimentError(f"{path} is damaged ({cause}); delete it to run that cell again") from None


def read_cells(folder: Path) -> list[Cell]:
    """Return all cells of the experiment that owns a folder, finished or not."""
    return _read_manifest(folder).cells


def _read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        cause = f"it has no {MANIFEST}" if folder.exists() else "it does not exist"
        inner = min(folder.glob(f"*/{MANIFEST}"), default=None)
        advice = "" if inner is None else f"; {inner.parent} is one"
        raise ExperimentError(f"{folder} is not a results folder: {cause}{advice}")
    try:
        manifest = json.loads(path.read_bytes())
        name, version = manifest["format"], manifest["version"]
        if name != FORMAT or version < 1:
            raise ValueError(f"its format is {name!r}, version {version!r}")
        current = versions.upgraded(str(path), version, manifest, MIGRATIONS)
        cells = [Cell(**entry | {"number": int(entry["number"])}) for entry in current["cells"]]
        return Manifest(cells, bool(current["uses_problem_starts"]))
    except versions.NewerFormatError as error:
        raise ExperimentError(str(error)) from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ExperimentError(f"{path} is damaged or not evojit's: {error!r}") from None


def load_results(folder: str | os.PathLike[str]) -> dict[str, dict[str, CellResult]]:
    """Load the results that `evojit run` or `compare` has stored in a folder.

    Returns:
        A nested dict, in which `results[problem_label][strategy_label]` has the same arrays as in a
        `Comparison`. Pairs that have not finished are left out. `evojit.plots` accepts the dict.
    """
    path = user_path(folder)
    return by_labels(read_finished(path, read_cells(path)))


def read_finished(folder: Path, cells: Sequence[Cell]) -> list[tuple[Cell, CellResult]]:
    """Return those of `cells` that have finished, each with its result."""
    paths = [result_path(folder, cell) for cell in cells]
    return [(cell, read_result(path)) for cell, path in zip(cells, paths, strict=True) if path.exists()]


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second experiment out of the folder. The lock ends with the process, however that ends."""
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ExperimentError(f"another `evojit run` or `compare` is writing to {folder}") from None
            except OSError:  # some network file systems have no locks
                pass
        yield


def claim(folder: Path, experiment: Experiment, redo: Sequence[Cell] | None) -> Manifest:
    """Make the experiment the owner of a folder, and return the folder's manifest.

    `redo` is None unless the user asked to overwrite. Then it lists the cells to run again.

    - An empty folder is taken.
    - A folder of the same experiment is resumed, after the cells in `redo` are deleted.
    - Any other folder is refused if `redo` is None. Otherwise all of its cells are deleted.
    """
    try:
        resumed: Manifest | None = _manifest_to_resume(folder, experiment.cells, redo)
    except ExperimentError as refusal:
        resumed = None
        is_empty = all(re.fullmatch(_UNFINISHED_PATTERN, entry.name) for entry in folder.iterdir())
        if not is_empty and redo is None:
            advice = f"Choose another {experiment.out_option}, or pass {experiment.overwrite_option}"
            raise ExperimentError(f"{refusal}. {advice}") from None

    _remove_matching(folder, _UNFINISHED_PATTERN)
    _remove_matching(folder / "cells", _UNFINISHED_PATTERN)
    if redo is not None:
        # Old results are deleted before the manifest changes, so that a kill cannot pass them off as new.
        _remove_old_results(folder, experiment, redo, is_resumed=resumed is not None)
    manifest = resumed or Manifest(experiment.cells, uses_problem_starts=True)
    is_changed = resumed is None or redo is not None
    if is_changed:
        _write_manifest(folder, manifest)
    if experiment.text is not None and (is_changed or not (folder / CONFIG).exists()):
        write_atomically(folder / CONFIG, experiment.text.encode())
    return manifest


def _remove_old_results(folder: Path, experiment: Experiment, redo: Sequence[Cell], is_resumed: bool) -> None:
    """Delete the reports and the cells in `redo`, or every cell if the folder is another experiment's."""
    if (folder / MANIFEST).exists():  # otherwise files with these names are not ours
        _remove_matching(folder, _REPORT_PATTERN)
        if not is_resumed and experiment.is_from_python:
            _remove_matching(folder, re.escape(CONFIG))
    numbers = "|".join(f"{cell.number:05d}" for cell in redo) if is_resumed else r"\d{5}"
    _remove_matching(folder / "checkpoints", numbers)
    _remove_matching(folder / "cells", rf"({numbers})\.npz")


def _manifest_to_resume(folder: Path, cells: list[Cell], redo: Sequence[Cell] | None) -> Manifest:
    """Return the manifest under which these cells continue. Raise if the folder holds other cells."""
    stored = _read_manifest(folder)
    if stored.cells == cells:
        return Manifest(cells, uses_problem_starts=True)
    expected = cells if stored.uses_problem_starts else [cell.without_problem_start() for cell in cells]
    # A folder from before problems had starts keeps the default start until all its cells are overwritten.
    # Otherwise it would mix results from two different starts.
    keeps_cells = redo is None or len(redo) < len(cells)
    if stored.cells == expected and keeps_cells:
        return stored
    raise ExperimentError(
        f"{folder} holds the results of another experiment: {_difference(stored.cells, expected)}"
    )


def _difference(stored: list[Cell], cells: list[Cell]) -> str:
    """Return a clause that names the first difference between the stored cells and the new ones."""
    if len(stored) == len(cells):
        for old, new in zip(stored, cells, strict=True):
            for name, value in old.plain_data().items():
                if value != getattr(new, name):
                    return _changed_field(name, old, new)
    return f"the number of its cells is {len(stored):,}, and here it is {len(cells):,}"


def _changed_field(name: str, old: Cell, new: Cell) -> str:
    if name == "problem_digest":
        return f"the problem {new.problem_label!r} has changed in its objective, space or start"
    if name == "strategy_digest":
        return f"the strategy {new.strategy_label!r} has changed in what it computes"
    there, here = (brief(getattr(cell, name)) for cell in (old, new))
    return f"its cell {old.number} has {name} = {there}, and here it is {here}"


def _write_manifest(folder: Path, manifest: Manifest) -> None:
    content = {
        "format": FORMAT,
        "version": VERSION,
        "evojit": evojit.__version__,
        "jax": jax.__version__,
        "device": jax.devices()[0].device_kind,
        "uses_problem_starts": manifest.uses_problem_starts,
        "cells": [cell.plain_data() for cell in manifest.cells],
    }
    write_atomically(folder / MANIFEST, (json.dumps(content, indent=1) + "\n").encode())


def drop_checkpoint(folder: Path, cell: Cell) -> None:
    """Delete a finished cell's checkpoint, and the folder of checkpoints if that leaves it empty."""
    path = checkpoint_path(folder, cell)
    _remove_matching(path.parent, path.name)
    with contextlib.suppress(OSError):
        path.parent.rmdir()


def _remove_matching(folder: Path, pattern: str) -> None:
    """Delete the files and folders whose whole name matches a regular expression."""
    for path in list(folder.iterdir()) if folder.is_dir() else ():
        if re.fullmatch(pattern, path.name):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
