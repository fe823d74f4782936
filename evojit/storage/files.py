"""The checkpoint file: named arrays with what identifies them, written atomically and read with suspicion."""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from flax import serialization

FORMAT = "evojit checkpoint"
VERSION = 1
UNFINISHED_SUFFIX = ".unfinished"

Identity = dict[str, str]
Arrays = dict[str, np.ndarray]


def write(path: Path, identity: Identity, arrays: Arrays) -> None:
    """Replace the file in one step: a kill or a power cut leaves the old file or the new one."""
    content = {
        "format": FORMAT,
        "version": VERSION,
        "checksum": _checksum(identity, arrays),
        "identity": identity,
        "arrays": dict(arrays),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}{UNFINISHED_SUFFIX}")
    try:
        with unfinished.open("xb") as file:
            file.write(serialization.msgpack_serialize(content, in_place=True))
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
    _sync_folder(path.parent)


def decode(path: Path, data: bytes, expected: Identity) -> Arrays:
    """The arrays in a file's bytes, if it is whole, of a known version, and has the expected identity."""
    damaged = ValueError(f"{path} is damaged, cut short, or not an evojit checkpoint; it was left as it is")
    try:
        content: Any = serialization.msgpack_restore(data)
        version = content["version"]
        is_ours = content["format"] == FORMAT and isinstance(version, int)
        is_whole = version == VERSION and content["checksum"] == _checksum(
            content["identity"], content["arrays"]
        )
    except MemoryError:
        raise
    except Exception as error:  # what a decoder raises on arbitrary bytes is not a closed list
        raise damaged from error
    if is_ours and version > VERSION:
        raise ValueError(
            f"{path} has checkpoint format version {version}, which is newer than the version {VERSION} "
            "that this evojit reads; upgrade evojit"
        )
    if not (is_ours and is_whole):
        raise damaged
    _check_identity(path, content["identity"], expected)
    return content["arrays"]


def _check_identity(path: Path, stored: Identity, expected: Identity) -> None:
    differing = [name for name in expected if stored.get(name) != expected[name]]
    if differing:
        names = ["writer"] if "writer" in differing else differing
        causes = [f"its {name} is {stored.get(name)}, but here it is {expected[name]}" for name in names]
        raise ValueError(f"the checkpoint {path} does not match: {'; '.join(causes)}. It was left as it is")


def _checksum(identity: Identity, arrays: Arrays) -> str:
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.name, array.shape]).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def _sync_folder(folder: Path) -> None:
    """Make the rename durable, where the system can: Windows and some network drives cannot."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        pass
