"""The default strategy, which picks its engine from the space and the budget."""

from evojit.space import Space
from evojit.strategies.base import Strategy, searchable, to_strategy, whole_number
from evojit.strategies.cma.catcmawm import catcmawm
from evojit.strategies.cma.family import start_first
from evojit.strategies.restarts.explorer import explorer_kernel
from evojit.strategies.trust_region import trust_region_kernel

# A model costs far more for each evaluation than a generation does. That pays while evaluations are few.
_SMALL_PER_VARIABLE, _SMALL_EVALUATIONS, _SMALL_NUMBERS, _SMALL_CONSTRAINTS = 400, 5_000, 20, 100


def auto(space: Space, max_evaluations: int, n_constraints: int = 0, *, stochastic: bool = False) -> Strategy:
    """Spend a budget well, without the user choosing an algorithm.

    - A small budget goes to a local search on quadratic models, with restarts, one point at a time.
    - A large one goes to episodes of CatCMAwM, some of which compare categories at their own best numbers.
    - A stochastic objective, whose noise would mislead both, gets one run of CatCMAwM.

    The covariance is diagonal where the budget could not learn a full one.

    Args:
        space: a pytree of variables of any kinds.
        max_evaluations: the budget.
        n_constraints: how many constraint values `tell` gets for each candidate.
        stochastic: whether the objective is noisy.

    >>> import evojit
    >>> space = evojit.Real(-5, 5, shape=4)
    >>> [evojit.auto(space, max_evaluations=budget).population_size for budget in (200, 100_000)]
    [1, 8]
    """
    layout = searchable(space)
    budget = whole_number("max_evaluations", max_evaluations, 1)
    n_constraints = whole_number("n_constraints", n_constraints, 0)
    n = layout.n_continuous + layout.n_integer
    is_small = budget <= min(_SMALL_PER_VARIABLE * layout.n_variables, _SMALL_EVALUATIONS)
    if is_small and n <= _SMALL_NUMBERS and n_constraints <= _SMALL_CONSTRAINTS and not stochastic:
        kernel = trust_region_kernel(layout, budget, n_constraints)
    else:
        is_diagonal = n > 1_000 or (n > 100 and budget < 10 * n**2)
        covariance = "diagonal" if is_diagonal else "full"
        kernel = start_first(catcmawm(space, n_constraints=n_constraints, covariance=covariance).kernel)
        kernel = kernel if stochastic else explorer_kernel(kernel)
    return to_strategy(kernel._replace(name="auto(stochastic)" if stochastic else "auto", engine=kernel.name))
