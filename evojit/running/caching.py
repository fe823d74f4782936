"""A bounded cache of strategies and compiled programs, so that a second call compiles nothing.

It keeps no label of a `Categorical` alive that is an object, such as a model. Neither a description nor an
entry should hold a search's own layout: a strategy from `strategy_for` has one that is safe to keep.
"""

import functools
import hashlib
import inspect
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from evojit._jax.keys import to_host
from evojit.space import Categorical, Layout
from evojit.strategies import registry
from evojit.strategies.base import Strategy

Entry = TypeVar("Entry")

MAX_ENTRIES = 80  # a call of minimize uses about five

_entries: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def cached(description: Any, make: Callable[[], Entry]) -> Entry:
    """`make()`, or what it gave for an equal description under the same JAX settings."""
    key = key_for(description)
    entry = recall(key)
    if entry is None:
        remember(key, entry := make())
    return entry


def strategy_for(strategy: Any, layout: Layout, budget: int, **options: Any) -> Strategy:
    """The strategy for a name, a factory or a Strategy; the very same one for equal arguments.

    Take labels from `layout`, and never from the strategy's own layout, which may have stand-ins for them.
    """
    factory = registry.factory_named(strategy) if isinstance(strategy, str) else strategy
    build = functools.partial(registry.build, factory, max_evaluations=budget, **options)
    if isinstance(factory, Strategy) or not callable(factory):
        return build(space=layout.space)  # which only checks it

    # A user's factory may read the labels. It borrows them, and its strategy serves those variables alone.
    should_borrow = not _is_library_factory(factory)
    variables = [slot.variable for slot in layout.slots]
    lenders = [(id(own), weakref.ref(own)) for own in variables if should_borrow and _has_objects(own)]
    takes_budget = "max_evaluations" in inspect.signature(factory).parameters
    return cached(
        ("strategy", factory, layout, lenders, takes_budget and budget, options),
        lambda: build(space=_detached_space(layout, should_borrow)),
    )


def key_for(description: Any) -> Hashable:
    """The key of a description under the JAX settings that change what a program computes."""
    config: Any = jax.config
    settings = (
        config.jax_enable_x64,
        config.jax_default_matmul_precision,
        config.jax_default_prng_impl,
        config.jax_threefry_partitionable,
    )
    return settings, comparable(description, _by_equality)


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


def comparable(value: Any, other: Callable[[Any], Hashable]) -> Hashable:
    """A hashable form of partials, containers and arrays by their content; `other` handles the rest."""
    if isinstance(value, functools.partial):
        return "partial", comparable((value.func, value.args, value.keywords), other)
    if isinstance(value, dict):
        items = sorted(value.items(), key=lambda item: repr(item[0]))
        return other(type(value)), tuple(comparable(item, other) for item in items)
    if isinstance(value, tuple | list):
        return other(type(value)), tuple(comparable(item, other) for item in value)
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        array = to_host(value)
        if array.dtype == object:
            return comparable(array.tolist(), other)
        return str(value.dtype), value.shape, hashlib.sha256(array.tobytes()).hexdigest()
    return other(value)


def _is_library_factory(factory: Any) -> bool:
    """Whether a factory is one of ours, none of which reads a label."""
    if isinstance(factory, functools.partial):
        return _is_library_factory(factory.func)
    return any(factory is own for own in registry.FACTORIES.values())


def _has_objects(variable: Any) -> bool:
    return isinstance(variable, Categorical) and variable.has_object_labels


def _detached_space(layout: Layout, should_borrow: bool = False) -> Any:
    """The space, with variables that keep no object among their labels alive."""
    return jax.tree.map(lambda own: own.detached(should_borrow) if _has_objects(own) else own, layout.space)


def _by_equality(value: Any) -> Any:
    if isinstance(value, Layout):
        variables = tuple(jax.tree.leaves(_detached_space(value)))
        # 0.0 and -0.0 are equal labels, but a strategy's states carry a fingerprint in which they differ.
        texts = tuple(repr(own.label_keys()) for own in variables if isinstance(own, Categorical))
        return value.treedef, variables, texts
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value  # 1, 1.0 and True are equal, but do not trace alike


class _Same:
    """Compares an unhashable object by identity, and keeps it alive so that no other gets its id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value
