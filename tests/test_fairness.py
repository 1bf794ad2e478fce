"""On real runs, peptides that cannot be there must fare as their decoys do."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from identifying import identify
from scipy.special import erfcinv
from scipy.stats import mannwhitneyu, poisson

from unbraid.open_search import build_index
from unbraid.tables.candidates import evidence_columns

LARGEST_Z = 4.6  # of some 1,500 comparisons, one exceeds this by chance in a run of 150


@pytest.fixture(scope="module")
def hela(real_data, tmp_path_factory):
    """Searched with yeast, whose peptides have a real proteome's habits and are absent."""
    out, fasta = tmp_path_factory.mktemp("hela"), real_data / "fasta"
    build_index([fasta / "human.fasta.gz"], out / "index", entrapment_fasta=[fasta / "yeast.fasta.gz"])
    identify(real_data / "dia" / "hela-staggered.mzML", None, out, out / "index", fdr=0.05)
    return out


def z_of(values, decoy):
    if min(decoy.sum(), (~decoy).sum()) < 15 or values.nunique() < 2:
        return 0
    return np.sqrt(2) * erfcinv(mannwhitneyu(values[decoy], values[~decoy]).pvalue)


def test_no_evidence_tells_absent_targets_from_decoys_overall_or_by_residues(hela):
    names = evidence_columns(pq.read_schema(hela / "placed.parquet"))
    rows = pd.read_parquet(hela / "placed.parquet")
    rows = rows[["entrapment_" in proteins[0] for proteins in rows["proteins"]]].drop_duplicates("pair")
    target = rows["sequence"].where(~rows["decoy"], rows["sequence"].map(lambda own: own[0] + own[-2:0:-1] + own[-1]))
    patterns = [".", "[KR]P", "[KR][^P]", "K$", "^.[KR]", "[KR].$", *"ACDEFGHMNPQSTVWY"]
    subgroups = {pattern: rows[target.str.contains(pattern)] for pattern in patterns}
    assert len(subgroups["[KR]P"]) > 100
    z = {(name, pattern): z_of(own[name], own["decoy"]) for pattern, own in subgroups.items() for name in names}
    assert {key: value for key, value in z.items() if value > LARGEST_Z} == {}


def chance_of_as_many(out):
    """That of as many entrapment hits as there are at 5%, or more, if the claim holds."""
    row = pd.read_csv(out / "entrapment.tsv", sep="\t").query("Class == 'all' and `Claimed.FDR` == 0.05").iloc[0]
    assert row["Claimed.By.Chance"] < 0.05 and row["Entrapment"] > 0 and row["Targets"] > 700
    return poisson.sf(row["Entrapment"] - 1, row["Entrapment"] * row["Claimed.By.Chance"] / row["Combined.Estimate"])


def test_a_foreign_proteome_bears_the_claim_out_on_hela(hela):
    assert chance_of_as_many(hela) > 0.005


def test_shuffled_twins_bear_the_claim_out_on_swath(real_data, tmp_path):
    fasta = [real_data / "fasta" / f"{species}.fasta.gz" for species in ("human", "yeast", "ecoli")]
    identify(real_data / "dia" / "swath-hye.mzXML", fasta, tmp_path, entrapment=True, fdr=0.05)
    assert chance_of_as_many(tmp_path) > 0.005
