"""How an evolution strategy learns from points that it did not just sample (Hansen, arXiv 1110.4181).

Told points gather in an inbox, and each lambda of them make a generation. A point v enters it with the step

    z = L^-1 (v - m) / sigma,    shortened to at most  c_y = sqrt(n) + 2 n / (n + 2),

so one from far away pulls no harder than a sample could. A point of the last ask keeps its whole step: told
in this way, a population has the effect of a plain tell. A new best point from elsewhere does not wait for
its generation. It moves the means at once, by the weight w_1 that the best sample has.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.batching import select, update_if
from evojit._jax.precision import epsilon, float_dtype, tiny
from evojit.distributions import categorical, gaussian
from evojit.space import Point
from evojit.space.rules import Replacement
from evojit.strategies.base import with_member
from evojit.strategies.cma import stopping
from evojit.strategies.incumbent import best_of, is_ahead

if TYPE_CHECKING:
    from evojit.strategies.cma.family import Recipe, Search

_ROUNDINGS = 8  # by which a logarithm or a weight may differ from a sample's, once it has been to the user
_FARTHEST = 1e9  # deviations; a longer step in one coordinate could overflow before it is shortened


class Inbox(NamedTuple):
    """The points told since the last such generation."""

    rows: jax.Array  # (population, columns): v, the longest step allowed, the categories, f, and each g
    size: jax.Array


def empty(recipe: "Recipe", n: int) -> Inbox:
    """An inbox for a Gaussian of n coordinates."""
    columns = n + 2 + recipe.layout.n_categorical + recipe.selection.n_constraints
    return Inbox(jnp.zeros((recipe.population_size, columns), float_dtype()), jnp.zeros((), jnp.int32))


def learn(
    recipe: "Recipe",
    tell: Callable[["Search", jax.Array, jax.Array], "Search"],
    search: "Search",
    point: Point,
    value: jax.Array,
    constraints: jax.Array,
) -> "Search":
    """Take in one point, and `tell` the inbox as a generation once it is full."""
    before, inbox, n = search, search.inbox, search.normals.shape[1]
    layout = recipe.layout
    point, pending = layout.canonical(point), jax.vmap(layout.canonical)(search.pending)
    rounding = (
        _ROUNDINGS * epsilon() * jnp.where(layout.reals_are_log | layout.is_weight, 1 + jnp.abs(point.x), 0.0)
    )
    is_same = jnp.abs(pending.x - point.x[None]) <= rounding[None]
    is_own = is_same.all(1) & (pending.z == point.z[None]).all(1)
    is_own &= (pending.c == point.c[None]).all(1)
    is_next = jnp.arange(recipe.population_size, dtype=jnp.int32) == inbox.size
    sample = jax.lax.argmax(2 * is_own.astype(jnp.int32) + is_next.astype(jnp.int32), 0, jnp.int32)

    samples = _samples(search)
    v = jnp.where(is_own.any(), samples[sample], _coordinates(recipe, search, point, samples[sample]))
    own_length = jnp.linalg.norm(search.normals[sample]).astype(v.dtype)
    longest = jnp.maximum(_longest_step(n), jnp.where(is_own.any(), own_length, 0.0))
    row = jnp.concatenate([v, longest[None], point.c.astype(v.dtype), value[None], constraints])
    search = search.replace(inbox=Inbox(jnp.where(is_next[:, None], row[None], inbox.rows), inbox.size + 1))

    told = best_of(jax.tree.map(lambda leaf: leaf[None], point), value[None], constraints[None])
    is_record = is_ahead(told, search.incumbent)
    search = search.replace(
        incumbent=select(is_record, told, search.incumbent),
        progress=select(
            stopping.has_improved(search.incumbent, told) & is_record, stopping.init(), search.progress
        ),
    )
    is_full = search.inbox.size == recipe.population_size
    is_news = is_record & ~is_own.any() & ~is_full
    search = select(is_news, _moved_towards(recipe, search, v, point.c), search)
    search = update_if(is_full, lambda full: _generation(recipe, tell, full), search)
    # The samples of the last ask can still be told, as steps of the distribution that it is now.
    normals = _steps_to(search, samples, jnp.full(len(samples), _longest_step(n), v.dtype))
    return search.replace(normals=jnp.where(is_full | is_news, normals, before.normals))


def redirect(recipe: "Recipe", search: "Search", member: jax.Array, new: Replacement) -> "Search":
    """The search with another point for one sample of the last ask. Its step is shortened likewise."""
    v = _coordinates(recipe, search, new.point, _samples(search)[member])
    z = _step_to(search, v)
    normals, pending = with_member((search.normals, search.pending), member, (z, new.point))
    return search.replace(normals=normals, pending=pending)


def _generation(recipe: "Recipe", tell: Callable[..., "Search"], search: "Search") -> "Search":
    n, n_categorical = search.normals.shape[1], recipe.layout.n_categorical
    v, longest, c, outputs = jnp.split(search.inbox.rows, [n, n + 1, n + 1 + n_categorical], axis=1)
    # Of `pending` an update reads the categories alone, and `incumbent` has seen these points already.
    pending = search.pending._replace(c=c.astype(jnp.int32))
    staged = search.replace(normals=_steps_to(search, v, longest[:, 0]), pending=pending)
    return tell(staged, outputs[:, 0], outputs[:, 1:]).replace(
        pending=search.pending,
        incumbent=search.incumbent,
        inbox=search.inbox._replace(size=jnp.zeros_like(search.inbox.size)),
    )


def _moved_towards(recipe: "Recipe", search: "Search", v: jax.Array, c: jax.Array) -> "Search":
    weight = float(gaussian.selection_weights(recipe.population_size)[0])
    if search.gaussian is not None:
        z = _step_to(search, v)
        step = gaussian.steps(search.gaussian, z.astype(v.dtype)) * _stretch(search)
        search = search.replace(gaussian=search.gaussian.replace(mean=search.gaussian.mean + weight * step))
    if search.categories is not None:
        # Categories move by less, as they do in a generation.
        q, rate = search.categories.probabilities, weight / math.sqrt((recipe.layout.sizes - 1).sum() + 1)
        rates = jnp.reshape(recipe.layout.where_active(c, rate, 0.0, "c"), (-1, 1))
        q += rates * (jax.nn.one_hot(c, q.shape[1], dtype=q.dtype) - q)
        q = categorical.keep_margin(recipe.layout.sizes, recipe.category_margin, q)
        search = search.replace(categories=search.categories.replace(probabilities=q))
    return search


def _coordinates(recipe: "Recipe", search: "Search", point: Point, sample: jax.Array) -> jax.Array:
    """A point as coordinates of the Gaussian. What it leaves open is taken from a sample.

    An integer says nothing of the place between its thresholds. The mean's place there would be a step of
    zero, which makes the step size shrink without cause.
    """
    split, grids, index = recipe.encoding.size, recipe.layout.grids, point.z.astype(sample.dtype)
    within = jnp.where(grids.nearest(sample[split:]) == index, sample[split:], grids.position(index))
    encode, near = functools.partial(recipe.encoding.encode, search.frame, point.x, point.c), sample[:split]
    if recipe.adapts_rates and search.gaussian is not None:
        # A real goes to the side of a bound's mirror that `near` is on. The farther off it is, the likelier
        # is the mean's side. By the sample alone, a slow mean would rest on the mirror for good.
        mean, deviation = search.gaussian.mean[:split], gaussian.deviations(search.gaussian)[:split]
        near = mean + (near - mean) / (1 + 2 * ((encode(mean) - mean) / deviation) ** 2)
    v = jnp.concatenate([encode(near), within])
    if not recipe.blocks:
        return v

    # An inactive variable takes no step.
    assert recipe.layout.branches is not None and search.gaussian is not None
    owners = np.zeros(v.size, np.int32)
    for block in recipe.blocks:
        owners[block.coordinates] = block.branch
    return jnp.where(recipe.layout.branches.taken(point.c)[owners], v, search.gaussian.mean)


def _samples(search: "Search") -> jax.Array:
    """v = m + sigma A L z for the samples of the last ask."""
    z = search.normals.astype(float_dtype())
    if search.gaussian is None:
        return z
    return search.gaussian.mean[None] + gaussian.steps(search.gaussian, z) * _stretch(search)[None]


def _steps_to(search: "Search", v: jax.Array, longest: jax.Array) -> jax.Array:
    """The z that lead to the rows of v, each shortened to its `longest`."""
    if search.gaussian is None:
        return v.astype(jnp.float32)
    moves = (v - search.gaussian.mean[None]) / _stretch(search)[None]
    reach = _FARTHEST * gaussian.deviations(search.gaussian)[None]
    moves /= jnp.maximum(jnp.max(jnp.abs(moves) / reach, axis=1, keepdims=True), 1.0)
    z = jnp.nan_to_num(gaussian.whiten_tail(search.gaussian, moves), posinf=0.0, neginf=0.0)
    shortening = jnp.minimum(longest / jnp.maximum(jnp.linalg.norm(z, axis=1), tiny()), 1.0)
    return (z * shortening[:, None]).astype(jnp.float32)


def _step_to(search: "Search", v: jax.Array) -> jax.Array:
    """The z that leads to one point from elsewhere, shortened to c_y."""
    return _steps_to(search, v[None], jnp.full(1, _longest_step(v.size), v.dtype))[0]


def _stretch(search: "Search") -> jax.Array:
    """A, which is 1 for all but the integers."""
    stretch = jnp.zeros(0, float_dtype()) if search.margin is None else search.margin.stretch
    return jnp.pad(stretch, (search.normals.shape[1] - stretch.size, 0), constant_values=1.0)


def _longest_step(n: int) -> float:
    return math.sqrt(n) + 2 * n / (n + 2)
