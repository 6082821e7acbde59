"""Built-in models: families under censoring, their regressions, and mixtures."""

from jaxlik.models.families import (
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
from jaxlik.models.family import Family
from jaxlik.models.mixture import Mixture
from jaxlik.models.power_law import PowerLawMixture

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
