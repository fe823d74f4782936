"""CatCMA with Margin (Hamano, Nomura, Saito, Uchida, Shirakawa, arXiv 2504.07884): integers too.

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
from evojit.strategies.cma.family import Recipe, Search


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
    """CatCMA whose Gaussian also searches integers, each held at a least rate of change.

    Hamano, Nomura, Saito, Uchida, Shirakawa, "CatCMA with Margin", arXiv 2504.07884.

    Args:
        space: a pytree of variables of any kinds.
        population_size: lambda; by default 4 + floor(3 ln(number of variables)).
        n_constraints: how many constraint values `tell` gets for each candidate.
        margin: alpha, the least probability with which each of the N discrete variables leaves its best
            value; by default 1 - 0.73^(1/N). It may be traced.
        active: shrink the covariance along the worse half of the samples.
        centering: move successful integer samples to the centres of their values before the update.
        mutation_caps: let an integer's mutation rate rise only after a success. Without these caps the
            margin is that of the older CMA-ES with Margin.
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
        centering=centering,
        mutation_caps=mutation_caps,
        adapts_rates=adapt_learning_rates,
    )
    switches = {"active": active, "centering": centering, "mutation_caps": mutation_caps}
    return to_strategy(
        family.kernel(settings.kernel_name("catcmawm", recipe, **switches), recipe, sample, update)
    )


def sample(recipe: Recipe, key: jax.Array, search: Search) -> Search:
    """c_i ~ Cat(q), and v_i = m + sigma A y_i with y_i ~ N(0, C). The integers are Enc(v_i)."""
    if search.margin is None:
        return catcma.sample(recipe, key, search)
    search, c = family.draw_normals(key, search), catcma.sample_categories(recipe, key, search)
    v, positions = _stretched_samples(recipe, search)
    z = jax.vmap(recipe.layout.grids.nearest)(positions).astype(recipe.layout.index_dtype)
    return search.replace(pending=Point(family.decoded(recipe, search, v, c), z, c))


def update(recipe: Recipe, search: Search, rank: jax.Array) -> Search:
    """CatCMA's update, between the two steps that look after the integers.

    1. *Centering.* Among the better half, a sample with Enc(v_ij) != Enc(m_j) is a success of coordinate j,
       and moves to v_ij = Enc(v_ij). The others move towards theirs until the moves sum to zero.
    2. CMA-ES and ASNG as in `catcma.update`, on the moved y_i. If `active`, the worse half has negative
       weights in the update of C, each scaled by n / |C^(-1/2) y_i|^2.
    3. *Margin.* p_j = Pr(Enc(v_j) != Enc(m_j)) is raised to alpha, alpha / 2 on each side between two
       thresholds. Without a success it may not exceed its last value. m_j and A_j are then solved from

           Phi((l_low - m_j) / s_j) = p_low,    Phi((m_j - l_up) / s_j) = p_up,    s_j = sigma A_j sqrt(C_jj)

       for the thresholds l_low and l_up beside the mean; at the first or last value there is only one.
    """
    normal, margin = search.gaussian, search.margin
    if normal is None or margin is None:
        return catcma.update(recipe, search, rank)
    grids, split, z = recipe.layout.grids, recipe.encoding.size, family.normals_of(search)

    _, positions = _stretched_samples(recipe, search)
    ranks, counts = rank[:, None], None
    if recipe.blocks:
        ranks, counts = branching.ranks_for(recipe.layout, search.pending.c, rank, "z")
        ranks = jnp.where(counts, ranks, recipe.population_size)
    moves, success = integer.centre(
        grids, normal.mean[split:], positions, ranks < recipe.population_size // 2
    )
    if recipe.centering:
        z += jnp.pad(gaussian.whiten_tail(normal, moves / margin.stretch[None]), ((0, 0), (split, 0)))

    search = family.adapted(recipe, search, z, rank)
    normal = search.gaussian
    assert normal is not None

    least = family.narrowest(recipe)
    success |= not recipe.mutation_caps
    if least is not None:  # a cap on the mutation rate would undo `min_sigma`
        success |= least[split:] > 0
    deviation = gaussian.deviations(normal)[split:]
    mean, margin = integer.correct(
        grids, recipe.integer_margin, margin, normal.mean[split:], deviation, success
    )
    if least is not None:
        margin = margin.replace(stretch=jnp.maximum(margin.stretch, least[split:] / deviation))
    if counts is not None:
        later, earlier = (mean, margin), (normal.mean[split:], search.margin)
        mean, margin = jax.tree.map(functools.partial(jnp.where, counts.any(0)), later, earlier)
    normal = normal.replace(mean=jnp.concatenate([normal.mean[:split], mean]))
    return catcma.update_categories(recipe, search.replace(gaussian=normal, margin=margin), rank)


def _stretched_samples(recipe: Recipe, search: Search) -> tuple[jax.Array, jax.Array]:
    """v = m + sigma A y, split into the encoding's coordinates and the integers' positions."""
    assert search.gaussian is not None and search.margin is not None
    steps, split = gaussian.steps(search.gaussian, family.normals_of(search)), recipe.encoding.size
    stretch = jnp.pad(search.margin.stretch, (split, 0), constant_values=1.0)
    v = search.gaussian.mean[None] + steps * stretch[None]
    return v[:, :split], arrays.stored(v[:, split:])
