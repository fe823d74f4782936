"""The step from one iteration to the next: update the barrier and the mesh, and queue the points to try.

The queue holds, in this order, the points of the speculative search, the quadratic search, the quantitative
poll and the categorical poll. They lie around the *centres*, which are the barrier's incumbents. The extended
poll depends on their results, so only its steps are drawn here, and `schedule` carries it out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax.batching import update_if, varying_together
from evojit._jax.random import bits, normal
from evojit.strategies.catmads import mesh, models, polls
from evojit.strategies.catmads.archive import MISSING, MadsArchive, violation_norm
from evojit.strategies.catmads.barrier import Barrier, open_barrier, update_barrier
from evojit.strategies.catmads.design import design_size
from evojit.strategies.catmads.distance import fit_weights, nearest_labels
from evojit.strategies.catmads.domain import Domain, TrialPoint

SPECULATION = 4  # The speculative search repeats a successful step at this many times its length.
MAX_IDLE = 100  # The search ends after so many iterations, or random samples, in a row without a new point.

# The kinds of rows in the queue. Apart from UNUSED, they are numbered in the order in which they are tried.
UNUSED, SPECULATIVE, QUADRATIC, QUANTITATIVE, CATEGORICAL = range(5)


class MadsSetup:
    """What is static in a search: the domain and the length of every array."""

    def __init__(self, domain: Domain, max_evaluations: int, n_constraints: int) -> None:
        self.domain = domain
        self.n_constraints = n_constraints
        # A space that fits the budget is searched to its last point.
        self.is_enumerable = domain.layout.n_points <= max_evaluations
        self.capacity = int(min(max_evaluations, domain.layout.n_points))
        self.n_design = min(design_size(max_evaluations), self.capacity)
        self.n_centres = 2 if n_constraints else 1
        self.n_neighbours = polls.categorical_poll_size(domain.layout.sizes)
        self.sweep_turns, self.sweep_width = polls.sweep_shape(domain.layout.sizes)
        self.free_variables = models.free_variables(domain)

        n_minima = len(self.free_variables) * models.n_solutions(domain, n_constraints)
        self.queue_length = self.n_centres * (n_minima + self.n_neighbours) + self.sweep_width
        if domain.n_quantitative:
            n_poll_directions = 2 * domain.n_quantitative + 2 * (self.n_centres - 1)
            self.queue_length += 1 + n_poll_directions  # The one is the speculative search.


class IterationQueue(NamedTuple):
    """The points of an iteration in the order in which they are tried. Each field has a row for each."""

    trials: TrialPoint
    parents: jax.Array  # the archive index of the incumbent that the point comes from
    kinds: jax.Array  # the search or poll that the point belongs to, or UNUSED


class Success(struct.PyTreeNode):
    """The dominating point that ended an iteration, if there was one."""

    index: jax.Array  # its index in the archive, or MISSING
    parent: jax.Array  # the index of the point that it is a step from
    kind: jax.Array  # the kind of its row of the queue; UNUSED for a point of the extended poll


class Iteration(struct.PyTreeNode):
    """What stays the same while the points of an iteration are evaluated."""

    number: jax.Array  # 0 during the design
    weights: jax.Array  # (n_categorical, max_categories) the weights of the labels; see `distance`
    rungs: jax.Array  # (n_quantitative,) the frame sizes; see `mesh`
    barrier: Barrier
    queue: IterationQueue
    walk_steps: jax.Array  # (MAX_DESCENT_MOVES, n_quantitative) the step of each move of the extended poll
    sweep_turn: jax.Array  # see `polls`; it advances after every iteration but a success
    archived: jax.Array  # the archive's count when the iteration began
    idle: jax.Array  # iterations in a row without a new point
    failures_at_floor: jax.Array  # unsuccessful iterations in a row on the finest mesh


def before_first_iteration(setup: MadsSetup) -> Iteration:
    """Return iteration 0, which stands in the state during the design."""
    domain = setup.domain
    layout = domain.layout
    length = setup.queue_length
    zero = jnp.zeros((), jnp.int32)
    zeros = jnp.zeros(length, jnp.int32)
    trials = TrialPoint(
        jnp.zeros((length, domain.n_quantitative), domain.dtype),
        jnp.zeros((length, layout.n_categorical), jnp.int32),
    )
    return Iteration(
        number=zero,
        weights=jnp.ones((layout.n_categorical, layout.max_categories), jnp.float32),
        rungs=jnp.asarray(domain.first_rungs),
        barrier=open_barrier(domain.dtype),
        queue=IterationQueue(trials, zeros, zeros),
        walk_steps=jnp.zeros((polls.MAX_DESCENT_MOVES, domain.n_quantitative), domain.dtype),
        sweep_turn=zero,
        archived=zero,
        idle=zero,
        failures_at_floor=zero,
    )


def has_converged(setup: MadsSetup, iteration: Iteration) -> jax.Array:
    """Return whether a whole sweep has failed on the finest mesh, or the polls find no new point any more."""
    is_idle = iteration.idle >= max(MAX_IDLE, setup.sweep_turns)
    if setup.domain.layout.n_integer and not setup.domain.layout.n_continuous:
        return is_idle  # Integers alone reach their floor early, and other directions may still succeed.
    return is_idle | (iteration.failures_at_floor >= setup.sweep_turns)


def next_iteration(
    setup: MadsSetup, old: Iteration, archive: MadsArchive, success: Success, key: jax.Array
) -> Iteration:
    """Close the iteration `old`, which ended with `success`, and plan the next."""
    domain = setup.domain
    is_first = old.number == 0
    is_success = success.index != MISSING
    weights = old.weights
    if domain.layout.n_categorical:
        weights = update_if(is_first, lambda _: fit_weights(domain, archive, setup.n_design), weights)

    barrier, is_improving = update_barrier(old.barrier, archive, is_success)
    is_unsuccessful = ~(is_first | is_success | is_improving)
    centre = archive.trial(barrier.centres[0])
    step = _successful_step(domain, archive, success)
    rungs = jnp.where(is_success, mesh.enlarge(domain, old.rungs, step), old.rungs)
    rungs = jnp.where(is_unsuccessful, mesh.refine(domain, old.rungs, centre.q), rungs)
    # The frame of an inactive variable does not change, and does not keep the search from converging.
    rungs = domain.layout.where_active(centre.c, rungs, old.rungs, "xz")
    is_at_floor = mesh.is_at_floor(domain, old.rungs, centre.q)
    is_at_floor_or_inactive = domain.layout.where_active(centre.c, is_at_floor, True, "xz")
    has_failed_at_floor = is_unsuccessful & is_at_floor_or_inactive.all()

    new = Iteration(
        number=old.number + 1,
        weights=weights,
        rungs=rungs,
        barrier=barrier,
        queue=old.queue,  # This and the next are replaced below.
        walk_steps=old.walk_steps,
        sweep_turn=jax.lax.rem(old.sweep_turn + (~is_success).astype(jnp.int32), np.int32(setup.sweep_turns)),
        archived=archive.count,
        idle=jnp.where(archive.count == old.archived, old.idle + 1, 0),
        failures_at_floor=jnp.where(has_failed_at_floor, old.failures_at_floor + 1, 0),
    )
    blocks = []
    if domain.n_quantitative:
        sizes = mesh.sizes_of(domain, rungs)
        centres = barrier.centres[: setup.n_centres]
        poll_normals, descent_normals = _draw_normals(setup, key, old.number)
        # A move of the extended poll is as long as the mesh size, not the frame size.
        new = new.replace(walk_steps=polls.poll_steps(sizes._replace(frame=sizes.mesh), descent_normals))
        blocks.append(_speculative_search(domain, sizes, archive, success, step))
        blocks.append(_quadratic_search_and_poll(setup, sizes, archive, centres, poll_normals))
    if domain.layout.n_categorical:
        blocks.append(_categorical_poll(setup, new, archive))
    return varying_together(new.replace(queue=_joined(blocks)), is_success)


def _successful_step(domain: Domain, archive: MadsArchive, success: Success) -> jax.Array:
    """Return the change of q that led to a success. It is 0 in a variable that is inactive at either end."""
    step = archive.take(success.index).q - archive.take(success.parent).q
    for end in (success.index, success.parent):
        step = domain.layout.where_active(archive.take(end).c, step, 0.0, "xz")
    return step


def _draw_normals(setup: MadsSetup, key: jax.Array, number: jax.Array) -> list[jax.Array]:
    """Return an iteration's normal vectors: a row for each centre, and a row for each move of a descent."""
    n_rows = setup.n_centres + polls.MAX_DESCENT_MOVES
    words = bits(key + number.astype(jnp.uint32), n_rows * setup.domain.n_quantitative)
    return jnp.split(normal(words).reshape(n_rows, -1), [setup.n_centres])


def _speculative_search(
    domain: Domain, sizes: mesh.MeshSizes, archive: MadsArchive, success: Success, step: jax.Array
) -> IterationQueue:
    """Queue a point further along the step, after a success of the quantitative poll or of this search."""
    q, c = archive.trial(success.index)
    further = mesh.project(domain, sizes, q, q + (SPECULATION - 1) * step)
    is_wanted = (success.kind == SPECULATIVE) | (success.kind == QUANTITATIVE)
    return _queued(TrialPoint(further[None], c[None]), success.index[None], SPECULATIVE, is_wanted)


def _quadratic_search_and_poll(
    setup: MadsSetup, sizes: mesh.MeshSizes, archive: MadsArchive, centres: jax.Array, normals: jax.Array
) -> IterationQueue:
    """Queue the quadratic search and then the quantitative poll, each in the order of the predictions.

    The primary centre is polled in 2n orthogonal directions, and the secondary in two opposite ones.
    """
    domain = setup.domain
    n = domain.n_quantitative
    directions = jnp.concatenate([polls.householder_directions(normals[0]), normals[1:], -normals[1:]])
    centre_of_direction = (np.arange(len(directions)) >= 2 * n).astype(np.int32)
    q, c = jax.vmap(archive.trial)(centres)
    polled = jax.vmap(domain.clip)(q[centre_of_direction] + polls.poll_steps(sizes, directions))
    poll = _queued(
        TrialPoint(polled, c[centre_of_direction]),
        parents=centres[centre_of_direction],
        kind=QUANTITATIVE,
        is_wanted=(polled != q[centre_of_direction]).any(axis=1),
    )
    models_per_centre = len(setup.free_variables)
    if not models_per_centre:
        return poll

    def fit_and_minimise(index: jax.Array, is_free: jax.Array) -> tuple[models.MadsModel, jax.Array]:
        model = models.fit_model(archive, index, sizes.frame, is_free)
        return model, models.model_minima(domain, sizes, model)

    model_centres = jnp.repeat(centres, models_per_centre)
    model_variables = jnp.tile(setup.free_variables, (setup.n_centres, 1))
    fits, minima_by_model = jax.vmap(fit_and_minimise)(model_centres, model_variables)
    n_models, minima_per_model, _ = minima_by_model.shape
    model_of_minimum = np.repeat(np.arange(n_models, dtype=np.int32), minima_per_model)
    centre_of_minimum = model_of_minimum // models_per_centre
    minima = minima_by_model.reshape(-1, n)
    is_found = fits.is_fitted[model_of_minimum] & jnp.isfinite(minima).all(axis=1)
    minima = jnp.where(is_found[:, None], minima, q[centre_of_minimum])  # Unused rows stay finite too.
    search_points = TrialPoint(minima, c[centre_of_minimum])
    search = _queued(search_points, centres[centre_of_minimum], QUADRATIC, is_found)
    queue = _joined([search, poll])

    # A minimum is predicted by its own model, and a poll point by the first model of its centre.
    model_of_row = np.concatenate([model_of_minimum, centre_of_direction * models_per_centre])
    return _sorted_by_prediction(queue, jax.tree.map(lambda leaf: leaf[model_of_row], fits))


def _sorted_by_prediction(queue: IterationQueue, row_models: models.MadsModel) -> IterationQueue:
    """Sort the rows by their kind, then by the violation and then by the f that their models predict."""
    predictions = jax.vmap(models.MadsModel.predict)(row_models, queue.trials.q)
    values = predictions[:, 0]
    violations = jax.vmap(violation_norm)(predictions[:, 1:])
    order = jnp.lexsort((values, violations, queue.kinds))
    return jax.tree.map(lambda leaf: leaf[order], queue)


def _categorical_poll(setup: MadsSetup, iteration: Iteration, archive: MadsArchive) -> IterationQueue:
    """Queue the nearest combinations of labels for each centre, then a turn of the sweep for the primary."""
    label_counts = setup.domain.layout.sizes
    centres = iteration.barrier.centres[: setup.n_centres]
    q, c = jax.vmap(archive.trial)(centres)

    def nearest_to(labels: jax.Array) -> jax.Array:
        return nearest_labels(label_counts, iteration.weights, labels, setup.n_neighbours)

    nearest = jax.vmap(nearest_to)(c)
    swept = polls.swept_labels(label_counts, c[0], iteration.sweep_turn)
    labels = jnp.concatenate([nearest.reshape(-1, label_counts.size), swept])
    centre_of_neighbour = np.repeat(np.arange(setup.n_centres), setup.n_neighbours)
    centre_of_row = np.concatenate([centre_of_neighbour, np.zeros(len(swept), int)])
    points = TrialPoint(q[centre_of_row], labels)
    return _queued(points, centres[centre_of_row], CATEGORICAL, is_wanted=jnp.asarray(True))


def _queued(trials: TrialPoint, parents: jax.Array, kind: int, is_wanted: jax.Array) -> IterationQueue:
    """Return rows of the queue. A row is UNUSED if it is not wanted, or if its centre does not exist."""
    kinds = jnp.where(is_wanted & (parents != MISSING), np.int32(kind), UNUSED)
    return IterationQueue(trials, parents, kinds)


def _joined(blocks: list[IterationQueue]) -> IterationQueue:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *blocks)
