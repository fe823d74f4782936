"""From the [[problems]] or [[strategies]] of a config to the variants that their lists span."""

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
    settings: dict[str, Any]  # those that its table sets for its own cells, such as runs
    place: str  # where it stands in the config, for messages
    own: Any = None  # a user's Problem, factory or Strategy; None for a built-in one


class Catalogue(NamedTuple):
    """What the tables under one key may hold."""

    key: str  # "problems" or "strategies"
    noun: str
    names: list[str]
    options_of: Callable[[str], dict[str, Any]]  # a name's options, with their defaults
    settings: Mapping[str, Callable[[Any], Any]]  # keys that every name takes, with their checks
    top_level_keys: list[str]
    own: Mapping[str, Any]  # the user's, among the names
    advice: str | None  # for a name that is unknown


def variants(entries: Any, catalogue: Catalogue) -> list[Variant]:
    """Every variant of a name, a table, or a list of either."""
    found: list[Variant] = []
    for position, entry in enumerate(_as_list(entries), 1):
        place = f"[[{catalogue.key}]] number {position}"
        with located(place):
            for variant in of_table(entry, catalogue, place):
                found.append(variant)
                check_size(len(found))
    if not found:
        raise ExperimentError(
            f'no {catalogue.noun} is given; add a [[{catalogue.key}]] table with name = "..."'
        )
    check_labels(found)
    return found


def check_labels(found: list[Variant]) -> None:
    """Refuse two variants of one label."""
    places: dict[str, str] = {}
    for variant in found:
        if variant.label in places:
            raise ExperimentError(
                f"{variant.place}: {variant.label!r} is there already, from {places[variant.label]}; "
                "remove one, or give it a label"
            )
        places[variant.label] = variant.place


def check_size(cells: int) -> None:
    """Refuse a sweep before it is laid out."""
    if cells > MAX_CELLS:
        raise ExperimentError(f"the sweep has more than the limit of {MAX_CELLS:,} cells; split the config")


def of_table(given_entry: Any, catalogue: Catalogue, place: str) -> Iterator[Variant]:
    """The variants of one table, or of a name alone."""
    table = given_entry if isinstance(given_entry, dict) else {"name": given_entry}
    names = _names(table, catalogue)
    for name in names:
        defaults = catalogue.options_of(name)
        checked_option = values.own_option if name in catalogue.own else values.option
        valid = list(dict.fromkeys(["name", "label", "together", *defaults, *catalogue.settings]))
        for key in table:
            if folded(key) in catalogue.top_level_keys and folded(key) not in valid:
                raise ExperimentError(
                    f"the key {key!r} is for the whole config; move it above the first table"
                )
        given = values.with_known_keys(table, valid)
        settings, lists, label = {}, {}, None
        for key, value in given.items():
            with located(key):
                if key in ("name", "together"):
                    continue
                if key == "label":
                    label = values.text(value)
                elif key in defaults:  # before the settings, since a user's factory may have its own `sigma`
                    lists[key] = [checked_option(entry, defaults[key]) for entry in _filled_list(value)]
                else:
                    settings[key] = catalogue.settings[key](value)
        lists = {key: lists[key] for key in defaults if key in lists}  # the order of keys changes nothing
        with located("together"):
            together = [choose(values.text(key), lists, "option") for key in _as_list(given.get("together"))]
        swept = [key for key, entries in lists.items() if len(entries) > 1]
        for options in _combinations(lists, together):
            if label is None:
                shown = " ".join([name, *_assignments(options, list(options))])
                shown += " with restarts" if settings.get("restarts") else ""
            else:
                shown = _filled_label(label, {"name": name, **options}, ["name"] * (len(names) > 1) + swept)
            yield Variant(name, shown, options, settings, place, catalogue.own.get(name))


def _names(table: dict[str, Any], catalogue: Catalogue) -> list[str]:
    given = [value for key, value in table.items() if folded(key) == "name"]
    if not given:
        raise ExperimentError(f"the key 'name' is missing; the table has {brief(list(table))}")
    names = []
    with located("name"):
        for entry in map(values.text, _filled_list(given[0])):
            pattern = entry.casefold()
            matches = [name for name in catalogue.names if fnmatch.fnmatchcase(name.casefold(), pattern)]
            names += matches or [choose(entry, catalogue.names, catalogue.noun, catalogue.advice)]
            check_size(len(names))
    return names


def _combinations(lists: dict[str, list[Any]], together: list[str]) -> Iterator[dict[str, Any]]:
    """The product of the lists, in which those of `together` advance in step."""
    if len({len(lists[key]) for key in together}) > 1:
        lengths = ", ".join(f"{key} has {len(lists[key])}" for key in together)
        raise ExperimentError(f"together: the lists must be of one length, but {lengths}")
    groups = [together] * bool(together) + [[key] for key in lists if key not in together]
    check_size(math.prod(len(lists[group[0]]) for group in groups))
    for steps in itertools.product(*(range(len(lists[group[0]])) for group in groups)):
        chosen = {key: lists[key][step] for group, step in zip(groups, steps, strict=True) for key in group}
        yield {key: chosen[key] for key in lists}


def _filled_label(label: str, fields: dict[str, Any], swept: list[str]) -> str:
    """A label with each {option} filled in, followed by the swept options that it does not show."""
    filled = re.sub(r"\{(\w+)\}", lambda m: _shown(fields[m[1]]) if m[1] in fields else m[0], label)
    return " ".join([filled, *_assignments(fields, [key for key in swept if f"{{{key}}}" not in label])])


def _assignments(options: dict[str, Any], keys: list[str]) -> list[str]:
    return [options[key] if key == "name" else f"{key}={_shown(options[key])}" for key in keys]


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else str(value).lower().removesuffix(".0")


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _filled_list(value: Any) -> list[Any]:
    if value == []:
        raise ExperimentError("the list is empty")
    return _as_list(value)
