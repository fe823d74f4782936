"""The generation that CatCMA, CatCMAwM and ICatCMA share.

Sample a Gaussian times independent categorical distributions, rank the samples, and update both from that
one ranking. A `Recipe` says which parts take part; a part whose variables the space lacks is None.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike

from evojit.distributions import arrays, categorical, gaussian, integer, random, ranking
from evojit.space import Layout, Point, Start, float_dtype
from evojit.strategies import stopping
from evojit.strategies.base import Kernel
from evojit.strategies.encoding import Encoding, Frame
from evojit.strategies.incumbent import Incumbent, best_of, better_of, no_incumbent
from evojit.strategies.selection import Selection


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


def kernel(name: str, recipe: Recipe) -> Kernel:
    """The functions below, bound to a recipe."""
    return Kernel(
        name,
        recipe.layout,
        recipe.population_size,
        recipe.selection.n_constraints,
        init=lambda key, start: init(recipe, key, start),
        ask=lambda key, search: ask(recipe, key, search),
        tell=lambda search, values, constraints: tell(recipe, search, values, constraints),
        best=lambda search: search.incumbent,
        should_stop=lambda search: should_stop(recipe, search),
        diagnostics=diagnostics,
        recategorise=lambda search, c: search.replace(pending=search.pending._replace(c=c)),
    )


def init(recipe: Recipe, key: jax.Array, start: Start) -> Search:
    """The distributions of `start`, with nothing evaluated."""
    layout, size = recipe.layout, recipe.population_size
    mean, deviation, frame = recipe.encoding.init(key, start)
    mean = jnp.concatenate([mean, start.z])
    # However narrow the start, the margin must be able to stretch it to a step without overflow.
    deviation = jnp.concatenate([deviation, jnp.maximum(start.z_deviation, 1e-12)])
    deviation = jnp.clip(deviation, jnp.finfo(mean.dtype).tiny, _widest(recipe))
    incumbent = no_incumbent(layout, start, recipe.selection.n_constraints)
    categories = None
    if layout.n_categorical:
        categories = categorical.init(layout.sizes, recipe.category_margin, start.probabilities)
    return Search(
        gaussian=gaussian.init(mean, deviation, diagonal=recipe.diagonal) if mean.size else None,
        frame=frame,
        margin=integer.init(start.z) if layout.n_integer else None,
        categories=categories,
        selection=recipe.selection.init(),
        normals=jnp.zeros((size, mean.size), jnp.float32),
        pending=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, leaf.size)), incumbent.point),
        incumbent=incumbent,
        progress=stopping.init(),
    )


def ask(
    recipe: Recipe, key: jax.Array, search: Search, shared: jax.Array | None = None
) -> tuple[Point, Search]:
    """Draw a population. Where `shared` is true, all of it takes one uniform draw of the categories."""
    layout, (size, n) = recipe.layout, search.normals.shape
    normals = random.normal_float32(random.bits(key, size * n)).reshape(size, n)
    x, z, c = search.pending
    if search.categories is not None:
        uniform = arrays.stored(random.uniform(random.bits(key, c.size, stream=1))).reshape(c.shape)
        c = categorical.sample(layout.sizes, search.categories.probabilities, uniform)
        if shared is not None:
            c = jnp.where(shared, (uniform[:1] * layout.sizes[None].astype(np.float32)).astype(jnp.int32), c)
    if search.gaussian is not None:
        v, positions = _samples(recipe, search, _widened(normals))
        x = jax.vmap(recipe.encoding.decode, (None, 0, 0))(search.frame, v, c)
        z = jax.vmap(layout.grids.nearest)(positions).astype(layout.index_dtype)
    points = Point(x, z, c)
    return points, search.replace(normals=normals, pending=points)


def tell(recipe: Recipe, search: Search, values: jax.Array, constraints: jax.Array) -> Search:
    """Update every part from the ranks of the pending samples."""
    rank, selection = recipe.selection.rank(search.selection, values, constraints)
    normal, margin = _update_numbers(recipe, search, rank)
    generation = best_of(search.pending, values, constraints)
    incumbent = better_of(search.incumbent, generation)
    collapsed = (
        normal is not None and recipe.rates is not None and gaussian.has_collapsed(recipe.rates, normal)
    )
    return search.replace(
        gaussian=normal,
        margin=margin,
        categories=_update_categories(recipe, search, rank),
        selection=selection,
        incumbent=incumbent,
        progress=stopping.update(search.progress, search.incumbent, incumbent, generation, collapsed),
    )


def should_stop(recipe: Recipe, search: Search) -> jax.Array:
    """Whether the search has settled, has stagnated, or is running off to infinity."""
    rates = [jnp.min(recipe.category_margin)] if search.categories is not None else []
    rates += [jnp.asarray(recipe.integer_margin) / 2] if search.margin is not None else []
    rarest = jnp.stack(rates).min() if rates else None
    wait = stopping.patience(search.normals.shape[1], recipe.population_size, rarest)
    is_over = stopping.is_over(search.progress, wait)
    return is_over if search.gaussian is None else is_over | (search.gaussian.step_size > _largest_step() / 2)


def diagnostics(search: Search) -> dict[str, jax.Array]:
    """The step size, the axis lengths, the category probabilities and the integers' mutation rates."""
    found = {}
    if search.gaussian is not None:
        found["step_size"] = search.gaussian.step_size * search.gaussian.scale.max()
        found["axis_lengths"] = gaussian.axis_lengths(search.gaussian)
    if search.categories is not None:
        found["probabilities"] = search.categories.probabilities
    if search.margin is not None:
        found["mutation_rates"] = search.margin.mutation_rate
    return found


def _widened(normals: jax.Array) -> jax.Array:
    return normals if normals.dtype == float_dtype() else arrays.stored(normals.astype(float_dtype()))


def _samples(recipe: Recipe, search: Search, normals: jax.Array) -> tuple[jax.Array, jax.Array]:
    """v = m + sigma A y, split into the encoding's coordinates and the integers' positions."""
    assert search.gaussian is not None
    steps, split = gaussian.steps(search.gaussian, normals), recipe.encoding.size
    if search.margin is not None:
        steps *= jnp.pad(search.margin.stretch, (split, 0), constant_values=1.0)[None]
    v = search.gaussian.mean[None] + steps
    return v[:, :split], arrays.stored(v[:, split:])


def _update_numbers(
    recipe: Recipe, search: Search, rank: jax.Array
) -> tuple[gaussian.Gaussian | None, integer.Margin | None]:
    normal, margin, rates = search.gaussian, search.margin, recipe.rates
    if normal is None or rates is None:
        return None, None
    grids, split, normals = recipe.layout.grids, recipe.encoding.size, _widened(search.normals)
    if margin is not None:
        _, positions = _samples(recipe, search, normals)
        moves, success = integer.centre(
            grids, normal.mean[split:], positions, rank < recipe.population_size // 2
        )
        if recipe.centering:
            normals += jnp.pad(
                gaussian.whiten_tail(normal, moves / margin.stretch[None]), ((0, 0), (split, 0))
            )

    normal = gaussian.update(rates, normal, normals, rank)
    normal = gaussian.confine(rates, normal, jnp.minimum(_widest(recipe), _largest_step() * normal.scale))

    if margin is not None:
        success |= not recipe.mutation_caps
        deviation = gaussian.deviations(normal)[split:]
        mean, margin = integer.correct(
            grids, recipe.integer_margin, margin, normal.mean[split:], deviation, success
        )
        normal = normal.replace(mean=jnp.concatenate([normal.mean[:split], mean]))
    return normal, margin


def _update_categories(recipe: Recipe, search: Search, rank: jax.Array) -> categorical.Categories | None:
    if search.categories is None:
        return None
    weights = ranking.by_rank(ranking.selection_weights(recipe.population_size), rank)
    gradient = categorical.natural_gradient(search.categories.probabilities, search.pending.c, weights)
    update = categorical.update if recipe.adaptive_categories else categorical.update_at_fixed_rate
    return update(recipe.layout.sizes, recipe.category_margin, search.categories, gradient)


def _widest(recipe: Recipe) -> np.ndarray:
    first, last = recipe.layout.grids.extent
    return np.minimum(
        np.append(recipe.encoding.widest, last - first), float(np.finfo(float_dtype()).max) / 1e3
    )


def _largest_step() -> float:
    """A search that has grown to this multiple of its starting deviation has diverged."""
    return 1e12 if float_dtype() == np.float32 else 1e30
