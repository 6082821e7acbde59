"""Observations as the built-in models compute with them: on a working axis, and padded."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import AnyArray, ArrayT, Data, Index, is_traced, namespace, size_class
from jaxlik.core.samples.observations import Observations
from jaxlik.core.setup import Setup
from jaxlik.data.table import Columns, columns_of, numeric_column
from jaxlik.errors import DataError, first_row, suggestion, warn

Field: TypeAlias = Any
"""Of the records below: a NumPy array on the host, a traced one in a program, and `None` where the
model has no use for it. The same formulas read all three, so the type is left open."""

HIDDEN = -1
_PER_ROW = ("rows", "count", "entries", "features", "extras")
_NO_SPREAD = 1e-14
"""A spread below this share of the values is rounding."""
_RIDGE = 1e-12
"""Keeps the rough fit solvable when rows of no weight are all that a feature has."""


class Rows(NamedTuple):
    """Bounds on the working axis, which is logarithmic for positive families.

    An open bound holds a harmless finite number and is marked in a mask. A field is `None` where
    no row needs it, so that its branch of the likelihood is not compiled.
    """

    low: Field
    exact: Field
    open_high: Field
    high: Field = None
    width: Field = None
    """high - low, computed from the raw bounds, so that a narrow interval keeps its digits."""
    open_low: Field = None

    def middle(self) -> Field:
        """One value to stand for each row."""
        return self.low if self.high is None else (self.low + self.high) / 2


class RoughFit(NamedTuple):
    """A least-squares fit to the rows' middles, from which starts and units are taken."""

    coef: Field
    spread: Field
    largest: Field
    """The largest residual."""
    threshold: Field


class Extras(NamedTuple):
    """What only some models know of each row. The last axis runs over rows."""

    offset: Field = None
    spread_features: Field = None
    """The spread's design matrix, transposed, less its `Basis.centre`."""
    spread_offset: Field = None
    group: Field = None
    """The number of its group or cause, or `HIDDEN`."""
    weight: Field = None
    """Its sampling weight, by which the `Sample`'s count has been multiplied."""
    odds_features: Field = None
    """The design matrix of a formula for the groups' log odds, transposed."""


class Basis(NamedTuple):
    """Of the design matrix of a formula for the spread, or for log odds."""

    centre: Field
    """Its mean row."""
    loadings: Field
    constant: Field
    """The coefficients that come nearest to 1 in every row."""


class Sample(NamedTuple):
    """The data of a built-in model. The last axis of the fields in `_PER_ROW` runs over rows."""

    rows: Field
    """Its `Rows`; or, for a mixture of a user's model, that model's data."""
    count: Field
    entries: Rows | None = None
    """Each row's truncation, as the event of lying between its entry and its cutoff."""
    features: Field = None
    """The design matrix, transposed, with orthogonal columns of mean square 1."""
    loadings: Field = None
    """R, such that the design matrix is features' R."""
    rough_fit: Field = None
    """A `RoughFit`."""
    length: Field = None
    """The number of rows before padding."""
    extras: Extras = Extras()
    spread_basis: Basis | None = None
    odds_basis: Field = None

    def per_row(self) -> "Sample":
        return Sample(**{name: getattr(self, name) for name in _PER_ROW})

    def pick(self, rows: Index) -> "Sample":
        """Some of the rows, with all that they share."""
        return self.rearranged(lambda array: array[..., rows])

    def rearranged(self, function: Callable[[AnyArray], AnyArray]) -> "Sample":
        """With a function applied to each array that runs over the rows."""
        changed = jax.tree.map(function, self.per_row())
        return self._replace(**{name: getattr(changed, name) for name in _PER_ROW})

    def design(self) -> "Sample":
        """Without the observed values: all that a prediction for these rows needs."""
        extras = self.extras._replace(group=None, weight=None)
        return Sample(
            None, None, None, self.features, self.loadings, None, None, extras, self.spread_basis
        )


NO_DESIGN = Sample(None, None)


def sample_of(setup: Setup) -> Sample:
    """The data of a setup whose model is a built-in one."""
    return cast(Sample, setup.data)


def as_observations(data: Data, quiet: bool = False) -> Observations:
    """Built-in models take `Observations`, plain values, or a frame with named bounds.

    Args:
        quiet: Whether any warning about these data has been given already.
    """
    if isinstance(data, Observations):
        return data
    if type(data).__name__ == "CensoredData":
        raise DataError(
            "SciPy's CensoredData has no public way to read its values back. Pass the arrays it "
            "was made from to Observations(lower, upper) or Observations.right_censored."
        )
    if data is None:
        raise DataError("This model needs data: Observations, or an array of exact values.")
    columns = columns_of(data)
    if columns is None:
        return Observations.exact(cast(ArrayLike, data))
    rest = dict(columns)
    if "lower" not in rest or "upper" not in rest:
        raise DataError(
            f"A table with the columns {list(columns)} does not say which of them to model. Name "
            "them lower and upper, or use Observations.exact(table[name], covariates=table)."
        )
    if "cutoff" in rest and not quiet:
        warn(
            "The column 'cutoff' is taken as a covariate. For truncation, use Observations(cutoff=).",
            UserWarning,
        )
    named = {key: rest.pop(key, None) for key in ("lower", "upper", "count", "entry")}
    return Observations(**named, covariates=rest)


def positive_covariate(covariates: Columns, name: str, role: str) -> np.ndarray:
    if covariates.find(name) is None:
        raise DataError(
            f"The data have no covariate {name!r} to give the {role}. Pass it in covariates=, or "
            f"name another with {role}=. {suggestion(name, covariates)}"
        )
    values = numeric_column(covariates[name], name)
    if not is_traced(values) and (bad := (values <= 0) | (values == np.inf)).any():
        raise DataError(
            f"{name} is {values[bad][0]:g} in {first_row(bad)}. The power law takes the logarithm "
            f"of the {role}, so it must be positive and finite."
        )
    return values


def check_positive(data: Observations, family: str) -> None:
    lower, upper = data.lower, data.upper
    if data.cutoff is not None and (bad := data.cutoff <= 0).any():
        raise DataError(
            f"cutoff is {data.cutoff[bad][0]:g} in {first_row(bad)}, and no {family} value is so small."
        )
    if lower.min() > 0:
        return
    if (bad := (upper < 0) | ((lower < 0) & (lower > -np.inf))).any():
        column, values = ("upper", upper) if upper[bad][0] < 0 else ("lower", lower)
        raise DataError(
            f"{column} is {values[bad][0]:g} in {first_row(bad)}, but {family} values cannot be "
            "negative. Correct the row, or use a family such as Normal."
        )
    if (bad := upper == 0).any():
        raise DataError(
            f"The value is exactly zero in {first_row(bad)} (lower and upper), but {family} values "
            "are positive, so there is no maximum. Record it as left-censored: lower 0, and upper "
            "the smallest value that could have been measured."
        )


def check_whole(data: Observations, family: str) -> None:
    lower = data.lower
    upper = data.upper if data.cutoff is None else np.minimum(data.upper, data.cutoff)
    exact = lower == upper
    bad = (exact & (upper != np.floor(upper))) | (upper < 0)
    bad |= ~exact & (np.floor(lower) == np.floor(upper))
    if bad.any():
        raise DataError(
            f"lower and upper ({lower[bad][0]:g}, {upper[bad][0]:g}) in {first_row(bad)} allow no "
            f"{family} value, which is a whole number that is not negative. Correct the row."
        )
    if data.entry is not None and (bad := np.floor(upper) <= data.entry).any():
        raise DataError(
            f"The value in {first_row(bad)} is at most {upper[bad][0]:g}, but entry says that it was "
            f"seen only because it exceeds {data.entry[bad][0]:g}. Correct or remove the row."
        )


def make_rows(
    lower: AnyArray, upper: AnyArray, floor: float, logarithmic: bool, lean: bool
) -> Rows:
    """A lower bound at or below `floor` is open. `lean` drops the survival branch if it can."""
    xp = namespace(lower, upper)
    exact, open_high = lower == upper, upper == np.inf
    open_low = (lower <= floor) & ~exact
    if xp is np and not (open_low | ~(exact | open_high)).any():
        low = np.log(lower) if logarithmic else lower
        return Rows(low, exact, None if lean and exact.all() else open_high)
    closed = ~(open_low | open_high | exact)
    lower = xp.where(open_low, xp.where(open_high, 1.0, upper), lower)
    upper = xp.where(open_high, lower, upper)
    width = xp.log1p((upper - lower) / lower) if logarithmic else upper - lower
    low, high = (xp.log(lower), xp.log(upper)) if logarithmic else (lower, upper)
    any_exact = xp is not np or exact.any()
    return Rows(
        low, exact if any_exact else None, open_high, high, xp.where(closed, width, 1.0), open_low
    )


class _Appending:
    """Lengthens one data set by copies of its last row."""

    def __init__(self, spare: int) -> None:
        self.spare = spare

    def of(self, array: ArrayT) -> ArrayT:
        return namespace(array).concatenate([array, array[..., -1:].repeat(self.spare, -1)], -1)

    def of_counts(self, count: ArrayT) -> ArrayT:
        return namespace(count).concatenate([count, np.zeros(self.spare)])


class _Gathering:
    """Stacks data sets that lie end to end, and fills each out with copies of one of its rows."""

    def __init__(
        self, lengths: Sequence[int] | int, size: int | None, count: AnyArray | None
    ) -> None:
        sizes = np.asarray(lengths)[..., None]
        slots = np.arange(size or size_class(int(sizes.max())))
        first = np.cumsum(sizes).reshape(sizes.shape) - sizes
        index, self.real = first + np.minimum(slots, sizes - 1), slots < sizes
        if count is not None:
            self.real &= count[index] > 0
            counting = np.take_along_axis(index, self.real.argmax(-1, keepdims=True), -1)
            index = np.where(self.real, index, counting)
        self.index = index

    def of(self, array: ArrayT) -> ArrayT:
        return array.take(self.index, -1)

    def of_counts(self, count: ArrayT) -> ArrayT:
        return self.of(count) * self.real


def padding_for(
    lengths: Sequence[int] | int, size: int | None, count: AnyArray | None = None
) -> _Appending | _Gathering:
    """What lengthens data sets to one size class, with rows that stand for no units.

    Args:
        count: If given, a row of no units is replaced as well, by one that counts.
    """
    if isinstance(lengths, int) and count is None:
        return _Appending((size or size_class(lengths)) - lengths)
    return _Gathering(lengths, size, count)


def least_squares(
    values: AnyArray, count: AnyArray, features: AnyArray | None
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Coefficients on the features, the residuals' root mean square, and the largest of them."""
    xp = namespace(values, count, features)
    share = count / count.sum(-1, keepdims=True)
    if features is None:
        # From the first value, so that a large common part costs no digits.
        coef = values[..., :1] + (share * (values - values[..., :1])).sum(-1, keepdims=True)
        residual = values - coef
    else:
        weighted = features * share
        gram = weighted @ features.T + _RIDGE * np.eye(len(features))
        coef = xp.linalg.solve(gram, weighted @ values)
        # A second pass takes back what the ridge and rounding have left.
        coef = coef + xp.linalg.solve(gram, weighted @ (values - coef @ features))
        residual = values - coef @ features
    spread = xp.sqrt((share * residual * residual).sum(-1))
    # With no spread to speak of, any unit will do, so long as it follows the data's.
    size = xp.abs(coef).max(-1)
    spread = xp.where(spread > _NO_SPREAD * size, spread, xp.where(size > 0, 0.1 * size, 1.0))
    return coef, spread, residual.max(-1)
