"""The test for when an evolution strategy has nothing more to find.

The margins keep discrete variables changing for ever, so neither the samples nor their values ever agree.
What does settle is the best value of each generation. A run has *settled* once most generations have repeated
that value for long enough that every single change of a discrete variable has been tried several times. That
number of generations is the *patience*.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike

from evojit.distributions.categorical import UNMUTATED_SHARE
from evojit.space import float_dtype
from evojit.strategies.incumbent import Incumbent, agree, score

# The rarest change is expected to be tried this often, so it is missed once in a thousand times.
_TRIES = 7.0
# A run that never settles has stagnated after this many times the patience without a new incumbent.
_STAGNATION = 20


class CmaProgress(struct.PyTreeNode):
    """A running majority vote on the best values of the generations."""

    level: jax.Array  # the value that leads the vote
    lead: jax.Array  # the number of generations that repeated it, less the number that did not
    idle: jax.Array  # the number of generations since the incumbent last improved


def init() -> CmaProgress:
    """Return the progress before any generation."""
    level = jnp.zeros((), float_dtype())
    return CmaProgress(level, lead=jnp.zeros((), jnp.int32), idle=jnp.zeros((), jnp.int32))


def patience(n: int, population_size: int, rarest_change: Any) -> Any:
    """Return the generations to wait: those of CMA-ES's own test, and those that the margins need.

    n is the number of the Gaussian's coordinates. `rarest_change` is the least probability of any one change
    of a discrete variable, or None. A try counts only in a sample whose other variables have not changed.
    """
    for_gaussian = 10 + 30 * n / population_size
    if rarest_change is None:
        return for_gaussian
    return for_gaussian + _TRIES / (UNMUTATED_SHARE * population_size * rarest_change)


def has_improved(before: Incumbent, after: Incumbent) -> jax.Array:
    """Return whether the incumbent's score has changed by more than rounding."""
    return ~agree(score(before), score(after))


def update(
    progress: CmaProgress,
    before: Incumbent,
    after: Incumbent,
    generation_best: Incumbent,
    has_collapsed: ArrayLike,
) -> CmaProgress:
    """Count one generation, given the incumbent before and after it, and the generation's own best point.

    If the step size has collapsed, the generation counts as a repeat whatever its value.
    """
    is_improvement = has_improved(before, after)
    is_repeat = agree(score(generation_best), progress.level) | has_collapsed
    voted = jnp.where(is_repeat, progress.lead + 1, jnp.maximum(progress.lead - 1, 0))
    lead = jnp.where(is_improvement, 0, voted)
    largest = jnp.finfo(progress.level.dtype).max
    level = jnp.where(lead == 0, jnp.clip(score(generation_best), -largest, largest), progress.level)
    return CmaProgress(level, lead, idle=jnp.where(is_improvement, 0, progress.idle + 1))


def is_over(progress: CmaProgress, wait: ArrayLike) -> jax.Array:
    """Return whether the run has settled or stagnated, with a patience of `wait` generations."""
    return jnp.maximum(progress.lead, progress.idle // _STAGNATION).astype(float_dtype()) >= wait
