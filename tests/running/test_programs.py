"""Searches of one shape share their programs, and no search gets a program that computes something else."""

import dataclasses
import functools
import gc
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit._jax import programs
from evojit.running.batches import planning
from evojit.running.host import programs as host_programs
from evojit.running.templates import Template, some_state

from .toy import SPACE, assert_close, assert_identical, bowl, compilations, local_search, minimize

KEY = jax.random.key(0)


@dataclasses.dataclass
class Model:
    weight: float = dataclasses.field(repr=False)


def space_of(*labels):
    return {"x": evojit.Real(shape=2), "c": evojit.Categorical(labels)}


def mixed(names="abcdefg", low=1, high=9, label="z"):
    """A variable of every kind. All but the last lie between low and high."""
    variables = [
        evojit.Real(low, high, shape=2),
        evojit.Real(low, high, log=True),
        evojit.Real(low, high, step=0.25),
        evojit.Integer(low, high),
        evojit.Integer(low, high, log=True),
        evojit.Ordinal(range(low, high + 1)),
        evojit.Categorical(["x", "y", label]),
    ]
    return dict(zip(names, variables, strict=True))


def total(params):
    """Least where every variable is least."""
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(params))


def without_integers(**changes):
    space = mixed(**changes)
    return {name: space[name] for name in sorted(space)[:2] + sorted(space)[-1:]}


BUILT_IN = {
    "catcma": (evojit.catcma, without_integers),
    "icatcma": (evojit.icatcma, without_integers),
    "catcmawm": (evojit.catcmawm, mixed),
    "catmads": (functools.partial(evojit.catmads, max_evaluations=40), mixed),
    "como": (evojit.como_catcmawm, mixed),
    "restarts": (lambda space: evojit.with_restarts(evojit.catcmawm(space)), mixed),
    "auto": (functools.partial(evojit.auto, max_evaluations=40), mixed),
    "auto without models": (functools.partial(evojit.auto, max_evaluations=10**5), mixed),
    "auto for fronts": (functools.partial(evojit.auto, max_evaluations=40, n_objectives=2), mixed),
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_names_bounds_and_labels_are_no_part_of_a_key(name, precision):
    factory, space = BUILT_IN[name]
    template = Template(factory(space()))
    other = Template(factory(space(names="hijklmn", low=3, high=14, label=Model(1))))
    assert template.key is not None and template.key == other.key
    assert any((template.numbers[dtype] != other.numbers[dtype]).any() for dtype in template.numbers)


@pytest.mark.parametrize("name", ["icatcma", "catcmawm", "catmads", "auto without models"])
def test_a_program_asks_for_the_points_that_the_strategy_itself_does(name, x64):
    factory, space = BUILT_IN[name]
    template = Template(factory(space(low=3, high=14)))

    def second_population(strategy):
        points, state = strategy.ask(KEY, some_state(strategy))
        values = jax.vmap(total)(points)
        values = values if strategy.n_objectives == 1 else jnp.stack([values, -values], axis=1)
        return jax.tree.leaves(strategy.ask(jax.random.key(1), strategy.tell(state, values))[0])

    traced = jax.jit(template.traced(second_population))
    for one, other in zip(traced(template.numbers), second_population(template.strategy), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6)  # the normal numbers are float32


def test_all_that_a_program_is_compiled_for_is_part_of_its_key():
    real = evojit.Real(1, 2, shape=2)
    strategies = [
        evojit.catcmawm(real),
        evojit.catcma(real),
        evojit.catcmawm(real, active=False),
        evojit.catcmawm(real, population_size=9),
        evojit.catcmawm(real, margin=0.1),
        evojit.catcmawm(real, n_constraints=1),
        evojit.with_restarts(evojit.catcmawm(real)),
        evojit.with_restarts(evojit.catcma(real)),
        evojit.auto(real, 100),
        evojit.auto(real, 100, stochastic=True),
        evojit.auto(real, 10**5),
        evojit.catmads(real, 100),
        evojit.catmads(real, 101),
        evojit.catcmawm(evojit.Real(1, 2, shape=3)),
        evojit.catcmawm(evojit.Real(1, 2, shape=2, log=True)),
        evojit.catcmawm(evojit.Real(1, None, shape=2)),
        evojit.catcmawm(evojit.Real([1, 1, 1], [2, 2, 1])),
        evojit.catcmawm(evojit.Real([1, 1, 1], [1, 2, 2])),
        evojit.catcmawm(evojit.Integer(1, 2, shape=2)),
        evojit.catcmawm(evojit.Integer(1, 3, shape=2)),  # so few points that they may be listed
        evojit.catcmawm(evojit.Categorical(2, shape=2)),
        evojit.catcmawm(evojit.Categorical(3, shape=2)),
        evojit.catcmawm({"choice": evojit.Categorical(2), "a": real, "b": {}}),
        evojit.catcmawm(evojit.Choice({"a": real, "b": {}})),
        evojit.catcmawm(evojit.Choice({"b": {}, "a": real})),
    ]
    keys = {Template(strategy).key for strategy in strategies}
    assert None not in keys and len(keys) == len(strategies)


def test_a_strategy_that_a_user_has_changed_has_no_key():
    built_in = evojit.catcma(SPACE)
    changed = built_in._replace(should_stop=lambda state: jnp.asarray(True))
    assert Template(changed).key is None and Template(evojit.with_restarts(local_search(SPACE))).key is None
    assert minimize(strategy=changed).evaluations == built_in.population_size


@pytest.mark.parametrize("jit", [True, False])
def test_another_problem_of_the_same_shape_compiles_nothing_and_keeps_its_own_bounds(jit):
    def search(space, budget):
        def in_python(params):
            return sum(np.sum(value) for value in params.values() if not isinstance(value, str))

        return evojit.minimize(
            total if jit else in_python, space, max_evaluations=budget, jit=jit, record=True
        )

    search(mixed(), 30)
    with compilations() as seen:
        result = search(mixed(names="hijklmn", low=20, high=27, label="new"), 60)
    assert not seen
    trials = result.trials()
    assert all(min(trials[name]) >= 20 and max(trials[name]) <= 27 for name in "ijklm")
    assert "new" in list(trials["n"]) and result.evaluations == 60
    assert result.best_value < 7 * 21  # the least is 7 * 20, and the centre has about 7 * 23.5


def test_an_edit_compiles_the_objective_alone():
    minimize(strategy="catcma")
    with compilations() as seen:
        result = minimize(lambda params: bowl(params) + 3.25, strategy="catcma")
    assert len(seen) == 1 and result.best_value == pytest.approx(3.25, abs=1e-3)


@pytest.fixture(params=["stepped", "fused"])
def way(request, monkeypatch):
    monkeypatch.setattr(planning, "_is_worth_fusing", lambda *_: request.param == "fused")


SEARCHES = {
    "minimize": lambda objective: minimize(objective, strategy="catcma", max_evaluations=20).best_value,
    "run": lambda objective: evojit.run(TOY, objective, KEY, max_evaluations=8).best_value,
}
TOY = local_search(SPACE)


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize(
    "kind", ["number", "small array", "large array", "in place", "in place, float64", "callback"]
)
def test_a_global_that_the_objective_reads_is_read_again(search, kind, way):
    world = {"offset": None}

    def objective(params):
        read = world["offset"]
        offset = (
            jax.pure_callback(read.max, jax.ShapeDtypeStruct((), np.float32)) if kind == "callback" else read
        )
        return jnp.minimum(bowl(params), 0.0) + jnp.max(offset)

    table = np.zeros(5000, np.float64 if "float64" in kind else np.float32)
    for offset_now in (1.0, 2.0):
        table = table if "in place" in kind else table.copy()
        table[2500] = offset_now
        world["offset"] = {"number": offset_now, "small array": table[2499:2502]}.get(kind, table)
        assert SEARCHES[search](objective) == offset_now


def test_a_jitted_objective_leaves_no_program_under_the_key_of_another(way):
    world = {"offset": 11.0}

    @jax.jit
    def offset():
        return world["offset"]

    def flat(value):
        return lambda params: jnp.minimum(bowl(params), 0.0) + value()

    assert offset() == 11
    world["offset"] = 12.0
    assert SEARCHES["minimize"](flat(offset)) == offset()
    assert SEARCHES["minimize"](flat(jax.jit(lambda: 11.0))) == 11


def test_an_objective_is_run_once_in_a_call_on_several_devices(way, narrow_chunks):
    calls = []

    def objective(params, data, key):
        calls.append(None)
        halved = jax.lax.scan(lambda value, _: (value / 2, None), 8 * bowl(params), length=3)[0]
        noise = jax.random.uniform(key) + jax.random.uniform(data["key"])
        return (
            jax.nn.relu(halved)
            + jax.lax.cond(data["shift"] > 0, jax.jit(jnp.abs), jnp.abs, data["shift"])
            + 0 * noise
        )

    data = {"shift": np.arange(4.0), "key": jax.random.split(KEY, 4)}
    result = minimize(objective, num_runs=4, per_run=data, stochastic=True, initial=[{"x": [0, 0], "c": "a"}])
    assert len(calls) == 1
    np.testing.assert_allclose(result.best_value, np.arange(4.0), atol=0.05)


def test_objectives_that_read_different_variables_are_told_apart():
    space = {"a": evojit.Real(1, 2), "b": evojit.Real(5, 6)}
    for name, least in (("a", 1), ("b", 5)):
        with pytest.warns(UserWarning, match="never reads"):
            result = evojit.minimize(
                lambda p, name=name: p[name], space, max_evaluations=300, strategy="catcma"
            )
        assert result.best_value == pytest.approx(least, abs=0.01)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("is_ready_made", [True, False])
def test_a_users_kernel_is_never_served_stale(jit, is_ready_made):
    world = {}

    def factory(space):
        kernel = local_search(space).kernel

        def ask(key, search):
            points, search = kernel.ask(key, search)
            points = points._replace(x=jnp.full_like(points.x, world["x"]))
            return points, search._replace(pending=points)

        return evojit.extend.to_strategy(kernel._replace(ask=ask))

    strategy = factory(SPACE) if is_ready_made else factory
    for world["x"] in (3.0, 4.0):
        result = minimize(
            bowl if jit else lambda params: 0.0, strategy=strategy, jit=jit, max_evaluations=4, record=True
        )
        assert result.trials()["x"][0][0] == world["x"]


@pytest.mark.parametrize("num_runs", [None, 5])
def test_stepped_and_fused_runs_are_the_same_search(num_runs, monkeypatch):
    def noisy(params, key):
        return bowl(params) + 1e-3 * jax.random.uniform(key), params["x"][:1] - 2

    options = {"num_runs": num_runs, "n_constraints": 1, "stochastic": True, "target": 0.05, "record": True}
    results = []
    for is_fused in (False, True):
        monkeypatch.setattr(planning, "_is_worth_fusing", lambda *_, is_fused=is_fused: is_fused)
        results.append(minimize(noisy, **options))
    assert np.max(results[0].evaluations) < 400
    assert_close(*results)


def test_a_stepped_run_evaluates_nothing_after_its_end():
    seen = []

    def watched(params):
        jax.debug.callback(seen.append, params["x"])
        return bowl(params)

    result = minimize(watched, target=0.1)
    jax.effects_barrier()
    assert len(seen) == result.evaluations < 400


def test_a_call_gives_the_same_bits_cold_and_from_the_disk(monkeypatch, tmp_path):
    monkeypatch.setenv("EVOJIT_CACHE_DIR", str(tmp_path))
    search = functools.partial(minimize, strategy=functools.partial(evojit.catcma, population_size=11))
    programs.IN_MEMORY.clear()
    cold = search()
    programs.IN_MEMORY.clear()
    with compilations() as seen:
        assert_identical(search(), cold)
    assert not seen


def test_a_python_objective_begins_before_the_models_are_compiled(monkeypatch):
    has_begun, compile_now = threading.Event(), host_programs.for_the_host

    def held_back(*arguments):
        if threading.current_thread() is not threading.main_thread():
            waits.append(has_begun.wait(60))
        return compile_now(*arguments)

    def objective(params):
        values.append(len(values))
        if len(values) == 8:
            has_begun.set()
        return values[-1]

    waits, values = [], []
    monkeypatch.setattr(host_programs, "for_the_host", held_back)
    evojit.minimize(objective, mixed(), max_evaluations=30, jit=False)
    assert waits == [True] and len(values) == 30


def test_the_design_is_the_same_from_either_ask():
    kernel = evojit.auto(mixed(), 30).kernel

    @jax.jit
    def both(search):
        return kernel.ask_design(KEY, search), kernel.ask(KEY, search)

    search, rights = kernel.init(KEY, evojit.space.default_start(kernel.layout)), []
    tell = jax.jit(kernel.tell)
    for _ in range(9):
        (*quick, is_right), full = both(search)
        rights.append(bool(is_right))
        if is_right:
            assert_identical(tuple(quick), full)
        search = tell(full[1], jnp.ones(1), jnp.zeros((1, 0)))
    assert rights == [True] * 8 + [False]


def test_a_users_factory_reads_the_labels_of_its_own_search():
    seen = []

    def factory(space):
        seen.append(space["c"].choices[0].weight)
        return local_search(space)

    for weight in (1, 2):
        evojit.minimize(bowl, space_of(Model(weight), None), max_evaluations=8, strategy=factory)
    assert seen == [1, 2]


@pytest.mark.parametrize("strategy", [local_search, "catcma"])
@pytest.mark.parametrize(
    "use",
    [
        lambda **options: evojit.minimize(bowl, **options),
        lambda **options: evojit.minimize(lambda params: 0.0, jit=False, **options),
        lambda **options: evojit.Optimizer(**options).ask(),
    ],
    ids=["traced", "python", "optimizer"],
)
def test_no_label_outlives_its_search(use, strategy):
    models = [Model(1), Model(2)]
    references = [weakref.ref(model) for model in models]
    use(space=space_of(models[0], {"model": models[1]}), max_evaluations=8, strategy=strategy)
    del models
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_a_python_objective_gets_its_own_objects_and_a_second_call_compiles_nothing():
    def best_of(space):
        options = {"max_evaluations": 16, "strategy": local_search, "jit": False}
        return evojit.minimize(lambda params: params["c"].weight, space, **options)

    best_of(space_of(Model(1), Model(2)))
    space = space_of(Model(4), Model(3))
    with compilations() as seen:
        assert best_of(space).best["c"] is space["c"].choices[1]
    assert not seen
