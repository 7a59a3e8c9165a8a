"""The ways to store transition probabilities. Each knows its own fast product."""

from jddvi.transitions.base import Factors, Storage
from jddvi.transitions.composed import Composed
from jddvi.transitions.dense import Dense
from jddvi.transitions.diagonals import Diagonals
from jddvi.transitions.function import Function
from jddvi.transitions.pairs import Pairs
from jddvi.transitions.picks import Picks
from jddvi.transitions.ragged import Ragged
from jddvi.transitions.shocks import Shocks
from jddvi.transitions.slots import Slots
from jddvi.transitions.successors import Successors
from jddvi.transitions.windows import Windows

__all__ = [
    "Composed",
    "Dense",
    "Diagonals",
    "Factors",
    "Function",
    "Pairs",
    "Picks",
    "Ragged",
    "Shocks",
    "Slots",
    "Storage",
    "Successors",
    "Windows",
]
