"""Likelihoods made of cells, one for each group and row, and their derivatives.

A cell depends on only a few variables, such as a location and a shape. So autodiff runs per cell
in those, and the chain rule carries the sums to the parameters. That costs a few times one
value, where differentiating the whole sum costs that much for each parameter.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.compiled.jaxprs import Work
from jaxlik.core.arrays import TINY, Array, Params, computed_once
from jaxlik.core.differentiation import Derivatives, allows_forward_mode, derivatives_of
from jaxlik.core.likelihood import Likelihood, ToParams, redrawn_counts, repeated
from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.law import Variables

_CHUNK = 2048
"""Rows in a chunk. Longer samples are summed a chunk at a time, which stays in cache."""
_OPERATIONS_PER_CELL = 20
_MOST_VARIABLES = 4

Cells = Callable[[Variables], Array]
_REROUNDING = 4e-15
"""By what share two compiled copies of one sum can differ."""


class Link(NamedTuple):
    """The groups' own parameters. An axis of length 1 in place of the groups' is shared by all."""

    variables: list[Array]
    """Each (groups, 1), except that the first is (groups, features) in a regression."""
    log_weights: Array | None

    def at(self, features: Array | None) -> list[Array]:
        """The variables of each cell."""
        if features is None:
            return self.variables
        coef = self.variables[0]
        if len(features) > 4:
            return [coef @ features, *self.variables[1:]]
        return [
            sum(coef[:, j : j + 1] * row for j, row in enumerate(features)),
            *self.variables[1:],
        ]

    def table(self) -> Array:
        """All of them side by side, with a row for each group."""
        if self.log_weights is None:
            return jnp.concatenate(self.variables, 1)
        groups = len(self.log_weights)
        columns = [jnp.broadcast_to(each, (groups, each.shape[1])) for each in self.variables]
        return jnp.concatenate([*columns, self.log_weights[:, None]], 1)


def mix(cells: Array, log_weights: Array | None) -> tuple[Array, Array]:
    """Each row's log-likelihood, and the responsibilities of the groups for it."""
    if log_weights is None:
        return cells[0], jnp.ones((1, 1))
    joint = cells + log_weights[:, None]
    peak = jax.lax.stop_gradient(jnp.maximum(joint.max(0), -1e300))
    gap = joint - peak
    # The compiler may round `joint` differently each time it is used. Far from the estimate, where
    # it is huge, that alone would put the leading group far from its own peak.
    gap = jnp.where(gap > -_REROUNDING * jnp.abs(peak), gap - jax.lax.stop_gradient(gap), gap)
    # The floor keeps products of shares clear of subnormal numbers, which are very slow.
    shares = jnp.exp(jnp.where(gap > -200, gap, -1000.0))
    total = shares.sum(0)
    return peak + jnp.log(total), shares * (1 / jnp.maximum(total, TINY))


def weighted_sum(terms: Array, count: Array) -> Array:
    return jnp.where(count != 0, count * terms, 0.0).sum()


def _per_cell(cells: Cells, variables: Variables) -> tuple[Array, list[Array], dict[Any, Array]]:
    """Every cell's value, and its first and second derivatives in its own variables."""

    def along(function: Callable[[Variables], Any], index: int) -> Callable[[Variables], Any]:
        def derivative(point: Variables) -> Any:
            def moved(one: Array) -> Any:
                return function([*point[:index], one, *point[index + 1 :]])

            return jax.jvp(moved, (point[index],), (jnp.ones_like(point[index]),))

        return derivative

    first, second = [], {}
    for a, b in itertools.combinations_with_replacement(range(len(variables)), 2):
        (value, slope), (_, second[a, b]) = along(along(cells, a), b)(variables)
        if a == b:
            first.append(slope)
    return value, first, second


def table_derivatives(
    cells: Cells, link: Link, features: Array | None, count: Array, shares: Array | None = None
) -> Derivatives:
    """The value, gradient and Hessian of a weighted sum over rows, in `link.table()`.

    With `shares`, the responsibilities are held at those values, which gives EM's Q.
    """
    value, first, second = _per_cell(cells, link.at(features))
    mixed = link.log_weights is not None
    coupled = mixed and shares is None
    if shares is None:
        terms, shares = mix(value, link.log_weights)
        total = weighted_sum(terms, count)
    else:
        joint = value if link.log_weights is None else value + link.log_weights[:, None]
        total = weighted_sum(joint, count * shares)
    groups, kinds = len(value), range(len(first))
    if coupled:
        # Add the variance of each row's label, in a form that cancels nothing when a share is near 1.
        second = {(a, b): h + (1 - shares) * first[a] * first[b] for (a, b), h in second.items()}

    # A column of the table is one variable times one feature, or times 1.
    design = np.ones((1, len(count))) if features is None else features
    weights = [count * design, *[count[None]] * (len(first) - 1)]

    def block(a: int, b: int) -> Array:
        if a > b:
            return block(b, a).transpose(0, 2, 1)
        right = design if b == 0 else np.ones((1, 1))
        return _row_sums(shares * second[a, b], weights[a], right)

    blocks = jnp.block([[block(a, b) for b in kinds] for a in kinds])
    blocks = jnp.pad(blocks, ((0, 0), (0, mixed), (0, mixed)))
    between: Array = 0.0
    same = np.eye(groups, dtype=bool)[:, None, :, None]
    if coupled:
        # The counts share one sign, which is negative for the term of truncation.
        weighted = shares * jnp.sqrt(jnp.abs(count))
        stacked = (weighted * _column_slopes(first, design)).reshape(-1, len(count))
        columns = len(stacked) // groups
        gram = (stacked @ stacked.T * jnp.sign(count.sum())).reshape(
            columns, groups, columns, groups
        )
        gram = gram.transpose(1, 0, 3, 2)
        # Responsibilities sum to 1, so sums of these products hold all else that is needed.
        gradient = gram[..., -1].sum(-1)
        between = jnp.where(same, 0.0, -gram)
        edge = -between[..., -1].sum(-1)
        last = np.arange(edge.shape[1]) == edge.shape[1] - 1
        blocks = jnp.where(last, edge[:, :, None], jnp.where(last[:, None], edge[:, None], blocks))
    else:
        parts = zip([*first, *[1.0] * mixed], [*weights, count[None]], strict=False)
        sums = [
            _row_sums(shares * slope, weight, np.ones((1, 1)))[..., 0] for slope, weight in parts
        ]
        gradient = jnp.concatenate(sums, 1)
    hessian = jnp.where(same, blocks[:, :, None], between)
    return total, gradient.ravel(), hessian.reshape(gradient.size, -1)


def _column_slopes(first: list[Array], design: Array) -> Array:
    """Each cell's derivative in each column of the table, the last of which is the log weight.

    It is shaped (columns, groups, rows). Choosing is vectorised here, and concatenating is not.
    """
    column = np.arange(len(design) + len(first))[:, None, None]
    features = jnp.pad(design, ((0, len(first)), (0, 0)))[:, None]
    slopes = jnp.where(column < len(design), first[0] * features, 1.0)
    for index, slope in enumerate(first[1:], len(design)):
        slopes = jnp.where(column == index, slope, slopes)
    return slopes


def _row_sums(cells: Array, left: Array, right: Array) -> Array:
    """For each group, the matrix of sums over rows of cells times left[i] times right[j]."""
    if len(left) > 4 and len(right) > 1:
        return (cells[:, None] * left) @ right.T
    products = (left[:, None] * right).reshape(-1, left.shape[-1])
    cells = jnp.broadcast_to(cells, (len(cells), left.shape[-1]))
    return (cells @ products.T).reshape(-1, len(left), len(right))


def chain_rule(table: Callable[[Array], Array], x: Array, inner: Derivatives) -> Derivatives:
    """Derivatives in x, from those in `table(x)`."""
    value, gradient, hessian = inner

    def pulled_back(point: Array) -> tuple[Array, Array]:
        entries, pull = jax.vjp(lambda y: table(y).ravel(), point)
        return pull(gradient)[0], entries

    curvature, jacobian = computed_once(jax.jacfwd(pulled_back)(x))
    return value, gradient @ jacobian, jacobian.T @ hessian @ jacobian + curvature


def add(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *trees)


class CellLikelihood(Likelihood):
    """A subclass gives `link` and `cells`. The data are a `Sample`."""

    n_groups = 1
    separable = True
    """Whether a row's term depends on that row alone, so that rows can be chunked and padded."""

    def link(self, params: Params, data: Sample) -> Link:
        """Works in NumPy too, with leading axes."""
        raise NotImplementedError

    def cells(self, rows: Any, variables: Variables) -> Array:
        """The log-likelihood of each row in each group, shaped (groups, rows)."""
        raise NotImplementedError

    def row_terms(self, link: Link, rows: Any, features: Array | None) -> tuple[Array, Array]:
        return mix(self.cells(rows, link.at(features)), link.log_weights)

    def _terms(self, link: Link, part: Sample) -> Array:
        terms = self.row_terms(link, part.rows, part.features)[0]
        if part.entries is None:
            return terms
        entered = self.row_terms(link, part.entries, part.features)[0]
        return jnp.where(terms == -jnp.inf, terms, terms - entered)

    def terms(self, params: Params, data: Sample) -> Array:
        return self._terms(self.link(params, data), data)

    def counts(self, data: Sample) -> Array:
        return data.count

    def over_chunks(self, function: Callable[..., Any], data: Sample, *more: Any) -> Any:
        """The sum of `function` over chunks of the rows, and of any further per-row arrays."""
        rows = data.count.shape[-1]
        size = int(np.gcd(rows, _CHUNK))
        if rows <= 2 * _CHUNK or not self.separable:
            return function(data.per_row(), *more)

        @jax.checkpoint
        def one(first: Array) -> Any:
            def cut(array: Array) -> Array:
                if array.shape[-1] == 1:
                    return array
                return jax.lax.dynamic_slice_in_dim(array, first, size, -1)

            return function(*jax.tree.map(cut, (data.per_row(), *more)))

        return jax.tree.map(lambda a: a.sum(0), jax.lax.map(one, jnp.arange(0, rows, size)))

    def total(self, params: Params, data: Sample) -> Array:
        link = computed_once(self.link(params, data))
        return self.over_chunks(
            lambda part: weighted_sum(self._terms(link, part), part.count), data
        )

    def truncation(self, link: Link, part: Sample) -> list[Derivatives]:
        """The derivatives of the term that conditions on having entered, if there is one."""
        if part.entries is None:
            return []
        return [
            table_derivatives(
                lambda v: self.cells(part.entries, v), link, part.features, -part.count
            )
        ]

    def differentiates_per_cell(self, link: Link, data: Sample) -> bool:
        """That takes forward mode, and a number of passes that grows as the variables' square."""
        if len(link.variables) > _MOST_VARIABLES:
            return False
        built_in = self.programs.token is None
        return built_in or allows_forward_mode(lambda: self._terms(link, data))

    def derivatives(self, to_params: ToParams, x: Array, data: Sample) -> Derivatives:
        link = computed_once(self.link(to_params(x), data))
        if not self.differentiates_per_cell(link, data):
            return derivatives_of(lambda point: self.total(to_params(point), data), x)

        def summed(part: Sample) -> Derivatives:
            own = table_derivatives(
                lambda v: self.cells(part.rows, v), link, part.features, part.count
            )
            return add(own, *self.truncation(link, part))

        return chain_rule(
            lambda y: self.link(to_params(y), data).table(), x, self.over_chunks(summed, data)
        )

    def membership(self, params: Params, data: Sample) -> Array:
        """The probability that each row belongs to each group, shaped (groups, rows)."""
        return self.row_terms(self.link(params, data), data.rows, data.features)[1]

    def work(self, data: Sample) -> Work:
        cells = int(data.count.shape[-1]) * self.n_groups
        return Work(cells, _OPERATIONS_PER_CELL * cells)

    def n_obs(self, data: Sample) -> Any:
        return data.count.sum(-1)

    def resample(self, params: Params, data: Sample, rng: np.random.Generator, n: int) -> Sample:
        return repeated(data, n)._replace(count=redrawn_counts(data.count, rng, n))

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return {}
