"""Every strategy refuses bad input at once and names the cause. Nearly all of this only traces."""

import functools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit import Categorical, Integer, Ordinal, Real

from .contenders import CONTENDERS

SPACE = {"x": Real(-1, 1, shape=2), "c": Categorical(["a", "b"])}
KEY = np.zeros(2, np.uint32)


@functools.cache
def strategy_and_state(contender):
    strategy = contender.make(SPACE)
    return strategy, jax.eval_shape(strategy.init, KEY)


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({}, "the space is empty"),
        ({"x": Real(0, 1), "lr": range(3)}, r"space\['lr'\] is range\(0, 3\), which is not a variable"),
        ([Real(2, 2), Categorical(["only"])], "every variable of the space is constant"),
        ({"t": Real(1e9, 1e9 + 1)}, r"space\['t'\] = .*cannot be told apart in float32"),
    ],
)
def test_a_bad_space(contender, space, message):
    with pytest.raises(ValueError, match=message):
        contender.make(space)


@pytest.mark.parametrize(
    ("feature", "variable"),
    [("integers", Integer(0, 3)), ("integers", Ordinal([1, 2])), ("open bounds", Real(0))],
    ids=str,
)
def test_a_space_is_taken_or_another_strategy_is_named(contender, feature, variable):
    space = SPACE | {"v": variable}
    if feature in contender.has:
        assert contender.make(space).kernel.layout.n_variables == 4
    else:
        with pytest.raises(ValueError, match=r"space\['v'\].*use catcmawm"):
            contender.make(space)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"mean": {"x": [0, 1.5]}}, r"mean of space\['x'\] must lie in"),
        ({"mean": {"x": [0, 0, 0]}}, r"space\['x'\] must have shape \(2,\), but it has shape \(3,\)"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": {"x": [1, -1]}}, r"sigma of space\['x'\] must be positive"),
    ],
)
def test_a_bad_start(contender, start, message):
    strategy, _ = strategy_and_state(contender)
    with pytest.raises(ValueError, match=message):
        strategy.init(KEY, **start)

    def objective(params):
        pytest.fail("the search was traced before its start was checked")

    with pytest.raises(ValueError, match=message):
        evojit.minimize(objective, SPACE, max_evaluations=100, strategy=strategy, **start)


def test_values_of_a_wrong_shape(contender):
    strategy, state = strategy_and_state(contender)
    size = strategy.population_size
    for shape in [(), (size - 1,), (size + 1,), (size, 1), (1, size)]:
        with pytest.raises(ValueError, match="values must have shape") as error:
            jax.eval_shape(strategy.tell, state, np.zeros(shape))
        assert f"{(size,)}, but got shape {shape}" in str(error.value)


def test_constraints_that_are_missing_misshapen_or_unexpected(contender):
    plain, plain_state = strategy_and_state(contender)
    strategy = contender.make(SPACE, n_constraints=2)
    state, values = jax.eval_shape(strategy.init, KEY), np.zeros(strategy.population_size)
    with pytest.raises(ValueError, match="tell needs constraints="):
        jax.eval_shape(strategy.tell, state, values)
    with pytest.raises(ValueError, match=r"constraints must have shape \(\d+, 2\), but got shape \(\d+, 1\)"):
        jax.eval_shape(strategy.tell, state, values, values[:, None])
    with pytest.raises(ValueError, match="without n_constraints="):
        jax.eval_shape(plain.tell, plain_state, values, values[:, None])


@pytest.mark.parametrize(
    ("objective", "error", "message"),
    [
        (lambda p: jnp.stack(p["reals"]), ValueError, r"shape \(\), but got shape \(3,\)"),
        (lambda p: 1.0 if p["c"] else 0.0, TypeError, r"lax\.switch.*jit=False"),
    ],
)
def test_a_bad_objective(contender, bench_of, objective, error, message):
    strategy = bench_of(contender.name).awkward.strategy  # whose traces other tests need too
    with pytest.raises(error, match=message):
        evojit.run(strategy, objective, KEY, max_evaluations=100)


def test_a_budget_below_one_population(contender):
    strategy, _ = strategy_and_state(contender)
    with pytest.raises(ValueError, match=r"max_evaluations.*(below one population|at least 1)"):
        evojit.run(strategy, lambda p: p["x"][0], KEY, max_evaluations=strategy.population_size - 1)


@pytest.mark.parametrize("size", [2, 1, 0, -4, 2.5, True, "8"])
@pytest.mark.parametrize("name", [name for name, c in CONTENDERS.items() if "population_size" in c.has])
def test_a_population_that_cannot_work(name, size):
    with pytest.raises(ValueError, match="population_size must be a whole number of at least 3"):
        CONTENDERS[name].make(SPACE, population_size=size)


def test_values_of_any_real_type_leave_the_dtypes_alone(contender, bench_of):
    strategy = bench_of(contender.name).awkward.strategy
    state = jax.eval_shape(strategy.init, KEY)
    numbers = np.arange(strategy.population_size)
    for values in (numbers.tolist(), tuple(numbers / 2), numbers / 2, numbers, numbers.astype(np.float16)):
        assert jax.eval_shape(functools.partial(strategy.tell, values=values), state) == state


def test_the_type_of_the_values_or_of_the_key_does_not_change_the_search():
    strategy = evojit.catcma(Categorical(3, shape=2))
    numbers = np.arange(strategy.population_size)[::-1]

    def search(make_key, values):
        _, state = strategy.ask(make_key(1), strategy.init(make_key(0)))
        return [(leaf.dtype, leaf.tolist()) for leaf in jax.tree.leaves(strategy.tell(state, values))]

    expected = search(jax.random.key, jnp.asarray(numbers, jnp.float32))
    assert expected != search(jax.random.key, -numbers)
    for values in (numbers.tolist(), numbers.astype(np.float64), jnp.asarray(numbers)):
        assert search(jax.random.PRNGKey, values) == expected


WIDE = Real(-1, 1, shape=100_000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *[(functools.partial(f, WIDE), "diagonal") for f in (evojit.catcma, evojit.catcmawm, evojit.icatcma)],
        (lambda: evojit.icatcma([Real(shape=200), Categorical(2, shape=200)]), "diagonal"),
        (lambda: evojit.catmads(WIDE, 1000), "diagonal"),
        (lambda: evojit.catmads(SPACE, 10**9), "lower max_evaluations"),
        (lambda: evojit.catcma(SPACE, population_size=10**9), "lower population_size"),
        (lambda: evojit.catcma(SPACE, n_constraints=10**9), "limit"),
        (lambda: evojit.catmads(SPACE, 100, n_constraints=10**9), "limit"),
        (lambda: evojit.auto(SPACE, 100, n_constraints=10**9), "limit"),
        (lambda: evojit.auto(Real(shape=(10**5, 10**5)), 100), "the limit is 100,000,000"),
        (lambda: evojit.auto(Categorical(10**9), 100), "use an Integer"),
        (
            lambda: evojit.minimize(jnp.sum, Real(shape=900), max_evaluations=10**8, num_runs=10**7),
            "num_runs",
        ),
    ],
)
def test_what_is_too_large_is_refused_before_it_is_allocated(call, message):
    tracemalloc.start()  # which sees NumPy's arrays
    try:
        with pytest.raises(ValueError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 100 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("budget", [1000, 10**9])
def test_auto_takes_a_network_sized_space_in_linear_memory(budget):
    state = jax.eval_shape(evojit.auto(WIDE, budget).init, KEY)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 200 * WIDE.size
