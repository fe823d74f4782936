import numpy as np
import pytest

from evojit.running.schedule import MARKS_PER_SEGMENT, make_schedule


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


@pytest.mark.parametrize(
    ("generations", "history"), [(1, 100), (7, 0), (1000, 100), (1000, 1000), (10**6, 100)]
)
def test_segments_pass_every_mark_once_and_are_never_long(generations, history):
    schedule = make_schedule(generations, 1, history)
    generation, passed = 0, []
    while generation < generations:
        end = schedule.segment_end(generation)
        marks = schedule.marks[schedule.marks_within(generation, end)]
        assert 0 < end - generation <= min(1024, max(generations // 4, 1))
        assert np.union1d(marks, [end]).size <= MARKS_PER_SEGMENT
        generation, passed = end, passed + marks.tolist()
    assert passed == schedule.marks.tolist()
