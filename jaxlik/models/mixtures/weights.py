"""A mixture's weights: one set for all rows, or a multinomial logit of some covariates."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxlik.core.arrays import TINY, AnyParams, Array, ArrayT, HostParams, namespace
from jaxlik.core.parameters.constraints import Constraint, Real, Simplex
from jaxlik.core.parameters.layout import Layout
from jaxlik.models.cells.mixing import Link
from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.odds import Odds


class Weights:
    """The simplex `p`. Methods keep any leading axes.

    Args:
        names: Of the groups, if they have any.
    """

    name = "p"
    odds: Odds | None = None

    def __init__(self, count: int, names: Sequence[str] | None = None) -> None:
        self.count, self.names = count, names

    def _constraint(self) -> Constraint:
        return Simplex(self.count) if self.names is None else Simplex(names=self.names)

    def _labels(self) -> list[str]:
        return []

    def appended_to(self, layout: Layout) -> Layout:
        labels = layout.labels_by_name() | {self.name: self._labels()}
        return Layout(layout.declared | {self.name: self._constraint()}, labels)

    def put_in(self, link: Link, params: AnyParams) -> Link:
        return link._replace(log_weights=namespace(params["p"]).log(params["p"]))

    def mean(self, params: dict[str, ArrayT], data: Sample) -> ArrayT:
        """Each group's weight, averaged over the units."""
        return params["p"]

    def params_for(self, weights: ArrayT, data: Sample) -> dict[str, ArrayT]:
        """Those that give every row these weights."""
        return {"p": weights}

    def reordered(self, params: HostParams, order: np.ndarray) -> HostParams:
        """For each point, with the groups in its row of `order`."""
        return {"p": np.take_along_axis(params["p"], order, 1)}

    def owners(self) -> np.ndarray:
        """The group that each label belongs to."""
        return np.arange(self.count)

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return {}

    def draw(self, params: HostParams, n: int, rng: np.random.Generator) -> np.ndarray:
        """The groups of `n` units."""
        return rng.choice(self.count, n, p=params["p"] / params["p"].sum())


class LogitWeights(Weights):
    """`logit_p` has a row of coefficients for each group's log odds against the last."""

    name = "logit_p"

    def __init__(self, count: int, names: Sequence[str] | None, odds: Odds | None) -> None:
        super().__init__(count, names)
        self.odds = odds
        self.terms = ["Intercept"] if odds is None else odds.terms.names

    def _constraint(self) -> Constraint:
        return Real((self.count - 1, len(self.terms)))

    def _labels(self) -> list[str]:
        groups = (self.names or range(self.count))[:-1]
        return [f"{self.name}[{term}][{group}]" for group in groups for term in self.terms]

    def _of_all(self, params: dict[str, ArrayT]) -> ArrayT:
        own = params[self.name]
        return namespace(own).concatenate([own, 0 * own[..., :1, :]], -2)

    def put_in(self, link: Link, params: AnyParams) -> Link:
        logits = cast(Array, self._of_all(dict(params)))
        return link._replace(log_weights=cast(Array, np.zeros(self.count)), odds=logits)

    def mean(self, params: dict[str, ArrayT], data: Sample) -> ArrayT:
        by_row = _softmax(self._of_all(params) @ data.extras.odds_features)
        return (by_row * data.count[..., None, :]).sum(-1) / data.count.sum(-1, keepdims=True)

    def params_for(self, weights: ArrayT, data: Sample) -> dict[str, ArrayT]:
        logs = namespace(weights).log(weights + TINY)
        return {self.name: (logs[..., :-1] - logs[..., -1:])[..., None] * data.odds_basis.constant}

    def reordered(self, params: HostParams, order: np.ndarray) -> HostParams:
        logits = np.take_along_axis(self._of_all(params), order[..., None], 1)
        return {self.name: logits[:, :-1] - logits[:, -1:]}

    def owners(self) -> np.ndarray:
        return np.arange(self.count - 1).repeat(len(self.terms))

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return {self.name: np.kron(np.eye(self.count - 1), data.odds_basis.loadings)}

    def draw(self, params: HostParams, n: int, rng: np.random.Generator) -> np.ndarray:
        assert self.odds is not None
        reached = _softmax(self._of_all(params) @ self.odds.matrix.T).cumsum(0)
        return (reached[:-1] < rng.random(n)).sum(0)


def _softmax(logits: ArrayT) -> ArrayT:
    """Over the groups, which are the last axis but one."""
    odds = namespace(logits).exp(logits - logits.max(-2, keepdims=True))
    return odds / odds.sum(-2, keepdims=True)
