"""Results that can be saved and loaded: dataclasses of arrays, tables and text."""

import dataclasses
import functools
import os
from typing import Any, ClassVar, TypeAlias

import jax
import numpy as np

from jaxlik._version import __version__
from jaxlik.core.parameters.constraints import (
    Constraint,
    Interval,
    Ordered,
    Positive,
    Real,
    Simplex,
    Stacked,
)
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.parameters.matrices import Correlation, PositiveDefinite, Stationary
from jaxlik.core.status import Status
from jaxlik.errors import ModelError, warn
from jaxlik.io import archive

_CONSTRAINTS = {
    kind.__name__: kind
    for kind in (
        Real,
        Positive,
        Interval,
        Simplex,
        Ordered,
        Stacked,
        PositiveDefinite,
        Correlation,
        Stationary,
    )
}

_OTHER_FORMATS = (".png", ".jpg", ".pdf", ".svg", ".csv", ".xlsx")

LIVE = {"live": True}
"""Marks a field that holds a model or data. It is not saved, and is `None` after loading."""


@functools.cache
def versions() -> dict[str, str]:
    import jaxlib

    return {
        "jaxlik": __version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "numpy": np.__version__,
    }


Metadata: TypeAlias = dict[str, Any]
"""How a result was made, as JSON holds it: the model, the solver, the seed and the versions."""


def name_of(solver: Any) -> str:
    """What titles and messages call a solver: its class, unless its `str` is a name of its own."""
    kind: Any = type(solver)
    return str(kind.__name__) if kind.__str__ is object.__str__ else str(solver)


def solver_name_in(metadata: Metadata) -> str:
    """The same, from a result's record. Before format 4 that held only the solver's settings."""
    return str(metadata.get("solver_name") or metadata["solver"].split("(")[0])


def describe(model: str, solver: Any, seed: object = None, **more: object) -> Metadata:
    """What a result records of how it was made."""
    return {
        "model": model,
        "solver": solver if isinstance(solver, dict) else repr(solver),
        **({} if isinstance(solver, dict) else {"solver_name": name_of(solver)}),
        "seed": seed,
        **more,
        "versions": dict(versions()),
    }


class Saved:
    """A result. Its class name and field names are part of the saved format."""

    _kinds: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        Saved._kinds.setdefault(cls.__name__, cls)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to a file that `jaxlik.load` reads. The model and the data are not included.

        Args:
            path: The file. One that exists is replaced.

        Raises:
            FileNotFoundError: If the folder does not exist.
        """
        if os.fspath(path).lower().endswith(_OTHER_FORMATS):
            warn(
                f"save writes an archive for jaxlik.load, whatever the name {os.fspath(path)!r} "
                "suggests. For a picture use plot().figure.savefig, and for a table to_csv.",
                UserWarning,
            )
        archive.write(path, type(self).__name__, _fields(self))

    def _before_saving(self) -> None:
        """Fill in any field that is computed only when it is wanted."""

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """The saved fields, with any that an earlier format lacked filled in."""
        return fields

    def _require(self, context: Any, what: str) -> Any:
        if context is None:
            raise ModelError(
                f"{what} needs the model and the data, which a saved result does not hold. Run it "
                "again: a fit takes the saved params as its start."
            )
        return context


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit or a study that `save` wrote. No code in the file is run.

    Args:
        path: The file.

    Returns:
        The fit or the study, without its model and data.

    Raises:
        DataError: If the file is damaged, or has a newer format.
    """
    kind, content = archive.read(path)
    try:
        return _rebuild({"type": kind, "value": content})
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise archive.damaged(path, error) from None


def _fields(result: Any) -> dict[str, Any]:
    result._before_saving()
    kept = (field for field in dataclasses.fields(result) if not field.metadata.get("live"))
    return {_saved_name(field): _plain(getattr(result, field.name)) for field in kept}


def _saved_name(field: dataclasses.Field[Any]) -> str:
    return str(field.metadata.get("saved_as", field.name.lstrip("_")))


def _plain(value: Any) -> Any:
    """Reduce a value to what an archive holds. Every dict in the result is a tagged value."""
    if isinstance(value, Saved):
        return {"type": type(value).__name__, "value": _fields(value)}
    if isinstance(value, Status):
        return {"type": "Status", "value": int(value)}
    if isinstance(value, np.float64):
        return {"type": "scalar", "value": float(value)}
    if isinstance(value, Layout):
        each = {name: _constraint(constraint) for name, constraint in value.constraints.items()}
        paths = {name: list(path) for name, path in value.paths.items()}
        return {"type": "Layout", "value": [each, value.labels_by_name(), paths]}
    if isinstance(value, dict):
        return {"type": "dict", "value": {key: _plain(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if type(value).__name__ == "DataFrame":
        columns = {name: _column(value[name]) for name in value.columns}
        return {"type": "table", "value": [columns, _column(value.index), value.index.name]}
    return value


def _constraint(constraint: Any) -> list[Any]:
    """Its name and arguments. The names of its entries are saved as the layout's labels."""
    values = [
        getattr(constraint, each.name) for each in dataclasses.fields(constraint) if each.compare
    ]
    arguments = [_constraint(each) if isinstance(each, Constraint) else each for each in values]
    return [type(constraint).__name__, *arguments]


def _rebuild_constraint(kind: str, *arguments: Any) -> Constraint:
    if kind == "Stacked":
        return Stacked(_rebuild_constraint(*arguments[0]), arguments[1])
    return _CONSTRAINTS[kind](*arguments)


def _column(series: Any) -> Any:
    values = series.to_numpy()
    return values if values.dtype.kind in "biuf" else _plain(values.tolist())


def _rebuild(value: Any) -> Any:
    if isinstance(value, list):
        return [_rebuild(item) for item in value]
    if not isinstance(value, dict):
        return value
    kind, content = value["type"], value["value"]
    if kind == "Status":
        return Status(content)
    if kind == "scalar":
        return np.float64(content)
    if kind == "dict":
        return {key: _rebuild(item) for key, item in content.items()}
    if kind == "Layout":
        constraints = {name: _rebuild_constraint(*each) for name, each in content[0].items()}
        # Before format 5, no parameter was nested.
        paths = content[2] if content[2:] else {name: (name,) for name in constraints}
        return Layout.of_paths(constraints, paths, content[1])
    if kind == "table":
        import pandas as pd

        columns = {name: _rebuild(column) for name, column in content[0].items()}
        return pd.DataFrame(columns, index=pd.Index(_rebuild(content[1]), name=content[2]))
    result = Saved._kinds[kind]
    names = {_saved_name(field): field.name for field in dataclasses.fields(result)}
    fields = result._upgraded({name: _rebuild(item) for name, item in content.items()})
    return result(**{names[name]: item for name, item in fields.items()})
