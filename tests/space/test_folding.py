import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from evojit.space.folding import fold, shoulder_for, unfold
from evojit.space.scales import Reals

REALS = Reals.between(low=np.array([0.0, 2.0, -np.inf, -np.inf]), high=np.array([10.0, np.inf, -3.0, np.inf]))
SHOULDER = np.full(4, 0.5)
folded = jax.jit(jax.vmap(lambda v: fold(REALS, jnp.asarray(SHOULDER.tolist()), v)))
unfolded = jax.jit(jax.vmap(lambda x: unfold(REALS, jnp.asarray(SHOULDER.tolist()), x)))


def by_reflection(v, low, high, shoulder):
    while not low - shoulder <= v <= high + shoulder:
        v = 2 * (low - shoulder if v < low else high + shoulder) - v
    if v < low + shoulder:
        return low + (v - low + shoulder) ** 2 / (4 * shoulder)
    return high - (v - high - shoulder) ** 2 / (4 * shoulder) if v > high - shoulder else v


def test_it_is_reflection_with_a_parabola_at_each_bound(precision):
    v = np.linspace(np.full(4, -60), 60, 1001)
    expected = np.vectorize(by_reflection)(v, *REALS, SHOULDER)
    np.testing.assert_allclose(folded(v), expected, atol=100 * np.finfo(precision).eps)


def test_the_interior_is_untouched_to_the_last_bit(precision):
    v = np.random.default_rng(0).uniform([0.5, 2.5, -9, -9], [9.5, 9, -3.5, 9], (1001, 4)).astype(precision)
    assert np.array_equal(folded(v), v)


def test_unfold_is_its_inverse_and_both_bounds_are_reached(precision):
    x = np.linspace([0, 2, -3, -5], [10, 4, -5, 5], 1001)
    found = np.asarray(folded(unfolded(x)))
    np.testing.assert_allclose(found, x, atol=20 * np.finfo(precision).eps)
    assert (found[0, :3].tolist(), found[-1, 0]) == ([0, 2, -3], 10)


def test_the_shoulders_of_a_wide_search_do_not_meet():
    shoulder = jax.jit(functools.partial(shoulder_for, REALS))(np.full(4, 600.0))
    assert shoulder.tolist() == pytest.approx([0.5, 100, 100, 100])
