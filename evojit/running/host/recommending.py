"""The point to call best when the objective is noisy, and the luckiest value is no guide."""

import math

import numpy as np

from evojit.running.host.history import Outputs, RunHistory, merit_of
from evojit.running.host.programs import Belief


def recommended(history: RunHistory, belief: Belief | None) -> Belief | None:
    """The recommended point and an estimate of its value; None if no evaluation has succeeded.

    That is the strategy's belief or, if it has none, the point of least mean value. A point that the user
    has evaluated repeatedly counts by its own mean, since the strategy may not have modelled it yet.
    """
    if not history.best_point:
        return None
    # Until a strategy has fitted a model, what it calls its best is just the luckiest evaluation.
    if belief is None or (belief.value, belief.violation) == history.best:
        return _least_mean(history)
    repeated = {point for point, count in history.given.items() if count > 1}
    if not repeated:
        return belief
    means = _means(history)
    contenders = {belief.point: belief} | {point: means[point] for point in means if point in repeated}
    return min(contenders.values(), key=_rank)


def _least_mean(history: RunHistory) -> Belief:
    has_repeats = len(history.evaluated) < len(history.told)
    if has_repeats:
        return min(_means(history).values(), key=_rank)
    return Belief(history.best_point, *history.best)


def _means(history: RunHistory) -> dict[bytes, Belief]:
    """Each point by the mean of its evaluations that succeeded, in the order of the trials' ids."""
    successes: dict[bytes, list[Outputs]] = {}
    for trial in sorted(history.told):
        told = history.told[trial]
        if not math.isnan(told.outputs[0]):
            successes.setdefault(told.evaluated, []).append(told.outputs)
    return {point: Belief(point, *merit_of(_mean(rows))) for point, rows in successes.items()}


def _mean(rows: list[Outputs]) -> Outputs:
    if len(rows) == 1:
        return rows[0]
    # Dividing first keeps a huge penalty from overflowing into a failure.
    return tuple((np.array(rows) / len(rows)).sum(axis=0).tolist())


def _rank(belief: Belief) -> tuple[float, float]:
    return belief.violation, belief.value
