"""One trial: asking the proposer whose turn it is, and telling all of them the outcome."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import stored
from evojit._jax.batching import select, update_if, varying_together
from evojit.space import Layout, Start
from evojit.strategies.incumbent import Incumbent, better_of, no_incumbent, violation_of
from evojit.strategies.portfolio import (
    bayesian,
    design,
    evolution,
    history,
    local,
    mutation,
    race,
    screening,
    sharing,
    walk,
)
from evojit.strategies.portfolio import study as studies
from evojit.strategies.portfolio.scales import Scales
from evojit.strategies.portfolio.sharing import EVOLUTION, LOCAL, PROCESS, SCREENING
from evojit.strategies.portfolio.study import Budget, Settings, Stream, Study
from evojit.strategies.portfolio.under_way import NO_TAG, NOBODY, Origin
from evojit.strategies.portfolio.walk import Walk
from evojit.strategies.trust_region.box import Sample, at_rest, to_point

MOST_SOLVED_NUMBERS = 64  # a step of the local solve is cubic in them


class Portfolio(NamedTuple):
    """The state: the study, and a record for each proposer."""

    study: Study
    best: Incumbent  # by the violation that users see, which is in the constraints' own units
    pending: Sample  # the points of the last ask, with a leading axis; their outputs mean nothing
    success_rates: jax.Array
    hypercube: jax.Array
    bayesian: bayesian.Bayesian
    local: local.Local | None  # None under noise, and if there are no numbers or too many
    screening: screening.Screening
    step_length: jax.Array  # of the evolution strategy
    walk: Walk | None = None


class Suggestion(NamedTuple):
    """A point from outside the portfolio, which takes the place of a turn if it is wanted."""

    point: Sample
    is_wanted: jax.Array


def first_portfolio(
    settings: Settings, budget: Budget, population_size: int, key: jax.Array, start: Start
) -> Portfolio:
    """The state before the first trial."""
    layout = settings.layout
    best = no_incumbent(layout, start, settings.n_constraints)
    study = studies.first_study(settings, start, budget, best.point.c)
    starting_point = study.incumbent
    can_solve = 0 < starting_point.numbers.size <= MOST_SOLVED_NUMBERS and not settings.is_noisy
    return Portfolio(
        study=study,
        best=best,
        pending=history.repeated(starting_point, population_size),
        success_rates=sharing.first_rates(),
        hypercube=design.latin_hypercube(layout, key),
        bayesian=bayesian.first_bayesian(layout, starting_point),
        local=local.first_local(settings, starting_point) if can_solve else None,
        screening=screening.first_screening(layout, starting_point),
        step_length=evolution.first_length(),
        walk=walk.first_walk(layout, starting_point),
    )


def shares_of(settings: Settings, state: Portfolio) -> jax.Array:
    """Each proposer's share of the next trials. Under noise the process has them all.

    The screening is ready while it has moves to try. Challengers wait for it, since it sets their order.
    """
    if settings.is_noisy:
        return jnp.asarray(np.arange(sharing.N_PROPOSERS) == PROCESS, jnp.float32)
    study = state.study
    is_open = ~sharing.is_opening(settings.layout, study)
    has_moves = screening.are_due(settings.layout, study, state.screening).any()
    is_ready = jnp.stack([True, False, is_open & has_moves, True])
    if state.local is None:
        return sharing.shares(settings.layout, study, state.success_rates, is_ready, jnp.float32(0))

    serves_incumbent = local.serves_incumbent(settings, study, state.local)
    is_racing = ~serves_incumbent & ~race.has_new_branch(settings.layout, study, state.local.race)
    can_propose = is_open & ~local.is_blocked(study, state.local) & ~(is_racing & has_moves)
    # The rate was earned on the incumbent and on new branches, and says nothing of other challengers.
    rates = jnp.where(is_racing, state.success_rates.at[LOCAL].set(0.0), state.success_rates)
    fatigue = jnp.where(is_racing, race.fatigue(state.local.race), 0.0)
    return sharing.shares(settings.layout, study, rates, is_ready.at[LOCAL].set(can_propose), fatigue)


def ask_one(
    settings: Settings, state: Portfolio, key: jax.Array, suggestion: Suggestion | None = None
) -> tuple[Portfolio, Sample]:
    """The state with one more trial under way, and the point of that trial."""
    layout, study = settings.layout, state.study
    shapes = (layout.n_variables,), state.screening.tags.shape, (), ()
    places, for_moves, for_jump, for_listing, *dice = random.uniforms(
        key, *shapes, *mutation.dice_shapes(layout, evolution.N_TRIES), stream=Stream.CHEAP_PROPOSERS
    )
    parent = studies.parent_from(settings, study, study.incumbent)
    is_suggested = False if suggestion is None else suggestion.is_wanted
    has_no_proposer = design.is_due(study) | is_suggested
    turn = jnp.where(has_no_proposer, NOBODY, sharing.whose_turn(study, shares_of(settings, state)))

    # The cheap proposers are always asked.
    anywhere = design.propose(layout, study, state.hypercube, places)
    move = screening.next_move(layout, study, state.screening, for_moves)
    screened = screening.moved(layout, study, parent, move, for_jump)
    of_mutants = parent if state.walk is None else studies.parent_from(settings, study, state.walk.parent)
    mutants = evolution.propose(settings, study, of_mutants, state.step_length, mutation.Dice(*dice))

    # The costly ones work only in their turn.
    fit_and_climb = functools.partial(bayesian.propose, settings, study, key)
    of_process = update_if(turn == PROCESS, fit_and_climb, varying_together(state.bayesian, key))
    ingredients = local.Ingredients(parent, anywhere, state.screening)
    of_local, marked_study = _local_turn(settings, state, ingredients, key, turn == LOCAL)

    # The evolution strategy makes no offer: its mutants are the fallback of every turn.
    offer = select(turn == PROCESS, of_process.offer, anywhere)
    offer = select(turn == SCREENING, screened, offer)
    has_offer = turn != EVOLUTION
    if of_local is not None:
        offer = select(turn == LOCAL, of_local.offer, offer)
        has_offer &= (turn != LOCAL) | of_local.has_offer
    if suggestion is not None:
        offer = select(suggestion.is_wanted, suggestion.point, offer)

    point, is_offer = _first_new(settings, study, offer, has_offer, mutants, for_listing)
    origin = Origin(settings.tag_of(point), jnp.where(is_offer, turn, EVOLUTION))
    later = state._replace(
        study=studies.after_ask(settings, marked_study, point, origin),
        bayesian=of_process,
        local=None if of_local is None else local.after_ask(of_local, origin.tag, origin.proposer == LOCAL),
        screening=screening.after_ask(state.screening, move, origin.tag, turn == SCREENING, parent),
    )
    return later, point


def ask_design(
    settings: Settings, state: Portfolio, key: jax.Array
) -> tuple[Portfolio, tuple[Sample, jax.Array]]:
    """`ask_one` for a point of the initial design, without the proposers, which take long to compile.

    It also tells whether it is right: whether the design is due, and its point is new.
    """
    layout, study = settings.layout, state.study
    (places,) = random.uniforms(key, (layout.n_variables,), stream=Stream.CHEAP_PROPOSERS)
    offer = design.propose(layout, study, state.hypercube, places)
    is_new = studies.are_new(settings, study, history.repeated(offer, 1))[0]
    point = as_asked(layout, study, offer)
    origin = Origin(settings.tag_of(point), jnp.int32(NOBODY))
    later = state._replace(study=studies.after_ask(settings, study, point, origin))
    return later, (point, design.is_due(study) & is_new)


def _local_turn(
    settings: Settings, state: Portfolio, ingredients: local.Ingredients, key: jax.Array, is_turn: jax.Array
) -> tuple[local.Local | None, Study]:
    """The local search after its turn; and the study, with a mark where a solve has thereby ended."""
    study = state.study
    if state.local is None:
        return None, study
    solve_or_start = functools.partial(local.propose, settings, study, ingredients, key, is_turn)
    later = update_if(is_turn, solve_or_start, varying_together(state.local, key))
    has_ended = (state.local.stage == local.SOLVING) & (later.stage == local.IDLE)
    marked = history.with_optimum(settings.layout, study.box, study.history, later.solve.centre, has_ended)
    return later, study._replace(history=marked)


def _first_new(
    settings: Settings, study: Study, offer: Sample, has_offer: jax.Array, mutants: Sample, uniform: jax.Array
) -> tuple[Sample, jax.Array]:
    """A point that has not been asked for, and whether it is the offer.

    Failing the offer, it is the first new mutant. In a small finite space the last resort is a listing.
    """
    layout = settings.layout
    tries = jax.tree.map(lambda one, table: jnp.concatenate([one[None], table]), offer, mutants)
    is_new = studies.are_new(settings, study, tries) & jnp.append(has_offer, np.ones(evolution.N_TRIES, bool))
    row = jnp.where(is_new.any(), jax.lax.argmax(is_new, 0, jnp.int32), evolution.N_TRIES)
    point = history.sample_in(tries, row)

    def listed(old: Sample) -> Sample:
        indices, categories = settings.memory.next_unseen(study.seen, uniform)
        return old._replace(numbers=layout.grids.position(indices), categories=categories)

    if settings.memory.is_complete:
        point = update_if(~is_new.any(), listed, varying_together(point, uniform))
    return as_asked(layout, study, point), row == 0


def as_asked(layout: Layout, study: Study, point: Sample) -> Sample:
    """The point in the one form in which it is both evaluated and kept."""
    rested = at_rest(layout, study.box, point)
    # Computed twice, the point that is evaluated and the one that is kept could differ in the last bit.
    return rested._replace(numbers=stored(rested.numbers))


def tell_one(settings: Settings, state: Portfolio, told: Sample) -> Portfolio:
    """The state with one more evaluated trial, whoever chose its point."""
    study, outcome = studies.after_trial(settings, state.study, told)
    proposer = outcome.origin.proposer
    credited, is_success = proposer, outcome.is_news
    of_local = None
    if state.local is not None:
        counts, wins = local.verdict_on(study, state.local, outcome)
        credited = jnp.where((proposer == LOCAL) & ~counts, NOBODY, proposer)
        is_success = jnp.where(proposer == LOCAL, wins, outcome.is_news)
        of_local = local.learn(study, state.local, outcome, proposer == LOCAL)
    as_told = outcome.sample._replace(outputs=told.outputs)
    return state._replace(
        study=study,
        best=better_of(state.best, incumbent_at(settings.layout, as_told)),
        success_rates=sharing.learn(state.success_rates, credited, is_success),
        bayesian=bayesian.learn(settings, state.bayesian, outcome, proposer == PROCESS),
        local=of_local,
        screening=screening.learn(state.screening, outcome, proposer == SCREENING),
        step_length=evolution.learn(state.study, state.step_length, outcome, proposer == EVOLUTION),
        walk=state.walk and walk.learn(settings.layout, study, state.walk, outcome, proposer == EVOLUTION),
    )


def is_at_work(state: Portfolio, is_thorough: jax.Array) -> jax.Array:
    """Whether a solve is in progress, or the search `is_thorough` and no challenger has had one."""
    if state.local is None:
        return jnp.asarray(False)
    return (state.local.stage != local.IDLE) | (is_thorough & (state.local.race.n_failed == 0))


def with_new_objective(state: Portfolio, outputs: jax.Array, incumbent: Sample, scales: Scales) -> Portfolio:
    """The state on a changed problem, under which the history has these outputs and this incumbent."""
    old = state.study.history
    restated = history.History(
        old.samples._replace(outputs=outputs), old.is_used, jnp.zeros_like(old.is_used)
    )
    return state._replace(
        study=state.study._replace(history=restated, incumbent=incumbent, anchor=incumbent, scales=scales),
        walk=state.walk and state.walk._replace(parent=incumbent),
        local=None if state.local is None else local.for_new_objective(state.local),
        screening=state.screening._replace(tags=jnp.full_like(state.screening.tags, NO_TAG)),
    )


def incumbent_at(layout: Layout, trial: Sample) -> Incumbent:
    """A trial as users see it."""
    point = to_point(layout, trial.numbers, trial.categories)
    return Incumbent(point, trial.outputs[0], violation_of(trial.outputs[1:]))
