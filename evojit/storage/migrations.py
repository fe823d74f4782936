"""The migrations of the checkpoint file and of the journal. Each is tested on files that its release wrote.

A migration must mean the same in every later release. So it is never edited, works only on names, JSON values
and NumPy arrays, and imports no strategy. Replacing an engine of `auto` needs no migration; see
`evojit.storage.engines`.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from evojit.storage.trials import Line

Identity = dict[str, str]  # what a file belongs to, such as its "writer", "strategy" and "space"
Arrays = dict[str, np.ndarray]  # the leaves of a pytree by their paths, such as "arrays/gaussian/mean"


class Content(NamedTuple):
    """What a checkpoint file holds."""

    identity: Identity
    arrays: Arrays
    version: int  # the version in which the file was written; a migration leaves it as it is


# The checkpoint file.


def _checkpoint_from_1_to_2(old: Content) -> Content:
    return old._replace(identity=_identity_from_1_to_2(old.identity), arrays=_arrays_from_1_to_2(old.arrays))


def _identity_from_1_to_2(old: Identity) -> Identity:
    """Name `auto` apart from its engine, and add the settings that `minimize` gained in version 2.

    In version 1 the strategy is "auto(ENGINE)", possibly inside wrappers. In version 2 it is "auto" or
    "auto(stochastic)" inside the same wrappers, and ENGINE has a key of its own.
    """
    strategies = []
    engines = []
    for name in re.split(r", (?![^()]*\))", old["strategy"]):  # at the commas outside parentheses
        wrappers, auto, rest = name.partition("auto(")
        n_wrappers = wrappers.count("(")
        engine = rest[: -1 - n_wrappers]  # without the closing parentheses
        public_name = "auto(stochastic)" if engine.startswith("catcmawm") else "auto"
        strategies.append(wrappers + public_name + ")" * n_wrappers if auto else name)
        engines.append(engine)
    identity = old | {"strategy": ", ".join(strategies), "engine": "; ".join(engines)}
    if identity["writer"] == "evojit.minimize":
        identity |= {"maximize": "False", "initial": "None", "record": "False"}
    return identity


def _arrays_from_1_to_2(old: Arrays) -> Arrays:
    """Convert the state of each explorer of `auto`, which has a third kind of episode in version 2.

    An explorer's state is recognised by its array "near_lead", which version 2 no longer has.
    """
    arrays = dict(old)
    explorers = [name.removesuffix("near_lead") for name in old if name.endswith("/near_lead")]
    for prefix in explorers:
        del arrays[prefix + "near_lead"]
        zero = np.zeros_like(arrays[prefix + "movement"])
        arrays[prefix + "kind"] = np.asarray(arrays[prefix + "restarts/pinned_for"] > 0, np.int32)
        arrays[prefix + "spent"] = np.stack([zero] * 3, axis=-1)
        arrays[prefix + "mark"] = zero
    return arrays


CHECKPOINT_MIGRATIONS = (_checkpoint_from_1_to_2,)

# For each version, the arrays that it added: a pattern of their paths, and the value to fill them with in an
# older file. A migration cannot add them, since their shapes follow from settings that the file lacks.
_ADDED_ARRAYS = {2: {r"(.*/)?asked": True, r"(.*/)?_stop": -1, r"(.*/)?arrays/(.*/)?inbox/.*": 0}}


def completed(content: Content, expected: dict[str, Any]) -> Arrays:
    """Return a file's arrays, together with those that its version did not have yet.

    `expected` holds the reader's own leaves by path, which give the shapes and dtypes of the added arrays.
    """
    fills = {}
    for version, added in _ADDED_ARRAYS.items():
        if version > content.version:
            fills.update(added)
    filled = {}
    for name, like in expected.items():
        for pattern, fill in fills.items():
            if re.fullmatch(pattern, name):
                filled[name] = np.full(like.shape, fill, like.dtype)
    return filled | content.arrays


# The journal.


def _journal_line_from_1_to_2(old: Line) -> Line:
    """Give a line its type, which in version 1 had to be told from its keys.

    A point of version 1 is a list of leaves, with indices for categories, and the journal does not say what
    the variables are. So the point stays under "leaves" until a reader knows the space.
    """
    if "format" in old:
        identity = old["identity"]
        flags = identity["maximize"].strip("()").split(", ")
        return {
            "type": "search",
            "identity": identity,
            "budget": old["budget"],
            "maximize": [flag == "True" for flag in flags],
            "n_constraints": int(identity["n_constraints"]),
            "runs": int(identity["num_runs"]),
            "batch": identity["num_runs"] != "1",
        }
    trial = {"run": old["run"], "trial": old["trial"]}
    if "point" in old:
        chosen = {"given": "given" in old, "owner": old.get("owner")}
        return {"type": "ask", **trial, "leaves": old["point"], **chosen}
    if "value" in old:
        values = old["value"] if isinstance(old["value"], list) else [old["value"]]
        return {"type": "tell", **trial, "values": values, "constraints": old["constraints"]}
    return {"type": "claim", **trial, "owner": old["owner"]}


JOURNAL_MIGRATIONS = (_journal_line_from_1_to_2,)
