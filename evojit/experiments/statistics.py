"""Statistics over the runs of a result."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np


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


def histories(result: Any) -> tuple[np.ndarray, np.ndarray]:
    """The evaluation counts, of shape (points,), and the best values, (runs, points), of one run or many."""
    if not hasattr(result, "history"):
        raise TypeError(f"expected a Result of run or minimize, but got {type(result).__name__}")
    values = np.asarray(result.history, float)
    if values.shape[-1] == 0:
        raise ValueError("the result has no history; run it with history= of at least 1")
    counts = np.asarray(result.history_evaluations).reshape(-1, values.shape[-1])[0]
    return counts, values.reshape(-1, values.shape[-1])
