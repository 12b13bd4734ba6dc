"""The command line's options. One that is not given is left to the library's default."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from .. import __version__
from .._arguments import EDGE_CORRECTIONS, TESTS
from ..backend.devices import BACKENDS
from ..bench.cases import CASES, USUAL
from ..io.duplicates import WAYS
from ..questions.changes.scan import change_scan
from ..questions.correlations.scan import correlation_scan
from ..questions.modifier import modifier_scan
from ..questions.network.test import network_test
from ..questions.nodewise.scan import nodewise_scan
from ..questions.single.tests import sparse_test
from ..questions.sources.call import sources
from . import flags

_SWITCH = argparse.BooleanOptionalAction
_EXITS = """exit status: 0 done, whatever was found; 2 a mistake in the options or the data;
3 not enough memory, a missing device, package or scheduler, or a step after the scan failed;
130 interrupted"""
_WITHIN = "compare the groups inside each of these, such as types"
_SHOWN = 30  # nodes
_FORMATS = """CSV, TSV (gzipped too), GCT, GEO series matrix, featureCounts, xlsx, Parquet, h5ad,
Zarr, 10x folder or h5, npy, npz, safetensors or pt"""
_EXAMPLES = {
    "": """compsket-xp demo
  compsket-xp scan cells.csv --group cell_type --out result.csv --report report.html""",
    "demo": "compsket-xp demo --rng 1",
    "scan": """compsket-xp scan tumours.csv.gz --group subtype --groups LumA Basal
  compsket-xp scan before.xlsx after.xlsx --method permutation --rng 0 --out result.csv
  compsket-xp scan cells.h5ad --group cell_type --groups Treg rest --log-normalize --top 1000
  compsket-xp scan cells.h5ad --group condition --within cell_type --subjects donor --counts
  compsket-xp scan gut.csv --by age --edges edges.csv
  compsket-xp scan a.npy b.npy --backend torch --device cuda --dtype float32""",
    "test": """compsket-xp test tumours.csv --group subtype --response ESR1
  compsket-xp test before.csv after.csv --response yield --test adaptive --covariates site""",
    "network": "compsket-xp network cells.csv --group cell_type --subjects donor",
    "correlations": "compsket-xp correlations tumours.csv --group subtype --edges edges.csv",
    "sources": "compsket-xp sources before.npy after.npy --paired",
    "changes": """compsket-xp changes sensors.csv --time date
  compsket-xp changes sales.csv --time week --response units --out changes.csv""",
    "bench": """compsket-xp bench
  compsket-xp bench --sizes 4123 --on torch:cuda --markdown --json bench.json
  compsket-xp bench --compare other-machine.json""",
}


def _style(name: str) -> dict[str, Any]:
    epilog = f"examples:\n  {_EXAMPLES[name]}\n\n{_EXITS}"
    return {
        "epilog": epilog,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _input(parser: argparse.ArgumentParser, has_groups: bool = True) -> Any:
    add = parser.add_argument_group("input").add_argument
    if has_groups:
        files = f"one file with --group, or one for each sample:\n{_FORMATS}"
        add("files", nargs="+", type=Path, metavar="FILE", help=files)
        add(
            "--group", "--groupby", metavar="COLUMN", help="the column that tells the samples apart"
        )
        add("--groups", nargs=2, metavar=("A", "B"), help="the two to compare; B may be 'rest'")
    else:
        add("files", nargs=1, type=Path, metavar="FILE", help=_FORMATS)
        parser.set_defaults(group=None, groups=None)
    add(
        "--sample-sheet",
        type=Path,
        metavar="FILE",
        help="the samples' groups, covariates or subjects",
    )
    add("--ignore", nargs="+", default=[], metavar="NAME", help="features or columns to leave out")
    add(
        "--keep",
        nargs="+",
        default=[],
        metavar="NAME",
        help="columns or rows that only look like annotation, totals or codes",
    )
    add("--missing", nargs="+", default=[], metavar="MARK", help="further marks of a missing value")
    add("--drop-missing", action="store_true", help="drop rows with missing values")
    add("--drop-missing-features", action="store_true", help="drop features with missing values")
    add("--gene-symbols", metavar="COLUMN", help="the annotation that names the features")
    add("--duplicates", choices=WAYS, help="what to do with features of the same name")
    add("--features-in-rows", action="store_true", help="the file has one row a feature")
    add("--header", action=_SWITCH, help="whether a first row of numbers names the columns")
    add("--delimiter", metavar="CHAR", help="default: detected")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','; default: detected")
    add("--encoding", metavar="NAME", help="such as cp1250; default: detected")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--layer", metavar="NAME", help="the layer of an AnnData, or one of a file's matrices")
    add("--use-raw", action=_SWITCH, help="read AnnData's .raw (default: if it has one)")
    return add


def _machine(parser: argparse.ArgumentParser, defaults: dict[str, Any]) -> Any:
    add = flags.add_section(parser, "machine", defaults)
    add("--backend", choices=BACKENDS, help="default: numpy, or a library that sees --device")
    add("--device", help="cpu, cuda (the current card), cuda:N or mps")
    if "client" in defaults:
        add(
            "--scheduler",
            metavar="ADDRESS",
            help="a Dask scheduler, for shuffles and for streaming",
        )
    return add


def _table(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="FILE", help="the results as .csv, .tsv, .parquet or .json")
    return add


def _show_and_edges(add: Any, correction: str) -> None:
    add("--show", type=int, default=_SHOWN, metavar="N", help=f"nodes to print (default: {_SHOWN})")
    add("--edges", type=Path, metavar="FILE", help="the pairs that differ, as --out or .graphml")
    add("--edges-correction", choices=EDGE_CORRECTIONS, default=correction, help="for --edges")


def _output(parser: argparse.ArgumentParser) -> Any:
    add = _table(parser)
    add("--partners", type=int, default=5, metavar="K", help="partners to print (default: 5)")
    add("--progress", action=_SWITCH, help="steps and bars (default: bars only on a terminal)")
    return add


def _scan(parser: argparse.ArgumentParser) -> None:
    _input(parser)
    defaults = flags.defaults_of(modifier_scan, nodewise_scan)
    flags.add_section(parser, "features", defaults)
    add = flags.add_section(parser, "method", defaults)
    add("--check", action=_SWITCH, help="the shuffled-label check (default: if cheap and needed)")
    add("--by", metavar="COLUMN", help="in place of --group: a number, or any number of groups")
    add("--within", metavar="COLUMN", help=_WITHIN)
    add("--network-test", action=_SWITCH, help="also test the whole network (default: in memory)")
    _machine(parser, defaults)(
        "--stream", action=_SWITCH, help="read the file in pieces (default: above 512 MiB)"
    )
    add = _output(parser)
    _show_and_edges(add, "bonferroni")
    add("--effect", action="store_true", help="add each node's effect, and the overall test")
    add("--effect-interval", action="store_true", help="add that, with its 95%% interval")
    add("--report", type=Path, metavar="FILE", help="one self-contained .html page")


def _test(parser: argparse.ArgumentParser) -> None:
    add = _input(parser)
    add("--response", nargs="+", required=True, metavar="COLUMN", help="regressed on the others")
    defaults = flags.defaults_of(sparse_test)
    add = flags.add_section(parser, "method", defaults)
    add("--test", choices=(*TESTS, "chow"), help="the kind of difference sought (default: sparse)")
    _machine(parser, defaults)
    add = _output(parser)
    add("--differences", type=Path, metavar="FILE", help="the coefficients that differ, as --out")


def _question(parser: argparse.ArgumentParser, function: Any, **input: bool) -> None:
    """The flags of the options that this function takes."""
    _input(parser, **input)
    taken = flags.defaults_of(function)
    for section in ("features", "method", *["sources"] * ("how" in taken)):
        flags.add_section(parser, section, taken)
    _machine(parser, taken)
    parser.set_defaults(scheduler=None, progress=None, partners=0, show=_SHOWN)


def _network(parser: argparse.ArgumentParser) -> None:
    _question(parser, network_test)


def _correlations(parser: argparse.ArgumentParser) -> None:
    _question(parser, correlation_scan)
    parser.add_argument("--within", metavar="COLUMN", help=_WITHIN)
    add = _table(parser)
    _show_and_edges(add, "bh")
    add("--pairs", type=Path, metavar="FILE", help="all pairs, in a format of --out")


def _sources(parser: argparse.ArgumentParser) -> None:
    _question(parser, sources)
    _table(parser)


def _changes(parser: argparse.ArgumentParser) -> None:
    _question(parser, change_scan, has_groups=False)
    add = parser.add_argument_group("series").add_argument
    add("--time", metavar="COLUMN", help="numbers or dates (default: the rows are in order)")
    add("--response", dest="of", metavar="COLUMN", help="examine only this column's regression")
    _table(parser)


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rng", "--seed", type=int, default=0, metavar="SEED", help="default: 0")


def _bench(parser: argparse.ArgumentParser) -> None:
    add, several = parser.add_argument, partial(parser.add_argument, nargs="+")
    several("--on", metavar="BACKEND[:DEVICE]", help="such as torch:cuda (default: all present)")
    sizes = "features, or scans of a batch (default: up to 4123, while a size takes under a minute)"
    several("--sizes", type=int, metavar="P", help=sizes)
    several("--dtypes", choices=["float64", "float32"], help="default: float32")
    cases = f"of {', '.join(CASES)}, or all (default: {', '.join(USUAL)})"
    several("--cases", choices=[*CASES, "all"], metavar="CASE", help=cases)
    add("--repeats", type=int, default=3, metavar="N", help="timed runs (default: 3)")
    add("--json", "--out", type=Path, metavar="FILE", help="write the figures and the hardware")
    add("--markdown", action="store_true", help="print Markdown, to be posted")
    add("--compare", type=Path, metavar="FILE", help="repeat the run of this --json, and compare")
    add("--plot", type=Path, metavar="FILE", help="write a .png, .svg or .pdf plot")


def build() -> argparse.ArgumentParser:
    about = "Test whether two high-dimensional regressions, or networks, differ."
    parser = argparse.ArgumentParser(prog="compsket-xp", description=about, **_style(""))
    parser.add_argument("--version", action="version", version=f"compsket-xp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, fill, text in (
        ("demo", _demo, "plant changes in a simulated network, and find them"),
        ("scan", _scan, "test every feature for rewiring between two samples"),
        ("test", _test, "test whether one regression differs between two samples"),
        ("network", _network, "test whether two networks differ at all"),
        (
            "correlations",
            _correlations,
            "test every feature for a change in its plain correlations",
        ),
        ("sources", _sources, "find the few features that explain a difference"),
        ("changes", _changes, "find when the links changed, along ordered rows"),
        ("bench", _bench, "time the back ends and devices of this machine"),
    ):
        files = "FILE" if name == "changes" else "FILE [FILE]"
        usage = None if name in ("demo", "bench") else f"%(prog)s {files} [options]"
        fill(commands.add_parser(name, help=text, description=text, usage=usage, **_style(name)))
    return parser
