"""Bounded caches in memory, for compiled programs and for what is known about them."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Cache:
    """A cache of `capacity` entries, which drops the least recently used one. Threads may share it."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable | None, make: Callable[[], Value]) -> Value:
        """Return the entry for a key, and call `make` if there is none. The key None keeps nothing."""
        entry = self.recall(key)
        if entry is None:
            entry = make()
            self.remember(key, entry)
        return entry

    def recall(self, key: Hashable | None) -> Any:
        """Return the entry for a key, or None."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
            return self._entries.get(key)

    def remember(self, key: Hashable | None, entry: Any) -> None:
        """Keep an entry, unless the key is None."""
        if key is None:
            return
        with self._lock:
            self._entries[key] = entry
            while len(self._entries) > self._capacity:
                self._entries.popitem(last=False)

    def clear(self) -> None:
        """Forget everything, as a new process would."""
        with self._lock:
            self._entries.clear()
