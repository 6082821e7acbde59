"""Where the groups of a `Mixture` lie, and where new ones are put down."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import TINY, Array, ArrayT, Params, namespace
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.parameters.matrices import Correlation, PositiveDefinite
from jaxlik.core.samples.resampling import take_rows
from jaxlik.core.setup import Setup
from jaxlik.execution.job import Job, run
from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.distribution import level
from jaxlik.models.mixtures.groups import (
    Grouping,
    one_group,
    pick_rows,
    random_weights,
)
from jaxlik.solvers.trust_region import TrustRegion
from jaxlik.verdict.diagnosis import SHORT_CLIMB

_CLUSTERED = 6
"""How many of the starts come from a clustering of the rows, where any do."""
_NUDGE = 1e-3
"""A share of a standard error over which the coordinates are linear."""


class FamilyGrouping(Grouping):
    def positions(self, params: dict[str, ArrayT], data: Sample) -> tuple[ArrayT, ArrayT]:
        variables = self.likelihood.link(params, data).variables
        xp, precision = namespace(*variables), self.likelihood.law.precision(variables)
        others: list[ArrayT] = [xp.log(abs(value) + TINY) for value in variables[1:]]
        sharpness = [precision + 0 * variables[0], *(1 + 0 * value for value in others)]
        return xp.concatenate([variables[0], *others], -1), xp.concatenate(sharpness, -1)

    def narrowness(self, params: dict[str, ArrayT], data: Sample) -> ArrayT:
        precision = self.likelihood.law.precision(self.likelihood.link(params, data).variables)
        return precision[..., 0] * data.rough_fit.spread[..., None]

    def _residuals(self, data: Sample, uniforms: ArrayT, coef: ArrayT) -> ArrayT:
        """How far the rows that `uniforms` picks lie above the locations that `coef` gives."""
        rows = pick_rows(data, uniforms)
        values = self.likelihood.rough_values(data)[rows]
        return values - (
            coef[..., 0] if data.features is None else (data.features.T[rows] * coef).sum(-1)
        )

    def drawn(self, data: Sample, uniforms: ArrayT) -> dict[str, ArrayT]:
        xp, groups = namespace(uniforms), self.count
        place, width, share = (
            uniforms[..., 8 + i * groups : 8 + (i + 1) * groups] for i in range(3)
        )
        location, *rest = self.likelihood.single.guess(data, (2.0 * groups) ** width)
        if data.features is not None:  # Lines may cross, so their slopes start apart too.
            turns = np.sqrt(np.arange(2.0, 2 + len(data.features)) + 0.3) * 1e3
            tilt = (width[..., None] * turns) % 1 - 0.5
            location = location + 3 * uniforms[..., 0, None, None] * data.rough_fit.spread * tilt
        shift = self._residuals(data, place, data.rough_fit.coef)
        if (
            self.likelihood.law.moving_support == self.likelihood.law.location
        ):  # One group must reach the largest value.
            shift = xp.where(np.arange(groups) == 0, 0.0, shift - data.rough_fit.largest)
        own = self.likelihood.single.params_of(
            [location + shift[..., None] * level(data), *rest], data
        )
        return self.likelihood.weighted(own, random_weights(share), data)

    def moved(self, params: Params, data: Sample, group: Array, uniforms: Array) -> Params:
        variables = [value[group] for value in self.likelihood.link(params, data).variables]
        beside = (4 * uniforms[1] - 2) / self.likelihood.law.precision(variables)[0]
        shift = jnp.where(
            uniforms[0] < 0.5, beside, self._residuals(data, uniforms[1], variables[0])
        )
        own = self.likelihood.single.params_of(
            [variables[0] + shift * level(data), *variables[1:]], data
        )
        if (
            self.likelihood.single.layout.owner(0) not in self.grouped
        ):  # The groups differ only in spread.
            return {name: own[name] * jnp.exp(3 * uniforms[1] - 1.5) for name in self.grouped}
        return {name: own[name] for name in self.grouped}


class UserGrouping(Grouping):
    def _unconstrained(self, params: dict[str, ArrayT]) -> tuple[Frame, ArrayT]:
        frame = Setup(self.likelihood.single, None, None).frame()
        return frame, frame.from_flat(
            self.likelihood.single.layout.flatten(self.likelihood.by_group(params))
        )

    def positions(self, params: dict[str, ArrayT], data: Sample) -> tuple[ArrayT, ArrayT]:
        frame, x = self._unconstrained(params)
        xp = namespace(x)
        # The spread of one observation is unknown here, so only near-exact ties count as merged.
        size = xp.where(frame.unit > 0, frame.unit, xp.abs(x).max(-2, keepdims=True) + TINY)
        return x, 10 / size + 0 * x

    def moved(self, params: Params, data: Sample, group: Array, uniforms: Array) -> Params:
        frame, x = self._unconstrained(params)
        reach = x.std(0) + 0.2 * jnp.where(frame.unit > 0, frame.unit, jnp.abs(x).mean(0))
        there = x[group] + (4 * jnp.resize(uniforms, (frame.size,)) - 2) * reach
        return one_group(
            self.likelihood.single.layout.by_name(frame.to_flat(there[None])), self.grouped, 0
        )

    def starts(self, data: Sample, seed: int) -> np.ndarray:
        """Scatter the groups round the one-group fit, by the spread of one observation."""
        setup = Setup(self.likelihood.single, data.rows, None)
        frame, own = setup.frame(), self.likelihood.single.starts(data.rows, seed)
        first = frame.to_flat(np.zeros((1, frame.size))) if own is None else own[:1]
        pooled = run(Job(setup, TrustRegion(), first, covariance=True))
        centre = frame.from_flat(pooled.flat if np.isfinite(pooled.loglik[0]) else first)[0]
        moves = frame.from_flat(pooled.flat + _NUDGE * pooled.factor[0].T) - centre
        moves = (
            moves / _NUDGE * np.sqrt(len(data.count))
            if np.isfinite(moves).all()
            else np.eye(frame.size)
        )
        rng = np.random.default_rng(seed)
        shape = (32 * self.count, self.count)
        scatter = rng.standard_normal((*shape, frame.size)) * rng.uniform(
            0.3, 1.2, (shape[0], 1, 1)
        )
        each = self.likelihood.single.layout.by_name(frame.to_flat(centre + scatter @ moves))
        starts = self.layout.flatten(
            self.likelihood.weighted(each, random_weights(rng.random(shape)), data)
        )
        if any(
            isinstance(piece, PositiveDefinite | Correlation) for piece, _ in setup.layout.pieces
        ):
            # From a scattered start, a group with a free covariance mostly collapses on a few rows.
            for row in starts[:_CLUSTERED]:
                clustered = self._clustered(setup, data, centre, rng)
                row[:] = clustered if self.layout.contains(clustered).all() else row
        return starts

    def _clustered(
        self, single: Setup, data: Sample, centre: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Split the rows by k-means, and fit the component to each part."""
        from scipy.cluster.vq import kmeans2

        rows = len(data.count)
        leaves = [leaf for leaf in jax.tree.leaves(data.rows) if leaf.shape[:1] == (rows,)]
        if not leaves or rows < 2 * self.count:
            return np.full(self.layout.size, np.nan)
        # The columns of one array keep their relative sizes, as they mostly share a unit.
        parts = [
            np.nan_to_num(leaf.reshape(rows, -1) * 1.0, posinf=0.0, neginf=0.0) for leaf in leaves
        ]
        points = np.hstack([(part - part.mean(0)) / (part.std(0).max() + TINY) for part in parts])
        with warnings.catch_warnings(action="ignore"):  # Of an empty cluster, which is seen below.
            labels = kmeans2(points, self.count, minit="++", rng=rng)[1]
        fitted, sizes = [], np.bincount(labels, data.count, self.count)
        for group in range(self.count):
            members = np.flatnonzero(labels == group) if sizes[group] else np.arange(rows)
            own = single.with_data(take_rows(data.rows, rows, np.resize(members, rows)))
            fitted.append(
                backend.examiner(own).climb(np.zeros(1, int), centre[None], SHORT_CLIMB)[0]
            )
        each = single.layout.by_name(single.frame().to_flat(np.array(fitted)))
        return self.layout.flatten(
            self.likelihood.weighted(each, (sizes + 1) / (sizes + 1).sum(), data)
        )
