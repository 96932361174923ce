"""Sphinx builds the site from the repository's root, so the notebooks are its tutorials."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "msm_jax"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_external_toc"]
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
external_toc_path = "docs/toc.yml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
smartquotes = False

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True

html_theme = "furo"
# A line of 100 characters then fits the page.
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}
html_math_renderer = "mathml"
html_show_copyright = False


def _write_mathml(writer: Any, node: nodes.Element) -> None:
    if isinstance(node, nodes.math_block):
        formula = convert(node.astext(), display="block")
        writer.body.append(f'<div style="padding: 0.75em 0">{formula}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    # Browsers draw MathML themselves. MathJax would need the network.
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
