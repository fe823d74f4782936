"""The folder of compiled programs: whatever is wrong with it costs a compilation, and nothing else."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from evojit._jax import fingerprints, programs, store
from evojit._jax.caching import Cache
from evojit._jax.compiler import Effort

KEY = "a" * 64
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no permission bits")


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("EVOJIT_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def is_traced(root):
    """Gets and runs a program as a new process would, and tells whether that took a trace."""
    factor = np.random.default_rng().uniform(1, 2)  # which keeps JAX's own cache out of it

    def run():
        traces = []

        def trace():
            traces.append(None)
            offset = np.float32(np.random.default_rng().integers(2**20))
            return jax.jit(lambda x: (x * factor, x + offset)).trace(np.float32(0))

        programs.IN_MEMORY.clear()
        program = programs.Program(trace, programs.Compiler(jax.devices()[:1], Effort.LOWEST), "scale")
        assert program(np.float32(3))[0] == pytest.approx(3 * factor)
        return bool(traces)

    return run


def test_a_stored_program_is_not_even_traced(is_traced, root):
    assert [is_traced(), is_traced()] == [True, False]
    assert len(list((root / "programs").iterdir())) == 1


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "unloadable"])
def test_a_damaged_entry_is_compiled_and_stored_again(damage, is_traced, root):
    is_traced()
    (entry,) = (root / "programs").iterdir()
    data = entry.read_bytes()
    if damage == "unloadable":
        store.write(entry.parent, entry.name, b"no pickle")
    else:
        flipped = data[:900] + bytes([data[900] ^ 1]) + data[901:]
        entry.write_bytes({"empty": b"", "cut": data[:-9], "flipped": flipped}[damage])
    assert [is_traced(), is_traced()] == [True, False]


def test_a_full_disk_leaves_nothing_behind(is_traced, root, monkeypatch):
    def full(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(store.os, "replace", full)
    assert [is_traced(), is_traced()] == [True, True]
    assert not list((root / "programs").iterdir())


def test_a_folder_that_cannot_be_made_is_done_without(is_traced, root):
    root.touch()
    assert [is_traced(), is_traced()] == [True, True]


def test_an_empty_value_means_no_folder(is_traced, monkeypatch, tmp_path):
    monkeypatch.setenv("EVOJIT_CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert [is_traced(), is_traced()] == [True, True]
    assert not list(tmp_path.iterdir())


@posix
def test_the_default_folder_is_a_private_one_among_the_users_caches(monkeypatch, tmp_path):
    monkeypatch.delenv("EVOJIT_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert store.private_folder() == tmp_path / "evojit" / "programs"
    assert store.private_folder().stat().st_mode & 0o777 == 0o700


@posix
@pytest.mark.parametrize(("part", "mode"), [(".", 0o777), (".", 0o770), ("programs", 0o755)])
def test_a_folder_that_others_can_reach_is_left_unused(part, mode, is_traced, root, caplog):
    is_traced()
    (entry,) = (root / "programs").iterdir()
    before = entry.stat().st_mtime_ns
    (root / part).chmod(mode)
    assert [is_traced(), is_traced()] == [True, True]
    assert entry.stat().st_mtime_ns == before
    assert caplog.text.count("not private") == 1


@posix
def test_another_users_folder_is_left_unused(is_traced, monkeypatch):
    is_traced()
    monkeypatch.setattr(store.os, "geteuid", lambda: os.getuid() + 1)
    assert is_traced()


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(fingerprints, "_SOURCES", "edited"),
        lambda patch: patch.setattr(fingerprints, "processor", lambda: ["older"]),
        lambda patch: patch.setattr(jax, "__version__", "99"),
        lambda patch: patch.setenv("LIBTPU_INIT_ARGS", "--other"),
    ],
    ids=["sources", "processor", "jax", "flags"],
)
def test_a_program_serves_only_its_own_surroundings(change, is_traced, monkeypatch):
    is_traced()
    change(monkeypatch)
    assert is_traced()


def test_a_setting_counts_unless_it_changes_no_program(is_traced):
    is_traced()
    with jax.log_compiles():
        assert not is_traced()
    with jax.default_matmul_precision("bfloat16"):
        assert is_traced()


def test_the_entries_unused_for_longest_make_room(root, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 4 * 1032)
    folder = store.private_folder()
    (folder / "notes.txt").write_bytes(bytes(10_000))
    for age, digit in enumerate("0123"):
        store.write(folder, digit * 64, bytes(1000))
        os.utime(folder / (digit * 64), (age, age))
    assert store.read(folder, "0" * 64) == bytes(1000)
    store.write(folder, "4" * 64, bytes(1000))
    store.write(folder, "5" * 64, bytes(2000))  # which is too large a share
    assert sorted(path.name[0] for path in folder.iterdir()) == list("0234n")


def test_writers_that_race_leave_one_whole_entry(root):
    folder = store.private_folder()

    def write_and_read(byte):
        store.write(folder, KEY, bytes([byte]) * 100_000)
        return len(set(store.read(folder, KEY)))

    with ThreadPoolExecutor(8) as threads:
        assert set(threads.map(write_and_read, range(64))) == {1}
    assert [path.name for path in folder.iterdir()] == [KEY]


def test_a_cache_in_memory_is_bounded_and_keeps_what_is_used():
    cache = Cache(2)
    first = cache.get("first", object)
    for key in range(5):
        cache.get(key, object)
        assert cache.get("first", object) is first
    assert [cache.recall(key) is None for key in range(5)] == [True] * 4 + [False]
    assert cache.get(None, object) is not cache.get(None, object)


def test_fingerprints_tell_values_apart():
    values = [
        1,
        1.0,
        True,
        "1",
        np.ones(1),
        np.ones(1, int),
        np.ones((1, 1)),
        [1],
        (1,),
        [[1], 2],
        [[1, 2]],
        None,
    ]
    assert len({fingerprints.of_values(value) for value in values}) == len(values)
    assert fingerprints.of_values([object()]) is None and fingerprints.of_values(lambda: 0) is None


def test_a_trace_is_known_by_what_it_computes():
    def of(function):
        return fingerprints.of_jaxpr(jax.make_jaxpr(lambda x: function(x))(np.ones(3, np.float32)))

    def looped(step):
        return lambda x: jax.lax.fori_loop(0, 3, lambda _, y: step(y), x)

    functions = [
        jnp.sin,
        jnp.cos,
        jax.nn.relu,
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x[::-1],
    ]
    functions += [lambda x: x / 0.0, lambda x: x / -0.0, lambda x: x - x[::-1], lambda x: x[::-1] - x]
    functions += [looped(function) for function in functions]
    found = [of(function) for function in functions]
    assert len(set(found)) == len(functions) and found == [of(function) for function in functions]


SEARCH = """
import sys, jax, evojit
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
space = evojit.Real(shape=20)  # which takes LAPACK
result = evojit.minimize(lambda x: (x**2).sum(), space, max_evaluations=120, strategy="catcma")
print(float(result.best_value), sum("backend_compile" in event for event in compiled))
"""


def test_a_new_process_compiles_nothing_even_beside_the_cache_of_jax(tmp_path):
    def search(ours):
        folders = {
            "EVOJIT_CACHE_DIR": str(tmp_path / ours),
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        }
        environment = os.environ | folders | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        value, compilations = subprocess.check_output([sys.executable, "-c", SEARCH], env=environment).split()
        return value, int(compilations)

    value, compilations = search("first")
    assert compilations > 0 and search("first") == (value, 0)
    # What JAX's cache serves cannot be stored again.
    assert search("second")[0] == value
    assert not list((tmp_path / "second" / "programs").iterdir())
