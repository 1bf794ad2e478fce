import numpy as np
import pyarrow as pa
import pytest
from made_peaks import ion_peaks, ladder, plain_masses, sequences_of

from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, RESIDUE_MASSES, WATER
from unbraid.evidence.ion_sums import ion_evidence
from unbraid.evidence.ions import Peptides, measure_ions
from unbraid.evidence.measuring import Measured
from unbraid.evidence.ownership import share_out
from unbraid.evidence.relatives import IonOdds
from unbraid.evidence.rivals import Rivals
from unbraid.evidence.sightings import SIGHTING
from unbraid.evidence.strength import claims_of
from unbraid.models.mass_error import fit_calibration
from unbraid.raw.points import index_points
from unbraid.raw.profiles import GAUSSIAN
from unbraid.raw.shape import PeakShape
from unbraid.refine.chimeras import second_competitions
from unbraid.refine.shifts import ragged_ends

SHAPE = PeakShape(2.0, 0.01, 5.0, 5.0)
TRUE, OTHER = "ADEFGHLNPQSTK", "VWYMTSGDAENR"


def measured(present, texts, times):
    """MeasuredIons of candidates in a lane that holds the `present` peptides at 30 s."""
    peaks = ion_peaks(
        np.random.default_rng(0), [(mz, 30, 1.0, 80) for text in present for mz in ladder(plain_masses(text)).ravel()]
    )
    own, count = sequences_of(texts), len(texts)
    mz = np.array([(plain_masses(text).sum() + WATER) / 2 + PROTON for text in texts])
    peptides = Peptides(
        np.array(times, float),
        np.ones(count),
        own.charge,
        mz,
        own.fold,
        own.start,
        own.masses,
        np.tile(GAUSSIAN, (count, 1)),
        np.full(count, SHAPE.seconds),
        np.full(count, 0.8),
    )
    calibration = fit_calibration(*np.empty((3, 0)), np.empty(0, np.int64))
    return (
        own,
        mz,
        measure_ions(index_points(peaks, 30.0), peptides, calibration, SHAPE, 8.0, np.zeros((count, 0), SIGHTING))[0],
    )


def rivals_of(own, mz, texts, times, precursor, modifications):
    kind, no = np.unique(texts, return_inverse=True)[1], np.zeros(len(texts), bool)
    place = times, np.ones(len(texts), np.float32), mz, own.charge, np.arange(len(texts)), mz - 400, mz + 400
    form = (no + precursor).astype(np.float32), no + np.int8(modifications)
    return Rivals(
        *place, kind, kind, no, no.astype(np.float32), ~no, no, *form, np.full(len(texts), SHAPE.seconds), False
    )


def shared_out(rivals, own, ions):
    """Every singly charged ion is expected, and a clear one is rare."""
    weights = ions.values["fit"].copy()
    heights = (np.arange(own.slot_start[-1]) % 4 < 2).astype(np.float32)
    odds = IonOdds.of(ions, weights, own.slot_start, heights)
    return share_out(rivals, own, ions, weights, odds, np.arange(len(own.charge)), SHAPE, 8e-6, 0.6)


def ownership_of(present, texts, times=None, precursor=0.0, modifications=0):
    """Each candidate is weaker than the one before."""
    times = np.array(times or [30.0] * len(texts))
    own, mz, ions = measured(present, texts, times)
    rivals = rivals_of(own, mz, texts, times, precursor, modifications)
    return shared_out(rivals, own, ions)


def standing(present, texts, times=None):
    return ownership_of(present, texts, times).stays.tolist()


def test_rivals_take_part_whatever_their_order_in_time():
    texts, times = [TRUE, TRUE, TRUE[:-1] + "R", OTHER], [29.5, 30, 30.2, 30.5]
    assert standing([TRUE, OTHER], texts, times) == [True, False, False, True]


def test_evidence_needs_the_right_sequence_at_the_right_time():
    texts = [TRUE, TRUE[0] + TRUE[-2:0:-1] + TRUE[-1], TRUE]
    own, _, ions = measured([TRUE], texts, [30, 30, 36])
    weights = ions.values["fit"].copy()
    evidence = ion_evidence(ions, weights, np.zeros(len(weights), bool), own.lengths)
    assert evidence["clear_ions"].tolist() == [24, 4, 0]
    assert evidence["y_evidence"][0] == pytest.approx(
        weights[: ions.start[1]][ions.slot[: ions.start[1]] % 4 == 1].sum()
    )
    assert evidence["ion_agreement"][0] > 0.85


def test_peptides_with_peaks_of_their_own_both_stay():
    assert standing([TRUE, OTHER], [TRUE, OTHER]) == [True, True]


def test_a_precursor_seen_twice_stays_once():
    assert standing([TRUE], [TRUE, TRUE], [30.0, 31.0]) == [True, False]


def test_a_paralogue_stays_only_if_its_own_ions_are_there():
    paralogue = TRUE.replace("L", "W")
    assert standing([TRUE], [TRUE, paralogue]) == [True, False]
    assert standing([TRUE, paralogue], [TRUE, paralogue]) == [True, True]


@pytest.mark.parametrize("relative", ["M" + TRUE[1:], TRUE[0] + "N" + TRUE[2:], TRUE[:-1] + "Q"])
def test_of_two_relatives_the_one_with_ions_of_its_own_stays_though_it_was_the_weaker(relative):
    assert standing([TRUE], [relative, TRUE]) == [False, True]


def test_a_longer_relative_pays_for_the_ions_that_it_misses():
    assert standing([TRUE], ["WGHVE" + TRUE, TRUE]) == [False, True]


def test_where_no_fragment_decides_the_precursor_does_and_then_the_fewer_assumptions():
    texts = ["WA" + TRUE[2:], "YA" + TRUE[2:]]
    for precursor, modifications, better in [([0, 1], 0, 1), ([1, 0], 0, 0), (0, [1, 0], 1), ([1, 0], [1, 0], 0)]:
        found = ownership_of([TRUE], texts, None, np.array(precursor), modifications)
        assert found.stays.tolist() == [better == 0, better == 1]


def test_a_precursor_that_is_a_relatives_isotope_counts_for_nothing():
    texts = ["WA" + TRUE[2:], "YA" + TRUE[2:]]
    own, mz, ions = measured([TRUE], texts, [30.0] * 2)
    rivals = rivals_of(own, np.array([mz[1] + ISOTOPE_SPACING, mz[1]]), texts, np.full(2, 30.0), 1.0, 0)
    found = shared_out(rivals, own, ions)
    assert found.relatives.better.tolist() == [1, -1]


def test_ragged_ends_and_missed_cleavages_explain_shifts():
    proteome, mass = np.frombuffer(f"*GGWR{TRUE}EV*".encode(), np.uint8).copy(), RESIDUE_MASSES
    by_letter = np.array([mass.get(chr(code), 0.0) for code in range(128)])
    shifts = np.array(
        [mass["R"], mass["W"] + mass["R"], -mass["A"] - mass["D"], mass["E"] - mass["A"], mass["W"], 79.966]
    )
    found = ragged_ends(proteome, by_letter, sequences_of([TRUE] * 6), np.full(6, 5), shifts, np.full(6, 0.01))
    assert found.tolist() == [True, True, True, True, False, False]


def test_a_peptide_is_distinct_only_where_its_ions_tell_it_from_a_relative():
    swapped, far = "DA" + TRUE[2:], TRUE[:7][::-1] + TRUE[7:]
    assert ownership_of([TRUE], [TRUE, far]).relatives.is_distinct.tolist() == [True, False]
    assert ownership_of([TRUE[2:]], [TRUE, swapped]).relatives.is_distinct.tolist() == [False, False]


def test_a_loser_on_ions_of_its_own_gets_a_second_competition_and_a_relative_does_not():
    texts = [TRUE, OTHER, "DA" + TRUE[2:], OTHER[:-1] + "K"]
    ions = measured([TRUE, OTHER], texts, [30.0] * 4)[2]
    table = pa.table({"contest": [7] * 4, "pair": [1, 2, 3, 4], "mass_shift": np.zeros(4)})
    seen, strength = Measured(ions, ions.values["fit"].copy(), np.zeros((2, 4))), np.array([5.0, 4, 4, 1])
    contest = second_competitions(table, seen, strength, 4.0, 8e-6)
    assert (contest != 7).tolist() == [False, True, False, False]


def test_a_relative_with_half_the_ions_and_no_precursor_claims_after_the_peptide_whatever_was_learned():
    """The figures are those of two actins, which differ in one residue, in a run of one minute."""
    evidence = {"ion_score": [3.5, 1.9], "consistent_weight": [6.4, 4.1], "ms1_correlation": [1.0, 0]}
    evidence |= dict.fromkeys(("precursor_error", "retention_error", "mobility_error"), (0, 0))
    true, relative = claims_of(np.array([2.39, 2.88]), {k: np.array(v) for k, v in evidence.items()}, np.zeros(2))
    assert true > relative
