"""Record a release's answers, flags and files.

Run it in an empty folder, with that release installed and this project's ``tests`` importable:
``python -m tests.release.record``. Entries that exist are kept, so it only adds new calls.
"""

import json
import re
from pathlib import Path

import compsket_xp as cs

from . import calls

HERE = Path(__file__).parent
STORED = {
    "scan.csv scan.tsv scan.json scan.parquet": "scan t.csv --group group --no-check --out",
    "edges.csv edges.json edges.parquet": "scan t.csv --group group --no-check --edges",
    "test.csv test.json test.parquet": "test t.csv --group group --response c --out",
    "bench.json": "bench --on numpy --sizes 12 --dtypes float64 --cases scan --json",
}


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
    commands = "demo", "scan", "test", "bench"
    _add(HERE / "flags.json", {name: lambda n=name: flags(n) for name in commands})
    for names, line in STORED.items():
        for name in names.split():
            if not (HERE / "stored" / name).exists():
                calls.run_command(f"{line} {HERE / 'stored' / name}")
    if not (HERE / "stored" / "moments.npz").exists():
        cs.Moments().update(calls.TABLE.iloc[:90, :6]).save(HERE / "stored" / "moments.npz")
