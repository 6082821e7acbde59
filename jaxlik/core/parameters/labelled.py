"""Let a user's function of `params` read a single number by its label."""

from collections.abc import Callable, Mapping

from jaxlik.core.arrays import Array, Params, Tree
from jaxlik.core.parameters.layout import Layout


class _Labelled(dict[str, Tree]):
    """The parameters under one path, which also answer to their labels and dotted names."""

    def __init__(self, layout: Layout, whole: Params, own: Mapping[str, Tree], path: str) -> None:
        for key, value in own.items():
            is_branch = isinstance(value, Mapping)
            self[key] = _Labelled(layout, whole, value, f"{path}{key}.") if is_branch else value
        self._layout, self._whole, self._path = layout, whole, path

    def __missing__(self, key: str) -> Array:
        layout, name = self._layout, f"{self._path}{key}"
        if name not in layout.constraints and name not in layout.positions:
            raise KeyError(name)
        flat = layout.flatten(self._whole)
        return (
            layout.by_name(flat)[name]
            if name in layout.constraints
            else flat[layout.positions[name]]
        )


def call_with_labels(function: Callable[[Params], Tree], layout: Layout, params: Params) -> Tree:
    """`function(params)`. It gets a plain dict if that will do, since JAX knows no other kind."""
    try:
        return function(params)
    except KeyError:
        return function(_Labelled(layout, params, params, ""))


def readable_names(layout: Layout) -> list[str]:
    """All that such a function may ask for."""
    return list(dict.fromkeys([*layout.constraints, *layout.labels]))
