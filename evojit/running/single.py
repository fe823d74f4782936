"""One run as a pure function: `run`, and `trace` to look inside one."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from evojit._jax import fingerprints
from evojit._jax.arrays import has_tracer
from evojit._jax.batching import varying_as, varying_together
from evojit._jax.caching import Cache
from evojit._jax.keys import typed_key
from evojit.running.allowed import RecordedRule, nothing_allowed, traced_footholds
from evojit.running.generation import Keys, Run, Step, advance, begin, best_of_run, start_of, step
from evojit.running.notes import feasible_value, measured, note_of
from evojit.running.objective import Objective, warn_of_numeric_labels
from evojit.running.recording import Recording, shape_of_a_key
from evojit.running.reporting import make_result, traced_findings
from evojit.running.result import Result
from evojit.running.schedule import Schedule, checked_budget, checked_target, make_schedule
from evojit.running.stages import lanes
from evojit.running.stages.traced import TracedTraining
from evojit.running.stages.training import Staged, check_objective, check_one_objective
from evojit.running.unread import watched
from evojit.space import Start
from evojit.space.rules import is_listed
from evojit.strategies.allowed import with_redirectable_state, with_rule
from evojit.strategies.base import Strategy, checked_reference, signature_of, whole_number

_PROGRAMS = Cache(32)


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
    """Minimise a traceable objective in one run. It is pure: `jit` it, `vmap` it or `shard_map` it.

    The run ends at the target, at the budget, or when the strategy's `should_stop` fires.

    >>> import evojit, jax
    >>> strategy = evojit.catcma(evojit.Real(-5, 5))
    >>> result = evojit.run(strategy, lambda x: (x - 2) ** 2, jax.random.key(0), max_evaluations=500)
    >>> round(float(result.best_params), 2)
    2.0

    Args:
        strategy: what a factory such as `evojit.catcma(space)` returns.
        objective: maps one point to a scalar, or to `(value, g)` if the strategy has constraints.
            It may be a `Staged` training, of which `population_size` trials then advance in one `vmap`.
        key: a random key, typed or old-style.
        max_evaluations: the budget. Only whole generations run, so it is never exceeded.
        target: stop at a feasible value of at most this. It may be traced.
        mean, sigma, probabilities: the start, as for `strategy.init`. `mean` may be a function of a key.
        stochastic: call `objective(params, key)`, with a new key for every evaluation.
        shared_keys: with `stochastic`, the points of a generation get the same key (common random numbers).
        stop_early: whether `should_stop` ends the run; by default it does unless `stochastic`.
        history: the number of points in the history, spaced geometrically, or their evaluation counts.
        reference_point: with a strategy for several objectives, whose value is a vector, that of the
            hypervolume. By default it is the strategy's own, or else a little beyond the final front. It
            may be traced.
        allowed: a cheap, traceable test of a point, which gives a boolean. A point that fails it never
            reaches the objective. If neither `mean` nor any sample point is allowed, that is an error; under
            `jit` or `vmap`, the run ends with 0 evaluations and the value +inf.
    """
    check_call(strategy, objective, stochastic, takes_stages=True)
    warn_of_numeric_labels(strategy.kernel.layout)
    schedule = make_schedule(checked_budget(max_evaluations), strategy.population_size, history)
    layout, key = strategy.kernel.layout, typed_key(key)
    stops = not stochastic if stop_early is None else bool(stop_early)
    has_target = target is not None
    keys = Keys.of(stochastic, shared_keys)
    rule = None if allowed is None else RecordedRule(allowed, layout)
    # A rule without a fingerprint is equal to no other.
    task: tuple[Any, ...] = "run", stops, has_target, keys, rule and (rule.fingerprint or rule)
    training = None
    if isinstance(objective, Staged):
        training = TracedTraining(objective, layout.treedef, strategy.n_constraints, bool(stochastic))
        carry_shapes = training.carry_shapes(layout.leaf_shapes(), ())
        task += (jax.tree.structure(carry_shapes),)
        objective = training.as_objective

    def whole_run(
        objective: Objective,
        key: jax.Array,
        start: Start,
        target: jax.Array,
        schedule_arrays: Any,
        reference: Any,
    ) -> Result:
        traced = Schedule(strategy.population_size, *schedule_arrays)
        ruled, fresh, n_forbidden = _beginning(strategy, rule, key, start)
        if training is None:
            next_generation = functools.partial(
                step,
                strategy=ruled,
                objective=watched(objective, strategy),
                target=target,
                keys=keys,
                stop_early=stops,
            )
        else:
            # The whole training is traced for its warnings, and for the mesh axes over which it varies.
            arguments = (ruled.best(fresh.state).params, key)[: 1 + bool(stochastic)]
            jax.eval_shape(watched(objective, strategy), *arguments)
            with_lanes = lanes.with_trainings(ruled, fresh, training.stages, carry_shapes)
            fresh = varying_together(with_lanes, varying_as(lambda: objective(*arguments)))
            setup = lanes.Setup(ruled, training, keys, traced.marks[-1], target, stops, n_known=n_forbidden)
            next_generation = functools.partial(lanes.step, setup)
        first, ready_step = _ready_for_a_loop(fresh, next_generation)
        last, noted = advance(ruled, ready_step, first, jnp.asarray(traced.marks), reference)
        findings = traced_findings(
            ruled.kernel, last, best_of_run(ruled, last), noted, traced, jnp, known=n_forbidden
        )
        if strategy.n_objectives > 1:
            volumes = measured(findings.history, note_of(strategy, last.state, reference), reference)
            findings = findings.with_front(strategy.front(last.state), *volumes)
        if rule is None:
            return make_result(findings, strategy, has_target, xp=jnp)

        # A run that had stopped before it began had no allowed point.
        endings = findings.endings._replace(has_seen_all=findings.endings.has_seen_all | fresh.stopped)
        # The result must not hold on to `ruled`, whose footholds are traced.
        shown = with_redirectable_state(strategy)
        state = findings.state.replace(signature=signature_of(shown.kernel))
        return make_result(findings._replace(state=state, endings=endings), shown, has_target, xp=jnp)

    start, target = (
        start_of(layout, key, mean, sigma, probabilities),
        checked_target(target, strategy.n_objectives),
    )
    arguments = key, start, target, schedule[1:], _reference_for(strategy, reference_point)
    result = call_compiled(task, strategy, objective, stochastic, whole_run, *arguments)
    if rule is not None and not has_tracer(result) and result.evaluations == 0:
        raise ValueError(nothing_allowed(layout, "mean="))
    return result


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
    """Record the inside of the run that `run` makes with the same key, for a fixed number of generations.

    >>> import evojit, jax
    >>> strategy = evojit.catcma(evojit.Real(-5, 5))
    >>> evojit.trace(strategy, lambda x: x**2, jax.random.key(0), generations=30)["step_size"].shape
    (30,)

    Args:
        generations: how many to run; nothing stops it earlier. The other arguments are those of `run`.

    Returns:
        Arrays with a row for the end of each generation: "evaluations", "best_value" (the best feasible value
        so far) and the entries of `strategy.diagnostics`. With several objectives "best_value" is the
        vector of the balanced point, and there is "hypervolume".
    """
    check_call(strategy, objective, stochastic)
    length = whole_number("generations", generations, 1)
    checked_budget(length * strategy.population_size)
    key, has_several = typed_key(key), strategy.n_objectives > 1
    reference = _reference_for(strategy, reference_point)
    keys = Keys.of(stochastic, shared_keys)

    def whole_trace(
        objective: Objective, key: jax.Array, start: Start, reference: Any
    ) -> dict[str, jax.Array]:
        next_generation = functools.partial(
            step,
            strategy=strategy,
            objective=watched(objective, strategy),
            target=jnp.nan,
            keys=keys,
            stop_early=False,
        )
        first, ready_step = _ready_for_a_loop(begin(strategy, key, start), next_generation)

        def record(run: Run, _: None) -> tuple[Run, dict[str, jax.Array]]:
            run = ready_step(run)
            note = {"hypervolume": note_of(strategy, run.state, reference)} if has_several else {}
            return run, {
                "evaluations": run.generation * strategy.population_size,
                "best_value": feasible_value(strategy.best(run.state)),
                **note,
                **strategy.diagnostics(run.state),
            }

        rows = jax.lax.scan(record, first, length=length)[1]
        if has_several:
            rows["hypervolume"] = measured(rows["hypervolume"], rows["hypervolume"][-1], reference)[0]
        return rows

    start = start_of(strategy.kernel.layout, key, mean, sigma, probabilities)
    return call_compiled(
        ("trace", length, keys), strategy, objective, stochastic, whole_trace, key, start, reference
    )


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
    is_stochastic: bool,
    function: Callable[..., Any],
    *arguments: Any,
) -> Any:
    """`jit` of `function(objective, *arguments)`, kept for the same task, strategy and computation.

    The objective is known by a recording, since the same function may read a global that has changed.
    """
    if has_tracer(arguments) or jax.config.values["jax_disable_jit"]:
        return jax.jit(functools.partial(function, objective))(*arguments)
    recording = Recording(objective, strategy, shape_of_a_key(is_stochastic))
    key = None
    if recording.fingerprint is not None:
        key = task, id(strategy), is_stochastic, recording.fingerprint, fingerprints.of_settings()
    _, program = _PROGRAMS.recall(key) or (strategy, jax.jit(functools.partial(function, recording)))
    output = program(*arguments)
    if not has_tracer(output):
        _PROGRAMS.remember(key, (strategy, program))  # which keeps the strategy's id from being used again
    return output


def _beginning(
    strategy: Strategy, rule: RecordedRule | None, key: jax.Array, start: Start
) -> tuple[Strategy, Run, Any]:
    """The strategy under a rule, its fresh run, and how many points are known to be forbidden."""
    if rule is None:
        return strategy, begin(strategy, key, start), 0
    layout = strategy.kernel.layout
    footholds = traced_footholds(layout, rule, start)
    ruled = with_rule(strategy, rule, footholds)
    fresh = begin(ruled, key, start)._replace(stopped=~footholds.are_allowed.any())
    n_forbidden = (~footholds.are_allowed).sum(dtype=jnp.int32) if is_listed(layout) else 0
    return ruled, varying_together(fresh), n_forbidden


def _reference_for(strategy: Strategy, given: Any) -> Any:
    """The reference point of a run's hypervolume: the given one, or else the strategy's, or else None."""
    return checked_reference(strategy.reference_point if given is None else given, strategy.n_objectives)


def _ready_for_a_loop(run: Run, next_generation: Step) -> tuple[Run, Step]:
    """A run and its step, which in the caller's `shard_map` vary over the axes that the objective does."""
    flags = varying_as(lambda: next_generation(run).stopped)
    if flags is None:
        return run, next_generation
    return varying_together(run, flags), lambda run: varying_together(next_generation(run), flags)
