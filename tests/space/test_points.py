"""Constants, steps, labels and models as users write them."""

import warnings
from decimal import Decimal

import jax
import numpy as np
import pytest
from flax import nnx

import evojit
from evojit import Categorical, Integer, Ordinal, Real
from evojit.space import Layout, resolve_start
from evojit.space.points import checked_params

from ..running.toy import local_search


def round_trip(space, point):
    layout = Layout(space)
    flat, is_inside = jax.jit(layout.from_params)(checked_params(layout, point, "point"))
    assert is_inside
    return evojit.labels(space, jax.jit(layout.to_params)(flat))


def test_every_kind_of_variable_comes_back_from_its_coordinates(precision):
    constants = {"epochs": 30, "decay": 0.1, "name": "sgd", "flag": True, "nothing": None, "kernel": (3, 5)}
    space = constants | {
        "real": Real([0, 2], [1, 2]),
        "step": Real(-1, 1, step=0.05, shape=2),
        "whole": Integer(2, 200, step=3, log=True),
        "order": Ordinal([0.3, 0.1, 7]),
        "label": Categorical([1, 1.0, True, "sqrt", None], shape=3),
    }
    point = {
        "real": [0.25, 2.0],
        "step": [0.15, -0.35],
        "whole": 197,
        "order": 0.3,
        "label": [1.0, True, None],
    }
    assert Layout(space).n_variables == 8
    assert repr(round_trip(space, point)) == repr(dict(sorted((constants | point).items())))


@pytest.mark.parametrize(
    ("low", "high", "step"), [("0", "0.3", "0.1"), ("-0.7", "0.75", "0.07"), ("1e-5", "1e-4", "1e-5")]
)
def test_a_stepped_real_has_the_decimal_values(low, high, step):
    count = int((Decimal(high) - Decimal(low)) // Decimal(step)) + 1
    values = [float(Decimal(low) + index * Decimal(step)) for index in range(count)]
    space = Real(float(low), float(high), step=float(step), shape=count)
    assert Layout(space).grids.count[0] == count
    assert round_trip(space, values) == values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0, None, 1), "both bounds"), ((0, 1, 0), "positive"), ((0, 1, np.nan), "NaN")],
)
def test_a_bad_step_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Real(*arguments[:2], step=arguments[2])


@pytest.mark.parametrize(
    ("labels", "mean", "index", "warns"),
    [
        ([32, 64, 128], np.int64(64), 1, False),
        ([32, 64, 128], np.array(128, np.uint8), 2, False),
        ([32, 64, 128], np.int32(2), 2, False),
        ([0, 1, 2], np.int64(1), 1, False),
        ([1, 2, 4], np.int64(2), 2, True),
        ([1, 1.0, "sqrt"], np.float64(1), 1, False),
    ],
)
def test_a_numpy_number_is_what_it_can_be(labels, mean, index, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = resolve_start(Layout(Categorical(labels)), mean)
    assert np.argmax(start.probabilities) == index
    assert ["a label or an index" in str(w.message) for w in caught] == [True] * warns


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    "make",
    [
        lambda: nnx.state(nnx.Linear(2, 1, rngs=nnx.Rngs(0)), nnx.Param),
        lambda: {"layers": [(np.float32([3, 4]), None)], "activation": None},
    ],
    ids=["nnx", "none"],
)
def test_a_search_starts_from_a_models_parameters(make, jit):
    model = make()
    options = {"mean": model, "sigma": 1e-4, "strategy": local_search, "max_evaluations": 4, "jit": jit}
    result = evojit.minimize(lambda params: 0.0, evojit.space_like(model), **options)
    jax.tree.map(
        lambda found, given: np.testing.assert_allclose(found, given, atol=1e-3), result.best_params, model
    )
