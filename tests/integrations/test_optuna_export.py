import math

import jax.numpy as jnp
import pytest

import evojit
from evojit import Categorical, Choice, Integer, Optimizer, Ordinal, Real

optuna = pytest.importorskip("optuna")

from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution  # noqa: E402
from optuna.trial import TrialState  # noqa: E402

from evojit.integrations.optuna import to_study  # noqa: E402
from evojit.integrations.optuna.parameters import parameters_of  # noqa: E402
from evojit.space import Layout  # noqa: E402
from evojit.space.description import describe  # noqa: E402

from .light import random_search  # noqa: E402

SPACE = {
    "rate": Real(1e-4, 1, log=True),
    "value": Integer(0, 9),
    "act": Categorical([None, math.sin, (1, 2)]),
    "model": Choice({"tree": {"depth": Integer(1, 9)}, "net": {"w": Real(-1, 1, shape=2)}}),
}
POINT = {"rate": 0.1, "value": 3, "act": math.sin, "model": {"choice": "tree", "tree": {"depth": 2}}}


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    """Two earlier trials, 30 of which the third raised and the fourth is best but infeasible, one pending."""
    folder = tmp_path_factory.mktemp("search")
    earlier = [
        {"params": POINT, "value": -50.0, "constraints": [0.0]},
        {"params": POINT | {"rate": 0.2}, "value": math.nan, "constraints": [0.0]},
    ]
    options = {"strategy": random_search, "n_constraints": 1, "maximize": True, "checkpoint": folder}

    def objective(params):
        number = len(seen)
        seen.append(params)
        if number == 2:
            raise RuntimeError("diverged")
        if number == 3:
            return evojit.Outcome(100.0, constraints=[math.inf])
        return evojit.Outcome(-abs(math.log(params["rate"])), constraints=[-1.0], info={"f1": number})

    seen = []
    with pytest.warns(RuntimeWarning, match="raised"):
        evojit.minimize(
            objective, SPACE, max_evaluations=30, jit=False, on_error="fail", warm_start=earlier, **options
        )
    optimizer = Optimizer(SPACE, 40, warm_start=earlier, **options)
    optimizer.ask()
    return optimizer.result(), folder


def test_a_result_and_its_folder_give_the_same_trials(search):
    def told(study):
        return [(t.state, t.values, t.params, t.distributions, t.user_attrs) for t in study.trials]

    result, folder = search
    assert told(to_study(result)) == told(to_study(folder))


def test_states_attributes_and_durations(search):
    result, _ = search
    columns = result.trials(details=True)
    trials = to_study(result).trials
    states = [TrialState.COMPLETE] * 32 + [TrialState.RUNNING]
    states[1] = states[4] = TrialState.FAIL
    assert [trial.state for trial in trials] == states
    for name in ("trial", "status", "error", "info.f1"):
        assert [trial.user_attrs.get(name) for trial in trials] == columns[name]
    assert "diverged" in trials[4].user_attrs["error"]
    durations = [trial.duration.total_seconds() for trial in trials[2:-1]]
    assert durations == pytest.approx(columns["seconds"][2:-1], abs=1e-6)


def test_inactive_variables_are_left_out_and_elements_are_parameters(search):
    result, _ = search
    columns = result.trials(details=True)
    trials = to_study(result).trials
    assert set(columns["model.choice"]) == {"tree", "net"}
    for trial, depth, w in zip(trials, columns["model.tree.depth"], columns["model.net.w"], strict=True):
        branch = {"model.tree.depth": depth} if w is None else {f"model.net.w[{i}]": w[i] for i in (0, 1)}
        assert trial.params.keys() - branch.keys() == {"rate", "value", "act", "model.choice"}
        assert branch.items() <= trial.params.items()


def test_the_best_trial_of_a_stored_study_is_the_best_feasible_one(search, tmp_path):
    result, folder = search
    storage = f"sqlite:///{tmp_path / 'studies.db'}"
    to_study(folder, storage=storage, study_name="s")
    study = optuna.load_study(study_name="s", storage=storage)
    assert study.best_value == result.best_value < 100
    assert study.best_params["rate"] == result.best["rate"]
    assert study.trials[0].params["act"] == "<built-in function sin>"
    with pytest.raises(optuna.exceptions.DuplicatedStudyError):
        to_study(folder, storage=storage, study_name="s")


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_importances_and_plots(search):
    pytest.importorskip("sklearn")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    study = to_study(search[0])
    assert "rate" in optuna.importance.get_param_importances(study)
    optuna.visualization.matplotlib.plot_optimization_history(study)
    optuna.visualization.matplotlib.plot_slice(study, ["act", "model.tree.depth"])
    pyplot.close("all")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("variable", "stored", "distribution", "values"),
    [
        (Real(0.1, 1, log=True), [0.5, 0.09999999], FloatDistribution(0.1, 1, log=True), [0.5, 0.1]),
        (Real(0, 0.55, step=0.1), [0.30000001], FloatDistribution(0, 0.5, step=0.1), [0.3]),
        (Real(0, 1, step=1 / 3), [1.0], FloatDistribution(0, 1), [1.0]),
        (Real(), [3.0, -2.0], FloatDistribution(-2, 3), [3.0, -2.0]),
        (Real(1, log=True), [7.0, 2.0], FloatDistribution(1, 7, log=True), [7.0, 2.0]),
        (Integer(1, 11, step=3), [4], IntDistribution(1, 10, step=3), [4]),
        (Integer(1, 99, log=True), [4], IntDistribution(1, 99, log=True), [4]),
        (Integer(2, 8, step=2, log=True), [4], IntDistribution(2, 8, step=2), [4]),
        (Ordinal([0.7, 0.1]), [0.69999999], CategoricalDistribution([0.1, 0.7]), [0.7]),
        (Categorical(3), [2], CategoricalDistribution([0, 1, 2]), [2]),
        (
            Categorical([1, True, 1.0]),
            [1.0, True],
            CategoricalDistribution([1, "True", "1.0"]),
            ["1.0", "True"],
        ),
        (
            Categorical([(1,), "(1,)", math.inf]),
            [{"literal": "(1,)"}, "(1,)", math.inf],
            CategoricalDistribution(["(1,) #2", "(1,)", "inf"]),
            ["(1,) #2", "(1,)", "inf"],
        ),
    ],
    ids=str,
)
def test_a_distribution_is_true_to_its_variable(variable, stored, distribution, values):
    parameters = parameters_of(describe(Layout({"p": variable})), [{"p": value} for value in stored])
    assert parameters == {"p": (distribution, dict(enumerate(values)))}


def test_each_element_has_its_own_bounds():
    space = describe(Layout({"n": Integer(0, [[1, 2]]), "c": Categorical(sizes=[2, 3])}))
    assert parameters_of(space, [{"n": [[0, 2]], "c": [1, 2]}]) == {
        "c[0]": (CategoricalDistribution([0, 1]), {0: 1}),
        "c[1]": (CategoricalDistribution([0, 1, 2]), {0: 2}),
        "n[0,0]": (IntDistribution(0, 1), {0: 0}),
        "n[0,1]": (IntDistribution(0, 2), {0: 2}),
    }


@pytest.mark.filterwarnings("ignore:every evaluation failed")  # the light strategy keeps no best point
def test_a_traced_batch_and_one_of_its_runs(tmp_path):
    options = {"max_evaluations": 16, "num_runs": 2, "strategy": random_search, "checkpoint": tmp_path}
    result = evojit.minimize(jnp.square, Real(-1, 1, step=0.1), record=True, **options)
    columns = result.trials()
    for source in (result, tmp_path):
        trials = to_study(source).trials
        assert [trial.user_attrs["run"] for trial in trials] == columns["run"]
        assert [trial.params["params"] for trial in trials] == columns["params"]
        assert [trial.user_attrs["run"] for trial in to_study(source, run=1).trials] == [1] * 16
    with pytest.raises(ValueError, match="last run is 1"):
        to_study(result, run=2)
    with pytest.raises(ValueError, match="record=True"):
        to_study(result.replace(_record=None))


def test_each_objective_has_its_direction(tmp_path):
    space = {"x": Real(0, 1)}
    optimizer = Optimizer(space, 10, n_objectives=2, maximize=(False, True), checkpoint=tmp_path)
    assert to_study(tmp_path).trials == []
    for x, values in [(0.1, [1, 1]), (0.2, [2, 3]), (0.3, [2, 2])]:
        optimizer.add({"x": x}, values)
    assert [trial.values for trial in to_study(tmp_path).best_trials] == [[1, 1], [2, 3]]


def test_what_holds_no_trials_is_refused(tmp_path):
    with pytest.raises(TypeError, match="takes a Result"):
        to_study({"value": [1.0]})
    with pytest.raises(FileNotFoundError, match="holds no search"):
        to_study(tmp_path)
