"""Sphinx's settings: sphinx-build -W docs build/site"""

import compsket_xp

project, release = "compsket-xp", compsket_xp.__version__
copyright = "The compsket-xp developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False
