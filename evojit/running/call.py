"""A `Call`: the arguments of `minimize` or `Optimizer` once they are checked.

The code below the two public interfaces reads the user's arguments from a `Call`. Only those that say how a
Python objective is evaluated, such as `workers`, travel apart from it, as `host.driver.Evaluating`.
"""

import contextlib
import math
import numbers
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.keys import Plain, to_host
from evojit._jax.precision import on_cpu
from evojit.running.allowed import Allowed
from evojit.running.arguments import Arguments
from evojit.running.digests import digest, settings_of
from evojit.running.generation import Keys
from evojit.running.objective import Objective
from evojit.running.result import Result
from evojit.running.schedule import MAX_EVALUATIONS, checked_budget, checked_target
from evojit.running.stages.training import TRIALS_PER_TRAINING, Staged, check_one_objective
from evojit.running.tables.rows import TableTrials
from evojit.running.tables.warm_start import is_among, n_distinct_points, read_warm_start
from evojit.space import Layout, Params, resolve_start
from evojit.space.columns import is_data_frame
from evojit.space.points import checked_params
from evojit.space.rules import Footholds, is_listed
from evojit.storage.files import user_path
from evojit.storage.migrations import Identity
from evojit.strategies.allowed import with_redirectable_state, with_rule
from evojit.strategies.base import Strategy, checked_objectives, checked_reference, whole_number
from evojit.strategies.registry import build, is_auto

MAX_RUNS = 100_000_000


class PerRun(NamedTuple):
    """The user's `per_run` on the host."""

    treedef: Any  # of the objective's extra arguments: () or (data,)
    arrays: list[np.ndarray]  # each with a leading axis of runs, and keys as their bits
    kinds: list[Plain]  # for each array, how to turn it back into a key if it was one


class Call(NamedTuple):
    """What is to be searched, and how. Only a traced `allowed` depends on JAX's precision."""

    objective: Objective | Staged | None  # None if the user evaluates
    stages: int | None  # of a whole training, if the objective is staged
    layout: Layout
    factory: Any  # what the user gave as `strategy`
    budget: int
    num_runs: int
    is_batch: bool  # whether `num_runs` was given, so that the result has an axis of runs
    seed: int
    n_constraints: int
    n_objectives: int
    maximize: tuple[bool, ...]  # for each objective
    reference: tuple[float, ...] | None  # for the values that are minimised
    target: float  # for the value that is minimised; NaN if there is none
    given_start: tuple[Any, Any, Any]  # the user's mean, sigma and probabilities
    initial: tuple[Params, ...]
    earlier: TableTrials | None  # the trials of `warm_start`
    keys: Keys  # which random keys the objective gets
    stop_early: bool
    history: Any  # as the user gave it; `schedule.make_schedule` checks it
    record: bool
    per_run: PerRun
    checkpoint: Any
    progress: bool | None
    timeout: float  # seconds; inf if there is none
    deadline: float  # on the monotonic clock
    callback: Callable[[Result], Any] | None
    jit: bool
    is_costly: bool  # whether an evaluation is known to cost so much that `auto` should fit models
    allowed: Allowed | None

    @property
    def stochastic(self) -> bool:
        """Whether the objective is noisy."""
        return self.keys is not Keys.NONE

    @property
    def planned_trials(self) -> int:
        """The number of trials for which a strategy is made.

        That is the budget, or a few times as many with a staged objective, whose stopped trials cost less.
        """
        return self.budget * min(self.stages or 1, TRIALS_PER_TRAINING)

    @property
    def seed_words(self) -> np.ndarray:
        """The seed as two uint32."""
        return np.array(divmod(self.seed, 2**32), np.uint32)

    @property
    def n_known_or_forbidden(self) -> int:
        """The number of points that need no trial, because they are earlier trials or are forbidden.

        Forbidden points are counted only in a space that is small enough to be listed.
        """
        n_forbidden = 0
        if self.allowed is not None and is_listed(self.layout):
            n_forbidden = int((~self.allowed.footholds.are_allowed).sum())
        return n_distinct_points(self.earlier) + n_forbidden

    def strategy_after(self, n_earlier: int) -> tuple[Strategy, int]:
        """Return the strategy that goes on from `n_earlier` trials, and how many of them its budget includes.

        Some strategies size their arrays by the budget, which must then include the earlier trials. Those are
        known by a name or an engine that changes with the budget. For any other strategy the count is 0.
        """
        usual = self.strategy()
        larger = self.strategy(n_earlier) if n_earlier else usual
        is_the_same = (larger.kernel.name, larger.kernel.engine) == (usual.kernel.name, usual.kernel.engine)
        n_planned_earlier = 0 if is_the_same else n_earlier
        return larger, n_planned_earlier

    def strategy(self, more_evaluations: int = 0) -> Strategy:
        """Build the strategy in JAX's present precision, for the budget and `more_evaluations` beyond it."""
        strategy = self.strategy_without_rule(more_evaluations)
        if self.allowed is None:
            return strategy
        if self.allowed.recorded is None:  # A Python rule is applied outside the strategy, by `host.allowed`.
            return with_redirectable_state(strategy)
        return with_rule(strategy, self.allowed.recorded, self.allowed.footholds)

    def strategy_without_rule(self, more_evaluations: int = 0) -> Strategy:
        """Build the strategy as it would be without `allowed`."""
        return build(
            self.factory,
            self.layout.space,
            max_evaluations=self.planned_trials + more_evaluations,
            n_constraints=self.n_constraints,
            stochastic=self.stochastic,
            shared_keys=self.keys is Keys.SHARED,
            n_objectives=self.n_objectives,
            reference_point=self.reference,
            costly=self.is_costly and is_auto(self.factory),
        )

    def signed(self, values: Iterable[float]) -> tuple[float, ...]:
        """Negate the values of the objectives that are maximised. Doing so twice gives the values back."""
        return _signed(values, self.maximize)

    def identity(self) -> Identity:
        """The arguments that a checkpoint must agree with, as text by name.

        The space, the strategy, the start and the budget are compared elsewhere.
        """
        identity = {
            "strategy's settings": settings_of(self.factory) or "the defaults",
            "seed": str(self.seed),
            "num_runs": str(self.num_runs),
            "per_run": digest(self.per_run.arrays) if self.per_run.arrays else "None",
            "stochastic": "True, with shared_keys" if self.keys is Keys.SHARED else str(self.stochastic),
            "maximize": str(self.maximize if self.n_objectives > 1 else self.maximize[0]),
            "jit": str(self.jit),
            "stages": str(self.stages),
            "allowed": "None" if self.allowed is None else "a rule",
        }
        if self.n_objectives > 1:
            reference = self.reference and self.signed(self.reference)
            identity |= {"n_objectives": str(self.n_objectives), "reference_point": str(reference)}
        return identity


def checked_call(given: Arguments, former_footholds: Footholds | None = None) -> Call:
    """Check the user's arguments, read the trials of `warm_start`, and find some allowed points.

    Args:
        former_footholds: the allowed points that are known already, when an `Optimizer` is being copied.
    """
    call = _checked_settings(given)
    if given.warm_start is not None:
        call = _with_earlier_trials(call, given.warm_start)
    if call.allowed is not None:
        _find_footholds(call, call.allowed, former_footholds)
    return call


def _checked_settings(given: Arguments) -> Call:
    """The call without its earlier trials, which can be read only once the other fields are known."""
    started = time.monotonic()
    layout = Layout(given.space)
    budget = checked_budget(given.max_evaluations)
    num_runs = _checked_runs(given.num_runs)
    is_batch = given.num_runs is not None
    is_traced = bool(given.jit)

    n_objectives = checked_objectives(given.n_objectives)
    if n_objectives == 1 and isinstance(given.strategy, Strategy):
        n_objectives = given.strategy.n_objectives
    maximize = _checked_directions(given.maximize, n_objectives)
    reference = _minimised_reference(given.reference_point, maximize)

    timeout = checked_seconds("timeout", given.timeout)
    if given.callback is not None and not callable(given.callback):
        raise TypeError(f"callback must be a function of the result so far, but it is {given.callback!r}")
    target = _minimised_target(given.target, maximize)
    given_stages = given.objective.stages if isinstance(given.objective, Staged) else given.stages
    stages = _checked_stages(given_stages, budget, n_objectives)

    return Call(
        objective=given.objective,
        stages=stages,
        layout=layout,
        factory=given.strategy,
        budget=budget,
        num_runs=num_runs,
        is_batch=is_batch,
        seed=_checked_seed(given.seed),
        n_constraints=whole_number("n_constraints", given.n_constraints, 0),
        n_objectives=n_objectives,
        maximize=maximize,
        reference=reference,
        target=target,
        given_start=(given.mean, given.sigma, given.probabilities),
        initial=_checked_initial(layout, given.initial, budget),
        earlier=None,
        keys=Keys.of(given.stochastic, given.shared_keys),
        stop_early=not given.stochastic if given.stop_early is None else bool(given.stop_early),
        history=given.history,
        record=not is_traced if given.record is None else bool(given.record),
        per_run=_checked_per_run(given.per_run, num_runs if is_batch else None),
        checkpoint=None if given.checkpoint is None else user_path(given.checkpoint),
        progress=given.progress,
        timeout=timeout,
        deadline=started + timeout,
        callback=given.callback,
        jit=is_traced,
        # Whether a plain traced objective is costly is decided later, from its trace.
        is_costly=not is_traced or stages is not None,
        allowed=None if given.allowed is None else Allowed(given.allowed, layout, is_traced),
    )


def _minimised_reference(reference_point: Any, maximize: tuple[bool, ...]) -> tuple[float, ...] | None:
    """The reference point for the values that are minimised; None if there is none."""
    if checked_reference(reference_point, len(maximize)) is None:
        return None
    return _signed(np.asarray(reference_point, float).tolist(), maximize)


def _minimised_target(target: Any, maximize: tuple[bool, ...]) -> float:
    """The target for the value that is minimised; NaN if there is none."""
    checked_target(target, len(maximize))
    if target is None:
        return math.nan
    return -float(target) if maximize[0] else float(target)


def _find_footholds(call: Call, allowed: Allowed, former: Footholds | None) -> None:
    """Check that the initial points pass the rule, and let the rule find its footholds."""
    for index, point in enumerate(call.initial):
        allowed.require(point, f"initial[{index}]")

    tables = [jax.tree.map(lambda leaf: leaf[None], point) for point in call.initial]
    if call.earlier is not None:
        tables.append(call.earlier.params)
    by_variable = zip(*map(jax.tree.leaves, tables), strict=True)
    users_points = [np.concatenate(leaves) for leaves in by_variable]

    mean = call.given_start[0]
    with on_cpu(allowed.bits):
        start = jax.device_get(resolve_start(call.layout, None if callable(mean) else mean))
    allowed.find_footholds(users_points, start, former)


def checked_seconds(name: str, seconds: Any) -> float:
    """Return a limit on time as a float, which is inf if the limit is None."""
    if seconds is None:
        return math.inf
    if not isinstance(seconds, numbers.Real) or isinstance(seconds, bool) or not float(seconds) >= 0:
        raise ValueError(f"{name} must be a number of seconds, 0 or more, but it is {seconds!r}")
    return float(seconds)


def _with_earlier_trials(call: Call, warm_start: Any) -> Call:
    """Return the call with the trials of `warm_start`.

    Initial points that are among those trials are dropped, unless the objective is stochastic.
    """
    with contextlib.nullcontext() if call.jit else on_cpu():
        n_constraints = call.strategy_without_rule().n_constraints
    earlier = read_warm_start(
        warm_start, call.layout, call.maximize, n_constraints, bool(call.per_run.arrays), call.allowed
    )
    if earlier is None or call.stochastic:
        return call._replace(earlier=earlier)
    new_points = tuple(point for point in call.initial if not is_among(point, earlier))
    return call._replace(earlier=earlier, initial=new_points)


def _checked_stages(stages: Any, budget: int, n_objectives: int) -> int | None:
    if stages is None:
        return None
    count = whole_number("stages", stages, 1)
    check_one_objective(n_objectives)
    if count * budget > MAX_EVALUATIONS:
        raise ValueError(
            f"the budget is {count * budget:,} stages; the limit for one run is {MAX_EVALUATIONS:,}"
        )
    return count


def _checked_directions(maximize: Any, n_objectives: int) -> tuple[bool, ...]:
    """For each objective, whether higher is better."""
    if isinstance(maximize, bool | np.bool_ | int):
        return (bool(maximize),) * n_objectives
    flags = np.asarray(maximize)
    if n_objectives == 1 or flags.dtype != bool or flags.shape != (n_objectives,):
        each = f"{n_objectives} of them" if n_objectives > 1 else "with n_objectives= one for each objective"
        raise TypeError(f"maximize must be True or False, or {each}, but it is {maximize!r}")
    return tuple(flags.tolist())


def _signed(values: Iterable[float], maximize: tuple[bool, ...]) -> tuple[float, ...]:
    return tuple(-value if flag else value for value, flag in zip(values, maximize, strict=True))


def _checked_initial(layout: Layout, initial: Any, budget: int) -> tuple[Params, ...]:
    if initial is None:
        return ()
    if is_data_frame(initial):  # To iterate over it would give the names of its columns.
        return _checked_initial(layout, initial.to_dict("records"), budget)
    if isinstance(initial, Mapping | str) or not isinstance(initial, Iterable):
        raise TypeError(f"initial must be a list of points, such as [{initial!r}]")
    points = tuple(checked_params(layout, point, f"initial[{index}]") for index, point in enumerate(initial))
    if len(points) > budget:
        raise ValueError(f"initial has {len(points):,} points, more than max_evaluations={budget:,}")
    return points


def _checked_runs(num_runs: Any) -> int:
    """The number of runs, within the limit."""
    count = 1 if num_runs is None else whole_number("num_runs", num_runs, 1)
    if count > MAX_RUNS:
        raise ValueError(
            f"num_runs is {count:,}, more than memory can hold; the limit is {MAX_RUNS:,}. "
            "Use fewer runs in each of several calls with different seeds"
        )
    return count


def _checked_seed(seed: Any) -> int:
    """The seed as an int of 64 bits."""
    if np.ndim(seed) or Plain.of(seed).key_kind is not None:
        raise TypeError("seed must be a whole number; evojit.run is the one that takes a key")
    number = whole_number("seed", seed, 0)
    if number >= 2**64:
        raise ValueError(f"seed must be below 2**64, but it is {number}")
    return number


def _checked_per_run(per_run: Any, num_runs: int | None) -> PerRun:
    """`per_run` on the host, after a check of its leading axis."""
    if per_run is not None and num_runs is None:
        raise ValueError("per_run needs num_runs=, the length of its leading axis")
    for path, leaf in jax.tree.leaves_with_path(per_run):
        if np.shape(leaf)[:1] != (num_runs,):
            hint = "" if np.ndim(leaf) else "; a list is a pytree of its items, so pass numpy.array(the_list)"
            raise ValueError(
                f"per_run{jax.tree_util.keystr(path)} must have a leading axis of num_runs={num_runs}, "
                f"but it has shape {np.shape(leaf)}{hint}"
            )
    leaves, treedef = jax.tree.flatten(() if per_run is None else (per_run,))
    arrays = [to_host(leaf) for leaf in leaves]
    kinds = [
        Plain.of(leaf if isinstance(leaf, jax.Array) else array)
        for leaf, array in zip(leaves, arrays, strict=True)
    ]
    return PerRun(treedef, arrays, kinds)
