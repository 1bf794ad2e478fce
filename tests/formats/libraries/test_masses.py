import numpy as np
import pytest
from formats.libraries.made_libraries import ACETYL, CAM, OXIDATION, PHOSPHO, Entry, table_text, write_table

from unbraid.errors import InputError
from unbraid.formats.libraries import text_chunks, transitions
from unbraid.formats.libraries.readers import read_foreign_library, read_library

SEQUENCE = "ASCDEMGHK"
PLAIN = Entry("LLDEFGHR", "LLDEFGHR", {})
BOTH = "ASC(UniMod:4)DEM(UniMod:35)GHK"


def names(folder, *entries, annotated=True):
    found = read_library(write_table(folder, [*entries, PLAIN], annotated))["modified_sequence"].to_pylist()
    return [name for name in found if name != PLAIN.written]


@pytest.mark.parametrize(
    ("written", "shifts", "expected"),
    [
        ("ASC[160.030649]DEM[147.0354]GHK", {}, BOTH),
        ("ASC[160.03]DEM[147.04]GHK", {}, BOTH),
        ("ASC[160]DEM[147]GHK", {}, BOTH),
        ("ASC[+160.03]DEM[15.9949]GHK", {}, BOTH),
        ("ASC[+57]DEM[16]GHK", {}, BOTH),
        ("ASC[CAM]DEM(ox)GHK", {}, BOTH),
        ("ASC(mod)DEM(mod)GHK", {}, BOTH),
        ("ASCDEM(UniMod:35)GHK", {}, BOTH),
        ("K.ASC[U:Carbamidomethyl]DEM[Oxidation|INFO:x]GHK.A", {}, BOTH),
        ("n[43]ASC[160]DEM[147]GHK", {0: ACETYL}, f"(UniMod:1){BOTH}"),
        (f"{BOTH}[+42]", {8: 42.04695}, f"{BOTH}(UniMod:37)"),
        (f"{BOTH}[114.04]", {8: 114.042927}, f"{BOTH}(UniMod:121)"),
        (f"{BOTH}[162]", {8: 34.063117}, f"{BOTH}(UniMod:510)"),
        (f"{BOTH}[Lys8]", {8: 8.014199}, f"{BOTH}(UniMod:259)"),
        (f"{BOTH}[TMT]", {8: 229.162932}, f"{BOTH}(UniMod:737)"),
        (f"{BOTH}[Crotonyl (K)]", {8: 68.026215}, f"{BOTH}(UniMod:1363)"),
        (f"{BOTH}(SILAC-K-L)", {}, BOTH),
        (BOTH, {8: 8.014199}, f"{BOTH}(UniMod:259)"),
        ("ASC(a)DEM(b)GHK", {2: 12.3456, 5: 99.8765}, "ASC[+12.3456]DEM[+99.8765]GHK"),
        ("ASC[115.3548]DEM[+99.9]GHK", {2: 12.3456, 5: 99.8765}, "ASC[+12.3456]DEM[+99.8765]GHK"),
    ],
)
def test_a_label_means_what_the_mz_values_say(tmp_path, written, shifts, expected):
    assert names(tmp_path, Entry(written, SEQUENCE, {2: CAM, 5: OXIDATION} | shifts)) == [expected]


def test_unknown_labels_that_no_fragment_divides_are_learned_from_other_entries_or_left_out(tmp_path):
    both = Entry("ASC(a)DEM(b)GHK", SEQUENCE, {2: CAM, 5: OXIDATION})
    teacher = Entry("VVC(a)DEFGHK", "VVCDEFGHK", {2: CAM})
    assert names(tmp_path, both, annotated=False) == []
    assert names(tmp_path, both, teacher, annotated=False) == [BOTH, "VVC(UniMod:4)DEFGHK"]


@pytest.mark.parametrize(
    "wrong",
    [
        Entry("ASCDEM(UniMod:35)GHK", SEQUENCE, {}),
        Entry("ASC[+57.5]DEMGHK", SEQUENCE, {2: CAM}),
        Entry("ASCDEMGHK", SEQUENCE, {4: 30.0}),
        Entry("ASCDEMGHK", SEQUENCE, {}, off=5.0),
        Entry("AS(UniMod:21)TDEMGHLVVK", "ASTDEMGHLVVK", {2: PHOSPHO}),
    ],
    ids=["absent", "wrong mass", "unwritten", "precursor", "wrong site"],
)
def test_an_entry_that_cannot_agree_is_counted_and_reported(tmp_path, caplog, wrong):
    entries, counts = read_foreign_library(write_table(tmp_path, [wrong, PLAIN]))
    assert len(entries) == counts["mass_disagrees"] == 1
    assert "1 of 2 precursors are left out" in caplog.text and wrong.written in caplog.text
    with pytest.raises(InputError, match="do not fit"):
        read_library(write_table(tmp_path, [wrong]))


@pytest.mark.parametrize("off", [1.00335 / 2, 0.31])
def test_an_isotope_or_average_precursor_is_corrected(tmp_path, off):
    entries, counts = read_foreign_library(write_table(tmp_path, [PLAIN._replace(off=off)]))
    assert entries["mz"].to_pylist() == pytest.approx([PLAIN.mz]) and counts["mz_corrected"] == 1


def test_an_unnamed_loss_is_recognised_and_a_stray_fragment_dropped(tmp_path):
    (y3, y4), text = (peak[1] for peak in PLAIN.peaks[:2]), table_text([PLAIN])
    text = text.replace(f"{y3:.5f}", f"{y3 - 18.010565:.5f}").replace(f"{y4:.5f}", f"{y4 + 3:.5f}")
    (tmp_path / "library.tsv").write_text(text)
    (entry,) = read_library(tmp_path / "library.tsv").to_pylist()
    assert (entry["fragment_number"], entry["fragment_loss"]) == ([7, 6, 5, 3], ["", "", "", "H2O"])


def test_heavy_and_light_entries_of_one_name_stay_apart(tmp_path):
    light, heavy = Entry("LLDEFGHK", "LLDEFGHK", {}), Entry("LLDEFGHK", "LLDEFGHK", {7: 8.014199})
    assert names(tmp_path, light, heavy) == ["LLDEFGHK", "LLDEFGHK(UniMod:259)"]


def test_neither_the_order_of_rows_nor_the_size_of_the_pieces_matters(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    sequences = ["".join(random.choice(list("ADEFGHLNQSV"), 8)) + "K" for _ in range(30)]
    entries = [Entry(f"{text[:3]}(x){text[3:]}", text, {2: 12.3456}) for text in sequences]
    whole = read_library(write_table(tmp_path, entries))
    header, *rows = table_text(entries).splitlines()
    (tmp_path / "shuffled").write_bytes("\r\n".join([header, *random.permutation(rows)]).encode("utf-16"))
    monkeypatch.setattr(text_chunks, "CHUNK_BYTES", 1001)
    monkeypatch.setattr(transitions, "BATCH_PRECURSORS", 7)
    pieces = read_library(tmp_path / "shuffled")
    assert len(whole) == 30 and pieces.drop_columns("mod_mass").equals(whole.drop_columns("mod_mass"))
