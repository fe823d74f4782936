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
N_PIXELS = 64
N_DIGITS = 10


@functools.cache
def data():
    """Return the training images, the held-out images, and the digits of each."""
    images, digits = load_digits(return_X_y=True)
    return train_test_split(images / 16, digits, train_size=600, random_state=0)


def with_trees(settings):
    """Return the accuracy of a forest, and its operations for one image."""
    train, test, train_digits, test_digits = data()
    model = ExtraTreesClassifier(
        settings["count"], max_depth=settings["depth"], criterion=settings["criterion"], random_state=0
    )
    model.fit(train, train_digits)
    visited_nodes, _ = model.decision_path(test)
    comparisons = visited_nodes.nnz / len(test)
    votes = N_DIGITS * settings["count"]
    return model.score(test, test_digits), comparisons + votes


def with_projection(name, settings):
    """Return the accuracy of a linear model or an SVM on principal components, and its operations."""
    train, test, train_digits, test_digits = data()
    projection = PCA(settings["components"], svd_solver="covariance_eigh").fit(train)
    projected = projection.transform(train)
    if name == "linear":
        model = RidgeClassifier(settings["alpha"]).fit(projected, train_digits)
        n_dot_products = N_DIGITS
    else:
        model = SVC(C=settings["c"], gamma=settings["gamma"]).fit(projected, train_digits)
        n_dot_products = len(model.support_)
    operations = settings["components"] * (N_PIXELS + n_dot_products)
    return model.score(projection.transform(test), test_digits), operations


def error_and_cost(params):
    """Return the two objectives: the share of wrong answers, and log10 of the operations for one image."""
    name = params["choice"]
    settings = params[name]
    with threadpool_limits(1):  # the pool already has a process for each core
        accuracy, operations = with_trees(settings) if name == "trees" else with_projection(name, settings)
    return 1 - accuracy, np.log10(operations)


def search(executor, trials, seed=0):
    """Return the result of one search, whose trials run on the executor."""
    return evojit.minimize(
        error_and_cost,
        SPACE,
        max_evaluations=trials,
        seed=seed,
        n_objectives=2,
        reference_point=REFERENCE,
        jit=False,
        executor=executor,
    )


def optuna_hypervolume(trials, seed):
    """Return the hypervolume that Optuna's TPE reaches on the same space."""
    import moocore
    import optuna

    def objective(trial):
        name = trial.suggest_categorical("model", ["linear", "trees", "svm"])
        settings = {}
        if name == "trees":
            settings["count"] = trial.suggest_int("count", 1, 40, log=True)
            settings["depth"] = trial.suggest_int("depth", 2, 16)
            settings["criterion"] = trial.suggest_categorical("criterion", ["gini", "entropy"])
        else:
            settings["components"] = trial.suggest_int(f"{name} components", 2, 60, log=True)
        if name == "linear":
            settings["alpha"] = trial.suggest_float("alpha", 1e-3, 1e3, log=True)
        if name == "svm":
            settings["c"] = trial.suggest_float("c", 0.1, 100, log=True)
            settings["gamma"] = trial.suggest_float("gamma", 1e-3, 1, log=True)
        return error_and_cost({"choice": name, name: settings})

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(directions=["minimize"] * 2, sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, n_trials=trials)
    return moocore.hypervolume([trial.values for trial in study.trials], ref=REFERENCE)


def print_hypervolume(name, volumes):
    """Print the mean over the seeds, with its standard error."""
    error = np.std(volumes, ddof=1) / np.sqrt(len(volumes))
    print(f"{name}: hypervolume {np.mean(volumes):.4f} ± {error:.4f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=80)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.seeds)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as executor:
        results = [search(executor, options.trials, seed) for seed in seeds]
        print(results[0])
        if options.seeds > 1:
            print_hypervolume("auto", [float(result.hypervolume) for result in results])
            of_tpe = executor.map(functools.partial(optuna_hypervolume, options.trials), seeds)
            print_hypervolume("TPE", list(of_tpe))


if __name__ == "__main__":
    main()
