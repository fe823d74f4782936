"""Mistakes that a newcomer is likely to make get an error or a warning, or just work."""

import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit.running.allowed import RecordedRule
from evojit.running.objective import checked_outcome
from evojit.space import Layout

SPACE = {"x": evojit.Real(0, 1), "shape": evojit.Categorical(["bowl", "cone"])}
OPTIONS = {"strategy": "catcma", "jit": False}


def simulate(p):
    return (p["x"] - 0.3) ** 2 + (p["shape"] != "bowl")


@pytest.mark.parametrize(
    "rule",
    [
        lambda p: p["shape"] != "bowl",
        lambda p: (p["x"] < 0.5) & (p["shape"] == "bowl"),
        lambda p: (p["x"] < 0.5) | (p["shape"] in ("bowl", "cone")),
    ],
)
def test_a_traced_rule_that_compares_an_index_with_a_label_is_refused(rule):
    with pytest.raises(ValueError, match=r"names the label 'bowl'.*space\['shape'\].*gets the index"):
        evojit.minimize(lambda p: p["x"] + p["shape"], SPACE, max_evaluations=30, allowed=rule)


def test_a_rule_may_look_a_label_up_or_use_a_key_of_the_same_name():
    twins = SPACE | {"other": SPACE["shape"]}
    looks_up = RecordedRule(lambda p: p["shape"] != ["bowl", "cone"].index("bowl"), Layout(twins))
    assert not looks_up([jnp.int32(1), jnp.int32(0), jnp.float32(0.5)])

    choice = evojit.Choice({"line": {"slope": evojit.Real(0, 1)}, "flat": {}})
    uses_key = RecordedRule(lambda p: p["line"]["slope"] < 0.5, Layout(choice))
    assert uses_key([jnp.int32(0), jnp.float32(0.25)])


@pytest.mark.parametrize(("g", "xp"), [([True], np), (np.array([True]), np), ([jnp.array(True)], jnp)])
def test_a_boolean_constraint_gets_a_warning_and_keeps_its_meaning(g, xp):
    with pytest.warns(UserWarning, match="True counts as 1, which is VIOLATED"):
        _, constraints = checked_outcome((0.0, g), 1, xp)
    assert constraints.tolist() == [1.0]


def test_a_traced_integer_as_a_shape_points_to_a_python_objective():
    with pytest.raises(TypeError, match=r"as a shape.*jit=False"):
        evojit.minimize(lambda n: jnp.ones(n).sum(), evojit.Integer(1, 4), max_evaluations=30)


def test_cmaes_is_taken_for_catcmawm():
    with pytest.raises(ValueError, match="did you mean 'catcmawm'"):
        evojit.minimize(simulate, SPACE, max_evaluations=30, strategy="cmaes")


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty home folder, beside an empty working directory."""
    for name in ("home", "work"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    return tmp_path / "home"


def test_a_tilde_is_the_home_folder(home):
    result = evojit.minimize(simulate, SPACE, max_evaluations=8, checkpoint="~/run", **OPTIONS)
    evojit.save("~/result", result)
    assert {path.name for path in home.iterdir()} == {"run", "result"}
    assert evojit.load("~/result", like=result).best == result.best
    assert evojit.read_trials("~/run")["value"] == result.trials()["value"]
    later = evojit.Optimizer(SPACE, 8, strategy="catcma", warm_start="~/run", checkpoint="~/later")
    assert later.result().best == result.best
    assert not list((home.parent / "work").iterdir())


def test_a_search_that_an_earlier_release_kept_under_a_literal_tilde_goes_on(home):
    literal = home.parent / "work" / "~" / "run"
    evojit.minimize(simulate, SPACE, max_evaluations=8, checkpoint=literal, **OPTIONS)
    assert (
        evojit.minimize(pytest.fail, SPACE, max_evaluations=8, checkpoint="~/run", **OPTIONS).evaluations == 8
    )


def test_a_smaller_budget_is_refused_with_a_way_out(tmp_path):
    evojit.Optimizer(SPACE, 3000, strategy="catcma", checkpoint=tmp_path).ask()
    with pytest.raises(ValueError, match=r"A budget can only be raised.*warm_start="):
        evojit.Optimizer(SPACE, 30, strategy="catcma", checkpoint=tmp_path)


def test_the_summary_says_why_a_budget_was_not_spent():
    result = evojit.minimize(lambda c: c, evojit.Categorical(3), max_evaluations=30, **OPTIONS)
    assert "stopped early  exhausted" in str(result)
