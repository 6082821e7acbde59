"""Rewrite the Python code of a formula's factor, so that its columns and its steps can be followed.

`log(x - x.mean())` becomes `_step(2, lambda: log(_step(1, lambda: _inputs[0] - _step(0, ...))))`.
"""

import ast
import builtins
import re
from typing import NamedTuple

from jaxlik.data.functions import is_stateful, namespace
from jaxlik.data.schema import Form
from jaxlik.data.spelling import QUOTED
from jaxlik.data.table import Columns

_MODULES = ("np", "contr")
_TYPES = ("int", "float", "bool", "str")
_TAKE_FUNCTIONS = ("apply", "map", "transform", "pipe", "agg")
_TAKE_LEVELS = ("C", "hashed")
_LOGIC = (ast.BitAnd, ast.BitOr, ast.Invert, ast.LShift, ast.RShift)
_STEPS = (ast.Call, ast.Subscript, ast.Attribute, ast.BinOp)
_NUMBER_OF_ROWS = re.compile(r"len\([^()]*\)|[^()]*\.(size|shape|shape\[0\])")
"""It sizes arrays for the rows at hand, and so is never remembered."""
_INNER_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class Rewritten(NamedTuple):
    code: str
    """It needs `_inputs`, `_step`, and a dict of dicts `_states`."""
    reads: list[tuple[str, Form]]
    """The column, and its form, behind each of the inputs."""


def rewritten(text: str, covariates: Columns) -> Rewritten:
    """That of one factor. The covariates decide which of its names are columns."""
    pieces = QUOTED.split(text)
    plain = "".join(f"Q({each[1:-1]!r})" if each.startswith("`") else each for each in pieces)
    tree = ast.parse(plain.strip(), mode="eval")
    rewriter = _Rewriter(tree, covariates)
    return Rewritten(ast.unparse(rewriter.visit(tree)), rewriter.reads)


def _code(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


class _Rewriter(ast.NodeTransformer):
    def __init__(self, tree: ast.AST, covariates: Columns) -> None:
        self.reads: list[tuple[str, Form]] = []
        self._covariates, self._steps = covariates, 0
        self._columns: dict[ast.AST, tuple[str, Form]] = {}
        self._repeated: set[ast.AST] = set()
        """Nodes within a lambda or a comprehension, which run many times."""
        nodes = list(ast.walk(tree))
        self._parents = {child: node for node in nodes for child in ast.iter_child_nodes(node)}
        for scope in (node for node in nodes if isinstance(node, _INNER_SCOPES)):
            self._repeated.update(ast.walk(scope))
        self._local_names = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }
        for node in nodes:
            if (name := self._column_named_by(node)) is not None:
                self._columns[node] = name, self._form_of(node)

    def _column_named_by(self, node: ast.AST) -> str | None:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                return str(name)
            case ast.Name(name) if name in self._local_names and node in self._repeated:
                return None
            case ast.Name(name):
                return None if self._is_function_or_module(node) else name
        return None

    def _is_function_or_module(self, node: ast.Name) -> bool:
        """A column may share its name with one, so its place decides."""
        parent, is_column = self._parents[node], self._covariates.find(node.id) is not None
        if isinstance(parent, ast.Attribute):
            return node.id in _MODULES or (node.id in ("str", "pd") and not is_column)
        if isinstance(parent, ast.Call) and node is parent.func:
            return True
        if node.id not in namespace() and not hasattr(builtins, node.id):
            return False
        match parent:
            case ast.Call(ast.Name("C"), [_, contrasts]):
                return node is contrasts
            case ast.keyword("dtype" | "contrasts") | ast.Call(ast.Attribute(_, "astype")):
                return True
        is_type = node.id in _TYPES and isinstance(parent, ast.Call)
        return not is_column and (is_type or _method_of(parent) in _TAKE_FUNCTIONS)

    def _form_of(self, column: ast.AST) -> Form:
        """The nearest operation round a column that cares for its type decides."""
        parent = self._parents[column]
        match parent:
            case ast.Attribute(_, "cat"):
                return Form.LEVELS
            case ast.Compare():
                return Form.AS_GIVEN
            case ast.Call(ast.Attribute(_, "where" | "mask"), [condition, *_]) if (
                condition is column
            ):
                return Form.AS_GIVEN
            case ast.Attribute(_, "astype") if "str" in ast.unparse(self._parents[parent]):
                return Form.AS_GIVEN
        node: ast.AST | None = parent
        while node is not None and not isinstance(node, ast.Compare):
            takes_levels = isinstance(node, ast.Call) and ast.unparse(node.func) in _TAKE_LEVELS
            is_logic = isinstance(getattr(node, "op", None), _LOGIC)
            if takes_levels or is_logic or isinstance(node, ast.Subscript):
                return Form.AS_GIVEN
            node = self._parents.get(node)
        return Form.ARITHMETIC

    def visit(self, node: ast.AST) -> ast.AST:
        if node in self._columns:
            if self._columns[node] not in self.reads:
                self.reads.append(self._columns[node])
            return _code(f"_inputs[{self.reads.index(self._columns[node])}]")
        is_step = (
            isinstance(node, _STEPS)
            and node not in self._repeated
            and any(each in self._columns for each in ast.walk(node))
            and not _NUMBER_OF_ROWS.fullmatch(ast.unparse(node))
        )
        node = self.generic_visit(node)
        if not is_step:
            return node
        if isinstance(node, ast.Call) and is_stateful(ast.unparse(node.func)):
            node.keywords.append(ast.keyword("_state", _code(f"_states[{self._steps}]")))
        self._steps += 1
        return _code(f"_step({self._steps - 1}, lambda: {ast.unparse(node)})")


def _method_of(node: ast.AST | None) -> str | None:
    """The name of the method that a node calls, if it does."""
    match node:
        case ast.Call(ast.Attribute(receiver, name)) if ast.unparse(receiver) != "np":
            return name
    return None
