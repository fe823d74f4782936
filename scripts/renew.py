"""Measure the tables and plots of a page under docs/results/ again, and write them into the page.

    python scripts/renew.py --list [PAGE]                 # the tables and their commands
    python scripts/renew.py coco                          # a whole page
    python scripts/renew.py coco --ours                   # only evojit's own figures
    python scripts/renew.py performance --only scale plot

In a page, each measured table follows a comment `<!-- table: NAME -->`, and pages.py lists the commands that
print it. A printed cell replaces the page's cell of the same row label and column heading. Every other cell
is kept, such as those of a peer that was not run.

Some commands keep their runs in the work folder and use them again, so that an interrupted call resumes.
After a change to evojit, delete that folder or give a new one.

If a command fails, the page and its plots stay as they are, and what did succeed goes to the work folder.
"""

import argparse
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent))

from pages import PAGES, Command, Item

ROOT = Path(__file__).resolve().parents[1]

Row = list[str]


class RenewalError(Exception):
    """A command has failed, or its output does not fit the page."""


def read_rows(lines: list[str]) -> list[Row]:
    """Return the header and the rows of the Markdown table among these lines, without the line of dashes."""
    table_lines = [line.strip() for line in lines if line.startswith("|") and "---" not in line]
    return [[cell.strip() for cell in line[1:-1].split("|")] for line in table_lines]


def write_rows(table: list[Row]) -> list[str]:
    """Return the lines of a Markdown table whose first row is its header."""
    header, *rows = ["|" + "".join(f" {cell} |" if cell else " |" for cell in row) for row in table]
    return [header, "|---" * len(table[0]) + "|", *rows]


def merged(table: list[Row], printed: list[Row], n_labels: int) -> list[Row]:
    """Return the table with the printed cells in it. The first `n_labels` cells of a row identify it."""
    if len(printed) < 2:
        raise RenewalError("the command has printed no table")
    header, *rows = table
    printed_header, *printed_rows = printed
    if printed_header[:n_labels] != header[:n_labels] or not set(printed_header) <= set(header):
        raise RenewalError(f"the command has printed the columns {printed_header}, but the page has {header}")

    by_label = {tuple(row[:n_labels]): list(row) for row in rows}
    for printed_row in printed_rows:
        if len(printed_row) != len(printed_header):
            raise RenewalError(f"the row {printed_row} does not fit the columns {printed_header}")
        label = tuple(printed_row[:n_labels])
        if label not in by_label:
            print(f"The row {' | '.join(label)} is new, and goes to the end of the table.")
            by_label[label] = [""] * len(header)
        for heading, cell in zip(printed_header, printed_row, strict=True):
            if cell:
                by_label[label][header.index(heading)] = cell
    return [header, *by_label.values()]


def spliced(page: str, item: Item, output: str) -> str:
    """Return the page with a command's output merged into the table that follows the item's marker."""
    lines = page.split("\n")
    if item.marker not in lines:
        raise RenewalError(f"the page has no line {item.marker}")
    start = lines.index(item.marker) + 1
    while start < len(lines) and not lines[start]:
        start += 1
    end = start
    while end < len(lines) and lines[end].startswith("|"):
        end += 1
    if start == end:
        raise RenewalError(f"no table follows {item.marker}")
    table = merged(read_rows(lines[start:end]), read_rows(output.splitlines()), item.n_labels)
    return "\n".join([*lines[:start], *write_rows(table), *lines[end:]])


def run(command: Command, folders: dict[str, Path]) -> str:
    """Run a command on this checkout's evojit, show its output as it comes, and return that output."""
    words = [word.format(**folders) for word in shlex.split(command.line)]
    print(f"\n$ {shlex.join(words)}", flush=True)
    words = [sys.executable if word == "python" else word for word in words]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "utf-8"}
    lines = []
    with subprocess.Popen(
        words, cwd=ROOT, env=environment, stdout=subprocess.PIPE, encoding="utf-8"
    ) as child:
        for line in child.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    if child.returncode:
        raise RenewalError(f"`{command.line}` has ended with status {child.returncode}")
    return "".join(lines)


def reason_to_skip(command: Command, only_ours: bool) -> str | None:
    """Return why a command is not to be run, or None if it is."""
    if only_ours and command.is_baseline:
        return "--ours leaves out the baselines"
    if command.needs and importlib.util.find_spec(command.needs) is None:
        return f"{command.needs} is not installed"
    return None


def renew(page: Path, items: list[Item], work: Path, data: Path, only_ours: bool = False) -> bool:
    """Run the items' commands and update the page and its plots. Return whether all have succeeded."""
    images = work / f"{page.stem}-images"
    shutil.rmtree(images, ignore_errors=True)
    images.mkdir(parents=True)
    folders = {"work": work, "data": data, "images": images}
    outputs, notes, failures = [], [], []
    for item in items:
        try:
            for command in item.commands:
                if reason := reason_to_skip(command, only_ours):
                    notes.append(f"Some figures of {item.name} are kept, since {reason}.")
                    continue
                output = run(command, folders)
                if command.prints_table:
                    spliced(page.read_text(encoding="utf-8"), item, output)  # raises if it does not fit
                    outputs.append((item, output))
        except (RenewalError, OSError) as error:
            failures.append(f"{item.name}: {error}")

    text = page.read_text(encoding="utf-8")  # only now, since its prose may have been edited meanwhile
    for item, output in outputs:
        text = spliced(text, item, output)
    print("", *dict.fromkeys(notes), sep="\n")
    if failures:
        draft = work / page.name
        draft.write_text(text, encoding="utf-8")
        print(*failures, sep="\n", file=sys.stderr)
        print(f"{page} is unchanged. What did succeed is in {draft} and {images}.", file=sys.stderr)
        return False

    page.write_text(text, encoding="utf-8")
    for image in images.glob("*.png"):
        shutil.copy(image, page.parents[1] / "images")
    print(f"{page} is renewed. Now read its prose against the new tables, and any page that quotes it.")
    return True


def print_commands(pages: list[str]) -> None:
    """Print each item of these pages with its commands."""
    for page in pages:
        print(page)
        for item in PAGES[page]:
            print(f"  {item.name}")
            for command in item.commands:
                remarks = ["  # a baseline"] if command.is_baseline else []
                remarks += [f"  # needs {command.needs}"] if command.needs else []
                print(f"    {command.line}", *remarks, sep="")


def main() -> None:
    """Renew one page, or list the commands."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("page", nargs="?", choices=PAGES)
    parser.add_argument("--only", nargs="+", metavar="TABLE", help="renew only these tables or plots")
    parser.add_argument("--ours", action="store_true", help="keep the figures that need a baseline's runs")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("data"),
        metavar="DIR",
        help="other people's data; see scoreboard.py",
    )
    parser.add_argument(
        "--work", type=Path, default=ROOT / "build/results", metavar="DIR", help="default: build/results"
    )
    parser.add_argument("--list", action="store_true", help="show the commands, and run none")
    options = parser.parse_args()
    if options.list:
        print_commands([options.page] if options.page else list(PAGES))
        return
    if options.page is None:
        parser.error(f"name a page: {', '.join(PAGES)}")

    names = [item.name for item in PAGES[options.page]]
    if unknown := set(options.only or []) - set(names):
        parser.error(f"{options.page} has no table {unknown.pop()!r}; choose from {', '.join(names)}")
    items = [item for item in PAGES[options.page] if item.name in (options.only or names)]
    needs_data = any("{data}" in command.line for item in items for command in item.commands)
    if needs_data and not options.data.is_dir():
        parser.error(f"these tables need other people's data, but --data {options.data} is no folder")

    page = ROOT / "docs" / "results" / f"{options.page}.md"
    if not renew(page, items, options.work.resolve(), options.data.resolve(), options.ours):
        sys.exit(1)


if __name__ == "__main__":
    main()
