"""The built-in families. Each gives its standard variable's law, and any closed forms it has."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, namespace
from jaxlik.core.constraints import Constraint, Positive, Real
from jaxlik.models.cells import special
from jaxlik.models.cells.rows import Rows
from jaxlik.models.cells.special import at_least, at_most, capped_exp
from jaxlik.models.families.family import Family
from jaxlik.models.families.law import Variables, from_tails, with_all_fields


class _FromTails(Family):
    """A family that gets both tails from one computation."""

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        return self._tails(z, *shapes)[0]

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        return self._tails(z, *shapes)[1]


class Weibull(Family):
    """Survival exp(-(x / scale)^shape). In a regression, sigma is 1 / shape.

    >>> float(Weibull().loglik({"scale": 2.0, "shape": 1.0}, [2.0]).round(6))
    -1.693147
    """

    positive, location = True, "scale"
    spread: ClassVar[str | None] = "shape"
    _moments = (-np.euler_gamma, math.pi / math.sqrt(6))

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return z - capped_exp(z)

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        return -capped_exp(z)

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        raised = at_least(z, -40.0)
        return special.log1mexp(capped_exp(raised)) + (z - raised)

    def _log_between(
        self, low: Array, high: Array, width: Array, rows: Rows, *shapes: Array
    ) -> Array:
        # Survive to low, then fail under the hazard that accrues in between: nothing cancels.
        share = jnp.where(rows.open_low, 0.0, jnp.log(-jnp.expm1(-at_least(width, 1e-100))))
        failing = special.log_failing(high + share)
        return ~rows.open_high * failing - ~rows.open_low * capped_exp(low)

    def _quantile(self, log_cdf: Array, log_survival: Array, *shapes: Array) -> Array:
        raised = jnp.clip(log_cdf, -40.0, -0.5)
        upper = log_survival < log_cdf
        hazard = jnp.where(upper, -log_survival, -jnp.log1p(-jnp.exp(raised)))
        return jnp.log(hazard) + jnp.where(upper, 0.0, log_cdf - raised)

    def _mean(self, rate: Array, *shapes: Array) -> Array:
        return jnp.exp(jax.scipy.special.gammaln(1 + 1 / rate))

    def _standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        return np.log(rng.standard_exponential(n))


class Exponential(Weibull):
    """Survival exp(-x / scale): `scale` is the mean, and 1 / scale the rate."""

    spread = None

    def _completions(self, rows: Rows, variables: Variables) -> tuple[Array, Array]:
        # Q is linear in the cumulative hazard, so its conditional mean is the one node needed.
        location, rate, _ = self._parts(variables)
        full = with_all_fields(rows)
        low, high = (capped_exp((y - location) * rate) for y in (full.low, full.high))
        low = jnp.where(full.open_low, 0.0, low)
        span = high * jnp.where(full.open_low, 1.0, -jnp.expm1(-full.width * rate))
        excess = jnp.where(span < 1e-4, span * (0.5 - span / 12), 1 - span / jnp.expm1(span))
        y = location + jnp.log(low + jnp.where(full.open_high, 1.0, excess)) / rate
        return jnp.where(full.exact, full.low, y)[None], np.ones((1, 1, 1))

    def _maximize(self, y: Array, weights: Array, features: Array | None) -> list[Array] | None:
        if features is not None:
            return None
        rate = self._fixed_rate
        return [jax.nn.logsumexp(rate * y, b=weights)[None] / rate - self._offset]


class Rayleigh(Exponential):
    """Survival exp(-x^2 / (2 scale^2))."""

    _fixed_rate, _offset = 2.0, math.log(2) / 2


class Weibull3(Weibull):
    """A Weibull that starts at `threshold`.

    Its likelihood is unbounded as the threshold nears the smallest failure with a shape below 1,
    so the estimate is the local maximum away from there, where one exists.
    """

    shapes: ClassVar[dict[str, Constraint]] = {"threshold": Real()}
    _moving_support = "threshold"

    @property
    def _logarithmic(self) -> bool:
        return False

    def _log_probability(self, rows: Rows, variables: Variables) -> Array:
        full = with_all_fields(rows)
        low, high = full.low - variables[-1], full.high - variables[-1]
        impossible = (high <= 0) & ~full.open_high
        open_low = full.open_low | (low <= 0)
        high = jnp.where(high > 0, high, 1.0)
        low = jnp.where(open_low, high, low)
        width = jnp.log1p(full.width / low)
        moved = Rows(jnp.log(low), rows.exact, rows.open_high, jnp.log(high), width, open_low)
        return jnp.where(impossible, -jnp.inf, super()._log_probability(moved, variables))

    def _guess(self, spread: Array, top: Array, threshold: Array) -> list[Array]:
        return [*super()._guess(spread, top, threshold)[:2], threshold]

    def _working(self, rows: Rows, threshold: Array) -> Array:
        return namespace(rows.low, threshold).log(abs(rows.middle() - threshold[..., None]))

    def _value(self, y: Array, variables: Variables) -> Array:
        return super()._value(y, variables) + variables[-1]

    def _expected_value(self, variables: Variables) -> Array:
        return super()._expected_value(variables) + variables[-1]


class Normal(_FromTails):
    """The normal distribution, with mean `mu` and standard deviation `sigma`."""

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return -z * z / 2 - special.LOG_ROOT_2PI

    def _tails(self, z: Array, *shapes: Array) -> tuple[Array, Array]:
        return special.normal_tails(z)

    def _mean(self, rate: Array, *shapes: Array) -> Array:
        return jnp.exp(0.5 / rate**2) if self.positive else 0 * rate

    def _standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        return rng.standard_normal(n)

    def _completions(self, rows: Rows, variables: Variables) -> tuple[Array, Array]:
        # Q is quadratic in y, so two nodes with the right mean and variance make it exact.
        location, rate, _ = self._parts(variables)
        full = with_all_fields(rows)
        low, high, width = (
            (full.low - location) * rate,
            (full.high - location) * rate,
            full.width * rate,
        )
        mass = self._log_between(low, high, width, full)
        at_low = jnp.where(full.open_low, 0.0, jnp.exp(self.log_density(low) - mass))
        at_high = jnp.where(full.open_high, 0.0, jnp.exp(self.log_density(high) - mass))
        mean = at_low - at_high
        variance = 1 + (low - mean) * at_low - (high - mean) * at_high
        narrow = ~(full.open_low | full.open_high) & (width * (1 + jnp.abs(low)) < 1e-3)
        variance = jnp.where(narrow, width**2 / 12, jnp.clip(variance, 0.0, 1.0))
        mean = jnp.where(narrow, (low + high) / 2 * (1 - variance), mean)
        y = location + (mean + np.array([-1.0, 1.0])[:, None, None] * jnp.sqrt(variance)) / rate
        return jnp.where(full.exact, full.low, y), np.full((2, 1, 1), 0.5)

    def _maximize(self, y: Array, weights: Array, features: Array | None) -> list[Array] | None:
        design = jnp.ones((1, y.shape[-1])) if features is None else features
        coef = jnp.linalg.solve(design * weights.sum(0) @ design.T, design @ (weights * y).sum(0))
        return [coef, jax.lax.rsqrt((weights * (y - coef @ design) ** 2).sum())[None]]


class LogNormal(Normal):
    """log x is normal, with mean `mu` and standard deviation `sigma`."""

    positive = True


class LogLogistic(_FromTails):
    """Survival 1 / (1 + (x / scale)^shape). In a regression, sigma is 1 / shape."""

    positive, location, spread = True, "scale", "shape"
    _moments = (0.0, math.pi / math.sqrt(3))

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return sum(self._tails(z))

    def _tails(self, z: Array, *shapes: Array) -> tuple[Array, Array]:
        return special.logistic_tails(z)

    def _quantile(self, log_cdf: Array, log_survival: Array, *shapes: Array) -> Array:
        return log_cdf - log_survival

    def _mean(self, rate: Array, *shapes: Array) -> Array:
        return jnp.where(rate > 1, 1 / jnp.sinc(1 / rate), jnp.inf)

    def _standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        return rng.logistic(size=n)


class Gamma(_FromTails):
    """Density proportional to x^(shape - 1) exp(-x / scale). A regression is on log scale."""

    positive, location, spread = True, "scale", None
    shapes: ClassVar[dict[str, Constraint]] = {"shape": Positive()}
    _costly_tails = True

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return special.log_gamma_density(z, *shapes)

    def _tails(self, z: Array, *shapes: Array) -> tuple[Array, Array]:
        return special.gamma_tails(z, *shapes)

    def _mean(self, rate: Array, *shapes: Array) -> Array:
        return shapes[0]

    def _standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        # Gamma(a) is Gamma(a + 1) U^(1/a), which does not underflow for a small shape.
        return (
            np.log(rng.standard_gamma(shapes[0] + 1, n)) - rng.standard_exponential(n) / shapes[0]
        )

    def _guess(self, spread: Array, top: Array, threshold: Array) -> list[Array]:
        xp = namespace(spread)
        shape = (1 + xp.sqrt(1 + 2 * spread**2)) / (2 * spread**2)  # Inverts trigamma, roughly.
        return [xp.minimum(0.5 / shape, top) - xp.log(shape), shape]

    def _precision(self, variables: Variables) -> Array:
        return namespace(variables[1]).sqrt(variables[1])


class Uniform(Family):
    """Uniform on (0, scale]. Its maximum usually lies at the largest value, a `BOUNDARY`."""

    positive, location, spread = True, "scale", None
    _moving_support = "scale"
    _EDGE = 4e-15
    """Rounding in exp and log must not put a value equal to the scale outside the support."""

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return jnp.where(z <= self._EDGE, z, -jnp.inf)

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        return at_most(z, 0.0)

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        return jnp.where(z < 0, special.log1mexp(jnp.where(z < 0, -z, 1.0)), -jnp.inf)

    def _log_between(
        self, low: Array, high: Array, width: Array, rows: Rows, *shapes: Array
    ) -> Array:
        clipped = rows.open_high | (high > 0)
        span = jnp.where(clipped, -low, width)
        share = special.log1mexp(jnp.where(span > 0, span, 1.0))
        share = jnp.where(rows.open_low, 0.0, jnp.where(span > 0, share, -jnp.inf))
        return jnp.where(clipped, 0.0, high) + share

    def _quantile(self, log_cdf: Array, log_survival: Array, *shapes: Array) -> Array:
        return log_cdf

    def _mean(self, rate: Array, *shapes: Array) -> Array:
        return 0.5

    def _standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        return -rng.standard_exponential(n)

    def _guess(self, spread: Array, top: Array, threshold: Array) -> list[Array]:
        return [top + 0.2]


class Poisson(Family):
    """Counts with mean `rate`. A row (lower, upper] holds the whole numbers above `lower`."""

    location, spread = "rate", None
    _costly_tails = _discrete = True

    def _log_exact(self, y: Array, variables: Variables) -> Array:
        return special.log_gamma_density(variables[0], jnp.maximum(y, 0) + 1) - variables[0]

    def _count_tails(self, y: Array, location: Array) -> tuple[Array, Array]:
        """The logs of P(X <= y) and P(X > y)."""
        return special.gamma_tails(
            *jnp.broadcast_arrays(location, jnp.floor(jnp.maximum(y, 0)) + 1)
        )[::-1]

    def _log_probability(self, rows: Rows, variables: Variables) -> Array:
        exact = self._log_exact(rows.low, variables)
        if rows.open_high is None:
            return exact
        full = with_all_fields(rows)
        below, above = self._count_tails(jnp.stack([full.low, full.high])[:, None], variables[0])
        closed = ~(full.open_low | full.open_high | full.exact)
        censored = from_tails(below, above, closed, full)[0]
        return jnp.where(full.exact, exact, censored)

    def _expected_value(self, variables: Variables) -> Array:
        return jnp.exp(variables[0])

    def _draws(self, rng: np.random.Generator, n: int, variables: Variables) -> np.ndarray:
        return rng.poisson(np.exp(variables[0]), n).astype(float)

    def _working(self, rows: Rows, threshold: Array) -> Array:
        return namespace(rows.low).log(abs(rows.middle()) + 0.5)
