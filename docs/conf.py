"""The site: `sphinx-build -W docs build/site`, with the `docs` extra. A broken link is an error."""

import inspect
import pkgutil
import re

from docutils import nodes
from docutils.statemachine import StringList
from sphinx.util.docutils import SphinxDirective

import evojit

project, release = "evojit", evojit.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "evojit"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4  # the anchors that GitHub makes, so one link serves both
default_role, highlight_language = "literal", "none"
autodoc_typehints, autodoc_member_order = "none", "bysource"
GROUPS_OF_ARGUMENTS = [  # the headings in the docstring of `minimize`
    "The problem",
    "The search and its start",
    "Stopping",
    "What is kept and shown",
    "Evaluating a Python objective",
]
napoleon_custom_sections = ["Reference", *((group, "params_style") for group in GROUPS_OF_ARGUMENTS)]
napoleon_use_ivar, napoleon_use_param = True, False
smartquotes = False  # a quoted option must be one that can be copied
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # so that a line of 110 fits
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"


def with_navigation(app, name, source):
    """The sidebar is the index's own lists of links, under its headings."""
    if name == "index":
        for caption, body in re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", source[0]):
            pages = "\n".join(re.findall(r"(?m)^- \[.*?\]\(([\w/-]+)\.md\)", body))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def indent_of_text(line):
    """The column at which the words of a line begin, after the marker of a list if it has one."""
    return re.match(r" *(\d+\. |- )?", line).end()


def as_rest(lines):
    """A docstring in reStructuredText. A block that is set off and indented is a formula."""
    converted, prose, is_formula = [], 0, False
    for before, line in zip(["", *lines], lines, strict=False):
        indent = len(line) - len(line.lstrip())
        if line and not before and not is_formula and indent >= prose + 4:
            converted += [" " * prose + "::", ""]
            is_formula = True
        elif line and not (is_formula and indent > prose):
            prose, is_formula = indent_of_text(line), False
        converted.append(line if is_formula or ">>>" in line else line.replace("|", r"\|"))
    return converted


def with_formulas(app, what, name, thing, options, lines):
    lines[:] = as_rest(lines)


class Docstring(SphinxDirective):
    """The text of private modules or functions, which hold the formulas, without their names."""

    has_content = True

    def run(self):
        texts = [inspect.getdoc(pkgutil.resolve_name(name)) for name in self.content]
        lines = [line for text in texts for line in [*as_rest(text.splitlines()), ""]]
        body = nodes.container()
        self.state.nested_parse(StringList(lines, self.content[0]), 0, body)
        return [body]


def setup(app):
    app.add_directive("docstring", Docstring)
    app.connect("source-read", with_navigation)
    app.connect("autodoc-process-docstring", with_formulas, priority=100)  # before napoleon
