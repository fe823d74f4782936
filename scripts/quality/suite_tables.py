"""Three suites of scoreboard.py, as the tables of docs/results/search-quality.md.

python scripts/quality/suite_tables.py smooth|rugged|hard [--data DIR]
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import print_header, print_row

from quality import scoreboard
from quality.scoreboard import Case, Figure

# For each hard case: its row, what its figure measures, and the format of that figure.
HARD_CASES = {
    "rounds-of-10": ("a weighted quadratic in four reals, 60 trials in rounds of 10", "least value", ".0e"),
    "rounds-of-20": ("the same in rounds of 20", "least value", ".0e"),
    "rough-choice": (
        "a rough `Choice` whose better branch looks worse, 60 trials",
        "% that end in it",
        ".0f",
    ),
    "sphere-65": ("a sphere in 65 reals, 300 evaluations", "least value, from 65", ".0f"),
    "sphere-200": ("a sphere in 200 reals, 300 evaluations", "least value, from 200", ".0f"),
    "failures-outside-ball": (
        "no value outside a small ball, but a constraint, 60 trials",
        "% feasible",
        ".0f",
    ),
    "random-failures": ("nine trials in ten fail at random", "least value over random search's", ".4f"),
    "front-outlier": ("one outlier among 200 trials on a front", "share of the greatest hypervolume", ".3f"),
    "reference-point": ("a narrow `reference_point`, 60 trials", "trials within it", ".0f"),
    "two-equalities": ("two equalities in three variables, 1,000 evaluations", "% within 0.01", ".0f"),
}


def cell(figure: Figure, style: str) -> str:
    """Return the mean ± its standard error, in this format."""
    return f"{figure.mean:{style}} ± {figure.error:{style}}"


def name_of(case: Case) -> str:
    """Return the case's name without its suite."""
    return case.name.partition("/")[2]


def print_problems(cases: list[Case], seeds: int, headings: list[str], style: str) -> None:
    """Print a row for each problem, and one for their mean."""
    print_header("problem", *headings)
    measured = []
    for case in cases:
        figures, _ = scoreboard.run_case(case, seeds)
        measured.append(figures)
        print_row(f"`{name_of(case)}`", *(cell(figure, style) for figure in figures.values()))
    print_row("**mean**", *(cell(figure, style) for figure in scoreboard.averages(measured).values()))


def print_hard_cases(cases: list[Case], seeds: int) -> None:
    """Print a row for each hard case."""
    print_header("case", "measure", "result")
    for case in cases:
        description, measure, style = HARD_CASES[name_of(case)]
        figures, _ = scoreboard.run_case(case, seeds)
        (figure,) = figures.values()
        print_row(description, measure, cell(figure, style))


def main() -> None:
    """Run one suite."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", choices=["smooth", "rugged", "hard"])
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--data", type=Path, default=Path("data"), metavar="DIR", help="as for scoreboard.py")
    options = parser.parse_args()
    cases = [
        case for case in scoreboard.all_cases(options.data) if scoreboard.suite_of(case) == options.suite
    ]
    for case in cases:
        if case.needs is not None and not case.needs.exists():
            parser.error(f"{case.name} needs {case.needs}; see --data")

    if options.suite == "smooth":
        print_problems(cases, options.seeds, ["tau = 1e-1", "tau = 1e-3", "tau = 1e-5"], ".0f")
    elif options.suite == "rugged":
        print_problems(cases, options.seeds, ["regret"], ".3f")
    else:
        print_hard_cases(cases, options.seeds)


if __name__ == "__main__":
    main()
