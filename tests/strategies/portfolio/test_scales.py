"""The usual sizes of the outputs."""

import functools

import numpy as np
import pytest

from evojit.strategies.portfolio import scales
from evojit.strategies.trust_region.box import huge

from .parts import jit

FIRSTS = np.random.default_rng(0).normal(size=(scales._N_FIRST, 3))
measured = jit(scales.with_trial)


def after(outputs):
    return functools.reduce(measured, np.float32(outputs), scales.first_scales(2))


@pytest.mark.parametrize("count", range(1, len(FIRSTS) + 1))
def test_they_are_the_lower_quartiles_so_far(count):
    found, outputs = after(FIRSTS[:count]), np.float32(FIRSTS[:count])
    expected = np.quantile(np.c_[outputs[:, 0], np.abs(outputs[:, 1:])], 0.25, axis=0, method="lower")
    np.testing.assert_array_equal([found.baseline, *found.constraint_sizes], expected)


def test_later_trials_move_only_the_least_constraints():
    early, late = after(FIRSTS), after([*FIRSTS, [-99, 1e-9, -99]])
    assert late.baseline == early.baseline and (late.constraint_sizes == early.constraint_sizes).all()
    np.testing.assert_allclose(late.least_constraints, [FIRSTS[:, 1].min(), -99], rtol=1e-6)


def test_failures_and_constraints_that_are_zero_take_no_place():
    found = after([[huge(), huge(), 0]] * 20 + [[0, -3, 0]])
    assert found.baseline == 0 and found.constraint_sizes[0] == 3 and 0 < found.constraint_sizes[1] < 1e-30


def test_a_gain_is_measured_from_the_baseline_until_the_value_nears_zero():
    found = after([[10, 1, 1]])
    assert found.gain_at(4.0) == 6 and found.gain_at(-5.0) == 15
    assert found.gain_at(1e-9) == pytest.approx(10 * found.gain_at(1e-10)) and found.gain_at(1e-9) < 1e-3
