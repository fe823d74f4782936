import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry_2x32

from evojit._jax import random

# From Random123's kat_vectors, threefry2x32 with 20 rounds: counter, key, result.
KNOWN_ANSWERS = [
    ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
    ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
    ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
]


@pytest.mark.parametrize(("counter", "key", "answer"), KNOWN_ANSWERS)
def test_threefry_gives_the_published_answers(counter, key, answer):
    found = jax.jit(random.threefry)(tuple(np.uint32(key)), tuple(np.uint32(counter)))
    assert tuple(map(int, found)) == answer


def test_threefry_agrees_with_jax():
    words = np.random.default_rng(0).integers(2**32, size=202, dtype=np.uint32)
    found = jax.jit(random.threefry)(tuple(words[:2]), (words[2:102], words[102:]))
    np.testing.assert_array_equal(np.concatenate(found), threefry_2x32(words[:2], words[2:]))


def test_normal_is_the_quantile_of_uniform_out_to_the_extreme_words():
    words = np.append(np.linspace(0, 2**32 - 1, 10_001), np.arange(100) * 512).astype(np.uint32)
    uniform, normal = jax.jit(lambda words: (random.uniform(words), random.normal_float32(words)))(words)
    assert 0 < uniform.min() == 1 - uniform.max()
    np.testing.assert_allclose(normal, scipy.stats.norm.ppf(np.float64(uniform)), rtol=2e-5, atol=1e-6)


def test_streams_and_folded_keys_are_uniform_and_unrelated():
    @jax.jit
    def draws(key):
        sources = [(key, 0), (key, 1), (random.fold_in(key, 0), 0), (random.fold_in(key, 1), 0)]
        return jnp.stack([random.uniform(random.bits(k, 20_001, stream)) for k, stream in sources])

    table = np.asarray(draws(jax.random.key(0)))
    assert min(scipy.stats.kstest(row, "uniform").pvalue for row in table) > 1e-3
    lagged = np.concatenate([table[:, 1:], table[:, :-1]])
    assert np.abs(np.corrcoef(lagged) - np.eye(8)).max() < 4 / np.sqrt(20_000)


def test_keys_of_another_generator_are_accepted():
    draw = jax.jit(lambda key: random.bits(key, 8))
    first, second = (draw(jax.random.key(seed, impl="rbg")) for seed in (0, 1))
    assert len(set(first.tolist() + second.tolist())) == 16
