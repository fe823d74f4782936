"""Recognising a point that would repeat a trial, because it differs only in parameters that go unused.

An objective decides what to ask for by the values that it has got so far. So a point that agrees with a trial
in all that this trial asked for would take the same course, whatever the rule by which its parameters exist.
"""

from optuna.trial import FrozenTrial, TrialState

from evojit.running.host.history import Outputs


class Repeats:
    """The outputs of the trials that left some of the searched parameters unused."""

    def __init__(self) -> None:
        # By the names of the parameters that a trial used, and then by their values.
        self._outputs: dict[tuple[str, ...], dict[tuple[float, ...], Outputs]] = {}

    @property
    def is_empty(self) -> bool:
        """Whether every trial has used every parameter."""
        return not self._outputs

    def note(self, trial: FrozenTrial, values: dict[str, float], outputs: Outputs) -> None:
        """Take in a finished trial, whose point has these values for all searched parameters."""
        used = tuple(name for name in values if name in trial.params)
        may_have_broken_off = trial.state == TrialState.FAIL
        if len(used) < len(values) and not may_have_broken_off:
            self._outputs.setdefault(used, {})[tuple(values[name] for name in used)] = outputs

    def outputs_at(self, values: dict[str, float]) -> Outputs | None:
        """Those of the trial that a point would repeat; None if it repeats none."""
        for used, known in self._outputs.items():
            outputs = known.get(tuple(values[name] for name in used))
            if outputs is not None:
                return outputs
        return None
