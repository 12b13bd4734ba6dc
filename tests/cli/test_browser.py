"""The HTML report in a real browser: the system's Chromium, which playwright drives."""

import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

pytestmark = pytest.mark.slow
HOSTILE = "</script><img src=x onerror=alert(1)>"


def test_the_table_sorts_and_searches_offline(cli, tmp_path):
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    X = np.random.default_rng(0).standard_normal((600, 250))
    X[:300, 7] += 2 * X[:300, 12]
    frame = pd.DataFrame(X).add_prefix("g").rename(columns={"g3": HOSTILE}).assign(flat=1)
    frame.assign(group=np.repeat(["a", "b"], 300)).to_csv(path := tmp_path / "t.csv", index=False)
    report, out = tmp_path / "r.html", tmp_path / "o.csv"
    words = "--group", "group", "--no-check", "--partners", 1, "--report", report, "--out", out
    assert cli("scan", path, *words)[0] == 0
    table, problems, fetched = pd.read_csv(out), [], []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=program).new_page(offline=True)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: problems.append(what))
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(report.as_uri())
        names = page.locator("#nodes tr:visible .name").all_text_contents
        assert names() == table.sort_values("rank")["node"].tolist() and len(names()) == 251
        for rising in (True, False):
            page.get_by_role("button", name="statistic").click()
            assert names() == table.sort_values("statistic", ascending=rising)["node"].tolist()
        page.get_by_role("button", name="node", exact=True).click()
        assert names()[:6] == [HOSTILE, "flat", "g0", "g1", "g2", "g4"]
        page.get_by_role("searchbox").fill("G7")
        assert names() == ["g7", "g12", *(f"g7{i}" for i in range(10))]
        assert page.locator("#count").text_content() == "12 of 251 nodes"
    assert not problems and [url for url in fetched if not url.startswith("data:")] == [
        report.as_uri()
    ]
