"""The tables and plots of docs/results/reproduction.md, from the results of the bundled configs.

    python scripts/quality/reproduction_report.py RESULTS CONFIG                 # the config's table
    python scripts/quality/reproduction_report.py RESULTS CONFIG --tpe           # its comparison with TPE
    python scripts/quality/reproduction_report.py RESULTS CONFIG --images DIR    # its plot

RESULTS has a folder for each config. The plot of the ICatCMA paper's two tables is named `icatcma`.
"""

import argparse
import io
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import stats

from evojit.experiments import load_results, plots
from evojit.experiments.plots import figures
from evojit.experiments.results.statistics import wilson_interval

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import print_header, print_row

TARGET = 1e-10
TPE_BUDGETS = (100, 1000)
# Successes in 100 instances, from Akimoto, Gao, Ng and Morinaga (GECCO 2025).
PUBLISHED = {
    "icatcma-f-ii": {
        "CatCMA": [100, 99, 46, 1, 0],
        "WS": [100, 99, 65, 21, 10],
        "HR": [100, 100, 54, 0, 0],
        "ICatCMA": [100, 100, 100, 100, 96],
        "WS, T_freeze = 5000": [100, 96, 49, 20, 7],
        "ICatCMA, T_freeze = 5000": [100, 100, 100, 100, 100],
    },
    "icatcma-f-ii-tanh": {
        "WS, tanh": [100, 100, 97, 94, 85],
        "ICatCMA, tanh": [100, 100, 100, 100, 96],
    },
    "icatcma-f-iii": {
        "CatCMA": [15, 3, 3, 1, 1, 0],
        "WS": [99, 16, 2, 1, 0, 1],
        "HR": [14, 1, 0, 1, 0, 0],
        "ICatCMA": [56, 52, 19, 12, 9, 6],
        "WS, T_freeze = 5000": [100, 15, 0, 0, 0, 2],
        "ICatCMA, T_freeze = 5000": [85, 81, 51, 53, 32, 22],
    },
}
SIGNIFICANCE = 0.01  # of Fisher's exact test, since the published rates are samples too
CURVES = ["catcma-functions", "catcma-margins", "catcmawm-functions", "catcmawm-ablations"]


def solved(outcome):
    return outcome.evaluations_to_target >= 0


def interval(outcome):
    return wilson_interval(int(solved(outcome).sum()), solved(outcome).size)


def percent(outcome):
    low, high = interval(outcome)
    return f"{100 * solved(outcome).mean():.0f} ({100 * low:.0f}-{100 * high:.0f})"


def alpha_of(problem):
    return problem.split("alpha=")[1].split()[0]


def beside_published(name, results):
    """Print our success rates beside the published ones, in bold where they differ."""
    problem = next(iter(results)).split()[0]
    print_header(f"{problem}, alpha =", *map(alpha_of, results))
    n_differing = 0
    for strategy, published in PUBLISHED[name].items():
        texts = []
        for cells, theirs in zip(results.values(), published, strict=True):
            ours = solved(cells[strategy])
            counts = [[ours.sum(), (~ours).sum()], [theirs, 100 - theirs]]
            text = f"{percent(cells[strategy])} / {theirs}"
            if stats.fisher_exact(counts).pvalue < SIGNIFICANCE:
                n_differing += 1
                text = f"**{text}**"
            texts.append(text)
        print_row(strategy, *texts)
    print(f"\n{n_differing} of {len(PUBLISHED[name]) * len(results)} cells differ.")


def cost(outcome):
    """The median evaluations to the target, with the order statistics that bound it at 95%."""
    needed = np.sort(np.where(solved(outcome), outcome.evaluations_to_target, np.inf))
    outside = int(stats.binom.ppf(0.025, needed.size, 0.5)) - 1
    if not solved(outcome).any():
        return "none solved"
    count = "" if solved(outcome).all() else f"{solved(outcome).sum()} solved"
    if np.isinf(np.median(needed)):
        return count
    low, high = (f"{end:,.0f}".replace("inf", "never") for end in needed[[outside, -1 - outside]])
    return f"{np.median(needed):,.0f} ({low}-{high})" + f", {count}" * bool(count)


def our_strategies(results):
    """Return the labels of a config's strategies, without TPE."""
    return [label for label in next(iter(results.values())) if label != "TPE"]


def success_and_cost(results):
    """Print each strategy's median evaluations to the target."""
    strategies = our_strategies(results)
    print_header("problem", *strategies)
    for problem, cells in results.items():
        print_row(problem, *(cost(cells[label]) for label in strategies))


def against_tpe(results):
    """Print the best values of the config's first strategy and of TPE, at each of TPE_BUDGETS."""
    ours = our_strategies(results)[0]
    print_header("problem", *(f"{label} at {budget:,}" for budget in TPE_BUDGETS for label in (ours, "TPE")))
    for problem, cells in results.items():
        pairs = [contest(cells[ours], cells["TPE"], budget) for budget in TPE_BUDGETS]
        print_row(problem, *(text for pair in pairs for text in pair))


def contest(ours, theirs, budget):
    """Each one's mean and standard error, with the winner of a Mann-Whitney test in bold."""
    logs = [
        np.log10(np.maximum(outcome.history[:, outcome.history_evaluations <= budget][:, -1], TARGET))
        for outcome in (ours, theirs)
    ]
    texts = [f"{own.mean():.2f} ± {stats.sem(own):.2f}" for own in logs]
    for index, side in enumerate(["less", "greater"]):
        if stats.mannwhitneyu(*logs, alternative=side).pvalue < 0.01 / 2:
            texts[index] = f"**{texts[index]}**"
    return texts


def freeze_sweep(results):
    (cells,) = results.values()
    print_header("warm start", *cells)
    print_row("percent solved", *map(percent, cells.values()))


def stopping_check(results, folder):
    print_header("cell", "instances", "solved, stopping early", "solved, full budget", "outcomes changed")
    for problem, cells in results.items():
        early = load_results(folder / f"icatcma-{problem.split()[0].replace('_', '-')}")[problem]
        for strategy, full in cells.items():
            after = solved(full)
            before = solved(early[strategy])[: after.size]
            counts = [after.size, before.sum(), after.sum(), (before != after).sum()]
            print_row(f"{strategy} on {problem}", *counts)


def rates_figure(results):
    tables = {"f_ii": results["icatcma-f-ii"], "f_iii": results["icatcma-f-iii"]}
    figure, axes = figures.panel_grid(len(PUBLISHED["icatcma-f-ii"]))
    for ax, strategy in zip(axes, PUBLISHED["icatcma-f-ii"], strict=True):
        for colour, (problem, table) in zip(["C0", "C1"], tables.items(), strict=True):
            published = np.array(PUBLISHED[f"icatcma-{problem.replace('_', '-')}"][strategy]) / 100
            places = np.arange(6)[-len(table) :]
            outcomes = [cells[strategy] for cells in table.values()]
            ax.plot(places, [solved(o).mean() for o in outcomes], color=colour, label=f"{problem}, ours")
            ax.fill_between(
                places, *zip(*map(interval, outcomes), strict=True), color=colour, alpha=0.2, lw=0
            )
            ax.plot(places, published, "o", color=colour, label=f"{problem}, published")
        ax.set(
            xticks=range(6), xticklabels=map(alpha_of, tables["f_iii"]), xlabel="alpha", ylim=(-0.04, 1.04)
        )
        ax.set(title=strategy, ylabel="success rate")
        ax.legend()
    return figure


def curves_figure(results, is_log):
    figure, axes = figures.panel_grid(len(results))
    for ax, (problem, cells) in zip(axes, results.items(), strict=True):
        plots.convergence(cells, ax=ax)
        ax.set_ylim(1e-10, None)
        if is_log:
            ax.set(xscale="log", xlim=(10, 50_000))
        figures.set_title(ax, problem)
    return figure


def save(figure, path):
    """Save the figure with a palette, which makes the file a third of the size."""
    Image.open(io.BytesIO(figures.png(figure))).convert("RGB").quantize(96).save(path, optimize=True)


def draw(folder, name, images):
    """Save the plot of one config, or that of the ICatCMA paper's two tables."""
    if name == "icatcma":
        figure = rates_figure(
            {table: load_results(folder / table) for table in ("icatcma-f-ii", "icatcma-f-iii")}
        )
    else:
        is_log = name != "catcmawm-ablations"  # whose curves lie close together
        figure = curves_figure(load_results(folder / name), is_log)
    save(figure, images / f"reproduction-{name}.png")


def main():
    tables = [*PUBLISHED, "icatcma-freeze", "icatcma-stopping", *CURVES]
    plotted = ["icatcma", *CURVES]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("results", type=Path)
    parser.add_argument("config", choices=[*tables, "icatcma"])
    parser.add_argument("--tpe", action="store_true", help="print the comparison with TPE")
    parser.add_argument("--images", type=Path, metavar="DIR", help="draw the plot into this folder")
    options = parser.parse_args()
    name = options.config
    if options.images:
        if name not in plotted:
            parser.error(f"{name} has no plot; choose from {', '.join(plotted)}")
        draw(options.results, name, options.images)
        return
    if name not in tables:
        parser.error(f"{name} is only a plot, and needs --images")

    results = load_results(options.results / name)
    if options.tpe:
        against_tpe(results)
    elif name in PUBLISHED:
        beside_published(name, results)
    elif name == "icatcma-freeze":
        freeze_sweep(results)
    elif name == "icatcma-stopping":
        stopping_check(results, options.results)
    else:
        success_and_cost(results)


if __name__ == "__main__":
    main()
