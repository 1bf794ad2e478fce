import hashlib
import re
from dataclasses import replace
from importlib import resources

import numpy as np
import pytest
from lxml import etree

from unbraid.formats.runs.mgf_writer import write_mgf
from unbraid.formats.runs.mzml_compact import CompactSpectra, write_compact_mzml
from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.formats.runs.readers import read_scans
from unbraid.runtime.kernels import starts_of
from unbraid.tables.scan import Scan

RUN = '1 <Müller> & "co"\n'


@pytest.fixture
def scans():
    rng = np.random.default_rng(2)
    return [
        Scan(
            3 * i + 1, 2, 1.5 * i, np.sort(rng.uniform(100, 2000, 10 * i)).astype("f4"),
            (10 ** rng.uniform(-4, 12, 10 * i)).astype("f4"), window=(400, 425), precursor_mz=410.123456 + i,
            precursor_charge=i % 4, precursor_mobility=0.9 if i % 2 else np.nan, precursor_intensity=100.0 * i,
        )
        for i in range(8)
    ]  # fmt: skip


def write_compact(path, scans):
    def batch(scans):
        names = "number", "time", "precursor_mobility", "precursor_charge", "precursor_intensity", "precursor_mz"
        columns = (np.array([getattr(scan, name) for scan in scans]) for name in names)
        peaks = (np.concatenate([getattr(scan, name) for scan in scans]) for name in ("mz", "intensity"))
        start = starts_of(np.array([len(scan.mz) for scan in scans]))
        return CompactSpectra(*columns, *np.array([scan.window for scan in scans], float).T, start, *peaks)

    write_compact_mzml(path, [batch(scans[:3]), batch(scans[3:])], len(scans), RUN)


@pytest.mark.parametrize("shapes", [0, 2])
def test_spectra_read_alike_whether_or_not_their_shapes_are_reused(tmp_path, scans, shapes, monkeypatch):
    many = [
        replace(scan, number=100 * turn + scan.number, time=turn + scan.time) for turn in range(4) for scan in scans
    ]
    write_mzml(path := tmp_path / "run.mzML", many, len(many), RUN)
    path.write_text(path.read_text("utf-8").replace('value="12.5000"', 'value="&#49;2.5000"'), "utf-8")
    reused = list(map(repr, read_scans(path)))
    monkeypatch.setattr("unbraid.formats.runs.mzml_batches.MOST_SHAPES", shapes)
    assert reused == list(map(repr, read_scans(path)))
    assert [scan.time for scan in read_scans(path)] == [scan.time for scan in many]


@pytest.mark.parametrize("form", ["mzML", "mzML.gz", "mgf"])
def test_spectra_read_back(tmp_path, scans, form):
    path = tmp_path / f"run.{form}"
    write_mzml(path, iter(scans), len(scans), RUN) if "mzML" in form else write_mgf(path, iter(scans), RUN)
    for scan, written in zip(read_scans(path), scans, strict=True):
        np.testing.assert_allclose(scan.mz, written.mz, rtol=1.5e-7)
        np.testing.assert_allclose(scan.intensity, written.intensity, rtol=6e-6)
        for name in ("number", "time", "precursor_mz", "precursor_charge", "precursor_mobility", "precursor_intensity"):
            assert getattr(scan, name) == pytest.approx(getattr(written, name), abs=1e-6, nan_ok=True)


def test_compact_mzml_keeps_every_mz_and_intensity(tmp_path, scans, pyteomics_mzml):
    write_compact(path := tmp_path / "run.mzML", scans[1:])
    for spectrum, written in zip(pyteomics_mzml(path), scans[1:], strict=True):
        np.testing.assert_array_equal(spectrum["m/z array"], written.mz)
        np.testing.assert_array_equal(spectrum["intensity array"], written.intensity)


@pytest.mark.parametrize(("count", "schema"), [(8, "mzML1.1.2_idx.xsd"), (0, "mzML1.1.0.xsd")])
def test_mzml_is_valid(tmp_path, scans, count, schema):
    write_mzml(path := tmp_path / "run.mzML", scans[:count], count, RUN)
    etree.XMLSchema(file=str(resources.files("psims") / "validation/xsd" / schema)).assertValid(etree.parse(path))


def test_mzml_index_and_checksum(tmp_path, scans, pyteomics_mzml):
    write_mzml(path := tmp_path / "run.mzML", scans, len(scans), RUN)
    data = path.read_bytes()
    offsets = re.findall(rb'<offset idRef="(.*?)">(\d+)', data)
    assert len(offsets) == len(scans)
    for index, (name, offset) in enumerate(offsets):
        assert data[int(offset) :].startswith(b'<spectrum index="%d" id="%s"' % (index, name))
    assert data[int(re.search(rb"<indexListOffset>(\d+)", data)[1]) :].startswith(b"<indexList ")
    head, tag, tail = data.partition(b"<fileChecksum>")
    assert tail.startswith(hashlib.sha1(head + tag).hexdigest().encode())
    entry = pyteomics_mzml(path)[3]
    np.testing.assert_array_equal(entry["m/z array"], scans[3].mz)
    assert entry["scanList"]["scan"][0]["inverse reduced ion mobility"] == 0.9


def test_a_wrong_count_leaves_no_file(tmp_path, scans):
    with pytest.raises(ValueError, match="announced"):
        write_mzml(tmp_path / "run.mzML", scans, 3, RUN)
    assert not list(tmp_path.iterdir())


def test_compact_mzml_is_valid_and_keeps_its_precursors(tmp_path, scans):
    write_compact(path := tmp_path / "run.mzML", scans)
    schema = resources.files("psims") / "validation/xsd/mzML1.1.2_idx.xsd"
    etree.XMLSchema(file=str(schema)).assertValid(etree.parse(path))
    for scan, written in zip(read_scans(path), scans, strict=True):
        for name in ("number", "time", "precursor_mz", "precursor_charge", "precursor_mobility", "window"):
            assert getattr(scan, name) == pytest.approx(getattr(written, name), abs=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("change", "lost"),
    [
        (lambda text: text, 0),
        (lambda text: re.sub(r'(?s)(<spectrum index="[23]".*?</spectrum>)', r"<!-- \1 -->", text), 2),
        (lambda text: re.sub(r'(?s)(<spectrum index="0".*?)(<spectrum index="7")', r"<!-- \1 -->\2", text), 7),
        (lambda text: re.sub(r"<binary>(\w)", lambda found: f"<binary>&#{ord(found[1])};", text), 0),
        (lambda text: re.sub(r"<binary>(.*)</binary>", r"<binary><![CDATA[\1]]></binary>", text), 0),
        (lambda text: re.sub(r"<binary>(.{8})", "<binary>\n \\1\r\n", text.replace("<binary></binary>", "")), 0),
    ],
    ids=["plain", "comments", "a long comment", "references", "CDATA", "line breaks"],
)
def test_the_short_cut_through_mzml_reads_what_the_full_parser_would(tmp_path, scans, change, lost):
    write_mzml(path := tmp_path / "run.mzML", scans, len(scans), "run")
    path.write_text(change(path.read_text()))
    read, written = list(read_scans(path)), {scan.number: scan for scan in scans}
    assert len(read) == len(scans) - lost
    for scan in read:
        np.testing.assert_array_equal(scan.mz, written[scan.number].mz)
