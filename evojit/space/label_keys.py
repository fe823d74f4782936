"""When two labels of a `Categorical` are the same, and what a fingerprint holds of a label."""

import dataclasses
import numbers
import re
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class StandIn:
    """Takes the place of a label whose copy prints otherwise. It has the label's fingerprint."""

    text: str


@dataclasses.dataclass(frozen=True)
class LabelKey:
    """Two labels are the same if they have the same content and the same types: 1 is not 1.0."""

    content: Hashable
    types: Hashable
    printed: Any = dataclasses.field(compare=False)  # what goes into the fingerprint

    @classmethod
    def of(cls, label: Any) -> "LabelKey":
        """The key of a label, which need not be hashable."""
        return cls(_content_of(label), _types_of(label), label)

    def __repr__(self) -> str:
        return fingerprint_text(self.printed)


def fingerprint_text(label: Any) -> str:
    """A label's part in `Layout.fingerprint`. Checkpoints store that, so this must never change."""
    if isinstance(label, StandIn):
        return label.text
    if isinstance(label, np.ndarray | jax.Array):
        return repr(("array", repr(label.tolist())))
    if isinstance(label, numbers.Number):
        return repr((isinstance(label, bool), label))
    if isinstance(label, set | frozenset):  # whose order, and so whose repr, differs between processes
        return repr(("set", tuple(sorted(map(repr, label)))))
    if _is_hashable(label):
        return repr(("object", label))
    return repr(("unhashable", repr(label)))


def without_addresses(text: str) -> str:
    """The `repr` of a function or an object, less the address that differs between processes."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def python_scalar(label: Any) -> Any:
    """A NumPy or JAX scalar as a Python one; anything else as it is."""
    is_scalar = isinstance(label, np.generic | np.ndarray | jax.Array) and label.ndim == 0
    return label.item() if is_scalar else label


def _types_of(label: Any) -> Hashable:
    parts = label if isinstance(label, tuple) else ()
    return type(label), *(_types_of(python_scalar(part)) for part in parts)


def _content_of(label: Any) -> Hashable:
    """What makes two labels equal: True is not 1, and lists and arrays compare by content."""
    if isinstance(label, np.ndarray) and label.dtype == object:
        return "array", _Unhashable(label.tolist())
    if isinstance(label, np.ndarray | jax.Array):
        return "array", repr(label.tolist())
    if isinstance(label, numbers.Number):
        return isinstance(label, bool), label
    if isinstance(label, set | frozenset):
        return "set", tuple(sorted(map(repr, label))), frozenset(label)
    if _is_hashable(label):
        return "object", label
    return "unhashable", _Unhashable(label)


def _is_hashable(label: Any) -> bool:
    try:
        hash(label)
    except TypeError:
        return False
    return True


class _Unhashable:
    """A label that equals another if they print alike and hide no difference."""

    def __init__(self, label: Any) -> None:
        self.label = label

    def __hash__(self) -> int:
        return hash("".join(sorted(repr(self.label))))  # sorted, as a set within may print in any order

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unhashable) and _are_alike(self.label, other.label, {})


def _are_alike(first: Any, second: Any, met: dict[tuple[int, int], Any]) -> bool:
    """`met` has the pairs that were already looked into, since an object may refer to itself."""
    if first is second or (id(first), id(second)) in met:
        return True
    if type(first) is not type(second):
        return False
    if type(first) not in (list, tuple, dict, set) and repr(first) != repr(second):
        return False
    verdict = _own_verdict(first, second)
    if verdict is not None:
        return verdict
    met[id(first), id(second)] = (first, second)
    first_parts = _parts_of(first)
    second_parts = _parts_of(second)
    if len(first_parts) != len(second_parts):
        return False
    return all(_are_alike(*pair, met) for pair in zip(first_parts, second_parts, strict=True))


def _own_verdict(first: Any, second: Any) -> bool | None:
    """Whether two objects of one type are equal; None if only their parts can tell."""
    if isinstance(first, list | tuple | Mapping) or dataclasses.is_dataclass(first):
        return None
    if type(first).__eq__ is object.__eq__:
        return None
    try:
        if hasattr(first, "__array__"):
            return repr(np.asarray(first).tolist()) == repr(np.asarray(second).tolist())
        return bool(first == second) or bool(first != first)  # NaN is like NaN
    except (TypeError, ValueError, RuntimeError):  # it compares arrays, or is one that NumPy cannot read
        return None if _parts_of(first) else False


def _parts_of(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [*value.keys(), *value.values()]
    if isinstance(value, list | tuple):
        return list(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
    return [*getattr(value, "__dict__", {}).values(), *slots]
