import numpy as np
import pyarrow as pa
import pytest

from unbraid.tables.packing import pack, unpack
from unbraid.tables.scan import Scan
from unbraid.tables.store import Lane, RunStore
from unbraid.tables.store_writer import write_store

KINDS = {
    "any bits": lambda random, count: random.integers(0, 2**32, count, np.uint32).view(np.float32),
    "scans": lambda random, count: np.cumsum(random.exponential(0.5, count)) % 1500 + 200,
    "counts": lambda random, count: np.floor(random.lognormal(3, 1, count)),
    "odd levels": lambda random, count: random.choice([0.0, -0.0, np.nan, np.inf, -1.5], count),
    "zeros": lambda random, count: np.zeros(count),
}


@pytest.mark.parametrize("rising", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_bit_comes_back(kind, rising):
    for count in (0, 1, 31, 32, 33, 129, 20_000):
        values = KINDS[kind](np.random.default_rng(count), count).astype(np.float32)
        assert unpack(pack(values, rising=rising)).tobytes() == values.tobytes()


def test_values_that_repeat_only_in_the_sample_come_back():
    values = np.arange(20 * 8191, dtype=np.float32)
    values[::20] = 0
    assert unpack(pack(values)).tobytes() == values.tobytes()


def test_damage_is_an_error_or_other_values_and_never_a_read_out_of_bounds():
    random = np.random.default_rng(0)
    packed = pack(KINDS["counts"](random, 500))
    for cut in (0, 5, 12, len(packed) - 4):
        with pytest.raises(pa.ArrowInvalid):
            unpack(packed[:cut])
    for at in range(len(packed)):
        try:
            assert len(unpack(packed[:at] + bytes([random.integers(256)]) + packed[at + 1 :])) <= 512
        except pa.ArrowInvalid:
            assert at < len(packed) - 4  # the last word holds only codes


def test_any_stretch_of_a_lane_reads_back_from_a_third_of_its_plain_size(tmp_path, monkeypatch):
    monkeypatch.setattr("unbraid.tables.store_writer.PEAKS_PER_GROUP", 40_000)
    random, scans = np.random.default_rng(0), []
    with write_store(tmp_path / "store", {"run": "a", "acquisition": "dia"}) as store:
        store.lanes += [Lane("ms1"), Lane("dia", 400, 425)]
        for number in range(40):
            count = 0 if number % 7 == 0 else 12_000
            columns = np.sort(random.uniform(300, 1200, count)), KINDS["counts"](random, count)
            columns += (random.choice(np.linspace(0.7, 1.1, 400), count),)
            scans.append(Scan(number, 1 + number % 2, number, *(column.astype(np.float32) for column in columns)))
            store.add(number % 2, scans[-1])
    assert (tmp_path / "store").stat().st_size < 4.2 * sum(len(scan.mz) for scan in scans)
    for lane, first, end in [(0, 0, 20), (1, 3, 4), (0, 3, 13), (1, 4, 8), (1, 19, 30)]:
        peaks, wanted = RunStore(tmp_path / "store").read(lane, first, end), scans[lane::2][first:end]
        assert np.diff(peaks.start).tolist() == [len(scan.mz) for scan in wanted]
        for name in ("mz", "intensity", "mobility"):
            assert np.array_equal(getattr(peaks, name), np.concatenate([getattr(scan, name) for scan in wanted]))
        assert len(peaks.isolated_low) == 0
