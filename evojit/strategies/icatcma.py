"""ICatCMA: CatCMA for problems in which the categories and the continuous variables interact."""

from typing import Any

from jax.typing import ArrayLike

from evojit.space import Layout, Space
from evojit.strategies import encoding, evolution, settings
from evojit.strategies import warm_start as warming
from evojit.strategies.base import Strategy, searchable, to_strategy


def icatcma(
    space: Space,
    warm_start: bool = True,
    hyper_representation: Any = True,
    freeze_generations: ArrayLike | str | None = None,
    *,
    freeze_factor: ArrayLike = 5.0,
    population_size: int | None = None,
    n_constraints: int = 0,
    margin: str | ArrayLike = "recommended",
    covariance: str = "full",
    constraint_handling: str = "lagrangian",
) -> Strategy:
    """CatCMA for categories that decide which continuous variables matter, or where their optimum lies.

    Akimoto, Gao, Ng, Morinaga, GECCO 2025. Its two devices are independent.

    Args:
        space: a pytree of `Real` and `Categorical` variables; either kind may be absent.
        warm_start: at first give each generation one random choice of categories, and update only the
            Gaussian.
        hyper_representation: search the l numbers of a map from the categories to the continuous
            variables. True is x = V c + b, where c holds K - 1 indicators for each variable of K
            categories. For a map of your own pass a Flax module, or any object with `init(key, c)` and
            `apply(parameters, c)`, that returns one number for each continuous variable; that is added
            to the starting mean. `sigma` is the starting deviation of each number of the map.
        freeze_generations: the length of the warm start, which may be traced; "adaptive" ends it when the
            Gaussian has converged or has stopped making progress; None is the paper's A 100 l / lambda.
        freeze_factor: that A, which may be traced.
        population_size, n_constraints, margin, covariance, constraint_handling: as for `catcma`.

    >>> import evojit
    >>> space = {"x": evojit.Real(shape=5), "c": evojit.Categorical(2, shape=5)}
    >>> evojit.icatcma(space).population_size  # for l = 30
    14
    """
    layout = searchable(space)
    settings.reject_integers("icatcma", layout)
    interacts = layout.n_continuous > 0 and layout.n_categorical > 0
    recipe = settings.base_recipe(
        layout,
        _encoding(layout, hyper_representation if interacts else False, covariance),
        population_size=population_size,
        n_constraints=n_constraints,
        constraint_handling=constraint_handling,
        covariance=covariance,
        active=False,
    )
    recipe = recipe._replace(category_margin=settings.category_margin(layout, recipe.population_size, margin))
    is_adaptive = isinstance(freeze_generations, str) and freeze_generations == "adaptive"
    generations = None
    if freeze_generations is None:
        factor = settings.real_setting("freeze_factor", freeze_factor, 0.0, 1e6)
        generations = factor * 100 * recipe.encoding.size / recipe.population_size
    elif not is_adaptive:
        generations = settings.real_setting(
            'freeze_generations, if not "adaptive",', freeze_generations, 0, 2e9
        )

    switches = {"warm_start": warm_start, "hyper_representation": bool(hyper_representation)}
    name = settings.kernel_name("icatcma", recipe, **switches, fixed_freeze=not is_adaptive)
    if warm_start and interacts:
        return to_strategy(warming.kernel(name, recipe, generations))
    return to_strategy(evolution.kernel(name, recipe))


def _encoding(layout: Layout, representation: Any, covariance: str) -> encoding.Encoding:
    if hasattr(representation, "init") and hasattr(representation, "apply"):
        return encoding.mapped(layout, representation)
    if representation not in (True, False):
        raise TypeError(
            "hyper_representation must be True, False, or a map with init(key, c) and apply(parameters, c) "
            f"such as a Flax module, but it is {representation!r}"
        )
    if not representation:
        return encoding.direct(layout)
    settings.check_dimension(layout.n_continuous * (encoding.n_indicators(layout) + 1), covariance)
    return encoding.affine(layout)
