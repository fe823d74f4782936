"""A search is the same however it is transformed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import evojit

from .harness import quick_compilation

SPACE = {"x": evojit.Real(-3, 3, shape=2), "z": evojit.Integer(0, 5), "c": evojit.Categorical(3)}


def test_a_python_loop_and_a_sharded_batch_of_scans_agree(x64):
    strategy = evojit.catcmawm(SPACE)
    keys = np.random.default_rng(0).integers(2**32, size=(4, 20, 2), dtype=np.uint32)

    def generation(state, key):
        candidates, state = strategy.ask(key, state)
        values = (candidates["x"][:, 0] - candidates["z"]) ** 2 + candidates["x"][:, 1] ** 2 + candidates["c"]
        return strategy.tell(state, values), candidates

    mesh, spec = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    batch = jax.vmap(lambda keys: jax.lax.scan(generation, strategy.init(keys[0]), keys[1:])[1])
    sharded = jax.shard_map(batch, mesh=mesh, in_specs=spec, out_specs=spec)
    together = jax.device_get(jax.jit(sharded, compiler_options=quick_compilation())(keys))

    state, step = strategy.init(keys[3, 0]), jax.jit(generation, compiler_options=quick_compilation())
    for index, key in enumerate(keys[3, 1:]):
        state, alone = step(state, key)
        for name in SPACE:
            np.testing.assert_allclose(together[name][3, index], alone[name], atol=1e-6)
    assert not np.allclose(together["x"][0], together["x"][3])


def test_the_models_can_be_sharded_without_constraints():
    """Their state then has empty arrays, whose types under `shard_map` JAX does not keep."""
    strategy = evojit.auto(evojit.Real(0, 1, shape=2), 20)
    batch = jax.vmap(lambda key: evojit.run(strategy, jnp.sum, key, max_evaluations=20).best_params)
    mesh, spec = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    sharded = jax.shard_map(batch, mesh=mesh, in_specs=spec, out_specs=spec)
    assert jax.eval_shape(sharded, np.zeros((4, 2), np.uint32)).shape == (4, 2)


def test_one_space_serves_both_precisions_in_one_process(request):
    """JAX remembers the conversion of a NumPy array, so none may be shared between the precisions."""
    space = SPACE | {"log": evojit.Integer([1, 2], [8, 9], log=True), "o": evojit.Ordinal([0.1, 0.3])}

    def lowered():
        strategy = evojit.catcmawm(space)

        def step(key):
            candidates, state = strategy.ask(key, strategy.init(key, mean={"o": jnp.asarray(0.2)}))
            return strategy.best(strategy.tell(state, candidates["o"])).params["o"]

        return jax.jit(step).lower(np.zeros(2, np.uint32))

    first = lowered()
    request.getfixturevalue("x64")
    assert [program.out_info.dtype for program in (first, lowered())] == [np.float32, np.float64]
