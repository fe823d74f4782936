"""The cache of strategies serves no search another's labels, and keeps none alive."""

import dataclasses
import functools
import gc
import pickle
import weakref

import jax
import pytest
from evojit.running.caching import cached, strategy_for

import evojit
from evojit.space import Layout

from .toy import bowl, compilations, local_search


@dataclasses.dataclass
class Model:
    weight: float = dataclasses.field(repr=False)


def space_of(*labels):
    return {"x": evojit.Real(shape=2), "c": evojit.Categorical(labels)}


@pytest.mark.parametrize(
    "factory", ["auto", evojit.catcma, functools.partial(evojit.catcma, population_size=8)]
)
def test_searches_whose_objects_print_alike_share_one_of_our_strategies(factory):
    first = Layout(space_of(Model(1), [Model(2)]))
    second = Layout(space_of(Model(3), [Model(4)]))
    strategy = strategy_for(factory, first, 100)
    assert strategy_for(factory, second, 100) is strategy
    assert strategy.kernel.layout.fingerprint() == second.fingerprint()
    assert strategy_for(factory, Layout(space_of([Model(2)], Model(1))), 100) is not strategy


def test_a_state_fits_the_strategy_that_a_user_makes_for_the_space():
    space = space_of(Model(1), lambda: 0)
    state = jax.eval_shape(strategy_for("catcma", Layout(space), 100).init, jax.random.key(0))
    assert jax.eval_shape(evojit.catcma(space).best, state).params["c"].shape == ()


def test_a_users_factory_reads_the_labels_of_its_own_search():
    seen = []

    def factory(space):
        seen.append(pickle.loads(pickle.dumps(space))["c"].choices[0].weight)
        return local_search(space)

    for weight in (1, 2, 2):
        space = space_of(Model(weight), None)
        strategy = strategy_for(factory, Layout(space), 100)
        assert strategy.kernel.layout.space["c"].choices[0] is space["c"].choices[0]
        assert strategy_for(factory, Layout(space), 100) is strategy
    assert seen == [1, 2, 2]


@pytest.mark.parametrize(
    "use",
    [
        lambda space: strategy_for("auto", Layout(space), 100),
        lambda space: strategy_for(local_search(space), Layout(space), 100),
        lambda space: cached(("test", Layout(space)), object),
        lambda space: evojit.minimize(bowl, space, max_evaluations=8, strategy=local_search),
        lambda space: evojit.minimize(
            lambda params: 0.0, space, max_evaluations=8, strategy=local_search, jit=False
        ),
        lambda space: evojit.Optimizer(space, max_evaluations=8, strategy=local_search).ask(),
    ],
    ids=["ours", "ready-made", "description", "traced", "python", "optimizer"],
)
def test_no_label_outlives_its_search(use):
    models = [Model(1), Model(2)]
    references = [weakref.ref(model) for model in models]
    use(space_of(models[0], {"model": models[1]}))
    del models
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_a_python_objective_gets_its_own_objects_and_a_second_call_compiles_nothing():
    def best_of(space):
        options = {"max_evaluations": 16, "strategy": local_search, "jit": False}
        return evojit.minimize(lambda params: params["c"].weight, space, **options)

    best_of(space_of(Model(1), Model(2)))
    space = space_of(Model(4), Model(3))
    assert best_of(space).best_value == 3
    with compilations() as seen:
        assert best_of(space).best["c"] is space["c"].choices[1]
    assert not seen
