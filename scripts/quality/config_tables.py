"""The tables of docs/results/ that come from the bundled Cat-Suite and `auto` configs.

    python scripts/quality/config_tables.py RESULTS CONFIG [--images DIR]

RESULTS/CONFIG must be a folder that `evojit run CONFIG` has filled, for the Cat-Suite with --published.
"""

import argparse
import csv
import shutil
import sys
from pathlib import Path

import numpy as np

from evojit.experiments import load_results

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import print_header, print_row

TAUS = (1e-1, 1e-3, 1e-5)
CLASSES = ("unconstrained", "constrained")
INSTANCES_OF_A_CLASS = 80  # 16 problems by 5 seeds
# The labels of the page's rows or columns, by the label in the results folder.
SOLVERS = {
    "auto": "`auto`",
    "catmads": "`catmads`",
    "catcmawm": "`catcmawm`",
    "catmads (published)": "CatMADS, the authors' logs",
    "pymoo (published)": "pymoo, the authors' logs",
    "optuna (published)": "Optuna, the authors' logs",
}
XIS = {"catmads xi=-1": "-1 (no extended poll)", "catmads xi=0.25": "0.25", "catmads xi=inf": "`inf`"}
DEFAULT_XI = "catmads xi=0.05"
INTERACTION_STRATEGIES = {"auto": "`auto`", "restarts": "restarts", "adaptive": "adaptive ICatCMA"}


def shares_solved(folder: Path, problem_class: str, solver: str) -> np.ndarray:
    """Return the share of instances solved for each tau, which is where each data profile ends."""
    with open(folder / "data-profile.csv", newline="", encoding="utf-8-sig") as file:
        steps = [
            row for row in csv.DictReader(file) if (row["class"], row["solver"]) == (problem_class, solver)
        ]
    if not steps:
        sys.exit(f"{folder} has no data profile of {solver} on the {problem_class} problems")
    shares = [[float(step["share"]) for step in steps if float(step["tau"]) == tau] for tau in TAUS]
    return np.array([max(of_tau, default=0.0) for of_tau in shares])


def percents_solved(folder: Path, problem_class: str, solver: str) -> str:
    """Return those shares as the text of a cell."""
    # Shares of 80 instances often end in half a percent, which the 1e-9 rounds up.
    return " / ".join(f"{100 * share + 1e-9:.0f}" for share in shares_solved(folder, problem_class, solver))


def print_profiles(folder: Path) -> None:
    """Print the percent solved by each strategy and by the authors' solvers."""
    print_header("solver", *CLASSES)
    for solver, label in SOLVERS.items():
        print_row(label, *(percents_solved(folder, problem_class, solver) for problem_class in CLASSES))


def print_constraints(folder: Path) -> None:
    """Print the percent solved under each way of ranking infeasible points."""
    print_header("`constraint_handling`", "constrained")
    for handling in ("lagrangian", "violation"):
        print_row(f'`"{handling}"`', percents_solved(folder, "constrained", handling))


def print_xi(folder: Path) -> None:
    """Print how many more instances each xi solves than the default."""

    def gains(problem_class: str, solver: str) -> str:
        shares = shares_solved(folder, problem_class, solver) - shares_solved(
            folder, problem_class, DEFAULT_XI
        )
        counts = np.rint(INSTANCES_OF_A_CLASS * shares).astype(int)
        return " / ".join(f"{count:+}" if count else "0" for count in counts)

    print_header("`xi`", *CLASSES)
    for solver, label in XIS.items():
        print_row(label, *(gains(problem_class, solver) for problem_class in CLASSES))


def successes_and_median(evaluations_to_target: np.ndarray) -> str:
    """Return the number of runs that reached the target, and their median evaluations."""
    of_successes = evaluations_to_target[evaluations_to_target >= 0]
    return f"{of_successes.size}; {np.median(of_successes):,.0f}" if of_successes.size else "0"


def print_interaction(folder: Path) -> None:
    """Print the successes of each strategy that the folder holds."""
    print_header("problem", "alpha", *INTERACTION_STRATEGIES.values())
    for label, outcomes in load_results(folder).items():
        name, *assignments = label.split()
        options = dict(assignment.split("=") for assignment in assignments)
        if options.get("tanh") == "true":
            name += ", tanh"
        if "n_continuous" in options:
            name += f", n = m = {options['n_continuous']}"
        cells = [
            successes_and_median(outcomes[strategy].evaluations_to_target) if strategy in outcomes else ""
            for strategy in INTERACTION_STRATEGIES
        ]
        print_row(name, options["alpha"], *cells)


def print_easy(folder: Path) -> None:
    """Print the successes of `auto`."""
    print_header("problem", "`auto`")
    for label, outcomes in load_results(folder).items():
        print_row(label, successes_and_median(outcomes["auto"].evaluations_to_target))


PRINTERS = {
    "catmads-profiles": print_profiles,
    "catcmawm-constraints": print_constraints,
    "catmads-xi": print_xi,
    "auto-interaction": print_interaction,
    "auto-interaction-10": print_interaction,
    "auto-easy": print_easy,
}
PLOTS = {"catmads-profiles": "data-profile.png", "catmads-xi": "catmads-xi.png"}  # their names in the docs


def main() -> None:
    """Print the table of one config, and copy its plot."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("results", type=Path)
    parser.add_argument("config", choices=PRINTERS)
    parser.add_argument("--images", type=Path, metavar="DIR", help="a folder for the config's plot")
    options = parser.parse_args()
    folder = options.results / options.config
    PRINTERS[options.config](folder)
    if options.images and options.config in PLOTS:
        shutil.copy(folder / "data-profile.png", options.images / PLOTS[options.config])


if __name__ == "__main__":
    main()
