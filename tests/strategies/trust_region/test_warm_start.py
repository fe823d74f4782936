"""The trials of others, with which a solve begins."""

import numpy as np
import pytest

from evojit.strategies.trust_region import solver, warm_start
from evojit.strategies.trust_region.box import Box, huge

from ..portfolio.parts import history_of, jit, sample

BOX = Box(*np.float32([[-9, -90], [9, 90], [0, 0], [1, 10]]))  # the widths are 1 and 10
CENTRE = sample([0, 0], [0], [0])
TRIALS = [
    sample([0.01, 0], [1], [1]),  # in another category
    sample([0.01, 0], [0], [np.inf]),
    CENTRE,
    sample([0.5, 0], [0], [4]),
    sample([0, 1], [0], [2]),
    sample([-0.2, 0], [0], [3]),
    sample([8, 0], [0], [5]),
    sample([0.02, 0], [0], [6]),  # in a row that is not used
]


@jit
def _begun(trials, is_used, is_free, radius):
    neighbours = warm_start.neighbours_of(BOX, CENTRE, is_free, trials, is_used)
    solve = solver.begin(CENTRE, radius, is_free, False, np.zeros(0, np.float32), None)
    region = warm_start.with_neighbours(solve, neighbours).region
    return neighbours, warm_start.radius_among(neighbours, is_free), region


def begun(is_free=(1, 1), n_used=7, radius=0.1):
    return _begun(history_of(TRIALS).samples, np.arange(8) < n_used, np.bool_(is_free), np.float32(radius))


@pytest.mark.parametrize(("is_free", "distances"), [((1, 1), [0.1, 0.2, 0.5, 8]), ((1, 0), [0.2, 0.5, 8])])
def test_the_neighbours_are_the_successful_trials_that_differ_in_free_numbers_alone(is_free, distances):
    neighbours = begun(is_free)[0]
    is_found = neighbours.distances < np.inf
    np.testing.assert_allclose(neighbours.distances[is_found], distances, rtol=1e-6)
    assert neighbours.samples.outputs[is_found, 0].tolist() == [2, 3, 4, 5][-len(distances) :]


def test_the_radius_follows_the_last_neighbour_that_a_slope_needs():
    assert begun()[1] == pytest.approx(warm_start._RADIUS_PER_DISTANCE * 0.2)
    assert begun(is_free=(0, 1))[1] == pytest.approx(warm_start._RADIUS_PER_DISTANCE * 0.1)
    assert begun(n_used=4)[1] == pytest.approx(warm_start._LONELY_RADIUS)


def test_the_models_keep_the_centre_and_get_all_but_the_far_neighbours():
    region = begun()[2]
    is_known = region.outputs[0] < huge()
    assert region.outputs[0, is_known].tolist() == [0, 2, 3, 4]
    np.testing.assert_allclose(region.numbers[is_known], [[0, 0], [0, 1], [-0.2, 0], [0.5, 0]])


def test_near_neighbours_save_the_geometry_points_of_a_slope_and_no_more():
    ages = [begun(radius=reach / warm_start._NEAR)[2].age for reach in (0.05, 0.15, 0.25, 0.6)]
    assert ages == [0, 1, 2, 2]
