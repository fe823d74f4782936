"""What the sampler keeps in a study: the open generation, and a ticket on each trial. All of it is JSON.

The generation is one attribute that is replaced whole, so a killed process leaves either the old or the new.
"""

import base64
import hashlib
import json
import math
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np
from optuna import Study
from optuna.trial import FrozenTrial

from evojit._jax.keys import Plain, to_host
from evojit.integrations.optuna.ranges import Range
from evojit.storage import versions
from evojit.strategies.state import State

MIGRATIONS: versions.Migrations = ()
FORMAT_VERSION = versions.current_version(MIGRATIONS)
GENERATION_KEY = "evojit:generation"
TICKET_KEY = "evojit:ticket"


class Generation(NamedTuple):
    """A population that was asked for and is not yet told."""

    seed: int
    number: int  # counts on across restarts
    ranges: dict[str, Range]  # in the order of their names
    constraints: list[str]
    candidates: list[dict[str, float]]
    state_format: str  # see `format_of`
    state: str  # the strategy's state after the ask, see `pack`

    def token(self) -> str:
        """What a ticket names this generation by."""
        text = json.dumps([self.seed, self.number, self.candidates], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


class Ticket(NamedTuple):
    """Which candidate a trial was given."""

    generation: str  # Generation.token()
    slot: int | None  # an index into its candidates; None for a spare sample, whose value is not told


# Optuna offers a sampler no public way to store anything; its own samplers use `study._storage` like this.


def all_trials(study: Study) -> list[FrozenTrial]:
    """Every trial, read-only. `study.get_trials` would show one bracket only under a HyperbandPruner."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def read_generation(study: Study) -> Generation | None:
    """The study's open generation, if it has one."""
    record = study._storage.get_study_system_attrs(study._study_id).get(GENERATION_KEY)
    if record is None:
        return None
    try:
        fields = _fields(record)
        fields["ranges"] = {name: Range(*numbers) for name, numbers in sorted(fields["ranges"].items())}
        generation = Generation(**fields)
    except (AttributeError, KeyError, TypeError):
        generation = None
    if generation is None or record.get("checksum") != _checksum(generation):
        raise ValueError(
            f"the study's {GENERATION_KEY!r} attribute is damaged; to carry on, copy the trials to a new "
            "study with new_study.add_trials(study.trials)"
        )
    return generation


def write_generation(study: Study, generation: Generation) -> None:
    """Make this the study's open generation."""
    record = {"version": FORMAT_VERSION, "checksum": _checksum(generation), **generation._asdict()}
    study._storage.set_study_system_attr(study._study_id, GENERATION_KEY, json.loads(json.dumps(record)))


def ticket_holders(generation: Generation, trials: list[FrozenTrial]) -> dict[int | None, list[FrozenTrial]]:
    """The trials that hold a ticket of this generation, by slot."""
    token = generation.token()
    holders: dict[int | None, list[FrozenTrial]] = {}
    for trial in trials:
        record = trial.system_attrs.get(TICKET_KEY)
        if record is not None and record.get("generation") == token:
            holders.setdefault(Ticket(**_fields(record)).slot, []).append(trial)
    return holders


def write_ticket(study: Study, trial: FrozenTrial, ticket: Ticket) -> None:
    """Give a running trial its ticket."""
    record = {"version": FORMAT_VERSION, **ticket._asdict()}
    study._storage.set_trial_system_attr(trial._trial_id, TICKET_KEY, record)


def format_of(template: Any) -> str:
    """A digest of a state's structure, shapes and dtypes. Its signature names the strategy and space."""
    leaves = [
        (jax.tree_util.keystr(p), a.shape, str(a.dtype)) for p, a in jax.tree.leaves_with_path(template)
    ]
    own = jax.tree.leaves(template, is_leaf=lambda node: isinstance(node, State))[0].signature
    name = f"auto({own.engine})" if own.engine else own.strategy
    return hashlib.sha256(
        f"(Signature(strategy={name!r}, space={own.space!r}), {leaves})".encode()
    ).hexdigest()[:16]


def pack(state: Any) -> str:
    """The bytes of a state's arrays, as text."""
    arrays = map(to_host, jax.tree.leaves(state))
    return base64.b64encode(zlib.compress(b"".join(array.tobytes() for array in arrays))).decode()


def unpack(text: str, template: Any) -> Any:
    """The state that `pack` was given, from a template of the same format."""
    data, offset, leaves = zlib.decompress(base64.b64decode(text)), 0, []
    for plain in map(Plain.of, jax.tree.leaves(template)):
        array = np.frombuffer(data, plain.dtype, math.prod(plain.shape), offset).reshape(plain.shape)
        offset += array.nbytes
        leaves.append(plain.typed(jax.device_put(array)))
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _checksum(generation: Generation) -> int:
    return zlib.crc32(json.dumps(generation, sort_keys=True).encode())


def _fields(record: dict[str, Any]) -> dict[str, Any]:
    record = versions.upgraded("this study", record["version"], record, MIGRATIONS)
    return {name: value for name, value in record.items() if name not in ("version", "checksum")}
