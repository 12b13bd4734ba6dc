"""``--paired`` finds each row's partner from what the files say."""

import numpy as np
import pandas as pd
import pytest

import compsket_xp as cs

from ..oracles import close

rng = np.random.default_rng(3)
PEOPLE = pd.Index([f"P{i:02}" for i in range(80)], name="person")
BEFORE = pd.DataFrame(rng.standard_normal((80, 6)), PEOPLE).add_prefix("g")
AFTER = BEFORE + 0.2 * rng.standard_normal((80, 6))
AFTER["g4"] += 0.4 * AFTER["g1"]
SHUFFLED = AFTER.sample(frac=1, random_state=0)


@pytest.fixture
def paired(cli, tmp_path, monkeypatch):
    """Writes the frames and scans them. It gives the statistics, or None, and the messages."""
    monkeypatch.chdir(tmp_path)

    def run(frames, *words, index=True):
        for i, frame in enumerate(frames):
            frame.to_csv(f"{i}.csv", index=index)
        files = (f"{i}.csv" for i in range(len(frames)))
        words = *words, "--no-network-test", "--out", "out.csv"
        status, _, errors = cli("scan", *files, "--paired", *words)
        return None if status else pd.read_csv("out.csv")["statistic"], errors

    return run


def wanted(without=()):
    whole = PEOPLE.drop([*without])
    return cs.nodewise_scan(BEFORE.loc[whole], AFTER.loc[whole], paired=True).statistic


@pytest.mark.parametrize(
    "renamed",
    [
        lambda frame, _: frame,
        lambda frame, _: frame.rename_axis(None),
        lambda frame, visit: frame.rename(index=lambda name: f"{name}_{visit}"),
        lambda frame, _: frame.rename(index=lambda name: 7 * int(name[1:])).rename_axis("id"),
    ],
    ids=["names", "no title", "with the visit", "numbers"],
)
def test_two_files_in_different_orders(paired, renamed):
    found, errors = paired([renamed(BEFORE, "pre"), renamed(SHUFFLED, "post")])
    close(found, wanted(), 1e-6)
    assert "the rows are paired by" in errors and "position" not in errors


def test_one_file_with_its_rows_in_any_order(paired):
    both = pd.concat([BEFORE.assign(visit="pre"), SHUFFLED.assign(visit="post")])
    close(paired([both], "--group", "visit")[0], wanted(), 1e-6)


def test_rows_without_a_partner_are_left_out_with_a_note(paired):
    found, errors = paired([BEFORE.drop("P05"), SHUFFLED.drop("P70")])
    close(found, wanted(["P05", "P70"]), 1e-6)
    assert "left out 2 row(s) without a partner" in errors


@pytest.mark.parametrize("index", [True, False])
def test_a_missing_value_drops_its_whole_pair(paired, index):
    before, after = BEFORE.copy(), AFTER.copy()
    before.loc["P03", "g0"] = after.loc["P75", "g2"] = np.nan
    close(paired([before, after], "--drop-missing", index=index)[0], wanted(["P03", "P75"]), 1e-6)


def test_what_cannot_be_paired_is_refused(paired):
    found, errors = paired([BEFORE, AFTER.rename(index={"P01": "P02"})])
    assert found is None and "twice in one sample" in errors
    found, errors = paired([BEFORE, AFTER[1:]], index=False)
    assert found is None and "Add a column that names the pair" in errors


def test_two_columns_that_disagree_are_refused_and_the_advice_works(paired):
    tubes = [f"tube{i}" for i in range(80)]
    frames = [BEFORE.assign(tube=tubes), SHUFFLED.assign(tube=tubes)]
    found, errors = paired(frames)
    assert found is None and "pair the rows differently. Name the wrong one in --ignore" in errors
    close(paired(frames, "--ignore", "tube")[0], wanted(), 1e-6)
