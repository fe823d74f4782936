"""Locks on a folder, on file systems with and without locks of their own."""

import errno
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest

from evojit.storage import locks

fcntl = pytest.importorskip("fcntl")

HOUR = 3600
FOREIGN_MARKER = "4242\nanother-host\n"  # as filelock's SoftFileLock writes it
# The module is run by its path, since importing the package takes seconds.
HOLDER = """
import errno, fcntl, pathlib, runpy, sys
def refuse(*arguments):
    raise OSError(errno.ENOSYS, "no locks")
if sys.argv[3] != "flock":
    fcntl.flock = refuse
locks = runpy.run_path(sys.argv[1])
folder = pathlib.Path(sys.argv[2])
with locks["owner"](folder) as name, locks["FolderLock"](folder).held():
    print(name, flush=True)
    sys.stdin.read()
"""


def use_file_system(kind, monkeypatch):
    def refuse(*arguments):
        raise OSError(getattr(errno, kind), "no locks")

    if kind == "SoftFileLock":
        monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    elif kind != "flock":
        monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.fixture(params=["flock", "ENOSYS", "ENOLCK", "EOPNOTSUPP", "SoftFileLock"])
def file_system(request, monkeypatch):
    use_file_system(request.param, monkeypatch)


@pytest.fixture
def no_flock(monkeypatch):
    use_file_system("ENOSYS", monkeypatch)


class Clock:
    """Stands in for the module `time`. Sleeping moves it on at once."""

    def __init__(self):
        self.elapsed = 0.0
        self.start = time.time()

    def monotonic(self):
        return self.elapsed

    def time(self):
        return self.start + self.elapsed

    def sleep(self, seconds):
        self.elapsed += max(seconds, 0.1)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(locks, "time", clock)
    return clock


def leave_marker(path, age):
    path.write_text(FOREIGN_MARKER)
    modified = time.time() - age
    os.utime(path, (modified, modified))


def count_under_locks(folder, threads, rounds):
    counter = folder / "counter"
    counter.write_text("0")

    def count(_):
        lock = locks.FolderLock(folder)
        for _ in range(rounds):
            with lock.held():
                value = int(counter.read_text())
                time.sleep(0.001)
                counter.write_text(str(value + 1))

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(count, range(threads)))
    return int(counter.read_text())


def test_locks_exclude_each_other(tmp_path, file_system):
    assert count_under_locks(tmp_path, threads=4, rounds=5) == 20


def test_an_owner_is_alive_within_its_block(tmp_path, file_system):
    with locks.owner(tmp_path) as name:
        assert locks.is_alive(tmp_path, name)
        assert not locks.is_alive(tmp_path, None)
        assert not locks.is_alive(tmp_path, "another")
    assert not locks.is_alive(tmp_path, name)
    assert list(tmp_path.iterdir()) == []
    assert "evojit heartbeat" not in [thread.name for thread in threading.enumerate()]


def test_a_removed_folder_stays_removed(tmp_path, file_system):
    folder = tmp_path / "search"
    folder.mkdir()
    lock = locks.FolderLock(folder)
    with locks.owner(folder) as name, lock.held():
        shutil.rmtree(folder)
    for block in (lock.held, locks.FolderLock(folder).held, lambda: locks.owner(folder)):
        with pytest.raises(FileNotFoundError), block():
            pass
    assert not locks.is_alive(folder, name)
    assert not folder.exists()


def test_the_locks_are_those_that_earlier_releases_take(tmp_path):
    with locks.owner(tmp_path) as name, locks.FolderLock(tmp_path).held():
        for file_name in ("trials.lock", f"owner-{name}.lock"):
            with pytest.raises(filelock.Timeout):
                filelock.FileLock(tmp_path / file_name).acquire(timeout=0)
    with filelock.FileLock(tmp_path / "owner-released.lock"):
        assert locks.is_alive(tmp_path, "released")


@pytest.mark.parametrize(("kind", "wait"), [("flock", 0), ("ENOSYS", locks.SILENCE_SECONDS)])
def test_a_killed_process_gives_way(tmp_path, monkeypatch, clock, kind, wait):
    use_file_system(kind, monkeypatch)
    command = [sys.executable, "-c", HOLDER, locks.__file__, tmp_path, kind]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        name = holder.stdout.readline().strip()
        assert locks.is_alive(tmp_path, name)
        holder.kill()
    locks.is_alive(tmp_path, name)  # it may have beaten once more
    with locks.FolderLock(tmp_path).held():
        assert clock.elapsed == pytest.approx(wait, abs=1)
        clock.sleep(1)
        assert not locks.is_alive(tmp_path, name)


@pytest.mark.parametrize("age", [0, -HOUR])
def test_a_marker_is_dead_after_the_stated_silence(tmp_path, no_flock, clock, age):
    leave_marker(tmp_path / "owner-gone.lock", age)
    while locks.is_alive(tmp_path, "gone") and clock.elapsed < HOUR:
        clock.sleep(0.1)
    assert clock.elapsed == pytest.approx(locks.SILENCE_SECONDS, abs=1)


def test_old_markers_cost_one_short_watch(tmp_path, file_system, clock):
    names = [f"gone{index}" for index in range(16)]
    for name in names:
        leave_marker(tmp_path / f"owner-{name}.lock", HOUR)
    leave_marker(tmp_path / "trials.lock", HOUR)
    with locks.FolderLock(tmp_path).held():
        assert not any(locks.is_alive(tmp_path, name) for name in names)
    assert clock.elapsed < locks.SILENCE_SECONDS / 4


@pytest.mark.parametrize("skew", [-HOUR, 0, HOUR])
def test_a_heartbeat_keeps_an_owner_alive_whatever_the_clocks_say(
    tmp_path, no_flock, monkeypatch, clock, skew
):
    def sleep_until_a_beat(seconds):
        before = path.read_bytes()
        for _ in range(5000):
            if path.read_bytes() != before:
                break
            time.sleep(0.001)
        clock.elapsed += seconds

    monkeypatch.setattr(locks, "SILENCE_SECONDS", 0.2)
    clock.start += skew
    clock.sleep = sleep_until_a_beat
    with locks.owner(tmp_path) as name:
        path = tmp_path / f"owner-{name}.lock"
        for _ in range(5):
            assert locks.is_alive(tmp_path, name)
            clock.sleep(locks.SILENCE_SECONDS)


def test_waiters_break_a_dead_lock_once(tmp_path, no_flock, monkeypatch):
    monkeypatch.setattr(locks, "SILENCE_SECONDS", 2.0)
    leave_marker(tmp_path / "trials.lock", HOUR)
    leave_marker(tmp_path / "trials.lock.break", HOUR)
    assert count_under_locks(tmp_path, threads=8, rounds=2) == 16
    assert [path.name for path in tmp_path.iterdir()] == ["counter"]


def test_a_holder_that_was_taken_for_dead_leaves_the_next_lock_alone(tmp_path, no_flock):
    with locks.FolderLock(tmp_path).held():
        leave_marker(tmp_path / "trials.lock", 0)
    assert (tmp_path / "trials.lock").read_text() == FOREIGN_MARKER
