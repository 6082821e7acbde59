"""A formula for log odds: those of a mixture's weights, or of a cured share."""

import dataclasses

import numpy as np

from jaxlik.core.arrays import Data, padded
from jaxlik.data.formula import Terms
from jaxlik.data.spelling import parse
from jaxlik.data.table import Columns, covariate_columns, row_total
from jaxlik.errors import ModelError
from jaxlik.models.cells.rows import Basis, Sample
from jaxlik.models.families.features import standardise


def checked_formula(formula: object, keyword: str) -> str | None:
    """What a user gave as `keyword`, which may be nothing."""
    if formula is None:
        return None
    if not isinstance(formula, str):
        raise ModelError(
            f"{keyword} must be a formula such as 'x', not {formula!r}. To hold it, use fixed=."
        )
    parse(formula)
    return formula


@dataclasses.dataclass(frozen=True)
class Odds:
    """The formula, with the design matrix of the rows from which it was learnt."""

    terms: Terms
    matrix: np.ndarray

    @classmethod
    def learn(cls, formula: str, covariates: Columns, rows: int, only_seen: bool) -> "Odds":
        terms, matrix = Terms.learn(formula, covariates, rows, only_seen)
        if terms.split(matrix)[1] is not None:
            raise ModelError(f"The formula {formula!r} is for log odds, and can hold no offset.")
        return cls(terms, matrix)

    def covariate_names(self) -> list[str]:
        return list(self.terms.schema.kinds)

    def added_to(self, sample: Sample) -> Sample:
        """The sample of those same rows, with their features."""
        features, loadings = standardise(self.matrix, self.terms.names)
        basis = Basis(self.matrix.mean(0), loadings, np.linalg.solve(loadings, features.mean(1)))
        rows = padded(np.arange(len(self.matrix)), len(sample.count))
        return _with_features(sample, self.matrix[rows])._replace(odds_basis=basis)

    def at(self, covariates: Data, design: Sample) -> Sample:
        """The design of new rows, with their features."""
        columns = covariate_columns(covariates)
        if self.covariate_names():
            return _with_features(design, self.terms.matrix(columns))
        return _with_features(design, self.matrix[np.zeros(row_total(columns), int)])


def _with_features(sample: Sample, matrix: np.ndarray) -> Sample:
    features = np.ascontiguousarray(matrix.T)
    return sample._replace(extras=sample.extras._replace(odds_features=features))
