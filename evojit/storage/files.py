"""The checkpoint file, which holds named arrays and the *identity* that says what they belong to.

A file is written atomically. When it is read, its checksum, its version and its identity are checked.
"""

import hashlib
import json
import os
import re
import uuid
from pathlib import Path
from typing import Any

from flax import serialization

from evojit.space import Layout
from evojit.space.description import Description, describe, difference
from evojit.storage import versions
from evojit.storage.migrations import CHECKPOINT_MIGRATIONS, Arrays, Content, Identity

FORMAT = "evojit checkpoint"
VERSION = versions.current_version(CHECKPOINT_MIGRATIONS)
UNFINISHED_SUFFIX = ".unfinished"  # of a temporary file that is still being written
CHECKPOINT_NAME = "checkpoint.msgpack"  # the file that a traced search keeps in its checkpoint folder
_DIGEST = r"^[0-9a-f]{16}$"  # matches a value of an identity that is a digest, and so is not worth showing


def write(path: Path, identity: Identity, arrays: Arrays) -> None:
    """Write a checkpoint of the current version."""
    content = {
        "format": FORMAT,
        "version": VERSION,
        "checksum": _checksum(identity, arrays),
        "identity": identity,
        "arrays": dict(arrays),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, serialization.msgpack_serialize(content, in_place=True))


def write_atomically(path: Path, data: bytes) -> None:
    """Replace a file in one step, so that a kill or a power cut leaves either the old file or the new one."""
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}{UNFINISHED_SUFFIX}")
    try:
        with unfinished.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
    _sync_folder(path.parent)


def user_path(path: str | os.PathLike[str]) -> Path:
    """Return a path that a user gave, with a leading ~ replaced by the home folder.

    Earlier releases took the ~ literally. If they have left a file or a folder at that path, it is meant.
    """
    literal = Path(path)
    return literal if os.path.exists(literal) else Path(os.path.expanduser(literal))


def require_folder(folder: Path) -> None:
    """Make a checkpoint's folder if need be, and raise unless it can be written to."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"checkpoint= takes a folder, but {folder} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"the checkpoint folder {folder} cannot be written to")


def decode(path: Path, data: bytes) -> Content:
    """Return the content of a file's bytes, migrated to the current version. Raise if they are damaged."""
    damaged = ValueError(f"{path} is damaged, cut short, or not an evojit checkpoint; it was left as it is")
    try:
        stored: Any = serialization.msgpack_restore(data)
        version = stored["version"]
        content = Content(stored.get("identity", {}), stored.get("arrays", {}), version)
        is_ours = stored["format"] == FORMAT and isinstance(version, int) and version >= 1
        # A newer version may compute its checksum differently. `upgraded` refuses it with a better message.
        is_intact = version > VERSION or stored["checksum"] == _checksum(content.identity, content.arrays)
    except MemoryError:
        raise
    except Exception as error:  # a decoder may raise any kind of error on arbitrary bytes
        raise damaged from error
    if not (is_ours and is_intact):
        raise damaged
    return versions.upgraded(f"the checkpoint {path}", version, content, CHECKPOINT_MIGRATIONS)


def within(prefix: str, arrays: Arrays) -> Arrays:
    """Return the arrays whose paths begin with a prefix, named by the rest of their paths."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def check_identity(path: Path, stored: Identity, expected: Identity) -> None:
    """Raise unless a file has the expected writer, strategy and other settings.

    A setting that the file is too old to have counts as "None". If the writer differs, only that is reported.
    """
    differing = [name for name in expected if stored.get(name, "None") != expected[name]]
    if differing:
        names = ["writer"] if "writer" in differing else differing
        causes = [_cause(name, stored.get(name), expected[name]) for name in names]
        message = f"the checkpoint {path} does not match: {'; '.join(causes)}. It was left as it is"
        if "max_evaluations" in names:
            message += f". A budget can only be raised. {_advice_to_warm_start(path)}"
        raise ValueError(message)


def check_space(path: Path, fingerprint: str, described: Description | None, layout: Layout) -> None:
    """Raise unless a stored search has the same space as the layout.

    Args:
        fingerprint: the `Layout.fingerprint` of the stored space.
        described: the description of the stored space, or None for the first releases, which stored none.
    """
    cause = None if described is None else difference(described, describe(layout))
    if cause is None and fingerprint == layout.fingerprint():
        return
    raise ValueError(
        f"the checkpoint {path} does not match: its space is another, since "
        f"{cause or 'the name, the bounds or the labels of some variable differ'}. It was left as it is. "
        + _advice_to_warm_start(path)
    )


def _advice_to_warm_start(path: Path) -> str:
    """Return the sentences that tell how to go on from the search in a refused file."""
    advice = (
        f"To go on from its trials, give checkpoint= a new folder and pass warm_start={str(path.parent)!r}"
    )
    if path.name == CHECKPOINT_NAME:
        return advice + ". Unless the search had record=True, that gives only its best point or front"
    return advice


def stricter_rule_message(path: Path) -> str:
    """Return the error message for a checkpoint with points that this call's `allowed` forbids."""
    return (
        f"the checkpoint {path} does not match: it has points for which allowed is now false. It was left as "
        f"it is. To go on from its other trials, give checkpoint= a new folder and pass "
        f"warm_start={str(path.parent)!r}"
    )


def _cause(name: str, stored: str | None, expected: str) -> str:
    """Return the clause of an error message that says how one setting of an identity differs."""
    if name == "space":
        return "its space is another. To go on from a result of it, pass that as warm_start="
    # A digest would tell a user nothing.
    there = "one thing" if re.search(_DIGEST, str(stored)) else stored
    here = "another" if re.search(_DIGEST, expected) else expected
    return f"its {name} is {there}, but here it is {here}"


def _checksum(identity: Identity, arrays: Arrays) -> str:
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.name, array.shape]).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def _sync_folder(folder: Path) -> None:
    """Make a rename within a folder durable, where possible. Windows and some network drives cannot."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        pass
