"""What the sampler keeps in a study: one small JSON record of where its current search began."""

import hashlib
import json
from typing import Any, NamedTuple

from optuna import Study
from optuna.trial import FrozenTrial

from evojit.storage import versions

RECORD_KEY = "evojit:generation"


class Record(NamedTuple):
    """With the study's trials, this is all that a process needs to arrive at the search's state."""

    seed: int
    space: str  # see `digest_of`
    first: int  # the number of the first trial that the search learns from
    began: int  # the number of the trial that it was made for, and the first that spends its budget
    from_best: bool  # whether its mean is the best of the trials before that one
    resumed: int  # the number of the trial at which the strategy starts from those that have finished


def digest_of(
    ranges: dict[str, Any], constraints: list[str], conditions: dict[str, Any] | None = None
) -> str:
    """A name of fixed length for what is searched."""
    parts = [ranges, constraints, conditions] if conditions else [ranges, constraints]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def _without_state(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 held a strategy's state. A replay of all trials takes its place."""
    space = digest_of(old["ranges"], old["constraints"])
    return {"seed": old["seed"], "space": space, "first": 0, "began": 1, "from_best": True}


def _never_resumed(old: dict[str, Any]) -> dict[str, Any]:
    """Version 2 always replayed a search from its beginning."""
    return old | {"resumed": old["began"]}


MIGRATIONS: versions.Migrations = (_without_state, _never_resumed)
FORMAT_VERSION = versions.current_version(MIGRATIONS)

# Optuna offers a sampler no public way to store anything; its own samplers use `study._storage` like this.


def all_trials(study: Study) -> list[FrozenTrial]:
    """Every trial, read-only. `study.get_trials` would show one bracket only under a HyperbandPruner."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def read(study: Study) -> Record | None:
    """The study's record, if it has one. One of an older version is replaced."""
    stored = study._storage.get_study_system_attrs(study._study_id).get(RECORD_KEY)
    if stored is None:
        return None
    try:
        fields = versions.upgraded("this study", stored["version"], stored, MIGRATIONS)
        record = Record(*(fields[name] for name in Record._fields))
        is_sound = list(map(type, record)) == list(Record.__annotations__.values())
    except (KeyError, TypeError):
        is_sound = False
    if not is_sound or record.seed < 0 or not 0 <= record.first <= record.began <= record.resumed:
        raise ValueError(
            f"the study's {RECORD_KEY!r} attribute is damaged; to carry on, copy the trials to a new "
            "study with new_study.add_trials(study.trials)"
        )
    if stored["version"] < FORMAT_VERSION:
        write(study, record)
    return record


def write(study: Study, record: Record) -> None:
    """Make this the study's search."""
    stored = {"version": FORMAT_VERSION, **record._asdict()}
    study._storage.set_study_system_attr(study._study_id, RECORD_KEY, stored)
