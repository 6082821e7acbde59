"""Check that a user's family is one distribution, before anything is predicted from it.

A fit to exact values reads only the density, and a prediction only the survival function.
"""

import jax.numpy as jnp
import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import Array, computed_once
from jaxlik.errors import warn
from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.models.families.law import Law, Variables
from jaxlik.models.families.several_laws import SeveralLaws

_LEVELS = np.array([0.013, 0.11, 0.31, 0.47, 0.71, 0.89, 0.987])[:, None, None]
_STEP = 1e-4
"""The change of level over which the slope is taken."""
_SAME_DENSITY = 1e-2


def _ratios(likelihood: FamilyLikelihood, flat: Array, design: Sample) -> Array:
    """The density, over the slope of the distribution function, at some quantiles of each group."""
    life = likelihood.life(likelihood.layout.unflatten(flat), design)
    each = (
        life.law.each(life.variables)
        if isinstance(life.law, SeveralLaws)
        else [(life.law, life.variables)]
    )
    own = (
        _ratios_of(law, law.parts(variables)[2])
        for law, variables in each
        if law.is_own_distribution
    )
    return jnp.concatenate([ratios.ravel() for ratios in own])


def _ratios_of(law: Law, shapes: Variables) -> Array:
    # Were they constants, the compiler would run the whole search itself, and slowly.
    levels = computed_once(jnp.concatenate([_LEVELS - _STEP, _LEVELS + _STEP]))
    low, high = jnp.split(law.quantile(jnp.log(levels), jnp.log1p(-levels), *shapes), 2)
    return jnp.exp(law.log_density((low + high) / 2, *shapes)) * (high - low) / (2 * _STEP)


def check_own_family(likelihood: FamilyLikelihood, flat: np.ndarray, design: Sample) -> None:
    """Warn if its density is not the slope of its survival function, at these parameters."""
    law = likelihood.law
    if not law.is_own_distribution or not np.isfinite(flat).all():
        return
    ratios = np.asarray(backend.evaluate(_ratios, likelihood, flat, design.pick([0])))
    if not (abs(ratios - 1) < _SAME_DENSITY).all():
        worst = ratios.flat[np.nan_to_num(abs(ratios - 1), nan=np.inf).argmax()]
        how = f"is {worst:.3g} times" if np.isfinite(worst) else "cannot be matched with"
        warn(
            f"At the estimate, the density of {law.name} {how} the slope of its survival function, "
            "so its predictions cannot be trusted. Check log_density, log_survival and any log_cdf, "
            "constants included.",
            UserWarning,
        )
