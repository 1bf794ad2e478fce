import gzip

import numpy as np
import pytest
from convert.helpers import WINDOWS, bounds, cycles, stored
from formats.mzml_text import array, spectrum, term, write

from unbraid.convert import convert
from unbraid.errors import InputError
from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.simulate import simulate
from unbraid.tables.scan import Scan
from unbraid.tables.store import RunStore


def dda(count, width=1.6):
    centres = np.random.default_rng(count).uniform(400, 1000, count)
    return [spectrum(0.5), *(spectrum(time, (centre, width), charge=2) for time, centre in enumerate(centres, 1))]


def test_lanes_follow_bounds_and_not_the_cycle(tmp_path, caplog):
    caplog.set_level("INFO")
    rng = np.random.default_rng(1)
    order = np.concatenate([rng.permutation(6) for _ in range(20)])[3:]
    spectra = [
        spectrum(t, (WINDOWS[i][0] + rng.uniform(-0.02, 0.02), 20), mz=[100 + i, 900]) for t, i in enumerate(order)
    ]
    store = stored(tmp_path, spectra)
    np.testing.assert_allclose(bounds(store), [(centre - 10, centre + 10) for centre, _ in WINDOWS], atol=0.03)
    for lane in range(6):
        np.testing.assert_array_equal(store.read(lane).time, np.flatnonzero(order == lane))
        assert set(store.read(lane).mz) == {100 + lane, 900}
    assert "6 windows of 20" in caplog.text


@pytest.mark.parametrize("count", [1, 2, 12])
@pytest.mark.parametrize("width", [2, 20])
def test_dia_is_recognised_despite_charges_and_few_cycles(tmp_path, count, width):
    store = stored(tmp_path, cycles([(500 + width * i, width) for i in range(8)], count, charge=2))
    assert (store.metadata["acquisition"], len(store.lanes), store.lanes[0].kind) == ("dia", 9, "ms1")


@pytest.mark.parametrize(
    "spectra",
    [
        dda(1),
        dda(3),
        dda(3000),
        dda(200, width=12),
        dda(50, width=0),
        cycles([(412, 2), (533, 2), (560, 2), (871, 2)]),
        dda(5, width=12),
        cycles([(mz, 5) for mz in (445.12, 519.14, 486.63, 536.16, 479.57)], 1),
        cycles([(412.7, 6), (533.3, 6), (560.8, 6), (871.4, 6)]),
        cycles([(547.3, 5)]),
        cycles([(547.32, 0)]),
        cycles([(450.2, 0), (551.8, 0), (648.3, 0)]),
        cycles([(mz + heavy, 2) for mz in (412.7, 533.3, 560.8, 871.4) for heavy in (0, 4.007)]),
    ],
    ids=[
        "one",
        "short",
        "long",
        "wide",
        "no widths",
        "prm",
        "short and wide",
        "short without charges",
        "wide prm",
        "one target",
        "one target without width",
        "three without widths",
        "pairs",
    ],
)
def test_dda_and_prm(tmp_path, caplog, spectra):
    store = stored(tmp_path, spectra)
    assert [lane.kind for lane in store.lanes] == ["ms1", "dda"]
    assert (store.scans(1, "precursor_mz") > 400).all()
    assert "treated as DDA" in caplog.text
    with pytest.raises(InputError, match="declared as dia"):
        stored(tmp_path, spectra, acquisition="dia")


@pytest.mark.parametrize("centres", [[410, 430, 450, 470], [*range(410, 600, 20), *range(420, 610, 20)]])
def test_lost_widths_are_inferred(tmp_path, caplog, centres):
    store = stored(tmp_path, cycles([(centre, 0) for centre in centres]))
    assert bounds(store) == [(centre - 10, centre + 10) for centre in sorted(centres)]
    assert "inferred" in caplog.text


def test_useless_scans_are_counted_and_empty_ones_stay(tmp_path):
    extra = [
        spectrum(90, terms=term(1000804)),
        spectrum(91, (500, 2), terms=term(1000511, 3)),
        spectrum(92, terms=term(1000511, 1) + term(1000129)),
        spectrum(93, mz=[], intensity=[]),
        spectrum(94, WINDOWS[0], mz=[], intensity=[]),
    ]
    counts = convert(write(tmp_path / "run.mzML", cycles(WINDOWS) + extra), tmp_path / "out.parquet", name="other")
    assert counts == {"lanes": 7, "ms1_scans": 5, "ms2_scans": 25, "peaks": 56, "skipped_scans": 3}
    store = RunStore(tmp_path / "out.parquet")
    assert store.run == "other"
    assert store.scans(0, "peak_count").tolist() == store.scans(1, "peak_count").tolist() == [2, 2, 2, 2, 0]


@pytest.mark.parametrize(
    ("spectra", "message"),
    [
        (cycles(WINDOWS, more_arrays=array([1, 2], term(1003157))), "SONAR.*scanning quadrupole.*--sum-bins"),
        (cycles(WINDOWS, more_arrays=array([1, 2], term(1003157)) + array([1, 1], term(1003006))), "Give the .d"),
        ([spectrum(1), spectrum(2, terms=term(1000511, 1) + term(1000129))], "switches polarity"),
        (cycles(WINDOWS, more_arrays=array([1, 2], term(1002477))), "drift time"),
        (cycles(WINDOWS) * 2, "no later"),
        (cycles(WINDOWS, unit="UO:1"), "unit"),
        ([spectrum(1), spectrum(2)], "no usable MS2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsupported_runs_are_named(tmp_path, spectra, message):
    with pytest.raises(InputError, match=message):
        stored(tmp_path, spectra)
    assert [path.name for path in tmp_path.iterdir()] == ["run.mzML"]


def test_pseudo_spectra_are_dda_though_their_windows_recur(tmp_path):
    peaks = np.array([200, 300], np.float32)
    scans = [Scan(i, 2, i, peaks, peaks, None, (400 + i % 2 * 25, 450), None, 430 + i / 9, 2) for i in range(1, 50)]
    write_mzml(tmp_path / "run.mzML", scans, len(scans), "run")
    assert convert(tmp_path / "run.mzML", tmp_path / "run.parquet")["lanes"] == 1


def test_one_faims_voltage_is_no_faims(tmp_path):
    assert [lane.faims for lane in stored(tmp_path, cycles(WINDOWS, in_scan=term(1001581, -45))).lanes] == [0] * 7


@pytest.mark.parametrize("fault", ["missing", "empty", "cut", "cut gzip", "cut mgf", "fasta", "folder"])
def test_bad_files_leave_no_output(tmp_path, fault):
    whole = write(tmp_path / "whole", cycles(WINDOWS)).read_bytes()
    path, mgf = tmp_path / "run.mzML", b"BEGIN IONS\nPEPMASS=500\n200 1\nEND IONS\n"
    data = {"empty": b"", "cut": whole[:-40], "cut gzip": gzip.compress(whole)[:-30], "cut mgf": (mgf * 2)[:-9]}
    if fault == "folder":
        path.mkdir()
    elif fault != "missing":
        path.write_bytes(data.get(fault, b">protein\nMKLV\n"))
    with pytest.raises(InputError, match=r"run\.mzML"):
        convert(path, tmp_path / "out" / "run.parquet")
    assert not (tmp_path / "out").exists()


def test_threads_do_not_change_the_store_and_the_input_is_safe(tmp_path):
    run = simulate(tmp_path, "diapasef", minutes=0.05).run
    for threads in (1, 2):
        convert(run, tmp_path / f"{threads}.parquet", threads=threads)
    assert (tmp_path / "1.parquet").read_bytes() == (tmp_path / "2.parquet").read_bytes()
    with pytest.raises(InputError, match="into the input"):
        convert(run, run / "store.parquet")
