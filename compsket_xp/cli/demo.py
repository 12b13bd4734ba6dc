"""``compsket-xp demo``."""

import time
from argparse import Namespace

from .. import nodewise_scan, simulate
from .._validate import whole

_ROWS, _NODES = 450, 500


def run(args: Namespace) -> None:
    data = simulate.network(
        _ROWS, _ROWS, _NODES, n_edges=4, change=0.8, rng=whole("--rng", args.rng, least=0)
    )
    print(
        f"A simulated network of {_NODES} nodes, seen in two samples of {_ROWS} rows:\n"
        "too few to fit a node's regression in either. Four edges differ between the samples.\n"
    )
    started = time.perf_counter()
    scan = nodewise_scan(data.X1, data.X2)
    seconds = time.perf_counter() - started
    print(scan._text(scan._shown(20, 3)))
    edges = scan.edges()
    pairs = sorted(
        tuple(sorted(pair)) for pair in zip(edges["node"], edges["partner"], strict=True)
    )
    rejected, planted = set(scan.rejected), set(data.rewired)
    print("\nplanted edges:", *(f"{a}-{b}" for a, b in data.edges))
    print("found edges:  ", *(f"{a}-{b}" for a, b in pairs))
    print("planted nodes:", *data.rewired)
    print("found nodes:  ", *scan.rejected)
    print(
        f"\n{len(rejected & planted)} of {len(planted)} planted nodes found, "
        f"{len(rejected - planted)} false, in {seconds:.2f} s."
    )
