"""Each kernel of de novo sequencing against a plain reference."""

import math
from itertools import combinations, product

import numpy as np
import pytest

from unbraid.chemistry.masses import PROTON, RESIDUE_MASSES, WATER
from unbraid.de_novo import bonds
from unbraid.de_novo.alphabet import make_alphabet, make_segments
from unbraid.de_novo.complements import complementary_masses
from unbraid.de_novo.gaps import BOND_COST, INNER, make_gaps
from unbraid.de_novo.nearest import SEED, nearest_places
from unbraid.de_novo.peaks import REACH, STUDENT_TOP, find, open_spectrum, peak_lists
from unbraid.models.predictors import shipped_models
from unbraid.models.sequences import Sequences
from unbraid.models.shipped import shipped
from unbraid.models.slots import SERIES, B, Y
from unbraid.runtime.kernels import starts_of
from unbraid.settings import IndexSettings

PPM = np.array([2.0, 3, 4, 5])


def one_spectrum(mz, intensity=None):
    intensity = np.linspace(100, 50, len(mz)) if intensity is None else intensity
    return peak_lists(np.array([0, len(mz)]), np.sort(mz), intensity, PPM)


def ladders(sequence):
    prefix = np.cumsum([RESIDUE_MASSES[letter] for letter in sequence])
    return prefix[:-1] + PROTON, prefix[-1] - prefix[:-1] + WATER + PROTON


def test_find_gives_the_peak_of_the_best_odds():
    random = np.random.default_rng(1)
    lists = one_spectrum(random.uniform(499, 501, 300), random.lognormal(5, 1, 300))
    spectrum, peaks, found = open_spectrum(lists, 0), lists.peaks, 0
    for mz in [0.0, 6000.0, *random.uniform(498.9, 501.1, 300)]:
        squared = (peaks["mz"] - mz) ** 2 / peaks["variance"]
        odds = (
            (squared < REACH**2) * STUDENT_TOP / np.sqrt(peaks["variance"]) / (1 + squared / 5) ** 3 / peaks["crowding"]
        )
        assert find(spectrum, mz, 0.0) == (
            odds.argmax() if odds.any() else -1,
            pytest.approx(math.log1p(odds.max()), 1e-5),
        )
        found += odds.any()
    assert 100 < found < 300


def test_a_gap_is_offered_the_likeliest_residues_of_its_mass():
    alphabet = make_alphabet(IndexSettings())[0]
    gaps, segments = make_gaps(alphabet, 0.002), make_segments(alphabet)
    assert len(segments.masses) == sum(len(alphabet.masses) ** size for size in (1, 2, 3))
    for mass in np.unique(segments.masses[segments.masses < 225]):  # four residues weigh more
        best = (segments.chances - BOND_COST * segments.sizes)[np.abs(segments.masses - mass) < 5e-4].max()
        filling = gaps.fillings[INNER, gaps.offered[INNER, round(mass / gaps.bin_width)]]
        assert (filling["mass"], filling["chance"]) == pytest.approx((mass, best), abs=1e-3)
    assert gaps.offered[INNER, round(100.5 / gaps.bin_width)] == 0


def test_bonds_show_the_ions_that_are_there_and_the_network_sums_them():
    sequence = "SAMPLEVTK"
    b, y = ladders(sequence)
    lists, size = one_spectrum(np.r_[b[1:3], y[2:], 1500.0]), len(sequence)
    masses, letters = np.array([RESIDUE_MASSES[letter] for letter in sequence]), np.array(list(sequence.encode()), "u1")
    sequences = Sequences(np.array([0, size]), letters, masses, np.array([2], np.int8), np.array([0]))
    features, peak = bonds.describe_all(lists, np.array([0]), sequences, shipped_models().intensities)
    mz = np.where(peak >= 0, lists.peaks["mz"][peak], 0).reshape(-1, SERIES)
    assert mz[:, B] == pytest.approx(np.r_[0, b[1:3], np.zeros(5)]) and mz[:, Y] == pytest.approx(np.r_[0, 0, y[2:]])
    assert ((features[:, bonds.SURPRISE :][:, :SERIES] > 0) == (mz > 0)).all()

    network, room = shipped("de_novo_bonds"), bonds.new_bonds(1)
    room.features[: size - 1] = features
    first = np.maximum(features @ network[: bonds.DENSE].reshape(bonds.FEATURES, -1), 0)
    second = np.maximum(first @ network[bonds.DENSE : bonds.DENSE_BIAS] + network[bonds.DENSE_BIAS], 0)
    assert bonds.summed_odds(network, room, size) == pytest.approx((second @ network[bonds.OUTPUT]).sum(), 1e-4)


@pytest.mark.parametrize("pairs", [2, 3, 5])
def test_three_complementary_pairs_give_a_mass(pairs):
    b, y = ladders("SAMPLEVTK")
    mass, mz = b[0] + y[0] - 2 * PROTON, np.r_[b[:pairs], y, np.random.default_rng(2).uniform(150, 900, 20)]
    assert sum(abs(one + other - 2 * PROTON - mass) < 0.01 for one, other in combinations(mz, 2)) == pairs
    low = np.array([mass - 10, mass + 1])
    found = complementary_masses(one_spectrum(mz), np.array([0, 0]), low, low + 20)
    assert found == pytest.approx([mass if pairs > 2 else np.nan, np.nan], nan_ok=True)


def test_the_nearest_place_differs_as_little_as_any_that_shares_a_seed():
    random = np.random.default_rng(3)
    text = "*" + "*".join("".join(random.choice(list("ADEILK"), 60)) for _ in range(8)) + "*"
    queries = ["".join(random.choice(list("ADELK"), random.integers(7, 12))) for _ in range(40)] + ["WWWWWWW"]
    letters = (np.array(list(own.encode()), np.uint8) for own in (text, "".join(queries)))
    places = nearest_places(
        next(letters), np.zeros(len(text), np.uint8), starts_of([*map(len, queries)]), next(letters)
    )
    distances = {}
    for query, place in product(queries, range(len(text))):
        stretch = text[place : place + len(query)].replace("I", "L")
        same = "".join("=" if one == other else "x" for one, other in zip(query, stretch, strict=False))
        if "*" not in stretch and "=" * SEED in same and same.count("x") <= len(query) // 2:
            distances.setdefault(query, {})[place] = same.count("x")
    assert 10 < len(distances) < len(queries)
    for query, place in zip(queries, places, strict=True):
        assert distances[query][place] == min(distances[query].values()) if query in distances else place == -1
