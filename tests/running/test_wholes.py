"""Searches over a Simplex and a Permutation, and the tables that they leave."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import evojit
from evojit.experiments.cli import main
from evojit.integrations.optuna import to_study

METALS, STEPS = ["iron", "=nickel", 3], ["wash", "dry", "coat", "1"]
SPACE = {
    "kind": evojit.Choice({"alloy": {"mix": evojit.Simplex(METALS)}, "pure": {}}),
    "order": evojit.Permutation(STEPS),
}
MIX, ORDER = "kind.alloy.mix", ["coat", "wash", "1", "dry"]


def objective(p):
    mix = p["kind"]["alloy"]["mix"] if p["kind"]["choice"] == "alloy" else dict.fromkeys(METALS, 1.0)
    misplaced = sum(abs(p["order"].index(step) - place) for place, step in enumerate(ORDER))
    return (mix["iron"] - 0.7) ** 2 + mix["=nickel"] + 0.1 * misplaced


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    return evojit.minimize(objective, SPACE, max_evaluations=120, jit=False, checkpoint=folder), folder


def test_they_are_searched_within_a_choice_and_shown_as_themselves(searched):
    result, folder = searched
    assert result.best["order"] == ORDER
    assert result.best["kind"]["alloy"]["mix"] == pytest.approx({"iron": 0.7, "=nickel": 0, 3: 0.3}, abs=1e-2)
    assert "'=nickel': 0," in repr(result)

    trials, stored = result.trials(), evojit.read_trials(folder)
    assert all(sorted(order) == sorted(STEPS) for order in trials["order"])
    assert all(mix is None or sum(mix.values()) == pytest.approx(1) for mix in trials[MIX])
    assert (stored[MIX], stored["order"]) == (trials[MIX], trials["order"])
    assert len(set(map(repr, zip(trials[MIX], trials["order"], strict=True)))) == 120


@pytest.mark.parametrize("source", ["result", "folder", "frame", "our csv", "pandas csv"])
def test_every_kind_of_table_gives_them_back(searched, source, tmp_path):
    result, folder = searched
    main(["status", str(folder), "--csv", str(tmp_path / "ours.csv")])
    frame = pd.DataFrame(result.trials())
    frame.to_csv(tmp_path / "theirs.csv")
    sources = {"result": result, "folder": folder, "frame": frame}
    sources |= {"our csv": tmp_path / "ours.csv", "pandas csv": tmp_path / "theirs.csv"}
    assert evojit.Optimizer(SPACE, 5, warm_start=sources[source]).result().trials() == result.trials()


def test_a_table_may_have_a_column_for_each_share_and_lack_a_new_part():
    table = {
        "kind.choice": ["alloy"] * 3,
        f"{MIX}.iron": [0.25, 0.5, 1.0],
        f"{MIX}.3": [0.75, 0.25, None],
        "order": [ORDER, ORDER, ["wash"] * 4],
        "value": [1.0, 0.0, 0.0],
    }
    with pytest.warns(UserWarning, match="2 of the 3 trials of warm_start lie outside"):
        trials = evojit.Optimizer(SPACE, 5, warm_start=table).result().trials()
    assert trials[MIX] == [{"iron": 0.25, "=nickel": 0.0, 3: 0.75}]


def test_plots_and_optuna_get_the_shares_and_the_positions(searched):
    result, _ = searched
    trials = result.trials()
    share, position = evojit.plots.slices(result, [f"{MIX}[iron]", "order[dry]"])
    assert position.get_xlabel() == "order[dry] position"
    assert position.collections[-1].get_offsets()[:, 0].tolist() == [o.index("dry") for o in trials["order"]]
    np.testing.assert_allclose(
        share.collections[-1].get_offsets()[:, 0], [m["iron"] for m in trials[MIX] if m], atol=1e-6
    )
    evojit.plots.axes.pyplot().close(share.figure)

    best = to_study(result).best_params
    assert best[f"{MIX}[=nickel]"] == 0 and [best[f"order[{place}]"] for place in range(4)] == ORDER


@pytest.mark.parametrize(("strategy", "budget"), [("auto", 150), ("catcma", 2000)])
def test_a_mixture_reaches_shares_of_exactly_0(strategy, budget):
    beyond = np.array([0.6, -0.1, 0.35, -0.2, 0.25], np.float32)
    projection = np.where(beyond > 0, beyond - 0.2 / 3, 0)
    space = evojit.Simplex(5)
    result = evojit.minimize(
        lambda s: jnp.sum((s - beyond) ** 2), space, max_evaluations=budget, num_runs=4, strategy=strategy
    )
    assert (result.best_params[:, [1, 3]] == 0).all()
    assert (result.best_value - np.sum((projection - beyond) ** 2) < 1e-5).all()


def test_the_shortest_path_through_8_towns_is_found_and_no_order_is_evaluated_twice():
    towns = np.random.default_rng(0).random((8, 8, 2))
    distances = np.linalg.norm(towns[:, :, None] - towns[:, None], axis=3)
    orders = np.array(list(itertools.permutations(range(8))))
    shortest = distances[:, orders[:, :-1], orders[:, 1:]].sum(axis=2).min(axis=1)

    def length(order, table):
        return table[order[:-1], order[1:]].sum()

    space = evojit.Permutation(8)
    result = evojit.minimize(length, space, max_evaluations=500, num_runs=8, per_run=distances, record=True)
    assert np.mean(result.best_value < shortest + 1e-5) >= 0.75
    assert all(len(set(map(tuple, result[run].trials()["params"]))) == 500 for run in range(8))
