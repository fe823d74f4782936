"""A strategy as compiled programs get it: a key that tells what it computes, and numbers that they take.

- A built-in strategy is made again inside each program, from its blueprint and the traced bounds. Its key
  holds only the shape, so its programs are found without tracing, and serve every space of that shape.
- A user's strategy is a closure that may read anything. It has no key and no numbers. So it is traced in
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

_LEAST_ROWS = 1024  # of a padded table; a longer one has a power of two
_SHAPES = Cache(64)
_occasions = itertools.count(1)


class Template:
    """A strategy for one call, in the present precision.

    Args:
        is_ready_made: the strategy is older than this call, so its `jit`s may hold traces of old globals.

    Attributes:
        key: of the strategy's shape; None for a user's strategy.
        numbers: the bounds and the blueprint's numbers, which every program of the strategy takes.
    """

    def __init__(self, strategy: Strategy, is_ready_made: bool = False) -> None:
        self.strategy = strategy
        self.key: Fingerprint = None
        self.numbers: Rows = {}
        self._blueprint = blueprint_of(strategy)
        if self._blueprint is not None:
            make, settings, own_numbers = self._blueprint
            layout = strategy.kernel.layout
            numbers = jax.tree.map(_as_jax_takes_it, (bounds_of(layout), own_numbers))
            self._shape = shape_of(layout)
            self._packing = Packing(numbers)
            self.key = fingerprints.of_values(make, settings, self._shape, _outline(numbers))
            self.numbers = {} if self.key is None else self._packing.pack(numbers, np)
        self._occasion = next(_occasions) if is_ready_made and self.key is None else None

    def key_with(self, *values: Any) -> Fingerprint:
        """The key of one of the strategy's programs, which also depends on these values."""
        return fingerprints.extended(self.key, *values)

    def traced(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """`function(strategy, ...)` as a function of `(numbers, ...)`, for a program."""

        @functools.wraps(function)
        def with_strategy(numbers: Rows, *arguments: Any) -> Tree:
            with contextlib.nullcontext() if self._occasion is None else traced_anew(self._occasion):
                return function(self._strategy_for(numbers), *arguments)

        return with_strategy

    def shapes_of(self, function: Callable[[Strategy], Tree]) -> Tree:
        """The shapes and dtypes of what a function of this package makes of the strategy.

        They are traced once for each shape, so they may have the names of another space; see `renamed`.
        """
        make = functools.partial(jax.eval_shape, self.traced(function), self.numbers)
        return _SHAPES.get(self.key_with("shapes", function, fingerprints.of_settings()), make)

    @functools.cached_property
    def state_shapes(self) -> State:
        """The shapes and dtypes of a state."""
        return self.shapes_of(_unsigned_state)

    def state_like(self, strategy: Strategy) -> State:
        """The same for this strategy, or for the one that a program has made of it."""
        return self.state_shapes.replace(signature=signature_of(strategy.kernel))

    def _strategy_for(self, numbers: Rows) -> Strategy:
        if self.key is None or self._blueprint is None:
            return self.strategy
        bounds, own_numbers = self._packing.unpack(numbers)
        return self._blueprint.built(TracedLayout(self._shape, bounds), own_numbers)


def renamed(params: Params, strategy: Strategy) -> Params:
    """The leaves of some params in the structure that a strategy has for them."""
    return strategy.kernel.layout.treedef.unflatten(jax.tree.leaves(params))


def padded_rows(table: np.ndarray, filler: Any) -> np.ndarray:
    """A table of trials with so many more rows that tables of most lengths share a program."""
    n_rows = max(_LEAST_ROWS, 2 ** math.ceil(math.log2(len(table))))
    padding = np.full((n_rows - len(table), *table.shape[1:]), filler, table.dtype)
    return np.concatenate([table, padding])


def some_run(strategy: Strategy) -> Run:
    """A new run, of which only the shapes matter."""
    return begin(strategy, key_of(np.zeros(2, np.uint32)), default_start(strategy.kernel.layout))


def some_state(strategy: Strategy) -> State:
    """The state of `some_run`."""
    return some_run(strategy).state


def _unsigned_state(strategy: Strategy) -> State:
    """`some_state` without its signature, which would keep the kernel and its tracers alive."""
    return some_state(strategy).replace(signature=None)


def _as_jax_takes_it(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _outline(tree: Any) -> Any:
    """The structure of a pytree, with the shapes and dtypes of its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [f"{leaf.dtype}{leaf.shape}" for leaf in leaves]
