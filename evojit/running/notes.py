"""What is noted of a run at each mark of its schedule, from which its history is made.

With one objective it is the best feasible value. With several it is the hypervolume or, if the reference
point is settled only at the end, the values of the front. In each case +inf stands for nothing yet.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import fingerprints
from evojit._jax.compiler import Effort
from evojit._jax.precision import on_cpu
from evojit._jax.programs import for_the_host, shapes_of_arrays
from evojit.space import float_dtype
from evojit.strategies.base import State, Strategy
from evojit.strategies.fronts import volumes_of


def feasible_value(best: Any, xp: Any = jnp) -> Any:
    """The best feasible value; +inf before there is one."""
    return xp.where(best.violation == 0, best.value, np.inf)


def note_of(strategy: Strategy, state: State, reference: Any) -> jax.Array:
    """The note of one run."""
    if strategy.n_objectives == 1:
        return feasible_value(strategy.best(state))
    values = strategy.front(state).values
    if reference is None:
        return jnp.where(jnp.isnan(values), jnp.inf, values)
    return volumes_of(values[None], jnp.asarray(reference, float_dtype()))[0][0]


def measured(notes: jax.Array, last: jax.Array, reference: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The history, the final hypervolume and the reference point of one run on several objectives."""
    given = None if reference is None else jnp.asarray(reference, float_dtype())
    are_volumes = last.ndim == 0
    if are_volumes:
        assert given is not None
        return jnp.where(notes == jnp.inf, 0.0, notes), last, given
    volumes, point = volumes_of(jnp.concatenate([notes, last[None]]), given)
    return volumes[:-1], volumes[-1], point


def measured_runs(notes: np.ndarray, last: np.ndarray, reference: Any) -> Any:
    """The same for a batch on the host."""
    arguments = notes, last, None if reference is None else np.asarray(reference, float_dtype())
    bits = 8 * float_dtype().itemsize
    key = fingerprints.of_values(_measured_in_turn)
    with on_cpu(bits):
        return for_the_host(_measured_in_turn, shapes_of_arrays(arguments), Effort.QUICK, key, bits)(
            *arguments
        )


def _measured_in_turn(notes: jax.Array, last: jax.Array, reference: Any) -> Any:
    """Run by run, since a hypervolume takes much more memory than its front."""
    return jax.lax.map(lambda own: measured(own[0], own[1], reference), (notes, last))


def where_leading(condition: Any, one: Any, other: Any) -> np.ndarray:
    """`np.where` with a condition on the leading axes, such as runs and marks, and not on those of a note."""
    missing = max(np.ndim(one), np.ndim(other)) - np.ndim(condition)
    return np.where(np.reshape(condition, np.shape(condition) + (1,) * missing), one, other)
