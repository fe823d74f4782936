"""One trial of the portfolio: ask the proposer whose turn it is, and tell all proposers the result."""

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
)
from evojit.strategies.portfolio import study as studies
from evojit.strategies.portfolio.scales import Scales
from evojit.strategies.portfolio.sharing import BAYESIAN, EVOLUTION, LOCAL, SCREENING
from evojit.strategies.portfolio.study import Budget, Settings, Stream, Study
from evojit.strategies.portfolio.under_way import NO_PROPOSER, NO_TAG, TrialOrigin
from evojit.strategies.trust_region.box import Sample, canonical, to_point

MOST_SOLVED_NUMBERS = 64  # with more there is no local search, since its step is cubic in the numbers


class Portfolio(NamedTuple):
    """The state of the search: the study, and the state of each proposer."""

    study: Study
    best: Incumbent  # by the violation that users see, which is in the constraints' own units
    pending: Sample  # the points of the last ask, with a leading axis; their outputs mean nothing
    success_rates: jax.Array  # of each proposer; see `sharing`
    hypercube: jax.Array  # of the initial design
    bayesian: bayesian.Bayesian
    local: local.Local | None  # None under noise, and if there are no numbers or too many
    screening: screening.Screening
    step_length: jax.Array  # of the evolution strategy
    walk: evolution.IteratedSearch | None = None  # None in a space without a Permutation


class Suggestion(NamedTuple):
    """A point from outside the portfolio, which takes the place of a turn if it is wanted."""

    point: Sample
    is_wanted: jax.Array


def first_portfolio(
    settings: Settings, budget: Budget, population_size: int, key: jax.Array, start: Start
) -> Portfolio:
    """Return the state before the first trial."""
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
        walk=evolution.first_iterated_search(layout, starting_point),
    )


def shares_of(settings: Settings, state: Portfolio) -> jax.Array:
    """Return each proposer's share of the next trials. Under noise, Bayesian optimisation has them all.

    Bayesian optimisation and evolution are always ready. The other two wait until the opening is over. The
    screening is then ready while it has moves to try. Challengers wait for it, since it sets their order.
    """
    if settings.is_noisy:
        return jnp.asarray(np.arange(sharing.N_PROPOSERS) == BAYESIAN, jnp.float32)
    layout = settings.layout
    study = state.study
    is_past_opening = ~sharing.is_opening(layout, study)
    has_moves = screening.are_due(layout, study, state.screening).any()
    is_screening_ready = is_past_opening & has_moves
    is_ready = jnp.stack([True, False, is_screening_ready, True])  # BAYESIAN, LOCAL, SCREENING, EVOLUTION
    if state.local is None:
        return sharing.shares(layout, study, state.success_rates, is_ready, jnp.float32(0))

    serves_incumbent = local.serves_incumbent(settings, study, state.local)
    is_racing = ~serves_incumbent & ~race.has_new_branch(layout, study, state.local.race)
    is_local_ready = is_past_opening & ~local.is_blocked(study, state.local) & ~(is_racing & has_moves)
    # The local search's rate was earned on the incumbent and on new branches, and says nothing of the race.
    rates = jnp.where(is_racing, state.success_rates.at[LOCAL].set(0.0), state.success_rates)
    stagnation = jnp.where(is_racing, race.stagnation(state.local.race), 0.0)
    return sharing.shares(layout, study, rates, is_ready.at[LOCAL].set(is_local_ready), stagnation)


def ask_one(
    settings: Settings, state: Portfolio, key: jax.Array, suggestion: Suggestion | None = None
) -> tuple[Portfolio, Sample]:
    """Choose the next point. Return the state with that trial under way, and the point.

    The point is the suggestion if that is wanted, a point of the initial design while that is due, and
    otherwise the offer of the proposer whose turn it is. A mutant replaces a missing or old point.
    """
    layout = settings.layout
    study = state.study
    shapes = (layout.n_variables,), state.screening.tags.shape, (), ()
    for_design, for_moves, for_jump, for_listing, *for_mutants = random.uniforms(
        key, *shapes, *mutation.draw_shapes(layout, evolution.N_TRIES), stream=Stream.CHEAP_PROPOSERS
    )
    parent = studies.parent_from(settings, study, study.incumbent)
    is_suggested = False if suggestion is None else suggestion.is_wanted
    has_no_proposer = design.is_due(study) | is_suggested
    turn = jnp.where(has_no_proposer, NO_PROPOSER, sharing.whose_turn(study, shares_of(settings, state)))

    # The cheap proposers are always asked. Once the design is over, its point is a uniformly random one.
    design_point = design.propose(layout, study, state.hypercube, for_design)
    move = screening.next_move(layout, study, state.screening, for_moves)
    screening_offer = screening.moved(layout, study, parent, move, for_jump)
    mutants_parent = parent if state.walk is None else studies.parent_from(settings, study, state.walk.parent)
    draws = mutation.MutationDraws(*for_mutants)
    mutants = evolution.propose(settings, study, mutants_parent, state.step_length, draws)

    # The costly proposers work only in their own turn.
    propose_by_process = functools.partial(bayesian.propose, settings, study, key)
    later_bayesian = update_if(turn == BAYESIAN, propose_by_process, varying_together(state.bayesian, key))
    sources = local.ChallengerSources(parent, design_point, state.screening)
    later_local, marked_study = _local_turn(settings, state, sources, key, turn == LOCAL)

    offer, has_offer = _offer_in(turn, design_point, later_bayesian, screening_offer, later_local, suggestion)
    point, is_offer = _first_new(settings, study, offer, has_offer, mutants, for_listing)
    origin = TrialOrigin(settings.tag_of(point), jnp.where(is_offer, turn, EVOLUTION))
    later_study = studies.after_ask(settings, marked_study, point, origin)
    if later_local is not None:
        later_local = local.after_ask(later_local, origin.tag, origin.proposer == LOCAL)
    later = state._replace(
        study=later_study,
        bayesian=later_bayesian,
        local=later_local,
        screening=screening.after_ask(state.screening, move, origin.tag, turn == SCREENING, parent),
    )
    return later, point


def ask_design(
    settings: Settings, state: Portfolio, key: jax.Array
) -> tuple[Portfolio, tuple[Sample, jax.Array]]:
    """Ask for a point of the initial design without tracing the proposers, which take long to compile.

    Returns:
        The later state, and a pair: the point, and whether this call can stand in for `ask_one`. It can if
        the design is due and its point is new.
    """
    layout = settings.layout
    study = state.study
    (for_design,) = random.uniforms(key, (layout.n_variables,), stream=Stream.CHEAP_PROPOSERS)
    offer = design.propose(layout, study, state.hypercube, for_design)
    is_new = studies.are_new(settings, study, history.repeated(offer, 1))[0]
    point = as_asked(layout, study, offer)
    origin = TrialOrigin(settings.tag_of(point), jnp.int32(NO_PROPOSER))
    later = state._replace(study=studies.after_ask(settings, study, point, origin))
    return later, (point, design.is_due(study) & is_new)


def _local_turn(
    settings: Settings, state: Portfolio, sources: local.ChallengerSources, key: jax.Array, is_turn: jax.Array
) -> tuple[local.Local | None, Study]:
    """Let the local search propose in its turn. If that ends a solve, mark its end in the study's history."""
    study = state.study
    if state.local is None:
        return None, study
    propose = functools.partial(local.propose, settings, study, sources, key, is_turn)
    later = update_if(is_turn, propose, varying_together(state.local, key))
    has_ended = (state.local.stage == local.SOLVING) & (later.stage == local.IDLE)
    marked = history.with_optimum(settings.layout, study.box, study.history, later.solve.centre, has_ended)
    return later, study._replace(history=marked)


def _offer_in(
    turn: jax.Array,
    design_point: Sample,
    bayesian_state: bayesian.Bayesian,
    screening_offer: Sample,
    local_state: local.Local | None,
    suggestion: Suggestion | None,
) -> tuple[Sample, jax.Array]:
    """Return the offer that belongs to this turn, and whether there is one.

    The evolution strategy makes no offer, since its mutants are the fallback of every turn.
    """
    offer = select(turn == BAYESIAN, bayesian_state.offer, design_point)
    offer = select(turn == SCREENING, screening_offer, offer)
    has_offer = turn != EVOLUTION
    if local_state is not None:
        offer = select(turn == LOCAL, local_state.offer, offer)
        has_offer &= (turn != LOCAL) | local_state.has_offer
    if suggestion is not None:
        offer = select(suggestion.is_wanted, suggestion.point, offer)
    return offer, has_offer


def _first_new(
    settings: Settings, study: Study, offer: Sample, has_offer: jax.Array, mutants: Sample, uniform: jax.Array
) -> tuple[Sample, jax.Array]:
    """Return the first point that is new among the offer and the mutants, and whether it is the offer.

    If none is new, a small finite space gives an unseen point from its listing. Any other space repeats the
    last mutant.
    """
    layout = settings.layout
    candidates = jax.tree.map(lambda one, table: jnp.concatenate([one[None], table]), offer, mutants)
    is_new = studies.are_new(settings, study, candidates)
    is_eligible = is_new & jnp.append(has_offer, np.ones(evolution.N_TRIES, bool))
    row = jnp.where(is_eligible.any(), jax.lax.argmax(is_eligible, 0, jnp.int32), evolution.N_TRIES)
    point = history.sample_in(candidates, row)

    def from_listing(old: Sample) -> Sample:
        indices, categories = settings.memory.next_unseen(study.seen, uniform)
        return old._replace(numbers=layout.grids.position(indices), categories=categories)

    if settings.memory.is_complete:
        point = update_if(~is_eligible.any(), from_listing, varying_together(point, uniform))
    return as_asked(layout, study, point), row == 0


def as_asked(layout: Layout, study: Study, point: Sample) -> Sample:
    """Return the point in the one form in which it is both evaluated and kept."""
    sample = canonical(layout, study.box, point)
    # Computed twice, the point that is evaluated and the one that is kept could differ in the last bit.
    return sample._replace(numbers=stored(sample.numbers))


def tell_one(settings: Settings, state: Portfolio, told: Sample) -> Portfolio:
    """Return the state with one more evaluated trial, whoever chose its point."""
    study, trial = studies.after_trial(settings, state.study, told)
    proposer = trial.origin.proposer
    if state.local is None:
        rated_proposer = proposer
        is_success = trial.is_significant
        later_local = None
    else:
        # The local search is rated by its own rule, and on only some of its trials.
        is_rated, is_local_success = local.rating_of(study, state.local, trial)
        rated_proposer = jnp.where((proposer == LOCAL) & ~is_rated, NO_PROPOSER, proposer)
        is_success = jnp.where(proposer == LOCAL, is_local_success, trial.is_significant)
        later_local = local.learn(study, state.local, trial, proposer == LOCAL)

    unclipped = trial.sample._replace(outputs=told.outputs)
    later = state._replace(
        study=study,
        best=better_of(state.best, incumbent_at(settings.layout, unclipped)),
        success_rates=sharing.learn(state.success_rates, rated_proposer, is_success),
        bayesian=bayesian.learn(settings, state.bayesian, trial, proposer == BAYESIAN),
        local=later_local,
        screening=screening.learn(state.screening, trial, proposer == SCREENING),
        step_length=evolution.learn(state.study, state.step_length, trial, proposer == EVOLUTION),
    )
    if state.walk is None:
        return later
    walk = evolution.learn_parent(settings.layout, study, state.walk, trial, proposer == EVOLUTION)
    return later._replace(walk=walk)


def is_at_work(state: Portfolio, is_thorough: jax.Array) -> jax.Array:
    """Return whether the local search is busy or, if `is_thorough` is set, no challenger has failed yet."""
    if state.local is None:
        return jnp.asarray(False)
    return (state.local.stage != local.IDLE) | (is_thorough & (state.local.race.n_failed == 0))


def with_new_objective(state: Portfolio, outputs: jax.Array, incumbent: Sample, scales: Scales) -> Portfolio:
    """Return the state for a changed problem, in which the history has these outputs and this incumbent."""
    old = state.study.history
    restated = history.History(
        samples=old.samples._replace(outputs=outputs),
        is_used=old.is_used,
        is_optimum=jnp.zeros_like(old.is_used),
    )
    return state._replace(
        study=state.study._replace(history=restated, incumbent=incumbent, anchor=incumbent, scales=scales),
        walk=None if state.walk is None else state.walk._replace(parent=incumbent),
        local=None if state.local is None else local.for_new_objective(state.local),
        screening=state.screening._replace(tags=jnp.full_like(state.screening.tags, NO_TAG)),
    )


def incumbent_at(layout: Layout, trial: Sample) -> Incumbent:
    """Convert a trial to the `Incumbent` that users see."""
    point = to_point(layout, trial.numbers, trial.categories)
    return Incumbent(point, trial.value, violation_of(trial.constraints))
