"""A family of distributions as a model: what users subclass to add their own."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxlik.compiled.owner import Owner, Programs
from jaxlik.compiled.snapshot import is_built_in
from jaxlik.core.arrays import Array, Params
from jaxlik.core.constraints import Constraint
from jaxlik.core.layout import Layout
from jaxlik.core.model import Model
from jaxlik.core.observations import Observations
from jaxlik.data.formula import Terms
from jaxlik.data.spelling import parse
from jaxlik.data.table import Columns, covariate_columns
from jaxlik.errors import ModelError
from jaxlik.models.cells.rows import Sample, as_observations
from jaxlik.models.cells.special import log1mexp
from jaxlik.models.families.distribution import Distribution, constraints_of, make_sample
from jaxlik.models.families.features import standardise
from jaxlik.models.families.law import Law
from jaxlik.models.families.replica import design_of
from jaxlik.models.families.simulation import observe

_OWN_ATTRIBUTES = ("formula", "name", "params", "_owner")


class Family(Model):
    """A distribution, or with a formula a regression on its location.

    To add a family, subclass this and define `log_density(z)` and `log_survival(z)` of its
    standard variable z = (y - location) / sigma. Censoring, truncation, regression, mixtures,
    prediction and EM then work for it. The class attributes `positive`, `location`, `spread` and
    `shapes` say what y and the parameters are.

    >>> import jax.numpy as jnp
    >>> class SmallestExtreme(Family):
    ...     def log_density(self, z):
    ...         return z - jnp.exp(z)
    ...     def log_survival(self, z):
    ...         return -jnp.exp(z)
    >>> list(SmallestExtreme().params)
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

    def log_density(self, z: Array, *shapes: Array) -> Array:
        """The log density of the standard variable."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density(z).")

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        """The log of the probability that the standard variable exceeds z."""
        raise NotImplementedError(f"{type(self).__name__} must define log_survival(z).")

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        """The log cdf. Define it too if the far lower tail matters."""
        return log1mexp(-self.log_survival(z, *shapes))

    def __init__(self, formula: str | None = None) -> None:
        for method in () if self._law_type.discrete else ("log_density", "log_survival"):
            if getattr(type(self), method) is getattr(Family, method):
                raise ModelError(f"The family {type(self).__name__} must define {method}(z).")
        self.formula = formula
        if formula is not None:
            parse(formula)
        self.name = type(self).__name__ + ("" if formula is None else f"({formula!r})")
        # The number of coefficients is known only once there are data.
        self.params = constraints_of(self, None if formula is None else 1)

    def __repr__(self) -> str:
        return self.name + "()" * (self.formula is None)

    def _current_owner(self) -> Owner:
        """The owner of its programs. All instances of a built-in family have the same one."""
        settings = {
            name: value for name, value in vars(self).items() if name not in _OWN_ATTRIBUTES
        }
        if is_built_in(type(self)) and not settings:
            return _built_in_owner(type(self).__name__)
        owner: Owner = vars(self).setdefault("_owner", Owner())
        owner.refresh(type(self), settings)
        return owner

    def _likelihood(self, terms: Terms | None = None) -> Distribution:
        owner = self._current_owner()
        if terms is not None:
            return Distribution(law_of(self), self.name, owner.programs, terms)
        if self.name not in owner.bound:
            owner.bound[self.name] = Distribution(law_of(self), self.name, owner.programs)
        return owner.bound[self.name]

    def _layout_for(self, data: Any) -> Layout:
        if data is None and self.formula is not None:
            raise ModelError(f"The coefficients of {self.name} depend on the data: pass data=.")
        return super()._layout_for(data)

    def _bind(self, data: Any) -> tuple[Distribution, Sample]:
        data = as_observations(data)
        likelihood, matrix = design_for(self, data.covariates, len(data), only_seen=True)
        if matrix is None:
            return likelihood, make_sample(likelihood.law, data, len(data))
        features, loadings = standardise(matrix, likelihood.term_names())
        return likelihood, make_sample(likelihood.law, data, len(data), features, loadings)

    def _replica(self, data: Any, given: dict[str, Any]) -> tuple[int, dict[str, Any]]:
        units, settings = design_of(as_observations(data), given)
        return len(units), {"covariates": units.covariates} | settings

    def _draw(
        self, params: Any, n: int, rng: np.random.Generator, /, **design: Any
    ) -> Observations:
        covariates = covariate_columns(design.pop("covariates", None), n)
        likelihood, matrix = design_for(self, covariates, n)
        natural = likelihood.layout.unflatten(likelihood.layout.read_all(params, "params"))
        return observe(draw_values(likelihood, natural, matrix, n, rng), covariates, rng, **design)


def law_of(family: Family) -> Law:
    """The law of a family as it is now: a later change to the object does not reach it."""
    frozen = copy.copy(family)
    vars(frozen).pop("_owner", None)  # The law must not keep its own owner alive.
    return family._law_type(frozen)


@functools.cache
def _built_in_owner(name: str) -> Owner:
    return Owner(Programs((name,)))


def design_for(
    family: Family, covariates: Columns, n: int, only_seen: bool = False
) -> tuple[Distribution, Any]:
    """The likelihood for these covariates, and their design matrix if there is a formula."""
    if family.formula is None:
        return family._likelihood(), None
    terms, matrix = Terms.learn(family.formula, covariates, n, only_seen)
    return family._likelihood(terms), matrix


def bind_stack(
    family: Family, datasets: Sequence[Observations], size: int
) -> tuple[Distribution, Sample]:
    """Many data sets at once, each padded to `size`, for a family without a formula."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(each, name) for each in datasets])

    entry = None if datasets[0].entry is None else joined("entry")
    fields: Any = joined("lower"), joined("upper"), joined("count"), entry, {}
    whole, likelihood = Observations.tree_unflatten(None, fields), family._likelihood()
    lengths = [len(each.lower) for each in datasets]
    return likelihood, make_sample(likelihood.law, whole, lengths, size=size)


def draw_values(
    likelihood: Distribution,
    params: Params,
    matrix: np.ndarray | None,
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """`n` values of the family. With the design matrix as its loadings, `variables` is per row."""
    return likelihood.law.draws(rng, n, likelihood.variables(params, matrix))
