"""A model, its data and the fixed parameters, checked and ready for any solver."""

import dataclasses
import functools
from collections.abc import Iterable

import jax
import numpy as np

from jaxlik.core.arrays import Data, Index, Tree, Values
from jaxlik.core.boundary_offset import offset_values
from jaxlik.core.likelihoods.likelihood import Likelihood, factor_with_ties, with_ties
from jaxlik.core.likelihoods.model import Model, bind
from jaxlik.core.objective import Objective
from jaxlik.core.packing import packed, unpacked
from jaxlik.core.parameters.frame import Frame, check_fixed, impose, make_frame, placeholders
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.weights import not_a_likelihood
from jaxlik.core.tracing.jaxprs import Work
from jaxlik.errors import ModelError
from jaxlik.limits import check_fit


@dataclasses.dataclass(frozen=True)
class Setup:
    """What every run of one job shares. `held` marks the labels that have a `fixed` value."""

    likelihood: Likelihood
    data: Data
    metric: dict[str, np.ndarray] | None
    held: np.ndarray | None = None
    fixed: np.ndarray | None = None
    stacked: bool = False
    """Whether the data have a leading axis, with one data set for each run."""
    offset_fixed: np.ndarray | None = None
    """The fixed values, with some moved slightly inside the bound on which the formula fails."""
    pins: np.ndarray | None = None
    """Values at which coordinates that are no label are held, such as a gap's logarithm; else NaN."""
    source: tuple[Model, Data] | None = None
    """The model and the data as they were given, for simulating more."""
    _frames: dict[bool, Frame] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, model: Model, data: Data, fixed: Values | None = None) -> "Setup":
        likelihood, arrays = bind(model, data)
        check_fit(likelihood.layout.size, likelihood.work(arrays).largest_array)
        setup = cls(likelihood, arrays, likelihood.metric(arrays), source=(model, data))
        if (tied := likelihood.tied) is not None:
            setup = setup._fixing(tied.copy(), np.where(tied, placeholders(setup.layout), 0.0))
        return setup.with_fixed(fixed)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"source": packed(self.source)}

    def __setstate__(self, state: dict[str, Tree]) -> None:
        vars(self).update(state, source=unpacked(state["source"]))

    def as_given(self, what: str) -> tuple[Model, Tree]:
        """The `source`. `what` names what needs it, for the error."""
        if self.source is None:
            raise ModelError(
                f"{what} needs the model and the data as they were given, and they could not be "
                "pickled with this fit. Fit again, with these params as the start."
            )
        return self.source

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    @property
    def free(self) -> np.ndarray:
        """Which labels are neither held nor pinned."""
        free = np.ones(self.layout.size, bool) if self.held is None else ~self.held
        return free if self.pins is None else free & np.isnan(self.pins)

    @property
    def is_weighted(self) -> bool:
        return self.likelihood.weights(self.data) is not None

    def require_likelihood(self, what: str) -> None:
        """Refuse `what` under sampling weights."""
        if self.is_weighted:
            raise ModelError(not_a_likelihood(what))

    @functools.cached_property
    def work(self) -> Work:
        return self.likelihood.work(self.data_of(0))

    @property
    def hessian_operations(self) -> float:
        """About how many operations one evaluation of the derivatives takes."""
        return self.work.operations * self.layout.dimension

    def with_fixed(self, fixed: Values | None) -> "Setup":
        if fixed is None or (isinstance(fixed, dict) and not fixed):
            return self
        values, held = self.layout.read(fixed, "fixed")
        check_fixed(self.layout, held, values)
        self.check_untied(np.flatnonzero(held), "fixed")
        if self.held is not None and self.fixed is not None:
            values, held = np.where(held, values, self.fixed), held | self.held
        return self._fixing(held, np.where(held, values, 0.0))

    def follows_ties(self, index: int) -> bool:
        """Whether a tie decides this label, so that it cannot be held."""
        return self.likelihood.dependent is not None and bool(self.likelihood.dependent[index])

    def check_untied(self, indices: Iterable[int], what: str) -> None:
        """Refuse to hold or to vary a label that a tie decides."""
        for index in filter(self.follows_ties, indices):
            raise ModelError(
                f"{what} names {self.layout.labels[index]}, whose value follows from a tie. Name a "
                "label that is free."
            )

    def holding(self, index: int, value: float) -> "Setup":
        """The same job with one more entry fixed."""
        held = np.zeros(self.layout.size, bool) if self.held is None else self.held.copy()
        fixed = np.zeros(self.layout.size) if self.fixed is None else self.fixed.copy()
        held[index], fixed[index] = True, value
        return self._fixing(held, fixed)

    def _fixing(self, held: np.ndarray, fixed: np.ndarray) -> "Setup":
        pins = None if self.pins is None else np.where(held, np.nan, self.pins)
        for where in self.layout.simplexes:
            if fixed[where].sum() >= 1:  # That leaves nothing for the other weights.
                held[where] = True
        exact = dataclasses.replace(self, held=held, fixed=fixed, offset_fixed=None, pins=pins)
        return dataclasses.replace(exact, offset_fixed=offset_values(exact, held, fixed))

    def pinning(self, index: int, value: float) -> "Setup":
        """The same job with the coordinate behind one label held."""
        pins = np.full(self.layout.size, np.nan) if self.pins is None else self.pins.copy()
        pins[index] = value
        return dataclasses.replace(self, pins=pins)

    def evaluated(self, flat: np.ndarray) -> np.ndarray:
        """Points as the formula is given them."""
        return flat if self.offset_fixed is None else np.where(self.held, self.offset_fixed, flat)  # type: ignore[arg-type]

    def reported(self, flat: np.ndarray) -> np.ndarray:
        """The inverse of `evaluated`, with the tied labels filled in."""
        exact = flat if self.offset_fixed is None else np.where(self.held, self.fixed, flat)  # type: ignore[arg-type]
        return with_ties(self.likelihood, exact)

    def covariance_factor(self, x: np.ndarray, whitener: np.ndarray) -> np.ndarray:
        """Times its transpose, the covariance of the natural parameters at each maximum."""
        factor = self.frame().derivative_along(x, whitener).swapaxes(-1, -2)
        if self.likelihood.tied is None:
            return factor
        return factor_with_ties(self.likelihood, self.frame().to_flat(x), factor)

    def with_data(self, data: Data, stacked: bool = False) -> "Setup":
        return dataclasses.replace(self, data=data, stacked=stacked)

    def with_zero_products(self) -> "Setup":
        """The same job, with derivatives in which zero times infinity or NaN is zero."""
        return dataclasses.replace(self, likelihood=self.likelihood.with_zero_products())

    def of_runs(self, runs: Index) -> "Setup":
        """The setup of some of the runs."""
        return self.with_data(self.data_of(runs), stacked=True) if self.stacked else self

    def data_of(self, runs: Index) -> Tree:
        """The data that the given runs see."""
        if not self.stacked:
            return self.data
        if isinstance(runs, np.ndarray) and len(runs) and (np.diff(runs) == 1).all():
            runs = slice(runs[0], runs[-1] + 1)  # A view, in place of a copy.
        return jax.tree.map(lambda a: a[runs], self.data)

    def frame(self, natural: bool = False) -> Frame:
        if natural not in self._frames:
            fixed = self.fixed if self.offset_fixed is None else self.offset_fixed
            self._frames[natural] = make_frame(
                self.layout, natural, self.held, fixed, self.metric or {}, self.pins
            )
        return self._frames[natural]

    def objective(self, natural: bool = False) -> Objective:
        return Objective(self.likelihood, self.frame(natural), self.data)

    def imposed(self, flat: np.ndarray) -> np.ndarray:
        """Flat vectors with the fixed and the tied values put in."""
        if self.held is None or self.fixed is None:
            return flat
        return with_ties(self.likelihood, impose(self.layout, flat, self.held, self.fixed))

    def admits(self, flat: np.ndarray) -> np.ndarray:
        """Which points satisfy their constraints. A fixed value may lie on its bound."""
        inside = self.layout.contains(flat)
        return np.asarray((inside if self.held is None else inside | self.held).all(-1))

    def read_starts(self, starts: Values, what: str, batch: bool = False) -> np.ndarray:
        """Checked flat starts from a user's dict, in which fixed entries may be left out."""
        flat, given = self.layout.read(starts, what, batch)
        if self.held is not None and self.fixed is not None:
            flat = np.where(given, flat, self.fixed)
            given = given | self.held
        self.layout.require(given, what)
        flat = self.imposed(flat)
        self.layout.check(flat, what, exempt=self.held)
        return flat

    def matched(self, flat: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """One point, with its groups in the order of another's, unless that moves a fixed value."""
        groups = self.likelihood.groups
        moved = flat if groups is None else groups.matched(flat, reference, self.data)
        if self.held is None:
            return moved
        fixed = self.held if self.likelihood.tied is None else self.held & ~self.likelihood.tied
        return moved if (moved == flat)[fixed].all() else flat

    def ordering(self, flat: np.ndarray) -> np.ndarray:
        """Undo label switching, except where that would move a fixed value to another label."""
        if self.held is None:
            return self.likelihood.canonical(flat)
        return self.likelihood.canonical_holding(flat, self.held)
