"""One trial of a Python training, as it runs in a worker.

An executor has no channel by which a trial could ask whether to go on. So the trial takes its rungs with it,
as they stand when it begins, and decides for itself.

This module is sent to worker processes by value. It must not import evojit, which would bring JAX into each.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

_SPEEDING_UP = 1.5  # times the gain per stage that a trial had before


class Rung(NamedTuple):
    """A stage after which trials are compared, by the tests that `halving` lists.

    The fields are numbers, or arrays with an entry for each rung. The methods take a trial's values at the
    earlier mark, at the previous one, and at the rung itself. They are here, and not in `halving`, since a
    worker needs them.
    """

    earlier_mark: Any  # the stage two marks before the rung
    previous_mark: Any
    stage: Any
    gain_factor: Any  # the multiple of its gain since the previous mark that a trial is expected to gain yet
    cutoff: Any
    goal: Any

    def forecast(self, previous: Any, value: Any) -> Any:
        """The final value that a trial's pace promises. One that has got worse is taken to stay level."""
        change = previous - value
        gain = (change + abs(change)) / 2  # max(change, 0), for numbers and for any kind of array
        return value - self.gain_factor * gain

    def is_speeding_up(self, earlier: Any, previous: Any, value: Any) -> Any:
        """Whether a trial gains, and clearly faster than it did."""
        pace_before = (earlier - previous) / (self.previous_mark - self.earlier_mark)
        pace = (previous - value) / (self.stage - self.previous_mark)
        return (pace_before > 0) & (pace > _SPEEDING_UP * pace_before)

    def is_passed(self, earlier: Any, previous: Any, value: Any) -> Any:
        """Whether a trial goes on."""
        is_within_cutoff = value <= self.cutoff
        could_win = self.forecast(previous, value) <= self.goal
        return is_within_cutoff | could_win | self.is_speeding_up(earlier, previous, value)


def is_stopped(rungs: Sequence[Rung], curve: Sequence[float]) -> bool:
    """Whether a trial ends here, given the values so far that are to be minimised."""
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
        begin, advance, stages: those of the `Staged`.
        sign: -1 if the values are maximised, and else 1.
        arguments: the point, and the run's data if there is any.
        keys: for a noisy training, one for its beginning and one for each stage.

    Returns:
        The value of each stage, what the last of them gave as it is, and the carry of a whole training.
    """
    if advance is None:
        outcomes = _yielded(begin, [*arguments, *_key_of(keys, 0)], stages)
    else:
        outcomes = _advanced(begin, advance, arguments, keys, stages)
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


def _yielded(train: Callable[..., Any], arguments: Sequence[Any], stages: int) -> Any:
    """Each stage's outcome from a generator, with None for a carry. The generator is closed in the end."""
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


def _advanced(
    begin: Callable[..., Any],
    advance: Callable[..., Any],
    arguments: Sequence[Any],
    keys: Sequence[Any] | None,
    stages: int,
) -> Any:
    """Each stage's outcome and carry from the two functions."""
    params, *data = arguments
    carry = begin(params, *data, *_key_of(keys, 0))
    for stage in range(1, stages + 1):
        carry, outcome = checked_pair(advance(params, carry, *data, *_key_of(keys, stage)))
        yield outcome, carry


def checked_pair(returned: Any) -> tuple[Any, Any]:
    """What `advance` has returned, as the carry and the outcome."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(
            "advance must return a pair (carry, value), or with constraints (carry, (value, g)), but it "
            f"returned {returned!r:.200}"
        )
    carry, outcome = returned
    return carry, outcome


def _key_of(keys: Sequence[Any] | None, stage: int) -> list[Any]:
    """The last argument, if there is one."""
    return [] if keys is None else [keys[stage]]


def _value_in(outcome: Any) -> float:
    """The value in a number, a pair (value, g) or an `Outcome`; NaN if it has one anywhere.

    It is NaN for anything else too. That ends the trial, and the search then says what is wrong with it.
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
