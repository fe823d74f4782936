import collections

import jax
import numpy as np
import pytest

from evojit import Categorical, Integer, Ordinal, Real, labels, space_like


def test_labels_are_plain_python_values():
    space = {
        "act": Categorical(["relu", (1, 2), None], shape=(2, 2)),
        "ops": Categorical(sizes=[3, 5]),
        "rest": (Real(), Real(0.1, 0.1), Integer(0, 9), Ordinal([0.1, 0.3], shape=2), Ordinal([16, 32])),
    }
    params = {
        "act": np.int32([[0, 1], [2, 0]]),
        "ops": np.int32([2, 4]),
        "rest": (np.float32(0.5), np.float32(0.1), np.int32(7), np.float32([0.3, 0.1]), np.int32(32)),
    }
    expected = {
        "act": [["relu", (1, 2)], [None, "relu"]],
        "ops": [2, 4],
        "rest": (0.5, 0.1, 7, [0.3, 0.1], 32),
    }
    assert repr(labels(space, jax.device_put(params))) == repr(expected)


def test_a_label_is_the_very_object_unless_it_is_a_plain_container():
    choices = [np.tanh, np.ones(2), collections.OrderedDict(depth=2), (1, np.sin)]
    assert all(labels(Categorical(choices), i) is choice for i, choice in enumerate(choices))


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (lambda: [1, 2], list.pop),
        (lambda: {"depth": 2}, dict.clear),
        (lambda: {1, 2}, set.pop),
        (lambda: ("mlp", {"widths": [64]}), lambda label: label[1]["widths"].append(1)),
    ],
)
def test_changing_a_container_changes_no_label(make, change):
    given = make()
    space = Categorical([given, None], shape=2)
    change(given)
    first, second = labels(space, [0, 0])
    change(first)
    assert second == make()
    assert labels(space, [0, 1]) == [make(), None]


def test_an_object_in_a_copied_container_stays_the_same():
    model = object()
    given = [{"model": model}]
    given.append(given)
    label = labels(Categorical([given]), 0)
    assert label[0] is not given[0]
    assert label[0]["model"] is model
    assert label[1] is label


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"c": np.zeros(8, int)}, r"one point: space\['c'\] has shape \(\), but got shape \(8,\)"),
        ({"d": 0}, "structure of the space"),
        ({"c": 2}, "no category index"),
        ({"c": -1}, "no category index"),
        ({"c": 0.5}, "no category index"),
    ],
)
def test_what_is_no_point_of_the_space_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        labels({"c": Categorical(["a", "b"])}, params)


def test_space_like_takes_arrays_numbers_and_shapes():
    params = {"dense": {"kernel": jax.ShapeDtypeStruct((2, 3), "float32"), "bias": np.ones(3)}, "gain": [2.0]}
    assert space_like(params, -1, 1) == {
        "dense": {"kernel": Real(-1, 1, shape=(2, 3)), "bias": Real(-1, 1, shape=3)},
        "gain": [Real(-1, 1)],
    }
    assert space_like(np.ones(4)) == Real(shape=4)
