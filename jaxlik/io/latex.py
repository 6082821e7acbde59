"""Tables for a paper."""

import math
import numbers
import re
from typing import TYPE_CHECKING

import numpy as np

from jaxlik.core.markup import Labels, check_labels, split_mathematics
from jaxlik.errors import ModelError, whole_number
from jaxlik.io.tables import Displayed

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "#$%&_{}"},
        # After the end of a row, LaTeX would read a bracket or a star as part of that command.
        **{sign: f"{{{sign}}}" for sign in "[]*"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)


def _escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", re.sub(r"\s+", " ", text).translate(_ESCAPES))


def _number(value: float, digits: int) -> str:
    if math.isnan(value):
        return "--"
    if math.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    mantissa, _, power = f"{value:.{digits}g}".partition("e")
    return rf"${mantissa} \times 10^{{{int(power)}}}$" if power else f"${mantissa}$"


def to_latex(
    table: "DataFrame | Series | Displayed", *, labels: Labels | None = None, digits: int = 6
) -> str:
    r"""A table as a LaTeX `tabular`, with the rules of the booktabs package. All its text is escaped.

    Args:
        table: A pandas table; or a fit or a study, for the table that it prints.
        labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
        digits: The significant digits of each number that is not whole.

    Returns:
        The source, to write to a file.

    Raises:
        ModelError: If there is no table, or `labels` or `digits` is not of its kind.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"95% limit": [2.5]}, ["v0"])
        >>> print(to_latex(table, labels={"v0": "$v_0$"}))
        \begin{tabular}{lr}
        \toprule
         & 95\% limit \\
        \midrule
        $v_0$ & $2.5$ \\
        \bottomrule
        \end{tabular}
    """
    shown, digits = check_labels(labels), whole_number(digits, "digits")
    frame = _as_frame(table)

    def cell(value: object) -> str:
        if isinstance(value, tuple):
            return " ".join(map(cell, value))
        if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
            text = "" if value is None else str(value)
            parts = split_mathematics(shown[text]) if text in shown else [(text, False)]
            return "".join(f"${part}$" if is_math else _escaped(part) for part, is_math in parts)
        return (
            f"${value}$" if isinstance(value, numbers.Integral) else _number(float(value), digits)
        )

    def line(values: list[object]) -> str:
        return " & ".join(map(cell, values)) + r" \\"

    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [*levels, *(frame.iloc[:, place] for place in range(frame.shape[1]))]
    alignment = "l" * len(levels) + "".join(
        "r" if each.kind in "iuf" else "l" for each in frame.dtypes
    )
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            line([*frame.index.names, *frame.columns]),
            r"\midrule",
            *(line(list(row)) for row in zip(*columns, strict=True)),
            r"\bottomrule",
            r"\end{tabular}",
        ]
    )


def _as_frame(table: object) -> "DataFrame":
    import pandas as pd

    found = table._display()[1] if isinstance(table, Displayed) else table
    if not isinstance(found, pd.DataFrame | pd.Series):
        raise ModelError(
            "to_latex takes a pandas table, or a result that prints one. This "
            f"{type(table).__name__} has none."
        )
    return pd.DataFrame(found)
