"""Multiply out a formula's terms, and refuse it as soon as they are too many."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from jaxlik.errors import ModelError
from jaxlik.limits import MAX_PARAMETERS, check_parameters

if TYPE_CHECKING:
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import OrderedSet, Term

_Terms: TypeAlias = "OrderedSet[Term]"
_Operation: TypeAlias = "Callable[[_Terms, _Terms], _Terms]"

_MOST_PRODUCTS = 10 * MAX_PARAMETERS
"""Of one multiplication, before equal terms are merged."""


def _multiplied(multiply: _Operation, left: _Terms, right: _Terms) -> _Terms:
    if len(left) * len(right) > _MOST_PRODUCTS:
        raise ModelError(
            f"The formula multiplies {len(left):,} terms by {len(right):,}, and the limit is "
            f"{MAX_PARAMETERS:,} parameters. Keep to interactions of a lower order."
        )
    terms = multiply(left, right)
    check_parameters(len(terms), "Multiplied out, the formula has at least")
    return terms


def _power(power: _Operation, interact: _Operation, base: _Terms, exponent: _Terms) -> _Terms:
    """One factor at a time. formulaic would list all n**k products of n terms before merging any."""
    text = "+".join(map(str, exponent))
    if not text.isdecimal() or int(text) < 2:
        return power(base, exponent)
    terms = base
    for _ in range(min(int(text), len(base)) - 1):
        terms = _multiplied(interact, terms, base)
    return terms


@functools.cache
def bounded_parser() -> "DefaultFormulaParser":
    """formulaic's parser, with these operations in place of its own."""
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
    from formulaic.parser.types import Operator

    usual = DefaultOperatorResolver().operators
    own = {each.symbol: each.to_terms for each in usual}
    bounded: dict[str, _Operation] = {
        **{symbol: functools.partial(_multiplied, own[symbol]) for symbol in ("*", ":")},
        **{symbol: functools.partial(_power, own[symbol], own[":"]) for symbol in ("**", "^")},
    }

    def replaced(operator: Operator) -> Operator:
        if operator.symbol not in bounded:
            return operator
        return Operator(
            operator.symbol,
            arity=2,
            precedence=operator.precedence,
            associativity=operator.associativity,
            to_terms=bounded[operator.symbol],
        )

    class Resolver(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Operator]:
            return list(map(replaced, usual))

    return DefaultFormulaParser(operator_resolver=Resolver())
