"""Several models, each with its own data, fitted together."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxlik.core.arrays import Data, SimulationDesign, Tree, Values
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.likelihoods.model import (
    Model,
    bind,
    check_model,
    draw_sample,
    layout_for,
    replica_of,
)
from jaxlik.core.parameters.labelled import readable_names
from jaxlik.core.parameters.layout import Layout
from jaxlik.errors import DataError, ModelError, suggestion, whole_number
from jaxlik.models.composing.likelihood import Composed
from jaxlik.models.composing.parts import Part
from jaxlik.models.composing.wrappers import has_known_labels, with_label_ties


class Joint(Model):
    """The sum of several models' log-likelihoods, each on its own data.

    The data are a dict with the keys of `models`. A parameter that is not shared is nested under its
    model's key, and labelled as `a.scale`. Predictions have a row for each part, unless they are
    given `part=`. `simulate` draws `n` units for each part. It takes a part's own settings, and its own
    `n`, in a dict under its key.

    Args:
        models: The parts, by name.
        shared: The parameters that are common to the parts which have them. The label of one number,
            such as a coefficient's, ties that number between them.

    Raises:
        ModelError: If fewer than two parts have a shared parameter, or they disagree on its constraint.

    Examples:
        >>> from jaxlik.models import Weibull
        >>> both = Joint({"old": Weibull(), "new": Weibull()}, shared=["shape"])
        >>> list(both.params), list(both.params["old"])
        (['shape', 'old', 'new'], ['scale'])
    """

    def __init__(self, models: Mapping[str, Model], *, shared: Sequence[str] = ()) -> None:
        if not (isinstance(models, Mapping) and models and all(isinstance(k, str) for k in models)):
            raise ModelError(f"A Joint takes a dict from names to models, not {models!r}.")
        self.models = {key: check_model(model) for key, model in models.items()}
        self.shared = (shared,) if isinstance(shared, str) else tuple(shared)
        self.name = f"Joint({', '.join(f'{key}={each.name}' for key, each in models.items())})"
        declared = {key: Layout(model.params) for key, model in self.models.items()}
        self.params = joined_layout(declared, self.shared)[0].declared
        if all(map(has_known_labels, self.models.values())):
            shared_labels(
                declared, [name for name in self.shared if name not in Layout(self.params).slices]
            )

    def __repr__(self) -> str:
        return f"Joint({self.models!r}{f', shared={self.shared}' * bool(self.shared)})"

    def _checked(self, data: Tree) -> Mapping[str, Data]:
        if not isinstance(data, Mapping) or set(data) != set(self.models):
            found = f"the keys {list(data)}" if isinstance(data, Mapping) else type(data).__name__
            raise DataError(
                f"The data of a Joint must be a dict with the keys {list(self.models)}, not {found}."
            )
        return data

    def _layout_for(self, data: Data) -> Layout:
        each = dict.fromkeys(self.models) if data is None else self._checked(data)
        layouts = {key: layout_for(model, each[key]) for key, model in self.models.items()}
        return joined_layout(layouts, self.shared)[0]

    def _bind(self, data: Data) -> tuple[Likelihood, Tree]:
        data, bound = self._checked(data), {}
        for key, model in self.models.items():
            try:
                bound[key] = bind(model, data[key])
            except (DataError, ModelError) as error:
                raise type(error)(f"In the part {key!r}: {error}") from None
        layouts = {key: likelihood.layout for key, (likelihood, _) in bound.items()}
        layout, places = joined_layout(layouts, self.shared)
        parts = [Part(key, likelihood, places[key]) for key, (likelihood, _) in bound.items()]
        whole: Likelihood = Composed(self.name, layout, parts)
        for name in self.shared:
            if (
                name in layout.slices
                and whole.tied is not None
                and whole.tied[layout.slices[name]].any()
            ):
                raise ModelError(
                    f"{name} is shared, and a part also ties it. Put the Tied round the whole Joint."
                )
        labels = [name for name in self.shared if name not in layout.slices]
        whole = with_label_ties(whole, shared_labels(layouts, labels))
        return whole, {key: arrays for key, (_, arrays) in bound.items()}

    def _settings_of(self, key: str, design: Mapping[str, Tree]) -> SimulationDesign:
        common = {name: value for name, value in design.items() if name not in self.models}
        return common | dict(design.get(key, {}))

    def _replica(self, data: Data, given: SimulationDesign) -> tuple[int, SimulationDesign]:
        if self._bind(data)[0].is_extended:
            raise ModelError("A Joint with expected= in a part has no parametric bootstrap.")
        designs = {}
        for key, model in self.models.items():
            size, design = replica_of(
                model, self._checked(data)[key], self._settings_of(key, given)
            )
            designs[key] = design | {"n": size}
        return sum(each["n"] for each in designs.values()), designs

    def _draw(self, params: Values, n: int, rng: np.random.Generator, /, **design: Tree) -> Data:
        drawn, entries = {}, Layout(self.params).entries(params)
        for key, model in self.models.items():
            own = {
                name.removeprefix(f"{key}."): v for name, v in entries if name.startswith(f"{key}.")
            }
            names = Layout(model.params).constraints
            for name, value in entries:  # A label of a shared vector begins with the vector's name.
                if name.split("[")[0] in self.shared and name.split("[")[0] in names:
                    own[name] = value
            settings = self._settings_of(key, design)
            drawn[key] = draw_sample(
                model, own, whole_number(settings.pop("n", n), "n"), rng, **settings
            )
        return drawn


def joined_layout(
    layouts: Mapping[str, Layout], shared: Sequence[str]
) -> tuple[Layout, dict[str, np.ndarray]]:
    """The shared parameters, and then each part's under its key; and where each part's labels lie."""
    constraints, labels, paths, names = {}, {}, {}, dict[str, list[str]]()
    for name in shared:
        if owners := {key: each for key, each in layouts.items() if name in each.constraints}:
            first = _agreed(name, owners, len(layouts))
            constraints[name], paths[name] = first.constraints[name], first.paths[name]
            labels[name] = first.labels_by_name()[name]
    for key, layout in layouts.items():
        if key in shared:
            raise ModelError(f"{key!r} names both a part and a shared parameter. Rename the part.")
        names[key] = [name if name in shared else f"{key}.{name}" for name in layout.constraints]
        for (name, own), whole in zip(layout.labels_by_name().items(), names[key], strict=True):
            if name not in shared:
                constraints[whole], paths[whole] = (
                    layout.constraints[name],
                    (key, *layout.paths[name]),
                )
                labels[whole] = [f"{key}.{label}" for label in own]
    joined = Layout.of_paths(constraints, paths, labels)
    every = np.arange(joined.size)
    places = {key: np.concatenate([every[joined.slices[n]] for n in names[key]]) for key in layouts}
    return joined, places


def _agreed(name: str, owners: Mapping[str, Layout], parts: int) -> Layout:
    (key, first), *others = owners.items()
    if not others and parts > 1:
        raise ModelError(f"{name} is shared, but only the part {key!r} has it.")
    for other, layout in others:
        for read in (lambda each: each.constraints[name], lambda each: each.labels_by_name()[name]):
            if read(layout) != read(first):
                raise ModelError(
                    f"The parts disagree on the shared parameter {name}: {key!r} has {read(first)}, "
                    f"and {other!r} has {read(layout)}."
                )
    return first


def shared_labels(layouts: Mapping[str, Layout], shared: Sequence[str]) -> dict[str, str]:
    """The ties that make each of these labels the same in the parts that have it."""
    ties: dict[str, str] = {}
    for label in shared:
        owners = [key for key, layout in layouts.items() if label in layout.positions]
        if not owners:
            known = (name for layout in layouts.values() for name in readable_names(layout))
            raise ModelError(f"shared names {label!r}. {suggestion(label, dict.fromkeys(known))}")
        if len(owners) < min(2, len(layouts)):
            raise ModelError(f"{label} is shared, but only the part {owners[0]!r} has it.")
        ties |= {f"{key}.{label}": f"{owners[0]}.{label}" for key in owners[1:]}
    return ties
