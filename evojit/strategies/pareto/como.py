"""COMO-CatCMAwM (Toure, Hansen, Auger, Brockhoff, GECCO 2019; for mixed variables, arXiv 2504.07884).

The search consists of p *subsearches*, each a whole CatCMAwM. The papers call them kernels, and the arguments
`n_kernels` and `samples_per_kernel`, like the state's field `kernels`, keep that word. A subsearch seeks the
point that adds most to the centres of the others: it ranks its samples by their uncrowded hypervolume
improvement. Here all subsearches advance at once, so a population is the p centres followed by the samples of
each subsearch. The result is an archive of evaluated points.

Each objective is mapped to (f - lo) / (1.1 (hi - lo)), where lo is the least value told, and hi is the
greatest recent one. Values that are out of all proportion to the front do not count for hi. Unless the user
gives a reference point, it is 1 in every mapped objective, and a sample that adds no volume scores

    -(distance to the undominated region) - 10 max_j w_j f_j.

The second term draws a dominated subsearch away from the axes. Each subsearch has its own weights w, and so
goes to its own part of the front.

A subsearch that has converged adds no more points. It may also be stuck, on the same point as another at the
end of a concave front, or behind one piece of a front that has several. So every few generations, one such
subsearch restarts in a gap of the archive, with the covariance that it has learnt.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from evojit._jax import random
from evojit._jax.batching import Tree, select, update_if
from evojit._jax.precision import epsilon, float_dtype, tiny
from evojit.space import Layout, Point, Space, Start
from evojit.space.rules import Replacement
from evojit.space.start import DEFAULT_DEVIATION
from evojit.strategies.base import (
    Kernel,
    Redirection,
    Strategy,
    checked_objectives,
    checked_reference,
    searchable,
    to_strategy,
    whole_number,
    with_member,
    with_reference_point,
)
from evojit.strategies.blueprints import Blueprint, with_blueprint
from evojit.strategies.cma.catcmawm import catcmawm
from evojit.strategies.cma.records import CmaSearch
from evojit.strategies.cma.settings import checked_min_sigma, checked_rates
from evojit.strategies.incumbent import no_incumbent, violation_of
from evojit.strategies.pareto import archive as archives
from evojit.strategies.pareto.gaps import N_GAP_UNIFORMS, choose_gap
from evojit.strategies.pareto.hypervolume import improvements
from evojit.strategies.precisions import in_any_precision

# A subsearch starts with this deviation, as a share of the width of the box over which the means are spread.
_START_DEVIATION = 0.2
_PULL = 10.0  # This is the factor of the second term in the score of a sample that adds no volume.
_WEIGHT_SPREAD = 1.5  # The logarithm of a weight w_j lies within plus or minus this.
_SHRINK_FACTOR = 0.5  # Each generation multiplies hi - lo by this, so that early, large values are forgotten.
_WILD_DISTANCE = 1e4  # A value this many spans of the front above its least value does not count for hi.
_LARGEST_MAPPED = 1e6  # Mapped values are clipped to this, or a square or a volume could overflow.
# A told point is taken for a sample if its reals are within so many eps of the sample's. A real on a log
# scale comes back through exp and log, and so not exactly.
_ROUNDING_EPSILONS = 64

_RESTART_PERIOD = 4  # At most one subsearch restarts in so many generations.
# These two step sizes are in units of the starting deviation.
_CONVERGED_STEP_SIZE = 0.02
_RESTART_STEP_SIZE = 0.1


class Como(NamedTuple):
    """The state of one run."""

    kernels: CmaSearch  # the states of the subsearches, with a leading axis of p
    centres: Point  # (p,) the centre of each subsearch, as last asked for
    values: jax.Array  # (p, n_objectives) the centres' values; +inf for one that failed or is infeasible
    extremes: jax.Array  # (2, n_objectives) lo and hi
    archive: archives.Archive
    asks: jax.Array  # the number of generations asked for so far


@in_any_precision
def como_catcmawm(
    space: Space,
    n_objectives: int = 2,
    *,
    n_constraints: int = 0,
    reference_point: Any = None,
    n_kernels: int = 10,
    samples_per_kernel: int | None = None,
    covariance: str = "full",
    min_sigma: Any = None,
    rates: Mapping[str, ArrayLike] | None = None,
) -> Strategy:
    """Several CatCMAwM searches that spread over the front of two or three objectives.

    Hamano, Nomura, Saito, Uchida, Shirakawa, "CatCMA with Margin", arXiv 2504.07884.

    Args:
        space: a pytree of variables of any kinds.
        n_objectives: 2 or 3; `tell` takes values of shape (population, n_objectives).
        n_constraints: how many constraint values `tell` gets for each candidate. A subsearch ranks by
            violation first.
        reference_point: the worst values of interest, to which the search then keeps; by default inferred.
            A result is measured against it, unless the call gives its own.
        n_kernels: p, the number of subsearches, each of which is a CatCMAwM.
        samples_per_kernel: lambda, the population of a subsearch; by default that of `catcmawm`. The whole
            population is p (lambda + 1).
        covariance, min_sigma, rates: those of each subsearch, as for `catcmawm`.

    >>> import evojit
    >>> evojit.como_catcmawm(evojit.Real(-5, 5, shape=2), n_objectives=2).population_size
    70
    """
    n_objectives = checked_objectives(n_objectives)
    n_constraints = whole_number("n_constraints", n_constraints, 0)
    if n_objectives == 1:
        raise ValueError("como_catcmawm needs n_objectives=2 or 3; for one objective use catcmawm")
    n_kernels = whole_number("n_kernels", n_kernels, 1)
    if samples_per_kernel is not None:
        samples_per_kernel = whole_number("samples_per_kernel", samples_per_kernel, 3)
    # Stored experiments have a digest of these names, so they must stay; see `blueprints.py`.
    settings: dict[str, Any] = {
        "n_objectives": n_objectives,
        "n_constraints": n_constraints,
        "n_kernels": n_kernels,
        "samples": samples_per_kernel,
        "covariance": covariance,
    }
    numbers = {
        "reference": checked_reference(reference_point, n_objectives),
        "min_sigma": checked_min_sigma(searchable(space), min_sigma),
        "rates": checked_rates(rates),
    }
    strategy = with_reference_point(_strategy(space, **settings, **numbers), reference_point)
    return with_blueprint(strategy, lambda: Blueprint(_strategy, settings, numbers))


def _strategy(
    space: Space,
    n_objectives: int,
    n_constraints: int,
    n_kernels: int,
    samples: int | None,
    covariance: str,
    reference: Any,
    min_sigma: Any,
    rates: dict[str, Any],
) -> Strategy:
    """Return the strategy for checked arguments. The space and the last three arguments may be traced."""
    inner = catcmawm(
        space,
        population_size=samples,
        n_constraints=min(n_constraints, 1),  # See `_as_one_constraint`.
        constraint_handling="violation",
        covariance=covariance,
        min_sigma=min_sigma,
        rates=rates,
    ).kernel
    return to_strategy(_como_kernel(inner, n_kernels, n_objectives, n_constraints, reference))


def _como_kernel(
    inner: Kernel, n_subsearches: int, n_objectives: int, n_constraints: int, reference: Any
) -> Kernel:
    """Return the search in which every subsearch runs the algorithm `inner`."""
    layout = inner.layout
    n_samples = inner.population_size
    indices: Any = np.arange(n_subsearches, dtype=np.uint32)

    def init(key: jax.Array, start: Start) -> Como:
        def init_subsearch(key: jax.Array, index: jax.Array) -> CmaSearch:
            return inner.init(key, _start_of_subsearch(layout, start, key, index))

        subsearches = jax.vmap(init_subsearch)(random.split(key, n_subsearches), indices)
        return Como(
            kernels=subsearches,
            centres=subsearches.incumbent.point,
            values=jnp.full((n_subsearches, n_objectives), jnp.inf, float_dtype()),
            extremes=jnp.full((2, n_objectives), jnp.inf, float_dtype()),
            archive=archives.empty(no_incumbent(layout, start, 0).point, n_objectives, n_constraints),
            asks=jnp.int32(0),
        )

    def population(state: Como) -> Point:
        """Return the points of the last ask: the centres, and then the samples of each subsearch."""

        def joined(centres: jax.Array, samples: jax.Array) -> jax.Array:
            return jnp.concatenate([centres, samples.reshape(n_subsearches * n_samples, centres.shape[1])])

        return Point(*map(joined, state.centres, state.kernels.pending))

    def ask(key: jax.Array, state: Como) -> tuple[Point, Como]:
        assert inner.centre is not None
        state = state._replace(asks=state.asks + 1)
        if state.kernels.gaussian is not None:
            restart = functools.partial(_with_one_restarted, inner, reference, key)
            state = update_if(state.asks % _RESTART_PERIOD == 0, restart, state)
        _, subsearches = jax.vmap(inner.ask)(random.split(key, n_subsearches), state.kernels)
        low = state.extremes[0]
        _, span = archives.extent(state.extremes)
        extremes = jnp.stack([low, low + _SHRINK_FACTOR * span])
        centres = jax.vmap(inner.centre)(subsearches)
        state = state._replace(kernels=subsearches, centres=centres, extremes=extremes)
        return population(state), state

    def tell(state: Como, values: jax.Array, constraints: jax.Array) -> Como:
        state = _with_evaluations(state, population(state), values, constraints)
        centre_values = _values_if_feasible(values[:n_subsearches], constraints[:n_subsearches])
        state = state._replace(values=centre_values)
        sample_values = values[n_subsearches:].reshape(n_subsearches, n_samples, n_objectives)
        losses = jax.vmap(functools.partial(_losses, state, reference))(indices, sample_values)
        violations = _as_one_constraint(constraints[n_subsearches:])
        violations = violations.reshape(n_subsearches, n_samples, inner.n_constraints)
        return state._replace(kernels=jax.vmap(inner.tell)(state.kernels, losses, violations))

    def learn(state: Como, point: Point, value: jax.Array, constraints: jax.Array) -> Como:
        """Take in one evaluated point from anywhere.

        If it is a centre, that centre gets its value. A sample is told to its own subsearch, and any other
        point to the subsearch that has the nearest centre or sample.
        """
        assert inner.learn is not None
        result = point, value, constraints
        point_row, value_row, constraint_row = jax.tree.map(lambda leaf: leaf[None], result)
        state = _with_evaluations(state, point_row, value_row, constraint_row)
        asked = jax.vmap(layout.canonical)(population(state))
        distances = _distances(state, asked, layout.canonical(point))
        nearest = jax.lax.argmin(distances, 0, jnp.int32)
        owner = jnp.where(nearest < n_subsearches, nearest, (nearest - n_subsearches) // n_samples)
        owner = owner.astype(jnp.uint32)
        is_centre = distances[:n_subsearches] == 0
        is_sample = (distances[n_subsearches:] == 0).any()
        is_its_row = is_centre[:, None]
        centre_values = jnp.where(is_its_row, _values_if_feasible(value_row, constraint_row), state.values)

        before = _row(state.kernels, owner)
        loss = _losses(state, reference, owner, value_row)[0]
        after = inner.learn(before, point, loss, _as_one_constraint(constraint_row)[0])
        is_only_a_centre = is_centre.any() & ~is_sample
        subsearches = with_member(state.kernels, owner, select(is_only_a_centre, before, after))
        return state._replace(values=centre_values, kernels=subsearches)

    def redirect(state: Como, member: jax.Array, new: Replacement) -> Como:
        """Replace a member of the population, which is a centre or a sample."""
        assert inner.redirection is not None
        owner, sample = jnp.divmod(member - n_subsearches, n_samples)
        redirected = inner.redirection.redirect(_row(state.kernels, owner), sample, new)
        with_new_centre = state._replace(centres=with_member(state.centres, member, new.point))
        is_centre = member < n_subsearches
        with_new_sample = state._replace(kernels=with_member(state.kernels, owner, redirected))
        return select(is_centre, with_new_centre, with_new_sample)

    return Kernel(
        name=f"como({inner.name}, n_kernels={n_subsearches})",
        layout=layout,
        population_size=n_subsearches * (n_samples + 1),
        n_constraints=n_constraints,
        init=init,
        ask=ask,
        tell=tell,
        best=lambda state: archives.balanced(state.archive),
        should_stop=lambda state: jnp.asarray(False),  # The samples go on filling the front.
        diagnostics=lambda state: jax.vmap(inner.diagnostics)(state.kernels),
        learn=learn,
        adopt=lambda state, archive, _: state._replace(archive=archive),
        n_objectives=n_objectives,
        front=lambda state: state.archive,
        redirection=Redirection(redirect),
    )


def _start_of_subsearch(layout: Layout, start: Start, key: jax.Array, index: jax.Array) -> Start:
    """Return where a subsearch begins: the first at the user's start, and the others in a box about it."""
    x_uniforms, z_uniforms = random.uniforms(key, start.x.shape, start.z.shape)
    box_width = (index > 0) / DEFAULT_DEVIATION  # in deviations of the start
    z_low, z_high = layout.grids.extent

    def drawn(mean: jax.Array, deviation: jax.Array, uniforms: jax.Array, low: Any, high: Any) -> jax.Array:
        return jnp.clip(mean + box_width * deviation * (uniforms - 0.5), low, high).astype(mean.dtype)

    return start._replace(
        x=drawn(start.x, start.x_deviation, x_uniforms, layout.reals.low, layout.reals.high),
        z=drawn(start.z, start.z_deviation, z_uniforms, z_low, z_high),
        x_deviation=start.x_deviation * (_START_DEVIATION / DEFAULT_DEVIATION),
        z_deviation=start.z_deviation * (_START_DEVIATION / DEFAULT_DEVIATION),
    )


def _with_one_restarted(inner: Kernel, reference: Any, key: jax.Array, state: Como) -> Como:
    """Restart the subsearch of the least step size in a gap of the front, if it has converged.

    Its reals begin between the two points of the gap, and its discrete variables at one of those points. It
    keeps its covariance. Nothing happens if the gap does not lie below the user's reference point.
    """
    layout = inner.layout
    archive = state.archive
    gaussians = state.kernels.gaussian
    assert gaussians is not None
    step_sizes = gaussians.step_size.reshape(len(state.values), -1).min(1)
    index = jax.lax.argmin(step_sizes, 0, jnp.int32)
    old_gaussian = _row(gaussians, index)

    gap = choose_gap(archive.values, *random.uniforms(key, (N_GAP_UNIFORMS,)))
    one = _row(archive.points, gap.one)
    other = _row(archive.points, gap.other)
    is_gap_usable = archive.is_used.any()
    if reference is not None:
        is_gap_usable &= (archive.values[jnp.stack([gap.one, gap.other])] < reference[None]).all()

    x_deviation, z_deviation = jnp.split(old_gaussian.scale, [one.x.size])
    x = one.x + gap.share * (other.x - one.x)
    z = layout.grids.position(one.z)
    probabilities = jax.nn.one_hot(one.c, layout.max_categories, dtype=x.dtype)
    fresh = inner.init(key, Start(x, x_deviation, z, z_deviation, probabilities, has_mean=jnp.asarray(True)))
    step_size = _RESTART_STEP_SIZE * fresh.gaussian.step_size
    gaussian = fresh.gaussian.replace(step_size=step_size, factor=old_gaussian.factor)
    restarted = with_member(state.kernels, index, fresh.replace(gaussian=gaussian))
    has_converged = step_sizes[index] < _CONVERGED_STEP_SIZE
    return state._replace(kernels=select(is_gap_usable & has_converged, restarted, state.kernels))


def _with_evaluations(state: Como, points: Point, values: jax.Array, constraints: jax.Array) -> Como:
    """Add some evaluations to the archive, and widen lo and hi to take in their values.

    A value is *wild* if it lies over `_WILD_DISTANCE` spans of the front above the front's least value. It
    then counts as the front's greatest value.
    """
    archive = archives.add(state.archive, points, values, constraints)
    low, span = archives.extent(archive.values)
    # The old extremes are checked too, since a wild value may have come before there was a front.
    seen = jnp.concatenate([state.extremes, values])
    is_far = seen - low[None] > _WILD_DISTANCE * span[None]
    is_wild = is_far & (seen < jnp.inf) & (span > 0)[None]
    capped = jnp.where(is_wild, (low + span)[None], seen)
    extremes = archives.widened(seen[:0], capped)
    return state._replace(extremes=extremes, archive=archive)


def _losses(state: Como, reference: Any, index: jax.Array, values: jax.Array) -> jax.Array:
    """Return what subsearch `index` minimises, for samples with these values: minus their scores.

    The score is the UHVI against the other centres. Without a reference point, a sample that adds no volume
    also loses `_PULL` max_j w_j f_j. A failed sample has the loss +inf.
    """
    low, span = archives.extent(state.extremes)
    unit = jnp.maximum((1 + archives.MARGIN) * span, tiny())

    def mapped(vectors: jax.Array) -> jax.Array:
        return jnp.clip((vectors - low[None]) / unit[None], -_LARGEST_MAPPED, _LARGEST_MAPPED)

    n_subsearches, n_objectives = state.values.shape
    is_other = (np.arange(n_subsearches, dtype=np.uint32) != index) & (state.values[:, 0] < jnp.inf)
    other_centres = jnp.where(is_other[:, None], mapped(state.values), jnp.inf)
    samples = mapped(values)
    mapped_reference = jnp.ones_like(low) if reference is None else mapped(reference[None])[0]
    scores = improvements(other_centres, mapped_reference, samples)
    if reference is None:
        weights = jnp.asarray(_weights(n_subsearches, n_objectives), samples.dtype)[index]
        scores -= jnp.where(scores > 0, 0.0, _PULL * jnp.max(weights[None] * samples, axis=1))
    return jnp.where(values[:, 0] < jnp.inf, -scores, jnp.inf)


def _weights(n_subsearches: int, n_objectives: int) -> np.ndarray:
    """Return the weights w of each subsearch as a row: w_j = exp(1.5 cos(2 pi (t + j / n_objectives))).

    The subsearches' t are spread over half a turn for two objectives, and over a whole turn for three.
    """
    if n_objectives == 2:
        turns = np.linspace(0, 0.5, n_subsearches)
    else:
        turns = np.arange(n_subsearches) / n_subsearches
    angles = 2 * np.pi * (turns[:, None] + np.arange(n_objectives) / n_objectives)
    return np.exp(_WEIGHT_SPREAD * np.cos(angles))


def _values_if_feasible(values: jax.Array, constraints: jax.Array) -> jax.Array:
    """Return the values, with +inf in each row that is infeasible."""
    return jnp.where((constraints <= 0).all(1, keepdims=True), values, jnp.inf)


def _as_one_constraint(constraints: jax.Array) -> jax.Array:
    """Return one column of constraints with the same violation as these; no column if there are none."""
    column = jnp.sqrt(violation_of(constraints))[:, None]
    return column[:, : constraints.shape[1]]


def _distances(state: Como, points: Point, point: Point) -> jax.Array:
    """Return the distance from each of `points` to `point`, which is 0 if they are equal up to rounding.

    It sums the differences of the reals, in starting deviations, and the number of changed discrete values.
    """
    gaussians = state.kernels.gaussian
    # Without a Gaussian there are no reals, and any empty vector serves as their deviations.
    deviations = point.x if gaussians is None else gaussians.scale[0, : point.x.size]
    relative_tolerance = _ROUNDING_EPSILONS * epsilon()
    is_same = jnp.isclose(points.x, point.x[None], relative_tolerance, 0)
    differences = jnp.where(is_same, 0.0, points.x - point.x[None])
    n_changed = (points.z != point.z[None]).sum(1) + (points.c != point.c[None]).sum(1)
    return jnp.abs(differences / deviations[None]).sum(1) + n_changed


def _row(tree: Tree, index: jax.Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)
