"""The evolution strategy of `auto` for many noisy real variables, such as the weights of a policy.

It has the distributions of a diagonal CatCMAwM, but a few hundred generations must do for thousands of
variables. So it differs in four ways:

- *Mirrored samples* (Brockhoff et al., PPSN 2010). The reals of a pair are m + s z and m - s z, and its
  discrete variables are the same. So the difference of its values is a slope in the reals alone.
- *Weights by value.* A rare large gain, such as a policy's first success, pulls harder than a rank would.
- *Two probes* set the step size; see `two_point.py`.
- *Annealing.* The moves of the mean shorten over the second half of the budget, which averages the noise out.

`_with_gaussian_adapted` has the update of the mean m and the deviations s. The categories are updated as in
CatCMA, and the integers have CatCMAwM's margin.

A sample's *loss* is its value, rescaled by `_losses`. Its *gain* is how far that loss lies below 0.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import arrays, random
from evojit._jax.precision import float_dtype, tiny
from evojit.distributions import gaussian, integer
from evojit.space import Layout, Point, Start
from evojit.strategies.base import Kernel, Redirection
from evojit.strategies.cma import catcma, family, injection, selection, settings, two_point
from evojit.strategies.cma.records import CmaRecipe, CmaSearch
from evojit.strategies.incumbent import Incumbent, best_of, better_of

LEAST_POPULATION = 7  # the two probes, and enough samples to have a better and a worse end

# With the usual population, the mean moves by `_MOVE` deviations in each variable. Shorter moves leave a
# policy in its first local optimum. More samples know the slope better, so a move grows as population^(1/4).
_MOVE = 0.35
_USUAL_POPULATION = 64
_WORST_SHARE = 0.2  # This share of the samples all count as equally bad, so a crash cannot steer the mean.
# The next two are in units of the *middle range*: that of the values without the best and the worst share.
_LARGEST_GAIN = 4.0  # One very lucky sample must not steer the mean.
_LEAST_CONTRAST = 1e-3  # If the best values span less, the middle range is taken to come from a penalty.
_ANNEALED_SHARE = 0.5  # the last part of the budget, over which the moves shorten
_LEAST_PACE = 0.03  # the shortest move, as a share of a full one
# The share of the samples that keep every likeliest discrete value once the search has converged. The papers
# have 0.73, but weights fitted to one architecture seldom suit another, so a mutated sample is mostly wasted.
_UNMUTATED_SHARE = 0.9
# Integers learn at this share of the rates. They are few, and the noise of all the reals is in their signal,
# so at the full rates they would settle on a value by chance.
_INTEGER_RATE = 0.3
# The deviations learn at a rate of at most _DRIFT / sqrt(generations). Noise alone then changes a deviation
# by a factor of about 1.6 over the whole budget.
_DRIFT = 2.0
_PROBE_TOLERANCE = 0.1  # Rounding in `learn` may have moved a probe by this share of its length.


class Course(NamedTuple):
    """What the search keeps beside its distributions."""

    move: jax.Array  # (n_continuous,) the mean's last move that was not zero, in deviations
    generation: jax.Array  # the number of generations so far


class _Probes(NamedTuple):
    """Which rows of a generation are the probes. Told one by one, they may be anywhere, or missing."""

    is_ahead: jax.Array  # (population,)
    is_behind: jax.Array

    @property
    def is_sample(self) -> jax.Array:
        return ~(self.is_ahead | self.is_behind)


def mirrored_kernel(layout: Layout, population_size: int, n_constraints: int, generations: Any) -> Kernel:
    """Return the kernel for a budget of so many generations, which may be traced. The space needs reals."""
    n_discrete = max(layout.n_integer + layout.n_categorical, 1)
    mutation_rate = 1 - _UNMUTATED_SHARE ** (1 / n_discrete)
    plain = settings.base_recipe(
        layout,
        family.direct(layout),
        population_size=population_size,
        n_constraints=n_constraints,
        constraint_handling="lagrangian",
        covariance="diagonal",
        active=False,
    )
    with_blocks = plain._replace(
        category_margin=settings.spread_over_categories(layout, mutation_rate), integer_margin=mutation_rate
    )
    # The branches of a Choice share one step size. Only injection needs the blocks, to know which
    # coordinates of a point are inactive.
    recipe = with_blocks._replace(blocks=())

    def init(key: jax.Array, start: Start) -> CmaSearch:
        # There is no last move yet, and probes that lay on the mean would be taken for the centre.
        move = _MOVE * _normals(key, 1, layout.n_continuous)[0]
        return family.init(recipe, key, start).replace(course=Course(move, jnp.zeros((), jnp.int32)))

    def ask(key: jax.Array, search: CmaSearch) -> tuple[Point, CmaSearch]:
        asked = _sample(recipe, key, search)
        return asked.pending, asked

    def adopt(search: CmaSearch, best: Incumbent, evaluations: jax.Array) -> CmaSearch:
        generation = evaluations // (population_size + 1)  # Each generation also evaluates the centre.
        return search.replace(incumbent=best, course=search.course._replace(generation=generation))

    tell = functools.partial(_tell, recipe, generations)
    return Kernel(
        f"mirrored(population_size={population_size})",
        layout,
        population_size,
        n_constraints,
        init=init,
        ask=ask,
        tell=tell,
        best=lambda search: search.incumbent,
        diagnostics=family.diagnostics,
        learn=functools.partial(injection.learn, with_blocks, tell),
        adopt=adopt,
        centre=functools.partial(family.centre, recipe),
        redirection=Redirection(functools.partial(injection.redirect, with_blocks)),
    )


def _normals(key: jax.Array, rows: int, columns: int) -> jax.Array:
    return random.normal_float32(random.bits(key, rows * columns)).reshape(rows, columns)


def _sample(recipe: CmaRecipe, key: jax.Array, search: CmaSearch) -> CmaSearch:
    """Draw a population: the two probes, and then the mirrored pairs side by side.

    In a population of odd size, the last sample has no mirror image.
    """
    assert search.gaussian is not None
    layout = recipe.layout
    n_samples = recipe.population_size - 2
    n_pairs = math.ceil(n_samples / 2)

    def interleaved(probes: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
        pairs = jnp.stack([first, second], axis=1).reshape(2 * n_pairs, first.shape[1])
        return jnp.concatenate([probes, pairs[:n_samples]])

    drawn = _normals(key, n_pairs, layout.n_continuous + layout.n_integer)
    mirror = np.repeat(np.array([-1, 1], np.float32), [layout.n_continuous, layout.n_integer])
    move = jnp.pad(search.course.move, (0, layout.n_integer))
    normals = interleaved(jnp.stack([move, -move]), drawn, drawn * mirror[None])

    drawn_categories = catcma.sample_categories(recipe, key, search)[:n_pairs]
    likeliest = jnp.tile(family.centre(recipe, search).c, (2, 1))
    c = interleaved(likeliest, drawn_categories, drawn_categories)

    v = search.gaussian.mean[None] + gaussian.steps(search.gaussian, normals.astype(float_dtype()))
    x = family.decoded(recipe, search, v[:, : layout.n_continuous], c)
    integers = jax.vmap(layout.grids.nearest)(v[:, layout.n_continuous :]).astype(layout.index_dtype)
    return search.replace(normals=normals, pending=Point(x, integers, c))


def _tell(
    recipe: CmaRecipe, generations: Any, search: CmaSearch, values: jax.Array, constraints: jax.Array
) -> CmaSearch:
    """Rank a generation, and update the distributions and the incumbent from it."""
    rank, selection_state = recipe.selection.rank(search.selection, values, constraints)
    losses = _losses(values, rank, is_constrained=recipe.selection.n_constraints > 0)
    probes = _probes_in(search)
    # The probes lie near the mean, and so would outrank the samples whatever the distributions are.
    sample_rank = selection.ranks(rank.astype(values.dtype), (~probes.is_sample).astype(values.dtype))

    moved = _with_gaussian_adapted(recipe, generations, search, losses, sample_rank, probes)
    return catcma.update_categories(recipe, moved, sample_rank).replace(
        selection=selection_state,
        incumbent=better_of(search.incumbent, best_of(search.pending, values, constraints)),
    )


def _losses(values: jax.Array, rank: jax.Array, is_constrained: bool) -> jax.Array:
    """Return the values, rescaled to (value - high) / (high - low).

    `low` is the value at which the best share of the samples ends, and `high` that at which the worst begins.
    The ranks are rescaled instead under constraints, if the best values tie, and if many evaluations have
    failed or got a huge penalty. If all values tie, their ranks mean nothing, and every loss is 0.
    """
    low_rank = round(_WORST_SHARE * (rank.size - 1))
    high_rank = rank.size - 1 - low_rank
    by_rank = (rank.astype(values.dtype) - high_rank) / (high_rank - low_rank)
    if is_constrained:
        return by_rank

    low = jnp.max(jnp.where(rank == low_rank, values, -jnp.inf))
    high = jnp.max(jnp.where(rank == high_rank, values, -jnp.inf))
    # If most values tie, as under a sparse reward, the few better ones give the unit.
    unit = jnp.where(high > low, high - low, high - values.min())
    can_divide = (unit > tiny()) & (unit < 1 / tiny())  # XLA multiplies by the reciprocal.
    has_contrast = low - values.min() > _LEAST_CONTRAST * unit
    losses = jnp.where(can_divide & has_contrast, (values - high) / unit, by_rank)
    return jnp.where(values.min() == values.max(), 0.0, losses)


def _probes_in(search: CmaSearch) -> _Probes:
    """Find the probes: the rows whose normals are the last move or its opposite, within the tolerance."""
    move = search.course.move
    z = search.normals[:, : move.size]
    reach = _PROBE_TOLERANCE**2 * jnp.sum(move**2)
    is_ahead, is_behind = (jnp.sum((z - sign * move[None]) ** 2, axis=1) < reach for sign in (1, -1))
    return _Probes(is_ahead, is_behind)


def _with_gaussian_adapted(
    recipe: CmaRecipe,
    generations: Any,
    search: CmaSearch,
    losses: jax.Array,
    rank: jax.Array,
    probes: _Probes,
) -> CmaSearch:
    """Return the search with its next mean m and deviations s. With z_i the normals of the samples:

        m <- m + length s g / (d sqrt(lambda / 2)),    g = sum_i w_i z_i
        s <- s growth exp(eta / 2 sum_i u_i (z_i^2 - 1))

    The w_i are the samples' gains, less their mean. d is their `_typical_difference` within a pair, so the
    divisor is about the root mean square of g over the reals. For the integers it is |w| instead.

    The second line is that of separable NES (Schaul, Glasmachers, Schmidhuber, GECCO 2011), with utilities
    u_i by rank. Both lines are elementwise, and a variable learns only from the samples in which it was
    active.

    The probes alone set the overall growth of the reals, so the mean of their exponents is taken off. The
    integers have no growth, and learn more slowly.
    """
    layout = recipe.layout
    normal = search.gaussian
    assert normal is not None
    n_reals = layout.n_continuous
    n_pairs = recipe.population_size / 2
    normals = family.normals_of(search)
    z = layout.where_active(search.pending.c, normals, 0.0, "xz")
    excess_squares = layout.where_active(search.pending.c, normals**2 - 1, 0.0, "xz")

    gains = _centred(jnp.clip(-losses, 0.0, _LARGEST_GAIN), probes.is_sample)
    ascent = arrays.matmul(gains, z)
    difference = _typical_difference(ascent[:n_reals], z[:, :n_reals])
    # What the discrete variables add to the gains cancels in the reals, and must not shorten their move.
    real_direction = ascent[:n_reals] / jnp.maximum(difference * math.sqrt(n_pairs), tiny())
    integer_direction = _INTEGER_RATE * ascent[n_reals:] / jnp.maximum(jnp.linalg.norm(gains), tiny())
    length = _move_length(recipe, generations, search.course)
    move = length * jnp.concatenate([real_direction, integer_direction])

    utilities = gaussian.by_rank(gaussian.selection_weights(recipe.population_size), rank)
    spread_gradient = arrays.matmul(_centred(utilities, probes.is_sample), excess_squares)
    real_exponents = _real_rate(n_reals, generations) / 2 * spread_gradient[:n_reals]
    integer_exponents = _INTEGER_RATE * _nes_rate(layout.n_integer) / 2 * spread_gradient[n_reals:]
    log_growth = _log_growth(layout, search, losses, probes, difference)
    exponents = jnp.concatenate([real_exponents - real_exponents.mean() + log_growth, integer_exponents])

    mean = normal.mean + gaussian.steps(normal, move)
    updated = normal.replace(mean=mean, factor=normal.factor * jnp.exp(exponents))
    real_move = move[:n_reals].astype(jnp.float32)
    last_move = jnp.where((real_move != 0).any(), real_move, search.course.move)
    course = Course(last_move, search.course.generation + 1)
    return _within_limits(recipe, search.replace(gaussian=updated, course=course))


def _typical_difference(ascent: jax.Array, z: jax.Array) -> jax.Array:
    """Return the root mean square of the differences of the gains within the pairs, in any row order.

    The pairs are nearly orthogonal, so |ascent|^2 is the sum over them of difference^2 |z|^2.
    """
    return jnp.sqrt(jnp.sum(ascent**2) / jnp.maximum(jnp.sum(z**2) / 2, tiny()))


def _move_length(recipe: CmaRecipe, generations: Any, course: Course) -> jax.Array:
    """Return the root mean square of this generation's move over the real variables, in deviations."""
    share_left = 1 - course.generation.astype(float_dtype()) / generations
    pace = jnp.clip(share_left / _ANNEALED_SHARE, _LEAST_PACE, 1.0)
    return pace * _MOVE * (recipe.population_size / _USUAL_POPULATION) ** 0.25


def _centred(weights: jax.Array, is_sample: jax.Array) -> jax.Array:
    """Return the weights of the samples less their mean, and 0 for the probes."""
    return jnp.where(is_sample, weights - jnp.mean(weights, where=is_sample), 0.0)


def _nes_rate(n: int) -> float:
    """Return the rate of separable NES, eta = (3 + ln n) / (5 sqrt(n))."""
    return (3 + math.log(n)) / (5 * math.sqrt(n)) if n else 0.0


def _real_rate(n: int, generations: Any) -> jax.Array:
    """Return the reals' eta: that of NES, or less if noise would scatter the deviations on a long budget."""
    return jnp.minimum(_nes_rate(n), _DRIFT / jnp.sqrt(jnp.asarray(generations, float_dtype())))


def _log_growth(
    layout: Layout, search: CmaSearch, losses: jax.Array, probes: _Probes, typical_difference: jax.Array
) -> jax.Array:
    """Return the logarithm of the change of the reals' step size. It is 0 unless both probes were told."""
    normal = search.gaussian
    assert normal is not None
    ahead = jnp.max(jnp.where(probes.is_ahead, losses, -jnp.inf))
    behind = jnp.max(jnp.where(probes.is_behind, losses, -jnp.inf))
    slope = two_point.slope(ahead, behind, typical_difference)
    against_ahead = two_point.success(ahead, losses, probes.is_sample)
    against_behind = two_point.success(behind, losses, probes.is_sample)
    success = (against_ahead + against_behind) / 2
    reals = slice(layout.n_continuous)
    ranges = jnp.asarray(layout.reals.high - layout.reals.low, losses.dtype)
    room = two_point.room(gaussian.deviations(normal)[reals], normal.scale[reals], ranges)
    growth = two_point.log_growth(slope, success, room, search.course.generation.astype(losses.dtype))
    return jnp.where(probes.is_ahead.any() & probes.is_behind.any(), growth, 0.0)


def _within_limits(recipe: CmaRecipe, search: CmaSearch) -> CmaSearch:
    """Return the search with its integers at their margin, and its Gaussian within the space and the floats.

    Each coordinate has a deviation of its own, so the margin's stretch goes into that, and stays at 1.
    """
    normal, margin = search.gaussian, search.margin
    assert normal is not None and recipe.rates is not None
    if margin is None:
        return search.replace(gaussian=family.confined(recipe.rates, family.widest(recipe), normal))

    split = recipe.layout.n_continuous
    deviation = gaussian.deviations(normal)[split:]
    may_rise = jnp.ones(deviation.shape, bool)
    mean, corrected = integer.correct(
        recipe.layout.grids, recipe.integer_margin, margin, normal.mean[split:], deviation, may_rise
    )
    stretched = normal.replace(
        mean=jnp.concatenate([normal.mean[:split], mean]),
        factor=normal.factor * jnp.pad(corrected.stretch, (split, 0), constant_values=1.0),
    )
    return search.replace(
        gaussian=family.confined(recipe.rates, family.widest(recipe), stretched),
        margin=margin.replace(mutation_rate=corrected.mutation_rate),
    )
