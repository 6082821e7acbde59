"""Read the text of a formula, also as R users type it."""

import keyword
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from jaxlik.data.column import composed
from jaxlik.data.expansion import bounded_parser
from jaxlik.errors import ModelError

if TYPE_CHECKING:
    from formulaic import SimpleFormula

QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_FACTOR = re.compile(r"(?<![\w.])(?:as\.)?factor\s*\(")
_TRUTH = re.compile(r"\b(TRUE|FALSE)\b")
_DOTTED = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?![\w.]|\s*\()")
_OTHER_SPELLINGS = {
    "relevel": "C(x, contr.treatment('the first level'))",
    "mean": "center(x), or the mean as a number,",
    "sd": "scale(x), or the deviation as a number,",
    "ns": "cr(x, df=3, constraints='center')",
    "pspline": "bs(x, df=4)",
    "ifelse": "np.where(condition, a, b)",
    "as.numeric": "the column as numbers",
    "as.integer": "the column as numbers",
    "ordered": "C(x, contr.poly)",
    "interaction": "a:b",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "cut": "C(np.digitize(x, [10, 20]))",
    "rank": "x.rank()",
    "strata": "the column in spread=, as in Weibull('x', spread='lot'),",
    "cluster": "the column to fit.sandwich(clusters=)",
    "frailty": "your own Model, with the random effect inside integrate(),",
}


class Parsed(NamedTuple):
    """A formula whose factors are all looked up by their text, and what those are."""

    formula: "SimpleFormula"
    columns: list[str]
    """The factors that are a column's name."""
    expressions: list[str]
    """Those that are Python code, with some names between backticks."""


def first_line(error: Exception) -> str:
    """Of a library's message."""
    return str(error).strip().split("\n")[0]


def _respelt(text: str, columns: Iterable[str]) -> str:
    """`factor(x)` becomes `C(x)`, a dotted name gets backticks, and `TRUE` is `True`."""
    names, pieces = set(map(composed, columns)), QUOTED.split(text)
    for index in range(0, len(pieces), 2):
        piece = _FACTOR.sub("C(", pieces[index])
        piece = _DOTTED.sub(lambda found: f"`{found[0]}`" if found[0] in names else found[0], piece)
        pieces[index] = _TRUTH.sub(
            lambda found: found[0] if found[0] in names else found[0].title(), piece
        )
    return "".join(pieces)


def _with_python_in_calls(text: str) -> tuple[str, dict[str, str]]:
    """Within a call, `^` is a power and a quoted name gets a placeholder. Also gives the placeholders.

    formulaic's own placeholders confuse names that differ only in punctuation.
    """
    calls, pieces = [False], QUOTED.split(text)
    placeholders: dict[str, str] = {}
    for index in range(0, len(pieces), 2):
        piece, letters = pieces[index], list(pieces[index])
        for place, letter in enumerate(piece):
            if letter in "({":
                calls.append(calls[-1] or letter == "{" or bool(re.search(r"\w$", piece[:place])))
            elif letter in ")}" and len(calls) > 1:
                calls.pop()
            elif letter == "^" and calls[-1]:
                letters[place] = "**"
            elif letter == "|" and not calls[-1] and len(calls) > 1:
                raise ModelError(
                    f"The formula {text!r} has a random effect, as in (1|g). Give C(g) for a fixed "
                    "effect of each group, fit.sandwich(clusters=) for errors that allow for the "
                    "groups, or your own Model with the effect inside integrate()."
                )
        pieces[index] = "".join(letters)
        for quoted in pieces[index + 1 : index + 2]:
            if calls[-1] and quoted[0] == "`" and keyword.iskeyword(quoted[1:-1]):
                pieces[index + 1] = f"Q({quoted[1:-1]!r})"
            elif calls[-1] and quoted[0] == "`":
                pieces[index + 1] = placeholders.setdefault(quoted, f"_quoted_{len(placeholders)}_")
    return "".join(pieces), placeholders


def parse(formula: object, columns: Iterable[str] = ()) -> Parsed:
    """Read a formula, for a table with these columns."""
    import formulaic

    if not isinstance(formula, str):
        raise ModelError(f"A formula is text, such as 'np.log(kv) + lot', not {formula!r}.")
    bare = "".join(QUOTED.split(formula)[::2])
    for name, spelling in _OTHER_SPELLINGS.items():
        if re.search(rf"(?<![\w.]){re.escape(name)}\s*\(", bare):
            raise ModelError(f"The formula {formula!r} uses R's {name}(). Give {spelling} instead.")
    if re.search(r"-\s*offset\s*\(", bare):
        raise ModelError(
            f"In the formula {formula!r}, a minus would drop the offset. Write + offset(-x)."
        )
    text, placeholders = _with_python_in_calls(_respelt(composed(formula), columns))
    try:
        parsed = formulaic.Formula(text, _parser=bounded_parser())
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
    return _looked_up(parsed, placeholders)


def _looked_up(parsed: "SimpleFormula", placeholders: dict[str, str]) -> Parsed:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    texts: dict[str, dict[str, None]] = {"lookup": {}, "python": {}}

    def as_lookup(factor: Factor) -> Factor:
        if factor.eval_method.value not in texts:  # A number, such as the intercept's 1.
            return factor
        text = factor.expr
        for quoted, placeholder in placeholders.items():
            text = text.replace(placeholder, quoted)
        texts[factor.eval_method.value][text] = None
        return Factor(text, eval_method="lookup")

    terms = [Term(map(as_lookup, term.factors)) for term in parsed]
    return Parsed(SimpleFormula(terms), list(texts["lookup"]), list(texts["python"]))
