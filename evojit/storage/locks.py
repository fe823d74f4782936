"""Locks by which processes share a folder, and tell which of them are still alive.

Where the file system has locks, the system releases one as soon as its holder dies. Some network file
systems have none. There a lock is a marker: a file that is held by creating it. Its holder rewrites it
again and again, as a heartbeat, and a marker that has been silent for `SILENCE_SECONDS` is a dead process's.
"""

import contextlib
import errno
import functools
import itertools
import os
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

# Long enough for a slow file server, and short beside the wait of a job that is requeued.
SILENCE_SECONDS = 20.0
# The time between two heartbeats, as a share of the silence.
_BEAT_SHARE = 1 / 40
# A marker that looks old may be from a host whose clock is behind, so it is watched for a few beats.
_CONFIRMATION_SHARE = 5 * _BEAT_SHARE
# The folder's lock is held for about a millisecond.
_POLL_SECONDS = 0.002
_NO_LOCKS_ERRORS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


class FolderLock:
    """The lock that a process holds while it reads or writes a folder's journal."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "trials.lock"

    def held(self) -> contextlib.AbstractContextManager[None]:
        """Keep other processes out. It raises an OSError if the folder has been removed."""
        if self._has_system_locks:
            return _holding(self._file_lock)
        return _marker_lock(self._path)

    @functools.cached_property
    def _file_lock(self) -> Any:
        """One for all turns, since making it costs as much as taking it."""
        return _file_lock(self._path)

    @functools.cached_property
    def _has_system_locks(self) -> bool:
        return _has_system_locks(self._path.parent)


@contextlib.contextmanager
def owner(folder: Path) -> Iterator[str]:
    """A new name that `is_alive` until the block ends, or the process does."""
    name = uuid.uuid4().hex[:12]
    path = _owner_path(folder, name)
    lock = _system_lock if _has_system_locks(folder) else _marker_lock
    try:
        with lock(path):
            yield name
    finally:
        _remove(path)


def is_alive(folder: Path, name: str | None) -> bool:
    """Whether an owner is still there to finish its trials. It needs no write access."""
    if name is None:
        return False
    path = _owner_path(folder, name)
    try:
        is_held = _is_held(path)
    except FileNotFoundError:
        return False
    if not is_held:
        _remove(path)
    return is_held


def _owner_path(folder: Path, name: str) -> Path:
    return folder / f"owner-{Path(name).name}.lock"


def _remove(path: Path) -> None:
    _sightings.pop(path, None)
    with contextlib.suppress(OSError):
        path.unlink()


def _is_held(path: Path) -> bool:
    """Whether a living process holds a lock of either kind."""
    with path.open("rb") as file:
        is_locked = _is_locked(file)
        if is_locked:
            return True
        is_marker = is_locked is None or file.read(1) != b""  # the file of a system lock is empty
    return is_marker and not _has_gone_silent(path)


# Locks of the system.


def _has_system_locks(folder: Path) -> bool:
    """Ask the file system. Without locks, some versions of filelock raise, and others wait for ever."""
    import filelock  # here, to keep `import evojit` light

    if isinstance(filelock.FileLock(folder / "trials.lock"), filelock.SoftFileLock):
        return False
    if sys.platform == "win32":
        return True
    _require_folder(folder)
    with tempfile.TemporaryFile(dir=folder) as file:
        return _is_locked(file) is not None


def _is_locked(file: IO[bytes]) -> bool | None:
    """Whether another holds the system's lock on an open file, or None if the file system has no locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
        else:
            import fcntl

            # A shared lock, so that two processes that ask at once do not take each other for the holder.
            fcntl.flock(file.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return True
    except OSError as error:
        if error.errno in _NO_LOCKS_ERRORS:
            return None
        raise
    return False


def _system_lock(path: Path) -> contextlib.AbstractContextManager[None]:
    return _holding(_file_lock(path))


def _file_lock(path: Path) -> Any:
    import filelock

    return filelock.FileLock(path, thread_local=False)


@contextlib.contextmanager
def _holding(lock: Any) -> Iterator[None]:
    import filelock

    while not lock.is_locked:
        _require_folder(Path(lock.lock_file).parent)  # before each attempt, as filelock would make it again
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            time.sleep(_POLL_SECONDS)
    try:
        yield
    finally:
        lock.release()


def _require_folder(folder: Path) -> None:
    if not folder.is_dir():
        raise FileNotFoundError(errno.ENOENT, "the checkpoint folder has been removed", str(folder))


# Holding a marker.


@contextlib.contextmanager
def _marker_lock(path: Path) -> Iterator[None]:
    token = uuid.uuid4().hex.encode()
    has_ended = threading.Event()
    heartbeat = threading.Thread(
        target=_beat, args=(path, token, has_ended), name="evojit heartbeat", daemon=True
    )
    try:
        while not _create_marker(path, token):
            if _has_gone_silent(path):
                _break_marker(path)
            time.sleep(_POLL_SECONDS)
        heartbeat.start()
        yield
    finally:
        has_ended.set()
        if heartbeat.is_alive():
            heartbeat.join()
        with contextlib.suppress(OSError):
            if path.read_bytes().startswith(token):  # after a long pause, it may be another's
                _remove(path)


def _create_marker(path: Path, token: bytes) -> bool:
    """Create a marker unless there is one, and say whether it was created."""
    try:
        with path.open("xb") as file:
            file.write(token)
    except FileExistsError:
        return False
    return True


def _beat(path: Path, token: bytes, has_ended: threading.Event) -> None:
    """Write a count into the marker, since the times of files can be as coarse as seconds."""
    for count in itertools.count():
        if has_ended.wait(SILENCE_SECONDS * _BEAT_SHARE):
            return
        with contextlib.suppress(OSError):
            _create_marker(path, token)  # a process that was suspended has been taken for dead
            with path.open("r+b") as file:
                if file.read(len(token)) == token:
                    file.seek(len(token))
                    file.write(b" %d" % count)


def _break_marker(path: Path) -> None:
    """Remove a dead process's marker. Waiters take turns, or one would remove the new marker of another."""
    with _marker_lock(path.with_name(f"{path.name}.break")):
        if _has_gone_silent(path):
            _remove(path)


# Watching a marker.


class _Sighting(NamedTuple):
    """What a marker held when this process last looked."""

    content: bytes
    modified: float  # by the clock of another host
    unchanged_since: float  # by this process's monotonic clock
    has_beaten: bool  # whether it has been seen to change


_sightings: dict[Path, _Sighting] = {}


def _has_gone_silent(path: Path) -> bool:
    """Whether a marker is there, and its heartbeat has stopped.

    The silence is measured on this process's clock. The file's own time only shortens the watch, for a
    marker that looks old and has never been seen to change. That short watch is the only time this blocks.
    """
    while (sighting := _look_at(path)) is not None:
        silence = time.monotonic() - sighting.unchanged_since
        if silence >= SILENCE_SECONDS:
            return True
        looks_old = time.time() - sighting.modified >= SILENCE_SECONDS
        if sighting.has_beaten or not looks_old:
            return False
        if silence >= SILENCE_SECONDS * _CONFIRMATION_SHARE:
            return True
        for other in path.parent.glob("owner-*.lock"):  # so that one watch does for all of a dead job
            _look_at(other)
        time.sleep(SILENCE_SECONDS * _BEAT_SHARE)
    return False


def _look_at(path: Path) -> _Sighting | None:
    try:
        with path.open("rb") as file:  # NFS refreshes what it knows of a file when the file is opened
            content = file.read()
            modified = os.fstat(file.fileno()).st_mtime
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):
            raise
        _sightings.pop(path, None)
        return None
    last = _sightings.get(path)
    if last is not None and (last.content, last.modified) == (content, modified):
        return last
    sighting = _Sighting(content, modified, unchanged_since=time.monotonic(), has_beaten=last is not None)
    _sightings[path] = sighting
    return sighting
