"""A family of distributions as a model: what users subclass to add their own."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxlik.core.arrays import Array, Data, HostParams, SimulationDesign, Values
from jaxlik.core.likelihoods.identity import Code, Identity
from jaxlik.core.likelihoods.model import Model, check_model
from jaxlik.core.parameters.constraints import Constraint
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.public_calls import once_per_call
from jaxlik.core.samples.observations import Observations
from jaxlik.data.spelling import parse
from jaxlik.data.table import Columns, covariate_columns
from jaxlik.errors import ModelError, is_built_in
from jaxlik.models.cells.rows import NO_DESIGN, Sample, as_observations
from jaxlik.models.cells.special import log1mexp
from jaxlik.models.families.distribution import Distribution, constraints_of, make_sample
from jaxlik.models.families.law import Law
from jaxlik.models.families.own_laws import own_law
from jaxlik.models.families.regression import Matrices, Regression
from jaxlik.models.families.replica import design_of
from jaxlik.models.families.simulation import Draw, observe

_OWN_ATTRIBUTES = ("formula", "name", "params", "_recent_code", "_spread_formula")


class Family(Model):
    """A distribution, or with a formula a regression on its location.

    `spread` is a second formula, on the logarithm of sigma. Either may hold a known `offset(...)`.

    To add a family, subclass this and define `log_density(z)` and `log_survival(z)` of its
    standard variable z = (y - location) / sigma. Censoring, truncation, regression, mixtures,
    prediction and EM then work for it. The class attributes `positive`, `location`, `spread` and
    `shapes` say what y and the parameters are.

    Args:
        formula: A regression on the location, such as `"np.log(kv)"`.
        spread: A regression on the logarithm of sigma, if the family has one.

    Examples:
        >>> import jax.numpy as jnp
        >>> class LogWeibull(Family):
        ...     def log_density(self, z):
        ...         return z - jnp.exp(z)
        ...     def log_survival(self, z):
        ...         return -jnp.exp(z)
        >>> list(LogWeibull().params)
        ['mu', 'sigma']
    """

    positive: ClassVar[bool] = False
    """Whether values are positive, with y their logarithm."""
    location: ClassVar[str] = "mu"
    """The location's name. With "mu" it is the parameter; any other is its exponential."""
    spread: ClassVar[str | None] = "sigma"
    """"sigma", "shape" for 1/sigma, or `None` if sigma is 1."""
    shapes: ClassVar[dict[str, Constraint]] = {}
    """Further parameters, which the three functions below receive after z."""
    _law_type: ClassVar[type[Law]] = Law
    _spread_formula: str | None = None

    def log_density(self, z: Array, *shapes: Array) -> Array:
        """The log density of the standard variable.

        Args:
            z: The standard variable.
            *shapes: The family's shape parameters, if it has any.

        Returns:
            An array like z.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_density(z).")

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        """The log of the probability that the standard variable exceeds z.

        Args:
            z: The standard variable.
            *shapes: The family's shape parameters, if it has any.

        Returns:
            An array like z.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_survival(z).")

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        """The log cdf. Define it too if the far lower tail matters.

        Args:
            z: The standard variable.
            *shapes: The family's shape parameters, if it has any.

        Returns:
            An array like z.
        """
        return log1mexp(-self.log_survival(z, *shapes))

    def __init__(self, formula: str | None = None, *, spread: str | None = None) -> None:
        for method in () if self._law_type.discrete else ("log_density", "log_survival"):
            if getattr(type(self), method) is getattr(Family, method):
                raise ModelError(f"The family {type(self).__name__} must define {method}(z).")
        if spread is not None and not self.spread:
            raise ModelError(
                f"{type(self).__name__} has no sigma, so it takes no formula for its spread. Use a "
                "family such as Weibull, or GeneralizedGamma, which contains the gamma."
            )
        self.formula = formula = "1" if formula is None and spread is not None else formula
        self._spread_formula, written = spread, []
        for keyword, text in (("", formula), ("spread=", spread)):
            if text is not None:
                parse(text)
                written.append(f"{keyword}{text!r}")
        self.name = type(self).__name__ + f"({', '.join(written)})" * bool(written)
        self.params = declared(self, constraints_of(self, *[1] * len(written)))

    def __repr__(self) -> str:
        return self.name + "()" * (self.formula is None)

    def _is_built_in(self) -> bool:
        return is_built_in(type(self)) and vars(self).keys() <= {*_OWN_ATTRIBUTES}

    def _likelihood(self, regression: Regression | None = None) -> Distribution:
        if self._is_built_in() and regression is None:
            return _built_in_distribution(type(self), self.name)  # type: ignore[arg-type]
        law, identity = _law_and_identity(self)
        return Distribution(law, self.name, identity, regression)

    def _layout_for(self, data: Data) -> Layout:
        if data is None and self.formula is not None:
            raise needs_data(self.name)
        return super()._layout_for(data)

    def _bind(self, data: Data) -> tuple[Distribution, Sample]:
        return bind_family(self, as_observations(data))

    def _replica(self, data: Data, given: SimulationDesign) -> tuple[int, SimulationDesign]:
        return replica_with(as_observations(data), given, self._bind(data)[0].covariate_names())

    def _draw(
        self, params: Values, n: int, rng: np.random.Generator, /, **design: Any
    ) -> Observations:
        source = Source.of(self, design, n, rng)
        natural = source.likelihood.layout.unflatten(
            source.likelihood.layout.read_all(params, "params")
        )
        return source.observe(lambda: (source.values(natural), None), design)[0]


def replica_with(
    data: Observations, given: SimulationDesign, covariates: list[str]
) -> tuple[int, SimulationDesign]:
    """As `replica_of`, for a model of families whose formulas read these covariates."""
    units, settings = design_of(data, given, covariates)
    return len(units), {"covariates": units.covariates} | settings


class _WithFormula(dict[str, Constraint]):
    """The parameters of a regression. How many coefficients it has is known only from the data."""

    unsized: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Constraint:
        if name in self.unsized and name in self:
            raise ModelError(
                f"The shape of {name} depends on the data, through the formula. Read it from a fit: "
                f"fit.params[{name!r}].shape."
            )
        return super().__getitem__(name)


def has_formula(component: object) -> bool:
    """Whether it is a family whose labels depend on the data."""
    formulas = (getattr(component, name, None) for name in ("formula", "_spread_formula"))
    return isinstance(component, Family) and not set(formulas) <= {None, "1"}


def declared(
    component: object, constraints: dict[str, Constraint], *unsized: str
) -> dict[str, Constraint]:
    """The `params` of a family, or of a model that is built on it and adds formulas for `unsized`."""
    params = _WithFormula(constraints)
    params.unsized = (*unsized, *("coef", "log_sigma") * has_formula(component))
    return params if params.unsized else constraints


def needs_data(name: str) -> ModelError:
    return ModelError(f"The coefficients of {name} depend on the data: pass data=.")


def _law_and_identity(family: Family) -> tuple[Law, Identity]:
    if family._is_built_in():
        return family._law_type(copy.copy(family)), Identity((type(family).__name__,))

    def as_it_is_now() -> tuple[Law, Identity]:
        frozen = copy.copy(family)  # A later change to the object's attributes does not reach it.
        frozen._recent_code = ()
        law, fingerprint = own_law(frozen)
        return law, Identity(code=Code.of(fingerprint))

    return once_per_call(family, None, as_it_is_now)


def law_of(family: Family) -> Law:
    """The law of a family as it is at this public call."""
    return _law_and_identity(family)[0]


@functools.cache
def _built_in_distribution(kind: type[Family], name: str) -> Distribution:
    law, identity = _law_and_identity(kind())
    return Distribution(law, name, identity)


def check_family(component: Any, structure: str) -> Family:
    """The component of a structure that needs its survival function."""
    if not isinstance(check_model(component), Family):
        raise ModelError(
            f"{structure} needs a family such as Weibull(), with or without a formula, not "
            f"{component!r}. For a distribution of your own, subclass models.Family."
        )
    return component


def _learn(
    family: Family, covariates: Columns, n: int, only_seen: bool
) -> tuple[Distribution, Matrices | None]:
    """The likelihood for these covariates, and their `Matrices` if there is a formula."""
    if family.formula is None:
        return family._likelihood(), None
    formulas = family.formula, family._spread_formula
    regression, matrices = Regression.learn(*formulas, covariates, n, only_seen)
    return family._likelihood(regression), matrices


def bind_family(
    family: Family, data: Observations, group: np.ndarray | None = None
) -> tuple[Distribution, Sample]:
    """`group` is as in `Extras`."""
    likelihood, matrices = _learn(family, data.covariates, len(data), only_seen=True)
    design = NO_DESIGN
    if likelihood.regression is not None and matrices is not None:
        design = likelihood.regression.standardised(matrices)
    if group is not None:
        design = design._replace(extras=design.extras._replace(group=group))
    return likelihood, make_sample(likelihood.law, data, len(data), design)


def bind_stack(
    family: Family, datasets: Sequence[Observations], size: int
) -> tuple[Distribution, Sample]:
    """Many data sets at once, each padded to `size`, for a family without a formula or weights."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(each, name) for each in datasets])

    window = [
        None if getattr(datasets[0], end) is None else joined(end) for end in ("entry", "cutoff")
    ]
    fields: Any = joined("lower"), joined("upper"), joined("count"), *window, None, {}
    whole, likelihood = Observations.tree_unflatten(None, fields), family._likelihood()
    lengths = [len(each.lower) for each in datasets]
    return likelihood, make_sample(likelihood.law, whole, lengths, size=size)


class Source(NamedTuple):
    """Draws a family's values for the `n` units of one simulation."""

    likelihood: Distribution
    matrices: Matrices | None
    covariates: Columns
    n: int
    rng: np.random.Generator

    @classmethod
    def of(
        cls, family: Family, design: SimulationDesign, n: int, rng: np.random.Generator
    ) -> "Source":
        """It takes the covariates out of the design."""
        covariates = covariate_columns(design.pop("covariates", None), n)
        return cls(*_learn(family, covariates, n, only_seen=False), covariates, n, rng)

    def values(self, params: HostParams) -> np.ndarray:
        if self.matrices is None:
            return self.likelihood.law.draws(
                self.rng, self.n, self.likelihood.variables(params, None)
            )
        # With the design matrix as its loadings, the location comes for each row.
        matrix, offset, spread, spread_offset = self.matrices
        location, *rest = self.likelihood.variables(params, matrix, 0.0)
        if spread is not None:
            rest[0] = np.exp(-spread @ params["log_sigma"] - _or_zero(spread_offset))
        return self.likelihood.law.draws(self.rng, self.n, [location + _or_zero(offset), *rest])

    def observe(
        self, draw: Draw, design: SimulationDesign
    ) -> tuple[Observations, np.ndarray | None]:
        return observe(draw, self.covariates, self.rng, **design)


def _or_zero(offset: np.ndarray | None) -> np.ndarray | float:
    return 0.0 if offset is None else offset
