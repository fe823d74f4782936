"""Turns a cell's plain data into the arguments of `minimize`.

Objectives, strategies and starts are cached. Cells that differ only in traced numbers get the very same
objects, so a sweep over such numbers compiles once.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojit import problems
from evojit._jax.precision import in_bits
from evojit._jax.random import fold_in
from evojit.experiments.cell import ICATCMA_SIGMA, PROBLEMS_START, Cell
from evojit.experiments.text import ExperimentError
from evojit.problems.starts import UniformMean, constant_mean
from evojit.running import trace
from evojit.running.batches.memory import host_capacity, require_memory
from evojit.running.schedule import make_schedule
from evojit.space import Layout, Params, float_dtype, resolve_start
from evojit.space.description import variable_names
from evojit.strategies import registry
from evojit.strategies.base import Strategy
from evojit.strategies.restarts.wrapper import with_restarts

MAX_HISTORY = 10_000
# Up to this value of runs * variables^2 the states are small, and their size is not worth a trace to find.
_SMALL_CELL = 1_000_000
_STATE_COPIES = 4  # how many copies of the states may be in memory at once, with a checkpoint being written
_RESULT_COPIES = 6  # how many copies of a cell's result may be in memory on its way to the file
_PER_RUN_OPTIONS = {"alpha"}  # the options that a problem takes as traced values
# The parameters of a strategy's factory that follow from the cell, and so are not options in a config.
_SET_BY_THE_CELL = {
    "space",
    "max_evaluations",
    "n_constraints",
    "stochastic",
    "n_objectives",
    "reference_point",
}

Options = tuple[tuple[str, Any], ...]


def precision(name: str) -> contextlib.AbstractContextManager[Any]:
    """Return a context that sets JAX to "float32" or "float64", in this thread alone."""
    return in_bits(np.finfo(name).bits)


def problem_options(name: str) -> dict[str, Any]:
    """Return the options that a config may set for a problem, with their defaults.

    The `key` of a random problem is not among them, since `objective_of` derives it from the seed.
    """
    return {option: default for option, default in problems.options(name).items() if option != "key"}


def strategy_options(factory: registry.Factory | Strategy) -> dict[str, Any]:
    """Return the options that a config may set for a strategy, with their defaults."""
    if isinstance(factory, Strategy):
        return {}
    return {
        name: parameter.default
        for name, parameter in inspect.signature(factory).parameters.items()
        if name not in _SET_BY_THE_CELL and parameter.default is not parameter.empty
    }


def problem_of(cell: Cell) -> problems.Problem:
    """Return the cell's problem, for its space and its start. The runs' objective is `objective_of`."""
    return cell.own_problem or problems.get(cell.problem, **cell.problem_options)


def named_params(cell: Cell, params: Params) -> dict[str, np.ndarray]:
    """Return points of the cell's space as a flat dict, which a cell's file can hold for any space."""
    names = variable_names(Layout(problem_of(cell).space))
    return dict(zip(names, jax.tree.leaves(jax.device_get(params)), strict=True))


def objective_of(cell: Cell) -> tuple[Callable[..., Any], dict[str, np.ndarray] | None]:
    """Return the `objective` and the `per_run` of `minimize`.

    `per_run` holds each run's key, if the problem is drawn at random, and the options that are traced. It is
    None if there are neither.
    """
    if cell.own_problem is not None:
        return cell.own_problem.objective, None
    options = cell.problem_options
    traced_names = _PER_RUN_OPTIONS & set(options)
    per_run = {name: np.full(cell.runs, options[name], float_dtype()) for name in traced_names}
    if "key" in problems.options(cell.problem):
        # The instance of run i has the key (seed + 1, i). That never equals (0, seed), the runs' root key.
        words = np.full(cell.runs, cell.seed + 1), np.arange(cell.runs)
        per_run["key"] = np.stack(words, axis=1).astype(np.uint32)
    if not per_run:
        return problem_of(cell).objective, None
    return _instance_objective(cell.problem, _hashable_options(options, without=_PER_RUN_OPTIONS)), per_run


def of_run(per_run: Any, index: int) -> Any:
    """Return one run's slice of `per_run`."""
    return jax.tree.map(lambda leaf: leaf[index], per_run)


def strategy_of(cell: Cell) -> Strategy:
    """Return the cell's strategy, built for the current precision."""
    factory = registry.FACTORIES[cell.strategy] if cell.own_strategy is None else cell.own_strategy
    takes_budget = callable(factory) and "max_evaluations" in inspect.signature(factory).parameters
    # A user's factory is called anew each time, since a global that it reads may have changed.
    build = _cached_strategy if cell.own_strategy is None else _build_strategy
    return build(
        factory,
        options=_hashable_options(cell.strategy_options),
        restarts=cell.restarts,
        layout=Layout(problem_of(cell).space),
        budget=cell.max_evaluations if takes_budget else 0,  # an unused budget must not split the cache
        n_constraints=cell.n_constraints,
        n_objectives=cell.n_objectives,
        dtype=float_dtype(),
    )


def start_of(cell: Cell) -> dict[str, Any]:
    """Return the `mean` and `sigma` arguments of `minimize`."""
    return {"mean": _mean_of(cell), "sigma": _sigma_of(cell)}


def history_of(cell: Cell) -> int | list[int]:
    """Return the `history` argument of `minimize`.

    A data profile needs an entry after every n + 1 evaluations, for n variables. If that would make more than
    `MAX_HISTORY` entries, the step is a multiple of n + 1.
    """
    if not cell.data_profile:
        return cell.history
    unit = cell.n_variables + 1
    units_per_step = math.ceil(cell.max_evaluations / (unit * MAX_HISTORY))
    step = unit * units_per_step
    return [*range(step, cell.max_evaluations, step), cell.max_evaluations]


def check(cell: Cell) -> None:
    """Raise any error that the cell would raise when it starts, without compiling anything."""
    strategy = strategy_of(cell)
    make_schedule(cell.max_evaluations, strategy.population_size, 1)
    if cell.runs * cell.n_variables**2 > _SMALL_CELL:
        leaves = jax.tree.leaves(jax.eval_shape(lambda: strategy.init(jax.random.key(0))))
        state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
        needed = _STATE_COPIES * cell.runs * state_bytes
        require_memory(f"{cell.runs:,} runs", needed, host_capacity(), "lower runs")
    layout = strategy.kernel.layout
    sigma = _sigma_of(cell)
    for mean in _extreme_means(cell, layout):
        if mean is not None or sigma is not None:
            jax.eval_shape(functools.partial(resolve_start, layout, mean, sigma))


def check_stored_size(cell: Cell) -> None:
    """Refuse a cell whose histories and best points alone would fill the memory."""
    history = history_of(cell)
    points = min(history, cell.max_evaluations) if isinstance(history, int) else len(history)
    needed = _RESULT_COPIES * cell.runs * (points + cell.n_variables) * float_dtype().itemsize
    require_memory(f"{cell.runs:,} runs", needed, host_capacity(), "lower runs or history")


def trace_of(cell: Cell, run: int, evaluations: int) -> dict[str, np.ndarray]:
    """Repeat one of the cell's runs from its key, and return what `evojit.trace` records of it."""
    strategy = strategy_of(cell)
    objective, per_run = objective_of(cell)
    if per_run is not None:
        objective = functools.partial(objective, data=of_run(per_run, run))
    key = fold_in(jax.random.key(cell.seed, impl="threefry2x32"), run)
    generations = max(1, evaluations // strategy.population_size)
    start = start_of(cell)
    traced = trace(
        strategy, objective, key, generations=generations, reference_point=cell.reference_point, **start
    )
    return jax.device_get(traced)


def _hashable_options(options: dict[str, Any], without: Any = ()) -> Options:
    return tuple((name, value) for name, value in sorted(options.items()) if name not in without)


def _mean_of(cell: Cell) -> Any:
    problem = problem_of(cell)
    if cell.mean is None:
        return None
    if isinstance(cell.mean, str):
        return problem.mean
    if isinstance(cell.mean, dict):
        return _uniform_mean(Layout(problem.space), cell.mean["low"], cell.mean["high"])
    return constant_mean(Layout(problem.space), cell.mean)


def _sigma_of(cell: Cell) -> Any:
    problem = problem_of(cell)
    if cell.sigma == PROBLEMS_START:
        return problem.sigma
    if cell.sigma == ICATCMA_SIGMA:
        return 1 / (_gaussian_dimension(strategy_of(cell)) + Layout(problem.space).n_categorical)
    return cell.sigma


def _extreme_means(cell: Cell, layout: Layout) -> list[Any]:
    """Return the means to check against the bounds: the cell's one number, or both ends of its range.

    The result is [None] if the cell's mean is the default or the problem's own.
    """
    if cell.mean is None or isinstance(cell.mean, str):
        return [None]
    ends = cell.mean.values() if isinstance(cell.mean, dict) else [cell.mean]
    return [constant_mean(layout, end) for end in ends]


@functools.lru_cache(maxsize=256)
def _instance_objective(name: str, options: Options) -> Callable[..., Any]:
    """Return an objective that builds each run's instance of a problem from that run's `per_run`."""

    def objective(params: Any, data: dict[str, Any]) -> Any:
        if "key" in data:
            data = data | {"key": jax.random.wrap_key_data(data["key"], impl="threefry2x32")}
        return problems.get(name, **dict(options), **data).objective(params)

    return objective


def _build_strategy(
    factory: Any,
    options: Options,
    restarts: bool,
    layout: Layout,
    budget: int,
    n_constraints: int,
    n_objectives: int,
    dtype: Any,
) -> Strategy:
    """Build a strategy. `dtype` is not used here, but gives each precision its own entry in the cache."""
    strategy = registry.build(
        functools.partial(factory, **dict(options)) if options else factory,
        layout.space,
        max_evaluations=budget,
        n_constraints=n_constraints,
        n_objectives=n_objectives,
    )
    return with_restarts(strategy) if restarts else strategy


_cached_strategy = functools.lru_cache(maxsize=16)(_build_strategy)
_uniform_mean = functools.lru_cache(maxsize=256)(UniformMean)


@functools.lru_cache(maxsize=16)
def _gaussian_dimension(strategy: Strategy) -> int:
    """Return the number of dimensions of the strategy's Gaussian, which the ICatCMA paper calls l."""
    shapes = jax.eval_shape(lambda: strategy.diagnostics(strategy.init(jax.random.key(0))))
    if "axis_lengths" not in shapes:
        raise ExperimentError(f'sigma = "{ICATCMA_SIGMA}" needs a strategy with a Gaussian')
    return int(shapes["axis_lengths"].shape[-1])
