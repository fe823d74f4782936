"""The granular mesh (Audet, Le Digabel, Tribes 2019).

Each quantitative variable stands on a rung of the ladder ..., 0.5, 1, 2, 5, 10, ..., with 1 on rung 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit.strategies.catmads.domain import Domain

MANTISSAS = (1, 2, 5)
ANISOTROPY = 0.1  # the share of its frame by which a variable must move for the frame to grow


class Sizes(NamedTuple):
    """The lengths that a vector of rungs stands for."""

    frame: jax.Array  # Delta = a 10^b: how far a poll reaches
    mesh: jax.Array  # delta = 10^(b - |b - b0|): every step is a multiple of it


def sizes_of(domain: Domain, rungs: jax.Array) -> Sizes:
    """The frame and mesh sizes. Integers have a mesh of at least 1."""
    # Tables, since the mesh of an integer must be exact.
    limit = _decades(domain)
    exponents = np.arange(-limit, limit, dtype=np.int32).repeat(3)
    ladder = np.array([float(f"{a}e{b}") for b in range(-limit, limit) for a in MANTISSAS], domain.dtype)
    exponent = jnp.take(exponents, rungs + 3 * limit, mode="clip")
    exponent -= jnp.abs(exponent - domain.first_rungs // 3)
    frame = jnp.take(ladder, rungs + 3 * limit, mode="clip")
    mesh = jnp.take(ladder[::3], exponent + limit, mode="clip")
    return Sizes(frame, jnp.where(domain.is_integer, jnp.maximum(mesh, 1.0), mesh))


def at_floor(domain: Domain, rungs: jax.Array, q: jax.Array) -> jax.Array:
    """Which frames can shrink no more: 1 for an integer, else too small to reach a new point from q."""
    is_spent = (sizes_of(domain, rungs).frame <= domain.resolution(q)) | (rungs <= -3 * _decades(domain))
    return jnp.where(domain.is_integer, rungs <= 0, is_spent)


def refine(domain: Domain, rungs: jax.Array, q: jax.Array) -> jax.Array:
    """After a failure around q: one rung down."""
    return jnp.where(at_floor(domain, rungs, q), rungs, rungs - 1)


def enlarge(domain: Domain, rungs: jax.Array, step: jax.Array) -> jax.Array:
    """After a successful step: one rung up for the variables that moved, or that lag far behind the rest."""
    frame, mesh = sizes_of(domain, rungs)
    ratio = frame / mesh
    least_ratio = jnp.min(jnp.where(domain.is_integer, jnp.inf, ratio), initial=jnp.inf)
    lags = ~domain.is_integer & (rungs < domain.first_rungs // 3 * 3) & (ratio > least_ratio**2)
    return jnp.where((jnp.abs(step) > ANISOTROPY * frame) | lags, rungs + 1, rungs)


def project(domain: Domain, sizes: Sizes, centre: jax.Array, target: jax.Array) -> jax.Array:
    """The point of the mesh about `centre` that is nearest to `target`. The bounds belong to every mesh."""
    target = domain.clip(target)
    nearest = domain.clip(centre + sizes.mesh * round_half_away((target - centre) / sizes.mesh))
    return jnp.where((target == domain.low) | (target == domain.high), target, nearest)


def round_half_away(x: jax.Array) -> jax.Array:
    """The nearest whole number, with halves rounded away from zero."""
    return jax.lax.round(x, jax.lax.RoundingMethod.AWAY_FROM_ZERO)


def _decades(domain: Domain) -> int:
    return int(-np.log10(np.finfo(domain.dtype).tiny))
