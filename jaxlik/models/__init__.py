"""Built-in models: families under censoring, their regressions, and mixtures."""

from jaxlik.models.families.catalogue import (
    Exponential,
    Gamma,
    LogLogistic,
    LogNormal,
    Normal,
    Poisson,
    Rayleigh,
    Uniform,
    Weibull,
    Weibull3,
)
from jaxlik.models.families.family import Family
from jaxlik.models.mixtures.mixture import Mixture
from jaxlik.models.mixtures.power_law import PowerLawMixture

__all__ = [
    "Exponential",
    "Family",
    "Gamma",
    "LogLogistic",
    "LogNormal",
    "Mixture",
    "Normal",
    "Poisson",
    "PowerLawMixture",
    "Rayleigh",
    "Uniform",
    "Weibull",
    "Weibull3",
]

INTERFACE = {
    "cells.likelihood": "CellLikelihood",
    "cells.mixing": "Link",
    "cells.rows": "Sample as_observations",
    "families.catalogue": "Normal Weibull",
    "families.distribution": "FamilyLikelihood rows_of",
    "families.family": "Family bind_stack law_of",
    "families.imputation": "CellMissingData",
    "families.law": "Law with_all_fields",
    "mixtures.power_law": "PowerLaw",
}
"""What jaxlik's other packages may use, by module."""
