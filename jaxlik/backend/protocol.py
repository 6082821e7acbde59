"""What a backend does: it evaluates functions of a likelihood, runs solvers, and examines points."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import numpy as np

from jaxlik.core.arrays import Tree
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.setup import Setup
from jaxlik.solvers.protocol import Solver
from jaxlik.solvers.state import State
from jaxlik.verdict.diagnosis import Examiner
from jaxlik.verdict.results import Ends


class Program(Protocol):
    """A function that has been compiled, or is being compiled."""

    created: float
    """When it was first asked for, by `time.perf_counter`."""
    seconds: float
    """How long it took to make."""

    def wait(self) -> object:
        """Return once it is ready."""

    def given(self, *leading: Tree) -> Callable[..., Tree]:
        """The function of the remaining arguments. The first is the likelihood's `constants`."""


class Watch(Protocol):
    """Is shown runs as they go."""

    def stride(self) -> int:
        """How many steps may be taken before it is next shown them."""

    def see(self, runs: np.ndarray, ends: Ends[np.ndarray], state: State) -> None:
        """Take the runs that have just begun or stepped, where they stand, and their states."""

    def continued(self) -> "Watch":
        """Watch the same runs go on in this stage, with a solver that counts its steps anew."""

    def restarted(self, runs: np.ndarray) -> "Watch":
        """Forget what these runs have done in this stage, and watch them alone."""


class Stage(Protocol):
    """One solver, ready to run on one setup."""

    frame: Frame
    """The coordinates of the starts and the ends."""

    def run(self, starts: np.ndarray, watch: Watch | None = None) -> Ends[np.ndarray]:
        """Take each start to its end. With stacked data, start i takes data set i."""


class Plan(NamedTuple):
    """All that a job needs of a backend."""

    stages: list[Stage]
    """One for each solver of a chain."""
    examiner: Examiner
    programs: list[Program]
    """Those that are being compiled ahead of their use."""
    threads_per_core: int = 1
    """How many chunks of the job should run at once on each core."""


class Backend(Protocol):
    """A `batch_size` is the number of runs in the whole study, or 0 for single fits."""

    def compile(
        self,
        function: Callable[..., Tree],
        likelihood: Likelihood,
        *arguments: Tree,
        calls: int = 1,
        solver_code: Hashable = None,
        **settings: Hashable,
    ) -> Program:
        """The program for `function(likelihood, *arguments, **settings)`, for arguments of these shapes.

        Args:
            calls: About how often one run will call it.
            solver_code: The fingerprint of any solver of the user's among the arguments.
        """

    def prepare(self, setup: Setup, solver: Solver, batch_size: int, watched: bool) -> Plan:
        """Make ready to run a solver, with a `Watch` if `watched`, and to examine its ends."""

    def finishing(
        self, setup: Setup, solver: Solver, batch_size: int, handed_over: np.ndarray
    ) -> Stage:
        """The trust region after a 32-bit phase, which has `handed_over` each start's log-likelihood."""

    def examiner(self, setup: Setup, batch_size: int) -> Examiner:
        """What gives the verdict its derivatives, tests and short climbs."""

    def block_width(self, setup: Setup, solver: Solver) -> int:
        """How many runs of a batch advance together. A job is cut into chunks of whole blocks."""
