"""The points that are polled around an incumbent."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from evojit.strategies.catmads.mesh import Sizes, round_half_away

MAX_CATEGORICAL_POLL = 64
SWEEP_ITERATIONS = 16
MAX_MOVES = 20  # of one descent of the extended poll


def householder_directions(normal: jax.Array) -> jax.Array:
    """A positive spanning set: the rows of H = I - 2 v v^T and of -H, for the unit vector v of `normal`."""
    reflection = jnp.eye(normal.size, dtype=normal.dtype) - 2 * jnp.outer(normal, normal) / jnp.sum(normal**2)
    return jnp.concatenate([reflection, -reflection])


def poll_steps(sizes: Sizes, directions: jax.Array) -> jax.Array:
    """For each row, the step on the mesh to where that direction meets the frame."""
    shares = directions / jnp.max(jnp.abs(directions), axis=1, keepdims=True)
    return sizes.mesh[None] * round_half_away((sizes.frame / sizes.mesh)[None] * shares)


def categorical_poll_size(sizes: np.ndarray) -> int:
    """m = max(2, sqrt K) for K combinations of labels, but at most K - 1 and `MAX_CATEGORICAL_POLL`."""
    if np.log2(sizes).sum() > 62:
        return MAX_CATEGORICAL_POLL
    combinations = int(sizes.prod())
    return min(max(2, math.isqrt(combinations)), combinations - 1, MAX_CATEGORICAL_POLL)


def sweep_shape(sizes: np.ndarray) -> tuple[int, int]:
    """In how many turns the sweep tries every change of one label, and how many it tries in a turn.

    The nearest combinations alone may never change the label that matters most, as it is the farthest.
    """
    changes = int((sizes - 1).sum())
    if sizes.size <= 1 and changes <= categorical_poll_size(sizes):
        return 1, 0
    width = min(math.ceil(changes / SWEEP_ITERATIONS), MAX_CATEGORICAL_POLL)
    return math.ceil(changes / width), width


def swept_labels(sizes: np.ndarray, labels: jax.Array, turn: jax.Array) -> jax.Array:
    """The combinations of one turn of the sweep, as rows that each differ from `labels` in one variable."""
    _, width = sweep_shape(sizes)
    ends = np.cumsum(sizes - 1).astype(np.int32)
    counts = sizes.astype(np.int32)[None]
    change = jax.lax.rem(turn * width + jnp.arange(width, dtype=jnp.int32), ends[-1])
    shift = ends[None] - change[:, None]
    return jax.lax.rem(labels[None] + jnp.where((shift > 0) & (shift < counts), shift, 0), counts)
