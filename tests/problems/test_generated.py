"""`random_mixed` keeps its promise, a least feasible value of exactly 0, whatever the key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from evojit import problems
from evojit.problems import generated

from ..trust.harness import quick_compilation

KEYS, POINTS = 300, 400
OPTIONS = "n_continuous", "n_integer", "n_categorical", "n_categories", "n_constraints"


@pytest.mark.parametrize("sizes", [(3, 2, 3, 6, 4), (0, 1, 0, 1, 0)], ids=["mixed", "one integer"])
def test_the_optimum_is_a_feasible_point_of_value_0_and_none_is_lower(sizes):
    n, n_integer, m, k, n_constraints = sizes
    rng = np.random.default_rng(0)
    # The optimum itself, then points at all distances from it, the later half with random categories.
    offsets = (
        rng.normal(size=(POINTS, n + n_integer)) * np.append(0, 10 ** rng.uniform(-3, 1, POINTS - 1))[:, None]
    )
    shifts = rng.integers(k, size=(POINTS, m)) * (np.arange(POINTS) >= POINTS // 2)[:, None]

    def evaluated(key):
        problem = problems.get("random_mixed", key=key, **dict(zip(OPTIONS, sizes, strict=True)))
        instance = generated.draw(key, *sizes)
        u = jnp.clip(instance.optimum + offsets, -5, 5)
        points = {"x": u[:, :n], "z": u[:, n:].round(), "c": (instance.best + shifts) % k}
        outputs = jax.vmap(problem.objective)({kind: points[kind] for kind in problem.space})
        return instance, *(outputs if n_constraints else (outputs, jnp.zeros((POINTS, 0))))

    keys = jax.random.split(jax.random.key(0), KEYS)
    instances, values, g = jax.device_get(
        jax.jit(jax.vmap(evaluated), compiler_options=quick_compilation())(keys)
    )
    is_feasible = (g <= 0).all(axis=2)
    assert is_feasible[:, 0].all() and (values[:, 0] == 0).all()
    assert np.isfinite(values).all() and (values[is_feasible] >= 0).all()
    assert is_feasible.mean() > 0.05 and (values.max(axis=1) > 0.1).all()
    assert set(instances.shapes[:, 0]) == set(range(len(generated.SHAPES)))
    assert len(np.unique(values, axis=0)) > KEYS / 2
    if n_constraints:  # They bind: beyond them lie lower values.
        assert np.mean(values.min(axis=1) < 0) > 0.5
