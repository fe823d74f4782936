"""The points that the Gaussian process knows: a bounded number of them, which are not too close together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import decided, row_of, total
from evojit._jax.precision import tiny
from evojit.space import Layout
from evojit.strategies.incumbent import Merit, first_best, is_ahead
from evojit.strategies.trust_region.box import Box, Sample, grid_indices, huge
from evojit.strategies.trust_region.solver import beats, shortfall

# What a row holds. A row gives way only to one of at least its own kind.
EMPTY, TOLD, UNDER_WAY, END = (np.int32(kind) for kind in range(4))

_SAME = 0.01  # widths: reals this near are one place to the process, which keeps the better point
_FARTHEST = 30.0  # widths from the start; squares of more would swamp the rest in float32


class Archive(NamedTuple):
    """A row for each point. The `outputs` of one that is under way are the targets that were predicted."""

    samples: Sample  # with a leading axis
    tags: jax.Array  # (rows, 2), see `tags_of`
    kinds: jax.Array  # END for where a local solve ended
    worth: jax.Array  # float32; the row of least worth goes first


def empty(like: Sample, capacity: int) -> Archive:
    """Room for so many points."""
    samples = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (capacity, leaf.size)), like)
    return Archive(
        samples,
        jnp.zeros((capacity, 2), jnp.uint32),
        jnp.full(capacity, EMPTY),
        jnp.zeros(capacity, jnp.float32),
    )


def is_told(archive: Archive) -> jax.Array:
    """Which rows have been evaluated."""
    return (archive.kinds == TOLD) | (archive.kinds == END)


def in_widths(box: Box, numbers: jax.Array) -> jax.Array:
    """Rows of numbers as the process measures them."""
    return jnp.clip((numbers - box.middle[None]) / box.width[None], -_FARTHEST, _FARTHEST).astype(jnp.float32)


def tags_of(layout: Layout, numbers: jax.Array, categories: jax.Array) -> jax.Array:
    """A hash of the categories, and one of them with the integers."""
    digits = jnp.concatenate([categories, grid_indices(layout, numbers).astype(jnp.int32)])
    factors = np.random.default_rng(0).integers(2**32, size=(2, digits.size), dtype=np.uint32) | np.uint32(1)
    factors[0, layout.n_categorical :] = 0
    return jnp.sum(factors * digits.astype(jnp.uint32)[None], axis=1, dtype=jnp.uint32)


def is_near(layout: Layout, box: Box, archive: Archive, sample: Sample, reach: float) -> jax.Array:
    """Which rows have the sample's categories and integers, and reals within `reach` widths (r.m.s.)."""
    n = layout.n_continuous
    gaps = (archive.samples.numbers[:, :n] - sample.numbers[None, :n]) / box.width[None, :n]
    is_same = archive.tags[:, 1] == tags_of(layout, sample.numbers, sample.categories)[1]
    return is_same & (archive.kinds != EMPTY) & (total(gaps**2, 1) <= n * reach**2)


def add(
    layout: Layout,
    box: Box,
    archive: Archive,
    sample: Sample,
    kind: jax.Array,
    sizes: jax.Array,
    is_noisy: bool,
) -> Archive:
    """The archive with one more point, or as it was if `kind` is EMPTY or the point adds nothing."""
    is_same = is_near(layout, box, archive, sample, _SAME)
    if is_noisy:  # a repetition is news
        is_same &= (archive.kinds == UNDER_WAY) & (kind != UNDER_WAY)
    order = jnp.where(is_same, -jnp.inf, jnp.where(archive.kinds == EMPTY, -1.0, archive.worth))
    slot = jax.lax.argmin(order, 0, jnp.int32)
    old, old_kind = jax.tree.map(lambda table: row_of(table, slot), (archive.samples, archive.kinds))
    is_old_better = (old_kind != UNDER_WAY) & ((kind == UNDER_WAY) | ~beats(sample, old, sizes))
    stays = is_same.any() & is_old_better
    kind = jnp.where(is_same.any() & (old_kind == END) & (kind != EMPTY), END, kind)
    stays, is_written = decided(stays, (kind != EMPTY) & ~(stays & (kind == UNDER_WAY)))
    is_slot = (jnp.arange(order.size, dtype=jnp.int32) == slot) & is_written
    samples = jax.tree.map(
        lambda table, row: jnp.where((is_slot & ~stays)[:, None], row[None], table), archive.samples, sample
    )
    worth = jnp.where(is_slot, jnp.maximum(archive.worth.max(), 1.0), archive.worth)
    tags = jnp.where(is_slot[:, None], tags_of(layout, sample.numbers, sample.categories)[None], archive.tags)
    return Archive(samples, tags, jnp.where(is_slot, kind, archive.kinds), worth)


def recalled(layout: Layout, archive: Archive, sizes: jax.Array, sample: Sample) -> Sample:
    """The sample with each inactive variable as it was in the best point that had it, if any did.

    So a change of branch leads to that branch at its best.
    """
    if layout.branches is None:
        return sample
    rows, n = archive.samples, sample.numbers.size
    knows = (
        layout.branches.taken(rows.categories).T & (is_told(archive) & (rows.outputs[:, 0] < huge()))[None]
    )
    violations = jnp.where(knows, jax.vmap(shortfall, (0, None))(rows, sizes)[None], jnp.inf)
    best = jax.vmap(first_best, (None, 0))(rows.outputs[:, 0], violations)[layout.branches.owners]
    is_recalled = knows.any(1)[layout.branches.owners] & ~layout.branches.active(sample.categories)
    numbers = jnp.take_along_axis(rows.numbers, best[None, :n], 0)[0]
    categories = jnp.take_along_axis(rows.categories, best[None, n:], 0)[0]
    return sample._replace(
        numbers=jnp.where(is_recalled[:n], numbers, sample.numbers),
        categories=jnp.where(is_recalled[n:], categories, sample.categories),
    )


def standings(archive: Archive, sizes: jax.Array) -> jax.Array:
    """For each told row, how many are ahead of it, feasible ones first. The other rows come last."""
    told, values = is_told(archive), archive.samples.outputs[:, 0]
    violations = jax.vmap(shortfall, (0, None))(archive.samples, sizes)
    ahead = is_ahead(Merit(values[None], violations[None]), Merit(values[:, None], violations[:, None]))
    return jnp.where(told, jnp.sum(ahead & told[None], axis=1, dtype=jnp.float32), told.size)


def revalued(archive: Archive, standing: jax.Array, luck: jax.Array) -> Archive:
    """Good points and ends are worth most. Luck keeps some bad ones, or the process would go there again."""
    merit = 1 - standing / standing.size
    bonus = jnp.where(archive.kinds == END, 1.0, jnp.where(archive.kinds == UNDER_WAY, luck, 0.0))
    return archive._replace(worth=merit**2 + luck + bonus)


def targets(archive: Archive, sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """What the process is fitted to, (rows, outputs); and the targets at which the constraints are 0.

    The objective becomes the normal quantile of its rank, so that neither its scale nor a penalty matters. A
    constraint becomes asinh(g / size), standardised. A failure is the worst in all of them.
    """
    told, outputs = is_told(archive), archive.samples.outputs
    count, values = jnp.maximum(told.sum(dtype=jnp.float32), 1), outputs[:, 0]
    above, below = values[:, None] > values[None], values[:, None] < values[None]
    signs, weights = above.astype(jnp.float32) - below.astype(jnp.float32), told.astype(jnp.float32)[:, None]
    quantiles = np.float32(2**0.5) * jax.lax.erf_inv(jnp.sum(signs * weights.T * weights, 1) / count)

    has_succeeded = (told & (values < huge()))[:, None]
    g = jnp.arcsinh(jnp.clip(outputs[:, 1:] / jnp.maximum(sizes, tiny())[None], -1e3, 1e3)).astype(
        jnp.float32
    )
    g = jnp.where(has_succeeded, g, jnp.max(jnp.where(has_succeeded, g, 0), 0, keepdims=True) + 0.1)
    mean = jnp.sum(g * weights, 0) / count
    deviation = jnp.sqrt(jnp.sum((g - mean[None]) ** 2 * weights, 0) / count + 1e-6)
    own = jnp.concatenate([quantiles[:, None], (g - mean[None]) / deviation[None]], axis=1)
    guesses = jnp.where((archive.kinds == UNDER_WAY)[:, None], outputs, 0.0).astype(jnp.float32)
    return jnp.where(told[:, None], own, guesses), -mean / deviation
