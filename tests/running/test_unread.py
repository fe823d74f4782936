"""The warning for variables that a traced objective never reads."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import evojit
from evojit._jax.dependence import inputs_read

from . import toy

KEY = jax.random.key(0)
SPACE = {"lr": evojit.Real(), "opt": evojit.Categorical(["sgd", "adam"]), "decay": evojit.Real()}


def compares_with_a_label(params):
    return params["lr"] ** 2 + (params["opt"] == "adam")


def warnings_of(objective, space=SPACE, **options):
    """Those of `run`, which is traced here and not compiled."""
    strategy = toy.local_search(space, n_constraints=options.pop("n_constraints", 0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        jax.eval_shape(lambda key: evojit.run(strategy, objective, key, max_evaluations=8, **options), KEY)
    return caught


def test_minimize_warns_once_in_each_call_and_explains_indices():
    for is_first in (True, False):
        with toy.compilations() as compiled, pytest.warns(UserWarning) as caught:
            evojit.minimize(
                compares_with_a_label, SPACE, max_evaluations=8, strategy=toy.local_search, maximize=True
            )
        (warning,) = caught
        assert "never reads space['decay'], space['opt']," in str(warning.message)
        assert "space['opt'] is 0 for 'sgd', 1 for 'adam'" in str(warning.message)
        assert warning.filename == __file__
        assert is_first or not compiled


def test_run_and_trace_warn_once_at_the_user_s_line():
    (warning,) = warnings_of(jax.jit(compares_with_a_label))
    assert "never reads space['decay'], space['opt']," in str(warning.message)
    assert warning.filename == __file__
    strategy = toy.local_search(SPACE)
    with pytest.warns(UserWarning, match="never reads"):
        jax.eval_shape(lambda key: evojit.trace(strategy, compares_with_a_label, key, generations=2), KEY)


def test_a_number_gets_no_word_of_indices_and_many_names_are_counted():
    (warning,) = warnings_of(lambda x: x[0], [evojit.Real()] * 13)
    assert "space[1], space[2]" in str(warning.message)
    assert "space[10] and 2 more" in str(warning.message)
    assert "index" not in str(warning.message)


def test_a_choice_that_is_compared_with_a_name_is_named():
    space = evojit.Choice({"a": {"x": evojit.Real()}, "b": {"y": evojit.Real()}})
    (warning,) = warnings_of(lambda p: p["a"]["x"] if p["choice"] == "a" else p["b"]["y"], space)
    assert "never reads space['a']['x'], space['choice']," in str(warning.message)
    assert "0 for 'a', 1 for 'b'" in str(warning.message)


def test_constants_and_what_only_a_constraint_reads_get_no_warning():
    constants = {"one": evojit.Categorical(["only"]), "two": evojit.Real(2, 2), "three": evojit.Integer(3, 3)}

    def objective(params, key):
        return params["lr"] + jax.random.normal(key), [params["decay"] * params["opt"]]

    assert warnings_of(objective, SPACE | constants, n_constraints=1, stochastic=True) == []


def test_inside_shard_map_where_the_objective_is_traced_twice_it_warns_once():
    strategy = toy.local_search(SPACE)

    def search(keys, data):
        def objective(params):
            return jax.lax.scan(lambda total, one: (total + one, None), params["lr"], data)[0]

        return evojit.run(strategy, objective, keys[0], max_evaluations=8).best_value[None]

    spec = PartitionSpec("runs")
    sharded = jax.shard_map(
        search, mesh=Mesh(np.array(jax.devices()), ("runs",)), in_specs=spec, out_specs=spec
    )
    with pytest.warns(UserWarning, match="never reads") as caught:
        jax.eval_shape(sharded, np.zeros((2, 2), np.uint32), np.ones(4, np.float32))
    assert len(caught) == 1


@jax.custom_jvp
def first_of(a, b):
    return a


first_of.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def with_a_printed_input(a, b):
    jax.debug.print("{}", b)
    return a


READS = {
    "returned": (lambda a, b: b, [False, True]),
    "only its shape": (lambda a, b: a + jnp.zeros_like(b), [True, False]),
    "computed and dropped": (lambda a, b: (jnp.sin(b), a)[1], [True, False]),
    "nested jit": (jax.jit(lambda a, b: jax.jit(lambda x, y: -y)(b, a)), [True, False]),
    "a dropped output of jit": (lambda a, b: jax.jit(lambda x, y: (-x, -y))(a, b)[0], [True, False]),
    "checkpoint": (jax.checkpoint(lambda a, b: -a), [True, False]),
    "custom_jvp": (first_of, [True, False]),
    "a condition": (lambda a, b: jax.lax.cond(a > 0, lambda: 1.0, lambda: 2.0), [True, False]),
    "one branch": (lambda a, b: jax.lax.cond(a > 0, lambda: b, lambda: 2.0), [True, True]),
    "no branch": (lambda a, b: jax.lax.switch(1, [lambda x, y: x, lambda x, y: -x], a, b), [True, False]),
    "scan": (lambda a, b: jax.lax.scan(lambda x, _: (x * b, None), a, length=2)[0], [True, True]),
    "a later round": (lambda a, b: jax.lax.fori_loop(0, 2, lambda _, x: x[::-1], (a, b))[0], [True, True]),
    "a loop's end": (lambda a, b: jax.lax.while_loop(lambda x: x < b, lambda x: x + 1, a), [True, True]),
    "a callback": (lambda a, b: jax.pure_callback(np.add, a, a, b), [True, True]),
    "a side effect": (jax.jit(with_a_printed_input), [True, True]),
}


@pytest.mark.parametrize("name", READS)
def test_which_inputs_a_function_reads(name):
    function, expected = READS[name]
    assert inputs_read(jax.make_jaxpr(function)(1.0, 2.0)) == expected
