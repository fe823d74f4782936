"""Labels that are plain containers: lists, dicts, sets, and tuples that hold them."""

import copy
from collections.abc import Iterator
from typing import Any

_CONTAINERS = (list, dict, set, tuple)


def copied(label: Any) -> Any:
    """A label with new plain containers. Every other object, also within them, stays the very same."""
    if type(label) not in _CONTAINERS:
        return label
    kept = {id(item): item for item in _items_within(label, set())}
    return copy.deepcopy(label, kept)


def _items_within(value: Any, visited: set[int]) -> Iterator[Any]:
    """All that is no plain container, at any depth."""
    if type(value) not in _CONTAINERS:
        yield value
    elif id(value) not in visited:
        visited.add(id(value))
        parts = [*value, *value.values()] if isinstance(value, dict) else value
        for part in parts:
            yield from _items_within(part, visited)
