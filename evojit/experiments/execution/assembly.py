"""From a cell's plain data to the arguments of `minimize`.

Cells that differ only in numbers get the very same objective, strategy and start, so a sweep compiles once.
"""

import contextlib
import functools
import inspect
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
_SMALL_CELL = 1_000_000  # runs times variables squared, below which the states are not worth tracing
_PER_RUN_OPTIONS = {"alpha"}  # the numbers that a problem takes as traced values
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
    """JAX's float setting, for the length of a block and in this thread alone."""
    return in_bits(np.finfo(name).bits)


def problem_options(name: str) -> dict[str, Any]:
    """What a config may set for a problem, with the defaults. The key of an instance comes from the seed."""
    return {option: default for option, default in problems.options(name).items() if option != "key"}


def strategy_options(factory: registry.Factory | Strategy) -> dict[str, Any]:
    """What a config may set for a strategy, with the defaults."""
    if isinstance(factory, Strategy):
        return {}
    parameters = inspect.signature(factory).parameters.values()
    return {
        p.name: p.default for p in parameters if p.name not in _SET_BY_THE_CELL and p.default is not p.empty
    }


def problem_of(cell: Cell) -> problems.Problem:
    """The cell's problem, for its space and its start; the runs may each have an instance of their own."""
    return cell.own_problem or problems.get(cell.problem, **cell.problem_options)


def named_params(cell: Cell, params: Params) -> dict[str, np.ndarray]:
    """Points of the cell's space as a flat dict, which a cell's file can hold whatever the space."""
    names = variable_names(Layout(problem_of(cell).space))
    return dict(zip(names, jax.tree.leaves(jax.device_get(params)), strict=True))


def objective_of(cell: Cell) -> tuple[Callable[..., Any], dict[str, np.ndarray] | None]:
    """The objective and its `per_run`, which holds an instance's key and the numbers of a sweep."""
    if cell.own_problem is not None:
        return cell.own_problem.objective, None
    options = cell.problem_options
    per_run = {
        name: np.full(cell.runs, options[name], float_dtype()) for name in _PER_RUN_OPTIONS & {*options}
    }
    if "key" in problems.options(cell.problem):
        # The runs' own keys stem from the words (0, seed), which these never are.
        words = np.full(cell.runs, cell.seed + 1), np.arange(cell.runs)
        per_run["key"] = np.stack(words, axis=1).astype(np.uint32)
    if not per_run:
        return problem_of(cell).objective, None
    return _instance_objective(cell.problem, _items(options, without=_PER_RUN_OPTIONS)), per_run


def of_run(per_run: Any, index: int) -> Any:
    """One run's slice of `per_run`."""
    return jax.tree.map(lambda leaf: leaf[index], per_run)


def strategy_of(cell: Cell) -> Strategy:
    """The cell's strategy, for the current precision."""
    factory = registry.FACTORIES[cell.strategy] if cell.own_strategy is None else cell.own_strategy
    takes_budget = callable(factory) and "max_evaluations" in inspect.signature(factory).parameters
    # A user's factory is called anew each time, since a global that it reads may have changed.
    build = _remembered_strategy if cell.own_strategy is None else _strategy
    return build(
        factory,
        _items(cell.strategy_options),
        cell.restarts,
        Layout(problem_of(cell).space),
        cell.max_evaluations if takes_budget else 0,
        cell.n_constraints,
        cell.n_objectives,
        float_dtype(),
    )


def start_of(cell: Cell) -> dict[str, Any]:
    """The `mean` and `sigma` of `minimize`."""
    return {"mean": _mean_of(cell), "sigma": _sigma_of(cell)}


def history_of(cell: Cell) -> int | list[int]:
    """The `history` of `minimize`. A data profile needs a point after every n + 1 evaluations."""
    if not cell.data_profile:
        return cell.history
    unit = cell.n_variables + 1
    step = unit * -(-cell.max_evaluations // (unit * MAX_HISTORY))
    return [*range(step, cell.max_evaluations, step), cell.max_evaluations]


def check(cell: Cell) -> None:
    """Raise what the cell would raise at its start, without compiling anything."""
    strategy = strategy_of(cell)
    make_schedule(cell.max_evaluations, strategy.population_size, 1)
    if cell.runs * cell.n_variables**2 > _SMALL_CELL:
        leaves = jax.tree.leaves(jax.eval_shape(lambda: strategy.init(jax.random.key(0))))
        needed = 4 * cell.runs * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)  # with a checkpoint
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
    needed = 6 * cell.runs * (points + cell.n_variables) * float_dtype().itemsize  # copies in passing
    require_memory(f"{cell.runs:,} runs", needed, host_capacity(), "lower runs or history")


def trace_of(cell: Cell, run: int, evaluations: int) -> dict[str, np.ndarray]:
    """The inside of one of the cell's runs, which is made again from its key."""
    strategy, (objective, per_run) = strategy_of(cell), objective_of(cell)
    if per_run is not None:
        objective = functools.partial(objective, data=of_run(per_run, run))
    key = fold_in(jax.random.key(cell.seed, impl="threefry2x32"), run)
    generations = max(1, evaluations // strategy.population_size)
    return jax.device_get(
        trace(
            strategy,
            objective,
            key,
            generations=generations,
            reference_point=cell.reference_point,
            **start_of(cell),
        )
    )


def _items(options: dict[str, Any], without: Any = ()) -> Options:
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
    """The lowest and highest mean, to check against the bounds; [None] if the cell gives no numbers."""
    if cell.mean is None or isinstance(cell.mean, str):
        return [None]
    ends = cell.mean.values() if isinstance(cell.mean, dict) else [cell.mean]
    return [constant_mean(layout, end) for end in ends]


@functools.lru_cache(maxsize=256)
def _instance_objective(name: str, options: Options) -> Callable[..., Any]:
    def objective(params: Any, data: dict[str, Any]) -> Any:
        if "key" in data:
            data = data | {"key": jax.random.wrap_key_data(data["key"], impl="threefry2x32")}
        return problems.get(name, **dict(options), **data).objective(params)

    return objective


def _strategy(
    factory: Any,
    options: Options,
    restarts: bool,
    layout: Layout,
    budget: int,
    n_constraints: int,
    n_objectives: int,
    dtype: Any,
) -> Strategy:
    strategy = registry.build(
        functools.partial(factory, **dict(options)) if options else factory,
        layout.space,
        max_evaluations=budget,
        n_constraints=n_constraints,
        n_objectives=n_objectives,
    )
    return with_restarts(strategy) if restarts else strategy


_remembered_strategy = functools.lru_cache(maxsize=16)(_strategy)
_uniform_mean = functools.lru_cache(maxsize=256)(UniformMean)


@functools.lru_cache(maxsize=16)
def _gaussian_dimension(strategy: Strategy) -> int:
    """The l of the ICatCMA paper: how many numbers the Gaussian searches."""
    shapes = jax.eval_shape(lambda: strategy.diagnostics(strategy.init(jax.random.key(0))))
    if "axis_lengths" not in shapes:
        raise ExperimentError(f'sigma = "{ICATCMA_SIGMA}" needs a strategy with a Gaussian')
    return int(shapes["axis_lengths"].shape[-1])
