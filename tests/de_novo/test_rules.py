"""The alphabet, the ownership of peaks, and the error rates."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.special import expit

from unbraid.chemistry.masses import PROTON, RESIDUE_MASSES, WATER
from unbraid.de_novo.agreement import agreeing_residues, are_same
from unbraid.de_novo.alphabet import IMPOSSIBLE, make_alphabet
from unbraid.de_novo.confidence import Confidence, Tested, fit_logistic, refitted
from unbraid.de_novo.ownership import neighbours, owned_peaks
from unbraid.de_novo.peaks import peak_lists
from unbraid.models.sequences import Sequences
from unbraid.raw.shape import PeakShape
from unbraid.settings import IndexSettings
from unbraid.statistics.fdr import mean_errors_of_groups

Tested.__test__ = False


def peptides(*sequences, **columns):
    masses = [[RESIDUE_MASSES[letter] for letter in sequence] for sequence in sequences]
    usual = {"charge": [2] * len(masses), "pair": [0] * len(masses)}
    return pa.table({"sequence": list(sequences), "residue_masses": masses} | usual | columns)


@pytest.mark.parametrize(
    ("settings", "first", "last"),
    [
        ({}, "", "KR"),
        ({"enzyme": "glu-c"}, "", "DE"),
        ({"enzyme": "lys-n"}, "K", ""),
        ({"specificity": "none"}, "", ""),
    ],
)
def test_the_ends_of_a_sequence_follow_the_enzyme(settings, first, last):
    alphabet, spelling = make_alphabet(IndexSettings(**settings))
    for chances, expected in ((alphabet.first[0], first), (alphabet.last, last)):
        assert "".join(np.array(spelling.tokens)[np.exp(chances) > 0.25]) == expected


def test_modifications_become_tokens_and_caps_unless_a_plain_residue_weighs_the_same():
    mods = {
        "fixed_mods": "TMT6plex@n-term,TMT6plex@K",
        "variable_mods": "Deamidated@N,Phospho@S,Gln->pyro-Glu@n-term:Q",
    }
    alphabet, spelling = make_alphabet(IndexSettings(**mods))
    assert [token for token in spelling.tokens if len(token) > 1] == ["K(UniMod:737)", "S(UniMod:21)"]
    assert spelling.caps == ["(UniMod:737)", "(UniMod:28)"]
    assert np.array(spelling.tokens)[alphabet.first[1] > IMPOSSIBLE].tolist() == ["Q"]


def test_residues_agree_by_mass_and_place():
    own, truth = Sequences.of(peptides("EPLGGK", "PELNK", "PELNQ")), Sequences.of(peptides("AAAK", "PEINK"))
    row = np.array([1, 1, 1])
    assert agreeing_residues(own, truth, row)[:11].tolist() == [-1, -1, 6, -1, -1, 8, 4, 5, 6, 7, 8]
    assert are_same(own, truth, row).tolist() == [False, True, False]


def test_a_neighbour_owns_its_longer_ions_where_it_elutes_and_is_isolated():
    y = np.cumsum([RESIDUE_MASSES[letter] for letter in "KTVE"]) + WATER + PROTON
    place = {"mobility": [0.0] * 4, "faims": [0.0] * 4}
    centre, time = np.array([501.0, 501, 540, 500]), [60.0, 90, 60, 60]
    spectra = pa.table(
        {"precursor_mz": centre, "window_low": centre - 2, "window_high": centre + 2, "time": time} | place
    )
    known = peptides(
        "SAMPLEVTK", time=[61.0], mobility=[0.0], faims=[0.0], theoretical_mz=[500.0], precursor_mz=[500.0]
    )
    pairs = neighbours(spectra, known, PeakShape(2.0, 0.0, 2.0, 2.0))
    assert (pairs.spectrum.tolist(), pairs.is_own.tolist()) == ([0, 3], [False, True])
    lists = peak_lists(5 * np.arange(5), np.tile(np.r_[y, 700], 4), np.ones(20), np.full(4, 3.0))
    assert np.flatnonzero(owned_peaks(lists, known, pairs.where(~pairs.is_own))).tolist() == [2, 3]


def test_a_q_value_is_the_mean_error_of_the_surer_precursors():
    pep, precursor = np.array([0.1, 0.02, 0.3, 0.04, 0.1, 0.2]), np.array([0, 1, 2, 3, 4, 1])
    assert mean_errors_of_groups(pep, precursor) == pytest.approx([0.26 / 4, 0.02, 0.56 / 5, 0.03, 0.26 / 4, 0.26 / 4])


def test_the_logistic_fit_finds_the_weights_and_keeps_the_prior_without_data():
    random, weights = np.random.default_rng(0), np.array([-1.0, 2.0])
    evidence = np.c_[np.ones(5000), random.normal(size=5000)]
    is_right = random.random(5000) < expit(evidence @ weights)
    assert fit_logistic(evidence, is_right, np.ones(5000), np.array([3.0, -3])) == pytest.approx(weights, abs=0.15)
    assert fit_logistic(evidence, is_right, np.zeros(5000), np.array([3.0, -3])).tolist() == [3, -3]


def test_no_fold_learns_from_its_own_rows():
    fold = np.arange(600) % 3
    winners = peptides(*["K"] * 600, pair=fold, evidence=[[1.0]] * 600, residue_evidence=[[1.0]] * 600)
    fitted = refitted(Confidence(np.zeros((3, 1)), np.zeros((3, 1))), [(Tested(winners, fold > 0, fold > 0), 1.0)])
    assert fitted.of_sequences(winners)[:3] == pytest.approx([1, 0.5, 0.5], abs=0.03)
