import numpy as np
import pytest
from made_peaks import sequences_of
from scipy.stats import spearmanr

from unbraid.models.charges import charge_classes
from unbraid.models.intensities import predict_heights
from unbraid.models.predictors import shipped_models
from unbraid.models.shipped import WEIGHTS
from unbraid.models.summed import MOBILITY_UNIT, corrected_predictions, usual_log_mobility

# The iRT standard, in its order of elution (Escher and others, 2012).
IRT = (
    "LGGNEQVTR GAGSSEPVTGLDAK VEATFGVDESNAK YILAGVENSK TPVISGGPYEYR TPVITGAPYEYR DGLDAASYYAPVR ADVTPADFSEWSK "
    "GTFIIDPGGVIR GTFIIDPAAVIR LFLQFGAQGSPFLK"
)


def test_the_weights_are_small():
    assert 0 < sum(path.stat().st_size for path in WEIGHTS.iterdir()) < 15e6


def test_the_retention_standard_elutes_in_order():
    predicted = corrected_predictions(shipped_models().retention, sequences_of(IRT.split(), 0))
    assert spearmanr(predicted, np.arange(11)).statistic > 0.97


def test_the_bond_before_a_proline_gives_the_highest_ion():
    heights = predict_heights(shipped_models().intensities, sequences_of(["ADVTAEPFSEWSK"])).reshape(-1, 4)
    assert np.unravel_index(heights.argmax(), heights.shape) == (5, 1)


def test_a_measured_mobility_is_met():
    peptide = sequences_of(["AFVDFLSDEIK"])
    predicted = MOBILITY_UNIT * corrected_predictions(shipped_models().mobility, peptide)
    assert np.exp(predicted + usual_log_mobility(np.array([642.33]), peptide.charge)) == pytest.approx(0.978, rel=0.03)


def test_basic_residues_raise_the_charge():
    classes = charge_classes(sequences_of(["AFVDFLSDEIK", "AFVHDFLSKDEGGIATK"]))
    assert shipped_models().charge_share[0, classes].argmax(axis=1).tolist() == [2, 3]
