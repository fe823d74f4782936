"""When one phase ends, and which comes next."""

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import decided
from evojit._jax.batching import select
from evojit._jax.linalg import norm
from evojit._jax.precision import epsilon, tiny
from evojit.space import Layout, float_dtype
from evojit.strategies.trust_region import moves, region
from evojit.strategies.trust_region.box import huge, is_integer
from evojit.strategies.trust_region.state import DRAW, PROBE, SOLVE, Search, leads, shortfall

WIDE_RADIUS = 0.3  # of a solve from a fresh start, in widths
_NARROW_RADIUS = 0.05  # after a probe has gained
_POLISH_RADIUS = 0.01

_POLISH_AFTER = 0.75  # of the budget
_LONGEST_PHASE = 0.15  # of the budget, before a solve pauses or a fruitless probe ends
_ONE_VARIABLE_SHARE, _NUMBERS_SHARE = 0.45, 0.2  # of the draws; the rest redraw everything
_DRAWS_OF_ONE_REAL = 6
_PROBES, _PROBES_BEHIND = 1.5, 0.5  # per alternative, at the best point and at any other
_PATIENT_STEPS = 12  # per variable, in the first stretch after a pause; later ones are half as long

_HOPELESS = 3.0  # a solve is dropped when it is this many of its spreads behind
_ROUGH, _FINE = 1e-3, 1e-9  # spreads at which it pauses and ends, relative to the gain over the design
_WORTHWHILE = 1e-6  # a solve past its pause goes on while each stretch of it gains this much
_ROUGH_RADIUS = 3e-3


def begin_next(layout: Layout, budget: int, search: Search, uniforms: jax.Array) -> Search:
    """Leave a draw or a probe that has run out, or turn to the best point when it is time to polish it."""
    is_over = search.left <= 0
    after_draw, after_probe = is_over & (search.phase == DRAW), is_over & (search.phase == PROBE)
    resumes = after_probe & search.is_paused & ~search.has_gained
    solves = after_draw | (after_probe & search.has_gained)
    draws = after_probe & ~resumes & ~solves

    will_solve = (search.phase == SOLVE) | ((search.phase == PROBE) & (search.is_paused | search.has_gained))
    is_at_best = leads(search) & (will_solve | after_draw)
    polishes = (search.evaluations == _polish_time(budget)) & ~is_at_best
    solves, resumes, draws, polishes = decided(
        solves | polishes, resumes & ~polishes, draws & ~polishes, polishes
    )

    centre = select(polishes, search.leader, search.centre)
    radius = jnp.where(polishes, _POLISH_RADIUS, jnp.where(after_draw, search.next_radius, _NARROW_RADIUS))
    # An integer that was changed alone is held, or the solve would take it straight back.
    n = centre.numbers.size
    is_held = is_integer(layout) & search.redraws[:n] & is_single(search) & after_draw & ~polishes
    fresh = region.around(centre.numbers, centre.outputs, radius, ~is_held)
    is_used = jnp.arange(layout.max_categories, dtype=jnp.int32)[None] == centre.categories[:, None]

    redraws, n_draws, next_radius = _next_draw(layout, uniforms)
    value = centre.outputs[0]
    is_paying = jnp.abs(search.last_value - value) > _WORTHWHILE * _fine_scale(search)
    extends = is_over & (search.phase == SOLVE) & search.is_patient & is_paying
    patience = _PATIENT_STEPS * region.n_free(search.region) // jnp.where(extends, np.int32(2), np.int32(1))
    return search.replace(
        phase=jnp.where(solves | resumes, SOLVE, jnp.where(draws, DRAW, search.phase)),
        left=jnp.where(draws, n_draws, jnp.where(resumes | extends, patience, search.left)),
        last_value=jnp.where(resumes | extends, value, search.last_value),
        centre=centre._replace(outputs=jnp.where(draws, huge(), centre.outputs)),
        region=select(solves, fresh, search.region),
        solves=search.solves + (solves & is_used).astype(search.solves.dtype),
        is_patient=jnp.where(solves, polishes, search.is_patient | resumes),
        redraws=jnp.where(draws, redraws, search.redraws),
        next_radius=jnp.where(draws, next_radius, search.next_radius),
    )


def is_single(search: Search) -> jax.Array:
    """Whether the present draw changes just one of several variables."""
    return (jnp.sum(search.redraws, dtype=jnp.int32) == 1) & (search.redraws.size > 1)


def judge_solve(budget: int, search: Search) -> tuple[jax.Array, jax.Array]:
    """Whether a solve should end, and whether it should pause, by the models that it has just fitted."""
    local, outputs = search.region, search.centre.outputs
    value, spread = outputs[0], local.unit[0]
    is_early = search.evaluations < _polish_time(budget)
    violation = shortfall(search, outputs)
    is_feasible = violation == 0

    relief = norm(
        jnp.where(outputs[1:] > 0, jnp.minimum(local.unit[1:] / search.constraint_sizes, 1e15), 0.0)
    )
    is_behind = value - search.leader.outputs[0] > _HOPELESS * spread
    is_hopeless = jnp.where(
        is_feasible,
        is_behind | (is_early & (spread < _FINE * _fine_scale(search))),
        violation > 10 * _HOPELESS * relief,
    )
    is_flat = jnp.where(is_feasible, spread <= epsilon() * jnp.abs(value) + tiny(), relief <= tiny() ** 0.5)
    is_informed = local.age > region.n_free(local) + 1
    ends = is_informed & (is_flat | (local.is_slowing & is_hopeless))
    ends |= (search.is_patient & is_early & (search.left <= 0)) | (value == huge())

    is_rough = is_feasible & (spread < _ROUGH * jnp.abs(search.good_value - value))
    is_rough |= (local.radius < _ROUGH_RADIUS) | (local.age > int(_LONGEST_PHASE * budget))
    return ends, is_informed & local.is_slowing & is_rough & ~search.is_patient & ~ends


def probe_length(layout: Layout, budget: int, search: Search) -> jax.Array:
    """How many probes may fail in a row."""
    count = float(moves.alternatives(layout, 1.0).sum())
    at_best, behind = (
        int(np.ceil(min(share * count, _LONGEST_PHASE * budget))) for share in (_PROBES, _PROBES_BEHIND)
    )
    length = jnp.where(leads(search), np.int32(at_best), np.int32(behind))
    remaining = budget - search.evaluations
    return jnp.where(remaining > 0, jnp.minimum(length, remaining // 2 + 1), length)


def _fine_scale(search: Search) -> jax.Array:
    """The gain over the design, or less where the value nears 0 and its leading digits still matter."""
    value = search.centre.outputs[0]
    return jnp.minimum(jnp.abs(search.good_value - value), 1e3 * jnp.abs(value))


def _polish_time(budget: int) -> int:
    return int(np.ceil(_POLISH_AFTER * budget))


def _next_draw(layout: Layout, uniforms: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Which variables to redraw, how many times, and the radius of the solve after that."""
    n = layout.n_continuous + layout.n_integer
    indices = np.arange(layout.n_variables, dtype=np.int32)
    variable = moves.choose(jnp.asarray(moves.alternatives(layout, 0.5)), uniforms[0])
    is_one = uniforms[1] < _ONE_VARIABLE_SHARE
    keeps_categories = (uniforms[1] < _ONE_VARIABLE_SHARE + _NUMBERS_SHARE) & (n > 0)
    redraws = jnp.where(is_one, indices == variable, (indices < n) | ~keeps_categories)
    count = jnp.where(is_one, jnp.where(variable < layout.n_continuous, _DRAWS_OF_ONE_REAL, 1), max(n, 1))
    radius = jnp.where(is_one, _NARROW_RADIUS * (WIDE_RADIUS / _NARROW_RADIUS) ** uniforms[2], WIDE_RADIUS)
    return redraws, count.astype(jnp.int32), radius.astype(float_dtype())
