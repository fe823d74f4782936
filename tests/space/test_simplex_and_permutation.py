"""Simplex and Permutation, whose elements mean something only together."""

import itertools
import math

import jax
import numpy as np
import pandas as pd
import pytest

import evojit
from evojit.space import Layout, Point, permutation, resolve_start
from evojit.space.points import checked_params
from evojit.space.start import resolve_min_sigma

MIX = evojit.Simplex(["iron", "nickel", "cobalt"])
ORDER = evojit.Permutation(["wash", "dry", "coat"])


def test_the_digits_are_the_inversion_table_and_name_each_order_once():
    variable = evojit.Permutation(5)
    layout = Layout(variable)
    orders = np.array(list(itertools.permutations(range(5))))
    by_definition = [[sum(i < j for i in o[o.index(j) :]) for j in range(5)] for o in orders.tolist()]

    points, are_inside = jax.jit(jax.vmap(layout.from_params))(orders)
    assert are_inside.all() and layout.n_points == math.factorial(5)
    np.testing.assert_array_equal(points.c, np.array(by_definition)[:, 1:])
    np.testing.assert_array_equal(jax.jit(jax.vmap(layout.to_params))(points), orders)
    np.testing.assert_array_equal(variable.index_near(orders), by_definition)
    np.testing.assert_array_equal(variable.value_at(np.array(by_definition)), orders)
    assert not jax.jit(layout.from_params)(np.array([0, 1, 1, 2, 3]))[1]


def test_one_move_reaches_the_reversals_swaps_and_exchanges_of_blocks_and_nothing_else():
    order = [2, 0, 4, 1, 3]
    expected = set()
    for first, end in itertools.combinations(range(6), 2):
        part = order[first:end]
        changed = [part[::-1], part[-1:] + part[1:-1] + part[:1]] if len(part) > 1 else []
        changed += [part[cut:] + part[:cut] for cut in range(1, len(part))]
        expected |= {(*order[:first], *new, *order[end:]) for new in changed}

    variable = evojit.Permutation(5)
    digits = variable.index_near(np.array(order))[1:]
    dice = np.random.default_rng(0).random((5000, 1, permutation.MOVE_DICE), np.float32)
    moved = jax.jit(jax.vmap(lambda own: permutation.rearranged(digits, own, 1)))(dice)
    assert set(map(tuple, variable.value_at(np.pad(moved, ((0, 0), (1, 0)))).tolist())) == expected


def test_any_weights_give_shares_and_their_common_factor_is_no_part_of_a_point():
    layout = Layout(evojit.Simplex(4))
    weights = np.array([[0.2, 0.6, 0, 0], [0.1, 0.3, 1e-8, 0], [0, 0, 0, 0], [1, 1, 1, 1]], np.float32)
    points = Point(weights, *np.zeros((2, 4, 0), np.int32))
    shares, canonical = jax.jit(jax.vmap(lambda p: (layout.to_params(p), layout.canonical(p).x)))(points)
    np.testing.assert_allclose(shares, [[0.25, 0.75, 0, 0]] * 2 + [[0.25] * 4] * 2, rtol=1e-6)
    np.testing.assert_allclose(canonical[::2], canonical[1::2], rtol=1e-6)


def test_a_users_point_has_labels_and_may_leave_out_a_share_of_0():
    space = {"mix": MIX, "order": ORDER, "plain": evojit.Simplex(2)}
    given = {"mix": {"cobalt": 0.75, "iron": 0.25}, "order": ["dry", "coat", "wash"], "plain": [1, 0]}
    params = checked_params(Layout(space), given, "it")
    assert params["mix"].tolist() == [0.25, 0, 0.75] and params["order"].tolist() == [1, 2, 0]
    assert evojit.labels(space, params) == given | {"mix": {"iron": 0.25, "nickel": 0.0, "cobalt": 0.75}}


def test_shares_are_found_by_their_labels_in_a_series_and_where_those_cannot_be_sorted():
    series = pd.Series({"cobalt": 0.75, "iron": 0.25})
    assert checked_params(Layout({"mix": MIX}), {"mix": series}, "it")["mix"].tolist() == [0.25, 0, 0.75]
    start = resolve_start(Layout(evojit.Simplex(["a", None])), {None: 0.8, "a": 0.2})
    assert start.x[1] == pytest.approx(4 * float(start.x[0]))


def test_a_mean_is_where_the_search_starts():
    layout = Layout({"mix": MIX, "order": ORDER})
    mean = {"mix": {"iron": 0.5, "nickel": 0.125, "cobalt": 0.375}, "order": ["coat", "wash", "dry"]}
    start = resolve_start(layout, mean)
    point = Point(start.x, np.zeros(0, np.int32), np.argmax(start.probabilities, axis=1))
    assert evojit.labels(layout.space, jax.jit(layout.to_params)(point)) == mean
    with pytest.raises(ValueError, match="probabilities are for categorical"):
        resolve_start(layout, probabilities={"order": [1, 1, 1]})


@pytest.mark.parametrize(
    ("variable", "given", "cause"),
    [
        (MIX, {"iron": 0.5, "nickel": 0.4}, "sum to 1"),
        (MIX, [1.5, -0.5, 0], "at least 0"),
        (MIX, [0, 0, 0], "sum to 1"),
        (MIX, [np.nan, 1, 0], "sum to 1"),
        (MIX, {"iron": 0.5, "gold": 0.5}, "'gold' is no part"),
        (ORDER, ["wash", "wash", "dry"], "each item once"),
        (ORDER, ["wash", "dry"], "shape"),
        (ORDER, ["wash", "dry", "paint"], "'paint' is no label"),
        (evojit.Permutation(3), [1, 2, 3], "each item once"),
    ],
)
def test_what_is_no_value_is_refused(variable, given, cause):
    with pytest.raises(ValueError, match=cause):
        checked_params(Layout(variable), given, "it")


@pytest.mark.parametrize("kind", [evojit.Simplex, evojit.Permutation])
@pytest.mark.parametrize("argument", [0, [], ["a", "a"], "abc", {"a", "b"}, 2.5, None, True])
def test_a_bad_argument_names_the_variable(kind, argument):
    with pytest.raises((TypeError, ValueError), match=kind.__name__):
        kind(argument)


def test_neither_is_equal_to_the_plain_variable_that_it_is_searched_as():
    assert evojit.Simplex(3) == evojit.Simplex(3) != evojit.Real(0, 1, shape=3)
    assert evojit.Permutation(3) == evojit.Permutation(3) != evojit.Categorical(sizes=[1, 2, 3])
    assert evojit.Simplex(["nickel", "iron", "cobalt"]) != MIX


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        (0, "there are no items"),
        ([], "there are no items"),
        ("abc", "items must be a list of labels"),
        ({"a", "b"}, "items must be a list of labels"),
        (np.array(2.5), "the number of items must be a whole number"),
    ],
)
def test_the_errors_of_a_permutation_speak_of_items(argument, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        evojit.Permutation(argument)


@pytest.mark.parametrize(
    ("variable", "given", "cause"),
    [
        (MIX, [0.5, 0.5], r"takes a vector of 3 shares, but got \[0.5, 0.5\]$"),
        (evojit.Simplex(3), [0.25] * 4, "takes a vector of 3 shares"),
        (MIX, {"iron": 1.0}, "takes a vector of 3 shares, but got {'iron': 1.0}$"),
        (ORDER, [1, 0], "takes a vector of 3 indices"),
        (evojit.Real(shape=3), [1.0, 0.0], r"has shape \(3,\), but got shape \(2,\)$"),
        (MIX, np.eye(3), "pick one from a batch"),
    ],
)
def test_labels_tells_a_wrong_length_from_a_batch(variable, given, cause):
    with pytest.raises(ValueError, match=cause):
        evojit.labels({"v": variable}, {"v": given})


def test_the_sigma_of_a_simplex_may_be_a_dict_whose_other_parts_keep_their_default():
    layout = Layout({"mix": MIX})

    def deviations(cobalt):
        return resolve_start(layout, sigma={"mix": {"cobalt": cobalt, "iron": None}}).x_deviation

    expected = [*resolve_start(layout).x_deviation[:2], 0.125]
    np.testing.assert_array_equal(deviations(0.125), expected)
    np.testing.assert_array_equal(jax.jit(deviations)(0.125), expected)
    assert resolve_min_sigma(layout, {"mix": {"nickel": 0.125}}).x.tolist() == [0, 0.125, 0]

    unsortable = resolve_start(Layout(evojit.Simplex(["a", None])), sigma={None: 0.25, "a": 0.5})
    assert unsortable.x_deviation.tolist() == [0.5, 0.25]


@pytest.mark.parametrize(
    ("variable", "sigma", "cause"),
    [
        (MIX, {"gold": 0.1}, "names 'gold', which is no part of Simplex"),
        (MIX, {"iron": 0}, "must be positive"),
        (MIX, {"iron": [0.1, 0.2]}, "must be numeric"),
        (evojit.Simplex(3), {"iron": 0.1}, r"must be numeric with shape \(3,\)"),
    ],
)
def test_a_bad_dict_of_sigmas_is_refused(variable, sigma, cause):
    with pytest.raises(ValueError, match=cause):
        resolve_start(Layout(variable), sigma=sigma)


def test_a_series_of_sigmas_is_read_by_label_if_it_names_a_part():
    layout = Layout({"mix": MIX})
    shuffled = pd.Series({"cobalt": 0.125, "iron": 0.5, "nickel": 0.25})
    assert resolve_start(layout, sigma={"mix": shuffled}).x_deviation.tolist() == [0.5, 0.25, 0.125]
    assert resolve_start(Layout(MIX), sigma=shuffled).x_deviation.tolist() == [0.5, 0.25, 0.125]
    assert resolve_min_sigma(layout, {"mix": pd.Series({"nickel": 0.125})}).x.tolist() == [0, 0.125, 0]

    unlabelled = pd.Series([0.125, 0.5, 0.25])
    assert resolve_start(layout, sigma={"mix": unlabelled}).x_deviation.tolist() == [0.125, 0.5, 0.25]
    with pytest.raises(ValueError, match="names 'gold', which is no part"):
        resolve_start(layout, sigma={"mix": pd.Series({"iron": 0.1, "nickel": 0.1, "gold": 0.1})})
