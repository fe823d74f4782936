"""CatCMA (Hamano, Saito, Nomura, Uchida, Shirakawa, GECCO 2024): continuous and categorical variables.

It samples from p(x, c) = N(x; m, sigma^2 C) prod_n q_(n, c_n). One generation, which is the paper's
Algorithm 1, draws lambda samples, ranks them, and updates both distributions from that ranking.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from evojit.distributions import categorical, gaussian
from evojit.space import Space, float_dtype
from evojit.strategies.base import Strategy, searchable, to_strategy
from evojit.strategies.cma import branching, family, settings
from evojit.strategies.cma.records import CmaRecipe, CmaSearch


@settings.cma_factory
def catcma(
    space: Space,
    *,
    population_size: int | None = None,
    n_constraints: int = 0,
    margin: str | ArrayLike = "recommended",
    enhancements: bool = True,
    covariance: str = "full",
    constraint_handling: str = "lagrangian",
    adapt_learning_rates: bool = False,
    min_sigma: Any = None,
    rates: Mapping[str, ArrayLike] | None = None,
) -> Strategy:
    """Search continuous variables by CMA-ES and categorical ones by ASNG, both updated from one ranking.

    Hamano, Saito, Nomura, Uchida, Shirakawa, "CatCMA: Stochastic optimization for mixed-category
    problems", GECCO 2024.

    Args:
        space: a pytree of `Real` and `Categorical` variables. Either kind may be absent.
        population_size: lambda, the number of points in each ask. It is at least 3, and by default
            4 + floor(3 ln(number of variables)).
        n_constraints: how many constraint values `tell` gets for each candidate.
        margin: the least probability of any category. Give a number, which may be traced, or the name of one
            of the paper's rules. For N variables of K categories, "recommended" is
            (1 - 0.73^(1/N))/(K - 1), "large" is 1/(N (K - 1)), and "small" is 1/(lambda N (K - 1)).
        enhancements: False gives the paper's ablation, which has only the rank-mu update, a fixed step size
            and a fixed learning rate for the categories.
        covariance: "full" or "diagonal". A diagonal covariance takes time and memory that are linear in the
            number n of variables, and learns (n + 2)/3 times as fast, as in sep-CMA-ES.
        constraint_handling: "lagrangian" ranks the samples by an adaptive augmented Lagrangian. "violation"
            ranks them by their violation, and then by their value.
        adapt_learning_rates: whether to shorten each update according to its signal-to-noise ratio. This is
            for a noisy objective; without noise it takes several times as many evaluations. `best` is still
            the point with the luckiest value.
        min_sigma: the least deviation of the samples in each real and integer variable. It takes the same
            units and forms as `sigma`, and may be traced. With it the search never counts as converged, and
            its `centre` can follow an optimum that moves.
        rates: a dict with any of "c_m", "c_1", "c_mu", "c_c", "c_sigma" and "d_sigma", which replace the
            defaults of Hansen's tutorial (arXiv 1604.00772). A rate may be traced, and is then clipped to
            its range.

    >>> import evojit, jax
    >>> strategy = evojit.catcma({"x": evojit.Real(shape=3), "c": evojit.Categorical(4)})
    >>> candidates, state = strategy.ask(jax.random.key(1), strategy.init(jax.random.key(0)))
    >>> candidates["x"].shape
    (8, 3)
    """
    layout = searchable(space)
    settings.reject_integers("catcma", layout)
    recipe = settings.base_recipe(
        layout,
        family.direct(layout),
        population_size=population_size,
        n_constraints=n_constraints,
        constraint_handling=constraint_handling,
        covariance=covariance,
        active=False,
        min_sigma=min_sigma,
        rates=rates,
    )
    recipe = recipe._replace(
        category_margin=settings.category_margin(layout, recipe.population_size, margin),
        adapts_learning_rates=adapt_learning_rates,
    )
    if not enhancements:
        if unused := sorted(set(rates or {}) - {"c_m", "c_mu"}):
            raise ValueError(f"with enhancements=False the rates {unused} have no effect; leave them out")
        recipe = _without_enhancements(recipe)
    name = settings.kernel_name("catcma", recipe, enhancements=enhancements)
    return to_strategy(family.kernel(name, recipe, sample, update))


def _without_enhancements(recipe: CmaRecipe) -> CmaRecipe:
    """Return the recipe of the paper's ablation."""
    rates = None if recipe.rates is None else gaussian.rank_mu_only(recipe.rates)
    blocks = tuple(block._replace(rates=gaussian.rank_mu_only(block.rates)) for block in recipe.blocks)
    return recipe._replace(rates=rates, blocks=blocks, adapts_category_step=False)


def sample(recipe: CmaRecipe, key: jax.Array, search: CmaSearch) -> CmaSearch:
    """Draw a population: c_i ~ Cat(q), and x_i = m + sigma y_i with y_i = L z_i, z_i ~ N(0, I), C = L L^T."""
    return sample_numbers(recipe, key, search, sample_categories(recipe, key, search))


def sample_categories(recipe: CmaRecipe, key: jax.Array, search: CmaSearch) -> jax.Array:
    """Draw the categories c_i ~ Cat(q), independently for each variable."""
    if search.categories is None:
        return search.pending.c
    uniforms = family.draw_uniforms(key, search)
    return categorical.sample(recipe.layout.sizes, search.categories.probabilities, uniforms)


def sample_numbers(recipe: CmaRecipe, key: jax.Array, search: CmaSearch, c: jax.Array) -> CmaSearch:
    """Draw x_i = m + sigma L z_i, and make those the pending samples together with the categories c_i."""
    search = family.draw_normals(key, search)
    x = search.pending.x
    if search.gaussian is not None:
        v = search.gaussian.mean[None] + gaussian.steps(search.gaussian, family.normals_of(search))
        x = family.decoded(recipe, search, v, c)
    return search.replace(pending=search.pending._replace(x=x, c=c))


def update(recipe: CmaRecipe, search: CmaSearch, rank: jax.Array) -> CmaSearch:
    """Update the Gaussian by CMA-ES and the categories by ASNG, from one ranking of the samples.

    The equations are those of `gaussian.update` and `categorical.update` in `evojit.distributions`.
    """
    if search.gaussian is not None:
        search = family.update_gaussian(recipe, search, family.normals_of(search), rank)
    return update_categories(recipe, search, rank)


def update_categories(recipe: CmaRecipe, search: CmaSearch, rank: jax.Array) -> CmaSearch:
    """Move the categories' probabilities along the natural gradient of the ranked samples."""
    if search.categories is None:
        return search
    q = search.categories.probabilities
    gradient = categorical.natural_gradient(q, search.pending.c, _category_weights(recipe, search, rank))
    step = categorical.update if recipe.adapts_category_step else categorical.update_at_fixed_rate
    categories = step(recipe.layout.sizes, recipe.category_margin, search.categories, gradient)
    if search.rates is not None:
        eta = _covariance_learning_rate(recipe, search)
        categories = categories.replace(probabilities=q + eta * (categories.probabilities - q))
    return search.replace(categories=categories)


def _category_weights(recipe: CmaRecipe, search: CmaSearch, rank: jax.Array) -> jax.Array:
    """Return each sample's weight. With a Choice it has one for each variable, by its rank in that branch."""
    weights = gaussian.selection_weights(recipe.population_size)
    if recipe.layout.branches is None:
        return gaussian.by_rank(weights, rank)
    ranks, is_counted = branching.ranks_for(recipe.layout, search.pending.c, rank, "c")
    return gaussian.by_rank(weights, ranks) * is_counted.astype(float_dtype())


def _covariance_learning_rate(recipe: CmaRecipe, search: CmaSearch) -> jax.Array:
    """Return the adapted learning rate eta_S of the covariance, or the least of those of its blocks."""
    if recipe.blocks:
        return jnp.stack([of_block.shape.eta for of_block in search.rates]).min()
    return search.rates.shape.eta
