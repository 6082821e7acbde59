"""A model, its data and the fixed parameters, checked and ready for any solver."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlik.compiled.jaxprs import Work
from jaxlik.compiled.program import on_device
from jaxlik.core.frame import Frame, check_fixed, impose, make_frame
from jaxlik.core.layout import Layout
from jaxlik.core.likelihood import Likelihood
from jaxlik.core.limits import check_parameters
from jaxlik.core.model import Model, bind
from jaxlik.core.problem import Problem


@dataclasses.dataclass(frozen=True)
class Setup:
    """What every run of one job shares. `held` marks the labels that have a `fixed` value."""

    likelihood: Likelihood
    data: Any
    metric: dict[str, np.ndarray] | None
    held: np.ndarray | None = None
    fixed: np.ndarray | None = None
    stacked: bool = False
    """Whether the data have a leading axis, with one data set for each run."""
    _frames: dict[bool, Frame] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, model: Model, data: Any, fixed: Mapping[str, Any] | None = None) -> "Setup":
        likelihood, arrays = bind(model, data)
        check_parameters(likelihood.layout.size)
        return cls(likelihood, arrays, likelihood.metric(arrays)).with_fixed(fixed)

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    @functools.cached_property
    def work(self) -> Work:
        return self.likelihood.work(self.data_of(0))

    @functools.cached_property
    def device_data(self) -> Any:
        """The data that all runs share, ready for many calls; `None` if they are stacked."""
        return None if self.stacked else on_device(self.data)

    def with_fixed(self, fixed: Mapping[str, Any] | None) -> "Setup":
        if fixed is None or (isinstance(fixed, dict) and not fixed):
            return self
        values, held = self.layout.read(fixed, "fixed")
        check_fixed(self.layout, held, values)
        return dataclasses.replace(self, held=held, fixed=np.where(held, values, 0.0))

    def holding(self, index: int, value: float) -> "Setup":
        """The same job with one more entry fixed."""
        held = np.zeros(self.layout.size, bool) if self.held is None else self.held.copy()
        fixed = np.zeros(self.layout.size) if self.fixed is None else self.fixed.copy()
        held[index], fixed[index] = True, value
        return dataclasses.replace(self, held=held, fixed=fixed)

    def with_data(self, data: Any, stacked: bool = False) -> "Setup":
        return dataclasses.replace(self, data=data, stacked=stacked)

    def data_of(self, runs: Any) -> Any:
        """The data that the given runs see."""
        if not self.stacked:
            return self.data
        if isinstance(runs, np.ndarray) and len(runs) and (np.diff(runs) == 1).all():
            runs = slice(runs[0], runs[-1] + 1)  # A view, in place of a copy.
        return jax.tree.map(lambda a: a[runs], self.data)

    def frame(self, natural: bool = False) -> Frame:
        if natural not in self._frames:
            self._frames[natural] = make_frame(
                self.layout, natural, self.held, self.fixed, self.metric or {}
            )
        return self._frames[natural]

    def problem(self, natural: bool = False) -> Problem:
        return Problem(self.likelihood, self.frame(natural), self.data)

    def imposed(self, flat: np.ndarray) -> np.ndarray:
        """Flat vectors with the fixed values put in."""
        if self.held is None or self.fixed is None:
            return flat
        return impose(self.layout, flat, self.held, self.fixed)

    def read_starts(self, starts: Any, what: str, batch: bool = False) -> np.ndarray:
        """Checked flat starts from a user's dict, in which fixed entries may be left out."""
        flat, given = self.layout.read(starts, what, batch)
        if self.held is not None:
            flat = np.where(given, flat, self.fixed)
            given = given | self.held
        self.layout.require(given, what)
        flat = self.imposed(flat)
        self.layout.check(flat, what, exempt=self.held)
        return flat

    def ordering(self, flat: np.ndarray) -> np.ndarray:
        """Undo label switching, except where that would move a fixed value to another label."""
        ordered = self.likelihood.canonical(flat)
        if self.held is None or ordered is flat:
            return ordered
        kept = (ordered == flat)[:, self.held].all(1, keepdims=True)
        return np.where(kept, ordered, flat)
