"""What only a whole small run can show. Each test repeats just the stages that it is about."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from identifying import identify

from unbraid.build_lib import build_lib
from unbraid.formats.fasta import read_fasta
from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.formats.runs.readers import read_scans
from unbraid.models.predictors import shipped_models
from unbraid.models.stored import read_models
from unbraid.refine import adapt_models, collect_examples, refine
from unbraid.refine.predictions import library_examples, usable_entries
from unbraid.simulate import judge, simulate
from unbraid.tables.candidates import CANDIDATES
from unbraid.tables.parquet import read_table


def warnings_of(folder):
    return read_table(folder / "refined.parquet", CANDIDATES, ["decoy"])[1].get("warnings", [])


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("made"), "orbitrap", minutes=0.3, precursors_per_minute=2500)


@pytest.fixture(scope="module")
def searched(made, tmp_path_factory):
    identify(made.run, [made.fasta], folder := tmp_path_factory.mktemp("searched"))
    return folder


@pytest.mark.parametrize("assumed", ["Methylthio@C", "none"])
def test_a_wrong_reagent_is_named_and_gives_no_wrong_masses(made, searched, tmp_path, assumed):
    right = pd.read_parquet(searched / "precursors.parquet")["Stripped.Sequence"].str.contains("C").mean()
    wrong = identify(made.run, [made.fasta], tmp_path, fixed_mods=assumed)["Stripped.Sequence"].str.contains("C").mean()
    assert wrong <= 0.01 < 0.1 < right
    assert warnings_of(searched) == []
    assert ["Carbamidomethyl@C" in warning for warning in warnings_of(tmp_path)] == [True]


def test_ms1_is_expected_of_bright_peptides_though_their_relatives_lack_it(searched, tmp_path):
    inputs = (searched / name for name in ("found.parquet", "features.parquet", "store.parquet", "index"))
    refine(*inputs, tmp_path / "refined", run_model=tmp_path / "model")
    due = pd.read_parquet(tmp_path / "model").set_index("name").loc["rules.due_height", "values"][0]
    refined = pd.read_parquet(tmp_path / "refined")
    assert due < refined.nlargest(200, "refined_score")["log_top_height"].median()
    assert refined.query("log_top_height >= @due and clear_ions >= 5")["mass_is_confirmed"].all()


def test_an_all_ion_run_without_ms1_reports_no_charge_twice_and_says_why(tmp_path):
    made = simulate(tmp_path / "in", "all-ion", minutes=0.5, precursors_per_minute=600)
    scans = [replace(scan, window=(350, 1250), precursor_mz=800) for scan in read_scans(made.run) if scan.level == 2]
    write_mzml(tmp_path / "run.mzML", scans, len(scans), "run")
    verdict = judge(identify(tmp_path / "run.mzML", [made.fasta], tmp_path, fdr=0.05), made.truth)
    # Beside the 5% that may be false, the likeliest charge is wrong for about a tenth.
    assert verdict.right >= max(0.8 * verdict.reported, 50)
    assert ["not measured" in warning for warning in warnings_of(tmp_path)] == [True]


def test_absent_relatives_are_measured_and_lose_to_their_hosts(made, searched, tmp_path):
    found = pd.read_parquet(searched / "precursors.parquet")["Stripped.Sequence"].unique()
    relatives = {text[1] + text[0] + text[2:] for text in found if text[1] not in (text[0], *"KRPIL")}
    relatives |= {"E" + text[1:] for text in found if text[0] == "Q"}
    entries = "".join(f">relative{number}\nMSGR{text}\n" for number, text in enumerate(sorted(relatives)))
    (tmp_path / "more.fasta").write_text(entries)
    rows = identify(made.run, [made.fasta, tmp_path / "more.fasta"], tmp_path)
    few, many = (
        read_table(own / "refined.parquet", CANDIDATES, ["decoy"])[1]["relatives"] for own in (searched, tmp_path)
    )
    assert many["real"] - few["real"] > 0.5 * len(relatives)
    assert many["allowance"] > few["allowance"]
    assert rows["Stripped.Sequence"].isin(relatives).mean() < 0.08 and len(rows) > 0.8 * len(found)


def test_a_library_teaches_only_the_folds_that_its_peptides_are_not_in(searched, tmp_path):
    """So an entry changes neither its own target's prediction nor its decoy's, which shares the fold."""
    build_lib(searched / "psms.parquet", tmp_path / "library")
    psms = pq.read_table(searched / "psms.parquet", columns=["sequence", "pair"]).to_pandas()
    pair = psms.drop_duplicates("sequence").set_index("sequence")["pair"]
    taught = library_examples(usable_entries(tmp_path / "library" / "library.tsv")).to_pandas()
    assert taught["pair"].tolist() == pair[taught["sequence"]].tolist()

    rows = pd.read_csv(tmp_path / "library" / "library.tsv", sep="\t")
    rows[(pair[rows["PeptideSequence"]] % 3 == 0).to_numpy()].to_csv(tmp_path / "fold.tsv", sep="\t", index=False)
    collect_examples(*(searched / f"{name}.parquet" for name in ("found", "features", "store")), tmp_path / "examples")
    counts = adapt_models([tmp_path / "examples"], tmp_path / "models", predictions=tmp_path / "fold.tsv")
    assert counts["predictions"] > 50
    adapted, shipped = read_models(tmp_path / "models"), shipped_models()
    for new, old in (
        (adapted.intensities.networks, shipped.intensities.networks),
        (adapted.retention.weights, shipped.retention.weights),
    ):
        assert [np.array_equal(new[fold], old[fold]) for fold in range(3)] == [True, False, False]


def test_swapping_the_labels_of_absent_peptides_swaps_their_scores(made, tmp_path):
    """Random peptides are appended to the sample's own proteins, so that protein evidence favours them.

    In the second search each is replaced by its decoy. The same sequences are then scored under the other label.
    """
    random, proteins = np.random.default_rng(0), [protein.sequence for protein in read_fasta([made.fasta])]
    letters = list("ADEFGHLMNQSTVWY")
    absent = [["A" + "".join(random.choice(letters, 9)) + "K" for _ in range(40)] for _ in proteins]
    flipped = [[text[0] + text[-2:0:-1] + text[-1] for text in texts] for texts in absent]
    for name, appended in (("plain", absent), ("swapped", flipped)):
        entries = (f">P{number}\n{proteins[number]}K{''.join(more)}\n" for number, more in enumerate(appended))
        (tmp_path / f"{name}.fasta").write_text("".join(entries))
        identify(made.run, [tmp_path / f"{name}.fasta"], tmp_path / name, missed_cleavages=0)

    def under_both_labels(file, score):
        tables = (pd.read_parquet(tmp_path / name / file) for name in ("plain", "swapped"))
        best = [table.sort_values(score).groupby("sequence")[[score, "decoy"]].last() for table in tables]
        both = best[0][best[0].index.isin(np.ravel([absent, flipped]))].merge(best[1], on="sequence")
        assert len(both) > 100
        assert (both["decoy_x"] != both["decoy_y"]).all()
        gain_as_target = (both[f"{score}_x"] - both[f"{score}_y"]) * np.where(both["decoy_x"], -1, 1)
        assert abs(gain_as_target.mean()) < 3 * gain_as_target.sem()
        return both

    evidence = under_both_labels("refined.parquet", "refined_score")
    assert evidence["refined_score_x"].corr(evidence["refined_score_y"]) > 0.95
    under_both_labels("psms.parquet", "score")  # each search trains its own classifier, so only the mean is held
