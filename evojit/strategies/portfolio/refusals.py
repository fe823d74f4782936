"""What the Gaussian process knows of `allowed=`: the latest forbidden points, and what took their places.

A forbidden point is never evaluated, so no trial shows the process that its place is worthless, and the
process would ask for it again and again. A *refusal* is a forbidden point with its replacement. Each refusal
rules out some candidates for the acquisition:

- If the replacement has other categories: all points with the categories of the forbidden point.
- Otherwise: the ball about the forbidden point that reaches to the replacement, in the same categories.
- In either case: all points beyond the plane that touches the rule's boundary at the replacement.

The first and the last are guesses. Each is ignored while it would rule out a trial of the history.

A local solve keeps planes too, in `trust_region.edges`. The two differ throughout, and so share no code:

                    here                                    in `edges`
    purpose         a filter on finished candidates         linear constraints of a step
    taken from      the forbidden points of all proposers   those of the local search alone
    kept            the latest 32, for the whole search     3 with distinct normals, for one solve
    no normal       a guess stands in for it                no plane is kept
    ignored         if any trial lies beyond it             if the solve's centre lies well beyond it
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
    """A ring buffer with a row for each refusal. An unused row rules nothing out."""

    forbidden: Sample
    replacements: Sample
    normals: jax.Array  # (rows, n) pointing out of the allowed set; of unit length in widths, or 0
    cursor: jax.Array  # the next row to write


def no_refusals(like: Sample) -> Refusals:
    """Return an empty ring for samples of the shapes of `like`."""
    rows = repeated(like, _N_ROWS)
    return Refusals(rows, rows, jnp.zeros_like(rows.numbers), jnp.zeros((), jnp.int32))


def with_refusal(
    box: Box, old: Refusals, forbidden: Sample, replacement: Sample, normal: jax.Array
) -> Refusals:
    """Add a refusal to the ring.

    A `normal` of 0 is unknown. The direction from the replacement to the forbidden point then stands in for
    it, provided that both have the same categories.
    """
    towards_forbidden = (forbidden.numbers - replacement.numbers) / box.width
    keeps_categories = (forbidden.categories == replacement.categories).all()
    has_normal = (normal != 0).any()
    normal_in_widths = normal * box.width
    guessed_normal = jnp.where(keeps_categories, towards_forbidden, 0.0)
    outwards = jnp.where(has_normal, normal_in_widths, guessed_normal)
    unit_normal = outwards / jnp.maximum(norm(outwards), tiny())
    return Refusals(
        forbidden=with_member(old.forbidden, old.cursor, forbidden),
        replacements=with_member(old.replacements, old.cursor, replacement),
        normals=with_member(old.normals, old.cursor, unit_normal),
        cursor=(old.cursor + 1) % _N_ROWS,
    )


def exclusion_test(box: Box, refusals: Refusals, history: History) -> Callable[[Sample], jax.Array]:
    """Return a function that says which rows of a table of candidates are ruled out.

    The guesses are checked against the history here, once for all calls of that function.
    """
    forbidden, replacements, normals, _ = refusals
    keeps_categories = (forbidden.categories == replacements.categories).all(axis=1)
    radii = norm((forbidden.numbers - replacements.numbers) / box.width[None])

    # The results of these functions have a row for each sample, and a column for each refusal.
    def offsets(samples: Sample, origins: Sample) -> jax.Array:
        return (samples.numbers[:, None] - origins.numbers[None]) / box.width[None, None]

    def has_forbidden_categories(samples: Sample) -> jax.Array:
        return (samples.categories[:, None] == forbidden.categories[None]).all(axis=2)

    def is_within_radius(samples: Sample) -> jax.Array:
        return jnp.sum(offsets(samples, forbidden) ** 2, axis=2) < radii[None] ** 2

    def is_beyond_plane(samples: Sample) -> jax.Array:
        return jnp.sum(offsets(samples, replacements) * normals[None], axis=2) > _TOLERANCE

    is_trial = history.is_used[:, None]

    def spares_all_trials(guess: Callable[[Sample], jax.Array]) -> jax.Array:
        return ~(is_trial & guess(history.samples)).any(axis=0)

    is_category_guess_valid = ~keeps_categories & spares_all_trials(has_forbidden_categories)
    is_plane_valid = spares_all_trials(is_beyond_plane)

    def are_ruled_out(candidates: Sample) -> jax.Array:
        is_in_ball = keeps_categories[None] & is_within_radius(candidates)
        has_categories = has_forbidden_categories(candidates)
        by_categories_or_ball = has_categories & (is_category_guess_valid[None] | is_in_ball)
        by_plane = is_plane_valid[None] & is_beyond_plane(candidates)
        return (by_categories_or_ball | by_plane).any(axis=1)

    return are_ruled_out
