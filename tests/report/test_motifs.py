import numpy as np
import pyarrow as pa
import pytest

from unbraid.report.motifs import RESIDUES, letter_heights, motifs


def ligands(length, count):
    letters = np.random.default_rng(length).choice(list(RESIDUES), (count, length))
    letters[:, 1], letters[:, -1] = "L", np.resize(["V", "Y"], count)
    return ["".join(own) for own in letters]


def test_anchors_have_their_bits_and_other_positions_none():
    heights = letter_heights(pa.array(ligands(9, 400)), 9)
    by_chance = 19 / (800 * np.log(2))
    assert heights[1, RESIDUES.index("L")] == pytest.approx(np.log2(20) - by_chance)
    assert heights[8, RESIDUES.index("V")] == pytest.approx((np.log2(10) - by_chance) / 2)
    assert heights[2:8].sum(axis=1).max() < 0.05


def test_each_length_with_enough_peptides_gets_a_logo():
    cards = list(motifs(pa.chunked_array([ligands(9, 50) * 2, ligands(10, 30), ligands(8, 5)])))
    assert len(cards) == 2 and "Motif of 9 residues" in cards[0] and "50 peptides" in cards[0]
    assert "Y at 10: 50%" in cards[1]
    assert not list(motifs(pa.chunked_array([], pa.string())))
