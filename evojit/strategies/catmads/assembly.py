"""The factory `catmads`, which checks its arguments and joins the parts of this package into a strategy."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax.batching import select, varying_together
from evojit._jax.random import bits
from evojit.space import Layout, Point, Space, Start, float_dtype
from evojit.space.rules import Replacement
from evojit.space.shape import MOST_LISTED
from evojit.strategies.base import Kernel, Redirection, Strategy, searchable, to_strategy, whole_number
from evojit.strategies.blueprints import Blueprint, with_blueprint
from evojit.strategies.catmads import mesh
from evojit.strategies.catmads.archive import MISSING, MadsArchive, append, empty_archive, find
from evojit.strategies.catmads.design import draw_design
from evojit.strategies.catmads.domain import Domain, Ranges, TrialPoint, ranges_of
from evojit.strategies.catmads.iteration import MadsSetup
from evojit.strategies.catmads.schedule import DONE, PLAN, SAMPLE, MadsProgress, first_progress, make_advance
from evojit.strategies.incumbent import Incumbent, Merit, is_ahead, violation_of
from evojit.strategies.precisions import in_any_precision

MAX_STATE_BYTES = 2**28


class CatMADSState(struct.PyTreeNode):
    """The state of one run."""

    key: jax.Array  # the data of the key behind every random choice after the design
    xi: jax.Array  # It is part of the state, so that every xi has the same compiled step.
    design: TrialPoint  # with a row for each point of the initial design
    archive: MadsArchive
    best: jax.Array  # an index into the archive, or MISSING
    progress: MadsProgress
    is_asked: jax.Array  # whether the next point has been handed out


@in_any_precision
def catmads(space: Space, max_evaluations: int, n_constraints: int = 0, xi: Any = 0.05) -> Strategy:
    """Mesh adaptive direct search for mixed variables, constraints and small budgets.

    A fifth of the budget goes to a Latin hypercube, from which a distance between combinations of labels is
    learned. Each iteration then tries the minima of quadratic models, mesh points around the incumbents and
    the nearest combinations of labels, until one is better. The mesh grows on success and shrinks on failure.

    The population is one point, and no point is asked for twice. Once `should_stop` is true, `ask` gives the
    best point and `tell` changes nothing. The key of `init` decides the whole run. A `mean` is the first
    point, `probabilities` are the shares of the labels in the design, and `sigma` has no effect.

    Args:
        space: a pytree of variables, with finite bounds. The objective should be free of noise.
        max_evaluations: the budget, which also sets the size of the design and of the state.
        n_constraints: the length of g in the constraints g <= 0.
        xi: a change of labels that makes the value worse by at most xi |value| gets a descent of its own,
            the extended poll. A negative xi switches that off, and inf descends from all. May be traced.

    Returns:
        A `Strategy`.

    Example:
        >>> import evojit, jax
        >>> strategy = evojit.catmads(evojit.Integer(0, 9), max_evaluations=20)
        >>> key = jax.random.key(0)
        >>> state = strategy.init(key)
        >>> while not strategy.should_stop(state):
        ...     candidates, state = strategy.ask(key, state)
        ...     state = strategy.tell(state, (candidates - 7) ** 2)
        >>> int(strategy.best(state).params)
        7

    Reference:
        Audet, Diouane, Hallé-Hannan, Le Digabel, Tribes, "CatMADS: Mesh Adaptive Direct Search for
        constrained blackbox optimization with categorical variables", 2025.
    """
    layout = searchable(space)
    max_evaluations = whole_number("max_evaluations", max_evaluations, 1)
    n_constraints = whole_number("n_constraints", n_constraints, 0)
    settings = {"max_evaluations": max_evaluations, "n_constraints": n_constraints}
    arrays = {"ranges": ranges_of(layout), "xi": _checked_xi(xi, float_dtype())}
    blueprint = Blueprint(_strategy, settings, arrays)
    # A program that serves all spaces of one shape knows their number of points only up to MOST_LISTED. So it
    # cannot tell that a larger space fits the budget, and such a space gets no blueprint.
    is_large_and_enumerable = MOST_LISTED < layout.n_points <= max_evaluations
    strategy = blueprint.built(layout, arrays)
    return with_blueprint(strategy, lambda: None if is_large_and_enumerable else blueprint)


def _strategy(layout: Layout, max_evaluations: int, n_constraints: int, ranges: Ranges, xi: Any) -> Strategy:
    """Return the strategy for checked arguments. The layout, the ranges and xi may be traced."""
    domain = Domain(layout, ranges)
    setup = MadsSetup(domain, max_evaluations, n_constraints)
    _require_state_fits(setup)
    advance = make_advance(setup)

    def init(key: jax.Array, start: Start) -> CatMADSState:
        # The first two words are the key of the iterations, and the others decide the design.
        design_shape = 2, layout.n_variables, setup.n_design
        words = bits(key, 2 + math.prod(design_shape))
        design = draw_design(domain, words[2:].reshape(design_shape), start)
        state = CatMADSState(
            key=words[:2],
            xi=jnp.clip(xi, -1.0, np.finfo(domain.dtype).max),
            design=design,
            archive=empty_archive(domain, setup.capacity, n_constraints),
            best=jnp.asarray(MISSING, jnp.int32),
            progress=first_progress(setup, design),
            is_asked=jnp.asarray(False),
        )
        return varying_together(state)

    def should_stop(state: CatMADSState) -> jax.Array:
        return state.progress.phase == DONE

    def best_trial(state: CatMADSState) -> TrialPoint:
        first = jax.tree.map(lambda rows: rows[0], state.design)
        return select(state.best == MISSING, first, state.archive.trial(state.best))

    def ask(key: jax.Array, state: CatMADSState) -> tuple[Point, CatMADSState]:
        point = domain.to_point(select(should_stop(state), best_trial(state), state.progress.trial))
        return jax.tree.map(lambda leaf: leaf[None], point), state.replace(is_asked=~should_stop(state))

    def has_room(state: CatMADSState) -> jax.Array:
        return state.archive.count < setup.capacity

    def trial_at(point: Point) -> TrialPoint:
        q = jnp.concatenate([point.x, point.z.astype(domain.dtype)])
        return domain.canonical(TrialPoint(q, point.c))

    def with_result(
        state: CatMADSState, trial: TrialPoint, outputs: jax.Array, is_new: jax.Array, is_awaited: jax.Array
    ) -> CatMADSState:
        """Archive a point if it `is_new`, and move on if it is the one that the search was waiting for."""
        index = state.archive.count
        archive = append(state.archive, trial, outputs, is_new)
        score = archive.score(index)
        best_score = archive.score(state.best)
        has_succeeded = is_new & score.valid & (score.value < jnp.inf)
        is_best = has_succeeded & (is_ahead(score, best_score) | ~best_score.valid)
        return state.replace(
            archive=archive,
            best=jnp.where(is_best, index, state.best),
            progress=advance(state.progress, archive, state.design, state.key, state.xi, is_awaited),
            is_asked=state.is_asked & ~is_awaited,
        )

    def tell(state: CatMADSState, values: jax.Array, constraints: jax.Array) -> CatMADSState:
        outputs = jnp.concatenate([values, constraints[0]])
        is_expected = state.is_asked & has_room(state)
        return with_result(state, state.progress.trial, outputs, is_new=is_expected, is_awaited=is_expected)

    def redirect(state: CatMADSState, member: jax.Array, new: Replacement) -> CatMADSState:
        return state.replace(progress=state.progress.replace(trial=trial_at(new.point)))

    def are_new(state: CatMADSState, points: Point) -> jax.Array:
        return jax.vmap(lambda point: find(domain, state.archive, trial_at(point)))(points) == MISSING

    def learn(state: CatMADSState, point: Point, value: jax.Array, constraints: jax.Array) -> CatMADSState:
        """Archive a point from anywhere. It can be an incumbent from the next iteration on."""
        trial = trial_at(point)
        awaited = state.progress.trial
        outputs = jnp.append(value, constraints)
        known_index = find(domain, state.archive, trial)
        is_awaited = (jnp.abs(trial.q - awaited.q) <= domain.resolution(awaited.q)).all()
        is_awaited &= (trial.c == awaited.c).all()
        is_new = (known_index == MISSING) & has_room(state)
        trial = select(is_awaited, awaited, trial)
        state = with_result(state, trial, outputs, is_new, is_new & is_awaited & ~should_stop(state))

        # A point that was not added still counts if it is the best. A known point then overwrites its own
        # entry, and a point for which there is no room overwrites that of the best so far.
        merit = Merit(value, violation_of(constraints))
        should_overwrite = ~is_new & (value < jnp.inf) & is_ahead(merit, best(state))
        index = jnp.where(known_index == MISSING, jnp.maximum(state.best, 0), known_index)
        overwritten = append(state.archive.replace(count=index), trial, outputs, should_overwrite)
        return state.replace(
            archive=overwritten.replace(count=state.archive.count),
            best=jnp.where(should_overwrite, index, state.best),
        )

    def enlarge(fresh: CatMADSState, old: CatMADSState) -> CatMADSState:
        """Move a run into the arrays of this larger budget, and resume it if its own budget had ended it."""
        table = fresh.archive.table.at[:, : old.archive.capacity].set(old.archive.table)
        archive = old.archive.replace(table=table)
        # A full archive ended the search before it had looked at the newest entry.
        should_resume = (old.archive.count == old.archive.capacity) & (old.archive.count < setup.capacity)
        resumed_phase = jnp.where(old.progress.iteration.number == 0, SAMPLE, PLAN)
        progress = old.progress.replace(phase=jnp.where(should_resume, resumed_phase, old.progress.phase))
        progress = advance(progress, archive, fresh.design, old.key, old.xi, should_resume)
        return old.replace(design=fresh.design, archive=archive, progress=progress)

    def best(state: CatMADSState) -> Incumbent:
        outputs = jnp.where(state.best == MISSING, jnp.inf, state.archive.take(state.best).outputs)
        return Incumbent(domain.to_point(best_trial(state)), outputs[0], violation_of(outputs[1:]))

    def diagnostics(state: CatMADSState) -> dict[str, jax.Array]:
        iteration = state.progress.iteration
        shown = {"iterations": iteration.number}
        if domain.n_quantitative:
            shown["frame_sizes"] = mesh.sizes_of(domain, iteration.rungs).frame
        if layout.n_categorical:
            is_label = np.arange(layout.max_categories) < layout.sizes[:, None]
            shown["label_weights"] = jnp.where(is_label, iteration.weights, 0.0).astype(domain.dtype)
        if n_constraints:
            infeasible = iteration.barrier.infeasible
            violation = violation_of(state.archive.take(infeasible).outputs[1:])
            shown["barrier_violation"] = jnp.where(infeasible == MISSING, 0.0, violation)
        return shown

    kernel = Kernel(
        name=f"catmads(max_evaluations={max_evaluations}, n_constraints={n_constraints})",
        layout=layout,
        population_size=1,
        n_constraints=n_constraints,
        init=init,
        ask=ask,
        tell=tell,
        best=best,
        should_stop=should_stop,
        diagnostics=diagnostics,
        learn=learn,
        enlarge=enlarge,
        redirection=Redirection(redirect, are_new=are_new),
    )
    return to_strategy(kernel)


def _checked_xi(xi: Any, dtype: np.dtype) -> Any:
    """Return xi as a scalar array of the float dtype, which may be traced."""
    is_array = isinstance(xi, jax.Array | np.ndarray) and xi.ndim == 0 and not jnp.iscomplexobj(xi)
    if is_array and isinstance(xi, jax.core.Tracer):
        return xi.astype(dtype)
    if not (is_array or isinstance(xi, numbers.Real)) or isinstance(xi, bool) or np.isnan(float(xi)):
        raise ValueError(f"xi must be one real number, but it is {xi!r}")
    with np.errstate(over="ignore"):
        return np.asarray(float(xi), dtype)


def _require_state_fits(setup: MadsSetup) -> None:
    """Raise if the state of one run would exceed MAX_STATE_BYTES."""
    n = setup.domain.layout.n_variables
    itemsize = setup.domain.dtype.itemsize
    limit = f"the limit is {MAX_STATE_BYTES // 2**20} MiB a run"
    queue_bytes = setup.queue_length * n * itemsize
    if queue_bytes > MAX_STATE_BYTES // 2:
        raise ValueError(
            f"a poll of catmads over {n:,} variables takes {queue_bytes / 2**20:,.0f} MiB, and with the "
            f'archive {limit}; use catcmawm with covariance="diagonal"'
        )
    # Each evaluation takes a column of the archive, and every fifth takes a row of the design as well.
    bytes_per_point = math.ceil(1.2 * n + setup.n_constraints + 3) * itemsize
    archive_bytes = setup.capacity * bytes_per_point
    if queue_bytes + archive_bytes > MAX_STATE_BYTES:
        largest_budget = (MAX_STATE_BYTES - queue_bytes) // bytes_per_point
        raise ValueError(
            f"the archive of catmads for {setup.capacity:,} evaluations takes "
            f"{archive_bytes // 2**20:,} MiB, and {limit}; lower max_evaluations to at most "
            f"{largest_budget:,}, or use catcmawm, which keeps no archive"
        )
