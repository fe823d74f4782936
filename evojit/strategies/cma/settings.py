"""Checks of the arguments that the evolution strategies' factories share, and the recipe made from them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import arrays
from evojit.distributions import categorical, gaussian
from evojit.space import Layout, float_dtype
from evojit.space.start import LeastDeviations, resolve_min_sigma
from evojit.strategies.base import Strategy, whole_number
from evojit.strategies.blueprints import arguments_as_blueprint
from evojit.strategies.cma.branching import Block
from evojit.strategies.cma.lagrangian import KEPT_GENERATIONS
from evojit.strategies.cma.records import CmaRecipe, Encoding
from evojit.strategies.cma.selection import selection
from evojit.strategies.precisions import in_any_precision

Arguments = ParamSpec("Arguments")

MAX_FULL_COVARIANCE = 10_000  # the most coordinates of a Gaussian with a full covariance
MAX_POPULATION_NUMBERS = 1_000_000_000  # the population size times the numbers that describe one sample
_LEAST_POPULATION = 3  # A population of 2 cannot adapt its step size.
_LEAST_MARGIN = 1e-12  # The Fisher metric divides by every probability.
_LARGEST_MARGIN_TOTAL = 0.999  # The margins of one variable must leave some probability to be distributed.
# The least and the greatest value of each rate that a user may set. An infinite d_sigma holds the step size.
_RATE_RANGES = {
    "c_m": (0.0, 1e6),
    "c_1": (0.0, 1.0),
    "c_mu": (0.0, 1.0),
    "c_c": (0.0, 1.0),
    "c_sigma": (0.0, 1.0),
    "d_sigma": (1e-6, math.inf),
}


def cma_factory(factory: Callable[Arguments, Strategy]) -> Callable[Arguments, Strategy]:
    """Decorate a factory of the family, so that all values of `min_sigma` and `rates` share programs."""
    as_numbers = {"min_sigma": checked_min_sigma, "rates": lambda _, rates: checked_rates(rates)}
    return in_any_precision(arguments_as_blueprint(factory, as_numbers))


def base_recipe(
    layout: Layout,
    encoding: Encoding,
    *,
    population_size: int | None,
    n_constraints: int,
    constraint_handling: str,
    covariance: str,
    active: bool,
    min_sigma: Any = None,
    rates: Any = None,
) -> CmaRecipe:
    """Check the arguments, and return a recipe with the papers' defaults. The caller sets its margins."""
    n = encoding.size + layout.n_integer
    if covariance not in ("full", "diagonal"):
        raise ValueError(f'covariance must be "full" or "diagonal", but it is {covariance!r}')
    check_dimension(n, covariance)
    if population_size is None:
        population_size = gaussian.default_population(n + layout.n_categorical)
    population_size = whole_number("population_size", population_size, _LEAST_POPULATION)
    n_constraints = whole_number("n_constraints", n_constraints, 0)
    _check_population(layout, n, population_size, n_constraints)
    is_diagonal = covariance == "diagonal"
    given_rates = checked_rates(rates)

    def rates_for(size: int) -> gaussian.Rates:
        return gaussian.default_rates(
            size, population_size, active=active, diagonal=is_diagonal, given=given_rates
        )

    blocks = _blocks(layout, encoding, rates_for)
    return CmaRecipe(
        layout,
        population_size,
        encoding,
        selection(n_constraints, population_size, constraint_handling),
        rates_for(n) if n else None,
        is_diagonal,
        category_margin=None,
        blocks=blocks,
        least_deviations=checked_min_sigma(layout, min_sigma),
    )


def _check_population(layout: Layout, n_coordinates: int, population_size: int, n_constraints: int) -> None:
    """Refuse a population that would not fit, before anything of its size is made."""
    of_categories = layout.n_categorical * layout.max_categories
    numbers = population_size * (n_coordinates + of_categories + KEPT_GENERATIONS * n_constraints)
    if numbers > MAX_POPULATION_NUMBERS:
        raise ValueError(
            f"a population of {population_size:,} in this space takes {numbers:,} numbers, above the limit "
            f"of {MAX_POPULATION_NUMBERS:,}; lower population_size"
        )


def _blocks(
    layout: Layout, encoding: Encoding, rates_for: Callable[[int], gaussian.Rates]
) -> tuple[Block, ...]:
    """Return a block of the Gaussian for each branch that has coordinates, or none without a Choice."""
    if layout.branches is None:
        return ()
    owners = layout.branches.owners
    if encoding.is_tiled:
        of_encoding = np.resize(owners[layout.indices("x")], encoding.size)
    else:  # A parameter of a user's map may move any variable, so it belongs to branch 0, the trunk.
        of_encoding = np.zeros(encoding.size, owners.dtype)
    branch_of_coordinate = np.append(of_encoding, owners[layout.indices("z")])
    branches, sizes = np.unique(branch_of_coordinate, return_counts=True)
    return tuple(
        Block(branch, np.flatnonzero(branch_of_coordinate == branch), rates_for(int(size)))
        for branch, size in zip(branches, sizes, strict=True)
    )


def checked_min_sigma(layout: Layout, min_sigma: Any) -> LeastDeviations | None:
    """Return a user's `min_sigma` in flat form. It is None if the space has no real or integer variable."""
    if min_sigma is None:
        return None
    least = resolve_min_sigma(layout, min_sigma)
    return least if layout.n_continuous + layout.n_integer else None


def checked_rates(rates: Any) -> dict[str, Any]:
    """Check a user's `rates`, and return them by name. A traced rate cannot be refused, so it is clipped."""
    if rates is None:
        return {}
    if not isinstance(rates, Mapping):
        raise TypeError(f'rates must be a dict such as {{"c_mu": 0.1}}, but it is {rates!r}')
    for name in rates:
        if name not in _RATE_RANGES:
            raise ValueError(f"rates has the unknown name {name!r}; the names are {list(_RATE_RANGES)}")
    checked = {name: _checked_rate(name, rates[name]) for name in _RATE_RANGES if name in rates}
    of_covariance = [checked[name] for name in ("c_1", "c_mu") if name in checked]
    if not arrays.has_tracer(of_covariance) and sum(of_covariance) > 1:
        raise ValueError(f"the rates c_1 and c_mu must sum to at most 1, but they are {of_covariance}")
    return checked


def _checked_rate(name: str, value: Any) -> Any:
    low, high = _RATE_RANGES[name]
    if isinstance(value, jax.core.Tracer) and value.shape == ():
        return jnp.clip(value.astype(float_dtype()), low, high)
    array = None if arrays.has_tracer(value) else np.asarray(value)
    if array is None or array.shape != () or array.dtype.kind not in "iuf" or not low <= array <= high:
        raise ValueError(f"the rate {name} must be one number from {low:g} to {high:g}, but it is {value!r}")
    return float(array)


def check_dimension(n: int, covariance: str) -> None:
    """Refuse a Gaussian that would not fit, before anything of its size is made."""
    if covariance == "full" and n > MAX_FULL_COVARIANCE:
        raise ValueError(
            f"a full covariance over {n:,} coordinates is above the limit of {MAX_FULL_COVARIANCE:,}; "
            'pass covariance="diagonal", which is linear in time and memory'
        )
    if n > MAX_POPULATION_NUMBERS // 10:
        raise ValueError(
            f"a Gaussian over {n:,} coordinates is above the limit of {MAX_POPULATION_NUMBERS // 10:,}"
        )


def reject_integers(name: str, layout: Layout) -> None:
    """Refuse a space with an integer variable, for a strategy that has no integer margin."""
    for slot in layout.slots:
        if slot.kind == "z" and slot.free.size:
            raise ValueError(f"{name} cannot search {slot.name} = {slot.variable}; use catcmawm, which can")


def real_setting(name: str, value: Any, low: float, high: float) -> Any:
    """Check that a setting is one number in [low, high), and return it. A traced one is clipped instead."""
    if isinstance(value, jax.core.Tracer) and value.shape == ():
        return jnp.clip(value.astype(float_dtype()), low, high)
    array = None if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if array is None or array.shape != () or array.dtype.kind not in "iuf" or not low <= array < high:
        raise ValueError(
            f"{name} must be one number, at least {low:g} and below {high:g}, but it is {value!r}"
        )
    return float(array)


def category_margin(layout: Layout, population_size: int, margin: Any) -> Any:
    """Return q_min for each categorical variable, from a number or a name of the CatCMA paper."""
    n = max(layout.n_categorical, 1)
    if not isinstance(margin, str) and margin is not None:
        q_min = real_setting("margin", margin, 0.0, 1 / layout.max_categories)
        return _usable_margin(layout, q_min + np.zeros(layout.sizes.shape))
    named = {
        "recommended": categorical.recommended_mutation_rate(n),
        "large": 1 / n,
        "small": 1 / (population_size * n),
    }
    if (margin or "recommended") not in named:
        raise ValueError(f"margin must be a number or one of {list(named)}, but it is {margin!r}")
    return spread_over_categories(layout, named[margin or "recommended"])


def spread_over_categories(layout: Layout, mutation_rate: Any) -> Any:
    """Return q_min = alpha / (K - 1), which shares the mutation rate alpha among the other categories."""
    return _usable_margin(layout, mutation_rate / (layout.sizes - 1.0))


def kernel_name(name: str, recipe: CmaRecipe, **switches: bool) -> str:
    """Return the name with the switches that are off, so that a state cannot pass for another variant's."""
    switches |= {
        "full_covariance": not recipe.is_diagonal,
        "fixed_learning_rates": not recipe.adapts_learning_rates,
    }
    off = [switch for switch, is_on in switches.items() if not is_on]
    return f"{name}(without {', '.join(off)})" if off else name


def _usable_margin(layout: Layout, margin: Any) -> Any:
    """Clip the margins to the range in which the update works. They stay in NumPy unless they are traced."""
    clip = np.clip if isinstance(margin, np.ndarray) else jnp.clip
    return clip(margin, _LEAST_MARGIN, _LARGEST_MARGIN_TOTAL / layout.sizes)
