"""The command's model, which is in float64 whatever its file holds."""

import os
import tempfile
import warnings
from typing import Any

import numpy as np

from jddvi import MDP
from jddvi.cli import interrupts
from jddvi.io import load


def load_in_float64(path: str, discount: float | None, **options: Any) -> MDP:
    """`io.load`, with no number rounded to the dtype of an .npz."""
    placeholder = None if discount is None else 0.0  # float32 may round the real one to 1
    mdp = load(path, placeholder, **options)
    if mdp.dtype != np.float64:
        # A cast of the model would keep rows that sum to 1 only in float32, and options rounded to float32.
        del mdp
        with interrupts.postponed(), tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the first reading gave them
            _widen(path, copy := os.path.join(folder, "model.npz"))
            mdp = load(copy, placeholder, **options)
    return mdp if discount is None else mdp.replace(discount=discount)


def _widen(source: str, target: str) -> None:
    with np.load(source) as saved:
        arrays = dict(saved)
    np.savez(target, **{name: x.astype(float) if x.dtype.kind == "f" else x for name, x in arrays.items()})
