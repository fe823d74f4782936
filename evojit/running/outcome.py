"""`Outcome`: what a Python objective returns when it has more to say than a number."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The value of an evaluation, together with your own notes on it.

    A Python objective may return it in place of a number, and `Optimizer.tell` takes it.

    >>> import evojit
    >>> def objective(n):
    ...     return evojit.Outcome((n - 1) ** 2, info={"is_odd": n % 2 == 1})
    >>> space = evojit.Integer(1, 2)
    >>> result = evojit.minimize(objective, space, max_evaluations=2, initial=[1, 2], jit=False)
    >>> result.trials(details=True)["info.is_odd"]
    [True, False]

    Attributes:
        value: a number, or one for each objective. None or NaN is a failure.
        constraints: the constraint values g, if the search has `n_constraints`.
        info: your notes, as a dict of JSON values. They are stored with the trial. Arrays become lists.
    """

    value: Any
    constraints: Any = None
    info: Mapping[str, Any] | None = dataclasses.field(default_factory=dict)


def checked_info(info: Any) -> dict[str, Any]:
    """Return a copy of a trial's `info` in plain JSON values, or raise if it cannot be converted."""
    if info is None:
        return {}
    if not isinstance(info, Mapping):
        raise TypeError(f"info must be a dict of JSON values, such as {{'f1': 0.8}}, but it is {info!r}")
    return _as_json(info, "info")


def _as_json(value: Any, where: str) -> Any:
    """Convert a value recursively. `where` names it in an error message."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return str.__str__(value)  # This gives a plain `str` even for a subclass, such as an enum.
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, list | tuple):
        return [_as_json(item, f"{where}[{index}]") for index, item in enumerate(value)]
    if isinstance(value, Mapping):
        for key in value:
            if not isinstance(key, str):
                raise TypeError(f"the keys of {where} must be strings, but one is {key!r}")
        return {key: _as_json(item, f"{where}[{key!r}]") for key, item in value.items()}
    # Some NumPy scalars, such as a long double, return their own type from `tolist`, and would recur forever.
    if hasattr(value, "tolist") and type(plain := value.tolist()) is not type(value):
        return _as_json(plain, where)
    raise TypeError(
        f"{where} must be a JSON value: a number, a string, a boolean, None, or a list or dict of them. "
        f"But it is {value!r}"
    )
