"""The results folder: its format, whose it is, and writes that a kill cannot leave half done."""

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
from evojit.experiments.cell import Cell, Experiment, Outcome
from evojit.experiments.text import ExperimentError, brief
from evojit.storage import versions
from evojit.storage.files import UNFINISHED_SUFFIX, write_atomically

FORMAT = "evojit-results"
# Of the manifest. Version 2 only adds cells of several objectives. Since version 3 problems have starts.
MIGRATIONS: versions.Migrations = (
    lambda manifest: manifest,
    lambda manifest: manifest | {"uses_problem_starts": False},
)
VERSION = versions.current_version(MIGRATIONS)

CONFIG = "config.toml"
MANIFEST = "experiment.json"
# What a kill leaves of a write: by `write_atomically`, and by the first release.
_UNFINISHED = rf".+\.[0-9a-f]{{8}}{re.escape(UNFINISHED_SUFFIX)}|\..+\.[0-9a-f]{{32}}\.tmp"
_PLOTS = "convergence|success|front|hypervolume|data-profile|inside"
_REPORTS = rf"(summary|runs|data-profile)\.csv|({_PLOTS})(-\d+)?\.png"


class Manifest(NamedTuple):
    """What a folder says of its experiment."""

    cells: list[Cell]
    uses_problem_starts: bool  # if not, a cell for which no start was set has the strategy's default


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


def decoded_outcome(file: BinaryIO) -> Outcome:
    """The arrays in the content of a cell's file."""
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
        return Outcome.from_arrays(dict(arrays))


def read_outcome(path: Path) -> Outcome:
    """The arrays of a cell's file."""
    try:
        with path.open("rb") as file:
            return decoded_outcome(file)
    except Exception as error:  # zipfile, zlib and NumPy each have errors of their own for damage
        cause = "it is not an .npz file" if isinstance(error, zipfile.BadZipFile) else repr(error)
        raise ExperimentError(f"{path} is damaged ({cause}); delete it to run that cell again") from None


def read_cells(folder: Path) -> list[Cell]:
    """The cells of the experiment that a folder belongs to, finished or not."""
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


def load_results(folder: str | os.PathLike[str]) -> dict[str, dict[str, Outcome]]:
    """The finished cells of a results folder, by the label of the problem and then of the strategy.

    Each has the arrays of a `Result` but its state, so `evojit.plots` takes them.
    """
    return by_labels(read_finished(Path(folder), read_cells(Path(folder))))


def by_labels(finished: Sequence[tuple[Cell, Outcome]]) -> dict[str, dict[str, Outcome]]:
    """By the label of the problem, and then of the strategy."""
    results: dict[str, dict[str, Outcome]] = {}
    for cell, outcome in finished:
        results.setdefault(cell.problem_label, {})[cell.strategy_label] = outcome
    return results


def read_finished(folder: Path, cells: Sequence[Cell]) -> list[tuple[Cell, Outcome]]:
    """Those of `cells` that have finished, with their numbers."""
    paths = [outcome_path(folder, cell) for cell in cells]
    return [(cell, read_outcome(path)) for cell, path in zip(cells, paths, strict=True) if path.exists()]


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
    """Make `folder` this experiment's, unless it holds something else, and return what it then says.

    `redo` is None unless the user asked to overwrite. Then these cells go, or all of another experiment.
    """
    try:
        kept: Manifest | None = _resumed(folder, experiment.cells, redo)
    except ExperimentError as refusal:
        kept = None
        is_empty = all(re.fullmatch(_UNFINISHED, entry.name) for entry in folder.iterdir())
        if not is_empty and redo is None:
            advice = f"Choose another {experiment.out_option}, or pass {experiment.overwrite_option}"
            raise ExperimentError(f"{refusal}. {advice}") from None

    _remove_matching(folder, _UNFINISHED)
    _remove_matching(folder / "cells", _UNFINISHED)
    if redo is not None:
        # The old numbers go before the manifest changes, so that a kill cannot pass them off as new ones.
        if (folder / MANIFEST).exists():
            _remove_matching(folder, _REPORTS)
            if kept is None and experiment.is_from_python:
                _remove_matching(folder, re.escape(CONFIG))
        numbers = r"\d{5}" if kept is None else "|".join(f"{cell.number:05d}" for cell in redo)
        _remove_matching(folder / "checkpoints", numbers)
        _remove_matching(folder / "cells", rf"({numbers})\.npz")
    manifest = kept or Manifest(experiment.cells, uses_problem_starts=True)
    is_changed = kept is None or redo is not None
    if is_changed:
        _write_manifest(folder, manifest)
    if experiment.text is not None and (is_changed or not (folder / CONFIG).exists()):
        write_atomically(folder / CONFIG, experiment.text.encode())
    return manifest


def _resumed(folder: Path, cells: list[Cell], redo: Sequence[Cell] | None) -> Manifest:
    """The manifest under which these cells go on in the folder. Raises if it is not theirs."""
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
    """A clause on the first thing in which the stored cells differ from ours."""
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
    """A finished cell needs none."""
    path = checkpoint_path(folder, cell)
    _remove_matching(path.parent, path.name)
    with contextlib.suppress(OSError):
        path.parent.rmdir()


def _remove_matching(folder: Path, pattern: str) -> None:
    for path in list(folder.iterdir()) if folder.is_dir() else ():
        if re.fullmatch(pattern, path.name):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
