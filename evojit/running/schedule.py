"""A run's budget in generations, and the checks of the budget, the target and the history.

A *mark* is a count of generations at which a run's score is taken for its history. A *segment* is a stretch
of generations after which a batch regroups its unfinished runs into new chunks.
"""

import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.space import float_dtype
from evojit.strategies.base import whole_number

MAX_EVALUATIONS = 2_000_000_000  # The evaluations of one run are counted in int32.
MAX_HISTORY = 1_000_000

# Regrouping costs about as much as ten generations. So a segment has at least 64 generations, or an eighth of
# the budget if that is less.
_SHORTEST_SEGMENT = 64
_SEGMENTS_OF_A_SHORT_RUN = 8


class Schedule(NamedTuple):
    """The marks of a run, and how its history is read from the scores at those marks.

    Attributes:
        marks: strictly increasing counts of generations, as int32. The last is the end of the budget.
        history_marks: for each point of the history, the index of its mark.
        history_evaluations: for each point of the history, its count of evaluations, as int32.
    """

    population_size: int
    marks: np.ndarray
    history_marks: np.ndarray
    history_evaluations: np.ndarray

    @property
    def generations(self) -> int:
        """The number of whole generations that the budget pays for."""
        return int(self.marks[-1])

    def segment_end(self, generation: int, are_runs_ending: bool) -> int:
        """Return the generation at which the segment that begins at `generation` ends.

        While runs are ending, or are expected to, a segment adds a third to the generations so far. Otherwise
        it triples them. No clock is read, so that a resumed batch is cut into the same chunks.
        """
        shortest = min(max(self.generations // _SEGMENTS_OF_A_SHORT_RUN, 1), _SHORTEST_SEGMENT)
        length = generation // 3 if are_runs_ending else 2 * generation
        return min(generation + max(length, shortest), self.generations)

    def marks_within(self, after: int, up_to: int) -> slice:
        """Return the slice of `marks` that holds those with `after < mark <= up_to`."""
        return slice(*np.searchsorted(self.marks, [after, up_to], side="right").tolist())


def checked_budget(max_evaluations: Any) -> int:
    """Return `max_evaluations` as an int, or raise if it is not a whole number within the limit."""
    budget = whole_number("max_evaluations", max_evaluations, 1)
    if budget > MAX_EVALUATIONS:
        raise ValueError(f"max_evaluations is {budget:,}; the limit for one run is {MAX_EVALUATIONS:,}")
    return budget


def checked_target(target: Any, n_objectives: int = 1) -> Any:
    """Return the target as a scalar of the float dtype. None becomes NaN, which no value reaches."""
    if target is None:
        return np.asarray(np.nan, float_dtype())
    if n_objectives > 1:
        raise ValueError(
            f"a target is for one objective, but there are {n_objectives}; to stop at some hypervolume, "
            "give minimize a callback="
        )
    is_array = isinstance(target, np.ndarray | jax.Array) and target.ndim == 0
    if not (is_array or isinstance(target, numbers.Real)):
        raise ValueError(f"target must be one number or None, but it is {target!r}")
    if isinstance(target, jax.core.Tracer):
        return target.astype(float_dtype())
    if np.isnan(float(target)):
        raise ValueError("target is NaN, which no value can reach; pass None for no target")
    with np.errstate(over="ignore"):
        return np.asarray(float(target), float_dtype())


def make_schedule(budget: int, population_size: int, history: Any) -> Schedule:
    """Make the schedule of a budget. `history` is a number of points, or their counts of evaluations."""
    generations = budget // population_size
    if generations == 0:
        raise ValueError(
            f"max_evaluations={budget} is below one population of {population_size}; "
            "raise the budget or lower the strategy's population_size"
        )
    if np.ndim(history) == 0:
        n_points = whole_number("history", history, 0)
        _check_length(n_points)
        counts = _geometric(generations, min(n_points, generations)) * population_size
    else:
        counts = _checked_counts(history)
    history_generations = np.minimum(counts // population_size, generations)
    marks = np.union1d(history_generations, [generations]).astype(np.int32)
    return Schedule(
        population_size=population_size,
        marks=marks,
        history_marks=np.searchsorted(marks, history_generations),
        history_evaluations=counts.astype(np.int32),
    )


def _geometric(last: int, n_points: int) -> np.ndarray:
    """Return `n_points` distinct whole numbers that end at `last`, spaced geometrically where possible.

    Near 1, a constant ratio would give steps below 1, which round to repeated numbers. So the numbers begin
    1, 2, 3, ..., and turn geometric at the first one from which the next step would be at least 1.
    """
    if n_points < 2:
        return np.full(n_points, last, np.int64)
    # Each of these is tried as the first number of the geometric part.
    firsts = np.arange(1, n_points)
    ratios = (last / firsts) ** (1 / (n_points - firsts))
    is_step_whole = firsts * (ratios - 1) >= 1
    n_consecutive = int(np.argmax(np.append(is_step_whole, True)))
    geometric = np.floor(np.geomspace(n_consecutive + 1, last, n_points - n_consecutive) + 0.5)
    return np.concatenate([np.arange(1, n_consecutive + 1), geometric]).astype(np.int64)


def _checked_counts(history: Any) -> np.ndarray:
    """Return the user's counts of evaluations as int64, or raise if they are not valid."""
    _check_length(len(history))
    counts = np.asarray(history)
    are_whole = counts.ndim == 1 and counts.dtype.kind in "iuf" and (counts == np.floor(counts)).all()
    are_in_range = are_whole and not (counts < 0).any() and not (counts > MAX_EVALUATIONS).any()
    if not are_in_range or (counts[1:] < counts[:-1]).any():
        raise ValueError(
            "history must be a number of points, or whole evaluation counts in increasing order "
            f"from 0 to {MAX_EVALUATIONS:,}, but it is {counts}"
        )
    return counts.astype(np.int64)


def _check_length(n_points: int) -> None:
    if n_points > MAX_HISTORY:
        raise ValueError(f"history asks for {n_points:,} points; the limit is {MAX_HISTORY:,}")
