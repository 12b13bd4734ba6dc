"""A study of several cell types: one call, one table, and how it is kept and shown."""

import json

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import compsket_xp as cs

from ..oracles import close

pytestmark = pytest.mark.usefixtures("quiet")
GENES = ["001", "=1+1", "<b>&", "a/b", "1e5", "MARCH1"]


def study(donors=10, paired=True):
    """The first two genes are linked only in ill T cells."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product(
        [["T", "B", "NK"], ["ill", "well"], range(donors), range(30)]
    )
    obs = index.to_frame(index=False, name=["kind", "state", "donor", "cell"]).drop(columns="cell")
    obs["donor"] = "d" + obs["donor"].astype(str) + ("" if paired else obs["state"])
    X = rng.standard_t(5, (len(obs), 6))
    X[:, 0] += X[:, 1] * ((obs["kind"] == "T") & (obs["state"] == "ill"))
    return pd.concat([obs, pd.DataFrame(X, columns=GENES)], axis=1)


def annotated(frame):
    frame = frame.rename(index=str)
    return anndata.AnnData(
        frame[GENES].to_numpy(), frame.drop(columns=GENES), pd.DataFrame(index=GENES)
    )


@pytest.mark.parametrize("correction", ["holm", "bh"])
def test_one_family_over_the_types(correction):
    frame = study().drop(columns="donor")
    found = cs.scan_groups(frame, "state", within="kind", correction=correction)
    alone = [
        cs.nodewise_scan(own.drop(columns="kind"), groupby="state", correction=correction)
        for _, own in frame.groupby("kind", sort=False)
    ]
    table = found.to_frame()
    assert list(found) == ["T", "B", "NK"] and [*table.columns[:4]] == [
        "kind",
        "group",
        "reference",
        "node",
    ]
    close(table["pvalue"], np.concatenate([own.pvalue for own in alone]))
    truth = np.minimum(3 * np.concatenate([own.pvalue_adjusted for own in alone]), 1)
    truth = truth if correction == "holm" else multipletests(table["pvalue"], method="fdr_bh")[1]
    close(np.log(table["pvalue_adjusted"]), np.log(truth))
    assert found["T"].rejected == GENES[:2] and "2 hits in 1 of 3 scans" in str(found)
    close(np.log(found.edges()["pvalue_adjusted"]), np.log(3 * alone[0].edges()["pvalue_adjusted"]))


@pytest.mark.parametrize("paired", [True, False])
def test_donors_that_lack_a_type_or_a_condition(paired):
    frame = study(paired=paired)
    lacking = "kind == 'T' and state == 'ill' and donor in ('d0', 'd0ill')"
    lacking += " or kind == 'NK' and state == 'well'"
    frame = frame.drop(frame.query(lacking).index)
    if not paired:
        frame.loc[frame["donor"] == "d1well", "donor"] = "d1ill"
    found = cs.scan_groups(
        frame[GENES], frame["state"], within=frame["kind"], subjects=frame["donor"], rng=0
    )
    assert found["T"].rejected == GENES[:2]
    assert found["T"].settings["subjects"] == ([9, 9] if paired else [8, 10])
    assert [*found.skipped] == ["NK"] and "no rows of 'well'" in found.warnings[-1]
    assert ("T: Subjects 'd0' lack" if paired else "T: Subjects 'd1ill' have") in str(found)


def test_donors_are_relabelled_once_for_all_cell_types():
    frame = study(4)
    headline = str(cs.scan_groups(frame, "state", within="kind", subjects="donor")).splitlines()[1]
    assert headline.startswith("No hit is possible") and "6 that are" in headline
    assert cs.scan_groups(frame, "state", within="kind", covariates="donor")["T"].rejected
    found = cs.scan_groups(study(6), "state", within="kind", subjects="donor")
    assert found["T"].rejected and found["T"].pvalue_adjusted.min() == 1 / 32


def test_several_conditions_in_each_type():
    frame = study().drop(columns="donor")
    frame.loc[(frame["state"] == "ill") & (frame.index % 2 == 0), "state"] = "worse"
    found = cs.scan_groups(frame, "state", within="kind", reference="well")
    assert [key for key, own in found.items() if own.rejected] == [("T", "worse"), ("T", "ill")]
    assert len(cs.plots.dots(found).get_yticklabels()) == 6


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_key_added_is_written_and_read_back(tmp_path, ending):
    data = annotated(study())
    found = cs.scan_groups(data, "state", within="kind", key_added="rewiring")
    cs.nodewise_scan(data, groupby="kind", groups=["B", "NK"], key_added="nothing")
    cs.modifier_scan(data, "kind", key_added="kinds")
    cs.correlation_scan(data, groupby="state", key_added="plain")
    getattr(data, f"write_{ending}")(path := tmp_path / f"d.{ending}")
    stored = getattr(anndata, f"read_{ending}")(path).uns
    for name, truth in (("nodes", found.to_frame()), ("edges", found.edges())):
        assert stored["rewiring"][name].to_dict("list") == truth.to_dict("list")
    assert json.loads(stored["rewiring"]["settings"])["within"] == "kind"
    assert stored["rewiring"]["version"] == 1 and len(stored["nothing"]["edges"]) == 0
    dots = cs.plots.dots(stored["rewiring"], top=3).collections[0]
    assert len(dots.get_offsets()) == 9 and np.sum(np.array(dots.get_linewidths()) == 2) == 2


def test_key_added_changes_nothing_else():
    data = annotated(study())
    data.uns["mine"] = {"a": 1}
    with pytest.raises(ValueError, match="holds something else"):
        cs.scan_groups(data, "state", key_added="mine")
    with pytest.raises(TypeError, match="one AnnData"):
        cs.nodewise_scan(study()[GENES], study()[GENES], key_added="x")
    assert dict(data.uns) == {"mine": {"a": 1}}


def test_each_donors_slope():
    frame = study(3).query("kind == 'T'").drop(columns="kind")
    ax = cs.plots.slopes(frame, groupby="state", subjects="donor", node="001", partner="=1+1")
    ill = frame.query("state == 'ill'").groupby("donor")
    truth = [np.polyfit(own["=1+1"], own["001"], 1)[0] for _, own in ill]
    close(np.array(ax.containers[0][0].get_xdata(), float), truth)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["d0", "d1", "d2"]


def test_graphs_keep_names_as_text(cli, tmp_path):
    frame = study().drop(columns="donor").rename(columns={"=1+1": "<b>&\x01"})
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    graph = cs.nodewise_scan(frame.drop(columns="kind"), groupby="state").to_networkx()
    assert [*graph.edges] == [("001", "<b>&\x01")] and graph.nodes["001"]["reject"] is True
    out, edges = tmp_path / "o.csv", tmp_path / "e.graphml"
    for words in (["--ignore", "kind"], ["--within", "kind"]):
        assert cli("scan", path, "--group", "state", *words, "--edges", edges, "--out", out)[0] == 0
        read = nx.read_graphml(edges)
        assert dict(read.nodes(data="name")) == {"001": "001", "<b>&\\x01": "<b>&\\x01"}
    assert [kind for *_, kind in read.edges(data="kind")] == ["T"] and len(pd.read_csv(out)) == 18
    status, _, errors = cli("scan", path, "--group", "state", "--within", "kind", "--effect")
    assert status == 2 and "'--effect' would serve only one" in errors


@pytest.mark.parametrize("correction", ["holm", "bh"])
def test_correlations_are_one_family_over_the_types(correction, cli, tmp_path):
    frame = study().drop(columns="donor")
    found = cs.correlation_scan(frame, groupby="state", within="kind", correction=correction)
    alone = [
        cs.correlation_scan(own.drop(columns="kind"), groupby="state")
        for _, own in frame.groupby("kind", sort=False)
    ]
    pvalues = np.concatenate([own.pvalue for own in alone])
    expected = np.minimum(3 * np.concatenate([own.pvalue_adjusted for own in alone]), 1)
    expected = expected if correction == "holm" else multipletests(pvalues, method="fdr_bh")[1]
    close(found.to_frame()["pvalue_adjusted"], expected)
    assert found.edges()["kind"].tolist() == ["T"] and found["T"].rejected == GENES[:2]
    frame.to_csv(path := tmp_path / "cells.csv", index=False)
    assert (
        "2 hits in 1 of 3" in cli("correlations", path, "--group", "state", "--within", "kind")[1]
    )


@pytest.mark.parametrize("paired", [False, True])
def test_few_donors_serve_the_correlations_of_all_types(paired):
    frame = study(7 if paired else 5, paired)
    frame = frame[(frame["kind"] != "B") | ~frame["donor"].isin(["d0", "d0ill"])]
    found = cs.correlation_scan(frame, groupby="state", within="kind", subjects="donor")
    assert [own.rejected for own in found.values()] == [GENES[:2], [], []]
    assert found["T"].pvalue_adjusted.min() < 3 / (64 if paired else 126)  # Bonferroni's least


def test_too_few_donors_are_announced_once_and_before_the_fit(monkeypatch):
    monkeypatch.setattr("compsket_xp.questions.nodewise.route.Route.tested", lambda *_: 1 / 0)
    asked = {"within": "kind", "subjects": "donor", "alpha": 0.01}
    words = r"takes 5 \+ 5 subjects, or 8 that"
    with pytest.warns(cs.CompsketWarning, match=words), pytest.raises(ZeroDivisionError):
        cs.scan_groups(study(4), "state", **asked)
    monkeypatch.undo()
    with pytest.warns(cs.CompsketWarning, match=words) as said:
        found = cs.scan_groups(study(4), "state", **asked)
    assert len(said) == 1 and "too few subjects" in found.warnings[0]
