"""``compsket-xp network``."""

from argparse import Namespace

from ..questions.network.test import network_test
from . import session


def run(args: Namespace) -> None:
    given = session.library_options(args)
    with session.start(args) as now:
        loaded = now.load()
        first, second = loaded.tables()
        result = network_test(first, second, **given | now.place)
    result.settings["groups"] = list(loaded.labels)
    print(result)
