"""What is learned of a run does not depend on the stretches that it is worked through in."""

import numpy as np
import pandas as pd
import pytest
from identifying import identify

from unbraid.evidence import weighing
from unbraid.refine.recurrence import ConfidentShifts, shift_popularity
from unbraid.simulate import simulate

KEYS = ["modified_sequence", "charge", "time", "spectrum"]


def test_one_stretch_or_five_give_the_same_candidates(tmp_path, monkeypatch):
    made = simulate(tmp_path / "in", "orbitrap", minutes=0.5, modified_share=0.2)
    cuts = []
    stretches_of = weighing.stretches_of
    monkeypatch.setattr(weighing, "stretches_of", lambda *given: cuts.append(stretches_of(*given)) or cuts[-1])
    identify(made.run, [made.fasta], tmp_path / "whole", search="offset")
    assert len(cuts[-1]) == 1
    monkeypatch.setattr(weighing, "MOST_CANDIDATES", cuts[-1][0].candidates // 5 + 1)
    identify(made.run, [made.fasta], tmp_path / "cut", search="offset")
    assert len(cuts[-1]) >= 5
    whole, cut = (pd.read_parquet(tmp_path / name / "refined.parquet") for name in ("whole", "cut"))
    both = whole.drop_duplicates(KEYS).merge(cut.drop_duplicates(KEYS), on=KEYS)
    assert len(both) > 0.995 * max(len(whole.drop_duplicates(KEYS)), len(cut.drop_duplicates(KEYS)))
    assert both["shift_popularity_x"].max() > 1
    for name in ("refined_score", "shift_popularity"):
        assert np.isclose(both[f"{name}_x"], both[f"{name}_y"], atol=1e-3).mean() > 0.99


def test_a_shift_recurs_only_beyond_what_its_neighbours_do():
    chance = np.arange(1, 200).repeat(3) * 1.0005
    known = ConfidentShifts(np.append(chance, [80.04] * 5 + [80.04]), np.append(np.zeros(len(chance) + 5), 1))
    found = shift_popularity(known, np.array([80.04, 50.025, 80.04, 0]), np.full(4, 0.005), np.array([1, 1, 0, 1]))
    assert found == pytest.approx(np.log1p([5, 0, 1, 0]))
