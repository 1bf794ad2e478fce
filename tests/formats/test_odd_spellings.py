"""Mobility arrays, profile flags, mzMLb, and formats that are only named."""

import base64

import h5py
import numpy as np
import pytest
from convert.helpers import WINDOWS, bounds, cycles, stored
from formats.mzml_text import array, spectrum, term, write

from unbraid.errors import InputError
from unbraid.formats.runs.readers import identify, read_scans

INVERSE, MILLISECOND = 'unitAccession="MS:1002814"', 'unitAccession="UO:0000028"'


def only_scan(tmp_path, **options):
    (scan,) = read_scans(write(tmp_path / "run.mzML", [spectrum(1, **options)]))
    return scan


@pytest.mark.parametrize(
    "kind",
    [
        *(term(number) for number in (1003006, 1003008, 1003155, 1002816, 1002893, 1003007)),
        term(1002477, extra=INVERSE),
        *(term(1000786, name) for name in ("Ion Mobility", "inverse reduced ion mobility", "1/K0", "ook0_array", "IM")),
        term(1000786, "third", INVERSE),
        '<userParam name="ion_mobility"/>',
    ],
)
def test_every_spelling_of_a_mobility_array(tmp_path, kind):
    assert only_scan(tmp_path, more_arrays=array([0.75, 1.25], kind)).mobility.tolist() == [0.75, 1.25]


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (term(1003007, extra=MILLISECOND), [0.75, 1.25]),
        (term(1000786, "Drift Time"), [0.75, 1.25]),
        (term(1000786, "Ion Mobility"), [2.0, 11.5]),
    ],
)
def test_drift_times_are_never_taken_for_inverse_mobility(tmp_path, kind, values):
    with pytest.raises(InputError, match="drift time"):
        only_scan(tmp_path, more_arrays=array(values, kind))


def test_an_unused_array_is_told_only_if_it_looks_like_mobility(tmp_path, caplog):
    assert only_scan(tmp_path, more_arrays=array([1, 2], term(1000786, "signal to noise"))).mobility is None
    assert not caplog.text
    assert only_scan(tmp_path, more_arrays=array([410, 420], term(1000786, "CCS"))).mobility is None
    assert "without mobility" in caplog.text


def test_the_remedy_for_sonar_works_with_a_spectrum_for_each_bin(tmp_path):
    spectra = [
        spectrum(time, *[(1025, 1950)] * (function - 1), mz=[400 + 1e-3 * (at % 2), 900]).replace(
            'id="spectrum"', f'id="function={function} process=0 scan={at}"'
        )
        for time, function in enumerate([1, 2] * 4, 1)
        for at in range(10)
    ]
    with pytest.raises(InputError, match=r"SONAR.*--sum-bins"):
        stored(tmp_path, spectra)
    store = stored(tmp_path, spectra, sum_bins=True)
    assert bounds(store) == [(400, 900)] and store.read(1).intensity.tolist() == [50, 70] * 4


@pytest.mark.parametrize("kind", [1003157, 1002477])
def test_the_remedy_works_with_arrays(tmp_path, kind):
    spectra = cycles(WINDOWS, mz=[200, 200.001, 300], intensity=[1, 2, 4], more_arrays=array([1, 5, 9], term(kind)))
    store = stored(tmp_path, spectra, sum_bins=True)
    assert not store.has_mobility and store.read(1).intensity.tolist() == [3, 4] * 4


def test_centroids_are_never_merged_whatever_the_file_says(tmp_path):
    mz = np.sort(np.random.default_rng(0).uniform(300, 400, 300))
    scan = only_scan(tmp_path, mz=mz, intensity=np.arange(1, 301), terms=term(1000511, 1) + term(1000128))
    assert len(scan.mz) == 300


def test_a_plain_profile_is_picked_though_the_file_does_not_say_so(tmp_path):
    mz = 500 + 0.002 * np.arange(100)
    scan = only_scan(tmp_path, mz=mz, intensity=np.floor(99 * np.exp(-(((mz - 500.1) / 0.01) ** 2))))
    assert scan.mz.tolist() == pytest.approx([500.1])


def test_an_mzxml_window_lies_around_the_filter_lines_target(tmp_path):
    peaks = base64.b64encode(np.array([200, 5], ">f4").tobytes()).decode()
    (tmp_path / "a").write_text(
        '<mzXML><scan num="1" msLevel="2" filterLine="FTMS + c NSI cv=-45.00 d Full ms2 792.25@hcd40.00 [120-1595]">'
        f'<precursorMz windowWideness="1.5">791.75</precursorMz><peaks>{peaks}</peaks></scan></mzXML>'
    )
    (scan,) = read_scans(tmp_path / "a")
    assert (scan.window, scan.precursor_mz, scan.faims_voltage, scan.is_dependent) == ((791.5, 793), 791.75, -45, True)


def write_mzmlb(path, stored_mz, more="", length=5):
    def external(name, kind):
        terms = term(1002841, name) + term(1002842, 1) + term(1002843, length) + term(1000521) + kind
        return f"<binaryDataArray>{terms}<binary/></binaryDataArray>"

    text = spectrum(1, mz=[], intensity=[]).partition("<binaryDataArray>")[0]
    text += external("mz", term(1000514) + more) + external("heights", term(1000515)) + "</spectrum>"
    with h5py.File(path, "w") as file:
        file["mzML"] = np.frombuffer(write(path.with_suffix(".xml"), [text]).read_bytes(), np.int8)
        file["mz"], file["heights"] = np.array([0, *stored_mz], "f4"), np.ones(6, "f4")
    return path


@pytest.mark.parametrize(
    ("stored_mz", "more"),
    [
        ([100, 110, 125, 145, 150], ""),
        ([100, 110, 115, 120, 105], term(1003089)),
        ([100, 110, 115, 115, 95], term(1003090)),
    ],
    ids=["plain", "delta", "linear"],
)
def test_mzmlb_with_each_prediction(tmp_path, stored_mz, more):
    (scan,) = read_scans(write_mzmlb(tmp_path / "run.mzMLb", stored_mz, more))
    assert scan.mz.tolist() == [100, 110, 125, 145, 150]


def test_a_damaged_mzmlb(tmp_path):
    path = write_mzmlb(tmp_path / "run.mzMLb", range(5), length=50)
    with pytest.raises(InputError, match="beyond the end"):
        list(read_scans(path))
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="cut off"):
        identify(path)


def test_formats_that_are_not_read_are_named(tmp_path):
    with h5py.File(tmp_path / "renamed.h5", "w") as file:
        file["SpectrumMetaData"] = [1]
    (tmp_path / "a.wiff").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(500))
    for folder, inner in (("b.raw", "_FUNC001.DAT"), ("c.d", "AcqData")):
        (tmp_path / folder / inner).mkdir(parents=True)
    for name, what in {"renamed.h5": "mz5", "a.wiff": "Sciex", "b.raw": "Waters", "c.d": "Agilent"}.items():
        with pytest.raises(InputError, match=f"{what}.*msconvert"):
            identify(tmp_path / name)
