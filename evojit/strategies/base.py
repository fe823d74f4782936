"""What every strategy has in common: the public `Strategy`, built around an algorithm's flat `Kernel`."""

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

_MOST_OBJECTIVES = 3  # beyond them nearly every point is undominated, and the hypervolume is costly


class Best(NamedTuple):
    """The best feasible point so far or, failing that, the least violating one.

    Attributes:
        params: the point; with several objectives, a balanced one of the front.
        value: +inf until an evaluation has succeeded; with several objectives, a vector.
        violation: the sum of max(0, g)^2, which is 0 if and only if the point is feasible.
    """

    params: Params
    value: jax.Array
    violation: jax.Array


def _never(search: Any) -> jax.Array:
    return jnp.asarray(False)


def _nothing(search: Any) -> dict[str, jax.Array]:
    return {}


def _unchanged(search: Any) -> Any:
    return search


class Redirection(NamedTuple):
    """How to tell a kernel that a point of its last ask was replaced, as `allowed=` does.

    Attributes:
        redirect: `(search, member, replacement) -> search`, as if that member of the population had been the
            point of the `Replacement`.
        prepare: `(search) -> search`, once after `init`. It adds the arrays that only `redirect` writes.
        are_new: `(search, points) ->` whether each has not been asked for; None if the kernel cannot tell.
    """

    redirect: Callable[[Any, jax.Array, Replacement], Any]
    prepare: Callable[[Any], Any] = _unchanged
    are_new: Callable[[Any, Point], jax.Array] | None = None

    def within(self, field: str) -> "Redirection":
        """The same for a wrapper whose state, a named tuple or a dataclass, has the search in that field."""

        def lifted(change: Callable[..., Any]) -> Callable[..., Any]:
            def change_field(state: Any, *arguments: Any) -> Any:
                replace = state._replace if isinstance(state, tuple) else state.replace  # type: ignore[attr-defined]
                return replace(**{field: change(getattr(state, field), *arguments)})

            return change_field

        are_new = self.are_new
        return Redirection(
            lifted(self.redirect),
            lifted(self.prepare),
            None if are_new is None else lambda state, points: are_new(getattr(state, field), points),
        )


def with_member(table: Any, member: jax.Array, row: Any) -> Any:
    """A pytree with a leading axis, with one row replaced."""
    return jax.tree.map(lambda rows, new: jnp.asarray(rows).at[member].set(new), table, row)


class Kernel(NamedTuple):
    """An algorithm on flat points, free of pytrees and input checks. Wrappers compose kernels.

    `search` is its state, any pytree of arrays of fixed shapes. A kernel needs four functions: `init`, `ask`,
    `tell` and `best`. With `learn` it can also start from trials, as for `warm_start=`. The other functions
    serve particular wrappers, and most kernels leave them out.

    Attributes:
        init: `(key, start) -> search`.
        ask: `(key, search) -> (points, search)`, a `Point` with a leading axis of `population_size`.
        tell: `(search, values, constraints) -> search`. The shapes are (population_size,) and
            (population_size, n_constraints). Neither holds NaN. A failed evaluation has the value +inf, and
            must never become the best. Its constraints are those that it gave, or else +inf.
        best: `(search) -> Incumbent`.
        should_stop: `(search) ->` a boolean scalar; by default false.
        diagnostics: `(search) ->` named arrays to plot; by default none.
        learn: `(search, point, value, constraints) -> search`, for one evaluated point that may come from
            anywhere. It counts for `best`, and the points of the last ask can still be told afterwards.
        recategorise: `(search, c) -> search`, whose pending points now have the categories c, of shape
            (population_size, n_categorical). `with_restarts` holds the categories by it.
        centre: `(search) ->` the `Point` about which it samples.
        front: `(search) ->` the archive of several objectives. A value is then a vector wherever one stands
            above, and `adopt` takes such an archive for `best`.
        adopt: `(search, best, evaluations) -> search`, of a kernel that names an `engine`. It is the last
            step of a start from trials, and gives the search their `Incumbent` and the budget that is gone.
        enlarge: `(fresh, old) -> search`, of a kernel whose arrays are sized by the budget. It moves a traced
            checkpoint's search into the arrays of a larger budget.
        ask_design: `(key, search) -> (points, search, is_right)`. It is `ask` for the first points, and
            quick to compile, so that a Python objective can begin. Where it is not right, `ask` is called.
        set_budget: `(search, size, spent) -> search`, of a kernel that times its work by its budget. Where
            trials differ in cost, it is told both before each ask, in stages.
        redirection: how a built-in kernel hears that `allowed=` has replaced a point. Any other kernel is
            told the replacement's value as that of its own point, and the true best is kept for it.
        reference_point: the worst values of interest, if the search keeps to some. A result is measured
            against them, unless the call gives its own.
    """

    name: str  # with the switches that change what the state means, such as "catcma(covariance=diagonal)"
    layout: Layout
    population_size: int
    n_constraints: int
    init: Callable[[jax.Array, Start], Any]
    ask: Callable[[jax.Array, Any], tuple[Point, Any]]
    tell: Callable[[Any, jax.Array, jax.Array], Any]
    best: Callable[[Any], Incumbent]
    should_stop: Callable[[Any], jax.Array] = _never
    diagnostics: Callable[[Any], dict[str, jax.Array]] = _nothing
    recategorise: Callable[[Any, jax.Array], Any] | None = None
    learn: Callable[[Any, Point, jax.Array, jax.Array], Any] | None = None
    adopt: Callable[[Any, Any, jax.Array], Any] | None = None
    enlarge: Callable[[Any, Any], Any] | None = None
    centre: Callable[[Any], Point] | None = None
    front: Callable[[Any], Any] | None = None
    n_objectives: int = 1
    overlaps: bool = False  # whether each ask gives new points, even while earlier ones are not yet told
    estimates: bool = False  # whether `best` is a belief about a noisy objective, and not the least value
    engine: str = ""  # the algorithm that `auto` picked, which may be another under the same name
    reference_point: Any = None
    ask_design: Callable[[jax.Array, Any], tuple[Point, Any, jax.Array]] | None = None
    set_budget: Callable[[Any, jax.Array, jax.Array], Any] | None = None
    redirection: Redirection | None = None

    def core(self) -> "Kernel":
        """The kernel without its optional functions.

        A wrapper with a state of its own begins from this, and adds those that it passes on. So it never
        inherits a function that expects the inner state.
        """
        return self._replace(
            should_stop=_never,
            diagnostics=_nothing,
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
    """An optimiser as pure functions over a pytree state.

    They work under `jit`, `vmap`, `scan`, `while_loop` and `shard_map`. The inside of a state is private.

    Attributes:
        init: `(key, mean=None, sigma=None, probabilities=None) -> state`, at a starting point.
        ask: `(key, state) -> (candidates, state)`. The candidates are params with a leading axis of
            `population_size`. Give each call a new key.
        tell: `(state, values, constraints=None, *, params=None) -> state`. It takes the values of the last
            candidates, in their order and once. With `params` it takes any number of points of the space,
            with a leading axis.
        best: `(state) -> Best`.
        should_stop: `(state) ->` a boolean array: whether more evaluations are pointless, as they are
            once a feasible point has the value -inf.
        diagnostics: `(state) ->` named arrays that show the inside of the search. An evolution strategy has
            "step_size", "axis_lengths", "probabilities" and "mutation_rates", as far as they apply.
        population_size: the points of each ask.
        n_constraints: the constraint values of each point.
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
        """With more than one, `tell` takes values of shape (population_size, n_objectives)."""
        return self.kernel.n_objectives

    @property
    def reference_point(self) -> Any:
        """The one that it was made with, as a tuple of the values that are minimised; or None."""
        return self.kernel.reference_point

    def centre(self, state: State) -> Params:
        """The point about which an evolution strategy samples, with its likeliest categories.

        For any other strategy it is the best point.
        """
        signature = signature_of(self.kernel)
        is_of_another_engine = isinstance(state, State) and state.signature.engine != signature.engine
        if self.kernel.centre is None or is_of_another_engine:
            return self.best(state).params
        return self.kernel.layout.to_params(self.kernel.centre(_search_of(state, signature)))

    def front(self, state: State) -> Front:
        """The front so far, of a strategy for several objectives."""
        if self.kernel.front is None:
            raise TypeError(f"{self.kernel.name} has one objective, and so no front; see `best`")
        signature = signature_of(self.kernel)
        if signature.engine and isinstance(state, State):  # all engines of `auto` keep their front alike
            signature = dataclasses.replace(signature, engine=state.signature.engine)
        points, values, constraints = self.kernel.front(_search_of(state, signature))
        values = jnp.where((constraints <= 0).all(1, keepdims=True), values, jnp.inf)
        return front_of(jax.vmap(self.kernel.layout.to_params)(points), values)


def searchable(space: Space) -> Layout:
    """The layout of a space that the current precision can search."""
    if isinstance(space, TracedLayout):  # whose space was checked before a program was made for it
        return space
    layout = Layout(space)
    layout.check_precision()
    if layout.n_variables == 0:
        raise ValueError("every variable of the space is constant, so there is nothing to search")
    return layout


def whole_number(name: str, value: Any, least: int) -> int:
    """A setting that fixes a shape or a count, as an int. 1e5 is accepted."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be a Python number, not a traced one; mark it as static under jit")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but it is {value!r}")
    return int(value)


def checked_objectives(n_objectives: Any) -> int:
    """The number of objectives, as an int."""
    count = whole_number("n_objectives", n_objectives, 1)
    if count > _MOST_OBJECTIVES:
        raise ValueError(
            f"n_objectives is {count}, but at most {_MOST_OBJECTIVES} can be searched; turn the others into "
            "constraints, or add some of them up with weights"
        )
    return count


def checked_reference(reference_point: Any, n_objectives: int) -> Any:
    """A reference point as an array, which may be traced; or None."""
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


def _hashable_reference(kernel: Kernel) -> tuple[Any, ...] | None:
    """A kernel's reference point as a tuple, so that its strategy can be a static argument of `jit`."""
    checked = checked_reference(kernel.reference_point, kernel.n_objectives)
    if checked is None:
        return None
    if isinstance(checked, jax.core.Tracer):
        return tuple(checked)
    # These are the numbers as they were given, since the strategy may also serve in a higher precision.
    return tuple(np.asarray(kernel.reference_point, float).tolist())


def signature_of(kernel: Kernel) -> Signature:
    """The signature of a kernel's states."""
    return Signature(
        kernel.name, kernel.layout.fingerprint(), kernel.engine, kernel if kernel.engine else None
    )


def to_strategy(kernel: Kernel) -> Strategy:
    """Give a kernel the user's pytrees, checks on what comes in, and `jit`."""
    kernel = kernel._replace(reference_point=_hashable_reference(kernel))
    layout, population, n_constraints = kernel.layout, kernel.population_size, kernel.n_constraints
    signature = signature_of(kernel)

    search_of = functools.partial(_search_of, signature=signature)
    of_value = (kernel.n_objectives,) if kernel.n_objectives > 1 else ()

    @jax.jit
    def init_from(key: jax.Array, start: Start) -> State:
        return varying_together(State.of(kernel.init(typed_key(key), start), signature), key)

    def init(key: jax.Array, mean: Any = None, sigma: Any = None, probabilities: Any = None) -> State:
        return init_from(key, resolve_start(layout, mean, sigma, probabilities))

    def changes_of(state: State, search: Any, asked: Any) -> tuple[dict[str, jax.Array], jax.Array]:
        search, asked = varying_together((search, jnp.asarray(asked)))
        return state.changes(search), asked

    @jax.jit
    def propose(key: jax.Array, state: State) -> tuple[Params, dict[str, jax.Array], jax.Array]:
        search = search_of(state)
        points, search = kernel.ask(typed_key(key), varying_together(search, key))
        return jax.vmap(layout.to_params)(points), *changes_of(state, search, True)

    known_true: list[Any] = [None]  # the latest ask's flag, which `tell` need not wait for to read

    def ask(key: jax.Array, state: State) -> tuple[Params, State]:
        candidates, changes, asked = propose(key, state)
        is_traced = isinstance(asked, jax.core.Tracer)
        known_true[0] = None if is_traced else asked
        # As a constant, the flag spares a tell in the same trace the choice between two whole states.
        is_constant = is_traced and not is_under_shard_map()
        return candidates, state.with_changes(changes, np.True_ if is_constant else asked)

    def outcomes(count: int, values: jax.Array, constraints: jax.Array | None) -> Any:
        values = _checked("values", values, (count, *of_value))
        if constraints is None and n_constraints:
            raise ValueError(f"tell needs constraints= of shape {(count, n_constraints)}")
        if constraints is not None and constraints.size and not n_constraints:
            raise ValueError("tell got constraints, but the strategy was made without n_constraints=")
        constraints = jnp.zeros((count, 0)) if constraints is None else constraints
        constraints = _checked("constraints", constraints, (count, n_constraints))
        # Stored, or XLA might copy a cheap objective into each use of its values, and round the copies apart.
        return map(stored, mark_failures(values, constraints))

    @jax.jit
    def update(
        state: State, values: jax.Array, constraints: jax.Array | None, asked: jax.Array | None
    ) -> Any:
        before = search_of(state)
        values, constraints = outcomes(population, values, constraints)
        search = kernel.tell(varying_together(before, values), values, constraints)
        return changes_of(state, search if asked is None else select(asked, search, before), False)

    @functools.partial(jax.jit, static_argnums=1)
    def learn(
        state: State, count: int, params: Params, values: jax.Array, constraints: jax.Array | None
    ) -> Any:
        points, is_inside = jax.vmap(layout.from_params)(params)
        values = jnp.where(
            is_inside.reshape(count, *(1,) * len(of_value)),
            _checked("values", values, (count, *of_value)),
            jnp.nan,
        )
        marked_values, marked_constraints = outcomes(count, values, constraints)
        # The constraints of a point outside the space are not those of the point that stands for it.
        told = points, marked_values, jnp.where(is_inside[:, None], marked_constraints, jnp.inf)

        def step(search: Any, one: Any) -> tuple[Any, None]:
            assert kernel.learn is not None
            return varying_together(kernel.learn(search, *one), told), None

        return changes_of(
            state, jax.lax.scan(step, varying_together(search_of(state), told), told)[0], state.asked
        )

    def tell(state: State, values: Any, constraints: Any = None, *, params: Params = None) -> State:
        values = _as_array("values", values)
        constraints = None if constraints is None else _as_array("constraints", constraints)
        if params is None:
            params = getattr(state, "open_ask", None)  # see `evojit.load`
        if params is not None:
            if kernel.learn is None:
                raise TypeError(f"{kernel.name} takes no params=, since its Kernel has no `learn`")
            count, checked = _checked_points(layout, params)
            return state.with_changes(*learn(state, count, checked, values, constraints))
        asked = getattr(state, "asked", None)
        is_known = not isinstance(asked, jax.core.Tracer)
        later = update(state, values, constraints, None if is_known else asked)
        if is_known and asked is not known_true[0] and not asked:
            raise ValueError(
                "tell has no ask to answer: it takes the values of the last ask, once. Name other points "
                "with tell(state, values, params=points), or let evojit.Optimizer keep track of them"
            )
        return state.with_changes(*later)

    @jax.jit
    def best(state: State) -> Best:
        point, value, violation = kernel.best(search_of(state))
        if n_constraints:  # a user's kernel may go by the constraints alone
            violation = jnp.where(jnp.all(value < jnp.inf), violation, jnp.inf)
        return Best(layout.to_params(point), value, violation)

    @jax.jit
    def should_stop(state: State) -> jax.Array:
        search = search_of(state)
        if kernel.n_objectives > 1 or kernel.estimates:
            return kernel.should_stop(search)
        _, value, violation = kernel.best(search)
        is_unbeatable = (value == -jnp.inf) & (violation == 0)
        return is_unbeatable | kernel.should_stop(search)

    diagnostics = jax.jit(lambda state: kernel.diagnostics(search_of(state)))
    return Strategy(init, ask, tell, best, should_stop, diagnostics, population, n_constraints, kernel)


def _checked_points(layout: Layout, params: Params) -> tuple[int, Params]:
    """How many points `tell` was given, and those points. A program's were checked before it was called."""
    if isinstance(layout, TracedLayout):
        return len(params[0]), params
    count = count_of(layout, params, "params")
    return count, checked_params(layout, params, "params", (count,))


def _search_of(state: State, signature: Signature) -> Any:
    if not isinstance(state, State):
        raise TypeError(f"expected a state from init, ask or tell, but got {type(state).__name__}")
    if state.signature != signature:
        raise ValueError(f"this state belongs to {state.signature}, not to {signature}")
    return state.search


def _as_array(name: str, data: Any) -> Any:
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


def _checked(name: str, array: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        raise ValueError(f"{name} must have shape {shape}, but got shape {array.shape}") from None
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, but got dtype {array.dtype}")
    return array.astype(float_dtype())
