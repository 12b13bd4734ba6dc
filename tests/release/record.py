"""Record a release's answers, flags and files.

Run it in an empty folder, with that release installed and this project's ``tests`` importable:
``python -m tests.release.record COMMIT``. Answers that exist are kept, so it only adds new calls.
The flags and the files of each release are kept apart.
"""

import json
import re
import sys
from pathlib import Path

import compsket_xp as cs

from . import calls, checkpoints

HERE = Path(__file__).parent
RELEASES = {"af51d39": HERE / "stored"}
RELEASES |= {release: HERE / "stored" / release for release in ("28d2db2", "5920ba3", "6124bab")}
STORED = {
    "scan.csv scan.tsv scan.json scan.parquet": "scan t.csv --group group --no-check --out",
    "edges.csv edges.json edges.parquet": "scan t.csv --group group --no-check --edges",
    "test.csv test.json test.parquet": "test t.csv --group group --response c --out",
    "bench.json": "bench --on numpy --sizes 12 --dtypes float64 --cases scan --json",
}
STORED_BY_6124BAB = {
    "edges.graphml": "scan t.csv --group group --no-check --edges",
    "robust.json": "scan t.csv --group group --method robust --out",
    "within.csv": "scan s.csv --group group --within site --out",
    "modifier-edges.csv": "scan t.csv --by group --edges",
    "correlations.json": "correlations t.csv --group group --out",
    "sources.json": "sources t.csv --group group --rng 0 --out",
    "changes.json": "changes t.csv --ignore group --out",
}


def stored_by(release):
    """Each file's name, and the command that writes it."""
    files = [(name, line) for names, line in STORED.items() for name in names.split()]
    if release == "6124bab":
        files += STORED_BY_6124BAB.items()
    if release != "af51d39":
        files.append(("effect.csv", "scan t.csv --group group --no-check --effect --out"))
    return files


def flags(command):
    """Each flag in the command's help, with its choices if it lists any."""
    found = re.findall(r"(--[a-z-]+)(?: \{(.*?)\})?", calls.run_command(f"{command} --help"))
    names = {name: set() for name, _ in found}
    for name, choices in found:
        names[name].update(filter(None, choices.split(",")))
    return {name: sorted(choices) for name, choices in names.items()}


def _add(path, entries):
    known = json.loads(path.read_text()) if path.exists() else {}
    known |= {name: make() for name, make in entries.items() if name not in known}
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in known.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    _add(HERE / "answers.json", {name: lambda n=name: calls.answer(n) for name in calls.CALLS})
    release = sys.argv[1]
    commands = "demo scan test network correlations sources changes bench".split()
    _add(HERE / "flags.json", {f"{name} {release}": lambda n=name: flags(n) for name in commands})
    RELEASES[release].mkdir()
    for name, line in stored_by(release):
        calls.run_command(f"{line} {RELEASES[release] / name}")
    cs.Moments().update(calls.TABLE.iloc[:90, :6]).save(RELEASES[release] / "moments.npz")
    calls.annotated().write_h5ad(RELEASES[release] / "results.h5ad")
    for name in checkpoints.RUNS:
        checkpoints.record(name, RELEASES[release] / "checkpoints" / name)
