"""The hypervolume, its improvement and the archive, against moocore."""

import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

from evojit.space import Point
from evojit.strategies.pareto import archive as archives
from evojit.strategies.pareto.hypervolume import hypervolume, improvements

PAIR, TRIPLE = [(0.2, 0.8), (0.6, 0.3)], [(0.2, 0.8, 0.5), (0.6, 0.3, 0.2)]


@pytest.mark.parametrize(
    ("points", "values", "expected"),
    [
        (
            PAIR,
            [(0.4, 0.5), (0.1, 0.2), (0.9, 0.9), (1.3, 0.1), (0.2, 0.9)],
            [0.06, 0.36, -(0.1**0.5), -0.3, 0],
        ),
        (TRIPLE, [(0.4, 0.5, 0.4), (0.9, 0.9, 0.9)], [0.04, -(0.1**0.5)]),
        ([(2, 0.2)], [(0.5, 0.5)], [0.25]),  # a point beyond the reference adds nothing
    ],
)
def test_values_worked_out_by_hand(points, values, expected):
    found = jax.jit(improvements)(jnp.array(points), jnp.ones(len(points[0])), jnp.array(values))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("k", [2, 3])
def test_random_sets_with_ties_and_gaps(x64, k):
    rng, reference = np.random.default_rng(k), np.ones(k)
    sets, values = rng.integers(-2, 13, (60, 6, k)) / 10, rng.integers(-2, 13, (60, 1, k)) / 10
    sets[::3, 0], sets[::4, 1] = np.nan, np.inf
    volumes = jax.jit(jax.vmap(hypervolume, (0, None)))(sets, reference)
    gains = jax.jit(jax.vmap(improvements, (0, None, 0)))(sets, reference, values)[:, 0]
    for points, (f,), volume, gain in zip(sets, values, volumes.tolist(), gains.tolist(), strict=True):
        points = np.vstack([points[(points < 1).all(1)], reference])
        assert volume == pytest.approx(moocore.hypervolume(points, ref=reference), abs=1e-12)
        corners = np.array(list(itertools.product(*points.T)))
        corners = corners[~(points[None] < corners[:, None]).all(2).any(1)]
        distance = np.linalg.norm(np.maximum(f - corners, 0), axis=1).min()
        added = moocore.hypervolume(np.vstack([points, f]), ref=reference) - volume
        assert gain == pytest.approx(added - distance, abs=1e-12)


@jax.jit
def measures(values):
    return archives.inferred_reference(values), archives.balanced_row(values)


def front_with(*more):
    """Forty points of a convex front, some more, and unused rows."""
    t = np.linspace(0.05, 1, 40)
    rows = np.vstack([np.column_stack([t**2, (1 - t) ** 2]), *more])
    return np.pad(rows, [(0, 48 - len(rows)), (0, 0)], constant_values=np.inf).astype(np.float32)


@pytest.mark.parametrize(
    "outliers", [[(0, 1e6)], [(0, 3e38)], [(-20, 1e6)], [(0, 1e30), (1e-4, 1e6), (2e-4, 9e5), (1e9, -1)]]
)
def test_outliers_move_neither_the_reference_point_nor_the_balanced_point(outliers):
    jax.tree.map(np.testing.assert_array_equal, measures(front_with(outliers)), measures(front_with()))


def test_the_far_end_of_a_clustered_front_is_no_outlier():
    reference, _ = measures(front_with([(-1e3, 1e3)]))
    assert reference[1] > 1e3


@jax.jit
def archived(values, constraints):
    """Batches of evaluations, whose points are their numbers."""
    numbers = jnp.arange(values.shape[0] * values.shape[1]).reshape(*values.shape[:2], 1)
    points = Point(numbers[..., :0] * 1.0, numbers, numbers[..., :0])
    first = archives.empty(
        jax.tree.map(lambda leaf: leaf[0, 0], points), values.shape[2], constraints.shape[2]
    )
    return jax.lax.scan(lambda a, new: (archives.add(a, *new), None), first, (points, values, constraints))[0]


@pytest.mark.parametrize("k", [2, 3])
def test_the_archive_holds_just_the_feasible_undominated_points(k):
    rng = np.random.default_rng(k)
    values, g = rng.integers(30, size=(40, 50, k)).astype(np.float32), rng.normal(size=(40, 50, 1))
    values[..., 0] += 60 - values[..., 1:].sum(-1)
    values[:, ::7], g[:, ::7] = np.inf, np.inf
    archive, flat = archived(values, g), values.reshape(-1, k)
    feasible = np.flatnonzero(g.ravel() <= 0)
    expected = feasible[moocore.is_nondominated(flat[feasible])]
    numbers = np.array(archive.points.z[archive.is_used, 0])
    assert sorted(map(tuple, flat[numbers])) == sorted(map(tuple, flat[expected]))
    np.testing.assert_array_equal(archive.values[archive.is_used], flat[numbers])

    nearest = archives.balanced(archived(values, np.abs(g)))
    assert nearest.point.z == np.abs(g).argmin() and nearest.violation > 0


@pytest.mark.parametrize(("k", "least"), [(2, 0.995), (3, 0.95)])
def test_a_full_archive_keeps_the_hypervolume_when_points_come_in_clusters(k, least):
    rng = np.random.default_rng(k)
    values = np.abs(rng.normal(size=(40, 10, 1, k)) + 1e-3 * rng.normal(size=(40, 10, 5, k))).reshape(
        40, 50, k
    )
    values /= np.linalg.norm(values, axis=2, keepdims=True)
    units = np.array([1e-6, 1e6, 1])[:k]
    kept = archived(values * units, np.zeros((40, 50, 1))).values / units
    share = moocore.hypervolume(kept, ref=[1.1] * k) / moocore.hypervolume(
        values.reshape(-1, k), ref=[1.1] * k
    )
    assert least < share < 1
