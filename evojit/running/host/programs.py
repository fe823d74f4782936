"""A strategy's functions, compiled for one run on the CPU in float64, whatever the caller's settings.

Only a user's strategy that cannot be traced in float64, and a checkpoint of version 1, may keep float32.

The functions serve `minimize(jit=False)`, `Optimizer` and the Optuna sampler. A *program* is one compiled
function. Each is compiled, or loaded from the cache, at its first use or by `prepare`. So a process that only
tells a value to an `Optimizer` does neither.

Between two programs a strategy's state is kept as `Rows`, with one flat array for each dtype. A point is the
bytes of `points.py`, and a random key is an array of two uint32.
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
from evojit.running.host.allowed import FlatPopulation, PythonRule
from evojit.running.host.history import Outputs
from evojit.running.host.points import Codec
from evojit.running.templates import Template, padded_rows, renamed, some_state
from evojit.space import Start, resolve_start, rules
from evojit.space.rules import Replacement
from evojit.strategies.base import State, Strategy
from evojit.strategies.resuming import past_trials, with_budget

_SOME_KEY = np.zeros(2, np.uint32)  # stands in where only a key's shape matters
# For this many first points a kernel's `ask_design` is tried. It compiles quickly, so the initial design is
# evaluated while the full `ask` compiles in the background.
_DESIGN_POINTS = 8


class Recommendation(NamedTuple):
    """A point to report as the best. With a noisy objective, its value is an estimate."""

    point: bytes
    value: float  # in the first objective
    violation: float


class Programs:
    """Runs the functions of one strategy on the host. Make it with `Programs.of`.

    Args:
        call: gives the budget, by which the compiler's effort is chosen, and the rule if there is one.
        bits: the size of the floats, 32 or 64.
        n_planned_earlier: how many earlier trials, as of `warm_start`, the strategy's budget includes.

    Attributes:
        failure: the outputs of a failed evaluation.
        rule: the call's `allowed`; None if it has none.
        n_points: how many points the space has, less those that the rule is known to forbid.
        known_allowed: some points that pass the rule; empty without one.
    """

    def __init__(self, call: Call, template: Template, bits: int, n_planned_earlier: int) -> None:
        strategy = template.strategy
        self.strategy = strategy
        self.bits = bits
        self.n_planned_earlier = n_planned_earlier
        self.codec = Codec(strategy.kernel.layout)
        self.failure: Outputs = (np.nan,) * (strategy.n_objectives + strategy.n_constraints)

        self.rule: PythonRule | None = None
        if call.allowed is not None:
            self.rule = PythonRule(call.allowed, self.codec, bits)
        self.n_points = strategy.kernel.layout.n_points if self.rule is None else self.rule.n_points
        self.known_allowed = [] if self.rule is None else self.rule.known_allowed

        self._template = template
        self._total_evaluations = call.num_runs * call.budget
        self._numbers = jax.device_put(template.numbers)
        self._programs: dict[Any, Future[Program]] = {}
        # A user's wrapper may have changed `ask`, and passed on an `ask_design` that no longer fits it.
        is_built_in = template.key is not None
        self._has_design = is_built_in and strategy.kernel.ask_design is not None

    @classmethod
    def of(cls, call: Call, n_earlier: int = 0, bits: int = 64) -> Self:
        """Make the programs of a call that goes on from `n_earlier` earlier trials.

        A user's strategy that cannot be traced in float64 keeps the caller's precision.
        """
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
            programs = cls(call, template, bits, n_planned_earlier)
            if template.key is None:
                programs._trace_a_generation()
            return programs

    @functools.cached_property
    def front_shape(self) -> tuple[int, ...]:
        """The shape of a front's values, (most points, objectives). It needs several objectives."""
        with on_cpu(self.bits):
            return self._template.shapes_of(_values_of_a_front).shape

    @functools.cached_property
    def description(self) -> str:
        """The strategy's name and engine, with a checksum of the paths, shapes and dtypes of its state.

        These programs can go on from a snapshot only if it has the same description.
        """
        kernel = self.strategy.kernel
        arrays = [(plain.shape, plain.dtype.str, str(plain.key_kind)) for plain in self._packing.plains]
        checksum = zlib.crc32(repr((self._template.state_shapes.paths, arrays)).encode())
        return f"{kernel.name}; {kernel.engine}; {checksum:08x}"

    def start(self, call: Call, key: np.ndarray) -> Start:
        """Return a run's start. A `mean` that is a function is the user's, and runs under their settings."""
        given_mean, sigma, probabilities = call.given_start
        mean = jax.device_get(mean_of(key_of(key), given_mean)) if callable(given_mean) else given_mean
        with on_cpu(self.bits):
            return resolve_start(call.layout, mean, sigma, probabilities)

    def start_from(
        self, key: np.ndarray, start: Start, points: list[bytes], outputs: list[Outputs], n_own: int
    ) -> Rows:
        """Return the state that goes on from some trials, of which `n_own` spent this search's budget."""
        with on_cpu(self.bits):
            if not points:
                return self._call(_first_state, key, start)
            leaves = [padded_rows(leaf, leaf[0]) for leaf in self.codec.leaves(b"".join(points))]
            table = padded_rows(narrowed(np.array(outputs, float)), np.nan)
            n_trials = np.int32(len(points))
            n_spent = np.int32(n_own + self.n_planned_earlier)
            is_warm_start = np.bool_(n_own == 0)
            arguments = key, start, leaves, table, (n_trials, n_spent, is_warm_start)
            program = self._program(_resumed, arguments, variant=table.shape)
            return program.result()(self._numbers, *arguments)

    def prepare(self, n_asks: int, tells_populations: bool) -> None:
        """Begin to compile the programs for ask and tell, so that they get ready side by side.

        Args:
            n_asks: how often the strategy has been asked so far.
            tells_populations: whether populations will be told whole, and not point by point.
        """
        full_ask = _asked if self.rule is None else _asked_flat
        if (full_ask, None) in self._programs:
            return
        with on_cpu(self.bits):
            ask_arguments = _SOME_KEY, np.uint32(0), self._packing.shapes()
            begins_with_design = self.rule is None and self._is_in_design(n_asks)
            self._program(_asked_for_design if begins_with_design else full_ask, ask_arguments)
            self._prepare_telling(tells_populations)
            self._program(full_ask, ask_arguments, is_urgent=False)

    def allows(self, points: list[bytes]) -> np.ndarray:
        """Return whether each point may be evaluated."""
        return np.ones(len(points), bool) if self.rule is None else self.rule.allows(points)

    def ask(self, key: np.ndarray, n_asks: int, state: Rows) -> tuple[list[bytes], Rows]:
        """Return the population that follows `n_asks` earlier asks, and the next state.

        Under a rule, `ask_allowed` takes the place of this.
        """
        assert self.rule is None
        arguments = key, np.uint32(n_asks), state
        is_from_design = False
        with on_cpu(self.bits):
            if self._is_in_design(n_asks):
                leaves, next_state, is_from_design = self._call(_asked_for_design, *arguments)
            if not is_from_design:
                leaves, next_state = self._call(_asked, *arguments)
        points = self.codec.encode(renamed(leaves, self.strategy), self.strategy.population_size)
        return points, next_state

    def ask_allowed(
        self, key: np.ndarray, n_asks: int, state: Rows, is_known: Callable[[bytes], bool]
    ) -> tuple[list[bytes], Rows]:
        """Ask under the rule. Forbidden points are replaced, if possible by ones that are not `is_known`.

        In the next state it is as if the strategy had asked for the replacements.
        """
        assert self.rule is not None
        with on_cpu(self.bits):
            flat_points, best, widths, next_state = self._call(_asked_flat, key, np.uint32(n_asks), state)
        population = jax.device_get(FlatPopulation(flat_points, best, widths))
        random = np.random.default_rng([*key, n_asks])
        points, replacements = self.rule.allowed_population(population, is_known, random)
        for member, replacement in replacements.items():
            with on_cpu(self.bits):
                next_state = self._call(_redirected, next_state, np.int32(member), replacement)
        return points, next_state

    def with_budget(self, state: Rows, all_stages: int, stages_spent: int) -> Rows:
        """Tell the strategy how much of a budget in stages is gone, if it times its work by its budget."""
        if self.strategy.kernel.set_budget is None:
            return state
        with on_cpu(self.bits):
            return self._call(_with_budget, state, np.int32(all_stages), np.int32(stages_spent))

    def tell(self, state: Rows, outputs: list[Outputs], point: bytes | None = None) -> tuple[Rows, Any]:
        """Tell the outputs of the last ask's population or, if `point` is given, those of that point.

        Returns:
            The next state, and the strategy's `should_stop` as a JAX array, which has not been waited for.
        """
        with on_cpu(self.bits):
            table = narrowed(np.array(outputs, float))
            if point is None:
                return self._call(_told, state, table)
            return self._call(_learnt, state, table, self.codec.leaves(point))

    def best(self, state: Rows) -> Recommendation:
        """Return the point that the strategy holds to be its best."""
        with on_cpu(self.bits):
            leaves, values, violation = jax.device_get(self._call(_best, state))
        point = self.codec.encode(renamed(leaves, self.strategy))[0]
        value = float(np.ravel(values)[0])
        has_succeeded = value < np.inf
        if self.rule is not None and not has_succeeded:
            # Until an evaluation succeeds, a strategy gives its start, which may be forbidden.
            point = self.known_allowed[0]
        return Recommendation(point, value, float(violation))

    def rows_of(self, state: State) -> Rows:
        """Convert a strategy's state to the form that these programs take."""
        return self._packing.pack(state, np)

    def state_to_bytes(self, state: Rows) -> bytes:
        """Return the bytes of a state's arrays, in the order of its leaves."""
        views = self._packing.views(jax.device_get(state))
        return b"".join(leaf.tobytes() for leaf in jax.tree.leaves(views))

    def state_from_bytes(self, data: bytes) -> Rows:
        """Invert `state_to_bytes`. Any bytes that follow the state are ignored."""
        rows = {name: np.empty(length, name) for name, length in self._packing.lengths.items()}
        offset = 0
        for view in jax.tree.leaves(self._packing.views(rows)):
            view[...] = np.frombuffer(data, view.dtype, view.size, offset).reshape(view.shape)
            offset += view.nbytes
        return rows

    def for_caller(self, rows: Rows) -> State:
        """Return a state in NumPy arrays of the caller's precision, with which any device can carry on."""
        with on_cpu(self.bits):
            state = self._packing.unpack(jax.device_get(rows))
        return jax.tree.map(_in_callers_precision, state)

    @functools.cached_property
    def _packing(self) -> Packing:
        with on_cpu(self.bits):
            return Packing(self._template.state_like(self.strategy))

    def _prepare_telling(self, tells_populations: bool) -> None:
        state = self._packing.shapes()
        if tells_populations:
            self._program(_told, (state, self._failures(self.strategy.population_size)))
        else:
            self._program(_learnt, (state, self._failures(1), self.codec.leaves(self.codec.some_point)))

    def _is_in_design(self, n_asks: int) -> bool:
        return self._has_design and n_asks * self.strategy.population_size < _DESIGN_POINTS

    def _failures(self, count: int) -> np.ndarray:
        """Return a table with the outputs of `count` failed evaluations."""
        return np.full((count, len(self.failure)), np.nan, float_dtype())

    def _trace_a_generation(self) -> None:
        """Raise if the strategy cannot be traced in this precision."""
        state = self._packing.shapes()
        outputs = self._failures(self.strategy.population_size)
        jax.eval_shape(self._traced(_asked), self._numbers, _SOME_KEY, np.uint32(0), state)
        jax.eval_shape(self._traced(_told), self._numbers, state, outputs)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run the program of one of the functions below, and first wait for it to compile if need be."""
        return self._program(function, arguments).result()(self._numbers, *arguments)

    def _program(
        self, function: Callable[..., Any], arguments: Any, is_urgent: bool = True, variant: Any = None
    ) -> Future[Program]:
        """Return the program of one of the functions below, for arguments with the shapes of these.

        Args:
            is_urgent: if false, the program is even traced in the background, while the caller goes on.
            variant: tells apart the programs of a function whose arguments can have several shapes.
        """
        name = function, variant
        if name in self._programs:
            return self._programs[name]
        cache_key = self._template.key_with("host", function)
        shapes = shapes_of_arrays((self._numbers, *arguments))
        traced = self._traced(function)
        make = functools.partial(for_the_host, traced, shapes, self._effort(), cache_key, self.bits)
        if is_urgent:
            self._programs[name] = _finished_future(make())
        else:
            self._programs[name] = in_background(make)
            prepare_lapack()  # its imports must not be under way in another thread if the caller forks
        return self._programs[name]

    def _traced(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Turn `function(strategy, packing, ...)` into a function of `(the template's numbers, ...)`."""
        template = self._template

        def with_packing(strategy: Strategy, *arguments: Any) -> Any:
            return function(strategy, Packing(template.state_like(strategy)), *arguments)

        return template.traced(with_packing)

    def _effort(self) -> Effort:
        """Choose how hard the compiler optimises. For a small search, that would cost more than it saves."""
        generations = self._total_evaluations / self.strategy.population_size
        n_numbers = sum(self._packing.lengths.values())
        is_small = planning.is_small(generations, n_numbers, len(self._packing.plains))
        return Effort.LOWEST if is_small else Effort.BRIEF


def run_key(call: Call, run: int) -> np.ndarray:
    """Return the random key of a run, which is the same as with a traced objective."""
    return folded_in_on_host(call.seed_words, run)


def evaluation_key(key: np.ndarray, number: int) -> np.ndarray:
    """Return the key that a stochastic objective gets in one evaluation of the run that has `key`."""
    return folded_in_on_host(key, int(FIRST_EVALUATION) + number)


def _in_callers_precision(leaf: Any) -> Any:
    """Narrow an array to the dtype that JAX now uses for it. Integers that would not fit stay as they are."""
    if is_key(leaf):
        return leaf
    array = np.asarray(leaf)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype == array.dtype or array.dtype.kind != "f":
        converted = array.astype(dtype)
        return converted if (converted == array).all() else array
    largest = np.finfo(dtype).max / 4  # which strategies use as a finite stand-in for infinity
    narrow = narrowed(array)
    return np.where(np.isfinite(array), narrow.clip(-largest, largest), narrow)


def _finished_future(program: Program) -> Future[Program]:
    future: Future[Program] = Future()
    future.set_result(program)
    return future


def _values_of_a_front(strategy: Strategy) -> jax.Array:
    return strategy.front(some_state(strategy)).values


# The functions that are compiled. Each takes the strategy, and the packing of its states. Params go in and
# out as lists of leaves, since one program serves spaces whose variables have different names.


def _first_state(strategy: Strategy, packing: Packing, key: jax.Array, start: Start) -> Rows:
    return packing.pack(begin(strategy, key_of(key), start).state)


def _resumed(
    strategy: Strategy, packing: Packing, key: jax.Array, start: Start, leaves: Any, outputs: Any, counts: Any
) -> Rows:
    """Return the state that goes on from a table of trials. `counts` are passed on to `past_trials`."""
    table = renamed(leaves, strategy), *_split(strategy, outputs)
    past = past_trials(strategy.kernel.layout, table, *counts)
    return packing.pack(begin(strategy, key_of(key), start, past).state)


def _asked(strategy: Strategy, packing: Packing, key: jax.Array, n_asks: jax.Array, rows: Rows) -> Any:
    candidates, next_state = strategy.ask(fold_in(key_of(key), n_asks), packing.unpack(rows))
    return jax.tree.leaves(candidates), packing.pack(next_state)


def _asked_for_design(
    strategy: Strategy, packing: Packing, key: jax.Array, n_asks: jax.Array, rows: Rows
) -> Any:
    """Ask by `ask_design`. The last result says whether its points are those that `ask` would give."""
    kernel = strategy.kernel
    assert kernel.ask_design is not None
    state = packing.unpack(rows)
    points, search, is_right = kernel.ask_design(fold_in(key_of(key), n_asks), state.search)
    next_state = state.with_changes(state.changes(search), asked=np.True_)
    candidates = jax.vmap(kernel.layout.to_params)(points)
    return jax.tree.leaves(candidates), packing.pack(next_state), is_right


def _asked_flat(strategy: Strategy, packing: Packing, key: jax.Array, n_asks: jax.Array, rows: Rows) -> Any:
    """Ask the kernel itself. Return the three fields of a `FlatPopulation`, and the next state."""
    kernel = strategy.kernel
    state = packing.unpack(rows)
    points, search = kernel.ask(fold_in(key_of(key), n_asks), state.search)
    next_state = state.with_changes(state.changes(search), asked=np.True_)
    return points, kernel.best(search).point, rules.widths_of(kernel.layout), packing.pack(next_state)


def _redirected(
    strategy: Strategy, packing: Packing, rows: Rows, member: jax.Array, replacement: Replacement
) -> Rows:
    """Return the state as if a member of the last ask had been the point of its replacement."""
    redirection = strategy.kernel.redirection
    assert redirection is not None
    state = packing.unpack(rows)
    search = redirection.redirect(state.search, member, replacement)
    return packing.pack(state.with_changes(state.changes(search), state.asked))


def _with_budget(strategy: Strategy, packing: Packing, rows: Rows, size: jax.Array, spent: jax.Array) -> Rows:
    return packing.pack(with_budget(strategy.kernel, packing.unpack(rows), size, spent))


def _told(strategy: Strategy, packing: Packing, rows: Rows, outputs: jax.Array) -> tuple[Rows, jax.Array]:
    """Tell the population of the last ask. Return the next state, and `should_stop`."""
    values, constraints = _split(strategy, outputs)
    state = packing.unpack(rows).replace(asked=np.True_)
    next_state = strategy.tell(state, values, constraints if strategy.n_constraints else None)
    return packing.pack(next_state), strategy.should_stop(next_state)


def _learnt(strategy: Strategy, packing: Packing, rows: Rows, outputs: jax.Array, leaves: Any) -> Any:
    """Tell one point, which may come from anywhere. Return the next state, and `should_stop`."""
    values, all_constraints = _split(strategy, outputs)
    constraints = all_constraints if strategy.n_constraints else None
    next_state = strategy.tell(packing.unpack(rows), values, constraints, params=renamed(leaves, strategy))
    return packing.pack(next_state), strategy.should_stop(next_state)


def _best(strategy: Strategy, packing: Packing, rows: Rows) -> Any:
    params, value, violation = strategy.best(packing.unpack(rows))
    return jax.tree.leaves(params), value, violation


def _split(strategy: Strategy, outputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Split a table of outputs into its values and its constraints."""
    n_objectives = strategy.n_objectives
    values = outputs[:, :n_objectives] if n_objectives > 1 else outputs[:, 0]
    return values, outputs[:, n_objectives:]
