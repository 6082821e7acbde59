"""`Penalized` and `Tied`, which keep the parameters and the data of the model that they wrap."""

import contextlib
import functools
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, Data, Params, SimulationDesign, Tree, Values
from jaxlik.core.likelihoods.likelihood import Likelihood, with_ties
from jaxlik.core.likelihoods.model import (
    Model,
    bind,
    check_model,
    draw_sample,
    layout_for,
    replica_of,
)
from jaxlik.core.likelihoods.traced_loglik import TracedLoglik
from jaxlik.core.linalg import uneven
from jaxlik.core.parameters.frame import make_frame
from jaxlik.core.parameters.labelled import call_with_labels, readable_names
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.public_calls import once_per_call
from jaxlik.core.tracing.user_errors import explained
from jaxlik.errors import ModelError
from jaxlik.models.composing.likelihood import Composed
from jaxlik.models.composing.ties import Tie, Ties
from jaxlik.verdict.messages import listed


class _Wrapper(Model):
    def __init__(self, model: Model) -> None:
        self.model, self.params = check_model(model), model.params
        self.name = f"{type(self).__name__}({model.name})"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.model!r})"

    def _layout_for(self, data: Data) -> Layout:
        return layout_for(self.model, data)

    def _replica(self, data: Data, given: SimulationDesign) -> tuple[int, SimulationDesign]:
        return replica_of(self.model, data, given)

    def _draw(self, params: Values, n: int, rng: np.random.Generator, /, **design: object) -> Data:
        return draw_sample(self.model, params, n, rng, **design)


def has_known_labels(model: Model) -> bool:
    """Whether they are known without the data, as they are unless there is a formula."""
    with contextlib.suppress(ModelError):
        return bool(layout_for(model, None))
    return False


def _once(owner: object, layout: Layout, make: Callable[[], Tree]) -> Tree:
    """A user's function is traced once in a public call, however many data sets that has."""
    return once_per_call(owner, (layout, *layout.labels), make)


class Penalized(_Wrapper):
    """A model with a prior or a penalty, which is added once to its log-likelihood.

    A fit's `loglik` is the sum that was maximised, and its `se` comes from that sum's Hessian. Its
    `data_loglik` leaves the prior out, and `edf` is the effective number of parameters. AIC and BIC
    use those two.

    Args:
        model: Any model.
        log_prior: `log_prior(params)` gives one number, in JAX. It is on the natural scale, with no
            Jacobian. It may read a coefficient by its label.

    Raises:
        ModelError: If `log_prior` is no function; and at a fit, if it does not give one number.

    Examples:
        >>> from jaxlik import fit
        >>> from jaxlik.models import Poisson
        >>> gamma_prior = lambda p: 2 * jnp.log(p["rate"]) - p["rate"]
        >>> print(fit(Penalized(Poisson(), gamma_prior), [0, 0, 0]).params["rate"].round(6))
        0.5
    """

    def __init__(self, model: Model, log_prior: Callable[[Params], Tree]) -> None:
        super().__init__(model)
        if not callable(log_prior):
            raise ModelError(f"log_prior must be a function of params, not {log_prior!r}.")
        self.log_prior = log_prior

    def _bind(self, data: Data) -> tuple[Likelihood, Tree]:
        inner, arrays = bind(self.model, data)
        function = functools.partial(_prior_of, inner.layout, self.log_prior)
        trace = functools.partial(TracedLoglik, function, inner.layout, None, "log_prior")
        return Composed.around(self.name, inner, prior=_once(self, inner.layout, trace)), arrays


def _prior_of(layout: Layout, function: Callable[[Params], Tree], params: Params, _: None) -> Array:
    with explained("log_prior", function, readable_names(layout)):
        value = call_with_labels(function, layout, params)
    shape = () if isinstance(value, int | float) else getattr(value, "shape", None)
    if shape != ():
        found = type(value).__name__ if shape is None else f"shape {shape}"
        raise ModelError(f"log_prior must return one number, not {found}. Sum its terms.")
    return jnp.asarray(value, float)


class Tied(_Wrapper):
    """A model in which some labels follow from the others.

    Tied labels stay in the tables, with their errors, and do not count in `n_params`. A start need
    not give them.

    Args:
        model: Any model.
        ties: For a label, or a whole parameter: another's name, or a JAX function of `params`. Weights
            may be tied to each other by their labels, and are then rescaled to sum to 1.

    Raises:
        ModelError: If a label is unknown, if ties go round in a circle, or if one entry of a matrix or
            an `Ordered` is tied alone. For a model with a formula, that is seen at the fit.

    Examples:
        >>> from jaxlik import fit
        >>> from jaxlik.models import Normal
        >>> fit(Tied(Normal(), {"sigma": lambda p: p["mu"] / 10}), [9.0, 10.0, 11.5]).n_params
        1
    """

    def __init__(self, model: Model, ties: Mapping[str, Tie]) -> None:
        super().__init__(model)
        if not isinstance(ties, Mapping):
            raise ModelError(f"ties must be a dict such as {{'b': 'a'}}, not {ties!r}.")
        for key, tie in ties.items():
            if not (isinstance(tie, str) or callable(tie)):
                raise ModelError(
                    f"The tie of {key} must be another label or a function of params, not {tie!r}. "
                    "To hold it at a number, use fixed=."
                )
        self.ties = dict(ties)
        self._without_data()

    def _without_data(self) -> Ties | None:
        """The ties, unless the labels depend on a formula."""
        return (
            Ties(layout_for(self.model, None), self.ties) if has_known_labels(self.model) else None
        )

    def _bind(self, data: Data) -> tuple[Likelihood, Tree]:
        inner, arrays = bind(self.model, data)
        ties = _once(self, inner.layout, functools.partial(Ties, inner.layout, self.ties))
        return tied_likelihood(self.name, inner, ties), arrays

    def _draw(self, params: Values, n: int, rng: np.random.Generator, /, **design: object) -> Data:
        if (ties := once_per_call(self, None, self._without_data)) is not None:
            flat, given = ties.layout.read(params, "params")
            if not given[ties.tied].all():
                ties.layout.require(given | ties.tied, "params")
                params = ties.layout.unflatten(np.asarray(ties.applied(jnp.nan_to_num(flat))))
        return super()._draw(params, n, rng, **design)


def with_label_ties(likelihood: Likelihood, ties: Mapping[str, str]) -> Likelihood:
    """The likelihood under its own name, with these ties if there are any."""
    return (
        tied_likelihood(likelihood.name, likelihood, Ties(likelihood.layout, ties))
        if ties
        else likelihood
    )


def tied_likelihood(name: str, inner: Likelihood, ties: Ties) -> Likelihood:
    """A likelihood with these ties, which must agree with any that it has already."""
    whole = Composed.around(name, inner, ties=ties)
    if inner.tied is None or inner.dependent is None:
        return whole
    frame = make_frame(inner.layout, False, None, None, {})
    point, other = (frame.to_flat(uneven(frame.size) / share) for share in (4, 3))
    tied = ties.tied | inner.tied
    # Sound ties give the same values, whatever the tied labels held before.
    first, second = with_ties(whole, np.array([point, np.where(tied, other, point)]))
    unsettled = ~np.isclose(first, second, 1e-12, 0, equal_nan=True)
    if (faulty := np.flatnonzero(unsettled | (inner.dependent & ties.tied))).size:
        raise ModelError(
            f"The ties of {listed([inner.layout.labels[i] for i in faulty])} conflict with those of the "
            "model inside, or go round in a circle with them. Give all the ties to one Tied."
        )
    return whole
