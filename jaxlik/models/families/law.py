"""The probability of an exact or censored row, written once for every family."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import TINY, AnyArray, Array, ArrayT, Tree, computed_once, namespace
from jaxlik.errors import ModelError
from jaxlik.models.cells.rows import Rows, make_rows
from jaxlik.models.cells.special import Probability, log1mexp
from jaxlik.models.families.quadrature import E_STEP_RULE, MEAN_RULE, along_first_axis, checked_mean
from jaxlik.models.families.roots import quantile_of

Variables = Sequence[Array]
"""What one cell's probability depends on: the location, 1/sigma if it is free, then the shapes."""

_GAUSS = np.polynomial.legendre.leggauss(4)

_HALVINGS, _HALVINGS_TO_AN_END = 32, 72
"""For a quantile. Beside the end of a support, Newton's steps cannot finish the work."""
_RESOLVED_GAP = 1e-14
"""Two log tails closer than this differ by rounding alone."""


class Law:
    """What jaxlik computes from a `Family`, whose standard variable is z = (y - location) / sigma.

    It is an object apart, so that no name here can collide with one in a user's family.
    """

    fixed_rate: ClassVar[float] = 1.0
    offset: ClassVar[float] = 0.0
    moments: ClassVar[tuple[float, float]] = (0.0, 1.0)
    """The mean and standard deviation of z, roughly, for starting values."""
    costly_tails: ClassVar[bool] = False
    moving_support: ClassVar[str] = ""
    """The parameter that moves the support, if one does."""
    discrete: ClassVar[bool] = False
    continued: "Law | None" = None
    """For a user's own distribution, its `on_whole_line`."""
    is_own_distribution = False
    """Whether a user wrote its functions, and did not merely rename one of jaxlik's."""
    is_several = False
    """Whether each group has a law of its own."""
    is_built_in = True
    """Whether the family is one of jaxlik's, as it stands."""

    def __init__(self, family: Any) -> None:
        self.name = type(family).__name__
        self.positive, self.location = family.positive, family.location
        self.spread, self.shapes = family.spread, family.shapes
        self.log_density, self.log_survival = family.log_density, family.log_survival
        self.log_cdf = family.log_cdf

    @property
    def on_whole_line(self) -> "Law":
        """The same law, with the right probabilities outside its support too."""
        return self.continued or self

    def use_general_methods(self, names: Sequence[str]) -> None:
        """Put this class's own methods in place of a subclass's closed forms."""
        vars(self).update({name: functools.partial(getattr(Law, name), self) for name in names})

    # What a built-in family overrides where it has a closed form.

    @property
    def logarithmic(self) -> bool:
        """Whether `Rows` hold logarithms."""
        return self.positive

    def tails(self, z: Array, *shapes: Array) -> tuple[Array, Array]:
        return self.log_cdf(z, *shapes), self.log_survival(z, *shapes)

    def between(
        self, low: Array, high: Array, width: Array, rows: Rows, *shapes: Array
    ) -> Probability:
        """P(low < z <= high), from whichever tail is smaller, or by quadrature if narrow."""
        low, high = jnp.broadcast_arrays(low, high)
        # Unless they are stored, a compiler works out both ends again for each use of either.
        below, above = computed_once(self.tails(jnp.stack([low, high]), *shapes))
        closed = ~(rows.open_low | rows.open_high)
        difference, gap = from_tails(below, above, closed, rows)
        narrow = closed & (gap < 0.02)
        points = low + jnp.where(narrow, width, 0.0) * along_first_axis((_GAUSS[0] + 1) / 2, low)
        densities = self.log_density(points, *shapes) + along_first_axis(np.log(_GAUSS[1] / 2), low)
        summed = jax.nn.logsumexp(densities, 0) + jnp.log(width)
        return Probability(jnp.where(narrow, summed, difference))

    def quantile(self, log_cdf: Array, log_survival: Array, *shapes: Array) -> Array:
        """The z with these tails, or NaN if none is found."""
        halvings = _HALVINGS_TO_AN_END if self.is_own_distribution else _HALVINGS
        return quantile_of(self.on_whole_line.tails, log_cdf, log_survival, shapes, halvings)

    def mean(self, rate: Array, *shapes: Array) -> Array:
        """The mean of exp(z / rate) for a positive family, and of z / rate for another."""
        like = jnp.broadcast_arrays(rate, *shapes)[0]
        log_u = jnp.asarray(along_first_axis(MEAN_RULE.log_levels, like))
        y = self.quantile(log_u, log_u[::-1], *shapes) / rate
        return checked_mean(jnp.exp(y) if self.positive else y)

    def standard_draws(self, rng: np.random.Generator, n: int, *shapes: Array) -> np.ndarray:
        u = rng.random(n)
        draws = np.asarray(self.quantile(jnp.log(u), jnp.log1p(-u), *shapes))
        if np.isnan(draws).any():
            raise ModelError(
                f"No value of {self.name} has the level {u[np.isnan(draws).ravel()][0]:.3g}, so it "
                "cannot be simulated. Check that log_survival falls from 0 to minus infinity."
            )
        return draws

    def guess(self, spread: ArrayT, largest: ArrayT, threshold: ArrayT) -> list[ArrayT]:
        """Starting variables for data of this spread, with the location measured from their mean."""
        mean, deviation = self.moments
        xp = namespace(spread)
        # An outlier must not start so far into a light tail that its term swamps the rest.
        rate: Tree = (
            xp.minimum(deviation / spread, 12 / xp.maximum(largest, spread))
            if self.spread
            else self.fixed_rate
        )
        shapes: list[Tree] = [
            each.constrain(0 * spread, None, None) for each in self.shapes.values()
        ]
        return [0 * spread - mean / rate - self.offset, *([rate] if self.spread else []), *shapes]

    def completions(self, rows: Rows, variables: Variables) -> tuple[Array, AnyArray]:
        """Values of y, on a new first axis, and weights that give Q its exact value."""
        return self.nodes(rows, variables)

    def maximize(self, y: Array, weights: Array, features: Array | None) -> list[Array] | None:
        """The variables that best fit exact values with weights summing to 1, or `None`."""
        return None

    def precision(self, variables: Variables) -> Array:
        """About 1 over the standard deviation of y."""
        return variables[1] if self.spread else self.fixed_rate + 0 * variables[0][..., :1]

    # Written once.

    def parts(self, variables: Variables) -> tuple[Array, Array, Sequence[Array]]:
        location = variables[0] + self.offset if self.offset else variables[0]
        if self.spread:
            return location, variables[1], variables[2:]
        return location, cast(Array, self.fixed_rate), variables[1:]

    def log_exact(self, y: Array, variables: Variables) -> Array:
        """The log density of the value itself, in the data's units."""
        location, rate, shapes = self.parts(variables)
        density = self.log_density((y - location) * rate, *shapes) + jnp.log(rate)
        return density - y if self.positive else density

    def probability(self, rows: Rows, variables: Variables) -> Probability:
        """The density of each exact row, and the probability of each censored one."""
        if rows.open_high is None:
            return Probability(self.log_exact(rows.low, variables))
        location, rate, shapes = self.parts(variables)
        low = (rows.low - location) * rate
        if rows.high is None:
            censored = Probability(self.log_survival(low, *shapes))
        else:
            high = (rows.high - location) * rate
            censored = self.between(low, high, rows.width * rate, rows, *shapes)
        if rows.exact is None:
            return censored
        return censored.unless(rows.exact, self.log_exact(rows.low, variables))

    def conditional(
        self, rows: Rows, variables: Variables, log_u: AnyArray, log_rest: AnyArray
    ) -> Array:
        """The quantile of y within each row's bounds at the level u, where rest = 1 - u."""
        location, rate, shapes = self.parts(variables)
        rows = with_all_fields(rows)
        low, high = (rows.low - location) * rate, (rows.high - location) * rate
        mass = self.between(low, high, rows.width * rate, rows, *shapes).log()
        below = jnp.where(rows.open_low, -jnp.inf, self.log_cdf(low, *shapes))
        above = jnp.where(rows.open_high, -jnp.inf, self.log_survival(high, *shapes))
        tails = jnp.logaddexp(below, log_u + mass), jnp.logaddexp(above, log_rest + mass)
        y = location + self.quantile(*tails, *shapes) / rate
        y = jnp.where(rows.open_low, y, jnp.fmax(y, rows.low))
        y = jnp.where(rows.open_high, y, jnp.fmin(y, rows.high))
        return jnp.where(rows.exact, rows.low, y)

    def nodes(self, rows: Rows, variables: Variables) -> tuple[Array, AnyArray]:
        """A quadrature rule for the law of y within each row's bounds."""
        log_u = E_STEP_RULE.log_levels[:, None, None]
        return self.conditional(rows, variables, log_u, log_u[::-1]), E_STEP_RULE.weights[
            :, None, None
        ]

    def value(self, y: Array, variables: Variables) -> Array:
        """The value, in the data's units, at a point of the working axis."""
        return namespace(y).exp(y) if self.positive else y

    def value_with_tails(self, log_cdf: Array, log_survival: Array, variables: Variables) -> Array:
        """A quantile, in the data's units."""
        location, rate, shapes = self.parts(variables)
        return self.value(
            location + self.quantile(log_cdf, log_survival, *shapes) / rate, variables
        )

    def expected_value(self, variables: Variables) -> Array:
        location, rate, shapes = self.parts(variables)
        mean = self.mean(rate, *shapes)
        return jnp.exp(location) * mean if self.positive else location + mean

    def draws(self, rng: np.random.Generator, n: int, variables: Variables) -> np.ndarray:
        location, rate, shapes = self.parts(variables)
        y = location + self.standard_draws(rng, n, *shapes) / rate
        return np.asarray(self.value(y, variables))

    def rows(self, lower: AnyArray, upper: AnyArray) -> Rows:
        """Bounds in the data's units, as rows on the working axis."""
        floor = 0.0 if self.logarithmic else -TINY if self.discrete else -np.inf
        return make_rows(lower, upper, floor, self.logarithmic, self.costly_tails)

    def working(self, rows: Rows, threshold: Array) -> Array:
        """One point of the location's axis for each row, for starting values."""
        return rows.middle()


def with_all_fields(rows: Rows) -> Any:
    """The same rows, with the fields that no row needed filled in."""
    no = jnp.zeros(rows.low.shape, bool)
    defaults = Rows(rows.low, no, no, rows.low, jnp.ones(rows.low.shape), no)
    return Rows(
        *(
            default if field is None else field
            for field, default in zip(rows, defaults, strict=True)
        )
    )


def from_tails(below: Array, above: Array, closed: Array, rows: Rows) -> tuple[Array, Array]:
    """An interval's log probability from the log tails at its ends, and their difference."""
    upper = above[0] < below[1]
    larger = jnp.where(upper, above[0], below[1])
    gap = larger - jnp.where(upper, above[1], below[0])
    between = larger + log1mexp(jnp.where(closed & (gap > _RESOLVED_GAP), gap, 1.0))
    open_ended = jnp.where(rows.open_low, jnp.where(rows.open_high, 0.0, below[1]), above[0])
    return jnp.where(closed, between, open_ended), gap
