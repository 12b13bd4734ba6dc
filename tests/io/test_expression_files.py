"""Files with one row a gene, and sample sheets."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from compsket_xp.io import sample_sheet

from .. import oracles
from . import test_readers

scan = test_readers.scan
X = np.random.default_rng(0).poisson(np.exp(7 + np.vstack(oracles.samples(p=6)) / 9))
GENES, SAMPLES = ["TP53", "IDS", "NO", "X", "MYC", "EGFR"], [f"s-{i}" for i in range(70)]
GROUP, IDS = np.repeat(["a", "b"], [40, 30]), [f"ENSG{i}" for i in range(6)]
TABLE = pd.DataFrame(X.T, pd.Index(GENES, name="gene"), SAMPLES)
SHEET = pd.DataFrame({"group": GROUP, "id": SAMPLES, "dose 1": np.arange(70) % 7 / 2})
BY_SHEET = "--sample-sheet", "sheet.csv", "--group", "group"


@pytest.fixture
def check(scan):
    SHEET.sample(frac=1, random_state=0).to_csv("sheet.csv", index=False)

    def run(*words, names=GENES, rows=X, split=40, Z=None):
        truth = oracles.scan(*np.split(rows * 1.0, [split]), Z=Z).top
        return scan(*words, "--method", "analytic", names=names, truth=truth)

    return run


def tabs(table):
    return table.to_csv(sep="\t", lineterminator="\n")


def annotated(table=TABLE, **columns):
    return pd.concat([pd.DataFrame(columns, table.index), table], axis=1)


def row(name, cells):
    return "\t".join([name, *(f'"{cell}"' for cell in cells)]) + "\n"


@pytest.mark.parametrize(
    "columns",
    [
        {"Entrez_Gene_Id": [7157, 3423, 1200, 950, 4609, 1956]},
        {"Description": "made up", "Length": [900, 1400, 1200, 950, 1609, 1056]},
        {"locus": np.arange(6) * 7919 + 10**6},
        {"Mol. weight": np.arange(6) * 7.5 + 0.1},
        dict.fromkeys(
            ["txStart", "txEnd", "cdsStart", "cdsEnd", "bin"], np.arange(6) * 7919 + 10**6
        ),
    ],
)
def test_annotation_is_no_sample(check, columns):
    for name, part in (("a.tsv", TABLE.iloc[:, :40]), ("b.tsv", TABLE.iloc[:, 40:])):
        Path(name).write_text(tabs(annotated(part, **columns)))
    assert f"{[*columns][-1]!r} is annotation" in check("a.tsv", "b.tsv", "--features-in-rows")


def test_a_column_in_doubt_is_named(check):
    TABLE.iloc[:, :40].rename(columns={"s-3": "Pool"}).to_csv("a.csv")
    TABLE.iloc[:, 40:].to_csv("b.csv")
    files = "a.csv", "b.csv", "--features-in-rows"
    assert "'Pool' is named unlike the others" in check(*files)
    assert "Pool" not in check(*files, "--keep", "Pool")


def test_ignore_and_keep_either_way_round(check):
    TABLE.iloc[:, :40].rename(columns={"s-0": "Total"}).to_csv("a.csv")
    TABLE.iloc[:, 40:].to_csv("b.csv")
    files = "a.csv", "b.csv", "--features-in-rows"
    check(*files, rows=X[1:], split=39)
    check(
        *files,
        "--keep",
        "total",
        "--ignore",
        "MYC",
        "s-69",
        names=[*GENES[:4], "EGFR"],
        rows=np.delete(X[:69], 4, 1),
    )
    TABLE.T.assign(group=GROUP).to_csv("t.csv")
    check("t.csv", "--group", "group")


def test_gct(check, cli):
    Path("t.gct").write_text("#1.2\n6\t70\n" + tabs(annotated(Description=range(6))))
    assert "read as GCT" in check("t.gct", *BY_SHEET)
    head, _, body = tabs(
        annotated(TABLE.set_axis(IDS), symbol=GENES, score=0.5).rename_axis("id")
    ).partition("\n")
    described = row("age", ["na", "na", *range(70)]) + row("group", ["na", "na", *GROUP])
    text = f"#1.3\n6\t70\t2\t2\n{head}\n{described}{body}"
    Path("t.gct").write_text(text)
    check("t.gct", "--group", "group", "--gene-symbols", "symbol")
    Path("t.gct").write_text(text[: text.index("ENSG5")])
    assert "cut short" in cli("scan", "t.gct", "--group", "group")[2]


def test_feature_counts(check):
    table = TABLE.rename(columns="bam/{}.bam".format).rename_axis("Geneid")
    table = annotated(table, Chr=1, Start=[*range(5), "9;70"], End=1000, Strand="+", Length=1200)
    Path("t.txt").write_text(
        '# Program:featureCounts v2; Command:"featureCounts" "-a"\n' + tabs(table)
    )
    check("t.txt", *BY_SHEET)


def test_geo_series_matrix(check):
    about = '!Series_summary\t"One, two; 3."\n' * 300 + "\n" + row("!Sample_title", SAMPLES)
    about += row("!Sample_characteristics_ch1", [f"diet: {g}" for g in GROUP])
    about += row("!Sample_characteristics_ch1", [f"dose: {x}" for x in SHEET["dose 1"]])
    table = tabs(TABLE.set_axis([f"GSM{i}" for i in range(70)], axis=1).rename_axis("ID_REF"))
    text = f"{about}!series_matrix_table_begin\n{table}!series_matrix_table_end\n"
    Path("t.txt.gz").write_bytes(gzip.compress(text.encode()))
    Z = np.split(SHEET[["dose 1"]].to_numpy(), [40])
    check("t.txt.gz", "--group", "diet", "--covariates", "dose", Z=Z)
    check("t.txt.gz", "--group", "!Sample_characteristics_ch1")
    check("t.txt.gz", *BY_SHEET)


@pytest.mark.parametrize("version", [2, 3])
def test_10x(check, cli, version):
    Path("run").mkdir()
    extra, packed = version == 3, ".gz" * (version == 3)
    matrix = sparse.csc_array(np.vstack([X.T, *[np.arange(70)] * extra]))
    var = [
        IDS + ["AB"] * extra,
        [*GENES[:5], "MYC"] + ["CD3"] * extra,
        ["Gene Expression"] * 6 + ["Antibody Capture"],
    ][:version]
    with (gzip.open if packed else open)(f"run/matrix.mtx{packed}", "wb") as file:
        io.mmwrite(file, matrix)
    assert "lacks features.tsv and barcodes.tsv" in cli("scan", "run", *BY_SHEET)[2]
    for name, columns in (("features" if extra else "genes", var), ("barcodes", [SAMPLES])):
        pd.DataFrame(columns).T.to_csv(
            f"run/{name}.tsv{packed}", sep="\t", header=False, index=False
        )
    with h5py.File("run.h5", "w") as file:
        group = file.create_group("matrix" if extra else "hg19")
        keys = (
            ("features/id", "features/name", "features/feature_type")
            if extra
            else ("genes", "gene_names")
        )
        for key, texts in (*zip(keys, var, strict=True), ("barcodes", SAMPLES)):
            group[key] = np.array(texts, "S")
        for key in ("data", "indices", "indptr", "shape"):
            group[key] = getattr(matrix, key)
    for name in ("run", "run.h5"):
        check(name, *BY_SHEET, names=[*GENES[:5], "MYC-1"])
        check(name, *BY_SHEET, "--gene-symbols", "id", names=IDS)
        summed = np.column_stack([X[:, :4], X[:, 4] + X[:, 5]])
        check(name, *BY_SHEET, "--duplicates", "sum", names=GENES[:5], rows=summed)
        code = "--missing", str(X[0, 5])  # in one of the two that are added up
        assert "missing values" in cli("scan", name, *BY_SHEET, "--duplicates", "sum", *code)[2]


@pytest.mark.parametrize("sheet", ["sheet.tsv", "semicolons.csv", "sheet.xlsx", "sheet.parquet"])
def test_sample_sheet(check, cli, sheet):
    table = pd.concat([SHEET[:-1], SHEET[:1].assign(id="lost")]).sample(frac=1, random_state=1)
    table.to_csv("sheet.tsv", sep="\t", index=False)
    table.to_csv("semicolons.csv", sep=";", decimal=",")
    table.to_excel("sheet.xlsx", index=False)
    table.to_parquet("sheet.parquet")
    TABLE.to_csv("t.csv")
    TABLE.T.to_csv("plain.csv")
    options = "--sample-sheet", sheet, "--group", "group", "--covariates", "dose 1"
    Z = np.split(SHEET[["dose 1"]].to_numpy()[:-1], [40])
    for file in (["t.csv", "--features-in-rows"], ["plain.csv"]):
        notes = check(*file, *options, rows=X[:-1], Z=Z)
        assert "lacks: 's-69'" in notes and "not in the data: 'lost'" in notes
    assert "Add --features-in-rows" in cli("scan", "t.csv", *options)[2]
    assert (
        "would write over the input" in cli("scan", "plain.csv", *BY_SHEET, "--out", "sheet.csv")[2]
    )


def test_sheet_gives_subjects_and_refuses_repeats(check, cli):
    TABLE.T.to_csv("t.csv")
    SHEET.assign(donor=np.arange(70) // 10).to_csv("sheet.csv")
    assert "in all 35 ways" in cli("scan", "t.csv", *BY_SHEET, "--subjects", "donor")[1]
    for index_label in ("", False):  # as pandas and as R write row names
        SHEET[["group"]].set_axis(SAMPLES).to_csv("sheet.csv", index_label=index_label)
        check("t.csv", *BY_SHEET)
    pd.concat([SHEET, SHEET[:1]]).to_csv("sheet.csv", index=False)
    assert "'s-0' twice" in cli("scan", "t.csv", *BY_SHEET)[2]


def test_numbered_samples_are_not_joined_by_line_numbers(check):
    numbers = np.random.default_rng(0).permutation(70) + 1
    TABLE.set_axis([f"{i:03}" for i in numbers], axis=1).to_csv("t.csv")
    TABLE.T.assign(sample_id=numbers).set_axis(range(1, 71)).to_csv("plain.csv")
    sheet = SHEET.assign(id=numbers, age=numbers // 2 * 2).sample(frac=1, random_state=1)
    sheet.set_axis(range(1, 71)).to_csv("sheet.csv")
    check("t.csv", "--features-in-rows", *BY_SHEET)
    check("plain.csv", *BY_SHEET)


def test_two_ways_to_join_are_refused(check, cli):
    TABLE.T.to_csv("t.csv")
    SHEET.assign(twin=SAMPLES[::-1]).iloc[:, ::-1].to_csv("sheet.csv", index=False)
    assert "'twin' or by its column 'id'" in cli("scan", "t.csv", *BY_SHEET)[2]
    check("t.csv", *BY_SHEET, "--ignore", "twin")


def test_wide_sheet_reads_each_name_once(check, monkeypatch):
    notes = {f"note {j}": [f"n{j}-{i}" for i in range(70)] for j in range(5)}
    TABLE.T.assign(**notes).to_csv("t.csv")
    SHEET.assign(**notes).iloc[::-1].to_csv("sheet.csv", index=False)
    read, loosely = [], sample_sheet._loosely
    monkeypatch.setattr(sample_sheet, "_loosely", lambda name: read.append(name) or loosely(name))
    check("t.csv", *BY_SHEET, "--ignore", *notes)
    assert len(read) == len(set(read)) > 70


def test_duplicates_and_gaps(check, cli):
    turned = "t.csv", "--features-in-rows", *BY_SHEET
    TABLE.rename({"EGFR": "TP53"}).to_csv("t.csv")
    assert "--duplicates" in cli("scan", *turned)[2]
    check(*turned, "--duplicates", "number", names=[*GENES[:5], "TP53-1"])
    check(*turned, "--duplicates", "first", names=GENES[:5], rows=X[:, :5])
    check(
        *turned,
        "--duplicates",
        "sum",
        names=GENES[:5],
        rows=X[:, :5] + np.outer(X[:, 5], np.eye(5)[0]),
    )
    TABLE.mask((np.arange(6) == 5)[:, None] & (np.arange(70) > 9)).to_csv("t.csv")
    assert "--drop-missing-features" in cli("scan", *turned)[2]
    assert "'EGFR'" in check(*turned, "--drop-missing-features", names=GENES[:5], rows=X[:, :5])


def test_names_in_the_last_column_and_a_total(check):
    TABLE.assign(name=GENES).to_csv("t.csv", index=False)
    check("t.csv", "--features-in-rows", *BY_SHEET)
    pd.concat([TABLE, TABLE.sum().to_frame("Total").T]).to_csv("t.csv")
    assert "'Total' is a total" in check("t.csv", "--features-in-rows", *BY_SHEET)
