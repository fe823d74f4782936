"""One trial of a Python training, as it runs in a worker.

An executor has no channel by which a trial could ask whether to go on. So the trial is given the rungs as
they stand when it begins, and decides for itself. `halving` defines rungs and marks.

This module is pickled by value for worker processes. It must not import evojit, which would load JAX there.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

_SPEEDING_UP = 1.5  # A trial is speeding up if its gain per stage has grown by more than this factor.


class Rung(NamedTuple):
    """A stage after which trials are compared, by the tests that `halving` lists.

    The fields are numbers, or arrays with an entry for each rung. The methods take a trial's values at the
    earlier mark, at the previous mark, and at the rung itself. This class is not in `halving` because a
    worker needs it.

    Attributes:
        earlier_mark: the stage of the mark two before the rung.
        previous_mark: the stage of the mark just before the rung.
        stage: the stage of the rung itself.
        gain_factor: a trial is expected to gain this multiple of its gain since the previous mark.
        cutoff: a trial passes if its value is at most this.
        goal: a trial passes if its forecast is at most this.
    """

    earlier_mark: Any
    previous_mark: Any
    stage: Any
    gain_factor: Any
    cutoff: Any
    goal: Any

    def forecast(self, previous: Any, value: Any) -> Any:
        """Return a trial's expected final value, `value - gain_factor * max(previous - value, 0)`."""
        change = previous - value
        gain = (change + abs(change)) / 2  # This is max(change, 0) for numbers and any kind of array.
        return value - self.gain_factor * gain

    def is_speeding_up(self, earlier: Any, previous: Any, value: Any) -> Any:
        """Return whether a trial was already gaining, and now gains clearly more per stage."""
        rate_before = (earlier - previous) / (self.previous_mark - self.earlier_mark)
        rate = (previous - value) / (self.stage - self.previous_mark)
        return (rate_before > 0) & (rate > _SPEEDING_UP * rate_before)

    def is_passed(self, earlier: Any, previous: Any, value: Any) -> Any:
        """Return whether a trial passes any of the tests, and so goes on."""
        is_within_cutoff = value <= self.cutoff
        could_win = self.forecast(previous, value) <= self.goal
        return is_within_cutoff | could_win | self.is_speeding_up(earlier, previous, value)


def is_stopped(rungs: Sequence[Rung], curve: Sequence[float]) -> bool:
    """Return whether a trial is at a rung that it fails. `curve` has its minimised value at each stage."""
    for rung in rungs:
        if rung.stage == len(curve):
            earlier = curve[int(rung.earlier_mark) - 1]
            previous = curve[int(rung.previous_mark) - 1]
            return not rung.is_passed(earlier, previous, curve[-1])
    return False


def run_trial(
    begin: Callable[..., Any],
    advance: Callable[..., Any] | None,
    stages: int,
    sign: float,
    rungs: Sequence[Rung],
    arguments: Sequence[Any],
    keys: Sequence[Any] | None,
) -> tuple[list[float], Any, Any]:
    """Train until the last stage, a failure, or a rung that the trial does not pass.

    Args:
        begin, advance, stages: the fields of the `Staged`.
        sign: -1 if the values are maximised, and 1 otherwise.
        arguments: the point, followed by the run's data if there is any.
        keys: for a noisy training, a key for its beginning and one for each stage; otherwise None.

    Returns:
        The value of each stage that was run; the outcome of the last of them, exactly as the user's function
        gave it; and the final carry, which is None unless the trial went through all stages.
    """
    if advance is None:
        outcomes = _stages_of_generator(begin, [*arguments, *_key_of(keys, 0)], stages)
    else:
        outcomes = _stages_of_functions(begin, advance, arguments, keys, stages)
    curve: list[float] = []
    minimised: list[float] = []
    try:
        for outcome, carry in outcomes:
            curve.append(_value_in(outcome))
            minimised.append(sign * curve[-1])
            if len(curve) == stages:
                return curve, outcome, carry
            has_failed = not minimised[-1] < math.inf
            if has_failed or is_stopped(rungs, minimised):
                break
        return curve, outcome, None
    finally:
        outcomes.close()


def _stages_of_generator(train: Callable[..., Any], arguments: Sequence[Any], stages: int) -> Any:
    """Yield `(outcome, None)` for each stage of the user's generator, and close that generator at the end."""
    generator = train(*arguments)
    if not isinstance(generator, Iterator):
        raise TypeError(
            "Staged(train, stages=...) takes a generator function, which yields the value of each stage, but "
            f"this one returned {generator!r}"
        )
    try:
        for n_done in range(stages):
            try:
                outcome = next(generator)
            except StopIteration:
                raise ValueError(
                    f"the generator ended early, after {n_done} of the stages={stages} that Staged was "
                    "given. It must yield a value for each; to give a trial up, yield NaN"
                ) from None
            yield outcome, None
    finally:
        if hasattr(generator, "close"):
            generator.close()


def _stages_of_functions(
    begin: Callable[..., Any],
    advance: Callable[..., Any],
    arguments: Sequence[Any],
    keys: Sequence[Any] | None,
    stages: int,
) -> Any:
    """Yield `(outcome, carry)` for each stage of a training that is given as `begin` and `advance`."""
    params, *data = arguments
    carry = begin(params, *data, *_key_of(keys, 0))
    for stage in range(1, stages + 1):
        carry, outcome = checked_pair(advance(params, carry, *data, *_key_of(keys, stage)))
        yield outcome, carry


def checked_pair(returned: Any) -> tuple[Any, Any]:
    """Split what `advance` has returned into the carry and the outcome, or raise if it is not a pair."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(
            "advance must return a pair (carry, value), or with constraints (carry, (value, g)), but it "
            f"returned {returned!r:.200}"
        )
    carry, outcome = returned
    return carry, outcome


def _key_of(keys: Sequence[Any] | None, stage: int) -> list[Any]:
    """Return the key of a stage as a list of arguments, which is empty if the training takes no key."""
    return [] if keys is None else [keys[stage]]


def _value_in(outcome: Any) -> float:
    """Return the value in a number, a pair `(value, g)` or an `Outcome`, or NaN if a constraint is NaN.

    Anything malformed also gives NaN. That ends the trial, and the search then reports what is wrong with it.
    """
    value, constraints = outcome, None
    if isinstance(outcome, tuple | list) and len(outcome) == 2:
        value, constraints = outcome
    elif hasattr(outcome, "value") and hasattr(outcome, "constraints"):
        value, constraints = outcome.value, outcome.constraints
    try:
        if constraints is not None and np.isnan(np.asarray(constraints, float)).any():
            return math.nan
        return float((value if hasattr(value, "item") else np.asarray(value)).item())
    except (TypeError, ValueError, RuntimeError):
        return math.nan
