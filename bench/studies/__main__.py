"""Reproduce the paper's Figures 1 to 4, and print the tables behind docs/studies.md."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

from tqdm import tqdm

import compsket_xp as cs
from bench import markdown

from . import figures, networks, run, tables
from .settings import settings


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the sizes, 3 repetitions")
    parser.add_argument("--resume", action="store_true", help="keep the counts that are in --out")
    parser.add_argument("--out", type=Path, help="default: bench/results/studies, or .../quick")
    args = parser.parse_args()
    folder = args.out or Path("bench/results", "quick" if args.quick else "studies")
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", cs.CompsketWarning)
    results = {
        setting: {
            m: run.measure(setting, m, args.quick, folder, args.resume) for m in setting.methods
        }
        for setting in tqdm(settings(args.quick), desc="settings", disable=None)
    }
    figures.draw(results, folder)
    for table in (tables.transitions, tables.half_power, tables.sizes, tables.times):
        markdown.show(table(results))
    markdown.show(networks.table(args.quick))
    print(f"The figures are in {folder}.")


if __name__ == "__main__":
    main()
