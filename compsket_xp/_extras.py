"""Optional packages, imported when they are used."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'In a checkout of compsket-xp, run: pip install ".[{extra}]"'
        ) from error
