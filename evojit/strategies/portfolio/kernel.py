"""The portfolio as a `Kernel`. It asks for the points of a population, and tells them, one after another."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.batching import scan_unless_single, select
from evojit.space import Layout, Point, Start
from evojit.strategies.base import Kernel
from evojit.strategies.incumbent import Incumbent
from evojit.strategies.portfolio import local, sharing, trials
from evojit.strategies.portfolio.memory import memory_for
from evojit.strategies.portfolio.redirection import redirection_of
from evojit.strategies.portfolio.study import LARGEST_COUNT, Budget, Settings
from evojit.strategies.portfolio.trials import Portfolio
from evojit.strategies.trust_region.box import Sample, sample_at, to_points

SMALL_BUDGET = 500  # a budget up to this is taken for that of a costly objective
# Even the cheapest objective is worth so many fits of the Gaussian process, to find a first basin.
_LEAST_FITS = 10
_FITS_PER_VARIABLE = 4


def portfolio_kernel(
    layout: Layout,
    budget: Budget,
    n_constraints: int = 0,
    population_size: int = 1,
    is_noisy: bool = False,
) -> Kernel:
    """Build the search that this package describes.

    Args:
        layout: the space, with any mix of variables.
        budget: from `budget_of`. It enters the state through `init` alone, and may be traced.
        n_constraints: how many constraints the objective returns.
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
        later, pending = scan_unless_single(functools.partial(trials.ask_one, settings), state, keys)
        return to_points(layout, pending), later._replace(pending=pending)

    def ask_design(key: jax.Array, state: Portfolio) -> tuple[Point, Portfolio, jax.Array]:
        keys = random.split(key, population_size)
        ask_one = functools.partial(trials.ask_design, settings)
        later, (pending, are_valid) = scan_unless_single(ask_one, state, keys)
        return to_points(layout, pending), later._replace(pending=pending), are_valid.all()

    def tell(state: Portfolio, values: jax.Array, constraints: jax.Array) -> Portfolio:
        outputs = jnp.concatenate([values[:, None], constraints], axis=1)
        return tell_all(settings, state, state.pending._replace(outputs=outputs))

    def learn(state: Portfolio, point: Point, value: jax.Array, constraints: jax.Array) -> Portfolio:
        return trials.tell_one(settings, state, sample_at(layout, point, jnp.append(value, constraints)))

    def best(state: Portfolio) -> Incumbent:
        if not is_noisy:
            return state.best
        favourite = state.bayesian.favourite
        return select(favourite.has_succeeded, trials.incumbent_at(layout, favourite), state.best)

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
    """Return the engine's name, by which a stored state shows the budget that it was made for."""
    size = "traced" if isinstance(budget.size, jax.core.Tracer) else int(budget.size)
    return f"portfolio(max_evaluations={size}, population_size={population_size})"


def budget_of(layout: Layout, evaluations: int, is_costly: bool = False) -> Budget:
    """Return the `Budget` for so many evaluations.

    A small budget, or that of a costly objective, has unlimited free fits. Beyond SMALL_BUDGET they fall off
    smoothly, as SMALL_BUDGET (SMALL_BUDGET / evaluations)^3, down to a few for each variable.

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
    """Tell each row of a table of evaluated trials, in order."""

    def tell_one(before: Portfolio, trial: Sample) -> tuple[Portfolio, None]:
        return trials.tell_one(settings, before, trial), None

    later, _ = scan_unless_single(tell_one, state, told)
    return later


def should_stop(settings: Settings, state: Portfolio) -> jax.Array:
    """Return whether the budget is spent, every point has been asked for, or a cheap objective seems solved.

    Whoever has a small budget or a costly objective has chosen that budget with care, and gets all of it.
    """
    study = state.study
    is_spent = (study.evaluations >= study.budget.size) | settings.memory.is_exhausted(study.seen)
    if state.local is None:
        return is_spent
    is_cheap = study.budget.free_fits < study.budget.size.astype(jnp.float32)
    return is_spent | (is_cheap & local.is_finished(settings, study, state.local))


def diagnostics(settings: Settings, state: Portfolio) -> dict[str, jax.Array]:
    """Return the quantities of the search that can be plotted.

    - "shares" are those of the next trials, for Bayesian optimisation, local search, screening and evolution.
    - "trust_radius" is that of the local solve, or of Bayesian optimisation if there is none, in widths.
    - "phase" is 1 while the local search has the largest share, 2 while the screening has, and otherwise 0.
    """
    shares = trials.shares_of(settings, state)
    leader = jax.lax.argmax(shares, 0, jnp.int32)
    return {
        "shares": shares,
        "trust_radius": state.bayesian.radius if state.local is None else state.local.solve.region.radius,
        "phase": jnp.where(leader == sharing.EVOLUTION, 0, leader),
    }


def adopt(settings: Settings, state: Portfolio, best: Incumbent, evaluations: jax.Array) -> Portfolio:
    """Take over from another search, which found the incumbent `best` and spent so many evaluations.

    If the state has been told that search's trials, it goes on from them. Otherwise it knows only the
    incumbent. Without constraints, that is told as its first trial. With constraints it becomes the starting
    point, and is evaluated again, since an `Incumbent` lacks their values.
    """
    study = state.study
    has_learnt = study.n_told > 0
    start = sample_at(settings.layout, best.point, study.incumbent.outputs)
    restarted = state._replace(study=study._replace(incumbent=start))
    if not settings.n_constraints:
        told = trials.tell_one(settings, restarted, start._replace(outputs=best.value[None]))
        restarted = select(best.value < jnp.inf, told, restarted)
    adopted = select(has_learnt, state, restarted)
    return with_evaluations(adopted, evaluations)._replace(best=best)


def with_evaluations(state: Portfolio, evaluations: jax.Array) -> Portfolio:
    """Set how many evaluations of the budget are spent."""
    count = jnp.minimum(evaluations, LARGEST_COUNT).astype(jnp.int32)
    return state._replace(study=state.study._replace(evaluations=count))


def set_budget(state: Portfolio, size: jax.Array, spent: jax.Array) -> Portfolio:
    """Set the size of the budget and how much of it is spent. Both may be in any one unit."""
    budget = state.study.budget._replace(size=jnp.minimum(size, LARGEST_COUNT).astype(jnp.int32))
    return with_evaluations(state._replace(study=state.study._replace(budget=budget)), spent)


def enlarge(fresh: Portfolio, old: Portfolio) -> Portfolio:
    """Return the old state with the budget of the fresh one."""
    return old._replace(study=old.study._replace(budget=fresh.study.budget))
