"""From one iteration to the next: update the barrier and the mesh, and queue the points to try."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax.batching import update_if, varying_together
from evojit._jax.random import bits, normal
from evojit.strategies.catmads import mesh, models, polls
from evojit.strategies.catmads.archive import MISSING, Archive, violation_norm
from evojit.strategies.catmads.barrier import Barrier, open_barrier, update_barrier
from evojit.strategies.catmads.design import design_size
from evojit.strategies.catmads.distance import fit_weights, nearest_labels
from evojit.strategies.catmads.domain import Domain, Trial

SPECULATION = 4  # the speculative search goes this many successful steps from where that step began
MAX_IDLE = 100  # iterations, or random samples, in a row without a new point

# The step that a point in the queue belongs to.
UNUSED, SPECULATIVE, QUADRATIC, QUANTITATIVE, CATEGORICAL = range(5)


class Setup:
    """What is static in a search: the domain and the length of every array."""

    def __init__(self, domain: Domain, max_evaluations: int, n_constraints: int) -> None:
        self.domain, self.n_constraints = domain, n_constraints
        self.is_enumerable = domain.layout.n_points <= max_evaluations
        self.capacity = int(min(max_evaluations, domain.layout.n_points))
        self.n_design = min(design_size(max_evaluations), self.capacity)
        self.n_centres = 2 if n_constraints else 1
        self.n_neighbours = polls.categorical_poll_size(domain.layout.sizes)
        self.sweep_turns, self.sweep_width = polls.sweep_shape(domain.layout.sizes)
        self.free_variables = models.free_variables(domain)

        n = domain.n_quantitative
        minima = len(self.free_variables) * models.n_solutions(domain, n_constraints)
        self.queue_length = self.n_centres * (minima + self.n_neighbours) + self.sweep_width
        self.queue_length += 1 + 2 * n + 2 * (self.n_centres - 1) if n else 0


class Queue(NamedTuple):
    """Points in the order in which they are tried; each field has one row for each."""

    trials: Trial
    parents: jax.Array  # the archive index of the incumbent that the point comes from
    kinds: jax.Array


class Success(struct.PyTreeNode):
    """How an iteration ended."""

    index: jax.Array  # of the dominating point in the archive, or MISSING
    parent: jax.Array  # of the point that it is a step from
    kind: jax.Array


class Iteration(struct.PyTreeNode):
    """What stays the same while the points of an iteration are evaluated."""

    number: jax.Array  # 0 during the design
    weights: jax.Array  # w, (n_categorical, max_categories)
    rungs: jax.Array  # (n_quantitative,), see mesh.py
    barrier: Barrier
    queue: Queue
    walk_steps: jax.Array  # (MAX_MOVES, n_quantitative), the step of each move of the extended poll
    sweep_turn: jax.Array
    archived: jax.Array  # the archive's count when the iteration began
    idle: jax.Array  # iterations in a row without a new point
    failures_at_floor: jax.Array  # unsuccessful iterations in a row on the finest mesh


def before_first_iteration(setup: Setup) -> Iteration:
    """The state during the design."""
    domain, layout, length = setup.domain, setup.domain.layout, setup.queue_length
    zero, zeros = jnp.zeros((), jnp.int32), jnp.zeros(length, jnp.int32)
    trials = Trial(
        jnp.zeros((length, domain.n_quantitative), domain.dtype),
        jnp.zeros((length, layout.n_categorical), jnp.int32),
    )
    return Iteration(
        number=zero,
        weights=jnp.ones((layout.n_categorical, layout.max_categories), jnp.float32),
        rungs=jnp.asarray(domain.first_rungs),
        barrier=open_barrier(domain.dtype),
        queue=Queue(trials, zeros, zeros),
        walk_steps=jnp.zeros((polls.MAX_MOVES, domain.n_quantitative), domain.dtype),
        sweep_turn=zero,
        archived=zero,
        idle=zero,
        failures_at_floor=zero,
    )


def has_converged(setup: Setup, iteration: Iteration) -> jax.Array:
    """Whether a whole sweep has failed on the finest mesh, or the polls find no new point any more."""
    is_idle = iteration.idle >= max(MAX_IDLE, setup.sweep_turns)
    if setup.domain.layout.n_integer and not setup.domain.layout.n_continuous:
        return is_idle  # integers alone reach their floor early, and other directions may still succeed
    return is_idle | (iteration.failures_at_floor >= setup.sweep_turns)


def next_iteration(
    setup: Setup, old: Iteration, archive: Archive, success: Success, key: jax.Array
) -> Iteration:
    """Close the iteration `old`, which ended with `success`, and plan the next."""
    domain = setup.domain
    is_first, dominated = old.number == 0, success.index != MISSING
    weights = old.weights
    if domain.layout.n_categorical:
        weights = update_if(is_first, lambda _: fit_weights(domain, archive, setup.n_design), weights)

    barrier, improved = update_barrier(old.barrier, archive, dominated)
    failed = ~(is_first | dominated | improved)
    centre, labels = archive.trial(barrier.centres[0])
    step = archive.take(success.index).q - archive.take(success.parent).q
    for end in (success.index, success.parent):  # a change of branch is no step in its variables
        step = domain.layout.where_active(archive.take(end).c, step, 0.0, "xz")
    rungs = jnp.where(dominated, mesh.enlarge(domain, old.rungs, step), old.rungs)
    rungs = jnp.where(failed, mesh.refine(domain, old.rungs, centre), rungs)
    # A variable's mesh waits while it is inactive.
    rungs = domain.layout.where_active(labels, rungs, old.rungs, "xz")
    at_floor = domain.layout.where_active(labels, mesh.at_floor(domain, old.rungs, centre), True, "xz")
    failed_at_floor = failed & at_floor.all()

    new = Iteration(
        number=old.number + 1,
        weights=weights,
        rungs=rungs,
        barrier=barrier,
        queue=old.queue,
        walk_steps=old.walk_steps,
        sweep_turn=jax.lax.rem(old.sweep_turn + (~dominated).astype(jnp.int32), np.int32(setup.sweep_turns)),
        archived=archive.count,
        idle=jnp.where(archive.count == old.archived, old.idle + 1, 0),
        failures_at_floor=jnp.where(failed_at_floor, old.failures_at_floor + 1, 0),
    )
    blocks = []
    if domain.n_quantitative:
        sizes, centres = mesh.sizes_of(domain, rungs), barrier.centres[: setup.n_centres]
        rows = setup.n_centres + polls.MAX_MOVES
        words = bits(key + old.number.astype(jnp.uint32), rows * domain.n_quantitative)
        normals = normal(words).reshape(rows, -1)
        for_poll, for_walks = jnp.split(normals, [setup.n_centres])
        new = new.replace(walk_steps=polls.poll_steps(sizes._replace(frame=sizes.mesh), for_walks))
        blocks.append(_speculative_search(domain, sizes, archive, success, step))
        blocks.append(_quantitative_steps(setup, sizes, archive, centres, for_poll))
    if domain.layout.n_categorical:
        blocks.append(_categorical_poll(setup, new, archive))
    return varying_together(new.replace(queue=_joined(blocks)), dominated)


def _speculative_search(
    domain: Domain, sizes: mesh.Sizes, archive: Archive, success: Success, step: jax.Array
) -> Queue:
    q, c = archive.trial(success.index)
    q = mesh.project(domain, sizes, q, q + (SPECULATION - 1) * step)
    follows = (success.kind == SPECULATIVE) | (success.kind == QUANTITATIVE)
    return _queued(Trial(q[None], c[None]), success.index[None], SPECULATIVE, follows)


def _quantitative_steps(
    setup: Setup, sizes: mesh.Sizes, archive: Archive, centres: jax.Array, normals: jax.Array
) -> Queue:
    """The quadratic search and then the quantitative poll, each in the order of the models' predictions."""
    domain, n = setup.domain, setup.domain.n_quantitative
    directions = jnp.concatenate([polls.householder_directions(normals[0]), normals[1:], -normals[1:]])
    owners = (np.arange(len(directions)) >= 2 * n).astype(np.int32)
    q, c = jax.vmap(archive.trial)(centres)
    polled = jax.vmap(domain.clip)(q[owners] + polls.poll_steps(sizes, directions))
    poll = _queued(Trial(polled, c[owners]), centres[owners], QUANTITATIVE, (polled != q[owners]).any(axis=1))
    if not len(setup.free_variables):
        return poll

    def search(index: jax.Array, is_free: jax.Array) -> tuple[models.Model, jax.Array]:
        model = models.fit_model(archive, index, sizes.frame, is_free)
        return model, models.model_minima(domain, sizes, model)

    per_centre = len(setup.free_variables)
    fits, minima = jax.vmap(search)(
        jnp.repeat(centres, per_centre), jnp.tile(setup.free_variables, (setup.n_centres, 1))
    )
    sources = np.repeat(np.arange(len(minima), dtype=np.int32), minima.shape[1])
    minima, searchers = minima.reshape(-1, n), sources // per_centre
    is_found = fits.is_fitted[sources] & jnp.isfinite(minima).all(axis=1)
    minima = jnp.where(is_found[:, None], minima, q[searchers])
    queue = _joined([_queued(Trial(minima, c[searchers]), centres[searchers], QUADRATIC, is_found), poll])

    judges = np.concatenate([sources, owners * per_centre])
    predictions = jax.vmap(models.Model.predict)(
        jax.tree.map(lambda leaf: leaf[judges], fits), queue.trials.q
    )
    order = jnp.lexsort((predictions[:, 0], jax.vmap(violation_norm)(predictions[:, 1:]), queue.kinds))
    return jax.tree.map(lambda leaf: leaf[order], queue)


def _categorical_poll(setup: Setup, iteration: Iteration, archive: Archive) -> Queue:
    """The nearest combinations of labels for each centre, and then a turn of the sweep for the primary."""
    sizes, centres = setup.domain.layout.sizes, iteration.barrier.centres[: setup.n_centres]
    q, c = jax.vmap(archive.trial)(centres)
    nearest = jax.vmap(lambda c: nearest_labels(sizes, iteration.weights, c, setup.n_neighbours))(c)
    swept = polls.swept_labels(sizes, c[0], iteration.sweep_turn)
    owners = np.repeat([*range(setup.n_centres), 0], [setup.n_neighbours] * setup.n_centres + [len(swept)])
    labels = jnp.concatenate([nearest.reshape(-1, sizes.size), swept])
    return _queued(Trial(q[owners], labels), centres[owners], CATEGORICAL, jnp.asarray(True))


def _queued(trials: Trial, parents: jax.Array, kind: int, is_wanted: jax.Array) -> Queue:
    return Queue(trials, parents, jnp.where(is_wanted & (parents != MISSING), np.int32(kind), UNUSED))


def _joined(blocks: list[Queue]) -> Queue:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *blocks)
