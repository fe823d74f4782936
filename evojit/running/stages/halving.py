"""When a trial is stopped: asynchronous successive halving, with three ways for a slow starter to be spared.

The rule reads a trial's values at a few *marks*, which are evenly spaced on a log scale of time. From the
third on they are *rungs*, where trials are compared. With 27 stages, the marks are the stages 1, 2, 3, 4, 6,
9, 12 and 18. A trial with the value y at the rung of stage s goes on if any of these holds.

1. *Halving* (Li et al. 2020, arXiv 1810.05934). It is in the best third of the trials at this rung.
2. *It is about as slow as the incumbent was.* With y* the incumbent's value at this rung, and y' the least
   that a finished trial had there,

       y <= y* + 2 (y* - y').

   Where the best settings start slowest, y* - y' grows with each new incumbent, and the cutoff loosens.
3. *Its pace would take it past the incumbent.* With its value y_h at the mark h before, and T stages in all,

       y - k max(y_h - y, 0) <= the incumbent's final value.

   The factor k is 0.7 ln(T / s) / ln(s / h). It is more if the incumbent went on to gain a larger multiple of
   what it had gained since h, but at most (T - s) / (s - h), which is that of a straight line.
4. *It is speeding up,* so that its pace says nothing yet. It has gained half as much again in each stage
   since h as it did between the two marks before.

The left side of the third test is the trial's *forecast*. That is what the strategy is told of a stopped
trial, so that it can compare those that were stopped at different stages with those that finished.

The incumbent is the best feasible trial that has finished. Until there is one, only the running trials are
compared, and the best third by value or by forecast go on. So the leader among them is never stopped.
With constraints none is, since the leader may be infeasible; nor in lanes that could not be refilled.

The first two tests make a rung's `cutoff`, and the third its `goal`. All values are to be minimised, and
neither their unit nor their zero matters.
"""

from typing import Any, NamedTuple

import numpy as np

from evojit.running.stages.python_trial import Rung

N_REMEMBERED = 64  # the latest trials that have ended, with which a trial is compared
_LAST_MARK = 2 / 3  # of the stages; to stop a trial later than that would save little
_N_MARKS = 8
_MARK_RATIO = 1.44  # so that the first rung lies after about a tenth of the stages
_REDUCTION = 3  # one trial in so many passes a rung by its rank
_LENIENCE = 2.0  # of the second test
_KEPT_PACE = 0.7  # of the third: learning curves flatten, even on a log scale of time


class Curves(NamedTuple):
    """The learning curves of some trials, with a row for each."""

    values: Any  # with a column for each of the `marks_of` the training; +inf where a trial has none
    finals: Any  # the last value of a feasible trial that has finished, and else +inf


def marks_of(stages: int) -> np.ndarray:
    """The stages that the rule reads: fewer than usual for a short training, where some coincide."""
    spaced = _LAST_MARK * stages / _MARK_RATIO ** np.arange(_N_MARKS)
    return np.unique(np.maximum(np.round(spaced), 1)).astype(np.int32)


def at_rungs(at_marks: Any) -> tuple[Any, Any, Any]:
    """From an entry for each mark, along the last axis, to each rung's earlier, previous and own."""
    return at_marks[..., :-2], at_marks[..., 1:-1], at_marks[..., 2:]


def rungs_from(
    stages: int, ended: Curves, incumbent: Curves, running: Any, halves_the_running: Any, xp: Any
) -> Rung:
    """All rungs, as one `Rung` of arrays, by `np` or `jnp`.

    Args:
        ended: the latest trials that have ended.
        incumbent: one row, which is +inf throughout if there is no incumbent.
        running: the values of the trials under way, as in `Curves`.
        halves_the_running: whether any trial may be stopped before there is an incumbent.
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
    """For each rung, the worst value that passes the first test or the second."""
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
    """For each rung, where the best third of the running trials ends: by value, and by forecast."""
    _, previous, values = at_rungs(running)
    for_each_row = rungs._replace(gain_factor=rungs.gain_factor[None])
    forecasts = xp.where(values < np.inf, for_each_row.forecast(previous, values), np.inf)
    n_trials = _count_running(values, xp)
    return _end_of_best_third(values, n_trials, xp), _end_of_best_third(forecasts, n_trials, xp)


def _gain_factors(stages: int, incumbent: Curves, xp: Any) -> Any:
    """The k of the third test, for each rung."""
    _, previous_mark, stage = at_rungs(marks_of(stages).astype(incumbent.values.dtype))
    usual = _KEPT_PACE * np.log(stages / stage) / np.log(stage / previous_mark)
    of_a_line = (stages - stage) / (stage - previous_mark)

    _, previous, value = at_rungs(incumbent.values[0])
    has_gained = previous > value  # which is false if there is no incumbent
    of_incumbent = (value - incumbent.finals[0]) / xp.where(has_gained, previous - value, 1.0)
    return xp.where(has_gained, xp.clip(of_incumbent, usual, of_a_line), usual)


def _count(values: Any, xp: Any) -> Any:
    """How many trials have a value in each column."""
    return xp.sum(values < np.inf, axis=0, dtype=np.int32)


def _count_running(values: Any, xp: Any) -> Any:
    """At least one, since a trial that takes its rungs to a worker is in no table yet."""
    return xp.maximum(_count(values, xp), 1)


def _end_of_best_third(values: Any, count: Any, xp: Any) -> Any:
    """In each column, the worst value among the best third of `count` trials. That is at least one trial."""
    n_kept = xp.maximum(count // _REDUCTION, 1)
    return xp.take_along_axis(xp.sort(values, axis=0), n_kept[None] - 1, axis=0)[0]
