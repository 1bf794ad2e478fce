import numpy as np
import pyarrow as pa
import pytest
from made_peaks import sequences_of

from unbraid.chemistry.masses import PROTON
from unbraid.evidence.ions import ION, MeasuredIons
from unbraid.evidence.mass_support import FIRM_WEIGHT, span_evidence
from unbraid.refine.mass_rules import Isolation, due_height, judge_masses

LIKELY_TWO = np.array([0, 0.1, 0.7, 0.2, 0, 0])


@pytest.mark.parametrize("seed", range(20))
def test_spans_are_those_of_plain_sums(seed):
    random, text = np.random.default_rng(seed), "ADCFGHLMK"
    slots = np.sort(random.permutation(32)[: random.integers(8)])
    weights, shared = random.random(len(slots)).astype(np.float32), random.random(len(slots)) < 0.2
    ions = MeasuredIons(np.array([0, len(slots)]), slots.astype(np.int16), np.zeros(len(slots), ION))
    found = span_evidence(ions, weights, shared, sequences_of([text]))
    own, bond, is_y = weights * ~shared, slots // 4, slots % 2 == 1
    holding = [own[np.where(is_y, bond < site, bond >= site)].sum() for site in range(9)]
    spans = [min(own[~is_y & (bond >= cut)].sum(), own[is_y & (bond <= cut)].sum()) for cut in range(8)]
    assert found["span_weight"][0] == pytest.approx(max(spans), abs=1e-5)
    assert found["weakest_residue"][0] == pytest.approx(min(holding), abs=1e-5)
    assert found["weakest_modification"][0] == pytest.approx(min(holding[2], FIRM_WEIGHT), abs=1e-5)


def verdict(charge=2, window=8.0, ms1=True, msx=False, ragged=0.0, suspect=False, survivor=False, **changed):
    """Of one faint candidate with no precursor and no span, beside 100 confident ones whose precursors are seen."""
    usual = {
        "has_no_precursor": True,
        "precursor_is_off": False,
        "span_weight": 0.0,
        "weakest_modification": 3.0,
        "log_top_height": 1.0,
        "clear_ions": 8,
    }
    others = usual | {"has_no_precursor": False, "log_top_height": 5.0}
    evidence = {name: np.array([value] + [others[name]] * 100) for name, value in (usual | changed).items()}
    mz, first = np.full(101, 1500 / charge + PROTON), np.arange(101) == 0
    candidates = pa.table(
        {
            "charge": np.full(101, charge),
            "theoretical_mz": mz,
            "is_ragged": first * ragged,
            "is_labile": np.zeros(101, bool),
            "derived": np.full(101, -1),
        }
    )
    isolation = Isolation(np.array([mz - window, mz + window]), ms1, msx)
    due = due_height(evidence, ~first, first & survivor)
    shares = np.tile(LIKELY_TWO, (101, 1))
    found = judge_masses(candidates, evidence, due, isolation, shares, first & suspect, first & survivor)
    return "confirmed" if found.is_confirmed[0] else "stands" if found.passes[0] else "dropped"


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ({"has_no_precursor": False, "weakest_modification": 0.0}, "confirmed"),
        ({"span_weight": 2.0, "log_top_height": 6.0}, "confirmed"),
        ({}, "stands"),
        ({"log_top_height": 6.0}, "dropped"),
        ({"weakest_modification": 0.0}, "dropped"),
        ({"ragged": 1.0}, "dropped"),
        ({"ragged": 1.0, "span_weight": 1.0}, "confirmed"),
        ({"ragged": 1.0, "span_weight": 1.0, "log_top_height": 6.0}, "dropped"),
        ({"ragged": 1.0, "span_weight": 3.0, "log_top_height": 6.0}, "confirmed"),
        ({"has_no_precursor": False, "survivor": True}, "confirmed"),
        ({"has_no_precursor": False, "survivor": True, "log_top_height": 6.0}, "dropped"),
        ({"log_top_height": 6.0, "clear_ions": 2}, "stands"),
        ({"msx": True}, "dropped"),
        ({"window": 400.0, "span_weight": 2.0}, "dropped"),
        ({"window": 400.0, "span_weight": 2.0, "ms1": False}, "confirmed"),
        ({"window": 400.0, "span_weight": 2.0, "ms1": False, "charge": 3}, "dropped"),
        ({"window": 400.0, "ms1": False}, "dropped"),
        ({"suspect": True, "has_no_precursor": False}, "dropped"),
        ({"suspect": True, "has_no_precursor": False, "span_weight": 2.0}, "confirmed"),
    ],
    ids=str,
)
def test_a_mass_needs_evidence(case, expected):
    assert verdict(**case) == expected


def test_a_feature_that_lies_too_far_off_confirms_no_modification():
    unheld = {"has_no_precursor": False, "weakest_modification": 0.0}
    assert (verdict(**unheld), verdict(**unheld, precursor_is_off=True)) == ("confirmed", "dropped")
    assert verdict(has_no_precursor=False, precursor_is_off=True) == "stands"
