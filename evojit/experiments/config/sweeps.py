"""Expands the [[problems]] or [[strategies]] tables of a config into variants.

A table may give a list in place of a name or of an option's value. That is a *sweep*, and each combination of
one name with one value for every option is a *variant*.
"""

import fnmatch
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from evojit.experiments.config import values
from evojit.experiments.text import ExperimentError, brief, choose, folded, located

MAX_CELLS = 10_000


class Variant(NamedTuple):
    """A problem or a strategy with one value for each of its options."""

    name: str
    label: str
    options: dict[str, Any]
    settings: dict[str, Any]  # the settings, such as runs, that its table overrides
    place: str  # where it stands in the config, for messages
    own: Any = None  # a user's Problem, factory or Strategy; None for a built-in one


class Catalogue(NamedTuple):
    """The names and keys that are valid in the tables of problems, or in those of strategies."""

    key: str  # "problems" or "strategies"
    noun: str  # "problem" or "strategy", for messages
    names: list[str]
    options_of: Callable[[str], dict[str, Any]]  # returns a name's options, with their defaults
    settings: Mapping[str, Callable[[Any], Any]]  # the keys that every name takes, with their checks
    top_level_keys: list[str]  # for the error about a key that belongs above the tables
    own: Mapping[str, Any]  # the user's own objects, whose names are in `names` too
    advice: str | None  # ends the error about an unknown name


class _CheckedTable(NamedTuple):
    """What a table says for one of its names."""

    label: str | None
    option_lists: dict[str, list[Any]]  # the values of each given option
    together: list[str]  # the options whose lists advance in step
    settings: dict[str, Any]


def variants(entries: Any, catalogue: Catalogue) -> list[Variant]:
    """Return every variant of a name, a table, or a list of names and tables."""
    found: list[Variant] = []
    for position, entry in enumerate(_as_list(entries), 1):
        place = f"[[{catalogue.key}]] number {position}"
        with located(place):
            for variant in variants_of_table(entry, catalogue, place):
                found.append(variant)
                check_size(len(found))
    if not found:
        raise ExperimentError(
            f'no {catalogue.noun} is given; add a [[{catalogue.key}]] table with name = "..."'
        )
    check_labels(found)
    return found


def check_labels(found: list[Variant]) -> None:
    """Raise if two variants have the same label."""
    places: dict[str, str] = {}
    for variant in found:
        if variant.label in places:
            raise ExperimentError(
                f"{variant.place}: {variant.label!r} is there already, from {places[variant.label]}; "
                "remove one, or give it a label"
            )
        places[variant.label] = variant.place


def check_size(n_cells: int) -> None:
    """Raise if there would be too many cells. It is called early, so that a huge sweep is never expanded."""
    if n_cells > MAX_CELLS:
        raise ExperimentError(f"the sweep has more than the limit of {MAX_CELLS:,} cells; split the config")


def variants_of_table(entry: Any, catalogue: Catalogue, place: str) -> Iterator[Variant]:
    """Yield the variants of one table. A bare name counts as a table with only that name."""
    table = entry if isinstance(entry, dict) else {"name": entry}
    names = _matching_names(table, catalogue)
    for name in names:
        checked = _checked_table(table, name, catalogue)
        swept = ["name"] if len(names) > 1 else []
        swept += [key for key, entries in checked.option_lists.items() if len(entries) > 1]
        for options in _combinations(checked.option_lists, checked.together):
            if checked.label is None:
                label = _default_label(name, options, checked.settings)
            else:
                label = _filled_label(checked.label, {"name": name, **options}, swept)
            yield Variant(name, label, options, checked.settings, place, catalogue.own.get(name))


def _checked_table(table: dict[str, Any], name: str, catalogue: Catalogue) -> _CheckedTable:
    """Check a table's keys and values for one name, and sort them into label, options and settings."""
    defaults = catalogue.options_of(name)
    valid_keys = list(dict.fromkeys(["name", "label", "together", *defaults, *catalogue.settings]))
    for key in table:
        if folded(key) in catalogue.top_level_keys and folded(key) not in valid_keys:
            raise ExperimentError(f"the key {key!r} is for the whole config; move it above the first table")
    given = values.with_known_keys(table, valid_keys)

    check_option = values.own_option if name in catalogue.own else values.option
    label = None
    lists = {}
    settings = {}
    for key, value in given.items():
        if key in ("name", "together"):
            continue
        with located(key):
            if key == "label":
                label = values.text(value)
            elif key in defaults:  # an option comes first, since a user's factory may have its own `sigma`
                lists[key] = [check_option(entry, defaults[key]) for entry in _as_nonempty_list(value)]
            else:
                settings[key] = catalogue.settings[key](value)
    # The options take the order of their defaults, so reordering a table's keys does not change its cells.
    option_lists = {key: lists[key] for key in defaults if key in lists}
    with located("together"):
        together = [
            choose(values.text(key), option_lists, "option") for key in _as_list(given.get("together"))
        ]
    return _CheckedTable(label, option_lists, together, settings)


def _matching_names(table: dict[str, Any], catalogue: Catalogue) -> list[str]:
    """Return the catalogue's names that a table selects, each by itself or by a pattern like "cat-*"."""
    given = [value for key, value in table.items() if folded(key) == "name"]
    if not given:
        raise ExperimentError(f"the key 'name' is missing; the table has {brief(list(table))}")
    names = []
    with located("name"):
        for entry in map(values.text, _as_nonempty_list(given[0])):
            pattern = entry.casefold()
            matches = [name for name in catalogue.names if fnmatch.fnmatchcase(name.casefold(), pattern)]
            names += matches or [choose(entry, catalogue.names, catalogue.noun, catalogue.advice)]
            check_size(len(names))
    return names


def _combinations(lists: dict[str, list[Any]], together: list[str]) -> Iterator[dict[str, Any]]:
    """Yield the product of the lists of values. The lists named in `together` advance in step."""
    if len({len(lists[key]) for key in together}) > 1:
        lengths = ", ".join(f"{key} has {len(lists[key])}" for key in together)
        raise ExperimentError(f"together: the lists must be of one length, but {lengths}")
    # Each group of options is one axis of the product.
    groups = [together] if together else []
    groups += [[key] for key in lists if key not in together]
    group_lengths = [len(lists[group[0]]) for group in groups]
    check_size(math.prod(group_lengths))
    for steps in itertools.product(*map(range, group_lengths)):
        chosen = {key: lists[key][step] for group, step in zip(groups, steps, strict=True) for key in group}
        yield {key: chosen[key] for key in lists}


def _default_label(name: str, options: dict[str, Any], settings: dict[str, Any]) -> str:
    """Return a label such as "catcma margin=0.01 with restarts"."""
    label = " ".join([name, *_assignments(options, list(options))])
    return f"{label} with restarts" if settings.get("restarts") else label


def _filled_label(label: str, fields: dict[str, Any], swept: list[str]) -> str:
    """Return a label with each {option} filled in, followed by the swept options that it does not show."""

    def replacement(match: re.Match[str]) -> str:
        placeholder, key = match.group(0, 1)
        return _option_text(fields[key]) if key in fields else placeholder

    filled = re.sub(r"\{(\w+)\}", replacement, label)
    not_shown = [key for key in swept if "{" + key + "}" not in label]
    return " ".join([filled, *_assignments(fields, not_shown)])


def _assignments(options: dict[str, Any], keys: list[str]) -> list[str]:
    return [options[key] if key == "name" else f"{key}={_option_text(options[key])}" for key in keys]


def _option_text(value: Any) -> str:
    return value if isinstance(value, str) else str(value).lower().removesuffix(".0")


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def _as_nonempty_list(value: Any) -> list[Any]:
    if value == []:
        raise ExperimentError("the list is empty")
    return _as_list(value)
