"""CatCMA with Margin: continuous, integer and categorical variables."""

from jax.typing import ArrayLike

from evojit.distributions import categorical
from evojit.space import Space
from evojit.strategies import encoding, evolution, settings
from evojit.strategies.base import Strategy, searchable, to_strategy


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
        covariance: "full", or "diagonal" for time and memory linear in the number of variables.
        constraint_handling: "lagrangian", or "violation" to rank by violation and then by value.

    >>> import evojit
    >>> evojit.catcmawm({"x": evojit.Real(0, 1), "depth": evojit.Integer(1, 8)}).population_size
    6
    """
    layout = searchable(space)
    recipe = settings.base_recipe(
        layout,
        encoding.direct(layout),
        population_size=population_size,
        n_constraints=n_constraints,
        constraint_handling=constraint_handling,
        covariance=covariance,
        active=active,
    )
    if margin is None:
        margin = categorical.recommended_mutation_rate(max(layout.n_integer + layout.n_categorical, 1))
    alpha = settings.real_setting("margin", margin, 0.0, 0.5)
    recipe = recipe._replace(
        category_margin=settings.spread_over_categories(layout, alpha),
        integer_margin=alpha,
        centering=centering,
        mutation_caps=mutation_caps,
    )
    switches = {"active": active, "centering": centering, "mutation_caps": mutation_caps}
    return to_strategy(evolution.kernel(settings.kernel_name("catcmawm", recipe, **switches), recipe))
