"""One run as a pure function: `run`, and `trace` to look inside one."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax import fingerprints
from evojit._jax.arrays import has_tracer
from evojit._jax.batching import varying_as, varying_together
from evojit._jax.caching import Cache
from evojit._jax.keys import typed_key
from evojit.running.allowed import RecordedRule, nothing_allowed, traced_footholds
from evojit.running.generation import Keys, Run, Step, advance, begin, best_of_run, start_of, step
from evojit.running.objective import Objective, warn_of_numeric_labels
from evojit.running.recording import Recording, shape_of_a_key
from evojit.running.reporting import Findings, make_result, traced_findings
from evojit.running.result import Result
from evojit.running.schedule import Schedule, checked_budget, checked_target, make_schedule
from evojit.running.scores import feasible_value, hypervolumes_of_run, score_of
from evojit.running.stages import lanes
from evojit.running.stages.traced import TracedTraining
from evojit.running.stages.training import Staged, check_objective, check_one_objective
from evojit.running.unread import with_unread_warning
from evojit.space import Start
from evojit.space.rules import is_listed
from evojit.strategies.allowed import with_redirectable_state, with_rule
from evojit.strategies.base import Strategy, checked_reference, signature_of, whole_number

_PROGRAMS = Cache(32)


class _RunSettings(NamedTuple):
    """The arguments of `run` that are fixed in its compiled program."""

    strategy: Strategy
    keys: Keys
    stop_early: bool
    has_target: bool
    rule: RecordedRule | None
    training: TracedTraining | None = None  # This and the next field are None unless the objective is staged.
    carry_shapes: Any = None

    @property
    def task(self) -> tuple[Any, ...]:
        """The part of the program's cache key that tells these settings from others."""
        # A rule without a fingerprint stands for itself, and is equal to no other rule.
        rule_key = None if self.rule is None else self.rule.fingerprint or self.rule
        carry_structure = None if self.training is None else jax.tree.structure(self.carry_shapes)
        return "run", self.stop_early, self.has_target, self.keys, rule_key, carry_structure


def run(
    strategy: Strategy,
    objective: Objective | Staged,
    key: jax.Array,
    *,
    max_evaluations: int,
    target: Any = None,
    mean: Any = None,
    sigma: Any = None,
    probabilities: Any = None,
    stochastic: bool = False,
    stop_early: bool | None = None,
    history: int | Sequence[int] = 100,
    reference_point: Any = None,
    shared_keys: bool = False,
    allowed: Callable[[Any], Any] | None = None,
) -> Result:
    """Minimise a traceable objective in one run, and return its `Result`.

    This function is pure, so you can put it under `jit`, `vmap` or `shard_map`. The run ends when it reaches
    the target, when its budget is spent, or when the strategy's `should_stop` fires.

    >>> import evojit, jax
    >>> strategy = evojit.catcma(evojit.Real(-5, 5))
    >>> result = evojit.run(strategy, lambda x: (x - 2) ** 2, jax.random.key(0), max_evaluations=500)
    >>> round(float(result.best_params), 2)
    2.0

    Args:
        strategy: a `Strategy`, as a factory such as `evojit.catcma(space)` returns it.
        objective: a function from one point to a scalar. If the strategy has constraints, it returns
            `(value, g)`. It may also be a `Staged` training; `population_size` trials are then trained side
            by side in one `vmap`.
        key: a random key, typed or old-style.
        max_evaluations: the budget. Only whole generations are run, so the budget is never exceeded.
        target: the run stops once a feasible point has a value of at most this. It may be traced.
        mean, sigma, probabilities: where the search starts, as for `strategy.init`. `mean` may also be a
            function that draws the mean from a key.
        stochastic: whether the objective is noisy. It is then called as `objective(params, key)`, with a new
            key for every evaluation.
        shared_keys: with `stochastic`, whether all points of a generation get the same key (common random
            numbers).
        stop_early: whether the strategy's `should_stop` ends the run. By default it does, unless the
            objective is `stochastic`.
        history: the number of points in the result's history, which are spaced geometrically. It may also be
            a list of the counts of evaluations at which to take them.
        reference_point: with several objectives, the point against which the hypervolume is measured. By
            default it is the strategy's own, or else a point a little beyond the final front. It may be
            traced.
        allowed: a cheap, traceable function that tells whether a point may be evaluated. A point that it
            rejects never reaches the objective. If it rejects `mean` and every point that is sampled in
            search of an allowed one, `run` raises an error. Under `jit` or `vmap` it cannot raise, so the run
            then ends with 0 evaluations and the value +inf.
    """
    check_call(strategy, objective, stochastic, takes_stages=True)
    layout = strategy.kernel.layout
    warn_of_numeric_labels(layout)
    schedule = make_schedule(checked_budget(max_evaluations), strategy.population_size, history)
    key = typed_key(key)
    settings = _RunSettings(
        strategy=strategy,
        keys=Keys.of(stochastic, shared_keys),
        stop_early=not stochastic if stop_early is None else bool(stop_early),
        has_target=target is not None,
        rule=None if allowed is None else RecordedRule(allowed, layout),
    )
    if isinstance(objective, Staged):
        training = TracedTraining(objective, layout.treedef, strategy.n_constraints, bool(stochastic))
        carry_shapes = training.carry_shapes(layout.leaf_shapes(), ())
        settings = settings._replace(training=training, carry_shapes=carry_shapes)
        plain_objective: Objective = training.as_objective
    else:
        plain_objective = objective

    arguments = (
        key,
        start_of(layout, key, mean, sigma, probabilities),
        checked_target(target, strategy.n_objectives),
        (schedule.marks, schedule.history_marks, schedule.history_evaluations),
        _reference_for(strategy, reference_point),
    )
    search = functools.partial(whole_run, settings)
    result = call_compiled(
        settings.task, strategy, plain_objective, search, *arguments, is_stochastic=stochastic
    )
    if settings.rule is not None and not has_tracer(result) and result.evaluations == 0:
        raise ValueError(nothing_allowed(layout, "mean="))
    return result


def whole_run(
    settings: _RunSettings,
    objective: Objective,
    key: jax.Array,
    start: Start,
    target: jax.Array,
    schedule_arrays: tuple[Any, Any, Any],
    reference: Any,
) -> Result:
    """Make a run from its start to its result. This is the function that `run` compiles.

    If the objective is staged, `objective` is a whole training in the form of a plain objective.
    """
    schedule = Schedule(settings.strategy.population_size, *schedule_arrays)
    strategy, fresh, n_forbidden = _begin_under_rule(settings.strategy, settings.rule, key, start)
    if settings.training is None:
        next_generation = functools.partial(
            step,
            strategy=strategy,
            objective=with_unread_warning(objective, strategy),
            target=target,
            keys=settings.keys,
            stop_early=settings.stop_early,
        )
    else:
        fresh = _with_free_lanes(settings, strategy, objective, fresh, key)
        setup = lanes.LaneSetup(
            strategy=strategy,
            training=settings.training,
            keys=settings.keys,
            generations=schedule.marks[-1],
            target=target,
            stop_early=settings.stop_early,
            n_known=n_forbidden,
        )
        next_generation = functools.partial(lanes.step, setup)

    first, loop_step = _ready_for_a_loop(fresh, next_generation)
    last, scores = advance(strategy, loop_step, first, jnp.asarray(schedule.marks), reference)
    best = best_of_run(strategy, last)
    findings = traced_findings(strategy.kernel, last, best, scores, schedule, jnp, n_known=n_forbidden)
    return _result_of(settings, findings, reference, has_no_allowed_point=fresh.stopped)


def _begin_under_rule(
    strategy: Strategy, rule: RecordedRule | None, key: jax.Array, start: Start
) -> tuple[Strategy, Run, Any]:
    """Begin a run that keeps to the rule of `allowed=`, if there is one.

    Returns:
        The strategy wrapped in the rule, its new run, and the number of points known to be forbidden. The run
        has already stopped if no allowed point was found.
    """
    if rule is None:
        return strategy, begin(strategy, key, start), 0
    layout = strategy.kernel.layout
    footholds = traced_footholds(layout, rule, start)
    wrapped = with_rule(strategy, rule, footholds)
    fresh = begin(wrapped, key, start)._replace(stopped=~footholds.are_allowed.any())
    n_forbidden = (~footholds.are_allowed).sum(dtype=jnp.int32) if is_listed(layout) else 0
    return wrapped, varying_together(fresh), n_forbidden


def _with_free_lanes(
    settings: _RunSettings, strategy: Strategy, whole_training: Objective, fresh: Run, key: jax.Array
) -> Run:
    """Add the `Trainings` of a staged objective to a new run.

    The whole training is traced here for two reasons: to warn of unread variables, and to learn over which
    axes of the caller's `shard_map` it varies.
    """
    assert settings.training is not None
    some_point = strategy.best(fresh.state).params
    arguments = (some_point,) if settings.keys is Keys.NONE else (some_point, key)
    jax.eval_shape(with_unread_warning(whole_training, strategy), *arguments)
    with_lanes = lanes.with_trainings(strategy, fresh, settings.training.stages, settings.carry_shapes)
    return varying_together(with_lanes, varying_as(lambda: whole_training(*arguments)))


def _result_of(
    settings: _RunSettings, findings: Findings, reference: Any, has_no_allowed_point: jax.Array
) -> Result:
    """Complete the findings for several objectives and for a rule, and make the result."""
    strategy = settings.strategy
    if strategy.n_objectives > 1:
        final_score = score_of(strategy, findings.state, reference)
        volumes = hypervolumes_of_run(findings.history, final_score, reference)
        findings = findings.with_front(strategy.front(findings.state), *volumes)
    if settings.rule is None:
        return make_result(findings, strategy, settings.has_target, xp=jnp)

    endings = findings.endings._replace(has_seen_all=findings.endings.has_seen_all | has_no_allowed_point)
    # The result must not refer to the strategy that was wrapped in the rule, since that one holds tracers.
    # This strategy has a state of the same form.
    stand_in = with_redirectable_state(strategy)
    state = findings.state.replace(signature=signature_of(stand_in.kernel))
    return make_result(findings._replace(state=state, endings=endings), stand_in, settings.has_target, xp=jnp)


def trace(
    strategy: Strategy,
    objective: Objective,
    key: jax.Array,
    *,
    generations: int,
    mean: Any = None,
    sigma: Any = None,
    probabilities: Any = None,
    stochastic: bool = False,
    reference_point: Any = None,
    shared_keys: bool = False,
) -> dict[str, jax.Array]:
    """Run a fixed number of generations, and return the strategy's diagnostics after each of them.

    With the same key, the search is the one that `run` makes.

    >>> import evojit, jax
    >>> strategy = evojit.catcma(evojit.Real(-5, 5))
    >>> evojit.trace(strategy, lambda x: x**2, jax.random.key(0), generations=30)["step_size"].shape
    (30,)

    Args:
        generations: how many generations to run; nothing stops the search earlier. The other arguments are
            those of `run`.

    Returns:
        A dict of arrays, each with a row for the end of each generation. It has "evaluations", "best_value"
        (the best feasible value so far) and the entries of `strategy.diagnostics`. With several objectives,
        "best_value" is the vector of the balanced point, and there is also "hypervolume".
    """
    check_call(strategy, objective, stochastic)
    length = whole_number("generations", generations, 1)
    checked_budget(length * strategy.population_size)
    key = typed_key(key)
    has_several_objectives = strategy.n_objectives > 1
    reference = _reference_for(strategy, reference_point)
    keys = Keys.of(stochastic, shared_keys)

    def whole_trace(
        objective: Objective, key: jax.Array, start: Start, reference: Any
    ) -> dict[str, jax.Array]:
        next_generation = functools.partial(
            step,
            strategy=strategy,
            objective=with_unread_warning(objective, strategy),
            target=jnp.nan,
            keys=keys,
            stop_early=False,
        )
        first, loop_step = _ready_for_a_loop(begin(strategy, key, start), next_generation)

        def step_and_report(run: Run, _: None) -> tuple[Run, dict[str, jax.Array]]:
            run = loop_step(run)
            row = {}
            if has_several_objectives:
                row["hypervolume"] = score_of(strategy, run.state, reference)
            row["evaluations"] = run.generation * strategy.population_size
            row["best_value"] = feasible_value(strategy.best(run.state))
            return run, {**row, **strategy.diagnostics(run.state)}

        _, rows = jax.lax.scan(step_and_report, first, length=length)
        if has_several_objectives:
            scores = rows["hypervolume"]  # Without a reference point, these are still fronts.
            rows["hypervolume"], _, _ = hypervolumes_of_run(scores, scores[-1], reference)
        return rows

    start = start_of(strategy.kernel.layout, key, mean, sigma, probabilities)
    task = "trace", length, keys
    arguments = key, start, reference
    return call_compiled(task, strategy, objective, whole_trace, *arguments, is_stochastic=stochastic)


def check_call(
    strategy: Any, objective: Objective | Staged, stochastic: bool, takes_stages: bool = False
) -> None:
    """Raise unless these are a Strategy and an objective that takes the right arguments."""
    if not isinstance(strategy, Strategy):
        raise TypeError(
            f"expected a Strategy, such as evojit.catcma(space), but got {strategy!r}; "
            "evojit.minimize takes names and factories"
        )
    if isinstance(objective, Staged):
        if not takes_stages:
            raise TypeError("a Staged training is for minimize and run; this takes a plain objective")
        check_one_objective(strategy.n_objectives)
        lanes.check_strategy(strategy)
    check_objective(objective, has_data=False, stochastic=bool(stochastic), jit=True)


def call_compiled(
    task: tuple[Any, ...],
    strategy: Strategy,
    objective: Objective,
    function: Callable[..., Any],
    *arguments: Any,
    is_stochastic: bool,
) -> Any:
    """Call `function(objective, *arguments)` under `jit`, reusing an earlier call's program if possible.

    A program is reused for the same `task`, the same strategy object, and an objective that computes the same
    thing. The last is judged by a new recording, since the same function may read a global that has changed.

    Args:
        task: a hashable value that identifies `function` and all the settings that it closes over.
    """
    if has_tracer(arguments) or jax.config.values["jax_disable_jit"]:
        return jax.jit(functools.partial(function, objective))(*arguments)
    recording = Recording(objective, strategy, shape_of_a_key(is_stochastic))
    cache_key = None
    if recording.fingerprint is not None:
        cache_key = task, id(strategy), is_stochastic, recording.fingerprint, fingerprints.of_settings()

    cached = _PROGRAMS.recall(cache_key)
    if cached is None:
        program = jax.jit(functools.partial(function, recording))
    else:
        _, program = cached
    output = program(*arguments)
    if not has_tracer(output):
        # The entry keeps the strategy alive, so that no other object can get its id.
        _PROGRAMS.remember(cache_key, (strategy, program))
    return output


def _reference_for(strategy: Strategy, given: Any) -> Any:
    """Return the reference point of a run: the given one, or else the strategy's, or else None."""
    return checked_reference(strategy.reference_point if given is None else given, strategy.n_objectives)


def _ready_for_a_loop(run: Run, next_generation: Step) -> tuple[Run, Step]:
    """Return a run and its step in a form that can be looped over inside the caller's `shard_map`.

    There, a loop's carry must vary over the same mesh axes before and after a step. So the whole run is typed
    as varying wherever the objective does. Outside `shard_map`, both are returned as they are.
    """
    like_objective = varying_as(lambda: next_generation(run).stopped)
    if like_objective is None:
        return run, next_generation

    def varying_step(run: Run) -> Run:
        return varying_together(next_generation(run), like_objective)

    return varying_together(run, like_objective), varying_step
