"""Lists of arrays as bytes, for a checkpoint or another process. Nothing in them is ever run."""

import io
import zipfile
from collections.abc import Mapping, Sequence

import numpy as np

from .._base.types import PyTree

Entries = dict[str, list[PyTree]]


def pack(entries: Mapping[str, Sequence[PyTree]]) -> bytes:
    """A zip archive of `KEY/PLACE.npy`."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for key, arrays in entries.items():
            for place, array in enumerate(arrays):
                with archive.open(f"{key}/{place}.npy", "w", force_zip64=True) as file:
                    np.save(file, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(content: bytes) -> Entries:
    entries: Entries = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        for name, array in archive.items():
            key = name.rpartition("/")[0]
            entries.setdefault(key, []).append(array if array.ndim else array.item())
    return entries
