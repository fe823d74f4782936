"""Each part against worked examples, brute force or a closed form."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from evojit import Categorical, Integer, Real
from evojit._jax.batching import update_few
from evojit.space import Layout, default_start
from evojit.strategies.catmads import barrier, design, distance, mesh, models, polls
from evojit.strategies.catmads.archive import MISSING, MadsArchive, Score, find, violation_norm
from evojit.strategies.catmads.domain import Domain, TrialPoint, ranges_of
from evojit.strategies.catmads.subproblem import Quadratics, minimise_in_box

jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def domain_of(*variables):
    layout = Layout(variables)
    return Domain(layout, ranges_of(layout))


def archive_of(q, c, outputs, valid=True):
    """From arrays with one row for each point."""
    violation = np.linalg.norm(np.maximum(outputs[:, 1:], 0), axis=1)
    table = np.column_stack([q, c, outputs, violation, np.broadcast_to(valid, len(q))]).T
    return MadsArchive(jnp.asarray(table), np.int32(len(q)), q.shape[1], q.shape[1] + c.shape[1])


def test_design_is_a_latin_hypercube_with_equal_bins():
    domain = domain_of(Real(-2, 6), Integer(1, 4), Integer(1, 10**6, log=True), Categorical(5))
    words = np.random.default_rng(0).integers(2**32, size=(2, 4, 200), dtype=np.uint32)
    q, c = jax.device_get(
        jit(design.draw_design, static_argnums=0)(domain, words, default_start(domain.layout))
    )
    assert sorted(np.floor((q[:, 0] + 2) / 8 * 200)) == list(range(200))
    assert np.bincount(q[:, 1].astype(int)).tolist() == [50] * 4
    assert np.bincount(c[:, 0]).tolist() == [40] * 5
    per_decade = np.histogram(q[:, 2] + 1, 10.0 ** np.arange(1, 7))[0]
    np.testing.assert_allclose(per_decade, 200 / np.log10(2e6), atol=2)
    assert abs(np.corrcoef(q[:, 0], q[:, 1])[0, 1]) < 0.25


def test_first_frames_are_those_of_nomad():
    domain = domain_of(Real(0, [1, 2, 9, 30, 40]), Integer(0, [1, 11, 1000]))
    sizes = jit(mesh.sizes_of, static_argnums=0)(domain, domain.first_rungs)
    np.testing.assert_allclose(sizes.frame, [0.1, 1, 1, 2, 5, 1, 2, 100])
    np.testing.assert_allclose(sizes.mesh, [0.1, 1, 1, 1, 1, 1, 1, 100])


def test_refining_walks_down_the_ladder_to_the_floor(x64):
    domain = domain_of(Real(0, 10), Integer(0, 1000))

    def step(rungs, _):
        return mesh.refine(domain, rungs, jnp.ones(2)), mesh.sizes_of(domain, rungs)

    frames, meshes = jax.device_get(jit(lambda: jax.lax.scan(step, domain.first_rungs, length=60)[1])())
    assert frames[:8].T.tolist() == [
        [1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005],
        [100, 50, 20, 10, 5, 2, 1, 1],
    ]
    assert meshes[:8].T.tolist() == [[1, 1e-2, 1e-2, 1e-2, 1e-4, 1e-4, 1e-4, 1e-6], [100] + [1] * 7]
    assert frames[-1].tolist() == [1e-12, 1]


@pytest.mark.parametrize(
    ("rungs", "step", "expected"),
    [
        ([0, 0, 0], [0.11, 0.09, 1], [1, 0, 1]),
        ([0, 0, 0], [0, 0, 0], [0, 0, 0]),
        ([-3, -6, 0], [0, 0, 0], [-3, -6, 0]),  # ratios of frame to mesh of 10 and 100
        ([-3, -5, 0], [0, 0, 0], [-3, -4, 0]),  # 10 and 200, which is above 10^2
    ],
)
def test_enlarging(x64, rungs, step, expected):
    domain = domain_of(Real(0, 10, shape=2), Integer(0, 10))
    assert mesh.enlarge(domain, np.int32(rungs), np.float64(step)).tolist() == expected


def test_projection_rounds_about_the_centre_and_keeps_bounds():
    domain = domain_of(Real(0, 1, shape=3), Integer(0, 100))
    sizes = mesh.MeshSizes(None, np.float32([0.1, 0.1, 0.1, 10]))
    project = jit(functools.partial(mesh.project, domain))
    q = project(sizes, np.float32([0.53, 0.53, 0.53, 7]), np.float32([0.7, 1.4, 0, 32]))
    np.testing.assert_allclose(q, [0.73, 1, 0, 37], rtol=1e-6)


def test_poll_is_orthogonal_on_the_mesh_and_on_the_frame():
    directions = np.asarray(jit(polls.householder_directions)(np.float32([0.3, -1.2, 0.8])))
    np.testing.assert_allclose(directions @ directions.T, np.kron([[1, -1], [-1, 1]], np.eye(3)), atol=1e-6)
    sizes = mesh.MeshSizes(np.float32([0.5, 20, 1]), np.float32([0.01, 1, 1]))
    steps = np.asarray(jit(polls.poll_steps)(sizes, directions))
    np.testing.assert_allclose(steps / sizes.mesh, np.round(steps / sizes.mesh), atol=1e-4)
    np.testing.assert_allclose(np.abs(steps / sizes.frame).max(axis=1), 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("sizes", "m"), [([], 0), ([2], 1), ([3], 2), ([3, 3], 3), ([2, 2, 6], 4), ([10] * 4, 64), ([7] * 99, 64)]
)
def test_size_of_the_categorical_poll(sizes, m):
    assert polls.categorical_poll_size(np.array(sizes, int)) == m


def test_sweep_tries_every_change_of_one_label():
    sizes, labels = np.array([2, 30, 5]), np.int32([1, 17, 0])
    turns = np.arange(polls.sweep_shape(sizes)[0], dtype=np.int32)
    swept = jit(jax.vmap(functools.partial(polls.swept_labels, sizes, labels)))(turns)
    expected = {c for c in itertools.product(*map(range, sizes)) if (c != labels).sum() == 1}
    assert set(map(tuple, np.reshape(swept, (-1, 3)).tolist())) == expected


def squared_distance(weights, a, b):
    return sum(w[i] + w[j] for w, i, j in zip(weights, a, b, strict=True) if i != j)


def test_nearest_labels_match_brute_force_with_ties():
    sizes, rng = np.array([3, 2, 5, 4]), np.random.default_rng(0)
    nearest = jit(lambda weights, labels: distance.nearest_labels(sizes, weights, labels, 10))
    for levels in (1, 2, 4, 1024) * 5:
        weights = np.float32(rng.integers(1, levels + 1, (4, 5)) / levels)
        labels = rng.integers(sizes).astype(np.int32)
        ranked = sorted(
            itertools.product(*map(range, sizes)), key=lambda c: squared_distance(weights, c, labels)
        )
        np.testing.assert_array_equal(nearest(weights, labels), ranked[1:11])


def test_interpolation_error_matches_a_plain_loop():
    rng = np.random.default_rng(1)
    weights, labels, x, y = rng.random((2, 3)), rng.integers(3, size=(14, 2)), rng.random(14), rng.random(14)
    valid = np.arange(14) != 4
    errors = []
    for fold in range(3):
        tested, known = (
            [i for i in np.flatnonzero(valid) if (i % 3 == fold) == side] for side in (True, False)
        )
        squares = [
            [squared_distance(weights, labels[i], labels[t]) + (x[i] - x[t]) ** 2 for t in known]
            for i in tested
        ]
        predictions = [np.average(y[known], weights=row) for row in np.power(squares, -0.5)]
        errors.append(np.sqrt(np.mean((predictions - y[tested]) ** 2)))
    error = jit(distance.interpolation_error)(weights, labels.T, (x[:, None] - x) ** 2, y, valid)
    assert error == pytest.approx(np.mean(errors), rel=1e-5)


def test_fitted_distance_tells_labels_that_matter_from_those_that_do_not():
    domain, rng = domain_of(Real(0, 1), Categorical(3, shape=2)), np.random.default_rng(2)
    q, c = rng.random((90, 1)), rng.integers(3, size=(90, 2))
    fit = jit(lambda archive: distance.fit_weights(domain, archive, 90))
    weights = np.asarray(fit(archive_of(q, c, q + 3.0 * c[:, :1])))
    assert weights[0].min() > 0.5 and weights[1].max() < 0.05
    assert np.all(np.asarray(fit(archive_of(q, c, np.ones((90, 1))))) == 1)


def test_cache_finds_points_up_to_rounding_and_ignores_unused_entries(x64):
    domain = domain_of(Real(0, 1), Categorical(2))
    archive = archive_of(np.array([[0.3], [0.3], [0.0]]), np.array([[0], [1], [0]]), np.zeros((3, 1)))
    look_up = jit(lambda q, c: find(domain, archive.replace(count=2), TrialPoint(q[None], c[None])))
    cases = [(0.1 + 0.2, 0), (0.3, 1), (0.3 + 1e-12, 0), (0.0, 0)]
    assert [int(look_up(np.float64(q), np.int32(c))) for q, c in cases] == [0, 1, MISSING, MISSING]


def test_violation_keeps_its_order_at_any_scale():
    norm = jit(violation_norm)
    for scale in (1e-30, 1.0, 1e30):
        assert float(norm(np.float32([3, -7, 4]) * scale)) / scale == pytest.approx(5)
    assert norm(np.float32([0, -1, -np.inf])) == 0


@pytest.mark.parametrize(
    ("old", "is_success", "expected", "improved"),
    [
        ((MISSING, 99), False, (2, 99), True),  # the first infeasible point
        ((2, 99), False, (4, 4), True),  # down the front: the largest violation below 8 is 4
        ((2, 99), True, (2, 8), False),
        ((4, 4), False, (5, 1), True),
        ((5, 2), False, (5, 1), False),  # the end of the front
    ],
)
def test_barrier_update(old, is_success, expected, improved):
    outputs = np.array([[5, -1], [4, 0], [0, 8], [1, 4], [1, 3], [3, 1], [-9, 0]], float)
    archive = archive_of(np.zeros((7, 1)), np.zeros((7, 0)), outputs, valid=np.arange(7) < 6)
    before = barrier.Barrier(np.int32(0), np.int32(old[0]), np.float32(old[1]))
    new, is_improving = jit(barrier.update_barrier)(before, archive, np.bool_(is_success))
    assert (new.feasible, new.infeasible, new.max_violation, is_improving) == (1, *expected, improved)


@pytest.mark.parametrize(
    ("value", "violation", "incumbent", "xi", "expected"),
    [
        (-9.6, 0, -10, 0.05, True),
        (-9.4, 0, -10, 0.05, False),
        (-10.1, 1, -10, 0.05, False),
        (-9.6, 3, -10, 0.05, False),
        (7, 0, 0, np.inf, True),
        (0, 0, 0, -1, False),
    ],
)
def test_extended_poll_trigger(value, violation, incumbent, xi, expected):
    score, rival = (Score(np.float32(f), np.float32(violation), np.True_) for f in (value, incumbent))
    with np.errstate(invalid="ignore"):
        assert barrier.is_promising(barrier.Barrier(0, 1, 2.0), score, rival, np.float32(xi)) == expected


def test_subproblem_matches_slsqp_and_closed_forms(precision):
    rng, low, high = np.random.default_rng(3), -np.ones(3), np.array([1, 0.5, 1])
    solve = jit(minimise_in_box)
    for _ in range(20):
        roots = rng.normal(size=(3, 3, 3)) / 2
        convex = Quadratics(np.array([0, -0.3, -0.1]), rng.normal(size=(3, 3)), roots @ roots.mT)

        def values(u, functions=convex):
            return functions.constant + functions.gradient @ u + functions.hessian @ u @ u / 2

        constraints = {"type": "ineq", "fun": lambda u: -values(u)[1:]}
        bounds = np.column_stack([low, high])
        oracle = scipy.optimize.minimize(
            lambda u: values(u)[0], 0 * low, bounds=bounds, constraints=constraints
        )
        found = values(np.asarray(solve(convex, low, high)))
        assert found[0] == pytest.approx(oracle.fun, abs=1e-4) and found[1:].max() < 1e-4

    flat = np.zeros((3, 3))
    concave = Quadratics(
        np.array([0, -1, -1.0]), np.diag([0.1, 0, 0])[[0, 1, 2]], np.array([-np.eye(3), flat, flat])
    )
    concave.gradient[0] = [0.1, 0.1, -0.1]
    assert solve(concave, low, high).tolist() == [-1, -1, 1]
    infeasible = concave._replace(constant=np.array([0, 2, -1.0]), gradient=np.eye(3)[[0, 2, 1]])
    assert solve(infeasible, low, high)[2] == -1


def test_model_recovers_a_quadratic_from_points_with_the_same_labels(x64):
    domain, rng = domain_of(Real(-5, 5, shape=2), Categorical(2)), np.random.default_rng(4)

    def outputs(q):
        return np.stack([(q[..., 0] - 1) ** 2 + (q[..., 1] - 1) ** 2, (q**2).sum(-1) - 0.5], axis=-1)

    q, c = rng.uniform(-1, 1, (60, 2)), np.arange(60)[:, None] % 2
    sizes = mesh.MeshSizes(np.ones(2), np.full(2, 1e-8))

    @jit
    def search(archive):
        model = models.fit_model(archive, np.int32(0), sizes.frame, np.ones(2, bool))
        return (
            model.is_fitted,
            model.predict(np.array([2.0, -3.0])),
            models.model_minima(domain, sizes, model),
        )

    q[0] = 0.3 + 3e-9  # so that the mesh point nearest to the optimum is infeasible
    is_fitted, prediction, minima = search(archive_of(q, c, outputs(q) + 100 * c))
    assert is_fitted
    np.testing.assert_allclose(prediction, [17, 12.5], rtol=1e-6)
    np.testing.assert_allclose(minima, 0.5, atol=1e-6)
    rounded, held_back = outputs(np.asarray(minima))[:, 1]
    assert held_back < 0 < rounded
    assert not search(archive_of(q, c, outputs(q), valid=np.arange(60) < 2))[0]


def test_models_end_at_200_terms():
    assert [len(models.free_variables(domain_of(Real(0, 1, shape=k)))) for k in (18, 19)] == [1, 0]


@pytest.mark.parametrize("runs", [3, 21])
def test_update_few_updates_the_runs_that_need_it_once(runs):
    def update(condition, x):
        return update_few(condition, lambda x, shared: 2 * x + shared, x, jnp.int32(1))

    conditions, x = np.arange(runs) % 3 != 1, np.arange(runs, dtype=np.int32)
    np.testing.assert_array_equal(jit(jax.vmap(update))(conditions, x), np.where(conditions, 2 * x + 1, x))
