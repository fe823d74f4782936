"""The greatest hypervolumes, against dense samples of the fronts."""

import itertools

import jax
import moocore
import numpy as np
import pytest

import evojit

T = np.linspace(0, 1, 2001)[:, None]
ANGLES = np.array(list(itertools.product(np.linspace(-5, 5, 300), repeat=2)))
BEST = [((2, 2, 2), (0, 0, 0))]
EVERY = list(itertools.product(*(itertools.combinations_with_replacement(range(n), 3) for n in (3, 2))))
FRONTS = {
    "convex": (T * np.ones(4), EVERY),
    "concave": (np.hstack([10 * T - 5, np.ones((len(T), 3))]), BEST),
    "rotated": (T * np.full(4, 0.5), BEST),
    "pieces": (np.hstack([10 * T - 5, np.ones((len(T), 3))]), BEST),
    "octant": (np.hstack([ANGLES, np.ones_like(ANGLES)]), BEST),
}


@pytest.mark.parametrize("name", FRONTS)
def test_a_dense_front_has_nearly_the_greatest_hypervolume(x64, name):
    problem, (x, discrete) = evojit.problems.get(name), FRONTS[name]
    along = jax.jit(jax.vmap(lambda x, z, c: problem.objective({"x": x, "z": z, "c": c}), (0, None, None)))
    values = np.vstack([along(x, np.array(z), np.array(c)) for z, c in discrete])
    assert values.shape[1] == problem.n_objectives
    assert 0.996 < moocore.hypervolume(values, ref=problem.reference_point) / problem.best_known < 1 + 1e-6
