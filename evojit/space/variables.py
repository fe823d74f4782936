"""The four plain kinds of variable. Each checks its arguments at once and compares by value."""

import dataclasses
import math
import numbers
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NoReturn

import jax
import numpy as np
from numpy.typing import ArrayLike

from evojit.space.containers import copied
from evojit.space.label_keys import LabelKey, StandIn, fingerprint_text, python_scalar

Shape = int | Sequence[int] | None

_GRID_SLACK = 1e-9  # of a step: 0.3 / 0.1 is just below 3, but 0.3 is on that grid
_EXACT_DIGITS = 15  # a decimal number of at most this many survives a float64


class Variable:
    """A leaf of a search space."""

    shape: tuple[int, ...]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._describe_as(*arguments, **options)

    @property
    def size(self) -> int:
        """The number of scalars."""
        return math.prod(self.shape)

    def identity(self) -> tuple[Any, ...]:
        """Everything that tells this variable from another of its kind and shape."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._text

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        return (self.shape, self.identity()) == (other.shape, other.identity())

    def __hash__(self) -> int:
        return hash((type(self).__name__, self.shape))

    def _describe_as(self, *arguments: Any, **options: Any) -> None:
        """Set the `repr` to a call with these arguments."""
        shown = [_brief(argument) for argument in arguments]
        shown += [f"{name}={_brief(value)}" for name, value in options.items() if value is not None]
        self._text = f"{type(self).__name__}({', '.join(shown)})"

    def _reject(self, cause: str, error: type[Exception] = ValueError) -> NoReturn:
        raise error(f"{self}: {cause}") from None

    def _numbers(self, name: str, value: Any) -> np.ndarray:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            self._reject(f"{name} is traced, but a space is static; pass Python or NumPy numbers", TypeError)
        try:
            array = np.array(value)
        except ValueError:
            self._reject(f"{name} is not a rectangular array")
        is_other_real = array.dtype == object and all(isinstance(v, numbers.Real) for v in array.flat)
        if is_other_real or array.dtype == jax.dtypes.bfloat16:  # such as 10**30, or a Fraction
            array = array.astype(float)
        if array.dtype.kind not in "biuf":
            self._reject(f"{name} must hold real numbers; a Categorical takes other values", TypeError)
        if np.isnan(array).any():
            self._reject(f"{name} is NaN")
        return array

    def _whole(self, name: str, value: Any) -> np.ndarray:
        array = self._numbers(name, value)
        if not (np.abs(array) < 2.0**62).all():
            self._reject(f"{name} must be finite, and below 2**62 in magnitude")
        if (array != np.floor(array.astype(float))).any() and array.dtype.kind == "f":
            self._reject(f"{name} must be a whole number")
        return array.astype(np.int64)

    def _broadcast(self, shape: Shape, **arrays: np.ndarray) -> list[np.ndarray]:
        """Set `self.shape` from `shape`, or else from the arrays, and broadcast them to it."""
        lengths = None if shape is None else np.atleast_1d(self._whole("shape", shape))
        if lengths is not None and (lengths.ndim != 1 or (lengths < 1).any()):
            self._reject("shape must be a sequence of positive lengths")
        try:
            own = np.broadcast_shapes(*(array.shape for array in arrays.values()))
            self.shape = own if lengths is None else tuple(lengths.tolist())
            broadcast = [np.broadcast_to(array, self.shape) for array in arrays.values()]
        except ValueError:
            shapes = ", ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
            self._reject(f"the shapes do not fit together: {shapes}")
        if self.size == 0:
            self._reject("it is empty")
        return broadcast

    def _check_bounds(self, low: np.ndarray, high: np.ndarray, log: bool) -> None:
        if (low > high).any():
            self._reject("low is greater than high")
        if log and (low <= 0).any():
            self._reject("log=True needs low > 0")


class Real(Variable):
    """A continuous variable, or an array of them.

    Args:
        low, high: inclusive bounds, numbers or arrays. Leave one out for an open side.
        step: allow only low, low + step, ... up to high. The variable is then searched like an `Integer`.
        log: search the logarithm, for a positive quantity that spans decades.
        shape: the array's shape; by default that of the bounds.

    >>> import evojit
    >>> evojit.labels(evojit.Real(0, 0.5, step=0.05), 3 * 0.05)
    0.15
    """

    step: Any = None

    def __init__(
        self,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        step: ArrayLike | None = None,
        log: bool = False,
        shape: Shape = None,
    ) -> None:
        super().__init__(low=low, high=high, step=step, log=log or None, shape=shape)
        low = self._numbers("low", -np.inf if low is None else low).astype(float)
        high = self._numbers("high", np.inf if high is None else high).astype(float)
        self.low, self.high = self._broadcast(shape, low=low, high=high)
        self.log = bool(log)
        self._check_bounds(low, high, log)
        if (low == np.inf).any() or (high == -np.inf).any():
            self._reject("no finite number lies within the bounds")
        if step is not None:
            self._lay_grid(low, high, self._numbers("step", step).astype(float), shape)

    def identity(self) -> tuple[Any, ...]:
        grid = () if self.step is None else (_digest(self.step),)
        return _digest(self.low), _digest(self.high), self.log, *grid

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        """The nearest values, if there is no grid."""
        return np.asarray(np.clip(numbers, self.low, self.high), float)

    def value_at(self, index: np.ndarray) -> np.ndarray:
        """The values at some indices of the grid, with no more decimals than low and step have."""
        value = self.low + index * self.step
        return np.clip(value if self._decimals is None else value.round(self._decimals), self.low, self.high)

    def index_near(self, value: np.ndarray) -> np.ndarray:
        """The indices of the nearest values of the grid."""
        return ((np.clip(value, self.low, self.high) - self.low) / self.step).round().astype(np.int64)

    def _lay_grid(self, low: np.ndarray, high: np.ndarray, step: np.ndarray, shape: Shape) -> None:
        self.low, self.high, self.step = self._broadcast(shape, low=low, high=high, step=step)
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            self._reject("step needs both bounds")
        if not ((step > 0) & np.isfinite(step)).all():
            self._reject("step must be positive and finite")
        rounding = 4 * np.spacing(np.maximum(np.abs(low), np.abs(high))) / step
        steps = np.floor((high - low) / step + np.minimum(_GRID_SLACK + rounding, 0.25))
        self.count = np.broadcast_to(self._whole("the number of steps", steps) + 1, self.shape)
        written = [Decimal(repr(number)) for number in np.unique(np.append(low, step)).tolist()]
        decimals = max(0, *(-int(number.normalize().as_tuple().exponent) for number in written))
        is_exact = decimals + Decimal(float(np.abs(np.append(low, high)).max())).adjusted() < _EXACT_DIGITS
        self._decimals = decimals if is_exact else None
        self.high = self.value_at(self.count - 1)  # the last value on the grid


class Integer(Variable):
    """An integer variable with the values low, low + step, ... up to high, or an array of them.

    Args:
        low, high: inclusive bounds, numbers or arrays.
        step: the distance between neighbouring values.
        log: search the logarithm, for a positive count that spans decades.
        shape: the array's shape; by default that of the bounds.
    """

    def __init__(
        self, low: ArrayLike, high: ArrayLike, *, step: ArrayLike = 1, log: bool = False, shape: Shape = None
    ) -> None:
        is_default = isinstance(step, int) and step == 1
        super().__init__(low, high, step=None if is_default else step, log=log or None, shape=shape)
        low, high, step = self._whole("low", low), self._whole("high", high), self._whole("step", step)
        self.low, _, self.step = self._broadcast(shape, low=low, high=high, step=step)
        self.log = bool(log)
        self._check_bounds(low, high, log)
        if (step < 1).any():
            self._reject("step must be at least 1")
        steps = (high - low) // step
        self.count = np.broadcast_to(steps + 1, self.shape)
        self.high = np.broadcast_to(low + steps * step, self.shape)  # the last value on the grid

    def identity(self) -> tuple[Any, ...]:
        return _digest(self.low), _digest(self.step), _digest(self.count), self.log

    def value_at(self, index: np.ndarray) -> np.ndarray:
        """The values at some indices of the grid."""
        return self.low + index * self.step

    def index_near(self, value: np.ndarray) -> np.ndarray:
        """The indices of the values of the grid at or just below these."""
        return (np.clip(value, self.low, self.high).round().astype(np.int64) - self.low) // self.step


class Ordinal(Variable):
    """One of a list of numbers, searched by their order, or an array of such variables.

    Args:
        values: distinct finite numbers, in any order and with any spacing.
        shape: the array's shape.
    """

    def __init__(self, values: Iterable[float], *, shape: Shape = None) -> None:
        listed = list(values) if isinstance(values, Iterable) else values
        super().__init__(listed, shape=shape)
        array = self._numbers("values", listed)
        if array.ndim != 1 or array.size == 0:
            self._reject("values must be a flat list that is not empty")
        if not np.isfinite(array).all():
            self._reject("values must be finite")
        self.values = np.unique(array).astype(float if array.dtype.kind == "f" else np.int64)
        if self.values.size < array.size:
            self._reject("values holds a duplicate")
        (self.count,) = self._broadcast(shape, values=np.array(self.values.size))

    def identity(self) -> tuple[Any, ...]:
        return self.values.dtype.kind, _digest(self.values)

    def value_at(self, index: np.ndarray) -> np.ndarray:
        """The values at some places in their order."""
        return self.values[index]

    def index_near(self, value: np.ndarray) -> np.ndarray:
        """The places of the nearest values."""
        return np.abs(value[..., None] - self.values).argmin(-1)


class Categorical(Variable):
    """One of several unordered choices, or an array of such variables. Its leaf is an int32 index.

    Args:
        choices: the labels, which may be any objects, or the number of categories. Lists, dicts and sets
            are handed out as copies.
        sizes: in place of `choices`, the number of categories of each element of an array.
        shape: the array's shape; by default that of `sizes`.
    """

    _reprinted: tuple[tuple[int, str], ...] = ()  # a variable that an earlier release pickled has none

    def __init__(
        self,
        choices: Iterable[Any] | int | None = None,
        *,
        sizes: ArrayLike | None = None,
        shape: Shape = None,
    ) -> None:
        is_list = isinstance(choices, Iterable) and getattr(choices, "ndim", 1) > 0
        is_list = is_list and not isinstance(choices, str | bytes | set | frozenset)
        given = tuple(map(python_scalar, choices)) if is_list else None  # type: ignore[arg-type]
        self.choices = None if given is None else tuple(map(copied, given))
        self._reprinted = _reprinted(given or (), self.choices or ())
        shown = [] if choices is None else [choices if self.choices is None else list(self.choices)]
        super().__init__(*shown, sizes=sizes, shape=shape)
        if (choices is None) == (sizes is None):
            self._reject("give either choices or sizes")
        if isinstance(choices, str | bytes | set | frozenset):
            self._reject("choices must be a list of labels, in a fixed order, or their number", TypeError)
        if self.choices is not None:
            sizes = len(self.choices)
            self._reject_duplicates(self.choices)
        count = self._whole("the number of categories", choices if sizes is None else sizes)
        (self.count,) = self._broadcast(shape, sizes=count)
        if (count < 1).any():
            self._reject("there are no choices; at least one is needed")

    def identity(self) -> tuple[Any, ...]:
        return _digest(self.count), self.choices and tuple(self.label_keys())

    def label_keys(self) -> list[LabelKey]:
        """What each label is compared by, and what the fingerprint holds of it."""
        keys = [LabelKey.of(label) for label in self.choices or ()]
        for index, text in self._reprinted:
            keys[index] = dataclasses.replace(keys[index], printed=StandIn(text))
        return keys

    def value_at(self, index: np.ndarray) -> np.ndarray:
        """A leaf is the index itself."""
        return index

    def index_near(self, value: np.ndarray) -> np.ndarray:
        """The nearest indices."""
        return np.clip(value, 0, self.count - 1).round().astype(np.int64)

    def index_of(self, label: Any) -> int | None:
        """The index of a label, or else of an equal one such as 64 for 64.0; None if there is neither."""
        wanted = LabelKey.of(python_scalar(label))
        own = self.label_keys()
        equal = [index for index, choice in enumerate(own) if choice.content == wanted.content]
        return min(equal, key=lambda index: own[index] != wanted, default=None)

    def _reject_duplicates(self, choices: tuple[Any, ...]) -> None:
        seen = set()
        for label in choices:
            if LabelKey.of(label) in seen:
                self._reject(f"duplicate label {label!r}")
            seen.add(LabelKey.of(label))


def is_continuous(variable: Variable) -> bool:
    """Whether a variable has no grid. Every other one has a `count`, `value_at` and `index_near`."""
    return isinstance(variable, Real) and variable.step is None


def labels_of(variable: Variable) -> tuple[Any, ...]:
    """The labels of a Categorical; none for one that has only indices, or for another variable."""
    return getattr(variable, "choices", None) or ()


def nearest_values(variable: Any, numbers: np.ndarray) -> np.ndarray:
    """The variable's own values that are nearest to some numbers, as float64 or int64."""
    numbers = (
        numbers.astype(np.int64) if numbers.dtype.kind in "biu" else np.nan_to_num(numbers.astype(float))
    )
    if is_continuous(variable):
        return variable.nearest(numbers)
    return np.asarray(variable.value_at(variable.index_near(numbers)))


def resting_values(variable: Any) -> np.ndarray:
    """What stands in for a variable while it is inactive: its middle, or its first category."""
    if not is_continuous(variable):
        middle = 0 * variable.count if isinstance(variable, Categorical) else (variable.count - 1) // 2
        return np.asarray(variable.value_at(middle))
    is_bounded = np.isfinite(variable.low) & np.isfinite(variable.high)
    low, high = (np.where(is_bounded, bound, 1.0 * variable.log) for bound in (variable.low, variable.high))
    return nearest_values(variable, np.sqrt(low) * np.sqrt(high) if variable.log else low / 2 + high / 2)


def is_uniform(array: np.ndarray) -> bool:
    """Whether all elements are equal, without expanding an array that was broadcast from one number."""
    return not any(array.strides) or bool((array == array.flat[0]).all())


def _reprinted(given: Sequence[Any], copies: Sequence[Any]) -> tuple[tuple[int, str], ...]:
    """The index and the fingerprint of each label whose copy prints otherwise, as a set in a list may."""
    return tuple(
        (index, fingerprint_text(label))
        for index, (label, own) in enumerate(zip(given, copies, strict=True))
        if own is not label and repr(own) != repr(label)
    )


def _digest(array: np.ndarray) -> Hashable:
    return array.flat[0].item() if is_uniform(array) else array.tobytes()


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        if value.size > 60:
            return f"<array of shape {value.shape}>"
        value = value.tolist()
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
