"""Complementary sketching (Gao and Wang): do two high-dimensional regressions differ, and where?"""

import importlib
from typing import Any

from . import core
from ._api.changes import change_scan
from ._api.check import ShuffleCheck, shuffle_check
from ._api.chow import chow_test
from ._api.correlations import correlation_scan
from ._api.groups import scan_groups
from ._api.models import compare_models
from ._api.modifier import modifier_scan
from ._api.network import network_test
from ._api.scan import nodewise_scan
from ._api.single import adaptive_test, dense_test, sparse_test
from ._api.sketch import sketch
from ._api.sources import sources
from ._api.watch import watch
from ._input.moments import Moments
from ._notes import CompsketWarning
from ._results.changes import ChangeResult
from ._results.correlations import CorrelationResult
from ._results.groups import GroupScans
from ._results.models import ModelComparison
from ._results.modifier import ModifierResult
from ._results.network import NetworkResult
from ._results.scan import ScanResult
from ._results.single import TestResult
from ._results.sketch import Sketch
from ._results.sources import SourcesResult
from .io.public import read

__version__ = "0.3.0"
__all__ = [
    "ChangeResult",
    "CompsketWarning",
    "CorrelationResult",
    "GroupScans",
    "ModelComparison",
    "ModifierResult",
    "Moments",
    "NetworkResult",
    "ScanResult",
    "ShuffleCheck",
    "Sketch",
    "SourcesResult",
    "TestResult",
    "adaptive_test",
    "change_scan",
    "chow_test",
    "compare_models",
    "core",
    "correlation_scan",
    "dense_test",
    "modifier_scan",
    "network_test",
    "nodewise_scan",
    "read",
    "scan_groups",
    "shuffle_check",
    "sketch",
    "sources",
    "sparse_test",
    "watch",
]


def __getattr__(name: str) -> Any:
    if name in ("planning", "plots", "simulate"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
