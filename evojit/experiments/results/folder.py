"""The results folder: its format, whose it is, and writes that a kill cannot leave half done."""

import contextlib
import dataclasses
import io
import json
import os
import re
import shutil
import sys
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import evojit
from evojit.experiments.cell import Cell, Outcome
from evojit.experiments.text import ExperimentError
from evojit.storage import versions
from evojit.storage.files import UNFINISHED_SUFFIX, write_atomically

FORMAT = "evojit-results"
# Of the manifest. Version 2 only adds cells of several objectives, so a folder without them is of version 1.
MIGRATIONS: versions.Migrations = (lambda manifest: manifest,)
VERSION = versions.current_version(MIGRATIONS)

MANIFEST = "experiment.json"
# What a kill leaves of a write: by `write_atomically`, and by the first release.
_UNFINISHED = rf".+\.[0-9a-f]{{8}}{re.escape(UNFINISHED_SUFFIX)}|\..+\.[0-9a-f]{{32}}\.tmp"
_PLOTS = "convergence|success|front|hypervolume|data-profile|inside"
_REPORTS = rf"(summary|runs|data-profile)\.csv|({_PLOTS})(-\d+)?\.png"


def outcome_path(folder: Path, cell: Cell) -> Path:
    """Named by number, so that nothing from a config is ever part of a path."""
    return folder / "cells" / f"{cell.number:05d}.npz"


def checkpoint_path(folder: Path, cell: Cell) -> Path:
    """The folder in which a cell saves while it runs."""
    return folder / "checkpoints" / f"{cell.number:05d}"


def write_outcome(path: Path, outcome: Outcome) -> None:
    """Store arrays that `numpy.load` opens without pickle."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **outcome.to_arrays())  # type: ignore[arg-type]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, buffer.getvalue())


def read_outcome(path: Path) -> Outcome:
    """The arrays of a cell's file."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            return Outcome.from_arrays(dict(arrays))
    except Exception as error:  # zipfile, zlib and NumPy each have errors of their own for damage
        cause = "it is not an .npz file" if isinstance(error, zipfile.BadZipFile) else repr(error)
        raise ExperimentError(f"{path} is damaged ({cause}); delete it to run that cell again") from None


def read_cells(folder: Path) -> list[Cell]:
    """The cells of the experiment that a folder belongs to, finished or not."""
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
        cells = versions.upgraded(str(path), version, manifest, MIGRATIONS)["cells"]
        return [Cell(**entry | {"number": int(entry["number"])}) for entry in cells]
    except versions.NewerFormatError as error:
        raise ExperimentError(str(error)) from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ExperimentError(f"{path} is damaged or not evojit's: {error!r}") from None


def load_results(folder: str | os.PathLike[str]) -> dict[str, dict[str, Outcome]]:
    """The finished cells of a folder from `evojit run`, by the label of the problem and then of the strategy.

    Each has the arrays of a `Result` but its state, so `evojit.plots` takes the dict of one problem.
    """
    results: dict[str, dict[str, Outcome]] = {}
    for cell, outcome in read_finished(Path(folder), read_cells(Path(folder))):
        results.setdefault(cell.problem_label, {})[cell.strategy_label] = outcome
    return results


def read_finished(folder: Path, cells: Sequence[Cell]) -> list[tuple[Cell, Outcome]]:
    """Those of `cells` that have finished, with their numbers."""
    paths = [outcome_path(folder, cell) for cell in cells]
    return [(cell, read_outcome(path)) for cell, path in zip(cells, paths, strict=True) if path.exists()]


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second `evojit run` out of the folder. The lock ends with the process, however that ends."""
    if folder.exists() and not folder.is_dir():
        raise ExperimentError(f"{folder} is a file; --out takes a folder")
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ExperimentError(f"another `evojit run` is writing to {folder}") from None
            except OSError:  # some network file systems have no locks
                pass
        yield


def claim(folder: Path, text: str, cells: list[Cell], redo: Sequence[Cell] | None) -> None:
    """Make `folder` this experiment's, unless it holds something else.

    `redo` is None unless the user asked to overwrite. Then these cells go, or all of another experiment.
    """
    try:
        is_ours, refusal = read_cells(folder) == cells, f"{folder} holds the results of another experiment"
    except ExperimentError as error:
        is_ours, refusal = False, str(error)
    has_manifest = (folder / MANIFEST).exists()
    is_empty = all(re.fullmatch(_UNFINISHED, entry.name) for entry in folder.iterdir())
    if not is_ours and not is_empty and redo is None:
        raise ExperimentError(f"{refusal}. Choose another --out, or pass --overwrite")

    _remove_matching(folder, _UNFINISHED)
    _remove_matching(folder / "cells", _UNFINISHED)
    if redo is not None:
        # The old numbers go before the manifest changes, so that a kill cannot pass them off as new ones.
        if has_manifest:
            _remove_matching(folder, _REPORTS)
        numbers = "|".join(f"{cell.number:05d}" for cell in redo) if is_ours else r"\d{5}"
        _remove_matching(folder / "checkpoints", numbers)
        _remove_matching(folder / "cells", rf"({numbers})\.npz")
    if not is_ours or redo is not None:
        manifest = {
            "format": FORMAT,
            "version": VERSION if any(cell.n_objectives > 1 for cell in cells) else 1,
            "evojit": evojit.__version__,
            "jax": jax.__version__,
            "device": jax.devices()[0].device_kind,
            "cells": [_entry_of(cell) for cell in cells],
        }
        write_atomically(folder / MANIFEST, (json.dumps(manifest, indent=1) + "\n").encode())
    if not is_ours or redo is not None or not (folder / "config.toml").exists():
        write_atomically(folder / "config.toml", text.encode())


def drop_checkpoint(folder: Path, cell: Cell) -> None:
    """A finished cell needs none."""
    path = checkpoint_path(folder, cell)
    _remove_matching(path.parent, path.name)
    with contextlib.suppress(OSError):
        path.parent.rmdir()


def _entry_of(cell: Cell) -> dict[str, Any]:
    entry = dataclasses.asdict(cell)
    if cell.n_objectives == 1:
        del entry["reference_point"]
    return entry


def _remove_matching(folder: Path, pattern: str) -> None:
    for path in list(folder.iterdir()) if folder.is_dir() else ():
        if re.fullmatch(pattern, path.name):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
