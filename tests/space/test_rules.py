"""`nearest_allowed` in NumPy, against projections that are known in closed form."""

import jax
import numpy as np
import pytest

import evojit
from evojit.space import Layout, Point, rules

pytestmark = pytest.mark.usefixtures("x64")


def point(x=(), z=(), c=()):
    return Point(np.array(x, float), np.array(z, np.int32), np.array(c, np.int32))


def replaced(space, rule, wanted, best, foothold, seed=0, are_new=lambda p: np.ones(len(p.x), bool)):
    layout = Layout(space)
    random = np.random.default_rng(seed)
    dice = rules.ReplacementDice(*map(random.random, rules.dice_shapes(layout)))
    footholds = rules.Footholds(Point(*(part[None] for part in foothold)), np.array([True]))

    def are_allowed(points):
        assert (layout.reals.low <= points.x).all() and (points.x <= layout.reals.high).all()
        return rule(points)

    widths = layout.reals.high - layout.reals.low
    return rules.nearest_allowed(
        layout, widths, rules.Oracle(are_allowed, are_new, np), wanted, best, footholds, dice
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_point_beyond_a_plane_is_projected_onto_it_also_from_a_start_on_that_plane(seed):
    random = np.random.default_rng(seed)
    normal = random.normal(size=5)
    normal /= np.linalg.norm(normal)
    on_plane, other = (v - normal * (normal @ v) for v in random.uniform(-1, 1, (2, 5)))
    wanted, best, foothold = point(on_plane + normal), point(other - 1e-12 * normal), point(-normal)

    new = replaced(evojit.Real(-5, 5, shape=5), lambda p: p.x @ normal <= 0, wanted, best, foothold, seed)
    assert new.point.x @ normal <= 0
    np.testing.assert_allclose(new.point.x, on_plane, atol=1e-4)
    np.testing.assert_allclose(new.normal / np.linalg.norm(new.normal), normal, atol=1e-4)


def test_distances_are_in_widths_and_a_bound_holds():
    space = evojit.Real(0, [1, 100, 1])
    wanted, inner = point([0.9, 70, 0]), point([0.1, 10, 0.1])
    new = replaced(space, lambda p: p.x @ [1, 0.01, 1] <= 1, wanted, inner, inner)
    np.testing.assert_allclose(new.point.x, [0.6, 40, 0], rtol=1e-4)


def test_a_forbidden_pair_gives_way_to_a_new_one_that_differs_in_one_variable():
    space = {"c": evojit.Categorical(4, shape=3), "x": evojit.Real(0, 1)}
    best, wanted = point([0.5], c=[0, 1, 3]), point([0.5], c=[1, 1, 3])

    def rule(p):
        return p.c[:, 0] != p.c[:, 1]

    def are_new(p):
        return (p.c != best.c).any(axis=1)

    for seed in range(10):
        new = replaced(space, rule, wanted, best, point([0.1], c=[2, 3, 0]), seed, are_new).point
        assert new.x == 0.5 and (new.c != wanted.c).sum() == 1
        assert new.c[0] != new.c[1] and (new.c != best.c).any()


def test_the_sample_points_of_a_small_space_are_all_its_points():
    choice = evojit.Choice({"a": {"n": evojit.Integer(1, 5)}, "b": {"order": evojit.Permutation(3)}})
    layout = Layout({"choice": choice, "flag": evojit.Categorical(2)})
    numbers = np.arange(rules.n_sample_points(layout), dtype=np.int32)
    points = jax.jit(jax.vmap(lambda n: layout.canonical(rules.sample_point(layout, n))))(numbers)
    assert len(numbers) == len(np.unique(np.hstack(points), axis=0)) == 2 * (5 + 6)
