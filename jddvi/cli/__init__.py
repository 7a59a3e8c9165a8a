"""The `jddvi` command."""

from jddvi.cli.entry import main

__all__ = ["main"]
