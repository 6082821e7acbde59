"""Small data sets that come with jaxlik. Each loader returns `Observations`, or a suite of problems."""

from importlib import resources
from typing import Any

from jaxlik.core.samples.observations import Observations
from jaxlik.datasets.suite import power_law_suite
from jaxlik.errors import ModelError

__all__ = [
    "cable",
    "flury_zoppe",
    "hasselblad_deaths",
    "insulating_fluid",
    "light_bulbs",
    "motorettes",
    "power_law_suite",
    "rockette",
]


def _read(name: str, **columns: Any) -> Observations:
    from jaxlik.io.reader import read_observations

    with resources.as_file(resources.files(__name__) / "files" / name) as path:
        return read_observations(path, **columns)


def cable(groups: int = 4) -> Observations:
    """**Simulated** step-stress tests of aged cables, with the covariate `age`.

    Drawn from `PowerLawMixture` with 2, 4 or 6 groups (120, 200 and 400 rows), v0 = 28, t0 = 2.5,
    ages uniform from 4 to 25 and a step of 0.5. They are not Hirose's own data.

    Args:
        groups: 2, 4 or 6.

    Returns:
        The `Observations`.

    Examples:
        >>> len(jl.datasets.cable())
        200
    """
    if groups not in (2, 4, 6):
        raise ModelError(f"The cable data were simulated with 2, 4 or 6 groups, not {groups!r}.")
    return _read(f"cable_g{groups}.csv", lower="lower", upper="upper")


def flury_zoppe() -> Observations:
    """Four lifetimes, and six bulbs inspected at time 6, of which two were still burning.

    The example of Flury and Zoppe (2000), The American Statistician 54, 207-209.

    Returns:
        The `Observations`.

    Examples:
        >>> len(jl.datasets.flury_zoppe())
        6
    """
    inf = float("inf")
    return Observations([2.5, 3, 1, 7.5, 0, 6], [2.5, 3, 1, 7.5, 6, inf], count=[1, 1, 1, 1, 4, 2])


def hasselblad_deaths() -> Observations:
    """Death notices per day, counted over 1,096 days. Real: Hasselblad (1969), JASA.

    Returns:
        The `Observations`.

    Examples:
        >>> len(jl.datasets.hasselblad_deaths())
        10
    """
    return _read("hasselblad_deaths.csv", value="deaths", count="days")


def insulating_fluid() -> Observations:
    """Minutes to breakdown at the voltage `kv`.

    Real: 41 of the times in Nelson (1982), Applied Life Data Analysis.

    Returns:
        The `Observations`.

    Examples:
        >>> len(jl.datasets.insulating_fluid())
        41
    """
    return _read("insulating_fluid.csv", value="minutes")


def light_bulbs() -> Observations:
    """**Simulated**: 100 exponential lifetimes of rate 0.45, those below 1 left-censored.

    Returns:
        The `Observations`.

    Examples:
        >>> len(jl.datasets.light_bulbs())
        67
    """
    return _read("light_bulbs.csv", lower="lower", upper="upper", count="count")


def motorettes() -> Observations:
    """Hours to failure of Class-B insulation at the temperature `celsius`, right-censored.

    Real: as in Schmee and Hahn (1979), Technometrics 21, 417-432.

    Returns:
        The `Observations`.

    Examples:
        >>> len(jl.datasets.motorettes())
        40
    """
    return _read("motorettes.csv", value="hours", failed="failed")


def rockette() -> Observations:
    """Four Weibull values, from Rockette, Antle and Klimko (1974), JASA 69, 246-249.

    Returns:
        The `Observations`.

    Examples:
        >>> len(jl.datasets.rockette())
        4
    """
    return Observations.exact([3.1, 4.6, 5.6, 6.8])
