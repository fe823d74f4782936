"""The drivers with the real strategies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import evojit
from evojit.distributions.random import fold_in
from evojit.strategies.registry import FACTORIES

SPACE = {"x": evojit.Real(-3, 3, shape=(2,)), "c": evojit.Categorical(["a", "b", "c"])}


@pytest.mark.parametrize("name", FACTORIES)
def test_every_strategy_solves_a_constrained_python_objective(name):
    def objective(params):
        x, y = params["x"]
        return x**2 + y**2 + (params["c"] != "b"), [1 - x]

    options = {"strategy": name, "n_constraints": 1, "mean": {"x": [-1, 2], "c": "a"}, "target": 1.01}
    result = evojit.minimize(objective, SPACE, max_evaluations=5000, jit=False, **options)
    best = evojit.labels(SPACE, result.best_params)
    assert result.evaluations_to_target > 0
    assert best["c"] == "b"
    assert 1 <= best["x"][0] <= 1.005


def test_minimize_makes_the_runs_of_a_sharded_run():
    def objective(params):
        return jnp.sum(params["x"] ** 2) + params["z"] ** 2 + (params["c"] != 1)

    space = SPACE | {"z": evojit.Integer(-3, 3)}
    strategy, options = evojit.catcmawm(space), {"max_evaluations": 100}
    batch = evojit.minimize(objective, space, strategy=strategy, num_runs=4, seed=1, **options)
    runs = jax.vmap(lambda i: evojit.run(strategy, objective, fold_in(jax.random.key(1), i), **options))
    mesh, spec = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    sharded = jax.jit(jax.shard_map(runs, mesh=mesh, in_specs=spec, out_specs=spec))(np.arange(4))
    np.testing.assert_allclose(batch.history, sharded.history, rtol=1e-3, atol=1e-5)
    np.testing.assert_array_equal(jax.vmap(strategy.best)(batch.state).value, batch.best_value)
