import collections

import flax
import jax
import numpy as np
import pandas as pd
import pytest

from evojit import Categorical, Integer, Ordinal, Real
from evojit.space import Layout, default_start, resolve_start

Pair = collections.namedtuple("Pair", "second first")

LAYOUT = Layout(
    {
        "act": Categorical(["relu", "tanh"]),
        "batch": Ordinal([16, 32, 64]),
        "depth": Integer(0, 10, step=3),
        "ops": Categorical(sizes=[3, 1, 4]),
        "rate": Real(1e-4, 1, log=True),
        "units": Integer(1, 100, log=True),
        "w": Real([-2, 5, -np.inf], [8, 5, np.inf]),
    }
)
MEAN = {"act": 1, "batch": 48, "depth": 6, "ops": [2, 0, 0], "rate": 0.1, "units": 10, "w": [8, 5, -3]}
SIGMA = {"batch": 12, "depth": 6, "rate": 2, "units": 0.5, "w": [1, 2, 3]}


def assert_fields(start, **expected):
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(start, name), value, rtol=1e-6, err_msg=name)


def test_the_default_is_the_centre_with_three_tenths_of_the_range():
    assert_fields(
        default_start(LAYOUT),
        x=[np.log(1e-2), 3, 0],
        x_deviation=[0.3 * np.log(1e4), 3, 1],
        z=[1, 1.5, np.log(np.sqrt(0.5 * 100.5) / 100)],
        z_deviation=[0.9, 1.2, 0.3 * np.log(201)],
        probabilities=[[1 / 2, 1 / 2, 0, 0], [1 / 3, 1 / 3, 1 / 3, 0], [1 / 4] * 4],
        has_mean=False,
    )


def test_a_variable_with_one_bound_starts_inside_it():
    start = default_start(Layout([Real(0), Real(-5), Real(high=-1000), Real(1e-5, log=True)]))
    assert_fields(start, x=[1, 0, -1100, 0], x_deviation=[1, 1, 100, 1])


@pytest.mark.parametrize("is_traced", [False, True])
def test_mean_and_sigma_are_in_the_users_units(is_traced, precision):
    def resolve(mean, sigma):
        return resolve_start(LAYOUT, mean, sigma)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        start = (jax.jit(resolve) if is_traced else resolve)(MEAN, SIGMA)
    assert_fields(
        start,
        x=[np.log(0.1), 8, -3],
        x_deviation=[2, 1, 3],
        z=[1.5, 2, np.log(0.1)],
        z_deviation=[0.5, 2, 0.5],
        probabilities=[[1 / 4, 3 / 4, 0, 0], [1 / 6, 1 / 6, 2 / 3, 0], [5 / 8, 1 / 8, 1 / 8, 1 / 8]],
        has_mean=True,
    )
    assert [field.dtype.name for field in start] == [precision] * 5 + ["bool"]


def test_sigma_may_be_a_prefix_of_the_space():
    net = {"layers": [Real(shape=2), Real()], "kind": Categorical(2), "width": Integer(0, 90, step=10)}
    layout = Layout({"net": net, "other": Real()})
    assert_fields(resolve_start(layout, sigma={"net": 5}), x_deviation=[5, 5, 5, 1], z_deviation=[0.5])
    traced = jax.jit(lambda sigma: resolve_start(layout, sigma={"net": {"layers": sigma}, "other": 2}))(3.0)
    assert_fields(traced, x_deviation=[3, 3, 3, 2], z_deviation=[3])
    with pytest.raises(ValueError, match=r"sigma of space\['net'\]\['layers'\]\[0\] must be positive"):
        resolve_start(layout, sigma={"net": -1})


def test_what_is_left_out_keeps_its_default_and_one_sigma_serves_all():
    start, default = resolve_start(LAYOUT, {"w": 5, "rate": None}, sigma=3), default_start(LAYOUT)
    assert_fields(
        start, x=[np.log(1e-2), 5, 5], z=default.z, x_deviation=[3, 3, 3], z_deviation=[1 / 8, 1, 3]
    )
    assert_fields(resolve_start(LAYOUT, {"w": None}), **default._asdict())


def test_traced_and_concrete_parts_mix_under_vmap():
    starts = jax.jit(jax.vmap(lambda rate: resolve_start(LAYOUT, {"rate": rate, "w": 5, "act": "tanh"})))
    assert_fields(starts(np.array([0.1, 7.0])), x=[[np.log(0.1), 5, 5], [0, 5, 5]])  # 7 is clipped


def test_a_concrete_start_compiles_nothing(caplog):
    layout = Layout(
        {"c": Categorical(7, shape=11), "x": Real(shape=13), "z": Integer(1, 9, log=True, shape=17)}
    )
    with jax.log_compiles():
        resolve_start(layout, {"c": 3, "x": jax.device_put(np.ones(13)), "z": 2}, 0.5)
        resolve_start(layout, probabilities={"c": [1] * 7})
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("space", "mean"),
    [
        (Real(shape=2), (1, 2)),
        ([Real(), Real()], np.array([1, 2])),
        ((Real(), {"a": Real()}), [1, {"a": 2}]),
        (Pair(Real(), Real()), Pair(1, 2)),
        (Pair(Real(), Real()), {"first": 2, "second": 1}),
        (collections.OrderedDict(b=Real(), a=Real()), {"a": 2, "b": 1}),
        (flax.core.freeze({"a": {"k": Real()}, "b": Real()}), {"b": 2, "a": flax.core.freeze({"k": 1})}),
    ],
)
def test_a_mean_finds_its_variables_in_any_container(space, mean):
    assert_fields(resolve_start(Layout(space), mean), x=[1, 2])


@pytest.mark.parametrize(
    ("variable", "mean", "indices"),
    [
        (Categorical(["a", "b", "c"]), "c", [2]),
        (Categorical(["a", "b", "c"], shape=2), np.array(["c", "a"]), [2, 0]),
        (Categorical(["a", "b", "c"], shape=2), "b", [1, 1]),
        (Categorical([(1, 2), (3, 4)]), (3, 4), [1]),
        (Categorical([2, 1, 0]), 0, [2]),
        (Categorical([2, 1, 0]), jax.numpy.int32(0), [0]),
        (Categorical([True, False]), False, [1]),
    ],
)
def test_a_python_value_is_a_label_and_an_array_is_an_index(variable, mean, indices):
    assert np.argmax(np.asarray(resolve_start(Layout(variable), mean).probabilities), 1).tolist() == indices


def test_probabilities_are_normalised_and_take_the_place_of_a_mean():
    start = resolve_start(LAYOUT, {"act": "relu"}, probabilities={"act": {"tanh": 2}, "ops": [1, 1, 2, 4]})
    assert_fields(start, probabilities=[[0, 1, 0, 0], [1 / 4, 1 / 4, 1 / 2, 0], [1 / 8, 1 / 8, 1 / 4, 1 / 2]])


def test_traced_probabilities_without_weight_become_uniform():
    layout = Layout(Categorical(2, shape=2))
    start = jax.jit(lambda table: resolve_start(layout, probabilities=table))(np.array([[1, 3], [0, -1]]))
    assert_fields(start, probabilities=[[0.25, 0.75], [0.5, 0.5]])


def test_a_float32_mean_on_a_bound_is_inside():
    assert_fields(resolve_start(Layout(Real(0, 0.1)), np.float32(0.1)), x=[0.1])


def test_the_default_deviation_is_not_lost_in_the_rounding_of_a_large_mean():
    start = jax.device_get(resolve_start(Layout(Real()), 1e12))
    assert start.x_deviation[0] > 100 * np.spacing(start.x[0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mean": {"rate": 2}}, r"mean of space\['rate'\] must lie in Real\(low=0.0001.*but it is 2"),
        ({"mean": {"w": [0, 5, np.nan]}}, "but it is nan"),
        ({"mean": {"w": [0, 5, np.inf]}}, "but it is inf"),
        ({"mean": {"depth": -1}}, r"must lie in Integer\(0, 10, step=3\)"),
        ({"mean": {"batch": 128}}, "must lie in Ordinal"),
        ({"mean": {"w": [0, 5]}}, r"must have shape \(3,\), but it has shape \(2,\)"),
        ({"mean": {"w": [5]}}, r"must have shape \(3,\), but it has shape \(1,\)"),
        ({"mean": {"rate": "fast"}}, "must be numeric"),
        ({"mean": {"rat": 0.1}}, "mean has the key 'rat', but the space has only .*'rate'"),
        ({"mean": np.zeros(7)}, "mean must be a dict"),
        ({"mean": {"act": "gelu"}}, r"a label or an index of Categorical\(\['relu', 'tanh'\]\).*'gelu'"),
        ({"mean": {"ops": [0, 1, 0]}}, "a label or an index"),
        ({"mean": {"act": 0.5}}, "a label or an index"),
        *[({"sigma": bad}, "sigma must be positive") for bad in (0, -1, np.nan, np.inf, 1e-60)],
        ({"sigma": {"w": [1, 1, 0]}}, r"sigma of space\['w'\] must be positive"),
        ({"sigma": {"w": [1, 1]}}, r"must have shape \(3,\)"),
        ({"probabilities": {"rate": [1]}}, "for categorical variables"),
        ({"probabilities": {"act": [1, 1, 1]}}, r"must have shape \(2,\)"),
        ({"probabilities": {"act": 0.5}}, "must be 2 numbers or a dict"),
        ({"probabilities": {"act": ["relu", "tanh"]}}, "must be numeric"),
        ({"probabilities": {"act": [2, -1]}}, "finite and >= 0"),
        ({"probabilities": {"act": [0, 0]}}, "sum of the probabilities"),
        ({"probabilities": {"act": {"gelu": 1}}}, "name 'gelu'"),
    ],
)
def test_a_bad_concrete_start_is_named_even_under_jit(given, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: resolve_start(LAYOUT, **given))


@pytest.mark.parametrize(
    ("space", "mean", "message"),
    [
        ([Real(), Real()], [1, 2, 3], "must have 2 entries"),
        ([Real(), Real()], {"a": 1, "b": 2}, "but it is a dict"),
        (Integer(10**9, 10**9 + 5), 10**9 + 20, "must lie in"),
    ],
)
def test_a_mean_that_nearly_fits_is_refused(space, mean, message):
    with pytest.raises(ValueError, match=message):
        resolve_start(Layout(space), mean)


@pytest.mark.parametrize(
    ("labels", "series", "expected"),
    [
        (["a", "b", "c"], pd.Series(["c", "c", "c", "a"]).value_counts(), [0.25, 0, 0.75]),
        (3, pd.Series([2, 2, 2, 0]).value_counts(), [0.25, 0, 0.75]),
        ([2, 1, 0], pd.Series([3, 0, 1]), [0.75, 0, 0.25]),
    ],
)
def test_a_series_of_probabilities_is_read_by_its_labels_if_it_has_any(labels, series, expected):
    start = resolve_start(Layout(Categorical(labels)), probabilities=series)
    assert start.probabilities[0].tolist() == expected
