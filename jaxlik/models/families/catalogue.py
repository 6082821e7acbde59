"""The built-in families, as users see them: the parameters, and the standard variable's law."""

from typing import ClassVar

import jax.numpy as jnp

from jaxlik.core.arrays import Array
from jaxlik.core.parameters.constraints import Constraint, Positive, Real
from jaxlik.models.cells import gamma, special
from jaxlik.models.cells.special import at_least, at_most, capped_exp
from jaxlik.models.families import closed_forms
from jaxlik.models.families.family import Family
from jaxlik.models.families.law import Law

_EDGE = 4e-15
"""Rounding in exp and log must not put a value equal to a uniform's scale outside its support."""


class _FromTails(Family):
    """A family whose law gets both tails from one computation."""

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        return self._law_type(self).tails(z, *shapes)[0]

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        return self._law_type(self).tails(z, *shapes)[1]


class SmallestExtreme(Family):
    """Survival exp(-exp((x - mu) / sigma)): the law of a Weibull's logarithm.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.SmallestExtreme().params)
        ['mu', 'sigma']
    """

    _law_type: ClassVar[type[Law]] = closed_forms.WeibullLaw

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return z - capped_exp(z)

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        return -capped_exp(z)

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        raised = at_least(z, -40.0)
        return special.log1mexp(capped_exp(raised)) + (z - raised)


class Gumbel(Family):
    """The largest extreme value, with the distribution function exp(-exp(-(x - mu) / sigma)).

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.Gumbel().params)
        ['mu', 'sigma']
    """

    _law_type: ClassVar[type[Law]] = closed_forms.GumbelLaw

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return _SMALLEST.log_density(-z)

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        return _SMALLEST.log_cdf(-z)

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        return _SMALLEST.log_survival(-z)


_SMALLEST = SmallestExtreme()


class Weibull(SmallestExtreme):
    """Survival exp(-(x / scale)^shape). In a regression, sigma is 1 / shape.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> float(Weibull().loglik({"scale": 2.0, "shape": 1.0}, [2.0]).round(6))
        -1.693147
    """

    positive, location = True, "scale"
    spread: ClassVar[str | None] = "shape"


class Exponential(Weibull):
    """Survival exp(-x / scale): `scale` is the mean, and 1 / scale the rate.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.Exponential().params)
        ['scale']
    """

    spread = None
    _law_type: ClassVar[type[Law]] = closed_forms.ExponentialLaw


class Rayleigh(Exponential):
    """Survival exp(-x^2 / (2 scale^2)).

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.Rayleigh().params)
        ['scale']
    """

    _law_type: ClassVar[type[Law]] = closed_forms.RayleighLaw


class Weibull3(Weibull):
    """A Weibull that starts at `threshold`.

    Its likelihood is unbounded as the threshold nears the smallest failure with a shape below 1,
    so the estimate is the local maximum away from there, where one exists.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.Weibull3().params)
        ['scale', 'shape', 'threshold']
    """

    shapes: ClassVar[dict[str, Constraint]] = {"threshold": Real()}
    _law_type: ClassVar[type[Law]] = closed_forms.Weibull3Law


class Normal(_FromTails):
    """The normal distribution, with mean `mu` and standard deviation `sigma`.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.Normal().params)
        ['mu', 'sigma']
    """

    _law_type: ClassVar[type[Law]] = closed_forms.NormalLaw

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return -z * z / 2 - special.LOG_ROOT_2PI


class LogNormal(Normal):
    """log x is normal, with mean `mu` and standard deviation `sigma`.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.LogNormal().params)
        ['mu', 'sigma']
    """

    positive = True


class Logistic(_FromTails):
    """Survival 1 / (1 + exp((x - mu) / sigma)).

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.Logistic().params)
        ['mu', 'sigma']
    """

    _law_type: ClassVar[type[Law]] = closed_forms.LogisticLaw

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return jnp.add(*special.logistic_tails(z))


class LogLogistic(Logistic):
    """Survival 1 / (1 + (x / scale)^shape). In a regression, sigma is 1 / shape.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.LogLogistic().params)
        ['scale', 'shape']
    """

    positive, location, spread = True, "scale", "shape"


class Gamma(_FromTails):
    """Density proportional to x^(shape - 1) exp(-x / scale). A regression is on log scale.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.Gamma().params)
        ['scale', 'shape']
    """

    positive, location, spread = True, "scale", None
    shapes: ClassVar[dict[str, Constraint]] = {"shape": Positive()}
    _law_type: ClassVar[type[Law]] = closed_forms.GammaLaw

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return gamma.log_gamma_density(z, *shapes)


class GeneralizedGamma(_FromTails):
    """Prentice's (1974) form: with w = (log x - mu) / sigma, exp(q w) / q^2 is Gamma(1 / q^2).

    It is the log-normal at q = 0, the Weibull at q = 1, and the gamma at q = sigma.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.GeneralizedGamma().params)
        ['mu', 'sigma', 'q']
    """

    positive = True
    shapes: ClassVar[dict[str, Constraint]] = {"q": Real()}
    _law_type: ClassVar[type[Law]] = closed_forms.GeneralizedGammaLaw

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return gamma.log_prentice_density(z, *shapes)


class Uniform(Family):
    """Uniform on (0, scale]. Its maximum usually lies at the largest value, a `BOUNDARY`.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.Uniform().params)
        ['scale']
    """

    positive, location, spread = True, "scale", None
    _law_type: ClassVar[type[Law]] = closed_forms.UniformLaw

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return jnp.where(z <= _EDGE, z, -jnp.inf)

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        return at_most(z, 0.0)

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        return jnp.where(z < 0, special.log1mexp(jnp.where(z < 0, -z, 1.0)), -jnp.inf)


class Poisson(Family):
    """Counts with mean `rate`. A row (lower, upper] holds the whole numbers above `lower`.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> list(jl.models.Poisson().params)
        ['rate']
    """

    location, spread = "rate", None
    _law_type: ClassVar[type[Law]] = closed_forms.PoissonLaw
