"""When a trial is stopped: asynchronous successive halving, with two ways for a slow starter to be spared.

Trials are compared at a few *rungs*, each twice as late as the one before. With 27 stages they lie after
the stages 2, 4, 8 and 16. A trial with the value y at the rung of stage s goes on if any of these holds.

1. *Halving* (Li et al. 2020, arXiv 1810.05934). It is in the best third of the trials that have come so far.
2. *It is about as slow as the incumbent was.* With y* the incumbent's value at this rung, and y' the least
   that any finished trial had there,

       y <= y* + 2 (y* - y').

   Where the best settings start slowest, y* - y' grows with each new incumbent, and the rung closes no more.
3. *Its pace would take it past the incumbent.* With its value y_h at the rung before, and T stages in all,

       y - max(y_h - y, 0) ln(T / s) / ln(s / h) <= the incumbent's final value.

The incumbent is the best feasible trial that has finished. Until there is one, only the running trials are
compared, and the best third by value or by that forecast go on. So the leader among them always finishes.

The first two tests make the rung's `cutoff`, and the third its `goal`. All values are to be minimised, and
neither their unit nor their zero matters.
"""

from typing import Any, NamedTuple

import numpy as np

from evojit.running.stages.python_trial import Rung

N_REMEMBERED = 64  # the latest trials that have ended, with which a trial is compared
_LAST_RUNG = 0.6  # of the stages; to stop a trial later than that would save little
_N_RUNGS = 4
_REDUCTION = 3  # one trial in so many passes a rung by its rank
_LENIENCE = 2.0


class Curves(NamedTuple):
    """The learning curves of some trials, with a row for each."""

    values: Any  # with a column for each of the `marks_of` the training; +inf where a trial has none
    finals: Any  # the last value of a feasible trial that has finished, and else +inf


def marks_of(stages: int) -> np.ndarray:
    """The stages that the rule reads: one from which the first pace is measured, and then the rungs."""
    halved = _LAST_RUNG * stages / 2.0 ** np.arange(_N_RUNGS + 1)
    return np.unique(np.maximum(np.round(halved), 1)).astype(np.int32)


def rungs_from(stages: int, ended: Curves, incumbent: Curves, running: Any, xp: Any) -> Rung:
    """All rungs, as one `Rung` of arrays, by `np` or `jnp`.

    Args:
        ended: the latest trials that have ended.
        incumbent: one row, which is +inf throughout if there is no incumbent.
        running: the values of the trials under way, as in `Curves`.
    """
    marks = marks_of(stages)
    stretches_left = (np.log(stages / marks[1:]) / np.log(marks[1:] / marks[:-1])).astype(running.dtype)
    rungs = Rung(marks[1:], marks[:-1], stretches_left, cutoff=None, goal=None)
    running_values = running[:, 1:]
    ended_values = ended.values[:, 1:]

    # A trial that takes its rungs to a worker is in no table yet, but counts among those that have come.
    n_running = xp.maximum(_count(running_values, xp), 1)
    all_values = xp.concatenate([ended_values, running_values])
    by_rank = _end_of_best_third(all_values, _count(ended_values, xp) + n_running, xp)

    of_incumbent = incumbent.values[0, 1:]
    of_finished = xp.where((ended.finals < np.inf)[:, None], ended_values, np.inf)
    fastest = xp.minimum(of_finished.min(axis=0), of_incumbent)
    by_lenience = of_incumbent + _LENIENCE * (of_incumbent - fastest)

    forecasts = xp.where(running_values < np.inf, rungs.forecast(running_values, running[:, :-1]), np.inf)
    first_cutoff = _end_of_best_third(running_values, n_running, xp)
    first_goal = _end_of_best_third(forecasts, n_running, xp)

    has_incumbent = incumbent.finals[0] < np.inf
    return rungs._replace(
        cutoff=xp.where(has_incumbent, xp.fmax(by_rank, by_lenience), first_cutoff),
        goal=xp.where(has_incumbent, incumbent.finals[0], first_goal),
    )


def _count(values: Any, xp: Any) -> Any:
    """How many trials have a value in each column."""
    return xp.sum(values < np.inf, axis=0, dtype=np.int32)


def _end_of_best_third(values: Any, count: Any, xp: Any) -> Any:
    """In each column, the worst value among the best third of `count` trials. That is at least one trial."""
    n_kept = xp.maximum(count // _REDUCTION, 1)
    return xp.take_along_axis(xp.sort(values, axis=0), n_kept[None] - 1, axis=0)[0]
