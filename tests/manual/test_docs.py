"""The manual is true: its examples run, its links lead somewhere, and its reference is whole."""

import contextlib
import re
import sys
import types
from pathlib import Path
from urllib.parse import unquote, urlsplit

import jax
import matplotlib.pyplot as plt
import pytest

import evojit

from ..running.conftest import quick_compilation  # noqa: F401

ROOT = Path(__file__).resolve().parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
FENCED = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^ *``` *$", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    """The ```python blocks, padded so that a traceback gives their lines in the page."""
    text = read(page)
    return [
        "\n" * text.count("\n", 0, block.start(3)) + re.sub(f"(?m)^{block[1]}", "", block[3])
        for block in FENCED.finditer(text)
        if block[2] == "python"
    ]


@contextlib.contextmanager
def jax_settings_restored():
    before = dict(jax.config.values)
    try:
        yield
    finally:
        for name, value in before.items():
            if jax.config.values[name] != value:
                jax.config.update(name, value)


def run_examples(page, folder):
    module = types.ModuleType("example")
    plt.switch_backend("agg")
    with pytest.MonkeyPatch.context() as patch, jax_settings_restored():
        patch.chdir(folder)
        patch.setitem(sys.modules, module.__name__, module)  # a dataclass looks its module up
        try:
            for source in examples(page):
                exec(compile(source, str(page), "exec"), vars(module))
        finally:
            plt.close("all")


def anchors(page):
    """The anchors that GitHub makes of the headings."""
    headings = re.findall(r"(?m)^#+ +(.*?) *$", FENCED.sub("", read(page)))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", read(page)))
    links = re.findall(r"""(?m)(?:\]\(|^\[[^\]^]+\]: +|\b(?:src|href)=["'])([^\s)"']+)""", prose)

    def resolves(link):
        target = page.parent / unquote(link.path) if link.path else page
        if target.suffix == ".md" and target.is_file() and link.fragment:
            return unquote(link.fragment) in anchors(target)
        return target.exists() and not link.path.startswith("/")

    return [link for link in links if not urlsplit(link).scheme and not resolves(urlsplit(link))]


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_the_examples_run(page, tmp_path):
    run_examples(page, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_and_images_resolve(page):
    assert not broken_links(page)


def test_the_reference_has_everything_public_and_nothing_else():
    public = {"evojit.integrations.optuna.EvojitSampler", "evojit.integrations.optuna.to_study"}
    for name in evojit.__all__:
        inner = getattr(getattr(evojit, name), "__all__", None)
        public |= {f"evojit.{name}"} if inner is None else {f"evojit.{name}.{own}" for own in inner}
    assert set(re.findall(r"auto\w+:: ([\w.]+)", read(ROOT / "docs/reference/api.md"))) == public


def test_the_index_lists_every_page():
    listed = re.findall(r"(?m)^- \[.*?\]\((\S+?\.md)\)", read(ROOT / "docs/index.md"))
    assert {ROOT / "docs" / name for name in ["index.md", *listed]} == set(ROOT.glob("docs/**/*.md"))


def test_a_failing_example_is_noticed_at_its_line_and_leaves_jax_as_it_was(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport jax\njax.config.update('jax_enable_x64', True)\nzero = 0\n```\n"
        "```py\nnot an example\n```\n"
        "- In a list:\n  ```python\n  1 / zero\n  ```\n"
    )
    with pytest.raises(ZeroDivisionError) as raised:
        run_examples(page, tmp_path)
    assert raised.tb.tb_next.tb_next.tb_lineno == 11
    assert not jax.config.jax_enable_x64


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `run` call\n[a](#the-run-call) [b](page.md#gone) ![c](gone.png) <img src='lost.png'>\n"
        "[d](https://example.org) `f[0](x)` [`e`](page.md)\n"
    )
    assert broken_links(page) == ["page.md#gone", "gone.png", "lost.png"]
