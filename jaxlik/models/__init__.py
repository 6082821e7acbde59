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
