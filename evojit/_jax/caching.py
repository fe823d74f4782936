"""A bounded cache in memory, for compiled programs and for what is known about them."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from evojit._jax import fingerprints

Entry = TypeVar("Entry")

MAX_ENTRIES = 80  # a call of minimize uses about six

_entries: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def cached(key: Hashable | None, make: Callable[[], Entry]) -> Entry:
    """`make()`, or what it gave for this key under the same JAX settings. Nothing is kept under None."""
    if key is None:
        return make()
    full_key = key, fingerprints.of_settings()
    entry = recall(full_key)
    if entry is None:
        entry = make()
        remember(full_key, entry)
    return entry


def recall(key: Hashable) -> Any:
    """The entry for a key, or None."""
    with _lock:
        if key in _entries:
            _entries.move_to_end(key)
        return _entries.get(key)


def remember(key: Hashable, entry: Any) -> None:
    """Keep an entry, in place of the one that has gone unused for longest if the cache is full."""
    with _lock:
        _entries[key] = entry
        while len(_entries) > MAX_ENTRIES:
            _entries.popitem(last=False)


def clear() -> None:
    """Forget everything, as a new process would."""
    with _lock:
        _entries.clear()
