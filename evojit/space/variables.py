"""The four basic kinds of variable: `Real`, `Integer`, `Ordinal` and `Categorical`.

A variable checks its arguments when it is made, and compares by value. Its bounds, step and `count` are NumPy
arrays, each broadcast to the variable's shape.

Every variable but a continuous `Real` is *discrete*: its values have the indices 0 to `count` - 1, and the
methods `value_at` and `index_near` convert between indices and values.
"""

import dataclasses
import math
import numbers
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NoReturn

import jax
import numpy as np
from numpy.typing import ArrayLike

from evojit.space.label_keys import LabelKey, StandIn, copy_of_label, fingerprint_text, python_scalar

Shape = int | Sequence[int] | None

# `high` is on a grid if it misses a value by this share of a step. For example, 0.3 / 0.1 is just below 3.
_GRID_SLACK = 1e-9
_MOST_GRID_SLACK = 0.25  # the limit on that share, once the rounding of large bounds is added to it
_EXACT_DIGITS = 15  # a float64 reproduces any decimal number with at most this many digits
_LONGEST_ARGUMENT = 60  # in a variable's repr, in characters


class Variable:
    """The base class of the leaves of a search space. Its constructor only sets the `repr`."""

    shape: tuple[int, ...]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._describe_as(*arguments, **options)

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    def identity(self) -> tuple[Any, ...]:
        """Return the settings that tell this variable from another of the same class and shape.

        Their `repr` goes into `Layout.fingerprint`, which checkpoints store, so it must never change.
        """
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
        shown = [_short_repr(argument) for argument in arguments]
        shown += [f"{name}={_short_repr(value)}" for name, value in options.items() if value is not None]
        self._text = f"{type(self).__name__}({', '.join(shown)})"

    def _reject(self, cause: str, error: type[Exception] = ValueError) -> NoReturn:
        """Raise an error about the constructor's arguments, which begins with the variable's `repr`."""
        raise error(f"{self}: {cause}") from None

    def _as_numbers(self, name: str, value: Any) -> np.ndarray:
        """Return an argument as an array, and raise unless it holds concrete real numbers other than NaN."""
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

    def _as_integers(self, name: str, value: Any) -> np.ndarray:
        """Return an argument as an array of int64, and raise unless it holds whole numbers."""
        array = self._as_numbers(name, value)
        if not (np.abs(array) < 2.0**62).all():
            self._reject(f"{name} must be finite, and below 2**62 in magnitude")
        if (array != np.floor(array.astype(float))).any() and array.dtype.kind == "f":
            self._reject(f"{name} must be a whole number")
        return array.astype(np.int64)

    def _broadcast(self, shape: Shape, **arrays: np.ndarray) -> list[np.ndarray]:
        """Set `self.shape` from `shape`, or else from the arrays, and broadcast them to it."""
        lengths = None if shape is None else np.atleast_1d(self._as_integers("shape", shape))
        if lengths is not None and (lengths.ndim != 1 or (lengths < 1).any()):
            self._reject("shape must be a sequence of positive lengths")
        try:
            common_shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
            self.shape = common_shape if lengths is None else tuple(lengths.tolist())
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
        low, high: the inclusive bounds, as numbers or arrays. Leave one out to leave that side open.
        step: if given, the only values are low, low + step, ... up to high. The variable is then searched
            like an `Integer`, and needs both bounds.
        log: whether to search on a logarithmic scale. This suits a positive quantity that spans several
            orders of magnitude, such as a learning rate. It needs low > 0.
        shape: the shape of the array. By default it is the shape of the bounds.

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
        low = self._as_numbers("low", -np.inf if low is None else low).astype(float)
        high = self._as_numbers("high", np.inf if high is None else high).astype(float)
        self.low, self.high = self._broadcast(shape, low=low, high=high)
        self.log = bool(log)
        self._check_bounds(low, high, log)
        if (low == np.inf).any() or (high == -np.inf).any():
            self._reject("no finite number lies within the bounds")
        if step is not None:
            self._set_grid(low, high, self._as_numbers("step", step).astype(float), shape)

    def identity(self) -> tuple[Any, ...]:
        grid = () if self.step is None else (_comparable(self.step),)
        return _comparable(self.low), _comparable(self.high), self.log, *grid

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        """Return the values that are nearest to some numbers. This is for a variable without a step."""
        return np.asarray(np.clip(numbers, self.low, self.high), float)

    def value_at(self, index: np.ndarray) -> np.ndarray:
        """Return the values at some indices of the grid, with no more decimals than low and step have."""
        value = self.low + index * self.step
        rounded = value if self._decimals is None else value.round(self._decimals)
        return np.clip(rounded, self.low, self.high)

    def index_near(self, value: np.ndarray) -> np.ndarray:
        """Return the indices of the nearest values of the grid."""
        return ((np.clip(value, self.low, self.high) - self.low) / self.step).round().astype(np.int64)

    def _set_grid(self, low: np.ndarray, high: np.ndarray, step: np.ndarray, shape: Shape) -> None:
        """Check the step, count the values, and lower `high` to the last value on the grid."""
        self.low, self.high, self.step = self._broadcast(shape, low=low, high=high, step=step)
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            self._reject("step needs both bounds")
        if not ((step > 0) & np.isfinite(step)).all():
            self._reject("step must be positive and finite")
        rounding_in_steps = 4 * np.spacing(np.maximum(np.abs(low), np.abs(high))) / step
        slack = np.minimum(_GRID_SLACK + rounding_in_steps, _MOST_GRID_SLACK)
        n_steps = np.floor((high - low) / step + slack)
        self.count = np.broadcast_to(self._as_integers("the number of steps", n_steps) + 1, self.shape)
        self._decimals = _decimals_of_grid(low, high, step)
        self.high = self.value_at(self.count - 1)


class Integer(Variable):
    """An integer variable, or an array of them. Its values are low, low + step, ... up to high.

    Args:
        low, high: the inclusive bounds, as numbers or arrays.
        step: the distance between neighbouring values.
        log: whether to search on a logarithmic scale. This suits a count that spans several orders of
            magnitude, such as the width of a layer. It needs low > 0.
        shape: the shape of the array. By default it is the shape of the bounds.
    """

    def __init__(
        self, low: ArrayLike, high: ArrayLike, *, step: ArrayLike = 1, log: bool = False, shape: Shape = None
    ) -> None:
        is_default_step = isinstance(step, int) and step == 1
        super().__init__(low, high, step=None if is_default_step else step, log=log or None, shape=shape)
        low = self._as_integers("low", low)
        high = self._as_integers("high", high)
        step = self._as_integers("step", step)
        self.low, _, self.step = self._broadcast(shape, low=low, high=high, step=step)
        self.log = bool(log)
        self._check_bounds(low, high, log)
        if (step < 1).any():
            self._reject("step must be at least 1")
        n_steps = (high - low) // step
        self.count = np.broadcast_to(n_steps + 1, self.shape)
        self.high = np.broadcast_to(low + n_steps * step, self.shape)  # the last value on the grid

    def identity(self) -> tuple[Any, ...]:
        return _comparable(self.low), _comparable(self.step), _comparable(self.count), self.log

    def value_at(self, index: np.ndarray) -> np.ndarray:
        """Return the values at some indices of the grid."""
        return self.low + index * self.step

    def index_near(self, value: np.ndarray) -> np.ndarray:
        """Round some numbers to integers, and return the index of the grid's value at or just below each."""
        integers = np.clip(value, self.low, self.high).round().astype(np.int64)
        return (integers - self.low) // self.step


class Ordinal(Variable):
    """A variable that takes one of a list of numbers, or an array of such variables.

    The search uses only the order of the numbers, and not the distances between them. The objective gets the
    number itself.

    Args:
        values: distinct finite numbers, in any order and with any spacing.
        shape: the shape of the array. By default the variable is a scalar.
    """

    def __init__(self, values: Iterable[float], *, shape: Shape = None) -> None:
        listed = list(values) if isinstance(values, Iterable) else values
        super().__init__(listed, shape=shape)
        array = self._as_numbers("values", listed)
        if array.ndim != 1 or array.size == 0:
            self._reject("values must be a flat list that is not empty")
        if not np.isfinite(array).all():
            self._reject("values must be finite")
        self.values = np.unique(array).astype(float if array.dtype.kind == "f" else np.int64)
        if self.values.size < array.size:
            self._reject("values holds a duplicate")
        (self.count,) = self._broadcast(shape, values=np.array(self.values.size))

    def identity(self) -> tuple[Any, ...]:
        return self.values.dtype.kind, _comparable(self.values)

    def value_at(self, index: np.ndarray) -> np.ndarray:
        """Return the values at some indices of the sorted list."""
        return self.values[index]

    def index_near(self, value: np.ndarray) -> np.ndarray:
        """Return the indices of the nearest values."""
        return np.abs(value[..., None] - self.values).argmin(-1)


class Categorical(Variable):
    """A variable that takes one of several unordered choices, or an array of such variables.

    A traced objective gets the index of the chosen label, as an int32. A Python objective (`jit=False`) gets
    what `labels` returns: the label itself, or the index if the categories have no labels.

    Args:
        choices: a list of labels, or the number of categories. A label may be any object. A label that is a
            list, a dict or a set is handed out as a copy, so the objective may change it.
        sizes: the number of categories of each element of an array. Give either this or `choices`.
        shape: the shape of the array. By default it is the shape of `sizes`, or else a scalar.
    """

    # What error messages call the first argument, and the things that it counts.
    _ARGUMENT = "choices"
    _COUNTED = "categories"

    # See `_reprinted_labels`. This default serves a variable that an earlier release pickled.
    _reprinted: tuple[tuple[int, str], ...] = ()

    def __init__(
        self,
        choices: Iterable[Any] | int | None = None,
        *,
        sizes: ArrayLike | None = None,
        shape: Shape = None,
    ) -> None:
        is_iterable = isinstance(choices, Iterable) and getattr(choices, "ndim", 1) > 0
        is_text_or_set = isinstance(choices, str | bytes | set | frozenset)
        has_labels = is_iterable and not is_text_or_set
        given = tuple(map(python_scalar, choices)) if has_labels else None  # type: ignore[arg-type]
        self.choices = None if given is None else tuple(map(copy_of_label, given))
        self._reprinted = _reprinted_labels(given or (), self.choices or ())

        shown_choices = choices if self.choices is None else list(self.choices)
        arguments = [] if choices is None else [shown_choices]
        super().__init__(*arguments, sizes=sizes, shape=shape)
        if (choices is None) == (sizes is None):
            self._reject("give either choices or sizes")
        if is_text_or_set:
            self._reject_argument_type()
        if self.choices is not None:
            sizes = len(self.choices)
            self._reject_duplicates(self.choices)
        count = self._as_integers(f"the number of {self._COUNTED}", choices if sizes is None else sizes)
        (self.count,) = self._broadcast(shape, sizes=count)
        if (count < 1).any():
            self._reject(f"there are no {self._ARGUMENT}; at least one is needed")

    def identity(self) -> tuple[Any, ...]:
        return _comparable(self.count), self.choices and tuple(self.label_keys())

    def label_keys(self) -> list[LabelKey]:
        """Return the key of each label, by which labels are compared and fingerprinted."""
        keys = [LabelKey.of(label) for label in self.choices or ()]
        for index, text in self._reprinted:
            keys[index] = dataclasses.replace(keys[index], printed=StandIn(text))
        return keys

    def value_at(self, index: np.ndarray) -> np.ndarray:
        """Return the same indices, since the leaf of a Categorical is the index itself."""
        return index

    def index_near(self, value: np.ndarray) -> np.ndarray:
        """Return the valid indices that are nearest to some numbers."""
        return np.clip(value, 0, self.count - 1).round().astype(np.int64)

    def index_of(self, label: Any) -> int | None:
        """Return the index of a label, or None if the variable lacks it.

        A label of the same type is preferred. Failing that, an equal one will do, such as 64 for 64.0.
        """
        wanted = LabelKey.of(python_scalar(label))
        keys = self.label_keys()
        equal = [index for index, key in enumerate(keys) if key.content == wanted.content]
        return min(equal, key=lambda index: keys[index] != wanted, default=None)

    def _reject_argument_type(self) -> NoReturn:
        cause = f"{self._ARGUMENT} must be a list of labels, in a fixed order, or their number"
        self._reject(cause, TypeError)

    def _reject_duplicates(self, choices: tuple[Any, ...]) -> None:
        seen = set()
        for label in choices:
            if LabelKey.of(label) in seen:
                self._reject(f"duplicate label {label!r}")
            seen.add(LabelKey.of(label))


def is_continuous(variable: Variable) -> bool:
    """Return whether a variable is a `Real` without a step. Every other variable is discrete."""
    return isinstance(variable, Real) and variable.step is None


def labels_of(variable: Variable) -> tuple[Any, ...]:
    """Return the labels of a Categorical. They are empty if it has only indices, and for other variables."""
    return getattr(variable, "choices", None) or ()


def nearest_values(variable: Any, numbers: np.ndarray) -> np.ndarray:
    """Return the variable's values that are nearest to some numbers, as float64 or int64."""
    are_integers = numbers.dtype.kind in "biu"
    finite = numbers.astype(np.int64) if are_integers else np.nan_to_num(numbers.astype(float))
    if is_continuous(variable):
        return variable.nearest(finite)
    return np.asarray(variable.value_at(variable.index_near(finite)))


def resting_values(variable: Any) -> np.ndarray:
    """Return the placeholder that a variable holds while it is inactive.

    This is the first category, or the middle of the range. For an open range it is the value nearest to 0, or
    to 1 with `log=True`.
    """
    if not is_continuous(variable):
        index = 0 * variable.count if isinstance(variable, Categorical) else (variable.count - 1) // 2
        return np.asarray(variable.value_at(index))
    is_bounded = np.isfinite(variable.low) & np.isfinite(variable.high)
    origin = 1.0 if variable.log else 0.0
    low = np.where(is_bounded, variable.low, origin)
    high = np.where(is_bounded, variable.high, origin)
    middle = np.sqrt(low) * np.sqrt(high) if variable.log else low / 2 + high / 2
    return nearest_values(variable, middle)


def is_uniform(array: np.ndarray) -> bool:
    """Return whether all elements are equal, without expanding an array that was broadcast from a scalar."""
    return not any(array.strides) or bool((array == array.flat[0]).all())


def _decimals_of_grid(low: np.ndarray, high: np.ndarray, step: np.ndarray) -> int | None:
    """Return how many decimals low and step are written with, to which the grid's values are rounded.

    The result is None if the largest value would then have more digits than a float64 holds.
    """
    written = [Decimal(repr(number)) for number in np.unique(np.append(low, step)).tolist()]
    decimals = max(0, *(-int(number.normalize().as_tuple().exponent) for number in written))
    largest = float(np.abs(np.append(low, high)).max())
    order_of_magnitude = Decimal(largest).adjusted()
    return decimals if decimals + order_of_magnitude < _EXACT_DIGITS else None


def _reprinted_labels(given: Sequence[Any], copies: Sequence[Any]) -> tuple[tuple[int, str], ...]:
    """Return the index and the fingerprint text of each label whose copy prints differently.

    That can happen to a set within a list, whose order may change. The fingerprint must be the original's.
    """
    return tuple(
        (index, fingerprint_text(label))
        for index, (label, copy) in enumerate(zip(given, copies, strict=True))
        if copy is not label and repr(copy) != repr(label)
    )


def _comparable(array: np.ndarray) -> Hashable:
    """Return an array's content as a hashable value: one number if all are equal, or else the bytes."""
    return array.flat[0].item() if is_uniform(array) else array.tobytes()


def _short_repr(value: Any) -> str:
    """Return the `repr` of an argument on one line, cut short if it is long."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size > _LONGEST_ARGUMENT:
            return f"<array of shape {value.shape}>"
        value = value.tolist()
    text = " ".join(repr(value).split())
    return text if len(text) <= _LONGEST_ARGUMENT else text[: _LONGEST_ARGUMENT - 3] + "..."
