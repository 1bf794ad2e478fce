import pickle

import numpy as np
import pyarrow.parquet as pq

from unbraid.raw import bands
from unbraid.raw.bands import ABOVE_BAND, BELOW_BAND, bands_of
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import MARGINS_PER_BLOCK, time_blocks
from unbraid.runtime.kernels import starts_of
from unbraid.tables.features import FeatureFile
from unbraid.tables.store import Peaks, RunStore
from unbraid.trace4d import trace4d


def test_bands_hold_each_peak_once_in_its_scan(monkeypatch):
    monkeypatch.setattr(bands, "PEAKS_PER_BAND", 300)
    random = np.random.default_rng(0)
    counts = random.integers(0, 80, 40)
    mz = np.concatenate([np.sort(random.uniform(300, 1200, count)) for count in counts]).astype(np.float32)
    nothing = np.empty(0, np.float32)
    block = bands_of(Peaks(np.arange(40.0), starts_of(counts), mz, mz + 1, mz + 2, nothing, nothing))
    scan = np.arange(40).repeat(counts)
    assert len(block) == -(-len(mz) // 300)
    assert np.all(sum(band.holds(mz) for band in block) == 1)
    for band in (*block, *pickle.loads(pickle.dumps(block))):
        part = band.peaks()
        inside = (mz >= np.float64(band.low - BELOW_BAND)) & (mz < np.float64(band.high + ABOVE_BAND))
        assert np.array_equal(np.diff(part.start), np.bincount(scan[inside], minlength=40))
        assert np.array_equal(part[2:5], [mz[inside], mz[inside] + 1, mz[inside] + 2])


def test_cutting_ms1_by_mz_changes_no_precursor(baseline, tmp_path, monkeypatch):
    folder = baseline / "work/runs/tiny-orbitrap"
    whole = FeatureFile(folder / "features.parquet", RunStore(folder / "store.parquet"))
    monkeypatch.setattr("unbraid.trace4d.stage.measure_shape", lambda _: PeakShape(**whole.metadata["shape"]))
    monkeypatch.setattr(bands, "PEAKS_PER_BAND", 1000)
    trace4d(folder / "store.parquet", tmp_path / "banded")
    assert len(bands_of(whole.store.read(0))) > 3
    assert pq.read_table(tmp_path / "banded").equals(pq.read_table(folder / "features.parquet"))


def test_a_block_is_several_margins_long_however_dense(baseline):
    store = RunStore(baseline / "work/runs/tiny-diapasef/store.parquet")
    margin = np.ptp(store.scans(0, "time")) / MARGINS_PER_BLOCK / 2.5
    assert len(time_blocks(store, [0], margin, peaks=1)) == 2
    assert len(time_blocks(store, [0], margin)) == 1
