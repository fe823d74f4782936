"""Snapshots: a strategy's latest state, kept beside its journal so that a new process needs no replay.

A snapshot is only a cache. If it is missing, damaged or of another kind, the strategy starts from the
journal's trials instead.

Its bytes are a checksum, a line of JSON, and the bytes of the arrays. The checksum is the CRC-32 of all that
follows it, in eight hexadecimal digits.
"""

import contextlib
import json
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from evojit.storage import files

# The version of the snapshot's own format, and that of the checkpoint file, which says what the arrays mean.
_VERSION = [1, files.VERSION]
_CHECKSUM_LENGTH = 8


class Snapshot(NamedTuple):
    """The bytes of a state's arrays, and the fields that the search needs in order to go on from them."""

    fields: dict[str, Any]  # JSON values
    arrays: bytes


class SnapshotFiles:
    """The two snapshot files of one run. They are overwritten in turn, so a kill leaves one of them intact.

    Writing a new file and renaming it would cost more than everything else in a trial. The caller must hold
    the folder's lock while it reads or writes.
    """

    def __init__(self, folder: Path, run: int) -> None:
        self._paths = [folder / f"state-{run}{letter}.cache" for letter in "ab"]
        self._serial = 0  # the number of the latest snapshot that this process has read or written

    def read(self) -> Snapshot | None:
        """Return the latest snapshot that is intact, or None if there is none."""
        found = []
        for path in self._paths:
            with contextlib.suppress(OSError):
                found.append(decoded(path.read_bytes()))
        latest = max(filter(None, found), key=lambda snapshot: snapshot.fields["serial"], default=None)
        self._serial = 0 if latest is None else latest.fields["serial"]
        return latest

    def write(self, snapshot: Snapshot) -> None:
        """Overwrite the older file. An OSError is ignored, since a lost snapshot loses no trial."""
        self._serial += 1
        path = self._paths[self._serial % 2]
        with contextlib.suppress(OSError), path.open("r+b" if path.exists() else "wb") as file:
            file.write(encoded(snapshot, self._serial))
            file.truncate()


def encoded(snapshot: Snapshot, serial: int = 0) -> bytes:
    """Return the bytes of a snapshot. Of two snapshots, the one with the higher `serial` is the later."""
    header = json.dumps(snapshot.fields | {"version": _VERSION, "serial": serial})
    content = header.encode() + b"\n" + snapshot.arrays
    return b"%08x" % zlib.crc32(content) + content


def decoded(data: bytes) -> Snapshot | None:
    """Return the snapshot in some bytes, or None if they are damaged or of another version."""
    checksum = data[:_CHECKSUM_LENGTH]
    content = data[_CHECKSUM_LENGTH:]
    if not content or checksum != b"%08x" % zlib.crc32(content):
        return None
    header, _, arrays = content.partition(b"\n")
    fields = json.loads(header)
    return Snapshot(fields, arrays) if fields["version"] == _VERSION else None
