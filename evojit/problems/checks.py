"""Checks on the options of a problem. Each returns a concrete value in one canonical, hashable form."""

import math
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MAX_SIZE = 1_000_000  # variables of one kind, or categories of one variable
MAX_TABLE = 10_000_000  # the product of two sizes


class ConcreteKey(NamedTuple):
    """A random key that compares by value."""

    words: tuple[int, ...]
    implementation: Any

    def to_key(self) -> jax.Array:
        """The typed key again."""
        return jax.random.wrap_key_data(jnp.array(self.words, np.uint32), impl=self.implementation)


def is_traced(value: Any) -> bool:
    """Whether the value is known only when a compiled program runs."""
    return isinstance(value, jax.core.Tracer)


def checked(option: str, value: Any) -> Any:
    """The value of an option, or an error that says what the option takes."""
    if option == "key":
        return _key(value)
    if is_traced(value):
        if option != "alpha":
            raise TypeError(f"{option} must be a Python value, not a traced one; only key and alpha may be")
        if value.ndim:
            raise ValueError(f"alpha must be one number, but it has shape {value.shape}")
        return value
    if option == "path":
        return _path(value)
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if option == "tanh":
        if not isinstance(value, bool):
            raise ValueError(f"tanh must be True or False, but it is {value!r}")
        return value
    if option == "bound" and value is None:
        return None
    return _number(option, value)


def check_table(name: str, **sizes: int) -> None:
    """Refuse two sizes whose product no strategy could hold."""
    if math.prod(sizes.values()) > MAX_TABLE:
        product = " times ".join(f"{option}={size:,}" for option, size in sizes.items())
        raise ValueError(f"{name}: {product} exceeds the limit of {MAX_TABLE:,}")


def _number(option: str, value: Any) -> float | int:
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
    if option == "alpha":
        wanted, fits = "a finite number", is_number
    elif option == "bound":
        wanted, fits = "a positive finite number or None", is_number and value > 0
    else:
        least = 1 if option == "n_categories" else 0
        wanted = f"a whole number from {least} to {MAX_SIZE:,}"
        fits = is_number and least <= value <= MAX_SIZE and value == int(value)
    if not fits:
        raise ValueError(f"{option} must be {wanted}, but it is {value!r}")
    return float(value) if option in ("alpha", "bound") else int(value)


def _path(value: Any) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"path must be the path of a file, but it is {value!r}")
    # Absolute, since the problem is remembered by its options and the working folder may change.
    return os.path.abspath(value)


def _key(value: Any) -> Any:
    with jax.ensure_compile_time_eval():
        key = jax.random.key(0, impl="threefry2x32") if value is None else value
        if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
            key = jax.random.wrap_key_data(key)
        if not isinstance(key, jax.Array) or not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            raise TypeError(f"key must be one random key, such as jax.random.key(0), but it is {value!r}")
        if key.ndim:
            raise ValueError(
                f"key must be one random key, but it has shape {key.shape}; use jax.vmap for many"
            )
        if is_traced(key):
            return key
        return ConcreteKey(tuple(jax.random.key_data(key).tolist()), jax.random.key_impl(key))
