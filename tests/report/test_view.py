"""unbraid view: what its pages hold, what it refuses, and a walk through it in a browser."""

import json
import re
import shutil
import socket
import threading
from html import unescape

import numpy as np
import pytest
from commands import unbraid
from report.browsing import chromium
from synthetic_study import make_study

from unbraid.models.predictors import shipped_models
from unbraid.quantify import merge_quantities
from unbraid.report import report
from unbraid.report.findings import Findings
from unbraid.report.peptide_ions import Peptide
from unbraid.view import view
from unbraid.view.published import Published
from unbraid.view.server import application

HOSTILE = "<script>alert(1)</script>"
DESCRIPTION = "Kinase <a href='//x'>of</a> <img src=x onerror=alert(2)>"
RUNS = ["A1", "A2", "B1", "B2<b>"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = make_study(folder := tmp_path_factory.mktemp("viewed"), RUNS, mobile=True)
    study.quantified()
    names = [HOSTILE, "=1+1", *(f"P{number}" for number in range(2, 200))]
    proteins = (
        f">{name} {DESCRIPTION * (at == 8)}\nWWR{''.join(study.sample.sequence[3 * at : 3 * at + 3])}"
        for at, name in enumerate(names)
    )
    (fasta := folder / "db.fasta").write_text("\n".join(proteins))
    inputs = sorted(folder.glob("work/*.parquet")), folder / "library/entries.parquet", folder
    merge_quantities(*inputs, precursors=folder / "search/precursors.parquet", design=study.design, fasta=[fasta])
    design = {run.name: run.design() for run in study.design}
    (folder / "run.json").write_text(json.dumps({"format_version": 1, "design": design}))
    (folder / "mass_shifts.tsv").write_text(f"Name\tMass\tCount\n{HOSTILE}\t12.3456\t4\n")
    report(folder / "precursors.parquet", folder / "report.html", design=study.design)
    return study


def client_of(folder):
    return application(Published(Findings(folder))).test_client()


@pytest.fixture(scope="module")
def client(study):
    return client_of(study.folder)


def figures(response):
    found = re.findall(r'<h2 title="([^"]*)".*?application/json">(.*?)</script>', response.text, re.DOTALL)
    return {unescape(title): json.loads(spec) for title, spec in reversed(found)}


def test_runs_are_aligned_and_a_knocked_out_peptide_is_drawn_flat_where_it_should_be(study, client):
    for row, is_in_b in ((30, True), (27, False)):
        drawn = figures(client.get(f"/precursor?id={study.sample.sequence[row]}2"))
        totals = {run: np.median([own["y"] for own in drawn[run]["data"][:6]], axis=0) for run in RUNS}
        apexes = [drawn[run]["data"][0]["x"][totals[run].argmax()] for run in RUNS[: 2 + 2 * is_in_b]]
        assert np.ptp(apexes) < 1.5 / 60 < np.ptp([study.sample.times(at)[row] for at in (0, 3)]) / 60
        assert (totals["B1"].max() > 0.1 * totals["A1"].max()) == is_in_b
        assert [shape["type"] for shape in drawn["B1"]["layout"]["shapes"]] == ["line", "rect"][: 1 + is_in_b]


@pytest.mark.parametrize(("typed", "rows"), [("kinase OF", 1), ("p19", 11), ("=1+", 1), ("phospho", 1), ("12.3456", 1)])
def test_the_search_and_its_table(client, typed, rows):
    title = "Precursors" if typed in ("phospho", "12.3456") else "Proteins"
    lines = client.get("/search", query_string={"q": typed, "tsv": title}).text.splitlines()
    assert len(lines) == 1 + rows and not any(line.startswith("=") for line in lines)


def test_a_protein_has_its_coverage_its_site_and_its_peptides_ratios(client):
    page = client.get("/protein?group=P2").text
    assert len(re.findall('<a class="covered', page)) == 30 and re.search(r'covered site" title="\w6, Phospho"', page)
    woods = figures(client.get("/protein?group=P8"))["Its peptides in B vs A"]["data"]
    assert sorted(woods[1]["x"]) == [8.5, 18.5, 28.5]
    assert woods[1]["y"] == pytest.approx([1] * 3, abs=0.2)


def test_the_ions_of_a_site_and_of_a_labile_group():
    def peptide(modified, mz, fdr_class):
        labels = {"Stripped.Sequence": "ASPETLK", "Modified.Sequence": modified, "FDR.Class": fdr_class}
        return Peptide(
            labels | {"Precursor.Mz": mz, "Precursor.Charge": 2},
            {"variable_mods": "Phospho@STY"},
            shipped_models().intensities,
        )

    phospho = {ion.name: ion for ion in peptide("AS(UniMod:21)PETLK", 413.19, "modified").ions}
    assert {name for name, ion in phospho.items() if ion.decides and "+" not in name} == {
        "b2",
        "b3",
        "b4",
        "y3",
        "y4",
        "y5",
    }
    assert phospho["y6-H3PO4"].mz == pytest.approx(656.3614, abs=1e-3) and "y5-H3PO4" not in phospho
    glyco = {ion.name: ion.mz for ion in peptide("AS(UniMod:43)PETLK", 474.75, "labile").ions}
    assert [glyco[name] for name in ("y6", "Y0", "204.087")] == pytest.approx([674.3719, 745.4090, 204.0866], abs=1e-3)


def test_it_answers_only_its_own_name_and_serves_nothing_else(study, client, tmp_path):
    before = {path: path.stat().st_mtime_ns for path in study.folder.rglob("*")}
    assert client.get("/", headers={"Host": "example.org"}).status_code == 400
    assert client.post("/").status_code == 405 and client.get("/report.html").status_code == 200
    outside = "/run.json", "/../db.fasta", "/static/../server.py", "/static/%2e%2e/server.py"
    unknown = "/protein?group=..", "/changes?level=../warnings", "/search?shift=x"
    for path in (*outside, *unknown, f"/precursor?id={study.sample.sequence[0]}2&run=.."):
        assert client.get(path).status_code == 404
    assert before == {path: path.stat().st_mtime_ns for path in study.folder.rglob("*")}
    shutil.copy(study.folder / "precursors.parquet", tmp_path)
    (tmp_path / "report.html").symlink_to(study.folder / "db.fasta")
    assert client_of(tmp_path).get("/report.html").status_code == 404


def test_with_the_precursors_alone_every_page_says_what_is_missing(study, tmp_path):
    shutil.copy(study.folder / "precursors.parquet", tmp_path)
    client = client_of(tmp_path)
    sequence = study.sample.sequence[24]
    for path, said in (
        ("/", "--publish_stores"), ("/changes", "Nothing was compared"), ("/shifts", "has none"),
        ("/protein?group=P8", "sequence is not here"), (f"/peptide?sequence={sequence}", "forms and charges"),
        (f"/precursor?id={sequence}2", "raw signal is not here"), ("/search?q=zzz", "Nothing is found"),
    ):  # fmt: skip
        assert said in client.get(path).text


def test_bad_input_is_named(study, tmp_path, capsys):
    assert unbraid("view", tmp_path) == 2 and "no precursors.parquet" in capsys.readouterr().err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert unbraid("view", study.folder, "--port", taken.getsockname()[1]) == 2
    assert "--port" in capsys.readouterr().err


def test_from_the_volcano_to_the_peaks_and_back_in_a_browser(study):
    told = []
    is_up = threading.Event()
    options = {"browser": False, "announce": lambda address: (told.append(address), is_up.set())}
    threading.Thread(target=view, args=(study.folder,), kwargs=options, daemon=True).start()
    assert is_up.wait(120) and told[0].startswith("http://127.0.0.1:")
    with chromium() as opened:
        page, troubles = opened(told[0])

        def arrive(part):
            page.wait_for_url(re.compile(part))
            page.wait_for_selector("body.drawn")
            assert page.evaluate("document.documentElement.scrollWidth") <= 1366
            assert page.locator("main img, main b b, .plot a").count() == 0

        page.get_by_role("link", name="B vs A").click()
        arrive("changes")
        page.locator(".trace").last.locator(".point").first.click(force=True)
        arrive("protein.group")
        page.keyboard.press("/")
        page.keyboard.type("kinase\n")
        arrive("search")
        assert DESCRIPTION in page.locator("table").inner_text()
        page.get_by_role("link", name="P8", exact=True).press("Enter")
        arrive("group=P8")
        page.locator("a.covered").first.click()
        arrive("peptide")
        page.locator("td a").first.click()
        arrive("precursor")
        ranges = "plots.filter(own => own.dataset.group == 'time').map(own => own.layout.xaxis.range)"
        ranges += ".map(([low, high]) => high - low)"
        before = page.evaluate(ranges)
        page.locator(".plot").first.press("+")
        page.wait_for_function(f"() => {ranges}.every(width => width < {0.7 * before[0]})")
        with page.expect_download() as saved:
            page.locator("#spectrum button").click()
        assert len(before) == 4 and ">y5<" in saved.value.path().read_text()
        page.locator(".trail a").first.click()
        arrive("group=P8")
        page.get_by_role("link", name="Mass shifts").click()
        arrive("shifts")
        assert HOSTILE in page.locator(".annotation").text_content() and troubles == []
