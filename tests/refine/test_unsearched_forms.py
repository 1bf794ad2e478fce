from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
from made_peaks import plain_masses

from unbraid.chemistry.masses import PROTON, WATER
from unbraid.evidence.ions import ION, MeasuredIons
from unbraid.evidence.measuring import Measured
from unbraid.evidence.relatives import IonOdds
from unbraid.evidence.weighing import Weighed
from unbraid.models.mass_error import fit_calibration
from unbraid.peptides.forms import tabulate
from unbraid.refine.unsearched_forms import leads_over_unsearched
from unbraid.settings import IndexSettings

TEXT, PHOSPHATE, SULFATE, OXYGEN = "SMEFPKSGPSAPDYR", 79.966331, 79.956815, 15.994915


def lead(change, y_ions, added=0.0, shown=0.0, later=0.0):
    """Of a candidate with `added` on its first residue, beside a feature that is `change` heavier."""
    masses = plain_masses(TEXT) + added * (np.arange(len(TEXT)) == 0)
    slots = np.array([4 * (len(TEXT) - 1 - number) + 1 for number in y_ions], np.int16)
    ions = MeasuredIons(np.array([0, len(slots)]), slots, np.zeros(len(slots), ION))
    weights, nothing = np.ones(len(slots), np.float32), np.zeros(1, np.float32)
    place = {"mobility": nothing, "faims": nothing, "charge": np.array([2], np.int8)}
    table = pa.table({"sequence": [TEXT], "residue_masses": [masses], "pair": [0], "time": [30.0]} | place)
    features = pa.table({"mz": [(masses.sum() + WATER + change) / 2 + PROTON], "time": [30.0 + later]} | place)
    evidence = dict.fromkeys(("ms1_correlation", "ms1_second_correlation"), nothing + shown)
    evidence |= dict.fromkeys(("ms1_mass_error", "ms1_peak_below"), nothing)
    measurer = SimpleNamespace(
        widths=SimpleNamespace(at=lambda time: np.full(len(time), 2.0)),
        is_dda=False,
        precursors=features,
        precursor_calibration=fit_calibration(*np.empty((4, 0)))._replace(spread=1.0),
        shape=SimpleNamespace(mobility=0.0),
    )
    weighed = Weighed(table, Measured(ions, weights, np.array([[300.0], [1000.0]])), evidence)
    fixed_mass = tabulate(IndexSettings()).fixed_mass
    return leads_over_unsearched(measurer, fixed_mass, weighed, IonOdds(weights, nothing), np.arange(1))[0]


def test_a_ragged_form_with_a_precursor_takes_the_ions_that_it_has_too():
    ragged = -plain_masses("SMEFPK").sum()
    assert lead(ragged, range(4, 10)) == pytest.approx(-2 + 0.75)
    assert lead(ragged, range(4, 12)) == pytest.approx(-2 + 0.75 + 2)
    assert lead(ragged, range(4, 10), shown=1.0) == pytest.approx(0.75)
    assert lead(ragged, range(4, 10), later=5.0) == np.inf


def test_a_usual_modification_needs_its_residue_outside_the_seen_ions():
    assert lead(OXYGEN, range(4, 14)) < -1 < 0 > lead(OXYGEN, range(4, 15)) > -1
    assert lead(OXYGEN + 0.3, range(4, 14)) == np.inf


def test_sulfate_takes_a_peak_that_is_some_deviations_from_phosphate_unless_ions_hold_that():
    assert lead(SULFATE - PHOSPHATE, range(4, 10), PHOSPHATE, shown=1.0) < -1.5
    assert lead(0.0, range(4, 10), PHOSPHATE, shown=1.0) > 1.5
