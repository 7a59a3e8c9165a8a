"""The libraries of the extra `tables`, which are imported only when a file needs them."""

import importlib
from types import ModuleType

_PACKAGES = {"python_calamine": "python-calamine", "pyarrow": "pyarrow", "pyarrow.parquet": "pyarrow"}


def import_extra(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {_PACKAGES[module]}, which is part of the extra 'tables'. Install it with: "
            f"pip install 'jddvi[tables]' ({error})",
            name=module,
        ) from None
