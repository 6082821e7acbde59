"""The methods of a `Fit` that draw. The arrays come from `jaxlik.inference.pictures`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxlik.core.arrays import Data
from jaxlik.core.markup import Labels
from jaxlik.core.public_calls import public_call
from jaxlik.fitting.predicting import Predicting
from jaxlik.inference.pictures import fit_pictures, life_pictures
from jaxlik.plots.wording import reworded

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plotting(Predicting):
    """Each method draws on `ax`, or on a new figure, and returns the axes."""

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        part: str | None = None,
        labels: Labels | None = None,
        title: str | None = None,
    ) -> "Axes":
        """For a power law, the groups' lines over the data; otherwise the probability plot.

        Args:
            ax: Where to draw; by default, on a new figure.
            part: Of a `Joint`, the one to draw.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.

        Raises:
            ModelError: If the model is not built in, or the fit was loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> fit.plot().get_ylabel()
            'per cent at or below'
        """
        return reworded(fit_pictures.default(self._of_part("A plot", part), ax), labels, title)

    def plot_probability(
        self,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
        covariates: Data = None,
        residuals: bool = False,
        part: str | None = None,
        labels: Labels | None = None,
        title: str | None = None,
    ) -> "Axes":
        """The fitted distribution, with its band, against the nonparametric estimate.

        A regression has a line for each level that was tested. With more than eight, or with
        `residuals`, the Cox-Snell residuals are drawn instead.

        Args:
            ax: Where to draw; by default, on a new figure.
            level: That of the band.
            covariates: Further rows at which to draw the fit, such as the stress in use.
            residuals: Draw the Cox-Snell residuals.
            part: Of a `Joint`, the one to draw.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.

        Raises:
            ModelError: If the model is not built in, or the fit was loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> fit.plot_probability().get_ylabel()
            'per cent at or below'
        """
        drawn = life_pictures.probability(
            self._of_part("A plot", part), ax, level, covariates, residuals
        )
        return reworded(drawn, labels, title)

    def plot_survival(
        self,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
        covariates: Data = None,
        part: str | None = None,
        labels: Labels | None = None,
        title: str | None = None,
    ) -> "Axes":
        """The fitted survival curve, with its band, over the nonparametric estimate.

        A regression has a curve for each level that was tested. With more than eight, the fit is
        averaged over the units.

        Args:
            ax: Where to draw; by default, on a new figure.
            level: That of the band.
            covariates: Further rows at which to draw the fit, such as the stress in use.
            part: Of a `Joint`, the one that is meant.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.

        Raises:
            ModelError: If the model is not built in, or the fit was loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> fit.plot_survival().get_ylabel()
            'survival'
        """
        drawn = life_pictures.survival(self._of_part("A plot", part), ax, level, covariates)
        return reworded(drawn, labels, title)

    @public_call
    def plot_profile(
        self,
        label: str,
        level: float = 0.95,
        ax: "Axes | None" = None,
        *,
        labels: Labels | None = None,
        title: str | None = None,
    ) -> "Axes":
        """A label's profile log-likelihood, with its interval and the Wald approximation.

        Args:
            label: The one to profile.
            level: The confidence level.
            ax: Where to draw; by default, on a new figure.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.

        Raises:
            ModelError: If the label is unknown, or the fit was loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> fit.plot_profile("shape").get_xlabel()
            'shape'
        """
        estimate = self._estimate("A plot")
        index = estimate.setup.layout.position(label, "label")
        return reworded(fit_pictures.profile_curve(estimate, index, level, ax), labels, title)

    @public_call
    def plot_region(
        self,
        x: str,
        y: str,
        levels: Sequence[float] = (0.68, 0.95),
        ax: "Axes | None" = None,
        *,
        labels: Labels | None = None,
        title: str | None = None,
    ) -> "Axes":
        """Joint confidence regions of two labels, with the others profiled out.

        Args:
            x: The label on the horizontal axis.
            y: The label on the vertical axis.
            levels: The confidence level of each region.
            ax: Where to draw; by default, on a new figure.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.

        Raises:
            ModelError: If a label is unknown, fixed or tied, or the fit was loaded from a file.
        """
        estimate = self._estimate("A plot")
        indices = [estimate.setup.layout.position(label, "plot_region") for label in (x, y)]
        return reworded(fit_pictures.joint_region(estimate, indices, levels, ax), labels, title)
