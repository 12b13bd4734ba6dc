"""Reading the file that ``compsket-xp bench --json`` writes."""

import json
import math
from pathlib import Path
from typing import Any

from .write import VERSION

_OF_RUN = {"software": str, "hardware": dict, "rows": list}
_OF_HARDWARE = {"cpu": str, "cores": int | None, "devices": dict, "threads": dict | None}
_OF_ROW = {"case": str, "on": str, "dtype": str, "p": int, "seconds": float | int}


def _has(found: Any, kinds: dict[str, Any]) -> bool:
    return isinstance(found, dict) and all(isinstance(found.get(k), v) for k, v in kinds.items())


def _is_whole(run: Any) -> bool:
    if not (_has(run, _OF_RUN) and _has(run["hardware"], _OF_HARDWARE) and run["rows"]):
        return False
    named = all(isinstance(name, str) for name in run["hardware"]["devices"].values())
    return named and all(_has(r, _OF_ROW) and 0 < r["seconds"] < math.inf for r in run["rows"])


def read(path: Path) -> dict[str, Any]:
    advice = "Name a file that compsket-xp bench --json has written."
    try:
        run = json.loads(path.read_bytes())
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}. {advice}") from None
    except (ValueError, RecursionError):
        raise ValueError(f"{path} is not JSON, or is cut short. {advice}") from None
    if not _has(run, {"format": str, "version": int}) or run["format"] != "compsket-xp bench":
        raise ValueError(f"{path} holds no benchmark. {advice}")
    if run["version"] > VERSION:
        raise ValueError(f"{path} is of a newer version of compsket-xp. Upgrade to read it.")
    if not _is_whole(run):
        raise ValueError(f"{path} lacks some of a benchmark's figures. {advice}")
    return dict(run)
