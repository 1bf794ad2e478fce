import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from formats.libraries.made_libraries import Entry, write_table
from made_peaks import random_proteins

from unbraid.build_lib import import_library
from unbraid.errors import InputError
from unbraid.formats.fasta import Protein
from unbraid.formats.libraries.peptidoforms import letters_of
from unbraid.peptides.mapping import map_peptides
from unbraid.statistics.library_groups import regrouped

A, B, C, D = "AADEFGHK", "LLDEFGHR", "SSTVWYFK", "VVNQEDFR"
FASTA = f""">sp|P1|ONE_HUMAN GN=G1
M{A}{B}{C}
>sp|P1-2|ONE_HUMAN GN=G1
{A}{B.replace("L", "I")}
>sp|P2|TWO_HUMAN GN=G2
{C}{D}
>sp|P3|UNCUT_HUMAN GN=G3
GGG{D}
"""


def imported(folder, proteins, fasta=None):
    entries = [Entry(sequence, sequence, {}, listed) for sequence, listed in proteins.items()]
    (folder / "a.fasta").write_text(fasta or "")
    counts = import_library(write_table(folder, entries), folder / "out", fasta=[folder / "a.fasta"] * bool(fasta))
    return pq.read_table(folder / "out"), counts


def columns(table, *names):
    return list(zip(*(table[name].to_pylist() for name in names), strict=True))


def test_peptides_get_the_proteins_of_the_fasta(tmp_path, caplog):
    table, counts = imported(tmp_path, {A: "", B: "old", C: "", D: "", "YYYEEFFK": "iRT"}, FASTA)
    assert columns(table, "protein_ids", "protein_group", "group_names", "group_genes", "proteotypic") == [
        ("P1-2;P1", "P1", "ONE_HUMAN", "G1", True),
        ("P1-2;P1", "P1", "ONE_HUMAN", "G1", True),
        ("P1;P2", "P1", "ONE_HUMAN", "G1", False),
        ("P2", "P2", "TWO_HUMAN", "G2", True),
        ("iRT", "iRT", "", "", True),
    ]
    assert counts["not_in_fasta"] == 1 and "1 of 5 precursors are in no protein" in caplog.text


def test_the_peptides_that_were_found_shape_the_groups(tmp_path):
    table, _ = imported(tmp_path, dict.fromkeys([A, B, C, D], ""), FASTA)
    groups = columns(regrouped(table, np.array([True, False, True, True])), "protein_group", "group_genes")
    assert groups[3] == ("P2", "G2")
    assert (
        columns(regrouped(table, np.array([True, False, False, False])), "protein_group", "group_genes")[:2]
        == [("P1;P1-2", "G1")] * 2
    )
    assert regrouped(table, np.array([False, False, True, True]))["protein_group"][2].as_py() == "P2"


def test_a_librarys_own_lists_are_cleaned_and_grouped(tmp_path):
    listed = {A: "2/sp|P1|ONE_HUMAN/sp|P1-2|ONE_HUMAN", B: "1/sp|P1|ONE_HUMAN", C: "P5; P4", D: "contam_sp|P9|X_BOVIN"}
    assert columns(imported(tmp_path, listed)[0], "protein_group", "group_names") == [
        ("P1", "ONE_HUMAN"), ("P1", "ONE_HUMAN"), ("P4;P5", ""), ("P9", "contam_X_BOVIN"),
    ]  # fmt: skip


def test_a_lack_of_proteins_is_told(tmp_path, caplog):
    imported(tmp_path, {A: ""})
    assert "Give --fasta" in caplog.text
    with pytest.raises(InputError, match="none of the peptides"):
        imported(tmp_path, {"YYYEEFFK": ""}, FASTA)


def test_mapping_equals_a_plain_search_where_no_enzyme_shows():
    random = np.random.default_rng(0)
    texts = random_proteins(random, 8)
    texts += [texts[0][10:90], texts[1].replace("L", "I")]
    peptides = [text[at : at + size] for text in texts for at, size in random.integers((0, 5), (60, 20), (20, 2))]
    peptides += ["WWWWWWWW", texts[2][-6:]]
    found = map_peptides(*letters_of(pa.array(peptides)), [Protein("", "", text) for text in texts])
    assert list(zip(*found, strict=True)) == [
        (number, protein)
        for number, peptide in enumerate(peptides)
        for protein, text in enumerate(texts)
        if peptide.replace("I", "L") in text.replace("I", "L")
    ]
