"""One update against `cmaes` 0.13.1, from every state of our own runs.

Two deliberate differences are translated, so that the rest must agree. Our step-size path is that of `cmaes`
rotated by Q, where L = C^(1/2) Q. And `cmaes` steps the probabilities with the trust radius of a generation
earlier, so it is given the present one.
"""

import cmaes
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import evojit

SIZES, VALUES = [3, 5, 2], list(range(7))
SPACE = {"x": evojit.Real(shape=2), "c": evojit.Categorical(sizes=SIZES)}
pytestmark = pytest.mark.usefixtures("x64")


def objective(params):
    """Rotated and ill-conditioned, with the integers' optimum at both edges and inside."""
    v = params["x"]
    if "z" in params:
        v = jnp.concatenate([v, params["z"] - jnp.array([0, 3, 6])])
    return jnp.sum(v**2) + 10 * jnp.sum(v) ** 2 + jnp.sum(params["c"] != 1)


def updates(strategy, runs=3, generations=40):
    """(search after ask, values, search after tell) for each generation of some runs."""

    def generation(state, key):
        candidates, asked = strategy.ask(key, state)
        values = jax.vmap(objective)(candidates)
        told = strategy.tell(asked, values)
        return told, (asked.search, values, told.search)

    def run(key):
        return jax.lax.scan(generation, strategy.init(key, sigma=1.0), jax.random.split(key, generations))[1]

    found = jax.device_get(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), runs)))
    for run_index, t in np.ndindex(runs, generations):
        yield t, *jax.tree.map(lambda leaf, at=(run_index, t): np.array(leaf[at]), found)


def load(peer, search, generation):
    """Put our state into the peer, and return the rotation between the two step-size paths."""
    normal, categories = search.gaussian, search.categories
    rotation = scipy.linalg.polar(normal.factor)[0]
    peer._g, peer._mean, peer._sigma = generation, normal.mean.copy(), float(normal.step_size)
    peer._C, peer._B, peer._D = normal.factor @ normal.factor.T, None, None
    peer._p_sigma, peer._pc = rotation @ normal.step_path, normal.factor @ normal.shape_path
    peer._q, peer._s = categories.probabilities.copy(), free_entries(categories.path)
    peer._delta, peer._Delta = float(categories.trust_radius), 1 / float(categories.trust_radius)
    peer._gamma = float(categories.path_noise)
    return rotation


def free_entries(table):
    return np.concatenate([row[: size - 1] for row, size in zip(table, SIZES, strict=True)])


def samples(search, stretch=1.0):
    normal = search.gaussian
    v = normal.mean + normal.step_size * stretch * (search.normals.astype(float) @ normal.factor.T)
    return v, np.eye(max(SIZES))[search.pending.c]


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * np.abs(theirs).max())


def check_gaussian(search, peer, rotation):
    """We keep C at unit size and its size in the step size, so products of the two are compared."""
    normal = search.gaussian
    root = normal.step_size * normal.factor
    close(normal.mean, peer._mean)
    close(root @ root.T, peer._sigma**2 * peer._C)
    close(root @ normal.shape_path, peer._sigma * peer._pc)
    close(rotation @ normal.step_path, peer._p_sigma)


def check_categories(search, peer):
    close(search.categories.probabilities, peer._q)
    close(free_entries(search.categories.path), peer._s)
    close(search.categories.path_noise, peer._gamma)
    close(search.categories.trust_radius, min(1 / peer._Delta, np.sqrt(sum(SIZES) - len(SIZES))))


def test_catcma():
    strategy, checked = evojit.catcma(SPACE), 0
    for generation, before, values, after in updates(strategy):
        peer = cmaes.CatCMA(mean=np.zeros(2), sigma=1.0, cat_num=np.array(SIZES))
        assert peer.population_size == strategy.population_size
        rotation = load(peer, before, generation)
        peer.tell(list(zip(zip(*samples(before), strict=True), values, strict=True)))
        check_gaussian(after, peer, rotation)
        check_categories(after, peer)
        checked += 1
    assert checked == 120


def test_catcmawm_at_edges_and_inside_with_and_without_a_success(monkeypatch):
    monkeypatch.setattr(cmaes._catcmawm, "_EPS", 1e-16)  # it adds 1e-8 to its divisors
    strategy, cases = evojit.catcmawm(SPACE | {"z": evojit.Integer(0, 6, shape=3)}), []
    for generation, before, values, after in updates(strategy):
        peer = cmaes.CatCMAwM(x_space=[[-np.inf, np.inf]] * 2, z_space=[VALUES] * 3, c_space=SIZES)
        assert peer.population_size == strategy.population_size
        rotation = load(peer, before, generation)
        peer._A, peer._pmut = np.append([1.0, 1.0], before.margin.stretch), before.margin.mutation_rate.copy()
        points = [
            peer.Solution(v[:2], z, c, v)
            for v, c, z in zip(*samples(before, peer._A), before.pending.z, strict=True)
        ]
        peer.tell(list(zip(points, values, strict=True)))
        check_gaussian(after, peer, rotation)
        check_categories(after, peer)
        close(after.margin.stretch, peer._A[2:])
        close(after.margin.mutation_rate, peer._pmut)
        is_edge = np.abs(peer._mean[2:] - 3) > 2.5
        cases += zip(is_edge.tolist(), peer._int_succ.tolist(), strict=True)
    assert all(cases.count((edge, success)) >= 10 for edge in (False, True) for success in (False, True))
