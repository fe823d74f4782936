"""The migrations of the checkpoint file. Each is tested on files that its release wrote.

A migration works on names and NumPy arrays, and imports no strategy: it must mean the same in every later
release. When an engine of `auto` is replaced, it needs none; see `engines`.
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


def _from_1_to_2(old: Content) -> Content:
    """Version 2 names `auto` apart from its engine, and its explorer has a third kind of episode."""
    strategies, engines = [], []
    for name in re.split(r", (?![^()]*\))", old.identity["strategy"]):
        wrappers, found, rest = name.partition("auto(")
        depth = wrappers.count("(")
        engine = rest[: -1 - depth]
        public = "auto(stochastic)" if engine.startswith("catcmawm") else "auto"
        strategies.append(wrappers + public + ")" * depth if found else name)
        engines.append(engine)
    identity = old.identity | {"strategy": ", ".join(strategies), "engine": "; ".join(engines)}
    if identity["writer"] == "evojit.minimize":
        identity |= {"maximize": "False", "initial": "None", "record": "False"}

    arrays = dict(old.arrays)
    for root in [name.removesuffix("near_lead") for name in arrays if name.endswith("/near_lead")]:
        del arrays[root + "near_lead"]
        zero = np.zeros_like(arrays[root + "movement"])
        arrays[root + "kind"] = np.asarray(arrays[root + "restarts/pinned_for"] > 0, np.int32)
        arrays[root + "spent"], arrays[root + "mark"] = np.stack([zero] * 3, axis=-1), zero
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
