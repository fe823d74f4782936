"""`minimize`: the search in one call, on the devices or around a Python objective."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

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
    num_runs: int | None = None,
    seed: int = 0,
    strategy: Any = "auto",
    n_constraints: int = 0,
    target: float | None = None,
    mean: Any = None,
    sigma: Any = None,
    probabilities: Any = None,
    stochastic: bool = False,
    stop_early: bool | None = None,
    history: int | Sequence[int] = 100,
    per_run: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    jit: bool = True,
    executor: Executor | None = None,
    workers: int | None = None,
    on_error: str = "raise",
    maximize: bool | Sequence[bool] = False,
    initial: Sequence[Any] | None = None,
    timeout: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    record: bool | None = None,
    n_objectives: int = 1,
    reference_point: Any = None,
    warm_start: Any = None,
    trial_timeout: float | None = None,
    shared_keys: bool = False,
    allowed: Callable[[Any], Any] | None = None,
) -> Result:
    """Minimise an objective over a space, in one run or in many independent ones spread over the devices.

    >>> import evojit
    >>> result = evojit.minimize(
    ...     lambda x: (x - 2) ** 2, evojit.Real(-5, 5), max_evaluations=500, num_runs=3, strategy="catcma"
    ... )
    >>> [round(x, 2) for x in result.best_params.tolist()]
    [2.0, 2.0, 2.0]

    Args:
        objective: maps one point to a number, or with `n_constraints` to `(value, g)`. It is traced by JAX
            unless `jit=False`, and may then return an `Outcome`. NaN or +inf is a failed evaluation. With a
            `Staged` training in its place, poor trials are stopped early, and an evaluation is the cost of a
            whole training.
        space: a pytree of variables.
        max_evaluations: the budget of each run, which is never exceeded. A traced objective is evaluated in
            whole generations, so less than one population is an error.
        num_runs: the number of runs, which becomes the leading axis of the result. None makes run 0 alone,
            with no such axis.
        seed: run i depends on it and on i alone: not on `num_runs` or the devices, rounding aside.
        strategy: a name, a factory such as `partial(evojit.catcma, population_size=32)`, or a `Strategy`.
        n_constraints: the length of g. A point is feasible where all g <= 0.
        allowed: a cheap test of a point, in the form that the objective gets, which gives True or False. A
            point that fails it never reaches the objective, spends no budget, and is never the best.
        target: stop at a feasible value of at most this. It is for one objective.
        mean, sigma, probabilities: where the search starts, each shaped like the space. For a start of its
            own in each run, `mean` may be a function of a key.
        stochastic: the objective is noisy. It is called as `objective(params, key)`, with a new key each
            time.
        shared_keys: with `stochastic`, the points of a generation get the same key, so that they are compared
            on the same episode or batch of data (common random numbers).
        stop_early: whether a run ends when the strategy's `should_stop` fires; by default it does unless
            `stochastic`.
        history: the number of points in the history, spaced geometrically up to the budget; or their
            evaluation counts.
        per_run: a pytree of arrays or keys with a leading axis of `num_runs`. A run's slice is passed as
            `objective(params, data)`, or as `objective(params, data, key)` if `stochastic`.
        checkpoint: a folder. The call saves there as it goes, and the same call resumes from there, also
            with a larger `max_evaluations`.
        progress: whether to show a bar, with the best value so far or the size of the largest front. By
            default it shows in a terminal or a notebook, but not in a log.
        jit: with False the objective is ordinary Python, and gets `labels(space, params)`.
        executor: with `jit=False`, a `concurrent.futures` executor that evaluates points in parallel.
        workers: with `jit=False`, the evaluations to keep under way. Without an executor, evojit starts that
            many processes of its own, in which a crash fails one trial. With one, the default is its size.
        trial_timeout: with `jit=False`, the seconds after which an evaluation has failed. It then runs in a
            process of evojit's own, which is ended, or on your executor, where it is abandoned.
        on_error: with `jit=False`, what an exception from the objective does. "raise" lets it through, with
            the result so far as its attribute `partial_result`; "fail" counts the point as failed.
        maximize: higher is better. With several objectives it holds for all, or is a boolean for each.
            `target`, `reference_point` and the result are in the objective's own sign, but for the result's
            `state`, which holds the negatives.
        initial: points, with labels, that each run evaluates first. They count against the budget; with a
            traced objective, as the whole generations that they would fill.
        warm_start: trials of an earlier search: a `Result`, a checkpoint folder, a dict of columns, a
            DataFrame, a list of rows, or the path of a CSV file. Every run learns from them. They spend no
            budget, are not evaluated again, and count for `best`. Rows outside the space are left out. Only
            a traced evolution strategy, which remembers no points, may happen to sample one again.
        timeout: seconds from the call, compilation included, after which it returns the result so far.
        callback: gets the `Result` so far, and stops the search by returning a true value. It is called after
            each evaluation of a Python objective, or else at each point of the history and about every
            second. If it raises, the exception has that result as `partial_result`.
        record: keep every evaluation for `Result.trials`; the default with `jit=False`.
        n_objectives: with 2 or 3 the objective returns that many values, or with constraints `(values, g)`,
            and the result has a `front`. A `Strategy` tells its own number.
        reference_point: the worst values of interest, against which the hypervolume is measured. By default
            it is the strategy's own, or else lies a tenth of each objective's range beyond the final front.
            A strategy that this call builds gets it too.
    """
    evaluating = _checked_evaluating(jit, executor, workers, on_error, trial_timeout)
    # This is a tracer even if only the objective's closure is traced.
    probe = jax.device_put(np.int32(0)) if jit else None
    given = jax.tree.leaves(
        (probe, seed, target, mean, sigma, per_run, initial, reference_point), _has_labels_for_keys
    )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in given):
        raise TypeError("minimize drives the devices from the host; under jit or vmap use evojit.run")
    check_objective(objective, has_data=per_run is not None, stochastic=bool(stochastic), jit=bool(jit))
    call = checked_call(
        objective,
        space,
        max_evaluations=max_evaluations,
        num_runs=num_runs,
        seed=seed,
        strategy=strategy,
        n_constraints=n_constraints,
        n_objectives=n_objectives,
        reference_point=reference_point,
        maximize=maximize,
        target=target,
        mean=mean,
        sigma=sigma,
        probabilities=probabilities,
        initial=initial,
        stochastic=stochastic,
        shared_keys=shared_keys,
        stop_early=stop_early,
        history=history,
        record=record,
        per_run=per_run,
        checkpoint=checkpoint,
        progress=progress,
        timeout=timeout,
        callback=callback,
        jit=jit,
        warm_start=warm_start,
        allowed=allowed,
    )
    if not jit:
        return minimize_untraced(call, evaluating)
    warn_of_numeric_labels(call.layout)
    return minimize_traced(call)


def _has_labels_for_keys(node: Any) -> bool:
    """As the dict of a Simplex may. JAX would sort its keys, which such labels need not allow."""
    return isinstance(node, dict) and not all(isinstance(key, str) for key in node)


def _checked_evaluating(
    jit: bool, executor: Any, workers: Any, on_error: str, trial_timeout: Any
) -> Evaluating:
    if on_error not in ("raise", "fail"):
        raise ValueError(f'on_error must be "raise" or "fail", but it is {on_error!r}')
    if jit and (executor is not None or on_error != "raise"):
        raise ValueError("executor= and on_error= are for a Python objective; pass jit=False with them")
    if jit and (workers is not None or trial_timeout is not None):
        raise ValueError("workers= and trial_timeout= are for a Python objective; pass jit=False with them")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"executor must be an executor such as ThreadPoolExecutor(4), but it is {executor!r}")
    seconds = checked_seconds("trial_timeout", trial_timeout)
    if seconds == 0:
        raise ValueError("trial_timeout is 0, so every trial would fail; pass None for no limit")
    count = None if workers is None else whole_number("workers", workers, 1)
    return Evaluating(executor, count, on_error, seconds)
