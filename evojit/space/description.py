"""The *description* of a space, which holds only JSON values.

A stored search keeps the description of its space. Its trials can then be read without the space, and an
error can say how another space differs.

A variable is named by its path, joined with dots, as in "model.depth". A label is stored in one of three
forms:

- A string, a number, a boolean or None is stored as itself.
- Any other literal, such as a tuple of widths, is stored as `{"literal": "(64, 64)"}`. So is the dict of
  shares that is the value of a Simplex with labels.
- Everything else, such as a function, is stored as `{"object": "<function relu>"}`. It reads back as that
  text.

Labels are *nameless* if two of them print alike, as two lambdas do. The description then also holds a digest
of what is inside each label, by which a change in their order can be noticed.
"""

import ast
import functools
import hashlib
import types
import warnings
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from evojit.space.label_keys import without_addresses
from evojit.space.layout import Layout, Slot
from evojit.space.permutation import Permutation
from evojit.space.simplex import Simplex
from evojit.space.variables import Categorical, Ordinal, is_uniform, labels_of

Description = list[dict[str, Any]]  # an entry for each variable, in the order of the layout's slots

_BARE_NAME = "params"  # the name of the variable, if the space is nothing but that variable
# The keys of a variable's description that decide whether two variables differ.
_SETTINGS = ("low", "high", "step", "log", "values", "sizes", "labels", "parts", "shape", "when")
_DIGEST_DEPTH = 6  # the digest of a label covers this many levels of attributes and items
_LONGEST_SETTINGS = 200  # an error message cuts a variable's settings to this many characters


def variable_names(layout: Layout) -> list[str]:
    """Return the name of each variable in a table of trials. No two are the same."""
    names: dict[str, None] = {}
    for path, _ in jax.tree.leaves_with_path(layout.space):
        dotted = jax.tree_util.keystr(path, simple=True, separator=".")
        names[free_name(dotted or _BARE_NAME, names)] = None
    return list(names)


def free_name(name: str, taken: Container[str]) -> str:
    """Return the name, with "params." put before it as often as needed to avoid the names that are taken."""
    while name in taken:
        name = f"params.{name}"
    return name


def describe(layout: Layout) -> Description:
    """Return the name, the kind and the settings of each variable."""
    names = variable_names(layout)
    return [
        {"name": name, **_settings_of(slot), **_condition_of(slot, layout, names)}
        for name, slot in zip(names, layout.slots, strict=True)
    ]


def stored_labels(labels: Sequence[Any]) -> list[Any]:
    """Return the stored form of each label.

    Objects that print alike are numbered in their order, as in "<function <lambda>> #2".
    """
    stored = []
    counts: Counter[str] = Counter()
    for label in labels:
        if label is None or type(label) in (str, int, float, bool):
            stored.append(label)
        elif _is_literal(label):
            stored.append({"literal": repr(label)})
        else:
            text = _text_of(label)
            counts[text] += 1
            stored.append({"object": text if counts[text] == 1 else f"{text} #{counts[text]}"})
    return stored


def readable(stored: Any) -> Any:
    """Return a variable's stored value as a user sees it. The value of an array variable is a nested list."""
    if isinstance(stored, list):
        return [readable(element) for element in stored]
    if not isinstance(stored, dict):
        return stored
    return ast.literal_eval(stored["literal"]) if "literal" in stored else stored["object"]


def stored_shares(shares: Sequence[float], parts: list[Any]) -> dict[str, str]:
    """Return the stored value of a Simplex with labels. `parts` holds the stored forms of those labels."""
    return {"literal": repr(dict(zip(readable(parts), shares, strict=True)))}


def shares_in(stored: dict[str, str]) -> list[float]:
    """Return the list of shares in a stored value, which undoes `stored_shares`."""
    return list(readable(stored).values())


def difference(stored: Description, current: Description) -> str | None:
    """Return a clause that says how a stored space differs from the current one, or None if it does not.

    The clause names the first difference, and calls the stored search "it".
    """
    stored_by_name = {variable["name"]: variable for variable in stored}
    current_by_name = {variable["name"]: variable for variable in current}
    for name in current_by_name:
        if name not in stored_by_name:
            return f"it has no variable {name!r}"
    for name, before in stored_by_name.items():
        if name not in current_by_name:
            return f"it has the variable {name!r}, which is not in this space"
        now = current_by_name[name]
        if before["kind"] != now["kind"] or _settings_as_text(before) != _settings_as_text(now):
            shown_before = _shown_in_contrast(before, now)
            shown_now = _shown_in_contrast(now, before)
            return f"its variable {name!r} is {shown_before}, but here it is {shown_now}"
        if _is_reordered(before.get("digests", []), now.get("digests", [])):
            return f"the labels of its variable {name!r} are in another order"
    return None


def confusable_variable(stored: Description, current: Description) -> str | None:
    """Return the name of a variable in which a stored label's text may now mean another label, or None.

    Labels that print alike are numbered in their order, so a label that was moved can take another's text.
    """
    current_by_name = {variable["name"]: variable for variable in current}
    for variable in stored:
        before = _digests_by_text(variable)
        now = _digests_by_text(current_by_name.get(variable["name"], {}))
        if any(before[text] != now[text] for text in before.keys() & now.keys()):
            return variable["name"]
    return None


def _digests_by_text(variable: dict[str, Any]) -> dict[str, str | None]:
    """Return the digest of each label that is stored as an object, by the label's text.

    The digests are None unless the variable has nameless labels.
    """
    labels = variable.get("labels", [])
    pairs = zip(labels, variable.get("digests", [None] * len(labels)), strict=True)
    return {
        label["object"]: digest for label, digest in pairs if isinstance(label, dict) and "object" in label
    }


def warn_of_nameless_labels(layout: Layout) -> None:
    """Warn of labels that print alike, since a stored search knows them by little more than their order."""
    for slot in layout.slots:
        if _has_nameless_labels(labels_of(slot.variable)):
            warnings.warn(
                f"some labels of {slot.name} print alike, so another process cannot always tell them apart. "
                "Keep them in a dict of names, and search the names: Categorical(list(names))",
                stacklevel=2,
            )


def _settings_of(slot: Slot) -> dict[str, Any]:
    """Return the kind and the settings of a variable, as JSON values."""
    variable: Any = slot.variable
    settings: dict[str, Any] = {"kind": type(variable).__name__}
    if isinstance(variable, Categorical) and variable.choices is not None:
        settings["labels"] = stored_labels(variable.choices)
        if _has_nameless_labels(variable.choices):
            settings["digests"] = [_digest_of(label) for label in variable.choices]
    elif isinstance(variable, Permutation):
        settings["sizes"] = variable.size
    elif isinstance(variable, Categorical):
        settings["sizes"] = _as_json(variable.count)
    elif isinstance(variable, Ordinal):
        settings["values"] = variable.values.tolist()
    else:
        settings["low"] = _as_json(variable.low)
        settings["high"] = _as_json(variable.high)
        if variable.step is not None:
            settings["step"] = _as_json(variable.step)
        if variable.log:
            settings["log"] = True
    if isinstance(variable, Simplex) and variable.parts:
        settings["parts"] = stored_labels(variable.parts)
    if variable.shape:
        settings["shape"] = list(variable.shape)
    return settings


def _condition_of(slot: Slot, layout: Layout, names: list[str]) -> dict[str, Any]:
    """Return the setting "when" of a variable within a Choice: the branch that each selector must have."""
    branches = {}
    for index, category in slot.route:
        selector: Any = layout.slots[index].variable
        branches[names[index]] = selector.choices[category]
    return {"when": branches} if branches else {}


def _as_json(array: np.ndarray) -> Any:
    """Return an array as one number if all of its elements are equal, and otherwise as nested lists."""
    return array.flat[0].item() if is_uniform(array) else array.tolist()


def _is_literal(label: Any) -> bool:
    """Return whether Python reads a label's `repr` back as an equal value."""
    if type(label) not in (tuple, list, dict, bytes, complex):
        return False
    try:
        return bool(ast.literal_eval(repr(label)) == label)
    except (ValueError, SyntaxError):
        return False


def _text_of(label: Any) -> str:
    """Return a label's `repr` without what differs between processes: addresses, and the order of a set."""
    if isinstance(label, set | frozenset):
        return "{" + ", ".join(sorted(map(_text_of, label))) + "}"
    return without_addresses(repr(label))


def _has_nameless_labels(labels: Sequence[Any]) -> bool:
    return len(set(map(_text_of, labels))) < len(labels)


def _digest_of(label: Any) -> str:
    return hashlib.sha256(repr(_inside_of(label, _DIGEST_DEPTH)).encode()).hexdigest()[:16]


def _inside_of(value: Any, depth: int) -> Any:
    """Return what a `repr` may hide: a function's code, an array's numbers, or an object's attributes."""
    if depth == 0 or isinstance(value, type | types.ModuleType):
        return _text_of(value)
    if isinstance(value, np.ndarray | jax.Array):
        return hashlib.sha256(repr(value.tolist()).encode()).hexdigest()
    parts = [_inside_of(part, depth - 1) for part in _parts_of(value)]
    return _text_of(type(value)), parts or _text_of(value)


def _parts_of(value: Any) -> list[Any]:
    """Return the objects one level inside a value, such as a function's code, defaults and closure."""
    if isinstance(value, types.FunctionType):
        captured = [_content_of(cell) for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *captured]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Mapping):
        return [*value.keys(), *value.values()]
    if isinstance(value, list | tuple):
        return list(value)
    slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
    return [*getattr(value, "__dict__", {}).values(), *slots]


def _content_of(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the function uses a name that is not yet assigned
        return None


def _is_reordered(stored: list[str], current: list[str]) -> bool:
    """Return whether a label has moved, given the stored and the current digests of a variable's labels.

    A digest that has merely changed does not count: the label may be edited, or compiled by a later Python.
    """
    return any(old != new and old in current for old, new in zip(stored, current, strict=False))


def _settings_as_text(variable: dict[str, Any], names: Sequence[str] = _SETTINGS) -> list[str]:
    """Return "name=value" for each of these settings that a described variable has."""
    shown = variable | {"labels": readable(variable["labels"])} if "labels" in variable else variable
    return [f"{name}={shown[name]!r}" for name in names if name in shown]


def _shown_in_contrast(variable: dict[str, Any], other: dict[str, Any]) -> str:
    """Return a variable as text, such as "Real(high=2.0)", with only the settings that differ in `other`."""
    differing = [name for name in _SETTINGS if repr(variable.get(name)) != repr(other.get(name))]
    text = ", ".join(_settings_as_text(variable, differing))
    if len(text) > _LONGEST_SETTINGS:
        text = text[:_LONGEST_SETTINGS] + "..."
    kind = variable["kind"].replace("Selector", "Choice")
    return f"{kind}({text})"
