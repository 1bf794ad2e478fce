import json

import pytest
from report.browsing import chromium
from synthetic_study import make_study

from unbraid.errors import InputError
from unbraid.report import report, show

HOSTILE = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = make_study(tmp_path_factory.mktemp("study"), ["A1", "A2", "B1", "B2<b>", "X1"], mobile=True)
    study.quantified()
    folder = study.folder
    record = {"format_version": 1, "stages": [{"stage": "trace4d", "seconds": 12.5}], "settings": {"fdr": 0.01}}
    record["skipped_runs"] = {"=lost": "It is cut off."}
    (folder / "run.json").write_text(json.dumps(record))
    (folder / "shifts.tsv").write_text(f"Name\tMass\tCount\nPhospho\t79.97\t40\n{HOSTILE}\t-3\t9\n")
    (folder / "entrapment.tsv").write_text("Class\tClaimed.FDR\nplain\t0.01\n")
    report(
        folder / "precursors.parquet",
        folder / "report.html",
        psms=folder / "search" / "psms.parquet",
        record=folder / "run.json",
        design=study.design,
        mass_shifts=folder / "shifts.tsv",
        entrapment=folder / "entrapment.tsv",
        comparisons=folder / "comparisons.tsv",
        proteins_by_sample=folder / "matrices" / "proteins_by_sample.tsv",
        warnings=folder / "warnings.tsv",
    )
    return study


@pytest.fixture(scope="module")
def visit():
    with chromium() as opened:
        yield lambda path: opened(path.as_uri())


def test_the_report_works_offline_and_names_stay_text(study, visit):
    page, troubles = visit(study.folder / "report.html")
    assert page.locator(".tiles b").all_inner_texts()[:3] == ["200", "600", "600"]
    assert "Nothing passes in X1" in page.locator(".advice").nth(2).inner_text()
    titles = {"Principal components", "Mass error", "Mass shifts", "Entrapment", "Time per stage", "Points per peak"}
    assert titles <= set(page.locator("h3").all_inner_texts())
    for typed, expected in (("<script", HOSTILE), ("=1", "=1+1")):
        page.fill("#browser input", typed)
        assert page.locator("#browser tbody td:first-child").all_inner_texts() == [expected]
    page.get_by_role("button", name="Peptides").click()
    page.locator("#browser th", has_text="RT (min)").click()
    assert set(page.locator("#browser tbody td:first-child").all_inner_texts()) == set(study.sample.modified[3:6])
    assert page.locator("script").count() == 2 and page.locator("td b").count() == 0
    assert troubles == []


def test_the_volcano_its_table_and_the_profile_follow_each_other(study, visit):
    page, troubles = visit(study.folder / "report.html")
    assert {"Signal along the gradient", "Precursors along the gradient"} <= set(page.locator("h3").all_inner_texts())
    page.locator("#compared tr", has_text=HOSTILE).click()
    assert page.locator("#volcano circle.chosen").text_content().startswith(HOSTILE)
    assert HOSTILE in page.locator(".profile").first.text_content()
    page.locator("#volcano circle", has_text="P8 P8").dispatch_event("click")
    group, _, ratio, *_ = page.locator("#compared tr.chosen td").all_inner_texts()
    assert group == "P8" and float(ratio) == pytest.approx(1, abs=0.2)
    assert page.locator(".profile").first.locator("circle").count() == 4 and troubles == []


def test_the_table_of_warnings_has_those_of_the_page(study):
    header, *rows = (line.split("\t") for line in (study.folder / "warnings.tsv").read_text().splitlines())
    assert header == ["Run", "Message"] and [run for run, _ in rows[:4]] == ["'=lost", "", "X1", "X1"]
    assert rows[0][1].endswith("It is cut off.")
    page = (study.folder / "report.html").read_text()
    assert (page.count('<div class="advice">'), page.count("<li>")) == (3, len(rows) - 3)


def test_show_draws_spectrum_chromatograms_and_mobilogram(study, visit, tmp_path):
    assert show(study.folder, study.sample.sequence[7].lower(), tmp_path / "a.html", run="A2") == {"rows": 4}
    page, troubles = visit(tmp_path / "a.html")
    titles = ["Raw scan at the apex", "Fragment chromatograms", "Precursor chromatograms", "Fragment mobilograms"]
    assert page.locator("h3").all_inner_texts()[:4] == titles and troubles == []
    # These ions hold the unnamed shift on the third residue.
    assert {"b3", "b9", "y8", "y9"} <= set(page.locator("svg").first.locator("text").all_text_contents())


def test_the_blank_is_the_only_outlier(study):
    assert (study.folder / "report.html").read_text().count("▼") == 1


@pytest.mark.parametrize("run", ["A1", "X1"])
def test_a_single_run_gives_a_report(tmp_path, run):
    precursors = make_study(tmp_path, [run]).quantified()
    counts = report(precursors, tmp_path / "report.html", psms=tmp_path / "search" / "psms.parquet")
    assert counts == {"runs": 1, "warnings": 2 * (run == "X1")}  # nothing passes, and no mass is calibrated
    page = (tmp_path / "report.html").read_text()
    assert "nan" not in page
    assert ("Nothing passes in X1" in page) == (run == "X1")


def test_bad_input_is_named(study, tmp_path):
    folder, out, peptide = study.folder, tmp_path / "out.html", study.sample.sequence[0]
    (later := tmp_path / "later.json").write_text('{"format_version": 99}')
    for call, cause in (
        (lambda: report(folder / "precursors.parquet", out, record=later), "version 99"),
        (lambda: report(folder / "search" / "precursors.parquet", out), "no quantities"),
        (lambda: report(folder / "precursors.parquet", out, record=folder / "shifts.tsv"), "not the record"),
        (lambda: report(folder / "precursors.parquet", out, mass_shifts=folder / "entrapment.tsv"), "columns"),
        (lambda: show(folder, peptide[:-1] + "R", out), f"Did you mean {peptide}"),
        (lambda: show(folder, peptide, out, run="X9"), "Choose from A1"),
    ):
        with pytest.raises(InputError, match=cause):
            call()
    assert not out.exists()


def test_show_takes_a_protein_and_the_run_that_lacks_it(study, tmp_path):
    assert show(study.folder, "p9", tmp_path / "a.html", run="B1") == {"rows": 6}
    page = (tmp_path / "a.html").read_text()
    row = next(row for row in range(27, 30) if f"<h1>{study.sample.sequence[row]} " in page)
    assert "Not found" in page and f"{study.sample.times(2)[row] / 60:.2f} min" in page
