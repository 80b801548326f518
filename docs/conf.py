"""Build the manual with ``sphinx-build -W docs OUT``. Neither the build nor the pages use the network."""

import sys
from pathlib import Path

import mrf_stats

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "mrf_stats"
author = "the mrf_stats developers"
copyright = author
release = mrf_stats.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx-mathjax-offline",
    "reference_entries",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# In a docstring, a name in single backticks is a link, and a link that leads nowhere is a warning.
default_role = "py:obj"
nitpicky = True
autodoc_typehints = "none"  # the docstrings give the types in words
autosummary_generate = False  # so the build writes nothing among the sources
numpydoc_show_class_members = False  # reference_entries lists them
toc_object_entries_show_parents = "hide"
add_function_parentheses = False

html_theme = "furo"
html_title = f"mrf_stats {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
