import base64
import gzip
import shutil
import subprocess

import numpy as np
import pytest
from formats.mzml_text import spectrum, term, write

from unbraid.errors import InputError
from unbraid.formats.runs import xml_stream
from unbraid.formats.runs.centroid import centroid
from unbraid.formats.runs.readers import read_scans


def assert_same_peaks(scan, entry):
    order = np.argsort(entry["m/z array"], kind="stable")
    order = order[entry["intensity array"][order] > 0]
    np.testing.assert_array_equal(scan.mz, entry["m/z array"][order].astype(np.float32))
    np.testing.assert_array_equal(scan.intensity, entry["intensity array"][order].astype(np.float32))


@pytest.mark.parametrize("name", ["dia/hela-staggered.mzML", "dda/hek293-velos.mzML", "dda/phospho.mzML"])
def test_mzml_agrees_with_pyteomics(real_data, name, pyteomics_mzml):
    for scan, entry in zip(read_scans(real_data / name), pyteomics_mzml(real_data / name), strict=True):
        assert_same_peaks(scan, entry)
        time = entry["scanList"]["scan"][0]["scan start time"]
        assert scan.time == pytest.approx(time * (60 if time.unit_info == "minute" else 1))
        assert (scan.level, scan.number) == (entry["ms level"], int(entry["id"].rpartition("=")[2]))
        if scan.level == 2:
            ion = entry["precursorList"]["precursor"][0]["selectedIonList"]["selectedIon"][0]
            assert (scan.precursor_mz, scan.precursor_charge) == (ion["selected ion m/z"], ion.get("charge state", 0))


def test_mzxml_agrees_with_pyteomics(real_data):
    from pyteomics import mzxml

    path = real_data / "dia/swath-hye.mzXML"
    with mzxml.MzXML(str(path), use_index=False) as entries:
        for scan, entry in zip(read_scans(path), entries, strict=True):
            assert_same_peaks(scan, entry)
            assert scan.time == pytest.approx(60 * entry["retentionTime"])
            if scan.level == 2:
                assert np.ptp(scan.window) == pytest.approx(entry["precursorMz"][0]["windowWideness"])


def test_mgf_agrees_with_pyteomics(real_data):
    from pyteomics import mgf

    path = min((real_data / "dda").glob("*.mgf"))
    with mgf.MGF(str(path)) as entries:
        for scan, entry in zip(read_scans(path), entries, strict=True):
            assert_same_peaks(scan, entry)
            np.testing.assert_equal(scan.precursor_mz, entry["params"].get("pepmass", [np.nan])[0])
            assert scan.number == int(entry["params"]["title"].rpartition(".")[2])


@pytest.mark.skipif(not shutil.which("msconvert"), reason="msconvert is not installed")
@pytest.mark.parametrize("codec", ["--numpressSlof", "--numpressPic"])
@pytest.mark.parametrize("zlib", [[], ["--zlib"]])
def test_numpress_from_msconvert(real_data, tmp_path, codec, zlib):
    plain = real_data / "dda/hek293-velos.mzML"
    subprocess.run(["msconvert", plain, "--numpressLinear", codec, *zlib, "-o", tmp_path], check=True)
    (packed,) = tmp_path.iterdir()
    assert "Numpress" in packed.read_text()
    for scan, original in zip(read_scans(packed), read_scans(plain), strict=True):
        np.testing.assert_allclose(scan.mz, original.mz, rtol=2e-7)
        np.testing.assert_allclose(scan.intensity, original.intensity, rtol=3e-4, atol=0.6)


@pytest.mark.parametrize(("bits", "compress"), [(32, False), (32, True), (64, False), (64, True)])
def test_groups_minutes_encodings_and_gzip(tmp_path, bits, compress):
    group = f'<referenceableParamGroup id="g">{term(1000511, 2)}</referenceableParamGroup>'
    options = {"terms": '<referenceableParamGroupRef ref="g"/>', "unit": "UO:0000031", "compress": compress}
    text = spectrum(1.5, (500, 20), mz=[300, 200, 250], intensity=[1, 2, 0], bits=bits, **options)
    path = tmp_path / "run.MZML.gz"
    path.write_bytes(gzip.compress(write(tmp_path / "plain", [text], group).read_bytes()))
    (scan,) = read_scans(path)
    assert (scan.level, scan.time, scan.window) == (2, 90, (490, 510))
    assert (scan.mz.tolist(), scan.intensity.tolist(), scan.mz.dtype) == ([200, 300], [2, 1], np.float32)


@pytest.mark.parametrize("step", [0.001, 0.008])
def test_centroids_of_gaussians(step):
    centres, heights = np.array([500.0123, 500.0771, 500.5034]), np.array([100.0, 40.0, 900.0])
    mz = np.arange(499.9, 500.7, step)
    intensity = (heights * np.exp(-0.5 * ((mz[:, None] - centres) / 0.008) ** 2)).sum(axis=1)
    found, found_heights = centroid(mz[intensity > 0.5], intensity[intensity > 0.5])
    np.testing.assert_allclose(found, centres, rtol=2e-7)
    np.testing.assert_allclose(found_heights, heights, rtol=0.15)


def test_only_profile_spectra_are_centroided(tmp_path):
    peaks = {"mz": [499.98, 499.99, 500, 500.01, 500.02], "intensity": [1, 5, 9, 5, 1]}
    spectra = [spectrum(1, terms=term(1000511, 1) + term(1000128), **peaks), spectrum(2, (500, 20), **peaks)]
    ms1, ms2 = read_scans(write(tmp_path / "run.mzML", spectra))
    assert (ms1.mz.tolist(), len(ms2.mz)) == ([500], 5)


def test_nested_mzxml_scans_come_in_order(tmp_path):
    peaks = f'<peaks precision="32">{base64.b64encode(np.array([100, 3], ">f4").tobytes()).decode()}</peaks>'
    inner = f'<scan num="2" msLevel="2" retentionTime="PT1M2S"><precursorMz>500</precursorMz>{peaks}</scan>'
    (path := tmp_path / "run.mzXML").write_text(
        f'<mzXML><msRun><scan num="1" msLevel="1" retentionTime="PT61S">{peaks}{inner}</scan></msRun></mzXML>'
    )
    assert [(scan.number, scan.time, scan.mz.tolist()) for scan in read_scans(path)] == [(1, 61, [100]), (2, 62, [100])]


def test_mgf_dialects(tmp_path):
    (path := tmp_path / "run.mgf").write_bytes(
        b"\xef\xbb\xbfCHARGE=3+\r\nBEGIN IONS\r\nTITLE=a=b\r\nPEPMASS=500.5\r\n"
        b"# note\r\n300\t2\t1+\r\n200 4\r\nEND IONS\r\n"
        b"BEGIN IONS\nPEPMASS=600 9\nCHARGE=2+ and 3+\nSCANS=1\nEND IONS"
    )
    first, second = read_scans(path)
    assert (first.mz.tolist(), first.intensity.tolist(), first.precursor_charge) == ([200, 300], [4, 2], 3)
    assert (second.number, second.time, second.precursor_charge, len(second.mz)) == (2, 0, 0, 0)


def test_mobility_is_read_from_the_scan_or_the_selected_ion(tmp_path):
    in_ion = spectrum(2, (500, 2)).replace("</selectedIon>", f"{term(1002815, 1.2)}</selectedIon>")
    scans = read_scans(write(tmp_path / "run.mzML", [spectrum(1, (500, 2), in_scan=term(1002815, 0.9)), in_ion]))
    assert [scan.precursor_mobility for scan in scans] == [0.9, 1.2]


@pytest.mark.parametrize("limit", ["MAX_ARRAY_BYTES", "MAX_SPECTRUM_BYTES"])
def test_limits_on_arrays_and_spectra(tmp_path, monkeypatch, limit):
    peaks = {"mz": np.arange(1, 50_000), "intensity": np.ones(49_999), "compress": limit == "MAX_ARRAY_BYTES"}
    path = write(tmp_path / "run.mzML", [spectrum(1, **peaks)])
    assert len(next(read_scans(path)).mz) == 49_999
    monkeypatch.setattr(xml_stream, limit, 300_000)
    with pytest.raises(InputError, match="the limit of"):
        list(read_scans(path))


def test_entities_are_refused(tmp_path):
    (path := tmp_path / "run.mzML").write_text('<!DOCTYPE mzML [<!ENTITY a "b">]><mzML>&a;</mzML>')
    with pytest.raises(InputError, match="entities"):
        list(read_scans(path))


def test_damaged_mzml_raises_only_input_errors(tmp_path):
    rng, refused = np.random.default_rng(1), 0
    whole = write(path := tmp_path / "run.mzML", [spectrum(1), spectrum(2, (500, 20), charge=2)]).read_bytes()
    for position in rng.integers(len(whole), size=400):
        path.write_bytes(whole[:position] + bytes([rng.choice(list(b"0A9-.x"))]) + whole[position + 1 :])
        try:
            list(read_scans(path))
        except InputError:
            refused += 1
    assert refused > 100
