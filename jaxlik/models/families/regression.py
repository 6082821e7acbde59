"""The formulas of a regression, and the design that they give some rows."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxlik.core.arrays import Data
from jaxlik.data.formula import Terms
from jaxlik.data.table import Columns
from jaxlik.models.cells.rows import Basis, Extras, Sample
from jaxlik.models.families.features import standardise


class Matrices(NamedTuple):
    """Each formula's design matrix and offset, on the covariates' own scale."""

    location: np.ndarray
    offset: np.ndarray | None
    spread: np.ndarray | None = None
    spread_offset: np.ndarray | None = None

    def design(self, features: np.ndarray, loadings: np.ndarray, basis: Basis | None) -> Sample:
        centred = None if basis is None else (self.spread - basis.centre).T
        extras = Extras(self.offset, centred, self.spread_offset)
        return Sample(None, None, None, features, loadings, extras=extras, spread_basis=basis)


@dataclasses.dataclass(frozen=True)
class Regression:
    """A formula for the location, and perhaps one for the logarithm of sigma."""

    location: Terms
    spread: Terms | None = None

    @classmethod
    def learn(
        cls, location: str, spread: str | None, covariates: Columns, rows: int, only_seen: bool
    ) -> tuple["Regression", Matrices]:
        formulas = [location] if spread is None else [location, spread]
        learnt = [Terms.learn(formula, covariates, rows, only_seen) for formula in formulas]
        parts: list[Any] = [part for terms, matrix in learnt for part in terms.split(matrix)]
        return cls(*(terms for terms, _ in learnt)), Matrices(*parts)

    def _formulas(self) -> list[Terms]:
        return [self.location] if self.spread is None else [self.location, self.spread]

    def labels(self) -> dict[str, list[str]]:
        if self.spread is None:
            return {"coef": self.location.names}
        return {
            "coef": self.location.names,
            "log_sigma": [f"log_sigma[{n}]" for n in self.spread.names],
        }

    def covariate_names(self) -> list[str]:
        return list(
            dict.fromkeys(name for terms in self._formulas() for name in terms.schema.kinds)
        )

    def standardised(self, matrices: Matrices) -> Sample:
        """The design of the rows that are fitted."""
        basis = None
        if self.spread is not None and matrices.spread is not None:
            features, loadings = standardise(matrices.spread, self.spread.names)
            constant = np.linalg.solve(loadings, features.mean(1))
            basis = Basis(matrices.spread.mean(0), loadings, constant)
        return matrices.design(*standardise(matrices.location, self.location.names), basis)

    def at(self, covariates: Data, fitted: Sample) -> Sample:
        """That of new rows, on the same scale."""
        parts: list[Any] = [
            part for terms in self._formulas() for part in terms.split(terms.matrix(covariates))
        ]
        matrices = Matrices(*parts)
        features = np.linalg.solve(np.transpose(fitted.loadings), matrices.location.T)
        return matrices.design(features, fitted.loadings, fitted.spread_basis)
