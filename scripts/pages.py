"""The commands behind each table and plot of the pages under docs/results/, which renew.py runs.

A command runs in the root of the checkout. In it, {work} is the folder that keeps finished runs, {data} holds
other people's data, and {images} takes the plots for docs/images/.
"""

from typing import NamedTuple


class Command(NamedTuple):
    """One command line."""

    line: str
    # It runs a peer, or a slow strategy of ours that serves only for comparison. `--ours` skips it.
    is_baseline: bool = False
    needs: str | None = None  # a module that no extra installs; the command is skipped without it
    prints_table: bool = True  # otherwise it only makes runs for a later command, or draws


class Item(NamedTuple):
    """A table or a plot of a page, with the commands that make it, in order."""

    name: str
    commands: list[Command]
    n_labels: int = 1  # how many leading cells identify a row
    kind: str = "table"

    @property
    def marker(self) -> str:
        """The line that precedes the item in its page."""
        return f"<!-- {self.kind}: {self.name} -->"


def ours(script: str) -> Command:
    """Return the command of a script that prints evojit's own figures."""
    return Command(f"python scripts/{script}")


def baseline(script: str, needs: str | None = None) -> Command:
    """Return the command of a script whose figures need the runs of a baseline."""
    return Command(f"python scripts/{script}", is_baseline=True, needs=needs)


def config(name: str, options: str = "", is_baseline: bool = False) -> Command:
    """Return the command that runs a bundled config into the work folder, or resumes it there."""
    line = f"python -m evojit run configs/{name}.toml --out {{work}}/{name} {options}"
    return Command(line.strip(), is_baseline, prints_table=False)


def plot(name: str, command: Command) -> Item:
    """Return an item that has no table."""
    return Item(name, [command._replace(prints_table=False)], kind="plot")


def cat_suite(name: str) -> list[Command]:
    """Return the commands for a config on the Cat-Suite."""
    return [
        config(name, "--published {data}/catmads-published"),
        ours(f"quality/config_tables.py {{work}} {name} --images {{images}}"),
    ]


def reproduction(name: str, options: str = "") -> list[Command]:
    """Return the commands for a config of one of the papers."""
    return [config(name, f"--no-plots {options}"), ours(f"quality/reproduction_report.py {{work}} {name}")]


def reproduction_plot(name: str) -> Command:
    """Return the command that draws one plot from the runs that the work folder holds."""
    line = f"python scripts/quality/reproduction_report.py {{work}} {name} --images {{images}}"
    return Command(line, prints_table=False)


def against_tpe(name: str) -> list[Command]:
    """Return the commands for a config's comparison with TPE, and for its plot, which shows TPE too."""
    return [
        config(name, "--no-plots", is_baseline=True),
        baseline(f"quality/reproduction_report.py {{work}} {name} --tpe"),
        reproduction_plot(name)._replace(is_baseline=True),
    ]


BENCHMARK = "speed/benchmark.py"
COCO = "quality/coco_mixint.py {work}/coco"
STOPPING = "quality/early_stopping.py quality {work}/early-stopping"
NETWORKS = f"{STOPPING} --trainings photo digits formula"
CURVES = f"{STOPPING} --trainings late crossing hump plateau"
FRONTS = "quality/fronts.py --runs 8 --problems"
HPOLIB = "quality/fronts.py --problems hpolib --budgets 100"
REAL_TRAININGS = "quality/real_trainings.py {work}/real-trainings"
CONFIG_TABLES = "quality/config_tables.py {work}"
ICATCMA_RUNS = [config("icatcma-f-ii", "--no-plots"), config("icatcma-f-iii", "--no-plots")]

PAGES = {
    "cat-suite": [
        Item("profiles", cat_suite("catmads-profiles")),
        Item("constraints", cat_suite("catcmawm-constraints")),
        Item("xi", cat_suite("catmads-xi")),
    ],
    "coco": [
        # The plot shows the peers too, but at these budgets they are quick.
        plot("plot", ours(f"{COCO} --panel 5 100 5 --panel 10 100 5 --images {{images}}")),
        Item(
            "targets",
            [ours(f"{COCO} --solvers auto catcmawm"), baseline(f"{COCO} --solvers cmaes cma")],
            n_labels=4,
        ),
    ],
    "early-stopping": [
        Item(
            "networks",
            [
                ours(f"{NETWORKS} --methods staged whole"),
                baseline(f"{NETWORKS} --methods median halving hyperband"),
            ],
        ),
        Item("leads", [baseline(f"{NETWORKS} --methods staged median halving hyperband --leads")]),
        Item("cost-20", [ours(f"{NETWORKS} --methods staged --budgets 20")]),
        Item("curves", [ours(f"{CURVES} --methods staged whole"), baseline(f"{CURVES} --methods halving")]),
        Item("time", [ours("quality/early_stopping.py time")]),
    ],
    "fronts": [
        Item(
            "problems",
            [
                ours(f"{FRONTS} convex concave rotated --budgets 2000 --solvers auto como_catcmawm"),
                ours(f"{FRONTS} convex concave rotated --budgets 20000 --solvers como_catcmawm"),
                ours(f"{FRONTS} pieces octant --budgets 1000 --solvers auto como_catcmawm"),
                ours(f"{FRONTS} pieces octant --budgets 10000 --solvers como_catcmawm"),
                baseline(f"{FRONTS} pieces octant --budgets 1000 10000 --solvers nsga2"),
            ],
            n_labels=2,
        ),
        Item(
            "hpolib",
            [ours(f"{HPOLIB} --solvers auto --runs 8"), baseline(f"{HPOLIB} --solvers tpe --runs 24")],
            n_labels=2,
        ),
    ],
    "performance": [
        Item("waiting", [ours(f"{BENCHMARK} waiting")]),
        Item("processes", [ours(f"{BENCHMARK} processes")]),
        Item("minimize", [ours(f"{BENCHMARK} minimize")]),
        Item("peers", [baseline(f"{BENCHMARK} peers"), baseline(f"{BENCHMARK} fronts")], n_labels=2),
        plot("plot", baseline(f"{BENCHMARK} plot --out {{images}}")),
        Item("sooner", [baseline(f"{BENCHMARK} sooner")]),
        Item("scale", [ours(f"{BENCHMARK} scale")]),
        Item("diagonal", [ours(f"{BENCHMARK} diagonal")]),
        Item("start", [ours(f"{BENCHMARK} start")]),
        Item("workers", [ours(f"{BENCHMARK} workers")]),
        Item(
            "host-cost",
            [
                ours("speed/host_cost.py"),
                ours("speed/host_cost.py --callback"),
                ours("speed/host_cost.py --optimizer"),
                ours("speed/host_cost.py --optimizer --checkpoint"),
            ],
        ),
        Item("journal", [ours(f"{BENCHMARK} journal --rows 'with models'")]),
        Item("tpu", [Command("unshare -rn python scripts/speed/compile_for_tpu.py", needs="libtpu")]),
    ],
    "policies": [
        Item(
            "evosax",
            [
                ours("quality/compare_policies.py --libraries evojit"),
                baseline("quality/compare_policies.py --libraries evosax"),
            ],
            n_labels=2,
        ),
        Item("acrobot", [ours("examples/evolve_policy.py")]),
    ],
    "reproduction": [
        Item("f-ii", [*reproduction("icatcma-f-ii"), *reproduction("icatcma-f-ii-tanh")]),
        Item("f-iii", reproduction("icatcma-f-iii")),
        Item("icatcma-plot", [*ICATCMA_RUNS, reproduction_plot("icatcma")], kind="plot"),
        Item(
            "cmaes",
            [
                *ICATCMA_RUNS,
                ours("quality/reproduction_cmaes.py {work} --solvers evojit"),
                baseline("quality/reproduction_cmaes.py {work} --solvers cmaes"),
            ],
        ),
        Item("stopping", [*ICATCMA_RUNS, *reproduction("icatcma-stopping")]),
        Item("freeze", reproduction("icatcma-freeze")),
        Item("catcma", reproduction("catcma-functions", "--only CatCMA --only 'no enhancements'")),
        Item("catcma-tpe", against_tpe("catcma-functions")),
        Item("margins", [*reproduction("catcma-margins"), reproduction_plot("catcma-margins")]),
        Item("catcmawm", reproduction("catcmawm-functions", "--only CatCMAwM")),
        Item("catcmawm-tpe", against_tpe("catcmawm-functions")),
        Item("ablations", [*reproduction("catcmawm-ablations"), reproduction_plot("catcmawm-ablations")]),
    ],
    "rules": [
        Item("rules", [ours("quality/spaces_with_rules.py rules")], n_labels=2),
        Item("mixtures", [ours("quality/spaces_with_rules.py mixtures")], n_labels=3),
        Item("short-path", [ours("quality/spaces_with_rules.py short-path")]),
        Item("orders", [baseline("quality/spaces_with_rules.py orders")], n_labels=2),
        Item("long-trips", [ours("quality/spaces_with_rules.py long-trips")]),
    ],
    "search-quality": [
        Item("smooth", [ours("quality/suite_tables.py smooth")]),
        Item("rugged", [ours("quality/suite_tables.py rugged --data {data}")]),
        Item("hard", [ours("quality/suite_tables.py hard")]),
        Item(
            "real-trainings",
            [
                ours(f"{REAL_TRAININGS} --methods evojit"),
                baseline(f"{REAL_TRAININGS} --methods tpe"),
                baseline(f"{REAL_TRAININGS} --methods gp", needs="torch"),
            ],
        ),
        Item(
            "tuning-tables",
            [
                ours("quality/tuning_tables.py --solvers auto"),
                baseline("quality/tuning_tables.py --solvers random"),
                baseline("quality/tuning_tables.py --solvers tpe --runs 42"),
                baseline("quality/tuning_tables.py --solvers gp --runs 12 --budgets 50", needs="torch"),
            ],
        ),
        Item("budgets", [ours("quality/generated_suite.py {work}/generated --runs 32 --images {images}")]),
        Item("noise", [ours("quality/noisy_sphere.py")], n_labels=2),
        Item(
            "choice",
            [
                ours("quality/choice_branches.py --solvers auto --runs 64"),
                baseline("quality/choice_branches.py --solvers tpe --runs 32"),
            ],
        ),
        Item(
            "interaction",
            [
                config("auto-interaction", "--no-plots --only auto"),
                config("auto-interaction", "--no-plots", is_baseline=True),
                ours(f"{CONFIG_TABLES} auto-interaction"),
                config("auto-interaction-10", "--no-plots --only auto"),
                config("auto-interaction-10", "--no-plots", is_baseline=True),
                ours(f"{CONFIG_TABLES} auto-interaction-10"),
            ],
            n_labels=2,
        ),
        Item("easy", [config("auto-easy", "--no-plots"), ours(f"{CONFIG_TABLES} auto-easy")]),
    ],
}
