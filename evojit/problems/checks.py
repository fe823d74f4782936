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
        """Return the typed key that this stands for."""
        return jax.random.wrap_key_data(jnp.array(self.words, np.uint32), impl=self.implementation)


def is_traced(value: Any) -> bool:
    """Return whether the value is known only when a compiled program runs."""
    return isinstance(value, jax.core.Tracer)


def checked(option: str, value: Any) -> Any:
    """Return an option's value in its canonical form, or raise an error that says what the option takes."""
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
    """Raise if a table with these sizes would be too large for any strategy."""
    if math.prod(sizes.values()) > MAX_TABLE:
        product = " times ".join(f"{option}={size:,}" for option, size in sizes.items())
        raise ValueError(f"{name}: {product} exceeds the limit of {MAX_TABLE:,}")


def _number(option: str, value: Any) -> float | int:
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
    if option == "alpha":
        wanted = "a finite number"
        is_valid = is_number
    elif option == "bound":
        wanted = "a positive finite number or None"
        is_valid = is_number and value > 0
    else:
        least = 1 if option == "n_categories" else 0
        wanted = f"a whole number from {least} to {MAX_SIZE:,}"
        is_valid = is_number and least <= value <= MAX_SIZE and value == int(value)
    if not is_valid:
        raise ValueError(f"{option} must be {wanted}, but it is {value!r}")
    return float(value) if option in ("alpha", "bound") else int(value)


def _path(value: Any) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"path must be the path of a file, but it is {value!r}")
    # The path is made absolute, since the problem is cached by its options and the working folder may change.
    return os.path.abspath(value)


def _key(value: Any) -> Any:
    """Return a traced key as a typed key, and any other as a `ConcreteKey`. None means the key of seed 0."""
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
