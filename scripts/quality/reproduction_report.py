"""The tables and plots of docs/results/reproduction.md, from the results of the bundled configs.

python scripts/quality/reproduction_report.py RESULTS [--images DIR], where RESULTS has a folder for each config.
"""

import argparse
import io
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import stats

from evojit.experiments import load_results, plots
from evojit.experiments.plots import figures
from evojit.experiments.results.statistics import wilson_interval

TARGET, TPE_BUDGETS = 1e-10, (100, 1000)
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


def print_table(title, header, rows):
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(row)} |")


def beside_published(name, results):
    rows, differing = [], 0
    for strategy, published in PUBLISHED[name].items():
        rows.append([strategy])
        for cells, theirs in zip(results.values(), published, strict=True):
            ours = solved(cells[strategy])
            counts = [[ours.sum(), (~ours).sum()], [theirs, 100 - theirs]]
            differs = stats.fisher_exact(counts).pvalue < SIGNIFICANCE
            differing += differs
            rows[-1].append("{0}{1} / {2}{0}".format("**" * int(differs), percent(cells[strategy]), theirs))
    title = f"{name}: ours (95% interval) / published; {differing} of {len(rows) * len(results)} differ"
    print_table(title, ["alpha =", *map(alpha_of, results)], rows)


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


def success_and_cost(name, results):
    strategies = [label for label in next(iter(results.values())) if label != "TPE"]
    rows = [[problem, *(cost(cells[label]) for label in strategies)] for problem, cells in results.items()]
    print_table(f"{name}: median evaluations to the target (95% interval)", ["", *strategies], rows)
    if with_tpe := {problem: cells for problem, cells in results.items() if "TPE" in cells}:
        rows = [
            [problem, *(text for n in TPE_BUDGETS for text in contest(cells[strategies[0]], cells["TPE"], n))]
            for problem, cells in with_tpe.items()
        ]
        header = ["", *(f"{label} at {n:,}" for n in TPE_BUDGETS for label in (strategies[0], "TPE"))]
        print_table(f"{name}: log10 of the best value; bold if ahead at the 1% level", header, rows)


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
    print_table("icatcma-freeze", ["", *cells], [["percent solved", *map(percent, cells.values())]])


def stopping_check(results, folder):
    rows = []
    for problem, cells in results.items():
        early = load_results(folder / f"icatcma-{problem.split()[0].replace('_', '-')}")[problem]
        for strategy, full in cells.items():
            after = solved(full)
            before = solved(early[strategy])[: after.size]
            counts = [after.size, before.sum(), after.sum(), (before != after).sum()]
            rows.append([f"{strategy} on {problem}", *map(str, counts)])
    header = ["", "instances", "solved, stopping early", "solved, full budget", "outcomes changed"]
    print_table("stopping early", header, rows)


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
    """With a palette, which makes the file a third of the size."""
    Image.open(io.BytesIO(figures.png(figure))).convert("RGB").quantize(96).save(path, optimize=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("--images", type=Path, help="a folder for the plots")
    options = parser.parse_args()
    names = [*PUBLISHED, "icatcma-freeze", "icatcma-stopping", *CURVES]
    results = {
        name: load_results(options.results / name) for name in names if (options.results / name).is_dir()
    }
    for name, found in results.items():
        if name in PUBLISHED:
            beside_published(name, found)
        elif name == "icatcma-freeze":
            freeze_sweep(found)
        elif name == "icatcma-stopping":
            stopping_check(found, options.results)
        else:
            success_and_cost(name, found)
        if options.images and name in CURVES:
            is_log = name != "catcmawm-ablations"  # whose curves lie close together
            save(curves_figure(found, is_log), options.images / f"reproduction-{name}.png")
    if options.images and {"icatcma-f-ii", "icatcma-f-iii"} <= set(results):
        save(rates_figure(results), options.images / "reproduction-icatcma.png")


if __name__ == "__main__":
    main()
