"""Let the built manual work with no network: mathematics becomes MathML, and no script is fetched."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.plugins import event_priority

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_SCRIPT = re.compile(r"<script\b[^>]*>.*?</script>", re.DOTALL)


def _typeset(formula: re.Match[str]) -> str:
    return convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")


def on_page_content(content: str, /, **_: object) -> str:
    return _FORMULA.sub(_typeset, content)


@event_priority(-100)
def on_post_page(page_html: str, /, **_: object) -> str:
    """The notebooks' plugin adds scripts for mathematics and diagrams, which ours do not use."""
    return _SCRIPT.sub(lambda script: "" if "https://" in script[0] else script[0], page_html)
