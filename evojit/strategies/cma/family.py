"""The code that CatCMA, CatCMAwM and ICatCMA share.

Each algorithm is two steps, `sample` and `update`, in the file that bears its name. `kernel` makes them into
a `Kernel`, by adding the ranking, the incumbent and the test for the end. The other functions here are the
parts that those steps have in common. `records.py` defines the state and its terms.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import arrays, random
from evojit._jax.batching import select
from evojit.distributions import categorical, gaussian, integer
from evojit.space import Layout, Point, Start, float_dtype
from evojit.space.folding import fold, shoulder_for, unfold, unfold_near
from evojit.strategies.base import Kernel, Redirection
from evojit.strategies.cma import branching, injection, learning_rates, stopping
from evojit.strategies.cma.learning_rates import LearningRates
from evojit.strategies.cma.records import CmaRecipe, CmaSearch, Encoding, Frame
from evojit.strategies.incumbent import best_of, better_of, no_incumbent

# Samples crowd together in a bound's shoulder (see evojit.space.folding), which would undo `min_sigma`. So
# the shoulders are sized as for a starting deviation of this many `min_sigma`, which makes them half of one.
_START_FOR_SHOULDERS = 3.0
# `_reflected` moves the samples that lie more than this many shoulders beyond a bound. Reflecting nearer ones
# too would hold the mean back from an optimum that lies on the bound.
_REFLECTED_DEPTH = 4.0
# However narrow the start of an integer is, the margin must be able to stretch it to a step without overflow.
_LEAST_INTEGER_DEVIATION = 1e-12


class _DeviationLimits(NamedTuple):
    """The least and the greatest deviation of each of the Gaussian's coordinates."""

    narrowest: jax.Array | None
    widest: Any


# The step `sample` takes a key, and sets `pending` and `normals`.
SampleStep = Callable[[CmaRecipe, jax.Array, CmaSearch], CmaSearch]
# The step `update` takes the ranks, and moves the distributions.
UpdateStep = Callable[[CmaRecipe, CmaSearch, jax.Array], CmaSearch]


def direct(layout: Layout) -> Encoding:
    """Return the encoding with one coordinate for each continuous variable, folded into its bounds."""
    reals = layout.reals
    is_unbounded = not (reals.has_low | reals.has_high).any()

    def init(key: jax.Array, start: Start) -> tuple[jax.Array, jax.Array, Frame]:
        if is_unbounded:
            return start.x, start.x_deviation, Frame()
        shoulder = shoulder_for(reals, start.x_deviation)
        return unfold(reals, shoulder, start.x), start.x_deviation, Frame(shoulder)

    def decode(frame: Frame, v: jax.Array, c: jax.Array) -> jax.Array:
        return v if frame.shoulder is None else fold(reals, frame.shoulder, v)

    def encode(frame: Frame, x: jax.Array, c: jax.Array, near: jax.Array) -> jax.Array:
        return x if frame.shoulder is None else unfold_near(reals, frame.shoulder, x, near)

    return Encoding(layout.n_continuous, (reals.high - reals.low) / 2, init, decode, encode)


def kernel(name: str, recipe: CmaRecipe, sample: SampleStep, update: UpdateStep) -> Kernel:
    """Return the kernel of the algorithm that has these two steps."""

    def ask(key: jax.Array, search: CmaSearch) -> tuple[Point, CmaSearch]:
        search = sample(recipe, key, search)
        return search.pending, search

    def tell(search: CmaSearch, values: jax.Array, constraints: jax.Array) -> CmaSearch:
        rank, selection = recipe.selection.rank(search.selection, values, constraints)
        generation_best = best_of(search.pending, values, constraints)
        old_incumbent = search.incumbent
        incumbent = better_of(old_incumbent, generation_best)
        search = update(recipe, search, rank)
        has_collapsed = (
            search.gaussian is not None
            and recipe.rates is not None
            and gaussian.has_collapsed(recipe.rates, search.gaussian)
        )
        progress = stopping.update(search.progress, old_incumbent, incumbent, generation_best, has_collapsed)
        return search.replace(selection=selection, incumbent=incumbent, progress=progress)

    return Kernel(
        name,
        recipe.layout,
        recipe.population_size,
        recipe.selection.n_constraints,
        init=functools.partial(init, recipe),
        ask=ask,
        tell=tell,
        best=lambda search: search.incumbent,
        should_stop=functools.partial(should_stop, recipe),
        diagnostics=diagnostics,
        recategorise=lambda search, c: search.replace(pending=search.pending._replace(c=c)),
        learn=functools.partial(injection.learn, recipe, tell),
        centre=functools.partial(centre, recipe),
        adopt=lambda search, best, evaluations: search.replace(incumbent=best),
        redirection=Redirection(functools.partial(injection.redirect, recipe)),
    )


def start_first(inner: Kernel) -> Kernel:
    """Return the same kernel, except that its very first sample is the starting point itself."""

    def ask(key: jax.Array, search: CmaSearch) -> tuple[Point, CmaSearch]:
        _, search = inner.ask(key, search)
        # Before the first tell, the incumbent is the starting point and no generation has been counted.
        is_fresh = (search.incumbent.value == jnp.inf) & (search.progress.idle + search.progress.lead == 0)
        is_start = (is_fresh & (np.arange(inner.population_size) == 0))[:, None]
        pending = jax.tree.map(
            lambda start, samples: jnp.where(is_start, start[None], samples),
            search.incumbent.point,
            search.pending,
        )
        return pending, search.replace(pending=pending, normals=jnp.where(is_start, 0.0, search.normals))

    return inner._replace(ask=ask)


def init(recipe: CmaRecipe, key: jax.Array, start: Start) -> CmaSearch:
    """Return a search with the distributions of `start`, and with nothing evaluated."""
    layout = recipe.layout
    size = recipe.population_size
    mean, deviation, frame = _starting_coordinates(recipe, key, start)
    incumbent = no_incumbent(layout, start, recipe.selection.n_constraints)
    categories = None
    if layout.n_categorical:
        categories = categorical.init(layout.sizes, recipe.category_margin, start.probabilities)
    normal, adapted_rates = _starting_gaussian(recipe, mean, deviation) if mean.size else (None, None)
    return CmaSearch(
        gaussian=normal,
        frame=frame,
        margin=integer.init(start.z) if layout.n_integer else None,
        categories=categories,
        selection=recipe.selection.init(),
        normals=jnp.zeros((size, mean.size), jnp.float32),
        pending=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, leaf.size)), incumbent.point),
        incumbent=incumbent,
        progress=stopping.init(),
        inbox=injection.empty_inbox(recipe, mean.size),
        rates=adapted_rates,
    )


def _starting_coordinates(
    recipe: CmaRecipe, key: jax.Array, start: Start
) -> tuple[jax.Array, jax.Array, Frame]:
    """Return the mean and the deviation of all the Gaussian's coordinates, and the encoding's frame."""
    encoded_mean, encoded_deviation, frame = _encoded_start(recipe, key, start)
    mean = jnp.concatenate([encoded_mean, start.z])
    deviation = jnp.concatenate([encoded_deviation, jnp.maximum(start.z_deviation, _LEAST_INTEGER_DEVIATION)])
    least = narrowest(recipe)
    tiny = jnp.finfo(mean.dtype).tiny
    floor = tiny if least is None else jnp.maximum(least, tiny)
    return mean, jnp.clip(deviation, floor, widest(recipe)), frame


def _starting_gaussian(
    recipe: CmaRecipe, mean: jax.Array, deviation: jax.Array
) -> tuple[gaussian.Gaussian, Any]:
    """Return the first Gaussian, and its adapted learning rates in the form of `CmaSearch.rates`."""
    normal = gaussian.init(mean, deviation, diagonal=recipe.is_diagonal)
    adapted_rates = learning_rates.init(normal) if recipe.adapts_learning_rates else None
    if not recipe.blocks:
        return normal, adapted_rates
    whole = branching.with_own_steps(normal)
    if adapted_rates is None:
        return whole, None
    parts = (branching.part_of(whole, block.coordinates) for block in recipe.blocks)
    return whole, tuple(learning_rates.init(part) for part in parts)


def _encoded_start(recipe: CmaRecipe, key: jax.Array, start: Start) -> tuple[jax.Array, jax.Array, Frame]:
    """Return the encoding's mean, deviation and frame. Under `min_sigma` the bounds get narrow shoulders."""
    mean, deviation, frame = recipe.encoding.init(key, start)
    if recipe.least_deviations is None:
        return mean, deviation, frame
    least = jnp.asarray(recipe.least_deviations.x, float_dtype())
    narrow = jnp.minimum(start.x_deviation, jnp.where(least > 0, _START_FOR_SHOULDERS * least, jnp.inf))
    narrow_mean, _, narrow_frame = recipe.encoding.init(key, start._replace(x_deviation=narrow))
    return narrow_mean, deviation, narrow_frame


def should_stop(recipe: CmaRecipe, search: CmaSearch) -> jax.Array:
    """Return whether the search has settled, has stagnated, or is running off to infinity.

    Under `min_sigma` only running off ends it, since the optimum may yet move.
    """
    n_coordinates = search.normals.shape[1]
    patience = stopping.patience(n_coordinates, recipe.population_size, _rarest_change(recipe, search))
    has_settled = stopping.is_over(search.progress, patience)
    least = narrowest(recipe)
    is_over = has_settled if least is None else has_settled & ~(least > 0).any()
    if search.gaussian is None:
        return is_over
    has_diverged = search.gaussian.step_size.max() > _largest_step() / 2
    return is_over | has_diverged


def _rarest_change(recipe: CmaRecipe, search: CmaSearch) -> jax.Array | None:
    """Return the least probability that the margins give any one discrete change, or None without any."""
    probabilities = []
    if search.categories is not None:
        probabilities.append(jnp.min(recipe.category_margin))
    if search.margin is not None:
        probabilities.append(jnp.asarray(recipe.integer_margin) / 2)  # An integer may change either way.
    return jnp.stack(probabilities).min() if probabilities else None


def diagnostics(search: CmaSearch) -> dict[str, jax.Array]:
    """Return the step size, the axis lengths, the category probabilities and the integers' mutation rates."""
    found = {}
    if search.gaussian is not None:
        found["step_size"] = (search.gaussian.step_size * search.gaussian.scale).max()
        found["axis_lengths"] = gaussian.axis_lengths(search.gaussian)
    if search.categories is not None:
        found["probabilities"] = search.categories.probabilities
    if search.margin is not None:
        found["mutation_rates"] = search.margin.mutation_rate
    return found


def draw_normals(key: jax.Array, search: CmaSearch) -> CmaSearch:
    """Return the search with new standard normal numbers for a population."""
    shape = search.normals.shape
    return search.replace(normals=random.normal_float32(random.bits(key, math.prod(shape))).reshape(shape))


def draw_uniforms(key: jax.Array, search: CmaSearch) -> jax.Array:
    """Draw a uniform number for each categorical variable of each sample."""
    shape = search.pending.c.shape
    return arrays.stored(random.uniform(random.bits(key, math.prod(shape), stream=1))).reshape(shape)


def normals_of(search: CmaSearch) -> jax.Array:
    """Return the normals z of the pending samples, in the current float dtype."""
    z = search.normals
    return z if z.dtype == float_dtype() else arrays.stored(z.astype(float_dtype()))


def decoded(recipe: CmaRecipe, search: CmaSearch, v: jax.Array, c: jax.Array) -> jax.Array:
    """Return the continuous variables of a population, from the encoding's coordinates v."""
    return jax.vmap(recipe.encoding.decode, (None, 0, 0))(search.frame, v, c)


def update_gaussian(recipe: CmaRecipe, search: CmaSearch, z: jax.Array, rank: jax.Array) -> CmaSearch:
    """Return the search after a generation of CMA-ES on the samples with the normals z."""
    assert search.gaussian is not None and recipe.rates is not None
    is_direct = recipe.encoding.size == recipe.layout.n_continuous
    if recipe.adapts_learning_rates and is_direct and search.frame.shoulder is not None:
        z = _reflected(recipe, search, z)
    if recipe.blocks:
        return _update_blocks(recipe, search, z, rank)
    limits = _DeviationLimits(narrowest(recipe), widest(recipe))
    normal, adapted_rates = _update_within(limits, recipe.rates, search.gaussian, search.rates, z, rank)
    return search.replace(gaussian=normal, rates=adapted_rates)


def _reflected(recipe: CmaRecipe, search: CmaSearch, z: jax.Array) -> jax.Array:
    """Return normals for the same points, with each sample far beyond a bound taken to its image inside.

    An optimum near a bound has a mirror image beyond it. A wide Gaussian between the two is drawn equally to
    both, and under adapted rates, which take that for noise, it would stay there for good.
    """
    normal = search.gaussian
    shoulder = search.frame.shoulder
    reals = recipe.layout.reals
    assert normal is not None and shoulder is not None
    v = (normal.mean[None] + gaussian.steps(normal, z))[:, : shoulder.size]
    depth = _REFLECTED_DEPTH * shoulder
    is_beyond = (v < (reals.low - depth)[None]) | (v > (reals.high + depth)[None])
    images = jax.vmap(lambda one: unfold(reals, shoulder, fold(reals, shoulder, one)))(v)
    moves = jnp.pad(jnp.where(is_beyond, images - v, 0.0), ((0, 0), (0, z.shape[1] - shoulder.size)))
    return z + gaussian.whiten_tail(normal, moves)


def _update_blocks(recipe: CmaRecipe, search: CmaSearch, z: jax.Array, rank: jax.Array) -> CmaSearch:
    """Update each block of the Gaussian from the samples that took its branch of a Choice."""
    assert search.gaussian is not None
    before = search.gaussian
    limits = _DeviationLimits(narrowest(recipe), jnp.asarray(widest(recipe), z.dtype))
    ranks, is_counted = branching.ranks_within(recipe.layout, search.pending.c, rank)

    def update_block(rates: gaussian.Rates, branch: Any, coordinates: Any, adapted_rates: Any) -> Any:
        part = branching.part_of(before, coordinates)
        part_limits = jax.tree.map(operator.itemgetter(coordinates), limits)
        samples = z[:, coordinates], ranks[:, branch], is_counted[:, branch]
        updated = _update_within(part_limits, rates, part, adapted_rates, *samples)
        return select(is_counted[:, branch].any(), updated, (part, adapted_rates))

    normal = before
    rates_by_block = list(search.rates or [None] * len(recipe.blocks))
    for group in branching.indices_by_size(recipe.blocks):
        blocks = [recipe.blocks[index] for index in group]
        branches = np.array([block.branch for block in blocks], np.int32)
        coordinates = np.array([block.coordinates for block in blocks], np.int32)
        old_rates = jax.tree.map(lambda *rows: jnp.stack(rows), *(rates_by_block[index] for index in group))
        update_group = jax.vmap(functools.partial(update_block, blocks[0].rates))
        parts, new_rates = update_group(branches, coordinates, old_rates)
        normal = branching.with_parts(normal, coordinates, parts)
        for row, index in enumerate(group):
            rates_by_block[index] = jax.tree.map(operator.itemgetter(row), new_rates)
    return search.replace(gaussian=normal, rates=None if search.rates is None else tuple(rates_by_block))


def _update_within(
    limits: _DeviationLimits,
    rates: gaussian.Rates,
    old: gaussian.Gaussian,
    adapted_rates: LearningRates | None,
    z: jax.Array,
    rank: jax.Array,
    is_counted: jax.Array | None = None,
) -> tuple[gaussian.Gaussian, LearningRates | None]:
    """Update one Gaussian, shorten the update by its adapted rates if it has any, and apply the limits."""
    new = gaussian.update(rates, old, z, rank, is_counted)
    if adapted_rates is not None:
        new, adapted_rates = learning_rates.damped(adapted_rates, old, new)
    if limits.narrowest is not None:
        new = gaussian.widened(new, limits.narrowest)
    return confined(rates, limits.widest, new), adapted_rates


def confined(rates: gaussian.Rates, widths: Any, normal: gaussian.Gaussian) -> gaussian.Gaussian:
    """Return the Gaussian with deviations of at most `widths`, and within what the floats can hold."""
    return gaussian.confine(rates, normal, jnp.minimum(widths, _largest_step() * normal.scale))


def centre(recipe: CmaRecipe, search: CmaSearch) -> Point:
    """Return the mean as a point, with the most likely categories."""
    x, z, c = search.incumbent.point
    if search.categories is not None:
        c = jax.lax.argmax(search.categories.probabilities, 1, jnp.int32)
    if search.gaussian is not None:
        v, positions = jnp.split(search.gaussian.mean, [recipe.encoding.size])
        x = recipe.encoding.decode(search.frame, v, c)
        # After rounding an empty array, jaxlib 0.10.2 can export a program's LAPACK calls as untyped ones.
        if recipe.layout.n_integer:
            z = recipe.layout.grids.nearest(positions).astype(z.dtype)
    return Point(x, z, c)


def narrowest(recipe: CmaRecipe) -> jax.Array | None:
    """Return the least deviation of each of the Gaussian's coordinates, or None without `min_sigma`.

    A coordinate of a tiled encoding gets that of its variable; any other gets the mean over the reals.
    """
    if recipe.least_deviations is None:
        return None
    of_reals, of_integers = (jnp.asarray(part, float_dtype()) for part in recipe.least_deviations)
    if recipe.encoding.is_tiled:
        encoded = jnp.tile(of_reals, recipe.encoding.size // max(of_reals.size, 1))
    else:
        encoded = jnp.full(recipe.encoding.size, of_reals.mean())
    return jnp.clip(jnp.concatenate([encoded, of_integers]), 0.0, widest(recipe))


def widest(recipe: CmaRecipe) -> Any:
    """Return the greatest deviation of each of the Gaussian's coordinates."""
    first, last = recipe.layout.grids.extent
    xp = arrays.module_of(recipe.encoding.widest, last)
    widths = xp.append(recipe.encoding.widest, last - first)
    return xp.minimum(widths, float(np.finfo(float_dtype()).max) / 1e3)


def _largest_step() -> float:
    """Return the multiple of its starting deviation at which a search has diverged."""
    return 1e12 if float_dtype() == np.float32 else 1e30
