"""Calling the user's objective, with clear errors for what it takes and what it returns."""

import contextlib
import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit.running.outcome import Outcome
from evojit.running.slices import WHOLE, Slices
from evojit.space import Categorical, Layout, Params, float_dtype

Objective = Callable[..., Any]

_NEEDS_CONCRETE_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def check_arguments(
    objective: Objective,
    *,
    has_data: bool,
    stochastic: bool,
    name: str = "objective",
    has_carry: bool = False,
) -> None:
    """Raise unless the function of that name can be called with (params[, carry][, data][, key])."""
    if not callable(objective):
        raise TypeError(f"the objective must be a function, but it is {objective!r}")
    names = ["params", *["carry"] * has_carry, *["data"] * has_data, *["key"] * stochastic]
    try:
        inspect.signature(objective, follow_wrapped=False).bind(*names)
    except ValueError:  # a built-in that does not tell its signature
        pass
    except TypeError as error:
        raise TypeError(
            f"the objective is called as {name}({', '.join(names)}), which it does not accept: {error}. "
            "It gets data only with per_run=, and a key only with stochastic=True"
        ) from None


def warn_of_numeric_labels(layout: Layout) -> None:
    """A traced objective that computes with such a variable gets its index, and nothing else would say so."""
    for slot in layout.slots:
        labels = slot.variable.choices if isinstance(slot.variable, Categorical) else None
        are_numbers = all(isinstance(n, numbers.Real) and not isinstance(n, bool) for n in labels or ())
        if labels and are_numbers and list(labels) != list(range(len(labels))):
            warnings.warn(
                f"{slot.name} = {slot.variable} gives a traced objective the index of a label (0, 1, ...), "
                "not the label. For the numbers themselves use Ordinal",
                stacklevel=3,
            )
            return


def negated(objective: Objective, *arguments: Any) -> Any:
    """The objective with the sign of its value changed, and its constraints as they are."""
    outcome = objective(*arguments)
    if isinstance(outcome, tuple | list) and len(outcome) == 2:
        return -_real("value", outcome[0], jnp), outcome[1]
    return -_real("value", outcome, jnp)


def signed(objective: Objective, n_constraints: int, maximize: tuple[bool, ...], *arguments: Any) -> Any:
    """The same for those of several objectives that are to be maximised."""
    values, constraints = checked_outcome(objective(*arguments), n_constraints, jnp, len(maximize))
    values = jnp.where(np.array(maximize), -values, values)
    return (values, constraints) if n_constraints else values


def evaluate(
    objective: Objective,
    n_constraints: int,
    candidates: Params,
    data: tuple[Any, ...],
    keys: jax.Array | None,
    n_objectives: int = 1,
    slices: Slices = WHOLE,
) -> tuple[jax.Array, jax.Array]:
    """The values and constraints of a population, by `vmap`. `data` is empty or holds the run's slice."""

    def at(params: Params, key: jax.Array | None) -> tuple[jax.Array, jax.Array | None]:
        others = data if key is None else (*data, key)
        value, constraints = outcome_at(objective, n_constraints, n_objectives, params, *others)
        return value, constraints if n_constraints else None  # lax.map cannot slice an empty array

    values, constraints = slices.map(lambda one: at(*one), (candidates, keys))
    return values, constraints if n_constraints else jnp.zeros((len(values), 0), values.dtype)


def outcome_at(
    objective: Objective, n_constraints: int, n_objectives: int, params: Params, *others: Any
) -> tuple[jax.Array, jax.Array]:
    """The value and the constraints of a traced objective at one point."""
    with explaining_tracers("the objective"):
        outcome = objective(params, *others)
    return checked_outcome(outcome, n_constraints, jnp, n_objectives)


@contextlib.contextmanager
def explaining_tracers(name: str, advice: str = "") -> Iterator[None]:
    """Around a call of the user's function: say what to do if it cannot be traced."""
    try:
        yield
    except (TypeError, IndexError) as error:
        is_dict_key = "unhashable type" in str(error) and "Tracer" in str(error)
        if not (is_dict_key or isinstance(error, _NEEDS_CONCRETE_VALUE)):
            raise
        raise TypeError(
            f"{name} uses a traced value as a Python one: in an `if`, as an index into a list or "
            "dict, or through float(), math or NumPy. Write it with jax.numpy, and choose by a category "
            "with jax.lax.switch or jnp.where; or keep it as it is and call minimize(..., jit=False)" + advice
        ) from error


def checked_outcome(outcome: Any, n_constraints: int, xp: Any = np, n_objectives: int = 1) -> tuple[Any, Any]:
    """What the objective returned for one point, as its value and constraints in the array module `xp`.

    Anything of one element is that number. From a Python objective, a missing value is NaN.
    """
    if xp is np and is_missing(outcome):
        return np.full((n_objectives,) if n_objectives > 1 else (), np.nan), np.full(n_constraints, np.nan)
    if n_objectives > 1 and not n_constraints:
        return _vector(outcome, n_objectives, xp), xp.zeros(0)
    is_pair = isinstance(outcome, tuple | list) and len(outcome) == 2
    if is_pair and not n_constraints:
        raise ValueError(
            "the objective must return a scalar, of shape (), but it returned a pair, of shape (2,); "
            "if that is (value, g), give the length of g as n_constraints=; "
            "for two objectives, pass n_objectives=2"
        )
    if n_constraints and not is_pair:
        raise ValueError(
            f"with n_constraints={n_constraints} the objective must return a pair (value, g), "
            f"with g of shape {(n_constraints,)}"
        )
    value, constraints = outcome if is_pair else (outcome, np.zeros(0))
    if xp is np and (is_missing(value) or is_missing(constraints)):
        return checked_outcome(None, n_constraints, np, n_objectives)
    value = _vector(value, n_objectives, xp) if n_objectives > 1 else _scalar(value, xp)
    constraints = _real("constraints", constraints, xp)
    if constraints.shape != (n_constraints,) and (constraints.size, n_constraints) != (1, 1):
        raise ValueError(
            f"with n_constraints={n_constraints} the objective's constraints must have shape "
            f"{(n_constraints,)}, but got shape {constraints.shape}"
        )
    return value, constraints.reshape(n_constraints)


def checked_numbers(value: Any, constraints: Any, n_constraints: int, n_objectives: int) -> tuple[Any, Any]:
    """The same for a value and constraints that are given apart, as in an `Outcome` or to `tell`."""
    if constraints is not None and not n_constraints:
        raise ValueError("constraints were given, but the search was made without n_constraints=")
    if constraints is not None:
        return checked_outcome((value, constraints), n_constraints, np, n_objectives)
    values, _ = checked_outcome(value, 0, np, n_objectives)
    if n_constraints and not np.isnan(values).any():
        raise ValueError(
            f"with n_constraints={n_constraints} a value needs constraints= of shape {(n_constraints,)}"
        )
    return values, np.full(n_constraints, np.nan)


def is_missing(given: Any) -> bool:
    """Whether it is None, NumPy's masked value or pandas' NA. Without pandas loaded, nobody has an NA."""
    return given is None or given is np.ma.masked or given is getattr(sys.modules.get("pandas"), "NA", None)


def _scalar(given: Any, xp: Any) -> Any:
    value = _real("value", given, xp)
    if value.size != 1:
        raise ValueError(
            f"the objective must return a scalar, of shape (), but got shape {value.shape}; "
            "for several objectives, give their number as n_objectives="
        )
    return value.reshape(())


def _vector(given: Any, count: int, xp: Any) -> Any:
    """The values of several objectives. From a Python objective, a lone NaN stands for all of them."""
    if isinstance(given, tuple | list):
        parts = [_real("value", part, xp) for part in given]
        if [part.size for part in parts] == [1] * count:
            return xp.stack([part.reshape(()) for part in parts])
        found = f"a {type(given).__name__} of the shapes {[part.shape for part in parts]}"
    else:
        values = _real("value", given, xp)
        if values.shape == (count,) or (xp is np and values.shape == () and np.isnan(values)):
            return xp.broadcast_to(values, (count,))
        found = f"shape {values.shape}"
    raise ValueError(
        f"with n_objectives={count} the objective's value must be {count} numbers, of shape {(count,)}, but "
        f"got {found}. With n_constraints=, and only then, it returns a pair (values, g)"
    )


def _real(name: str, given: Any, xp: Any) -> Any:
    if isinstance(given, Outcome):
        raise TypeError("an Outcome is what a Python objective returns, and all of it; pass jit=False")
    leaves = jax.tree.leaves(given, is_leaf=lambda node: not isinstance(node, tuple | list))
    try:
        if any(isinstance(leaf, str | bytes) or np.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError
        if xp is not np and any(map(is_missing, leaves)):
            raise TypeError
        if any(map(np.ma.is_masked, leaves)):
            return xp.full(np.shape(jax.tree.map(np.ma.getdata, given)), np.nan)
        return _floats_on_host(given) if xp is np else xp.asarray(given, dtype=float_dtype())
    except (TypeError, ValueError):
        raise ValueError(f"the objective's {name} must be real and numeric, but got {given!r}") from None


def _floats_on_host(given: Any) -> np.ndarray:
    """NumPy reads None as NaN, but refuses pandas' NA, which may also lie in a list or a table's row."""
    try:
        return np.asarray(given, np.float64)
    except (TypeError, ValueError):
        entries = np.asarray(given, object)
        filled = [np.nan if is_missing(entry) else entry for entry in entries.flat]
        return np.asarray(filled, np.float64).reshape(entries.shape)
