"""The folder in which compiled programs are kept from one process to the next.

An entry is one file: a checksum, and then the bytes. It is written under another name and renamed, so
processes may race. The folder is only a cache. Whatever goes wrong with it costs a compilation, and raises
nothing.
"""

import contextlib
import functools
import hashlib
import logging
import os
import re
import stat
import sys
import tempfile
from pathlib import Path

FOLDER_VARIABLE = "EVOJIT_CACHE_DIR"
MOST_BYTES = 512 * 2**20  # This limits all entries together. The least recently used go first.
# One entry takes at most this share of the limit, so that an objective with a data set in it leaves room.
_LARGEST_SHARE = 0.25
_OWN_FILE = re.compile(r"[0-9a-f]{64}(\..*\.unfinished)?")
_CHECKSUM_BYTES = hashlib.sha256().digest_size

_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH
_OPEN_TO_OTHERS = stat.S_IRWXG | stat.S_IRWXO


def private_folder() -> Path | None:
    """Return the folder of the entries, and make it if need be; None if it is switched off or not safe.

    An entry is code, and may hold an objective's data. So the folder is closed to other users, and lies in
    one that they cannot change.
    """
    try:
        root = _chosen_root()
        if root is None:
            return None
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_ours(root.stat(), _WRITABLE_BY_OTHERS):
            _say_once_that_it_is_unused(root)
            return None
        folder = root / "programs"
        folder.mkdir(mode=0o700, exist_ok=True)
        if not _is_ours(folder.stat(), _OPEN_TO_OTHERS):
            _say_once_that_it_is_unused(folder)
            return None
        return folder
    except (OSError, RuntimeError):  # The place is read-only, or there is no home folder.
        return None


def read(folder: Path, key: str) -> bytes | None:
    """Return the bytes that were written under a key; None if they are missing or damaged."""
    try:
        with (folder / key).open("rb") as file:
            if not _is_ours(os.fstat(file.fileno()), _WRITABLE_BY_OTHERS):
                return None
            checksum = file.read(_CHECKSUM_BYTES)
            data = file.read()
    except OSError:
        return None
    if checksum != _checksum(key, data):
        return None
    with contextlib.suppress(OSError):
        os.utime(folder / key)  # This marks the entry as recently used.
    return data


def write(folder: Path, key: str, data: bytes) -> None:
    """Keep some bytes under a key of 64 hexadecimal digits, if that can be done."""
    if len(data) > _LARGEST_SHARE * MOST_BYTES:
        return
    with contextlib.suppress(OSError):
        _make_room(folder, _CHECKSUM_BYTES + len(data))
        descriptor, unfinished = tempfile.mkstemp(prefix=f"{key}.", suffix=".unfinished", dir=folder)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, data))
                file.write(data)
            os.replace(unfinished, folder / key)
        finally:
            Path(unfinished).unlink(missing_ok=True)


def _chosen_root() -> Path | None:
    """Return the folder that the user has chosen, or else our place in the platform's cache folder.

    The user switches the store off by choosing the empty string, which gives None.
    """
    if FOLDER_VARIABLE in os.environ:
        chosen = os.environ[FOLDER_VARIABLE]
        return Path(chosen).expanduser().absolute() if chosen else None
    caches = Path(os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", ""))
    if not caches.is_absolute():
        caches = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return caches / "evojit"


def _is_ours(status: os.stat_result, forbidden_bits: int) -> bool:
    """Return whether this user owns a file, and the file has none of the forbidden permissions."""
    if sys.platform == "win32":
        return True  # Windows has no such bits.
    return status.st_uid == os.geteuid() and not status.st_mode & forbidden_bits


@functools.cache
def _say_once_that_it_is_unused(folder: Path) -> None:
    logging.getLogger("evojit").warning(
        "evojit keeps no compiled programs in %s, since that folder is not private to you. "
        "Make it so with chmod 700, or set %s to another.",
        folder,
        FOLDER_VARIABLE,
    )


def _checksum(key: str, data: bytes) -> bytes:
    """Return a checksum that covers the key too, so that an entry under the wrong name counts as damaged."""
    return hashlib.sha256(key.encode() + data).digest()


def _make_room(folder: Path, needed: int) -> None:
    """Delete the files that have gone unused for longest, until `needed` more bytes fit."""
    files = []
    for path in folder.iterdir():
        if _OWN_FILE.fullmatch(path.name):
            with contextlib.suppress(OSError):  # Another process may have just deleted the file.
                status = path.stat()
                files.append((status.st_mtime, status.st_size, path))
    excess = sum(size for _, size, _ in files) + needed - MOST_BYTES
    for _, size, path in sorted(files):
        if excess <= 0:
            return
        path.unlink(missing_ok=True)
        excess -= size
