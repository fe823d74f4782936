import fractions
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from evojit import Categorical, Integer, Ordinal, Real


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Real(2, 1), ValueError, r"Real\(low=2, high=1\): low is greater than high"),
        (lambda: Real([0, 3], [1, 2]), ValueError, "low is greater than high"),
        (lambda: Real(np.nan, 1), ValueError, r"Real\(low=nan, high=1\): low is NaN"),
        (lambda: Real(0, [1, np.nan]), ValueError, "high is NaN"),
        (lambda: Real(np.inf), ValueError, "no finite number"),
        (lambda: Real(0, 1, log=True), ValueError, r"log=True\): log=True needs low > 0"),
        (lambda: Real(high=1, log=True), ValueError, "needs low > 0"),
        (lambda: Real("0", "1"), TypeError, "low must hold real numbers"),
        (lambda: Real(0, 1j), TypeError, "high must hold real numbers"),
        (lambda: Real([0, None], 1), TypeError, "low must hold real numbers"),
        (lambda: Real([[0], [0, 0]]), ValueError, "not a rectangular array"),
        (lambda: Real([0, 0], [1, 1, 1]), ValueError, r"low has shape \(2,\), high has shape \(3,\)"),
        (lambda: Real([0, 0], 1, shape=3), ValueError, r"shape=3\): the shapes do not fit"),
        (lambda: Real(shape=(2, 0)), ValueError, "positive lengths"),
        (lambda: Real(shape=2.5), ValueError, "shape must be a whole number"),
        (lambda: Real([], []), ValueError, "empty"),
        (lambda: Integer(5, 1), ValueError, r"Integer\(5, 1\): low is greater than high"),
        (lambda: Integer(0, np.nan), ValueError, "high is NaN"),
        (lambda: Integer(0, np.inf), ValueError, "high must be finite"),
        (lambda: Integer(0, 10**30), ValueError, r"below 2\*\*62"),
        (lambda: Integer(0.5, 3), ValueError, "low must be a whole number"),
        (lambda: Integer(0, 9, step=0), ValueError, "step must be at least 1"),
        (lambda: Integer(0, 9, log=True), ValueError, "needs low > 0"),
        (lambda: Ordinal([]), ValueError, "not empty"),
        (lambda: Ordinal(3), ValueError, "flat list"),
        (lambda: Ordinal([1, 2, 2.0]), ValueError, "duplicate"),
        (lambda: Ordinal([1, np.inf]), ValueError, "finite"),
        (lambda: Ordinal(["low", "high"]), TypeError, "a Categorical takes other values"),
        (lambda: Categorical([]), ValueError, r"Categorical\(\[\]\): there are no choices"),
        (lambda: Categorical(0), ValueError, "no choices"),
        (lambda: Categorical(sizes=[2, 0]), ValueError, "no choices"),
        (lambda: Categorical(), ValueError, "either choices or sizes"),
        (lambda: Categorical(2, sizes=[2]), ValueError, "either choices or sizes"),
        (lambda: Categorical(2.5), ValueError, "whole number"),
        (lambda: Categorical("abc"), TypeError, "list of labels"),
        (lambda: Categorical({"a", "b"}), TypeError, "fixed order"),
        (lambda: Categorical(["a", "b", "a"]), ValueError, "duplicate label 'a'"),
        (lambda: Categorical([[1, 2], [1, 2]]), ValueError, r"duplicate label \[1, 2\]"),
        (lambda: Categorical([1.0, np.float32(1)]), ValueError, "duplicate label"),
        (lambda: Categorical([np.ones(2), np.ones(2)]), ValueError, "duplicate label"),
        (lambda: jax.eval_shape(Real, 1.0), TypeError, "low is traced"),
    ],
)
def test_a_bad_variable_is_named_with_the_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("variable", "shape"),
    [
        (Real(), ()),
        (Real(shape=()), ()),
        (Real(shape=3), (3,)),
        (Real([0, 1], [[2], [3], [4]]), (3, 2)),
        (Integer(0, [3, 4], shape=[5, 2]), (5, 2)),
        (Ordinal([1, 2, 4]), ()),
        (Categorical(["a", "b"], shape=(2, 3)), (2, 3)),
        (Categorical(sizes=[3, 5, 2]), (3,)),
    ],
    ids=str,
)
def test_the_shape_is_given_or_that_of_the_bounds(variable, shape):
    assert variable.shape == shape


def test_numbers_of_any_type_make_the_same_variable():
    assert Real(0.5, 10**30) == Real(fractions.Fraction(1, 2), 1e30) == Real(jnp.bfloat16(0.5), 1e30)
    assert Real(None, np.float32(2)) == Real(-np.inf, 2)
    assert Integer(0, 1e3) == Integer(np.uint8(0), 1000)
    assert Ordinal(range(3)) == Ordinal(np.array([2, 0, 1]))
    assert Categorical(np.array(["a", "b"])) == Categorical(iter("ab")) == Categorical({"a": 0, "b": 1})
    assert Categorical(3, shape=2) == Categorical(sizes=[3, 3])


def test_variables_compare_by_value_and_survive_a_process_pool():
    variables = [
        *(Real(1, 3), Real(1, 4), Real(1, 3, log=True), Real(1, 3, shape=2), Real(1, [3, 4])),
        *(Integer(1, 3), Integer(1, 5, step=2), Integer(1, 3, log=True)),
        *(Ordinal([1, 2, 3]), Ordinal([1.0, 2.0, 3.0])),
        *(Categorical(2), Categorical([0, 1]), Categorical([1, 0]), Categorical([False, True])),
    ]
    copies = pickle.loads(pickle.dumps(variables))
    assert np.array_equal([[a == b for a in variables] for b in copies], np.eye(len(variables)))
    assert len({*variables, *copies}) == len(variables)


def test_a_variable_keeps_its_own_copy_of_the_bounds():
    high = np.ones(2)
    variable = Real(0, high)
    high[0] = -1
    assert variable == Real(0, 1, shape=2)


def test_a_large_variable_prints_briefly():
    assert repr(Real(np.zeros((300, 400)), 1)) == "Real(low=<array of shape (300, 400)>, high=1)"
    assert len(repr(Ordinal(range(1000)))) < 80
