"""Studies of false hits and of power. docs/p-values.md and docs/questions.md quote them."""

import argparse
import warnings
from pathlib import Path

import compsket_xp as cs
from bench import markdown
from bench.rates import (
    calibration,
    counts,
    dependent,
    differences,
    grid,
    levels,
    planted,
    questions,
    remedies,
    series,
)

STUDIES = levels.STUDIES | dependent.STUDIES | differences.STUDIES | calibration.STUDIES
STUDIES |= series.STUDIES | planted.STUDIES | questions.STUDIES | counts.STUDIES | remedies.STUDIES
STUDIES |= {"grid": grid.study}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.rates", description=__doc__)
    add = parser.add_argument
    usual = [name for name in STUDIES if name != "grid"]
    add(
        "studies", nargs="*", default=usual, help=f"of {', '.join(STUDIES)} (default: all but grid)"
    )
    add("--shared", type=Path, help="the folder of real data, with data/ and more-data/ in it")
    add("--models", action="store_true", help="add activations of MiniLM, distilgpt2, ResNet-50")
    add("--scans", type=int, default=200, help="in each cell of a table")
    add("--quick", action="store_const", const=1, dest="scans", help="only show that they run")
    add("--only", nargs="+", default=[], help="in grid and dependent: the cells that name these")
    add("--every", type=int, default=1, help="in grid: only every Nth cell")
    add("--jobs", type=int, default=1, help="in grid: the number of processes")
    add("--all", action="store_true", help="in grid: print the cells that hold their level too")
    args = parser.parse_args()
    warnings.simplefilter("ignore", cs.CompsketWarning)
    for name in args.studies:
        markdown.show(STUDIES[name](args))


if __name__ == "__main__":
    main()
