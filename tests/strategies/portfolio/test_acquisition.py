"""The score of a point, against SciPy; and its maximisation, on a score whose maximum is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import evojit
from evojit.space import Layout
from evojit.strategies.portfolio import acquisition, history

from .parts import jit, run, sample, study_of


@pytest.mark.parametrize(("low", "high", "tolerance"), [(-2.99, 8, 2e-3), (-30, -3.01, 0.05)])
def test_the_log_expected_improvement_is_that_of_quadrature(low, high, tolerance):
    best, deviation = 2.0, 0.25
    means = best - deviation * np.linspace(low, high, 15)
    gains = np.linspace(0, 20 * deviation, 20_001)
    expected = integrate.simpson(gains * stats.norm(means[:, None], deviation).pdf(best - gains), x=gains)
    found = run(acquisition.log_expected_improvement, np.float32(means), deviation, best)
    np.testing.assert_allclose(found, np.log(expected), atol=tolerance)


def test_the_chance_below_a_limit_is_nearly_the_normal_one():
    means = np.linspace(-9, 11, 101, dtype=np.float32)
    found = run(acquisition.log_chance_below, means, 2.0, 1.0)
    np.testing.assert_allclose(np.exp(found), stats.norm(means, 2).cdf(1), atol=0.01)


_score = jit(acquisition.score)


def scores(means, best=0.0, failure_error=0.0):
    """Of rows of a predicted objective, constraint and failure."""
    thresholds = acquisition.Thresholds(np.float32(best), np.float32([0, 0.5]), np.float32(failure_error))
    return _score(thresholds, np.float32(means), np.full((2, 3), 0.3, np.float32))


def test_a_feasible_point_beats_a_lower_one_that_is_not():
    assert scores([[-1, 2, 0], [-0.1, -1, 0]]).argmax() == 1


def test_until_a_trial_is_feasible_the_objective_does_not_count():
    low, high = scores([[-5, 1, 0], [5, 1, 0]], best=np.inf)
    assert np.isfinite(low) and low == high


def test_a_predicted_failure_is_shunned_only_if_such_predictions_have_been_right():
    means = [[-2, -1, 0.7], [-0.1, -1, 0.3]]
    assert scores(means, failure_error=0.001).argmax() == 1
    assert scores(means, failure_error=0.25).argmax() == 0


def test_maximise_finds_the_maximum_of_the_region_that_it_is_confined_to():
    layout = Layout((evojit.Real(0, 1, shape=2), evojit.Integer(0, 9), evojit.Categorical(4)))
    peak, widths = np.float32([0.7, 0.95, 7]), np.float32([1, 1, 10])

    def score_of(samples):
        return (samples.categories[:, 0] == 3) - jnp.abs((samples.numbers - peak) / widths).sum(axis=1)

    def confined(point):
        return point._replace(numbers=point.numbers.at[1].min(0.6))

    def maximised(study, key):
        parents = history.repeated(sample([0.2, 0.3, 2], [0]), acquisition.N_PARENTS)
        return acquisition.maximise(layout, study, key, parents, jnp.float32(0.5), confined, score_of)

    compiled = jit(maximised)
    found = [compiled(study_of(layout), jax.random.key(seed)) for seed in range(15)]
    numbers = np.array([point.numbers for point in found])
    assert all(point.categories == 3 for point in found) and numbers[:, 1].max() <= np.float32(0.6)
    np.testing.assert_array_less(np.median(np.abs(numbers - [0.7, 0.6, 7]), axis=0), 0.03)
