"""Sphinx's settings for the manual. `make docs` builds it in build/site."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import gpufrac

project = "gpufrac"
release = gpufrac.__version__
html_title = f"gpufrac {release}"
html_theme = "furo"
html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# The site shows the tutorial's notebook with its outputs. That notebook is made from tutorial.md.
exclude_patterns = ["tutorial.md", ".ipynb_checkpoints"]
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_merge_streams = True

smartquotes = False  # A quoted name in a docstring must be fit to paste.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give each type in words.
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False

# Browsers draw MathML themselves, so the site needs no script from elsewhere, and works offline.
html_math_renderer = "mathml"


def _inline_formula(writer: Any, node: nodes.math) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _displayed_formula(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_inline_formula, None), (_displayed_formula, None))
