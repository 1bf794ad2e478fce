import numpy as np
import pyarrow as pa
import pytest

from unbraid.percolate.proteins import Links, ProteinGroups, accessions_and_names, run_links
from unbraid.statistics.fdr import picked_pair_q_values, picked_q_values
from unbraid.statistics.parsimony import group_proteins


@pytest.mark.parametrize("seed", range(10))
def test_parsimony_agrees_with_a_plain_greedy_cover(seed):
    links = np.random.default_rng(seed).random((40, 25)) < 0.08
    links[:, 20:] = links[:, :5]
    sets = [set(np.flatnonzero(column)) for column in links.T]
    order = sorted(range(25), key=lambda protein: -len(sets[protein]))
    owner, group, left = np.full(40, -1), np.full(25, -1), set().union(*sets)
    while left:
        best = max(order, key=lambda protein: len(sets[protein] & left))
        owner[list(sets[best] & left)] = best
        group[[protein for protein in range(25) if sets[protein] == sets[best]]] = best
        left -= sets[best]
    grouping = group_proteins(*np.nonzero(links), np.ones(40, bool), 25)
    assert grouping.of_peptide.tolist() == owner.tolist()
    assert grouping.of_protein.tolist() == group.tolist()
    assert grouping.unique.tolist() == [len(set(group[row]) - {-1}) == 1 for row in links]


def test_shared_peptides_go_to_the_protein_that_more_runs_bear_out():
    peptide, protein = np.array([[0, 0], [0, 1], [1, 0], [2, 1]]).T
    assert [group_proteins(peptide, protein, np.array(runs), 2).of_peptide[0] for runs in ([2, 1, 2], [2, 2, 1])] == [
        1,
        0,
    ]


def test_picked_q_values_by_hand():
    # Targets and decoys alternate. The first two targets beat their decoys, the fourth ties and the fifth loses.
    score = np.array([9, 8.5, 8, 1, 7, -np.inf, 5, 5, 2, 3, 4, -np.inf])
    assert picked_q_values(score, np.arange(12)) == pytest.approx(
        [1 / 3, 1, 1 / 3, 1, 1 / 3, 1, 1, 2 / 4, 1, 3 / 4, 2 / 4, 1]
    )


def test_each_decoy_group_stands_for_the_allowance_too():
    score = np.full(14, -np.inf)
    score[[0, 2, 4, 7, 8, 10, 12]] = [9, 8, 7, 6, 5, 4, 3]
    assert picked_q_values(score, np.arange(14), 0.5)[[0, 12]] == pytest.approx([1 / 3, (1 + 1.5) / 6])


def test_rows_of_one_group_share_the_rate_of_its_winner():
    group, score = np.array([0, 0, 1, 2, 2, 3]), np.array([9, 8.5, 8, 5, 5, 4])
    decoy = np.array([False, True, False, False, True, False])
    both = np.where(decoy, -np.inf, score), np.where(decoy, score, -np.inf)
    assert picked_pair_q_values(group, *both) == pytest.approx([1 / 2, 1 / 2, 1 / 2, 1, 1, 2 / 3])


def test_a_small_library_passes_by_the_tail_of_its_losing_decoys():
    group, target, decoy = np.arange(30), np.linspace(8, 12, 30), np.linspace(-1, 1, 30)
    assert (picked_pair_q_values(group, target, decoy) < 0.01).all()
    assert (picked_pair_q_values(group, target, decoy - np.inf) == 1 / 30).all()


def test_a_group_competes_through_any_of_its_members():
    of_protein = np.array([0, -1, 0, 3, 4, -1, 6, -1, 8, -1])
    score = np.array([5, -np.inf, -np.inf, 6, 9, -np.inf, 8, -np.inf, 7, -np.inf])
    assert picked_q_values(score, of_protein)[[0, 3, 4]] == pytest.approx([1, 2 / 3, 1 / 3])


def test_headers_give_accessions_and_names():
    accessions, names = accessions_and_names(pa.array(["sp|P12345|NAME_HUMAN", "tr|A0A1|X_YEAST", "gi|7|ref", "ENSP1"]))
    assert accessions.to_pylist() == ["P12345", "A0A1", "gi|7|ref", "ENSP1"]
    assert names.to_pylist() == ["NAME_HUMAN", "X_YEAST", "", ""]


@pytest.mark.parametrize("prefix", ["", "rev_"])
def test_groups_of_targets_and_decoys_alike(prefix):
    # A and B cannot be told apart, C is a subset of them, and a chance match to B alone splits nothing.
    proteins = ["ABC", "AB", "ABD", "D", "B", "E", ""]
    psms = pa.table(
        {
            "decoy": [bool(prefix)] * 7,
            "proteins": [[f"{prefix}sp|{letter}|{letter}_X" for letter in letters] for letters in proteins],
            "genes": [["g" if letter in "AB" else "" for letter in letters] for letters in proteins],
        }
    )
    links, peptide, score = Links(), np.arange(7), np.arange(7.0)
    for part in (slice(0, 2), slice(2, 7)):
        links.add(run_links(peptide[part], psms[part]))
    columns = pa.table(ProteinGroups(links, score, peptide < 4).columns(peptide, score, peptide < 4)).to_pydict()
    both = f"{prefix}A;{prefix}B"
    assert columns["protein_group"] == [both, both, both, f"{prefix}D", both, f"{prefix}E", ""]
    assert columns["protein_ids"][0] == f"{both};{prefix}C"
    assert (columns["group_names"][0], columns["group_genes"][0]) == ("A_X;B_X", "g")
    assert columns["proteotypic"] == [False, True, False, True, True, True, False]
