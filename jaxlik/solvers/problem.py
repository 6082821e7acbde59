"""What a solver sees: the log-likelihood of a flat vector, its derivatives, and the steps of EM."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import AnyArray, Array, Data, Params, Scalar, Values, is_traced, namespace
from jaxlik.core.likelihoods.likelihood import Likelihood, call_jitted, with_ties
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.objective import Objective, guarded
from jaxlik.core.parameters.frame import Frame, impose
from jaxlik.core.public_calls import new_call
from jaxlik.core.setup import Setup
from jaxlik.core.tracing.counting import VALUE, mark
from jaxlik.errors import ModelError
from jaxlik.solvers.em.e_step import expect
from jaxlik.solvers.em.m_step import m_step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem(Objective):
    """A log-likelihood as a function of x, the free parameters in a solver's coordinates.

    A solver is given one at each step, and `jaxlik.problem` makes one. NaN, and any point outside the
    constraints, has the value minus infinity. Each evaluation that a solver's `init` or `step` makes
    is counted, inside their loops too. The fields are for jaxlik's own solvers.
    """

    def params(self, x: Array) -> Params:
        """The natural parameters at x, as a dict. Fixed and tied ones are included.

        Args:
            x: The free parameters, in the problem's coordinates.

        Returns:
            A dict like a fit's `params`.

        Raises:
            ModelError: If x has the wrong length.
        """
        flat = self.frame.to_flat(self._checked(x))
        return self.frame.layout.unflatten(with_ties(self.likelihood, flat))

    def _checked(self, x: ArrayLike) -> Array:
        if hasattr(x, "keys") or np.shape(x)[-1:] != (self.size,):
            raise ModelError(
                f"x must be a vector of this problem's {self.size} free parameters. Make one from a "
                "dict with point(params)."
            )
        return cast(Array, namespace(x).asarray(x, float))

    def point(self, params: Values) -> AnyArray:
        """The inverse of `params`.

        Args:
            params: Values by name or label. Fixed and tied ones may be left out.

        Returns:
            The vector x.

        Raises:
            ModelError: If a free parameter is missing, or breaks its constraint.
        """
        layout, held, fixed = self.frame.layout, self.frame.held, self.frame.fixed
        flat, given = layout.read(params, "params")
        if held is not None and fixed is not None:
            flat = namespace(flat, held).where(held, fixed, flat)
        if not is_traced((flat, held)):
            exempt = None if held is None else np.asarray(held)
            layout.require(given if exempt is None else given | exempt, "params")
            if exempt is not None:
                flat = impose(layout, np.array(flat), exempt, np.array(flat))
            layout.check(flat, "params", exempt)
        return self.frame.from_flat(flat)

    def em_step(self, x: Array, *, temperature: Scalar = 1.0) -> Array:
        """One E-step and one M-step.

        It counts as one E-step. A numerical M-step also counts a Hessian for each of its iterations.

        Args:
            x: The current point.
            temperature: The probabilities of each row's groups, causes or completions are raised to
                the power 1 / temperature, and rescaled. So above 1 they are more even. Censored values
                and a `Latent`'s `expectations` are not tempered.

        Returns:
            The point that maximises Q.

        Raises:
            ModelError: If the model has no exact E-step, or the temperature is not positive.
        """
        is_known = not is_traced(temperature)
        if is_known and not _is_positive(np.asarray(temperature)):
            raise ModelError(f"temperature must be a positive number, not {temperature!r}.")
        tempering = None if is_known and temperature == 1 else jnp.asarray(temperature, float)
        arguments = self.frame, self.data, self._checked(x), tempering
        return call_jitted(_em_step, self.likelihood, *arguments)

    def q(self, x: Array, at: ArrayLike) -> Array:
        """The expected complete-data log-likelihood. JAX can differentiate it.

        It counts as one E-step and one value.

        Args:
            x: Where Q is evaluated.
            at: Where the E-step is taken. Derivatives treat it as a constant.

        Returns:
            Q(x | at).

        Raises:
            ModelError: If the model has no exact E-step.
        """
        filled = expect(self, jax.lax.stop_gradient(self._checked(at)))
        value = self.likelihood.missing().q(
            self.to_params(mark(self._checked(x), VALUE)), self.data, filled
        )
        return guarded(value, self.frame.admits(x))


def _is_positive(number: np.ndarray) -> bool:
    return number.ndim == 0 and number.dtype.kind in "iuf" and bool(number > 0)


def _em_step(
    likelihood: Likelihood, frame: Frame, data: Data, x: Array, temperature: Array | None
) -> Array:
    own = Problem(likelihood, frame, data)
    filled = expect(own, x)
    if temperature is not None:
        filled = likelihood.missing().tempered(filled, temperature)
    return m_step(own, x, filled)


@new_call()
def problem(
    model: Model, data: Data, *, fixed: Values | None = None, coordinates: str = "unconstrained"
) -> Problem:
    """The `Problem` that a solver sees, for trying out steps by hand.

    Args:
        model: Any model.
        data: In the form that the model takes.
        fixed: Values to hold. They are no part of x.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Returns:
        The problem. Its `point(params)` gives an x to begin with.

    Raises:
        ModelError: If the model, `fixed` or `coordinates` is not valid.
        DataError: If the model cannot read the data.

    Examples:
        >>> from jaxlik import datasets, models
        >>> bulbs = problem(models.Exponential(), datasets.flury_zoppe())
        >>> x = bulbs.em_step(bulbs.point({"scale": 5.0}))
        >>> round(float(bulbs.params(x)["scale"]), 4)
        4.5656
    """
    setup = Setup.of(model, data, fixed)
    return Problem(setup.likelihood, setup.frame(is_natural(coordinates)), setup.data)


def is_natural(coordinates: object) -> bool:
    """Which of the two kinds of coordinates is named."""
    if coordinates not in ("unconstrained", "natural"):
        raise ModelError(f"coordinates must be 'unconstrained' or 'natural', not {coordinates!r}.")
    return coordinates == "natural"
