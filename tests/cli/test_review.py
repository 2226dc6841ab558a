import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_microcluster as pmc
from tests.linkage.runs import QUICK

SCRIPT = "</script><script>document.title='run'</script><img src=x.png><!-- $data"


@pytest.fixture
def truth(command):
    """Write in.csv, with markup in a header and in every cell of its column."""
    table, truth = pmc.datasets.simulate_records(80, duplicates=0.4, random_seed=0)
    table[SCRIPT] = SCRIPT + table["town"].fillna("")
    table["year"] = pd.to_numeric(table["birth_date"].str[:4], errors="coerce").astype("Int64")
    table.to_csv("in.csv", index=False)
    return np.asarray(truth)


@pytest.fixture
def page():
    """A tab in the system's Chromium, which must stay free of errors and of requests."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        assert not os.environ.get("MICROCLUSTER_REQUIRE_BROWSER"), "Chromium is not installed."
        pytest.skip("Chromium is not installed.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        browser = playwright.chromium.launch(executable_path=chromium, args=flags)
        tab, faults, requests = browser.new_page(offline=True), [], []
        tab.on("pageerror", lambda error: faults.append(error))
        tab.on("console", lambda message: faults.append(message.text))
        tab.on("request", lambda request: requests.append(request.url))
        yield tab
        browser.close()
    assert not faults and all(url.startswith("file:") and ".html" in url for url in requests)


def open_review(page, name):
    page.goto(Path(name).resolve().as_uri())
    page.click("#review-link")


def shown_rows(page):
    names = page.locator("#pair tr:first-child th").all_text_contents()[1:]
    return [int(name.removeprefix("row ")) for name in names]


def download(page):
    with page.expect_download() as started:
        page.keyboard.press("d")
    started.value.save_as(started.value.suggested_filename)
    return started.value.suggested_filename


def test_answers_go_from_the_page_into_the_next_run(command, truth, page):
    assert command("deduplicate in.csv -o out.csv --report page.html").status == 0
    open_review(page, "page.html")
    assert "contains rows of your data" in page.inner_text("header")
    assert SCRIPT in page.locator("#pair th").all_text_contents()
    assert any(text.startswith(SCRIPT) for text in page.locator("#pair td").all_text_contents())
    assert page.locator("script").count() == 2 and not page.locator("img").count()
    assert page.title() != "run" and page.locator("#largest td.differs mark").count()

    first = shown_rows(page)
    for key in ("n", "s", "n", "ArrowLeft", "ArrowLeft", "ArrowLeft", "y"):
        page.keyboard.press(key)
    page.reload()
    assert page.inner_text("#count").startswith("2 of") and "Pair 2" in page.inner_text("#position")
    page.click("#review-link")
    answers = pd.read_csv(name := download(page))
    assert answers["same"].tolist() == ["yes", "no"] and answers.iloc[0, :2].tolist() == first

    status, _, err = command(f"deduplicate in.csv -o again.csv --answers {name}")
    entities = pd.read_csv("again.csv")["entity"].to_numpy()
    assert status == 0 and "Left out" not in err
    assert (entities[answers["left"] - 2] == entities[answers["right"] - 2]).tolist() == [1, 0]

    # A page from Python names rows by another index, so the digests have to find them.
    pmc.deduplicate(pd.read_csv("in.csv"), **QUICK).report("python.html")
    open_review(page, "python.html")
    left, right = shown_rows(page)
    page.keyboard.press("y")
    _, _, err = command(f"deduplicate in.csv -o third.csv --answers {download(page)}")
    entities = pd.read_csv("third.csv")["entity"]
    assert "Left out" not in err and entities[left] == entities[right]


def test_an_audit_on_the_page_gives_the_accuracy(command, truth, page):
    command("deduplicate in.csv -o out.csv --report page.html --audit 12 --save out.npz")
    open_review(page, "page.html")
    result = pmc.load("out.npz")
    sample = result.audit(12, random_seed=0)
    for at in range(11):
        left, right = shown_rows(page)
        sample.loc[at, "same"] = same = bool(truth[left - 2] == truth[right - 2])
        page.keyboard.press("y" if same else "n")
    expected = result.accuracy(sample)
    name = download(page)
    assert result.accuracy(name).equals(expected)
    _, out, err = command(f"deduplicate in.csv -o again.csv --answers {name}")
    assert "11 judged pairs" in out and "another result" not in err
    assert "{:.3f} ({:.3f} to {:.3f})".format(*expected.loc["recall"]) in out


def test_pairs_and_an_audit_are_written_as_tables(command, truth):
    assert command("deduplicate in.csv -o out.csv --pairs pairs.xlsx --audit 30").status == 0
    pairs, table = pmc.read_table("pairs.xlsx"), pd.read_csv("in.csv")
    assert pairs["surname_right"].equals(table["surname"][pairs["right"] - 2].set_axis(pairs.index))
    sample = pd.read_csv("out.audit.csv")
    assert len(sample) == 30 and not {"probability", "linked"} & set(sample)
    sample["same"] = truth[sample["left"] - 2] == truth[sample["right"] - 2]
    sample.to_excel("judged.xlsx", index=False)
    _, out, err = command("deduplicate in.csv -o b.csv --answers judged.xlsx --fields town,year")
    assert "30 judged pairs" in out and "that of the earlier output" in err
    for flags, message in [
        ("--answers judged.xlsx --ask 3", "--ask cannot add to judged.xlsx"),
        ("--answers out.audit.csv", "out.audit.csv: No pair of the audit is judged"),
        ("--report page.txt", "must end in .html"),
        ("--pairs in.csv --overwrite", "also the input"),
        ("--audit -1", "--audit must be"),
    ]:
        status, _, err = command(f"deduplicate in.csv -o c.csv {flags}")
        assert status == 1 and message in err


def test_contradictions_are_blamed_on_the_files_of_answers(command, truth):
    Path("a.csv").write_text("left,right,same\n2,3,yes\n3,4,yes\n5,6,\n")
    Path("b.csv").write_text("left,right,same\n2,4,no\n")
    status, _, err = command("deduplicate in.csv -o out.csv --answers a.csv --answers b.csv")
    assert status == 1 and "The answers in a.csv and b.csv cannot all hold" in err
