"""Time and peak memory on more rows than memory, and on many columns.

python -m bench.timing.scale rows [--rows N] [--formats npy parquet zarr h5ad]
python -m bench.timing.scale columns [--p P] [--memory-limit SIZE]
python -m bench.timing.scale questions [--p P]
"""

from __future__ import annotations

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import compsket_xp as cs
from bench import markdown
from compsket_xp.backend.devices import Target
from compsket_xp.bench import measure

WIDTH, STEP = 1000, 20_000
# A child's own count of its peak would start from this process's, so it reads the kernel's.
CHILD = """import sys; from compsket_xp.cli.main import main
assert main(sys.argv[1:]) == 0
print(next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))"""


def write(path: Path, n: int) -> list[str]:
    """A float32 file with a group column; returns the options that read it."""
    import anndata
    import h5py
    import pandas as pd
    import pyarrow
    import pyarrow.parquet
    import zarr

    rng, group, names = np.random.default_rng(0), np.arange(n) % 2, [f"g{j}" for j in range(WIDTH)]
    cuts = [slice(i, min(i + STEP, n)) for i in range(0, n, STEP)]
    blocks = ((cut, rng.standard_normal((cut.stop - cut.start, WIDTH), np.float32)) for cut in cuts)
    if path.suffix == ".npy":
        matrix = np.lib.format.open_memmap(path, "w+", np.float32, (n, WIDTH + 1))
        for cut, block in blocks:
            matrix[cut] = np.column_stack([block, group[cut]])
        matrix.flush()
        return ["--group", str(WIDTH)]
    if path.suffix == ".parquet":
        schema = pyarrow.schema([(name, "float32") for name in names] + [("group", "int64")])
        with pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=False) as file:
            for cut, block in blocks:
                file.write_table(pyarrow.table([*block.T.copy(), group[cut]], schema=schema))
    elif path.suffix == ".zarr":
        store = zarr.open_group(path, mode="w")
        store.create_array("group", data=group)
        matrix = store.create_array("X", shape=(n, WIDTH), chunks=(5000, WIDTH), dtype="float32")
        for cut, block in blocks:
            matrix[cut] = block
    else:
        obs = pd.DataFrame({"group": group}, index=np.arange(n).astype(str))
        anndata.AnnData(obs=obs, var=pd.DataFrame(index=names)).write_h5ad(path)
        with h5py.File(path, "a") as file:
            matrix = file.create_dataset("X", (n, WIDTH), "float32")
            for cut, block in blocks:
                matrix[cut] = block
    return ["--group", "group"]


def rows(n: int, formats: list[str]) -> Iterator[list[str]]:
    yield ["format", "rows", "seconds", "peak memory of the process"]
    for ending in formats:
        for count in (n // 10, n):
            folder = Path(tempfile.mkdtemp())
            try:
                path = folder / f"data.{ending}"
                command = [
                    sys.executable,
                    "-c",
                    CHILD,
                    "scan",
                    path,
                    *write(path, count),
                    "--stream",
                ]
                start = time.perf_counter()
                out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
                yield [
                    ending,
                    f"{count:,}",
                    f"{time.perf_counter() - start:.1f}",
                    f"{int(out.split()[-1]) * 1.024e-3:.0f} MB",
                ]
            finally:
                shutil.rmtree(folder)


def columns(p: int, limit: str) -> Iterator[list[str]]:
    data, scans = cs.simulate.network(3 * p // 4, 3 * p // 4, p, rng=0), []
    start = time.perf_counter()
    peak = measure.peak_bytes(
        lambda: scans.append(cs.nodewise_scan(data.X1, data.X2, memory_limit=limit)),
        Target("numpy", "cpu"),
    )
    seconds, found = time.perf_counter() - start, set(scans[0].rejected)
    yield [
        "p",
        "rows",
        "memory_limit",
        "seconds",
        "peak above the input",
        "planted nodes found",
        "false",
    ]
    hits = len(found & set(data.rewired))
    yield [
        f"{p:,}",
        f"2 x {len(data.X1):,}",
        limit,
        f"{seconds:.0f}",
        f"{peak / 1e9:.2f} GB",
        f"{hits} of 6",
        str(len(found) - hits),
    ]


def questions(p: int) -> Iterator[list[str]]:
    """The other calls on t5 data, beside a default scan of the same rows where that is made."""
    rng, host = np.random.default_rng(0), Target("numpy", "cpu")
    X1, X2 = rng.standard_t(5, (2, p, p)) + rng.standard_normal((2, p, 1))
    X2[:, :5] = rng.permutation(X2[:, :5])
    wide, series = rng.standard_t(5, (2, 150, 10 * p)), np.vstack([X1, X2])
    calls = {
        "nodewise_scan": (cs.nodewise_scan, X1, X2),
        "network_test": (cs.network_test, X1, X2),
        "sources, which finds five": (cs.sources, X1, X2),
        "change_scan": (cs.change_scan, series),
        "correlation_scan": (cs.correlation_scan, *wide),
    }
    yield ["call", "rows", "features", "seconds", "peak above the input"]
    for name, (call, *X) in calls.items():
        call(*(x[:100, :10] for x in X))  # imports
        start = time.perf_counter()
        peak = measure.peak_bytes(partial(call, *X), host)
        size = f"{sum(map(len, X)):,}", f"{X[0].shape[1]:,}"
        yield [name, *size, f"{time.perf_counter() - start:.1f}", f"{peak / 1e6:.0f} MB"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["rows", "columns", "questions"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--formats", nargs="+", default=["npy", "parquet", "zarr", "h5ad"])
    parser.add_argument("--p", type=int, default=12_000)
    parser.add_argument("--memory-limit", default="6.5GB")
    args = parser.parse_args()
    studies = {
        "rows": rows(args.rows, args.formats),
        "columns": columns(args.p, args.memory_limit),
        "questions": questions(args.p),
    }
    markdown.show(studies[args.study])


if __name__ == "__main__":
    main()
