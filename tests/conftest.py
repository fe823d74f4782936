"""Tests run in float32 on two virtual CPU devices, unless they ask for `x64`."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 2)
# Tracing and compiling are most of the suite's time, and these cut both. test_pinned.py runs without them.
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(100_000, 50, 100)
_QUICK = "--xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", _QUICK)
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # each core has a worker already
    os.environ.setdefault(_name, "1")


def pytest_configure(config):
    """Tests that trace the same program compile it once, through a folder that ends with the suite.

    All workers and their children share evojit's programs. For JAX's own cache each worker has a folder to
    itself, since JAX does not write an entry atomically.
    """
    folder = tempfile.mkdtemp(prefix="evojit-tests-")
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    if not hasattr(config, "workerinput"):
        os.environ["EVOJIT_CACHE_DIR"] = os.path.join(folder, "evojit")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


@pytest.fixture(autouse=True, scope="module")
def room_for_more_programs():
    """Each compiled program takes some of the 65,530 memory mappings that Linux allows a process."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


def _precision(is_x64):
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", is_x64)
    yield "float64" if is_x64 else "float32"
    jax.config.update("jax_enable_x64", before)


@pytest.fixture
def x64():
    yield from _precision(True)


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Runs a test in both precisions; its value is the dtype's name."""
    yield from _precision(request.param == "float64")


@pytest.fixture
def shared_data():
    """Other people's data, which is kept beside the checkout and not in it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the Cat-Suite and CatMADS authors' data is not in ../shared/data")
    return folder
