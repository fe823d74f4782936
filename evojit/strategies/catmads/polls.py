"""The directions of the quantitative poll, and the size and the sweep of the categorical poll.

The paper's categorical poll tries the nearest combinations of labels, which `distance` finds. Those may never
change the label that matters most, because a change of that label is the farthest. So each categorical poll
also takes one *turn* of a *sweep*, which goes through every change of a single label in turn.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from evojit.strategies.catmads.mesh import MeshSizes, round_half_away

MAX_CATEGORICAL_POLL = 64  # The paper's sqrt(K) points would be too many where K is astronomical.
SWEEP_TURNS = 16  # A sweep has at most so many turns, unless a turn would exceed MAX_CATEGORICAL_POLL.
MAX_DESCENT_MOVES = 20  # This keeps one descent of the extended poll from taking the whole budget.


def householder_directions(normal: jax.Array) -> jax.Array:
    """Return a positive spanning set: the rows of H = I - 2 v v^T and of -H, with v = normal / |normal|."""
    reflection = jnp.eye(normal.size, dtype=normal.dtype) - 2 * jnp.outer(normal, normal) / jnp.sum(normal**2)
    return jnp.concatenate([reflection, -reflection])


def poll_steps(sizes: MeshSizes, directions: jax.Array) -> jax.Array:
    """Return for each direction e the step on the mesh to where e meets the frame.

    step_i = mesh_i round((frame_i / mesh_i) e_i / max_j |e_j|)
    """
    shares = directions / jnp.max(jnp.abs(directions), axis=1, keepdims=True)
    return sizes.mesh[None] * round_half_away((sizes.frame / sizes.mesh)[None] * shares)


def categorical_poll_size(label_counts: np.ndarray) -> int:
    """Return m = max(2, sqrt K) for K combinations of labels, but at most K - 1 and MAX_CATEGORICAL_POLL."""
    if np.log2(label_counts).sum() > 62:  # K might overflow int64.
        return MAX_CATEGORICAL_POLL
    combinations = int(label_counts.prod())
    return min(max(2, math.isqrt(combinations)), combinations - 1, MAX_CATEGORICAL_POLL)


def sweep_shape(label_counts: np.ndarray) -> tuple[int, int]:
    """Return the number of turns of the sweep, and the number of changes that it tries in a turn."""
    n_changes = int((label_counts - 1).sum())
    if label_counts.size <= 1 and n_changes <= categorical_poll_size(label_counts):
        return 1, 0  # The nearest combinations are all that there are.
    width = min(math.ceil(n_changes / SWEEP_TURNS), MAX_CATEGORICAL_POLL)
    return math.ceil(n_changes / width), width


def swept_labels(label_counts: np.ndarray, labels: jax.Array, turn: jax.Array) -> jax.Array:
    """Return the combinations of one turn of the sweep, as rows that differ from `labels` in one variable.

    The changes are numbered variable by variable. A variable with L labels has L - 1 of them, which shift its
    label cyclically by L - 1, ..., 1.
    """
    _, width = sweep_shape(label_counts)
    ends = np.cumsum(label_counts - 1).astype(np.int32)  # where the numbers of each variable's changes end
    counts = label_counts.astype(np.int32)[None]
    change_numbers = jax.lax.rem(turn * width + jnp.arange(width, dtype=jnp.int32), ends[-1])
    shifts = ends[None] - change_numbers[:, None]
    return jax.lax.rem(labels[None] + jnp.where((shifts > 0) & (shifts < counts), shifts, 0), counts)
