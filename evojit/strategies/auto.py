"""The default strategy, which picks an algorithm, its *engine*, from the space and the budget.

The *models* are the Gaussian process and the local models of `portfolio/`. They save evaluations but cost
time, so a large budget gets an evolution strategy. *Numbers* are the real and the integer variables.

    objectives   with models   without models
    one          portfolio     episodes of CatCMAwM (`restarts/explorer.py`)
    one, noisy   portfolio     CatCMAwM or mirrored samples, judged by the centre (`cma/centred.py`)
    several      sweep         COMO-CatCMAwM
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from evojit.distributions.gaussian import default_population
from evojit.space import Layout, Space
from evojit.strategies.base import (
    Kernel,
    Strategy,
    checked_objectives,
    checked_reference,
    searchable,
    signature_of,
    to_strategy,
    whole_number,
    with_reference_point,
)
from evojit.strategies.blueprints import Blueprint, with_blueprint
from evojit.strategies.cma import mirrored
from evojit.strategies.cma.catcmawm import catcmawm
from evojit.strategies.cma.centred import centred_kernel
from evojit.strategies.cma.family import start_first
from evojit.strategies.pareto.como import como_catcmawm
from evojit.strategies.pareto.sweep import sweep_kernel
from evojit.strategies.portfolio import portfolio_kernel
from evojit.strategies.portfolio.kernel import budget_of
from evojit.strategies.portfolio.study import Budget
from evojit.strategies.portfolio.trials import MOST_SOLVED_NUMBERS
from evojit.strategies.precisions import in_any_precision
from evojit.strategies.restarts.explorer import explorer_kernel

# A step on the models costs as much as dozens of an evolution strategy's evaluations. Whoever can afford more
# evaluations than this has an objective so cheap that the models would be the whole cost.
_MODEL_BUDGET = 8_000
_FRONT_MODEL_BUDGET = 50_000  # COMO shares its budget among ten subsearches, and so catches up later.
_ORDER_MODEL_BUDGET = 1_000_000  # CatCMAwM samples a Permutation's digits independently, and routes poorly.
# Under noise the evolution strategy overtakes the models, whose memory is bounded, at about this many
# evaluations per variable, but not before `_NOISY_MODEL_BUDGET` evaluations in all.
_NOISY_BUDGET_PER_VARIABLE = 100
_NOISY_MODEL_BUDGET = 600
# The cost of fitting the Gaussian process is linear in each of these counts, so each has a limit.
_MOST_MODEL_NUMBERS = 1_000
_MOST_MODEL_CATEGORIES = 1_000  # summed over all categorical variables
_MOST_MODEL_CONSTRAINTS = 100
# With too many numbers for a local solve, the Gaussian process is used up to this many evaluations per
# number. Its table of trials is too small to learn from more, whereas CatCMAwM can.
_WIDE_BUDGET_PER_NUMBER = 30
_LEAST_GENERATION = 4  # The smallest generation has three samples and a centre.
# The models take one point at a time, and so gain nothing by shared keys. An evolution strategy overtakes
# them within about this many generations.
_SHARED_MODEL_GENERATIONS = 10

# Under noise, mirrored samples replace CatCMAwM if there are more than `_FEW_REALS` reals, and at least
# `_REALS_PER_DISCRETE` reals for each discrete variable.
_FEW_REALS = 10
_REALS_PER_DISCRETE = 2
# CatCMAwM is better again once the budget lets it learn the full covariance of n reals. That takes
# cost * n^2 evaluations, where the cost depends on whether the keys are shared.
_SHARED_COVARIANCE_COST = 100
_NOISY_COVARIANCE_COST = 1_000
# The population of mirrored samples, by the least budget that gets it. A larger population averages more
# noise, but leaves fewer generations.
_MIRRORED_POPULATIONS = {6_400: 64, 800: 32, 0: 16}

# CatCMAwM has a full covariance for up to `_FEW_NUMBERS` numbers, and never for more than
# `_MOST_CORRELATED_NUMBERS`. In between it has one if the budget can learn it, which takes cost * n^2.
_FEW_NUMBERS = 100
_MOST_CORRELATED_NUMBERS = 1_000
_COVARIANCE_COST = 10


class _Task(NamedTuple):
    """The checked arguments by which the engine is chosen."""

    layout: Layout
    budget: int
    n_constraints: int
    n_objectives: int
    population_size: int | None
    is_noisy: bool
    shares_keys: bool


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
    shared_keys: bool = False,
) -> Strategy:
    """Choose an algorithm that suits the space and the budget.

    A small budget gets a search on models. In it a Gaussian process, a local solve, a screening and an
    evolution strategy share the evaluations, according to what each has lately gained. A large budget gets
    CatCMAwM with restarts, which drops a run that cannot catch up with the best so far. If the objective is
    noisy, a large budget gets a single evolution strategy, with mirrored samples if there are many reals.

    Args:
        space: a pytree of variables of any kinds.
        max_evaluations: the budget.
        n_constraints: how many constraint values `tell` gets for each candidate.
        stochastic: whether the objective is noisy. `best` is then the point that the search believes best,
            with an estimate of its true value.
        population_size: the number of points in each ask. By default it is one with models, and a whole
            generation without them.
        models: whether to search on models. By default they are used for a budget of up to 8,000, or 50,000
            with several objectives. Under noise the limit is 100 evaluations per variable, but at least 600.
            With more than 64 real and integer variables, it is 30 evaluations for each of those.
        n_objectives: 1, 2 or 3. With several objectives, the models aim at one gap in the front after
            another, and the search without models is `como_catcmawm`. Neither allows for noise.
        reference_point: with several objectives, the worst values of interest. The search keeps within them.
        costly: whether an evaluation takes longer than a step on the models, which lifts their limit of 8,000
            or 50,000 evaluations. `minimize` and `Optimizer` set it for a Python objective, and for a large
            traced one.
        shared_keys: with `stochastic`, whether the points of each ask are evaluated on the same random
            numbers, so that most of the noise cancels between them. Only a tiny budget then gets the models.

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
    if models not in (None, True, False):
        raise ValueError(f"models must be true, false or None, but it is {models!r}")
    if shared_keys and not stochastic:
        raise ValueError("shared_keys=True is for a noisy objective; pass stochastic=True too")
    is_noisy = bool(stochastic) and n_objectives == 1
    shares_keys = is_noisy and bool(shared_keys)
    task = _Task(layout, budget, n_constraints, n_objectives, size, is_noisy, shares_keys)

    has_models = _takes_models(task, bool(costly)) if models is None else bool(models)
    blueprint = _blueprint(task, reference, has_models, bool(costly))

    def strategy_of(blueprint: Blueprint) -> Strategy:
        return with_reference_point(blueprint.built(layout, blueprint.numbers), reference_point)

    strategy = strategy_of(blueprint)
    if not has_models and models is None and _takes_models(task, is_costly=True):
        for_costly = _blueprint(task, reference, has_models=True, is_costly=True)
        strategy = _also_serving(strategy, lambda: strategy_of(for_costly))
    return with_blueprint(strategy, lambda: blueprint)


def _blueprint(task: _Task, reference: Any, has_models: bool, is_costly: bool) -> Blueprint:
    """Return the blueprint of the engine for this task.

    The budget is among its numbers and not its settings, so all budgets of one engine share their programs.
    """
    settings = {
        "name": _name_of(task),
        "n_constraints": task.n_constraints,
        "n_objectives": task.n_objectives,
        "size": task.population_size,
        "is_noisy": task.is_noisy,
    }
    if has_models:
        budget = budget_of(task.layout, task.budget, is_costly)
        return Blueprint(_with_models, settings, {"budget": budget, "reference": reference})
    if _takes_mirrored_samples(task):
        size = task.population_size or _mirrored_population(task.budget)
        mirrored_settings = {"name": _name_of(task), "n_constraints": task.n_constraints, "size": size}
        return Blueprint(_with_mirrored_samples, mirrored_settings, {"generations": task.budget / size})
    evolution = {"covariance": _covariance(task.layout, task.budget), "shares_keys": task.shares_keys}
    return Blueprint(_without_models, settings | evolution, {"reference": reference})


def _name_of(task: _Task) -> str:
    """Return the strategy's name, which is the same whatever the engine."""
    if task.is_noisy:
        return "auto(stochastic)"
    return f"auto({task.n_objectives} objectives)" if task.n_objectives > 1 else "auto"


def _takes_models(task: _Task, is_costly: bool) -> bool:
    """Return whether the models are affordable for this task, and either pay or are needed."""
    layout = task.layout
    size = task.population_size
    n_numbers = layout.n_continuous + layout.n_integer
    n_categories = np.where(layout.is_digit, 1, layout.sizes).sum()  # A Permutation's digit counts as one.
    has_several_objectives = task.n_objectives > 1
    if n_numbers > _MOST_MODEL_NUMBERS or n_categories > _MOST_MODEL_CATEGORIES:
        return False
    if task.n_constraints > _MOST_MODEL_CONSTRAINTS:
        return False

    # Only the models can ask for very few points, or for a given number with several objectives.
    if size is not None and (size < _LEAST_GENERATION or has_several_objectives):
        return True
    if n_numbers > MOST_SOLVED_NUMBERS:
        return not task.is_noisy and task.budget <= _WIDE_BUDGET_PER_NUMBER * n_numbers
    # Only the models keep the points of a population distinct in a discrete space.
    if size is not None and not layout.n_continuous and not task.is_noisy:
        return True
    if task.shares_keys:
        generation = size or default_population(layout.n_variables)
        return task.budget < min(_SHARED_MODEL_GENERATIONS * generation, _NOISY_MODEL_BUDGET)
    noisy_budget = max(_NOISY_BUDGET_PER_VARIABLE * layout.n_variables, _NOISY_MODEL_BUDGET)
    if task.is_noisy and task.budget > noisy_budget:
        return False
    if layout.orders:
        return is_costly or task.budget <= _ORDER_MODEL_BUDGET
    return is_costly or task.budget <= (_FRONT_MODEL_BUDGET if has_several_objectives else _MODEL_BUDGET)


def _takes_mirrored_samples(task: _Task) -> bool:
    """Return whether the task has noise, and more reals than CatCMAwM would cope with on its budget."""
    size = task.population_size
    n_reals = task.layout.n_continuous
    n_discrete = task.layout.n_variables - n_reals
    if not task.is_noisy or (size is not None and size <= mirrored.LEAST_POPULATION):
        return False
    if n_reals <= _FEW_REALS or n_reals < _REALS_PER_DISCRETE * n_discrete:
        return False
    cost = _SHARED_COVARIANCE_COST if task.shares_keys else _NOISY_COVARIANCE_COST
    return task.budget < cost * n_reals**2


def _mirrored_population(budget: int) -> int:
    """Return the size of a generation, counting its centre and probes. It fits the budget if it can."""
    usual = next(size for least, size in _MIRRORED_POPULATIONS.items() if budget >= least)
    return max(min(usual, budget), mirrored.LEAST_POPULATION + 1)


def _with_mirrored_samples(
    layout: Layout, name: str, n_constraints: int, size: int, generations: Any
) -> Strategy:
    """Make the engine for many noisy reals. One point of each population is its centre."""
    inner = mirrored.mirrored_kernel(layout, size - 1, n_constraints, generations)
    return _named(name, centred_kernel(inner))


def _with_models(
    layout: Layout,
    name: str,
    n_constraints: int,
    n_objectives: int,
    size: int | None,
    is_noisy: bool,
    budget: Budget,
    reference: Any,
) -> Strategy:
    """Make the engine that searches on models."""
    if n_objectives > 1:
        return _named(name, sweep_kernel(layout, budget, n_objectives, n_constraints, size or 1, reference))
    return _named(name, portfolio_kernel(layout, budget, n_constraints, size or 1, is_noisy))


def _without_models(
    layout: Layout,
    name: str,
    n_constraints: int,
    n_objectives: int,
    size: int | None,
    is_noisy: bool,
    covariance: str,
    shares_keys: bool,
    reference: Any,
) -> Strategy:
    """Make the engine that is built on CatCMAwM."""
    if n_objectives == 1:
        return _named(name, _evolution_kernel(layout, covariance, n_constraints, size, is_noisy, shares_keys))
    if size is not None:
        raise ValueError("without models, several objectives take no population_size; see como_catcmawm")
    options = {"n_constraints": n_constraints, "reference_point": reference, "covariance": covariance}
    return _named(name, como_catcmawm(layout.space, n_objectives, **options).kernel)


def _named(name: str, engine: Kernel) -> Strategy:
    """Return the engine as a strategy of the given name. The kernel's own name goes into `Kernel.engine`."""
    return to_strategy(engine._replace(name=name, engine=engine.name))


def _also_serving(strategy: Strategy, make_costly: Callable[[], Strategy]) -> Strategy:
    """Let the strategy also take a state that the same call of `auto` would make for a costly objective.

    A user can then carry on from `result.state` of `minimize`, which decides for itself what is costly. Each
    function that takes a state goes to the engine that owns it. The methods `Strategy.centre` and
    `Strategy.front` cannot be replaced here, so they allow for another engine themselves.
    """
    costly = functools.cache(make_costly)
    own_signature = signature_of(strategy.kernel)

    def owner_of(state: Any) -> Strategy:
        signature = getattr(state, "signature", own_signature)
        is_costly = signature != own_signature and signature == signature_of(costly().kernel)
        return costly() if is_costly else strategy

    return strategy._replace(
        ask=lambda key, state: owner_of(state).ask(key, state),
        tell=lambda state, *arguments, **options: owner_of(state).tell(state, *arguments, **options),
        best=lambda state: owner_of(state).best(state),
        should_stop=lambda state: owner_of(state).should_stop(state),
        diagnostics=lambda state: owner_of(state).diagnostics(state),
    )


def _covariance(layout: Layout, budget: int) -> str:
    """Return the kind of CatCMAwM's covariance. It is diagonal if the budget could not learn a full one."""
    n = layout.n_continuous + layout.n_integer
    is_budget_short = n > _FEW_NUMBERS and budget < _COVARIANCE_COST * n**2
    return "diagonal" if n > _MOST_CORRELATED_NUMBERS or is_budget_short else "full"


def _evolution_kernel(
    layout: Layout, covariance: str, n_constraints: int, size: int | None, is_noisy: bool, shares_keys: bool
) -> Kernel:
    """Return CatCMAwM for one objective: judged by its centre under noise, and otherwise in episodes."""
    n_samples = size
    if is_noisy and size is not None:
        if size < _LEAST_GENERATION:
            raise ValueError(
                f"population_size is {size}, but under noise a generation without models needs at least "
                f"{_LEAST_GENERATION} points"
            )
        n_samples = size - 1  # One point of each population is its centre.
    kernel = catcmawm(
        layout.space,
        population_size=n_samples,
        n_constraints=n_constraints,
        covariance=covariance,
        # Shared keys leave little noise in a ranking, and adapted rates would only slow the search.
        adapt_learning_rates=is_noisy and not shares_keys,
    ).kernel
    return centred_kernel(kernel) if is_noisy else explorer_kernel(start_first(kernel))
