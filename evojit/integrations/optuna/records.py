"""Reads and writes the one thing that the sampler stores in a study: a JSON record of its current search.

A study may hold several searches in turn. A new one begins when the space changes or the last one has ended.
"""

import hashlib
import json
from typing import Any, NamedTuple

from optuna import Study
from optuna.trial import FrozenTrial

from evojit.storage import versions

RECORD_KEY = "evojit:generation"


class StudyRecord(NamedTuple):
    """Where the current search began. From this and the trials, any process can rebuild the search's state.

    The names of the fields are the stored JSON keys. `first`, `began` and `resumed` are trial numbers, with
    first <= began <= resumed.
    """

    seed: int
    space: str  # the digest of what is searched; see `digest_of`
    first: int  # the first trial that the search learns from
    # The trial for which the search was created. The budget counts from here, or from `first` if that is the
    # trial just before.
    began: int
    from_best: bool  # whether the search's mean is the best of the trials before `began`
    # The trial at which the strategy is warm-started from the finished trials. It equals `began` until a
    # replay diverges.
    resumed: int


def digest_of(
    ranges: dict[str, Any], constraints: list[str], conditions: dict[str, Any] | None = None
) -> str:
    """Return a digest of fixed length for the searched ranges, constraints and conditions."""
    parts = [ranges, constraints, conditions] if conditions else [ranges, constraints]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def _upgrade_from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Drop the strategy's state that version 1 held. A replay of all trials takes its place."""
    space = digest_of(old["ranges"], old["constraints"])
    return {"seed": old["seed"], "space": space, "first": 0, "began": 1, "from_best": True}


def _upgrade_from_version_2(old: dict[str, Any]) -> dict[str, Any]:
    """Add `resumed`. Version 2 always replayed a search from its beginning."""
    return old | {"resumed": old["began"]}


MIGRATIONS: versions.Migrations = (_upgrade_from_version_1, _upgrade_from_version_2)
FORMAT_VERSION = versions.current_version(MIGRATIONS)

# Optuna offers a sampler no public way to store anything; its own samplers use `study._storage` like this.


def all_trials(study: Study) -> list[FrozenTrial]:
    """Return every trial of the study. They are not copies, so the caller must not change them.

    `study.get_trials` will not do, because under a HyperbandPruner it shows only one bracket.
    """
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def read(study: Study) -> StudyRecord | None:
    """Return the study's record, or None. A record of an older version is upgraded in the study too."""
    stored = study._storage.get_study_system_attrs(study._study_id).get(RECORD_KEY)
    if stored is None:
        return None
    try:
        fields = versions.upgraded("this study", stored["version"], stored, MIGRATIONS)
        record = StudyRecord(*(fields[name] for name in StudyRecord._fields))
        is_well_typed = list(map(type, record)) == list(StudyRecord.__annotations__.values())
    except (KeyError, TypeError):
        is_well_typed = False
    if not is_well_typed or record.seed < 0 or not 0 <= record.first <= record.began <= record.resumed:
        raise ValueError(
            f"the study's {RECORD_KEY!r} attribute is damaged; to carry on, copy the trials to a new "
            "study with new_study.add_trials(study.trials)"
        )
    if stored["version"] < FORMAT_VERSION:
        write(study, record)
    return record


def write(study: Study, record: StudyRecord) -> None:
    """Store the record, which makes its search the study's current one."""
    stored = {"version": FORMAT_VERSION, **record._asdict()}
    study._storage.set_study_system_attr(study._study_id, RECORD_KEY, stored)
