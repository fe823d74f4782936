"""Points as a table has them: flat, with gaps, rounded, and in NumPy's types."""

import math
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import evojit
from evojit import Categorical, Choice, Integer, Ordinal, Real
from evojit.space import Layout, Point
from evojit.space.points import checked_params, count_of

SPACE = {
    "model": {"depth": Integer(1, 9), "act": Categorical(["relu", None])},
    "value": Real(0, 1),
    "error": {"bound": Real(0, 1)},
    "opt": Choice({"a": {"n": Categorical([2, 1, 0])}, "b": {"w": Real(0, 1, shape=2), "x": Real(0, 1)}}),
}
POINTS = [
    {"model": {"depth": 3, "act": None}, "value": 0.5, "error": {"bound": 0.0}, "opt": branch}
    for branch in ({"choice": "a", "a": {"n": 0}}, {"choice": "b", "b": {"w": [0.1, 0.2], "x": 0.3}})
]
COLUMNS = {
    "model.depth": [3, 3],
    "model.act": [None, None],
    "params.value": [0.5, 0.5],
    "error.bound": [0.0, 0.0],
    "opt.choice": ["a", "b"],
    "opt.a.n": [0, None],
    "opt.b.w": [None, [0.1, 0.2]],
    "opt.b.x": [None, 0.3],
    "value": [7.0, 8.0],
    "constraints": [[1.0], [2.0]],
    "run": [0, 0],
    "trial": [0, 1],
    "status": ["done", "done"],
    "seconds": [1.0, 1.0],
    "error": [None, None],
    "info.f1": [0.5, None],
}


def read_back(space, given):
    return evojit.labels(space, checked_params(Layout(space), given, "the point"))


@pytest.mark.parametrize("index", [0, 1])
@pytest.mark.parametrize(
    "row",
    [
        lambda index: {name: cells[index] for name, cells in COLUMNS.items()},
        lambda index: pd.DataFrame(COLUMNS).iloc[index],
        lambda index: dict(pd.DataFrame(COLUMNS).convert_dtypes().iloc[index]),
        lambda index: pd.DataFrame(COLUMNS).fillna({"model.act": np.nan}).to_dict("records")[index],
        lambda index: POINTS[index] | {"run": 0},
        lambda index: pd.Series(POINTS[index]),
    ],
)
def test_a_row_of_trials_is_a_point(row, index):
    assert read_back(SPACE, row(index)) == POINTS[index]


@pytest.mark.parametrize("table", [COLUMNS, pd.DataFrame(COLUMNS), pd.DataFrame(COLUMNS).convert_dtypes()])
def test_columns_of_trials_are_several_points(table):
    layout = Layout(SPACE)
    params = checked_params(layout, table, "params", (count_of(layout, table, "params"),))
    assert [evojit.labels(SPACE, jax.tree.map(lambda x, i=i: x[i], params)) for i in (0, 1)] == POINTS


@pytest.mark.parametrize("gap", [None, np.nan, np.float32("nan"), pd.NA])
def test_a_gap_is_accepted_only_in_a_branch_that_was_not_chosen(gap):
    for branch in (gap, {"w": gap, "x": gap}):
        assert read_back(SPACE["opt"], POINTS[0]["opt"] | {"b": branch}) == POINTS[0]["opt"]
        with pytest.raises(ValueError, match=r"space\['b'\]\['w'\]"):
            read_back(SPACE["opt"], {"choice": "b", "b": branch})


@pytest.mark.parametrize("key", ["model.width", "values", "params.other"])
def test_an_unknown_key_is_an_error(key):
    for given in (POINTS[0] | {key: 1}, pd.DataFrame(COLUMNS | {key: 1}).iloc[0]):
        with pytest.raises(ValueError, match=f"has the key '{key}'"):
            read_back(SPACE, given)


@pytest.mark.parametrize(
    ("space", "given", "point"),
    [
        (Real(), {"params": 2.0, "value": 1.0}, 2.0),
        ((Real(), Real()), {"1": 3.0, "0": 2.0}, (2.0, 3.0)),
        ((Real(), Real()), pd.Series([2.0, 3.0]), (2.0, 3.0)),
        (Real(shape=2), pd.Series({"a": 2.0, "b": 3.0}), [2.0, 3.0]),
        (Categorical([1, {"params": 1}]), {"params": 1}, {"params": 1}),
    ],
)
def test_a_space_that_is_no_dict_has_rows_too(space, given, point):
    assert read_back(space, given) == point


@pytest.mark.parametrize(
    ("variable", "given", "value"),
    [
        (Real(1e-3, 10, log=True), math.exp(math.log(10)), 10.0),
        (Real(1e-300, 1e300, log=True), 1e300 * (1 + 1e-13), 1e300),
        (Real(1e-3, 10, log=True), np.nextafter(np.float32(10), np.float32(11)), 10.0),
        (Real(0, 1), 0.3 - 0.1 - 0.2, 0.0),
        (Real(0, 2 / 3), 0.666666666666667, 2 / 3),
        (Real(0, 1, step=0.1), 0.1 + 0.2, 0.3),
        (Ordinal([0.1, 0.2, 0.3]), 0.1 + 0.2, 0.3),
        (Ordinal([0, 0.1]), 0.1 + 0.2 - 0.3, 0.0),
        (Categorical([0.1, 0.3, "auto"]), 0.1 + 0.2, 0.3),
        (Categorical([0.1, 0.3, "auto"]), np.float32(0.3), 0.3),
        (Categorical([(1, 2), (3,)]), [3], (3,)),
        (Integer(0, 9), 3.0, 3),
        (Integer(1, 9, step=2), math.sqrt(3) ** 2, 3),
        (Categorical(4), 3.0, 3),
    ],
)
def test_rounding_is_snapped_away(variable, given, value):
    assert repr(read_back(variable, given)) == repr(value)


@pytest.mark.parametrize(
    ("variable", "given"),
    [
        (Real(1e-3, 10, log=True), 10.000001),
        (Real(1e-30, 1, log=True), 0.0),
        (Real(0, 1), -1e-9),
        (Real(1e15, 1e15 + 10), 1e15 + 11),
        (Real(), np.inf),
        (Ordinal([1e-20, 1e-10, 1]), 2e-20),
        (Ordinal([0.1, 0.3]), 0.3000001),
        (Categorical([0.1, 0.3]), 0.3000001),
        (Integer(0, 9), 3.000001),
        (Integer(0, 2**50), 1e14 + 0.5),
        (Integer(1, 9, step=2), 4.0),
    ],
)
def test_what_is_really_outside_is_an_error(variable, given):
    with pytest.raises(ValueError, match=r"is no (value|label) of"):
        read_back(variable, given)


@pytest.mark.parametrize(
    ("labels", "number", "label"),
    [
        ([True, False], np.int64(1), True),
        ([True, False], np.uint8(0), False),
        (["auto", False, True], np.int64(1), True),
        (["1", "0"], np.int64(1), "1"),
        ([1, 0], np.int64(1), 1),
    ],
)
def test_a_number_from_a_table_is_the_label_that_it_spells(labels, number, label):
    space = {"c": Categorical(labels)}
    with pytest.warns(UserWarning, match="read as a label"):
        assert read_back(space, {"c": number})["c"] is label
    with warnings.catch_warnings(action="error"):
        for row in ({"c": number, "value": 0.0}, pd.Series({"c": number}), {"c": float(number)}):
            assert read_back(space, row)["c"] is label


def test_leaves_of_params_stay_indices_but_never_silently_if_a_table_could_give_them():
    flag = Categorical([True, False])
    for leaf in (np.array(1), np.int32(1)):
        with pytest.warns(UserWarning, match="read as an index"):
            assert read_back(flag, leaf) is False
    with pytest.warns(UserWarning, match="read as an index"):
        assert checked_params(Layout(flag), np.int64([1, 0]), "params", (2,)).tolist() == [1, 0]
    with warnings.catch_warnings(action="error"):
        assert checked_params(Layout(flag), np.int32([1, 0]), "params", (2,)).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (np.int32(-22), [1, 16, 0.0, ["a", "a"], [0, 0]]),
        (np.int32(99), [5, 64, 0.5, ["c", "c"], [1, 3]]),
        (np.float32(0.9), [3, 32, 0.25, ["b", "b"], [1, 1]]),
    ],
)
def test_an_index_off_its_grid_gives_a_point_within_the_space(index, expected):
    space = [
        Integer(1, 6, step=2),
        Ordinal([16, 32, 64]),
        Real(0, 0.5, step=0.25),
        Categorical(["a", "b", "c"], shape=2),
        Categorical(sizes=[2, 4]),
    ]
    point = Point(np.zeros(0), np.full(3, index), np.full(4, index))
    assert evojit.labels(space, jax.jit(Layout(space).to_params)(point)) == expected
