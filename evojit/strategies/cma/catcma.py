"""CatCMA (Hamano, Saito, Nomura, Uchida, Shirakawa, GECCO 2024): continuous and categorical variables.

It searches with p(x, c) = N(x; m, sigma^2 C) prod_n q_(n, c_n). A generation, the paper's Algorithm 1, is
`sample`, a ranking of the lambda samples, and `update`.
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
from evojit.strategies.cma.family import Recipe, Search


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
    """CMA-ES on the continuous variables and ASNG on the categorical ones, updated from one ranking.

    Hamano, Saito, Nomura, Uchida, Shirakawa, "CatCMA: Stochastic optimization for mixed-category
    problems", GECCO 2024.

    Args:
        space: a pytree of `Real` and `Categorical` variables; either kind may be absent.
        population_size: lambda, at least 3; by default 4 + floor(3 ln(number of variables)).
        n_constraints: how many constraint values `tell` gets for each candidate.
        margin: the least probability of any category, which may be traced, or one of the paper's rules
            for N variables of K categories: "recommended", (1 - 0.73^(1/N))/(K - 1); "large",
            1/(N (K - 1)); "small", 1/(lambda N (K - 1)).
        enhancements: False gives the paper's ablation, with a rank-mu update alone, a fixed step size
            and a fixed learning rate for the categories.
        covariance: "full", or "diagonal" for time and memory linear in the number n of variables. That
            learns (n + 2)/3 times as fast, as in sep-CMA-ES.
        constraint_handling: "lagrangian", or "violation" to rank by violation and then by value.
        adapt_learning_rates: for noise, shorten each update to what its signal bears. Without noise that
            takes several times the evaluations. `best` stays the luckiest point.
        min_sigma: the least deviation of the samples in each real and integer variable, in the units and
            forms of `sigma`; it may be traced. The search then never counts as converged, and its `centre`
            can follow an optimum that moves.
        rates: any of "c_m", "c_1", "c_mu", "c_c", "c_sigma" and "d_sigma", in place of the defaults of
            Hansen's tutorial (arXiv 1604.00772). They may be traced, and are then clipped to their ranges.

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
    recipe = recipe._replace(category_margin=settings.category_margin(layout, recipe.population_size, margin))
    recipe = recipe._replace(adapts_rates=adapt_learning_rates)
    if not enhancements:
        if unused := sorted(set(rates or {}) - {"c_m", "c_mu"}):
            raise ValueError(f"with enhancements=False the rates {unused} have no effect; leave them out")
        plain = recipe.rates and gaussian.rank_mu_only(recipe.rates)
        blocks = tuple(block._replace(rates=gaussian.rank_mu_only(block.rates)) for block in recipe.blocks)
        recipe = recipe._replace(rates=plain, blocks=blocks, adaptive_categories=False)
    name = settings.kernel_name("catcma", recipe, enhancements=enhancements)
    return to_strategy(family.kernel(name, recipe, sample, update))


def sample(recipe: Recipe, key: jax.Array, search: Search) -> Search:
    """c_i ~ Cat(q), and x_i = m + sigma y_i with y_i ~ N(0, C)."""
    return sample_numbers(recipe, key, search, sample_categories(recipe, key, search))


def sample_categories(recipe: Recipe, key: jax.Array, search: Search) -> jax.Array:
    """c_i ~ Cat(q), each variable on its own."""
    if search.categories is None:
        return search.pending.c
    uniforms = family.draw_uniforms(key, search)
    return categorical.sample(recipe.layout.sizes, search.categories.probabilities, uniforms)


def sample_numbers(recipe: Recipe, key: jax.Array, search: Search, c: jax.Array) -> Search:
    """x_i = m + sigma y_i, to go with the categories c_i. y_i = L z_i, where C = L L^T and z_i ~ N(0, I)."""
    search, x = family.draw_normals(key, search), search.pending.x
    if search.gaussian is not None:
        v = search.gaussian.mean[None] + gaussian.steps(search.gaussian, family.normals_of(search))
        x = family.decoded(recipe, search, v, c)
    return search.replace(pending=search.pending._replace(x=x, c=c))


def update(recipe: Recipe, search: Search, rank: jax.Array) -> Search:
    """CMA-ES for the Gaussian and ASNG for the categories, from one ranking.

    With weights w_i by rank, y_w = sum_i w_i y_i, and chi the expected length of N(0, I):

        m       <- m + c_m sigma y_w
        p_sigma <- (1 - c_sigma) p_sigma + sqrt(c_sigma (2 - c_sigma) mu_w) C^(-1/2) y_w
        p_c     <- (1 - c_c) p_c + h_sigma sqrt(c_c (2 - c_c) mu_w) y_w
        C       <- (1 + (1 - h_sigma) c_1 c_c (2 - c_c)) C + c_1 (p_c p_c^T - C)
                   + c_mu sum_i w_i (y_i y_i^T - C)
        sigma   <- sigma exp((c_sigma / d_sigma) (|p_sigma| / chi - 1))

    h_sigma is 0 while p_sigma is unusually long, and else 1. sigma then rises, if it must, until the least
    eigenvalue of sigma^2 C is 1e-30.
    """
    if search.gaussian is not None:
        search = family.adapted(recipe, search, family.normals_of(search), rank)
    return update_categories(recipe, search, rank)


def update_categories(recipe: Recipe, search: Search, rank: jax.Array) -> Search:
    """A natural-gradient step of length delta in the Fisher metric F, with one-hot c_i:

        G     =  sum_i w_i (c_i - q)
        q     <- q + delta G / |G|_F,  and then raised to the margin q_min
        s     <- (1 - beta) s + sqrt(beta (2 - beta)) F^(1/2) G / |G|_F
        gamma <- (1 - beta)^2 gamma + beta (2 - beta)
        delta <- delta exp(beta (|s|^2 / alpha - gamma))

    alpha = 1.5, and beta = delta / sqrt(sum_n (K_n - 1)) for variables of K_n categories.
    """
    if search.categories is None:
        return search
    by_rank = gaussian.selection_weights(recipe.population_size)
    if recipe.layout.branches is None:
        weights = gaussian.by_rank(by_rank, rank)
    else:
        ranks, counts = branching.ranks_for(recipe.layout, search.pending.c, rank, "c")
        weights = gaussian.by_rank(by_rank, ranks) * counts.astype(float_dtype())
    gradient = categorical.natural_gradient(search.categories.probabilities, search.pending.c, weights)
    step = categorical.update if recipe.adaptive_categories else categorical.update_at_fixed_rate
    categories = step(recipe.layout.sizes, recipe.category_margin, search.categories, gradient)
    if search.rates is not None:
        q = search.categories.probabilities
        eta = (
            jnp.stack([own.shape.eta for own in search.rates]).min()
            if recipe.blocks
            else search.rates.shape.eta
        )
        categories = categories.replace(probabilities=q + eta * (categories.probabilities - q))
    return search.replace(categories=categories)
