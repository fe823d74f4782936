"""Choice as a part of a space: its forms, its errors, and which variables are active."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit import Categorical, Choice, Integer, Real
from evojit.running.host.points import Codec
from evojit.space import Layout, resolve_start
from evojit.space.points import checked_params

# Written out of alphabetical order, in which a dict's leaves come.
TREE = {
    "n": Integer(0, 1),
    "m": Choice(
        {
            "z": {"k": Integer(1, 3), "inner": Choice({"q": Categorical(["u", "v"]), "p": {}})},
            "a": {},
            "lone": Choice({"only": Integer(0, 1, shape=2)}),
        }
    ),
}


def every_point():
    inner = [{"choice": "q", "q": "u"}, {"choice": "q", "q": "v"}, {"choice": "p", "p": {}}]
    models = [{"choice": "z", "z": {"k": k, "inner": own}} for k in (1, 2, 3) for own in inner]
    models.append({"choice": "a", "a": {}})
    pairs = itertools.product((0, 1), repeat=2)
    models += [{"choice": "lone", "lone": {"choice": "only", "only": list(pair)}} for pair in pairs]
    return [{"m": model, "n": n} for model in models for n in (0, 1)]


def test_labels_and_params_are_inverse_and_the_index_is_in_the_order_written():
    layout = Layout(TREE)
    for point in every_point():
        params = checked_params(layout, point, "point")
        assert params["m"].keys() == {"choice", "z", "a", "lone"}
        assert params["m"]["choice"] == ["z", "a", "lone"].index(point["m"]["choice"])
        assert evojit.labels(TREE, params) == point


def test_the_listing_has_each_distinct_point_once():
    layout, expected = Layout(TREE), every_point()
    codec = Codec(layout)
    listed = [codec.labels(codec.listing()(number)) for number in range(layout.n_points)]
    assert len(listed) == len(expected) and all(point in listed for point in expected)
    numbers = list(range(len(expected)))
    assert [layout.branches.number_of(layout.branches.numbered(number)) for number in numbers] == numbers


def test_a_variable_is_active_if_and_only_if_changing_it_changes_the_point():
    layout = Layout(TREE)
    codec, counts = Codec(layout), np.append(layout.grids.count, layout.sizes)
    digits = np.random.default_rng(0).integers(counts, size=(20, counts.size))

    def encoded(rows):
        points = evojit.space.Point(jnp.zeros((len(rows), 0)), *np.split(rows, [layout.n_integer], axis=1))
        return codec.encode(jax.vmap(layout.to_params)(points), len(rows))

    active = layout.branches.active(digits[:, layout.n_integer :])
    for variable, step in enumerate(np.eye(counts.size, dtype=int)):
        differs = [a != b for a, b in zip(encoded(digits), encoded((digits + step) % counts), strict=True)]
        assert differs == active[:, variable].tolist()


def test_a_branch_starts_with_a_chance_in_proportion_to_its_variables():
    layout = Layout(Choice({"none": {}, "three": Real(0, 1, shape=3)}))
    np.testing.assert_allclose(resolve_start(layout).probabilities, [[0.2, 0.8]])
    start = resolve_start(layout, mean={"choice": "none", "none": {}})
    np.testing.assert_allclose(start.probabilities, [[0.6, 0.4]])


def test_a_choice_is_not_the_dict_that_it_looks_like():
    choice, plain = (
        Choice({"a": Real(0, 1), "b": {}}),
        {"choice": Categorical(["a", "b"]), "a": Real(0, 1), "b": {}},
    )
    assert Layout(choice) != Layout(plain) and Layout(choice).fingerprint() != Layout(plain).fingerprint()
    assert Layout(plain).branches is None and Layout(Layout(choice).space) == Layout(choice)


@pytest.mark.parametrize(
    ("branches", "message"),
    [({}, "no branches"), ({"choice": {}}, "cannot be named"), (["a"], "takes a dict"), ({1: {}}, "strings")],
)
def test_a_bad_choice_is_refused(branches, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Choice(branches)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"choice": "b"}, r"'b' is no label of space\['m'\]\['choice'\] = a Choice of \['z', 'a', 'lone'\]"),
        ({"choice": "a", "b": {}}, "has the key 'b'"),
        ({"a": {}}, r"lacks space\['m'\]\['choice'\]"),
        ({"choice": "z", "z": {"k": 1, "inner": {"choice": "q"}}}, r"lacks .*\['inner'\]\['q'\]"),
        ("a", "must be a dict"),
    ],
)
def test_a_bad_point_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        checked_params(Layout(TREE), {"n": 0, "m": model}, "the point")
