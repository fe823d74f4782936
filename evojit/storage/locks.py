"""The locks by which processes share a folder, and find out which of them are still alive.

There are two kinds of lock:

- A *system lock* is the operating system's lock on a file. It is released as soon as its holder dies.
- A *marker* is used on the network file systems that have no such locks. It is a file, and whoever creates it
  holds it. The holder rewrites the file regularly, as a heartbeat. A marker that has not changed for
  `SILENCE_SECONDS` belongs to a dead process.

Either kind serves two purposes. A `FolderLock` guards the journal. An *owner* is a name whose lock a process
holds while it evaluates trials, so that others can tell whether those trials will ever be finished.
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

# This is long enough for a slow file server, and short compared with the wait of a job that is requeued.
SILENCE_SECONDS = 20.0
# The time between two heartbeats, as a share of SILENCE_SECONDS.
_BEAT_SHARE = 1 / 40
# A marker that looks old may come from a host whose clock is behind. So it is first watched for a few beats,
# which is this share of SILENCE_SECONDS.
_CONFIRMATION_SHARE = 5 * _BEAT_SHARE
# The time between two attempts to take a lock. The folder's lock is held for about a millisecond.
_POLL_SECONDS = 0.002
# A file system without locks answers an attempt to lock with one of these.
_NO_LOCKS_ERRORS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


class FolderLock:
    """The lock that a process holds while it reads or writes a folder's journal."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "trials.lock"

    def held(self) -> contextlib.AbstractContextManager[None]:
        """Keep other processes out for the length of a block. Raise OSError if the folder was removed."""
        if self._has_system_locks:
            return _holding(self._file_lock)
        return _marker_lock(self._path)

    @functools.cached_property
    def _file_lock(self) -> Any:
        """The system lock. It is made only once, since making it costs as much as taking it."""
        return _file_lock(self._path)

    @functools.cached_property
    def _has_system_locks(self) -> bool:
        return _has_system_locks(self._path.parent)


@contextlib.contextmanager
def owner(folder: Path) -> Iterator[str]:
    """Yield the name of a new owner, which `is_alive` until the block ends or the process dies."""
    name = uuid.uuid4().hex[:12]
    path = _owner_path(folder, name)
    lock = _system_lock if _has_system_locks(folder) else _marker_lock
    try:
        with lock(path):
            yield name
    finally:
        _remove(path)


def is_alive(folder: Path, name: str | None) -> bool:
    """Return whether an owner is still there to finish its trials. This needs no write access."""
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
    """Return whether a living process holds the lock at a path, whichever kind of lock it is."""
    with path.open("rb") as file:
        is_locked = _is_locked(file)
        if is_locked:
            return True
        is_marker = is_locked is None or file.read(1) != b""  # the file of a system lock is empty
    return is_marker and not _has_gone_silent(path)


# System locks.


def _has_system_locks(folder: Path) -> bool:
    """Return whether a folder's file system has locks.

    This tries a lock directly, since without locks some versions of filelock raise and others wait for ever.
    """
    import filelock  # here, to keep `import evojit` light

    if isinstance(filelock.FileLock(folder / "trials.lock"), filelock.SoftFileLock):
        return False
    if sys.platform == "win32":
        return True
    _require_folder(folder)
    with tempfile.TemporaryFile(dir=folder) as file:
        return _is_locked(file) is not None


def _is_locked(file: IO[bytes]) -> bool | None:
    """Return whether someone else holds the system lock on an open file; None if there are no such locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
        else:
            import fcntl

            # The lock is shared, so that two processes that ask at once do not take each other for a holder.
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
    """Hold a `filelock.FileLock` for the length of the block, after waiting for it as long as needed."""
    import filelock

    while not lock.is_locked:
        # This is checked before each attempt, since filelock would make a removed folder again.
        _require_folder(Path(lock.lock_file).parent)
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
    """Hold a marker for the length of the block, after waiting until its holder releases it or dies.

    The marker begins with a random token, by which this holder recognises it.
    """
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
            if path.read_bytes().startswith(token):  # after a long pause, another process may have taken over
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
    """Keep writing a rising count into the marker, since a file's time may be as coarse as seconds."""
    for count in itertools.count():
        if has_ended.wait(SILENCE_SECONDS * _BEAT_SHARE):
            return
        with contextlib.suppress(OSError):
            # If this process was suspended, another may have taken it for dead and removed the marker.
            _create_marker(path, token)
            with path.open("r+b") as file:
                if file.read(len(token)) == token:
                    file.seek(len(token))
                    file.write(b" %d" % count)


def _break_marker(path: Path) -> None:
    """Remove a dead process's marker.

    The waiting processes take turns at this, or else one could remove the marker that another has just made.
    """
    with _marker_lock(path.with_name(f"{path.name}.break")):
        if _has_gone_silent(path):
            _remove(path)


# Watching a marker.


class _Sighting(NamedTuple):
    """What a marker held when this process last looked."""

    content: bytes
    modified: float  # the file's time, by the clock of another host
    unchanged_since: float  # by this process's monotonic clock
    has_beaten: bool  # whether it has been seen to change


_sightings: dict[Path, _Sighting] = {}  # the latest of each marker that this process is watching


def _has_gone_silent(path: Path) -> bool:
    """Return whether a marker exists and its heartbeat has stopped.

    The silence is measured on this process's clock, over successive calls. The file's own time can only
    shorten the wait: a marker that looks old, and has never been seen to change, is watched for just a few
    beats. This function blocks only during that short watch.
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
        # Watch the other owners meanwhile, so that the markers of a dead job do not each cost a wait.
        for other in path.parent.glob("owner-*.lock"):
            _look_at(other)
        time.sleep(SILENCE_SECONDS * _BEAT_SHARE)
    return False


def _look_at(path: Path) -> _Sighting | None:
    """Read a marker, and return its up-to-date sighting; None if the marker is gone."""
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
