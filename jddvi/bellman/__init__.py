"""Bellman operators: all that a method sees of a model."""

from jddvi.bellman.builders import bellman_operator
from jddvi.bellman.operators import Backup, Operator, PolicyOperator

__all__ = ["Backup", "Operator", "PolicyOperator", "bellman_operator"]
