"""Bellman operators: all that a method sees of a model."""

from jddvi.bellman.operators import Backup, Operator, PolicyOperator, bellman_operator

__all__ = ["Backup", "Operator", "PolicyOperator", "bellman_operator"]
