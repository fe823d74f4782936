"""The two interfaces of an algorithm, and `to_strategy`, which makes the second from the first.

- A `Kernel` is the algorithm itself. It works on flat `Point`s and checks nothing. Its state is called the
  *search*, and may be any pytree of arrays.
- A `Strategy` is what a user calls. It works on the user's pytrees, checks its input and is compiled. Its
  `State` holds the search together with a `Signature`, which says what strategy the search belongs to.

An *engine* is the algorithm that `auto` has picked. A state may come from another engine than that of the
strategy at hand, since `minimize` decides for itself whether an objective is costly.
"""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import stored
from evojit._jax.batching import is_under_shard_map, select, varying_together
from evojit._jax.keys import typed_key
from evojit._jax.precision import narrowed
from evojit.space import Layout, Params, Point, Space, Start, float_dtype, resolve_start
from evojit.space.points import checked_params, count_of
from evojit.space.rules import Replacement
from evojit.space.shape import TracedLayout
from evojit.strategies.fronts import Front, front_of
from evojit.strategies.incumbent import Incumbent, mark_failures
from evojit.strategies.state import Signature, State

_MOST_OBJECTIVES = 3  # With more, nearly every point is undominated, and the hypervolume is costly.


class Best(NamedTuple):
    """The best feasible point so far or, if none is feasible, the point of least violation.

    Attributes:
        params: the point. With several objectives, it is a point of the front that balances them.
        value: its value, which is +inf until an evaluation has succeeded. With several objectives, it is a
            vector.
        violation: the sum of max(0, g)^2, which is 0 if and only if the point is feasible.
    """

    params: Params
    value: jax.Array
    violation: jax.Array


def _never_stop(search: Any) -> jax.Array:
    return jnp.asarray(False)


def _no_diagnostics(search: Any) -> dict[str, jax.Array]:
    return {}


def _unchanged(search: Any) -> Any:
    return search


class Redirection(NamedTuple):
    """The functions by which `allowed=` tells a kernel that a point of its last ask was replaced.

    Attributes:
        redirect: `(search, member, replacement) -> search`. It returns the search as it would be if the row
            `member` of the population had been the point of the `Replacement`.
        prepare: `(search) -> search`. It is called once after `init`, and adds the arrays that only
            `redirect` writes.
        are_new: `(search, points) ->` for each point, whether the kernel has never asked for it. It is None
            if the kernel does not remember its points.
    """

    redirect: Callable[[Any, jax.Array, Replacement], Any]
    prepare: Callable[[Any], Any] = _unchanged
    are_new: Callable[[Any, Point], jax.Array] | None = None

    def within(self, field: str) -> "Redirection":
        """Return the redirection of a wrapper whose state holds this kernel's search in the given field.

        The wrapper's state is a named tuple or a dataclass.
        """

        def on_field(change: Callable[..., Any]) -> Callable[..., Any]:
            def change_field(state: Any, *arguments: Any) -> Any:
                replace = state._replace if isinstance(state, tuple) else state.replace  # type: ignore[attr-defined]
                return replace(**{field: change(getattr(state, field), *arguments)})

            return change_field

        def are_new(state: Any, points: Point) -> jax.Array:
            assert self.are_new is not None
            return self.are_new(getattr(state, field), points)

        return Redirection(on_field(self.redirect), on_field(self.prepare), are_new if self.are_new else None)


def with_member(table: Any, member: jax.Array, row: Any) -> Any:
    """Return `table`, a pytree with a leading axis, with `row` in place of its row number `member`."""
    return jax.tree.map(lambda rows, new: jnp.asarray(rows).at[member].set(new), table, row)


class Kernel(NamedTuple):
    """An algorithm on flat points, without pytrees or input checks. `to_strategy` makes it a `Strategy`.

    Below, `search` is the algorithm's state, which may be any pytree of arrays of fixed shapes.

    **The core.** Every kernel has these eight fields, in this order, and needs no others.

    Attributes:
        name: the algorithm's name, with any switch that changes what its state means, as in
            "catcma(without full_covariance)". A strategy refuses a state that was made under another name.
        layout: the `Layout` of the space, as `searchable` returns it.
        population_size: the number of points in each ask.
        n_constraints: the number of constraint values of each point.
        init: `(key, start) -> search`. It makes the first state from a `Start`.
        ask: `(key, search) -> (points, search)`. The points are a `Point` with a leading axis of
            `population_size`.
        tell: `(search, values, constraints) -> search`. It takes the results of the last ask, of the shapes
            (population_size,) and (population_size, n_constraints). Neither holds NaN. A failed evaluation
            has the value +inf, and must never become the best. Its constraints are those that it returned,
            or else +inf.
        best: `(search) -> Incumbent`. It returns the best point so far.

    **Common options.** Give these, and all that follow, by keyword.

    Attributes:
        should_stop: `(search) ->` a boolean scalar, which is true when more evaluations are pointless. By
            default it is never true.
        diagnostics: `(search) ->` a dict of named arrays to plot. By default it is empty.
        learn: `(search, point, value, constraints) -> search`. It takes in one evaluated point that may come
            from anywhere, which `tell(params=)` and `warm_start=` need. The point counts for `best`, and the
            points of the last ask can still be told afterwards.
        centre: `(search) ->` the `Point` about which the algorithm samples.
        overlaps: whether each ask gives new points even while earlier ones have not been told.
        estimates: whether `best` is a belief about a noisy objective, and not the least value seen.

    **Several objectives.**

    Attributes:
        n_objectives: how many there are. With more than one, every value above is a vector.
        front: `(search) ->` the archive of undominated points, as points, values and constraints.
        reference_point: the worst values of interest, if the search keeps within some. A result is measured
            against them, unless the call gives its own.

    **Hooks for evojit's own wrappers and loops.** A kernel of your own works without any of them.

    Attributes:
        recategorise: `(search, c) -> search`. It gives the points of the last ask the categories c, of shape
            (population_size, n_categorical). `with_restarts` uses it to hold the categories fixed.
        redirection: the functions by which `allowed=` reports that it has replaced a point. A kernel without
            them is told the replacement's value as that of its own point, and the true best is kept for it.
        engine: the name of the algorithm that `auto` has picked. It is empty for any other strategy.
        adopt: `(search, best, evaluations) -> search`, for a kernel that names an `engine`. It is the last
            step of a start from earlier trials. It gives the search their `Incumbent`, or their archive if
            there are several objectives, and the number of evaluations that are spent.
        enlarge: `(fresh, old) -> search`, for a kernel whose arrays are sized by the budget. It moves the
            search of a traced checkpoint into the arrays of a larger budget.
        set_budget: `(search, size, spent) -> search`, for a kernel that schedules its work by its budget.
            Where trials differ in cost, it is called before each ask with the size of the budget and the
            part that is spent, both counted in stages.
        ask_design: `(key, search) -> (points, search, is_right)`. It is an `ask` for the initial design that
            is quick to compile, so that a Python objective can begin early. If `is_right` is false, its
            result is discarded and `ask` is called.
    """

    # The core.
    name: str
    layout: Layout
    population_size: int
    n_constraints: int
    init: Callable[[jax.Array, Start], Any]
    ask: Callable[[jax.Array, Any], tuple[Point, Any]]
    tell: Callable[[Any, jax.Array, jax.Array], Any]
    best: Callable[[Any], Incumbent]

    # The optional fields. Their order is public, so a new one goes last. A new function also goes in `core`.
    should_stop: Callable[[Any], jax.Array] = _never_stop
    diagnostics: Callable[[Any], dict[str, jax.Array]] = _no_diagnostics
    recategorise: Callable[[Any, jax.Array], Any] | None = None
    learn: Callable[[Any, Point, jax.Array, jax.Array], Any] | None = None
    adopt: Callable[[Any, Any, jax.Array], Any] | None = None
    enlarge: Callable[[Any, Any], Any] | None = None
    centre: Callable[[Any], Point] | None = None
    front: Callable[[Any], Any] | None = None
    n_objectives: int = 1
    overlaps: bool = False
    estimates: bool = False
    engine: str = ""
    reference_point: Any = None
    ask_design: Callable[[jax.Array, Any], tuple[Point, Any, jax.Array]] | None = None
    set_budget: Callable[[Any, jax.Array, jax.Array], Any] | None = None
    redirection: Redirection | None = None

    def core(self) -> "Kernel":
        """Return the kernel without its optional functions. Its other fields are kept.

        A wrapper that has a state of its own begins from this, and adds the functions that it passes on.
        That way it never inherits a function that expects the inner kernel's state.
        """
        return self._replace(
            should_stop=_never_stop,
            diagnostics=_no_diagnostics,
            recategorise=None,
            learn=None,
            adopt=None,
            enlarge=None,
            centre=None,
            front=None,
            ask_design=None,
            set_budget=None,
            redirection=None,
        )


class Strategy(NamedTuple):
    """An optimiser, as pure functions over a state that is a pytree.

    The functions work under `jit`, `vmap`, `scan`, `while_loop` and `shard_map`. The inside of a state is
    private.

    Attributes:
        init: `(key, mean=None, sigma=None, probabilities=None) -> state`. It makes the first state, at the
            given starting point or a default one.
        ask: `(key, state) -> (candidates, state)`. The candidates are params with a leading axis of
            `population_size`. Give each call a new key.
        tell: `(state, values, constraints=None, *, params=None) -> state`. It takes the values of the last
            candidates, in their order, once for each ask. With `params` it instead takes the values of any
            points of the space, which lie along a leading axis of any length.
        best: `(state) -> Best`. It returns the best point so far.
        should_stop: `(state) ->` a boolean scalar, which is true when more evaluations are pointless. For
            example, it is true once a feasible point has the value -inf.
        diagnostics: `(state) ->` a dict of named arrays that show the inside of the search. An evolution
            strategy has "step_size", "axis_lengths", "probabilities" and "mutation_rates", as far as they
            apply to its space.
        population_size: the number of points in each ask.
        n_constraints: the number of constraint values of each point.
    """

    init: Callable[..., State]
    ask: Callable[[jax.Array, State], tuple[Params, State]]
    tell: Callable[..., State]
    best: Callable[[State], Best]
    should_stop: Callable[[State], jax.Array]
    diagnostics: Callable[[State], dict[str, jax.Array]]
    population_size: int
    n_constraints: int
    kernel: Kernel

    @property
    def n_objectives(self) -> int:
        """The number of objectives.

        With more than one, `tell` takes values of shape (population_size, n_objectives).
        """
        return self.kernel.n_objectives

    @property
    def reference_point(self) -> Any:
        """The reference point that the strategy was made with, as a tuple of minimised values, or None."""
        return self.kernel.reference_point

    def centre(self, state: State) -> Params:
        """Return the point about which an evolution strategy samples, with its likeliest categories.

        Any other strategy returns its best point.
        """
        if self.kernel.centre is None or _is_of_another_engine(state, self.kernel):
            return self.best(state).params
        search = _search_of(state, signature_of(self.kernel))
        return self.kernel.layout.to_params(self.kernel.centre(search))

    def front(self, state: State) -> Front:
        """Return the front found so far. Only a strategy for several objectives has one."""
        if self.kernel.front is None:
            raise TypeError(f"{self.kernel.name} has one objective, and so no front; see `best`")
        signature = signature_of(self.kernel)
        if self.kernel.engine and _is_of_another_engine(state, self.kernel):
            # All engines keep their front in the same field, so this kernel can read it.
            signature = dataclasses.replace(signature, engine=state.signature.engine)
        points, values, constraints = self.kernel.front(_search_of(state, signature))
        feasible_values = jnp.where((constraints <= 0).all(1, keepdims=True), values, jnp.inf)
        return front_of(jax.vmap(self.kernel.layout.to_params)(points), feasible_values)


def _is_of_another_engine(state: Any, kernel: Kernel) -> bool:
    """Return whether the state names another engine than the kernel does; see `auto._also_serving`."""
    return isinstance(state, State) and state.signature.engine != kernel.engine


def searchable(space: Space) -> Layout:
    """Return the layout of a space, after checking that it can be searched in the current precision."""
    if isinstance(space, TracedLayout):  # Its space was checked before a program was made for it.
        return space
    layout = Layout(space)
    layout.check_precision()
    if layout.n_variables == 0:
        raise ValueError("every variable of the space is constant, so there is nothing to search")
    return layout


def whole_number(name: str, value: Any, least: int) -> int:
    """Check a setting that fixes a shape or a count, and return it as an int. 1e5 is accepted too."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be a Python number, not a traced one; mark it as static under jit")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but it is {value!r}")
    return int(value)


def checked_objectives(n_objectives: Any) -> int:
    """Check the number of objectives, and return it as an int."""
    count = whole_number("n_objectives", n_objectives, 1)
    if count > _MOST_OBJECTIVES:
        raise ValueError(
            f"n_objectives is {count}, but at most {_MOST_OBJECTIVES} can be searched; turn the others into "
            "constraints, or add some of them up with weights"
        )
    return count


def checked_reference(reference_point: Any, n_objectives: int) -> Any:
    """Check a reference point, and return it as an array, which may be traced. None stays None."""
    if reference_point is None:
        return None
    if n_objectives == 1:
        raise ValueError("reference_point= is for several objectives; pass n_objectives= too")
    array = _as_array("reference_point", reference_point)
    if array.shape != (n_objectives,) or not (isinstance(array, jax.core.Tracer) or np.isfinite(array).all()):
        raise ValueError(
            f"reference_point must be {n_objectives} finite numbers, but it is {reference_point!r}"
        )
    return array


def with_reference_point(strategy: Strategy, reference_point: Any) -> Strategy:
    """Return the strategy with this reference point on record, for results to be measured against.

    The search does not change: a kernel that keeps within the point has got it when it was made.
    """
    return strategy._replace(kernel=_with_hashable_reference(strategy.kernel, reference_point))


def _with_hashable_reference(kernel: Kernel, reference_point: Any) -> Kernel:
    """Give the kernel the reference point as a tuple, so that its strategy can be static under `jit`."""
    checked = checked_reference(reference_point, kernel.n_objectives)
    if checked is None:
        return kernel._replace(reference_point=None)
    if isinstance(checked, jax.core.Tracer):
        return kernel._replace(reference_point=tuple(checked))
    # The numbers are kept as they were given, since the strategy may also serve in a higher precision.
    return kernel._replace(reference_point=tuple(np.asarray(reference_point, float).tolist()))


def signature_of(kernel: Kernel) -> Signature:
    """Return the signature that the kernel's states carry."""
    engine_kernel = kernel if kernel.engine else None
    return Signature(kernel.name, kernel.layout.fingerprint(), kernel.engine, engine_kernel)


def to_strategy(kernel: Kernel) -> Strategy:
    """Make a kernel into a strategy, which takes the user's pytrees, checks its input and is compiled."""
    kernel = _with_hashable_reference(kernel, kernel.reference_point)
    signature = signature_of(kernel)

    @jax.jit
    def init_from(key: jax.Array, start: Start) -> State:
        return varying_together(State.of(kernel.init(typed_key(key), start), signature), key)

    def init(key: jax.Array, mean: Any = None, sigma: Any = None, probabilities: Any = None) -> State:
        return init_from(key, resolve_start(kernel.layout, mean, sigma, probabilities))

    @jax.jit
    def best(state: State) -> Best:
        point, value, violation = kernel.best(_search_of(state, signature))
        if kernel.n_constraints:  # A user's kernel may call a failed point feasible, by its constraints.
            violation = jnp.where(jnp.all(value < jnp.inf), violation, jnp.inf)
        return Best(kernel.layout.to_params(point), value, violation)

    @jax.jit
    def should_stop(state: State) -> jax.Array:
        search = _search_of(state, signature)
        if kernel.n_objectives > 1 or kernel.estimates:
            return kernel.should_stop(search)
        _, value, violation = kernel.best(search)
        is_unbeatable = (value == -jnp.inf) & (violation == 0)
        return is_unbeatable | kernel.should_stop(search)

    diagnostics = jax.jit(lambda state: kernel.diagnostics(_search_of(state, signature)))
    ask, tell = _ask_and_tell(kernel, signature)
    return Strategy(
        init, ask, tell, best, should_stop, diagnostics, kernel.population_size, kernel.n_constraints, kernel
    )


def _ask_and_tell(kernel: Kernel, signature: Signature) -> tuple[Callable[..., Any], Callable[..., State]]:
    """Return a strategy's `ask` and `tell`.

    Their compiled parts return only the arrays that have changed, with the flag `State.asked`, and the new
    state is put together outside.
    """
    layout = kernel.layout
    # The flag of the latest ask is known to be true, so `tell` need not wait for the device to read it.
    latest_flag = None

    @jax.jit
    def propose(key: jax.Array, state: State) -> tuple[Params, dict[str, jax.Array], jax.Array]:
        search = _search_of(state, signature)
        points, search = kernel.ask(typed_key(key), varying_together(search, key))
        return jax.vmap(layout.to_params)(points), *_changes_of(state, search, asked=True)

    def ask(key: jax.Array, state: State) -> tuple[Params, State]:
        nonlocal latest_flag
        candidates, changes, asked = propose(key, state)
        is_traced = isinstance(asked, jax.core.Tracer)
        latest_flag = None if is_traced else asked
        # If the flag is a constant, a tell in the same trace need not choose between two whole states.
        can_be_constant = is_traced and not is_under_shard_map()
        return candidates, state.with_changes(changes, np.True_ if can_be_constant else asked)

    @jax.jit
    def update(
        state: State, values: jax.Array, constraints: jax.Array | None, asked: jax.Array | None
    ) -> Any:
        """Tell the results of the last ask. If the flag `asked` is given and false, nothing changes."""
        before = _search_of(state, signature)
        values, constraints = _checked_outcomes(kernel, kernel.population_size, values, constraints)
        told = kernel.tell(varying_together(before, values), values, constraints)
        search = told if asked is None else select(asked, told, before)
        return _changes_of(state, search, asked=False)

    @functools.partial(jax.jit, static_argnums=1)
    def learn(
        state: State, count: int, params: Params, values: jax.Array, constraints: jax.Array | None
    ) -> Any:
        """Tell `count` points of the user's, one after another."""
        trials = _checked_trials(kernel, count, params, values, constraints)

        def learn_one(search: Any, trial: Any) -> tuple[Any, None]:
            assert kernel.learn is not None
            return varying_together(kernel.learn(search, *trial), trials), None

        before = varying_together(_search_of(state, signature), trials)
        search, _ = jax.lax.scan(learn_one, before, trials)
        return _changes_of(state, search, state.asked)

    def tell(state: State, values: Any, constraints: Any = None, *, params: Params = None) -> State:
        values = _as_array("values", values)
        constraints = None if constraints is None else _as_array("constraints", constraints)
        if params is None:
            # `evojit.load` sets this on a state whose last ask was made by another engine.
            params = getattr(state, "open_ask", None)
        if params is not None:
            if kernel.learn is None:
                raise TypeError(f"{kernel.name} takes no params=, since its Kernel has no `learn`")
            count, checked = _checked_points(layout, params)
            return state.with_changes(*learn(state, count, checked, values, constraints))

        asked = getattr(state, "asked", None)  # `update` refuses anything that is not a State.
        is_traced = isinstance(asked, jax.core.Tracer)
        changes = update(state, values, constraints, asked if is_traced else None)
        if not is_traced and asked is not latest_flag and not asked:
            raise ValueError(
                "tell has no ask to answer: it takes the values of the last ask, once. Name other points "
                "with tell(state, values, params=points), or let evojit.Optimizer keep track of them"
            )
        return state.with_changes(*changes)

    return ask, tell


def _changes_of(state: State, search: Any, asked: Any) -> tuple[dict[str, jax.Array], jax.Array]:
    """Return the arguments for `State.with_changes` that lead from the state to a later search."""
    search, asked = varying_together((search, jnp.asarray(asked)))
    return state.changes(search), asked


def _shape_of_values(kernel: Kernel, count: int) -> tuple[int, ...]:
    return (count, kernel.n_objectives) if kernel.n_objectives > 1 else (count,)


def _checked_outcomes(
    kernel: Kernel, count: int, values: jax.Array, constraints: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """Check the results of `count` evaluations, and return them as a kernel takes them, without NaN."""
    n_constraints = kernel.n_constraints
    values = _checked_array("values", values, _shape_of_values(kernel, count))
    if constraints is None and n_constraints:
        raise ValueError(f"tell needs constraints= of shape {(count, n_constraints)}")
    if constraints is not None and constraints.size and not n_constraints:
        raise ValueError("tell got constraints, but the strategy was made without n_constraints=")
    constraints = jnp.zeros((count, 0)) if constraints is None else constraints
    constraints = _checked_array("constraints", constraints, (count, n_constraints))
    values, constraints = mark_failures(values, constraints)
    # Without `stored`, XLA might copy a cheap objective into each use of its values, and each copy could
    # round differently.
    return stored(values), stored(constraints)


def _checked_trials(
    kernel: Kernel, count: int, params: Params, values: jax.Array, constraints: jax.Array | None
) -> tuple[Point, jax.Array, jax.Array]:
    """Return a user's trials as flat points, values and constraints. One outside the space has failed."""
    points, is_inside = jax.vmap(kernel.layout.from_params)(params)
    shape = _shape_of_values(kernel, count)
    is_value_valid = is_inside.reshape(count, *(1,) * (len(shape) - 1))
    values = jnp.where(is_value_valid, _checked_array("values", values, shape), jnp.nan)
    marked_values, marked_constraints = _checked_outcomes(kernel, count, values, constraints)
    # The constraints of a point outside the space are not those of the flat point that stands for it.
    return points, marked_values, jnp.where(is_inside[:, None], marked_constraints, jnp.inf)


def _checked_points(layout: Layout, params: Params) -> tuple[int, Params]:
    """Check the points that `tell` was given, and return their number and the points."""
    if isinstance(layout, TracedLayout):  # The points of a program were checked before it was called.
        return len(params[0]), params
    count = count_of(layout, params, "params")
    return count, checked_params(layout, params, "params", (count,))


def _search_of(state: State, signature: Signature) -> Any:
    """Return the search inside a state, after checking that the state has this signature."""
    if not isinstance(state, State):
        raise TypeError(f"expected a state from init, ask or tell, but got {type(state).__name__}")
    if state.signature != signature:
        raise ValueError(f"this state belongs to {state.signature}, not to {signature}")
    return state.search


def _as_array(name: str, data: Any) -> Any:
    """Return a user's numbers as a NumPy or JAX array. Masked entries become NaN."""
    if type(data) is np.ndarray and data.dtype == float:
        return narrowed(data)
    if isinstance(data, jax.Array):
        return data
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data)):
        return jnp.asarray(data)
    try:
        if np.iscomplexobj(data):
            raise TypeError("they are complex")
        return narrowed(np.ma.filled(np.ma.array(data, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def _checked_array(name: str, array: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Check that an array is real and has this shape, and return it in the current float dtype."""
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        raise ValueError(f"{name} must have shape {shape}, but got shape {array.shape}") from None
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, but got dtype {array.dtype}")
    return array.astype(float_dtype())
