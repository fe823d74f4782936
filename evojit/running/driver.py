"""`minimize`: a whole search in one call.

It checks its arguments and hands over to one of two drivers: `batches/` for an objective that JAX traces, or
`host/` for a Python objective.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from evojit.running.arguments import Arguments, arguments_among
from evojit.running.batches.driver import minimize_traced
from evojit.running.call import checked_call, checked_seconds
from evojit.running.host.driver import Evaluating, minimize_untraced
from evojit.running.objective import Objective, warn_of_numeric_labels
from evojit.running.result import Result
from evojit.running.stages.training import Staged, check_objective
from evojit.space import Space
from evojit.strategies.base import whole_number


def minimize(
    objective: Objective | Staged,
    space: Space,
    *,
    max_evaluations: int,
    jit: bool = True,
    num_runs: int | None = None,
    # The problem
    maximize: bool | Sequence[bool] = False,
    n_constraints: int = 0,
    allowed: Callable[[Any], Any] | None = None,
    n_objectives: int = 1,
    reference_point: Any = None,
    stochastic: bool = False,
    shared_keys: bool = False,
    per_run: Any = None,
    # The search and its start
    strategy: Any = "auto",
    seed: int = 0,
    initial: Sequence[Any] | None = None,
    warm_start: Any = None,
    mean: Any = None,
    sigma: Any = None,
    probabilities: Any = None,
    # Stopping
    target: float | None = None,
    timeout: float | None = None,
    stop_early: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    # What is kept and shown
    checkpoint: str | os.PathLike[str] | None = None,
    record: bool | None = None,
    history: int | Sequence[int] = 100,
    progress: bool | None = None,
    # Evaluating a Python objective
    workers: int | None = None,
    executor: Executor | None = None,
    trial_timeout: float | None = None,
    on_error: str = "raise",
) -> Result:
    """Minimise an objective over a space, in one run or in many independent runs.

    >>> import evojit
    >>> result = evojit.minimize(
    ...     lambda x: (x - 2) ** 2, evojit.Real(-5, 5), max_evaluations=500, num_runs=3, strategy="catcma"
    ... )
    >>> [round(x, 2) for x in result.best_params.tolist()]
    [2.0, 2.0, 2.0]

    Most searches need only the first five arguments. The others follow in groups.

    Args:
        objective: a function from one point to a number, of which lower is better. NaN or +inf means that
            the evaluation has failed. Pass a `Staged` training in its place to have poor trials stopped
            early.
        space: the variables, usually as a dict such as `{"depth": evojit.Integer(1, 8)}`.
        max_evaluations: the budget of each run, which is never exceeded. A traced objective is evaluated in
            whole generations, so the budget must cover one population. For a `Staged` training it counts
            whole trainings.
        jit: with True, JAX traces and compiles the objective, which gets arrays, and an index for each
            category. With False the objective is ordinary Python. It then gets numbers and labels, and may
            return an `Outcome`.
        num_runs: the number of independent runs, which becomes the leading axis of the result. With None
            there is one run, and no such axis.

    The problem:
        maximize: whether higher is better. With several objectives, give one boolean for all or one for
            each. `target`, `reference_point` and the result keep the objective's own sign. Only
            `result.state` holds the negated values.
        n_constraints: the number of constraints. The objective then returns `(value, g)`, and a point is
            feasible where all g <= 0.
        allowed: a cheap test that gets a point as the objective does, and returns True or False. A point
            that fails it never reaches the objective, spends no budget, and is never the best.
        n_objectives: with 2 or 3, the objective returns that many values, and the result has a `front`. A
            `Strategy` that you have made already knows its own number.
        reference_point: with several objectives, the worst values of interest, against which the hypervolume
            is measured. A strategy that this call builds searches within it. The default is the strategy's
            own point, or else one that lies a tenth of each objective's range beyond the final front.
        stochastic: whether the objective is noisy. It is then called as `objective(params, key)`, with a new
            random key each time.
        shared_keys: with `stochastic`, give all points of a generation the same key, so that they are
            compared on the same episode or batch of data (common random numbers).
        per_run: data for each run, as a pytree of arrays or keys with a leading axis of `num_runs`. The
            objective is called as `objective(params, data)`, or `objective(params, data, key)` if it is
            `stochastic`.

    The search and its start:
        strategy: a name, a factory such as `partial(evojit.catcma, population_size=32)`, or a `Strategy`.
        seed: a whole number. Run i depends only on the seed and on i. Apart from rounding, `num_runs` and the
            devices do not change it.
        initial: a list of points, with labels, that each run evaluates first. They count against the budget.
            With a traced objective they count as the whole generations that they would fill.
        warm_start: the trials of an earlier search: a `Result`, a checkpoint folder, a dict of columns, a
            DataFrame, a list of rows, or the path of a CSV file. Every run learns from them. They spend no
            budget and count for `best`. Rows outside the space are left out. They are not evaluated again,
            although a traced evolution strategy, which remembers no points, may sample one by chance.
        mean, sigma, probabilities: the distribution from which the search starts, each shaped like the
            space. To give each run a start of its own, make `mean` a function of a key.

    Stopping:
        target: a run stops at a feasible value that is at least this good. It is for one objective only.
        timeout: the seconds, compilation included, after which the call returns the result so far.
        stop_early: whether a run stops when its strategy has converged. By default it does, unless the
            objective is `stochastic`.
        callback: a function that gets the `Result` so far, and stops the search by returning True. It is
            called after each evaluation of a Python objective. With a traced one it is called at each point
            of the history, and about once a second.

    What is kept and shown:
        checkpoint: a folder in which the search is saved as it goes. The same call resumes from there, also
            with a larger `max_evaluations`.
        record: whether to keep every evaluation for `Result.trials`. By default only a Python objective's
            are kept.
        history: the number of points in `Result.history`, which are spaced geometrically up to the budget.
            Or give a list of the evaluation counts at which they lie.
        progress: whether to show a progress bar. By default there is one in a terminal or a notebook, but
            not in a log.

    Evaluating a Python objective:
        workers: the number of evaluations to keep under way. Without an `executor`, evojit starts that many
            processes of its own, where a crash fails only one trial. With one, the default is its size.
        executor: a `concurrent.futures` executor that evaluates the points.
        trial_timeout: the seconds after which an evaluation has failed. evojit then ends its own worker
            process, or abandons the evaluation on your executor.
        on_error: what to do if the objective raises. "fail" counts the trial as failed. "raise" lets the
            exception through, with the result so far as its attribute `partial_result`. An exception of the
            `callback` always comes through in that way.
    """
    arguments = Arguments(**arguments_among(locals()))
    evaluating = _checked_evaluating(arguments)
    _check_not_traced(arguments)
    check_objective(objective, has_data=per_run is not None, stochastic=bool(stochastic), jit=bool(jit))
    call = checked_call(arguments)
    if not jit:
        return minimize_untraced(call, evaluating)
    warn_of_numeric_labels(call.layout)
    return minimize_traced(call)


def _check_not_traced(given: Arguments) -> None:
    """Refuse a call from inside `jit` or `vmap`."""
    # Under `jit` a new array is a tracer, even if none of the arguments is.
    new_array = jax.device_put(np.int32(0)) if given.jit else None
    numbers = [given.seed, given.target, given.reference_point, given.per_run]
    start = [given.mean, given.sigma, given.initial]
    if _holds_a_tracer([new_array, numbers, start]):
        raise TypeError("minimize drives the devices from the host; under jit or vmap use evojit.run")


def _holds_a_tracer(tree: Any) -> bool:
    """Whether any leaf is a tracer. Dicts are walked by hand, since JAX needs keys that it can sort."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict)):
        if isinstance(node, jax.core.Tracer):
            return True
        if isinstance(node, dict) and _holds_a_tracer(list(node.values())):
            return True
    return False


def _checked_evaluating(given: Arguments) -> Evaluating:
    """Check the arguments that say how a Python objective is evaluated."""
    executor = given.executor
    if given.on_error not in ("raise", "fail"):
        raise ValueError(f'on_error must be "raise" or "fail", but it is {given.on_error!r}')
    if given.jit and (executor is not None or given.on_error != "raise"):
        raise ValueError("executor= and on_error= are for a Python objective; pass jit=False with them")
    if given.jit and (given.workers is not None or given.trial_timeout is not None):
        raise ValueError("workers= and trial_timeout= are for a Python objective; pass jit=False with them")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"executor must be an executor such as ThreadPoolExecutor(4), but it is {executor!r}")
    trial_timeout = checked_seconds("trial_timeout", given.trial_timeout)
    if trial_timeout == 0:
        raise ValueError("trial_timeout is 0, so every trial would fail; pass None for no limit")
    workers = None if given.workers is None else whole_number("workers", given.workers, 1)
    return Evaluating(executor, workers, given.on_error, trial_timeout)
