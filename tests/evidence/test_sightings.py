import numpy as np
import pyarrow as pa
import pytest
from made_peaks import ion_peaks, ladder, plain_masses, sequences_of

from unbraid.chemistry.masses import PROTON, WATER
from unbraid.evidence import sightings as levels
from unbraid.evidence.ion_network import IonNetworks, Sighted, example_rows
from unbraid.evidence.ions import MZ_BINS, Peptides, measure_ions
from unbraid.evidence.phosphate_losses import sight_phosphate_losses
from unbraid.evidence.sightings import SIGHTED_IONS, expected_sightings, mark_shared, sightings_column, sightings_of
from unbraid.models.mass_error import fit_calibration
from unbraid.models.residues import PHOSPHATE
from unbraid.models.slots import Y, slot_of
from unbraid.raw.points import index_points
from unbraid.raw.profiles import GAUSSIAN
from unbraid.raw.shape import PeakShape
from unbraid.runtime.kernels import starts_of
from unbraid.statistics.folds import fold_of

TEXT = "ADSFGHTNPQYLK"
BONDS = [1, 4, 8]


def sighted(masses, ions):
    """The measured ions of a peptide that is expected at 30 s, and the sightings of its y ions at BONDS."""
    own = sequences_of([TEXT])
    mz = np.array([(masses.sum() + WATER) / 2 + PROTON])
    place = np.array([30.0]), np.ones(1), own.charge, mz, own.fold
    peptides = Peptides(*place, own.start, masses, GAUSSIAN[None].copy(), np.array([2.0]), np.array([0.8]))
    heights = np.zeros(own.slot_start[-1], np.float32)
    heights[[slot_of(bond, Y) for bond in BONDS]] = 1.0, 0.8, 0.6
    sightings = expected_sightings(own.slot_start, heights)
    points = index_points(ion_peaks(np.random.default_rng(0), ions), 30.0)
    limits = fit_calibration(*np.empty((3, 0)), np.empty(0, np.int64)), PeakShape(2.0, 0.01, 5.0, 5.0), 8.0
    measured = measure_ions(points, peptides, *limits, sightings)[0]
    sight_phosphate_losses(points, peptides, *limits, sightings)
    return measured, sightings[0, : len(BONDS)]


def test_the_highest_slots_are_expected_in_order():
    random = np.random.default_rng(0)
    start = starts_of(random.integers(0, 60, 50))
    heights = (random.random(start[-1]) * (random.random(start[-1]) < 0.7)).astype(np.float32)
    for own, row in zip(np.split(heights, start[1:-1]), expected_sightings(start, heights), strict=True):
        slots = np.argsort(-own, kind="stable")[: min(np.count_nonzero(own), SIGHTED_IONS)]
        assert row["slot"].tolist() == slots.tolist() + [-1] * (SIGHTED_IONS - len(slots))
        assert row["expected"][: len(slots)] == pytest.approx(255 * own[slots], abs=0.51)


def test_an_ion_under_a_neighbours_tail_is_sighted_though_it_does_not_fit():
    y = ladder(masses := plain_masses(TEXT))[BONDS, 1]
    measured, (clear, covered, absent) = sighted(masses, [(y[0], 30, 1.0, 200), (y[1], 36, 1.0, 400)])
    assert measured.slot.tolist() == [slot_of(BONDS[0], Y)]
    assert clear["fit"] == pytest.approx(255 * measured.values["fit"][0], abs=0.51)
    assert levels.counts_of(clear["count"]) > 50
    assert levels.counts_of(covered["count"]) > 5
    assert covered["correlation"] < 140 < 230 < clear["correlation"]
    assert absent["count"] == 0
    assert absent["chance_bin"] == round(y[2] / 1.0005)


def test_a_loss_is_sought_only_of_ions_that_hold_a_phosphate_on_serine_or_threonine():
    masses = plain_masses(TEXT) + PHOSPHATE * np.isin(list(TEXT), list("STY"))
    lost = ladder(masses)[BONDS, 1] - PHOSPHATE - WATER
    _, sightings = sighted(masses, [(mz, 30, 1.0, 200) for mz in lost])
    assert sightings["phosphates"].tolist() == [170, 85, 0]
    assert (levels.counts_of(sightings["count_lost"]) > 50).tolist() == [True, True, False]
    assert (sightings["count"] == 0).all()


def test_shared_ions_are_marked_and_a_column_keeps_all():
    sightings = expected_sightings(np.array([0, 4, 8, 12]), np.tile(np.float32([0.2, 1, 0, 0.5]), 3))
    mark_shared(sightings, np.array([0, 2, 2, 4]), np.array([1, 2, 0, 3]), np.array([True, True, False, True]))
    assert np.argwhere(sightings["is_shared"]).tolist() == [[0, 0], [2, 1]]
    column = sightings_column(sightings)
    assert np.array_equal(sightings_of(pa.chunked_array([column[2:], column[:1]])), sightings[[2, 0]])
    assert np.array_equal(sightings_of(column[1:]), sightings[1:])


def faint_candidates(random, is_there):
    """Chance gives any ion a point. A peptide that is there has them at its highest ions, and nowhere more in all."""
    count = len(is_there)
    heights = np.tile(np.linspace(1, 0.05, SIGHTED_IONS, dtype=np.float32), count)
    sightings = expected_sightings(SIGHTED_IONS * np.arange(count + 1), heights)
    chance = np.where(is_there[:, None], np.linspace(0.9, 0.0, SIGHTED_IONS), 0.45)
    sightings["count"] = 30 * (random.random(chance.shape) < chance)
    return Sighted(sightings, np.full(count, 9), np.arange(count) // 2 * 7919, [random.random(count)])


def test_the_networks_learn_where_points_lie_and_never_see_what_they_judge():
    random = np.random.default_rng(0)
    is_decoy = np.arange(1800) % 2 == 1
    is_there = ~is_decoy & (random.random(1800) < 0.6)
    candidates = faint_candidates(random, is_there)
    rarity = np.ones(2 * MZ_BINS)
    networks = IonNetworks.learned(candidates, is_decoy, rarity)
    odds = networks.log_odds(candidates)
    assert np.mean(odds[is_there] > np.quantile(odds[is_decoy], 0.9)) > 0.6
    assert np.mean(odds[~is_decoy & ~is_there] > np.median(odds[is_decoy])) == pytest.approx(0.5, abs=0.08)
    assert np.array_equal(networks.log_odds(candidates.take(slice(5, 300))), odds[5:300])
    in_fold = fold_of(candidates.pair) == 0
    swapped = IonNetworks.learned(candidates, is_decoy ^ in_fold, rarity).log_odds(candidates)
    assert np.array_equal(swapped[in_fold], odds[in_fold])
    assert not np.array_equal(swapped[~in_fold], odds[~in_fold])
    assert IonNetworks.learned(candidates.take(slice(200)), is_decoy[:200], rarity) is None


def test_examples_are_the_best_candidates():
    score = np.array([5, -np.inf, 1, 4, 3, 0, 2, 6.0])
    assert example_rows(score, 2).tolist() == [0, 3, 4, 6, 7]
    assert example_rows(score, 100).tolist() == [0, 2, 3, 4, 5, 6, 7]
    assert example_rows(score, 0).tolist() == []
