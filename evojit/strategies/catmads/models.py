"""Quadratic models of the objective and the constraints around an incumbent, with its labels fixed."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import solve_definite
from evojit.strategies.catmads.archive import Archive, within
from evojit.strategies.catmads.domain import Domain
from evojit.strategies.catmads.mesh import Sizes, project
from evojit.strategies.catmads.subproblem import Quadratics, minimise_in_box

Count = TypeVar("Count", int, jax.Array)
Limits = tuple[jax.Array, jax.Array, jax.Array]  # the low and high sides of a box, and the margins of g

MAX_TERMS = 200
POINTS_PER_TERM = 2  # the size of the largest sample
MAX_DOUBLINGS = 20
RIDGE = 1e-3  # for a sample with fewer points than terms


class Model(NamedTuple):
    """outputs(q) = scale * functions((q - centre) / spread). Without a fit it is the centre's outputs."""

    functions: Quadratics
    centre: jax.Array  # (k,)
    spread: jax.Array  # (k,) how far the sample reaches; 0 for a variable that is constant over it
    scale: jax.Array  # (1 + n_constraints,)
    error: jax.Array  # (1 + n_constraints,) the root mean square residual of `functions`
    is_fitted: jax.Array

    def coordinates(self, q: jax.Array | np.ndarray) -> jax.Array:
        """The argument of `functions` for a point."""
        return _divide(jnp.asarray(q) - self.centre, self.spread)

    def predict(self, q: jax.Array) -> jax.Array:
        """f and each g."""
        return self.scale * self.functions.at(self.coordinates(q))[0]


def n_terms(k: Count) -> Count:
    """T: the number of coefficients of a quadratic in k variables."""
    return (k + 1) * (k + 2) // 2


def free_variables(domain: Domain) -> np.ndarray:
    """For each model of a centre, the variables that it may change. There is no model in large spaces.

    A second model holds the integers: they never take small steps, so their share of the error of the
    first does not shrink with the mesh.
    """
    k = domain.n_quantitative
    if k == 0 or n_terms(k) > MAX_TERMS:
        return np.zeros((0, k), bool)
    is_mixed = 0 < domain.layout.n_integer < k
    return np.array([np.ones(k, bool), ~domain.is_integer][: 1 + is_mixed])


def n_solutions(domain: Domain, n_constraints: int) -> int:
    """The number of points that `model_minima` gives."""
    return 2 if domain.layout.n_continuous and (n_constraints or domain.layout.n_integer) else 1


def fit_model(archive: Archive, index: jax.Array, frame: jax.Array, is_free: jax.Array) -> Model:
    """Least squares on the points near entry `index` that differ from it in the free variables only."""
    entry = archive.take(index)
    centre, outputs = entry.q, entry.outputs
    k, dtype = centre.size, centre.dtype
    info = jnp.finfo(dtype)
    n_free = is_free.sum(dtype=jnp.int32)
    sample, is_used = _nearby(archive, index, frame, is_free, n_terms(n_free))
    count = is_used.sum(dtype=jnp.int32)

    offsets = jnp.where(is_used[None], sample.q - centre[:, None], 0.0)
    spread = jnp.abs(offsets).max(axis=1)
    u = _divide(offsets, spread[:, None])
    changes = jnp.where(is_used[None], sample.outputs - outputs[:, None], 0.0)
    scale = jnp.abs(changes).max(axis=1)
    # A constraint keeps its zero, so one that hardly varies must not be scaled up without limit.
    least_scale = jnp.where(np.arange(outputs.size) == 0, float(info.eps), 1e-2) * jnp.abs(outputs)
    scale = jnp.maximum(jnp.maximum(scale, least_scale), info.tiny)
    targets = changes / scale[:, None]

    rows, columns = np.triu_indices(k)
    terms = jnp.concatenate([is_used[None].astype(dtype), u, u[rows] * u[columns]])
    is_curvature = np.arange(n_terms(k)) > k
    ridge = max(1e-12, 4 * float(info.eps)) * count.astype(dtype)
    ridge = jnp.where(is_curvature & (count < n_terms(n_free)), RIDGE + ridge, ridge)
    gram = jnp.matmul(terms, terms.T, precision="highest") + jnp.diag(ridge)
    moments = jnp.matmul(terms, targets.T, precision="highest")
    coefficients = solve_definite(gram, moments).T
    residuals = jnp.matmul(coefficients, terms, precision="highest") - targets

    is_fitted = (count >= jnp.maximum(2, n_free)) & jnp.isfinite(coefficients).all()
    coefficients = jnp.where(is_fitted, coefficients, 0.0)
    position = np.zeros((k, k), np.int32)
    position[rows, columns] = position[columns, rows] = np.flatnonzero(is_curvature)
    hessian = coefficients[:, position] * (1 + np.eye(k, dtype=dtype))[None]
    # The fitted constant is dropped: at the centre the outputs are known.
    functions = Quadratics(outputs / scale, coefficients[:, 1 : k + 1], hessian)
    error = jnp.sqrt(jnp.sum(residuals**2, axis=1) / jnp.maximum(count, 1).astype(dtype))
    return Model(functions, centre, spread, scale, error, is_fitted)


def model_minima(domain: Domain, sizes: Sizes, model: Model) -> jax.Array:
    """Mesh points that minimise the model of f under the models of g, within the reach of the sample.

    The first treats the integers as continuous and rounds them. The second keeps those integers and solves
    again for the rest, far enough inside the constraints to allow for the model's error and the mesh.
    """
    constant = model.functions.constant
    is_constraint = np.arange(constant.size) > 0

    def solve(problem: Limits, _: None) -> tuple[Limits, jax.Array]:
        low, high, margin = problem
        functions = model.functions._replace(constant=jnp.where(is_constraint, constant + margin, 0.0))
        u = minimise_in_box(functions, low, high)
        target = model.centre + model.spread * u
        target = jnp.where(u == floor, domain.low, jnp.where(u == ceiling, domain.high, target))
        q = project(domain, sizes, model.centre, jnp.where(model.spread > 0, target, model.centre))

        is_rounded = ~domain.is_integer & (u > floor) & (u < ceiling)
        rounding = jnp.where(
            is_rounded, _divide(jnp.maximum(sizes.mesh, domain.resolution(q)), model.spread), 0
        )
        margin = model.error + jnp.sqrt(jnp.sum((functions.at(u)[1] * rounding[None]) ** 2, axis=1)) / 2
        low, high = (jnp.where(domain.is_integer, model.coordinates(q), side) for side in (low, high))
        return (low, high, margin), q

    floor, ceiling = model.coordinates(domain.low), model.coordinates(domain.high)
    first = jnp.maximum(floor, -1.0), jnp.minimum(ceiling, 1.0), jnp.zeros_like(model.error)
    return jax.lax.scan(solve, first, length=n_solutions(domain, constant.size - 1))[1]


def _nearby(
    archive: Archive, index: jax.Array, frame: jax.Array, is_free: jax.Array, wanted: jax.Array
) -> tuple[Archive, jax.Array]:
    """The nearest entries, and which of them lie in a box of 2 frames, doubled until it holds `wanted`."""
    centre = archive.trial(index)
    is_usable = within(archive, centre, jnp.where(is_free, jnp.inf, jnp.zeros_like(frame)))
    is_usable &= archive.scores.valid & jnp.isfinite(archive.outputs).all(axis=0)
    reach = jnp.max(jnp.abs(archive.q - centre.q[:, None]) / (2 * frame[:, None]), axis=0)
    # float32 is precise enough for a ranking, and has a much faster top_k on CPU.
    reach = jnp.where(is_usable & (reach <= 2.0**MAX_DOUBLINGS), reach, jnp.inf).astype(jnp.float32)
    closeness, sample = jax.lax.top_k(-reach, min(archive.capacity, POINTS_PER_TERM * n_terms(frame.size)))
    reach, rank = -closeness, jnp.arange(sample.size, dtype=jnp.int32)
    needed = jnp.max(jnp.where((rank < wanted) & (reach < jnp.inf), reach, 1.0), initial=1.0)
    boxes = 2.0 ** np.arange(MAX_DOUBLINGS + 1, dtype=np.float32)
    box = jnp.min(jnp.where(boxes >= needed, boxes, jnp.inf))
    return archive.take(sample), (reach <= box) & (rank < POINTS_PER_TERM * wanted)


def _divide(x: jax.Array, spread: jax.Array) -> jax.Array:
    return jnp.where(spread > 0, x / jnp.where(spread > 0, spread, 1.0), 0.0)
