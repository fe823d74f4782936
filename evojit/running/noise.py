"""Choosing a point at the end of a search on a noisy objective."""

import jax
import jax.numpy as jnp

from evojit._jax.keys import typed_key
from evojit._jax.random import fold_in
from evojit.running.objective import Objective, evaluate
from evojit.running.single import call_compiled, check_call
from evojit.strategies.base import Best, State, Strategy, whole_number
from evojit.strategies.incumbent import best_of, mark_failures


def reassess(
    strategy: Strategy, objective: Objective, state: State, key: jax.Array, *, repeats: int = 16
) -> Best:
    """Evaluate a noisy search's best point and one new population repeatedly, and return the best on average.

    Under noise, `best_params` is the point with the luckiest evaluation. Here every point is evaluated with
    the same `repeats` keys, which takes `(population_size + 1) * repeats` evaluations. A point that fails
    even once counts as failed. The returned value is the winner's mean, so it is still a little optimistic.
    Like `run`, this function is pure.

    >>> import evojit, jax
    >>> strategy = evojit.catcma(evojit.Real(-5, 5))
    >>> def noisy(x, key):
    ...     return (x - 2) ** 2 + 0.1 * jax.random.normal(key)
    >>> result = evojit.run(strategy, noisy, jax.random.key(0), max_evaluations=400, stochastic=True)
    >>> round(float(evojit.reassess(strategy, noisy, result.state, jax.random.key(1)).params))
    2

    Args:
        strategy: the strategy that made the search.
        objective: a traceable `objective(params, key)`. A point is feasible if the means of its constraints
            are at most 0.
        state: the state of one run, such as `result.state`.
        key: a random key.
        repeats: how many times each point is evaluated.
    """
    check_call(strategy, objective, stochastic=True)
    if strategy.n_objectives > 1:
        raise ValueError(
            f"reassess chooses by one objective, but the strategy has {strategy.n_objectives}; "
            "evaluate the points of result.front again and average their values"
        )
    repeats = whole_number("repeats", repeats, 1)

    def choose(objective: Objective, state: State, key: jax.Array) -> Best:
        _check_one_run(state, jax.eval_shape(strategy.init, key))
        ask_key = fold_in(key, 0)
        repeats_key = fold_in(key, 1)
        best_params = strategy.best(state).params
        population, _ = strategy.ask(ask_key, state)
        points = jax.tree.map(
            lambda best, others: jnp.concatenate([best[None], others]), best_params, population
        )

        def evaluate_all(key: jax.Array) -> tuple[jax.Array, jax.Array]:
            keys = jnp.broadcast_to(key, strategy.population_size + 1)
            return evaluate(objective, strategy.n_constraints, points, (), keys)

        outcomes = jax.lax.map(evaluate_all, jax.random.split(repeats_key, repeats))
        # Dividing first keeps a huge penalty from overflowing into a failure.
        values, constraints = (jnp.sum(outcome / repeats, axis=0) for outcome in outcomes)
        return Best(*best_of(points, *mark_failures(values, constraints)))

    task = "reassess", repeats
    return call_compiled(task, strategy, objective, choose, state, typed_key(key), is_stochastic=True)


def _check_one_run(state: State, expected: State) -> None:
    """Raise if `state` belongs to a batch of runs. `expected` has the shapes of one run's state."""
    if not isinstance(state, State) or state.signature != expected.signature:
        return  # The strategy raises its own, more exact error for this.
    if jax.tree.leaves(state)[0].ndim != jax.tree.leaves(expected)[0].ndim:
        raise ValueError("reassess takes the state of one run: pass result[i].state, or call it under vmap")
