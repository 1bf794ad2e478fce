"""The presets and the error rate, against a known truth."""

import numpy as np
import pandas as pd
import pytest
from identifying import identify

from unbraid.pipeline import Database, run_study
from unbraid.simulate import judge, simulate

SIZE = {"minutes": 0.5, "precursors_per_minute": 1600}


def with_truth(found, truth):
    truth = pd.read_csv(truth, sep="\t")
    for table in (found, truth):
        table["key"] = table["Stripped.Sequence"].str.replace("I", "L")
    pairs = found.merge(truth, on=["key", "Precursor.Charge"], suffixes=("", ".true"))
    return pairs[np.isclose(pairs["Precursor.Mz"], pairs["Precursor.Mz.true"], rtol=1e-5)], truth


@pytest.mark.parametrize("flags", [{"preset": "open"}, {"preset": "offset"}, {"preset": "open", "method": "fragment"}])
def test_unexpected_modifications_are_found_and_named(tmp_path, flags):
    made = simulate(tmp_path / "in", "orbitrap", modified_share=0.2, **SIZE)
    found = identify(made.run, [made.fasta], tmp_path, **flags)
    right, truth = with_truth(found, made.truth)
    planted, shifted = truth[truth.UniMod.gt(0) & truth.UniMod.ne(35)], right[right["Mass.Shift"] != 0]
    assert len(shifted) > (0.1 if "method" in flags else 0.3) * len(planted)
    assert len(shifted) > 0.9 * (found["Mass.Shift"] != 0).sum()
    assert (
        np.mean([f"(UniMod:{n})" in text for n, text in zip(shifted.UniMod, shifted["Modified.Sequence"], strict=True)])
        > 0.85
    )
    table = pd.read_csv(tmp_path / "mass_shifts.tsv", sep="\t")
    assert table.Count.sum() == (found["Mass.Shift"] != 0).sum()
    assert planted.UniMod.mode()[0] in set(table.UniMod)


def test_phosphosites_are_placed_in_their_proteins(tmp_path):
    made = simulate(tmp_path / "in", "orbitrap", kind="phospho", **SIZE)
    found = identify(made.run, [made.fasta], tmp_path, preset="phospho")
    sure = found[found["Modified.Sequence"].str.contains("UniMod:21") & (found["PTM.Site.Confidence"] >= 0.75)]
    verdict = judge(sure, made.truth)
    assert verdict.reported > 150
    assert verdict.right > 0.95 * verdict.reported
    proteins = {entry.split()[0]: "".join(entry.splitlines()[1:]) for entry in made.fasta.read_text().split(">")[1:]}
    sites = pd.read_csv(tmp_path / "sites.tsv", sep="\t")
    assert len(sites) > 150
    assert [
        proteins[name][at - 1] for name, at in zip(sites.Protein, sites.Position, strict=True)
    ] == sites.Residue.tolist()


@pytest.mark.parametrize(("preset", "sample"), [("semi", {"semi_share": 0.2}), ("hla", {"kind": "hla"})])
def test_peptides_that_trypsin_did_not_cut_are_found(tmp_path, preset, sample):
    made = simulate(tmp_path / "in", "orbitrap", **sample, **SIZE)
    found = identify(made.run, [made.fasta], tmp_path, preset=preset)
    verdict = judge(found, made.truth)
    assert verdict.right > 0.45 * verdict.findable
    assert verdict.false_share < 0.03
    assert (
        (found["FDR.Class"] == "semi-specific").sum() > 50
        if preset == "semi"
        else (found["Precursor.Charge"] == 1).any()
    )


def test_a_sample_from_no_database_gives_next_to_nothing(tmp_path):
    made = simulate(tmp_path / "in", "orbitrap", foreign_share=1.0, **SIZE)
    assert len(identify(made.run, [made.fasta], tmp_path)) <= 3


def test_the_second_pass_adds_precursors_and_entrapment_shows_the_true_error_rate(tmp_path):
    made = simulate(tmp_path / "in", "orbitrap", minutes=1.0, precursors_per_minute=4000, load=0.15, foreign_share=0.4)
    without, found = (
        identify(made.run, [made.fasta], tmp_path, entrapment=True, fdr=0.05, second_pass=x) for x in ("off", "on")
    )
    verdict, table = judge(found, made.truth), pd.read_csv(tmp_path / "entrapment.tsv", sep="\t")
    overall = table[(table.Class == "all") & (table["Claimed.FDR"] == 0.05)].iloc[0]
    assert verdict.right > 1.02 * judge(without, made.truth).right
    assert verdict.false_share < 0.07
    assert overall.Targets + overall.Entrapment == verdict.reported
    assert overall["Combined.Estimate"] == pytest.approx(verdict.false_share, abs=0.02)


def test_a_joined_library_deepens_a_faint_run_and_its_absent_peptides_stay_out(tmp_path):
    """The library is of a rich run. It also holds about as many absent peptides of the same proteins."""
    size = {"minutes": 0.5, "precursors_per_minute": 3000}
    rich, faint = (simulate(tmp_path / f"in{load}", "orbitrap", load=load, **size) for load in (1, 0.06))
    other = simulate(tmp_path / "other", "orbitrap", fasta=rich.fasta, seed=2, **size)
    parts = []
    for name, made in (("rich", rich), ("absent", other)):
        run_study([made.run], [rich.fasta], tmp_path / name, threads=1)
        parts.append(pd.read_csv(tmp_path / name / "library" / "library.tsv", sep="\t"))
    absent = parts[1][~parts[1]["PeptideSequence"].isin(parts[0]["PeptideSequence"])]
    assert len(absent) > 0.5 * len(parts[0])
    pd.concat([parts[0], absent]).to_csv(library := tmp_path / "library.tsv", sep="\t", index=False)

    verdicts = []
    for joined in (None, library):
        run_study([faint.run], Database([rich.fasta], joined_library=joined), tmp_path / "out", threads=1)
        verdicts.append(judge(tmp_path / "out" / "precursors.parquet", faint.truth))
    assert verdicts[1].right > verdicts[0].right, verdicts
    assert verdicts[1].false_share <= 0.025, verdicts
    refined = pd.read_parquet(tmp_path / "out" / "work" / "runs" / "run" / "refined.parquet")
    assert (refined.groupby("pair")["in_library"].nunique() == 1).all()
    assert refined.query("decoy")["in_library"].sum() > 10
    assert "favoured the peptides of a spectral library" in (tmp_path / "out" / "methods.md").read_text()
