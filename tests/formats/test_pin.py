import gzip

import numpy as np
import pytest

from unbraid.errors import InputError
from unbraid.formats.exports.pin import read_pin, write_pin

PIN = (
    "SpecId\tLabel\tScanNr\tExpMass\tscore\tdelta\tPeptide\tProteins\n"
    "a\t1\t7\t800.5\t2.5\t-1e-3\tK.PEPS[79.97]K.A\tP1\tP2\n"
    "b\t-1\t8\t900.5\t1\t0\t-.n[UNIMOD:1]ACDKc[-0.98].-\trev_P3\n"
)


def read(tmp_path, data):
    (tmp_path / "a.pin").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_pin(tmp_path / "a.pin")


def check(pin):
    assert (pin.decoy.tolist(), pin.scan.tolist()) == ([False, True], [7, 8])
    assert pin.measured_mass.tolist() == [800.5, 900.5] and np.isnan(pin.calculated_mass).all()
    assert list(pin.features) == ["score", "delta"]
    assert pin.features["delta"] == pytest.approx([-0.001, 0])
    assert pin.modified_sequence.to_pylist() == ["PEPS[+79.97]K", "(UniMod:1)ACDK.[-0.98]"]
    assert pin.proteins.to_pylist() == [["P1", "P2"], ["rev_P3"]]


SAVED = {
    "plain": PIN,
    "gzip": gzip.compress(PIN.encode()),
    "bom": PIN.encode("utf-8-sig"),
    "utf-16": PIN.replace("\n", "\r\n").encode("utf-16"),
    "header case": PIN.replace("ScanNr", "scannr").replace("Label", " LABEL "),
    "default direction": PIN.replace("\na", "\nDefaultDirection\t-\t-\t-\t1\t0\na"),
    "padded rows": PIN.replace("\n", "\t\t\n\t\t\n"),
    "title": "Search of Monday\n\n" + PIN,
    "quoted": "\n".join("\t".join(f'"{cell}"' for cell in line.split("\t")) for line in PIN.splitlines()),
    "joined proteins": PIN.replace("P1\tP2", "P1;P2"),
    "proforma": PIN.replace("-.n[UNIMOD:1]ACDKc[-0.98].-", "[UNIMOD:1]-ACDK-[-0.98]"),
}


@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved(tmp_path, form):
    check(read(tmp_path, SAVED[form]))


def test_what_is_written_reads_back(tmp_path):
    write_pin(tmp_path / "b.pin", "my run", read(tmp_path, PIN))
    check(read_pin(tmp_path / "b.pin"))
    last = (tmp_path / "b.pin").read_text().splitlines()[-1]
    assert last == "my_run_1\t-1\t8\t900.5\t1\t0\t-.n[UNIMOD:1]ACDKc[-0.98].-\trev_P3"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (PIN.replace("\t", ","), "lacks the tab-separated columns"),
        (PIN.replace("Label", "Kind"), "columns Label"),
        (PIN[:-45], "line 3 has 4 of the 8 columns"),
        (PIN.replace("2.5", "2,5"), "line 2 has '2,5' under score"),
        (PIN.replace("b\t-1", "b\t0"), "line 3 has '0' under Label"),
        (PIN.replace("\t7\t", "\t7.5\t"), "whole number"),
        (PIN.replace("K.PEPS[79.97]K.A", "0.5"), "under Peptide"),
        (PIN.replace("delta", "score"), "two columns"),
        (PIN.replace("Peptide\tProteins", "Proteins\tPeptide"), "follows Proteins"),
        ("SpecId\tLabel\tScanNr\tPeptide\tProteins\n", "no feature"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
