import numpy as np
import pandas as pd
import pytest
from identifying import identify

from unbraid.convert import convert
from unbraid.demux import demux, methods
from unbraid.demux.self_demultiplex import LOWEST_CUT, valley_cut
from unbraid.simulate import judge, simulate
from unbraid.tables.columns import numbers
from unbraid.tables.features import FeatureFile
from unbraid.tables.store import RunStore
from unbraid.trace4d import trace4d


@pytest.fixture(scope="module", params=["orbitrap", "diapasef"])
def made(request, tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("run"), request.param, minutes=0.25, precursors_per_minute=1600)


@pytest.mark.parametrize("method", ["precursor", "fragment", "cosine"])
def test_each_method_works_alone_with_and_without_mobility(tmp_path, made, method):
    verdict = judge(identify(made.run, [made.fasta], tmp_path, method=method), made.truth)
    spectra = pd.read_parquet(tmp_path / "spectra.parquet")
    assert verdict.right > 0.45 * verdict.findable
    assert verdict.false_share < 0.04
    assert spectra.precursor_mz.isna().mean() == (method == "fragment")
    assert spectra.time.is_monotonic_increasing


def test_the_cut_lies_in_the_valley_under_the_top_mode():
    assert valley_cut(np.append(np.full(20, 0.99), np.full(20, 0.75))) == pytest.approx(0.87, abs=0.015)
    assert valley_cut(np.full(20, 0.97)) == LOWEST_CUT


def test_a_dense_timstof_run_leaves_its_faintest_precursors_to_the_second_pass(tmp_path, made, monkeypatch):
    convert(made.run, store := tmp_path / "store")
    trace4d(store, features := tmp_path / "features")
    ratio = numbers(FeatureFile(features, RunStore(store)).precursors()["signal_to_noise"])

    def anchors():
        demux(features, store, tmp_path / "spectra", threads=1)
        return set(pd.read_parquet(tmp_path / "spectra")["feature"]) - {-1}

    monkeypatch.setattr(methods, "ANCHORS_PER_SECOND", 10**6)
    every = anchors()
    monkeypatch.setattr(methods, "ANCHORS_PER_SECOND", 1)
    clear = {row for row in every if ratio[row] >= methods.SURE_ANCHOR}
    assert clear < every
    assert anchors() == (clear if RunStore(store).has_mobility else every)
