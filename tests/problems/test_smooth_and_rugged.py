"""The smooth and the rugged problems, against published optima and facts that follow from their formulas."""

import itertools
import pickle

import jax
import numpy as np
import pytest

from evojit import problems
from evojit.problems import rugged, smooth
from evojit.problems.hartmann import hartmann6
from evojit.problems.rugged import synthetic

ENTRIES = {**smooth.ENTRIES, **rugged.ENTRIES}
PUBLISHED_DESIGNS = {
    "speed_reducer": ({"z": [17], "x": [3.5, 0.7, 7.3, 7.71532, 3.350215, 5.286654]}, 2994.471),
    "coil_spring": ({"z": [9, 35], "x": [1.223041]}, 2.65856),
    "gear_train": ({"z": [16, 19, 43, 49]}, 2.700857e-12),
    "truss10": ({"z": [41, 0, 38, 31, 0, 0, 27, 38, 37, 0]}, 5490.74),
}
HEADER = "Base_SMILES,Ligand_SMILES,Solvent_SMILES,Concentration,Temp_C,yield"


def random_points(entry, count):
    random = np.random.default_rng(0)
    points = {}
    if entry.reals:
        points["x"] = random.uniform(*np.transpose(entry.reals), (count, len(entry.reals)))
    if entry.integers:
        low, high = np.transpose(entry.integers)
        points["z"] = random.integers(low, high + 1, (count, len(entry.integers)))
    if entry.categories:
        points["c"] = random.integers(entry.categories, size=(count, len(entry.categories)))
    return points


def evaluate(problem, points):
    """The values and the constraints of a batch of points."""
    found = jax.device_get(jax.jit(jax.vmap(problem.objective))(points))
    return found if problem.n_constraints else (found, np.zeros((len(found), 0)))


@pytest.mark.parametrize("name", PUBLISHED_DESIGNS)
def test_a_published_design_is_feasible_and_has_its_published_value(name, x64):
    design, published = PUBLISHED_DESIGNS[name]
    problem = problems.get(name)
    values, g = evaluate(problem, {kind: np.array([vector]) for kind, vector in design.items()})
    np.testing.assert_allclose([values[0], problem.best_known], published, rtol=1e-5)
    assert (g <= 1e-5).all()


@pytest.mark.parametrize("name", [name for name in ENTRIES if name != "arylation"])
def test_random_points_agree_with_the_typical_and_best_known_values(name):
    entry = ENTRIES[name]
    problem = pickle.loads(pickle.dumps(problems.get(name)))
    values, g = evaluate(problem, random_points(entry, 4000))
    assert g.shape == (4000, problem.n_constraints)

    regrets = entry.regret(values[(g <= 0).all(axis=1) & ~np.isnan(values)])
    assert (regrets >= 0).all()
    if regrets.size >= 100:  # the feasible sets of some problems are too small for a median
        assert np.mean(regrets < 1) == pytest.approx(0.5, abs=2 / np.sqrt(regrets.size))


def test_hartmann_has_its_published_minimum():
    point = np.array([0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573])
    assert jax.jit(hartmann6)(point) == pytest.approx(-3.32237, abs=1e-5)


def test_the_barker_sequence_of_length_13_has_an_energy_of_6():
    bits = np.array([1, 1, 1, 1, 1, 0, 0, 1, 1, 0, 1, 0, 1])
    assert jax.jit(synthetic.labs50)(bits, None, None) == pytest.approx(-(13**2) / 12)


def made_up_rows():
    """A table of arylations whose yields number its rows."""
    conditions = itertools.product("abcd", "abcdefghijkl", "abcd", ["0.057", "0.1", "0.153"], [90, 105, 120])
    return [",".join(map(str, [*condition, number])) for number, condition in enumerate(conditions)]


def test_arylation_looks_its_yields_up_in_the_table(tmp_path):
    path = tmp_path / "yields.csv"
    path.write_text("\n".join([HEADER, *reversed(made_up_rows())]))
    problem = pickle.loads(pickle.dumps(problems.get("arylation", path=path)))
    grid = np.array(list(np.ndindex(4, 12, 4, 3, 3)))
    values, _ = evaluate(problem, {"c": grid[:, :3], "z": grid[:, 3:]})
    assert sorted(-values) == list(range(1728))
    assert problem.best_known == -1727
    np.testing.assert_array_equal(values[0] - values[:9], range(9))  # temperatures are sorted as numbers


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (None, "cannot be read"),
        (["a,b", "1,2"], "no column 'Base_SMILES'"),
        ([HEADER, "a,a,a,0.1,hot,3"], "line 2: Temp_C must be a finite number"),
        ([HEADER, "a,a,a,0.1,90,3"], "must take 4 different values"),
        ([HEADER, *made_up_rows()[1:]], "1,727 rows"),
    ],
)
def test_a_wrong_table_is_refused_with_the_cause(tmp_path, lines, message):
    path = tmp_path / "yields.csv"
    if lines is not None:
        path.write_text("\n".join(lines))
    with pytest.raises(ValueError, match=message):
        problems.get("arylation", path=path)
