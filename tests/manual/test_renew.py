"""scripts/renew.py writes what a command prints into a results page, and every table has a command."""

import re
import runpy
import shlex
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
script = types.SimpleNamespace(**runpy.run_path(str(ROOT / "scripts/renew.py")))
Command, Item = script.Command, script.Item

PAGE = """# Title

<!-- table: first -->

| solver | n | mean | error |
|---|---|---|---|
| ours | 5 | 1 | 2 |
| ours | 10 | 3 | |
| peer | 5 | 5 | 6 |

Prose.

<!-- table: second -->

| solver | mean |
|---|---|
| ours | 7 |
"""
FIRST = Item("first", [], n_labels=2)
FAILING = Command("python -c 'raise SystemExit(3)'")


def printing(text, **options):
    return Command(shlex.join(["python", "-c", f"print({text!r})"]), **options)


def drawing(name):
    code = "import pathlib, sys; pathlib.Path(sys.argv[1]).write_text('new')"
    return Command(shlex.join(["python", "-c", code, f"{{images}}/{name}"]), prints_table=False)


@pytest.fixture
def page(tmp_path):
    for folder in ("results", "images"):
        (tmp_path / folder).mkdir()
    (tmp_path / "images/plot.png").write_text("old")
    path = tmp_path / "results/page.md"
    path.write_text(PAGE)
    return path


def test_printed_cells_replace_those_of_their_row_and_column_and_all_else_is_kept():
    output = "A remark.\n| solver | n | error |\n|---|---|---|\n| ours | 10 | 9 |\n| peer | 5 |  |\n"
    assert script.spliced(PAGE, FIRST, output) == PAGE.replace("| 10 | 3 | |", "| 10 | 3 | 9 |")


def test_a_new_row_goes_to_the_end_of_its_table():
    output = "| solver | n | mean |\n| other | 5 | 8 |\n"
    assert script.spliced(PAGE, FIRST, output) == PAGE.replace("| 6 |\n", "| 6 |\n| other | 5 | 8 | |\n")


@pytest.mark.parametrize(
    "output",
    [
        "No table.",
        "| solver | n | median |\n| ours | 5 | 1 |",
        "| solver | mean |\n| ours | 1 |",
        "| solver | n | mean |\n| ours | 5 |",
    ],
)
def test_output_that_does_not_fit_the_table_is_refused(output):
    with pytest.raises(script.RenewalError):
        script.spliced(PAGE, FIRST, output)


def test_a_page_is_renewed_without_the_commands_that_are_skipped(page, tmp_path, capsys):
    commands = [
        printing("| solver | mean |\n| ours | 8 ± 1 |"),
        FAILING._replace(is_baseline=True),
        FAILING._replace(needs="a_module_that_is_absent"),
        drawing("plot.png"),
    ]
    assert script.renew(page, [Item("second", commands)], tmp_path / "work", tmp_path, only_ours=True)
    assert page.read_text(encoding="utf-8") == PAGE.replace("| 7 |", "| 8 ± 1 |")
    assert (tmp_path / "images/plot.png").read_text() == "new"
    assert "read its prose" in capsys.readouterr().out


def test_a_failed_command_leaves_the_page_and_its_plots_and_saves_the_rest(page, tmp_path):
    second = Item("second", [printing("| solver | mean |\n| ours | 8 |"), drawing("plot.png")])
    assert not script.renew(page, [FIRST._replace(commands=[FAILING]), second], tmp_path / "work", tmp_path)
    assert page.read_text() == PAGE
    assert (tmp_path / "images/plot.png").read_text() == "old"
    assert (tmp_path / "work/page.md").read_text() == PAGE.replace("| 7 |", "| 8 |")


@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/results/*.md")), ids=lambda path: path.stem)
def test_every_marker_has_commands_and_the_reverse(path):
    text = path.read_text(encoding="utf-8")
    items = script.PAGES[path.stem]
    assert re.findall(r"<!-- \w+: .*? -->", text) == [item.marker for item in items]
    assert f"python scripts/renew.py {path.stem}" in text
    for item in items:
        assert any(command.prints_table for command in item.commands) == (item.kind == "table")
        for command in item.commands:
            (file,) = re.findall(r"(?:scripts|configs)/\S+", command.line)
            assert (ROOT / file).is_file()
        if item.kind == "table":
            # The table is unchanged by its own figures, so no two of its rows or columns have one label.
            table = text.partition(item.marker)[2].split("\n\n")[1]
            assert script.spliced(text, item, table) == text
            headings = script.read_rows(table.splitlines())[0]
            assert len(set(headings)) == len(headings)


def test_every_page_with_commands_exists():
    assert set(script.PAGES) == {path.stem for path in ROOT.glob("docs/results/*.md")}


def test_the_index_lists_every_script():
    listed = re.findall(r"(?m)^\| `(\S+)` \|", (ROOT / "scripts/README.md").read_text(encoding="utf-8"))
    files = [path.name for pattern in ("**/*.py", "**/*.sh") for path in (ROOT / "scripts").glob(pattern)]
    assert sorted(listed) == sorted(name for name in files if name != "__init__.py")
