"""A budget in generations: where the history is noted, and where a batch is regrouped."""

import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.space import float_dtype
from evojit.strategies.base import whole_number

MAX_EVALUATIONS = 2_000_000_000  # of one run; the counts are int32
MAX_HISTORY = 1_000_000


class Schedule(NamedTuple):
    """The generation counts at which a run's best value is noted. The last is the end of the budget."""

    population_size: int
    marks: np.ndarray  # int32, strictly increasing
    history_marks: np.ndarray  # for each point of the history, its index in marks
    history_evaluations: np.ndarray  # int32

    @property
    def generations(self) -> int:
        """The whole generations that the budget pays for."""
        return int(self.marks[-1])

    def segment_end(self, generation: int, is_thinning: bool) -> int:
        """Where the runs that are unfinished at `generation` are next regrouped into chunks.

        A regrouping costs about as much as ten generations, so it is frequent only if runs are ending or are
        expected to. The rule uses counts alone, so that a resumed batch is cut into the same chunks.
        """
        shortest = min(max(self.generations // 8, 1), 64)
        length = generation // 3 if is_thinning else 2 * generation
        return min(generation + max(length, shortest), self.generations)

    def marks_within(self, after: int, up_to: int) -> slice:
        """The marks that a run passes on its way from one generation to another."""
        return slice(*np.searchsorted(self.marks, [after, up_to], side="right").tolist())


def checked_budget(max_evaluations: Any) -> int:
    """`max_evaluations` as an int within the limit."""
    budget = whole_number("max_evaluations", max_evaluations, 1)
    if budget > MAX_EVALUATIONS:
        raise ValueError(f"max_evaluations is {budget:,}; the limit for one run is {MAX_EVALUATIONS:,}")
    return budget


def checked_target(target: Any, n_objectives: int = 1) -> Any:
    """The target as a scalar of the float dtype. Without one it is NaN, which no value reaches."""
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
    """The schedule for a number of history points, or for the evaluation counts that the user wants."""
    generations = budget // population_size
    if generations == 0:
        raise ValueError(
            f"max_evaluations={budget} is below one population of {population_size}; "
            "raise the budget or lower the strategy's population_size"
        )
    if np.ndim(history) == 0:
        points = whole_number("history", history, 0)
        _check_length(points)
        counts = _geometric(generations, min(points, generations)) * population_size
    else:
        counts = _evaluation_counts(history)
    wanted = np.minimum(counts // population_size, generations)
    marks = np.union1d(wanted, [generations]).astype(np.int32)
    return Schedule(population_size, marks, np.searchsorted(marks, wanted), counts.astype(np.int32))


def _geometric(last: int, points: int) -> np.ndarray:
    """Distinct whole numbers up to `last`: 1, 2, 3, ... for as long as a constant ratio would repeat some."""
    if points < 2:
        return np.full(points, last, np.int64)
    first = np.arange(1, points)
    ratio = (last / first) ** (1 / (points - first))
    consecutive = int(np.argmax(np.append(first * (ratio - 1) >= 1, True)))
    rest = np.floor(np.geomspace(consecutive + 1, last, points - consecutive) + 0.5)
    return np.concatenate([np.arange(1, consecutive + 1), rest]).astype(np.int64)


def _evaluation_counts(history: Any) -> np.ndarray:
    _check_length(len(history))
    counts = np.asarray(history)
    is_valid = counts.ndim == 1 and counts.dtype.kind in "iuf" and (counts == np.floor(counts)).all()
    if (
        not is_valid
        or (counts < 0).any()
        or (counts > MAX_EVALUATIONS).any()
        or (counts[1:] < counts[:-1]).any()
    ):
        raise ValueError(
            "history must be a number of points, or whole evaluation counts in increasing order "
            f"from 0 to {MAX_EVALUATIONS:,}, but it is {counts}"
        )
    return counts.astype(np.int64)


def _check_length(points: int) -> None:
    if points > MAX_HISTORY:
        raise ValueError(f"history asks for {points:,} points; the limit is {MAX_HISTORY:,}")
