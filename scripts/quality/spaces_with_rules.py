"""The tables of docs/results/rules.md.

    python scripts/quality/spaces_with_rules.py [rules] [mixtures] [short-path] [orders] [long-trips]

Each run has a random instance of its own.
"""

import argparse
import itertools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import ElementwiseProblem
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.sampling.rnd import PermutationRandomSampling
from pymoo.optimize import minimize as pymoo_minimize

import evojit

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import mean_and_error, print_header, print_row

SEEDS = range(1000, 1032)
FLOOR = 1e-10  # a smaller gap counts as this


def log_gaps(gaps):
    """The mean log10 of some gaps."""
    return mean_and_error(np.log10(np.maximum(gaps, FLOOR)), 1)


# Rules. Each problem gives its space, its objective less the least allowed value, and its constraints g <= 0.


def bowl(random, optimum, pull):
    """A rotated quadratic that is 0 at the optimum, where it falls along `pull`."""
    rotation = np.linalg.qr(random.normal(size=(optimum.size,) * 2))[0]
    root = np.sqrt(random.uniform(1, 5, optimum.size))[:, None] * rotation
    return lambda x: float(np.sum((root @ (x - optimum)) ** 2) - pull @ (x - optimum))


def planes(random, count=1, n=4):
    optimum = random.uniform(0.25, 0.6, n)
    normals = random.uniform(0.3, 1, (count, n)) * (np.arange(n) % count == np.arange(count)[:, None])
    value = bowl(random, optimum, normals.sum(axis=0))
    return {"x": evojit.Real(0, 1, shape=n)}, lambda p: value(p["x"]), lambda p: normals @ (p["x"] - optimum)


def plane_and_pairs(random):
    space, value, of_plane = planes(random)
    costs = random.random((4, 1)) + random.random((1, 4)) + 0.3 * random.random((4, 4))
    is_forbidden = random.random((4, 4)) < 0.2
    is_forbidden.flat[costs.argmin()] = True
    least = costs[~is_forbidden].min()
    return (
        space | {"pair": evojit.Categorical(4, shape=2)},
        lambda p: value(p) + costs[*p["pair"]] - least,
        lambda p: np.append(of_plane(p), is_forbidden[*p["pair"]] - 0.5),
    )


def small_ball(random):
    """A thousandth of the space."""
    radius = (2e-3 / np.pi**2) ** 0.25
    centre = random.uniform(0.2, 0.8, 4)
    direction = random.normal(size=4)
    direction /= np.linalg.norm(direction)
    value = bowl(random, centre + radius * direction, direction)
    space = {"x": evojit.Real(0, 1, shape=4)}
    return space, lambda p: value(p["x"]), lambda p: np.array([np.sum((p["x"] - centre) ** 2) - radius**2])


def both_ways(make, seed, budget):
    """The gap and the forbidden trials, with `allowed` and with `n_constraints`."""
    space, objective, constraints = make(np.random.default_rng(seed))
    n_constraints = constraints({"x": np.zeros(4), "pair": [0, 0]}).size
    options = {"max_evaluations": budget, "jit": False, "seed": seed}
    are_forbidden = []

    def watched(p):
        are_forbidden.append((constraints(p) > 0).any())
        return objective(p)

    ruled = evojit.minimize(watched, space, allowed=lambda p: (constraints(p) <= 0).all(), **options)
    constrained = evojit.minimize(
        lambda p: (watched(p), constraints(p)), space, n_constraints=n_constraints, **options
    )
    gap = float(constrained.best_value) if constrained.violation == 0 else 1.0
    count = int(ruled.evaluations)
    return float(ruled.best_value), sum(are_forbidden[:count]), gap, sum(are_forbidden[count:])


def rules():
    print_header(
        "rule",
        "trials",
        "log10 gap, `allowed=`",
        "its forbidden trials",
        "log10 gap, `n_constraints`",
        "its forbidden trials in a run",
    )
    for name, make, budget in [
        ("a plane", planes, 80),
        ("a plane and forbidden pairs", plane_and_pairs, 80),
        ("a corner of two planes", lambda random: planes(random, 2), 80),
        ("a small ball", small_ball, 80),
        ("a small ball", small_ball, 300),
    ]:
        runs = [both_ways(make, seed, budget) for seed in SEEDS]
        rule_gaps, rule_forbidden, constraint_gaps, constraint_forbidden = np.transpose(runs)
        with_rule = log_gaps(rule_gaps), int(rule_forbidden.sum())
        with_constraints = log_gaps(constraint_gaps), mean_and_error(constraint_forbidden, 0)
        print_row(name, budget, *with_rule, *with_constraints)


def mixtures():
    print_header(
        "parts", "of them 0", "evaluations", "log10 gap", "runs within 1e-5", "runs with all those exactly 0"
    )
    for n, n_zeros, budget in [(5, 2, 150), (10, 5, 150), (10, 5, 500), (20, 12, 1000)]:
        gaps, are_exact = [], []
        for seed in SEEDS:
            random = np.random.default_rng(seed)
            is_zero = random.permutation(n) < n_zeros
            optimum = np.where(is_zero, 0, random.uniform(0.2, 1, n))
            objective = bowl(random, optimum / optimum.sum(), -0.3 * is_zero)
            result = evojit.minimize(
                objective, evojit.Simplex(n), max_evaluations=budget, jit=False, seed=seed
            )
            gaps.append(float(result.best_value))
            are_exact.append(not np.array(result.best)[is_zero].any())
        print_row(n, n_zeros, f"{budget:,}", log_gaps(gaps), sum(np.array(gaps) < 1e-5), sum(are_exact))


# Orders. Each problem has a function for its random tables, and one for the cost of an order.


def distances(random, n):
    towns = random.random((n, 2))
    return np.linalg.norm(towns[:, None] - towns[None], axis=2)


def flow_shop(order, times, xp):
    """The time at which the last job leaves the last machine."""
    ends = xp.zeros(len(order))
    for own in times[:, order]:
        totals = xp.cumsum(own)
        waits = ends - (totals - own)
        ends = totals + (np.maximum.accumulate(waits) if xp is np else jax.lax.cummax(waits))
    return ends[-1]


ORDERS = {
    "path": (distances, lambda order, table, xp: table[order[:-1], order[1:]].sum()),
    "round trip": (distances, lambda order, table, xp: table[order, xp.roll(order, 1)].sum()),
    "flow shop of 5 machines": (lambda random, n: random.uniform(1, 100, (5, n)), flow_shop),
    "quadratic assignment": (
        lambda random, n: np.stack([distances(random, n), random.random((n, n)) ** 4]),
        lambda order, tables, xp: (tables[0][order][:, order] * tables[1]).sum(),
    ),
}


def ours(name, n, budget):
    """The tables of each run, and its least cost."""
    make, cost = ORDERS[name]
    tables = np.stack([make(np.random.default_rng(seed), n) for seed in SEEDS])
    options = {"max_evaluations": budget, "num_runs": len(SEEDS), "per_run": tables}
    result = evojit.minimize(lambda order, own: cost(order, own, jnp), evojit.Permutation(n), **options)
    return tables, np.asarray(result.best_value)


def genetic(name, table, budget, population, seed):
    """The least cost that pymoo finds, with the operators of its own examples for permutations."""
    n = table.shape[-1]

    class Problem(ElementwiseProblem):
        def _evaluate(self, order, out):
            out["F"] = ORDERS[name][1](order.astype(int), table, np)

    algorithm = GA(
        population, PermutationRandomSampling(), crossover=OrderCrossover(), mutation=InversionMutation()
    )
    problem = Problem(n_var=n, n_obj=1, xl=0, xu=n - 1, vtype=int)
    return pymoo_minimize(problem, algorithm, ("n_eval", budget), seed=seed).F[0]


def two_opt(table, random):
    """The length of a round trip that no reversal shortens, from a random start. It reads the distances."""
    trip = random.permutation(len(table))
    while True:
        following = np.roll(trip, -1)
        legs = table[trip, following]
        gains = np.triu(legs[:, None] + legs[None] - table[trip][:, trip] - table[following][:, following], 2)
        if gains.max() < 1e-12:
            return legs.sum()
        first, last = np.unravel_index(gains.argmax(), gains.shape)
        trip[first + 1 : last + 1] = trip[last:first:-1]


def percent_above(costs, other_costs):
    """Return by how many percent the costs exceed the others on the same instances."""
    return mean_and_error(100 * (costs / np.array(other_costs) - 1), 1)


def short_path():
    """Print how many runs find the shortest path through 8 towns, which is known by enumeration."""
    tables, found = ours("path", 8, 500)
    every = np.array(list(itertools.permutations(range(8))))
    shortest = tables[:, every[:, :-1], every[:, 1:]].sum(axis=2).min(axis=1)
    print_header("towns", "evaluations", "runs that find the shortest path")
    print_row(8, 500, np.sum(found < shortest + 1e-5))


def orders():
    """Print the costs for 20 items against those of the genetic algorithm."""
    print_header("problem", "evaluations", "against a population of 20", "against a population of 100")
    for name, budget in itertools.product(ORDERS, [500, 10_000]):
        tables, found = ours(name, 20, budget)
        peers = [
            [genetic(name, table, budget, size, seed) for table, seed in zip(tables, SEEDS, strict=True)]
            for size in (20, 100)
        ]
        print_row(name, f"{budget:,}", *(percent_above(found, peer) for peer in peers))


def long_trips():
    """Print the lengths of round trips against the best of 20 descents by 2-opt."""
    print_header("towns", "% by which the round trip is longer")
    for n in (20, 50, 100):
        tables, found = ours("round trip", n, 10_000)
        random = np.random.default_rng(0)
        shortest = [min(two_opt(table, random) for _ in range(20)) for table in tables]
        print_row(n, percent_above(found, shortest))


PARTS = {
    "rules": rules,
    "mixtures": mixtures,
    "short-path": short_path,
    "orders": orders,
    "long-trips": long_trips,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default all")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    for part in parts:
        PARTS[part]()
        print()


if __name__ == "__main__":
    main()
