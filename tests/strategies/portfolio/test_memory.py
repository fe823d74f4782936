"""The memory of the points that have been asked for."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import evojit
from evojit.space import Layout, Point
from evojit.strategies.portfolio.memory import memory_for

from .parts import run

FINITE = Layout((evojit.Integer(0, 3), evojit.Categorical(sizes=[2, 3])))


def test_a_complete_memory_lists_each_point_once_and_is_then_exhausted():
    memory = memory_for(FINITE)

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
    memory = memory_for(Layout(evojit.Real(0, 2, shape=2)))._replace(size=10)
    # Neighbouring floats, and each pair in both orders: what a weak hash would confuse.
    x = np.float32(list(itertools.product(1 + np.arange(4) * 2.0**-23, repeat=2)))
    fails = np.arange(16) == 12

    def held(x):
        tags = jax.vmap(lambda row: memory.tag(Point(row, jnp.zeros(0, int), jnp.zeros(0, int))))(x)
        inputs = tags, ~fails
        table, _ = jax.lax.scan(lambda table, new: (memory.add(table, *new), None), memory.empty(), inputs)
        return memory.holds(table, tags)

    np.testing.assert_array_equal(run(held, x), (np.arange(16) >= 5) & ~fails)  # a failure takes no slot
