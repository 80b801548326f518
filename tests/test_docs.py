"""Every docstring example, code block and example script runs, and what is shown with it is current."""

import ast
import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import pages
import pytest

import mrf_stats

ROOT = pages.ROOT
MODULES = ["mrf_stats", *(module.name for module in pkgutil.walk_packages(mrf_stats.__path__, "mrf_stats."))]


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


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_pages_show_what_their_code_gives(page):
    stale = f"is out of date; run python tests/pages.py {page.relative_to(ROOT)}, and reread the text around it"
    for block, printed, figure in pages.run(page):
        assert printed or figure, f"This block shows nothing:\n{block['code']}"
        assert pages.agree(printed, block["printed"] or ""), f"This output {stale}:\n{printed}"
        assert bool(figure) == bool(block["picture"]), f"A figure and its picture go together:\n{block['code']}"
        if figure:
            stored = pages.stored_contents(page.parent / block["picture"])
            assert pages.agree(pages.contents(figure), stored), f"{block['picture']} {stale}"
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in links if not (page.parent / target).exists()] == []


def test_outputs_may_differ_only_in_spacing_and_the_last_digit():
    assert pages.agree("rate  0.125 [1.  2.5] 1.00e-03", "rate 0.126 [1.001 2.5] 9.99e-04")
    for other in ("rate 0.127 of 30", "rate 0.125 of 31", "mean 0.125 of 30", "rate nan of 30", "rate 0.125"):
        assert not pages.agree("rate 0.125 of 30", other)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda script: script.name)
def test_examples(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed, re.IGNORECASE)
    assert printed.count("Saved") == len(list(tmp_path.glob("*.png")))
