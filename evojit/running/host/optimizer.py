"""`Optimizer`: the host loop in the user's hands."""

import dataclasses
import operator
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from evojit.running.call import checked_call
from evojit.running.host.ledger import Outputs
from evojit.running.host.loop import Loop
from evojit.running.objective import checked_outcome
from evojit.running.result import Result
from evojit.space import Space
from evojit.space.points import checked_params


@dataclasses.dataclass(frozen=True)
class Trial:
    """A point to evaluate."""

    id: int  # counts from 0
    params: Any  # with labels and Python numbers
    _point: bytes = dataclasses.field(repr=False)


class Optimizer:
    """A search whose loop is yours: for a cluster job, a lab experiment, or a person's rating.

    Trials can be told in any order, or never. It computes on the CPU and in float64, whatever JAX's settings.

    >>> import evojit
    >>> optimizer = evojit.Optimizer({"n": evojit.Integer(0, 9)}, max_evaluations=10)
    >>> while optimizer.remaining:
    ...     trial = optimizer.ask()
    ...     optimizer.tell(trial, (trial.params["n"] - 7) ** 2)
    >>> optimizer.result().best
    {'n': 7}

    Args:
        space: a pytree of variables.
        max_evaluations: the budget, which added points count against too.
        checkpoint: a folder that every trial and value is written to at once. Any process that makes an
            `Optimizer` with the same arguments shares the search, at the same time or days later.
        target, stop_early: decide `result().stop_reason`. `ask` goes on regardless.
        stochastic: the values are noisy, so a point may be asked for again.

    The other arguments are those of `minimize`.
    """

    def __init__(
        self,
        space: Space,
        max_evaluations: int,
        *,
        seed: int = 0,
        strategy: Any = "auto",
        n_constraints: int = 0,
        n_objectives: int = 1,
        reference_point: Any = None,
        maximize: bool | Sequence[bool] = False,
        target: float | None = None,
        mean: Any = None,
        sigma: Any = None,
        probabilities: Any = None,
        initial: Sequence[Any] | None = None,
        stochastic: bool = False,
        stop_early: bool | None = None,
        history: int | Sequence[int] = 100,
        record: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        call = checked_call(
            None,
            space,
            max_evaluations=max_evaluations,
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
            checkpoint=checkpoint,
        )
        self._loop = Loop(call, is_owned=False)
        self._ledger = self._loop.ledgers[0]

    @property
    def pending(self) -> list[Trial]:
        """The trials that were asked for, by any process, and are not yet told."""
        with self._loop.current(writes=False):
            return [self._trial(number) for number in self._ledger.under_way]

    @property
    def remaining(self) -> int:
        """What is left of the budget, or of a small space, after the trials that are told or pending."""
        with self._loop.current(writes=False):
            taken = (
                set(self._ledger.under_way.values()) if self._loop.call.stochastic else self._ledger.points
            )
            return int(max(min(self._loop.remaining(0), self._loop.call.layout.n_points - len(taken)), 0))

    def ask(self) -> Trial:
        """A trial, with its `id` and its `params` in labels. It never waits for other trials.

        Its point is neither under way nor, unless `stochastic`, evaluated already.

        Raises:
            RuntimeError: if none is `remaining`, and no pending trial is so long overdue that a new one
                can take its place.
        """
        with self._loop.current():
            number = self._loop.ask(0)
            if number is not None:
                return self._trial(number)
            counts = (
                f"{self._ledger.told:,} trials are told and {len(self._ledger.under_way):,} are under way"
            )
            if self._loop.may_ask(0):
                raise RuntimeError(f"the space is exhausted, with no new point left: {counts}")
            raise RuntimeError(
                f"the budget of max_evaluations={self._loop.call.budget:,} is spent: {counts}. "
                "With a checkpoint, an Optimizer with a larger max_evaluations goes on from here"
            )

    def tell(self, trial: Trial | int, value: Any, constraints: Any = None) -> None:
        """Give a trial, or its id, its values and any constraints. None or NaN anywhere is a failure."""
        given = getattr(trial, "id", trial)
        if isinstance(given, bool) or not hasattr(given, "__index__"):
            raise TypeError(
                f"tell takes a trial from ask, or its id, but got {trial!r}; add takes a point of your own"
            )
        number, outputs = operator.index(given), self._outputs(value, constraints)
        with self._loop.current():
            if not 0 <= number < self._ledger.asked:
                raise ValueError(
                    f"trial {number} is unknown: {self._ledger.asked:,} were asked for, numbered from 0"
                )
            # Users change a trial's params as they please, so its point is compared as it was asked for.
            if isinstance(trial, Trial) and trial._point != self._ledger.under_way.get(number, trial._point):
                raise ValueError(f"trial {number} is unknown here: it was asked of another Optimizer")
            if number not in self._ledger.under_way:
                raise ValueError(f"trial {number} was already told, and keeps its first value")
            self._loop.tell(0, number, outputs)

    def add(self, params: Any, value: Any, constraints: Any = None) -> None:
        """Give the search a point, with labels, that was evaluated elsewhere. The budget counts it."""
        params = checked_params(self._loop.call.layout, params, "the added point")
        point, outputs = self._loop.codec.encode(params)[0], self._outputs(value, constraints)
        with self._loop.current():
            self._loop.add(0, point, outputs)

    def result(self) -> Result:
        """The result of the trials that are told."""
        return self._loop.result()

    def _trial(self, number: int) -> Trial:
        point = self._ledger.under_way[number]
        return Trial(number, self._loop.codec.labels(point), point)

    def _outputs(self, value: Any, constraints: Any) -> Outputs:
        count, n_objectives = self._loop.n_constraints, self._loop.call.n_objectives
        values = checked_outcome(value, 0, np, n_objectives)[0].ravel()
        if constraints is not None and not count:
            raise ValueError("constraints were given, but the Optimizer was made without n_constraints=")
        if constraints is None and count and not np.isnan(values).any():
            raise ValueError(f"with n_constraints={count} a value needs constraints= of shape {(count,)}")
        checked = checked_outcome((value, constraints), count, np, n_objectives)[1].tolist() if count else ()
        return (*values.tolist(), *checked)
