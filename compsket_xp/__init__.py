"""Complementary sketching (Gao and Wang): do two high-dimensional regressions differ, and where?"""

import importlib
from typing import Any

from . import core
from ._notes import CompsketWarning
from .data.moments import Moments
from .io.public import read
from .questions.changes.result import ChangeResult
from .questions.changes.scan import change_scan
from .questions.chow import chow_test
from .questions.correlations.result import CorrelationResult
from .questions.correlations.scan import correlation_scan
from .questions.groups.result import GroupScans
from .questions.groups.scans import scan_groups
from .questions.layers.compare import compare_models
from .questions.layers.result import ModelComparison
from .questions.modifier import ModifierResult, modifier_scan
from .questions.network.result import NetworkResult
from .questions.network.test import network_test
from .questions.nodewise.result import ScanResult
from .questions.nodewise.scan import nodewise_scan
from .questions.shuffle_check import ShuffleCheck, shuffle_check
from .questions.single.result import TestResult
from .questions.single.tests import adaptive_test, dense_test, sparse_test
from .questions.sketch import Sketch, sketch
from .questions.sources.call import sources
from .questions.sources.result import SourcesResult
from .questions.watch import watch

__version__ = "0.4.0"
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
