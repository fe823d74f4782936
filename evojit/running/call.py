"""The checked arguments of `minimize` and `Optimizer`, and what of them a checkpoint must agree with."""

import contextlib
import functools
import hashlib
import math
import numbers
import re
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.keys import Plain, to_host
from evojit._jax.precision import on_cpu
from evojit.running.allowed import Allowed
from evojit.running.generation import Keys
from evojit.running.objective import Objective
from evojit.running.result import Result
from evojit.running.schedule import MAX_EVALUATIONS, checked_budget, checked_target
from evojit.running.stages.training import TRIALS_PER_TRAINING, Staged, check_one_objective
from evojit.running.tables.rows import Rows
from evojit.running.tables.warm_start import is_among, n_distinct_points, read_warm_start
from evojit.space import Layout, Params, Space, Start, resolve_start
from evojit.space.columns import is_data_frame
from evojit.space.points import checked_params
from evojit.space.rules import Footholds, is_listed
from evojit.storage.migrations import Identity
from evojit.strategies.allowed import with_redirectable_state, with_rule
from evojit.strategies.base import Strategy, checked_objectives, checked_reference, whole_number
from evojit.strategies.registry import build, is_auto

MAX_RUNS = 100_000_000


class PerRun(NamedTuple):
    """The user's `per_run` on the host."""

    treedef: Any  # of the objective's extra arguments: () or (data,)
    arrays: list[np.ndarray]  # each with a leading axis of runs, and keys as their bits
    kinds: list[Plain]


class Call(NamedTuple):
    """What is to be searched, and how. None of it depends on JAX's precision."""

    objective: Objective | Staged | None  # None if the user evaluates
    stages: int | None  # of a whole training, if the objective is staged
    layout: Layout
    factory: Any  # what the user gave as `strategy`
    budget: int
    num_runs: int
    is_batch: bool
    seed: int
    n_constraints: int
    n_objectives: int
    maximize: tuple[bool, ...]  # for each objective
    reference: tuple[float, ...] | None  # for the values that are minimised
    target: float  # for the value that is minimised; NaN if there is none
    given_start: tuple[Any, Any, Any]  # the user's mean, sigma and probabilities
    initial: tuple[Params, ...]
    earlier: Rows | None  # the trials of `warm_start`
    keys: Keys
    stop_early: bool
    history: Any
    record: bool
    per_run: PerRun
    checkpoint: Any
    progress: bool | None
    timeout: float  # seconds; inf if there is none
    deadline: float  # on the monotonic clock
    callback: Callable[[Result], Any] | None
    jit: bool
    is_costly: bool  # whether an evaluation is known to be worth a step on the models
    allowed: Allowed | None
    footholds: Footholds | None = None  # with `allowed`, the points that are known to pass it

    @property
    def stochastic(self) -> bool:
        """Whether the objective is noisy."""
        return self.keys is not Keys.NONE

    @property
    def planned_trials(self) -> int:
        """The budget for which a strategy is made. Where trials are stopped, it pays for more of them."""
        return self.budget * min(self.stages or 1, TRIALS_PER_TRAINING)

    @property
    def seed_words(self) -> np.ndarray:
        """The seed as two uint32."""
        return np.array(divmod(self.seed, 2**32), np.uint32)

    @property
    def n_known_or_forbidden(self) -> int:
        """The points that need no trial: earlier ones, and those of a listed space that are forbidden."""
        is_counted = self.footholds is not None and is_listed(self.layout)
        n_forbidden = int((~self.footholds.are_allowed).sum()) if is_counted else 0  # type: ignore[union-attr]
        return n_distinct_points(self.earlier) + n_forbidden

    def strategy_after(self, n_earlier: int) -> tuple[Strategy, int]:
        """The strategy that goes on from so many earlier trials, and how many of them its budget includes.

        A strategy that is made for a budget sizes its memory by it, and so needs room for those too.
        """
        usual = self.strategy()
        larger = self.strategy(n_earlier) if n_earlier else usual
        is_the_same = (larger.kernel.name, larger.kernel.engine) == (usual.kernel.name, usual.kernel.engine)
        return larger, 0 if is_the_same else n_earlier

    def strategy(self, more_evaluations: int = 0) -> Strategy:
        """The strategy, in JAX's present precision."""
        strategy = build(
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
        if self.allowed is None or self.footholds is None:
            return strategy
        if self.allowed.recorded is None:
            return with_redirectable_state(strategy)
        return with_rule(strategy, self.allowed.recorded, self.footholds)

    def signed(self, values: Iterable[float]) -> tuple[float, ...]:
        """A value for each objective, from its own sign to the one that is minimised, or back."""
        return _signed(values, self.maximize)

    def identity(self) -> Identity:
        """The arguments that decide a result, besides the space, the strategy, the start and the budget."""
        factory = self.factory
        settings: dict[Any, Any] = (
            {**dict(enumerate(factory.args)), **factory.keywords}
            if isinstance(factory, functools.partial)
            else {}
        )
        text = ", ".join(sorted(f"{name}={_comparable(value)}" for name, value in settings.items()))
        identity = {
            "strategy's settings": text or "the defaults",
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


def checked_call(
    objective: Objective | Staged | None,
    space: Space,
    *,
    max_evaluations: Any,
    num_runs: Any = None,
    seed: Any = 0,
    strategy: Any = "auto",
    n_constraints: Any = 0,
    n_objectives: Any = 1,
    reference_point: Any = None,
    maximize: Any = False,
    target: Any = None,
    mean: Any = None,
    sigma: Any = None,
    probabilities: Any = None,
    initial: Any = None,
    stochastic: Any = False,
    shared_keys: Any = False,
    stop_early: Any = None,
    history: Any = 100,
    record: Any = None,
    per_run: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
    timeout: Any = None,
    callback: Any = None,
    jit: bool = False,
    warm_start: Any = None,
    stages: Any = None,
    allowed: Any = None,
    footholds: Footholds | None = None,
) -> Call:
    """The arguments as `minimize` documents them, checked. Only a copy of an `Optimizer` has `footholds`."""
    started, layout = time.monotonic(), Layout(space)
    budget, runs = checked_budget(max_evaluations), _checked_runs(num_runs)
    n_objectives = checked_objectives(n_objectives)
    if n_objectives == 1 and isinstance(strategy, Strategy):
        n_objectives = strategy.n_objectives
    maximize = _checked_directions(maximize, n_objectives)
    has_reference = checked_reference(reference_point, n_objectives) is not None
    seconds = checked_seconds("timeout", timeout)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, but it is {callback!r}")
    checked_target(target, n_objectives)
    n_stages = _checked_stages(
        objective.stages if isinstance(objective, Staged) else stages, budget, n_objectives
    )
    call = Call(
        objective=objective,
        stages=n_stages,
        layout=layout,
        factory=strategy,
        budget=budget,
        num_runs=runs,
        is_batch=num_runs is not None,
        seed=_checked_seed(seed),
        n_constraints=whole_number("n_constraints", n_constraints, 0),
        n_objectives=n_objectives,
        maximize=maximize,
        reference=_signed(np.asarray(reference_point, float).tolist(), maximize) if has_reference else None,
        target=math.nan if target is None else -float(target) if maximize[0] else float(target),
        given_start=(mean, sigma, probabilities),
        initial=_checked_initial(layout, initial, budget),
        earlier=None,
        keys=Keys.of(stochastic, shared_keys),
        stop_early=not stochastic if stop_early is None else bool(stop_early),
        history=history,
        record=not jit if record is None else bool(record),
        per_run=_checked_per_run(per_run, None if num_runs is None else runs),
        checkpoint=checkpoint,
        progress=progress,
        timeout=seconds,
        deadline=started + seconds,
        callback=callback,
        jit=bool(jit),
        # The work of any other objective is known only from its trace.
        is_costly=not jit or n_stages is not None,
        allowed=None if allowed is None else Allowed(allowed, layout, is_traced=bool(jit)),
        footholds=footholds,
    )
    with_earlier = call if warm_start is None else _with_earlier_trials(call, warm_start)
    return _with_footholds(with_earlier)


def _with_footholds(call: Call) -> Call:
    """The call with some allowed points, if it has a rule. Its initial points must pass that."""
    if call.allowed is None:
        return call
    for index, point in enumerate(call.initial):
        call.allowed.require(point, f"initial[{index}]")
    tables = [jax.tree.map(lambda leaf: leaf[None], point) for point in call.initial]
    tables += [] if call.earlier is None else [call.earlier.params]
    given = [np.concatenate(leaves) for leaves in zip(*map(jax.tree.leaves, tables), strict=True)]
    mean = call.given_start[0]
    with on_cpu(call.allowed.bits):
        start = jax.device_get(resolve_start(call.layout, None if callable(mean) else mean))
    return call._replace(footholds=call.allowed.footholds(given, start, call.footholds))


def checked_seconds(name: str, seconds: Any) -> float:
    """A limit on time as a float; inf if there is none."""
    if seconds is None:
        return math.inf
    if not isinstance(seconds, numbers.Real) or isinstance(seconds, bool) or not float(seconds) >= 0:
        raise ValueError(f"{name} must be a number of seconds, 0 or more, but it is {seconds!r}")
    return float(seconds)


def _with_earlier_trials(call: Call, warm_start: Any) -> Call:
    """The call with those trials, and without the initial points that they have evaluated."""
    with contextlib.nullcontext() if call.jit else on_cpu():
        n_constraints = call.strategy().n_constraints
    earlier = read_warm_start(
        warm_start, call.layout, call.maximize, n_constraints, bool(call.per_run.arrays), call.allowed
    )
    if earlier is None or call.stochastic:
        return call._replace(earlier=earlier)
    new_points = tuple(point for point in call.initial if not is_among(point, earlier))
    return call._replace(earlier=earlier, initial=new_points)


def digest(value: Any) -> str:
    """A short text for arrays and settings that is the same in every process."""
    return hashlib.sha256(repr(_comparable(value)).encode()).hexdigest()[:16]


def rough_digest(start: Start) -> str:
    """Of a start less its last bits, which vary between machines."""
    parts = [np.frexp(np.asarray(leaf, np.float64)) for leaf in start]
    return digest([np.ldexp(np.round(fraction * 2**12), exponent) for fraction, exponent in parts])


def attach_result(error: BaseException, result_so_far: Callable[[], Result]) -> None:
    """Let an exception carry the result so far. Whatever goes wrong with that must not hide it."""
    with contextlib.suppress(Exception):
        error.partial_result = result_so_far()  # type: ignore[attr-defined]
        error.add_note("The result so far is this exception's attribute `partial_result`.")


def warn_of_failures(result: Result, *messages: str) -> None:
    """One warning, with the messages, and with the runs in which every evaluation failed."""
    worst, runs = -np.inf if np.ravel(result._maximize)[0] else np.inf, np.size(result.evaluations)
    first_values = np.asarray(result.best_value).reshape(runs, -1)[:, 0]
    failed = np.flatnonzero((first_values == worst) & (np.ravel(result.evaluations) > 0))
    if failed.size:
        which = ", ".join(map(str, failed[:10])) + ", ..." * (failed.size > 10)
        where = f" in {failed.size:,} of {runs:,} runs ({which})" if runs > 1 else ""
        messages = (
            *messages,
            f"every evaluation failed (NaN or {worst:+}){where}, so best_value is {worst:+}",
        )
    if messages:
        warnings.warn("; ".join(messages), RuntimeWarning, stacklevel=4)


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
    if is_data_frame(initial):  # which would iterate over the names of its columns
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
        Plain.of(leaf if isinstance(leaf, jax.Array) else a) for leaf, a in zip(leaves, arrays, strict=True)
    ]
    return PerRun(treedef, arrays, kinds)


def _comparable(value: Any) -> Any:
    """Partials, containers and arrays by their content. Checkpoints hold digests of this, so it must stay."""
    if isinstance(value, functools.partial):
        return "partial", _comparable((value.func, value.args, value.keywords))
    if isinstance(value, dict):
        items = sorted(value.items(), key=lambda item: repr(item[0]))
        return _spelling(type(value)), tuple(map(_comparable, items))
    if isinstance(value, tuple | list):
        return _spelling(type(value)), tuple(map(_comparable, value))
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        array = to_host(value)
        if array.dtype == object:
            return _comparable(array.tolist())
        return str(value.dtype), value.shape, hashlib.sha256(array.tobytes()).hexdigest()
    return _spelling(value)


def _spelling(value: Any) -> str:
    """The same in every process."""
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    value = value.item() if isinstance(value, np.generic) else value
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
