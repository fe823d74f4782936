"""A strategy in the form that compiled programs need: a cache key, and numbers to pass as arguments.

- A built-in strategy is built again inside each program, from its blueprint and the traced bounds. Its key
  holds only the shape of the space. Its programs are therefore found in the cache without tracing, and serve
  every space of that shape.
- A user's strategy is a closure that may read anything, so it has no key and no numbers. It is traced in
  every call, and its programs are found by what that trace computes.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from evojit._jax import fingerprints
from evojit._jax.caching import Cache
from evojit._jax.compiler import traced_anew
from evojit._jax.fingerprints import Fingerprint
from evojit._jax.packing import Packing, Rows
from evojit.running.generation import Run, begin, key_of
from evojit.space import Params, default_start
from evojit.space.shape import TracedLayout, bounds_of, shape_of
from evojit.strategies.base import State, Strategy, signature_of
from evojit.strategies.blueprints import blueprint_of

Tree = TypeVar("Tree")

_LEAST_PADDED_ROWS = 1024
_SHAPES = Cache(64)
# Each Template of a user's ready-made strategy takes a new number, under which `jit` reuses no older trace.
_occasions = itertools.count(1)


class Template:
    """A strategy, prepared for the programs of one call in JAX's present precision.

    Args:
        is_ready_made: whether the strategy was built before this call. Its jitted functions may then hold
            traces that read globals which have since changed.

    Attributes:
        key: a fingerprint of the strategy's settings and the space's shape; None for a user's strategy.
        numbers: the bounds and the blueprint's numbers, packed. Every program takes them as an argument.
    """

    def __init__(self, strategy: Strategy, is_ready_made: bool = False) -> None:
        self.strategy = strategy
        self.key: Fingerprint = None
        self.numbers: Rows = {}
        self._blueprint = blueprint_of(strategy)
        if self._blueprint is not None:
            make, settings, own_numbers = self._blueprint
            layout = strategy.kernel.layout
            numbers = jax.tree.map(_in_jax_dtype, (bounds_of(layout), own_numbers))
            self._shape = shape_of(layout)
            self._packing = Packing(numbers)
            self.key = fingerprints.of_values(make, settings, self._shape, _outline(numbers))
            self.numbers = {} if self.key is None else self._packing.pack(numbers, np)
        self._occasion = next(_occasions) if is_ready_made and self.key is None else None

    def key_with(self, *values: Any) -> Fingerprint:
        """Return the cache key of a program that depends on the strategy and on these values."""
        return fingerprints.extended(self.key, *values)

    def traced(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """Turn `function(strategy, ...)` into a function of `(numbers, ...)`, which can be compiled."""

        @functools.wraps(function)
        def with_strategy(numbers: Rows, *arguments: Any) -> Tree:
            with contextlib.nullcontext() if self._occasion is None else traced_anew(self._occasion):
                return function(self._strategy_for(numbers), *arguments)

        return with_strategy

    def shapes_of(self, function: Callable[[Strategy], Tree]) -> Tree:
        """Return the shapes and dtypes of `function(strategy)`. The function must belong to this package.

        The answer is cached for each shape of space, so it may carry the variable names of another space.
        `renamed` corrects those.
        """
        make = functools.partial(jax.eval_shape, self.traced(function), self.numbers)
        return _SHAPES.get(self.key_with("shapes", function, fingerprints.of_settings()), make)

    @functools.cached_property
    def state_shapes(self) -> State:
        """The shapes and dtypes of a state."""
        return self.shapes_of(_unsigned_state)

    def state_like(self, strategy: Strategy) -> State:
        """Return `state_shapes` with the signature of `strategy`, which a program may have built again."""
        return self.state_shapes.replace(signature=signature_of(strategy.kernel))

    def _strategy_for(self, numbers: Rows) -> Strategy:
        """Build a built-in strategy again from the traced numbers. Return a user's strategy as it is."""
        if self.key is None or self._blueprint is None:
            return self.strategy
        bounds, own_numbers = self._packing.unpack(numbers)
        return self._blueprint.built(TracedLayout(self._shape, bounds), own_numbers)


def renamed(params: Params, strategy: Strategy) -> Params:
    """Put the leaves of `params` into the pytree structure of the strategy's space."""
    return strategy.kernel.layout.treedef.unflatten(jax.tree.leaves(params))


def padded_rows(table: np.ndarray, filler: Any) -> np.ndarray:
    """Pad a table of trials to a power of two rows, so that tables of many lengths share one program."""
    n_rows = max(_LEAST_PADDED_ROWS, 2 ** math.ceil(math.log2(len(table))))
    padding = np.full((n_rows - len(table), *table.shape[1:]), filler, table.dtype)
    return np.concatenate([table, padding])


def some_run(strategy: Strategy) -> Run:
    """Return an arbitrary new run, for callers that need only its shapes."""
    return begin(strategy, key_of(np.zeros(2, np.uint32)), default_start(strategy.kernel.layout))


def some_state(strategy: Strategy) -> State:
    """Return an arbitrary new state, for callers that need only its shapes."""
    return some_run(strategy).state


def _unsigned_state(strategy: Strategy) -> State:
    """Return `some_state` without its signature, which would keep the kernel and its tracers in the cache."""
    return some_state(strategy).replace(signature=None)


def _in_jax_dtype(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _outline(tree: Any) -> Any:
    """Return the structure of a pytree, with the shapes and dtypes of its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [f"{leaf.dtype}{leaf.shape}" for leaf in leaves]
