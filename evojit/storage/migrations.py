"""The migrations of the checkpoint file. Each is tested on files that its release wrote.

A migration works on names and NumPy arrays, and imports no strategy: it must mean the same in every later
release. When an engine of `auto` is replaced, it needs none; see `handover`.
"""

import re
from typing import Any, NamedTuple

import numpy as np

Identity = dict[str, str]
Arrays = dict[str, np.ndarray]


class Content(NamedTuple):
    """What a checkpoint file holds."""

    identity: Identity
    arrays: Arrays
    version: int  # in which it was written


# The trust region's fields of version 1, by the record into which they went.
_PHASES_OF_2 = {
    "schedule": "phase left last_value",
    "scales": "first_values good_value constraint_sizes",
    "draw": "design has_mean probabilities solves redraws next_radius",
    "solve": "centre region plan took_step is_patient",
    "probe": "has_gained stride is_paused",
}


def _from_1_to_2(old: Content) -> Content:
    """Version 2 names `auto` apart from its engine, and has a record for each phase of the trust region."""
    strategies, engines = [], []
    for name in re.split(r", (?![^()]*\))", old.identity["strategy"]):
        wrappers, found, rest = name.partition("auto(")
        depth = wrappers.count("(")
        engine = rest[: -1 - depth].replace("frugal", "trust_region")
        public = "auto(stochastic)" if engine.startswith("catcmawm") else "auto"
        strategies.append(wrappers + public + ")" * depth if found else name)
        engines.append(engine)
    identity = old.identity | {"strategy": ", ".join(strategies), "engine": "; ".join(engines)}
    if identity["writer"] == "evojit.minimize":
        identity |= {"maximize": "False", "initial": "None", "record": "False"}

    arrays = dict(old.arrays)
    record_of = {field: record for record, fields in _PHASES_OF_2.items() for field in fields.split()}
    for root in [name.removesuffix("took_step") for name in arrays if name.endswith("/took_step")]:
        size = arrays[root + "design"].shape[-2]
        arrays[root + "draw/row"] = np.asarray(np.minimum(arrays[root + "evaluations"], size))
        for rest in [name.removeprefix(root) for name in old.arrays if name.startswith(root)]:
            if record := record_of.get(rest.split("/")[0]):
                arrays[f"{root}{record}/{rest}"] = arrays.pop(root + rest)
    return old._replace(identity=identity, arrays=arrays)


MIGRATIONS = (_from_1_to_2,)


# The arrays that each version added, by a pattern of their paths, and what an older file means by their
# absence. Their shapes follow from settings that such a file does not tell, so the reader supplies them.
ADDED = {2: {r"(.*/)?asked": True, r"(.*/)?_stop": -1, r"(.*/)?arrays/(.*/)?inbox/.*": 0}}


def completed(content: Content, expected: dict[str, Any]) -> Arrays:
    """The arrays, with those of the `expected` shapes and dtypes that the file's version did not have."""
    fills = [item for version, added in ADDED.items() if version > content.version for item in added.items()]
    return {
        name: np.full(like.shape, fill, like.dtype)
        for name, like in expected.items()
        for pattern, fill in fills
        if re.fullmatch(pattern, name)
    } | content.arrays
