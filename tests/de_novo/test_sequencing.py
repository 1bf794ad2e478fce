"""Whole analyses with --de-novo."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commands import unbraid

from unbraid.chemistry.fragments import fragment_ions
from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, RESIDUE_MASSES, WATER
from unbraid.de_novo import de_novo, merge_de_novo, stage
from unbraid.errors import InputError
from unbraid.models.intensities import predict_heights
from unbraid.models.predictors import shipped_models
from unbraid.models.sequences import Sequences
from unbraid.open_search import build_index
from unbraid.tables.candidates import ION_SERIES
from unbraid.tables.de_novo import DE_NOVO
from unbraid.tables.parquet import read_table

MASSES = RESIDUE_MASSES | {"m": RESIDUE_MASSES["M"] + 15.994915, "C": RESIDUE_MASSES["C"] + 57.021464}
NOISE = "BEGIN IONS\nSCANS=9\nRTINSECONDS=99\nPEPMASS=600.3\nCHARGE=2+\n200.7 5\n301.6 9\n450.9 4\n620.8 3\nEND IONS\n"


def spectrum(scan, sequence, missing_bond=-1, isotope=0):
    masses = [MASSES[letter] for letter in sequence]
    peptide = Sequences.of(
        pa.table(
            {"sequence": [sequence.upper()], "residue_masses": [masses], "charge": pa.array([2], "int8"), "pair": [0]}
        )
    )
    ions, heights = (
        fragment_ions(peptide.start, peptide.masses, ION_SERIES),
        predict_heights(shipped_models().intensities, peptide),
    )
    bond = np.arange(len(heights)) // 4
    shown = (bond != missing_bond) & ((ions.series == 1) | (ions.series == 0) & (bond > 0) & (bond < 4))
    peaks = "".join(
        f"{mz:.5f} {1e4 * (height + 0.1) ** 2:.0f}\n"
        for mz, height in sorted(zip(ions.mz[shown], heights[shown], strict=True))
    )
    mz = (sum(masses) + WATER + isotope * ISOTOPE_SPACING) / 2 + PROTON
    return f"BEGIN IONS\nSCANS={scan}\nRTINSECONDS={10 * scan}\nPEPMASS={mz:.5f}\nCHARGE=2+\n{peaks}END IONS\n"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("de_novo")
    spectra = [
        spectrum(1, "FVETISAPDYR"),
        spectrum(2, "ASmCEFVLGK"),
        spectrum(3, "YLDSEVTFPEK", missing_bond=5),
        spectrum(4, "TFEYSLPAVER", isotope=1),
        spectrum(5, "LVSYDFTEPLR"),
    ]
    (folder / "=a.mgf").write_text("".join(spectra) + NOISE)
    (folder / "noise.mgf").write_text(NOISE)
    assert (
        unbraid("run", *folder.glob("*.mgf"), "--de-novo", "--fdr", 0.2, "--out", folder / "out", "--threads", 1) == 0
    )
    return folder / "out"


def run_files(out, run):
    return [out / "work" / "runs" / run / f"{name}.parquet" for name in ("spectra", "features", "store")]


def test_clear_spectra_are_read_exactly_without_a_database(study):
    rows = pd.read_parquet(study / "denovo.parquet").query("Run == '=a'").set_index("MS2.Scan")
    expected = ["FVETLSAPDYR", "ASM(UniMod:35)C(UniMod:4)EFVLGK", "TFEYSLPAVER", "LVSYDFTEPLR"]
    assert rows.loc[[1, 2, 4, 5], "Modified.Sequence"].tolist() == expected
    assert rows.loc[4, "Isotope.Error"] == 1 and rows.loc[1, "RT"] == pytest.approx(1 / 6)
    assert rows["Residue.Confidence"].map(len).equals(rows["Stripped.Sequence"].str.len())
    passed = pd.read_csv(study / "denovo.tsv", sep="\t")
    assert set(passed["Modified.Sequence"]) == set(expected) and set(passed["Run"]) == {"'=a"}


def test_an_order_that_no_ion_settles_is_a_gap_and_never_passes(study):
    row = pd.read_parquet(study / "denovo.parquet").set_index("MS2.Scan").loc[3]
    assert row["Gapped.Sequence"] == f"YLDSEX[+{MASSES['V'] + MASSES['T']:.4f}]FPEK"
    assert (row["Gaps"], row["Settled.Residues"]) == (1, 9)
    assert 3 not in set(pd.read_csv(study / "denovo.tsv", sep="\t")["MS2.Scan"])
    gapped = pd.read_csv(study / "denovo_gapped.tsv", sep="\t")
    assert gapped["MS2.Scan"].tolist() == [3] and "Stripped.Sequence" not in gapped


def test_without_matches_to_measure_it_on_there_is_no_error_rate(study):
    for rows in (pd.read_parquet(study / "denovo.parquet"), pd.read_csv(study / "denovo.tsv", sep="\t")):
        assert len(rows) > 3 and rows[["Q.Value", "Global.Q.Value"]].isna().all(axis=None)
    assert "with no error rate" in (study / "report.html").read_text()


def test_the_report_shows_the_sequences_and_says_which_calibration_was_used(study):
    page, warnings = (study / "report.html").read_text(), pd.read_csv(study / "warnings.tsv", sep="\t")
    assert "FVETLSAPDYR" in page and "without a database" in page
    assert len(warnings) == 2 and warnings["Message"].str.contains("calibration shipped").all()
    assert {step["stage"] for step in json.loads((study / "run.json").read_text())["stages"]} == {
        "convert", "trace4d", "demux", "de-novo", "merge-de-novo", "report",
    }  # fmt: skip


def test_the_nearest_peptide_names_a_variant_and_a_deamidation(study, tmp_path):
    (tmp_path / "p.fasta").write_text(">sp|P1|A\nMKFVETISAPDYRTFEYSLPAVDRG\n>sp|P2|B\nMRLVSYNFTEPLR\n")
    build_index([tmp_path / "p.fasta"], tmp_path / "index", threads=1)
    de_novo(*run_files(study, "=a"), tmp_path / "a.parquet", index=tmp_path / "index", threads=2)
    rows = pd.read_parquet(tmp_path / "a.parquet").set_index("MS2.Scan")
    assert rows.loc[[1, 4, 5]].filter(like="Nearest").to_numpy().tolist() == [
        ["FVETISAPDYR", "P1", 0, ""], ["TFEYSLPAVDR", "P1", 1, "D10E"], ["LVSYNFTEPLR", "P2", 1, "N5D"],
    ]  # fmt: skip
    assert rows.loc[5, "Modified.Sequence"] == "LVSYN(UniMod:7)FTEPLR" and pd.isna(rows.loc[2, "Nearest.Distance"])
    on_one_thread = pd.read_parquet(study / "denovo.parquet").query("Run == '=a'")
    assert rows["PEP"].tolist() == on_one_thread["PEP"].tolist()


def test_matches_calibrate_the_error_rate_and_their_spectra_are_left_out(baseline, simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(stage, "MOST_TESTED", 120)
    out, index = tmp_path / "sequenced.parquet", baseline / "work" / "study" / "index"
    de_novo(*run_files(baseline, "tiny-orbitrap"), out, psms=baseline / "psms.parquet", index=index, threads=1)
    rows, metadata = read_table(out, DE_NOVO)
    summary, matched = metadata["runs"]["tiny-orbitrap"], pd.read_parquet(baseline / "precursors.parquet")
    assert summary["calibration"] == "run" and summary["exact"] > 0.15 * summary["tested"]
    assert rows["Q.Value"].null_count == 0
    assert summary["levels"][-1]["right"] > 0.6 > 0.3 > summary["levels"][0]["right"]
    assert rows.num_rows and set(rows["MS2.Scan"].to_pylist()).isdisjoint(
        matched.query("Run == 'tiny-orbitrap'")["MS2.Scan"]
    )


def test_files_that_do_not_belong_together_are_refused(study, tmp_path):
    with pytest.raises(InputError, match="do not come from"):
        de_novo(run_files(study, "=a")[0], *run_files(study, "noise")[1:], tmp_path / "out.parquet")
    with pytest.raises(InputError, match="given twice"):
        merge_de_novo([study / "denovo.parquet"] * 2, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "flags", ["--labels silac", "--fixed-mods Amidated@c-term", "--entrapment", "--library {}", "--predictions {}"]
)
def test_what_cannot_be_sequenced_is_refused_before_any_work(study, flags, tmp_path, capsys):
    flags = [flag.format(study / "denovo.tsv") for flag in flags.split()]
    assert unbraid("run", study.parent / "noise.mgf", "--de-novo", *flags, "--out", tmp_path / "out") == 2
    assert (
        "--de-novo" if flags[0] in ("--labels", "--fixed-mods", "--library") else flags[0]
    ) in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
