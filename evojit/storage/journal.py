"""The journal of a search on the host: a file to which each change to the table of trials is appended.

Each line is the CRC-32 of a JSON object, a space, and that object. The object has a type, the version in
which it was written, and its own line number. A line of the type "search" says what is being searched. The
first line has that type, and a later one supersedes it, for example when the budget grows.

Several processes can share a journal. Each holds the folder's lock while it reads or appends, and at no other
time.
"""

import contextlib
import errno
import gc
import json
import os
import re
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from evojit.storage import files, versions
from evojit.storage.locks import FolderLock
from evojit.storage.migrations import JOURNAL_MIGRATIONS
from evojit.storage.trials import Line

FILE_NAME = "trials.log"
FORMAT = "evojit journal"
VERSION = versions.current_version(JOURNAL_MIGRATIONS)
_SYNCING_SHARE = 0.05  # a process spends at most this share of its time waiting for `fsync`


class News(NamedTuple):
    """The lines of a journal that a process has not read yet."""

    lines: list[Line]
    size: int  # the number of bytes that they take in the file


class Journal:
    """One process's view of a journal. It remembers how far that process has read.

    Args:
        folder: the folder that holds the file.
        is_read_only: if true, the journal takes no lock and needs no write access.
    """

    def __init__(self, folder: str | os.PathLike[str], is_read_only: bool = False) -> None:
        self.path = Path(folder).absolute() / FILE_NAME
        self.is_read_only = is_read_only
        self._lock = FolderLock(self.path.parent)
        self._is_locked = False
        self._offset = 0  # the byte at which the first unread line begins
        self._line_count = 0  # the number of lines that have been read
        self._sync_due = 0.0  # the earliest time of the next `fsync`, by `time.monotonic`

    @classmethod
    def for_writing(cls, folder: str | os.PathLike[str], search: Line) -> "Journal":
        """Open the journal in a folder. If there is none, create it with `search` as its first line.

        A journal that exists but cannot be written to is opened read-only.
        """
        path = Path(folder).absolute() / FILE_NAME
        if path.is_file() and not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)):
            return cls(folder, is_read_only=True)
        files.require_folder(path.parent)
        journal = cls(folder)
        with journal.locked():
            if not path.exists():
                files.write_atomically(path, _encoded(search | {"format": FORMAT}, 1))
        return journal

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out for the length of the block. Such blocks may be nested."""
        if self._is_locked or self.is_read_only:
            yield
            return
        with self._lock.held():
            self._is_locked = True
            try:
                yield
            finally:
                self._is_locked = False

    def news(self) -> News:
        """Return the unread lines, migrated to the current version. They stay unread until `mark_read`."""
        # NFS tells a file's true size only once the file has been opened.
        with self.path.open("rb") as file:
            if self._offset > 0 and os.fstat(file.fileno()).st_size == self._offset:
                return News([], 0)
        with self.locked(), self.path.open("rb") as file:
            if os.fstat(file.fileno()).st_size < self._offset:
                raise self.damaged(self._line_count, "it has become shorter")
            file.seek(self._offset)
            data = file.read()
        # If the last line lacks its newline, its writer was killed or is still writing.
        *texts, unfinished = data.split(b"\n")
        lines = self._decoded([text for text in texts if text.strip()])
        if self._line_count == 0 and not lines:
            raise self.damaged(1, "it has no whole line")
        return News(lines, len(data) - len(unfinished))

    def mark_read(self, news: News) -> None:
        """Move past the lines that `news` returned."""
        self._offset += news.size
        self._line_count += len(news.lines)

    def append(self, lines: list[Line]) -> None:
        """Append some lines. The caller must hold the lock, and must have read all earlier lines under it.

        Once this returns, a kill of the process loses none of the lines. If it raises, none is in the file.
        """
        if self.is_read_only:
            raise PermissionError(f"the checkpoint folder {self.path.parent} cannot be written to")
        numbered = enumerate(lines, self._line_count + 1)
        data = b"".join(_encoded(line, number) for number, line in numbered)
        with self.path.open("r+b", buffering=0) as file:
            self._drop_unfinished_line(file)
            try:
                if file.write(data) != len(data):
                    raise OSError(errno.ENOSPC, "the disk took only a part of the lines", str(self.path))
                if "values" in lines[-1]:  # only the result of an evaluation is worth waiting for the disk
                    self._sync_if_due(file.fileno())
            except OSError:
                with contextlib.suppress(OSError):
                    file.truncate(self._offset)
                raise
        self.mark_read(News(lines, len(data)))

    def damaged(self, number: int, cause: str) -> ValueError:
        """Return the error to raise for a line that cannot be right."""
        return ValueError(
            f"{self.path} is damaged at line {number}, or is not an evojit checkpoint: {cause}. "
            "It was left as it is. The lines before that one are a whole journal"
        )

    def _drop_unfinished_line(self, file: IO[bytes]) -> None:
        """Seek to the end of the complete lines, and remove what a killed writer has left after them."""
        file.seek(self._offset)
        rest = file.read()
        if b"\n" in rest:
            raise OSError(f"another process wrote to {self.path}, having taken this one for dead; try again")
        if rest:
            file.truncate(self._offset)
            file.seek(self._offset)

    def _sync_if_due(self, descriptor: int) -> None:
        """Flush the file to the disk, unless that would take more than _SYNCING_SHARE of the time.

        The operating system has the lines already, so this matters only in a power cut.
        """
        started = time.monotonic()
        if started >= self._sync_due:
            os.fsync(descriptor)
            duration = time.monotonic() - started
            self._sync_due = started + duration / _SYNCING_SHARE

    def _decoded(self, texts: list[bytes]) -> list[Line]:
        """Decode the next lines. Parsing them as one JSON array is twice as fast as one by one."""
        first = self._line_count + 1
        contents = [self._checked_content(text, number) for number, text in enumerate(texts, first)]
        stored = json.loads(b"[%s]" % b",".join(contents))
        return [self._upgraded(line, number) for number, line in enumerate(stored, first)]

    def _checked_content(self, text: bytes, number: int) -> bytes:
        """Return the JSON text of a line, and raise if its checksum is wrong."""
        checksum, _, content = text.rstrip(b"\r").partition(b" ")
        if not content or checksum != b"%08x" % zlib.crc32(content):
            raise self.damaged(number, "its checksum is wrong")
        return content

    def _upgraded(self, stored: Line, number: int) -> Line:
        """Migrate a line to the current version, and check that it stands where it was written.

        In version 1, only the first line states its version, and no line states its number.
        """
        version = stored.get("version", 1)
        line = stored
        if version != VERSION:
            line = versions.upgraded(f"the checkpoint {self.path}", version, stored, JOURNAL_MIGRATIONS)
        if number == 1 and (stored.get("format"), line.get("type")) != (FORMAT, "search"):
            raise self.damaged(number, "it does not say what is searched")
        written_as = line.setdefault("line", number)
        if written_as != number:
            raise self.damaged(number, f"it was written as line {written_as}, so one was deleted or doubled")
        return line


@contextlib.contextmanager
def reading_in_bulk() -> Iterator[None]:
    """Pause Python's garbage collector, which would take a third of a long read and find no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def is_journal(path: Path) -> bool:
    """Return whether a file begins as a journal does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return re.match(rb'[0-9a-f]{8} \{"', file.read(16)) is not None


def _encoded(line: Line, number: int) -> bytes:
    """Return a line as it stands in the file, with its checksum, version, number and newline."""
    fields = {"type": line["type"], "version": VERSION, "line": number, **line}
    text = json.dumps(fields, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)
