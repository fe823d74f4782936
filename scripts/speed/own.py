"""evojit's side of benchmark.py. Every run starts at 1 with a deviation of 1, as the peers' do."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import evojit
from evojit.problems import Problem
from speed.peers import Workload, sharded


def sphere_com(size: int) -> Problem:
    """`size` continuous and `size` categorical variables, of `size` categories."""
    return evojit.problems.get("sphere_com", n_continuous=size, n_categorical=size, n_categories=size)


def sphere_int_com(size: int) -> Problem:
    """`size` variables of each kind."""
    return evojit.problems.get("sphere_int_com", n_continuous=size, n_integer=size, n_categorical=size)


def sphere(size: int) -> Problem:
    """Continuous variables alone."""
    return evojit.problems.get("sphere_com", n_continuous=size, n_categorical=0)


def population(problem: Problem) -> int:
    """The default population size, which is the same for CatCMA and CatCMAwM."""
    return evojit.catcmawm(problem.space, covariance="diagonal").population_size


def minimize(problem: Problem, strategy: Any, runs: int, generations: int, **options: Any) -> Workload:
    """A whole call of `minimize`, with its checks, its history and its result, to the end of the budget."""
    call = functools.partial(
        evojit.minimize,
        problem.objective,
        problem.space,
        max_evaluations=generations * population(problem),
        num_runs=runs,
        strategy=strategy,
        progress=False,
        **(_start(problem) | {"stop_early": False} | options),
    )
    return Workload(lambda: jax.block_until_ready(call()), runs * generations)


def como(runs: int, evaluations: int) -> Workload:
    """COMO-CatCMAwM on the problem convex. It counts evaluations, not generations."""
    problem = evojit.problems.get("convex")
    options = {"strategy": "como_catcmawm", "n_objectives": 2, "num_runs": runs, "progress": False}
    call = functools.partial(
        evojit.minimize, problem.objective, problem.space, max_evaluations=evaluations, **options
    )
    return Workload(lambda: jax.block_until_ready(call()), runs * evaluations)


def vmapped(problem: Problem, runs: int, generations: int) -> Workload:
    """A user's own scan over CatCMA's ask and tell, vmapped and sharded just as evosax's is."""
    strategy = evojit.catcma(problem.space)

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        candidates, state = strategy.ask(key, state)
        return strategy.tell(state, jax.vmap(problem.objective)(candidates)), None

    def one_run(key: jax.Array) -> jax.Array:
        state = strategy.init(key, **_start(problem))
        return strategy.best(jax.lax.scan(generation, state, jax.random.split(key, generations))[0]).value

    return sharded(jax.vmap(one_run), runs, generations)


def one_run(problem: Problem, generations: int) -> Workload:
    """CatCMA inside `run`, with no `jit` of the user's."""
    strategy, key = evojit.catcma(problem.space), jax.random.key(0)
    budget = generations * strategy.population_size
    options = _start(problem) | {"max_evaluations": budget, "stop_early": False}
    return Workload(
        lambda: jax.block_until_ready(evojit.run(strategy, problem.objective, key, **options)), generations
    )


def one_run_in_jit(problem: Problem, generations: int) -> Workload:
    """CatCMA inside `run`, inside a `jit` of the user's."""
    strategy, key = evojit.catcma(problem.space), jax.random.key(0)
    options = _start(problem) | {
        "max_evaluations": generations * strategy.population_size,
        "stop_early": False,
    }
    search = jax.jit(lambda key: evojit.run(strategy, problem.objective, key, **options).best_value)
    return Workload(lambda: search(key).block_until_ready(), generations)


def python_loop(problem: Problem, generations: int) -> Workload:
    """CatCMA's ask and tell from a Python loop, with the objective in NumPy as `cmaes` has it."""
    strategy, key = evojit.catcma(problem.space), jax.random.key(0)

    def call() -> None:
        state = strategy.init(key, **_start(problem))
        for ask_key in jax.random.split(key, generations):
            candidates, state = strategy.ask(ask_key, state)
            x, c = np.asarray(candidates["x"]), np.asarray(candidates["c"])
            state = strategy.tell(state, (x**2).sum(1) + (c != 0).sum(1))
        jax.block_until_ready(state)

    return Workload(call, generations)


def half_done_early(problem: Problem, runs: int, generations: int, share: float) -> Workload:
    """CatCMA, of whose runs a share reach their target in under a tenth of 2,000 generations."""
    offset = jnp.where((jnp.arange(runs) % 100) < 100 * share, 0.0, 1.0)
    shifted = dataclasses.replace(
        problem, objective=lambda params, offset: problem.objective(params) + offset
    )
    return minimize(shifted, "catcma", runs, generations, per_run=offset, target=1e-10)


def _start(problem: Problem) -> dict[str, Any]:
    return {"mean": {kind: 1.0 for kind in problem.space if kind != "c"}, "sigma": 1.0}
