"""The registry in which the built-in problems are looked up by name, and built from their options."""

import difflib
import functools
from collections.abc import Iterable
from typing import Any

from evojit.problems import catsuite, fronts, generated, interaction, mixed, rugged, smooth
from evojit.problems.checks import checked, is_traced
from evojit.problems.problem import Problem

_RECIPES = {
    **mixed.RECIPES,
    **interaction.RECIPES,
    **catsuite.RECIPES,
    **generated.RECIPES,
    **fronts.RECIPES,
    **smooth.RECIPES,
    **rugged.RECIPES,
}


def names() -> list[str]:
    """Return the names that `get` takes.

    >>> import evojit
    >>> evojit.problems.names()[:3]
    ['sphere_com', 'rosenbrock_clo', 'mc_proximity']
    """
    return list(_RECIPES)


def options(name: str) -> dict[str, Any]:
    """Return the options of a problem with their defaults. A problem with random instances has "key".

    >>> import evojit
    >>> evojit.problems.options("sphere_com")
    {'n_continuous': 5, 'n_categorical': 5, 'n_categories': 5, 'bound': None}
    """
    return dict(_RECIPES[_listed(name)].defaults)


def get(name: str, **options: Any) -> Problem:
    """Return a benchmark problem.

    Equal concrete options give the same object, so what was compiled for its objective is used again.

    Args:
        name: one of `names()`, in any letter case.
        **options: those of `options(name)`. `key` and `alpha` may be traced, for an instance per run.

    >>> import evojit
    >>> problem = evojit.problems.get("sphere_com", n_continuous=2, n_categorical=3)
    >>> float(problem.objective({"x": [1.0, 2.0], "c": [0, 4, 1]}))
    7.0
    """
    name = _listed(name)
    recipe = _RECIPES[name]
    for option in options:
        if option not in recipe.defaults:
            takes = f"its options are {', '.join(recipe.defaults)}" if recipe.defaults else "it takes none"
            suggestion = _suggestion(option, recipe.defaults)
            raise ValueError(f"{name} has no option {option!r}{suggestion}; {takes}")
    settings = {option: checked(option, value) for option, value in (recipe.defaults | options).items()}

    tied = {option: settings[option] for option in recipe.tied if option in options}
    if len(set(tied.values())) > 1:
        raise ValueError(f"{name} needs {' = '.join(recipe.tied)}, but got {tied}; give just one of them")
    if tied:
        settings |= dict.fromkeys(recipe.tied, next(iter(tied.values())))

    if any(map(is_traced, settings.values())):
        return recipe.build(name, **settings)
    return _remembered(name, **settings)


@functools.lru_cache(maxsize=1024)
def _remembered(name: str, **settings: Any) -> Problem:
    return _RECIPES[name].build(name, **settings)


def _listed(name: str) -> str:
    """Return a name as the registry lists it, or raise if there is no such problem."""
    if not isinstance(name, str):
        raise TypeError(f"the name of a problem is a string, but got {name!r}")
    if name.lower() not in _RECIPES:
        raise ValueError(
            f"unknown problem {name!r}{_suggestion(name, _RECIPES)}; evojit.problems.names() lists them all"
        )
    return name.lower()


def _suggestion(word: str, valid: Iterable[str]) -> str:
    """Return the part of an error message that suggests a similar valid word; empty if there is none."""
    matches = difflib.get_close_matches(word.lower(), list(valid), n=1, cutoff=0.4)
    return f" (did you mean {matches[0]!r}?)" if matches else ""
