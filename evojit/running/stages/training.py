"""`Staged`: an objective that is evaluated a stage at a time."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

from evojit.running.objective import Objective, check_arguments
from evojit.strategies.base import whole_number

# Stopping trials early lets a budget pay for more of them. So a strategy that sizes its arrays by the budget
# makes room for this many trials for each whole training.
TRIALS_PER_TRAINING = 4


@dataclasses.dataclass(frozen=True, init=False)
class Staged:
    """A training that reports a value after each stage, so that a search can stop it if it is going badly.

    Pass it to `minimize` or `run` in place of the objective. A stage is any fixed amount of training, such as
    an epoch. `max_evaluations` then counts whole trainings, so the budget is `max_evaluations * stages`
    stages, and the stages that a stopped trial saves go to further trials. Only a trial that has gone through
    all its stages can be the best.

    >>> import evojit
    >>> def advance(rate, loss):
    ...     later = loss * (1 - rate) ** 2
    ...     return later, later
    >>> training = evojit.Staged(lambda rate: 1.0, advance, stages=9)
    >>> result = evojit.minimize(training, evojit.Real(0, 9), max_evaluations=8, strategy="catcma", jit=False)
    >>> len(result.trials()["value"]) > 8, result.best_carry == float(result.best_value)
    (True, True)

    Args:
        begin: a function `begin(params) -> carry` that sets up a trial. The carry is everything that the
            training keeps from one stage to the next, such as its weights. With `jit=False`, `begin` may
            instead be a generator function that does the whole training and yields the value of each stage.
            Leave out `advance` in that case.
        advance: a function `advance(params, carry) -> (carry, value)` that trains for one stage. With
            constraints it returns `(carry, (value, g))`. A NaN ends the trial as failed.
        stages: the number of stages in a whole training.

    Both functions may get further arguments, in this order: the run's slice of `per_run` if that is given,
    and a random key if the search is `stochastic`. The key is new in each call.
    """

    begin: Callable[..., Any]
    advance: Callable[..., Any] | None
    stages: int

    def __init__(
        self, begin: Callable[..., Any], advance: Callable[..., Any] | None = None, stages: int | None = None
    ) -> None:
        if not callable(begin) or not (advance is None or callable(advance)) or stages is None:
            raise TypeError(
                "write Staged(begin, advance, stages=27) with two functions, or Staged(train, stages=27) "
                f"with a generator function, but got {begin!r}, {advance!r} and stages={stages!r}"
            )
        if advance is not None and inspect.isgeneratorfunction(begin):
            raise TypeError(
                "a generator is the whole training, and takes no advance: Staged(train, stages=27)"
            )
        object.__setattr__(self, "begin", begin)
        object.__setattr__(self, "advance", advance)
        object.__setattr__(self, "stages", whole_number("stages", stages, 1))


def check_objective(objective: Objective | Staged, *, has_data: bool, stochastic: bool, jit: bool) -> None:
    """Raise unless an objective, or each function of a training, takes the arguments that it will get."""
    if not isinstance(objective, Staged):
        if inspect.isgeneratorfunction(objective):
            raise TypeError("the objective is a generator; pass evojit.Staged(objective, stages=...) for it")
        check_arguments(objective, has_data=has_data, stochastic=stochastic)
        return
    if objective.advance is None and jit:
        raise TypeError(
            "a generator cannot be traced: call minimize(..., jit=False), or write the training as "
            "Staged(begin, advance, stages=...)"
        )
    if objective.advance is None:
        check_arguments(objective.begin, has_data=has_data, stochastic=stochastic, name="train")
        return
    check_arguments(objective.begin, has_data=has_data, stochastic=stochastic, name="begin")
    check_arguments(
        objective.advance, has_data=has_data, stochastic=stochastic, name="advance", has_carry=True
    )


def check_one_objective(n_objectives: int) -> None:
    """Raise if a training in stages has several objectives."""
    if n_objectives > 1:
        raise ValueError(
            f"a training in stages takes one objective, not {n_objectives}: a trial is stopped when it falls "
            "behind the best, and a front has no best. Make the others constraints, or add them up"
        )
