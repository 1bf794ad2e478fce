import re
import sqlite3
import zlib
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from offline_vocabularies import use_shipped_vocabularies
from synthetic_candidates import candidate_columns, write_candidates

from unbraid.build_lib import ENTRIES, ENTRY_FILES, OUTPUTS, build_entries, build_lib, export_library
from unbraid.chemistry.masses import PROTON, RESIDUE_MASSES, WATER
from unbraid.errors import InputError
from unbraid.formats.libraries.peptidoforms import parse, spelled
from unbraid.formats.libraries.readers import read_library
from unbraid.percolate import percolate
from unbraid.settings import LibrarySettings
from unbraid.tables.parquet import table_writer
from unbraid.tables.psms import PSMS


def match(modified="PEPTIDEK", shifts=(), sequence="PEPTIDEK", **values):
    masses = [RESIDUE_MASSES[letter] + dict(shifts).get(site, 0) for site, letter in enumerate(sequence)]
    return {
        "sequence": sequence, "modified_sequence": modified, "residue_masses": masses, "charge": 2, "time": 90.0,
        "theoretical_mz": (sum(masses) + WATER) / 2 + PROTON, "mobility": 0.9, "decoy": False, "score": 1.0,
        "fragment_intensity": np.arange(1.0, 4 * len(sequence) - 3), "global_precursor_q": 0.02,
        "global_protein_group_q": 0.01, "protein_group": "P1;P2", "group_genes": "G1", "proteotypic": True,
        "run": "a", "spectrum": 7, "precursor_q": 0.02, "global_precursor_pep": 0.1, "protein_ids": "P1;P2",
    } | values  # fmt: skip


def library(folder, *runs, **settings):
    with table_writer(folder / "psms.parquet", PSMS, {"settings": {"fdr": 0.05}}) as writer:
        for run, matches in enumerate(runs):
            writer.write_table(pa.Table.from_pylist([row | {"run": f"r{run}"} for row in matches], PSMS.schema))
    counts = build_lib(folder / "psms.parquet", folder, LibrarySettings(**settings))
    return pd.read_csv(folder / "library.tsv", sep="\t"), counts


MODIFIED = [
    match(),
    match("(UniMod:1)PEPT(UniMod:21)IDEK", {0: 42.010565, 3: 79.966331}),
    match("[+12.3456]PEPTID[-3.2100]EK", {0: 12.3456, 5: -3.21}),
    match("PEPTIDEK.(UniMod:2)", {7: -0.984016}),
    match("PEPTIDE(UniMod:9999)K", {6: 14.9877}),
]


def query(path, statement):
    with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as database:
        return database.execute(statement).fetchall()


def test_passing_targets_are_taken_and_a_stray_time_is_ignored(tmp_path):
    first = [match(), match(charge=3, global_precursor_q=0.06), match(charge=4, decoy=True)]
    times = (89.0, 91.0, 89.0, 91.0, 600.0)
    rows, counts = library(tmp_path, first, *([match(score=time, time=time)] for time in times))
    assert counts == {"precursors": 1, "fragments": 12, "too_few_fragments": 0, "interfered_fragments": 0}
    entry = rows[["TransitionGroupId", "NormalizedRetentionTime", "QValue", "PrecursorIonMobility"]].drop_duplicates()
    assert entry.to_numpy().tolist() == [["PEPTIDEK2", 1.5, 0.02, 0.9]]


def test_a_fragment_swollen_in_one_run_is_removed(tmp_path):
    swollen = match()["fragment_intensity"].copy()
    swollen[17] *= 30
    runs = [match(fragment_intensity=swollen, score=9.0)], [match()], [match()]
    rows, counts = library(tmp_path, *runs, library_max_fragments=50)
    clean = library(tmp_path, *runs[1:], library_max_fragments=50)[0]
    clean = clean[~np.isclose(clean["ProductMz"], 391.1823)]
    assert counts["interfered_fragments"] == 1
    assert rows["LibraryIntensity"].tolist() == pytest.approx(clean["LibraryIntensity"].tolist(), rel=1e-4)


def test_fractions_are_aligned_through_the_runs_that_bridge_them(tmp_path):
    def run(peptides, slope, offset):
        names = {n: "".join("ADEFGHLNQS"[int(digit)] for digit in f"{n:07}") + "K" for n in peptides}
        places = {n: n * 37 % 300 for n in peptides}
        return [
            match(name, sequence=name, time=slope * places[n] + offset, mobility=0.7 + places[n] / 500 + offset / 1e4)
            for n, name in names.items()
        ]

    truth = {row["sequence"]: row for row in run(range(300), 1, 0)}
    rows, _ = library(tmp_path, run(range(160), 1, 0), run(range(200, 300), 3, 100), run(range(130, 230), 0.5, 40))
    expected = pd.DataFrame([truth[sequence] for sequence in rows["PeptideSequence"]])
    assert rows["PeptideSequence"].nunique() == 300
    assert np.allclose(60 * rows["NormalizedRetentionTime"], expected["time"], atol=0.01)
    assert np.allclose(rows["PrecursorIonMobility"], expected["mobility"], atol=1e-4)


@pytest.mark.parametrize("suffix", ["tsv", "parquet", "blib", "dlib"])
def test_each_format_reads_back(tmp_path, suffix):
    library(tmp_path, MODIFIED)
    ours, back = (read_library(tmp_path / name).sort_by("mz") for name in ("entries.parquet", f"library.{suffix}"))
    assert back["protein_group"].to_pylist() == ["P1;P2"] * 5 and back["retention"].to_pylist() == [1.5] * 5
    assert "(UniMod:1)PEPT(UniMod:21)IDEK" in back["modified_sequence"].to_pylist()
    for name in ("mod_mass", "fragment_mz", "fragment_intensity", "fragment_number"):
        expected = ours[name].combine_chunks().flatten().to_pylist()
        assert back[name].combine_chunks().flatten().to_pylist() == pytest.approx(expected, rel=1e-6, abs=2e-4)


def test_mzspeclib_reads_it_and_agrees_on_the_masses(tmp_path):
    use_shipped_vocabularies()
    mzspeclib = pytest.importorskip("mzspeclib")
    rows, _ = library(tmp_path, MODIFIED[:4])
    spectra = list(mzspeclib.SpectrumLibrary(filename=str(tmp_path / "library.mzSpecLib.txt")))
    for spectrum, (_, own) in zip(spectra, rows.groupby("TransitionGroupId", sort=False), strict=True):
        assert spectrum.get_analyte(1).peptide.mass / 2 + PROTON == pytest.approx(own["PrecursorMz"].iloc[0], abs=1e-3)
        mass = spectrum.get_analyte(1).get_attribute("MS:1001117|theoretical neutral mass")
        assert mass == pytest.approx(spectrum.get_analyte(1).peptide.mass, abs=1e-3)
        assert [peak[0] for peak in spectrum.peak_list] == sorted(own["ProductMz"])
        assert [peak[2][0].position for peak in spectrum.peak_list] == own.sort_values("ProductMz")[
            "FragmentSeriesNumber"
        ].tolist()
        assert spectrum.get_attribute("MS:1000894|retention time") == 1.5


def test_blib_and_dlib_have_the_schema_and_encoding_of_real_ones(tmp_path, real_data):
    rows, _ = library(tmp_path, [match()])
    real_blib, real_dlib = (
        real_data / "libraries/Firstexp.blib",
        real_data / "libraries/pan_human_library_600to603.dlib",
    )
    blib, dlib = tmp_path / "library.blib", tmp_path / "library.dlib"
    blib_tables = [name for (name,) in query(real_blib, "SELECT name FROM sqlite_master WHERE type = 'table'")]
    for ours, real, tables in (
        (blib, real_blib, blib_tables),
        (dlib, real_dlib, ["metadata", "entries", "peptidetoprotein"]),
    ):
        for table in tables:
            assert query(ours, f"PRAGMA table_info({table})") == query(real, f"PRAGMA table_info({table})")
    for ours, real, statement in (
        (blib, real_blib, "SELECT minorVersion FROM LibInfo"),
        (blib, real_blib, "SELECT * FROM IonMobilityTypes"),
        (blib, real_blib, "SELECT * FROM ScoreTypes WHERE id = 19"),
        (dlib, real_dlib, "SELECT * FROM metadata"),
    ):
        assert query(ours, statement) == query(real, statement)

    def peaks(path):
        if path.suffix == ".dlib":
            size, mz, intensity = query(path, "SELECT MassEncodedLength, MassArray, IntensityArray FROM entries")[0]
            return np.frombuffer(zlib.decompress(mz), ">f8", size // 8), np.frombuffer(
                zlib.decompress(intensity), ">f4"
            )
        count, *blobs = query(
            path, "SELECT numPeaks, peakMZ, peakIntensity FROM RefSpectra JOIN RefSpectraPeaks ON id = RefSpectraID"
        )[0]
        return [
            np.frombuffer(blob if len(blob) == count * size else zlib.decompress(blob), f"<f{size}")
            for blob, size in zip(blobs, (8, 4), strict=True)
        ]

    rows = rows.sort_values("ProductMz")
    for ours, real in ((blib, real_blib), (dlib, real_dlib)):
        assert 100 < peaks(real)[0].min() < peaks(real)[0].max() < 2000 and 1 < peaks(real)[1].max() < 1e9
        assert np.allclose(peaks(ours), [rows["ProductMz"], rows["LibraryIntensity"]])


@pytest.mark.parametrize(
    ("name", "fewest"),
    [
        ("Firstexp.blib", 400),
        ("pan_human_library_600to603.dlib", 830),
        ("test_1_lib.tsv", 8),
        ("test_transition_list.tsv", 4),
    ],
)
def test_real_libraries_are_read_with_masses_that_add_up(real_data, name, fewest):
    entries = read_library(real_data / "libraries" / name).to_pylist()
    mass = [sum(map(RESIDUE_MASSES.get, row["sequence"])) + sum(row["mod_mass"]) + WATER for row in entries]
    errors = [own / row["charge"] + PROTON - row["mz"] for own, row in zip(mass, entries, strict=True)]
    assert len(entries) >= fewest and np.quantile(np.abs(errors), 0.8) < 0.02


def with_decimal_commas(text):
    return re.sub(r"(?<=\d)\.(?=\d+\t)", ",", text.replace("P1;P2", '"P1;P2"')).replace("\t", ";")


@pytest.mark.parametrize(
    ("saved", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-16"),
        (lambda text: text.replace("\t", ","), "utf-8-sig"),
        (with_decimal_commas, "cp1252"),
        (lambda text: "My library\n\n" + text.replace("\n", "\n\t\t\n\n"), "utf-8"),
        (lambda text: text.replace("PrecursorMz", " precursor mz ").replace("\t2\t", "\t2.0\t"), "utf-8"),
    ],
    ids=["unicode text", "commas", "decimal commas", "title and empty rows", "respelt"],
)
def test_a_library_reads_the_same_however_it_was_saved(tmp_path, saved, encoding):
    library(tmp_path, MODIFIED)
    (tmp_path / "saved").write_bytes(saved((tmp_path / "library.tsv").read_text()).encode(encoding))
    assert read_library(tmp_path / "saved").equals(read_library(tmp_path / "library.tsv"))


def test_the_notations_of_other_tools():
    written = [
        "_[Acetyl (Protein N-term)]AC[Carbamidomethyl (C)]K_",
        ".(UniMod:1)AC[+57.0]K",
        "[UNIMOD:1]-AC(unimod:4)K",
    ]
    assert set(spelled(*parse(pa.array(written))).to_pylist()) == {"(UniMod:1)AC(UniMod:4)K"}


def test_a_damaged_library_is_named(tmp_path):
    library(tmp_path, MODIFIED)
    text = (tmp_path / "library.tsv").read_bytes()
    for data, cause in (
        (b"", "lacks the columns"),
        (text.replace(b"ProductMz", b"x"), "lacks the columns ProductMz"),
        (text.replace(b"\t1.5\t", b"\t1.5 min\t"), "'1.5 min'"),
        (text[:-30], "rows cannot be read"),
        (text[: text.index(b"\n") + 1], "none of its 0"),
        *(((tmp_path / f"library.{kind}").read_bytes()[:3000], "cut off") for kind in ("blib", "dlib", "parquet")),
    ):
        (tmp_path / "bad").write_bytes(data)
        with pytest.raises(InputError, match=cause):
            read_library(tmp_path / "bad")


def test_fragments_by_hand(tmp_path):
    intensity = np.zeros((7, 4))
    intensity[2, 0], intensity[3, 1], intensity[0, 3], intensity[5, 1], intensity[4, 0] = 50, 200, 100, 900, 10
    matches = [match(fragment_intensity=intensity.ravel()), match(charge=1, fragment_intensity=intensity.ravel())]
    matches.append(match(charge=3, fragment_intensity=np.zeros(28)))
    rows, counts = library(tmp_path, matches, library_min_fragments=2, library_max_fragments=3)
    assert rows.loc[rows["PrecursorCharge"] == 3, "PredictedFragment"].tolist() == [1, 1, 1]
    rows = rows[rows["PredictedFragment"] == 0]
    ions = rows["FragmentType"] + rows["FragmentSeriesNumber"].astype(str) + "^" + rows["FragmentCharge"].astype(str)
    assert ions.tolist() == ["y4^1", "b3^1", "b5^1", "y4^1", "y7^2", "b3^1"]
    assert rows["LibraryIntensity"].tolist() == [10_000, 2500, 500, 10_000, 5000, 2500]
    assert rows["ProductMz"][3:].tolist() == pytest.approx([504.2664, 416.2084, 324.1554], abs=1e-4)
    assert counts["too_few_fragments"] == 1


def test_few_fragments_are_completed_in_the_exports_alone(tmp_path):
    intensity = np.zeros((7, 4))
    intensity[2, 0], intensity[3, 1] = 50, 200
    few = match(fragment_intensity=intensity.ravel())
    labile = few | {"modified_sequence": "PEPT[+203.0794]IDEK", "shift_site": 4}
    labile["theoretical_mz"] += 203.0794 / 2
    matches = [few, match(charge=3, theoretical_mz=(2 * few["theoretical_mz"] + PROTON) / 3), labile]
    rows, _ = library(tmp_path, matches)
    assert rows.groupby("TransitionGroupId").size().to_dict() == {"PEPTIDEK2": 6, "PEPTIDEK3": 12}
    own = rows[rows["PrecursorCharge"] == 2]
    assert own.loc[own["PredictedFragment"] == 0, "LibraryIntensity"].tolist() == [10_000, 2500]
    assert rows["PredictedFragment"].sum() == 4 and own["ProductMz"].is_unique and (own["LibraryIntensity"] > 0).all()
    assert own["LibraryIntensity"].is_monotonic_decreasing
    entries = read_library(tmp_path / ENTRIES).to_pandas().set_index(["modified_sequence", "charge"])
    assert not entries["listed"]["PEPTIDEK", 2] and len(entries["fragment_mz"]["PEPTIDEK", 2]) == 2
    for suffix in ("tsv", "parquet", "blib", "dlib", "mzSpecLib.txt"):
        assert sorted(map(len, read_library(tmp_path / f"library.{suffix}")["fragment_mz"])) == [6, 12]
    joined = "SELECT fileName FROM RefSpectra r JOIN SpectrumSourceFiles f ON fileID = f.id ORDER BY precursorCharge"
    sources = [("completed with predicted fragments",), ("consensus",)]
    assert query(tmp_path / "library.blib", joined) == sources
    assert query(tmp_path / "library.dlib", "SELECT SourceFile FROM entries ORDER BY PrecursorCharge") == sources
    (named,) = re.findall("other attribute value=(.*)", (tmp_path / "library.mzSpecLib.txt").read_text())
    assert len(named.split(",")) == 4 and not {"b3", "y4"} & set(named.split(","))


def test_an_entry_knows_its_place_in_each_protein(tmp_path):
    library(tmp_path, [match(protein_ids="P1;P2;P3", proteins=["sp|P2|TWO", "P1"], protein_starts=[40, 0])])
    assert read_library(tmp_path / ENTRIES)["protein_starts"].to_pylist() == [[0, 40, -1]]


def test_one_peak_gives_one_fragment(tmp_path):
    # b3+ and b6++ have the same m/z.
    rows, _ = library(tmp_path, [match("AGSAGSVK", sequence="AGSAGSVK")], library_max_fragments=50)
    assert rows.loc[
        np.isclose(rows["ProductMz"], 216.0979), ["FragmentSeriesNumber", "FragmentCharge"]
    ].to_numpy().tolist() == [[3, 1]]


def test_openswath_reads_it_and_agrees_on_every_mass(tmp_path):
    oms = pytest.importorskip("pyopenms")
    rows, _ = library(tmp_path, MODIFIED[:4])
    experiment = oms.TargetedExperiment()
    oms.TransitionTSVFile().convertTSVToTargetedExperiment(str(tmp_path / "library.tsv"), experiment)
    assert [protein.id for protein in experiment.getProteins()] == ["P1", "P2"]
    peptides = {peptide.id: peptide for peptide in experiment.getPeptides()}
    assert len(peptides) == 4
    for transition, row in zip(experiment.getTransitions(), rows.itertuples(), strict=True):
        peptide = peptides[transition.getPeptideRef()]
        assert (peptide.getChargeState(), peptide.getRetentionTime()) == (2, 1.5)
        sequence = oms.AASequence.fromString(peptide.getMetaValue("full_peptide_name"))
        assert transition.getPrecursorMZ() == pytest.approx(sequence.getMZ(2), abs=1e-4)
        part = (sequence.getPrefix if row.FragmentType == "b" else sequence.getSuffix)(row.FragmentSeriesNumber)
        kind = oms.Residue.ResidueType.BIon if row.FragmentType == "b" else oms.Residue.ResidueType.YIon
        assert transition.getProductMZ() == pytest.approx(part.getMZ(row.FragmentCharge, kind), abs=1e-4)


@pytest.mark.parametrize("runs", [[], [[match(decoy=True)]]])
def test_nothing_passing_gives_an_empty_library(tmp_path, caplog, runs):
    rows, _ = library(tmp_path, *runs)
    assert rows.empty and "PrecursorMz" in rows and "empty" in caplog.text


def test_from_candidates_but_not_from_a_pin(tmp_path):
    run = write_candidates(tmp_path / "a.parquet", candidate_columns(0, 1000, 400))
    counts = percolate([run], tmp_path, write_pin=True)
    assert build_lib(tmp_path / "psms.parquet", tmp_path / "library")["precursors"] == counts["precursors"] > 300
    with pytest.raises(InputError, match="a psms file is needed"):
        build_lib(run, tmp_path / "none")
    percolate([tmp_path / "a.pin"], tmp_path / "pin")
    with pytest.raises(InputError, match="no fragments"):
        build_lib(tmp_path / "pin" / "psms.parquet", tmp_path / "none")
    assert not (tmp_path / "none").exists()


def test_the_two_halves_write_the_files_of_the_whole_on_any_threads_and_for_any_blocks(tmp_path, monkeypatch):
    counts = library(tmp_path, MODIFIED[1:], [], MODIFIED[:3])[1]
    monkeypatch.setattr("unbraid.build_lib.stage.ENTRIES_PER_BLOCK", 2)
    halves = tmp_path / "halves"
    assert build_entries(tmp_path / "psms.parquet", halves, threads=1) == counts
    assert {path.name for path in halves.iterdir()} == set(ENTRY_FILES)
    export_library(halves / ENTRIES, halves, threads=3)
    for name in set(OUTPUTS) - {"library.blib"}:  # which holds the date
        assert (halves / name).read_bytes() == (tmp_path / name).read_bytes()
    assert query(halves / "library.blib", "SELECT cutoffScore FROM SpectrumSourceFiles") == [(0.95,)]
