"""A strategy's functions, compiled for one run on the CPU in float64, whatever the caller's settings."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojit._jax.compiler import Effort, options_for, tracing
from evojit._jax.keys import is_key
from evojit._jax.precision import float_dtype, narrowed, on_cpu
from evojit._jax.random import fold_in
from evojit.running.caching import cached
from evojit.running.call import Call
from evojit.running.generation import begin, evaluation_keys, key_of, key_of_run, mean_of
from evojit.running.host.ledger import Outputs
from evojit.running.host.points import Codec
from evojit.space import Start, default_start, resolve_start
from evojit.strategies.base import State, Strategy


class Programs:
    """Each method takes and gives points as bytes. A key is its two words."""

    def __init__(self, strategy: Strategy, bits: int) -> None:
        self.strategy, self.bits, self.codec = strategy, bits, Codec(strategy.kernel.layout)
        count = strategy.n_objectives
        self.failure: Outputs = (np.nan,) * (count + strategy.n_constraints)
        treedef = strategy.kernel.layout.treedef

        def tell(state: State, outputs: jax.Array, *leaves: jax.Array) -> tuple[State, jax.Array]:
            constraints = outputs[:, count:] if strategy.n_constraints else None
            values = outputs[:, :count] if count > 1 else outputs[:, 0]
            if leaves:
                state = strategy.tell(state, values, constraints, params=treedef.unflatten(leaves))
            else:
                state = strategy.tell(state.replace(asked=np.True_), values, constraints)
            return state, strategy.should_stop(state)

        def jit(function: Callable[..., Any]) -> Any:
            def traced(*arguments: Any) -> Any:
                with tracing("cpu", Effort.BRIEF):
                    return function(*arguments)

            return jax.jit(traced, compiler_options=options_for("cpu", Effort.BRIEF))

        self._init = jit(lambda key, start: begin(strategy, key_of(key), start).state)
        self._ask = jit(lambda key, count, state: strategy.ask(fold_in(key_of(key), count), state))
        self._tell, self._best = jit(tell), strategy.best
        self.front_shape: tuple[int, ...] = ()  # of its values
        if count > 1:
            state = self._init.eval_shape(np.zeros(2, np.uint32), default_start(strategy.kernel.layout))
            self.front_shape = jax.eval_shape(strategy.front, state).values.shape

    @classmethod
    def of(cls, call: Call, bits: int = 64) -> "Programs":
        """The programs of a call. A user's strategy that fails in float64 keeps the caller's floats."""
        try:
            return cls._in_bits(call, bits)
        except TypeError:
            if isinstance(call.factory, str):
                raise
            return cls._in_bits(call, 8 * float_dtype().itemsize)

    @classmethod
    def _in_bits(cls, call: Call, bits: int) -> "Programs":
        with on_cpu(bits):
            strategy = call.strategy()

            def make() -> Programs:
                programs, key = cls(strategy, bits), np.zeros(2, np.uint32)
                if not isinstance(call.factory, str):
                    outputs = np.zeros((strategy.population_size, len(programs.failure)), float_dtype())
                    state = programs._init.eval_shape(key, default_start(call.layout))
                    programs._tell.eval_shape(programs._ask.eval_shape(key, 0, state)[1], outputs)
                return programs

            return cached(("host", strategy), make)

    def start(self, call: Call, key: np.ndarray) -> Start:
        """A run's start. A `mean` that is a function is the user's code, and runs under their settings."""
        mean, sigma, probabilities = call.given_start
        mean = jax.device_get(mean_of(key_of(key), mean)) if callable(mean) else mean
        with on_cpu(self.bits):
            return resolve_start(call.layout, mean, sigma, probabilities)

    def init(self, key: np.ndarray, start: Start) -> State:
        with on_cpu(self.bits):
            return self._init(key, start)

    def ask(self, key: np.ndarray, count: int, state: State) -> tuple[list[bytes], State]:
        with on_cpu(self.bits):
            candidates, state = self._ask(key, np.uint32(count), state)
        return self.codec.encode(candidates, self.strategy.population_size), state

    def tell(self, state: State, outputs: list[Outputs], point: bytes | None = None) -> tuple[State, Any]:
        """Tell the last ask's population, or else one point; and give `should_stop` without waiting."""
        with on_cpu(self.bits):
            leaves = () if point is None else self.codec.leaves(point)
            return self._tell(state, narrowed(np.array(outputs)), *leaves)

    def best(self, state: State) -> tuple[bytes, float, float]:
        """The best point, its value in the first objective, and its violation."""
        with on_cpu(self.bits):
            params, value, violation = jax.device_get(self._best(state))
        return self.codec.encode(params)[0], float(np.ravel(value)[0]), float(violation)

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
