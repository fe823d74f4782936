import numpy as np
import pytest

from evojit.running.schedule import make_schedule


@pytest.mark.parametrize("points", [1, 2, 3, 10, 100, 1000])
def test_the_default_history_has_as_many_distinct_counts_as_it_can(points):
    for generations in [*range(1, 400), 999, 1000, 1001, 12_345, 10**8]:
        counts = make_schedule(7 * generations + 6, 7, points).history_evaluations
        assert counts.size == min(points, generations)
        assert counts[-1] == 7 * generations
        assert (np.diff(counts, prepend=0) > 0).all()
        assert (counts % 7 == 0).all()


def test_the_default_history_is_geometric():
    counts = make_schedule(10**8, 10, 100).history_evaluations
    ratios = counts[41:] / counts[40:-1]
    assert counts[0] == 10
    assert ratios.max() / ratios.min() < 1.01


@pytest.mark.parametrize("generations", [8, 100, 1000, 10**8])
def test_segments_are_few_and_soon_drop_the_runs_that_end_in_a_tenth_of_the_budget(generations):
    schedule, ends = make_schedule(generations, 1, 100), [0]
    while ends[-1] < generations:
        ends.append(schedule.segment_end(ends[-1], are_runs_ending=True))
    assert ends[-1] == generations
    assert len(ends) <= 10 * np.log10(generations) + 1
    assert min(end for end in ends if end >= generations / 10) <= generations / 6
