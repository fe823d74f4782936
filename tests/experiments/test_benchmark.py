import re

import numpy as np
import pytest

from evojit.experiments import benchmark, cli

from .._jax.conftest import no_cpu_backend  # noqa: F401

SMALL = benchmark.Workload("catcma", "sphere_com", 8, 50)


def test_the_command_prints_a_table_and_fails_if_a_check_does(monkeypatch, capsys):
    monkeypatch.setattr(benchmark, "WORKLOADS", (SMALL,))
    assert cli.main(["benchmark"]) == 0
    printed = capsys.readouterr().out
    assert "2 x cpu" in printed and "no accelerator" in printed
    assert re.search(r"\| catcma \| sphere_com \| 8 \|( [\d.]+ \|){4} yes \|", printed)
    monkeypatch.setattr(benchmark, "agree", lambda *_: False)
    assert cli.main(["benchmark"]) == 2
    out, error = capsys.readouterr()
    assert "| NO |" in out and "differ from the CPU's" in error


@pytest.mark.usefixtures("no_cpu_backend")
def test_without_a_cpu_backend_it_measures_and_says_that_nothing_is_compared(monkeypatch, capsys):
    monkeypatch.setattr(benchmark, "WORKLOADS", (SMALL,))
    assert cli.main(["benchmark"]) == 0
    printed = capsys.readouterr().out
    assert "JAX_PLATFORMS leaves the CPU out" in printed
    assert re.search(r"\| catcma \| sphere_com \| 8 \|( [\d.]+ \|){2}( - \|){3}\n", printed)


@pytest.mark.parametrize(
    ("first", "last", "expected"), [(1 + 1e-6, 1, True), (1.01, 1, False), (1, 2, False), (1, np.nan, False)]
)
def test_the_check_allows_rounding_and_other_paths_but_no_worse_search(first, last, expected):
    rng = np.random.default_rng(0)
    own = rng.lognormal(size=(2000, 2))
    other = np.column_stack([first * own[:500, 0], last * rng.lognormal(size=500)])
    assert benchmark.agree(own, other) == expected
