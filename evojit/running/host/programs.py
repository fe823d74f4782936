"""A strategy's functions, compiled for one run on the CPU in float64, whatever the caller's settings.

Nothing is traced or compiled before it is used, so a process that only tells a value compiles nothing.
"""

import functools
import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.compiler import Effort, options_for, tracing
from evojit._jax.keys import Plain, is_key, to_host
from evojit._jax.precision import float_dtype, host_platform, narrowed, on_cpu
from evojit._jax.random import fold_in
from evojit.running.caching import cached
from evojit.running.call import Call
from evojit.running.generation import begin, evaluation_keys, key_of, key_of_run, mean_of
from evojit.running.host.history import Outputs
from evojit.running.host.points import Codec
from evojit.space import Start, default_start, resolve_start
from evojit.strategies.base import State, Strategy
from evojit.strategies.resuming import past_trials

# A table of trials is padded to this, or to a power of two, so that tables share a program.
_LEAST_ROWS = 1024
_SOME_KEY = np.zeros(2, np.uint32)


class Belief(NamedTuple):
    """The point that a strategy holds to be its best."""

    point: bytes
    value: float  # in the first objective
    violation: float


class Programs:
    """Each method takes and gives points as bytes. A key is its two words.

    Args:
        bits: of the floats.
        n_planned_earlier: the earlier trials that the strategy's budget makes room for.
    """

    def __init__(self, strategy: Strategy, bits: int, n_planned_earlier: int = 0) -> None:
        self.strategy = strategy
        self.bits = bits
        self.n_planned_earlier = n_planned_earlier
        self.codec = Codec(strategy.kernel.layout)
        self.failure: Outputs = (np.nan,) * (strategy.n_objectives + strategy.n_constraints)

    @classmethod
    def of(cls, call: Call, n_earlier: int = 0, bits: int = 64) -> "Programs":
        """The programs of a call. A user's strategy that fails in float64 keeps the caller's floats."""
        try:
            return cls._in_bits(call, n_earlier, bits)
        except TypeError:
            if isinstance(call.factory, str):
                raise
            return cls._in_bits(call, n_earlier, 8 * float_dtype().itemsize)

    @classmethod
    def _in_bits(cls, call: Call, n_earlier: int, bits: int) -> "Programs":
        with on_cpu(bits):
            strategy, n_planned_earlier = call.strategy_after(n_earlier)

            def make() -> Programs:
                programs = cls(strategy, bits, n_planned_earlier)
                if not isinstance(call.factory, str):
                    programs._trace_a_generation()
                return programs

            return cached(("host", strategy, n_planned_earlier), make)

    @functools.cached_property
    def front_shape(self) -> tuple[int, ...]:
        """Of the values of a front, with several objectives."""
        with on_cpu(self.bits):
            return jax.eval_shape(self.strategy.front, self._example).values.shape

    @functools.cached_property
    def description(self) -> str:
        """What a state must have in common with this strategy's, for this to go on from it."""
        kernel = self.strategy.kernel
        arrays = [(plain.shape, plain.dtype.str, str(plain.key_kind)) for plain in self._arrays]
        checksum = zlib.crc32(repr((self._example.paths, arrays)).encode())
        return f"{kernel.name}; {kernel.engine}; {checksum:08x}"

    def start(self, call: Call, key: np.ndarray | None) -> Start:
        """A run's start. A `mean` that is a function is the user's code, and runs under their settings."""
        given_mean, sigma, probabilities = call.given_start
        mean = jax.device_get(mean_of(key_of(key), given_mean)) if callable(given_mean) else given_mean
        with on_cpu(self.bits):
            return resolve_start(call.layout, mean, sigma, probabilities)

    def start_from(
        self, key: np.ndarray, start: Start, points: list[bytes], outputs: list[Outputs], n_own: int
    ) -> State:
        """The state that goes on from some trials, of which `n_own` have spent this search's budget."""
        with on_cpu(self.bits):
            if not points:
                return self._init(key, start)
            count = len(points)
            padding = max(_LEAST_ROWS, 2 ** math.ceil(math.log2(count))) - count
            leaves = self.codec.leaves(b"".join(points) + points[0] * padding)
            table = narrowed(np.array(outputs + [self.failure] * padding))
            counts = np.int32(count), np.int32(n_own + self.n_planned_earlier), np.bool_(n_own == 0)
            return self._resume(key, start, leaves, table, counts)

    def ask(self, key: np.ndarray, count: int, state: State) -> tuple[list[bytes], State]:
        """The population after so many earlier asks."""
        with on_cpu(self.bits):
            candidates, later = self._ask(key, np.uint32(count), state)
        return self.codec.encode(candidates, self.strategy.population_size), later

    def tell(self, state: State, outputs: list[Outputs], point: bytes | None = None) -> tuple[State, Any]:
        """Tell the last ask's population, or else one point; and give `should_stop` without waiting."""
        with on_cpu(self.bits):
            leaves = () if point is None else self.codec.leaves(point)
            return self._tell(state, narrowed(np.array(outputs)), *leaves)

    def best(self, state: State) -> Belief:
        """The strategy's own best point."""
        with on_cpu(self.bits):
            params, value, violation = jax.device_get(self.strategy.best(state))
        return Belief(self.codec.encode(params)[0], float(np.ravel(value)[0]), float(violation))

    def packed(self, state: State) -> bytes:
        """The bytes of a state's arrays."""
        pairs = zip(jax.tree.leaves(state), self._arrays, strict=True)
        return b"".join(
            np.asarray(leaf if plain.key_kind is None else to_host(leaf), plain.dtype).tobytes()
            for leaf, plain in pairs
        )

    def unpacked(self, data: bytes) -> State:
        """The state whose arrays some bytes begin with."""
        leaves = []
        offset = 0
        with on_cpu(self.bits):
            for plain in self._arrays:
                array = np.frombuffer(data, plain.dtype, math.prod(plain.shape), offset)
                leaves.append(plain.typed(array.reshape(plain.shape).copy()))
                offset += array.nbytes
        return jax.tree.unflatten(jax.tree.structure(self._example), leaves)

    def for_caller(self, state: Any) -> Any:
        """A state in NumPy arrays of the caller's precision, with which any device can carry on."""

        def converted(leaf: Any) -> Any:
            if is_key(leaf):
                return leaf
            leaf = np.asarray(leaf)
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
            if dtype == leaf.dtype or leaf.dtype.kind != "f":
                return leaf.astype(dtype) if (leaf.astype(dtype) == leaf).all() else leaf
            largest = np.finfo(dtype).max / 4  # which strategies use for a finite infinity
            return np.where(np.isfinite(leaf), narrowed(leaf).clip(-largest, largest), narrowed(leaf))

        return jax.tree.map(converted, state)

    @functools.cached_property
    def _example(self) -> State:
        """The shapes and dtypes of a state."""
        with on_cpu(self.bits), _tracing():
            return jax.eval_shape(self._first_state, _SOME_KEY, default_start(self.codec.layout))

    @functools.cached_property
    def _arrays(self) -> list[Plain]:
        with on_cpu(self.bits):
            return [Plain.of(leaf) for leaf in jax.tree.leaves(self._example)]

    def _trace_a_generation(self) -> None:
        """Raise if the strategy cannot be traced in this precision."""
        outputs = np.zeros((self.strategy.population_size, len(self.failure)), float_dtype())
        with _tracing():
            _, asked = jax.eval_shape(self._asked, _SOME_KEY, np.uint32(0), self._example)
            jax.eval_shape(self._told, asked, outputs)

    # The functions that are compiled.

    def _first_state(self, key: jax.Array, start: Start) -> State:
        return begin(self.strategy, key_of(key), start).state

    def _resumed(self, key: jax.Array, start: Start, leaves: Any, outputs: jax.Array, counts: Any) -> State:
        layout = self.codec.layout
        table = layout.treedef.unflatten(leaves), *self._split(outputs)
        past = past_trials(layout, table, *counts)
        return begin(self.strategy, key_of(key), start, past).state

    def _asked(self, key: jax.Array, count: jax.Array, state: State) -> tuple[Any, State]:
        return self.strategy.ask(fold_in(key_of(key), count), state)

    def _told(self, state: State, outputs: jax.Array, *leaves: jax.Array) -> tuple[State, jax.Array]:
        strategy = self.strategy
        values, all_constraints = self._split(outputs)
        constraints = all_constraints if strategy.n_constraints else None
        if leaves:
            later = strategy.tell(
                state, values, constraints, params=self.codec.layout.treedef.unflatten(leaves)
            )
        else:
            later = strategy.tell(state.replace(asked=np.True_), values, constraints)
        return later, strategy.should_stop(later)

    def _split(self, outputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Rows of outputs as values and constraints."""
        count = self.strategy.n_objectives
        values = outputs[:, :count] if count > 1 else outputs[:, 0]
        return values, outputs[:, count:]

    _init = functools.cached_property(lambda self: _jit(self._first_state))
    _resume = functools.cached_property(lambda self: _jit(self._resumed))
    _ask = functools.cached_property(lambda self: _jit(self._asked))
    _tell = functools.cached_property(lambda self: _jit(self._told))


def _tracing() -> Any:
    return tracing(host_platform(), Effort.BRIEF)


def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    def traced(*arguments: Any) -> Any:
        with _tracing():
            return function(*arguments)

    return jax.jit(traced, compiler_options=options_for(host_platform(), Effort.BRIEF))


def run_key(call: Call, run: int) -> np.ndarray:
    """The key that this run would have with a traced objective."""
    with on_cpu():
        return np.asarray(_run_key(call.seed_words, np.uint32(run)))


def evaluation_key(key: np.ndarray, number: int) -> np.ndarray:
    """The key that a stochastic objective gets in one of a run's evaluations."""
    with on_cpu():
        return np.array(_evaluation_key(key, np.uint32(number)))


@jax.jit
def _run_key(seed: jax.Array, run: jax.Array) -> jax.Array:
    return jax.random.key_data(key_of_run(seed, run))


@jax.jit
def _evaluation_key(key: jax.Array, number: jax.Array) -> jax.Array:
    return jax.random.key_data(evaluation_keys(key_of(key), number, 1))[0]
