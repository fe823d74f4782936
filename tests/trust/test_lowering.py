"""Every strategy's batched step under JAX's transformations, its strict settings and for accelerators.

All of it is traced or lowered, and nothing is run.
"""

import contextlib
import functools
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import evojit
from evojit._jax.precision import in_bits
from evojit.running.templates import Template, some_state

from .contenders import CONTENDERS, SPECIALISTS, mixed_space

ON_THE_DEVICE = re.compile(
    r"mhlo\.(erf|topk)$|cusolver_|cublas_|cu_threefry|Sharding$|Eigh$|Qr$|ProductOfElementaryHouseholder"
)
SCATTER = re.compile(r'"stablehlo\.scatter"(.*)\n((?s:.*?))stablehlo\.return')
LARGE = {"x": evojit.Real(shape=30), "z": evojit.Integer(0, 9, shape=20), "c": evojit.Categorical(40)}
SMALL = mixed_space(CONTENDERS["catcmawm"])
WEIGHTS = {"weights": evojit.Real(shape=30)}
# Noise has variants of its own below.
LOWERED = CONTENDERS | {name: SPECIALISTS[name] for name in ("auto-choice-polish", "auto-sweep")}
VARIANTS = {
    **{name: functools.partial(c.make, mixed_space(c), n_constraints=2) for name, c in LOWERED.items()},
    "auto under noise": lambda: evojit.auto(SMALL, 200, 2, stochastic=True, population_size=3),
    "auto under noise, without models": lambda: evojit.auto(SMALL, 10**6, 2, stochastic=True),
    "auto with mirrored samples": lambda: evojit.auto(SMALL | WEIGHTS, 6400, 2, stochastic=True),
    "min_sigma and rates": lambda: evojit.catcmawm(SMALL, min_sigma=0.1, rates={"c_m": 0.5}),
    "past the unrolled sizes": lambda: evojit.catcmawm(LARGE, population_size=100),
    "diagonal": lambda: evojit.catcmawm(LARGE, covariance="diagonal"),
}


@contextlib.contextmanager
def strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def generation(strategy, state, key):
    candidates, state = strategy.ask(key, state)
    x = candidates["x"]
    values = jnp.sum(x**2, axis=1) if strategy.n_objectives == 1 else x[:, :2] ** 2
    return strategy.tell(state, values, x[:, :2] if strategy.n_constraints else None)


def faults(function, *arguments):
    """What is wrong with a function as it is lowered for CUDA and for TPU."""
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    found = set()
    for line in text.splitlines():
        if line.startswith("#loc"):
            continue
        target = re.search(r"custom_call @([\w.$]+)", line)
        if re.search(r"stablehlo\.(send|recv|infeed|outfeed)", line) or (
            target and not ON_THE_DEVICE.match(target[1])
        ):
            found.add(f"leaves the device: {line.strip()[:200]}")
        values = re.sub(r"dense<[^>]*> : tensor<\w*i64>(?=[,}])", "", line)  # attributes are no values
        if re.search(r"tensor<(\d+x)*(f64|u?i64|complex<f64>)>", values):
            found.add(f"64 bits: {line.strip()[:200]}")
        is_product = re.search(r"stablehlo\.(dot|convolution)", line) and re.search(r"xb?f\d\d>", line)
        if is_product and line.count("HIGHEST") != 2:
            found.add(f"reduced precision: {line.strip()[:200]}")
    for attributes, body in SCATTER.findall(text):  # a GPU adds in no fixed order
        if re.search(r"stablehlo\.add.*f\d\d>", body) and "unique_indices = true" not in attributes:
            found.add(f"adds floats at indices that may repeat: {attributes[:200]}")
    return sorted(found)


def faults_of_a_step(variant):
    def step(key):
        strategy = VARIANTS[variant]()  # a factory may be called under jit
        state = generation(strategy, strategy.init(key), key)
        return state.arrays, tuple(strategy.best(state)), strategy.should_stop(state)

    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), 8))
    return faults(jax.vmap(step), keys)


@pytest.mark.parametrize("variant", LOWERED)
def test_a_batched_step_with_traced_bounds_is_fit_too(variant):
    def step(strategy, key):
        points, state = strategy.ask(key, some_state(strategy))
        values = points[-1].reshape(strategy.population_size, -1)[:, [0, 0]].astype(jnp.float32)
        return strategy.tell(state, values if strategy.n_objectives > 1 else values[:, 0], values).arrays

    template = Template(VARIANTS[variant]())
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), 8))
    with strict_promotion():
        assert faults(jax.vmap(template.traced(step), (None, 0)), template.numbers, keys) == []


def test_a_run_with_a_rule_a_mixture_and_an_order_is_fit_too():
    space = {"mix": evojit.Simplex(3), "order": evojit.Permutation(4), "n": evojit.Integer(1, 5)}

    def objective(p):
        return p["mix"][0] + (p["order"][0] + p["n"]).astype(jnp.float32)

    def search(key):
        strategy = evojit.auto(space, 50)
        return evojit.run(
            strategy, objective, key, max_evaluations=50, allowed=lambda p: p["mix"][1] < 0.5
        ).best_value

    with strict_promotion():
        assert faults(jax.vmap(search), jax.eval_shape(lambda: jax.random.split(jax.random.key(0), 2))) == []


def test_those_checks_can_fail(request):
    matrix = np.ones((2, 2), np.float32)
    assert faults(lambda a: jnp.matmul(a, a, precision="highest"), matrix) == []
    assert faults(lambda a: a @ a, matrix)[0].startswith("reduced precision")
    assert faults(lambda a, i: a.at[i].add(1.0), matrix, np.zeros(3, np.int32))[0].startswith("adds floats")
    with pytest.raises(NotImplementedError, match="callback"):
        faults(lambda a: jax.pure_callback(np.sin, a, a), matrix)
    request.getfixturevalue("x64")
    assert any(re.match("64 bits.*f64", fault) for fault in faults(jnp.sin, np.ones(2)))
    assert any(re.match("64 bits.*2xi64", fault) for fault in faults(jnp.negative, np.arange(2)))


@pytest.mark.parametrize("variant", [name for name in VARIANTS if name in CONTENDERS or "noise" in name])
def test_a_float64_loop_of_the_users_own_works_under_shard_map(variant, x64):
    """`scan` and `while_loop` need a state whose types, and the mesh axes it varies over, never change."""

    def loops(key):
        step = functools.partial(generation, strategy)
        state, _ = jax.lax.scan(lambda state, key: (step(state, key), None), strategy.init(key), key[None])
        state = jax.lax.while_loop(lambda state: ~strategy.should_stop(state), lambda s: step(s, key), state)
        return strategy.best(state).value, strategy.diagnostics(state)

    mesh, spec = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    with strict_promotion():
        strategy = VARIANTS[variant]()
        sharded = jax.shard_map(jax.vmap(loops), mesh=mesh, in_specs=spec, out_specs=spec)
        values, _ = jax.eval_shape(sharded, np.zeros((4, 2), np.uint32))
    assert (values.shape, values.dtype) == ((4,), np.float64)


UNEVEN = {
    "x": evojit.Real([-0.1, -0.3, 0.7], [0.7, 0.9, 0.7]),
    "rate": evojit.Real([1e-4, 1e-3], 0.3, log=True),
    "c": evojit.Categorical(sizes=[3, 1, 2]),
}
GRIDS = {
    "units": evojit.Integer([1, 3], 100, log=True),
    "tenths": evojit.Real([0.1, 0.2], 0.9, step=0.1),
    "model": evojit.Choice({"a": {"y": evojit.Real(0.1, 0.3, shape=2)}, "b": {"n": evojit.Integer(1, 7)}}),
}
MAKERS = {
    "catcma": lambda: evojit.catcma(UNEVEN),
    "icatcma": lambda: evojit.icatcma(UNEVEN),
    "with_restarts": lambda: evojit.with_restarts(evojit.catcmawm(UNEVEN | GRIDS)),
    "catmads": lambda: evojit.catmads(UNEVEN, 100),
    "auto-small": lambda: evojit.auto(UNEVEN | GRIDS, 100),
    "auto-large": lambda: evojit.auto(UNEVEN | GRIDS, 10**6),
    "como_catcmawm": lambda: evojit.como_catcmawm(UNEVEN | GRIDS, 2),
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_strategy_that_ran_in_float32_is_as_new_in_float64(name):
    """As when one strategy serves a traced objective and then a Python one."""

    def lowered(strategy):
        def search(key):
            candidates, state = strategy.ask(key, strategy.init(key))
            values = candidates["x"][:, :2] if strategy.n_objectives > 1 else candidates["x"][:, 0]
            state = strategy.tell(strategy.tell(state, values), values, params=candidates)
            front = strategy.front(state) if strategy.n_objectives > 1 else None
            return state, strategy.best(state), strategy.should_stop(state), front

        traced = jax.jit(search).trace(jax.random.key(0))
        return traced, traced.lower().as_text()

    with in_bits(64):
        expected = lowered(MAKERS[name]())[1]
    _kept = lowered(strategy := MAKERS[name]())
    with in_bits(64):
        assert lowered(strategy)[1].splitlines() == expected.splitlines()
