"""A strategy, driven one stored generation at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.integrations.optuna import records
from evojit.integrations.optuna.ranges import Range, groups, space_of, to_mean, to_values
from evojit.integrations.optuna.records import Generation
from evojit.space import Layout, float_dtype
from evojit.strategies import registry
from evojit.strategies.base import Strategy

_INIT, _ASK, _SPARE = range(3)  # what a key is for


class Search(NamedTuple):
    """A strategy over named parameters."""

    ranges: dict[str, Range]
    constraints: list[str]
    strategy: Strategy
    template: Any  # a state, for its structure
    state_format: str

    @classmethod
    def of(
        cls,
        factory: Callable[..., Strategy],
        max_evaluations: int,
        ranges: dict[str, Range],
        constraints: list[str],
    ) -> "Search":
        """The search of these parameters. Spaces of the same kinds and sizes share what was compiled."""
        layout = _layout(tuple(ranges.items()))
        try:
            built = _build(factory, layout, max_evaluations, len(constraints), float_dtype())
        except ValueError as error:
            parts = [f"space[{group!r}] holds {names}" for group, names in groups(ranges).items()]
            error.add_note(f"Of the study's parameters, {'; '.join(parts)}.")
            raise
        return cls(ranges, constraints, *built)

    def start(self, seed: int, number: int, values: dict[str, float]) -> Generation:
        """The first generation of a new search, around `values` if there are any."""
        mean = to_mean(self.ranges, values) if values else None
        return self._ask(seed, number, self.strategy.init(_key(seed, number, _INIT), mean=mean))

    def advance(self, generation: Generation, values: np.ndarray, g: np.ndarray) -> Generation:
        """The generation after this one, which is the first of an independent search if it has converged."""
        state = records.unpack(generation.state, self.template)
        state = self.strategy.tell(state, values, g if self.constraints else None)
        if self.strategy.should_stop(state):
            return self.start(generation.seed, generation.number + 1, {})
        return self._ask(generation.seed, generation.number + 1, state)

    def spare(self, generation: Generation, trial_number: int) -> dict[str, float]:
        """One more sample like the generation's candidates. It leaves no trace in the state."""
        state = records.unpack(generation.state, self.template)
        candidates, _ = self.strategy.ask(_key(generation.seed, trial_number, _SPARE), state)
        return to_values(self.ranges, candidates)[trial_number % self.strategy.population_size]

    def _ask(self, seed: int, number: int, state: Any) -> Generation:
        candidates, state = self.strategy.ask(_key(seed, number, _ASK), state)
        values = to_values(self.ranges, candidates)
        packed = records.pack(state)
        return Generation(seed, number, self.ranges, self.constraints, values, self.state_format, packed)


@functools.lru_cache(maxsize=32)
def _layout(ranges: tuple[tuple[str, Range], ...]) -> Layout:
    return Layout(space_of(dict(ranges)))


@functools.lru_cache(maxsize=32)
def _build(
    factory: Any, layout: Layout, max_evaluations: int, n_constraints: int, dtype: np.dtype
) -> tuple[Strategy, Any, str]:
    del dtype  # it only tells the cache's entries apart
    strategy = registry.build(
        factory, layout.space, max_evaluations=max_evaluations, n_constraints=n_constraints
    )
    template = strategy.init(_key(0, 0, _INIT))
    return strategy, template, records.format_of(template)


def _key(seed: int, counter: int, purpose: int) -> jax.Array:
    words = np.random.SeedSequence([seed, counter, purpose]).generate_state(2)
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")
