"""Where to look next: the candidates of greatest expected improvement, times the chance of being feasible.

    EI = sigma (t Phi(t) + phi(t)),    t = (best - mu) / sigma        (Jones, Schonlau, Welch 1998)

Most candidates are good points with a few variables changed, which keeps the search local in many dimensions
(as in TuRBO, Eriksson et al. 2019). Several are chosen in turn: each lowers the variance around it as if it
had been evaluated, and leaves the mean as it is. A point that is under way does the same.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import row_of
from evojit._jax.batching import varying_together
from evojit._jax.linalg import dot, row_sums
from evojit.distributions import categorical
from evojit.space import Layout, float_dtype
from evojit.strategies.bayesian import archive as archives
from evojit.strategies.bayesian import process
from evojit.strategies.bayesian.archive import EMPTY, END, Archive
from evojit.strategies.trust_region.box import Box, Sample, extent, snap

QUEUE = 8  # points chosen from one fit
_CANDIDATES, _RANDOM_SHARE, _NEARBY_SHARE = 256, 0.2, 0.3  # the rest have a few variables redrawn
_PARENTS = 5
_CHANGES = 1.0  # variables that a candidate changes on average, besides the one that it always does
_SHORTEST, _LONGEST = 0.02, 0.4  # widths, by which a nearby candidate's reals move
_COVERED = 0.15  # widths around the end of a solve, root mean square, where another would find the same


class Surrogate(NamedTuple):
    """The process, and its present advice."""

    settings: process.Settings
    queue: Sample  # (QUEUE,) best first, with the predicted targets as outputs
    taken: jax.Array  # how many of them have been used
    age: jax.Array  # values told since the fit
    favourite: Sample  # the told point of least posterior mean, with its estimated outputs


def first_surrogate(layout: Layout, like: Sample) -> Surrogate:
    """No advice yet."""
    queue = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (QUEUE, leaf.size)), like)
    return Surrogate(process.first_settings(layout), queue, jnp.int32(QUEUE), jnp.int32(0), like)


def advise(
    layout: Layout,
    key: jax.Array,
    box: Box,
    probabilities: jax.Array,
    sizes: jax.Array,
    archive: Archive,
    surrogate: Surrogate,
    are_new: Callable[[jax.Array, jax.Array], jax.Array],
    is_noisy: bool,
    fit_steps: int,
) -> tuple[Archive, Surrogate]:
    """Refit the process and fill the queue.

    Args:
        probabilities: (n_categorical, max_categories) by which categories are drawn.
        sizes: the usual sizes of the constraints.
        are_new: which rows of numbers and categories have not been asked for.
        is_noisy: whether to believe the posterior mean over the values.
        fit_steps: how many the hyperparameters take.
    """
    rows, total = archive.kinds.size, layout.n_variables
    width = 2 * total + 4
    uniforms = random.uniform(random.bits(key, _CANDIDATES * width + rows, stream=2))
    standing, (targets, limits) = archives.standings(archive, sizes), archives.targets(archive, sizes)
    points = process.features(
        layout, archives.in_widths(box, archive.samples.numbers), archive.samples.categories
    )

    def fit_step(_: jax.Array, fitted: tuple) -> tuple:
        return process.refit(layout, fitted[0], points, archive.kinds != EMPTY, targets)

    unfitted = (
        surrogate.settings,
        jnp.zeros((rows, rows), jnp.float32),
        jnp.zeros(points.shape[1], jnp.float32),
    )
    settings, inverse_root, roots = jax.lax.fori_loop(
        jnp.int32(0), jnp.int32(fit_steps), fit_step, varying_together(unfitted, points)
    )

    predict = functools.partial(process.predict, points, targets, inverse_root, roots)
    told, favourite = archives.is_told(archive), surrogate.favourite
    is_feasible = told & (archive.samples.outputs[:, 1:] <= 0).all(1)
    believed = targets[:, 0]
    if is_noisy:
        means = predict(points).mean
        believed, excess = means[:, 0], jnp.maximum(means[:, 1:] - limits[None], 0).sum(1)
        is_feasible, standing = told & (excess == 0), jnp.where(told, believed + 1e3 * excess, jnp.inf)
        favourite = _favourite(archive, targets, means, jax.lax.argmin(standing, 0, jnp.int32))
        standing = jnp.sum(standing[None] < standing[:, None], axis=1, dtype=jnp.float32)

    # Once solves have ended, their ends are the parents: the other good points are on the way to them.
    is_end = (archive.kinds == END) & (layout.n_continuous > 0)
    tier = is_end.astype(standing.dtype) + told.astype(standing.dtype)
    parents = jax.lax.top_k(rows * tier - standing, min(_PARENTS, rows))[1]
    dice = uniforms[rows:].reshape(_CANDIDATES, width).astype(float_dtype())
    numbers, categories = _candidates(layout, box, probabilities, archive, sizes, parents, dice)
    queries = process.features(layout, archives.in_widths(box, numbers), categories)
    posterior = predict(queries)

    is_open = are_new(numbers, categories)
    if layout.n_continuous and not is_noisy:
        is_open &= ~_is_covered(layout, points, is_end, queries)
    best = jnp.min(jnp.where(is_feasible, believed, jnp.inf))
    chosen = _choose(posterior, best, limits, is_open, process.noise_of(settings))
    queue = Sample(numbers[chosen], categories[chosen], posterior.mean[chosen].astype(float_dtype()))
    zero = jnp.zeros_like(surrogate.age)
    return archives.revalued(archive, standing, uniforms[:rows]), Surrogate(
        settings, queue, zero, zero, favourite
    )


def _candidates(
    layout: Layout,
    box: Box,
    probabilities: jax.Array,
    archive: Archive,
    sizes: jax.Array,
    parents: jax.Array,
    dice: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    total, n = layout.n_variables, box.low.size
    places, coins, (for_parent, for_variable, for_length, for_reach) = (
        dice[:, :total],
        dice[:, total:-4],
        dice[:, -4:].T,
    )
    kind = np.arange(_CANDIDATES)[:, None] / _CANDIDATES
    is_random, is_nearby = kind < _RANDOM_SHARE, (kind >= 1 - _NEARBY_SHARE) & (layout.n_continuous > 0)
    parent = jax.tree.map(
        lambda table: table[parents[(for_parent**1.5 * len(parents)).astype(jnp.int32)]], archive.samples
    )
    parent = jax.vmap(functools.partial(archives.recalled, layout, archive, sizes))(parent)
    changes = (
        layout.picked(parent.categories, for_variable)[:, None] == np.arange(total, dtype=np.int32)[None]
    )
    changes |= coins < _CHANGES / total
    changes = jnp.where(is_nearby, coins < _CHANGES / total / 2, changes) | is_random

    # A redrawn number stays within a width of its parent, which matters if the range is open.
    first, last = extent(layout, box.low, box.high)
    middle = jnp.where(is_random, box.middle[None], parent.numbers)
    half = box.width[None] * np.where(is_random, 0.5, 1.0)
    first, last = jnp.maximum(first[None], middle - half), jnp.minimum(last[None], middle + half)
    redrawn = jnp.where(changes[:, :n], first + places[:, :n] * (last - first), parent.numbers)
    length = _SHORTEST * (_LONGEST / _SHORTEST) ** for_length[:, None]
    moves = is_nearby & (coins[:, :n] > 1 - jnp.maximum(for_reach[:, None], 2 / max(n, 1)))
    moved = jnp.where(moves, parent.numbers + length * box.width[None] * (2 * places[:, :n] - 1), redrawn)
    numbers = jax.vmap(lambda row: snap(layout, box, row))(moved)
    if not layout.n_categorical:
        return numbers, parent.categories
    drawn = categorical.sample(layout.sizes, probabilities, places[:, n:])
    return numbers, jnp.where(changes[:, n:], drawn, parent.categories)


def _is_covered(layout: Layout, points: jax.Array, is_end: jax.Array, queries: jax.Array) -> jax.Array:
    n = layout.n_continuous + layout.n_integer
    weights = np.where(np.arange(points.shape[1]) < n, 1 / math.sqrt(n) / _COVERED, 2.0).astype(np.float32)[
        None
    ]
    squares = process.squared_distances(queries * weights, points * weights)
    return jnp.any((squares < 1) & is_end[None], axis=1)


def _choose(
    posterior: process.Posterior, best: jax.Array, limits: jax.Array, is_open: jax.Array, noise: jax.Array
) -> jax.Array:
    """The queue's points, as indices. With none feasible yet, `best` is inf and feasibility decides."""

    def pick(carry: tuple, turn: jax.Array) -> tuple[tuple, jax.Array]:
        variance, is_open, updates = carry
        deviation = jnp.sqrt(jnp.maximum(variance, 1e-6))
        gain = jnp.log(deviation) + _log_improvement((best - posterior.mean[:, 0]) / deviation)
        margins = (limits[None] - posterior.mean[:, 1:]) / deviation[:, None]
        # ln Phi(t) is close to -ln(1 + exp(-1.7 t)).
        score = jnp.where(best < jnp.inf, gain, 0) - jax.nn.softplus(-1.7 * margins).sum(1)
        index = jax.lax.argmax(jnp.where(is_open, score, -jnp.inf), 0, jnp.int32)
        prior = process.kernel(row_of(posterior.places, index)[None], posterior.places)[0]
        covariance = prior - dot(posterior.rows, row_of(posterior.rows, index))
        covariance -= dot(row_of(updates.T, index), updates)
        update = covariance * jax.lax.rsqrt(jnp.maximum(row_of(variance, index), 0) + noise)
        is_twin = (posterior.places == row_of(posterior.places, index)[None]).all(1)
        return (variance - update**2, is_open & ~is_twin, updates.at[turn].set(update)), index

    first = 1 - row_sums(posterior.rows**2), is_open, jnp.zeros((QUEUE, is_open.size), jnp.float32)
    return jax.lax.scan(pick, varying_together(first), jnp.arange(QUEUE, dtype=jnp.int32))[1]


def _log_improvement(t: jax.Array) -> jax.Array:
    """ln(t Phi(t) + phi(t)). Far below 0 the two terms cancel, and phi(t) / (t^2 + 3) takes over."""
    log_density = -(t**2) / 2 - math.log(2 * math.pi) / 2
    direct = t * (1 + jax.lax.erf(t / math.sqrt(2))) / 2 + jnp.exp(log_density)
    return jnp.where(t > -3, jnp.log(jnp.maximum(direct, 1e-30)), log_density - jnp.log(t**2 + 3))


def _favourite(archive: Archive, targets: jax.Array, means: jax.Array, index: jax.Array) -> Sample:
    """A row, with each posterior mean taken back to the output's units by way of the nearest targets."""
    gaps = jnp.where(archives.is_told(archive)[:, None], targets - row_of(means, index)[None], jnp.nan)
    sides = [jnp.where(is_side, jnp.abs(gaps), jnp.inf) for is_side in (gaps <= 0, gaps >= 0)]
    below, above = (
        jnp.take_along_axis(archive.samples.outputs, side.argmin(0)[None], 0)[0] for side in sides
    )
    to_below, to_above = (side.min(0) for side in sides)
    share = jnp.where(to_below < jnp.inf, jnp.nan_to_num(to_below / (to_below + to_above)), 1).astype(
        below.dtype
    )
    outputs = jnp.where(share == 0, below, jnp.where(share == 1, above, below + share * (above - below)))
    return jax.tree.map(lambda table: row_of(table, index), archive.samples)._replace(outputs=outputs)
