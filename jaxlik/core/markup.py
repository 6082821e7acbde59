"""Tell mathematics from text, in the words that a user gives for a figure or a table."""

import re
from collections.abc import Mapping
from typing import TypeAlias

from jaxlik.errors import ModelError

Labels: TypeAlias = Mapping[str, str]
"""What to show in place of some names."""

_MATHEMATICS = re.compile(r"(?<!\\)\$(?!\s)([^$]+)(?<![\s\\])\$(?!\d)")
"""Pandoc's rule, by which "from $5 to $10" is text."""


def split_mathematics(text: str) -> list[tuple[str, bool]]:
    """Its parts, and whether each stood between dollar signs. Elsewhere `\\$` is a dollar sign."""
    parts = enumerate(_MATHEMATICS.split(text))
    return [(part, True) if i % 2 else (part.replace(r"\$", "$"), False) for i, part in parts]


def check_labels(labels: object) -> dict[str, str]:
    """A user's `labels=`, with its names as text."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or not all(
        isinstance(each, str) for each in labels.values()
    ):
        raise ModelError(
            "labels must be a dict from names to the text to show for them, such as "
            f"{{'v0': '$v_0$'}}, not {labels!r}."
        )
    return {str(name): text for name, text in labels.items()}
