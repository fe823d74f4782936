"""Which trials are stopped, on curves for which that can be worked out by hand."""

import numpy as np
import pytest

from evojit.running.stages import halving

from . import curves as table
from .curves import STAGES, TIMES


def stages_of(*curves, **options):
    optimizer = table.optimizer(100, **options)
    return table.report_all(optimizer, np.array(curves), len(curves)).trials()["stages"]


def level(value):
    return np.full(STAGES, float(value))


def test_the_marks_are_those_of_the_docs_and_lie_within_any_training():
    assert halving.marks_of(27).tolist() == [1, 2, 3, 4, 6, 9, 12, 18]
    for stages in range(2, 300):
        marks = halving.marks_of(stages)
        assert marks[0] >= 1
        assert marks[-1] < stages
        assert (len(marks) > 2) == (stages >= 4)


def test_level_curves_are_halved():
    """Of six trials, two pass the first rung. The second of them is alone with the best at the next."""
    assert stages_of(*map(level, [1, 5, 6, 7, 8, 2, 3, 0])) == [27, 3, 3, 3, 3, 4, 3, 27]


def test_a_pace_that_could_win_is_spared_until_it_cannot():
    """On a log scale of time the curve is a line, so the forecast at s is y(s) - 0.7 slope ln(27 / s)."""
    slope, start = 1.0, 3.85
    forecasts = start - slope * np.log(TIMES) - 0.7 * slope * np.log(STAGES / TIMES)
    assert (forecasts[2:] < 1.25).all()
    assert forecasts[2] > 1.2
    line = start - slope * np.log(TIMES)
    assert stages_of(level(1.25), line) == [27, 27]
    assert stages_of(level(1.2), line) == [27, 3]
    assert stages_of(level(1.25), np.maximum(line, line[5])) == [27, 9]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_incumbent_s_shape_gives_the_forecast_that_the_strategy_is_told(sign):
    """Three straight lines that end at 2, 1 and 3, of which the last two start far behind the first."""
    lines = [final + (start - final) * (1 - TIMES / STAGES) for start, final in [(4, 2), (9, 1), (50, 3)]]
    result = table.report_all(table.optimizer(maximize=sign < 0), sign * np.array(lines), 3)
    assert result.trials()["stages"] == [27, 27, 3]
    assert result.trials()["value"][2] == sign * lines[2][2]
    assert result.state.search.total == pytest.approx(2 + 1 + 3)


def test_a_trial_that_speeds_up_is_spared():
    late = 10 - 10 / (1 + np.exp(15 - TIMES))
    assert stages_of(level(1), late) == [27, 27]
    assert stages_of(level(1), level(10)) == [27, 3]


def test_a_slow_incumbent_opens_the_rungs():
    """The second trial gains too steadily to be stopped, and is about 2 behind at the first rung."""
    slow = 4.1 - np.log(TIMES)
    assert stages_of(level(1.5), slow, level(5.9), level(6.2)) == [27, 27, 4, 3]
    assert stages_of(level(1.5), level(5.9)) == [27, 3]


@pytest.mark.parametrize("seed", range(3))
def test_units_and_direction_do_not_matter(seed):
    curves = table.random_curves(seed)[:30]
    expected = stages_of(*curves)
    assert min(expected) < max(expected)
    assert stages_of(*(curves * 1024 - 7)) == expected
    assert stages_of(*-curves, maximize=True) == expected


def test_trials_that_run_side_by_side_are_halved_before_any_has_finished():
    optimizer = table.optimizer(6)
    running = [optimizer.ask() for _ in range(6)]
    while running:
        running = [trial for trial in running if optimizer.report(trial, trial.params)]
    assert optimizer.result().trials()["stages"] == [3, 3, 3, 3, 3, 27]
    assert optimizer.remaining == 4


def test_an_infeasible_trial_sets_no_standard():
    optimizer = table.optimizer(n_constraints=1)
    for value, g in [(0, 1), (5, -1), (9, -1)]:
        trial = optimizer.ask()
        while optimizer.report(trial, value, [g]):
            pass
    result = optimizer.result()
    assert result.trials()["stages"] == [27, 27, 3]
    assert (result.best_value, result.violation) == (5, 0)
