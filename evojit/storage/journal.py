"""The journal of a search on the host: a file to which each change to the table of trials is appended.

A line is the CRC-32 of a JSON object, a space, and that object. Each object has a type, the version in which
it was written, and its own line number. A line of the type "search" says what is searched. The first line is
one, and a later one replaces it, as when the budget grows.

Processes can share a folder, since each holds the folder's lock while it reads or appends, and at no other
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

from evojit.storage import files, legacy, versions
from evojit.storage.locks import FolderLock
from evojit.storage.trials import Line

FILE_NAME = "trials.log"
FORMAT = "evojit journal"
MIGRATIONS: versions.Migrations = (legacy.journal_line_from_1_to_2,)
VERSION = versions.current_version(MIGRATIONS)
_SYNCING_SHARE = 0.05  # of the time, at most


class News(NamedTuple):
    """Some lines of a journal."""

    lines: list[Line]
    size: int  # in bytes


class Journal:
    """One process's view of a journal: how far it has read.

    Args:
        folder: which holds the file.
        is_read_only: then it takes no lock, and needs no write access.
    """

    def __init__(self, folder: str | os.PathLike[str], is_read_only: bool = False) -> None:
        self.path = Path(folder).absolute() / FILE_NAME
        self.is_read_only = is_read_only
        self._lock = FolderLock(self.path.parent)
        self._is_locked = False
        self._offset = 0  # in bytes, of the first line that it has not read
        self._line_count = 0  # before that one
        self._sync_due = 0.0

    @classmethod
    def for_writing(cls, folder: str | os.PathLike[str], search: Line) -> "Journal":
        """The journal in a folder, which begins with this line if it is new.

        One that cannot be written to is opened for reading.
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
        """Keep other processes out. It may be nested."""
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
        """The lines that are new to this process, in the current version. They stay so until `mark_read`."""
        # NFS tells a file's true size only once the file has been opened.
        with self.path.open("rb") as file:
            if self._offset > 0 and os.fstat(file.fileno()).st_size == self._offset:
                return News([], 0)
        with self.locked(), self.path.open("rb") as file:
            if os.fstat(file.fileno()).st_size < self._offset:
                raise self.damaged(self._line_count, "it has become shorter")
            file.seek(self._offset)
            data = file.read()
        # A last line without its newline is that of a writer that was killed, or is still at work.
        *texts, unfinished = data.split(b"\n")
        lines = self._decoded([text for text in texts if text.strip()])
        if self._line_count == 0 and not lines:
            raise self.damaged(1, "it has no whole line")
        return News(lines, len(data) - len(unfinished))

    def mark_read(self, news: News) -> None:
        """Move on past some lines."""
        self._offset += news.size
        self._line_count += len(news.lines)

    def append(self, lines: list[Line]) -> None:
        """Add lines, once the news are read under the same lock.

        A kill after the call loses none of them. After an error none of them is in the file.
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
                if "values" in lines[-1]:
                    self._sync_if_due(file.fileno())
            except OSError:
                with contextlib.suppress(OSError):
                    file.truncate(self._offset)
                raise
        self.mark_read(News(lines, len(data)))

    def damaged(self, number: int, cause: str) -> ValueError:
        """The error for a line that cannot be right."""
        return ValueError(
            f"{self.path} is damaged at line {number}, or is not an evojit checkpoint: {cause}. "
            "It was left as it is. The lines before that one are a whole journal"
        )

    def _drop_unfinished_line(self, file: IO[bytes]) -> None:
        """Go to the end of the whole lines, and remove what a killed writer has left after them."""
        file.seek(self._offset)
        rest = file.read()
        if b"\n" in rest:
            raise OSError(f"another process wrote to {self.path}, having taken this one for dead; try again")
        if rest:
            file.truncate(self._offset)
            file.seek(self._offset)

    def _sync_if_due(self, descriptor: int) -> None:
        """The system has the lines now. The disk, which matters in a power cut, gets them as time allows."""
        started = time.monotonic()
        if started >= self._sync_due:
            os.fsync(descriptor)
            self._sync_due = started + (time.monotonic() - started) / _SYNCING_SHARE

    def _decoded(self, texts: list[bytes]) -> list[Line]:
        """The next lines. They are parsed as one JSON array, which is twice as fast as one by one."""
        first = self._line_count + 1
        contents = [self._checked_content(text, number) for number, text in enumerate(texts, first)]
        stored = json.loads(b"[%s]" % b",".join(contents))
        return [self._upgraded(line, number) for number, line in enumerate(stored, first)]

    def _checked_content(self, text: bytes, number: int) -> bytes:
        checksum, _, content = text.rstrip(b"\r").partition(b" ")
        if not content or checksum != b"%08x" % zlib.crc32(content):
            raise self.damaged(number, "its checksum is wrong")
        return content

    def _upgraded(self, stored: Line, number: int) -> Line:
        """A line in the current version. Of version 1, only the first names that, and none its number."""
        version = stored.get("version", 1)
        line = stored
        if version != VERSION:
            line = versions.upgraded(f"the checkpoint {self.path}", version, stored, MIGRATIONS)
        if number == 1 and (stored.get("format"), line.get("type")) != (FORMAT, "search"):
            raise self.damaged(number, "it does not say what is searched")
        written_as = line.setdefault("line", number)
        if written_as != number:
            raise self.damaged(number, f"it was written as line {written_as}, so one was deleted or doubled")
        return line


@contextlib.contextmanager
def reading_in_bulk() -> Iterator[None]:
    """Put off Python's search for reference cycles, which would take a third of the time and find none."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def is_journal(path: Path) -> bool:
    """Whether a file begins as a journal does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return re.match(rb'[0-9a-f]{8} \{"', file.read(16)) is not None


def _encoded(line: Line, number: int) -> bytes:
    whole = {"type": line["type"], "version": VERSION, "line": number, **line}
    text = json.dumps(whole, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)
