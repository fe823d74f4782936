"""Short texts for a call's arguments, by which a checkpoint tells whether it belongs to that call."""

import functools
import hashlib
import re
from typing import Any

import jax
import numpy as np

from evojit._jax.keys import to_host
from evojit.space import Start


def digest(value: Any) -> str:
    """A short text for arrays and settings that is the same in every process."""
    return hashlib.sha256(repr(_comparable(value)).encode()).hexdigest()[:16]


def rough_digest(start: Start) -> str:
    """Round a start's numbers to 12 bits, since their last bits vary between machines, and digest them."""
    parts = [np.frexp(np.asarray(leaf, np.float64)) for leaf in start]
    return digest([np.ldexp(np.round(fraction * 2**12), exponent) for fraction, exponent in parts])


def settings_of(factory: Any) -> str:
    """The arguments that a `partial` has bound, as text that is the same in every process."""
    if not isinstance(factory, functools.partial):
        return ""
    settings: dict[Any, Any] = {**dict(enumerate(factory.args)), **factory.keywords}
    return ", ".join(sorted(f"{name}={_comparable(value)}" for name, value in settings.items()))


def _comparable(value: Any) -> Any:
    """Reduce a value to nested tuples and strings, which are equal if the contents are equal.

    Checkpoints hold digests of what this returns, so a change here is a change of their format.
    """
    if isinstance(value, functools.partial):
        return "partial", _comparable((value.func, value.args, value.keywords))
    if isinstance(value, dict):
        items = sorted(value.items(), key=lambda item: repr(item[0]))
        return _spelling(type(value)), tuple(map(_comparable, items))
    if isinstance(value, tuple | list):
        return _spelling(type(value)), tuple(map(_comparable, value))
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        array = to_host(value)
        if array.dtype == object:
            return _comparable(array.tolist())
        return str(value.dtype), value.shape, hashlib.sha256(array.tobytes()).hexdigest()
    return _spelling(value)


def _spelling(value: Any) -> str:
    """A text for a value that is the same in every process, and so has no memory address."""
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    value = value.item() if isinstance(value, np.generic) else value
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
