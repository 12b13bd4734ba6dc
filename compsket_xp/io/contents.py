"""From a file, packed or not, to text that is within the limits."""

import io
import math
from pathlib import Path
from typing import Any

import charset_normalizer
from pandas.io.common import get_handle
from xopen import xopen

from .._notes import spelt
from . import foreign
from .dataset import ReadOptions, table_must_fit

_PIECE = 2**22  # bytes that are unpacked between two checks of the limits
_LONGEST_LINE = 2**25  # room for a million numbers written with all their digits
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]  # those that spreadsheets save


def _unpacked(path: Path, as_objects: bool) -> bytes:
    """A small packed file can hold more than the memory, so the limits are checked on the way."""
    contents, cells, line = io.BytesIO(), 0, 0
    archive = "zip" if path.suffix.lower() == ".zip" else None
    with (
        path.open("rb") as packed,
        get_handle(packed, "rb", compression=archive, is_text=False) as member,
        xopen(member.handle, "rb", threads=0) as file,
    ):
        while piece := file.read(_PIECE):
            if not contents.tell():
                foreign.refuse(path, piece)
            contents.write(piece)
            last_end = max(map(piece.rfind, b"\r\n"))
            line = line + len(piece) if last_end < 0 else len(piece) - last_end
            if line > _LONGEST_LINE:
                raise ValueError(
                    f"{path.name} has a line of over {_LONGEST_LINE:,} characters, which is the "
                    "limit. If it is a table, save it as Parquet, h5ad, Zarr or npy."
                )
            cells += piece.count(b"\n") + (max(map(piece.count, b"\t;,|")) or piece.count(b" "))
            share_read = packed.tell() / path.stat().st_size
            table_must_fit(path.name, cells / share_read, as_objects, contents.tell() / share_read)
    return contents.getvalue()


def opened(path: Path, options: ReadOptions) -> io.TextIOWrapper:
    encoding = options.encoding
    contents = _unpacked(path, options.as_sheet).removesuffix(b"\x1a")  # DOS's end of file
    if not contents.strip():
        raise ValueError(f"{path.name} is empty.")
    if encoding is None:
        # A table is no prose, so only whether it can be decoded counts, and not how it then looks.
        unjudged: dict[str, Any] = {"steps": 1, "chunk_size": 1, "threshold": math.inf}
        found = charset_normalizer.from_bytes(
            contents, cp_isolation=_ENCODINGS, preemptive_behaviour=False, **unjudged
        ).best()
        if found is None or "\0" in str(found).rstrip("\0"):
            raise ValueError(
                f"{path.name} is not text in a usual encoding. If it is text, give its "
                f"{spelt('encoding=')}, such as cp1250 or utf-16-le. Other readable files are "
                "xlsx, Parquet, h5ad, h5, Zarr, npy, npz, safetensors and pt, each with its ending."
            )
        contents, encoding = found.output(), "utf-8"
    return io.TextIOWrapper(io.BytesIO(contents), encoding)
