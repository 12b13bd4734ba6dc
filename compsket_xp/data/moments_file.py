"""The stored form of ``Moments``. docs/formats.md describes it."""

import json
import os
import zipfile
from typing import Any

import numpy as np

from .._atomic import replacing
from ..backend import arrays
from .storage.summary import Summary

FORMAT, VERSION = "compsket-xp moments", 1
_ARRAYS = ("origin", "offset", "cross", "low", "high")
Names = list[Any] | None


def write(summary: Summary, names: Names, path: str | os.PathLike[str]) -> None:
    names = names and [n.item() if isinstance(n, np.generic) else n for n in names]
    if not all(isinstance(name, str | int) for name in names or ()):
        raise TypeError("Only text and whole numbers can be saved as column names. Rename them.")
    header = {"format": FORMAT, "version": VERSION, "count": summary.count, "names": names}
    header.update(spacing=summary.spacing, narrow=summary.narrow)
    values = summary.origin, summary.offset, summary.cross, *summary.extent
    parts = dict(zip(_ARRAYS, map(arrays.to_host, values), strict=True))
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.array(json.dumps(header)), allow_pickle=False, **parts)


def _parse(archive: zipfile.ZipFile, header: dict[str, Any]) -> tuple[Summary, Names]:
    origin, offset, cross, low, high = parts = [_member(archive, name) for name in _ARRAYS]
    p, names, count = len(low), header["names"], header["count"]
    if [x.shape for x in parts] != [(p,), (p,), (p, p), (p,), (p,)] or len(names or low) != p:
        raise ValueError("its shapes disagree")
    numbers = all(x.dtype in (np.float32, np.float64) and np.isfinite(x).all() for x in parts)
    if not numbers or not isinstance(count, int) or count < 1 or np.any(cross.diagonal() < 0):
        raise ValueError("it holds impossible values")
    spacing, narrow = float(header["spacing"]), bool(header["narrow"])
    sums = origin, offset, cross.diagonal().copy(), cross
    return Summary(count, np.stack([low, high]).astype(float), spacing, narrow, *sums), names


def _member(archive: zipfile.ZipFile, name: str) -> arrays.Host:
    with archive.open(f"{name}.npy") as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> tuple[Summary, Names]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum does not match")
                header = json.loads(str(_member(archive, "header")))
                if header["format"] != FORMAT:
                    raise ValueError("it is of another format")
                if header["version"] == VERSION:
                    return _parse(archive, header)
        except MemoryError:
            raise
        except Exception as error:  # damage can surface as almost any error of zipfile or NumPy
            raise ValueError(
                f"{path} is damaged, or is not a Moments file ({error}). Save it again."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads {VERSION}. "
        "Upgrade compsket-xp."
    )
