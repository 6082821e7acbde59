"""A model bound to the shape of its data: the static half of every compiled program."""

import copy
import dataclasses
import functools
import operator
import weakref
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, ArrayT, Data, HostParams, Params, Tree
from jaxlik.core.jax_settings import check_process, standard_settings
from jaxlik.core.likelihoods.identity import Identity
from jaxlik.core.likelihoods.missing import MissingData
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.checksums import Checksums
from jaxlik.core.samples.weights import units_in
from jaxlik.core.tracing.differentiation import Derivatives, Differentiate, as_parameters
from jaxlik.core.tracing.jaxprs import Work
from jaxlik.errors import ModelError

_FEW_POINTS, _MANY_POINTS = 4, 512
"""Points are padded to blocks of one of these sizes, so that few programs are compiled."""

ToParams = Callable[[Array], Params]
DataT = TypeVar("DataT")
"""The form in which a likelihood holds its data."""


class GroupMeasures(NamedTuple):
    """How distinct a mixture's groups are. The first three have axes over points and groups."""

    distances: np.ndarray
    """From each other group, in standard deviations of one observation."""
    units: np.ndarray
    """How many each group expects."""
    spike: np.ndarray
    """Whether it is vastly narrower than the sample."""
    owners: np.ndarray
    """For each label, the group that it belongs to, or -1."""
    weights: np.ndarray
    """For each label, whether it is a weight."""


class Groups(Protocol[DataT]):
    """What only a mixture can do."""

    count: int

    @property
    def n_uniforms(self) -> int:
        """How many uniform numbers `reseed` takes."""

    def reseed(self, params: Params, data: DataT, uniforms: Array, regular: Array) -> Params:
        """A new start near an end point. Traced."""

    def spurious(self, flat: ArrayT, data: DataT) -> ArrayT:
        """Which points are spurious maxima, where a group fits only a few units. Also in NumPy."""

    def measure(self, flat: np.ndarray, data: DataT) -> GroupMeasures:
        """What the verdict needs to recognise a smaller mixture in each row of `flat`."""

    def matched(self, flat: np.ndarray, reference: np.ndarray, data: DataT) -> np.ndarray:
        """One point, with its groups in the order that brings it nearest to another."""

    def regrown(self, flat: np.ndarray, donors: np.ndarray, data: DataT) -> np.ndarray:
        """Points beside a smaller mixture, with its spare group put where each donor's groups are."""

    def subsample(self, data: DataT, rng: np.random.Generator, rows: int) -> DataT:
        """Some rows to search on, or the data themselves if they are no larger."""


class Member(NamedTuple):
    """A likelihood that wraps no other, within one that may."""

    path: tuple[str, ...]
    """The keys under which `Joint` models hold it."""
    likelihood: "Likelihood"
    places: np.ndarray
    """Where each of its labels lies among those of the whole."""

    @property
    def name(self) -> str:
        return ".".join(self.path)

    def data_in(self, data: Tree) -> Tree:
        return functools.reduce(operator.getitem, self.path, data)


class Likelihood(Generic[DataT]):
    """Functions of (parameters, data) that hold no data themselves.

    A subclass gives `terms`. The other methods have defaults that serve any model, and are
    overridden where a model knows better.
    """

    name: str
    layout: Layout
    identity: Identity
    constants: tuple[Array, ...] = ()
    """The arrays that a user's function closes over. Compiled code takes them as arguments."""
    keeps_digits = False
    """Whether the formula is known to lose no digits, so that its rounding error needs no measuring."""
    zero_products = False
    """Whether its derivatives are taken by the rule of `core.tracing.zero_products`."""
    has_forward_mode = False
    """Whether it is known to allow forward-mode derivatives. If not, its trace must tell."""
    groups: Groups[DataT] | None = None
    """For a mixture of two groups or more."""
    has_many_maxima = False
    """Whether one climb from its own start is too few, although it is no mixture."""
    n_starts = 1
    """About how many `starts` gives."""
    is_extended = False
    """Whether the number of rows is itself an observation, whose mean is `expected`."""
    is_penalized = False
    """Whether its total includes a `log_prior`."""
    tied: np.ndarray | None = None
    """The labels whose values follow from the others. A setup holds them at placeholders."""
    dependent: np.ndarray | None = None
    """Those, and any others that `completed` changes."""
    legend = ""
    """A sentence for a fit's message, on what the numbers in its labels stand for."""
    sums_in_chunks = False
    """Whether it takes its rows a few thousand at a time, however many there are."""
    prepares_data = False
    """Whether its data are computed from the user's, so that their last digits vary with the machine."""
    strides: np.ndarray | None = None
    """For each label, how many of its units the trust region's ball spans. A model that gives them
    must have a reliable `metric`: the steps inside that ball are chosen quickly, and not exactly."""

    def with_constants(self, constants: tuple[Array, ...]) -> Self:
        """The same likelihood, with these in place of its `constants`."""
        return self

    @property
    def may_have_nan_derivatives(self) -> bool:
        """Whether a derivative could be NaN that `with_zero_products` would recover."""
        return not (self.keeps_digits or self.zero_products)

    def with_zero_products(self) -> Self:
        changed = copy.copy(self)
        changed.zero_products, changed.identity = True, self.identity.variant("zero products")
        return changed

    def members(self) -> list[Member]:
        """Itself; or, if it wraps others, those that predictions are made from."""
        return [Member((), self, np.arange(self.layout.size))]

    # Traced by JAX.

    def completed(self, flat: Array) -> Array:
        """One point, with the values of its tied labels put in."""
        return flat

    def log_prior(self, params: Params) -> Array:
        """The part of the total that does not depend on the data."""
        return jnp.zeros(())

    def terms(self, params: Params, data: DataT) -> Array:
        """The log-likelihood of one unit of each row, or a total where there are no rows."""
        raise NotImplementedError

    def counts(self, data: DataT) -> AnyArray | None:
        """How many units each term stands for, times their weight; `None` means one."""
        return None

    def weights(self, data: DataT) -> AnyArray | None:
        """The sampling weight of each term's units. With any, this is no true likelihood."""
        return None

    def expected(self, params: Params, data: DataT) -> Array:
        """For an extended likelihood, the expected number of rows."""
        raise NotImplementedError

    def total(self, params: Params, data: DataT) -> Array:
        terms, counts = self.terms(params, data), self.counts(data)
        total = jnp.sum(terms if counts is None else jnp.where(counts > 0, counts * terms, 0.0))
        return total - self.expected(params, data) if self.is_extended else total

    def derivatives(
        self, to_params: ToParams, x: Array, data: DataT, differentiate: Differentiate
    ) -> Derivatives:
        """Value, gradient and Hessian of the total in x."""
        return differentiate(lambda point: self.total(as_parameters(to_params(point)), data), x)

    def missing(self) -> MissingData:
        """The description of the missing data that EM needs."""
        raise ModelError(
            f"{self.name} does not describe its missing data, so EM cannot run on it. Pass "
            "latent=Latent(complete, completions=...) to Model (or expectations= or sample= in "
            "place of completions=), or use another solver."
        )

    # Run on the host, in NumPy.

    def starts(self, data: DataT, seed: int) -> np.ndarray | None:
        """Flat starting vectors, one in each row; `None` if the model proposes none."""
        return None

    def metric(self, data: DataT) -> dict[str, np.ndarray] | None:
        """For real parameters, a matrix (or number) that turns a move into a unit-free one.

        `None` means that nothing is known of the model's geometry.
        """
        return None

    def canonical(self, flat: np.ndarray) -> np.ndarray:
        """Undo label switching in each row."""
        return flat

    def canonical_holding(self, flat: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The same, except where that would move a held value to another label."""
        ordered = self.canonical(flat)
        if ordered is flat:
            return flat
        return np.where((ordered == flat)[:, held].all(1, keepdims=True), ordered, flat)

    def advice(self, data: DataT) -> str:
        """The hook for a model's own causes: why, by a plain look, these data have no maximum."""
        return ""

    def nearing_limit(self, flat: np.ndarray) -> np.ndarray:
        """For points far on the way to another distribution, -1 or 1 for each label that is moving."""
        return np.zeros(flat.shape, np.int8)

    def on_limit(self, flat: np.ndarray, data: DataT) -> str:
        """For one such point, a sentence on that distribution."""
        return ""

    def work(self, data: DataT) -> Work:
        """That of one evaluation of the value."""
        raise NotImplementedError

    def n_obs(self, data: DataT) -> float:
        """The sample size for BIC; NaN if it cannot be told."""
        raise NotImplementedError

    def n_terms(self, data: DataT) -> int:
        """How many `terms` gives; 0 if it gives their sum."""
        counts = self.counts(data)
        return 0 if counts is None else counts.shape[-1]

    def is_padding(self, data: DataT) -> np.ndarray:
        """Which terms stand for no row of the user's."""
        return np.zeros(self.n_terms(data), bool)

    def checksums(self, data: DataT, given: Data) -> Checksums:
        """Those of the data, which the user had `given` in their own form."""
        return {}

    def units_within(self, params: HostParams, data: DataT) -> np.ndarray | None:
        """If each term is already multiplied by a count, those counts."""
        return None

    def resample(self, params: HostParams, data: DataT, rng: np.random.Generator, n: int) -> DataT:
        """`n` bootstrap samples, stacked on a leading axis. `params` are the estimate."""
        raise NotImplementedError

    def redrawn_counts(self, data: DataT, rng: np.random.Generator, n: int) -> np.ndarray:
        """The `counts` of `n` bootstrap samples. Each unit is drawn with its weight."""
        counts, weights = self.counts(data), self.weights(data)
        assert counts is not None
        units = units_in(counts, weights)
        drawn = rng.poisson(units, (n, len(units))) if self.is_extended else redrawn(units, rng, n)
        return drawn * (1.0 if weights is None else np.asarray(weights))


def repeated(data: DataT, n: int) -> DataT:
    """The same data `n` times on a leading axis, without a copy."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (n, *np.shape(leaf))), data)


def redrawn(count: np.ndarray, rng: np.random.Generator, n: int) -> np.ndarray:
    """Drawing units with replacement only changes each row's count."""
    total = count.sum()
    units = max(round(total), 1)
    return rng.multinomial(units, count / total, n) * (total / units)


def _at_each_point(likelihood: Likelihood, *arrays: Array, of: Callable[..., Array]) -> Array:
    return jax.vmap(functools.partial(of, likelihood))(*arrays)


def at_each_point(
    function: Callable[..., Array], likelihood: Likelihood, *arrays: np.ndarray
) -> np.ndarray:
    """`function(likelihood, *rows)` for the rows of some arrays, compiled. There must be a row."""
    count = len(arrays[0])
    size = _FEW_POINTS if count <= 4 * _FEW_POINTS else _MANY_POINTS
    blocks = np.arange(-(-count // size) * size).reshape(-1, size).clip(max=count - 1)
    with jax.core.eval_context():
        found = [
            call_jitted(_at_each_point, likelihood, *(each[rows] for each in arrays), of=function)
            for rows in blocks
        ]
    return np.concatenate(found)[:count]


def _completed(likelihood: Likelihood, flat: Array) -> Array:
    return likelihood.completed(flat)


def with_ties(likelihood: Likelihood, flat: ArrayT) -> ArrayT:
    """`completed`, for one traced point or for any number on the host."""
    if likelihood.tied is None or not flat.size:
        return flat
    if not isinstance(flat, np.ndarray):
        return likelihood.completed(flat)
    return at_each_point(_completed, likelihood, flat.reshape(-1, flat.shape[-1])).reshape(
        flat.shape
    )


def _carried(likelihood: Likelihood, flat: Array, factor: Array) -> Array:
    return jax.vmap(jax.linearize(likelihood.completed, flat)[1], 1, 1)(factor)


def factor_with_ties(likelihood: Likelihood, flat: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The factors of the covariances at some points, with the rows of the tied labels filled in."""
    if likelihood.tied is None or not factor.size:
        return factor
    points, factors = flat.reshape(-1, flat.shape[-1]), factor.reshape(-1, *factor.shape[-2:])
    return at_each_point(_carried, likelihood, points, factors).reshape(factor.shape)


def log_prior_at(likelihood: Likelihood, flat: Array) -> Array:
    """The log prior at a flat vector of natural parameters."""
    return likelihood.log_prior(likelihood.layout.unflatten(flat))


def total_at(likelihood: Likelihood, flat: AnyArray, data: Data) -> Array:
    """The log-likelihood at a flat vector of natural parameters."""
    return call_jitted(guarded_total, likelihood, flat, data)


def guarded_total(likelihood: Likelihood, flat: Array, data: Data) -> Array:
    """The same, to be traced. NaN becomes minus infinity."""
    value = likelihood.total(likelihood.layout.unflatten(flat), data)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


@dataclasses.dataclass(frozen=True)
class Call:
    """`function(likelihood, *arguments, **settings)`, as a function of the constants and arguments.

    Equal calls compute the same. None keeps its likelihood alive, so they can be a cache's keys.
    """

    function: Callable[..., Tree]
    settings: tuple[tuple[str, Hashable], ...]
    name: tuple[Hashable, ...]
    layout: Layout
    solver_code: Hashable
    """The fingerprint of any solver of the user's among the arguments."""
    likelihood: weakref.ref[Likelihood] = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(
        cls,
        function: Callable[..., Tree],
        likelihood: Likelihood,
        solver_code: Hashable = None,
        **settings: Hashable,
    ) -> "Call":
        name, held = likelihood.identity.name, weakref.ref(likelihood)
        return cls(function, tuple(settings.items()), name, likelihood.layout, solver_code, held)

    def __call__(self, constants: tuple[Array, ...], *arguments: Tree) -> Tree:
        likelihood = self.likelihood()
        assert likelihood is not None
        return self.function(
            likelihood.with_constants(constants), *arguments, **dict(self.settings)
        )


def call_jitted(
    function: Callable[..., Tree],
    likelihood: Likelihood,
    *arguments: Tree,
    solver_code: Hashable = None,
    **settings: Hashable,
) -> Tree:
    """`function(likelihood, *arguments, **settings)` under `jax.jit`. Equal likelihoods share it."""
    check_process()
    call = Call.of(function, likelihood, solver_code, **settings)
    with standard_settings():
        return likelihood.identity.code.jitted(call, likelihood.constants, *arguments)
