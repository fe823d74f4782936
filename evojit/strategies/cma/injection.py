"""How an evolution strategy learns from points that it did not just sample (Hansen, arXiv 1110.4181).

Told points gather in an *inbox*, and each lambda of them make a generation. A point with the coordinates v
enters that generation with the normals

    z = L^-1 A^-1 (v - m) / sigma,    shortened to a length of at most  c_y = sqrt(n) + 2 n / (n + 2),

so a point from far away pulls no harder than a sample could. A pending sample keeps its whole step, so a
population that is told one by one has the effect of a plain tell. A new best point from elsewhere does not
wait for its generation. It moves the means at once, by the weight w_1 that the best sample has.
"""

import functools
import math
from collections.abc import Callable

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
from evojit.strategies.cma.records import CmaRecipe, CmaSearch, InjectionInbox
from evojit.strategies.incumbent import best_of, is_ahead

# A logarithm or a weight that has been to the user and back may differ from its sample by so many roundings.
_ROUNDINGS = 8
_FARTHEST = 1e9  # in deviations; a longer step in one coordinate could overflow before it is shortened

Tell = Callable[[CmaSearch, jax.Array, jax.Array], CmaSearch]


def empty_inbox(recipe: CmaRecipe, n: int) -> InjectionInbox:
    """Return an empty inbox for a Gaussian of n coordinates."""
    n_columns = n + 1 + recipe.layout.n_categorical + 1 + recipe.selection.n_constraints
    rows = jnp.zeros((recipe.population_size, n_columns), float_dtype())
    return InjectionInbox(rows, size=jnp.zeros((), jnp.int32))


def learn(
    recipe: CmaRecipe, tell: Tell, search: CmaSearch, point: Point, value: jax.Array, constraints: jax.Array
) -> CmaSearch:
    """Put one evaluated point into the inbox, and `tell` the inbox as a generation once it is full."""
    old_normals = search.normals
    longest_step = _longest_step(old_normals.shape[1])
    point = recipe.layout.canonical(point)
    is_match = _matches_pending(recipe, search, point)

    # The point goes with a pending sample: one that it matches, or else the one in its row of the inbox.
    is_next_row = jnp.arange(recipe.population_size, dtype=jnp.int32) == search.inbox.size
    preference = 2 * is_match.astype(jnp.int32) + is_next_row.astype(jnp.int32)
    member = jax.lax.argmax(preference, 0, jnp.int32)
    samples = _pending_coordinates(search)
    v = jnp.where(is_match.any(), samples[member], _coordinates(recipe, search, point, samples[member]))
    sample_length = jnp.linalg.norm(old_normals[member]).astype(v.dtype)
    allowed_length = jnp.maximum(longest_step, jnp.where(is_match.any(), sample_length, 0.0))

    row = jnp.concatenate([v, allowed_length[None], point.c.astype(v.dtype), value[None], constraints])
    rows = jnp.where(is_next_row[:, None], row[None], search.inbox.rows)
    search = search.replace(inbox=InjectionInbox(rows, search.inbox.size + 1))
    search, is_best = _with_incumbent_updated(search, point, value, constraints)

    is_full = search.inbox.size == recipe.population_size
    should_move_at_once = is_best & ~is_match.any() & ~is_full
    search = select(should_move_at_once, _moved_towards(recipe, search, v, point.c), search)
    search = update_if(is_full, functools.partial(_tell_inbox, recipe, tell), search)

    # The pending samples can still be told. If the Gaussian has moved, they need its normals for that.
    new_normals = _normals_for(search, samples, jnp.full(len(samples), longest_step, v.dtype))
    return search.replace(normals=jnp.where(is_full | should_move_at_once, new_normals, old_normals))


def redirect(recipe: CmaRecipe, search: CmaSearch, member: jax.Array, new: Replacement) -> CmaSearch:
    """Return the search with another point in place of one pending sample. Its step is shortened to c_y."""
    v = _coordinates(recipe, search, new.point, _pending_coordinates(search)[member])
    z = _shortened_normals_for(search, v)
    normals, pending = with_member((search.normals, search.pending), member, (z, new.point))
    return search.replace(normals=normals, pending=pending)


def _matches_pending(recipe: CmaRecipe, search: CmaSearch, point: Point) -> jax.Array:
    """Return, for each pending sample, whether it is this point. The point must be in canonical form."""
    layout = recipe.layout
    pending = jax.vmap(layout.canonical)(search.pending)
    magnitude = jnp.where(layout.reals_are_log | layout.is_weight, 1 + jnp.abs(point.x), 0.0)
    tolerance = _ROUNDINGS * epsilon() * magnitude
    has_same_reals = (jnp.abs(pending.x - point.x[None]) <= tolerance[None]).all(1)
    return has_same_reals & (pending.z == point.z[None]).all(1) & (pending.c == point.c[None]).all(1)


def _with_incumbent_updated(
    search: CmaSearch, point: Point, value: jax.Array, constraints: jax.Array
) -> tuple[CmaSearch, jax.Array]:
    """Count the point for the incumbent, and return the search and whether the point is the new best.

    An improvement by more than rounding also restarts the test for convergence.
    """
    told = best_of(jax.tree.map(lambda leaf: leaf[None], point), value[None], constraints[None])
    is_best = is_ahead(told, search.incumbent)
    incumbent = select(is_best, told, search.incumbent)
    is_progress = stopping.has_improved(search.incumbent, told) & is_best
    progress = select(is_progress, stopping.init(), search.progress)
    return search.replace(incumbent=incumbent, progress=progress), is_best


def _tell_inbox(recipe: CmaRecipe, tell: Tell, search: CmaSearch) -> CmaSearch:
    """Tell the full inbox as one generation, and empty it. The pending points stay as they were."""
    n = search.normals.shape[1]
    splits = [n, n + 1, n + 1 + recipe.layout.n_categorical]
    v, allowed_lengths, c, outputs = jnp.split(search.inbox.rows, splits, axis=1)
    # Of `pending` an update reads only the categories, and `incumbent` has seen these points already.
    pending = search.pending._replace(c=c.astype(jnp.int32))
    as_asked = search.replace(normals=_normals_for(search, v, allowed_lengths[:, 0]), pending=pending)
    values, constraints = outputs[:, 0], outputs[:, 1:]
    return tell(as_asked, values, constraints).replace(
        pending=search.pending,
        incumbent=search.incumbent,
        inbox=search.inbox._replace(size=jnp.zeros_like(search.inbox.size)),
    )


def _moved_towards(recipe: CmaRecipe, search: CmaSearch, v: jax.Array, c: jax.Array) -> CmaSearch:
    """Move the mean towards the coordinates v and the probabilities towards c, by the best weight w_1."""
    layout = recipe.layout
    weight = float(gaussian.selection_weights(recipe.population_size)[0])
    if search.gaussian is not None:
        z = _shortened_normals_for(search, v)
        step = gaussian.steps(search.gaussian, z.astype(v.dtype)) * _stretch(search)
        search = search.replace(gaussian=search.gaussian.replace(mean=search.gaussian.mean + weight * step))
    if search.categories is not None:
        # The probabilities move by less than the mean, as they do in a generation.
        rate = weight / math.sqrt((layout.sizes - 1).sum() + 1)
        rate_by_variable = jnp.reshape(layout.where_active(c, rate, 0.0, "c"), (-1, 1))
        q = search.categories.probabilities
        q += rate_by_variable * (jax.nn.one_hot(c, q.shape[1], dtype=q.dtype) - q)
        q = categorical.keep_margin(layout.sizes, recipe.category_margin, q)
        search = search.replace(categories=search.categories.replace(probabilities=q))
    return search


def _coordinates(recipe: CmaRecipe, search: CmaSearch, point: Point, sample: jax.Array) -> jax.Array:
    """Return the coordinates v of a point. What the point leaves open is taken from a sample's coordinates.

    For example, an integer says nothing of the place between its two thresholds. Taking the mean's place
    there would be a step of zero, which makes the step size shrink without cause.
    """
    split = recipe.encoding.size
    grids = recipe.layout.grids
    index = point.z.astype(sample.dtype)
    has_same_integer = grids.nearest(sample[split:]) == index
    of_integers = jnp.where(has_same_integer, sample[split:], grids.position(index))

    encode = functools.partial(recipe.encoding.encode, search.frame, point.x, point.c)
    near = sample[:split]
    if recipe.adapts_learning_rates and search.gaussian is not None:
        # A bounded real has an image on each side of a fold, and gets the one on the side of `near`. The
        # farther the real is from the mean, the likelier the mean's side should be. If the sample alone
        # decided, a slow mean would rest on the fold for good.
        mean = search.gaussian.mean[:split]
        deviation = gaussian.deviations(search.gaussian)[:split]
        offset = near - mean
        distance = (encode(mean) - mean) / deviation  # from the mean to the real's nearest image
        near = mean + offset / (1 + 2 * distance**2)
    v = jnp.concatenate([encode(near), of_integers])
    if not recipe.blocks:
        return v

    # An inactive variable takes no step.
    assert recipe.layout.branches is not None and search.gaussian is not None
    branch_of_coordinate = np.zeros(v.size, np.int32)
    for block in recipe.blocks:
        branch_of_coordinate[block.coordinates] = block.branch
    is_active = recipe.layout.branches.taken(point.c)[branch_of_coordinate]
    return jnp.where(is_active, v, search.gaussian.mean)


def _pending_coordinates(search: CmaSearch) -> jax.Array:
    """Return v = m + sigma A L z for the pending samples."""
    z = search.normals.astype(float_dtype())
    if search.gaussian is None:
        return z  # It has no columns.
    return search.gaussian.mean[None] + gaussian.steps(search.gaussian, z) * _stretch(search)[None]


def _normals_for(search: CmaSearch, v: jax.Array, allowed_lengths: jax.Array) -> jax.Array:
    """Return z = L^-1 A^-1 (v - m) / sigma for each row of v, shortened to its allowed length."""
    if search.gaussian is None:
        return v.astype(jnp.float32)  # It has no columns.
    moves = (v - search.gaussian.mean[None]) / _stretch(search)[None]
    reach = _FARTHEST * gaussian.deviations(search.gaussian)[None]
    moves /= jnp.maximum(jnp.max(jnp.abs(moves) / reach, axis=1, keepdims=True), 1.0)
    z = jnp.nan_to_num(gaussian.whiten_tail(search.gaussian, moves), posinf=0.0, neginf=0.0)
    shortening = jnp.minimum(allowed_lengths / jnp.maximum(jnp.linalg.norm(z, axis=1), tiny()), 1.0)
    return (z * shortening[:, None]).astype(jnp.float32)


def _shortened_normals_for(search: CmaSearch, v: jax.Array) -> jax.Array:
    """Return the normals that lead to one point from elsewhere, shortened to c_y."""
    return _normals_for(search, v[None], jnp.full(1, _longest_step(v.size), v.dtype))[0]


def _stretch(search: CmaSearch) -> jax.Array:
    """Return the diagonal of A, which is 1 for every coordinate that is not an integer's."""
    stretch = jnp.zeros(0, float_dtype()) if search.margin is None else search.margin.stretch
    return jnp.pad(stretch, (search.normals.shape[1] - stretch.size, 0), constant_values=1.0)


def _longest_step(n: int) -> float:
    """Return c_y = sqrt(n) + 2 n / (n + 2), a length that a sample's normals seldom exceed."""
    return math.sqrt(n) + 2 * n / (n + 2)
