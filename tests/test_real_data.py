"""Instrument data, held against what other tools get from it."""

import gzip
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from identifying import identify
from offline_vocabularies import use_shipped_vocabularies
from pyteomics import mzml

from unbraid.open_search import build_index


@pytest.fixture(scope="module")
def human(real_data, tmp_path_factory):
    build_index([real_data / "fasta" / "human.fasta.gz"], index := tmp_path_factory.mktemp("human") / "index")
    return index


@pytest.fixture(scope="module")
def hela(real_data, human, tmp_path_factory):
    """The results, and a FASTA of the proteins found, against which peers search quickly."""
    out = tmp_path_factory.mktemp("hela")
    found = identify(real_data / "dia" / "hela-staggered.mzML", None, out, human)
    wanted = {name for names in found["Protein.Ids"] for name in names.split(";")}
    with gzip.open(real_data / "fasta" / "human.fasta.gz", "rt") as file:
        entries = file.read().removeprefix(">").split("\n>")
    (out / "found.fasta").write_text("".join(f">{entry}\n" for entry in entries if entry.split("|")[1] in wanted))
    return out, set(found["Stripped.Sequence"])


def test_staggered_orbitrap_run(hela):
    assert len(hela[1]) >= 700  # Sage gets 289


def test_thinned_swath_run(real_data, tmp_path):
    fasta = [real_data / "fasta" / f"{species}.fasta.gz" for species in ("human", "yeast", "ecoli")]
    assert (
        identify(real_data / "dia" / "swath-hye.mzXML", fasta, tmp_path)["Stripped.Sequence"].nunique() >= 820
    )  # Sage gets 308


@pytest.fixture(scope="module")
def ddapasef(real_data, human, tmp_path_factory):
    out = tmp_path_factory.mktemp("ddapasef")
    return out, identify(real_data / "tims-runs" / "hela-ddapasef.d", None, out, human)


def test_deamidated_peptides_do_not_pass_as_second_isotopes(ddapasef):
    psms = pd.read_parquet(ddapasef[0] / "psms.parquet").query("psm_q <= 0.01 and isotope_error > 0 and not decoy")
    error = 1e-6 * psms["calibrated_ppm"] * psms["theoretical_mz"] * psms["charge"]
    assert error.between(-0.025, -0.013).sum() < 0.3 * error.between(-0.006, 0.006).sum()


def test_real_timstof_precursors_have_their_feature(ddapasef):
    """Those that the run's own MS2 scans identify, away from its ends."""
    out, found = ddapasef
    found = found[(60 * found["RT"]).between(2412, 2448)]
    features = pd.read_parquet(out / "features.parquet", columns=["mz", "time", "mobility", "charge"])
    has_feature = [
        (
            ((features["mz"] / mz - 1).abs() < 15e-6)
            & ((features["time"] - 60 * minutes).abs() <= 15)
            & ((features["mobility"] - mobility).abs() <= 0.03)
            & (features["charge"] == charge)
        ).any()
        for mz, minutes, mobility, charge in found[["Precursor.Mz", "RT", "IM", "Precursor.Charge"]].to_numpy()
    ]
    assert len(has_feature) > 500
    assert np.mean(has_feature) >= 0.92


def test_dda_run(real_data, human, tmp_path):
    assert (
        identify(real_data / "dda" / "hek293-velos.mzML", None, tmp_path, human)["Stripped.Sequence"].nunique() >= 192
    )


def test_an_open_search_finds_oxidation_and_puts_it_on_methionine(real_data, tmp_path):
    fasta = [real_data / "fasta" / "human.fasta.gz"]
    identify(real_data / "dda" / "hek293-velos.mzML", fasta, tmp_path, preset="open", variable_mods="none", fdr=0.05)
    shifts = pd.read_csv(tmp_path / "mass_shifts.tsv", sep="\t").set_index("Name")
    assert shifts.Residues["Oxidation"].startswith("M:")


def test_phosphopeptides_equal_those_of_another_engine(real_data, tmp_path):
    wanted = set(re.findall(r'hit_rank="1" peptide="(\w+)"', (real_data / "dda" / "phospho.pep.xml").read_text()))
    found = identify(
        real_data / "dda" / "phospho.mzML",
        [real_data / "fasta" / "human.fasta.gz"],
        tmp_path,
        preset="phospho",
        fdr=0.2,
    )
    assert len(wanted) > 5
    assert set(found["Stripped.Sequence"]) == wanted


def test_comet_finds_our_peptides_in_the_pseudo_spectra(hela):
    if not (comet := shutil.which("comet-ms") or shutil.which("comet")):
        pytest.skip("Comet is not installed")
    out, ours = hela
    subprocess.run([comet, "-p"], cwd=out, check=True, capture_output=True)
    text = (out / "comet.params.new").read_text()
    changes = {
        "database_name": "found.fasta",
        "output_txtfile": 1,
        "output_pepxmlfile": 0,
        "fragment_bin_tol": 0.02,
        "fragment_bin_offset": 0.0,
        "theoretical_fragment_ions": 0,
        "num_threads": 1,
    }
    for name, value in changes.items():
        text = re.sub(rf"(?m)^{name} = \S+", f"{name} = {value}", text)
    (out / "comet.params").write_text(text)
    subprocess.run([comet, "pseudo.mzML"], cwd=out, check=True, capture_output=True)
    hits = pd.read_csv(out / "pseudo.txt", sep="\t", skiprows=1, index_col=False)
    assert len(set(hits.plain_peptide[hits["e-value"] < 0.01]) & ours) > 80


def test_sage_finds_our_peptides_in_the_pseudo_spectra(hela):
    sage = pytest.importorskip("sagepy.core")
    out, ours = hela
    use_shipped_vocabularies()
    enzyme = sage.EnzymeBuilder(
        missed_cleavages=1, min_len=7, max_len=30, cleave_at="KR", restrict="P", c_terminal=True
    )
    mods = {"static_mods": {"C": "[UNIMOD:4]"}, "variable_mods": {"M": ["[UNIMOD:35]"]}}
    index = sage.SageSearchConfiguration(
        (out / "found.fasta").read_text(), enzyme_builder=enzyme, **mods
    ).generate_indexed_database()
    processor, spectra = sage.SpectrumProcessor(take_top_n=150), []
    for scan in mzml.MzML(str(out / "pseudo.mzML"), use_index=False):
        ion = scan["precursorList"]["precursor"][0]["selectedIonList"]["selectedIon"][0]
        precursor = sage.Precursor(ion["selected ion m/z"], charge=int(ion.get("charge state", 2)))
        peaks = (scan[name].astype(np.float32) for name in ("m/z array", "intensity array"))
        spectra.append(
            processor.process(
                sage.RawSpectrum(0, scan["id"], float(scan["intensity array"].sum()), [precursor], *peaks)
            )
        )
    ppm = sage.Tolerance(ppm=(-15, 15))
    hits = sage.Scorer(
        ppm, ppm, min_matched_peaks=6, report_psms=1, annotate_matches=False, **mods
    ).score_collection_top_n(index, spectra, 1)
    assert len({index[hit.peptide_idx].sequence for found in hits for hit in found} & ours) > 200
