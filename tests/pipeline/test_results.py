"""What an undisturbed call publishes."""

import pandas as pd
from commands import published

from unbraid.formats.fasta import read_fasta
from unbraid.pipeline.layout import Layout
from unbraid.simulate import judge

RUNS = ["tiny-diapasef", "tiny-orbitrap"]


def test_the_final_tables_are_published_and_mostly_true(simulated, baseline):
    layout = Layout(baseline)
    on_request = {*layout.de_novo(), layout.pseudo("across-runs"), baseline / "fragments.parquet"}
    assert {baseline / name for name in published(baseline)} == set(layout.published(RUNS)) - on_request
    for run in RUNS:
        verdict = judge(baseline / "precursors.parquet", simulated / "truth.tsv", run)
        assert verdict.right > 300 and verdict.false_share < 0.04
    assert (pd.read_csv(baseline / "proteins.tsv", sep="\t")["PG.MaxLFQ"] > 0).mean() > 0.9


def test_a_site_has_its_position_in_the_protein(simulated, baseline):
    proteins, sites = read_fasta([simulated / "proteins.fasta"]), pd.read_csv(baseline / "matrices/sites.tsv", sep="\t")
    assert len(sites) > 3 and not sites.duplicated(["Protein.Group", "Position", "Modification"]).any()
    for site in sites.to_dict("records"):
        leader = site["Protein.Group"].split(";")[0]
        sequence = next(protein.sequence for protein in proteins if protein.name == leader)
        first = site["Position"] - max(site["Peptide.Position"], 1)
        assert sequence[first:].startswith(site["Stripped.Sequence"])


def test_the_table_for_multiqc_counts_each_runs_rows(baseline):
    figures = pd.read_csv(baseline / "unbraid_mqc.tsv", sep="\t", comment="#", index_col="Run")
    rows = pd.read_parquet(baseline / "precursors.parquet").groupby("Run")
    assert figures["Precursors"].to_dict() == rows["Precursor.Id"].nunique().to_dict()
    assert figures["Protein groups"].to_dict() == rows["Protein.Group"].nunique().to_dict()
    assert figures["Peak width (s)"].between(3, 5).all()
