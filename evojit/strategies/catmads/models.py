"""Quadratic models of the objective and the constraints around an incumbent, with its labels fixed.

The quadratic search tries the minima of these models, and the quantitative poll is sorted by their
predictions. k is the number of quantitative variables. The *sample* of a model is the set of archived points
that it is fitted to.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import solve_definite
from evojit.strategies.catmads.archive import MadsArchive, is_within
from evojit.strategies.catmads.domain import Domain
from evojit.strategies.catmads.mesh import MeshSizes, project
from evojit.strategies.catmads.subproblem import Quadratics, minimise_in_box

Count = TypeVar("Count", int, jax.Array)

MAX_TERMS = 200  # A space in which a quadratic has more coefficients gets no model, as in NOMAD.
POINTS_PER_TERM = 2  # A sample has at most so many points for each coefficient, which keeps the fit local.
MAX_DOUBLINGS = 20  # The box from which the sample comes is doubled at most so many times.
RIDGE = 1e-3  # This penalises the curvature where a sample has fewer points than the model has coefficients.
# A constraint keeps its zero, so one that hardly varies must not be scaled up without limit. Its scale is at
# least this share of its value at the centre.
LEAST_CONSTRAINT_SCALE = 1e-2


class MadsModel(NamedTuple):
    """A model of f and each g: outputs(q) = scale * functions((q - centre) / spread).

    Unless it `is_fitted`, it predicts the centre's outputs everywhere.
    """

    functions: Quadratics
    centre: jax.Array  # (k,)
    spread: jax.Array  # (k,) how far the sample reaches; 0 for a variable that is constant over it
    scale: jax.Array  # (1 + n_constraints,)
    error: jax.Array  # (1 + n_constraints,) the root mean square residual of `functions`
    is_fitted: jax.Array

    def coordinates(self, q: jax.Array | np.ndarray) -> jax.Array:
        """Return q in the coordinates that `functions` takes."""
        return _divide_or_zero(jnp.asarray(q) - self.centre, self.spread)

    def predict(self, q: jax.Array) -> jax.Array:
        """Return the predicted f, and then each g."""
        values, _ = self.functions.at(self.coordinates(q))
        return self.scale * values


class _Limits(NamedTuple):
    """Where the minimum of a model is sought, in the model's coordinates and units."""

    low: jax.Array
    high: jax.Array
    margin: jax.Array  # how far below 0 each g must stay; the entry of f is not used


def n_terms(k: Count) -> Count:
    """Return the number of coefficients of a quadratic in k variables."""
    return (k + 1) * (k + 2) // 2


def free_variables(domain: Domain) -> np.ndarray:
    """Return a row for each model of a centre, which marks the variables that the model may change.

    The first model changes all of them. With both integer and continuous variables, a second keeps the
    integers fixed: they never take small steps, so their share of the first model's error does not shrink
    with the mesh. A large space has no model.
    """
    k = domain.n_quantitative
    if k == 0 or n_terms(k) > MAX_TERMS:
        return np.zeros((0, k), bool)
    rows = [np.ones(k, bool)]
    if 0 < domain.layout.n_integer < k:
        rows.append(~domain.is_integer)
    return np.array(rows)


def n_solutions(domain: Domain, n_constraints: int) -> int:
    """Return the number of points that `model_minima` gives."""
    return 2 if domain.layout.n_continuous and (n_constraints or domain.layout.n_integer) else 1


def fit_model(archive: MadsArchive, index: jax.Array, frame: jax.Array, is_free: jax.Array) -> MadsModel:
    """Fit a model to the points near entry `index` that differ from it in the free variables only."""
    entry = archive.take(index)
    centre = entry.q
    outputs = entry.outputs
    k = centre.size
    dtype = centre.dtype
    info = jnp.finfo(dtype)
    n_free = is_free.sum(dtype=jnp.int32)
    sample, is_used = _nearby_sample(archive, index, frame, is_free, n_terms(n_free))
    n_points = is_used.sum(dtype=jnp.int32)

    # The inputs and the outputs are taken relative to the centre's, and scaled into [-1, 1].
    offsets = jnp.where(is_used[None], sample.q - centre[:, None], 0.0)
    spread = jnp.abs(offsets).max(axis=1)
    u = _divide_or_zero(offsets, spread[:, None])
    changes = jnp.where(is_used[None], sample.outputs - outputs[:, None], 0.0)
    largest_change = jnp.abs(changes).max(axis=1)
    is_objective = np.arange(outputs.size) == 0
    least_scale = jnp.where(is_objective, float(info.eps), LEAST_CONSTRAINT_SCALE) * jnp.abs(outputs)
    scale = jnp.maximum(jnp.maximum(largest_change, least_scale), info.tiny)
    targets = changes / scale[:, None]

    fitted, residuals = _least_squares(u, targets, is_used, n_points, n_free)
    is_fitted = (n_points >= jnp.maximum(2, n_free)) & jnp.isfinite(fitted).all()
    coefficients = jnp.where(is_fitted, fitted, 0.0)
    hessians = _hessians(coefficients, k)
    # The fitted constant is dropped, since the outputs at the centre are known.
    functions = Quadratics(constant=outputs / scale, gradient=coefficients[:, 1 : k + 1], hessian=hessians)
    error = jnp.sqrt(jnp.sum(residuals**2, axis=1) / jnp.maximum(n_points, 1).astype(dtype))
    return MadsModel(functions, centre, spread, scale, error, is_fitted)


def model_minima(domain: Domain, sizes: MeshSizes, model: MadsModel) -> jax.Array:
    """Return mesh points that minimise the model of f under the models of g, within the sample's spread.

    The first point treats the integers as continuous and rounds them. The second keeps those integers and
    solves again for the rest, far enough inside the constraints to allow for the model's error and the mesh.
    """
    constant = model.functions.constant
    is_constraint = np.arange(constant.size) > 0
    low_bound = model.coordinates(domain.low)
    high_bound = model.coordinates(domain.high)

    def solve(limits: _Limits, _: None) -> tuple[_Limits, jax.Array]:
        """Return the limits of the next solve, and the mesh point of this one."""
        functions = model.functions._replace(constant=jnp.where(is_constraint, constant + limits.margin, 0.0))
        u = minimise_in_box(functions, limits.low, limits.high)
        target = model.centre + model.spread * u
        # A minimum on a bound must not leave that bound by rounding.
        target = jnp.where(u == low_bound, domain.low, jnp.where(u == high_bound, domain.high, target))
        q = project(domain, sizes, model.centre, jnp.where(model.spread > 0, target, model.centre))

        # The margin is the model's error, plus the change that half a mesh step in each variable may cause.
        is_rounded = ~domain.is_integer & (u > low_bound) & (u < high_bound)
        least_step = _divide_or_zero(jnp.maximum(sizes.mesh, domain.resolution(q)), model.spread)
        rounding = jnp.where(is_rounded, least_step, 0)
        gradients = functions.at(u)[1]
        margin = model.error + jnp.sqrt(jnp.sum((gradients * rounding[None]) ** 2, axis=1)) / 2
        low = jnp.where(domain.is_integer, model.coordinates(q), limits.low)
        high = jnp.where(domain.is_integer, model.coordinates(q), limits.high)
        return _Limits(low, high, margin), q

    first = _Limits(jnp.maximum(low_bound, -1.0), jnp.minimum(high_bound, 1.0), jnp.zeros_like(model.error))
    _, minima = jax.lax.scan(solve, first, length=n_solutions(domain, n_constraints=constant.size - 1))
    return minima


def _nearby_sample(
    archive: MadsArchive, index: jax.Array, frame: jax.Array, is_free: jax.Array, n_wanted: jax.Array
) -> tuple[MadsArchive, jax.Array]:
    """Return the entries nearest to entry `index`, and which of them belong to the sample.

    The sample comes from a box that reaches 2 frames from the centre, doubled until it holds `n_wanted`
    points or all that are usable. Distances are measured in units of that first box.
    """
    centre = archive.trial(index)
    tolerance = jnp.where(is_free, jnp.inf, jnp.zeros_like(frame))
    is_usable = is_within(archive, centre, tolerance)
    is_usable &= archive.scores.valid & jnp.isfinite(archive.outputs).all(axis=0)
    distances = jnp.max(jnp.abs(archive.q - centre.q[:, None]) / (2 * frame[:, None]), axis=0)
    is_in_reach = is_usable & (distances <= 2.0**MAX_DOUBLINGS)
    # float32 is precise enough for a ranking, and has a much faster top_k on CPU.
    distances = jnp.where(is_in_reach, distances, jnp.inf).astype(jnp.float32)

    largest_sample = min(archive.capacity, POINTS_PER_TERM * n_terms(frame.size))
    closeness, nearest = jax.lax.top_k(-distances, largest_sample)
    sorted_distances = -closeness
    rank = jnp.arange(nearest.size, dtype=jnp.int32)
    is_wanted = (rank < n_wanted) & (sorted_distances < jnp.inf)
    needed_radius = jnp.max(jnp.where(is_wanted, sorted_distances, 1.0), initial=1.0)
    radii = 2.0 ** np.arange(MAX_DOUBLINGS + 1, dtype=np.float32)
    radius = jnp.min(jnp.where(radii >= needed_radius, radii, jnp.inf))
    return archive.take(nearest), (sorted_distances <= radius) & (rank < POINTS_PER_TERM * n_wanted)


def _least_squares(
    u: jax.Array, targets: jax.Array, is_used: jax.Array, n_points: jax.Array, n_free: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the coefficients and the residuals of a quadratic in u for each row of `targets`.

    The terms are 1, each u_i, and each u_i u_j with i <= j. Points are columns, and unused ones are zero.
    """
    k = len(u)
    rows, columns = np.triu_indices(k)
    terms = jnp.concatenate([is_used[None].astype(u.dtype), u, u[rows] * u[columns]])
    is_curvature = np.arange(n_terms(k)) > k
    # This much keeps the normal equations positive definite in spite of rounding.
    least_ridge = max(1e-12, 4 * float(jnp.finfo(u.dtype).eps)) * n_points.astype(u.dtype)
    is_underdetermined = n_points < n_terms(n_free)
    ridge = jnp.where(is_curvature & is_underdetermined, RIDGE + least_ridge, least_ridge)
    gram = jnp.matmul(terms, terms.T, precision="highest") + jnp.diag(ridge)
    moments = jnp.matmul(terms, targets.T, precision="highest")
    coefficients = solve_definite(gram, moments).T
    residuals = jnp.matmul(coefficients, terms, precision="highest") - targets
    return coefficients, residuals


def _hessians(coefficients: jax.Array, k: int) -> jax.Array:
    """Return the Hessian of each quadratic in k variables that `_least_squares` has fitted."""
    rows, columns = np.triu_indices(k)
    term_of_pair = np.zeros((k, k), np.int32)
    term_of_pair[rows, columns] = term_of_pair[columns, rows] = np.arange(k + 1, n_terms(k))
    doubled_diagonal = 1 + np.eye(k, dtype=coefficients.dtype)
    return coefficients[:, term_of_pair] * doubled_diagonal[None]


def _divide_or_zero(x: jax.Array, spread: jax.Array) -> jax.Array:
    return jnp.where(spread > 0, x / jnp.where(spread > 0, spread, 1.0), 0.0)
