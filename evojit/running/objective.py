"""Calling the user's objective, with clear errors for what it takes and what it returns.

The same checks serve both kinds of objective. Their argument `xp` is the array module in which to compute:
`jnp` for a traced objective, and `np` for a Python one. Only a Python objective may return a missing value.
"""

import contextlib
import inspect
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit.running.outcome import Outcome
from evojit.space import Categorical, Layout, Params, float_dtype

Objective = Callable[..., Any]

POPULATION_AXIS = "population"  # The devices along this axis of the mesh share one run's evaluations.

_NEEDS_CONCRETE_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Slices(NamedTuple):
    """How the evaluations of a population are divided among devices, and in time.

    Attributes:
        spread: the number of devices that share the population. Each of them holds the whole run.
        at_once: the most points that a device evaluates in one `vmap`, or None for no limit.
    """

    spread: int = 1
    at_once: int | None = None

    def map(self, function: Callable[[Any], Any], points: Any) -> Any:
        """Compute `jax.vmap(function)(points)` in slices. Every device gets all the outputs."""
        n_points = len(jax.tree.leaves(points)[0])
        share = math.ceil(n_points / self.spread)
        own_points = points if self.spread == 1 else _share_of_this_device(points, n_points, share)
        if self.at_once is None or self.at_once >= share:
            outputs = jax.vmap(function)(own_points)
        else:
            outputs = jax.lax.map(function, own_points, batch_size=self.at_once)
        if self.spread == 1:
            return outputs
        return jax.tree.map(
            lambda leaf: jax.lax.all_gather(leaf, POPULATION_AXIS, tiled=True)[:n_points], outputs
        )


UNSLICED = Slices()


def _share_of_this_device(points: Any, n_points: int, share: int) -> Any:
    """Return this device's points. The last point is repeated as needed to make all shares equal."""
    first_row = jax.lax.axis_index(POPULATION_AXIS) * share
    rows = jnp.minimum(first_row + jnp.arange(share, dtype=jnp.int32), n_points - 1)
    return jax.tree.map(lambda leaf: leaf[rows], points)


def check_arguments(
    objective: Objective,
    *,
    has_data: bool,
    stochastic: bool,
    name: str = "objective",
    has_carry: bool = False,
) -> None:
    """Raise unless the function accepts `(params[, carry][, data][, key])`. The error calls it `name`."""
    if not callable(objective):
        raise TypeError(f"the objective must be a function, but it is {objective!r}")
    names = ["params", *["carry"] * has_carry, *["data"] * has_data, *["key"] * stochastic]
    try:
        inspect.signature(objective, follow_wrapped=False).bind(*names)
    except ValueError:  # Some built-in functions have no signature to inspect.
        pass
    except TypeError as error:
        raise TypeError(
            f"the objective is called as {name}({', '.join(names)}), which it does not accept: {error}. "
            "It gets data only with per_run=, and a key only with stochastic=True"
        ) from None


def warn_of_numeric_labels(layout: Layout) -> None:
    """Warn of the first `Categorical` whose labels are numbers other than 0, 1, 2, ...

    A traced objective gets the index of the label. It would compute with the wrong number, without any error.
    """
    for slot in layout.slots:
        labels = slot.variable.choices if isinstance(slot.variable, Categorical) else None
        if not labels:
            continue
        are_numbers = all(isinstance(label, numbers.Real) and not isinstance(label, bool) for label in labels)
        if are_numbers and list(labels) != list(range(len(labels))):
            warnings.warn(
                f"{slot.name} = {slot.variable} gives a traced objective the index of a label (0, 1, ...), "
                "not the label. For the numbers themselves use Ordinal",
                stacklevel=3,
            )
            return


def negated(objective: Objective, *arguments: Any) -> Any:
    """Call a traced objective and negate its value. Its constraints stay as they are."""
    outcome = objective(*arguments)
    if _is_pair(outcome):
        value, constraints = outcome
        return -_as_floats("value", value, jnp), constraints
    return -_as_floats("value", outcome, jnp)


def negated_where_maximised(
    objective: Objective, n_constraints: int, maximize: tuple[bool, ...], *arguments: Any
) -> Any:
    """Call a traced objective that has several values, and negate those that are to be maximised."""
    values, constraints = checked_outcome(objective(*arguments), n_constraints, jnp, len(maximize))
    minimised = jnp.where(np.array(maximize), -values, values)
    return (minimised, constraints) if n_constraints else minimised


def evaluate(
    objective: Objective,
    n_constraints: int,
    candidates: Params,
    data: tuple[Any, ...],
    keys: jax.Array | None,
    n_objectives: int = 1,
    slices: Slices = UNSLICED,
) -> tuple[jax.Array, jax.Array]:
    """Return the values and the constraints of a population under a traced objective.

    Args:
        data: `()`, or a tuple of the run's slice of `per_run`.
        keys: a key for each point, or None if the objective takes no key.
    """

    def evaluate_one(point: tuple[Params, jax.Array | None]) -> tuple[jax.Array, jax.Array | None]:
        params, key = point
        others = data if key is None else (*data, key)
        value, constraints = outcome_at(objective, n_constraints, n_objectives, params, *others)
        return value, (constraints if n_constraints else None)  # `lax.map` cannot slice an empty array.

    values, constraints = slices.map(evaluate_one, (candidates, keys))
    if not n_constraints:
        return values, jnp.zeros((len(values), 0), values.dtype)
    return values, constraints


def outcome_at(
    objective: Objective, n_constraints: int, n_objectives: int, params: Params, *others: Any
) -> tuple[jax.Array, jax.Array]:
    """Return the value and the constraints of a traced objective at one point."""
    with explaining_tracers("the objective"):
        outcome = objective(params, *others)
    return checked_outcome(outcome, n_constraints, jnp, n_objectives)


@contextlib.contextmanager
def explaining_tracers(name: str, advice: str = "") -> Iterator[None]:
    """Wrap a call of a user's function. If it cannot be traced, raise an error that says what to do."""
    try:
        yield
    except (TypeError, IndexError) as error:
        is_dict_key = "unhashable type" in str(error) and "Tracer" in str(error)
        is_shape = "Shapes must be 1D sequences of concrete values" in str(error) and "racer" in str(error)
        if not (is_dict_key or is_shape or isinstance(error, _NEEDS_CONCRETE_VALUE)):
            raise
        raise TypeError(
            f"{name} uses a traced value as a Python one: in an `if`, as a shape, as an index into a list "
            "or dict, or through float(), math or NumPy. Write it with jax.numpy, and choose by a category "
            "with jax.lax.switch or jnp.where; or keep it as it is and call minimize(..., jit=False)" + advice
        ) from error


def checked_outcome(outcome: Any, n_constraints: int, xp: Any = np, n_objectives: int = 1) -> tuple[Any, Any]:
    """Check what the objective returned for one point, and return its value and constraints as arrays.

    An array of one element, whatever its shape, counts as a scalar. A missing value from a Python objective
    becomes NaN.
    """
    if xp is np and is_missing(outcome):
        return _failure(n_constraints, n_objectives)
    if n_objectives > 1 and not n_constraints:
        return _as_vector(outcome, n_objectives, xp), xp.zeros(0)
    is_pair = _is_pair(outcome)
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
    given_value, given_constraints = outcome if is_pair else (outcome, np.zeros(0))
    if xp is np and (is_missing(given_value) or is_missing(given_constraints)):
        return _failure(n_constraints, n_objectives)
    value = _as_vector(given_value, n_objectives, xp) if n_objectives > 1 else _as_scalar(given_value, xp)
    constraints = _as_floats("constraints", given_constraints, xp)
    if n_constraints:
        _warn_of_booleans(given_constraints)
    is_lone_constraint = n_constraints == 1 and constraints.size == 1
    if constraints.shape != (n_constraints,) and not is_lone_constraint:
        raise ValueError(
            f"with n_constraints={n_constraints} the objective's constraints must have shape "
            f"{(n_constraints,)}, but got shape {constraints.shape}"
        )
    return value, constraints.reshape(n_constraints)


def _warn_of_booleans(constraints: Any) -> None:
    """Warn if a constraint is True or False. It is likely to be meant the other way round."""
    for leaf in jax.tree.leaves(constraints, is_leaf=lambda node: not isinstance(node, tuple | list)):
        if isinstance(leaf, bool) or getattr(leaf, "dtype", None) == np.dtype(bool):
            warnings.warn(
                "a constraint is a boolean, so True counts as 1, which is VIOLATED. Return a number that is "
                "at most 0 where the constraint holds, such as 0.8 - x for x >= 0.8, or pass the test as "
                "allowed=",
                stacklevel=1,
            )
            return


def checked_numbers(value: Any, constraints: Any, n_constraints: int, n_objectives: int) -> tuple[Any, Any]:
    """Do as `checked_outcome` for a value and constraints that come separately, as `tell` gets them."""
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
    """Return whether `given` is None, NumPy's masked value or pandas' NA."""
    # Nobody can hold an NA unless pandas is loaded, so pandas need not be imported here.
    return given is None or given is np.ma.masked or given is getattr(sys.modules.get("pandas"), "NA", None)


def _is_pair(outcome: Any) -> bool:
    return isinstance(outcome, tuple | list) and len(outcome) == 2


def _failure(n_constraints: int, n_objectives: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the value and the constraints of a failed evaluation, which are all NaN."""
    value_shape = (n_objectives,) if n_objectives > 1 else ()
    return np.full(value_shape, np.nan), np.full(n_constraints, np.nan)


def _as_scalar(given: Any, xp: Any) -> Any:
    value = _as_floats("value", given, xp)
    if value.size != 1:
        raise ValueError(
            f"the objective must return a scalar, of shape (), but got shape {value.shape}; "
            "for several objectives, give their number as n_objectives="
        )
    return value.reshape(())


def _as_vector(given: Any, count: int, xp: Any) -> Any:
    """Return the values of `count` objectives. From a Python objective, one NaN stands for all of them."""
    if isinstance(given, tuple | list):
        parts = [_as_floats("value", part, xp) for part in given]
        if [part.size for part in parts] == [1] * count:
            return xp.stack([part.reshape(()) for part in parts])
        found = f"a {type(given).__name__} of the shapes {[part.shape for part in parts]}"
    else:
        values = _as_floats("value", given, xp)
        is_lone_nan = xp is np and values.shape == () and np.isnan(values)
        if values.shape == (count,) or is_lone_nan:
            return xp.broadcast_to(values, (count,))
        found = f"shape {values.shape}"
    raise ValueError(
        f"with n_objectives={count} the objective's value must be {count} numbers, of shape {(count,)}, but "
        f"got {found}. With n_constraints=, and only then, it returns a pair (values, g)"
    )


def _as_floats(name: str, given: Any, xp: Any) -> Any:
    """Convert real numbers to an array of floats. For anything else, raise an error that calls it `name`."""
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
    """Convert to float64, with NaN for each missing entry.

    NumPy reads None as NaN by itself. It refuses pandas' NA, which may also lie in a list or a table's row.
    """
    try:
        return np.asarray(given, np.float64)
    except (TypeError, ValueError):
        entries = np.asarray(given, object)
        filled = [np.nan if is_missing(entry) else entry for entry in entries.flat]
        return np.asarray(filled, np.float64).reshape(entries.shape)
