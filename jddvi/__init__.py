"""Solve Markov decision processes by Deflated Dynamics Value Iteration, in JAX."""

from jddvi import envs, io
from jddvi.bellman import Backup, Operator, PolicyOperator, bellman_operator
from jddvi.deflation.arnoldi import Arnoldi
from jddvi.deflation.low_rank import LowRank
from jddvi.deflation.qr_iteration import QRIteration
from jddvi.drivers.deflate import deflate
from jddvi.drivers.monitor.progress import Progress
from jddvi.drivers.occupancy import occupancy
from jddvi.drivers.q_values import q_values
from jddvi.drivers.solution import ConvergenceWarning, Solution, Status
from jddvi.drivers.solve import evaluate, solve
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

__version__ = "0.1.0"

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
    "PolicyIteration",
    "PolicyOperator",
    "Progress",
    "QRIteration",
    "SafeAVI",
    "Solution",
    "Status",
    "Trace",
    "Transitions",
    "bellman_operator",
    "deflate",
    "envs",
    "evaluate",
    "io",
    "learn",
    "occupancy",
    "q_values",
    "sample",
    "shard",
    "shard_rows",
    "solve",
    "sweep",
    "trace",
    "value_bounds",
]
