"""Every docstring example, code block and example script runs."""

import ast
import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import pytest

import mrf_stats

ROOT = Path(__file__).parents[1]
MODULES = ["mrf_stats", *(module.name for module in pkgutil.walk_packages(mrf_stats.__path__, "mrf_stats."))]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def docstrings(module):
    """From the source, since public classes do not name the module that defines them."""
    nodes = ast.walk(ast.parse(Path(importlib.import_module(module).__file__).read_text(encoding="utf-8")))
    found = (ast.get_docstring(node) for node in nodes if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef))
    return [text for text in found if text and ">>>" in text]


@pytest.mark.parametrize("module", [module for module in MODULES if docstrings(module)])
def test_docstring_examples(module):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for text in docstrings(module):
        runner.run(doctest.DocTestParser().get_doctest(text, {}, module, None, 0))
    assert runner.failures == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    assert all((page.parent / target).exists() for target in re.findall(r"\]\((?!http)([^)#]+)", text))


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda script: script.name)
def test_examples(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed, re.IGNORECASE)
    assert printed.count("Saved") == len(list(tmp_path.glob("*.png")))
