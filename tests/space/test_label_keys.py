"""When two labels are the same, and the fingerprints that checkpoints hold of them."""

import dataclasses
import fractions
import pickle
import types

import numpy as np
import pytest

from evojit import Categorical
from evojit.space import Layout

# The released fingerprint holds NumPy's own text for an array, which has a long array's shape from NumPy 2.2.
WITH_A_LONG_ARRAY = "7ae27991e89b28ac" if "shape=" in repr(np.zeros(2000)) else "6fcad9975e10c21f"


@dataclasses.dataclass
class Config:
    name: str
    hidden: object = dataclasses.field(repr=False, compare=False, default=None)


class Model:
    """Equal only to itself, and it prints nothing of what it holds."""

    def __init__(self, depth):
        self.depth = depth
        self.owner = self

    def __repr__(self):
        return "Model()"


def long_array(middle):
    array = np.zeros(2000)
    array[1000] = middle
    return array


def shrunk_set():
    """It keeps the table of a larger set, so its copy prints in another order."""
    numbers = set(range(100))
    for number in set(range(100)) - {1, 8, 64}:
        numbers.remove(number)
    return numbers


@pytest.mark.parametrize(
    "make",
    [
        lambda n: Config("a", n),
        lambda n: Config("a", long_array(n)),
        lambda n: {"weights": long_array(n), "missing": float("nan")},
        lambda n: (1, [np.array([1 + n * 1e-12])]),
        lambda n: [Model(n)],
        lambda n: np.array([Model(n)]),
        lambda n: types.SimpleNamespace(weights=long_array(n)),
    ],
)
def test_labels_that_print_alike_are_told_apart_by_what_they_hold(make):
    assert repr(make(1)) == repr(make(2))
    variable = Categorical([make(1), make(2)])
    assert [variable.index_of(make(n)) for n in (2, 1, 3)] == [1, 0, None]
    assert variable == Categorical([make(1), make(2)]) == pickle.loads(pickle.dumps(variable))
    assert variable != Categorical([make(2), make(1)])
    with pytest.raises(ValueError, match="duplicate label"):
        Categorical([make(1), make(1)])


@pytest.mark.parametrize(
    ("labels", "released"),
    [
        (["a", 1, 1.0, True, None, (1, "b"), b"c", fractions.Fraction(1, 2)], "7c7b3fad187f3d32"),
        ([[1, 2], {"k": (1, [2])}, {3, 4}, frozenset("ab"), ([],)], "aff75391bb563b9a"),
        ([np.arange(3), {"w": np.zeros(2000)}, Config("a")], WITH_A_LONG_ARRAY),
        ([lambda: 0, lambda: 1, len, object()], "bafe8f37f4f8c3be"),
        ([[shrunk_set()], None], "62f5b11876b7513d"),
    ],
)
def test_the_fingerprint_is_the_released_one(labels, released):
    variable = Categorical(labels)
    assert Layout({"c": variable}).fingerprint() == released
    assert [variable.index_of(label) for label in labels] == list(range(len(labels)))
