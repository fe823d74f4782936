"""Choose among three scikit-learn models and their settings, for error against the cost of a prediction.

    python scripts/examples/choose_model.py                 # one search on a process pool, and its front
    python scripts/examples/choose_model.py --seeds 10      # the hypervolume, beside that of Optuna's TPE

The data are the handwritten digits that ship with scikit-learn (Alpaydin and Kaynak, UCI repository). The
cost is the multiplications or comparisons for one image, which unlike a time is the same on every machine.
"""

import argparse
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

import evojit

SPACE = evojit.Choice(
    {
        "linear": {"components": evojit.Integer(2, 60, log=True), "alpha": evojit.Real(1e-3, 1e3, log=True)},
        "trees": {
            "count": evojit.Integer(1, 40, log=True),
            "depth": evojit.Integer(2, 16),
            "criterion": evojit.Categorical(["gini", "entropy"]),
        },
        "svm": {
            "components": evojit.Integer(2, 60, log=True),
            "c": evojit.Real(0.1, 100, log=True),
            "gamma": evojit.Real(1e-3, 1, log=True),
        },
    }
)
REFERENCE = (0.3, 5.0)  # an error of 30%, and 100,000 operations


@functools.cache
def data():
    images, digits = load_digits(return_X_y=True)
    return train_test_split(images / 16, digits, train_size=600, random_state=0)


def error_and_cost(params):
    """The share of held-out images that the model gets wrong, and the log10 of its operations for one."""
    train, test, train_digits, test_digits = data()
    name, own = params["choice"], params[params["choice"]]
    with threadpool_limits(1):
        if name == "trees":
            options = {"max_depth": own["depth"], "criterion": own["criterion"], "random_state": 0}
            model = ExtraTreesClassifier(own["count"], **options).fit(train, train_digits)
            cost = model.decision_path(test)[0].nnz / len(test) + 10 * own["count"]
        else:
            projection = PCA(own["components"], svd_solver="covariance_eigh").fit(train)
            train, test = projection.transform(train), projection.transform(test)
            model = RidgeClassifier(own["alpha"]) if name == "linear" else SVC(C=own["c"], gamma=own["gamma"])
            model.fit(train, train_digits)
            cost = own["components"] * (64 + (10 if name == "linear" else len(model.support_)))
        return 1 - model.score(test, test_digits), np.log10(cost)


def search(executor, trials, seed=0):
    options = {"n_objectives": 2, "reference_point": REFERENCE, "jit": False, "executor": executor}
    return evojit.minimize(error_and_cost, SPACE, max_evaluations=trials, seed=seed, **options)


def optuna_hypervolume(trials, seed):
    import moocore
    import optuna

    def objective(trial):
        name = trial.suggest_categorical("model", ["linear", "trees", "svm"])
        own = {}
        if name == "trees":
            own["count"], own["depth"] = (
                trial.suggest_int("count", 1, 40, log=True),
                trial.suggest_int("depth", 2, 16),
            )
            own["criterion"] = trial.suggest_categorical("criterion", ["gini", "entropy"])
        else:
            own["components"] = trial.suggest_int(f"{name} components", 2, 60, log=True)
        if name == "linear":
            own["alpha"] = trial.suggest_float("alpha", 1e-3, 1e3, log=True)
        if name == "svm":
            own["c"] = trial.suggest_float("c", 0.1, 100, log=True)
            own["gamma"] = trial.suggest_float("gamma", 1e-3, 1, log=True)
        return error_and_cost({"choice": name, name: own})

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(directions=["minimize"] * 2, sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, n_trials=trials)
    return moocore.hypervolume([trial.values for trial in study.trials], ref=REFERENCE)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=80)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as executor:
        results = [search(executor, options.trials, seed) for seed in range(options.seeds)]
        print(results[0])
        if options.seeds > 1:
            others = executor.map(functools.partial(optuna_hypervolume, options.trials), range(options.seeds))
            for name, volumes in {
                "auto": [float(r.hypervolume) for r in results],
                "TPE": list(others),
            }.items():
                error = np.std(volumes, ddof=1) / np.sqrt(len(volumes))
                print(f"{name}: hypervolume {np.mean(volumes):.4f} ± {error:.4f}")


if __name__ == "__main__":
    main()
