"""What each built-in family has in closed form, in place of the general recipes of `Law`."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, ArrayT, computed_once, namespace
from jaxlik.models.cells import gamma, special
from jaxlik.models.cells.rows import Rows
from jaxlik.models.cells.special import Probability, at_least, capped_exp
from jaxlik.models.families.law import Law, Variables, from_tails, with_all_fields

_ENDLESS = 1e300
"""Added to a log hazard, it makes a bound open without a mask on every cell."""
_LEAST_WIDTH = 1e-100
"""Derivatives divide by an interval's width, and must stay finite."""
_SERIES_SPAN = 1e-4
"""Below this hazard, two terms of a series are more accurate than the closed form."""
_UNIFORM_WIDTH = 1e-3
"""Over less than this the normal density is nearly constant, and the closed form cancels."""
_AS_NORMAL = 1e-7
"""With q nearer to 0, no sample could tell the difference, and rounding would spoil the draws."""


class WeibullLaw(Law):
    moments = (-np.euler_gamma, math.pi / math.sqrt(6))

    def between(
        self, low: Array, high: Array, width: Array, rows: Rows, *shapes: Array
    ) -> Probability:
        # Survive to low, then fail under the hazard that accrues in between: nothing cancels.
        share = special.log_failing(at_least(width, _LEAST_WIDTH))
        share = jnp.where(rows.open_low | rows.open_high, rows.open_high * _ENDLESS, share)
        failing = special.failing(high + computed_once(share))
        survived = -capped_exp(low - computed_once(rows.open_low * _ENDLESS))
        return failing._replace(log_part=survived + failing.log_part)

    def quantile(self, log_cdf: Array, log_survival: Array, *shapes: Array) -> Array:
        raised = jnp.clip(log_cdf, -40.0, -0.5)
        upper = log_survival < log_cdf
        hazard = jnp.where(upper, -log_survival, -jnp.log1p(-jnp.exp(raised)))
        return jnp.log(hazard) + jnp.where(upper, 0.0, log_cdf - raised)

    def mean(self, rate: Array, *shapes: Array) -> Array:
        if not self.positive:
            return self.moments[0] / rate
        return jnp.exp(jax.scipy.special.gammaln(1 + 1 / rate))

    def standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        return np.log(rng.standard_exponential(n))


class GumbelLaw(WeibullLaw):
    """The mirror image of the Weibull's."""

    moments = (np.euler_gamma, math.pi / math.sqrt(6))

    def between(
        self, low: Array, high: Array, width: Array, rows: Rows, *shapes: Array
    ) -> Probability:
        mirrored = rows._replace(open_low=rows.open_high, open_high=rows.open_low)
        return super().between(-high, -low, width, mirrored)

    def quantile(self, log_cdf: Array, log_survival: Array, *shapes: Array) -> Array:
        return -super().quantile(log_survival, log_cdf)

    def standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        return -super().standard_draws(rng, n)


class ExponentialLaw(WeibullLaw):
    def completions(self, rows: Rows, variables: Variables) -> tuple[Array, AnyArray]:
        # Q is linear in the cumulative hazard, so its conditional mean is the one node needed.
        location, rate, _ = self.parts(variables)
        full = with_all_fields(rows)
        low, high = (capped_exp((y - location) * rate) for y in (full.low, full.high))
        low = jnp.where(full.open_low, 0.0, low)
        span = high * jnp.where(full.open_low, 1.0, -jnp.expm1(-full.width * rate))
        excess = jnp.where(
            span < _SERIES_SPAN, span * (0.5 - span / 12), 1 - span / jnp.expm1(span)
        )
        y = location + jnp.log(low + jnp.where(full.open_high, 1.0, excess)) / rate
        return jnp.where(full.exact, full.low, y)[None], np.ones((1, 1, 1))

    def maximize(self, y: Array, weights: Array, features: Array | None) -> list[Array] | None:
        if features is not None:
            return None
        rate = self.fixed_rate
        return [jax.nn.logsumexp(rate * y, b=weights)[None] / rate - self.offset]


class RayleighLaw(ExponentialLaw):
    fixed_rate, offset = 2.0, math.log(2) / 2


class Weibull3Law(WeibullLaw):
    moving_support = "threshold"

    @property
    def logarithmic(self) -> bool:
        return False

    def probability(self, rows: Rows, variables: Variables) -> Probability:
        full = with_all_fields(rows)
        low, high = full.low - variables[-1], full.high - variables[-1]
        impossible = (high <= 0) & ~full.open_high
        open_low = full.open_low | (low <= 0)
        high = jnp.where(high > 0, high, 1.0)
        low = jnp.where(open_low, high, low)
        width = jnp.log1p(full.width / low)
        moved = Rows(jnp.log(low), rows.exact, rows.open_high, jnp.log(high), width, open_low)
        return super().probability(moved, variables).unless(impossible, -jnp.inf)

    def guess(self, spread: ArrayT, largest: ArrayT, threshold: ArrayT) -> list[ArrayT]:
        location, rate = super().guess(spread, largest, threshold)[:2]
        return [location, rate, threshold]

    def working(self, rows: Rows, threshold: Array) -> Array:
        return namespace(rows.low, threshold).log(abs(rows.middle() - threshold[..., None]))

    def value(self, y: Array, variables: Variables) -> Array:
        return super().value(y, variables) + variables[-1]

    def expected_value(self, variables: Variables) -> Array:
        return super().expected_value(variables) + variables[-1]


class NormalLaw(Law):
    def tails(self, z: Array, *shapes: Array) -> tuple[Array, Array]:
        return special.normal_tails(z)

    def mean(self, rate: Array, *shapes: Array) -> Array:
        return jnp.exp(0.5 / rate**2) if self.positive else 0 * rate

    def standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        return rng.standard_normal(n)

    def completions(self, rows: Rows, variables: Variables) -> tuple[Array, AnyArray]:
        # Q is quadratic in y, so two nodes with the right mean and variance make it exact.
        location, rate, _ = self.parts(variables)
        full = with_all_fields(rows)
        low = (full.low - location) * rate
        high = (full.high - location) * rate
        width = full.width * rate
        mass = self.between(low, high, width, full).log()
        at_low = jnp.where(full.open_low, 0.0, jnp.exp(self.log_density(low) - mass))
        at_high = jnp.where(full.open_high, 0.0, jnp.exp(self.log_density(high) - mass))
        mean = at_low - at_high
        variance = 1 + (low - mean) * at_low - (high - mean) * at_high
        narrow = ~(full.open_low | full.open_high) & (width * (1 + jnp.abs(low)) < _UNIFORM_WIDTH)
        variance = jnp.where(narrow, width**2 / 12, jnp.clip(variance, 0.0, 1.0))
        mean = jnp.where(narrow, (low + high) / 2 * (1 - variance), mean)
        y = location + (mean + np.array([-1.0, 1.0])[:, None, None] * jnp.sqrt(variance)) / rate
        return jnp.where(full.exact, full.low, y), np.full((2, 1, 1), 0.5)

    def maximize(self, y: Array, weights: Array, features: Array | None) -> list[Array] | None:
        design = jnp.ones((1, y.shape[-1])) if features is None else features
        coef = jnp.linalg.solve(design * weights.sum(0) @ design.T, design @ (weights * y).sum(0))
        return [coef, jax.lax.rsqrt((weights * (y - coef @ design) ** 2).sum())[None]]


class LogisticLaw(Law):
    moments = (0.0, math.pi / math.sqrt(3))

    def tails(self, z: Array, *shapes: Array) -> tuple[Array, Array]:
        return special.logistic_tails(z)

    def quantile(self, log_cdf: Array, log_survival: Array, *shapes: Array) -> Array:
        return log_cdf - log_survival

    def mean(self, rate: Array, *shapes: Array) -> Array:
        return jnp.where(rate > 1, 1 / jnp.sinc(1 / rate), jnp.inf) if self.positive else 0 * rate

    def standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        return rng.logistic(size=n)


class GammaLaw(Law):
    costly_tails = True

    def tails(self, z: Array, *shapes: Array) -> tuple[Array, Array]:
        return gamma.gamma_tails(z, *shapes)

    def mean(self, rate: Array, *shapes: Array) -> Array:
        return shapes[0]

    def standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        return _log_gamma_draws(rng, n, shapes[0])

    def guess(self, spread: ArrayT, largest: ArrayT, threshold: ArrayT) -> list[ArrayT]:
        xp = namespace(spread)
        shape = (1 + xp.sqrt(1 + 2 * spread**2)) / (2 * spread**2)  # Inverts trigamma, roughly.
        return [xp.minimum(0.5 / shape, largest) - xp.log(shape), shape]

    def precision(self, variables: Variables) -> Array:
        return namespace(variables[1]).sqrt(variables[1])


def _log_gamma_draws(rng: np.random.Generator, n: int, shape: Array) -> np.ndarray:
    # Gamma(a) is Gamma(a + 1) U^(1/a), which does not underflow for a small shape.
    return np.log(rng.standard_gamma(shape + 1, n)) - rng.standard_exponential(n) / shape


class GeneralizedGammaLaw(Law):
    costly_tails = True

    def tails(self, z: Array, *shapes: Array) -> tuple[Array, Array]:
        return gamma.prentice_tails(z, *shapes)

    def mean(self, rate: Array, *shapes: Array) -> Array:
        return gamma.prentice_mean(1 / rate, *shapes)

    def standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        q = np.asarray(shapes[0]).item()
        if abs(q) < _AS_NORMAL:
            return rng.standard_normal(n)
        return (_log_gamma_draws(rng, n, q**-2) + np.log(q * q)) / q


class UniformLaw(Law):
    moving_support = "scale"

    def between(
        self, low: Array, high: Array, width: Array, rows: Rows, *shapes: Array
    ) -> Probability:
        clipped = rows.open_high | (high > 0)
        span = jnp.where(clipped, -low, width)
        share = special.log1mexp(jnp.where(span > 0, span, 1.0))
        share = jnp.where(rows.open_low, 0.0, jnp.where(span > 0, share, -jnp.inf))
        return Probability(jnp.where(clipped, 0.0, high) + share)

    def quantile(self, log_cdf: Array, log_survival: Array, *shapes: Array) -> Array:
        return log_cdf

    def mean(self, rate: Array, *shapes: Array) -> Array:
        return jnp.asarray(0.5)

    def standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        return -rng.standard_exponential(n)

    def guess(self, spread: ArrayT, largest: ArrayT, threshold: ArrayT) -> list[ArrayT]:
        return [largest + 0.2]


class PoissonLaw(Law):
    costly_tails = discrete = True

    def log_exact(self, y: Array, variables: Variables) -> Array:
        return gamma.log_gamma_density(variables[0], jnp.maximum(y, 0) + 1) - variables[0]

    def _count_tails(self, y: Array, location: Array) -> tuple[Array, Array]:
        """The logs of P(X <= y) and P(X > y)."""
        return gamma.gamma_tails(*jnp.broadcast_arrays(location, jnp.floor(jnp.maximum(y, 0)) + 1))[
            ::-1
        ]

    def probability(self, rows: Rows, variables: Variables) -> Probability:
        exact = self.log_exact(rows.low, variables)
        if rows.open_high is None:
            return Probability(exact)
        full = with_all_fields(rows)
        below, above = self._count_tails(jnp.stack([full.low, full.high])[:, None], variables[0])
        closed = ~(full.open_low | full.open_high | full.exact)
        censored = from_tails(below, above, closed, full)[0]
        return Probability(censored).unless(full.exact, exact)

    def expected_value(self, variables: Variables) -> Array:
        return jnp.exp(variables[0])

    def draws(self, rng: np.random.Generator, n: int, variables: Variables) -> np.ndarray:
        return rng.poisson(np.exp(variables[0]), n).astype(float)

    def working(self, rows: Rows, threshold: Array) -> Array:
        return namespace(rows.low).log(abs(rows.middle()) + 0.5)
