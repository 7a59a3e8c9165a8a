"""Warnings that point at the user's own line."""

import os
import sys
import warnings

import jax

_LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), jax.__file__))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn in the name of the first caller outside this library and JAX."""
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
