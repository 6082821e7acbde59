"""The likelihood of a user's own `Model`, on data of one shape."""

import copy
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, Data, HostParams, Params, Tree, Values, signature
from jaxlik.core.likelihoods.identity import Code, Identity
from jaxlik.core.likelihoods.likelihood import Likelihood, call_jitted, redrawn, repeated
from jaxlik.core.likelihoods.missing import Latent, MissingData, UserMissingData, live_latent
from jaxlik.core.likelihoods.traced_loglik import TracedLoglik
from jaxlik.core.linalg import uneven
from jaxlik.core.parameters.frame import make_frame
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.public_calls import once_per_call
from jaxlik.core.samples.checksums import Checksums, of_own_data
from jaxlik.core.samples.observations import Observations
from jaxlik.core.samples.resampling import draw_rows, samples_in
from jaxlik.core.tracing.fingerprints import Fingerprint, digest
from jaxlik.core.tracing.jaxprs import Work
from jaxlik.core.tracing.retracing import LiveCode
from jaxlik.core.tracing.user_errors import explained
from jaxlik.errors import ModelError

_CANONICAL_BLOCK = 1024


class Functions(NamedTuple):
    """What the user wrote."""

    loglik: Callable[[Params, Tree], Array]
    start: Callable[[Tree], Values] | None
    latent: Latent | None
    canonical: Callable[[Params], Params] | None
    expected: Callable[[Params, Tree], Array] | None = None
    n_obs: Callable[[Tree], float] | float | None = None


class UserLikelihood(Likelihood[Data]):
    """It refers to the user's functions and not to their `Model`, so it makes no cycle with it."""

    _expected: TracedLoglik | None = None

    def __init__(self, name: str, layout: Layout, functions: Functions, data: Tree) -> None:
        self.name, self.layout, self.functions = name, layout, functions
        self.traced = TracedLoglik(functions.loglik, layout, data)
        self.shape, self.constants = self.traced.shape, self.traced.constants
        parts = [Fingerprint(digest(jax.tree.structure(data))), self.traced.fingerprint]
        if functions.expected is not None:
            self._expected = TracedLoglik(functions.expected, layout, data, "expected")
            self.is_extended = True
            self.constants += self._expected.constants
            parts.append(self._expected.fingerprint)
        self.latent: Latent | None = None
        if functions.latent is not None:
            self.latent, latent_code = live_latent(functions.latent, layout, data)
            parts.append(latent_code)
        if functions.canonical is not None:
            probe = functools.partial(_flat_canonical, layout, functions.canonical)
            self.live_canonical = LiveCode("canonical", [probe], np.ones(layout.size))
            parts.append(self.live_canonical.fingerprint)
        whole = Fingerprint.joined(parts)
        if whole.objects:  # Another model's callbacks may look alike, and yet have their own state.
            whole = whole._replace(objects=(*whole.objects, id(functions)))
        self.identity = Identity(code=Code.of(whole))

    @classmethod
    def of(cls, name: str, layout: Layout, functions: Functions, data: Tree) -> "UserLikelihood":
        """The likelihood for data of this shape, with the functions as they are at this public call."""
        return once_per_call(functions, signature(data), lambda: cls(name, layout, functions, data))

    def for_data(self, data: Tree) -> "UserLikelihood":
        """The same model's likelihood for data of another shape."""
        return self.of(self.name, self.layout, self.functions, data)

    def with_constants(self, constants: tuple[Array, ...]) -> Self:
        changed = copy.copy(self)
        changed.constants = constants
        return changed

    def terms(self, params: Params, data: Data) -> Array:
        own = self.constants[: len(self.traced.constants)]
        terms = jnp.asarray(self.traced(own, params, data), dtype=float)
        return terms.reshape(len(terms), -1).sum(1) if terms.ndim > 1 else terms

    def expected(self, params: Params, data: Data) -> Array:
        assert self._expected is not None
        own = self.constants[len(self.traced.constants) :]
        return jnp.asarray(self._expected(own, params, data), dtype=float)

    def expected_at(self, params: HostParams, data: Data) -> float:
        """`expected`, compiled; 0 unless the likelihood is extended."""
        if not self.is_extended:
            return 0.0
        return float(call_jitted(UserLikelihood.expected, self, params, data))

    def missing(self) -> MissingData:
        latent = self.latent
        return super().missing() if latent is None else UserMissingData(latent)

    def starts(self, data: Data, seed: int) -> np.ndarray | None:
        if self.functions.start is None:
            return None
        with explained("start", self.functions.start):
            proposed = self.functions.start(data)
        what = "The model's own start"
        rows = []
        for each in proposed if isinstance(proposed, list | tuple) else [proposed]:
            flat, given = self.layout.read(each, what, batch=True)
            self.layout.require(given, what)
            rows.append(np.asarray(flat))
        # Odd data can push a rule of thumb out of bounds; the search then finds its own starts.
        flat = np.concatenate(rows)
        flat = flat[self.layout.contains(flat).all(1)]
        return flat if len(flat) else None

    def canonical(self, flat: np.ndarray) -> np.ndarray:
        function, layout = self.functions.canonical, self.layout
        if function is None or not len(flat):
            return flat
        count = -(-len(flat) // _CANONICAL_BLOCK)
        blocks = np.resize(flat, (count, _CANONICAL_BLOCK, layout.size))
        try:
            ordered = [call_jitted(_canonical, self, block) for block in blocks]
            return np.concatenate(ordered)[: len(flat)]
        except (TypeError, IndexError, KeyError):  # Written with NumPy or plain Python.
            with explained("canonical", function, layout.constraints):
                return np.array([_flat_canonical(layout, function, row) for row in flat])

    def work(self, data: Data) -> Work:
        return self.traced.work

    def n_terms(self, data: Data) -> int:
        return self.shape[0] if self.shape else 0

    def reads(self, array: object, data: Data) -> bool:
        """Whether `loglik` reads this array of the data, at the first place where that stands."""
        leaves = zip(jax.tree.leaves(data), self.traced.reads, strict=True)
        return next((read for leaf, read in leaves if leaf is array), False)

    def applies_counts(self, data: Data) -> TypeGuard[Observations]:
        """Whether the data are `Observations` with counts, and `loglik` reads those."""
        has_counts = isinstance(data, Observations) and not np.all(data.count == 1)
        return has_counts and self.reads(cast(Observations, data).count, data)

    def n_obs(self, data: Data, units: np.ndarray | None = None) -> float:
        """`units` are how many each term stands for, if not one."""
        if self.functions.n_obs is not None:
            return _given_size(self.functions.n_obs, data)
        if units is None and self.applies_counts(data):
            units = data.count
        if not self.shape:
            return self._size_of_sum(data) if units is None else float(units.sum())
        observed = ~self._masked(data)
        if units is None:
            return float(observed.sum())
        return float(units[observed].sum() if units.shape == observed.shape else units.sum())

    def _with_nan(self, data: Data) -> list[np.ndarray]:
        """For each array that is read and holds NaN, where it does."""
        read = itertools.compress(jax.tree.leaves(data), self.traced.reads)
        places = (np.isnan(leaf) for leaf in read if leaf.dtype.kind == "f" and leaf.ndim)
        return [each.reshape(len(each), -1) for each in places if each.any()]

    def _masked(self, data: Data) -> np.ndarray:
        """The terms that `loglik` has set to 0, where values are missing."""
        if not self._with_nan(data):
            return np.zeros(self.shape[0], bool)
        frame = make_frame(self.layout, False, None, None, {})
        return (
            self.terms_at(self.layout.unflatten(frame.to_flat(uneven(frame.size) / 4)), data) == 0
        )

    def _size_of_sum(self, data: Data) -> float:
        if not (missing := self._with_nan(data)):
            return float(len(data)) if isinstance(data, Observations) else self.traced.summed_rows
        # Beside other columns, NaN may mean something else than a missing observation.
        return float((~missing[0].all(1)).sum()) if sum(self.traced.reads) == 1 else np.nan

    def checksums(self, data: Data, given: Data) -> Checksums:
        return of_own_data(data, self.traced.reads)

    def terms_at(self, params: HostParams, data: Data) -> np.ndarray:
        """`terms`, compiled."""
        return np.asarray(call_jitted(UserLikelihood.terms, self, params, data))

    def units_within(self, params: HostParams, data: Data) -> np.ndarray | None:
        if not self.applies_counts(data):
            return None
        ones = self.terms_at(params, _recounted(data, np.ones(len(data))))
        if ones.shape != data.count.shape or not np.allclose(
            ones * data.count, self.terms_at(params, data)
        ):
            raise ModelError(
                "loglik reads the counts, but does not give each row's term times its count. Give "
                "the Model count=lambda data: data.count, and return the terms of one unit."
            )
        return data.count

    def resample(self, params: HostParams, data: Data, rng: np.random.Generator, n: int) -> Tree:
        if (counts := self.units_within(params, data)) is not None:
            return _recounted(cast(Observations, repeated(data, n)), redrawn(counts, rng, n))
        samples = samples_in(
            lambda rearranged: float(self.terms_at(params, rearranged).sum()),
            data,
            self.traced.reads,
            self.shape[0] if self.shape else None,
            self.traced.couples_rows,
        )
        return draw_rows(data, samples, rng, n)


def _given_size(n_obs: Callable[[Tree], float] | float, data: Data) -> float:
    if callable(n_obs):
        with explained("n_obs", n_obs, data if isinstance(data, dict) else ()):
            n_obs = n_obs(data)
    return checked_size(n_obs)


def checked_size(n_obs: object) -> float:
    """What a model's `n_obs` is, or gave."""
    size = np.asarray(n_obs)
    if size.shape or size.dtype.kind not in "iuf" or not 0 < size < np.inf:
        raise ModelError(f"n_obs must be, or give, one positive number, not {n_obs!r}.")
    return float(size)


def _recounted(data: Observations, count: np.ndarray) -> Observations:
    fields = data.lower, data.upper, count, data.entry, data.cutoff, data.weight, data.covariates
    return Observations.tree_unflatten(None, fields)


def _canonical(likelihood: UserLikelihood, flat: Array) -> Array:
    assert likelihood.functions.canonical is not None
    ordered = functools.partial(_flat_canonical, likelihood.layout, likelihood.functions.canonical)
    return jax.vmap(likelihood.live_canonical.checked(ordered))(flat)


def _flat_canonical(layout: Layout, function: Callable[[Params], Params], flat: Array) -> Array:
    return layout.flatten(function(layout.unflatten(flat)))
