"""Random numbers from Threefry-2x32, written as straight-line code.

This is the generator behind `jax.random` (Salmon, Moraes, Dror, Shaw, "Parallel random numbers: as easy
as 1, 2, 3", SC 2011), with all of its 20 rounds. JAX 0.10.2 lowers it to a loop on CPU, where drawing
a population then costs more than updating the distribution. Written out, it fuses into one vectorised
operation, and it gives the same bits on every backend.

A *word* is a uint32 number. `bits` draws random words, and `uniform` and `normal` turn words into floats.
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
_BITS_STREAM = np.uint32(0x62697473)  # "bits" in ASCII
_KEY_STREAM = np.uint32(0x6B657973)  # "keys" in ASCII

_VECTOR = 16  # Words are drawn in multiples of this, which fill whole vector registers.
# The polynomial of `normal_float32` has this degree, and is expanded about this value of t.
_DEGREE = 13
_CENTRE = 2.5

# 2^32 divided by the golden ratio, made odd. Its multiples spread evenly over all words.
GOLDEN = np.uint32(0x9E3779B1)

Words = tuple[jax.Array, jax.Array]


@jax.jit  # Without jit, its hundred operations would be traced again for each use.
def threefry(key: Words, counter: Words) -> Words:
    """Encrypt pairs of uint32 counter words under a pair of scalar key words."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    a = counter[0] + key[0]
    b = counter[1] + key[1]
    for injection in range(1, 6):
        for distance in _ROTATIONS[(injection - 1) % 2]:
            a += b
            b = ((b << np.uint32(distance)) | (b >> np.uint32(32 - distance))) ^ a
        a += schedule[injection % 3]
        b += schedule[(injection + 1) % 3] + np.uint32(injection)
    return a, b


def fold_in(key: jax.Array, data: jax.Array | int) -> jax.Array:
    """Return a new key for each value of `data`, like `jax.random.fold_in`."""
    a, b = threefry(_words(key), (jnp.asarray(data).astype(jnp.uint32), jnp.asarray(_KEY_STREAM)))
    words = jnp.stack([a, b])
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def folded_in_on_host(words: np.ndarray, data: int) -> np.ndarray:
    """Compute `fold_in` for the two words of a key, in NumPy, so that nothing has to be compiled."""
    key = words[:1], words[1:]
    counter = np.array([data], np.uint32), np.array([_KEY_STREAM], np.uint32)
    return np.concatenate(threefry.__wrapped__(key, counter))  # type: ignore[attr-defined]


def split(key: jax.Array, count: int) -> jax.Array:
    """Return `count` new keys, by folding in 0, 1, and so on."""
    return jax.vmap(fold_in, (None, 0))(key, jnp.arange(count, dtype=jnp.uint32))


def bits(key: jax.Array, count: int, stream: int = 0) -> jax.Array:
    """Return `count` random uint32 words. The streams of one key are independent."""
    # The counters fill whole vectors. LLVM unrolls a short loop of any other length, and leaves it scalar.
    counter = jnp.arange(_VECTOR * math.ceil(count / _VECTOR), dtype=jnp.uint32)
    # Each counter gives two words. XLA would run all rounds again for the second, so it is unused.
    words, _ = threefry(_words(key), (counter, jnp.asarray(_BITS_STREAM + np.uint32(stream))))
    return arrays.stored(words)[:count]


def uniform(words: jax.Array) -> jax.Array:
    """Turn the top 23 bits of each word into a float32 strictly between 0 and 1, symmetric about 1/2."""
    return ((words >> np.uint32(9)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def normal(words: jax.Array) -> jax.Array:
    """Turn words into standard normal numbers in the float dtype."""
    return normal_float32(words).astype(float_dtype())


def normal_from(uniforms: jax.Array) -> jax.Array:
    """Turn uniform numbers strictly between 0 and 1 into standard normal ones in the float dtype."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms.astype(jnp.float32) - 1).astype(float_dtype())


def normal_float32(words: jax.Array) -> jax.Array:
    """Turn words into standard normal numbers in float32, which resolves a sample enough in either precision.

    With p uniform and x = 2p - 1, the number is Phi^-1(p) = x P(t), where t = sqrt(2 - ln(1 - x^2)). The
    ratio Phi^-1(p) / x is smooth in t, so a polynomial P approximates it well.
    """
    x = 2 * uniform(words) - 1
    centred_t = jnp.sqrt(2 - jnp.log((1 - x) * (1 + x))) - _CENTRE
    ratio, *coefficients = _quantile_polynomial()
    for coefficient in coefficients:
        ratio = ratio * centred_t + coefficient
    return arrays.stored(x * ratio)


@functools.cache
def _quantile_polynomial() -> list[Any]:
    """Return the coefficients of P in t - _CENTRE, highest power first. P is a Chebyshev interpolant."""

    def ratio(centred_t: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(2 - (centred_t + _CENTRE) ** 2))
        return np.array([NormalDist().inv_cdf(p) for p in (1 + x) / 2]) / x

    # The 23 bits of a uniform number keep 1 - x^2 between about 2^-22 and 1.
    domain = np.sqrt([2, 2 + 22 * math.log(2)]) - _CENTRE
    series = np.polynomial.Chebyshev.interpolate(ratio, _DEGREE, domain)
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def _words(key: jax.Array) -> Words:
    """Return the two words of a key."""
    data = without_key(key)
    words = data[0], data[1]
    # A longer key is hashed, since under vmap the generator of "rbg" draws from the first key alone.
    for first in range(2, data.size, 2):
        words = threefry(words, (data[first], data[first + 1]))
    return words


def uniforms(key: jax.Array, *shapes: tuple[int, ...], stream: int = 0) -> list[jax.Array]:
    """Return an array of uniform numbers strictly between 0 and 1 for each shape, in the float dtype."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    one_draw = uniform(bits(key, int(ends[-1]), stream)).astype(float_dtype())
    parts = jnp.split(one_draw, ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
