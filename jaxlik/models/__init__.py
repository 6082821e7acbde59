"""Built-in models: families under censoring, their regressions, and structures made of them."""

from jaxlik.models.composing.joint import Joint
from jaxlik.models.composing.wrappers import Penalized, Tied
from jaxlik.models.families.catalogue import (
    Exponential,
    Gamma,
    GeneralizedGamma,
    Gumbel,
    Logistic,
    LogLogistic,
    LogNormal,
    Normal,
    Poisson,
    Rayleigh,
    SmallestExtreme,
    Uniform,
    Weibull,
    Weibull3,
)
from jaxlik.models.families.family import Family
from jaxlik.models.mixtures.mixture import Mixture
from jaxlik.models.mixtures.power_law import PowerLawMixture
from jaxlik.models.structures.competing import CompetingRisks
from jaxlik.models.structures.cure import Cure

__all__ = [
    "CompetingRisks",
    "Cure",
    "Exponential",
    "Family",
    "Gamma",
    "GeneralizedGamma",
    "Gumbel",
    "Joint",
    "LogLogistic",
    "LogNormal",
    "Logistic",
    "Mixture",
    "Normal",
    "Penalized",
    "Poisson",
    "PowerLawMixture",
    "Rayleigh",
    "SmallestExtreme",
    "Tied",
    "Uniform",
    "Weibull",
    "Weibull3",
]
