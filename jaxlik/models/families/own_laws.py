"""The law of a family that a user wrote, or derived from a built-in one."""

import copy
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxlik.core.arrays import Array, is_traced
from jaxlik.core.tracing.fingerprints import Fingerprint, digest
from jaxlik.core.tracing.retracing import LiveCode
from jaxlik.errors import ModelError, is_built_in
from jaxlik.models.cells.special import log1mexp
from jaxlik.models.families.law import Law
from jaxlik.models.families.support import WholeLine

if TYPE_CHECKING:
    from jaxlik.models.families.family import Family

_FUNCTIONS = ("log_density", "log_survival", "log_cdf")
_CLOSED_FORMS = (
    "tails",
    "between",
    "quantile",
    "mean",
    "standard_draws",
    "completions",
    "maximize",
)
_TRIAL_POINTS = np.array([[-1.3, -0.4, 0.7]])
_STEP = 1e-5
_SAME_DENSITY = 1e-3
"""The relative error that a central difference of the survival function may have."""


def own_law(family: "Family") -> tuple[Law, Fingerprint]:
    """The law, and the fingerprint of all that it takes from the family.

    A built-in family's closed forms are used only if the subclass is still that distribution.

    Raises:
        ModelError: If a subclass of a built-in family describes two distributions at once.
    """
    law = family._law_type(family)
    law.is_built_in = False
    base: type[Family] = next(kind for kind in type(family).__mro__ if is_built_in(kind))
    depths = {name: _depth_of(name, family) for name in _FUNCTIONS}
    overridden = {name for name in _FUNCTIONS if depths[name] < type(family).__mro__.index(base)}
    same_parameters = (bool(family.spread), family.shapes) == (bool(base.spread), base.shapes)
    if law.discrete and overridden:
        raise ModelError(
            f"{law.name} defines {min(overridden)}, which a discrete family does not use. Write "
            "the distribution as a Model."
        )
    general = bool(overridden) or not same_parameters or family.positive != base.positive
    if general:
        law.use_general_methods(_CLOSED_FORMS)
    if not (same_parameters or law.moving_support):
        law.use_general_methods(["guess", "precision"])
    if (
        depths["log_cdf"] > depths["log_survival"]
    ):  # It belongs to the distribution that was replaced.
        law.log_cdf = functools.partial(_log_cdf_from, family.log_survival)
    if len(overridden & {"log_density", "log_survival"}) == 1:
        _check_one_distribution(law)

    probes = [functools.partial(_applied, getattr(law, name)) for name in _FUNCTIONS]
    code = LiveCode(f"The family {law.name}", probes, (_TRIAL_POINTS, *_trial_shapes(law)))
    for name in _FUNCTIONS:
        setattr(law, name, code.checked(getattr(law, name)))
    if general and not law.discrete:
        law.is_own_distribution = True
        law.continued = _continued(law)
    described = digest(type(law).__name__, general, law.positive, law.location, law.spread)
    return law, Fingerprint.joined([Fingerprint(described), code.fingerprint])


def _continued(law: Law) -> Law:
    """For predictions and draws. The likelihood keeps the user's own formulas."""
    whole, functions = copy.copy(law), WholeLine(law.log_density, law.log_survival, law.log_cdf)
    vars(whole).update({name: getattr(functions, name) for name in _FUNCTIONS})
    whole.use_general_methods(_CLOSED_FORMS)
    return whole


def _depth_of(name: str, family: "Family") -> int:
    """How far up the family's bases a function is defined; -1 if on the object itself."""
    holders = [family, *type(family).__mro__]
    return next(depth for depth, each in enumerate(holders, -1) if name in vars(each))


def _log_cdf_from(log_survival: Callable[..., Array], z: Array, *shapes: Array) -> Array:
    return log1mexp(-log_survival(z, *shapes))


def _applied(function: Callable[..., Array], arguments: tuple[Array, ...]) -> Array:
    return function(*arguments)


def _trial_shapes(law: Law) -> list[Array]:
    return [each.constrain(np.full((1, 1), 0.3), None, None) for each in law.shapes.values()]


def _check_one_distribution(law: Law) -> None:
    """With only one of the two replaced, the density must still be the survival function's slope."""
    shapes = _trial_shapes(law)
    with jax.ensure_compile_time_eval():
        log_density = law.log_density(_TRIAL_POINTS, *shapes)
        ends = [law.log_survival(_TRIAL_POINTS + step, *shapes) for step in (-_STEP, _STEP)]
    if is_traced((log_density, ends)):
        return
    slope = (np.exp(ends[0]) - np.exp(ends[1])) / (2 * _STEP)
    if not np.allclose(slope, np.exp(log_density), _SAME_DENSITY, _STEP, equal_nan=True):
        raise ModelError(
            f"{law.name} replaces only one of log_density and log_survival, and the two no longer "
            "describe the same distribution. Define both."
        )
