"""Fingerprints: digests of what decides a compiled program, which serve as its key in the caches.

A fingerprint is the same in every process. None in its place means that the program cannot be identified,
and so is never shared.
"""

import enum
import functools
import hashlib
import os
import platform
import re
import sys
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.core import jaxpr_as_fun

from evojit._jax.caching import Cache
from evojit._jax.jaxprs import constants_in, structure_of
from evojit._jax.keys import to_host

Fingerprint = str | None

# These calls put a pointer into this process in a program, or a number that stands for a Python function.
_CALLS_PYTHON = re.compile(r"custom_call @\S*(callback|CustomSPMDPartitioning)|is_host_transfer = true")
# These settings of JAX change no program. All others count, also those that a later release may add.
_WITHOUT_EFFECT = re.compile(
    r"cache|_log_|logging|dump|traceback|transfer_guard|default_device|platform|num_cpu_devices|disable_jit"
)
_FLAG_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_OF_JAXPRS = Cache(32)


class _NotPlain(Exception):
    """Raised for a value that has no fingerprint, because no text describes its behaviour."""


def of_values(*values: Any) -> Fingerprint:
    """Return the fingerprint of plain values, or None if one of them is not plain.

    Plain values are numbers, text, arrays, their shapes, functions of this package that have no closure,
    objects whose `fingerprint` attribute is a string, and containers of those. A function counts by its
    module and name, and every value also by the name of its type.
    """
    digest = hashlib.sha256()
    try:
        for part in _parts_of(values):
            digest.update(b"%d:" % len(part))
            digest.update(part)
    except _NotPlain:
        return None
    return digest.hexdigest()


def extended(fingerprint: Fingerprint, *values: Any) -> Fingerprint:
    """Combine a fingerprint with some more values. The result is None if the fingerprint is."""
    return None if fingerprint is None else of_values(fingerprint, *values)


def of_trace(traced: Any, lowered: jax.stages.Lowered) -> Fingerprint:
    """Return the fingerprint of what a traced function computes, with every array and global it has read.

    Newer versions of JAX leave large constants out of the lowered text, so they are added from the trace.
    """
    text = lowered.as_text()
    if _CALLS_PYTHON.search(text):
        return None
    return of_values(text, list(constants_in(traced.jaxpr)))


def of_jaxpr(program: Any) -> Fingerprint:
    """Return `of_trace` for a closed jaxpr. Lowering takes milliseconds, so equal jaxprs share the result."""

    def of_lowering() -> Fingerprint:
        inputs = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.in_avals]
        with jax.disable_jit(False):
            traced = jax.jit(jaxpr_as_fun(program), keep_unused=True).trace(*inputs)
            return of_trace(traced, traced.lower())

    constants = of_values(list(constants_in(program)))
    if constants is None:  # Some constant is a tracer, or a reference that a program can change.
        return None
    lowered_for = jax.config.jax_default_device  # type: ignore[attr-defined]
    key = constants, structure_of(program), of_settings(), lowered_for
    is_hashable = True
    try:
        hash(key)
    except TypeError:  # Some operation has a parameter that cannot be hashed.
        is_hashable = False
    return _OF_JAXPRS.get(key if is_hashable else None, of_lowering)


def of_settings() -> str:
    """Return the fingerprint of JAX's settings in this thread."""
    settings = jax.config.values
    text = repr([(name, settings[name]) for name in _names_with_effect(tuple(settings))])
    return hashlib.sha256(text.encode()).hexdigest()


def of_surroundings(devices: Sequence[Any]) -> Fingerprint:
    """Return the fingerprint of all that a program depends on besides its own content.

    That is our sources, the libraries' versions, the machine, XLA's flags and JAX's settings.
    """
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    hardware = [(d.platform, d.device_kind, d.id, d.client.platform_version) for d in devices]
    flags = [os.environ.get(name) for name in _FLAG_VARIABLES]
    return extended(_SOURCES, versions, hardware, processor(), flags, of_settings())


def _parts_of(value: Any) -> Iterator[bytes]:
    """Yield the pieces of bytes that identify a plain value, or raise `_NotPlain`."""
    yield type(value).__name__.encode()
    if value is None or isinstance(value, bool | int | float | str | enum.Enum | np.dtype):
        yield (value if type(value) is str else repr(value)).encode()
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield repr(value).encode()
    elif isinstance(value, jax.ShapeDtypeStruct):
        yield f"{value.dtype}{value.shape}".encode()
    elif _is_array(value):
        yield f"{value.dtype}{value.shape}".encode()
        yield to_host(value).tobytes()
    elif isinstance(value, tuple | list | dict):
        yield b"%d" % len(value)
        for item in value.items() if isinstance(value, dict) else value:
            yield from _parts_of(item)
    elif isinstance(getattr(value, "fingerprint", None), str):
        yield value.fingerprint.encode()
    elif _is_our_function(value):
        yield f"{value.__module__}.{value.__qualname__}".encode()
    else:
        raise _NotPlain


def _is_array(value: Any) -> bool:
    """Return whether a value is an array of numbers that are known, and that no program can change."""
    if isinstance(value, jax.core.Tracer) or type(value).__name__.endswith("Ref"):
        return False
    return hasattr(value, "__array__") and hasattr(value, "dtype") and value.dtype != np.dtype(object)


def _is_our_function(value: Any) -> bool:
    """Return whether a value is a function whose behaviour the fingerprint of our sources fully covers."""
    is_function = isinstance(value, types.FunctionType)
    return is_function and value.__module__.startswith("evojit.") and value.__closure__ is None


@functools.cache
def _names_with_effect(names: tuple[str, ...]) -> list[str]:
    return sorted(name for name in names if not _WITHOUT_EFFECT.search(name))


@functools.cache
def processor() -> list[str]:
    """Return the processor's kind and features. They matter, since XLA uses every instruction there is."""
    features = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])
    try:
        first_core = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return [platform.platform(), platform.processor(), *features]
    wanted = ("model name", "flags", "Features", "CPU part")
    return [platform.machine(), *(line for line in first_core.splitlines() if line.startswith(wanted))]


def _of_sources() -> Fingerprint:
    """Return the fingerprint of this package's files; None if they cannot be read, as when it is frozen."""
    root = Path(__file__).parents[1]
    try:
        sources = [(path.relative_to(root).as_posix(), path.read_bytes()) for path in root.rglob("*.py")]
    except OSError:
        return None
    digest = hashlib.sha256()
    for name, source in sorted(sources):
        digest.update(name.encode() + source)
    return digest.hexdigest() if sources else None


# The sources are read at import, since they may be edited or upgraded while this process runs the old code.
_SOURCES = _of_sources()
