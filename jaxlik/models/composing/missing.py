"""EM on a sum of parts. Q is the sum of theirs, and the prior is added in the M-step."""

from typing import TYPE_CHECKING

import jax

from jaxlik.core.arrays import Array, Data, Params, Tree
from jaxlik.core.likelihoods.likelihood import Likelihood, ToParams
from jaxlik.core.likelihoods.missing import MissingData
from jaxlik.core.tracing.differentiation import Derivatives, derivatives_of
from jaxlik.errors import ModelError
from jaxlik.models.composing.parts import Part

if TYPE_CHECKING:
    from jaxlik.models.composing.likelihood import Composed


class _NothingMissing(MissingData[Data]):
    """For a part that EM does not apply to. Its Q is its log-likelihood."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def expect(self, params: Params, data: Data) -> None:
        return None

    def draw(self, params: Params, data: Data, key: Array, n: int) -> None:
        return None

    def q(self, params: Params, data: Data, filled: None) -> Array:
        return self.likelihood.total(params, data)


class ComposedMissingData(MissingData[Data]):
    """The M-step is numerical, since a closed form knows nothing of priors, ties and other parts."""

    def __init__(self, whole: "Composed") -> None:
        self.whole, self.each, refusals = whole, dict[str | None, MissingData](), []
        for part in whole.parts:
            try:
                self.each[part.key] = part.likelihood.missing()
            except ModelError as refusal:
                self.each[part.key] = _NothingMissing(part.likelihood)
                refusals.append(refusal)
        if len(refusals) == len(whole.parts):
            raise refusals[0]
        self.exact = all(own.exact for own in self.each.values())
        self.may_be_wrong = any(own.may_be_wrong for own in self.each.values())

    def _inputs(self, part: Part, params: Params, data: Data) -> tuple[Params, Tree]:
        return self.whole.params_of(part, params), part.data_in(data)

    def expect(self, params: Params, data: Data) -> dict[str | None, Tree]:
        return {
            part.key: self.each[part.key].expect(*self._inputs(part, params, data))
            for part in self.whole.parts
        }

    def draw(self, params: Params, data: Data, key: Array, n: int) -> dict[str | None, Tree]:
        keys = jax.random.split(key, len(self.each))
        return {
            part.key: self.each[part.key].draw(*self._inputs(part, params, data), own, n)
            for part, own in zip(self.whole.parts, keys, strict=True)
        }

    def tempered(self, filled: Tree, temperature: Array) -> dict[str | None, Tree]:
        return {key: own.tempered(filled[key], temperature) for key, own in self.each.items()}

    def q(self, params: Params, data: Data, filled: Tree) -> Array:
        each = (
            self.each[part.key].q(*self._inputs(part, params, data), filled[part.key])
            for part in self.whole.parts
        )
        return sum(each, self.whole.own_prior(params))

    def q_derivatives(self, to_params: ToParams, x: Array, data: Data, filled: Tree) -> Derivatives:
        def of_part(part: Part, own_params: ToParams) -> Derivatives:
            own, rest = self.each[part.key], (part.data_in(data), filled[part.key])
            quick = own.q_derivatives(own_params, x, *rest)
            return quick or derivatives_of(lambda point: own.q(own_params(point), *rest), x)

        return self.whole.summed_derivatives(of_part, to_params, x)
