"""The memory and the moves, against values worked out by hand or with NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import evojit
from evojit.space import Layout, Point, resolve_start
from evojit.strategies.guided import moves
from evojit.strategies.guided.memory import memory_for
from evojit.strategies.trust_region.box import Sample, box_for

from ...trust.harness import quick_compilation


def run(function, *arguments):
    return jax.device_get(jax.jit(function, compiler_options=quick_compilation())(*arguments))


# The memory.

FINITE = Layout((evojit.Integer(0, 3), evojit.Categorical(sizes=[2, 3])))


def test_a_complete_memory_lists_each_point_once_and_is_then_exhausted():
    memory = memory_for(FINITE, 100)

    def visit(table, fraction):
        z, c = memory.next_unseen(table, fraction)
        tag = memory.tag(Point(jnp.zeros(0), z, c))
        after = memory.add(table, tag)
        held = [memory.holds(t, tag[None])[0] for t in (table, after)]
        return after, (jnp.concatenate([z, c]), *held, memory.is_exhausted(after))

    fractions = np.random.default_rng(0).random(24)
    points, before, after, exhausted = run(lambda f: jax.lax.scan(visit, memory.empty(), f)[1], fractions)
    assert sorted(map(tuple, points)) == list(itertools.product(range(4), range(2), range(3)))
    assert not before.any() and after.all()
    assert exhausted.tolist() == [False] * 23 + [True]


def test_a_ring_holds_the_latest_points_that_did_not_fail():
    memory = memory_for(Layout(evojit.Real(0, 2, shape=2)), 10)
    # Neighbouring floats, and each pair in both orders: what a weak hash would confuse.
    x = np.float32(list(itertools.product(1 + np.arange(4) * 2.0**-23, repeat=2)))
    fails = np.arange(16) == 12

    def held(x):
        tags = jax.vmap(lambda row: memory.tag(Point(row, jnp.zeros(0, int), jnp.zeros(0, int))))(x)
        inputs = tags, ~fails
        table, _ = jax.lax.scan(lambda table, new: (memory.add(table, *new), None), memory.empty(), inputs)
        return memory.holds(table, tags)

    np.testing.assert_array_equal(run(held, x), (np.arange(16) >= 5) & ~fails)  # a failure takes no slot


# The moves, from the point (3, 4, category 1).

MIXED = Layout((evojit.Real(0, 10), evojit.Integer(0, 9), evojit.Categorical(3)))
DRAWS = 20_000


@pytest.fixture(scope="module")
def draws():
    """By (is_single, whether the variables are to change): the real, the integer and the category."""
    point = Sample(np.float32([3, 4]), np.int32([1]), np.zeros(1))

    def change(start, is_single, changes, u):
        dice, weights = moves.Dice(u[:3], u[3], u[4]), np.float32([[1, 6, 3]])
        box = box_for(MIXED, start)
        moved = moves.changed(MIXED, box, point, weights, jnp.full(3, changes), is_single, ~is_single, dice)
        return jnp.concatenate(moved)

    cases = np.array([[False, True], [True, True], [True, False]])
    uniforms = np.random.default_rng(0).uniform(1e-6, 1, (DRAWS, 5))
    batched = jax.vmap(jax.vmap(change, (None, None, None, 0)), (None, 0, 0, None))
    found = run(batched, resolve_start(MIXED), *cases.T, uniforms)
    return dict(zip(["design", "single", "none"], found.mT, strict=True))


def shares(values):
    return np.bincount(values.astype(int)) / DRAWS


def test_a_design_is_uniform_over_the_numbers_and_follows_the_odds_of_the_categories(draws):
    x, z, c = draws["design"]
    assert stats.kstest(x, stats.uniform(0, 10).cdf).pvalue > 0.01
    np.testing.assert_allclose(shares(z), np.full(10, 0.1), atol=0.01)
    np.testing.assert_allclose(shares(c), [0.1, 0.6, 0.3], atol=0.01)


def test_a_single_change_leaves_the_present_value_and_favours_neighbours_and_ends(draws):
    x, z, c = draws["single"]
    assert np.abs(x - 3).min() > 0.499 and x.min() == 0 and x.max() == 10
    np.testing.assert_allclose([np.mean(x == 0), np.mean(x == 10)], 0.15 / 2, atol=0.01)
    elsewhere = 0.4 * 0.85 / 9
    expected = elsewhere + np.array([0.03, 0, 0, 0.3, -elsewhere, 0.3, 0, 0, 0, 0.03])
    np.testing.assert_allclose(shares(z), expected, atol=0.01)
    np.testing.assert_allclose(shares(c), [0.25, 0, 0.75], atol=0.01)


def test_the_other_variables_stay(draws):
    assert (draws["none"].T == [3, 4, 1]).all()
