"""Comparing, fingerprinting and copying the labels of a variable.

A label may be any object, so it need not be hashable, and its `==` may be missing or may return an array. A
`LabelKey` wraps a label in a value that can be hashed and compared.
"""

import copy
import dataclasses
import numbers
import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

_PLAIN_CONTAINERS = (list, dict, set, tuple)


@dataclasses.dataclass(frozen=True)
class StandIn:
    """The fingerprint text of a label as the user gave it, for a label whose copy prints differently."""

    text: str


@dataclasses.dataclass(frozen=True)
class LabelKey:
    """A hashable key for a label. Keys are equal if the labels have the same content and the same types.

    So 1 and 1.0 have equal `content`, but different keys. The `repr` of a key goes into `Layout.fingerprint`.
    """

    content: Hashable
    types: Hashable
    printed: Any = dataclasses.field(compare=False)  # the label itself, or its `StandIn`

    @classmethod
    def of(cls, label: Any) -> "LabelKey":
        """Return the key of a label, which need not be hashable."""
        return cls(_content_of(label), _types_of(label), label)

    def __repr__(self) -> str:
        return fingerprint_text(self.printed)


def fingerprint_text(label: Any) -> str:
    """Return a label's text in `Layout.fingerprint`. It must never change, since checkpoints store that."""
    if isinstance(label, StandIn):
        return label.text
    if isinstance(label, np.ndarray | jax.Array):
        return repr(("array", repr(label.tolist())))
    if isinstance(label, numbers.Number):
        return repr((isinstance(label, bool), label))
    if isinstance(label, set | frozenset):  # a set's order, and so its repr, differs between processes
        return repr(("set", tuple(sorted(map(repr, label)))))
    if _is_hashable(label):
        return repr(("object", label))
    return repr(("unhashable", repr(label)))


def without_addresses(text: str) -> str:
    """Remove the memory addresses from a `repr`, since they differ between processes."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def python_scalar(label: Any) -> Any:
    """Convert a NumPy or JAX scalar to a Python one. Anything else is returned as it is."""
    is_scalar = isinstance(label, np.generic | np.ndarray | jax.Array) and label.ndim == 0
    return label.item() if is_scalar else label


def _types_of(label: Any) -> Hashable:
    """Return the type of a label and, if it is a tuple, the types of its items."""
    parts = label if isinstance(label, tuple) else ()
    return type(label), *(_types_of(python_scalar(part)) for part in parts)


def _content_of(label: Any) -> Hashable:
    """Return a hashable value that equal labels share. True is not 1, and arrays compare by content."""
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
    """Makes a label hashable by its `repr`. Two such labels are equal if `_are_alike` finds them so."""

    def __init__(self, label: Any) -> None:
        self.label = label

    def __hash__(self) -> int:
        # The characters are sorted, since a set within the label may print in any order.
        return hash("".join(sorted(repr(self.label))))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unhashable) and _are_alike(self.label, other.label, {})


def _are_alike(first: Any, second: Any, visited: dict[tuple[int, int], Any]) -> bool:
    """Return whether two objects have the same type, print alike, and are equal in all of their parts.

    `visited` holds the pairs that are already being compared, since an object may refer to itself.
    """
    if first is second or (id(first), id(second)) in visited:
        return True
    if type(first) is not type(second):
        return False
    if type(first) not in _PLAIN_CONTAINERS and repr(first) != repr(second):
        return False
    are_equal = _equality_by_operator(first, second)
    if are_equal is not None:
        return are_equal
    visited[id(first), id(second)] = (first, second)
    first_parts = _parts_of(first)
    second_parts = _parts_of(second)
    if len(first_parts) != len(second_parts):
        return False
    return all(_are_alike(*pair, visited) for pair in zip(first_parts, second_parts, strict=True))


def _equality_by_operator(first: Any, second: Any) -> bool | None:
    """Return what `==` says of two objects of one type, or None if their parts must be compared instead."""
    if isinstance(first, list | tuple | Mapping) or dataclasses.is_dataclass(first):
        return None
    if type(first).__eq__ is object.__eq__:
        return None
    try:
        if hasattr(first, "__array__"):
            return repr(np.asarray(first).tolist()) == repr(np.asarray(second).tolist())
        return bool(first == second) or bool(first != first)  # the second term makes NaN equal to NaN
    except (TypeError, ValueError, RuntimeError):
        # Either the object's `==` compares arrays, or the object is an array that NumPy cannot read.
        return None if _parts_of(first) else False


def _parts_of(value: Any) -> list[Any]:
    """Return the items of a container, or the attributes of any other object."""
    if isinstance(value, Mapping):
        return [*value.keys(), *value.values()]
    if isinstance(value, list | tuple):
        return list(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
    return [*getattr(value, "__dict__", {}).values(), *slots]


def copy_of_label(label: Any) -> Any:
    """Return a copy of a label in which only the plain lists, dicts, sets and tuples are new.

    Every other object, such as a function or a model, is shared with the original, even inside a container.
    """
    if type(label) not in _PLAIN_CONTAINERS:
        return label
    # `deepcopy` takes an object that is in its memo to be copied already.
    memo = {id(item): item for item in _items_within(label, set())}
    return copy.deepcopy(label, memo)


def _items_within(value: Any, visited: set[int]) -> Iterator[Any]:
    """Yield every object within a value, at any depth, that is not a plain container."""
    if type(value) not in _PLAIN_CONTAINERS:
        yield value
    elif id(value) not in visited:
        visited.add(id(value))
        parts = [*value, *value.values()] if isinstance(value, dict) else value
        for part in parts:
            yield from _items_within(part, visited)
