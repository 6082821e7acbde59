"""The likelihood behind `Penalized`, `Tied` and `Joint`: a sum of parts, with ties and a prior.

It passes on all that its parts can do. So no caller asks what kind of model it has been given.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, Data, HostParams, Params, Tree, namespace
from jaxlik.core.likelihoods.identity import Identity
from jaxlik.core.likelihoods.likelihood import Groups, Likelihood, Member, ToParams
from jaxlik.core.likelihoods.missing import MissingData
from jaxlik.core.likelihoods.traced_loglik import TracedLoglik
from jaxlik.core.parameters.frame import placeholders
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.checksums import Checksums
from jaxlik.core.tracing.differentiation import Derivatives, Differentiate, derivatives_of
from jaxlik.core.tracing.jaxprs import Work
from jaxlik.errors import ModelError
from jaxlik.models.cells.derivatives import add
from jaxlik.models.composing.groups import PartGroups, with_same_meaning
from jaxlik.models.composing.missing import ComposedMissingData
from jaxlik.models.composing.parts import Part
from jaxlik.models.composing.ties import Ties


class Composed(Likelihood[Data]):
    """Its data are those of its only part, or a dict with those of each."""

    def __init__(
        self,
        name: str,
        layout: Layout,
        parts: list[Part],
        *,
        ties: Ties | None = None,
        prior: TracedLoglik | None = None,
    ) -> None:
        self.name, self.layout, self.parts, self.ties, self.prior = name, layout, parts, ties, prior
        each = [part.likelihood for part in parts]
        functions = [own for own in (ties.function if ties else None, prior) if own]
        constants = [own.constants for own in each] + [own.constants for own in functions]
        self.constants = tuple(itertools.chain(*constants))
        self.identity = _identity(parts, ties, functions)
        self.keeps_digits = all(own.keeps_digits for own in each) and not functions
        self.has_forward_mode = all(own.has_forward_mode for own in each) and not functions
        self.sums_in_chunks = all(own.sums_in_chunks for own in each)
        self.prepares_data = any(own.prepares_data for own in each)
        self.is_extended = any(own.is_extended for own in each)
        self.is_penalized = prior is not None or any(own.is_penalized for own in each)
        self.has_many_maxima = any(own.has_many_maxima or own.groups for own in each)
        self.n_starts = max(own.n_starts for own in each)
        self.legend = " ".join(dict.fromkeys(own.legend for own in each if own.legend))
        self.strides = each[0].strides if parts[0].is_whole else None
        if ties is not None or any(own.tied is not None for own in each):
            self.tied = self._marked([own.tied for own in each], ties.tied if ties else None)
            self.dependent = self._marked(
                [own.dependent for own in each], ties.dependent if ties else None
            )

    @classmethod
    def around(
        cls,
        name: str,
        inner: Likelihood,
        *,
        ties: Ties | None = None,
        prior: TracedLoglik | None = None,
    ) -> "Composed":
        """One likelihood, with its own parameters and data."""
        whole = Part(None, inner, np.arange(inner.layout.size))
        return cls(name, inner.layout, [whole], ties=ties, prior=prior)

    def _marked(self, in_parts: list[np.ndarray | None], own: np.ndarray | None) -> np.ndarray:
        marks = np.zeros(self.layout.size, bool) if own is None else own.copy()
        for part, marked in zip(self.parts, in_parts, strict=True):
            marks[part.places] |= False if marked is None else marked
        return marks

    def with_constants(self, constants: tuple[Array, ...]) -> Self:
        changed, rest = copy.copy(self), iter(constants)

        def taken(like: tuple[Array, ...]) -> tuple[Array, ...]:
            return tuple(itertools.islice(rest, len(like)))

        changed.constants = constants
        changed.parts = [
            part._replace(
                likelihood=part.likelihood.with_constants(taken(part.likelihood.constants))
            )
            for part in self.parts
        ]
        changed.ties = self.ties and self.ties.with_constants(taken(self.ties.constants))
        return changed

    def members(self) -> list[Member]:
        return [
            Member((*part.path, *own.path), own.likelihood, part.places[own.places])
            for part in self.parts
            for own in part.likelihood.members()
        ]

    @property
    def groups(self) -> Groups[Data] | None:  # type: ignore[override]
        mixtures = [part for part in self.parts if part.likelihood.groups is not None]
        return PartGroups(self, mixtures[0]) if len(mixtures) == 1 else None

    # Traced by JAX.

    def completed(self, flat: Array) -> Array:
        flat = self._with_inner_ties(flat)
        return flat if self.ties is None else self._with_inner_ties(self.ties.applied(flat))

    def _with_inner_ties(self, flat: Array) -> Array:
        for part in self.parts:
            if part.likelihood.tied is not None:
                own = part.likelihood.completed(flat[part.places])
                flat = jnp.asarray(flat).at[part.places].set(own)
        return flat

    def _completed_params(self, params: Params) -> Params:
        if self.tied is None:
            return params
        return self.layout.unflatten(self.completed(self.layout.flatten(params)))

    def params_of(self, part: Part, params: Params) -> Params:
        """A part's parameters, from those of the whole."""
        params = self._completed_params(params)
        if part.is_whole:
            return params
        return part.likelihood.layout.unflatten(self.layout.flatten(params)[part.places])

    def _each(self, params: Params, data: Data) -> Iterator[tuple[Likelihood, Params, Tree]]:
        for part in self.parts:
            yield part.likelihood, self.params_of(part, params), part.data_in(data)

    def own_prior(self, params: Params) -> Array:
        """The term that it adds to those of its parts."""
        if self.prior is None:
            return jnp.zeros(())
        constants = self.constants[len(self.constants) - len(self.prior.constants) :]
        return jnp.asarray(self.prior(constants, self._completed_params(params), None), float)

    def log_prior(self, params: Params) -> Array:
        inner = (each.likelihood.log_prior(self.params_of(each, params)) for each in self.parts)
        return sum(inner, self.own_prior(params))

    def terms(self, params: Params, data: Data) -> Array:
        terms = [each.terms(*rest) for each, *rest in self._each(params, data)]
        return (
            jnp.concatenate(terms)
            if all(each.ndim for each in terms)
            else sum(map(jnp.sum, terms), jnp.zeros(()))
        )

    def expected(self, params: Params, data: Data) -> Array:
        extended = (
            each.expected(*rest) for each, *rest in self._each(params, data) if each.is_extended
        )
        return sum(extended, jnp.zeros(()))

    def total(self, params: Params, data: Data) -> Array:
        totals = (each.total(*rest) for each, *rest in self._each(params, data))
        return sum(totals, self.own_prior(params))

    def derivatives(
        self, to_params: ToParams, x: Array, data: Data, differentiate: Differentiate
    ) -> Derivatives:
        def of_part(part: Part, own_params: ToParams) -> Derivatives:
            return part.likelihood.derivatives(own_params, x, part.data_in(data), differentiate)

        return self.summed_derivatives(of_part, to_params, x)

    def summed_derivatives(
        self, of_part: Callable[[Part, ToParams], Derivatives], to_params: ToParams, x: Array
    ) -> Derivatives:
        """Each part finds its own in its own way, and the prior's are added."""

        def own_params(part: Part, point: Array) -> Params:
            return self.params_of(part, to_params(point))

        found = [of_part(part, functools.partial(own_params, part)) for part in self.parts]
        if self.prior is not None:
            found.append(derivatives_of(lambda point: self.own_prior(to_params(point)), x))
        return add(*found)

    def missing(self) -> MissingData:
        return ComposedMissingData(self)

    # Over the terms.

    def n_terms(self, data: Data) -> int:
        sizes = [part.likelihood.n_terms(part.data_in(data)) for part in self.parts]
        return sum(sizes) if all(sizes) else 0

    def _per_term(self, method: str, data: Data) -> AnyArray | None:
        """Each part's counts or weights, end to end. A part that has none has ones."""
        found = [getattr(part.likelihood, method)(part.data_in(data)) for part in self.parts]
        given = [each for each in found if each is not None]
        if len(found) == 1 or not given:
            return found[0]
        sizes = (part.likelihood.n_terms(part.data_in(data)) for part in self.parts)
        ones = [np.ones((*given[0].shape[:-1], size)) for size in sizes]
        filled = [one if own is None else own for own, one in zip(found, ones, strict=True)]
        return namespace(*filled).concatenate(filled, -1)

    def counts(self, data: Data) -> AnyArray | None:
        return self._per_term("counts", data)

    def weights(self, data: Data) -> AnyArray | None:
        return self._per_term("weights", data)

    def is_padding(self, data: Data) -> np.ndarray:
        return np.concatenate(
            [part.likelihood.is_padding(part.data_in(data)) for part in self.parts]
        )

    def units_within(self, params: HostParams, data: Data) -> np.ndarray | None:
        found = [
            part.likelihood.units_within(self._host_params(part, params), part.data_in(data))
            for part in self.parts
        ]
        if len(found) > 1 and any(each is not None for each in found):
            raise ModelError(
                "In a Joint, a loglik must not apply the counts itself. Give its Model "
                "count=lambda data: data.count, and return the terms of one unit."
            )
        return found[0]

    # Run on the host, in NumPy.

    def _host_params(self, part: Part, params: HostParams) -> HostParams:
        return part.likelihood.layout.unflatten(self.layout.flatten(params)[part.places])

    def starts(self, data: Data, seed: int) -> np.ndarray | None:
        """The parts' own, side by side. A part that has none starts at the centre of its constraints."""
        found = [part.likelihood.starts(part.data_in(data), seed) for part in self.parts]
        if all(each is None for each in found):
            return None
        count = max(len(each) for each in found if each is not None)
        flat = np.tile(placeholders(self.layout), (count, 1))
        for part, own in reversed(list(zip(self.parts, found, strict=True))):
            if own is not None:
                flat[:, part.places] = np.resize(own, (count, len(part.places)))
        return flat

    def metric(self, data: Data) -> dict[str, np.ndarray] | None:
        found = [part.likelihood.metric(part.data_in(data)) for part in self.parts]
        if all(each is None for each in found):
            return None
        return {
            self.layout.owner(part.places[part.likelihood.layout.slices[name].start]): scaling
            for part, own in zip(self.parts, found, strict=True)
            for name, scaling in (own or {}).items()
        }

    def canonical(self, flat: np.ndarray) -> np.ndarray:
        return self.canonical_holding(flat, np.zeros(self.layout.size, bool))

    def canonical_holding(self, flat: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Groups change places only where that keeps the ties, the prior and what parts share."""
        is_shared = np.bincount(np.concatenate([part.places for part in self.parts])) > 1
        staying = is_shared | (held if self.tied is None else held & ~self.tied)
        for part in self.parts:
            own, inner, stays = flat[:, part.places], part.likelihood, staying[part.places]
            ordered = inner.canonical_holding(own, stays) if stays.any() else inner.canonical(own)
            if ordered is not own:
                flat = with_same_meaning(self, flat, part.put(flat, ordered))
        return flat

    def advice(self, data: Data) -> str:
        """A prior, a tie or another part can supply the maximum that one part's data lack."""
        return ""

    def nearing_limit(self, flat: np.ndarray) -> np.ndarray:
        ways = np.zeros(flat.shape, np.int8)
        for part in self.parts:
            ways[..., part.places] |= part.likelihood.nearing_limit(flat[..., part.places])
        return ways

    def on_limit(self, flat: np.ndarray, data: Data) -> str:
        each = (
            part.likelihood.on_limit(flat[part.places], part.data_in(data)) for part in self.parts
        )
        return next(filter(None, each), "")

    def work(self, data: Data) -> Work:
        each = [part.likelihood.work(part.data_in(data)) for part in self.parts]
        each += [self.prior.work] if self.prior else []
        return Work(max(own.largest_array for own in each), sum(own.operations for own in each))

    def n_obs(self, data: Data) -> float:
        return sum(part.likelihood.n_obs(part.data_in(data)) for part in self.parts)

    def checksums(self, data: Data, given: Data) -> Checksums:
        """Those of `Observations` add up, to what the pooled data would have."""
        found: Checksums = {}
        for part in self.parts:
            for name, value in part.likelihood.checksums(
                part.data_in(data), part.data_in(given)
            ).items():
                key = name if name in ("lower", "upper") else ".".join([*part.path, name])
                found[key] = found.get(key, 0.0) + value
        return found

    def resample(self, params: HostParams, data: Data, rng: np.random.Generator, n: int) -> Tree:
        """Each part keeps its own size."""
        drawn = {
            part.key: part.likelihood.resample(
                self._host_params(part, params), part.data_in(data), rng, n
            )
            for part in self.parts
        }
        return drawn.get(None, drawn)


def _identity(parts: list[Part], ties: Ties | None, functions: list[TracedLoglik]) -> Identity:
    places = ((part.key, *part.places.tolist()) for part in parts)
    name = ("Composed", *places, ties and ties.key, *(each.name for each in functions))
    inner = [part.likelihood.identity for part in parts]
    return Identity.joined(name, inner, *(each.fingerprint for each in functions))
