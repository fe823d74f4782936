"""Calling the user's objective, with clear errors for what it takes and what it returns."""

import inspect
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit.space import Categorical, Layout, Params, float_dtype

Objective = Callable[..., Any]

_NEEDS_CONCRETE_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def check_arguments(objective: Objective, *, has_data: bool, stochastic: bool) -> None:
    """Raise unless the objective can be called as objective(params[, data][, key])."""
    if not callable(objective):
        raise TypeError(f"the objective must be a function, but it is {objective!r}")
    names = ["params", *["data"] * has_data, *["key"] * stochastic]
    try:
        inspect.signature(objective, follow_wrapped=False).bind(*names)
    except ValueError:  # a built-in that does not tell its signature
        pass
    except TypeError as error:
        raise TypeError(
            f"the objective is called as objective({', '.join(names)}), which it does not accept: {error}. "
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


def evaluate(
    objective: Objective,
    n_constraints: int,
    candidates: Params,
    data: tuple[Any, ...],
    keys: jax.Array | None,
) -> tuple[jax.Array, jax.Array]:
    """The values and constraints of a population, by `vmap`. `data` is empty or holds the run's slice."""

    def at(params: Params, key: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        try:
            outcome = objective(params, *data, *(() if key is None else (key,)))
        except (TypeError, IndexError) as error:
            is_dict_key = "unhashable type" in str(error) and "Tracer" in str(error)
            if not (is_dict_key or isinstance(error, _NEEDS_CONCRETE_VALUE)):
                raise
            raise TypeError(
                "the objective uses a traced value as a Python one: in an `if`, as an index into a list or "
                "dict, or through float(), math or NumPy. Write it with jax.numpy, and choose by a category "
                "with jax.lax.switch or jnp.where; or keep it as it is and call minimize(..., jit=False)"
            ) from error
        return checked_outcome(outcome, n_constraints, jnp)

    return jax.vmap(at)(candidates, keys)


def checked_outcome(outcome: Any, n_constraints: int, xp: Any = np) -> tuple[Any, Any]:
    """What the objective returned for one point, as a scalar and a vector of the array module `xp`.

    Anything of one element is that number. From a Python objective, None and a masked value are NaN.
    """
    if xp is np and (outcome is None or outcome is np.ma.masked):
        return np.asarray(np.nan), np.full(n_constraints, np.nan)
    is_pair = isinstance(outcome, tuple | list) and len(outcome) == 2
    if is_pair and not n_constraints:
        raise ValueError(
            "the objective must return a scalar, of shape (), but it returned a pair, of shape (2,); "
            "if that is (value, g), give the length of g as n_constraints="
        )
    if n_constraints and not is_pair:
        raise ValueError(
            f"with n_constraints={n_constraints} the objective must return a pair (value, g), "
            f"with g of shape {(n_constraints,)}"
        )
    value, constraints = outcome if is_pair else (outcome, np.zeros(0))
    if xp is np and (value is None or constraints is None):
        return checked_outcome(None, n_constraints)
    value, constraints = _real("value", value, xp), _real("constraints", constraints, xp)
    if value.size != 1:
        raise ValueError(f"the objective must return a scalar, of shape (), but got shape {value.shape}")
    if constraints.shape != (n_constraints,) and (constraints.size, n_constraints) != (1, 1):
        raise ValueError(
            f"with n_constraints={n_constraints} the objective's constraints must have shape "
            f"{(n_constraints,)}, but got shape {constraints.shape}"
        )
    return value.reshape(()), constraints.reshape(n_constraints)


def _real(name: str, given: Any, xp: Any) -> Any:
    leaves = jax.tree.leaves(given, is_leaf=lambda node: not isinstance(node, tuple | list))
    try:
        if any(leaf is None or isinstance(leaf, str | bytes) or np.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError
        if any(map(np.ma.is_masked, leaves)):
            return xp.full(np.shape(jax.tree.map(np.ma.getdata, given)), np.nan)
        return xp.asarray(given, dtype=np.float64 if xp is np else float_dtype())
    except (TypeError, ValueError):
        raise ValueError(f"the objective's {name} must be real and numeric, but got {given!r}") from None
