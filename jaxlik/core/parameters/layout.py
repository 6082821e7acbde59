"""Parameters as a dict, as one flat vector, and by label."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxlik.core.arrays import AnyArray, ArrayT, HostParams, Tree, Values, is_traced, namespace
from jaxlik.core.parameters.constraints import Constraint, Interval, Positive, Real, Simplex
from jaxlik.errors import ModelError, suggestion

Declared: TypeAlias = "Mapping[str, Constraint | Declared]"
"""A model's `params`: constraints by name, perhaps in dicts within dicts."""
Path: TypeAlias = tuple[str, ...]


def _by_path(declared: Declared, above: Path = ()) -> Iterator[tuple[Path, Constraint]]:
    for name, value in declared.items():
        is_branch = isinstance(value, Mapping) and len(value) > 0
        if not isinstance(name, str) or not (is_branch or isinstance(value, Constraint)):
            raise ModelError(
                f"Parameter {name!r} needs a text name and a constraint such as Real() or "
                f"Positive(), with the brackets; it has {value!r}."
            )
        if isinstance(value, Constraint):
            yield (*above, name), value
        else:
            yield from _by_path(value, (*above, name))


def _nested(by_name: Mapping[str, Tree], paths: Mapping[str, Path]) -> dict[str, Tree]:
    whole: dict[str, Tree] = {}
    for name, (*above, last) in paths.items():
        branch = whole
        for key in above:
            branch = branch.setdefault(key, {})
        branch[last] = by_name[name]
    return whole


def _default_labels(name: str, constraint: Constraint) -> list[str]:
    return [f"{name}[{each}]" for each in constraint.subscripts()] if constraint.shape else [name]


def _is_entrywise(piece: Constraint) -> bool:
    return type(piece) in (Real, Positive, Interval)


def _stretches(pieces: list[tuple[Constraint, slice]]) -> list[tuple[Constraint, list[slice]]]:
    def kind(pair: tuple[Constraint, slice]) -> Any:
        piece = pair[0]
        return (piece.low, piece.high) if _is_entrywise(piece) else piece

    stretches = []
    for key, run in itertools.groupby(pieces, kind):
        (piece, *_), places = zip(*run, strict=True)
        entrywise = isinstance(key, tuple)
        stretches.append(
            (piece, [slice(places[0].start, places[-1].stop)] if entrywise else list(places))
        )
    return stretches


class Layout:
    """Where each parameter lies in the flat vector, which has one entry for each label.

    Two layouts are equal when their constraints are: labels never reach compiled code. A nested
    parameter is named by its path, as `a.scale`.
    """

    def __init__(
        self,
        constraints: Declared,
        labels: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        if not isinstance(constraints, Mapping) or not constraints:
            raise ModelError(
                "params must be a dict from each parameter's name to its constraint, "
                "such as {'scale': Positive()}."
            )
        found = list(_by_path(constraints))
        self.paths = {".".join(path): path for path, _ in found}
        self.constraints = {".".join(path): constraint for path, constraint in found}
        if len(self.paths) < len(found):
            raise ModelError("A parameter's name, with its dots, is also the path of a nested one.")
        self._branches = {".".join(path[:end]) for path, _ in found for end in range(1, len(path))}
        self.slices: dict[str, slice] = {}
        self.labels: list[str] = []
        for name, constraint in self.constraints.items():
            self.slices[name] = slice(len(self.labels), len(self.labels) + constraint.size)
            self.labels += (labels or {}).get(name) or _default_labels(name, constraint)
        self.size = len(self.labels)
        self.positions = {label: index for index, label in enumerate(self.labels)}
        if len(self.positions) < self.size:
            twice = next(label for label in self.labels if self.labels.count(label) > 1)
            raise ModelError(f"Two parameters have the label {twice!r}. Rename one of them.")
        pieces = [piece for each in self.constraints.values() for piece in each.pieces()]
        edges = np.cumsum([0, *(piece.size for piece in pieces)]).tolist()
        self.pieces = list(zip(pieces, map(slice, edges, edges[1:]), strict=True))
        """The constraints that are independent of each other, and where each lies."""
        self.stretches = _stretches(self.pieces)
        """The same, with each run of like pieces as one: the piece, and where each of the run lies."""
        self.simplexes = [where for piece, where in self.pieces if isinstance(piece, Simplex)]
        self.ends = np.concatenate([piece.ends() for piece in pieces])
        self.bounds = np.concatenate([piece.bounds() for piece in pieces], 1)
        self.joint = np.repeat([piece.joint for piece in pieces], np.diff(edges))
        self.entrywise = np.repeat(list(map(_is_entrywise, pieces)), np.diff(edges))
        """Whether each label is constrained without regard to any other."""
        self._key = tuple(found)
        self._hash = hash(self._key)

    @classmethod
    def of_paths(
        cls,
        constraints: Mapping[str, Constraint],
        paths: Mapping[str, Path],
        labels: Mapping[str, Sequence[str]],
    ) -> "Layout":
        """From three dicts that are keyed by dotted names."""
        return cls(_nested(constraints, paths), labels)

    @property
    def declared(self) -> dict[str, Tree]:
        """The constraints as a model's `params` holds them."""
        return _nested(self.constraints, self.paths)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"Layout({self.declared})"

    @property
    def dimension(self) -> int:
        """The number of free parameters when none is fixed."""
        return self.size - len(self.simplexes)

    def __reduce__(self) -> tuple[Any, ...]:
        # Hashes of text differ between processes, so a worker builds its own.
        return Layout, (self.declared, self.labels_by_name())

    def labels_by_name(self) -> dict[str, list[str]]:
        return {name: self.labels[where] for name, where in self.slices.items()}

    def unflatten(self, flat: ArrayT, constant: float = 1.0) -> dict[str, ArrayT]:
        """The dict for a flat vector. Leading axes are kept.

        `constant` fills what has no label, as the diagonal of a correlation matrix.
        """
        return self._nest(self.by_name(flat, constant))

    def _nest(self, by_name: dict[str, ArrayT]) -> dict[str, ArrayT]:
        return _nested(by_name, self.paths) if self._branches else by_name

    def entries(self, given: Tree, above: str = "") -> list[tuple[str, Tree]]:
        """The items of a dict of parameters, with those of nested ones under their dotted names."""
        found: list[tuple[str, Tree]] = []
        for key in given.keys():  # noqa: SIM118 - a pandas Series iterates over its values
            name, value = f"{above}{key}" if above else key, given[key]
            is_branch = name in self._branches and hasattr(value, "keys")
            found += self.entries(value, f"{name}.") if is_branch else [(name, value)]
        return found

    def by_name(self, flat: ArrayT, constant: float = 1.0) -> dict[str, ArrayT]:
        """The same, by dotted names and with no nesting."""
        return {
            name: constraint.expand(flat[..., self.slices[name]], constant)
            for name, constraint in self.constraints.items()
        }

    def result(self, flat: np.ndarray, constant: float = 1.0) -> HostParams:
        """Like `unflatten`, for users: copies, and NumPy scalars for single numbers."""
        by_name = self.by_name(flat, constant)
        return self._nest({name: value.copy()[()] for name, value in by_name.items()})

    def flatten(self, params: Mapping[str, ArrayT]) -> ArrayT:
        """The flat vector for a complete dict. Leading axes are kept."""
        params = dict(self.entries(params)) if self._branches else params
        xp = namespace(*params.values())
        parts = [
            constraint.compress(xp.asarray(params[name], dtype=float))
            for name, constraint in self.constraints.items()
        ]
        return xp.concatenate(parts, -1)

    def contains(self, flat: ArrayT) -> ArrayT:
        """Which entries satisfy their constraints."""
        parts = [piece.contains(flat[..., where]) for piece, where in self.pieces]
        return namespace(flat).concatenate(parts, -1)

    def piece(self, index: int) -> Constraint:
        """The constraint that an entry is under."""
        return next(piece for piece, where in self.pieces if index < where.stop)

    def closure_contains(self, flat: ArrayT) -> ArrayT:
        """Which points satisfy their constraints, or have only been rounded onto a bound."""
        low, high = self.bounds
        return (namespace(flat).isfinite(flat) & (flat >= low) & (flat <= high)).all(-1)

    def owner(self, index: int) -> str:
        """The name of the parameter that holds an entry."""
        return next(name for name, where in self.slices.items() if index < where.stop)

    def position(self, label: str, what: str) -> int:
        """The index of a label that the user gave as `what`."""
        if label not in self.positions:
            raise ModelError(
                f"{what} names {label!r}, which is not the label of a single number in this "
                f"model. {suggestion(label, self.labels)}"
            )
        return self.positions[label]

    def read(self, given: Values, what: str, batch: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Read a user's dict, keyed by names or labels: the values, and which were given.

        With `batch`, values may have one leading axis, and those without it are repeated.
        Under a user's own trace, the values may be traced.
        """
        if not hasattr(given, "keys"):
            raise ModelError(
                f"{what} must be a dict keyed by the parameters {list(self.constraints)}, "
                f"not {type(given).__name__}."
            )
        columns: dict[int, np.ndarray] = {}
        for key, value in self.entries(given):
            first, block = self._read_entry(key, value, what, batch)
            columns.update({first + i: block[..., i] for i in range(block.shape[-1])})
        lengths = {len(column) for column in columns.values() if column.ndim}
        if len(lengths) > 1:
            raise ModelError(f"The arrays in {what} differ in length: {sorted(lengths)}.")
        leading = (lengths.pop() if lengths else 1,) if batch else ()
        xp = namespace(*columns.values())
        flat = [xp.broadcast_to(columns.get(i, np.nan), leading) for i in range(self.size)]
        return xp.stack(flat, -1), np.array([i in columns for i in range(self.size)])

    def _read_entry(
        self, key: str, value: object, what: str, batch: bool
    ) -> tuple[int, np.ndarray]:
        if key in self.constraints:
            first, constraint = self.slices[key].start, self.constraints[key]
        elif key in self.positions:
            first, constraint = self.positions[key], Real()
        else:
            known = dict.fromkeys([*self.constraints, *self.labels])
            raise ModelError(f"{what} names an unknown parameter {key!r}. {suggestion(key, known)}")
        value = _in_order_of_names(constraint, value, f"{key!r} in {what}")
        try:
            array = namespace(*_traced_leaves(value)).asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"{key!r} in {what} must be numeric, not {value!r}.") from None
        array, shape = constraint.filled(array) if array.ndim == 0 else array, constraint.shape
        if array.shape != shape and not (batch and array.shape[1:] == shape):
            wanted = f"have shape {shape}" if shape else "be a single number"
            raise ModelError(
                f"{key!r} in {what} has shape {array.shape}, but it must {wanted}"
                + (" for each start, after a leading axis." if batch else ".")
            )
        if complaint := constraint.complaint(array):
            raise ModelError(f"{key!r} in {what} {complaint}, not {array.tolist()}.")
        return first, constraint.compress(array)

    def require(self, given: np.ndarray, what: str) -> None:
        """Refuse a dict that leaves out some entries."""
        if not given.all():
            missing = ", ".join(repr(self.labels[i]) for i in np.flatnonzero(~given))
            raise ModelError(f"{what} has no value for {missing}. Give one for every parameter.")

    def check(self, flat: AnyArray, what: str, exempt: np.ndarray | None = None) -> None:
        """Refuse values outside their constraints."""
        if is_traced(flat):
            return
        outside = ~self.contains(flat)
        if exempt is not None:
            outside &= ~exempt
        if outside.any():
            *row, index = np.argwhere(outside)[0]
            name = self.owner(index)
            values = flat[(*row, self.slices[name])]
            where = f" in row {row[0]}" if row else ""
            whole = f" ({name} is {values.tolist()})" if len(values) > 1 else ""
            raise ModelError(
                f"{what} has {self.labels[index]} = {flat[(*row, index)]:g}{where}, but it must "
                f"be {self.constraints[name].requirement}{whole}."
            )

    def read_all(self, given: Values, what: str) -> np.ndarray:
        """A complete, checked flat vector from a user's dict."""
        flat, present = self.read(given, what)
        self.require(present, what)
        self.check(flat, what)
        return flat


def _in_order_of_names(constraint: Constraint, value: Any, what: str) -> Any:
    """A dict or a pandas Series for a named vector is read by its keys, if those are words."""
    names = constraint.names
    if not (names and len(constraint.shape) == 1 and hasattr(value, "keys")):
        return value
    keys = list(value.keys())
    if not any(isinstance(key, str) for key in keys):
        return value
    if sorted(map(str, keys)) != sorted(names):
        raise ModelError(f"{what} has the keys {keys}, but its entries are named {list(names)}.")
    return [value[name] for name in names]


def _traced_leaves(value: Any) -> list[Any]:
    return [leaf for leaf in (value if isinstance(value, list) else [value]) if is_traced(leaf)]
