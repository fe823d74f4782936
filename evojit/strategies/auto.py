"""The default strategy: a search on models while they pay, and an evolution strategy beyond that."""

import warnings
from typing import Any

from evojit.space import Layout, Space
from evojit.strategies.base import (
    Kernel,
    Strategy,
    checked_objectives,
    checked_reference,
    searchable,
    to_strategy,
    whole_number,
)
from evojit.strategies.cma.catcmawm import catcmawm
from evojit.strategies.cma.centred import centred_kernel
from evojit.strategies.cma.family import start_first
from evojit.strategies.pareto.como import como_catcmawm
from evojit.strategies.pareto.sweep import sweep_kernel
from evojit.strategies.portfolio import portfolio_kernel
from evojit.strategies.portfolio.trials import MOST_SOLVED_NUMBERS
from evojit.strategies.precisions import in_any_precision
from evojit.strategies.restarts.explorer import explorer_kernel

# A step on the models costs as much as dozens of an evolution strategy's evaluations. Whoever can afford more
# evaluations than this has an objective so cheap that the models would be the whole cost.
_MODEL_BUDGET = 8_000
_FRONT_MODEL_BUDGET = 50_000  # COMO shares its budget among ten searches, and so catches up later
# Under noise the evolution strategy overtakes the models' bounded memory at about this many evaluations
# per variable, and not before so many in all.
_NOISY_BUDGET_PER_VARIABLE, _NOISY_MODEL_BUDGET = 100, 600
# A fit of the process is linear in the numbers, in the categories of all variables, and in the constraints.
_MODEL_NUMBERS, _MODEL_CATEGORIES, _MODEL_CONSTRAINTS = 1_000, 1_000, 100
# With too many numbers for a local solve, CatCMAwM catches up at about this many evaluations for each.
_WIDE_BUDGET_PER_NUMBER = 30
_LEAST_GENERATION = 4  # points: three samples and a centre


@in_any_precision
def auto(
    space: Space,
    max_evaluations: int,
    n_constraints: int = 0,
    *,
    stochastic: bool = False,
    population_size: int | None = None,
    models: bool | None = None,
    n_objectives: int = 1,
    reference_point: Any = None,
    costly: bool = False,
) -> Strategy:
    """Spend a budget well, without the user choosing an algorithm. The starting point is evaluated first.

    With models, a Gaussian process, a local solve, a screening and an evolution strategy share the budget by
    what each has lately gained. Without, episodes of CatCMAwM race the best so far.

    Args:
        space: a pytree of variables of any kinds.
        max_evaluations: the budget.
        n_constraints: how many constraint values `tell` gets for each candidate.
        stochastic: the objective is noisy. `best` is then the point that the search believes best, with an
            estimate of its true value.
        population_size: the points of each ask; by default one with models, and a generation without.
        models: whether to use them. By default it does on a budget up to 8,000, or 600 under noise. With
            more than 64 real and integer variables it does on a budget up to 30 for each.
        n_objectives: with 2 or 3, the models aim at one gap of the front after another. Without models it is
            `como_catcmawm`. Neither allows for noise.
        reference_point: the worst values of interest in several objectives. The search keeps within them.
        costly: an evaluation takes longer than a step on the models, so no budget is too large for them.
            `minimize` and `Optimizer` set it for a Python objective, and for a large traced one.

    >>> import evojit
    >>> space = evojit.Real(-5, 5, shape=4)
    >>> [evojit.auto(space, max_evaluations=budget).population_size for budget in (200, 100_000)]
    [1, 8]
    """
    layout = searchable(space)
    budget = whole_number("max_evaluations", max_evaluations, 1)
    n_constraints = whole_number("n_constraints", n_constraints, 0)
    size = None if population_size is None else whole_number("population_size", population_size, 1)
    if size is not None and size > layout.n_points:
        raise ValueError(
            f"population_size is {size:,}, but the space has only {layout.n_points:,} distinct points"
        )
    n_objectives = checked_objectives(n_objectives)
    reference = checked_reference(reference_point, n_objectives)
    if stochastic and n_objectives > 1:
        warnings.warn(
            "auto does not allow for noise in several objectives: its front has lucky values", stacklevel=2
        )
    stochastic, has_several = bool(stochastic) and n_objectives == 1, n_objectives > 1
    if models not in (None, True, False):
        raise ValueError(f"models must be true, false or None, but it is {models!r}")
    if models is None:
        is_small = bool(costly) or budget <= (_FRONT_MODEL_BUDGET if has_several else _MODEL_BUDGET)
        if stochastic:
            is_small &= budget <= max(_NOISY_BUDGET_PER_VARIABLE * layout.n_variables, _NOISY_MODEL_BUDGET)
        # Only the models keep a few points, or those of a discrete space, distinct. COMO has its own size.
        is_awkward = has_several or not (layout.n_continuous or stochastic)
        needs_models = size is not None and (size < _LEAST_GENERATION or is_awkward)
        n_numbers = layout.n_continuous + layout.n_integer
        if n_numbers > MOST_SOLVED_NUMBERS:
            is_small &= budget <= _WIDE_BUDGET_PER_NUMBER * n_numbers and not stochastic
        models = (is_small or needs_models) and _suits_models(layout, n_constraints)
    if models and has_several:
        kernel = sweep_kernel(layout, budget, n_objectives, n_constraints, size or 1, reference, bool(costly))
    elif models:
        kernel = portfolio_kernel(layout, budget, n_constraints, size or 1, stochastic, bool(costly))
    elif has_several:
        if size is not None:
            raise ValueError("without models, several objectives take no population_size; see como_catcmawm")
        options = {"reference_point": reference, "covariance": _covariance(layout, budget)}
        kernel = como_catcmawm(space, n_objectives, n_constraints=n_constraints, **options).kernel
    else:
        kernel = _evolving(layout, budget, n_constraints, size, stochastic)
    name = "auto(stochastic)" if stochastic else f"auto({n_objectives} objectives)" if has_several else "auto"
    return to_strategy(kernel._replace(name=name, engine=kernel.name, reference_point=reference_point))


def _suits_models(layout: Layout, n_constraints: int) -> bool:
    is_narrow = layout.n_continuous + layout.n_integer <= _MODEL_NUMBERS
    return is_narrow and layout.sizes.sum() <= _MODEL_CATEGORIES and n_constraints <= _MODEL_CONSTRAINTS


def _covariance(layout: Layout, budget: int) -> str:
    """It is diagonal where the budget could not learn a full one."""
    n = layout.n_continuous + layout.n_integer
    return "diagonal" if n > 1_000 or (n > 100 and budget < 10 * n**2) else "full"


def _evolving(layout: Layout, budget: int, n_constraints: int, size: int | None, stochastic: bool) -> Kernel:
    if stochastic and size is not None and size < _LEAST_GENERATION:
        raise ValueError(
            f"population_size is {size}, but under noise a generation without models needs at least "
            f"{_LEAST_GENERATION} points"
        )
    kernel = catcmawm(
        layout.space,
        population_size=size and size - bool(stochastic),
        n_constraints=n_constraints,
        covariance=_covariance(layout, budget),
        adapt_learning_rates=bool(stochastic),
    ).kernel
    return centred_kernel(kernel) if stochastic else explorer_kernel(start_first(kernel))
