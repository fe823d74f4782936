"""CatCMA with Margin (Hamano, Nomura, Saito, Uchida, Shirakawa, arXiv 2504.07884), for integers as well.

It is CatCMA whose Gaussian has a coordinate for each integer variable. The thresholds between an integer's
values lie midway, and Enc rounds a coordinate to its value. A diagonal matrix A stretches those coordinates,
so that each integer keeps changing however small sigma becomes.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from evojit._jax import arrays
from evojit.distributions import categorical, gaussian, integer
from evojit.space import Point, Space
from evojit.strategies.base import Strategy, searchable, to_strategy
from evojit.strategies.cma import branching, catcma, family, settings
from evojit.strategies.cma.records import CmaRecipe, CmaSearch


@settings.cma_factory
def catcmawm(
    space: Space,
    *,
    population_size: int | None = None,
    n_constraints: int = 0,
    margin: ArrayLike | None = None,
    active: bool = True,
    centering: bool = True,
    mutation_caps: bool = True,
    covariance: str = "full",
    constraint_handling: str = "lagrangian",
    adapt_learning_rates: bool = False,
    min_sigma: Any = None,
    rates: Mapping[str, ArrayLike] | None = None,
) -> Strategy:
    """Search reals, integers and categories by CatCMA, with a margin that keeps each integer changing.

    Hamano, Nomura, Saito, Uchida, Shirakawa, "CatCMA with Margin", arXiv 2504.07884.

    Args:
        space: a pytree of variables of any kinds.
        population_size: lambda, the number of points in each ask. By default it is
            4 + floor(3 ln(number of variables)).
        n_constraints: how many constraint values `tell` gets for each candidate.
        margin: alpha, the least probability with which each of the N discrete variables leaves its best
            value. By default it is 1 - 0.73^(1/N). It may be traced.
        active: whether to shrink the covariance in the directions of the worse half of the samples.
        centering: whether a good sample that changed an integer is moved to the centre of its new value
            before the update.
        mutation_caps: whether an integer's mutation rate may rise only after such a good sample. Without
            these caps, the margin is that of the older CMA-ES with Margin.
        covariance, constraint_handling, adapt_learning_rates, min_sigma, rates: as for `catcma`.

    >>> import evojit
    >>> evojit.catcmawm({"x": evojit.Real(0, 1), "depth": evojit.Integer(1, 8)}).population_size
    6
    """
    layout = searchable(space)
    recipe = settings.base_recipe(
        layout,
        family.direct(layout),
        population_size=population_size,
        n_constraints=n_constraints,
        constraint_handling=constraint_handling,
        covariance=covariance,
        active=active,
        min_sigma=min_sigma,
        rates=rates,
    )
    if margin is None:
        margin = categorical.recommended_mutation_rate(max(layout.n_integer + layout.n_categorical, 1))
    alpha = settings.real_setting("margin", margin, 0.0, 0.5)
    recipe = recipe._replace(
        category_margin=settings.spread_over_categories(layout, alpha),
        integer_margin=alpha,
        centres_integers=centering,
        caps_mutation_rates=mutation_caps,
        adapts_learning_rates=adapt_learning_rates,
    )
    name = settings.kernel_name(
        "catcmawm", recipe, active=active, centering=centering, mutation_caps=mutation_caps
    )
    return to_strategy(family.kernel(name, recipe, sample, update))


def sample(recipe: CmaRecipe, key: jax.Array, search: CmaSearch) -> CmaSearch:
    """Draw a population: c_i ~ Cat(q), and v_i = m + sigma A y_i with y_i ~ N(0, C).

    The integers are Enc(v_i).
    """
    if search.margin is None:
        return catcma.sample(recipe, key, search)
    search = family.draw_normals(key, search)
    c = catcma.sample_categories(recipe, key, search)
    v, positions = _stretched_samples(recipe, search)
    integers = jax.vmap(recipe.layout.grids.nearest)(positions).astype(recipe.layout.index_dtype)
    return search.replace(pending=Point(family.decoded(recipe, search, v, c), integers, c))


def update(recipe: CmaRecipe, search: CmaSearch, rank: jax.Array) -> CmaSearch:
    """Update the distributions as CatCMA does, with a step for the integers before and after CMA-ES.

    1. *Centering* moves the better half of the samples within their integer values (`integer.centre`).
    2. CMA-ES updates the Gaussian from the moved samples (`gaussian.update`).
    3. The *margin* corrects m and A, so that each integer keeps changing (`integer.correct`).
    4. ASNG updates the categories (`categorical.update`).
    """
    if search.gaussian is None or search.margin is None:
        return catcma.update(recipe, search, rank)
    split = recipe.encoding.size
    normals = family.normals_of(search)

    _, positions = _stretched_samples(recipe, search)
    ranks, is_counted = _ranks_by_integer(recipe, search, rank)
    mean = search.gaussian.mean[split:]
    is_selected = ranks < recipe.population_size // 2
    moves, has_success = integer.centre(recipe.layout.grids, mean, positions, is_selected)
    if recipe.centres_integers:
        whitened_moves = gaussian.whiten_tail(search.gaussian, moves / search.margin.stretch[None])
        normals += jnp.pad(whitened_moves, ((0, 0), (split, 0)))

    search = family.update_gaussian(recipe, search, normals, rank)
    search = _with_margin_applied(recipe, search, has_success, is_counted)
    return catcma.update_categories(recipe, search, rank)


def _ranks_by_integer(
    recipe: CmaRecipe, search: CmaSearch, rank: jax.Array
) -> tuple[jax.Array, jax.Array | None]:
    """Return the samples' ranks for each integer and, if there is a Choice, whether each is counted.

    A sample that is not counted ranks behind all others.
    """
    plain_ranks = rank[:, None]
    if not recipe.blocks:
        return plain_ranks, None
    ranks, is_counted = branching.ranks_for(recipe.layout, search.pending.c, rank, "z")
    return jnp.where(is_counted, ranks, recipe.population_size), is_counted


def _with_margin_applied(
    recipe: CmaRecipe, search: CmaSearch, has_success: jax.Array, is_counted: jax.Array | None
) -> CmaSearch:
    """Correct the integers' means and stretches. An integer for which no sample counted stays as it is."""
    normal = search.gaussian
    assert normal is not None and search.margin is not None
    split = recipe.encoding.size
    least = family.narrowest(recipe)
    may_rise = has_success | (not recipe.caps_mutation_rates)
    if least is not None:  # A cap on the mutation rate would undo `min_sigma`.
        may_rise |= least[split:] > 0

    deviation = gaussian.deviations(normal)[split:]
    mean, margin = integer.correct(
        recipe.layout.grids, recipe.integer_margin, search.margin, normal.mean[split:], deviation, may_rise
    )
    if least is not None:
        margin = margin.replace(stretch=jnp.maximum(margin.stretch, least[split:] / deviation))
    if is_counted is not None:
        uncorrected = normal.mean[split:], search.margin
        where_counted = functools.partial(jnp.where, is_counted.any(0))
        mean, margin = jax.tree.map(where_counted, (mean, margin), uncorrected)
    corrected = normal.replace(mean=jnp.concatenate([normal.mean[:split], mean]))
    return search.replace(gaussian=corrected, margin=margin)


def _stretched_samples(recipe: CmaRecipe, search: CmaSearch) -> tuple[jax.Array, jax.Array]:
    """Return v = m + sigma A y, split into the encoding's coordinates and the integers' positions."""
    assert search.gaussian is not None and search.margin is not None
    split = recipe.encoding.size
    steps = gaussian.steps(search.gaussian, family.normals_of(search))
    stretch = jnp.pad(search.margin.stretch, (split, 0), constant_values=1.0)
    v = search.gaussian.mean[None] + steps * stretch[None]
    return v[:, :split], arrays.stored(v[:, split:])
