"""The portfolio as a Kernel. A population is so many single trials in a row."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.batching import in_turn, select
from evojit.space import Layout, Point, Start
from evojit.strategies.base import Kernel
from evojit.strategies.incumbent import Incumbent
from evojit.strategies.portfolio import local, trials
from evojit.strategies.portfolio.memory import memory_for
from evojit.strategies.portfolio.redirection import redirection_of
from evojit.strategies.portfolio.study import LARGEST_COUNT, Budget, Settings
from evojit.strategies.portfolio.trials import Portfolio
from evojit.strategies.trust_region.box import Sample, huge, sample_at, to_points

SMALL_BUDGET = 500  # a budget up to this is taken for that of a costly objective
_FITS_PER_VARIABLE, _LEAST_FITS = 4, 10  # which even the cheapest objective is worth, to find a first basin


def portfolio_kernel(
    layout: Layout,
    budget: Budget,
    n_constraints: int = 0,
    population_size: int = 1,
    is_noisy: bool = False,
) -> Kernel:
    """The search that this package describes.

    Args:
        layout: the space, with any mix of variables.
        budget: from `budget_of`. It enters the state through `init` alone, and may be traced.
        n_constraints: the length of g.
        population_size: the distinct points of an ask.
        is_noisy: leave the whole search to the Gaussian process, and recommend what that believes best.

    Returns:
        A kernel with the `diagnostics` of this module.
    """
    settings = Settings(layout, n_constraints, memory_for(layout), is_noisy, wants_digits=True)

    def init(key: jax.Array, start: Start) -> Portfolio:
        return trials.first_portfolio(settings, budget, population_size, key, start)

    def ask(key: jax.Array, state: Portfolio) -> tuple[Point, Portfolio]:
        keys = random.split(key, population_size)
        later, pending = in_turn(functools.partial(trials.ask_one, settings), state, keys)
        return to_points(layout, pending), later._replace(pending=pending)

    def ask_design(key: jax.Array, state: Portfolio) -> tuple[Point, Portfolio, jax.Array]:
        keys = random.split(key, population_size)
        later, (pending, are_right) = in_turn(functools.partial(trials.ask_design, settings), state, keys)
        return to_points(layout, pending), later._replace(pending=pending), are_right.all()

    def tell(state: Portfolio, values: jax.Array, constraints: jax.Array) -> Portfolio:
        outputs = jnp.concatenate([values[:, None], constraints], axis=1)
        return tell_all(settings, state, state.pending._replace(outputs=outputs))

    def learn(state: Portfolio, point: Point, value: jax.Array, constraints: jax.Array) -> Portfolio:
        return trials.tell_one(settings, state, sample_at(layout, point, jnp.append(value, constraints)))

    def best(state: Portfolio) -> Incumbent:
        if not is_noisy:
            return state.best
        favourite = state.bayesian.favourite
        return select(favourite.outputs[0] < huge(), trials.incumbent_at(layout, favourite), state.best)

    return Kernel(
        name=name_for(budget, population_size),
        layout=layout,
        population_size=population_size,
        n_constraints=n_constraints,
        init=init,
        ask=ask,
        tell=tell,
        best=best,
        should_stop=functools.partial(should_stop, settings),
        diagnostics=functools.partial(diagnostics, settings),
        learn=learn,
        overlaps=True,
        estimates=is_noisy,
        adopt=functools.partial(adopt, settings),
        enlarge=enlarge,
        ask_design=ask_design,
        set_budget=set_budget,
        redirection=redirection_of(settings),
    )


def name_for(budget: Budget, population_size: int) -> str:
    """The engine's name, by which a stored state tells whether it was made for another budget."""
    size = "traced" if isinstance(budget.size, jax.core.Tracer) else int(budget.size)
    return f"portfolio(max_evaluations={size}, population_size={population_size})"


def budget_of(layout: Layout, evaluations: int, is_costly: bool = False) -> Budget:
    """A budget as arrays. The free fits fall off smoothly beyond a small budget, without a cliff.

    Args:
        evaluations: at which `should_stop` turns true.
        is_costly: an evaluation takes longer than a step on the models, however large the budget.
    """
    count = min(evaluations, LARGEST_COUNT)
    fading = SMALL_BUDGET * (SMALL_BUDGET / count) ** 3
    least = _LEAST_FITS + _FITS_PER_VARIABLE * layout.n_variables
    free_fits = LARGEST_COUNT if is_costly or count <= SMALL_BUDGET else max(fading, least)
    return Budget(np.asarray(count, np.int32), np.asarray(free_fits, np.float32))


def tell_all(settings: Settings, state: Portfolio, told: Sample) -> Portfolio:
    """The state after each row of a table of evaluated trials."""
    return in_turn(lambda before, trial: (trials.tell_one(settings, before, trial), None), state, told)[0]


def should_stop(settings: Settings, state: Portfolio) -> jax.Array:
    """Whether the budget is spent, every point has been asked for, or a cheap objective seems to be solved.

    Whoever has a small budget or a costly objective has chosen that budget with care, and gets all of it.
    """
    study = state.study
    is_spent = (study.evaluations >= study.budget.size) | settings.memory.is_exhausted(study.seen)
    if state.local is None:
        return is_spent
    is_cheap = study.budget.free_fits < study.budget.size.astype(jnp.float32)
    return is_spent | (is_cheap & local.is_finished(settings, study, state.local))


def diagnostics(settings: Settings, state: Portfolio) -> dict[str, jax.Array]:
    """What there is to plot.

    - "shares" of the next trials: the process's, the local search's, the screening's, and evolution's.
    - "trust_radius" of the local solve, or of the process where there is none, in widths of the ranges.
    - "phase" is 1 while the local search has the largest share, 2 while the screening has, and otherwise 0.
    """
    shares = trials.shares_of(settings, state)
    leader = jax.lax.argmax(shares, 0, jnp.int32)
    return {
        "shares": shares,
        "trust_radius": state.bayesian.radius if state.local is None else state.local.solve.region.radius,
        "phase": jnp.where(leader == trials.EVOLUTION, 0, leader),
    }


def adopt(settings: Settings, state: Portfolio, best: Incumbent, evaluations: jax.Array) -> Portfolio:
    """Go on from trials that another search made, with the incumbent `best` and so much of the budget gone.

    The state may have learnt those trials. If not, it knows only the incumbent. That is told as its first
    trial, or else evaluated again as its starting point, since an incumbent lacks the values of constraints.
    """
    study = state.study
    has_learnt = study.n_told > 0
    start = sample_at(settings.layout, best.point, study.incumbent.outputs)
    restarted = state._replace(study=study._replace(incumbent=start))
    if not settings.n_constraints:
        told = trials.tell_one(settings, restarted, start._replace(outputs=best.value[None]))
        restarted = select(best.value < jnp.inf, told, restarted)
    return with_evaluations(select(has_learnt, state, restarted), evaluations)._replace(best=best)


def with_evaluations(state: Portfolio, evaluations: jax.Array) -> Portfolio:
    """The state with so much of its budget gone."""
    count = jnp.minimum(evaluations, LARGEST_COUNT).astype(jnp.int32)
    return state._replace(study=state.study._replace(evaluations=count))


def set_budget(state: Portfolio, size: jax.Array, spent: jax.Array) -> Portfolio:
    """The state with so much gone of such a budget, whatever the unit of both."""
    budget = state.study.budget._replace(size=jnp.minimum(size, LARGEST_COUNT).astype(jnp.int32))
    return with_evaluations(state._replace(study=state.study._replace(budget=budget)), spent)


def enlarge(fresh: Portfolio, old: Portfolio) -> Portfolio:
    """An old state under the budget of a fresh one."""
    return old._replace(study=old.study._replace(budget=fresh.study.budget))
