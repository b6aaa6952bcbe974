"""A hook of MkDocs that typesets `math` blocks as MathML, so that the pages need no script."""

import re

from latex2mathml.converter import convert

_BLOCK = re.compile(r"(?ms)^```math\n(.*?)^```$")


def on_page_markdown(markdown: str, **_: object) -> str:
    def typeset(block: re.Match[str]) -> str:
        formula = convert(" ".join(block[1].split()), display="block")
        return f'<div style="overflow-x: auto; padding-bottom: 1.2em">{formula}</div>'

    return _BLOCK.sub(typeset, markdown)
