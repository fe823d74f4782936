"""One search by SMAC3 for real_trainings.py, in an environment that needs only the package `smac`.

Its argument is a JSON object with the settings, the name of the one that selects a branch, the budget and the
seed. It prints each configuration as a line of JSON, and then reads a line with its value.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from ConfigSpace import Categorical, ConfigurationSpace, EqualsCondition, Float, Integer
from smac import HyperparameterOptimizationFacade, Scenario
from smac.runhistory import TrialValue


def space_of(settings: list[dict[str, Any]], selector: str, seed: int) -> ConfigurationSpace:
    """The settings, with a condition on each that belongs to a branch."""
    space = ConfigurationSpace(seed=seed)
    for setting in settings:
        name = setting["name"]
        if setting["kind"] == "category":
            space.add(Categorical(name, setting["values"]))
        else:
            number = Float if setting["kind"] == "real" else Integer
            space.add(number(name, tuple(setting["values"]), log=setting["log"]))
        if setting["branch"] is not None:
            space.add(EqualsCondition(space[name], space[selector], setting["branch"]))
    return space


def main() -> None:
    """Ask and tell with SMAC3's defaults for hyperparameters, whose model is a random forest."""
    request = json.loads(sys.argv[1])
    budget = request["budget"]
    seed = request["seed"]
    space = space_of(request["settings"], request["selector"], seed)

    pipe = sys.stdout
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        scenario = Scenario(
            space, deterministic=True, n_trials=budget, seed=seed, output_directory=Path(folder)
        )
        smac = HyperparameterOptimizationFacade(scenario, logging_level=False)
        for _ in range(budget):
            trial = smac.ask()
            config = {name: np.asarray(value).item() for name, value in trial.config.items()}
            print(json.dumps(config), file=pipe, flush=True)
            value = float(sys.stdin.readline())
            smac.tell(trial, TrialValue(cost=value), save=False)


if __name__ == "__main__":
    main()
