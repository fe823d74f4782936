"""The journal of a search on the host: a file to which each trial and each value is appended.

A line is the CRC-32 of a JSON object, a space, and that object. The first line has the format, its version
and what identifies the search. Every reader and writer holds a lock, so processes can share a folder.
"""

import contextlib
import json
import os
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evojit.storage import files, versions
from evojit.storage.migrations import Identity

FILE_NAME = "trials.log"
FORMAT = "evojit journal"
MIGRATIONS: versions.Migrations = ()  # each takes a line's object
_SYNCING_SHARE = 0.05  # of the time, at most

Entry = dict[str, Any]


class Journal:
    """One process's view of a journal."""

    def __init__(self, folder: str | os.PathLike[str], identity: Identity, budget: int) -> None:
        from filelock import FileLock  # here, to keep `import evojit` light

        self.path = Path(folder).absolute() / FILE_NAME
        files.require_folder(self.path.parent)
        self._new_lock = FileLock
        self._lock = FileLock(self.path.with_suffix(".lock"))
        self._sync_due = 0.0
        with self._lock:
            if not self.path.exists():
                header: Entry = {"format": FORMAT, "version": versions.current_version(MIGRATIONS)}
                files.write_atomically(self.path, _line(header | {"identity": identity, "budget": budget}))
            with self.path.open("rb") as file:
                header, self._offset = self._decoded(file.readline(), 0), file.tell()
        if header.get("format") != FORMAT:
            raise self._damaged(0)
        self._version = header["version"]
        header = self._upgraded(header)
        stored = header["identity"] | {"max_evaluations": str(max(header["budget"], budget))}
        files.check_identity(self.path, stored, identity | {"max_evaluations": str(budget)})

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out."""
        with self._lock.acquire(poll_interval=0.002):
            yield

    def has_news(self) -> bool:
        """Whether the file has changed since this process last read or wrote. It needs no lock."""
        return self.path.stat().st_size != self._offset

    def read(self) -> list[Entry]:
        """The entries that others have added since then. It needs the lock."""
        if (size := self.path.stat().st_size) < self._offset:
            raise self._damaged(size)
        with self.path.open("rb") as file:
            file.seek(self._offset)
            *lines, unfinished = file.read().split(b"\n")
        entries, offset = [], self._offset
        for line in lines:
            entries.append(self._upgraded(self._decoded(line, offset)))
            offset += len(line) + 1
        if unfinished:  # its writer was killed, and had not yet returned to its caller
            os.truncate(self.path, offset)
        self._offset = offset
        return entries

    def append(self, *entries: Entry) -> None:
        """Add entries, after a `read` under the same lock. A kill then loses none of them, an error all."""
        data = b"".join(map(_line, entries))
        try:
            with self.path.open("ab") as file:
                file.write(data)
                file.flush()
                # The system has them now. The disk, which matters in a power cut, gets them as time allows.
                if "value" in entries[-1] and (started := time.monotonic()) >= self._sync_due:
                    os.fsync(file.fileno())
                    self._sync_due = started + (time.monotonic() - started) / _SYNCING_SHARE
        except OSError:
            with contextlib.suppress(OSError):
                os.truncate(self.path, self._offset)
            raise
        self._offset += len(data)

    @contextlib.contextmanager
    def owner(self) -> Iterator[str]:
        """A name that `is_alive` until the block ends, or the process does."""
        name = uuid.uuid4().hex[:12]
        try:
            with self._new_lock(self._path_of(name)):
                yield name
        finally:
            self._path_of(name).unlink(missing_ok=True)

    def is_alive(self, owner: str | None) -> bool:
        """Whether the process that took a trial is still there to finish it."""
        if owner is None or not self._path_of(owner).exists():
            return False
        try:
            with self._new_lock(self._path_of(owner), timeout=0):
                pass
        except TimeoutError:
            return True
        self._path_of(owner).unlink(missing_ok=True)
        return False

    def _path_of(self, owner: str) -> Path:
        return self.path.with_name(f"owner-{Path(owner).name}.lock")

    def _upgraded(self, entry: Entry) -> Entry:
        return versions.upgraded(f"the checkpoint {self.path}", self._version, entry, MIGRATIONS)

    def _decoded(self, line: bytes, offset: int) -> Entry:
        checksum, _, text = line.rstrip(b"\n").partition(b" ")
        if not text or checksum != b"%08x" % zlib.crc32(text):
            raise self._damaged(offset)
        return json.loads(text)

    def _damaged(self, offset: int) -> ValueError:
        return ValueError(
            f"{self.path} is damaged at byte {offset:,}, or is not an evojit checkpoint; it was left as it is"
        )


def _line(entry: Entry) -> bytes:
    text = json.dumps(entry, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)
