"""A strategy's latest state beside its journal, so that a new process can go on without a replay.

It is a cache. If it is missing, damaged or of another kind, the strategy starts from the journal's trials.

A snapshot is the CRC-32 of the rest in eight hexadecimal digits, a line of JSON, and the bytes of the arrays.
"""

import contextlib
import json
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from evojit.storage import files

_VERSION = [1, files.VERSION]  # of a snapshot, and of what the arrays of a state mean
_CHECKSUM_LENGTH = 8


class Snapshot(NamedTuple):
    """A state, and what its owner needs to know of it."""

    fields: dict[str, Any]  # JSON values
    arrays: bytes


class SnapshotFiles:
    """The two files of one run, which are overwritten in turn, so that a kill leaves one of them whole.

    To write a new file and rename it would cost more than all else in a trial.
    """

    def __init__(self, folder: Path, run: int) -> None:
        self._paths = [folder / f"state-{run}{letter}.cache" for letter in "ab"]
        self._serial = 0  # of the latest snapshot that this process has read or written

    def read(self) -> Snapshot | None:
        """The latest snapshot that is whole. It needs the folder's lock, as does `write`."""
        found = []
        for path in self._paths:
            with contextlib.suppress(OSError):
                found.append(decoded(path.read_bytes()))
        latest = max(filter(None, found), key=lambda snapshot: snapshot.fields["serial"], default=None)
        self._serial = 0 if latest is None else latest.fields["serial"]
        return latest

    def write(self, snapshot: Snapshot) -> None:
        """Overwrite the older file. An error is of no matter, since it costs no trial."""
        self._serial += 1
        path = self._paths[self._serial % 2]
        with contextlib.suppress(OSError), path.open("r+b" if path.exists() else "wb") as file:
            file.write(encoded(snapshot, self._serial))
            file.truncate()


def encoded(snapshot: Snapshot, serial: int = 0) -> bytes:
    """A snapshot as bytes."""
    header = json.dumps(snapshot.fields | {"version": _VERSION, "serial": serial})
    content = header.encode() + b"\n" + snapshot.arrays
    return b"%08x" % zlib.crc32(content) + content


def decoded(data: bytes) -> Snapshot | None:
    """The snapshot in some bytes; None unless they are whole, and of this version."""
    checksum = data[:_CHECKSUM_LENGTH]
    content = data[_CHECKSUM_LENGTH:]
    if not content or checksum != b"%08x" % zlib.crc32(content):
        return None
    header, _, arrays = content.partition(b"\n")
    fields = json.loads(header)
    return Snapshot(fields, arrays) if fields["version"] == _VERSION else None
