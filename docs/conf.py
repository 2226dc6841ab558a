"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

import pymc_microcluster

project = "pymc-microcluster"
author = "The pymc-microcluster developers"
copyright = f"2026, {author}"
release = pymc_microcluster.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "pydata_sphinx_theme"
html_title = project
