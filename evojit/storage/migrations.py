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

    arrays = dict(old.arrays)
    for root in [name.removesuffix("took_step") for name in arrays if name.endswith("/took_step")]:
        arrays[root + "draw/row"] = np.minimum(
            arrays[root + "evaluations"], arrays[root + "design"].shape[-2]
        )
        for record, fields in _PHASES_OF_2.items():
            for name in old.arrays:
                if (
                    name.startswith(root)
                    and (rest := name.removeprefix(root)).split("/")[0] in fields.split()
                ):
                    arrays[f"{root}{record}/{rest}"] = arrays.pop(name)
    return Content(identity, {name: np.asarray(array) for name, array in arrays.items()})


MIGRATIONS = (_from_1_to_2,)
