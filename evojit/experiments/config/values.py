"""Checks single values of a config.

Each function raises an `ExperimentError`, or returns the value in one canonical form. So two configs that
only spell a value differently have equal cells.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

from evojit.experiments.cell import DEFAULT_START, ICATCMA_SIGMA
from evojit.experiments.text import ExperimentError, brief, choose, folded, normalised

_MAX_LABEL_LENGTH = 200


def with_known_keys(table: Mapping[str, Any], valid: list[str]) -> dict[str, Any]:
    """Return the table with each key spelled as in `valid`. Raise for an unknown or a repeated key."""
    known: dict[str, Any] = {}
    for key, value in table.items():
        name = choose(str(key), valid, "key")
        if name in known:
            raise ExperimentError(f"the key {name!r} is given twice")
        known[name] = value
    return known


def boolean(value: Any) -> bool:
    """Accept true or false, with or without quotes."""
    if isinstance(value, str) and folded(value) in ("true", "false"):
        return folded(value) == "true"
    if not isinstance(value, bool):
        raise ExperimentError(f"must be true or false, but it is {brief(value)}")
    return value


def number(value: Any, *, finite: bool = True) -> float:
    """Accept a number, with or without quotes. NaN is refused, and so is infinity if `finite` is true."""
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        parsed = math.nan if isinstance(value, bool) else float(value)
        if math.isfinite(parsed) or (math.isinf(parsed) and not finite):
            return parsed
    expected = "a finite number" if finite else "a number"
    raise ExperimentError(f"must be {expected}, but it is {brief(value)}")


def whole(value: Any, least: int, most: int) -> int:
    """Accept a whole number from `least` to `most`, even if it is written as a float such as 1e5."""
    with contextlib.suppress(ExperimentError):
        if (parsed := number(value)).is_integer() and least <= parsed <= most:
            return int(parsed)
    raise ExperimentError(f"must be a whole number from {least:,} to {most:,}, but it is {brief(value)}")


def text(value: Any) -> str:
    """Accept a name or a label, and normalise its accents and spaces."""
    if not isinstance(value, str) or not 0 < len(value.strip()) <= _MAX_LABEL_LENGTH:
        raise ExperimentError(
            f"must be text of 1 to {_MAX_LABEL_LENGTH} characters in quotes, but it is {brief(value)}"
        )
    return normalised(value)


def mean(value: Any) -> float | dict[str, float] | str:
    """Accept a number, a range from which each run draws its mean, or "default"."""
    if _is_default(value):
        return DEFAULT_START
    ends = with_known_keys(value, ["low", "high"]) if isinstance(value, dict) else None
    if isinstance(value, list | tuple) or callable(value) or (ends is not None and len(ends) < 2):
        raise ExperimentError(
            f'must be a number, {{ low = ..., high = ... }} or "{DEFAULT_START}", but it is {brief(value)}'
        )
    if ends is None:
        return number(value)
    low, high = number(ends["low"]), number(ends["high"])
    if low > high:
        raise ExperimentError(f"low is greater than high: {low:g} > {high:g}")
    return {"low": low, "high": high}


def sigma(value: Any) -> float | str:
    """Accept a positive number, the rule of the ICatCMA paper, or "default"."""
    if _is_default(value):
        return DEFAULT_START
    if isinstance(value, str) and "".join(value.casefold().split()) == ICATCMA_SIGMA:
        return ICATCMA_SIGMA
    with contextlib.suppress(ExperimentError):
        if number(value) > 0:
            return number(value)
    raise ExperimentError(
        f'must be a positive number, "{ICATCMA_SIGMA}" or "{DEFAULT_START}", but it is {brief(value)}'
    )


def _is_default(value: Any) -> bool:
    return isinstance(value, str) and folded(value) == DEFAULT_START


def own_option(value: Any, default: Any) -> Any:
    """Accept an option of a user's factory. Text stays as it is, since only the factory knows its meaning."""
    if isinstance(value, str) and not isinstance(default, int | float):
        return value
    return option(value, default)


def option(value: Any, default: Any) -> Any:
    """Accept an option of the type that its default suggests: a boolean, a word or a number.

    The problem or strategy that gets the option checks its range.
    """
    is_switch = isinstance(value, bool) or (isinstance(value, str) and folded(value) in ("true", "false"))
    if isinstance(default, bool) or (default is None and is_switch):
        return boolean(value)
    if isinstance(value, str) and not isinstance(default, int | float):
        try:
            float(value)
        except ValueError:
            return text(value).casefold()
    parsed = number(value, finite=False)
    return int(parsed) if parsed.is_integer() and not isinstance(default, float) else parsed
