"""One law for each group, as a single `Law`."""

import copy
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array
from jaxlik.errors import ModelError
from jaxlik.models.cells.rows import Rows
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.law import Law, Variables, with_all_fields


def n_variables(law: Law) -> int:
    return 1 + bool(law.spread) + len(law.shapes)


def _stacked(parts: Sequence[Array]) -> Array:
    """Along the groups, which are the last axis but one."""
    return jnp.concatenate(jnp.broadcast_arrays(*parts), -2)


class SeveralLaws(Law):
    """Each variable has a row for each group, of which a law reads as many variables as it has.

    The working axis is logarithmic only if that of every law is.
    """

    is_several = True

    def __init__(self, laws: Sequence[Law]) -> None:
        if len({law.discrete for law in laws}) > 1:
            raise ModelError(
                "A probability and a density cannot be added, so counts cannot be mixed with a "
                "continuous family."
            )
        self.laws, self.name = list(laws), " or ".join(dict.fromkeys(law.name for law in laws))
        self.positive, self.shapes = all(law.logarithmic for law in laws), {}
        self.is_own_distribution = any(law.is_own_distribution for law in laws)
        self.is_built_in = all(law.is_built_in for law in laws)
        vars(self).update(
            discrete=laws[0].discrete,
            costly_tails=any(law.costly_tails for law in laws),
            moving_support=next((law.moving_support for law in laws if law.moving_support), ""),
        )

    @property
    def on_whole_line(self) -> "SeveralLaws":
        continued = copy.copy(self)
        continued.laws = [law.on_whole_line for law in self.laws]
        return continued

    def each(self, variables: Variables) -> Iterator[tuple[Law, Variables]]:
        for group, law in enumerate(self.laws):
            yield law, [every[group : group + 1] for every in variables[: n_variables(law)]]

    def _needs_logarithms(self, law: Law) -> bool:
        return law.logarithmic and not self.logarithmic

    def probability(self, rows: Rows, variables: Variables) -> Probability:
        def of_one(law: Law, own: Variables) -> Array:
            if not self._needs_logarithms(law):
                return law.probability(rows, own).log()
            positive, impossible, certain = _on_log_axis(law, rows)
            return (
                law.probability(positive, own)
                .unless(impossible, -jnp.inf)
                .unless(certain, 0.0)
                .log()
            )

        return Probability(_stacked([of_one(*each) for each in self.each(variables)]))

    def log_exact(self, y: Array, variables: Variables) -> Array:
        def of_one(law: Law, own: Variables) -> Array:
            if not self._needs_logarithms(law):
                return law.log_exact(y, own)
            return jnp.where(y > 0, law.log_exact(jnp.log(jnp.where(y > 0, y, 1.0)), own), -jnp.inf)

        return _stacked([of_one(*each) for each in self.each(variables)])

    def conditional(
        self, rows: Rows, variables: Variables, log_u: AnyArray, log_rest: AnyArray
    ) -> Array:
        def of_one(law: Law, own: Variables) -> Array:
            if not self._needs_logarithms(law):
                return law.conditional(rows, own, log_u, log_rest)
            positive, impossible, certain = _on_log_axis(law, rows)
            whole = positive._replace(open_low=with_all_fields(positive).open_low | certain)
            return jnp.where(
                impossible, rows.low, jnp.exp(law.conditional(whole, own, log_u, log_rest))
            )

        return _stacked([of_one(*each) for each in self.each(variables)])

    def value_with_tails(self, log_cdf: Array, log_survival: Array, variables: Variables) -> Array:
        each = self.each(variables)
        return _stacked([law.value_with_tails(log_cdf, log_survival, own) for law, own in each])

    def expected_value(self, variables: Variables) -> Array:
        return _stacked([law.expected_value(own) for law, own in self.each(variables)])


def _on_log_axis(law: Law, rows: Rows) -> tuple[Rows, Array, Array]:
    """Rows of the whole line, for a positive law; and those that are impossible, or certain, under it."""
    full = with_all_fields(rows)
    lower, upper = (
        jnp.where(full.open_low, -np.inf, full.low),
        jnp.where(full.open_high, np.inf, full.high),
    )
    impossible, certain = upper <= 0, (lower <= 0) & (upper == np.inf)
    if rows.high is None:  # No interval needs compiling.
        return (
            rows._replace(low=jnp.log(jnp.where(rows.low > 0, rows.low, 1.0))),
            impossible,
            certain,
        )
    harmless = jnp.where(impossible | certain, 1.0, lower), jnp.where(impossible, 2.0, upper)
    positive = law.rows(*harmless)
    return (
        positive._replace(exact=None if rows.exact is None else positive.exact),
        impossible,
        certain,
    )
