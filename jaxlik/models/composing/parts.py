"""One likelihood within another."""

from typing import NamedTuple

import numpy as np

from jaxlik.core.arrays import Tree
from jaxlik.core.likelihoods.likelihood import Likelihood


class Part(NamedTuple):
    key: str | None
    """In a `Joint`; `None` if it has the whole's own parameters and data."""
    likelihood: Likelihood
    places: np.ndarray
    """Where each of its labels lies among those of the whole."""

    @property
    def is_whole(self) -> bool:
        return self.key is None

    @property
    def path(self) -> tuple[str, ...]:
        return () if self.key is None else (self.key,)

    def data_in(self, data: Tree) -> Tree:
        return data if self.key is None else data[self.key]

    def put(self, flat: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Points of the whole, with these values for the part's labels."""
        changed = np.array(np.broadcast_to(flat, (*own.shape[:-1], flat.shape[-1])))
        changed[..., self.places] = own
        return changed
