import numpy as np
import pandas as pd
import pytest
from synthetic_candidates import PRESENT, candidate_columns, write_candidates

from unbraid.errors import InputError
from unbraid.percolate import percolate
from unbraid.settings import PercolateSettings
from unbraid.tables.parquet import read_table
from unbraid.tables.psms import PSMS

FILES = {"psms.parquet", "psms.tsv", "precursors.parquet", "precursors.tsv", "peptides.tsv", "proteins.tsv"}
FILES |= {"mass_shifts.tsv", "sites.tsv", "entrapment.tsv"}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def how_scored(out):
    return read_table(out / "psms.parquet", PSMS)[1]["runs"][0]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    runs = [
        write_candidates(folder / f"run {n}.parquet", candidate_columns(n, 8000, 2000, columns=15 + n))
        for n in range(4)
    ]
    return runs, folder / "out", percolate(runs, folder / "out", write_pin=True, threads=2)


def test_the_tables_agree_with_each_other(study):
    _, out, counts = study
    assert set(contents(out)) == FILES | {f"run {n}.pin" for n in range(4)}
    psms, precursors = (pd.read_parquet(out / f"{name}.parquet") for name in ("psms", "precursors"))
    assert len(psms) == counts["spectra"] == 4 * 8000
    for name in ("psms", "precursors", "peptides", "proteins"):
        assert len(pd.read_csv(out / f"{name}.tsv", sep="\t")) == counts[name] > 1500
    pd.testing.assert_frame_equal(
        pd.read_csv(out / "precursors.tsv", sep="\t", keep_default_na=False), precursors, check_dtype=False
    )
    assert not precursors.duplicated(["Run", "Precursor.Id"]).any()
    joined = precursors.merge(psms, left_on=["Run", "MS2.Scan"], right_on=["run", "spectrum"])
    assert not joined["decoy"].any()
    assert joined["RT"].to_numpy() == pytest.approx(joined["time"].to_numpy() / 60)
    assert joined["Q.Value"].equals(joined["precursor_q"]) and joined["Q.Value"].max() <= 0.01
    assert (joined["Protein.Group"] == "P" + (joined["pair"] // 4).astype(str)).all()
    assert (joined["Genes"] == "G" + (joined["pair"] // 4).astype(str)).all()


def test_errors_add_up_over_runs_but_not_in_the_study_wide_list(study):
    psms = pd.read_parquet(study[1] / "psms.parquet").query("not decoy")

    def false_share(q, *keys):
        return (psms[psms[q] <= 0.01].drop_duplicates(list(keys))["pair"] >= PRESENT).mean()

    assert 0.005 < false_share("precursor_q", "run", "sequence") < 0.015
    assert false_share("precursor_q", "sequence") > 0.02
    assert false_share("global_precursor_q", "sequence") < 0.02
    assert false_share("global_protein_group_q", "protein_group") < 0.025


def test_one_thread_writes_the_same_bytes(study, tmp_path):
    runs, out, _ = study
    percolate(runs, tmp_path, write_pin=True, threads=1)
    assert contents(tmp_path) == contents(out)


def test_our_own_pin_gives_about_the_same_precursors(study, tmp_path):
    out = study[1]
    percolate([out / "run 0.pin"], tmp_path)
    first, again = (
        pd.read_parquet(folder / "precursors.parquet").query("Run == 'run 0'") for folder in (out, tmp_path)
    )
    both = first.merge(again, on=["MS2.Scan", "Modified.Sequence", "Protein.Group"])
    assert len(both) > 0.97 * max(len(first), len(again))


def test_constant_and_missing_evidence_does_no_harm(tmp_path):
    columns = candidate_columns(0, 2000, 500)
    clean = percolate([write_candidates(tmp_path / "a.parquet", columns)], tmp_path / "a")
    columns["e0"][1::50], columns["e9"][::7], columns["e10"][::9] = np.nan, np.inf, np.nan
    columns |= {"flat": np.zeros(6000, np.float32), "absent": np.full(6000, np.nan, np.float32)}
    awkward = percolate([write_candidates(tmp_path / "b.parquet", columns)], tmp_path / "b")
    assert how_scored(tmp_path / "b")["scoring"] in ("linear", "network")
    assert awkward["psms"] > 0.95 * clean["psms"]


def test_too_little_data_is_explained(tmp_path, caplog):
    caplog.set_level("INFO", "unbraid")
    run = write_candidates(tmp_path / "a.parquet", candidate_columns(0, 20, 18, separation=4))
    assert percolate([run], tmp_path / "out")["precursors"] == 0
    assert how_scored(tmp_path / "out")["scoring"] == "fixed"
    assert "fixed score e0" in caplog.text and "stands clear enough of the decoys" in caplog.text
    assert percolate([run], tmp_path / "out", PercolateSettings(fdr=0.1))["precursors"] >= 17


@pytest.mark.parametrize("spectra", [0, 1, 5000])
def test_a_blank_run_gives_empty_tables_and_a_warning(tmp_path, caplog, spectra):
    run = write_candidates(tmp_path / "blank.parquet", candidate_columns(0, spectra, 0))
    assert percolate([run], tmp_path / "out", write_pin=True)["psms"] == 0
    assert set(contents(tmp_path / "out")) == FILES | {"blank.pin"}
    assert pd.read_csv(tmp_path / "out" / "precursors.tsv", sep="\t").empty
    assert "blank: no " in caplog.text
    if spectra != 1:
        assert percolate([tmp_path / "out" / "blank.pin"], tmp_path / "again")["spectra"] == spectra


def test_an_empty_run_changes_nothing_for_the_others(study, tmp_path):
    runs, out, _ = study
    empty = write_candidates(tmp_path / "empty.parquet", candidate_columns(0, 0, 0))
    percolate([runs[0], empty, *runs[1:]], tmp_path)
    assert (tmp_path / "precursors.tsv").read_bytes() == (out / "precursors.tsv").read_bytes()


def test_a_run_name_cannot_leave_the_folder_or_become_a_formula(tmp_path):
    run = write_candidates(tmp_path / "a.parquet", candidate_columns(0, 500, 300), run="=a/../b\tc")
    percolate([run], tmp_path / "out", write_pin=True)
    assert len(contents(tmp_path / "out")) == len(FILES) + 1
    assert set(pd.read_csv(tmp_path / "out" / "psms.tsv", sep="\t")["Run"]) == {"'=a/../b c"}


@pytest.mark.parametrize("fault", ["no such file", "cut off", "is a psms file", "named 'run 0'"])
def test_bad_input_leaves_nothing_behind(study, tmp_path, fault):
    runs, out, _ = study
    second = {"is a psms file": out / "psms.parquet", "named 'run 0'": runs[0]}.get(fault, tmp_path / "b.parquet")
    if fault == "cut off":
        second.write_bytes(runs[1].read_bytes()[:5000])
    with pytest.raises(InputError, match=fault):
        percolate([runs[0], second], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_input_pin_is_never_overwritten(study, tmp_path):
    (tmp_path / "a.pin").write_bytes((study[1] / "run 0.pin").read_bytes())
    before = contents(tmp_path)
    with pytest.raises(InputError, match="write into the input"):
        percolate([tmp_path / "a.pin"], tmp_path, write_pin=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("mass", [749.4072, 750.4145], ids=["neutral", "protonated"])
def test_a_pin_gives_runs_charges_and_mz(tmp_path, mass):
    (tmp_path / "a.pin").write_text(
        "SpecId\tLabel\tScanNr\tCalcMass\tFileName\tz=2\tevalue\tPeptide\tProteins\n"
        f"1\t1\t7\t{mass}\tC:\\data\\x.mzML\t1\t0.1\tK.SEFLVR.E\tP1\tDECOY_P2\n"
        f"2\t-1\t7\t{mass}\t/data/y.mzML\t1\t5\tK.VLFESR.E\tDECOY_P1\n"
    )
    percolate([tmp_path / "a.pin"], tmp_path / "out")
    psms = pd.read_parquet(tmp_path / "out" / "psms.parquet")
    assert psms[["run", "charge", "protein_ids"]].to_numpy().tolist() == [["x", 2, "P1"], ["y", 2, "rev_P1"]]
    assert psms["theoretical_mz"].to_numpy() == pytest.approx(375.7109, abs=1e-4)
    assert psms["pair"].nunique() == 1


def test_a_real_pin_gives_as_many_psms_as_percolator(real_data, tmp_path):
    assert 27_300 <= percolate([real_data / "pin" / "phospho_rep1.pin.gz"], tmp_path)["psms"] < 28_200
