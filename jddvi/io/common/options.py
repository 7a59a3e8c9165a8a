"""What a caller asks of the readers."""

from typing import NamedTuple

from jddvi._base.types import Numbers
from jddvi.io.common.endings import Endings


class Options(NamedTuple):
    """The arguments of `load`, and whether an .npz is read in float64 whatever its own dtype."""

    discount: Numbers | None
    endings: Endings
    normalize: bool
    minimize: bool
    encoding: str | None
    decimal: str | None
    sheet: str | None = None
    rewards_sheet: str | None = None
    in_float64: bool = False
