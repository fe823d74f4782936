"""A space in JSON values, so that stored trials can be read without it, and a change to it can be named.

A variable is named by its path, joined with dots, as in "model.depth". A label is stored in one of three
forms:

- a string, a number, a boolean or None stands for itself;
- any other literal, such as a tuple of widths, is `{"literal": "(64, 64)"}`;
- everything else, such as a function, is `{"object": "<function relu>"}`, which reads back as that text.

The dict of a Simplex with labels is such a literal.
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

_BARE_NAME = "params"  # of a space that is a single variable
_SETTINGS = ("low", "high", "step", "log", "values", "sizes", "labels", "parts", "shape", "when")
_DEEPEST_LOOK = 6  # levels of attributes and items, by which two objects that print alike are told apart
_LONGEST_SETTING = 200  # characters, in a message


def variable_names(layout: Layout) -> list[str]:
    """The name of each variable in a table of trials. No two are the same."""
    names: dict[str, None] = {}
    for path, _ in jax.tree.leaves_with_path(layout.space):
        dotted = jax.tree_util.keystr(path, simple=True, separator=".")
        names[free_name(dotted or _BARE_NAME, names)] = None
    return list(names)


def free_name(name: str, taken: Container[str]) -> str:
    """The name itself or, if another column has it, the name with "params." before it."""
    while name in taken:
        name = f"params.{name}"
    return name


def describe(layout: Layout) -> Description:
    """The name, the kind and the settings of each variable."""
    names = variable_names(layout)
    return [
        {"name": name, **_settings_of(slot), **_condition_of(slot, layout, names)}
        for name, slot in zip(names, layout.slots, strict=True)
    ]


def stored_labels(labels: Sequence[Any]) -> list[Any]:
    """The JSON form of each label. Objects that print alike are numbered, as in "<function <lambda>> #2"."""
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
    """A stored value of a variable as a user sees it. An array variable's value is a nested list."""
    if isinstance(stored, list):
        return [readable(element) for element in stored]
    if not isinstance(stored, dict):
        return stored
    return ast.literal_eval(stored["literal"]) if "literal" in stored else stored["object"]


def stored_shares(shares: Sequence[float], parts: list[Any]) -> dict[str, str]:
    """The stored value of a Simplex with labels, given the stored forms of those."""
    return {"literal": repr(dict(zip(readable(parts), shares, strict=True)))}


def shares_in(stored: dict[str, str]) -> list[float]:
    """The inverse of `stored_shares`."""
    return list(readable(stored).values())


def difference(stored: Description, own: Description) -> str | None:
    """A sentence on the first variable that differs between a stored space and ours; None if none does."""
    stored_by_name = {variable["name"]: variable for variable in stored}
    own_by_name = {variable["name"]: variable for variable in own}
    for name in own_by_name:
        if name not in stored_by_name:
            return f"it has no variable {name!r}"
    for name, variable in stored_by_name.items():
        if name not in own_by_name:
            return f"it has the variable {name!r}, which is not in this space"
        here = own_by_name[name]
        if _spelled(variable) != _spelled(here):
            return (
                f"its variable {name!r} is {_brief(variable, here)}, but here it is {_brief(here, variable)}"
            )
        if _is_reordered(variable.get("digests", []), here.get("digests", [])):
            return f"the labels of its variable {name!r} are in another order"
    return None


def confusable_variable(stored: Description, own: Description) -> str | None:
    """The name of a variable in which the text of a stored label may now stand for another label.

    Labels that print alike are numbered in their order, so one that is moved can take another's text.
    """
    own_by_name = {variable["name"]: variable for variable in own}
    for variable in stored:
        before = _digests_by_text(variable)
        now = _digests_by_text(own_by_name.get(variable["name"], {}))
        if any(before[text] != now[text] for text in before.keys() & now.keys()):
            return variable["name"]
    return None


def _digests_by_text(variable: dict[str, Any]) -> dict[str, str | None]:
    """Of the labels that are objects. Only those of a variable with nameless labels have a digest."""
    labels = variable.get("labels", [])
    pairs = zip(labels, variable.get("digests", [None] * len(labels)), strict=True)
    return {
        label["object"]: digest for label, digest in pairs if isinstance(label, dict) and "object" in label
    }


def warn_of_nameless_labels(layout: Layout) -> None:
    """Warn of labels that print alike, which a stored search knows by little more than their order."""
    for slot in layout.slots:
        if _has_nameless_labels(labels_of(slot.variable)):
            warnings.warn(
                f"some labels of {slot.name} print alike, so another process cannot always tell them apart. "
                "Keep them in a dict of names, and search the names: Categorical(list(names))",
                stacklevel=2,
            )


def _settings_of(slot: Slot) -> dict[str, Any]:
    variable: Any = slot.variable
    settings: dict[str, Any] = {"kind": type(variable).__name__}
    if isinstance(variable, Categorical) and variable.choices is not None:
        settings["labels"] = stored_labels(variable.choices)
        if _has_nameless_labels(variable.choices):
            settings["digests"] = [_digest_of(label) for label in variable.choices]
    elif isinstance(variable, Permutation):
        settings["sizes"] = variable.size
    elif isinstance(variable, Categorical):
        settings["sizes"] = _numbers(variable.count)
    elif isinstance(variable, Ordinal):
        settings["values"] = variable.values.tolist()
    else:
        settings["low"] = _numbers(variable.low)
        settings["high"] = _numbers(variable.high)
        if variable.step is not None:
            settings["step"] = _numbers(variable.step)
        if variable.log:
            settings["log"] = True
    if isinstance(variable, Simplex) and variable.parts:
        settings["parts"] = stored_labels(variable.parts)
    if variable.shape:
        settings["shape"] = list(variable.shape)
    return settings


def _condition_of(slot: Slot, layout: Layout, names: list[str]) -> dict[str, Any]:
    """For a variable within a Choice: the branch that each selector above it must have."""
    branches = {}
    for place, branch in slot.route:
        selector: Any = layout.slots[place].variable
        branches[names[place]] = selector.choices[branch]
    return {"when": branches} if branches else {}


def _numbers(array: np.ndarray) -> Any:
    return array.flat[0].item() if is_uniform(array) else array.tolist()


def _is_literal(label: Any) -> bool:
    """Whether Python reads a label's `repr` back as an equal value."""
    if type(label) not in (tuple, list, dict, bytes, complex):
        return False
    try:
        return bool(ast.literal_eval(repr(label)) == label)
    except (ValueError, SyntaxError):
        return False


def _text_of(label: Any) -> str:
    """Its `repr`, less what differs between processes: an address, or the order of a set."""
    if isinstance(label, set | frozenset):
        return "{" + ", ".join(sorted(map(_text_of, label))) + "}"
    return without_addresses(repr(label))


def _has_nameless_labels(labels: Sequence[Any]) -> bool:
    return len(set(map(_text_of, labels))) < len(labels)


def _digest_of(label: Any) -> str:
    return hashlib.sha256(repr(_inside_of(label, _DEEPEST_LOOK)).encode()).hexdigest()[:16]


def _inside_of(value: Any, depth: int) -> Any:
    """What a `repr` may hide: a function's code, an array's numbers, an object's attributes."""
    if depth == 0 or isinstance(value, type | types.ModuleType):
        return _text_of(value)
    if isinstance(value, np.ndarray | jax.Array):
        return hashlib.sha256(repr(value.tolist()).encode()).hexdigest()
    parts = [_inside_of(part, depth - 1) for part in _parts_of(value)]
    return _text_of(type(value)), parts or _text_of(value)


def _parts_of(value: Any) -> list[Any]:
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


def _is_reordered(stored: list[str], own: list[str]) -> bool:
    """Whether a label has moved. One that merely differs may be edited, or compiled by a later Python."""
    return any(old != new and old in own for old, new in zip(stored, own, strict=False))


def _spelled(variable: dict[str, Any], settings: Sequence[str] = _SETTINGS) -> list[str]:
    shown = variable | {"labels": readable(variable["labels"])} if "labels" in variable else variable
    return [variable["kind"], *(f"{name}={shown[name]!r}" for name in settings if name in shown)]


def _brief(variable: dict[str, Any], other: dict[str, Any]) -> str:
    """A variable with the settings in which it differs from another."""
    differing = [name for name in _SETTINGS if repr(variable.get(name)) != repr(other.get(name))]
    kind, *settings = _spelled(variable, differing)
    text = ", ".join(settings)
    if len(text) > _LONGEST_SETTING:
        text = text[:_LONGEST_SETTING] + "..."
    return f"{kind.replace('Selector', 'Choice')}({text})"
