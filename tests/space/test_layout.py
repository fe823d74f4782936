import collections
import itertools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from evojit import Categorical, Integer, Ordinal, Real
from evojit.space import Layout, Point, float_dtype

Pair = collections.namedtuple("Pair", "second first")


def params_of(space, x=(), z=(), c=()):
    layout = Layout(space)
    layout.check_precision()
    point = Point(np.array(x, float_dtype()), np.array(z, layout.index_dtype), np.array(c, np.int32))
    return jax.device_get(jax.jit(layout.to_params)(point))


def test_a_nested_space_becomes_three_vectors_and_back(precision):
    space = {
        "b": [Real(shape=(2, 2)), (Integer(10, 20, step=5), Categorical(sizes=[3, 1, 5]))],
        "a": Pair(Ordinal([0.5, 0.25, 4]), Real(-9, 9)),
        "empty": {},
    }
    layout = Layout(space)
    assert (layout.n_continuous, layout.n_integer, layout.sizes.tolist()) == (5, 2, [3, 5])
    params = params_of(space, x=[7, 1, 2, 3, 4], z=[0, 2], c=[2, 4])
    assert jax.tree.map(lambda leaf: leaf.tolist(), params) == {
        "b": [[[1, 2], [3, 4]], (20, [2, 0, 4])],
        "a": Pair(0.25, 7),
        "empty": {},
    }
    assert [leaf.dtype.name for leaf in jax.tree.leaves(params)] == [precision] * 3 + ["int32"] * 2


def test_constants_take_no_coordinate(precision):
    space = [Real(0.1, 0.1), Real([1, 2, 1], [1, 5, 1], log=True), Integer([3, 0], [3, 4]), Ordinal([8])]
    params = params_of([*space, Categorical(["only"])], x=[np.log(3)], z=[2])
    assert params[0] == np.dtype(precision).type(0.1)
    assert params[1][::2].tolist() == [1, 1]
    assert params[1][1] == pytest.approx(3)
    assert [leaf.tolist() for leaf in params[2:]] == [[3, 2], 8, 0]


def test_rounding_never_leaves_the_bounds(precision):
    low, high = np.array([1e-8, 0.1, 0.7, 9.9, 1e-30]), np.array([1, 0.3, 0.9, 10.1, 1e30])
    space = [Real([low, low], high), Real([low, low], high, log=True), Real(0.7), Real(1e-3, log=True)]
    *boxes, above, huge = params_of(space, x=[*low, *high, *np.log([*low, *high]), 0.7, 1e4])
    for box in boxes:
        assert ((low <= box.astype(float)) & (box.astype(float) <= high)).all()
        np.testing.assert_allclose(box, [low, high], rtol=1e-5)
    assert float(above) >= 0.7
    assert np.isfinite(huge)


def test_a_step_gives_only_the_values_on_its_grid():
    space = Integer(0, 10, step=3, shape=4)
    assert Layout(space).grids.count.tolist() == [4] * 4
    assert params_of(space, z=range(4)).tolist() == [0, 3, 6, 9]


def test_large_integers_are_exact_in_float32_while_they_have_few_steps():
    space = [Integer(10**9, 10**9 + 9), Integer(-2 * 10**9, 2 * 10**9, step=10**9), Ordinal([1, 2**30 + 1])]
    assert [int(leaf) for leaf in params_of(space, z=[7, 4, 1])] == [10**9 + 7, 2 * 10**9, 2**30 + 1]


def test_large_integers_are_exact_in_float64(x64):
    space = [Integer(0, 10**9), Integer(-(10**15), 0), Integer(2**60, 2**60 + 3)]
    found = params_of(space, z=[10**9 - 1, 10**15 - 1, 3])
    assert [int(leaf) for leaf in found] == [10**9 - 1, -1, 2**60 + 3]


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (Integer(0, 10**9), "more than 4,194,304 steps"),
        (Integer(10**7, 10**7 + 9, log=True), "more than 4,194,304 steps"),
        (Integer(2**31, 2**31 + 1), "32-bit integers"),
        (Real(1e9, 1e9 + 1), "low and high cannot be told apart"),
        (Real(0, 2e-38), "low and high cannot be told apart"),
        (Real(1e6, 1e6 + 0.5, log=True), "logarithms of low and high cannot be told apart"),
        (Real(-1e300, 1e300), "too large"),
        (Real(1e-300, 1, log=True), "low is too small"),
        (Ordinal([1, 1 + 1e-12]), "cannot be told apart"),
        (Ordinal([1e-50, 1]), "too small"),
        (Ordinal([0, 1e50]), "too large"),
        (Ordinal([0, 2**40]), "too large"),
    ],
    ids=str,
)
def test_what_float32_cannot_resolve_is_refused_and_float64_takes_it(variable, cause, request):
    layout = Layout({"v": variable})
    with pytest.raises(ValueError, match=rf"space\['v'\] = .*{cause}.*jax_enable_x64"):
        layout.check_precision()
    request.getfixturevalue("x64")
    layout.check_precision()


@pytest.mark.parametrize("log", [False, True])
def test_every_index_of_the_finest_float32_grid_has_a_position_of_its_own(log):
    layout = Layout(Integer(1, 2**22, log=log))
    layout.check_precision()
    grids, index = layout.grids, np.arange(2**22, dtype=np.int32)[:, None]
    found = jax.jit(jax.vmap(grids.nearest))(jax.jit(jax.vmap(grids.position))(index))
    assert np.array_equal(found, index)


def test_a_log_grid_gives_each_value_the_width_of_its_half_steps():
    grids = Layout(Integer(4, 40, step=4, log=True)).grids
    first, last = grids.extent
    index = jax.jit(jax.vmap(grids.nearest))(np.linspace(first, last, 20_000))
    edges = np.log(np.arange(2, 43, 4))
    shares = np.bincount(np.asarray(index, int).ravel()) / 20_000
    np.testing.assert_allclose(shares, np.diff(edges) / np.ptp(edges), atol=2e-4)


@pytest.mark.parametrize(
    ("space", "message"),
    [
        *itertools.product([{}, [], None, {"a": ()}], ["the space is empty"]),
        ({"lr": (1e-5, np.nan)}, r"space\['lr'\]\[1\] is nan, which is not a variable"),
        ({"act": {"relu"}}, r"space\['act'\] is {'relu'}"),
        ([Real(), 1j], r"space\[1\] is 1j"),
        ({"x": Real}, r"space\['x'\] is <class"),
        (np.zeros(2), "space is array"),
    ],
)
def test_a_bad_space_is_named_with_the_cause(space, message):
    with pytest.raises(ValueError, match=message):
        Layout(space)


def test_layouts_and_fingerprints_follow_the_content():
    spaces = [
        lambda: {"a": Real(0, 1), "b": Categorical(["u", "v"])},
        lambda: {"a": Real(0, 2), "b": Categorical(["u", "v"])},
        lambda: {"a": Real(0, 1), "b": Categorical(["v", "u"])},
        lambda: {"a": Real(0, 1), "c": Categorical(["u", "v"])},
        lambda: {"a": Integer(0, 1), "b": Categorical(["u", "v"])},
    ]
    layouts = [Layout(make()) for make in spaces * 2]
    assert len(set(layouts)) == len({layout.fingerprint() for layout in layouts}) == len(spaces)


def test_a_fingerprint_is_the_same_in_another_process():
    space = "{'c': Categorical([frozenset('abcdefgh'), set('ijklmnop'), lambda: 0, None])}"
    code = f"from evojit.space import *; print(Layout({space}).fingerprint())"
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    there = subprocess.check_output([sys.executable, "-c", code], text=True, env=environment)
    assert there.strip() == Layout(eval(space)).fingerprint()


def test_a_later_change_of_the_users_dict_does_not_reach_the_layout():
    space = {"a": Real()}
    layout = Layout(space)
    space["b"] = Real()
    assert layout.space == {"a": Real()}


@pytest.mark.parametrize("bare", [(1e-5, 1e-1), ["relu", "tanh"]])
def test_a_range_or_a_list_in_another_library_s_spelling_gets_a_warning(bare):
    with pytest.warns(UserWarning, match=r"space\['a'\].*2 constants.*Real"):
        Layout({"a": bare, "b": Real(0, 1)})
