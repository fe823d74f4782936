"""A space in JSON values, and the sentence on how two spaces differ."""

import functools
import json
import warnings

import numpy as np
import pytest

from evojit import Categorical, Choice, Integer, Ordinal, Real
from evojit.space import Layout
from evojit.space.description import (
    describe,
    difference,
    readable,
    stored_labels,
    variable_names,
    warn_of_nameless_labels,
)


def stored(space):
    return json.loads(json.dumps(describe(Layout(space))))


class Model:
    def __init__(self, depth):
        self.depth = depth


def scaled(factor):
    return lambda x: factor * x


def test_every_kind_of_variable_is_described():
    space = {
        "lr": Real(1e-3, [1, 2], log=True),
        "net": [Integer(0, 9, step=2), Ordinal([4, 1]), Categorical(sizes=[2, 3])],
        "opt": Choice({"sgd": {"m": Real(0, 1, step=0.5)}, "sign": {}}),
    }
    when = {"opt.choice": "sgd"}
    assert stored(space) == [
        {"name": "lr", "kind": "Real", "low": 1e-3, "high": [1, 2], "log": True, "shape": [2]},
        {"name": "net.0", "kind": "Integer", "low": 0, "high": 8, "step": 2},
        {"name": "net.1", "kind": "Ordinal", "values": [1, 4]},
        {"name": "net.2", "kind": "Categorical", "sizes": [2, 3], "shape": [2]},
        {"name": "opt.choice", "kind": "Selector", "labels": ["sgd", "sign"]},
        {"name": "opt.sgd.m", "kind": "Real", "low": 0, "high": 1, "step": 0.5, "when": when},
    ]


def test_no_two_variables_have_one_name():
    assert variable_names(Layout(Real())) == ["params"]
    assert variable_names(Layout({"a": {"b": Real()}, "a.b": Real()})) == ["a.b", "params.a.b"]


def test_literals_are_read_back_and_objects_become_text():
    literals = ["a", 1, 1.0, True, None, (64, "b"), [1, (2,)], {"object": 1}, b"c", 1j]
    objects = [scaled(1), scaled(2), {"b", "a"}, (np.tanh,)]
    shown = readable(json.loads(json.dumps(stored_labels(literals + objects))))
    assert repr(shown[: len(literals)]) == repr(literals)
    function = "<function scaled.<locals>.<lambda>>"
    assert shown[len(literals) :] == [function, f"{function} #2", "{'a', 'b'}", "(<ufunc 'tanh'>,)"]


@pytest.mark.parametrize(
    ("before", "now", "sentence"),
    [
        (Real(0, 1), Real(0, 2), "is Real(high=1.0), but here it is Real(high=2.0)"),
        (Real(1, 2), Real(1, 2, log=True), "is Real(), but here it is Real(log=True)"),
        (Real(0, 1), Integer(0, 1), "but here it is Integer("),
        (Ordinal([1, 2]), Ordinal([1.0, 2.0]), "values=[1.0, 2.0]"),
        (Categorical([1, 2]), Categorical([True, 2]), "labels=[True, 2]"),
        (Categorical([(1,), 2]), Categorical([2, (1,)]), "labels=[2, (1,)]"),
        (Categorical(range(999)), Categorical(range(998)), "...)"),
        ({"y": Real()}, Real(), "it has no variable 'x'"),
        ({"y": Real(), "z": Real()}, {"y": Real()}, "it has the variable 'x.z'"),
        (Choice({"a": {}}), Choice({"a": {}, "b": {}}), "here it is Choice(labels=['a', 'b'])"),
    ],
)
def test_a_difference_is_named(before, now, sentence):
    assert sentence in difference(stored({"x": before}), describe(Layout({"x": now})))
    assert difference(stored({"x": before}), describe(Layout({"x": before}))) is None


def test_open_bounds_and_a_label_nan_are_no_difference():
    space = {"x": Real(), "c": Categorical([float("nan"), 1])}
    assert difference(stored(space), describe(Layout(space))) is None


@pytest.mark.parametrize(
    "make",
    [
        lambda: [lambda x: x + 1, lambda x: x * 2],
        lambda: [scaled(1), scaled(2)],
        lambda: [Model(1), Model(2)],
        lambda: [Model(np.zeros(2000)), Model(np.eye(1, 2000, 1000)[0])],
        lambda: [functools.partial(scaled(1), 0), functools.partial(scaled(2), 0)],
    ],
)
def test_labels_that_print_alike_are_noticed_in_another_order(make):
    before = stored(Categorical(make()))
    assert difference(before, stored(Categorical(make()))) is None
    assert "another order" in difference(before, stored(Categorical(make()[::-1])))
    with pytest.warns(UserWarning, match="dict of names"):
        warn_of_nameless_labels(Layout(Categorical(make())))


def test_labels_with_names_of_their_own_get_no_warning():
    with warnings.catch_warnings(action="error"):
        warn_of_nameless_labels(Layout([Real(), Categorical([np.tanh, scaled, "1", 1])]))


def test_a_label_whose_code_cannot_be_looked_into_is_still_described():
    def make():
        labels = [lambda: later, lambda: later + 1]
        description = stored(Categorical(labels))
        later = 0
        return description

    assert len(set(make()[0]["digests"])) == 2
