import pickle

import jax
import jax.export
import numpy as np
import pytest

from evojit import problems

WITHOUT_DATA = [name for name in problems.names() if "path" not in problems.options(name)]


def test_every_name_builds_from_its_listed_defaults():
    assert len(problems.names()) == 12 + 32 + 1 + 5 + 14 + 7
    for name in WITHOUT_DATA:
        assert problems.get(name.upper(), **problems.options(name)) is problems.get(name)
        assert problems.get(name).name == name
    drawn = [name for name in problems.names() if "key" in problems.options(name)]
    assert drawn == ["f_i", "f_ii", "f_iii", "random_mixed"]


def test_equal_options_give_the_same_problem():
    problem = problems.get("sphere_com", n_continuous=3, bound=2)
    assert problems.get("sphere_com", bound=np.float32(2), n_continuous=3.0) is problem
    assert problems.get("sphere_com", n_continuous=4, bound=2) is not problem


def test_one_tied_size_sets_the_others():
    space = problems.get("mv_proximity", n_integer=2).space
    assert [variable.shape for variable in space.values()] == [(2,)] * 3


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sphere-com", {}, "did you mean 'sphere_com'"),
        ("cat_cstrs_3", {}, "did you mean 'cat-cstrs-3'"),
        ("sphere_com", {"n_continous": 3}, "did you mean 'n_continuous'"),
        ("cat-2", {"n_continuous": 3}, "takes none"),
        ("sphere_com", {"n_continuous": 10**12}, "n_continuous must be a whole number from 0 to 1,000,000"),
        ("cat-1", {"n_continuous": 10**400}, "whole number"),
        ("sphere_com", {"n_continuous": 2.5}, "whole number"),
        ("sphere_com", {"n_continuous": -1}, "whole number"),
        ("sphere_com", {"n_continuous": True}, "whole number"),
        ("sphere_com", {"n_continuous": "5"}, "whole number"),
        ("sphere_com", {"n_categories": 0}, "from 1 to"),
        ("sphere_com", {"n_categorical": 10**5, "n_categories": 10**5}, "exceeds the limit"),
        ("f_i", {"n_continuous": 10**5}, "exceeds the limit"),
        ("sphere_com", {"n_continuous": 0, "n_categorical": 0}, "at least one variable"),
        ("f_ii", {"n_categorical": 0}, "at least 1"),
        ("sphere_com", {"bound": 0}, "bound must be a positive"),
        ("f_ii", {"alpha": float("nan")}, "alpha must be a finite"),
        ("f_ii", {"tanh": "no"}, "True or False"),
        ("f_ii", {"n_categories": 3}, "binary"),
        ("mc_proximity", {"n_continuous": 3, "n_categorical": 4}, "n_continuous = n_categorical"),
        ("arylation", {}, "needs its table"),
        ("arylation", {"path": 3}, "path must be the path of a file"),
        ("cat-10", {"n_continuous": 1}, "at least 2"),
        ("random_mixed", {"n_continuous": 0, "n_integer": 0}, "n_continuous or n_integer of at least 1"),
        ("random_mixed", {"n_constraints": -1}, "n_constraints must be a whole number"),
        ("random_mixed", {"n_categories": 0}, "n_categories must be a whole number from 1"),
        ("random_mixed", {"n_categorical": 10**4, "n_categories": 10**3}, "n_categories=1,000 exceeds"),
        ("random_mixed", {"n_continuous": 1000, "n_constraints": 10**5}, "n_constraints=100,000 exceeds"),
    ],
)
def test_bad_requests_name_the_cause(name, options, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name, **options)


def test_bad_keys_and_traced_sizes():
    with pytest.raises(TypeError, match="one random key"):
        problems.get("f_ii", key=0)
    for key in (jax.random.key(0), jax.random.PRNGKey(0)):
        with pytest.raises((TypeError, ValueError), match="one random key"):
            problems.get("f_ii", key=jax.random.split(key))
    with pytest.raises(TypeError, match="not a traced one"):
        jax.eval_shape(lambda n: problems.get("sphere_com", n_continuous=n), 3)


def test_a_wrong_point_is_refused():
    objective = problems.get("cat-6").objective
    with pytest.raises(ValueError, match=r"'c' of shape \(2,\), but got shape \(1,\)"):
        objective({"x": [0, 0], "c": [0]})
    with pytest.raises(ValueError, match=r"keys \['c', 'x'\]"):
        objective({"x": [0, 0]})


@pytest.mark.parametrize("name", ["mc_proximity", "f_ii"])
def test_objectives_can_go_to_another_process(name):
    objective, point = problems.get(name).objective, {"x": [1.0] * 5, "c": [1] * 5}
    assert pickle.loads(pickle.dumps(objective))(point) == objective(point)


def test_every_objective_lowers_for_accelerators_without_64_bit_values():
    def everything(points):
        return [problems.get(name).objective(point) for name, point in points.items()]

    points = {
        name: {
            kind: jax.ShapeDtypeStruct(variable.shape, np.float32 if kind == "x" else np.int32)
            for kind, variable in problems.get(name).space.items()
        }
        for name in WITHOUT_DATA
    }
    exported = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(points)
    assert "f64>" not in exported.mlir_module()
