"""``compsket-xp network``."""

import inspect
from argparse import Namespace
from typing import Any

from .._api import network
from .._notes import emit
from .._results.network import NetworkResult
from . import session


def of_tables(pair: list[Any], options: dict[str, Any]) -> NetworkResult:
    """With those of a scan's options that it takes."""
    taken = inspect.signature(network.network_test).parameters
    own = {name: value for name, value in options.items() if name in taken}
    own["strata"] = own.get("strata") if "subjects" in own else None
    return network.test(pair[0], pair[1], {"n_permutations": network.RELABELLINGS} | own)


def run(args: Namespace) -> None:
    given = session.library_options(args)
    with session.start(args) as now:
        loaded = now.load()
        result = of_tables(loaded.tables(), given | now.place)
    result.settings["groups"] = list(loaded.labels)
    emit(result.warnings)
    print(result)
