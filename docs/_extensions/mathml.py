"""Writes formulas as MathML, which browsers draw with no script and no network."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging


def write(translator: Any, node: nodes.Element) -> None:
    markup = convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline")
    if unknown := re.findall(r"\\[A-Za-z]+", markup):
        logging.getLogger(__name__).warning(f"unknown LaTeX commands: {unknown}", location=node)
    translator.body.append(markup)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write, None), (write, None))
