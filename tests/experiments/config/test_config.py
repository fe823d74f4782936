import codecs
import unicodedata

import jax
import numpy as np
import pytest

import evojit
from evojit.experiments.config.experiment import read_config
from evojit.experiments.config.reading import MAX_CONFIG_BYTES, bundled_configs
from evojit.experiments.execution import assembly
from evojit.experiments.text import ExperimentError, table

CLEAN = """\
runs = 4
max_evaluations = 100000

[[problems]]
name = "sphere_com"
n_continuous = 2

[[strategies]]
name = "catcma"
label = "größer als"
margin = "large"
enhancements = false
"""


def config(top="max_evaluations = 100", problem='name = "sphere_com"', strategy='name = "catcma"'):
    return f"{top}\n[[problems]]\n{problem}\n[[strategies]]\n{strategy}\n"


AS_SAVED_OR_TYPED = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "accents apart, as on macOS": unicodedata.normalize("NFD", CLEAN),
    "no-break spaces in a label": CLEAN.replace("größer als", "größer\u00a0als"),
    "1e5": CLEAN.replace("100000", "1e5").replace("= 2", "= 2.0"),
    "quoted values": CLEAN.replace("100000", '"1e5"').replace("false", '"False"'),
    "letter case": CLEAN.replace("catcma", "CatCMA").replace("large", "Large").replace("runs", "Runs"),
    "hyphens": CLEAN.replace("sphere_com", " Sphere-COM ").replace("max_eval", "max-eval"),
    "single tables": CLEAN.replace("[[", "[").replace("]]", "]"),
}


@pytest.mark.parametrize("variant", AS_SAVED_OR_TYPED)
def test_a_config_as_people_save_or_type_it_is_the_clean_one(write_config, variant):
    (clean,) = read_config(write_config(CLEAN)).cells
    assert (clean.max_evaluations, clean.strategy_label) == (100_000, "größer als")
    assert clean.strategy_options == {"margin": "large", "enhancements": False}
    assert repr(read_config(write_config(AS_SAVED_OR_TYPED[variant])).cells) == repr([clean])


LONG_LIST = str(list(range(1, 201)))
FAULTS = [
    (config(top="max_evaluatoins = 100"), ["'max_evaluatoins'", "nearest is 'max_evaluations'"]),
    (config(top="budget = 100"), ["nearest is 'max_evaluations'", "'budget'"]),
    (config(problem='name = "shpere_com"'), ["[[problems]] number 1: name", "nearest is 'sphere_com'"]),
    (config(strategy='name = "catcmaw"'), ["name", "'catcmaw'", "nearest is 'catcmawm'"]),
    (config(strategy='nmae = "catcma"'), ["'nmae'", "'name'"]),
    (config(strategy='name = "catcma"\nmargn = 0.1'), ["'margn'", "nearest is 'margin'"]),
    (config(strategy='name = "catcma"\nmargin = "larg"'), ["margin", "large"]),
    (config(strategy='name = "catcma"\nenhancements = "no"'), ["enhancements", "true or false"]),
    (config(strategy='name = "catcma"\npopulation_size = 2.5'), ["population_size", "whole"]),
    (config(strategy='name = "catcma"\nprecision = "float64"'), ["'precision'", "above the first table"]),
    (config(strategy='name = ["catcma", "CatCMA"]'), ["'catcma' is there already"]),
    (config(strategy='name = "auto"\nmodels = "no"'), ["models", "true, false"]),
    (config(strategy='name = "catcma"\npopulation_size = true'), ["population_size", "whole number of"]),
    (config(strategy='name = "tpe"'), ["tpe needs a box", "bound"]),
    (config(strategy='name = "tpe"\nbound = 3\nmax_evaluations = 1e6'), ["limit for tpe"]),
    (config(strategy='name = "tpe"\nbound = 3\nrestarts = true'), ["tpe takes no restarts"]),
    (config(problem='name = "sphere_int_com"'), ["catcma on sphere_int_com", "catcmawm"]),
    (config(problem='name = "sphere_com"\nn_continous = 3'), ["nearest is 'n_continuous'"]),
    (config(problem='name = "sphere_com"\nn_continuous = 1e9'), ["n_continuous", "1,000,000"]),
    (config(problem='name = "sphere_com"\nn_continuous = 1e5'), ["diagonal"]),
    (config(problem='name = "sphere_com"\nn_continuous = []'), ["n_continuous", "empty"]),
    (config(problem='name = "sphere_com"\nbound = 1\nmean = {low = 0, high = 2}'), ["mean", "must lie in"]),
    (config(problem=f'name = "f_ii"\nalpha = {LONG_LIST}\nn_continuous = {LONG_LIST}'), ["10,000 cells"]),
    (
        config(problem='name = "f_ii"\nalpha = [1, 2]\ntanh = true\ntogether = ["alpha", "tanh"]'),
        ["together", "alpha has 2, tanh has 1"],
    ),
    (config(top=""), ["no budget"]),
    (config(top="max_evaluations = 3"), ["below one population"]),
    (config(top="max_evaluations = 99\nevaluations_per_variable = 9"), ["not both"]),
    (config(top="max_evaluations = 99\nMax_Evaluations = 99"), ["twice"]),
    (config(top="max_evaluations = 100.5"), ["max_evaluations", "whole number", "100.5"]),
    (config(top="runs = true"), ["runs", "whole number"]),
    (config(top="runs = 1e12"), ["runs", "10,000,000"]),
    (config(top="runs = 1e7\nhistory = 1e4\nmax_evaluations = 1e6"), ["memory", "lower runs"]),
    (config(problem='name = "sphere_com"\nn_continuous = 1000\nruns = 1e5'), ["100,000 runs", "memory"]),
    (config(top="target = nan"), ["target", "finite"]),
    (config(top="sigma = 0"), ["sigma", "positive"]),
    (config(top="mean = [1, 3]"), ["mean", "low ="]),
    (config(top='precision = "flaot64"'), ["precision", "nearest is 'float64'"]),
    (config(top="max_evaluations = 10,000"), ["line 1", "10_000"]),
    (config(strategy="name = catcma"), ["line 5", "quotes"]),
    (config(strategy="name = \u201ccatcma\u201d"), ["straight quotes"]),
    (f"```toml\n{CLEAN}```", ["line 1", "code fence"]),
    (CLEAN.encode("cp1252"), ["line 10", "UTF-8"]),
    ("", ["no problem is given"]),
    ("a = " + "[" * 100_000, ["nested"]),
    ("#" * (MAX_CONFIG_BYTES + 1), ["larger than the limit"]),
]


@pytest.mark.parametrize(("content", "words"), FAULTS, ids=[words[-1] for _, words in FAULTS])
def test_a_fault_is_named_with_its_file_before_any_work(evojit_command, write_config, content, words):
    path = write_config(content)
    done = evojit_command("run", path, "--out", "out")
    assert done.status == 2
    assert done.err.count("\n") == 1
    for word in [str(path), *words]:
        assert word in done.err
    assert not (path.parent / "out").exists()


def test_a_fault_in_the_last_cell_is_found_too(write_config):
    text = config(strategy='name = "catcma"\n[[strategies]]\nname = "catcmawm"\npopulation_size = [8, 500]')
    with pytest.raises(ExperimentError, match=r"number 2 \(catcmawm population_size=500 on sphere_com\)"):
        read_config(write_config(text))


def test_lists_multiply_unless_they_go_together(write_config):
    problem = """
    name = "f_ii"
    label = "size {n_continuous}"
    n_continuous = [2, 3]
    n_categorical = [4, 5]
    alpha = [1, 0.5]
    together = ["n_continuous", "n_categorical"]
    """
    cells = read_config(write_config(config(problem=problem, strategy='name = ["catcma", "icatcma"]'))).cells
    assert [(*cell.problem_options.values(), cell.strategy) for cell in cells] == [
        (*sizes, alpha, strategy)
        for sizes in [(2, 4), (3, 5)]
        for alpha in (1, 0.5)
        for strategy in ("catcma", "icatcma")
    ]
    assert cells[-1].problem_label == "size 3 n_categorical=5 alpha=0.5"


def test_a_strategy_overrides_a_problem_which_overrides_the_top_level(write_config):
    text = """
    runs = 7
    max_evaluations = 999
    problems = ["sphere_com", { name = "cat-1", evaluations_per_variable = 250, runs = 5 }]
    strategies = ["catcmawm", { name = "tpe", bound = 3, max_evaluations = 50, runs = 2 }]
    """
    cells = read_config(write_config(text)).cells
    assert [(cell.runs, cell.max_evaluations) for cell in cells] == [(7, 999), (2, 50), (5, 250 * 8), (2, 50)]


def test_the_start_is_as_the_papers_set_it(write_config):
    top = 'max_evaluations = 100\nsigma = "1 / (l + m)"\nmean = { low = 1, high = 3 }'
    strategy = 'name = "icatcma"\nhyper_representation = [true, false]'
    with_map, without = read_config(write_config(config(top, 'name = "f_ii"', strategy))).cells
    assert assembly.start_of(with_map)["sigma"] == 1 / (5 * (5 + 1) + 5)
    assert assembly.start_of(without)["sigma"] == 1 / (5 + 5)
    means = jax.vmap(assembly.start_of(without)["mean"])(jax.random.split(jax.random.key(0), 400))
    assert list(means) == ["x"]
    np.testing.assert_allclose(np.quantile(means["x"], [0, 0.25, 0.5, 1]), [1, 1.5, 2, 3], atol=0.08)


def test_the_options_of_auto_and_of_the_learning_rates_reach_the_strategy(write_config):
    strategy = """
    name = "auto"
    population_size = 6
    models = [true, "False"]
    [[strategies]]
    name = ["catcma", "catcmawm"]
    adapt_learning_rates = true
    """
    strategies = list(map(assembly.strategy_of, read_config(write_config(config(strategy=strategy))).cells))
    assert [(own.kernel.engine.split("(")[0], own.population_size) for own in strategies[:2]] == [
        ("portfolio", 6),
        ("explorer", 6),
    ]
    assert ["fixed_learning_rates" in own.kernel.name for own in strategies[2:]] == [True, True]


def test_restarts_wrap_the_strategy(write_config):
    (cell,) = read_config(write_config(config(strategy='name = "catcma"\nrestarts = true'))).cells
    wrapped = evojit.with_restarts(evojit.catcma(evojit.problems.get("sphere_com").space))
    assert assembly.strategy_of(cell).kernel.name == wrapped.kernel.name
    assert cell.strategy_label == "catcma with restarts"


CELLS = {
    "catcma-functions": 3 * 3 * 3,
    "catcma-margins": 4 * 3 * 3,
    "catcmawm-ablations": 2 * 3 * 4,
    "catcmawm-functions": 4 * 3 * 2,
    "catmads-profiles": 32 * 3,
    "catmads-xi": 32 * 4,
    "fronts": 3 * 2,
    "icatcma-f-ii": 5 * 6,
    "icatcma-f-ii-tanh": 5 * 2,
    "icatcma-f-iii": 6 * 6,
    "icatcma-freeze": 5,
    "icatcma-stopping": 2 * 4,
    "quickstart": 1,
}


@pytest.mark.parametrize("name", bundled_configs())
def test_every_bundled_config_is_valid_and_the_papers_have_all_their_cells(name):
    cells = read_config(bundled_configs()[name]).cells
    assert len(cells) == CELLS[name] if name in CELLS else cells


def test_a_config_is_found_by_its_bundled_name_but_a_file_comes_first(evojit_command, write_config):
    assert "1,024" in evojit_command("run", "QuickStart", "--check").out
    assert "nearest is 'quickstart'" in evojit_command("run", "quikstart").err
    assert "no such file" in evojit_command("run", "elsewhere/quickstart.toml").err
    write_config(CLEAN, "quickstart.toml")
    assert "größer" in evojit_command("run", "quickstart", "--check").out


def test_only_chooses_by_label_pattern_or_name(evojit_command):
    def labels(*words):
        flags = [part for word in words for part in ("--only", word)]
        lines = evojit_command("run", "icatcma-freeze", "--check", *flags).out.splitlines()[2:]
        return [line.split("A = ")[1].split()[0] for line in lines]

    assert labels("A = 1", "a = 20") == ["1", "20"]
    assert labels("A = 1*") == ["1", "10"]
    assert labels("ICatCMA") == ["1", "2", "5", "10", "20"]
    assert "nearest is 'A = 5'" in evojit_command("run", "icatcma-freeze", "--only", "A=5").err


def test_list_shows_strategies_problems_and_configs(evojit_command):
    lines = {line.split()[0]: line for line in evojit_command("list").out.splitlines() if line}
    assert {"catcma", "tpe", *evojit.problems.names(), *CELLS} <= set(lines)
    assert "warm_start=true" in lines["icatcma"]
    assert "1,024 seeds" in lines["quickstart"]


def test_columns_line_up_under_wide_letters():
    assert table(["name", "n"], [["球面関数", "1"], ["x\u0302", "22"]], n_names=1).splitlines() == [
        "name       n",
        "--------  --",
        "球面関数   1",
        "x\u0302         22",
    ]
