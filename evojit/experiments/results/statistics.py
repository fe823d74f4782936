"""Statistics over runs: success rates, quartiles and data profiles."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


def wilson_interval(successes: int, runs: int, confidence: float = 0.95) -> tuple[float, float]:
    """Return the score interval of a success rate (Wilson, 1927), which stays sound at rates of 0 and 1.

    For s successes in n runs, and the normal quantile z of the confidence, it is

        (s + z^2 / 2 ± z sqrt(s (n - s) / n + z^2 / 4)) / (n + z^2)
    """
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    centre = (successes + z**2 / 2) / (runs + z**2)
    half_width = z * math.sqrt(successes * (runs - successes) / runs + z**2 / 4) / (runs + z**2)
    return max(0.0, centre - half_width), min(1.0, centre + half_width)


def quartiles(values: Any) -> np.ndarray:
    """Return the lower quartile, the median and the upper quartile over the first axis.

    NumPy's interpolation can give NaN next to an infinite value. There a neighbour is used instead:
    the one below if it is infinite, and otherwise the one above.
    """
    floats = np.asarray(values, float)
    shares = [0.25, 0.5, 0.75]
    below = np.quantile(floats, shares, axis=0, method="lower")
    above = np.quantile(floats, shares, axis=0, method="higher")
    with np.errstate(invalid="ignore"):
        interpolated = np.quantile(floats, shares, axis=0)
    fallback = np.where(np.isinf(below), below, above)
    return np.where(np.isfinite(interpolated), interpolated, fallback)


def check_result(result: Any, has_several: bool) -> None:
    """Raise unless `result` is like a `Result`, and has several objectives exactly if `has_several`."""
    if not hasattr(result, "history"):
        raise TypeError(f"expected a Result of run or minimize, but got {type(result).__name__}")
    if has_several and getattr(result, "front", None) is None:
        raise ValueError("the result has one objective, and so no front; see evojit.plots.convergence")
    if not has_several and getattr(result, "front", None) is not None:
        raise ValueError("the result has several objectives; see evojit.plots.front and hypervolume")


def histories(result: Any, has_several: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return the evaluation counts, of shape (points,), and the histories, of shape (runs, points)."""
    check_result(result, has_several)
    values = np.asarray(result.history, float)
    if values.shape[-1] == 0:
        raise ValueError("the result has no history; run it with history= of at least 1")
    counts = np.asarray(result.history_evaluations).reshape(-1, values.shape[-1])[0]
    return counts, values.reshape(-1, values.shape[-1])


class Yardstick(NamedTuple):
    """The reference values against which a data profile measures the runs on one problem.

    Args:
        n_variables: the problem's number of variables.
        f0: the value from which progress is counted. It is a number, or an array with one for each run.
        f_star: the best value known. It is a number, or an array with one for each run.
    """

    n_variables: int
    f0: ArrayLike
    f_star: ArrayLike


class DataProfile(NamedTuple):
    """A step function: `shares[i]` of the instances are solved within `budgets[i]` * (n + 1) evaluations."""

    budgets: np.ndarray  # increasing, from 0 to the longest run
    shares: np.ndarray


def data_profile(results: Sequence[Any], yardsticks: Sequence[Yardstick], tau: float = 1e-3) -> DataProfile:
    """Compute the data profile of one solver (Moré and Wild, SIAM Journal on Optimization 20, 2009).

    A data profile is the share of instances that are solved within a budget, as a function of that budget.
    Each run on each problem is one instance. It counts as solved from the first entry of its history at which
    the best feasible value f satisfies

        f0 - f >= (1 - tau) (f0 - f_star)

    Args:
        results: a `Result` for each problem, of one run or many.
        yardsticks: for each problem, its number of variables n, `f0` and `f_star`.
        tau: the share of the gap between `f0` and `f_star` that may remain.

    Returns:
        A named tuple of two arrays. `budgets` is in units of n + 1 evaluations, and `shares` has the share of
        instances that are solved within each budget.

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
    solved_at = []
    longest = 0.0
    for result, (n_variables, given_f0, given_f_star) in zip(results, yardsticks, strict=True):
        counts, values = histories(result)
        runs_shape = values.shape[:1]
        if any(np.shape(given) not in ((), runs_shape) for given in (given_f0, given_f_star)):
            raise ValueError(f"f0 and f_star must be numbers, or have shape {runs_shape} like the runs")
        f0 = np.asarray(given_f0, float).reshape(-1, 1)
        f_star = np.asarray(given_f_star, float).reshape(-1, 1)
        with np.errstate(invalid="ignore"):
            is_solved = np.isfinite(values) & np.isfinite(f0) & (f0 - values >= (1 - tau) * (f0 - f_star))
        solved_at.append(np.where(is_solved, counts, np.inf).min(axis=1) / (n_variables + 1))
        longest = max(longest, counts[-1] / (n_variables + 1))
    costs = np.sort(np.concatenate(solved_at))
    budgets = np.unique([0.0, *costs[np.isfinite(costs)], longest])
    return DataProfile(budgets, np.searchsorted(costs, budgets, side="right") / costs.size)
