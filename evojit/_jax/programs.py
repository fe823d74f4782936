"""Compiled programs, which come from memory, else from the disk, and else from the compiler.

A program is found by a *key*. If the caller can tell what a function computes, it gives one, and the function
is traced only if it has to be compiled. Otherwise the function is traced each time, and the key is the
fingerprint of that trace. Loading and compiling go on in threads, so several programs get ready side by side.

JAX's own cache on disk would not do. It is a global setting, and it finds a program only after tracing and
lowering it, which for `auto` is nearly half of the wait.
"""

import contextlib
import functools
import pickle
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from evojit._jax import fingerprints, store
from evojit._jax.caching import Cache
from evojit._jax.compiler import Effort, compiled, options_for, tracing
from evojit._jax.fingerprints import Fingerprint
from evojit._jax.precision import host_device, on_cpu

Output = TypeVar("Output")

IN_MEMORY = Cache(64)  # It holds the futures of programs. A call of minimize uses about four.
_SIZES = Cache(64)  # It holds each program's `bytes_per_device`.

_ASKED_JAX_CACHE = "/jax/compilation_cache/compile_requests_use_cache"
_FOUND_IN_JAX_CACHE = "/jax/compilation_cache/cache_hits"
_in_this_thread = threading.local()


class Compiler(NamedTuple):
    """For which devices a program is compiled, and how."""

    devices: Sequence[Any]
    effort: Effort
    communicates: bool = False  # whether the devices wait for each other
    context: Callable[[], Any] = contextlib.nullcontext  # the settings under which it is traced and lowered


class Program:
    """A compiled function. It is loaded or compiled in the background, and its first call waits for that.

    Args:
        trace: returns `jax.jit(function).trace(...)`. The function must take and return only arrays in plain
            containers, since their structure is stored with the program.
        compiler: the devices and the settings to compile for.
        key: a fingerprint of all that the function computes, and of its arguments' shapes. If it is None,
            the function is traced at once, and the fingerprint of the trace takes its place.
    """

    def __init__(self, trace: Callable[[], Any], compiler: Compiler, key: Fingerprint) -> None:
        self._trace = trace
        self._compiler = compiler
        self._lowered: jax.stages.Lowered | None = None
        self._content = self._fingerprint_of_trace() if key is None else key
        self._key = self._full_key()
        self._future: Future = self._from_memory() or self._from_disk() or self._from_compiler()

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @property
    def compiled(self) -> jax.stages.Compiled:
        """The compiled program. This waits until it is ready."""
        if self._future.result() is None:  # The entry on the disk would not load.
            self._key = self._full_key()  # It is traced now, and the settings may have changed.
            self._future = self._from_compiler()
        return self._future.result()

    @property
    def bytes_per_device(self) -> int:
        """The memory that a call takes. This waits until the program is ready."""
        return _SIZES.get(self._key, functools.partial(_bytes_per_device, self.compiled))

    def _full_key(self) -> Fingerprint:
        """Return the fingerprint of the content, and of all else that the machine code depends on."""
        if self._content is None:
            return None
        devices, effort, communicates, context = self._compiler
        with context():
            surroundings = fingerprints.of_surroundings(devices)
        return fingerprints.extended(surroundings, self._content, effort, communicates)

    def _fingerprint_of_trace(self) -> Fingerprint:
        traced, self._lowered = self._traced_and_lowered()
        # The lowered text does not show how the arrays are nested, but a compiled program checks that.
        nesting = self._lowered.in_tree, self._lowered.out_tree
        return fingerprints.extended(fingerprints.of_trace(traced, self._lowered), nesting)

    def _traced_and_lowered(self) -> tuple[Any, jax.stages.Lowered]:
        devices, effort, _, context = self._compiler
        with context(), tracing(devices[0].platform, effort):
            traced = self._trace()
            return traced, traced.lower()

    def _from_memory(self) -> Future | None:
        future = IN_MEMORY.recall(self._key)
        if future is None or not future.done():
            return future
        has_failed = future.exception() or future.result() is None
        return None if has_failed else future

    def _from_disk(self) -> Future | None:
        folder = self._folder()
        data = None if folder is None or self._key is None else store.read(folder, self._key)
        if data is None:
            return None
        loading = in_background(functools.partial(_loaded, data, self._compiler.devices))
        if b"lapack_" in data:
            prepare_lapack()
        return self._remembered(loading)

    def _from_compiler(self) -> Future:
        lowered = self._lowered or self._traced_and_lowered()[1]
        devices, effort, communicates, _ = self._compiler
        options = options_for(devices[0].platform, effort, communicates)
        work = functools.partial(_compiled_and_stored, lowered, options, self._folder(), self._key)
        return self._remembered(in_background(work))

    def _remembered(self, future: Future) -> Future:
        IN_MEMORY.remember(self._key, future)
        return future

    def _folder(self) -> Path | None:
        """Return the folder in which this program is kept on the disk, or None if it is not kept.

        Nothing is kept when JAX runs in several processes, since they may have to compile together.
        """
        return store.private_folder() if self._key is not None and jax.process_count() == 1 else None


def for_the_host(
    function: Callable[..., Any], shapes: Any, effort: Effort, key: Fingerprint, bits: int
) -> Program:
    """Compile a function for the host's device. The program may be called in any thread."""
    with on_cpu(bits):
        jitted = jax.jit(function, keep_unused=True)
        compiler = Compiler([host_device()], effort, context=functools.partial(on_cpu, bits))
        return Program(lambda: jitted.trace(*shapes), compiler, fingerprints.extended(key, shapes))


def shapes_of_arrays(tree: Any, *leading: int) -> Any:
    """Return the shapes and dtypes with which JAX would take some arrays, after any `leading` axes."""

    def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*leading, *leaf.shape), jax.dtypes.canonicalize_dtype(leaf.dtype))

    return jax.tree.map(shape_of, tree)


def in_background(work: Callable[[], Output]) -> "Future[Output]":
    """Begin some work in a thread of its own, which does not share the caller's JAX contexts."""
    future: Future[Output] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="evojit-compiler").start()
    return future


@functools.cache
def prepare_lapack() -> None:
    """Make jaxlib connect LAPACK, without which a program from the disk would crash.

    jaxlib does so when it first lowers a call of LAPACK, and a program from the disk is never lowered.
    """
    jax.jit(jax.lax.linalg.cholesky).trace(np.ones((1, 1), np.float32)).lower(lowering_platforms=("cpu",))


def _bytes_per_device(program: jax.stages.Compiled) -> int:
    usage: Any = program.memory_analysis()  # None on a backend that does not tell
    parts = ("argument_size_in_bytes", "output_size_in_bytes", "temp_size_in_bytes")
    return sum(getattr(usage, part, 0) for part in parts)


def _compiled_and_stored(
    lowered: jax.stages.Lowered, options: dict[str, Any], folder: Path | None, key: Fingerprint
) -> jax.stages.Compiled:
    """Compile a program, and keep it on the disk if that is possible."""
    _listen_to_jax()
    _in_this_thread.events = events = set[str]()
    program = compiled(lowered, options)
    if folder is None or key is None or not _is_newly_compiled(events):
        return program
    try:
        data = pickle.dumps(serialize_executable.serialize(program))
    except Exception:  # Not every backend can serialise, and not every program.
        return program
    store.write(folder, key, data)
    return program


def _is_newly_compiled(events: set[str]) -> bool:
    """Return whether a program has certainly not come from JAX's own cache, which the user may switch on.

    A program from that cache would be stored without its machine code, and fail when it runs (jaxlib 0.10.2
    to 0.12.2).
    """
    settings = jax.config.values
    if not (settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"]):
        return True
    return _ASKED_JAX_CACHE in events and _FOUND_IN_JAX_CACHE not in events


@functools.cache
def _listen_to_jax() -> None:
    """From now on, note JAX's events in those threads that compile for us."""

    def note(event: str, **details: Any) -> None:
        if hasattr(_in_this_thread, "events"):
            _in_this_thread.events.add(event)

    jax.monitoring.register_event_listener(note)


def _loaded(data: bytes, devices: Sequence[Any]) -> jax.stages.Compiled | None:
    """Return the program in a stored entry; None if JAX refuses it, for whatever reason."""
    try:
        executable, in_tree, out_tree = pickle.loads(data)
        client = devices[0].client
        return serialize_executable.deserialize_and_load(executable, in_tree, out_tree, client, list(devices))
    except Exception:
        return None
