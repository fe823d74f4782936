"""CatCMA: continuous and categorical variables."""

from jax.typing import ArrayLike

from evojit.distributions import gaussian
from evojit.space import Space
from evojit.strategies import encoding, evolution, settings
from evojit.strategies.base import Strategy, searchable, to_strategy


def catcma(
    space: Space,
    *,
    population_size: int | None = None,
    n_constraints: int = 0,
    margin: str | ArrayLike = "recommended",
    enhancements: bool = True,
    covariance: str = "full",
    constraint_handling: str = "lagrangian",
) -> Strategy:
    """CMA-ES on the continuous variables and ASNG on the categorical ones, updated from one ranking.

    Hamano, Saito, Nomura, Uchida, Shirakawa, "CatCMA: Stochastic optimization for mixed-category
    problems", GECCO 2024.

    Args:
        space: a pytree of `Real` and `Categorical` variables; either kind may be absent.
        population_size: lambda; by default 4 + floor(3 ln(number of variables)).
        n_constraints: how many constraint values `tell` gets for each candidate.
        margin: the least probability of any category, which may be traced, or one of the paper's rules
            for N variables of K categories: "recommended", (1 - 0.73^(1/N))/(K - 1); "large",
            1/(N (K - 1)); "small", 1/(lambda N (K - 1)).
        enhancements: False gives the paper's ablation, with a rank-mu update alone, a fixed step size
            and a fixed learning rate for the categories.
        covariance: "full", or "diagonal" for time and memory linear in the number of variables.
        constraint_handling: "lagrangian", or "violation" to rank by violation and then by value.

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
        encoding.direct(layout),
        population_size=population_size,
        n_constraints=n_constraints,
        constraint_handling=constraint_handling,
        covariance=covariance,
        active=False,
    )
    recipe = recipe._replace(category_margin=settings.category_margin(layout, recipe.population_size, margin))
    if not enhancements:
        rates = recipe.rates and gaussian.rank_mu_only(recipe.rates)
        recipe = recipe._replace(rates=rates, adaptive_categories=False)
    name = settings.kernel_name("catcma", recipe, enhancements=enhancements)
    return to_strategy(evolution.kernel(name, recipe))
