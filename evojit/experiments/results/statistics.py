"""Statistics over runs: success rates, quartiles and data profiles."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


def wilson_interval(successes: int, runs: int, confidence: float = 0.95) -> tuple[float, float]:
    """The score interval of a success rate (Wilson, 1927), which stays sound at rates of 0 and 1."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    centre = (successes + z**2 / 2) / (runs + z**2)
    half_width = z * math.sqrt(successes * (runs - successes) / runs + z**2 / 4) / (runs + z**2)
    return max(0.0, centre - half_width), min(1.0, centre + half_width)


def quartiles(values: Any) -> np.ndarray:
    """The lower quartile, median and upper quartile over the first axis; +inf counts as the worst."""
    values, shares = np.asarray(values, float), [0.25, 0.5, 0.75]
    below, above = (np.quantile(values, shares, axis=0, method=method) for method in ("lower", "higher"))
    with np.errstate(invalid="ignore"):
        between = np.quantile(values, shares, axis=0)  # NaN next to an infinite value
    return np.where(np.isfinite(between), between, np.where(np.isinf(below), below, above))


def check_result(result: Any, has_several: bool) -> None:
    """Raise unless this is like a Result, of several objectives or of one."""
    if not hasattr(result, "history"):
        raise TypeError(f"expected a Result of run or minimize, but got {type(result).__name__}")
    if has_several and getattr(result, "front", None) is None:
        raise ValueError("the result has one objective, and so no front; see evojit.plots.convergence")
    if not has_several and getattr(result, "front", None) is not None:
        raise ValueError("the result has several objectives; see evojit.plots.front and hypervolume")


def histories(result: Any, has_several: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The evaluation counts, of shape (points,), and the histories, (runs, points), of one run or many."""
    check_result(result, has_several)
    values = np.asarray(result.history, float)
    if values.shape[-1] == 0:
        raise ValueError("the result has no history; run it with history= of at least 1")
    counts = np.asarray(result.history_evaluations).reshape(-1, values.shape[-1])[0]
    return counts, values.reshape(-1, values.shape[-1])


class Yardstick(NamedTuple):
    """What the runs on one problem are measured against. `f0` and `f_star` may hold a value per run."""

    n_variables: int
    f0: ArrayLike  # the value from which progress is counted
    f_star: ArrayLike  # the best value known


class DataProfile(NamedTuple):
    """A step function: from `budgets[i]` times (n + 1) evaluations on, `shares[i]` are solved."""

    budgets: np.ndarray  # increasing, from 0 to the longest run
    shares: np.ndarray


def data_profile(results: Sequence[Any], yardsticks: Sequence[Yardstick], tau: float = 1e-3) -> DataProfile:
    """The data profile of one solver (Moré and Wild, SIAM Journal on Optimization 20, 2009).

    Each run on each problem is an instance. It is solved at the first count of its history at which the
    best feasible value f has

        f0 - f >= (1 - tau) (f0 - f_star)

    Args:
        results: a `Result` for each problem, of one run or many.
        yardsticks: for each problem, its number of variables n, `f0` and `f_star`.
        tau: the share of the gap between `f0` and `f_star` that may remain.

    Returns:
        The budgets, in units of n + 1 evaluations, and the share of instances solved within each.

    >>> from types import SimpleNamespace
    >>> result = SimpleNamespace(history_evaluations=[3, 6, 9], history=[[8, 0.5, 0.5], [8, 4, 2]])
    >>> profile = data_profile([result], [Yardstick(n_variables=2, f0=10.0, f_star=0.0)], tau=0.1)
    >>> profile.budgets.tolist(), profile.shares.tolist()
    ([0.0, 2.0, 3.0], [0.0, 0.5, 0.5])
    """
    if not 0 <= tau < 1:
        raise ValueError(f"tau must lie in [0, 1), but it is {tau}")
    if not results or len(results) != len(yardsticks):
        raise ValueError(f"each result needs a yardstick, but got {len(results)} and {len(yardsticks)}")
    solved_at, longest = [], 0.0
    for result, (n_variables, *ends) in zip(results, yardsticks, strict=True):
        counts, values = histories(result)
        if any(np.shape(end) not in ((), values.shape[:1]) for end in ends):
            raise ValueError(f"f0 and f_star must be numbers, or have shape {values.shape[:1]} like the runs")
        f0, f_star = (np.asarray(end, float).reshape(-1, 1) for end in ends)
        with np.errstate(invalid="ignore"):
            is_solved = np.isfinite(values) & np.isfinite(f0) & (f0 - values >= (1 - tau) * (f0 - f_star))
        solved_at.append(np.where(is_solved, counts, np.inf).min(axis=1) / (n_variables + 1))
        longest = max(longest, counts[-1] / (n_variables + 1))
    costs = np.sort(np.concatenate(solved_at))
    budgets = np.unique([0.0, *costs[np.isfinite(costs)], longest])
    return DataProfile(budgets, np.searchsorted(costs, budgets, side="right") / costs.size)
