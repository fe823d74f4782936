"""What CatCMA, CatCMAwM and ICatCMA share: their settings, their state, and the books of a generation.

The algorithms themselves are `sample` and `update` in the files that bear their names. A part whose variables
the space lacks is None.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike

from evojit._jax import arrays, random
from evojit._jax.batching import select
from evojit.distributions import categorical, gaussian, integer
from evojit.space import Layout, Point, Start, float_dtype
from evojit.space.folding import fold, shoulder_for, unfold, unfold_near
from evojit.space.start import LeastDeviations
from evojit.strategies.base import Kernel, Redirection
from evojit.strategies.cma import branching, injection, learning_rates, stopping
from evojit.strategies.cma.selection import Selection
from evojit.strategies.incumbent import Incumbent, best_of, better_of, no_incumbent

# Samples crowd together in a bound's shoulder (see evojit.space.folding), which would undo `min_sigma`. So
# the shoulders are sized as for a starting deviation of this many `min_sigma`, which makes them half of one.
_START_FOR_SHOULDERS = 3.0
# Shoulders beyond a bound; see `_reflected`. Reflecting nearer samples too would hold the mean back from an
# optimum that lies on the bound.
_REFLECTED_DEPTH = 4.0


class Frame(NamedTuple):
    """What an encoding keeps from the start. A field that it does not need is None."""

    shoulder: jax.Array | None = None  # (n_continuous,), see evojit.space.folding
    origin: jax.Array | None = None  # (n_continuous,)


class Encoding(NamedTuple):
    """`size` Gaussian coordinates that stand for the continuous variables.

    init(key, start) -> (mean, deviation, Frame)
    decode(frame, v, c) -> x, for one sample
    encode(frame, x, c, near) -> the v nearest to `near` that stands for x
    """

    size: int
    widest: Any  # (size,), the deviation beyond which a coordinate's samples carry no more signal
    init: Callable[[jax.Array, Start], tuple[jax.Array, jax.Array, Frame]]
    decode: Callable[[Frame, jax.Array, jax.Array], jax.Array]
    encode: Callable[[Frame, jax.Array, jax.Array, jax.Array], jax.Array]
    is_tiled: bool = True  # whether coordinate i moves the variable i mod n_continuous alone


class Recipe(NamedTuple):
    """The settings of one member of the family."""

    layout: Layout
    population_size: int
    encoding: Encoding
    selection: Selection
    rates: gaussian.Rates | None
    diagonal: bool
    category_margin: Any  # q_min, (n_categorical,)
    integer_margin: ArrayLike = 0.0  # alpha
    adaptive_categories: bool = True
    centering: bool = True
    mutation_caps: bool = True
    adapts_rates: bool = False
    blocks: tuple[branching.Block, ...] = ()  # of the Gaussian, in a space with a Choice
    least_deviations: LeastDeviations | None = None  # from `min_sigma`


class Search(struct.PyTreeNode):
    """The state. The Gaussian's coordinates are those of the encoding, followed by the integers."""

    gaussian: gaussian.Gaussian | None
    frame: Frame
    margin: integer.Margin | None
    categories: categorical.Categories | None
    selection: Any
    normals: jax.Array  # z, (population, n) in float32, behind the pending samples
    pending: Point  # the samples of the last ask
    incumbent: Incumbent
    progress: stopping.Progress
    inbox: injection.Inbox
    rates: Any  # LearningRates, a tuple of them for the blocks, or None
    course: Any = None  # of the search in `mirrored.py`


class _Limits(NamedTuple):
    """The least and the greatest deviation of each of the Gaussian's coordinates."""

    narrowest: jax.Array | None
    widest: Any


Sample = Callable[[Recipe, jax.Array, Search], Search]  # from a key, to `pending` and `normals`
Update = Callable[[Recipe, Search, jax.Array], Search]  # from the ranks of `pending`, to the distributions


def direct(layout: Layout) -> Encoding:
    """One coordinate for each variable, folded into its bounds."""
    reals = layout.reals
    is_open = not (reals.has_low | reals.has_high).any()

    def init(key: jax.Array, start: Start) -> tuple[jax.Array, jax.Array, Frame]:
        if is_open:
            return start.x, start.x_deviation, Frame()
        shoulder = shoulder_for(reals, start.x_deviation)
        return unfold(reals, shoulder, start.x), start.x_deviation, Frame(shoulder)

    def decode(frame: Frame, v: jax.Array, c: jax.Array) -> jax.Array:
        return v if frame.shoulder is None else fold(reals, frame.shoulder, v)

    def encode(frame: Frame, x: jax.Array, c: jax.Array, near: jax.Array) -> jax.Array:
        return x if frame.shoulder is None else unfold_near(reals, frame.shoulder, x, near)

    return Encoding(layout.n_continuous, (reals.high - reals.low) / 2, init, decode, encode)


def kernel(name: str, recipe: Recipe, sample: Sample, update: Update) -> Kernel:
    """An algorithm's two steps, with the ranking, the best point and the test for the end between them."""

    def ask(key: jax.Array, search: Search) -> tuple[Point, Search]:
        search = sample(recipe, key, search)
        return search.pending, search

    def tell(search: Search, values: jax.Array, constraints: jax.Array) -> Search:
        rank, selection = recipe.selection.rank(search.selection, values, constraints)
        generation = best_of(search.pending, values, constraints)
        before, incumbent = search.incumbent, better_of(search.incumbent, generation)
        search = update(recipe, search, rank)
        normal, rates = search.gaussian, recipe.rates
        collapsed = normal is not None and rates is not None and gaussian.has_collapsed(rates, normal)
        progress = stopping.update(search.progress, before, incumbent, generation, collapsed)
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
    """The same algorithm, whose very first sample is the starting point itself."""

    def ask(key: jax.Array, search: Search) -> tuple[Point, Search]:
        _, search = inner.ask(key, search)
        is_fresh = (search.incumbent.value == jnp.inf) & (search.progress.idle + search.progress.lead == 0)
        is_start = (is_fresh & (np.arange(inner.population_size) == 0))[:, None]
        pending = jax.tree.map(
            lambda start, samples: jnp.where(is_start, start[None], samples),
            search.incumbent.point,
            search.pending,
        )
        return pending, search.replace(pending=pending, normals=jnp.where(is_start, 0.0, search.normals))

    return inner._replace(ask=ask)


def init(recipe: Recipe, key: jax.Array, start: Start) -> Search:
    """The distributions of `start`, with nothing evaluated."""
    layout, size = recipe.layout, recipe.population_size
    mean, deviation, frame = _encoded_start(recipe, key, start)
    mean = jnp.concatenate([mean, start.z])
    # However narrow the start, the margin must be able to stretch it to a step without overflow.
    deviation = jnp.concatenate([deviation, jnp.maximum(start.z_deviation, 1e-12)])
    least = narrowest(recipe)
    tiny = jnp.finfo(mean.dtype).tiny
    deviation = jnp.clip(deviation, tiny if least is None else jnp.maximum(least, tiny), widest(recipe))
    incumbent = no_incumbent(layout, start, recipe.selection.n_constraints)
    categories = None
    if layout.n_categorical:
        categories = categorical.init(layout.sizes, recipe.category_margin, start.probabilities)
    normal = gaussian.init(mean, deviation, diagonal=recipe.diagonal) if mean.size else None
    rates: Any = learning_rates.init(normal) if normal is not None and recipe.adapts_rates else None
    if normal is not None and recipe.blocks:
        normal = branching.with_own_steps(normal)
        rates = rates and tuple(
            learning_rates.init(branching.part_of(normal, b.coordinates)) for b in recipe.blocks
        )
    return Search(
        gaussian=normal,
        frame=frame,
        margin=integer.init(start.z) if layout.n_integer else None,
        categories=categories,
        selection=recipe.selection.init(),
        normals=jnp.zeros((size, mean.size), jnp.float32),
        pending=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, leaf.size)), incumbent.point),
        incumbent=incumbent,
        progress=stopping.init(),
        inbox=injection.empty(recipe, mean.size),
        rates=rates,
    )


def _encoded_start(recipe: Recipe, key: jax.Array, start: Start) -> tuple[jax.Array, jax.Array, Frame]:
    """The encoding's mean, deviation and frame. Under `min_sigma` the bounds get narrow shoulders."""
    mean, deviation, frame = recipe.encoding.init(key, start)
    if recipe.least_deviations is None:
        return mean, deviation, frame
    least = jnp.asarray(recipe.least_deviations.x, float_dtype())
    narrow = jnp.minimum(start.x_deviation, jnp.where(least > 0, _START_FOR_SHOULDERS * least, jnp.inf))
    narrow_mean, _, narrow_frame = recipe.encoding.init(key, start._replace(x_deviation=narrow))
    return narrow_mean, deviation, narrow_frame


def should_stop(recipe: Recipe, search: Search) -> jax.Array:
    """Whether the search has settled, has stagnated, or is running off to infinity.

    Under `min_sigma` only the last ends it, since the optimum may yet move.
    """
    rates = [jnp.min(recipe.category_margin)] if search.categories is not None else []
    rates += [jnp.asarray(recipe.integer_margin) / 2] if search.margin is not None else []
    rarest = jnp.stack(rates).min() if rates else None
    wait = stopping.patience(search.normals.shape[1], recipe.population_size, rarest)
    has_settled = stopping.is_over(search.progress, wait)
    least = narrowest(recipe)
    is_over = has_settled if least is None else has_settled & ~(least > 0).any()
    if search.gaussian is None:
        return is_over
    has_diverged = search.gaussian.step_size.max() > _largest_step() / 2
    return is_over | has_diverged


def diagnostics(search: Search) -> dict[str, jax.Array]:
    """The step size, the axis lengths, the category probabilities and the integers' mutation rates."""
    found = {}
    if search.gaussian is not None:
        found["step_size"] = (search.gaussian.step_size * search.gaussian.scale).max()
        found["axis_lengths"] = gaussian.axis_lengths(search.gaussian)
    if search.categories is not None:
        found["probabilities"] = search.categories.probabilities
    if search.margin is not None:
        found["mutation_rates"] = search.margin.mutation_rate
    return found


def draw_normals(key: jax.Array, search: Search) -> Search:
    """New standard normal numbers for the Gaussian."""
    shape = search.normals.shape
    return search.replace(normals=random.normal_float32(random.bits(key, math.prod(shape))).reshape(shape))


def draw_uniforms(key: jax.Array, search: Search) -> jax.Array:
    """A uniform number for each categorical variable of each sample."""
    shape = search.pending.c.shape
    return arrays.stored(random.uniform(random.bits(key, math.prod(shape), stream=1))).reshape(shape)


def normals_of(search: Search) -> jax.Array:
    """z, in the float dtype."""
    z = search.normals
    return z if z.dtype == float_dtype() else arrays.stored(z.astype(float_dtype()))


def decoded(recipe: Recipe, search: Search, v: jax.Array, c: jax.Array) -> jax.Array:
    """The continuous variables of a population, from the encoding's coordinates."""
    return jax.vmap(recipe.encoding.decode, (None, 0, 0))(search.frame, v, c)


def adapted(recipe: Recipe, search: Search, z: jax.Array, rank: jax.Array) -> Search:
    """The search after a generation of CMA-ES, with its Gaussian kept within the space and the floats."""
    assert search.gaussian is not None and recipe.rates is not None
    is_folded_directly = (
        search.frame.shoulder is not None and recipe.encoding.size == recipe.layout.n_continuous
    )
    if recipe.adapts_rates and is_folded_directly:
        z = _reflected(recipe, search, z)
    if recipe.blocks:
        return _with_blocks_adapted(recipe, search, z, rank)
    limits = _Limits(narrowest(recipe), widest(recipe))
    normal, learned = _generation(recipe.rates, limits, search.gaussian, search.rates, z, rank)
    return search.replace(gaussian=normal, rates=learned)


def _reflected(recipe: Recipe, search: Search, z: jax.Array) -> jax.Array:
    """The z of the same points, with those far beyond a bound taken back to its near side.

    An optimum near a bound has a mirror image beyond it. A wide Gaussian between the two is drawn equally to
    both, and under adapted rates, which take that for noise, it would stay there for good.
    """
    normal, shoulder, reals = search.gaussian, search.frame.shoulder, recipe.layout.reals
    assert normal is not None and shoulder is not None
    v = (normal.mean[None] + gaussian.steps(normal, z))[:, : shoulder.size]
    depth = _REFLECTED_DEPTH * shoulder
    is_beyond = (v < (reals.low - depth)[None]) | (v > (reals.high + depth)[None])
    images = jax.vmap(lambda one: unfold(reals, shoulder, fold(reals, shoulder, one)))(v)
    moves = jnp.pad(jnp.where(is_beyond, images - v, 0.0), ((0, 0), (0, z.shape[1] - shoulder.size)))
    return z + gaussian.whiten_tail(normal, moves)


def _with_blocks_adapted(recipe: Recipe, search: Search, z: jax.Array, rank: jax.Array) -> Search:
    """The same for each block of a Choice, from the samples that took its branch."""
    assert search.gaussian is not None
    before = search.gaussian
    limits = _Limits(narrowest(recipe), jnp.asarray(widest(recipe), z.dtype))
    ranks, counts = branching.ranks_within(recipe.layout, search.pending.c, rank)

    def adapted_block(rates: gaussian.Rates, branch: Any, own: Any, learned: Any) -> Any:
        old = branching.part_of(before, own), learned
        own_limits = jax.tree.map(operator.itemgetter(own), limits)
        new = _generation(rates, own_limits, *old, z[:, own], ranks[:, branch], counts[:, branch])
        return select(counts[:, branch].any(), new, old)

    normal = before
    all_learned = list(search.rates or [None] * len(recipe.blocks))
    for indices in branching.indices_by_size(recipe.blocks):
        blocks = [recipe.blocks[index] for index in indices]
        branches = np.array([block.branch for block in blocks], np.int32)
        coordinates = np.array([block.coordinates for block in blocks], np.int32)
        learned = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(all_learned[index] for index in indices))
        adapt = jax.vmap(functools.partial(adapted_block, blocks[0].rates))
        parts, later = adapt(branches, coordinates, learned)
        normal = branching.with_parts(normal, coordinates, parts)
        for row, index in enumerate(indices):
            all_learned[index] = jax.tree.map(operator.itemgetter(row), later)
    return search.replace(gaussian=normal, rates=search.rates and tuple(all_learned))


def _generation(
    rates: gaussian.Rates, limits: _Limits, old: gaussian.Gaussian, learned: Any, *samples: jax.Array
) -> tuple[gaussian.Gaussian, Any]:
    new = gaussian.update(rates, old, *samples)
    if learned is not None:
        new, learned = learning_rates.damped(learned, old, new)
    wide_enough = new if limits.narrowest is None else gaussian.widened(new, limits.narrowest)
    return confined(rates, limits.widest, wide_enough), learned


def confined(rates: gaussian.Rates, widths: Any, normal: gaussian.Gaussian) -> gaussian.Gaussian:
    """The Gaussian with deviations of at most `widths`, and within what the floats can hold."""
    return gaussian.confine(rates, normal, jnp.minimum(widths, _largest_step() * normal.scale))


def centre(recipe: Recipe, search: Search) -> Point:
    """The mean as a point, with the most likely categories."""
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


def narrowest(recipe: Recipe) -> jax.Array | None:
    """The least deviation of each of the Gaussian's coordinates, or None without `min_sigma`.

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


def widest(recipe: Recipe) -> Any:
    """The greatest deviation of each of the Gaussian's coordinates."""
    first, last = recipe.layout.grids.extent
    xp = arrays.module_of(recipe.encoding.widest, last)
    widths = xp.append(recipe.encoding.widest, last - first)
    return xp.minimum(widths, float(np.finfo(float_dtype()).max) / 1e3)


def _largest_step() -> float:
    """A search that has grown to this multiple of its starting deviation has diverged."""
    return 1e12 if float_dtype() == np.float32 else 1e30
