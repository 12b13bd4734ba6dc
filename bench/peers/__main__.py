"""Recall, false nodes and seconds, beside DCoNA, gglasso and DCI.

python -m bench.peers [--data FOLDER] [--draws N] [--patience SECONDS]

The peers are installed into an environment of their own, in bench/results/peers.
"""

import argparse
import json
import subprocess
import tempfile
import time
import venv
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import compsket_xp as cs
from bench import markdown
from bench.fixtures import networks, nulls

HERE = Path(__file__).parent
PEERS = ("dcona", "gglasso", "dci")
PACKAGES = ("dcona==0.3.0", "gglasso==0.3.1", "graphical-model-learning==0.1a8", "networkx<3")
Tool = Callable[[nulls.Pair], tuple[list[int] | None, float]]  # None if it refuses; seconds


def ours(X: nulls.Pair, **options: str) -> tuple[list[int] | None, float]:
    start = time.perf_counter()
    try:
        return cs.nodewise_scan(*X, **options).rejected, time.perf_counter() - start
    except ValueError:
        return None, 0


def theirs(worker: subprocess.Popen, peer: str, X: nulls.Pair) -> tuple[list[int] | None, float]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/samples.npz", X1=X[0], X2=X[1])
        print(json.dumps([peer, path]), file=worker.stdin, flush=True)
        if not (answer := worker.stdout.readline()):
            raise SystemExit(f"{peer} stopped. See bench/results/peers.log.")
        return json.loads(answer)


def cases(folder: Path | None) -> dict[str, networks.Draw]:
    draws = {
        f"chain, {n}, {p}": networks.chain(n, p) for n, p in ((300, 60), (150, 200), (40, 100))
    }
    draws |= {f"Wishart, {n}, {p}": networks.wishart(n, p) for n, p in ((400, 100), (80, 100))}
    for path in sorted(folder.glob("[st][pc]*.csv*")) if folder else ():  # S&P 500 and TCGA
        rows = np.vstack(nulls.real(path, 100))
        name = f"{path.name.partition('_')[0]} shuffled, {len(rows) // 2}, 100"
        draws[name] = lambda rng, rows=rows: (nulls.split(rows, 0.5, rng), set())
    return draws


def cell(tool: Tool, draw: networks.Draw, draws: int, patience: float) -> str:
    """All tools get the same draws, but a slow one only the first few."""
    rng, runs = np.random.default_rng(0), []
    while len(runs) < draws and sum(run[-1] for run in runs) < patience:
        X, rewired = draw(rng)
        nodes, seconds = tool(X)
        if nodes is None:
            return "refused"
        runs.append([*networks.score(set(nodes), rewired), seconds])
    recall, false, seconds = np.mean(runs, axis=0)
    count = f" ({len(runs)})" * (len(runs) < draws)
    return f"{recall:.2f}, {false:.1f}, {float(f'{seconds:.2g}'):g} s{count}".replace("nan", "-")


def table(tools: dict[str, Tool], args: argparse.Namespace) -> Iterator[list[str]]:
    yield ["network, rows a sample, p", *tools]
    for tool in tools.values():  # imports and compiles
        tool(networks.chain(50, 10)(np.random.default_rng(0))[0])
    for name, draw in cases(args.data).items():
        yield [name, *(cell(tool, draw, args.draws, args.patience) for tool in tools.values())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the TCGA and S&P 500 files")
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--patience", type=float, default=30, help="seconds a cell")
    args = parser.parse_args()
    warnings.simplefilter("ignore", cs.CompsketWarning)
    home = HERE.parent / "results" / "peers"
    if not (python := home / "bin" / "python").exists():
        venv.create(home, with_pip=True)
    subprocess.run([python, "-I", "-m", "pip", "install", "--quiet", *PACKAGES], check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        open(f"{home}.log", "w") as log,
        subprocess.Popen([python, "-I", HERE / "worker.py"], stderr=log, **pipes) as worker,
    ):
        tools = {"default": ours}
        markdown.show(table(tools | {peer: partial(theirs, worker, peer) for peer in PEERS}, args))


if __name__ == "__main__":
    main()
