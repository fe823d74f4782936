"""`minimize` and `Optimizer` keep to the one list of arguments."""

import inspect
import re

import pytest

import evojit
from evojit.running.arguments import Arguments


def parameters_of(function):
    return inspect.signature(function).parameters


def test_the_list_has_the_arguments_of_both_and_no_other():
    public = {*parameters_of(evojit.minimize), *parameters_of(evojit.Optimizer)}
    assert public == set(Arguments._fields)


@pytest.mark.parametrize("function", [evojit.minimize, evojit.Optimizer])
def test_the_defaults_are_those_of_the_list(function):
    defaults = {name: p.default for name, p in parameters_of(function).items() if p.default is not p.empty}
    if function is evojit.Optimizer:
        assert defaults.pop("record") is True  # which is what None means for a Python objective
    assert defaults == {name: Arguments._field_defaults[name] for name in defaults}


def test_minimize_documents_its_arguments_in_the_order_of_its_signature():
    entries = re.findall(r"(?m)^    (\w+(?:, \w+)*): ", inspect.getdoc(evojit.minimize))
    assert ", ".join(entries).split(", ") == list(parameters_of(evojit.minimize))
