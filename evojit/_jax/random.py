"""Random numbers from Threefry-2x32, written as straight-line code.

This is the generator behind `jax.random` (Salmon, Moraes, Dror, Shaw, "Parallel random numbers: as easy
as 1, 2, 3", SC 2011), with all of its 20 rounds. JAX 0.10.2 lowers it to a loop on CPU, where drawing
a population then costs more than updating the distribution. Written out, it fuses into one vectorised
kernel, and it gives the same bits on every backend.
"""

import functools
import math
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import arrays
from evojit._jax.keys import without_key
from evojit._jax.precision import float_dtype

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# The second counter word keeps the uses of one key apart, here and in `jax.random`.
_BITS_STREAM, _KEY_STREAM = np.uint32(0x62697473), np.uint32(0x6B657973)

_VECTOR = 16
_CENTRE, _DEGREE = 2.5, 13  # of the normal quantile's polynomial

# 2^32 divided by the golden ratio, made odd. Its multiples spread evenly over all words.
GOLDEN = np.uint32(0x9E3779B1)

Words = tuple[jax.Array, jax.Array]


@jax.jit  # or its hundred operations would be traced again for each use
def threefry(key: Words, counter: Words) -> Words:
    """Encrypt pairs of uint32 counter words under a pair of scalar key words."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    a, b = counter[0] + key[0], counter[1] + key[1]
    for injection in range(1, 6):
        for distance in _ROTATIONS[(injection - 1) % 2]:
            a += b
            b = ((b << np.uint32(distance)) | (b >> np.uint32(32 - distance))) ^ a
        a += schedule[injection % 3]
        b += schedule[(injection + 1) % 3] + np.uint32(injection)
    return a, b


def fold_in(key: jax.Array, data: jax.Array | int) -> jax.Array:
    """A new key for each value of `data`, like `jax.random.fold_in`."""
    a, b = threefry(_words(key), (jnp.asarray(data).astype(jnp.uint32), jnp.asarray(_KEY_STREAM)))
    words = jnp.stack([a, b])
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def folded_in_on_host(words: np.ndarray, data: int) -> np.ndarray:
    """`fold_in` for the two words of a key, in NumPy, so that nothing has to be compiled."""
    key = words[:1], words[1:]
    counter = np.array([data], np.uint32), np.array([_KEY_STREAM], np.uint32)
    return np.concatenate(threefry.__wrapped__(key, counter))  # type: ignore[attr-defined]


def split(key: jax.Array, count: int) -> jax.Array:
    """So many new keys: `fold_in` of 0, 1, and so on."""
    return jax.vmap(fold_in, (None, 0))(key, jnp.arange(count, dtype=jnp.uint32))


def bits(key: jax.Array, count: int, stream: int = 0) -> jax.Array:
    """`count` random uint32 words. The streams of one key are independent."""
    # Whole vectors of counters: LLVM unrolls a short loop of any other length, and leaves it scalar.
    counter = jnp.arange(_VECTOR * math.ceil(count / _VECTOR), dtype=jnp.uint32)
    # XLA would run the rounds once for each word of a block, so the second is not worth having.
    words, _ = threefry(_words(key), (counter, jnp.asarray(_BITS_STREAM + np.uint32(stream))))
    return arrays.stored(words)[:count]


def uniform(words: jax.Array) -> jax.Array:
    """float32 numbers strictly between 0 and 1, symmetric about 1/2, from the top 23 bits of each word."""
    return ((words >> np.uint32(9)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def normal(words: jax.Array) -> jax.Array:
    """Standard normal numbers in the float dtype."""
    return normal_float32(words).astype(float_dtype())


def normal_from(uniforms: jax.Array) -> jax.Array:
    """Standard normal numbers in the float dtype, from uniform ones strictly between 0 and 1."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms.astype(jnp.float32) - 1).astype(float_dtype())


def normal_float32(words: jax.Array) -> jax.Array:
    """Standard normal numbers by inversion. float32 is resolution enough for a sample in either precision."""
    x = 2 * uniform(words) - 1
    t = jnp.sqrt(2 - jnp.log((1 - x) * (1 + x))) - _CENTRE
    return arrays.stored(x * functools.reduce(lambda sum_, term: sum_ * t + term, _quantile_polynomial()))


@functools.cache
def _quantile_polynomial() -> list[Any]:
    """Phi^-1(p) / x is smooth in t = sqrt(2 - ln(1 - x^2)), x = 2p - 1: its Chebyshev interpolant."""

    def ratio(t: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(2 - (t + _CENTRE) ** 2))
        return np.array([NormalDist().inv_cdf(p) for p in (1 + x) / 2]) / x

    domain = np.sqrt([2, 2 + 22 * math.log(2)]) - _CENTRE
    series = np.polynomial.Chebyshev.interpolate(ratio, _DEGREE, domain)
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def _words(key: jax.Array) -> Words:
    data = without_key(key)
    words = data[0], data[1]
    # A longer key is hashed, since under vmap the generator of "rbg" draws from the first key alone.
    for first in range(2, data.size, 2):
        words = threefry(words, (data[first], data[first + 1]))
    return words


def uniforms(key: jax.Array, *shapes: tuple[int, ...], stream: int = 0) -> list[jax.Array]:
    """Uniform numbers strictly between 0 and 1 in several shapes, from one draw, in the float dtype."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = jnp.split(uniform(bits(key, int(ends[-1]), stream)).astype(float_dtype()), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
