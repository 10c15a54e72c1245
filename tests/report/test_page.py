import json
import os
import re
import subprocess
from html.parser import HTMLParser

import polars as pl
import pytest
from support import EXAMPLES, NHANES, SCHOOLS, call, require, saved, synthetic

AWKWARD = ["</script><b>", "$x^$", "[red]", "\x1b[31m"]


class Page(HTMLParser):
    """The text of a page, its tags, and its cells by result row and key."""

    def __init__(self, html):
        super().__init__()
        self.cells, self.tags, self.text, self._row, self._key = {}, [], "", None, None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append((tag, attributes))
        self._row = attributes.get("data-row", self._row)
        self._key = attributes.get("data-key") if tag == "td" else self._key

    def handle_data(self, data):
        self.text += data
        if self._key and data.strip():
            self.cells[int(self._row), self._key], self._key = data, None


def in_chromium(path, folder):
    """The page as the browser built it, what its console said, and what it asked the network."""
    require("chromium")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = ["chromium", "--headless", "--no-first-run", *(f"--disable-{name}" for name in quiet)]
    command += ["--no-sandbox"] * (os.geteuid() == 0)
    command += [f"--user-data-dir={folder}/profile", f"--log-net-log={folder}/net.json"]
    command += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--enable-logging=stderr",
        "--dump-dom",
        path.as_uri(),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    events = json.loads((folder / "net.json").read_text())["events"]
    # The browser's own requests have no initiator, and a local page's have the origin null.
    asked = [
        e["params"].get("url")
        for e in events
        if e.get("params", {}).get("initiator") in ("null", "file://")
    ]
    return Page(done.stdout), re.findall(r".*CONSOLE.*", done.stderr), asked


def test_the_browser_check_notices_errors_and_requests(tmp_path):
    (tmp_path / "bad.html").write_text(
        '<script>broken(</script><img src="http://127.0.0.1:1/x.png">'
    )
    _, console, asked = in_chromium(tmp_path / "bad.html", tmp_path)
    assert console
    assert asked == ["http://127.0.0.1:1/x.png"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        ("estimate", SCHOOLS, "--design", EXAMPLES / "schools-calibrated.yaml"),
        ("compare", NHANES, "--design", EXAMPLES / "nhanes.yaml"),
        (
            "simulate",
            EXAMPLES / "studies" / "apipop.yaml",
            "--runs",
            10,
            "--truth-runs",
            30,
            "--jobs",
            1,
        ),
    ],
    ids=["schools", "nhanes", "study"],
)
def test_the_page_opens_cleanly_and_shows_the_numbers_of_the_json(arguments, tmp_path):
    found = call(*arguments, "--format", "json", "--report", tmp_path / "r.html").json()
    rows = found.get("estimates") or found["results"]
    page, console, asked = in_chromium(tmp_path / "r.html", tmp_path)
    assert (console, asked) == ([], [])
    assert {place for place, _ in page.cells} == set(range(len(rows)))
    in_percent = {own["data-row"] for _, own in page.tags if "data-unit" in own}
    for (place, key), text in page.cells.items():
        digits = text.rstrip("%").replace(",", "")
        is_scaled = str(place) in in_percent and key.startswith(("se", "ci"))
        is_percent = is_scaled or text.endswith("%")
        value = rows[place][key] * (100 if is_percent else 1)
        assert abs(float(digits) - value) <= 0.5001 * 10 ** -len(digits.partition(".")[2])
    links = [
        own.get("href") or own.get("src") for _, own in page.tags if {"href", "src"} & set(own)
    ]
    assert all(link.startswith(("#", "data:")) for link in links)


def test_users_text_appears_as_typed(tmp_path):
    pl.DataFrame({AWKWARD[0]: AWKWARD * 3, AWKWARD[1]: range(12)}).write_csv(tmp_path / "data.csv")
    estimates = {"statistic": "total", "of": AWKWARD[1], "by": AWKWARD[0]}
    design = saved(tmp_path, {"stages": [{}], "weight": 1, "estimates": estimates})
    ran = call(
        "estimate",
        tmp_path / "data.csv",
        "--design",
        design,
        "--report",
        tmp_path / "r.html",
        "--format",
        "table",
    )
    page = Page((tmp_path / "r.html").read_text())
    assert "total of $x^$: </script><b>=$x^$" in page.text
    assert not {"script", "img"} & {tag for tag, _ in page.tags}
    assert "</script><b>=[red]" in ran.out
    assert "\x1b" not in ran.out + ran.err
    assert "\\x1b[31m" in ran.out


def test_two_thousand_rows_make_a_modest_page_without_records(tmp_path):
    data = synthetic((20, 10, 100), (99, 99, 999)).with_columns(g=pl.int_range(pl.len()) % 2000)
    data.write_parquet(tmp_path / "data.parquet")
    design = {"stages": [{"id": "psu"}], "weight": "w", "impute": {"y": {"method": "mean"}}}
    design = saved(tmp_path, design | {"estimates": {"statistic": "mean", "of": "y", "by": "g"}})
    assert (
        call(
            "estimate",
            tmp_path / "data.parquet",
            "--design",
            design,
            "--report",
            tmp_path / "r.html",
        ).status
        == 0
    )
    html = (tmp_path / "r.html").read_text()
    assert (html.count("data-row="), html.count("<figure>")) == (2000, 13)
    assert len(html) < 2e6
    assert not any(f"{value:.5f}" in html for value in data["y"].drop_nulls()[:200])


def test_the_terminal_table_fits_80_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    for command in ("estimate", "compare", "check"):
        table = call(
            command, SCHOOLS, "--design", EXAMPLES / "schools-calibrated.yaml", "--format", "table"
        ).out
        assert 40 < max(map(len, table.splitlines())) <= 80
