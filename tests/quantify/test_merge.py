"""Studies as labs run them, from made quantities: no raw point is read."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import RunInput, read_rows
from unbraid.formats.libraries.readers import library_fingerprint
from unbraid.quantify import merge_quantities
from unbraid.report import report
from unbraid.settings import QuantifySettings
from unbraid.tables.library import LIBRARY
from unbraid.tables.parquet import write_table
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.psms import PSMS
from unbraid.tables.quantities import IONS, QUANTITIES

COUNT = 900
RANDOM = np.random.default_rng(0)
SEQUENCE = ["".join(RANDOM.choice(list("ADEFGHLNQV"), 8)) + "STK" for _ in range(COUNT)]
PROTEIN, MINUTE, AMOUNT = np.arange(COUNT) // 5, RANDOM.uniform(1, 59, COUNT), RANDOM.lognormal(12, 1, COUNT)
GROUP = np.array([f"P{number}" if number != 2 else "Cont_P2" for number in PROTEIN], object)
IDS = np.where(np.arange(COUNT) < 3, "P0;P1", GROUP)  # three of the first protein's peptides are its paralogue's too
GENE = np.array([f"G{max(number, 1)}" for number in PROTEIN], object)
PHOSPHO = np.arange(COUNT) % 10 == 9
MODIFIED = [
    "[+34.0631]" + text.replace("ST", "S(UniMod:21)T" if PHOSPHO[row] else "ST") for row, text in enumerate(SEQUENCE)
]
SUMMARY = {
    "acquisition": "dia", "identified": COUNT, "minutes": [0, 60], "cycle_seconds": 1, "fragment_ppm": 0,
    "alignment_seconds": 1, "windows": [[400, 900, 0, 0]],
}  # fmt: skip


def filled(form, count, columns):
    blank = {pa.string(): "", pa.bool_(): False}
    rest = {
        f.name: pa.array([[] if pa.types.is_list(f.type) else blank.get(f.type, 0)] * count, f.type)
        for f in form.schema
    }
    return form.table(rest | columns)


def merged(
    folder,
    factors,
    sheet=None,
    global_q=0.001,
    confidence=None,
    fixed="+34.0631@n-term",
    notes=None,
    threads=1,
    fasta=(),
    **settings,
):
    """`factors` gives each run's amounts over AMOUNT. `sheet` has the columns of a samplesheet but for the file.

    `notes` has what some runs' summaries hold beyond SUMMARY.
    """
    mods = {"mod_site": (0, 9), "mod_mass": (34.0631, 79.966331), "mod_unimod": (0, 21)}
    columns = {name: [values[: 1 + flag] for flag in PHOSPHO] for name, values in mods.items()}
    columns |= {"modified_sequence": MODIFIED, "sequence": SEQUENCE, "charge": np.full(COUNT, 2), "retention": MINUTE}
    entries = filled(LIBRARY, COUNT, columns)
    write_table(folder / "entries.parquet", LIBRARY, entries, {})
    rows, global_q = [], np.broadcast_to(global_q, COUNT)
    for run, factor in factors.items():
        amount = AMOUNT * factor * np.random.default_rng(list(run.encode())).lognormal(0, 0.05, COUNT)
        entry = np.flatnonzero(amount > 2000)
        yes, areas = np.ones(len(entry), bool), np.outer(amount[entry], np.full(IONS, 1 / 12))
        columns = {"area": list(areas), "noise": list(np.sqrt(areas)), "agreement": list(np.ones_like(areas))}
        columns |= {"entry": entry, "identified": yes, "accepted": yes, "time": 60 * MINUTE[entry], "fwhm": 6.0 * yes}
        metadata = {"run": run, "library": library_fingerprint(entries), "searched": True, "fdr": 0.01}
        metadata |= {"summary": SUMMARY | (notes or {}).get(run, {}), "fixed_mods": fixed}
        write_table(folder / f"{run}.parquet", QUANTITIES, filled(QUANTITIES, len(entry), columns), metadata)
        columns = {"Modified.Sequence": MODIFIED, "Stripped.Sequence": SEQUENCE, "Protein.Group": GROUP, "Genes": GENE}
        columns |= {"Precursor.Id": [f"{name}2" for name in MODIFIED], "Protein.Ids": IDS, "RT": MINUTE}
        columns |= {"Run": [run] * COUNT, "Global.Q.Value": global_q, "Global.PG.Q.Value": global_q}
        columns["PTM.Site.Confidence"] = np.full(COUNT, (confidence or {}).get(run, 1.0))
        rows.append(filled(PRECURSORS, COUNT, columns).take(entry))
    write_table(folder / "search.parquet", PRECURSORS, pa.concat_tables(rows), {})
    design = [RunInput(Path(f"{run}.mzML"), sample=run) for run in factors]
    if sheet:
        table = pd.DataFrame({"sample": list(factors), "file": [f"{run}.mzML" for run in factors]} | sheet)
        table.to_csv(folder / "sheet.csv", index=False)
        design = [row.run for row in read_rows(folder / "sheet.csv")]
    paths, out = [folder / f"{run}.parquet" for run in factors], folder / "out"
    search = {"precursors": folder / "search.parquet", "design": design, "threads": threads, "fasta": fasta}
    merge_quantities(paths, folder / "entries.parquet", out, QuantifySettings(**settings), **search)
    tables = {"comparisons": out / "comparisons.tsv", "proteins_by_sample": out / "matrices/proteins_by_sample.tsv"}
    report(
        out / "precursors.parquet",
        out / "report.html",
        design=design,
        warnings=out / "warnings.tsv",
        threads=threads,
        **tables,
    )
    return lambda name: pd.read_csv(out / f"{name}.tsv", sep="\t")


def factors_of(read):
    rows = read("precursors")
    return (rows["Precursor.Normalised"] / rows["Precursor.Quantity"]).groupby(rows["Run"])


@pytest.mark.parametrize("shared", [False, True])
def test_a_knocked_out_protein_does_not_live_on_its_paralogues_peptides(tmp_path, shared):
    knocked_out = np.select([np.arange(COUNT) < 3, PROTEIN == 0], [0.5, 0], 1)
    read = merged(tmp_path, {"wt": 1, "ko": knocked_out}, shared_peptides=shared)
    proteins = read("matrices/proteins").set_index("Protein.Group")
    ratio = (proteins["ko"] / proteins["wt"]).fillna(0)
    assert ratio[["P0", "P1"]].tolist() == pytest.approx([0.5 * shared, 1], abs=0.1)
    in_msstats = pd.read_csv(tmp_path / "out/msstats.csv")["PeptideSequence"]
    assert (MODIFIED[0] in set(in_msstats)) == shared
    # Both paralogues have one gene, which all their peptides speak for.
    genes = read("matrices/genes").set_index("Genes")
    assert list(genes) == ["ko", "wt"] and genes.loc["G1", "wt"] == pytest.approx(AMOUNT[:10].sum(), rel=0.2)
    for name in ("precursors", "proteins"):
        assert set(read(name).query("Contaminant == 1")["Protein.Group"]) == {"Cont_P2"}


@pytest.mark.parametrize("blanks", [{"blank": 0.02}, {"b1": 0.1, "b2": 0.05, "b3": 0.002}])
def test_blanks_are_not_scaled_and_do_not_move_the_samples(tmp_path, blanks):
    read = merged(tmp_path, {"s1": 1, "s2": 1.5, "s3": 0.8} | blanks)
    expected = {"s1": 1, "s2": 1 / 1.5, "s3": 1.25} | dict.fromkeys(blanks, 1)
    assert factors_of(read).median().to_dict() == pytest.approx(expected, rel=0.02)
    assert set(read("warnings")["Run"]) == set(blanks)


@pytest.mark.parametrize("lost", [MINUTE > 27, MINUTE < 12, abs(MINUTE - 30) < 6])
@pytest.mark.parametrize(("left", "others"), [(0.05, ["s1", "s2"]), (0, ["s1"])])
def test_a_run_that_loses_its_spray_is_named_and_left_alone(tmp_path, lost, left, others):
    read = merged(tmp_path, dict.fromkeys(others, 1) | {"bad": np.where(lost, left, 1)})
    warnings = read("warnings")
    assert set(warnings["Run"]) == {"bad"} and "lost most of its signal" in warnings["Message"][0]
    assert factors_of(read).max()["bad"] == 1


def test_a_gap_in_a_single_run_is_named(tmp_path):
    assert merged(tmp_path, {"run": abs(MINUTE - 30) > 5})("warnings")["Run"].tolist() == ["run"]


def test_normalisation_follows_the_gradient_and_ignores_a_large_minority(tmp_path):
    changed, drift = np.where(PROTEIN % 5 < 2, 2, 1), 2 ** (0.6 * np.sin(MINUTE / 15))
    read = merged(tmp_path, {"a1": 1, "a2": drift, "b1": changed / drift, "b2": 1.4 * changed})
    logs = np.log2(read("matrices/precursors").set_index("Modified.Sequence").loc[MODIFIED, ["a1", "a2", "b1", "b2"]])
    errors = logs.sub(logs["a1"], axis=0) - np.outer(np.log2(changed), [0, 0, 1, 1])
    assert (errors.median().abs() < 0.03).all() and (errors.std() < 0.125).all()
    assert read("warnings").empty


@pytest.mark.parametrize("sheet", [None, {"condition": ["IgG", "IgG", "bait", "bait"]}])
def test_a_pull_down_gets_a_warning_that_names_the_flag(tmp_path, sheet):
    rise = np.where(PROTEIN % 4 > 0, 2 ** np.linspace(1.5, 3, COUNT), 1)
    runs = {"c1": 1, "c2": 1, "p1": rise, "p2": rise}
    assert merged(tmp_path, runs, sheet)("warnings")["Message"].str.contains("--no-normalise").any()
    assert merged(tmp_path, runs, sheet, normalise=False)("warnings").empty


def test_fractions_are_summed_and_injections_averaged(tmp_path):
    place, runs = np.random.default_rng(1).uniform(0, 2, COUNT), {}
    for name, shift, load in (("A", 0, 1), ("B", 0.15, 1.6)):
        first = 0.5 + 0.5 * np.tanh((1 - place - shift) / 0.17)
        runs |= {f"{name}1": load * first, f"{name}2": load * (1 - first)}
    sheet = {"sample": list("AABBA"), "fraction": [1, 2, 1, 2, 1]}
    table = merged(tmp_path, runs | {"again": runs["A1"]}, sheet)("matrices/proteins_by_sample")
    assert list(table) == ["Protein.Group", "A", "B"]
    assert np.abs(np.log2(table["A"] / table["B"])).quantile(0.97) < 0.4


def test_what_fails_study_wide_is_in_no_long_table(tmp_path):
    read = merged(tmp_path, {"a": 1, "b": 1}, global_q=np.where(PROTEIN == 7, 0.04, 0.001))
    for name in ("precursors", "proteins"):
        assert set(GROUP) - set(read(name)["Protein.Group"]) == {"P7"}


@pytest.mark.parametrize("fixed", ["+34.0631@n-term", None])
def test_a_fixed_label_is_no_site_and_a_site_counts_only_where_it_is_sure(tmp_path, fixed):
    sites = merged(tmp_path, {"a": 1, "b": 1}, confidence={"b": 0.5}, fixed=fixed)("matrices/sites")
    assert sites["Modification"].tolist() == ["UniMod:21"] * PHOSPHO.sum()
    assert sites["a"].notna().all() and sites["b"].isna().all()


def people(conditions):
    """A tenth of the proteins doubles in condition B, and P5 is in A alone. Run i is of the person i % 3."""
    person = 2 ** np.random.default_rng(2).normal(0, 0.8, (3, COUNT // 5))[:, PROTEIN]
    change = np.select([PROTEIN == 5, PROTEIN % 10 == 9], [0, 2], 1)
    return {f"r{at}": person[at % 3] * (change if name == "B" else 1) for at, name in enumerate(conditions)}


@pytest.mark.parametrize("column", ["pair", "batch"])
def test_pairs_bring_out_changes_that_differences_between_people_hide(tmp_path, column):
    sheet = {"condition": list("BBBAAA")}
    assert (merged(tmp_path, people("BBBAAA"), sheet)("comparisons")["Q.Value"] < 0.05).sum() == 0
    read = merged(tmp_path, people("BBBAAA"), sheet | {column: [1, 2, 3] * 2})
    table = read("comparisons").set_index("Protein.Group")
    changed = table[table["Q.Value"] < 1e-5]
    assert set(table["Comparison"]) == {"A vs B"} and set(changed.index) == set(GROUP[PROTEIN % 10 == 9])
    assert changed["Log2.Ratio"].median() == pytest.approx(-1, abs=0.05)
    assert (
        table["Only.In"].dropna().to_dict() == {"P5": "A"} and table.loc["P5", ["Log2.Ratio", "P.Value"]].isna().all()
    )
    assert set(read("site_comparisons").query("`Q.Value` < 0.001")["Protein.Group"]) == set(changed.index)


@pytest.mark.parametrize(
    ("sheet", "contrasts", "compared", "warned"),
    [
        ({"condition": list("AABBCC")}, "all", ["B vs A", "C vs A", "C vs B"], ""),
        ({"condition": list("AABBCC")}, "A vs. C, B versus C", ["A vs C", "B vs C"], ""),
        ({"condition": list("AABBCC")}, "none", [], ""),
        ({"condition": list("AAABBC")}, "all", ["B vs A"], "Only one sample"),
        ({"condition": ["Wild-type"] * 3 + ["wild type"] * 3}, "all", [], "letter case or punctuation"),
        ({"condition": ["CD4+"] * 3 + ["CD4-"] * 3}, "all", ["CD4- vs CD4+"], ""),
        ({"condition": list("AAABBB"), "sample": list("xxxyyy")}, "all", [], ""),
        ({"condition": list("AAABBB"), "batch": list("111222")}, "all", ["B vs A"], "cannot be told from the batches"),
    ],
)
def test_which_conditions_are_compared(tmp_path, sheet, contrasts, compared, warned):
    read = merged(tmp_path, dict.fromkeys("abcdef", 1), sheet, contrasts=contrasts)
    assert read("comparisons")["Comparison"].unique().tolist() == compared
    assert [warned in text for text in read("warnings")["Message"]] == [True] * bool(warned)


def test_a_failed_sample_is_left_out_and_an_unknown_condition_refused(tmp_path):
    runs, sheet = dict.fromkeys("abcde", 1) | {"f": 0.05}, {"condition": list("AAABBB")}
    table = merged(tmp_path, runs, sheet)("comparisons")
    assert table["N.Condition"].max() == 2 and table["Log2.Ratio"].abs().max() < 0.3
    with pytest.raises(InputError, match="no sample has the condition 'C'"):
        merged(tmp_path, runs, sheet, contrasts="C vs A")


def test_the_files_are_the_same_on_any_number_of_threads_and_for_any_blocks(tmp_path, monkeypatch):
    written = []
    for threads, rows in ((3, 8000), (1, 100)):
        monkeypatch.setattr("unbraid.quantify.areas.ROWS_PER_BLOCK", rows)
        (folder := tmp_path / str(threads)).mkdir()
        merged(folder, {"a": 1, "b": 1.3, "c": 0.01, "d": 0.9}, {"condition": list("AABB")}, threads=threads)
        written.append({path.name: path.read_bytes() for path in (folder / "out").rglob("*") if path.is_file()})
    assert written[0] == written[1] and "d.mzid" in written[0]


def windows(width, first=400.0, mobility=(0, 0)):
    return {"windows": [[first + low, first + low + width, *mobility] for low in range(0, 500, width)]}


def test_runs_with_other_windows_are_named_with_both_schemes(tmp_path, caplog):
    notes = {"a": windows(10), "b": windows(25), "c": windows(25)}
    (message,) = merged(tmp_path, dict.fromkeys(notes, 1), notes=notes)("warnings")["Message"]
    assert "isolation windows of a (50 windows of 10 m/z from 400.0 to 900.0" in message
    assert "those of b, c (20 windows of 25 m/z" in message and "interference differs" in message
    assert message in caplog.text and "isolation windows of a" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("other", "fraction", "told"),
    [
        (windows(25, 400.05, (0.72, 1.03)), "1", ""),
        ({"windows": windows(25, mobility=(0.7, 1.0))["windows"][::-1]}, "1", ""),
        ({"windows": [], "acquisition": "dda"}, "1", ""),
        (windows(10, 900), "2", ""),
        (windows(25, 400.5, (0.7, 1.0)), "1", "such as 400.5 to 425.5"),
        (windows(25, mobility=(0.7, 1.3)), "1", "1/K0 0.70 to 1.30"),
        ({"windows": windows(25, mobility=(0.7, 1.0))["windows"][1:]}, "1", "19 windows"),
    ],
)
def test_only_another_method_within_a_fraction_is_told(tmp_path, other, fraction, told):
    notes = {"a": windows(25, mobility=(0.7, 1.0)), "b": other}
    read = merged(tmp_path, dict.fromkeys(notes, 1), {"fraction": ["1", fraction]}, notes=notes)
    assert [told in text for text in read("warnings")["Message"] if "isolation" in text] == [True] * bool(told)


def test_a_runs_warnings_reach_the_table_once_though_its_search_has_them_too(tmp_path):
    notes = {"a": {"warnings": ["a: masses are 25 ppm off.", "The masses jump."], "fragment_ppm": 25}}
    read = merged(tmp_path, {"a": 1, "b": 1}, notes=notes)
    expected = [["a", "a: masses are 25 ppm off."], ["a", "a: The masses jump."]]
    assert read("warnings").to_numpy().tolist() == expected
    search = {"settings": {"fdr": 0.01}, "runs": [{"run": "a", "warnings": ["masses are 25 ppm off."]}]}
    write_table(tmp_path / "psms.parquet", PSMS, PSMS.schema.empty_table(), search)
    out = tmp_path / "out"
    report(
        out / "precursors.parquet", out / "report.html", psms=tmp_path / "psms.parquet", warnings=out / "warnings.tsv"
    )
    assert read("warnings").to_numpy().tolist() == expected
