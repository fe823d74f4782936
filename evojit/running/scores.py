"""The *score* of a run, which is taken at each mark of its schedule to make its history.

- With one objective, the score is the best feasible value so far.
- With several objectives and a given reference point, it is the hypervolume of the front.
- With several objectives and no reference point, it is the table of the front's values. The reference point
  is then inferred from the final front, so the hypervolumes can be computed only at the end.

In each case, +inf means that there is nothing yet.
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
    """Return the value of a `Best` if it is feasible, and +inf otherwise. `xp` is `jnp` or `np`."""
    return xp.where(best.violation == 0, best.value, np.inf)


def score_of(strategy: Strategy, state: State, reference: Any) -> jax.Array:
    """Return the score of one run. `reference` is its reference point, or None."""
    if strategy.n_objectives == 1:
        return feasible_value(strategy.best(state))
    values = strategy.front(state).values
    if reference is None:
        return jnp.where(jnp.isnan(values), jnp.inf, values)
    volumes, _ = volumes_of(values[None], jnp.asarray(reference, float_dtype()))
    return volumes[0]


def hypervolumes_of_run(
    scores: jax.Array, final_score: jax.Array, reference: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Turn the scores of one run on several objectives into hypervolumes.

    Returns:
        The hypervolume for each of `scores`, the final hypervolume, and the reference point of them all.
    """
    given_point = None if reference is None else jnp.asarray(reference, float_dtype())
    are_already_volumes = final_score.ndim == 0
    if are_already_volumes:
        assert given_point is not None
        return jnp.where(scores == jnp.inf, 0.0, scores), final_score, given_point
    fronts = jnp.concatenate([scores, final_score[None]])
    volumes, reference_point = volumes_of(fronts, given_point)
    return volumes[:-1], volumes[-1], reference_point


def hypervolumes_of_batch(scores: np.ndarray, final_scores: np.ndarray, reference: Any) -> Any:
    """Compute `hypervolumes_of_run` on the host's CPU, for arrays with a leading axis of runs."""
    given_point = None if reference is None else np.asarray(reference, float_dtype())
    arguments = scores, final_scores, given_point
    bits = 8 * float_dtype().itemsize
    key = fingerprints.of_values(_measured_in_turn)
    with on_cpu(bits):
        program = for_the_host(_measured_in_turn, shapes_of_arrays(arguments), Effort.QUICK, key, bits)
        return program(*arguments)


def _measured_in_turn(scores: jax.Array, final_scores: jax.Array, reference: Any) -> Any:
    """Measure one run after another, since a hypervolume takes much more memory than its front."""

    def measure(of_run: tuple[jax.Array, jax.Array]) -> Any:
        run_scores, final_score = of_run
        return hypervolumes_of_run(run_scores, final_score, reference)

    return jax.lax.map(measure, (scores, final_scores))


def where_leading(condition: Any, if_true: Any, if_false: Any) -> np.ndarray:
    """Return `np.where`, with the condition aligned to the leading axes instead of the trailing ones.

    A condition on runs and marks can thus choose between scores that have axes of their own.
    """
    n_trailing_axes = max(np.ndim(if_true), np.ndim(if_false)) - np.ndim(condition)
    aligned = np.reshape(condition, np.shape(condition) + (1,) * n_trailing_axes)
    return np.where(aligned, if_true, if_false)
