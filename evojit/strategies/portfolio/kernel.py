"""The portfolio as a Kernel. It works on one point at a time, and a population is so many of those in a row."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import row_of, stored
from evojit._jax.batching import in_turn, select, update_if, varying_together
from evojit.space import Layout, Point, Start
from evojit.strategies.base import Kernel
from evojit.strategies.incumbent import Incumbent, better_of, no_incumbent, violation_of
from evojit.strategies.portfolio import bayesian, design, evolution, history, local, mutation, screening, sharing
from evojit.strategies.portfolio import study as studies
from evojit.strategies.portfolio.memory import memory_for
from evojit.strategies.portfolio.sharing import EVOLUTION, LOCAL, PROCESS, SCREENING
from evojit.strategies.portfolio.study import LARGEST_COUNT, Budget, Settings, Study
from evojit.strategies.portfolio.under_way import NOBODY, Origin
from evojit.strategies.trust_region.box import Sample, at_rest, huge, to_point, to_points

_MOST_SOLVED = 64
_LOCAL_AFTER = 3.0
_LOCAL_AFTER_SHARE = 0.4
_FREE_PER_VARIABLE = 4.0


class Portfolio(NamedTuple):
    study: Study
    best: Incumbent
    pending: Sample
    success_rates: jax.Array
    hypercube: jax.Array
    bayesian: bayesian.Bayesian
    local: local.Local | None
    screening: screening.Screening
    step_length: jax.Array


def portfolio_kernel(layout, budget, n_constraints=0, population_size=1, is_noisy=False, is_costly=False):
    settings = Settings(layout, n_constraints, is_noisy, memory_for(layout))

    def ask(key, state):
        state, pending = in_turn(functools.partial(ask_one, settings), state, random.split(key, population_size))
        return to_points(layout, pending), state._replace(pending=pending)

    def tell(state, values, constraints):
        told = state.pending._replace(outputs=jnp.concatenate([values[:, None], constraints], axis=1))
        return in_turn(lambda state, sample: (tell_one(settings, state, sample), None), state, told)[0]

    def best(state):
        favourite = state.bayesian.favourite
        if not is_noisy:
            return state.best
        return select(favourite.outputs[0] < huge(), incumbent_at(layout, favourite), state.best)

    def init(key, start):
        best = no_incumbent(layout, start, n_constraints)
        free = 1e9 if is_costly else jnp.maximum(_FREE_PER_VARIABLE * layout.n_variables + 10, 500 * (500 / budget) ** 2)
        study = studies.first_study(settings, start, Budget(jnp.int32(budget), jnp.float32(free)), best.point.c)
        first = study.incumbent
        has_local = 0 < first.numbers.size <= _MOST_SOLVED and not is_noisy
        return Portfolio(study, best, history.repeated(first, population_size), sharing.first_rates(),
            design.latin_hypercube(layout, key), bayesian.first_bayesian(layout, first),
            local.first_local(settings, first) if has_local else None,
            screening.first_screening(layout, first), evolution.first_length())

    return Kernel(name="portfolio", layout=layout, population_size=population_size, n_constraints=n_constraints, init=init, ask=ask, tell=tell, best=best)


def ask_one(settings, state, key):
    layout, study = settings.layout, state.study
    places, for_jump, for_listing, for_moves, *dice = random.uniforms(
        key, (layout.n_variables,), (), (), state.screening.tags.shape, *mutation.dice_shapes(layout, evolution.N_TRIES))
    parent = studies.parent_from(settings, study, study.incumbent)
    has_moves = screening.are_due(layout, study, state.screening).any()
    is_on_incumbent = jnp.asarray(False)
    is_open = (study.evaluations >= _LOCAL_AFTER * layout.n_variables + 8) | (study.progress >= _LOCAL_AFTER_SHARE)
    is_local_ready = jnp.asarray(False)
    if state.local is not None:
        is_on_incumbent = local.is_on_incumbent(study, state.local)
        is_spent = study.under_way.holds(state.local.awaited) & ~state.local.has_offer
        is_local_ready = is_open & (is_on_incumbent | ~has_moves) & ~is_spent
    is_ready = jnp.stack([True, is_local_ready, has_moves & is_open, True])
    chosen = PROCESS if settings.is_noisy else sharing.turn(study, state.success_rates, is_ready, is_on_incumbent)
    turn = jnp.where(design.is_due(study), NOBODY, chosen)

    of_process = update_if(turn == PROCESS, functools.partial(bayesian.propose, settings, study, random.fold_in(key, 1)), varying_together(state.bayesian, key))
    move = screening.next_move(layout, study, state.screening, for_moves)
    offer = select(turn == SCREENING, screening.moved(layout, study, parent, move, for_jump), design.propose(layout, study, state.hypercube, places))
    offer = select(turn == PROCESS, history.sample_in(of_process.offers, jnp.int32(0)), offer)
    has_offer = turn != EVOLUTION
    of_local = state.local
    if state.local is not None:
        of_local = update_if(turn == LOCAL, lambda old: local.propose(settings, study, parent, state.screening, random.fold_in(key, 2), old, turn == LOCAL), varying_together(state.local, key))
        offer = select(turn == LOCAL, of_local.offer, offer)
        has_offer &= (turn != LOCAL) | of_local.has_offer
        has_ended = (state.local.stage == local.SOLVING) & (of_local.stage == local.IDLE)
        study = study._replace(history=history.with_optimum(layout, study.box, study.history, of_local.solve.centre, has_ended))

    mutants = evolution.propose(settings, study, parent, state.step_length, mutation.Dice(*dice))
    tries = jax.tree.map(lambda one, table: jnp.concatenate([one[None], table]), offer, mutants)
    is_new = studies.are_new(settings, study, tries) & jnp.append(has_offer, np.ones(evolution.N_TRIES, bool))
    row = jnp.where(is_new.any(), jax.lax.argmax(is_new, 0, jnp.int32), evolution.N_TRIES)
    sample = history.sample_in(tries, row)
    if settings.memory.is_complete:
        indices, categories = settings.memory.next_unseen(study.seen, for_listing)
        sample = select(is_new.any(), sample, sample._replace(numbers=layout.grids.position(indices), categories=categories))
    sample = at_rest(layout, study.box, sample)
    sample = sample._replace(numbers=stored(sample.numbers))
    origin = Origin(settings.tag_of(sample), jnp.where(row == 0, turn, EVOLUTION))
    return state._replace(
        study=studies.after_ask(settings, study, sample, origin),
        bayesian=of_process,
        local=of_local and local.after_ask(of_local, origin.tag, origin.proposer == LOCAL),
        screening=screening.after_ask(state.screening, move, origin.tag, turn == SCREENING),
    ), sample


def tell_one(settings, state, told):
    study, outcome = studies.after_trial(settings, state.study, told)
    proposer = outcome.origin.proposer
    of_local, counts = None, True
    if state.local is not None:
        of_local, is_model_step = local.learn(study, state.local, outcome, proposer == LOCAL)
        counts = (proposer != LOCAL) | is_model_step
    return state._replace(
        study=study,
        best=better_of(state.best, incumbent_at(settings.layout, outcome.sample._replace(outputs=told.outputs))),
        success_rates=sharing.learn(state.success_rates, proposer, outcome.is_gain, counts),
        bayesian=bayesian.learn(settings, state.bayesian, outcome, proposer == PROCESS),
        local=of_local,
        screening=screening.learn(settings, study, state.screening, outcome),
        step_length=evolution.learn(state.study, state.step_length, outcome, proposer == EVOLUTION),
    )


def incumbent_at(layout: Layout, sample: Sample) -> Incumbent:
    """A trial as users see it."""
    point = to_point(layout, sample.numbers, sample.categories)
    return Incumbent(point, sample.outputs[0], violation_of(sample.outputs[1:]))
