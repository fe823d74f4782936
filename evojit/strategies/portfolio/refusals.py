"""What the Gaussian process knows of `allowed=`: the latest forbidden points, and what took their places.

No trial ever shows it that a forbidden place is worthless, so it would ask for that place again and again.
Each *refusal* therefore rules out some candidates:

- If the replacement has other categories, all points with the forbidden one's.
- Otherwise the ball about the forbidden point that reaches to the replacement, in the same categories.
- And all points beyond the plane that touches the rule's edge at the replacement.

The first and the last are guesses. Either is dropped as soon as it would rule out a trial that was evaluated.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax.linalg import norm
from evojit._jax.precision import tiny
from evojit.strategies.base import with_member
from evojit.strategies.portfolio.history import History, repeated
from evojit.strategies.trust_region.box import Box, Sample

_N_ROWS = 32
_TOLERANCE = 0.01  # widths, by which a point may lie beyond a plane, since a normal is not exact


class Refusals(NamedTuple):
    """A ring with a row for each. An unused row rules nothing out."""

    forbidden: Sample
    replacements: Sample
    normals: jax.Array  # (rows, n) of unit length in widths, or 0
    cursor: jax.Array  # the next row


def no_refusals(like: Sample) -> Refusals:
    """No refusal yet."""
    rows = repeated(like, _N_ROWS)
    return Refusals(rows, rows, jnp.zeros_like(rows.numbers), jnp.zeros((), jnp.int32))


def with_refusal(
    box: Box, old: Refusals, forbidden: Sample, replacement: Sample, normal: jax.Array
) -> Refusals:
    """The ring with one more. Where the `normal` is 0, the way back from the replacement stands in for it."""
    way_back = (forbidden.numbers - replacement.numbers) / box.width
    keeps_categories = (forbidden.categories == replacement.categories).all()
    outwards = jnp.where((normal != 0).any(), normal * box.width, jnp.where(keeps_categories, way_back, 0.0))
    tables = old.forbidden, old.replacements, old.normals
    row = forbidden, replacement, outwards / jnp.maximum(norm(outwards), tiny())
    all_forbidden, replacements, normals = with_member(tables, old.cursor, row)
    return Refusals(all_forbidden, replacements, normals, cursor=(old.cursor + 1) % _N_ROWS)


def exclusion_test(box: Box, refusals: Refusals, history: History) -> Callable[[Sample], jax.Array]:
    """The function that tells which rows of a table of candidates are ruled out."""
    forbidden, replacements, normals, _ = refusals
    keeps_categories = (forbidden.categories == replacements.categories).all(axis=1)
    radii = norm((forbidden.numbers - replacements.numbers) / box.width[None])

    # Each of these has a row for each sample, and a column for each refusal.
    def offsets(samples: Sample, origins: Sample) -> jax.Array:
        return (samples.numbers[:, None] - origins.numbers[None]) / box.width[None, None]

    def has_the_categories(samples: Sample) -> jax.Array:
        return (samples.categories[:, None] == forbidden.categories[None]).all(axis=2)

    def is_beyond_plane(samples: Sample) -> jax.Array:
        return jnp.sum(offsets(samples, replacements) * normals[None], axis=2) > _TOLERANCE

    is_trial = history.is_used[:, None]
    is_category_guess_valid = ~keeps_categories & ~(is_trial & has_the_categories(history.samples)).any(
        axis=0
    )
    is_plane_valid = ~(is_trial & is_beyond_plane(history.samples)).any(axis=0)

    def are_ruled_out(candidates: Sample) -> jax.Array:
        is_in_ball = keeps_categories[None] & (
            jnp.sum(offsets(candidates, forbidden) ** 2, axis=2) < radii[None] ** 2
        )
        by_categories = has_the_categories(candidates) & (is_category_guess_valid[None] | is_in_ball)
        return (by_categories | (is_plane_valid[None] & is_beyond_plane(candidates))).any(axis=1)

    return are_ruled_out
