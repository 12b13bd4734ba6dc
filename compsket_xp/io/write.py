"""Result tables as CSV, Parquet or JSON. docs/formats.md describes them."""

import contextlib
import json
import math
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .. import __version__
from .._atomic import replacing
from .._extras import require

VERSION = 1
TABLES = (".csv", ".tsv", ".parquet", ".json")
EDGES = (*TABLES, ".graphml")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def check(
    outputs: Mapping[str, tuple[Path | None, Sequence[str]]], inputs: Sequence[Path] = ()
) -> None:
    """Find a bad output path before the work starts. Each option has a path and its endings."""
    taken: dict[Path, str] = {}
    for option, (path, endings) in outputs.items():
        if path is None:
            continue
        target = path.resolve()
        for source in (source for source in inputs if source.exists()):
            if (target.exists() and target.samefile(source)) or source.resolve() in target.parents:
                raise ValueError(
                    f"{option} {path} would write over the input. Choose another path."
                )
        if taken.setdefault(target, option) != option:
            raise ValueError(
                f"{option} and {taken[target]} name the same file. Choose another path."
            )
        if target.exists() and not target.is_file():
            raise ValueError(f"{option} {path} is a folder or a device. Name a file.")
        if path.suffix.lower() not in endings:
            raise ValueError(f"{option} {path} must end in {' or '.join(endings)}.")
        if not target.parent.is_dir():
            raise ValueError(
                f"{option} {path}: the folder {path.parent} does not exist. Create it first."
            )
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
            if target.exists():
                target.open("ab").close()
        except OSError as error:
            raise ValueError(f"{option} {path} cannot be written: {error.strerror}.") from None
        if path.suffix.lower() == ".parquet":
            require("pyarrow.parquet", "files")
        if path.suffix.lower() == ".graphml":
            require("networkx", "plot")


def _as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    cell = "; ".join(map(str, cell)) if isinstance(cell, list) else cell
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell


def _plain(cell: Any) -> Any:
    if isinstance(cell, pd.Timestamp):
        return cell.isoformat()
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def about(kind: str, **fields: Any) -> dict[str, Any]:
    return {"format": f"compsket-xp {kind}", "version": VERSION, "software": __version__, **fields}


def document(content: dict[str, Any]) -> Callable[[Path], Any]:
    return lambda path: path.write_text(
        json.dumps(content, indent=1, allow_nan=False) + "\n", "utf-8"
    )


def _graphml(graph: Any, heading: dict[str, Any]) -> Callable[[Path], Any]:
    """Control characters, which XML cannot hold, are written as Python escapes them."""
    graph.graph.update({key: heading[key] for key in ("format", "version", "software")})
    text = "\n".join(require("networkx", "plot").generate_graphml(graph))
    text = _NOT_XML.sub(lambda found: repr(found[0])[1:-1], text)
    return lambda path: path.write_text(
        f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n', "utf-8"
    )


def table(frame: Any, ending: str, heading: dict[str, Any]) -> Callable[[Path], Any]:
    """What writes this frame to a path, in the format of the ending. GraphML takes a graph."""
    ending = ending.lower()
    if ending == ".graphml":
        return _graphml(frame, heading)
    if ending == ".json":
        rows = [{k: _plain(v) for k, v in row.items()} for row in frame.to_dict("records")]
        return document(heading | {"rows": rows})
    if ending == ".parquet":
        arrow = require("pyarrow", "files").Table.from_pandas(frame, preserve_index=False)
        arrow = arrow.replace_schema_metadata({"compsket-xp": json.dumps(heading)})
        return lambda path: require("pyarrow.parquet", "files").write_table(arrow, path)
    names = [name for name, kind in frame.dtypes.items() if kind.kind in "OUT"]
    safe = frame.assign(**{name: frame[name].map(_as_text) for name in names})
    safe = safe.rename(columns=_as_text)
    return lambda path: safe.to_csv(path, sep="\t" if ending == ".tsv" else ",", index=False)


def all_or_none(writers: Mapping[Path, Callable[[Path], Any]]) -> None:
    """No file takes its place until every one has been written."""
    with contextlib.ExitStack() as stack:
        for path, writer in writers.items():
            try:
                writer(stack.enter_context(replacing(path)))
            except OSError as error:
                raise OSError(
                    f"{path} could not be written: {error.strerror or error}. No file was changed."
                ) from error
