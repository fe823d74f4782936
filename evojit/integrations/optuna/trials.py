"""What a study's trials say: which parameters to search, which candidates are evaluated, and to what."""

import math
from typing import NamedTuple

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from evojit.integrations.optuna.ranges import range_of
from evojit.integrations.optuna.records import Generation, ticket_holders
from evojit.space import float_dtype

_FINISHED = tuple(state for state in TrialState if state.is_finished())


class History(NamedTuple):
    """The distributions of the finished trials. It is carried forward so that each trial is read once."""

    trials: list[FrozenTrial]
    parameters: dict[str, tuple[BaseDistribution, int, int]]  # the latest, its changes, trials since the last

    def updated(self, trials: list[FrozenTrial]) -> "History":
        """The history of these trials, whichever study they are from."""
        finished = [trial for trial in trials if trial.state in _FINISHED]
        known = self if finished[: len(self.trials)] == self.trials else History([], {})
        parameters = dict(known.parameters)
        for trial in finished[len(known.trials) :]:
            for name, own in trial.distributions.items():
                latest, changes, streak = parameters.get(name, (own, 0, 0))
                parameters[name] = (own, changes, streak + 1) if own == latest else (own, changes + 1, 1)
        return History(finished, parameters)

    def steady(self) -> dict[str, BaseDistribution]:
        """The latest distribution of every parameter, unless it keeps changing.

        After its k-th change a parameter must keep its distribution for 2^(k-1) trials. So one that the user
        narrowed is searched again at once, while one that depends on another cannot keep restarting the
        search.
        """
        return {
            name: latest
            for name, (latest, changes, streak) in sorted(self.parameters.items())
            if streak.bit_length() >= changes and range_of(latest) is not None
        }


def constraint_names(trials: list[FrozenTrial]) -> list[str]:
    """The constraints that completed trials have set."""
    return sorted({name for t in trials if t.state == TrialState.COMPLETE for name in _constraints(t)})


def best_values(trials: list[FrozenTrial], sign: int) -> dict[str, float]:
    """A start: each parameter's value in the best trial that has it. A lone trial must be enqueued."""
    complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
    if len(complete) == 1 and "fixed_params" not in complete[0].system_attrs:
        return {}

    def badness(trial: FrozenTrial) -> tuple[float, float]:
        return sum(max(g, 0) for g in _constraints(trial).values()), _loss(trial, sign)

    return {
        name: trial.distributions[name].to_internal_repr(value)
        for trial in sorted(complete, key=badness, reverse=True)
        for name, value in trial.params.items()
    }


class Progress(NamedTuple):
    """How far the trials have got with a generation."""

    results: dict[int, FrozenTrial | None]  # by slot; None if the trial did not take the candidate's values
    open_slot: int | None  # a candidate that needs a trial

    @classmethod
    def of(cls, generation: Generation, trials: list[FrozenTrial]) -> "Progress":
        """Match the trials' tickets with the generation's candidates."""
        holders, size = ticket_holders(generation, trials), len(generation.candidates)
        spares = [trial.number for trial in holders.get(None, ()) if trial.state.is_finished()]

        results: dict[int, FrozenTrial | None] = {}
        open_slots = []
        for slot, candidate in enumerate(generation.candidates):
            own = holders.get(slot, [])
            if finished := [trial for trial in own if trial.state.is_finished()]:
                faithful = [trial for trial in finished if _took(trial, candidate)]
                results[slot] = min(faithful, key=lambda t: t.state != TrialState.COMPLETE, default=None)
            # A killed worker leaves its trial running for good, so an overdue candidate is given out again.
            elif not own or sum(number > own[-1].number for number in spares) >= size:
                open_slots.append(slot)
        return cls(results, min(open_slots, default=None))


def outcomes(
    results: list[FrozenTrial | None], trials: list[FrozenTrial], sign: int, constraints: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The values and constraints to tell, NaN for a failure.

    An intermediate value cannot be compared with a final one. So pruned trials go behind every completed
    trial of the study, ordered as in Optuna's TPE: by how far they got, then by their last value.
    """
    values, g = np.full(len(results), np.nan), np.zeros((len(results), len(constraints)))
    pruned = {}
    for slot, trial in enumerate(results):
        if trial is not None and trial.state == TrialState.COMPLETE:
            values[slot] = _loss(trial, sign)
            g[slot] = [_constraints(trial).get(name, 0.0) for name in constraints]
        elif trial is not None and trial.state == TrialState.PRUNED and trial.last_step is not None:
            last = sign * trial.intermediate_values[trial.last_step]
            if not constraints and not math.isnan(last):
                pruned[slot] = (-trial.last_step, last)
    if pruned:
        losses = (_loss(trial, sign) for trial in trials if trial.state == TrialState.COMPLETE)
        worst = max(filter(math.isfinite, losses), default=0.0)
        for place, slot in enumerate(sorted(pruned, key=pruned.__getitem__), start=1):
            values[slot] = worst + place * 1e-3 * (abs(worst) or 1.0)
    largest = float(np.finfo(float_dtype()).max)
    return np.where(values == np.inf, np.nan, values.clip(-largest, largest)), g.clip(-largest, largest)


def _took(trial: FrozenTrial, candidate: dict[str, float]) -> bool:
    """Whether every searched parameter that the trial used has the candidate's value."""
    return all(
        # There and back, since Optuna gives equal choices, such as 1 and True, the index of the first.
        own.to_internal_repr(trial.params[name])
        == own.to_internal_repr(own.to_external_repr(candidate[name]))
        for name, own in trial.distributions.items()
        if name in candidate
    )


def _loss(trial: FrozenTrial, sign: int) -> float:
    return sign * trial.values[0]


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    return getattr(trial, "constraints", {})  # older versions of Optuna lack it
