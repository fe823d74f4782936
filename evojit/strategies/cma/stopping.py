"""When an evolution strategy has nothing more to find.

The margins keep discrete variables changing for ever, so neither the samples nor their values ever agree.
What does settle is the best value of each generation. A run is over once most generations have repeated
it for long enough that every single change of a discrete variable has been tried several times.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike

from evojit.space import float_dtype
from evojit.strategies.incumbent import Incumbent, agree, score

_TRIES = 7.0  # expected, of the rarest change, which is then missed once in a thousand times
_STAGNATION = 20  # patiences without a new best, after which a run that never settles is over too


class Progress(struct.PyTreeNode):
    """A majority vote on the generations' best values."""

    level: jax.Array  # the value that leads the vote
    lead: jax.Array  # generations that repeated it, less those that did not
    idle: jax.Array  # generations since the best so far improved


def init() -> Progress:
    """No generation seen."""
    return Progress(jnp.zeros((), float_dtype()), jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))


def patience(n: int, population_size: int, rarest_change: Any) -> Any:
    """Generations to wait: those of CMA-ES's own test in n dimensions, and those that the margins need."""
    wait = 10 + 30 * n / population_size
    return wait if rarest_change is None else wait + _TRIES / (0.73 * population_size * rarest_change)


def has_improved(before: Incumbent, after: Incumbent) -> jax.Array:
    """Whether the best so far has changed by more than rounding."""
    return ~agree(score(before), score(after))


def update(
    progress: Progress, before: Incumbent, after: Incumbent, generation: Incumbent, collapsed: ArrayLike
) -> Progress:
    """Count a generation, given the best so far before and after it, and its own best."""
    improved = has_improved(before, after)
    repeated = agree(score(generation), progress.level) | collapsed
    lead = jnp.where(improved, 0, jnp.where(repeated, progress.lead + 1, jnp.maximum(progress.lead - 1, 0)))
    largest = jnp.finfo(progress.level.dtype).max
    level = jnp.where(lead == 0, jnp.clip(score(generation), -largest, largest), progress.level)
    return Progress(level, lead, jnp.where(improved, 0, progress.idle + 1))


def is_over(progress: Progress, wait: ArrayLike) -> jax.Array:
    """Whether the run has settled, or stagnated, for `wait` generations."""
    return jnp.maximum(progress.lead, progress.idle // _STAGNATION).astype(float_dtype()) >= wait
