"""The migrations of the checkpoint file. Each is tested on files that its release wrote.

A migration works on names and NumPy arrays, and imports no strategy: it must mean the same in every later
release. When an engine of `auto` is replaced, it needs none; see `handover`.
"""

import re
from typing import NamedTuple

import numpy as np

Identity = dict[str, str]
Arrays = dict[str, np.ndarray]


class Content(NamedTuple):
    """What a checkpoint file holds."""

    identity: Identity
    arrays: Arrays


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
    return Content(identity, old.arrays)


MIGRATIONS = (_from_1_to_2,)
