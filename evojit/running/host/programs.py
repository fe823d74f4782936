"""A strategy's functions, compiled for one run on the CPU in float64, whatever the caller's settings.

They serve `minimize(jit=False)`, `Optimizer` and the Optuna sampler. Between their calls a state is packed
rows. Each is compiled or loaded at its first use or by `prepare`, so a process that only tells a value does
neither.
"""

import functools
import zlib
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from evojit._jax.compiler import Effort
from evojit._jax.keys import is_key
from evojit._jax.packing import Packing, Rows
from evojit._jax.precision import float_dtype, narrowed, on_cpu
from evojit._jax.programs import Program, for_the_host, in_background, prepare_lapack, shapes_of_arrays
from evojit._jax.random import fold_in, folded_in_on_host
from evojit.running.batches import planning
from evojit.running.call import Call
from evojit.running.generation import FIRST_EVALUATION, begin, key_of, mean_of
from evojit.running.host.history import Outputs
from evojit.running.host.points import Codec
from evojit.running.templates import Template, padded_rows, renamed, some_state
from evojit.space import Start, resolve_start
from evojit.strategies.base import State, Strategy
from evojit.strategies.resuming import past_trials, with_budget

_SOME_KEY = np.zeros(2, np.uint32)
_DESIGN_POINTS = 8  # for so many first points, a kernel's `ask_design` is tried


class Belief(NamedTuple):
    """The point that a strategy holds to be its best."""

    point: bytes
    value: float  # in the first objective
    violation: float


class Programs:
    """Each method takes and gives points as bytes. A key is its two words.

    Args:
        bits: of the floats.
        budget: the evaluations of all runs, by which the compiler's effort is chosen.
        n_planned_earlier: the earlier trials that the strategy's budget makes room for.
    """

    def __init__(self, template: Template, bits: int, budget: int, n_planned_earlier: int = 0) -> None:
        self.strategy = strategy = template.strategy
        self.bits = bits
        self.n_planned_earlier = n_planned_earlier
        self.codec = Codec(strategy.kernel.layout)
        self.failure: Outputs = (np.nan,) * (strategy.n_objectives + strategy.n_constraints)
        self.n_points = strategy.kernel.layout.n_points  # or fewer, where a rule is known to leave fewer
        self.known_allowed: list[bytes] = []  # some points that pass the rule, if there is one
        self._template = template
        self._budget = budget
        self._numbers = jax.device_put(template.numbers)
        self._programs: dict[Any, Future[Program]] = {}
        # A user's wrapper may have changed `ask`, and passed on an `ask_design` that no longer fits it.
        self._has_design = template.key is not None and strategy.kernel.ask_design is not None

    @classmethod
    def of(cls, call: Call, n_earlier: int = 0, bits: int = 64) -> Self:
        """The programs of a call. A user's strategy that fails in float64 keeps the caller's floats."""
        try:
            return cls._in_bits(call, n_earlier, bits)
        except TypeError:
            if isinstance(call.factory, str):
                raise
            return cls._in_bits(call, n_earlier, 8 * float_dtype().itemsize)

    @classmethod
    def _in_bits(cls, call: Call, n_earlier: int, bits: int) -> Self:
        with on_cpu(bits):
            strategy, n_planned_earlier = call.strategy_after(n_earlier)
            template = Template(strategy, is_ready_made=isinstance(call.factory, Strategy))
            programs = cls(template, bits, call.num_runs * call.budget, n_planned_earlier)
            if template.key is None:
                programs._trace_a_generation()
            return programs

    @functools.cached_property
    def front_shape(self) -> tuple[int, ...]:
        """Of the values of a front, with several objectives."""
        with on_cpu(self.bits):
            return self._template.shapes_of(_values_of_a_front).shape

    @functools.cached_property
    def description(self) -> str:
        """What a state must have in common with this strategy's, for this to go on from it."""
        kernel = self.strategy.kernel
        arrays = [(plain.shape, plain.dtype.str, str(plain.key_kind)) for plain in self._packing.plains]
        checksum = zlib.crc32(repr((self._template.state_shapes.paths, arrays)).encode())
        return f"{kernel.name}; {kernel.engine}; {checksum:08x}"

    def start(self, call: Call, key: np.ndarray) -> Start:
        """A run's start. A `mean` that is a function is the user's code, and runs under their settings."""
        given_mean, sigma, probabilities = call.given_start
        mean = jax.device_get(mean_of(key_of(key), given_mean)) if callable(given_mean) else given_mean
        with on_cpu(self.bits):
            return resolve_start(call.layout, mean, sigma, probabilities)

    def start_from(
        self, key: np.ndarray, start: Start, points: list[bytes], outputs: list[Outputs], n_own: int
    ) -> Rows:
        """The state that goes on from some trials, of which `n_own` have spent this search's budget."""
        with on_cpu(self.bits):
            if not points:
                return self._call(_first_state, key, start)
            leaves = [padded_rows(leaf, leaf[0]) for leaf in self.codec.leaves(b"".join(points))]
            table = padded_rows(narrowed(np.array(outputs, float)), np.nan)
            counts = np.int32(len(points)), np.int32(n_own + self.n_planned_earlier), np.bool_(n_own == 0)
            return self._call(_resumed, key, start, leaves, table, counts)

    def prepare(self, count: int, holds: bool) -> None:
        """Begin on the programs of a generation, so that they get ready side by side.

        Args:
            count: of the asks so far.
            holds: whether populations will be told whole, and not point by point.
        """
        if _asked in self._programs:
            return
        with on_cpu(self.bits):
            state = self._packing.shapes()
            asking = _SOME_KEY, np.uint32(0), state
            self._program(_asked_for_design if self._is_in_design(count) else _asked, asking)
            self._prepare_telling(holds)
            self._program(_asked, asking, is_urgent=False)

    def allows(self, points: list[bytes]) -> np.ndarray:
        """Whether each point may be evaluated. See `RuledPrograms`."""
        return np.ones(len(points), bool)

    def ask(
        self, key: np.ndarray, count: int, state: Rows, knows: Callable[[bytes], bool]
    ) -> tuple[list[bytes], Rows]:
        """The population after so many earlier asks. Only `RuledPrograms` needs `knows`."""
        size = self.strategy.population_size
        arguments = key, np.uint32(count), state
        is_answered = False
        with on_cpu(self.bits):
            if self._is_in_design(count):
                leaves, later, is_answered = self._call(_asked_for_design, *arguments)
            if not is_answered:
                leaves, later = self._call(_asked, *arguments)
        return self.codec.encode(renamed(leaves, self.strategy), size), later

    def with_budget(self, state: Rows, size: int, spent: int) -> Rows:
        """The state with so many stages gone of so many."""
        if self.strategy.kernel.set_budget is None:
            return state
        with on_cpu(self.bits):
            return self._call(_with_budget, state, np.int32(size), np.int32(spent))

    def tell(self, state: Rows, outputs: list[Outputs], point: bytes | None = None) -> tuple[Rows, Any]:
        """Tell the last ask's population, or else one point; and give `should_stop` without waiting."""
        with on_cpu(self.bits):
            table = narrowed(np.array(outputs, float))
            if point is None:
                return self._call(_told, state, table)
            return self._call(_learnt, state, table, self.codec.leaves(point))

    def best(self, state: Rows) -> Belief:
        """The strategy's own best point."""
        with on_cpu(self.bits):
            leaves, value, violation = jax.device_get(self._call(_best, state))
        point = self.codec.encode(renamed(leaves, self.strategy))[0]
        return Belief(point, float(np.ravel(value)[0]), float(violation))

    def rows_of(self, state: State) -> Rows:
        """A strategy's state as these programs take it."""
        return self._packing.pack(state, np)

    def packed(self, state: Rows) -> bytes:
        """The bytes of a state's arrays, in the order of its leaves."""
        views = self._packing.views(jax.device_get(state))
        return b"".join(leaf.tobytes() for leaf in jax.tree.leaves(views))

    def unpacked(self, data: bytes) -> Rows:
        """The state whose arrays some bytes begin with."""
        rows = {name: np.empty(length, name) for name, length in self._packing.lengths.items()}
        offset = 0
        for view in jax.tree.leaves(self._packing.views(rows)):
            view[...] = np.frombuffer(data, view.dtype, view.size, offset).reshape(view.shape)
            offset += view.nbytes
        return rows

    def for_caller(self, rows: Rows) -> State:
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

        with on_cpu(self.bits):
            state = self._packing.unpack(jax.device_get(rows))
        return jax.tree.map(converted, state)

    @functools.cached_property
    def _packing(self) -> Packing:
        with on_cpu(self.bits):
            return Packing(self._template.state_like(self.strategy))

    def _prepare_telling(self, holds: bool) -> None:
        state = self._packing.shapes()
        if holds:
            self._program(_told, (state, self._failures(self.strategy.population_size)))
        else:
            self._program(_learnt, (state, self._failures(1), self.codec.leaves(self.codec.some_point)))

    def _is_in_design(self, count: int) -> bool:
        return self._has_design and count * self.strategy.population_size < _DESIGN_POINTS

    def _failures(self, count: int) -> np.ndarray:
        return np.full((count, len(self.failure)), np.nan, float_dtype())

    def _trace_a_generation(self) -> None:
        """Raise if the strategy cannot be traced in this precision."""
        state = self._packing.shapes()
        jax.eval_shape(self._traced(_asked), self._numbers, _SOME_KEY, np.uint32(0), state)
        jax.eval_shape(
            self._traced(_told), self._numbers, state, self._failures(self.strategy.population_size)
        )

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._program(function, arguments).result()(self._numbers, *arguments)

    def _program(
        self, function: Callable[..., Any], arguments: Any, is_urgent: bool = True
    ) -> Future[Program]:
        """The program of one of the functions below, for arguments like these.

        One that is not urgent is even traced in the background, while the caller goes on.
        """
        # Only the table of `_resumed` has more than one shape.
        name = (function, arguments[3].shape) if function is _resumed else function
        if name not in self._programs:
            key = self._template.key_with("host", function)
            shapes = shapes_of_arrays((self._numbers, *arguments))
            make = functools.partial(
                for_the_host, self._traced(function), shapes, self._effort(), key, self.bits
            )
            self._programs[name] = _done(make()) if is_urgent else in_background(make)
            if not is_urgent:
                prepare_lapack()  # its imports must not be under way in another thread if the caller forks
        return self._programs[name]

    def _traced(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(strategy, packing, ...)` as a function of the template's numbers and the rest."""
        template = self._template

        def with_packing(strategy: Strategy, *arguments: Any) -> Any:
            return function(strategy, Packing(template.state_like(strategy)), *arguments)

        return template.traced(with_packing)

    def _effort(self) -> Effort:
        generations = self._budget / self.strategy.population_size
        n_numbers = sum(self._packing.lengths.values())
        is_small = planning.is_small(generations, n_numbers, len(self._packing.plains))
        return Effort.LOWEST if is_small else Effort.BRIEF


# The functions that are compiled. Each takes the strategy, and the packing of its states.


def _first_state(strategy: Strategy, packing: Packing, key: jax.Array, start: Start) -> Rows:
    return packing.pack(begin(strategy, key_of(key), start).state)


def _resumed(
    strategy: Strategy, packing: Packing, key: jax.Array, start: Start, leaves: Any, outputs: Any, counts: Any
) -> Rows:
    table = renamed(leaves, strategy), *_split(strategy, outputs)
    past = past_trials(strategy.kernel.layout, table, *counts)
    return packing.pack(begin(strategy, key_of(key), start, past).state)


def _asked(strategy: Strategy, packing: Packing, key: jax.Array, count: jax.Array, rows: Rows) -> Any:
    candidates, later = strategy.ask(fold_in(key_of(key), count), packing.unpack(rows))
    return jax.tree.leaves(candidates), packing.pack(later)


def _asked_for_design(
    strategy: Strategy, packing: Packing, key: jax.Array, count: jax.Array, rows: Rows
) -> Any:
    kernel = strategy.kernel
    assert kernel.ask_design is not None
    state = packing.unpack(rows)
    points, search, is_right = kernel.ask_design(fold_in(key_of(key), count), state.search)
    later = state.with_changes(state.changes(search), asked=np.True_)
    return jax.tree.leaves(jax.vmap(kernel.layout.to_params)(points)), packing.pack(later), is_right


def _with_budget(strategy: Strategy, packing: Packing, rows: Rows, size: jax.Array, spent: jax.Array) -> Rows:
    return packing.pack(with_budget(strategy.kernel, packing.unpack(rows), size, spent))


def _told(strategy: Strategy, packing: Packing, rows: Rows, outputs: jax.Array) -> tuple[Rows, jax.Array]:
    values, constraints = _split(strategy, outputs)
    state = packing.unpack(rows).replace(asked=np.True_)
    later = strategy.tell(state, values, constraints if strategy.n_constraints else None)
    return packing.pack(later), strategy.should_stop(later)


def _learnt(strategy: Strategy, packing: Packing, rows: Rows, outputs: jax.Array, leaves: Any) -> Any:
    values, all_constraints = _split(strategy, outputs)
    constraints = all_constraints if strategy.n_constraints else None
    later = strategy.tell(packing.unpack(rows), values, constraints, params=renamed(leaves, strategy))
    return packing.pack(later), strategy.should_stop(later)


def _best(strategy: Strategy, packing: Packing, rows: Rows) -> Any:
    params, value, violation = strategy.best(packing.unpack(rows))
    return jax.tree.leaves(params), value, violation


def _split(strategy: Strategy, outputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rows of outputs as values and constraints."""
    count = strategy.n_objectives
    values = outputs[:, :count] if count > 1 else outputs[:, 0]
    return values, outputs[:, count:]


def _values_of_a_front(strategy: Strategy) -> jax.Array:
    return strategy.front(some_state(strategy)).values


def _done(program: Program) -> Future[Program]:
    future: Future[Program] = Future()
    future.set_result(program)
    return future


def run_key(call: Call, run: int) -> np.ndarray:
    """The key that this run would have with a traced objective."""
    return folded_in_on_host(call.seed_words, run)


def evaluation_key(key: np.ndarray, number: int) -> np.ndarray:
    """The key that a stochastic objective gets in one of a run's evaluations."""
    return folded_in_on_host(key, int(FIRST_EVALUATION) + number)
