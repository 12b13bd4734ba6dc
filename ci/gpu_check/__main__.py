"""Check and time compsket-xp on this machine's GPU, with each back end in a process of its own.

First all public calls are made on every back end at once, and set beside NumPy's in float64. Then
the CPU and each back end in turn are timed. Each step's result is written as soon as it is known.
"""

import argparse
import faulthandler
import json
import os
import subprocess
import sys
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import compsket_xp as cs
from compsket_xp.backend.devices import DeviceMissing, Target

from . import calls, report, timings

LIBRARIES = "torch", "cupy", "jax"
CHECKING_SHARE = 0.4  # of the time. The rest is for the timings
# Processes that share a back end's calls, which mostly compile. Each needs about two cores.
SHARDS = {"torch": 1, "cupy": 3, "jax": 6}
QUICK_COMPILING = "--xla_gpu_enable_triton_gemm=false"  # or XLA tunes each product for seconds
GRACE = 5  # seconds, for a process that has run out of time to say where it was


def record(out: Path, **row: Any) -> None:
    with open(out / report.RAW, "ab", buffering=0) as file:
        file.write(json.dumps(row).encode() + b"\n")


def work(args: argparse.Namespace, on: str, part: str, shard: list[int], seconds: float) -> None:
    faulthandler.dump_traceback_later(seconds, exit=True)
    warnings.simplefilter("ignore", cs.CompsketWarning)
    target = Target.open(*("numpy:cpu" if on == report.REFERENCE else on).split(":", 1))
    is_reference = on == report.REFERENCE
    if part == "calls":
        steps = calls.steps(target, is_reference, args.dry_run)[shard[0] :: shard[1]]
    else:
        steps = timings.steps(target, is_reference, args.dry_run)
    for name, step in steps:
        try:
            found = step()
        except Exception:
            found = {"failure": traceback.format_exc()}
        record(args.out, on=on, step=name, **found)


def run(
    args: argparse.Namespace, on: str, part: str, seconds: float, shard: tuple[int, int] = (0, 1)
) -> None:
    task = json.dumps({"on": on, "part": part, "shard": shard, "seconds": max(seconds - GRACE, 1)})
    command = [sys.executable, "-m", __package__, *sys.argv[1:], "--task", task]
    try:
        with open(args.out / "log.txt", "a") as log:
            subprocess.run(command, stdout=log, stderr=log, timeout=max(seconds, 1), check=True)
    except subprocess.SubprocessError:
        failure = f"It crashed, or took over {seconds:.0f} seconds. See log.txt."
        record(args.out, on=on, step=f"the rest of the {part}", failure=failure)
    report.write(args.out)


def absence(on: str) -> str:
    """Why that device cannot be used, or nothing. This process must not take the card itself."""
    command = [sys.executable, "-m", __package__, "--probe", on]
    done = subprocess.run(command, capture_output=True, text=True)
    return (done.stderr.strip() or "It crashed.").splitlines()[-1] if done.returncode else ""


def devices(args: argparse.Namespace) -> list[str]:
    libraries = ("torch", "jax") if args.dry_run else LIBRARIES
    kind = "cpu" if args.dry_run else "cuda"
    wanted = args.on or [f"{name}:{kind}" for name in libraries if find_spec(name)]
    with ThreadPoolExecutor() as pool:
        reasons = dict(zip(wanted, pool.map(absence, wanted), strict=True))
    for on, reason in reasons.items():
        print(f"{on} is left out. {reason}" if reason else f"{on} is there.", file=sys.stderr)
    found = [on for on, reason in reasons.items() if not reason]
    if not found or (args.on and found != wanted):
        print("A device is missing. --dry-run tries the check on the CPU.", file=sys.stderr)
        sys.exit(3)
    return found


def main(args: argparse.Namespace) -> None:
    start, total = time.monotonic(), 60 * args.minutes - 2 * GRACE
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # JAX would leave the others no memory
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
    found = devices(args)
    args.out.mkdir(parents=True, exist_ok=True)
    for name in (report.RAW, "log.txt"):
        (args.out / name).write_text("")

    def left(share: float = 1) -> float:
        return start + share * total - time.monotonic()

    most = max((os.cpu_count() or 1) // 2, 1)
    shards = {on: min(SHARDS.get(on.partition(":")[0], 1), most) for on in found}
    with ThreadPoolExecutor(sum(shards.values()) + 1) as pool:
        jobs = [pool.submit(run, args, report.REFERENCE, "calls", left(CHECKING_SHARE))]
        for on, count in shards.items():
            for shard in range(count):
                jobs.append(
                    pool.submit(run, args, on, "calls", left(CHECKING_SHARE), (shard, count))
                )
    for job in jobs:
        job.result()
    for done, on in enumerate(timed := [report.REFERENCE, *found]):
        run(args, on, "timings", left() / (len(timed) - done))
    text, has_failed = report.write(args.out)
    print(text, f"Please send us the folder {args.out}.", sep="\n")
    sys.exit(int(has_failed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="ci/gpu", description=__doc__)
    add = parser.add_argument
    add("on", nargs="*", metavar="BACKEND:DEVICE", help="default: all that see a card")
    add("--out", type=Path, default=Path("bench/results/gpu"), help="the folder for the results")
    add("--minutes", type=float, default=8, help="what has not run by then is given up")
    add("--dry-run", action="store_true", help="at small sizes, and by default on the CPU")
    add("--task", type=json.loads, help=argparse.SUPPRESS)
    add("--probe", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.probe:
        try:
            Target.open(*given.probe.split(":", 1)).token()
        except (DeviceMissing, ImportError, ValueError) as error:
            sys.exit(str(error))
    elif given.task:
        work(given, **given.task)
    else:
        main(given)
