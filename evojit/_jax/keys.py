"""Random keys, which come typed or as plain bits. NumPy, and so a file, can hold only the bits."""

from typing import Any, NamedTuple

import jax
import numpy as np


def is_key(leaf: Any) -> bool:
    """Return whether a leaf is a typed random key, or the `jax.ShapeDtypeStruct` of one."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def typed_key(key: jax.Array) -> jax.Array:
    """Return one typed key, given a typed or an old-style one."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if not is_key(key) or key.ndim:
        raise TypeError(f"expected one random key, such as jax.random.key(0), but got {key!r}")
    return key


def without_key(leaf: Any) -> Any:
    """Return the leaf, or its bits if it is a typed key."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def to_host(leaf: Any) -> np.ndarray:
    """Return a leaf as a NumPy array, with a typed key as its bits."""
    return np.asarray(without_key(leaf))


class Plain(NamedTuple):
    """The shape and dtype of a leaf as a plain array, and the kind of key that it is, if any."""

    shape: tuple[int, ...]
    dtype: np.dtype
    key_kind: Any

    @classmethod
    def of(cls, leaf: Any) -> "Plain":
        """Describe an array, a Python number or a `jax.ShapeDtypeStruct`."""
        if not is_key(leaf):
            leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
            return cls(tuple(leaf.shape), np.dtype(leaf.dtype), None)
        kinds = []

        def bits_of(key: jax.Array) -> jax.Array:
            # `key_impl` needs a key, and not just a shape and a dtype, so it is called inside this trace.
            kinds.append(jax.random.key_impl(key))
            return jax.random.key_data(key)

        bits = jax.eval_shape(bits_of, jax.ShapeDtypeStruct(leaf.shape, leaf.dtype))
        return cls(bits.shape, bits.dtype, kinds[0])

    def typed(self, array: Any) -> Any:
        """Turn a plain array back into the leaf that it stands for."""
        return array if self.key_kind is None else jax.random.wrap_key_data(array, impl=self.key_kind)
