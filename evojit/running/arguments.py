"""The arguments of `minimize` and `Optimizer` as the user gave them, before any check.

`Arguments` lists them once, for all the code below. The two public signatures spell their own share of the
names out again, so that `help()` and editors show them, and a test compares the signatures with this list.
`minimize` documents the arguments. `driver` checks the last group, and `call.checked_call` most of the rest.
"""

from typing import Any, NamedTuple


class Arguments(NamedTuple):
    """What the user asked for. The types are `Any`, since nothing is checked yet."""

    # What every search needs. The objective is None if the user evaluates the points.
    objective: Any
    space: Any
    max_evaluations: Any
    jit: Any = True
    num_runs: Any = None

    # The problem.
    maximize: Any = False
    n_constraints: Any = 0
    allowed: Any = None
    n_objectives: Any = 1
    reference_point: Any = None
    stochastic: Any = False
    shared_keys: Any = False
    per_run: Any = None
    stages: Any = None  # Only `Optimizer` has this. `minimize` reads it from a `Staged` objective.

    # The search and its start.
    strategy: Any = "auto"
    seed: Any = 0
    initial: Any = None
    warm_start: Any = None
    mean: Any = None
    sigma: Any = None
    probabilities: Any = None

    # Stopping.
    target: Any = None
    timeout: Any = None
    stop_early: Any = None
    callback: Any = None

    # What is kept and shown.
    checkpoint: Any = None
    record: Any = None
    history: Any = 100
    progress: Any = None

    # Evaluating a Python objective.
    workers: Any = None
    executor: Any = None
    trial_timeout: Any = None
    on_error: Any = "raise"


def arguments_among(local_variables: dict[str, Any]) -> dict[str, Any]:
    """Pick the arguments out of the `locals()` of a public function, so that it need not list them again."""
    return {name: value for name, value in local_variables.items() if name in Arguments._fields}
