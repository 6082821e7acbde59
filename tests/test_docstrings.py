"""Every public function, class and method describes its arguments and its result."""

import inspect
import re

import pytest

import jaxlik as jl

MADE_BY_JAXLIK = (jl.Problem, jl.Convergence, jl.Constraint, jl.Status)
FOR_JAX_ALONE = ("tree_flatten", "tree_unflatten", "differentiate")


def methods_of(kind):
    """Constraints and built-in solvers and families add none that users call."""
    if issubclass(kind, (jl.Constraint, jl.Solver, jl.models.Family)) and kind not in (
        jl.Solver,
        jl.models.Family,
    ):
        return {}
    found = inspect.getmembers(kind, inspect.isroutine)
    return {
        each.__qualname__: each
        for name, each in found
        if name[0] != "_"
        and name not in FOR_JAX_ALONE
        and "jaxlik" in str(getattr(each, "__module__", ""))
    }


def public():
    found = {}
    for module in (jl, jl.models, jl.datasets):
        for name in module.__all__:
            each = getattr(module, name)
            if inspect.isclass(each):
                found |= methods_of(each)
                if hasattr(each, "save") or each in MADE_BY_JAXLIK or issubclass(each, Exception):
                    continue
            if callable(each):
                found[name] = each
    return found


PUBLIC = public()


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_the_result_are_described(name):
    text, signature = inspect.getdoc(PUBLIC[name]) or "", inspect.signature(PUBLIC[name])
    section = re.search(r"^Args:\n((?: .*\n?)*)", text, re.MULTILINE)
    described = re.findall(r"^    \**(\w+): \S", section[1] if section else "", re.MULTILINE)
    assert sorted(described) == sorted(set(signature.parameters) - {"self"})
    if not inspect.isclass(PUBLIC[name]) and signature.return_annotation is not None:
        assert "\nReturns:\n" in text


def test_most_have_an_example():
    assert sum(">>>" in inspect.getdoc(each) for each in PUBLIC.values()) > 0.6 * len(PUBLIC)
