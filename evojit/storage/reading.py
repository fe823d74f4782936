"""Reading the trials in a checkpoint folder, without needing the space or write access.

A folder holds a journal if its search ran on the host, and a checkpoint file if the search was traced. The
first releases did not store the description of the space. Their files are called *old* here, and are read by
the order of their leaves.
"""

import json
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evojit.space import Layout
from evojit.space.description import Description, describe, readable
from evojit.storage import files, journal, trials
from evojit.storage.migrations import Arrays, Identity
from evojit.storage.table import TrialTable
from evojit.storage.trials import Line, Status, TrialRecord

SEARCH_FILE_NAMES = (journal.FILE_NAME, files.CHECKPOINT_NAME)  # a folder with either holds a search
OPEN_WITH_OWN_SPACE = "Open it with its own space and arguments, and take the Result of that"
_LONGEST_POINT = 300  # a warning cuts the text of a point to this many characters


class StoredSearch(NamedTuple):
    """What a checkpoint folder holds."""

    table: TrialTable
    space: Description
    maximize: list[bool]  # for each objective
    budget: int  # the evaluations of each run
    is_noisy: bool


def read_trials(folder: str | os.PathLike[str]) -> dict[str, list[Any]]:
    """Read the trials in a checkpoint folder, and return the columns of `Result.trials(details=True)`.

    This needs neither the space nor write access, compiles nothing, and works while the search is running. A
    label that is not a Python literal, such as a function, is given as its text.

    >>> import evojit, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     optimizer = evojit.Optimizer({"n": evojit.Integer(0, 9)}, 10, checkpoint=folder)
    ...     optimizer.add({"n": 3}, 0.5)
    ...     columns = evojit.read_trials(folder)
    >>> columns["n"], columns["value"], columns["status"]
    ([3], [0.5], ['done'])

    Raises:
        ValueError: if the journal is damaged, or the search was traced and had no `record=True`.
    """
    return read_search(folder).table.columns()


def read_search(
    folder: str | os.PathLike[str], layout: Layout | None = None, or_best: bool = False
) -> StoredSearch:
    """Read the search in a folder. The path of the folder's journal or checkpoint file will do too.

    Args:
        layout: the space by which to name the variables and labels, if the folder is too old to name them.
        or_best: if the search kept no record of its trials, return each run's best point or front as its
            trials, and do not raise. That is possible only without constraints.
    """
    path = files.user_path(folder)
    if path.name in SEARCH_FILE_NAMES and not path.is_dir():
        return read_search(path.parent, layout, or_best)
    checkpoint = path / files.CHECKPOINT_NAME
    if (path / journal.FILE_NAME).is_file():
        with journal.reading_in_bulk():
            search = _read_journal(path, layout)
        if or_best and checkpoint.is_file() and not search.table.n_constraints:
            # The journal continues a checkpoint of version 1, which has each run's best point until then.
            predecessor = _read_checkpoint(checkpoint, layout, or_best)
            for run, earlier_trials in zip(search.table.runs, predecessor.table.runs, strict=True):
                run[:0] = earlier_trials
        return search
    if checkpoint.is_file():
        return _read_checkpoint(checkpoint, layout, or_best)
    if not path.is_dir():
        raise FileNotFoundError(f"{path} holds no search: it is no folder")
    raise FileNotFoundError(
        f"{path} holds no search: it has neither {journal.FILE_NAME} nor {files.CHECKPOINT_NAME}"
    )


def _read_journal(folder: Path, layout: Layout | None) -> StoredSearch:
    """Replay a folder's journal, and return the trials as they stand at its end."""
    file = journal.Journal(folder, is_read_only=True)
    lines = file.news().lines
    search = [line for line in lines if line["type"] == "search"][-1]
    changes = [line for line in lines if line["type"] != "search"]
    space = search.get("space") or _space_of_old_journal(file.path, search, changes, layout)

    runs: list[list[TrialRecord]] = [[] for _ in range(search["runs"])]
    last_line_of = {}  # the number of the line that last changed a trial, by its run and id
    for line in changes:
        if "leaves" in line:  # a point of version 1
            line["params"] = trials.named_point(line["leaves"], space)
        try:
            trial = trials.apply(runs[line["run"]], line, search["maximize"])
        except ValueError as error:
            raise file.damaged(line["line"], str(error)) from None
        last_line_of[line["run"], trial.id] = line["line"]

    def in_order_of_result(run: int) -> list[TrialRecord]:
        """Return a run's trials as a Result orders them: the earlier, the told, and then the pending."""
        earlier = [trial for trial in runs[run] if trial.status == Status.EARLIER]
        told = [trial for trial in runs[run] if trial.status in (Status.DONE, Status.FAILED, Status.STOPPED)]
        pending = [trial for trial in runs[run] if trial.status == Status.PENDING]
        if not search.get("in_generations"):
            told.sort(key=lambda trial: last_line_of[run, trial.id])
        return earlier + told + pending

    table = TrialTable(
        names=[variable["name"] for variable in space],
        runs=[in_order_of_result(run) for run in range(len(runs))],
        n_objectives=len(search["maximize"]),
        n_constraints=search["n_constraints"],
        is_batch=search["batch"],
        is_staged=search["identity"].get("stages", "None") != "None",
    )
    is_noisy = search["identity"]["stochastic"] != "False"
    return StoredSearch(table, space, search["maximize"], search["budget"], is_noisy)


def _space_of_old_journal(
    path: Path, search: Line, changes: list[Line], layout: Layout | None
) -> Description:
    """Return a description for a journal of version 1, which knows its variables only by their order."""
    leaves: list[Any] = next((line["leaves"] for line in changes if "leaves" in line), [])
    shapes = [np.shape(leaf) for leaf in leaves]
    if layout is not None and shapes == [slot.variable.shape for slot in layout.slots]:
        space = describe(layout)
        _warn_if_space_differs(path, search["identity"], layout, "variables and labels", leaves, space)
        return space
    if layout is not None:
        raise ValueError(
            f"{path} is too old to name its variables, and they are not these. {OPEN_WITH_OWN_SPACE}"
        )
    warnings.warn(
        f"{path} is too old to name its variables and labels, so they are given by their places. "
        + OPEN_WITH_OWN_SPACE,
        stacklevel=5,
    )
    return [{"name": f"params.{place}"} for place in range(len(leaves))]


def _warn_if_space_differs(
    path: Path, stored: Identity, layout: Layout, what: str, leaves: list[Any], space: Description
) -> None:
    """Warn if an old file is read in the order of a space other than its own, and show one point as read.

    Args:
        what: what the file is too old to name.
        leaves: the leaves of one of the file's points.
    """
    if stored["space"] == layout.fingerprint():
        return
    point = {name: readable(value) for name, value in trials.named_point(leaves, space).items()}
    warnings.warn(
        f"{path} is too old to name its {what}, so they are taken to be in the order of this space's: one of "
        f"its points reads as {str(point)[:_LONGEST_POINT]}. That is right if you have only changed bounds "
        "or added labels at the end, and wrong if you have renamed a variable or moved a label. If so: "
        + OPEN_WITH_OWN_SPACE,
        stacklevel=1,
    )


def _read_checkpoint(path: Path, layout: Layout | None, or_best: bool) -> StoredSearch:
    """Return the trials in the checkpoint file of a traced search."""
    identity, arrays, _ = files.decode(path, path.read_bytes())
    files.check_identity(path, identity, {"writer": "evojit.minimize"})
    maximize = [flag == "True" for flag in identity["maximize"].strip("()").split(", ")]
    n_constraints = int(identity["n_constraints"])
    n_earlier = int(identity.get("earlier trials", 0))
    stage_arrays = files.within("stages/", arrays)

    # Each array of `rows` begins with the axes (runs, trials). `lengths` counts the used rows of each run.
    if "record/values" in arrays:
        rows = files.within("record/", arrays)
        lengths = n_earlier + _n_recorded(identity, arrays)
    elif or_best and not n_constraints:
        rows = _best_rows(arrays)
        lengths = np.isfinite(np.atleast_3d(rows["values"])[..., 0]).sum(axis=1)
    else:
        raise ValueError(
            f"the search in {path.parent} kept no record of its trials; it needs record=True from its first "
            "call. To see its best point, make the same call of minimize again"
        )

    leaves = files.within("params", rows)
    if "variables" in identity:
        space = json.loads(identity["variables"])
    else:
        space = _space_of_old_checkpoint(path, identity, leaves, layout)
    # The file holds the negative of a maximised value. Adding 0 turns -0.0 into 0.0.
    signs = np.where(maximize, -1.0, 1.0)
    values = np.atleast_3d(rows["values"]).astype(float) * signs + 0.0

    def line_of(run: int, row: int) -> Line:
        """Return the journal line that would add the trial in one row."""
        line = {
            "type": "add",
            "trial": row,
            "params": trials.named_point([leaf[run, row].tolist() for leaf in leaves.values()], space),
            "values": values[run, row].tolist(),
            "constraints": rows["constraints"][run, row].tolist() if n_constraints else (),
            "earlier": row < n_earlier,
        }
        if stage_arrays:
            line["stages"] = int(stage_arrays["stages"][run, row])
            line["stopped"] = bool(stage_arrays["is_stopped"][run, row])
        return line

    runs: list[list[TrialRecord]] = [[] for _ in lengths]
    for run, length in enumerate(lengths):
        for row in range(length):
            trials.apply(runs[run], line_of(run, row), maximize)

    table = TrialTable(
        names=[variable["name"] for variable in space],
        runs=runs,
        n_objectives=len(maximize),
        n_constraints=n_constraints,
        is_batch=len(runs) > 1,
        is_staged=bool(stage_arrays),
    )
    is_noisy = identity["stochastic"] != "False"
    return StoredSearch(table, space, maximize, int(identity["max_evaluations"]), is_noisy)


def _n_recorded(identity: Identity, arrays: Arrays) -> np.ndarray:
    """Return how many trials each run of a traced search has recorded, apart from those of a warm start."""
    n_skipped = arrays.get("earlier/skipped", 0)  # the count of generations overstates the work by this much
    n_evaluations = arrays["run/generation"] * int(identity["population_size"]) - n_skipped
    return arrays.get("run/trainings/n_ended", n_evaluations)  # a staged search counts its trainings


def _best_rows(arrays: Arrays) -> Arrays:
    """Return each run's front as rows of trials, or else its best point as a single row."""
    if "front/values" in arrays:
        return files.within("front/", arrays)
    best = files.within("best/", arrays)
    rows = {name: leaf[:, None] for name, leaf in best.items()}
    return rows | {"values": rows["value"]}


def _space_of_old_checkpoint(
    path: Path, identity: Identity, leaves: Arrays, layout: Layout | None
) -> Description:
    """Return a description for an old checkpoint, which has the paths of its variables but no labels."""
    names = [leaf_path.removeprefix("/").replace("/", ".") or "params" for leaf_path in leaves]
    if layout is None:
        warnings.warn(f"{path} is too old to name its labels, so categories are indices", stacklevel=5)
        return [{"name": name} for name in names]
    known = {variable["name"]: variable for variable in describe(layout)}
    space = [known.get(name, {"name": name}) for name in names]
    if any("labels" in variable for variable in space):
        first = [leaf[0, 0].tolist() for leaf in leaves.values()]
        _warn_if_space_differs(path, identity, layout, "labels", first, space)
    return space
