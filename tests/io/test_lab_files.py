"""Files as labs have them: comments, totals, codes, pipelines' names, and the wrong file."""

import gzip
import pickle
import shlex
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest

import compsket_xp as cs

from .. import oracles
from . import test_expression_files, test_readers
from .test_expression_files import BY_SHEET, SAMPLES, SHEET, TABLE, row, tabs

scan, check = test_readers.scan, test_expression_files.check
X, GROUP, NAMES = test_readers.X, test_readers.GROUP, list("abcd")
ROWS = pd.DataFrame(X, columns=NAMES).assign(group=np.repeat(["u", "v"], [40, 30]))
TURNED = "t.tsv", "--features-in-rows", *BY_SHEET


@pytest.fixture
def refused(cli, scan):
    def run(*words):
        status, _, errors = cli("scan", *words)
        assert status == 2, errors
        return errors

    return run


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("mark", ["# ", "## ", "#{}", "%{}"])
def test_a_comment_mark_moves_no_name(scan, mark, delimiter):
    for name, rows in zip("xy", np.split(X, [40]), strict=True):
        header = {"header": delimiter.join(NAMES), "comments": mark.format(delimiter)}
        np.savetxt(f"{name}.txt", rows, delimiter=delimiter, **header)
    scan("x.txt", "y.txt", names=NAMES)


def test_a_name_with_a_space_between_spaces(refused):
    Path("t.txt").write_text(ROWS.to_csv(sep=" ", index=False).replace("a b", "gene a b", 1))
    assert "1 more word(s)" in refused("t.txt", *GROUP)


@pytest.mark.parametrize(
    ("labels", "first"), [(["Total"], False), (["Mean", "SD", "Max"], False), (["factors"], True)]
)
def test_labelled_rows_are_left_out(scan, labels, first):
    dated = ROWS.set_axis(pd.date_range("2000", periods=70).strftime("%Y-%m-%d"))
    extra = pd.DataFrame(5, labels, NAMES)
    pd.concat([extra, dated] if first else [dated, extra]).to_csv("t.csv", index_label="when")
    assert repr(labels[0]) in scan("t.csv", *GROUP, names=NAMES)


def test_a_person_called_max_is_an_observation(scan):
    ROWS.set_axis([*SAMPLES[:-1], "Max"]).to_csv("t.csv")
    scan("t.csv", *GROUP, names=NAMES)


def test_a_total_without_a_label(scan):
    pd.concat([ROWS, ROWS[NAMES].sum().to_frame().T]).to_csv("t.csv", index=False)
    assert "line 72 sums up the others" in scan("t.csv", *GROUP, names=NAMES)
    with pytest.warns(cs.CompsketWarning, match="Row 40 of X1 sums up"):
        cs.nodewise_scan(np.vstack([X[:40], X[:40].sum(axis=0)]), X[40:])


def test_correlations_are_no_rows(xp):
    matrices = (np.corrcoef(x.T) for x in oracles.samples(p=6))
    with pytest.raises(ValueError, match="X1 is a symmetric matrix"):
        cs.nodewise_scan(*xp(*matrices))


@pytest.mark.parametrize("mark", [".", "#NULL!", "not done", "-", 99, -9, 9, -999.9])
def test_the_advice_on_a_missing_mark_works(scan, refused, mark):
    answers = np.random.default_rng(0).integers(1, 6, (72, 4))
    frame = pd.DataFrame(answers, columns=NAMES).assign(group=[*ROWS["group"], "v", "v"])
    frame = frame.astype(object)
    frame.loc[70:, "c"] = mark
    frame.to_csv("t.csv", index=False)
    advice = refused("t.csv", *GROUP).partition(" add ")[2].partition("--drop-missing")
    words = *shlex.split("".join(advice[:2])), "--method", "analytic"
    truth = oracles.scan(answers[:40] * 1.0, answers[40:70] * 1.0).top
    scan("t.csv", *GROUP, *words, names=NAMES, truth=truth)


def test_counts_of_99_are_no_codes(scan):
    rng = np.random.default_rng(0)
    counts = np.column_stack([rng.poisson(3, (70, 2)), rng.poisson(95, (70, 2))])
    counts[0, 0] = 99
    ROWS.assign(**dict(zip(NAMES, counts.T, strict=True))).to_csv("t.csv", index=False)
    truth = oracles.scan(*np.split(counts * 1.0, [40])).top
    scan("t.csv", *GROUP, "--method", "analytic", names=NAMES, truth=truth)


@pytest.mark.parametrize("form", ["{} kg", "{}%", "${}", "{}mmHg"])
def test_numbers_with_units(refused, form):
    ROWS.assign(a=ROWS["a"].abs().map(form.format)).to_csv("t.csv", index=False)
    assert "'a' has numbers with a unit" in refused("t.csv", *GROUP)


@pytest.mark.parametrize(
    "form",
    ["/ncbi/{}.bam", "{}_Aligned.out.bam", "run/{}/hits.bam", "LFQ intensity {}", "{}_S7_L001"],
)
def test_a_sheet_joins_through_what_pipelines_add(check, form):
    Path("t.tsv").write_text(tabs(TABLE.rename(columns=form.format)))
    check(*TURNED)
    SHEET.assign(id=SHEET["id"].map(form.format)).to_csv("sheet.csv", index=False)
    Path("t.tsv").write_text(tabs(TABLE))
    check(*TURNED)


def test_what_the_sheet_does_not_name_cannot_stop_the_run(check, refused):
    spoilt = TABLE.assign(blank=[1, "low", 3, 4, None, 6])
    Path("t.tsv").write_text(tabs(pd.concat([spoilt, spoilt["blank"]], axis=1)))
    assert "'blank'" in check(*TURNED)
    spoilt.T.to_csv("t.csv")
    assert "'blank'" in check("t.csv", *BY_SHEET)
    SHEET.replace("s-0", "blank").to_csv("sheet.csv", index=False)
    assert "the text 'low'" in refused("t.csv", *BY_SHEET)


def test_numeric_ids(check):
    ids = np.random.default_rng(0).permutation(900)[:70] + 10**5
    TABLE.T.assign(eid=ids).to_csv("t.csv", index=False)
    SHEET.assign(eid=ids)[::-1].to_csv("sheet.csv", index=False)
    check("t.csv", *BY_SHEET)


@pytest.mark.parametrize(
    "head", ["#id,group,dose\n#q2:types,a,numeric", "#Id,Group,Dose\n#A,B,C\nid,group,dose"]
)
def test_rows_of_types(check, head):
    Path("t.tsv").write_text(tabs(TABLE))
    body = SHEET[["id", "group", "dose 1"]].to_csv(header=False, index=False)
    Path("sheet.csv").write_text(f"{head}\n{body}")
    check(*TURNED, "--covariates", "dose", Z=np.split(SHEET[["dose 1"]].to_numpy(), [40]))


@pytest.mark.parametrize("levels", [["1", "2", "2b"], ["None", "low", "high"], ["NA", "EU", "AS"]])
def test_covariates_of_any_levels(check, levels):
    Path("t.tsv").write_text(tabs(TABLE))
    SHEET.assign(kind=np.resize(levels, 70)).to_csv("sheet.csv", index=False)
    check(*TURNED, "--covariates", "kind", Z=np.split(np.eye(3)[np.arange(70) % 3, 1:], [40]))


def test_a_fault_in_the_sheet_is_blamed_on_it(check, refused):
    Path("t.tsv").write_text(tabs(TABLE))
    SHEET.assign(age=[*range(20, 89), None]).to_csv("sheet.csv", index=False)
    errors = refused(*TURNED, "--covariates", "age")
    assert "sheet.csv has 1 row(s)" in errors and "line 71" in errors


def test_the_separator_is_the_headers(check):
    exons = ";".join(map(str, range(1000, 1300)))
    head = row("Geneid", ["Chr", "Start", "End", "Strand", "Length", *SAMPLES])
    body = (row(g, ["1", exons, exons, "+", 9, *own]) for g, own in TABLE.iterrows())
    Path("t.txt").write_text("".join(["# Program; Command\n", head, *body]).replace('"', ""))
    check("t.txt", *BY_SHEET)


WRONG = {
    "t.soft.gz": (gzip.compress(b"^DATABASE = GeoMiame\n!Database_name = GEO\n"), "GEO SOFT"),
    "t.cls": (b"4 2 1\n# a b\n0 0 1 1\n", "GSEA class file"),
    "t.rds": (gzip.compress(b"X\n\0\0\0\3"), "R data file"),
    "t.pkl": (pickle.dumps(X), "pickle"),
    "t.h5ad": (b"<!DOCTYPE html><html>", "web page"),
    "t.parquet": (b"PAR1 and no more", "damaged, cut short"),
    "t.xlsx": (b"a,b\n1,2\n", "of another kind"),
    "t.loom": (b"\x89HDF\r\n", "an HDF5 file"),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_file(refused, name):
    Path(name).write_bytes(WRONG[name][0])
    assert WRONG[name][1] in refused(name, *GROUP)


def test_a_wrong_folder(refused):
    Path("outs/raw").mkdir(parents=True)
    assert "no 10x folder or Zarr store. It holds 'raw'" in refused("outs", *GROUP)


@pytest.mark.filterwarnings("ignore")
def test_an_old_h5ad(scan, refused):
    with h5py.File("old.h5ad", "w") as file:
        file["X"] = X
        file["obs"] = np.rec.fromarrays(
            np.array([SAMPLES, ROWS["group"]], "S"), names="index,group"
        )
        file["var"] = np.rec.fromarrays(np.array([NAMES], "S"), names="index")
    advice = refused("old.h5ad", *GROUP).partition("Python: ")[2].strip().rstrip(".")
    exec(advice, {"anndata": anndata})
    scan("new.h5ad", *GROUP, names=NAMES)


@pytest.mark.parametrize("flags", [(), ("--features-in-rows",)])
def test_a_long_table(refused, flags):
    long = ROWS.assign(sample=SAMPLES).melt(["sample", "group"], var_name="gene")
    long[["gene", "sample", "group", "value"]].to_csv("t.csv", index=False)
    assert "pivot(index='sample', columns='gene', values='value')" in refused(
        "t.csv", *GROUP, *flags
    )


def test_a_declared_code_is_not_added_to_a_duplicate(refused):
    ROWS.assign(e=[-99, *X[1:, 0]]).rename(columns={"e": "a"}).to_csv("t.csv", index=False)
    errors = refused("t.csv", *GROUP, "--duplicates", "sum", "--missing", "-99")
    assert "1 row(s) with missing values" in errors
