"""A private name of another library can go in any release, so evojit imports none."""

import ast
from pathlib import Path

import evojit


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_private_name_of_another_library_is_imported():
    names = {name for path in Path(evojit.__file__).parent.rglob("*.py") for name in imports_of(path)}
    assert "jax.numpy" in names
    assert [name for name in names if "._" in name and not name.startswith("evojit.")] == []
