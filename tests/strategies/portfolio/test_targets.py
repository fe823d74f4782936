"""The warped outputs to which the process is fitted."""

import numpy as np
import pytest
from scipy import stats

from evojit.strategies.portfolio import targets

from .parts import history_of, jit, sample

ROWS, COUNT = 24, 21
OUTPUTS = np.random.default_rng(0).normal(size=(COUNT, 2))  # an objective and a constraint
WORST = OUTPUTS[:, 0].argmax()
_targets_of, in_own_units = jit(targets.targets_of), jit(targets.in_own_units)


def history_with(outputs):
    return history_of([sample([0], [], row) for row in outputs], ROWS)


def targets_of(outputs):
    return _targets_of(history_with(outputs))


def with_value(row, value):
    outputs = OUTPUTS.copy()
    outputs[row, 0] = value
    return outputs


def test_the_objective_blends_size_and_rank_and_a_constraint_is_its_size():
    median = np.median(OUTPUTS, axis=0)
    sizes = stats.zscore(np.arcsinh((OUTPUTS - median) / (median - OUTPUTS.min(axis=0))))
    quantiles = stats.norm.ppf(stats.rankdata(OUTPUTS[:, 0]) / (COUNT + 1))
    blend = np.average([quantiles, sizes[:, 0]], 0, [targets._RANK_SHARE, 1 - targets._RANK_SHARE])
    found = targets_of(OUTPUTS)
    np.testing.assert_allclose(found.values[:COUNT, :2], np.c_[blend, sizes[:, 1]], atol=1e-4)
    assert not found.is_known[COUNT:].any() and not found.values[COUNT:].any()


@pytest.mark.parametrize(("units", "origin"), [((1e30, 1e-20), 0), ((1e-20, 1e30), 0), ((1, 1), 100)])
def test_units_and_the_origin_of_the_objective_do_not_matter(units, origin):
    plain, found = targets_of(OUTPUTS), targets_of(OUTPUTS * units + [origin, 0])
    np.testing.assert_allclose(found.values, plain.values, atol=1e-4)
    np.testing.assert_allclose(found.limits, plain.limits, atol=1e-4)


def test_the_size_of_a_penalty_does_not_matter_and_it_leaves_the_others_apart():
    large, largest = (targets_of(with_value(WORST, value)).values[:COUNT, 0] for value in (1e6, 1e36))
    np.testing.assert_allclose(largest, large, atol=1e-5)
    assert np.delete(largest, WORST).std() > np.delete(targets_of(OUTPUTS).values[:COUNT, 0], WORST).std() / 2


def test_the_limit_of_a_constraint_parts_the_feasible_trials_from_the_others():
    found = targets_of(OUTPUTS + np.array([0, 0.7]))
    np.testing.assert_array_equal(found.values[:COUNT, 1] <= found.limits[0], OUTPUTS[:, 1] + 0.7 <= 0)


def test_a_failed_trial_has_no_objective_but_may_have_constraints():
    found = targets_of([[1, -1], [2, 1], [np.inf, 3], [np.inf, np.inf]])
    assert found.is_known[:4].tolist() == [[1, 1, 1], [1, 1, 1], [0, 1, 1], [0, 0, 1]]
    assert (found.values[:4, -1] > found.limits[-1]).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("outputs", [[[3, 0]], [[3, 0]] * 5, [[np.inf, np.inf]] * 5])
def test_outputs_that_never_vary_have_the_target_zero(outputs):
    found = targets_of(outputs)
    np.testing.assert_allclose(found.values, 0, atol=1e-6)
    assert np.isfinite(found.limits).all()


def test_an_estimate_is_read_back_between_its_neighbours_and_never_beyond_the_trials():
    warped = targets_of(OUTPUTS)
    values, outputs = np.sort(warped.values[:COUNT], axis=0), np.sort(OUTPUTS, axis=0)
    for estimate, expected in [
        (values[4], outputs[4]),
        (0.75 * values[4] + 0.25 * values[5], 0.75 * outputs[4] + 0.25 * outputs[5]),
        (values[0] - 1, outputs[0]),
        (values[-1] + 1, outputs[-1]),
    ]:
        np.testing.assert_allclose(in_own_units(history_with(OUTPUTS), warped, estimate), expected, atol=1e-5)
