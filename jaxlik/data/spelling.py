"""Read the text of a formula, also as R users type it, and find the columns that it uses."""

import ast
import keyword
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxlik.errors import ModelError


def _log(values: Any, base: Any = None) -> Any:
    """NumPy's would take a second argument for the place to write its result."""
    return np.log(values) if base is None else np.log(values) / np.log(base)


FUNCTIONS = {
    "offset": lambda values: np.asarray(values, float),
    "log": _log,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "log2": np.log2,
}
"""Those of R that formulaic lacks."""
_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_FACTOR = re.compile(r"(?<![\w.])(?:as\.)?factor\s*\(")
_TRUTH = re.compile(r"\b(TRUE|FALSE)\b")
_DOTTED = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?![\w.]|\s*\()")
_TYPED = re.compile(r"\bC\(|[&|~\[]|\bhashed\(")
_OTHER_SPELLINGS = {
    "relevel": "C(x, contr.treatment('the first level'))",
    "mean": "center(x), or the mean as a number,",
    "sd": "scale(x), or the deviation as a number,",
    "ns": "cr(x, df=3)",
    "pspline": "bs(x, df=4)",
    "ifelse": "np.where(condition, a, b)",
    "as.numeric": "the column as numbers",
    "as.integer": "the column as numbers",
    "ordered": "C(x, contr.poly)",
    "interaction": "a:b",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
}


def first_line(error: Exception) -> str:
    """Of a library's message."""
    return str(error).strip().split("\n")[0]


def _respelt(text: str, columns: Iterable[str]) -> str:
    """`factor(x)` becomes `C(x)`, a dotted name gets backticks, and `^` in a call is a power."""
    names, calls, pieces = set(columns), [False], _QUOTED.split(text)
    for index in range(0, len(pieces), 2):
        piece = _FACTOR.sub("C(", pieces[index])
        piece = _DOTTED.sub(lambda found: f"`{found[0]}`" if found[0] in names else found[0], piece)
        piece = _TRUTH.sub(lambda found: found[0] if found[0] in names else found[0].title(), piece)
        letters = list(piece)
        for place, letter in enumerate(piece):
            if letter in "({":
                calls.append(calls[-1] or letter == "{" or bool(re.search(r"\w$", piece[:place])))
            elif letter in ")}" and len(calls) > 1:
                calls.pop()
            elif letter == "^" and calls[-1]:
                letters[place] = "**"
        pieces[index] = "".join(letters)
        for quoted in pieces[index + 1 : index + 2]:
            if calls[-1] and quoted[0] == "`" and keyword.iskeyword(quoted[1:-1]):
                pieces[index + 1] = f"Q({quoted[1:-1]!r})"  # formulaic would drop the backticks.
    return "".join(pieces)


def parse(formula: Any, columns: Iterable[str] = ()) -> Any:
    """formulaic's form of a formula, for a table with these columns."""
    import formulaic

    if not isinstance(formula, str):
        raise ModelError(f"A formula is text, such as 'np.log(kv) + lot', not {formula!r}.")
    bare = "".join(_QUOTED.split(formula)[::2])
    for name, spelling in _OTHER_SPELLINGS.items():
        if re.search(rf"(?<![\w.]){re.escape(name)}\s*\(", bare):
            raise ModelError(f"The formula {formula!r} uses R's {name}(). Give {spelling} instead.")
    if re.search(r"-\s*offset\s*\(", bare):
        raise ModelError(
            f"In the formula {formula!r}, a minus would drop the offset. Write + offset(-x)."
        )
    try:
        parsed = formulaic.Formula(_respelt(formula, columns))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ModelError(
            f"Cannot read the formula {formula!r}: {first_line(error)} A name with spaces or "
            "signs in it goes between backticks, as in `dose (mg)`."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ModelError(
            f"The formula {formula!r} must list only the covariates, as in 'np.log(kv) + lot'. "
            "The response comes from the observations."
        )
    return parsed


def _names_in(code: str) -> list[str]:
    """Those that an expression takes as values, and not as functions or modules."""
    pieces = _QUOTED.split(code)
    names = [piece[1:-1] for piece in pieces if piece.startswith("`")]
    tree = ast.parse(
        "".join("None" if piece.startswith("`") else piece for piece in pieces).strip()
    )
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    for call in calls:
        if ast.unparse(call.func) == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            names.append(str(call.args[0].value))
    others = {call.func for call in calls} | {
        node.value
        for node in nodes
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("np", "contr")
    }
    return names + [node.id for node in nodes if isinstance(node, ast.Name) and node not in others]


def variables_of(parsed: Any) -> dict[str, bool]:
    """The names that a formula reads. formulaic's own list drops dotted ones, and some others.

    With each is whether it is taken as levels or in logic, and so must keep its own type.
    """
    names: dict[str, bool] = {}
    for factor in (factor for term in parsed for factor in term.factors):
        how = factor.eval_method.value
        if how == "lookup":
            names.setdefault(factor.expr, False)
        for name in _names_in(factor.expr) if how == "python" else ():
            names[name] = names.get(name, False) or bool(_TYPED.search(factor.expr))
    return names
