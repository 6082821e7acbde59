"""Stack many data sets into a few batches, each of one shape."""

import collections
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import jax
import numpy as np

from jaxlik.core.arrays import Data, Tree, Values, largest_leaf
from jaxlik.core.likelihoods.counted import Counted, CountedLikelihood
from jaxlik.core.likelihoods.model import Model, bind
from jaxlik.core.likelihoods.user_likelihood import UserLikelihood
from jaxlik.core.samples.observations import Observations
from jaxlik.core.samples.resampling import take_rows
from jaxlik.core.samples.user_data import row_count
from jaxlik.core.setup import Setup
from jaxlik.errors import DataError, ModelError
from jaxlik.models.cells.rows import as_observations
from jaxlik.models.families.family import Family, bind_stack
from jaxlik.search.starts import first_starts

_BATCH_ROWS = 2**21
"""Padded rows in one batch, which bounds the memory that stacking takes."""
_SAME_TERM = 1e-12
"""Two programs for one term differ by less than this share."""


@dataclasses.dataclass(frozen=True)
class Batch:
    members: np.ndarray
    setup: Setup
    starts: np.ndarray
    """The model's own, shaped (members, tries, labels)."""
    n_obs: np.ndarray


def _padded_size(rows: int) -> int:
    """Coarser than a single fit's size classes, since each class here compiles its own code."""
    return max(1 << (rows - 1).bit_length(), 32)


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
        return _family_batches(model, each_named(as_observations, datasets), fixed)
    return _general_batches(
        each_named(lambda data: Setup.of(model, data, fixed), datasets), pad, seed
    )


def _family_batches(
    model: Family, datasets: list[Observations], fixed: Values | None
) -> Iterator[Batch]:
    """A plain family prepares a whole batch in a few array operations."""
    keys = [
        (_padded_size(len(each.lower)), each.entry is None, each.cutoff is None)
        for each in datasets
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
    if pad and len(np.unique(n_obs)) > 1 and _can_pad(setups, starts[:, 0]):
        ready = [_pad(each) for each in setups]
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


def _pad(setup: Setup) -> tuple[CountedLikelihood, Counted]:
    likelihood = cast(UserLikelihood, setup.likelihood)
    rows = likelihood.shape[0]
    slots = np.arange(_padded_size(rows))
    data = take_rows(setup.data, rows, np.minimum(slots, rows - 1))
    return CountedLikelihood(likelihood.for_data(data)), Counted(data, 1.0 * (slots < rows))


def _can_pad(setups: list[Setup], starts: np.ndarray) -> bool:
    """Whether each term depends on its own row alone, so that extra rows change no other term."""
    lengths, shapes = [], set()
    for each in setups:
        rows = row_count(each.data) or 0
        if not isinstance(each.likelihood, UserLikelihood) or each.likelihood.shape[:1] != (rows,):
            return False
        leaves = jax.tree.leaves(each.data)
        shapes.add(tuple(a.shape[1:] if a.shape[:1] == (rows,) else a.shape for a in leaves))
        lengths.append(rows)
    if len(shapes) > 1:
        return False
    # Reorder, drop and repeat some rows of the longest data set, at a point with no symmetry.
    longest = int(np.argmax(lengths))
    setup = setups[longest]
    likelihood, rows, frame = cast(UserLikelihood, setup.likelihood), max(lengths), setup.frame()
    params = setup.layout.unflatten(frame.to_flat(frame.from_flat(starts[longest]) + 0.1))
    whole = likelihood.terms_at(params, setup.data)
    index = np.concatenate([np.arange(rows // 2, -1, -1), np.zeros(3, int)])
    rearranged = take_rows(setup.data, rows, index)
    try:
        part = likelihood.for_data(rearranged).terms_at(params, rearranged)
    except ModelError:  # The function takes no other number of rows.
        return False
    return part.shape == index.shape and bool(
        np.isfinite(part).all() and np.allclose(part, whole[index], rtol=_SAME_TERM, atol=0)
    )
