import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.percolate.site_odds import study_tempering, tempered
from unbraid.statistics.tempering import TEMPERINGS
from unbraid.tables.candidates import SITE_CURVES
from unbraid.tables.parquet import read_metadata
from unbraid.tables.psms import PSMS


def test_runs_together_may_claim_more_than_each_alone():
    run = {"site_likelihood": (-((np.log(TEMPERINGS / 0.5)) ** 2)).tolist()}
    assert TEMPERINGS[study_tempering([run])] < 0.25 < 0.35 < TEMPERINGS[study_tempering([run] * 30)] < 0.5
    assert study_tempering([{}]) is None


def test_a_match_is_as_sure_as_its_least_sure_site_at_the_studys_tempering():
    rising = np.arange(len(TEMPERINGS)) / 32
    curves = pa.array([[*rising, *rising / 2], [], [*rising]], pa.list_(pa.float32()))
    found = tempered(pa.table({SITE_CURVES: curves}), 16)
    assert found["mod_probabilities"].to_pylist() == [[0.5, 0.25], [], [0.5]]
    np.testing.assert_array_equal(found["site_confidence"], [0.25, np.nan, 0.5])


def test_all_runs_of_a_study_have_one_tempering(baseline):
    (tempering,) = {run["site_tempering"] for run in read_metadata(baseline / "psms.parquet", PSMS)["runs"]}
    scored = pq.read_table(baseline / "work/runs/tiny-orbitrap/scored.parquet")
    published = pd.read_parquet(baseline / "psms.parquet").query("run == 'tiny-orbitrap'")["site_confidence"]
    assert published.count() > 0
    np.testing.assert_array_equal(published, tempered(scored, tempering)["site_confidence"])
