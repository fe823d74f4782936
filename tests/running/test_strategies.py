"""The drivers with the real strategies."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import evojit
from evojit.strategies.registry import FACTORIES

SPACE = {"x": evojit.Real(-3, 3, shape=(2,)), "c": evojit.Categorical(["a", "b", "c"])}


@pytest.mark.parametrize("name", [name for name in FACTORIES if name != "como_catcmawm"])
def test_every_strategy_of_one_objective_solves_a_constrained_python_objective(name):
    def objective(params):
        x, y = params["x"]
        return x**2 + y**2 + (params["c"] != "b"), [1 - x]

    options = {"strategy": name, "n_constraints": 1, "mean": {"x": [-1, 2], "c": "a"}, "target": 1.01}
    budget = 400 if name in ("auto", "catmads") else 5000  # on which both propose one point at a time
    result = evojit.minimize(objective, SPACE, max_evaluations=budget, jit=False, **options)
    best = evojit.labels(SPACE, result.best_params)
    assert result.evaluations_to_target > 0
    assert best["c"] == "b"
    assert 1 <= best["x"][0] <= 1.005


def test_auto_goes_on_under_larger_budgets_and_across_its_engines(tmp_path):
    def objective(params):
        return jnp.sum((params["x"] - 1) ** 4) + (params["c"] != 1)

    options = {"num_runs": 2, "stop_early": False, "checkpoint": tmp_path}
    results = [evojit.minimize(objective, SPACE, max_evaluations=n, **options) for n in (20, 80, 9000)]
    assert [result.evaluations.tolist() for result in results[:2]] == [[20, 20], [80, 80]]
    assert (results[2].evaluations > 8980).all() and "explorer" in results[2].state.signature.engine
    for earlier, later in itertools.pairwise(results):
        np.testing.assert_array_equal(later.history[:, : earlier.history.shape[1]], earlier.history)
        assert (later.best_value < earlier.best_value).all()


def test_a_real_strategy_passes_the_type_checks_of_shard_map():
    def objective(params):
        return jnp.sum(params["x"] ** 2) + params["z"] ** 2

    strategy = evojit.catcmawm(SPACE | {"z": evojit.Integer(-3, 3)})
    runs = jax.vmap(lambda key: evojit.run(strategy, objective, key, max_evaluations=1000, history=5))
    mesh, spec = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    sharded = jax.shard_map(runs, mesh=mesh, in_specs=spec, out_specs=spec)
    assert jax.eval_shape(sharded, np.zeros((4, 2), np.uint32)).history.shape == (4, 5)
