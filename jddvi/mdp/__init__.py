"""The model, its constructors, and the checks on what users say about it."""

from jddvi.mdp.model import MDP

__all__ = ["MDP"]
