"""`minimize`: the search in one call, on the devices or around a Python objective."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from evojit.running.batches.driver import minimize_traced
from evojit.running.call import checked_call
from evojit.running.host.driver import minimize_untraced
from evojit.running.objective import Objective, check_arguments, warn_of_numeric_labels
from evojit.running.result import Result
from evojit.space import Space


def minimize(
    objective: Objective,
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
) -> Result:
    """Minimise an objective over a space, in one run or in many independent ones spread over the devices.

    >>> import evojit
    >>> result = evojit.minimize(
    ...     lambda x: (x - 2) ** 2, evojit.Real(-5, 5), max_evaluations=500, num_runs=3, strategy="catcma"
    ... )
    >>> [round(x, 2) for x in result.best_params.tolist()]
    [2.0, 2.0, 2.0]

    Args:
        objective: maps one point to a scalar, or with `n_constraints` to `(value, g)`, feasible where g <= 0.
        space: a pytree of variables.
        max_evaluations: the budget of each run.
        num_runs: the number of runs, which becomes the leading axis of the result. None makes run 0 alone.
        seed: run i depends on it and on i alone.
        strategy: a name, a factory such as `partial(evojit.catcma, population_size=32)`, or a Strategy.
        n_constraints: the length of g.
        target, mean, sigma, probabilities, stochastic, stop_early, history: as for `run`.
        per_run: a pytree with a leading axis of `num_runs`. A run's slice is passed as
            `objective(params, data)`, or as `objective(params, data, key)` if `stochastic`.
        checkpoint: a folder. The call saves there as it goes, and the same call resumes from there, also
            with a larger `max_evaluations`.
        progress: whether to show a bar; by default in a terminal or a notebook, but not in a log.
        jit: with False the objective is ordinary Python, and gets `labels(space, params)`.
        executor: with `jit=False`, a `concurrent.futures` executor that evaluates points in parallel.
        workers: the evaluations to keep under way in it; by default its own size.
        on_error: with `jit=False`, what an exception from the objective does. "raise" lets it through, with
            the result so far as its attribute `partial_result`; "fail" counts the point as failed.
        maximize: higher is better. `target`, `best_value` and `history` are in the objective's own sign.
            With several objectives it holds for all, or is one boolean for each.
        initial: points, with labels, that each run evaluates first. They count against the budget.
        timeout: seconds from the call, compilation included, after which it returns the result so far.
        callback: gets the `Result` so far, and stops the search by returning a true value. It is called after
            each evaluation of a Python objective, or else at each point of the history and every second.
        record: keep every evaluation for `Result.trials`; the default with `jit=False`.
        n_objectives: with 2 or 3 the objective's value is a vector, and the result has a `front`. A Strategy
            tells its own.
        reference_point: the worst values of interest, against which the hypervolume is measured; by default a
            little beyond the final front.
    """
    _check_mode(jit, executor, workers, on_error)
    # This is a tracer even if only the objective's closure is traced.
    probe = jax.device_put(np.int32(0)) if jit else None
    given = jax.tree.leaves((probe, seed, target, mean, sigma, per_run, initial, reference_point))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in given):
        raise TypeError("minimize drives the devices from the host; under jit or vmap use evojit.run")
    check_arguments(objective, has_data=per_run is not None, stochastic=bool(stochastic))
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
        stop_early=stop_early,
        history=history,
        record=record,
        per_run=per_run,
        checkpoint=checkpoint,
        progress=progress,
        timeout=timeout,
        callback=callback,
        jit=jit,
    )
    if not jit:
        return minimize_untraced(call, executor, workers, on_error)
    warn_of_numeric_labels(call.layout)
    return minimize_traced(call)


def _check_mode(jit: bool, executor: Any, workers: Any, on_error: str) -> None:
    if on_error not in ("raise", "fail"):
        raise ValueError(f'on_error must be "raise" or "fail", but it is {on_error!r}')
    if jit and (executor is not None or on_error != "raise"):
        raise ValueError("executor= and on_error= are for a Python objective; pass jit=False with them")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"executor must be an executor such as ThreadPoolExecutor(4), but it is {executor!r}")
    if workers is not None and executor is None:
        raise ValueError("workers= needs an executor=, such as ThreadPoolExecutor(4), and jit=False")
