"""Runs every Python example in the docs, and every command that reads a file."""

import re
import shlex

import anndata
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from scipy import sparse

import compsket_xp as cs

from . import oracles
from .conftest import ROOT, shared_file

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CELLS = {
    "pbmc.h5ad": (f"{oracles.PBMC}_counts", "data"),
    "glioblastoma.h5ad": ("glioblastoma_counts", "more-data"),
}


def case_of(page):
    marks = [pytest.mark.slow] if page.name == "single-cell.md" else []
    return pytest.param(page, id=page.name, marks=marks)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def write_files(text):
    data = cs.simulate.network(150, 150, 12, rng=0)
    frames = [pd.DataFrame(x).add_prefix("g") for x in (data.X1, data.X2)]
    for frame, name in zip(frames, ("before", "after"), strict=True):
        frame.to_excel(f"{name}.xlsx", index=False)
        frame["group"] = name
    pd.concat(frames).to_csv("data.csv", index=False)
    pd.concat(frames).to_parquet("rows.parquet", index=False)
    both = pd.concat(frames, ignore_index=True).rename(index="s{}".format)
    both.pop("group").to_frame("condition").to_csv("samples.csv")
    both.T.to_csv("genes.csv")
    if "tumours.csv" in text:
        pd.read_csv(shared_file("tcga_brca_luma_vs_basal", "data")).to_csv(
            "tumours.csv", index=False
        )
    for name, source in CELLS.items():
        if name in text:
            counts = pd.read_csv(shared_file(*source)).rename(index=str)
            obs = counts.filter(["group", "donor"])
            genes = counts.drop(columns=list(obs))
            var = pd.DataFrame(index=genes.columns)
            anndata.AnnData(sparse.csr_matrix(genes.to_numpy()), obs, var).write_h5ad(name)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("page", list(map(case_of, PAGES)))
def test_page(page, tmp_path, monkeypatch, cli, capsys):
    text = page.read_text("utf-8")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()
    monkeypatch.chdir(tmp_path)
    write_files(text)
    scope = {}
    for code in blocks(page, "python"):
        exec(code, scope)
    printed = capsys.readouterr().out
    for shown in blocks(page, "output"):
        assert shown in printed
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if re.match("compsket-xp (scan|test|network|correlations|sources|changes)", line):
            status, _, errors = cli(*shlex.split(line, comments=True)[1:])
            assert status == 0, errors
    plt.close("all")


def test_reference_names_the_whole_public_surface():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in (cs, cs.core, cs.plots, cs.planning, cs.simulate):
        assert [name for name in module.__all__ if name not in text] == []
