"""Models from other libraries and from files. Importing this module loads none of those libraries."""

from jddvi.io.adapters.gymnasium import from_gymnasium
from jddvi.io.adapters.mdptoolbox import from_mdptoolbox
from jddvi.io.adapters.quantecon import from_quantecon
from jddvi.io.dataframes import from_dataframe, to_dataframe
from jddvi.io.files import load, load_policy, save

__all__ = [
    "from_dataframe",
    "from_gymnasium",
    "from_mdptoolbox",
    "from_quantecon",
    "load",
    "load_policy",
    "save",
    "to_dataframe",
]
