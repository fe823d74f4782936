"""The dtypes under JAX's current precision, and the contexts that set a precision or the host's device."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.experimental
import numpy as np

from evojit._jax.forks import require_working_jax

X64_ADVICE = 'switch on float64 with jax.config.update("jax_enable_x64", True)'


def float_dtype() -> np.dtype:
    """Return float32, or float64 under `jax_enable_x64`."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def integer_dtype(largest: int) -> np.dtype:
    """Return int32, unless a magnitude of `largest` needs more."""
    return np.dtype(np.int32 if largest <= np.iinfo(np.int32).max else np.int64)


def round_inward(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the widest finite bounds in the current float dtype that lie within [low, high]."""
    dtype = float_dtype()
    largest = float(np.finfo(dtype).max)
    inner_low = np.clip(low, -largest, largest).astype(dtype)
    inner_high = np.clip(high, -largest, largest).astype(dtype)
    # A bound that the conversion has moved outward goes one float inward.
    inner_low = np.where(inner_low < low, np.nextafter(inner_low, dtype.type(0) + largest), inner_low)
    inner_high = np.where(inner_high > high, np.nextafter(inner_high, dtype.type(0) - largest), inner_high)
    return inner_low, inner_high


def narrowed(array: np.ndarray) -> np.ndarray:
    """Convert float64 results to the float dtype, without overflow or underflow.

    A huge penalty must not become inf, which means a failure, and a tiny violation must not become 0.
    """
    info = np.finfo(float_dtype())
    if info.bits == 64:
        return array
    sizes = np.clip(np.abs(array), float(info.tiny), float(info.max))
    return np.where(np.isfinite(array), np.sign(array) * sizes, array).astype(info.dtype)


def epsilon() -> float:
    """Return the relative precision of the current floats."""
    return float(np.finfo(float_dtype()).eps)


def tiny() -> float:
    """Return the smallest normal float."""
    return float(np.finfo(float_dtype()).tiny)


def in_bits(bits: int) -> Any:
    """Return a context with floats of so many bits, in this thread alone."""
    # JAX 0.7 has `enable_x64` in `jax.experimental`.
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(bits == 64)


@contextlib.contextmanager
def on_cpu(bits: int = 64) -> Iterator[None]:
    """Compute on the CPU with floats of so many bits, in this thread alone, whatever the caller has set."""
    require_working_jax()
    with in_bits(bits), jax.default_device(host_device()), jax.disable_jit(False):
        yield


def cpu_device() -> Any:
    """Return this process's first CPU device, or None if `JAX_PLATFORMS` leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@functools.cache
def host_device() -> Any:
    """Return the device on which `on_cpu` computes: a CPU, or the default one if JAX has no CPU."""
    return cpu_device() or jax.local_devices()[0]
