"""The granular mesh (Audet, Le Digabel, Tribes 2019).

Each quantitative variable has a *frame size*, which is how far a poll reaches, and a smaller or equal *mesh
size*, of which every step is a multiple. The frame size is a value of the ladder ..., 0.5, 1, 2, 5, 10, ...
The state holds its *rung*, which is its place on that ladder, with the size 1 on rung 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit.strategies.catmads.domain import Domain

MANTISSAS = (1, 2, 5)
RUNGS_PER_DECADE = len(MANTISSAS)
ANISOTROPY = 0.1  # A frame grows only if its variable has moved by more than this share of it.


class MeshSizes(NamedTuple):
    """The frame size and the mesh size of each quantitative variable."""

    frame: jax.Array  # Delta in the paper
    mesh: jax.Array  # delta in the paper


def sizes_of(domain: Domain, rungs: jax.Array) -> MeshSizes:
    """Return the frame size a 10^b and the mesh size 10^(b - |b - b0|) of each rung.

    b0 is the exponent of the variable's first frame. An integer has a mesh size of at least 1.
    """
    # The sizes are looked up and not computed, since the mesh of an integer must be exact.
    decades = _decades(domain)
    exponents = np.arange(-decades, decades, dtype=np.int32).repeat(RUNGS_PER_DECADE)
    ladder = np.array([float(f"{a}e{b}") for b in range(-decades, decades) for a in MANTISSAS], domain.dtype)
    powers_of_ten = ladder[::RUNGS_PER_DECADE]
    index_of_one = RUNGS_PER_DECADE * decades

    exponent = jnp.take(exponents, rungs + index_of_one, mode="clip")
    first_exponent = domain.first_rungs // RUNGS_PER_DECADE
    mesh_exponent = exponent - jnp.abs(exponent - first_exponent)
    frame = jnp.take(ladder, rungs + index_of_one, mode="clip")
    mesh = jnp.take(powers_of_ten, mesh_exponent + decades, mode="clip")
    return MeshSizes(frame, jnp.where(domain.is_integer, jnp.maximum(mesh, 1.0), mesh))


def is_at_floor(domain: Domain, rungs: jax.Array, q: jax.Array) -> jax.Array:
    """Return for each variable whether its frame can shrink no more.

    The frame of an integer stops at 1. That of a continuous variable stops when it is too small to reach a
    new point from q, or at the end of the ladder.
    """
    is_unresolved = sizes_of(domain, rungs).frame <= domain.resolution(q)
    is_on_last_rung = rungs <= -RUNGS_PER_DECADE * _decades(domain)
    is_too_small = is_unresolved | is_on_last_rung
    return jnp.where(domain.is_integer, rungs <= 0, is_too_small)


def refine(domain: Domain, rungs: jax.Array, q: jax.Array) -> jax.Array:
    """Move each frame one rung down, as far as its floor, after an unsuccessful iteration around q."""
    return jnp.where(is_at_floor(domain, rungs, q), rungs, rungs - 1)


def enlarge(domain: Domain, rungs: jax.Array, step: jax.Array) -> jax.Array:
    """Move one rung up the frames of the variables that took part in a successful step.

    The frame of a continuous variable also grows if it has shrunk far more than the others: if it is below
    its first decade, and its ratio of frame to mesh exceeds the square of the least such ratio.
    """
    frame, mesh = sizes_of(domain, rungs)
    ratio = frame / mesh
    least_ratio = jnp.min(jnp.where(domain.is_integer, jnp.inf, ratio), initial=jnp.inf)
    first_decade = domain.first_rungs // RUNGS_PER_DECADE * RUNGS_PER_DECADE
    is_lagging = ~domain.is_integer & (rungs < first_decade) & (ratio > least_ratio**2)
    has_moved = jnp.abs(step) > ANISOTROPY * frame
    return jnp.where(has_moved | is_lagging, rungs + 1, rungs)


def project(domain: Domain, sizes: MeshSizes, centre: jax.Array, target: jax.Array) -> jax.Array:
    """Return the point nearest to `target` on the mesh about `centre`. The bounds belong to every mesh."""
    target = domain.clip(target)
    n_steps = round_half_away((target - centre) / sizes.mesh)
    nearest = domain.clip(centre + sizes.mesh * n_steps)
    is_on_bound = (target == domain.low) | (target == domain.high)
    return jnp.where(is_on_bound, target, nearest)


def round_half_away(x: jax.Array) -> jax.Array:
    """Round to the nearest whole number, with halves away from zero."""
    return jax.lax.round(x, jax.lax.RoundingMethod.AWAY_FROM_ZERO)


def _decades(domain: Domain) -> int:
    """Return how many powers of ten the ladder has on each side of 1, which the float dtype limits."""
    return int(-np.log10(np.finfo(domain.dtype).tiny))
