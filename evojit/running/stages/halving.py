"""Trials are stopped by asynchronous successive halving, with three exceptions that spare slow starters.

A trial's value is read at a few stages, called *marks*, which are evenly spaced on a log scale. They are not
the marks of a run's schedule, which count generations. The third mark and all later ones are *rungs*, at
which trials are compared. With 27 stages, the marks are the stages 1, 2, 3, 4, 6, 9, 12 and 18. The
*incumbent* is the best feasible trial that has finished.

A trial that has the value y at the rung of stage s goes on if it passes any of four tests.

1. *Halving* (Li et al. 2020, arXiv 1810.05934). The trial is in the best third of the trials at this rung.
2. *The trial is about as slow as the incumbent was.* Let y* be the incumbent's value at this rung, and y' the
   least value that a finished trial had there. The test is

       y <= y* + 2 (y* - y').

   If the best settings start slowest, y* - y' grows with each new incumbent, and so the test loosens.
3. *At its present rate, the trial would beat the incumbent.* Let y_h be its value at the previous mark h, and
   T the number of stages in a whole training. The test is

       y - k max(y_h - y, 0) <= the incumbent's final value.

   The factor k is at least 0.7 ln(T / s) / ln(s / h). It is raised to the incumbent's own factor if that is
   larger, which is the incumbent's gain after s divided by its gain from h to s. It is never more than
   (T - s) / (s - h), which would extrapolate a straight line.
4. *The trial is speeding up,* so its present rate says nothing yet. Its gain per stage since h is more than
   1.5 times its gain per stage between the two previous marks, and that earlier gain was positive.

The left side of the third test is the trial's *forecast*. The strategy is told the forecast of a stopped
trial, so that it can compare trials that were stopped at different stages with those that finished.

Until there is an incumbent, only the running trials are compared, and the best third by value or by forecast
go on. The best running trial is thus never stopped. In two cases no trial at all is stopped before there is
an incumbent: with constraints, since the best running trial may be infeasible; and in a traced search whose
budget has no room for a new trial in the stopped one's place.

The first two tests give a rung's `cutoff`, and the third gives its `goal`. All values are to be minimised.
Neither their scale nor their offset matters.
"""

from typing import Any, NamedTuple

import numpy as np

from evojit.running.stages.python_trial import Rung

N_REMEMBERED = 64  # A trial is compared with this many of the trials that have ended most recently.
_LAST_MARK = 2 / 3  # This is a share of the stages. Stopping a trial any later would save little.
_N_MARKS = 8
_MARK_RATIO = 1.44  # This puts the first rung after about a tenth of the stages.
_REDUCTION = 3  # One in this many trials passes a rung by its rank.
_LENIENCE = 2.0  # This is the factor in the second test.
_KEPT_RATE = 0.7  # This discounts the third test, since learning curves flatten even on a log scale of time.


class Curves(NamedTuple):
    """The learning curves of some trials, with a row for each trial.

    Attributes:
        values: a column for each mark, with +inf where a trial has no value.
        finals: the final value of a feasible trial that has finished, and +inf for any other trial.
    """

    values: Any
    finals: Any


def marks_of(stages: int) -> np.ndarray:
    """Return the stages at which a trial's value is read. A short training has fewer of them."""
    spaced = _LAST_MARK * stages / _MARK_RATIO ** np.arange(_N_MARKS)
    return np.unique(np.maximum(np.round(spaced), 1)).astype(np.int32)


def at_rungs(at_marks: Any) -> tuple[Any, Any, Any]:
    """Regroup an array whose last axis has an entry for each mark into three with an entry for each rung.

    They hold the entry two marks before the rung ("earlier"), the one a mark before it ("previous"), and the
    rung's own.
    """
    return at_marks[..., :-2], at_marks[..., 1:-1], at_marks[..., 2:]


def rungs_from(
    stages: int, ended: Curves, incumbent: Curves, running: Any, halves_the_running: Any, xp: Any
) -> Rung:
    """Compute all rungs, as one `Rung` whose fields are arrays.

    Args:
        stages: the number of stages in a whole training.
        ended: the latest trials that have ended.
        incumbent: one row, which is +inf throughout if there is no incumbent.
        running: the values of the trials under way, in the form of `Curves.values`.
        halves_the_running: whether any trial may be stopped before there is an incumbent.
        xp: the array module, `np` or `jnp`.
    """
    earlier_mark, previous_mark, stage = at_rungs(marks_of(stages).astype(running.dtype))
    gain_factor = _gain_factors(stages, incumbent, xp)
    rungs = Rung(earlier_mark, previous_mark, stage, gain_factor, cutoff=None, goal=None)

    cutoff_of_running, goal_of_running = _among_the_running(rungs, running, xp)
    cutoff_without_incumbent = xp.where(halves_the_running, cutoff_of_running, np.inf)
    has_incumbent = incumbent.finals[0] < np.inf
    return rungs._replace(
        cutoff=xp.where(has_incumbent, _cutoffs(ended, incumbent, running, xp), cutoff_without_incumbent),
        goal=xp.where(has_incumbent, incumbent.finals[0], goal_of_running),
    )


def _cutoffs(ended: Curves, incumbent: Curves, running: Any, xp: Any) -> Any:
    """Return, for each rung, the worst value that passes the first test or the second.

        cutoff = max(the worst value in the best third, y* + 2 (y* - y'))

    Here y* is the incumbent's value at the rung, and y' is the least value that a finished trial had there.
    """
    _, _, running_values = at_rungs(running)
    _, _, ended_values = at_rungs(ended.values)
    _, _, of_incumbent = at_rungs(incumbent.values[0])

    n_trials = _count(ended_values, xp) + _count_running(running_values, xp)
    by_rank = _end_of_best_third(xp.concatenate([ended_values, running_values]), n_trials, xp)

    of_finished = xp.where((ended.finals < np.inf)[:, None], ended_values, np.inf)
    fastest = xp.minimum(of_finished.min(axis=0), of_incumbent)
    by_lenience = of_incumbent + _LENIENCE * (of_incumbent - fastest)
    return xp.fmax(by_rank, by_lenience)


def _among_the_running(rungs: Rung, running: Any, xp: Any) -> tuple[Any, Any]:
    """Return, for each rung, the worst value and the worst forecast in the running trials' best third."""
    _, previous, values = at_rungs(running)
    for_each_row = rungs._replace(gain_factor=rungs.gain_factor[None])
    forecasts = xp.where(values < np.inf, for_each_row.forecast(previous, values), np.inf)
    n_trials = _count_running(values, xp)
    return _end_of_best_third(values, n_trials, xp), _end_of_best_third(forecasts, n_trials, xp)


def _gain_factors(stages: int, incumbent: Curves, xp: Any) -> Any:
    """Return the factor k of the third test, for each rung.

    With the rung at stage s, the previous mark at h, T stages in all, and the incumbent's values y*,

        k = clip((y*_s - y*_T) / (y*_h - y*_s), 0.7 ln(T / s) / ln(s / h), (T - s) / (s - h)).

    If there is no incumbent, or it gained nothing from h to s, k is the first of those two limits.
    """
    _, previous_mark, stage = at_rungs(marks_of(stages).astype(incumbent.values.dtype))
    usual = _KEPT_RATE * np.log(stages / stage) / np.log(stage / previous_mark)
    of_a_line = (stages - stage) / (stage - previous_mark)

    _, previous, value = at_rungs(incumbent.values[0])
    has_gained = previous > value  # This is false if there is no incumbent.
    of_incumbent = (value - incumbent.finals[0]) / xp.where(has_gained, previous - value, 1.0)
    return xp.where(has_gained, xp.clip(of_incumbent, usual, of_a_line), usual)


def _count(values: Any, xp: Any) -> Any:
    """Count the trials that have a value, in each column."""
    return xp.sum(values < np.inf, axis=0, dtype=np.int32)


def _count_running(values: Any, xp: Any) -> Any:
    """Count the running trials, but at least one: a trial on its way to a worker is in no table yet."""
    return xp.maximum(_count(values, xp), 1)


def _end_of_best_third(values: Any, count: Any, xp: Any) -> Any:
    """Return each column's worst value among the best third of `count` trials, or its best if too few."""
    n_kept = xp.maximum(count // _REDUCTION, 1)
    return xp.take_along_axis(xp.sort(values, axis=0), n_kept[None] - 1, axis=0)[0]
