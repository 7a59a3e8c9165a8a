"""Solve Markov decision processes by Deflated Dynamics Value Iteration, in JAX."""

import sys as _sys

TYPE_CHECKING = False  # type checkers go by the name, and `typing` is slow to import

# The command has to take care of Ctrl-C before the second that JAX takes to import, and Python runs this file
# first. So until something has imported JAX, the names below wait for their first use.
if TYPE_CHECKING or "jax" in _sys.modules:
    import jddvi.envs as envs
    import jddvi.io as io
    from jddvi.bellman import Backup, Operator, PolicyOperator, bellman_operator
    from jddvi.deflation.arnoldi import Arnoldi
    from jddvi.deflation.low_rank import LowRank
    from jddvi.deflation.qr_iteration import QRIteration
    from jddvi.drivers.average import evaluate_average, solve_average
    from jddvi.drivers.backward_induction import backward_induction
    from jddvi.drivers.deflate import deflate
    from jddvi.drivers.occupancy import occupancy
    from jddvi.drivers.q_values import q_values
    from jddvi.drivers.simulate import Trajectory, simulate
    from jddvi.drivers.solve import evaluate, solve
    from jddvi.drivers.stationary import stationary_distribution
    from jddvi.drivers.sweep import sweep
    from jddvi.drivers.trace import Trace, trace
    from jddvi.drivers.value_bounds import value_bounds
    from jddvi.learning import DDTD, TD, Dyna, Estimate, InverseVisits, Transitions, learn, sample
    from jddvi.learning.base import Learner
    from jddvi.mdp import MDP
    from jddvi.mdp.grid import Grid
    from jddvi.mdp.sharding import shard, shard_rows
    from jddvi.methods import (
        DDVI,
        PID,
        VI,
        AdaptiveDDVI,
        Anchored,
        Anderson,
        AutoPI,
        AutoQR,
        PolicyIteration,
        SafeAVI,
    )
    from jddvi.methods.base import Method
    from jddvi.solvers.progress import Progress
    from jddvi.solvers.solution import AverageSolution, Plan, Solution
    from jddvi.solvers.status import ConvergenceWarning, Status
else:

    def _import_names() -> None:
        """Run this file again, with JAX imported."""
        __import__("jax")
        __spec__.loader.exec_module(_sys.modules[__name__])
        for hook in ("__getattr__", "__dir__"):
            globals().pop(hook, None)

    def __getattr__(name: str) -> object:
        if name == "cli" or name.startswith("_"):  # `from jddvi import cli` asks before it imports
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        _import_names()
        return getattr(_sys.modules[__name__], name)

    def __dir__() -> list[str]:
        _import_names()
        return list(globals())


__version__ = "0.2.0"

__all__ = [
    "DDTD",
    "DDVI",
    "MDP",
    "PID",
    "TD",
    "VI",
    "AdaptiveDDVI",
    "Anchored",
    "Anderson",
    "Arnoldi",
    "AutoPI",
    "AutoQR",
    "AverageSolution",
    "Backup",
    "ConvergenceWarning",
    "Dyna",
    "Estimate",
    "Grid",
    "InverseVisits",
    "Learner",
    "LowRank",
    "Method",
    "Operator",
    "Plan",
    "PolicyIteration",
    "PolicyOperator",
    "Progress",
    "QRIteration",
    "SafeAVI",
    "Solution",
    "Status",
    "Trace",
    "Trajectory",
    "Transitions",
    "backward_induction",
    "bellman_operator",
    "deflate",
    "envs",
    "evaluate",
    "evaluate_average",
    "io",
    "learn",
    "occupancy",
    "q_values",
    "sample",
    "shard",
    "shard_rows",
    "simulate",
    "solve",
    "solve_average",
    "stationary_distribution",
    "sweep",
    "trace",
    "value_bounds",
]
