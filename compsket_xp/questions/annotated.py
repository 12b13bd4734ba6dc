"""Results in an AnnData's ``.uns``, in forms that ``write`` stores and ``read_h5ad`` gives back."""

import json
from collections.abc import Mapping
from typing import Any

from .._notes import Note
from ..data.inputs.tables import is_anndata

FORMAT, VERSION = "compsket-xp result", 1


def _is_ours(entry: Any) -> bool:
    return isinstance(entry, Mapping) and entry.get("format") == FORMAT


def check(data: Any, key: Any) -> None:
    """Refuse a ``key_added`` before the work starts."""
    if key is None:
        return
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"key_added must be a name without a slash; got {key!r}.")
    if not is_anndata(data):
        raise TypeError("key_added stores the result in one AnnData. For others, use to_frame().")
    if getattr(data, "is_view", False) and getattr(data, "isbacked", False):
        raise ValueError(
            "key_added cannot store a result in a view of a file on disk. Pass the view's "
            ".to_memory(), or leave key_added out and use to_frame()."
        )
    if key in data.uns and not _is_ours(data.uns[key]):
        raise ValueError(f".uns[{key!r}] holds something else. Choose another key_added.")


def _storable(frame: Any) -> Any:
    """h5ad has no column of mixed objects, and takes a slash in a name for a folder."""
    import pandas as pd

    text = [name for name, kind in frame.dtypes.items() if kind.kind not in "biuf"]
    as_text = {name: [str(x) for x in frame[name]] for name in text}
    frame = frame.assign(**{k: pd.Series(v, frame.index, object) for k, v in as_text.items()})
    frame = frame.astype(dict.fromkeys(text, "category") if frame.empty else {})
    return frame.rename(columns=lambda name: name.replace("/", "_")).reset_index(drop=True)


def store(result: Any, data: Any, key: str | None) -> None:
    """The settings and warnings are JSON text, which every version of anndata can write."""
    from .. import __version__

    if key is None:
        return
    data.uns[key] = {
        "format": FORMAT,
        "version": VERSION,
        "software": __version__,
        "nodes": _storable(result.to_frame()),
        "edges": _storable(result.edges()),
        "settings": json.dumps(result.settings, default=str),
        "warnings": json.dumps(result.warnings),
    }


def nodes(entry: Mapping[str, Any]) -> Any:
    """The table of nodes of a stored result."""
    if not _is_ours(entry):
        raise TypeError("Pass the result of scan_groups, or the .uns entry of its key_added.")
    if entry["version"] > VERSION:
        raise ValueError(Note("That result is of a newer format. Upgrade compsket-xp."))
    return entry["nodes"]
