"""Formulas as MathML, which browsers typeset by themselves, with no script from the network."""

import re

from docutils import nodes
from latex2mathml.converter import convert

_FUNCTION = re.compile(r"<mi>(log|exp|sin|cos|tanh)</mi>")  # whose name needs some space round it


def _mathml(node: nodes.Node, display: str) -> str:
    text = convert(node.astext(), display=display)
    return _FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', text)


def _inline(writer, node: nodes.math) -> None:
    writer.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _block(writer, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="formula">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    app.config.html_math_renderer = "mathml"
    return {"parallel_read_safe": True}
