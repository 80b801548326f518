"""Build the manual with ``sphinx-build -W docs OUT``. Neither the build nor the pages use the network."""

import mrf_stats

project = "mrf_stats"
author = "the mrf_stats developers"
copyright = author
release = mrf_stats.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

html_theme = "furo"
