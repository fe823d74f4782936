"""The trials in a checkpoint folder, for a reader that has neither the space nor write access."""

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
_LONGEST_POINT = 300  # characters, in a message


class StoredSearch(NamedTuple):
    """What a checkpoint folder holds."""

    table: TrialTable
    space: Description
    maximize: list[bool]  # for each objective
    budget: int  # of each run
    is_noisy: bool


def read_trials(folder: str | os.PathLike[str]) -> dict[str, list[Any]]:
    """The trials in a checkpoint folder, as the columns of `Result.trials(details=True)`.

    It needs no space and no write access, compiles nothing, and works while the search runs. A label that is
    no Python literal, such as a function, is given as its text.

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
    """The search in a folder, or in the folder of a file that it holds.

    Args:
        layout: a space by which to name the variables and labels, if the folder is too old to name them.
        or_best: of a search without a record, give the best point or the front of each run.
    """
    path = Path(folder)
    if path.name in SEARCH_FILE_NAMES and not path.is_dir():
        return read_search(path.parent, layout, or_best)
    if (path / journal.FILE_NAME).is_file():
        with journal.reading_in_bulk():
            search = _read_journal(path, layout)
        has_origin = (path / files.CHECKPOINT_NAME).is_file()
        if or_best and has_origin and not search.table.n_constraints:
            # The journal goes on from a checkpoint of version 1, which has each run's best point until then.
            origin = _read_checkpoint(path / files.CHECKPOINT_NAME, layout, or_best)
            for run, before in zip(search.table.runs, origin.table.runs, strict=True):
                run[:0] = before
        return search
    if (path / files.CHECKPOINT_NAME).is_file():
        return _read_checkpoint(path / files.CHECKPOINT_NAME, layout, or_best)
    cause = (
        f"has neither {journal.FILE_NAME} nor {files.CHECKPOINT_NAME}" if path.is_dir() else "is no folder"
    )
    raise FileNotFoundError(f"{path} holds no search: it {cause}")


def _read_journal(folder: Path, layout: Layout | None) -> StoredSearch:
    file = journal.Journal(folder, is_read_only=True)
    lines = file.news().lines
    search = [line for line in lines if line["type"] == "search"][-1]
    changes = [line for line in lines if line["type"] != "search"]
    space = search.get("space") or _space_of_old_journal(file.path, search, changes, layout)

    runs: list[list[TrialRecord]] = [[] for _ in range(search["runs"])]
    told_at = {}  # the line of each trial's last change
    for line in changes:
        if "leaves" in line:
            line["params"] = trials.named_point(line["leaves"], space)
        try:
            trial = trials.apply(runs[line["run"]], line, search["maximize"])
        except ValueError as error:
            raise file.damaged(line["line"], str(error)) from None
        told_at[line["run"], trial.id] = line["line"]

    def shown(run: int) -> list[TrialRecord]:
        """As in a Result: the earlier trials, those that are told, and then the pending ones."""
        earlier = [trial for trial in runs[run] if trial.status == Status.EARLIER]
        told = [trial for trial in runs[run] if trial.status in (Status.DONE, Status.FAILED, Status.STOPPED)]
        pending = [trial for trial in runs[run] if trial.status == Status.PENDING]
        if not search.get("in_generations"):
            told.sort(key=lambda trial: told_at[run, trial.id])
        return earlier + told + pending

    table = TrialTable(
        names=[variable["name"] for variable in space],
        runs=[shown(run) for run in range(len(runs))],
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
    """A journal of version 1 knows its variables by their places alone."""
    leaves: list[Any] = next((line["leaves"] for line in changes if "leaves" in line), [])
    shapes = [np.shape(leaf) for leaf in leaves]
    if layout is not None and shapes == [slot.variable.shape for slot in layout.slots]:
        space = describe(layout)
        _warn_unless_same(path, search["identity"], layout, "variables and labels", leaves, space)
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


def _warn_unless_same(
    path: Path, stored: Identity, layout: Layout, what: str, leaves: list[Any], space: Description
) -> None:
    """An old folder is read by the places in another space. Show what that makes of one of its points."""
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
    identity, arrays, _ = files.decode(path, path.read_bytes())
    files.check_identity(path, identity, {"writer": "evojit.minimize"})
    maximize = [flag == "True" for flag in identity["maximize"].strip("()").split(", ")]
    n_constraints = int(identity["n_constraints"])
    n_earlier = int(identity.get("earlier trials", 0))
    of_stages = files.within("stages/", arrays)
    if "record/values" in arrays:
        skipped = arrays.get("earlier/skipped", 0)  # by which the count of generations overstates the work
        evaluations = arrays["run/generation"] * int(identity["population_size"]) - skipped
        lengths = n_earlier + arrays.get("run/trainings/n_ended", evaluations)
        rows = files.within("record/", arrays)
    elif or_best and not n_constraints:
        rows = _best_rows(arrays)
        lengths = np.isfinite(np.atleast_3d(rows["values"])[..., 0]).sum(axis=1)
    else:
        raise ValueError(f"the search in {path.parent} kept no record of its trials; it needs record=True")

    leaves = files.within("params", rows)
    if "variables" in identity:
        space = json.loads(identity["variables"])
    else:
        space = _space_of_old_checkpoint(path, identity, leaves, layout)
    values = np.atleast_3d(rows["values"]).astype(float) * np.where(maximize, -1.0, 1.0) + 0.0

    def run_of(run: int) -> list[TrialRecord]:
        records: list[TrialRecord] = []
        for row in range(lengths[run]):
            line = {
                "type": "add",
                "trial": row,
                "params": trials.named_point([leaf[run, row].tolist() for leaf in leaves.values()], space),
                "values": values[run, row].tolist(),
                "constraints": rows["constraints"][run, row].tolist() if n_constraints else (),
                "earlier": row < n_earlier,
            }
            if of_stages:
                line["stages"] = int(of_stages["stages"][run, row])
                line["stopped"] = bool(of_stages["is_stopped"][run, row])
            trials.apply(records, line, maximize)
        return records

    table = TrialTable(
        names=[variable["name"] for variable in space],
        runs=[run_of(run) for run in range(len(lengths))],
        n_objectives=len(maximize),
        n_constraints=n_constraints,
        is_batch=len(lengths) > 1,
        is_staged=bool(of_stages),
    )
    is_noisy = identity["stochastic"] != "False"
    return StoredSearch(table, space, maximize, int(identity["max_evaluations"]), is_noisy)


def _best_rows(arrays: Arrays) -> Arrays:
    """Each run's front, or else its best point as a single row."""
    if "front/values" in arrays:
        return files.within("front/", arrays)
    best = files.within("best/", arrays)
    rows = {name: leaf[:, None] for name, leaf in best.items()}
    return rows | {"values": rows["value"]}


def _space_of_old_checkpoint(
    path: Path, identity: Identity, leaves: Arrays, layout: Layout | None
) -> Description:
    """A checkpoint of the first releases has the paths of its variables, but not their labels."""
    names = [own.removeprefix("/").replace("/", ".") or "params" for own in leaves]
    if layout is None:
        warnings.warn(f"{path} is too old to name its labels, so categories are indices", stacklevel=5)
        return [{"name": name} for name in names]
    known = {variable["name"]: variable for variable in describe(layout)}
    space = [known.get(name, {"name": name}) for name in names]
    if any("labels" in variable for variable in space):
        first = [leaf[0, 0].tolist() for leaf in leaves.values()]
        _warn_unless_same(path, identity, layout, "labels", first, space)
    return space
