"""The model that a prediction is of: the fit's own, or one that it wraps."""

from typing import NamedTuple

import numpy as np

from jaxlik.core.arrays import HostParams, Tree
from jaxlik.core.likelihoods.likelihood import Likelihood, Member
from jaxlik.errors import ModelError, suggestion
from jaxlik.search.estimate import Estimate


class Fitted(NamedTuple):
    """One member of a fit's model, at the estimate."""

    estimate: Estimate
    member: Member

    @property
    def likelihood(self) -> Likelihood:
        return self.member.likelihood

    @property
    def data(self) -> Tree:
        return self.member.data_in(self.estimate.setup.data)

    @property
    def flat(self) -> np.ndarray:
        return self.estimate.flat[self.member.places]

    @property
    def params(self) -> HostParams:
        return self.likelihood.layout.unflatten(self.flat)

    def given(self, what: str) -> Tree:
        """Its data as the user gave them. `what` names what needs them, for the error."""
        return self.member.data_in(self.estimate.setup.as_given(what)[1])


def part_names(estimate: Estimate) -> list[str]:
    """Those of a `Joint`'s parts, with dots if it holds another. Any other model has none."""
    return [each.name for each in estimate.setup.likelihood.members() if each.path]


def fitted_member(estimate: Estimate) -> Fitted:
    """The only member, or the one that `estimate.part` names."""
    members, part = estimate.setup.likelihood.members(), estimate.part
    if part is None and len(members) == 1:
        return Fitted(estimate, members[0])
    names = part_names(estimate)
    if part is None:
        raise ModelError(f"This model has the parts {names}. Choose one, with part=.")
    if part not in names:
        hint = suggestion(part, names) if names else "Only a Joint has parts."
        raise ModelError(f"There is no part {part!r}. {hint}")
    return Fitted(estimate, members[names.index(part)])
