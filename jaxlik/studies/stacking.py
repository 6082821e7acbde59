"""Stack many data sets into a few batches, each of one shape."""

import collections
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxlik.core.arrays import Data, Tree, Values, largest_leaf
from jaxlik.core.likelihoods.model import Model, bind
from jaxlik.core.likelihoods.padding import can_pad, padded_rows, padded_size
from jaxlik.core.samples.observations import Observations
from jaxlik.core.samples.user_data import row_count
from jaxlik.core.setup import Setup
from jaxlik.errors import DataError, ModelError
from jaxlik.models.cells.rows import as_observations
from jaxlik.models.families.family import Family, bind_stack
from jaxlik.search.starts import first_starts

_BATCH_ROWS = 2**21
"""Padded rows in one batch, which bounds the memory that stacking takes."""


@dataclasses.dataclass(frozen=True)
class Batch:
    members: np.ndarray
    setup: Setup
    starts: np.ndarray
    """The model's own, shaped (members, tries, labels)."""
    n_obs: np.ndarray


def each_named(function: Callable[[Any], Any], datasets: Sequence[Data]) -> list[Any]:
    """Apply a function to each data set, and say which one is at fault."""
    results: list[Any] = []
    try:
        results.extend(map(function, datasets))
    except DataError as error:
        raise DataError(f"In data set {len(results)}: {error}") from None
    return results


def _grouped(keys: Sequence[Tree]) -> Iterator[tuple[int, np.ndarray]]:
    """Indices that share a key, whose first part is the padded size, in batches of bounded size."""
    groups = collections.defaultdict(list)
    for index, key in enumerate(keys):
        groups[key].append(index)
    for (size, *_), members in groups.items():
        for part in np.array_split(
            members, min(-(-len(members) * size // _BATCH_ROWS), len(members))
        ):
            yield size, part


def batches(
    model: Model, datasets: Sequence[Data], fixed: Values | None, pad: bool, seed: int
) -> Iterator[Batch]:
    """`pad` allows a user's own data to be padded, which EM's hooks could not see through."""
    if isinstance(model, Family) and model.formula is None:
        datasets = observations = each_named(as_observations, datasets)
        if all(each.weight is None for each in observations):
            return _family_batches(model, observations, fixed)
    return _general_batches(
        each_named(lambda data: Setup.of(model, data, fixed), datasets), pad, seed
    )


def _family_batches(
    model: Family, datasets: list[Observations], fixed: Values | None
) -> Iterator[Batch]:
    """A plain family prepares a whole batch in a few array operations."""
    keys = [
        (padded_size(len(each.lower)), each.entry is None, each.cutoff is None) for each in datasets
    ]
    for size, members in _grouped(keys):
        try:
            likelihood, sample = bind_stack(model, [datasets[i] for i in members], size)
        except DataError:
            each_named(lambda data: bind(model, data), datasets)
            raise
        setup = Setup(likelihood, sample, {}, stacked=True).with_fixed(fixed)
        yield Batch(
            members,
            setup,
            setup.imposed(likelihood.starts(sample, 0))[:, None],
            np.asarray(likelihood.n_obs(sample)),
        )


def _general_batches(setups: list[Setup], pad: bool, seed: int) -> Iterator[Batch]:
    for index, setup in enumerate(setups):
        if setup.layout.labels != setups[0].layout.labels:
            raise ModelError(
                f"Data set {index} has the parameters {setup.layout.labels}, and data set 0 has "
                f"{setups[0].layout.labels}. Give each factor the same levels, as a pandas Categorical."
            )
    tries = 4 if setups[0].likelihood.groups or setups[0].likelihood.has_many_maxima else 1
    starts = np.array(
        [np.resize(first_starts(each, seed)[0], (tries, each.layout.size)) for each in setups]
    )
    n_obs = np.array([each.likelihood.n_obs(each.data) for each in setups], float)
    ready = [(each.likelihood, each.data) for each in setups]
    longest = int(np.argmax([row_count(each.data) or 0 for each in setups]))
    frame = setups[longest].frame()
    with np.errstate(all="ignore"):
        trial = frame.layout.unflatten(frame.to_flat(frame.from_flat(starts[longest, 0]) + 0.1))
    if pad and can_pad(ready, trial):
        ready = [padded_rows(*each) for each in ready]
    keys = [
        (
            max(largest_leaf(data), 1),
            jax.tree.structure(data),
            *((np.shape(a), np.result_type(a)) for a in jax.tree.leaves(data)),
        )
        for _, data in ready
    ]
    for _, members in _grouped(keys):
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(ready[i][1] for i in members))
        setup = dataclasses.replace(
            setups[members[0]], likelihood=ready[members[0]][0], data=stacked, stacked=True
        )
        yield Batch(members, setup, starts[members], n_obs[members])
