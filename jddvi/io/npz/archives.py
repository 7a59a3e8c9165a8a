"""Reading the arrays of an .npz archive, with a message for each way in which one can be damaged."""

import zipfile
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from jddvi.io.common import limits
from jddvi.io.common.messages import warn
from jddvi.io.sheets.formats import READ_ERRORS, refuse_archive

# The kinds of dtype that each array may have, and then its numbers of axes.
Schema = Mapping[str, tuple[str, *tuple[int, ...]]]


def damaged(cause: object) -> ValueError:
    return ValueError(f"the .npz file is cut off or damaged: {cause}.")


def read_arrays(file: BinaryIO, formats: Mapping[int, Schema]) -> dict[str, np.ndarray]:
    """The arrays of whichever format the archive says that it has."""
    try:
        archive = zipfile.ZipFile(file)
    except READ_ERRORS as error:
        raise damaged(error) from None
    with archive:
        names = archive.namelist()
        refuse_archive(names)
        if "format_version.npy" not in names:
            raise ValueError(
                f"this archive is damaged, or was not written by jddvi.io.save: it holds {names[:10]} and no "
                "format_version. For arrays of your own, use np.load and MDP.from_dense or MDP.from_sparse."
            )
        if sum(member.file_size for member in archive.infolist()) > limits.MAX_NPZ_BYTES:
            raise ValueError(
                f"its arrays are larger than the limit for .npz, {limits.MAX_NPZ_BYTES:,} bytes."
            )
        if (version := int(_read_array(archive, "format_version", "iu", 0))) not in formats:
            raise ValueError(
                f"the file has format {version}, but this jddvi reads 1 to {max(formats)}. Upgrade jddvi."
            )
        arrays = {name: _read_array(archive, name, *kind) for name, kind in formats[version].items()}
    if others := [name for name in names if name.removesuffix(".npy") not in arrays]:
        warn(f"format {version} has no place for {', '.join(map(repr, others[:10]))}, which is ignored.")
    return arrays


def _read_array(archive: zipfile.ZipFile, name: str, kinds: str, *nums_axes: int) -> np.ndarray:
    if f"{name}.npy" not in archive.namelist():
        raise damaged(f"it has no array {name!r}")
    try:
        # The checksum is tested only at the end of a member, so go there before trusting its header.
        with archive.open(f"{name}.npy") as member:
            while member.read(2**24):
                pass
        with archive.open(f"{name}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
    except READ_ERRORS as error:
        raise damaged(f"array {name!r} cannot be read ({error})") from None
    if array.dtype.kind not in kinds or array.ndim not in nums_axes:
        raise damaged(f"array {name!r} has dtype {array.dtype} and shape {array.shape}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def check_lengths(arrays: Mapping[str, np.ndarray], *names: str) -> None:
    if len({len(arrays[name]) for name in names}) > 1:
        raise damaged(f"{', '.join(map(repr, names[:-1]))} and {names[-1]!r} differ in length")


def check_indices(arrays: Mapping[str, np.ndarray], **ends: int) -> None:
    for name, end in ends.items():
        for index in arrays[name][(arrays[name] < 0) | (arrays[name] >= end)][:1]:
            raise damaged(f"{name!r} holds {index}, outside 0 to {end - 1}")
