"""Sphinx's settings: sphinx-build -W docs build/site"""

from typing import Any

import compsket_xp

project, release = "compsket-xp", compsket_xp.__version__
copyright = "The compsket-xp developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme = "furo"
html_static_path, html_css_files = ["static"], ["site.css"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False
suppress_warnings = ["ref.python"]  # several results have an attribute of the same name


def _plain_bars(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """In the docstrings |z| is a norm, and no substitution."""
    lines[:] = [
        line if line.lstrip().startswith(">>>") else line.replace("|", r"\|") for line in lines
    ]


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _plain_bars)
