"""Roles, designs, and what is known of peptides and proteins, from made quantities."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from quantify.test_merge import COUNT, GROUP, PHOSPHO, PROTEIN, SEQUENCE, merged

from unbraid.errors import InputError

RISES = np.where(PROTEIN % 10 == 9, 2, 1)


def called(table, column="Q.Value"):
    return set(table[table[column] < 0.001]["Protein.Group"])


def test_studies_with_a_third_changing_one_way_keep_their_error_rate(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(Path(__file__).parents[2] / "benchmarks"), *sys.path])
    import designs

    false, found = np.array([designs.shares(name, 1 / 3, seed, 600) for name in designs.DESIGNS for seed in (1, 2)]).T
    assert np.average(false, weights=found) < 0.06 and found.mean() > 0.5


def test_subjects_nested_in_arms_are_tested_between_arms_and_by_their_change(tmp_path):
    person = 2 ** np.random.default_rng(2).normal(0, 0.15, (6, COUNT // 5))[:, PROTEIN]
    time = np.where(PROTEIN % 10 == 4, 2, 1)
    conditions = ["drug_pre", "drug_post"] * 3 + ["none_pre", "none_post"] * 3
    change = {"drug_post": RISES * time, "none_post": time}
    runs = {f"r{at:02}": person[at // 2] * change.get(name, 1) for at, name in enumerate(conditions)}
    contrasts = "drug_post vs none_post; (drug_post vs drug_pre) vs (none_post vs none_pre)"
    read = merged(tmp_path, runs, {"condition": conditions, "pair": np.arange(12) // 2}, contrasts=contrasts)
    for _, table in read("comparisons").groupby("Comparison"):
        assert called(table) == set(GROUP[RISES > 1]) and table["P.Value"].notna().all()
    assert called(read("condition_tests")) == set(GROUP[RISES * time > 1]) and read("warnings").empty


@pytest.mark.parametrize("spelt", [str, lambda age: f"{age},0", lambda age: f" {age / 10}e1"])
def test_a_covariate_takes_out_what_follows_it(tmp_path, spelt):
    ages = [30, 45, 40, 60, 55, 70, 50, 75]
    runs = {f"r{at}": RISES ** ((age - 50) / 15) for at, age in enumerate(ages)}
    sheet = {"condition": list("AAAABBBB"), "Age ": list(map(spelt, ages))}
    table = merged(tmp_path, runs, sheet, covariates="age")("comparisons")
    assert table["Log2.Ratio"].abs().max() < 0.3
    with pytest.raises(InputError, match="sample 'r1' has no age"):
        merged(tmp_path, runs, sheet | {"Age ": [30, "NA", *ages[2:]]}, covariates="age")


def test_filters_take_features_out_of_the_tests(tmp_path):
    runs = {name: RISES if name > "c" else 1 for name in "abcdef"} | {"f": RISES * (PROTEIN != 9)}
    sheet = {"condition": list("AAABBB")}
    assert called(merged(tmp_path, runs, sheet, min_values=3)("comparisons")) == set(GROUP[RISES > 1]) - {"P9"}
    assert not called(merged(tmp_path, runs, sheet, min_fold_change=2.2)("comparisons"))
    assert merged(tmp_path, runs, sheet, min_peptides=6)("comparisons")["P.Value"].isna().all()


def test_absence_is_sure_only_for_a_protein_that_would_have_been_seen(tmp_path):
    level = np.where(PROTEIN < 60, 2000 / np.random.default_rng(0).lognormal(12, 1, COUNT) / 12, 1.0)
    scatter = {
        name: np.random.default_rng(at).lognormal(0, 0.4, COUNT // 5)[PROTEIN] for at, name in enumerate("abcdef")
    }
    runs = {name: level * own * np.where(PROTEIN == 100, name < "d", 1) for name, own in scatter.items()}
    table = merged(tmp_path, runs, {"condition": list("AAABBB")})("comparisons").dropna(subset="Only.In")
    p = table.set_index("Protein.Group")["Only.In.P.Value"]
    assert p["P100"] < 1e-6 and len(p) > 1 and p.drop("P100").median() > 0.2


def test_roles_keep_runs_out_of_what_they_are_not_for(tmp_path):
    runs = dict.fromkeys("abcd", 1) | {"high": 40, "spoilt": 0.1, "pool": 1, "water": 0.01}
    sheet = {"condition": list("AABBAAAB"), "role": ["", "Sample", "", "", "Library", "excluded", "QC ", "blank"]}
    read = merged(tmp_path, runs, sheet)
    assert read("runs")["Run"].tolist() == sorted(set(read("precursors")["Run"])) == [*"abcd", "pool", "water"]
    assert list(read("matrices/proteins_by_sample"))[1:] == list("abcd")
    assert set(pd.read_csv(tmp_path / "out/msstats.csv")["Run"]) == set("abcd")
    assert read("comparisons")[["N.Condition", "N.Reference"]].max().tolist() == [2, 2] and read("warnings").empty
    with pytest.raises(InputError, match="Write blank"):
        merged(tmp_path, runs, sheet | {"role": ["blnk"] * 8})


def test_a_failed_run_is_marked(tmp_path):
    read = merged(tmp_path, {"a": 1, "b": 1, "c": 0.02})
    for name in ("runs", "precursors", "proteins"):
        assert set(read(name).query("`Run.Failed` == 1")["Run"]) == {"c"}


@pytest.mark.parametrize("has_proteome", [False, True])
def test_a_site_that_only_follows_its_protein_is_not_called_once_adjusted(tmp_path, has_proteome):
    own = np.where(PHOSPHO & (PROTEIN % 10 == 3), 3, 1)
    runs = {name: RISES * own if name > "c" else 1 for name in "abcdef"}
    sheet = {"condition": list("AAABBB")}
    if has_proteome:
        runs |= {f"{name}_total": RISES if name > "c" else 1 for name in "abcdef"}
        sheet = {"condition": list("AAABBB") * 2, "sample": list("abcdef") * 2, "role": [""] * 6 + ["proteome"] * 6}
    read = merged(tmp_path, runs, sheet)
    sites = read("site_comparisons")
    assert called(sites) == set(GROUP[RISES * own > 1])
    assert called(sites, "Adjusted.Q.Value") == set(GROUP[own > 1])
    assert called(read("peptide_comparisons"), "Adjusted.Q.Value") == set(GROUP[own > 1])


def test_places_flanks_and_cleavages_come_from_the_fasta(tmp_path):
    """The first peptide follows a signal peptide in P0, and a methionine in P1. P4 has a stretch that is not seen."""
    ahead = {0: "MKWLLLLLLALLVAGSLA", 1: "M", 4: "W" * 54 + "K"}
    proteins = {GROUP[5 * at]: ahead.get(at, "") + "".join(SEQUENCE[5 * at : 5 * at + 5]) for at in range(COUNT // 5)}
    fasta = tmp_path / "proteins.fasta"
    fasta.write_text("".join(f">{name} The protein {name}\n{letters}\n" for name, letters in proteins.items()))
    read = merged(tmp_path, {"a": 1, "b": 1}, fasta=[fasta])
    for row in read("precursors").iloc[::37].to_dict("records"):
        flanked = f"-{proteins[row['Protein.Group']]}-"[row["Start"] - 1 : row["End"] + 2]
        assert flanked == row["Before"] + row["Stripped.Sequence"] + row["After"]
    cleavages = read("cleavages")[["Protein.Group", "Position", "Likely.Origin"]].to_numpy().tolist()
    assert cleavages == [["P0", 19, "signal peptide"], ["P1", 2, "start methionine"]]
    half = read("proteins").query("`Protein.Group` == 'P4'").iloc[0]
    assert half["Description"] == "The protein P4" and half["Coverage"] == 0.5
    site = read("matrices/sites").iloc[0]
    assert site["Sequence.Window"] == (proteins["P1"] + "_" * 7)[site["Position"] - 8 : site["Position"] + 7]
    (other := tmp_path / "keratins.fasta").write_text(f">P7\n{proteins['P7']}\n")
    read = merged(tmp_path, {"a": 1}, fasta=[fasta, other], contaminant_fasta="keratins.fasta")
    assert set(read("proteins").query("Contaminant == 1")["Protein.Group"]) == {"Cont_P2", "P7"}


def test_sites_that_all_rise_are_not_taken_for_unchanged(tmp_path):
    runs = {name: np.where(PHOSPHO, 4, 1) if name > "c" else 1 for name in "abcdef"}
    sites = merged(tmp_path, runs, {"condition": list("AAABBB")})("site_comparisons")
    assert sites[["Log2.Ratio", "Adjusted.Log2.Ratio"]].median().tolist() == pytest.approx([2, 2], abs=0.05)
