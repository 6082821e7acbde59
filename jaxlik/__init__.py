"""Maximum likelihood in JAX: write a log-likelihood once, and see where each solver takes it.

The public interface is the names in `__all__`, here and in `jaxlik.models` and `jaxlik.datasets`.
Importing the package turns on JAX's 64-bit floats.
"""

import jax as _jax

from jaxlik import datasets, models
from jaxlik._version import __version__
from jaxlik.core.likelihoods.integrate import integrate
from jaxlik.core.likelihoods.missing import Latent
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.parameters.constraints import (
    Constraint,
    Interval,
    Ordered,
    Positive,
    Real,
    Simplex,
)
from jaxlik.core.parameters.matrices import Correlation, PositiveDefinite, Stationary
from jaxlik.core.samples.observations import Observations
from jaxlik.core.status import Status
from jaxlik.data.formula import design
from jaxlik.errors import ConvergenceWarning, DataError, ModelError
from jaxlik.fitting.fit import fit
from jaxlik.fitting.fit_table import fit_table
from jaxlik.fitting.least_squares import iterated_least_squares
from jaxlik.fitting.likelihood_ratio import likelihood_ratio_test
from jaxlik.fitting.paths import plot_paths
from jaxlik.fitting.result import Fit
from jaxlik.fitting.solve import solve
from jaxlik.inference.convergence import Convergence
from jaxlik.inference.information import check_e_step
from jaxlik.inference.nonparametric.survival import nonparametric
from jaxlik.io.latex import to_latex
from jaxlik.io.reader import read_observations
from jaxlik.io.saved import load
from jaxlik.models import Joint, Penalized, Tied
from jaxlik.solvers.bhhh import BHHH
from jaxlik.solvers.chain import Chain, hirose_komori
from jaxlik.solvers.continuation import Continuation
from jaxlik.solvers.em.anderson import AndersonEM
from jaxlik.solvers.em.annealed import AnnealedEM
from jaxlik.solvers.em.gradient import EMGradient
from jaxlik.solvers.em.monte_carlo import MonteCarloEM
from jaxlik.solvers.em.newton import EMNewton
from jaxlik.solvers.em.plain import EM
from jaxlik.solvers.em.squarem import Squarem
from jaxlik.solvers.euler import EulerContinuation
from jaxlik.solvers.foreign.external import External
from jaxlik.solvers.foreign.minuit import Minuit
from jaxlik.solvers.foreign.optax_solver import Optax
from jaxlik.solvers.foreign.optimistix_solver import Optimistix
from jaxlik.solvers.foreign.scipy_solver import SciPy
from jaxlik.solvers.lbfgs import LBFGS
from jaxlik.solvers.nelder_mead import NelderMead
from jaxlik.solvers.newton import Newton
from jaxlik.solvers.problem import Problem, problem
from jaxlik.solvers.protocol import Solver
from jaxlik.solvers.reseeding import Reseeding
from jaxlik.solvers.state import State
from jaxlik.solvers.trust_region import TrustRegion
from jaxlik.studies.box import Box
from jaxlik.studies.comparisons.benchmarking import Benchmark, benchmark
from jaxlik.studies.comparisons.comparing import compare
from jaxlik.studies.comparisons.result import Comparison
from jaxlik.studies.landscapes.result import Landscape, landscape
from jaxlik.studies.many import Fits, fit_many
from jaxlik.studies.maps.result import AttractionMap, attraction_map
from jaxlik.studies.maps.slices import Plane
from jaxlik.studies.multistart import MultiStart, multistart
from jaxlik.studies.radius import SafeRadius, safe_radius
from jaxlik.studies.selection import GroupSelection, select_groups
from jaxlik.studies.simulation import SimulationStudy, simulation_study
from jaxlik.studies.sweeps.result import Sweep
from jaxlik.studies.sweeps.sweeping import sweep

_jax.config.update("jax_enable_x64", True)

__all__ = [
    "BHHH",
    "EM",
    "LBFGS",
    "AndersonEM",
    "AnnealedEM",
    "AttractionMap",
    "Benchmark",
    "Box",
    "Chain",
    "Comparison",
    "Constraint",
    "Continuation",
    "Convergence",
    "ConvergenceWarning",
    "Correlation",
    "DataError",
    "EMGradient",
    "EMNewton",
    "EulerContinuation",
    "External",
    "Fit",
    "Fits",
    "GroupSelection",
    "Interval",
    "Joint",
    "Landscape",
    "Latent",
    "Minuit",
    "Model",
    "ModelError",
    "MonteCarloEM",
    "MultiStart",
    "NelderMead",
    "Newton",
    "Observations",
    "Optax",
    "Optimistix",
    "Ordered",
    "Penalized",
    "Plane",
    "Positive",
    "PositiveDefinite",
    "Problem",
    "Real",
    "Reseeding",
    "SafeRadius",
    "SciPy",
    "Simplex",
    "SimulationStudy",
    "Solver",
    "Squarem",
    "State",
    "Stationary",
    "Status",
    "Sweep",
    "Tied",
    "TrustRegion",
    "__version__",
    "attraction_map",
    "benchmark",
    "check_e_step",
    "compare",
    "datasets",
    "design",
    "fit",
    "fit_many",
    "fit_table",
    "hirose_komori",
    "integrate",
    "iterated_least_squares",
    "landscape",
    "likelihood_ratio_test",
    "load",
    "models",
    "multistart",
    "nonparametric",
    "plot_paths",
    "problem",
    "read_observations",
    "safe_radius",
    "select_groups",
    "simulation_study",
    "solve",
    "sweep",
    "to_latex",
]
