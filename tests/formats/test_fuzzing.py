"""Our text parsers on damaged input give a sound result or an InputError. UNBRAID_FUZZ_ROUNDS makes it longer."""

import os

import numpy as np
import pytest
from formats.libraries.made_libraries import ACETYL, CAM, Entry, table_text

from unbraid.chemistry.enzymes import parse_enzyme
from unbraid.chemistry.modifications import parse_offsets, parse_rules
from unbraid.config import resolve_settings
from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import read_rows
from unbraid.formats.design.window_table import read_windows
from unbraid.formats.fasta import read_fasta
from unbraid.formats.libraries.readers import read_library
from unbraid.formats.runs.readers import read_scans
from unbraid.pipeline.config import study_settings
from unbraid.runtime.files import read_text

ROUNDS = int(os.environ.get("UNBRAID_FUZZ_ROUNDS", 300))
ENTRY = Entry("n[43]PEC[+57.0215]TIDEK(x)", "PECTIDEK", {0: ACETYL, 2: CAM, 7: 8.014199})
PEAKS = "".join(f"{mz:.4f}\t{intensity}\ty{number}/0.1\n" for number, mz, intensity in ENTRY.peaks)
MSP = f"Name: PECTIDEK/2\nComment: Parent={ENTRY.mz:.4f} Mods=3/0,P,Acetyl/2,C,CAM/7,K,x iRT=3\nNum peaks: 5\n{PEAKS}"
MZSPECLIB = f"""<mzSpecLib>\n<Spectrum=1>\nMS:1003208|m/z={ENTRY.mz:.4f}\n[1]MS:1000894|time=3\n<Analyte=1>
MS:1003270|ion=[Acetyl]-PEC[UNIMOD:4]TIDEK[+8.014]/2\n<Peaks>\n{PEAKS}"""
PROTOCOL = """source name\tcomment[data file]\tcomment[label]\tcomment[cleavage agent details]\t\
comment[modification parameters]\na\ta.d\tSILAC heavy\tNT=Lys-C;CS=(?<=K)\tNT=Oxidation;TA=M;MT=fixed;PP=Any N-term\n"""


def is_sound_sheet(path):
    return all(row.file and row.run.sample and row.run.acquisition in ("", "dia", "dda") for row in read_rows(path))


def is_sound_library(path):
    entries = read_library(path).to_pylist()
    return all(0 < min(e["fragment_number"]) <= max(e["fragment_number"]) < len(e["sequence"]) for e in entries)


PARSERS = {
    "fasta": (
        ">sp|P1|A_HUMAN Café GN=AAA PE=1\nMKTAYIAK\nQRUOISF\n>second\nPEPTIDEK\n",
        lambda path: all(set(one.sequence) <= set("ABCDEFGHIJKLMNOPQRSTUVWXYZ*") for one in read_fasta([path])),
    ),
    "samplesheet": ('sample,file,replicate,acquisition\nlíver,"a 1.mzML",1,dda\nheart,~/raw/b.d,,\n', is_sound_sheet),
    "sdrf": ("source name\tcomment[data file]\tfactor value[x]\nliver\ta.d\tNT=flu;AC=1\nb\tb.d\t\n", is_sound_sheet),
    "windows": ("start;end\n400;425,5\n424,5;450\n450;475\n", lambda path: (np.diff(read_windows(path)) > 0).all()),
    "settings": (
        '# a study\nfdr = 0.05\n[index]\nfixed_mods = ["+1@C"]  # and a long note on the reason for it\n',
        lambda path: 0 < resolve_settings(config=path).percolate.fdr <= 1,
    ),
    "modifications": (
        "Oxidation@M,+1.5@n-term:Q,UniMod:21@STY",
        lambda path: all(abs(rule.mass) < 1e4 for rule in parse_rules(read_text(path), "flag")),
    ),
    "offsets": ("Acetyl,-18.0106,+100.5", lambda path: all(abs(mass) < 1e4 for mass in parse_offsets(read_text(path)))),
    "enzymes": ("lys-c,[KR]|{P},(?<=E)(?!P)", lambda path: all(all(cut) for cut in parse_enzyme(read_text(path)))),
    "protocol": (PROTOCOL, lambda path: study_settings(path, None).index.enzyme),
    "library": (table_text([ENTRY]), is_sound_library),
    "msp": (MSP, is_sound_library),
    "mzspeclib": (MZSPECLIB, is_sound_library),
    "mgf": (
        "BEGIN IONS\nTITLE=a scan=3\nPEPMASS=500.1 20\nCHARGE=2+\nRTINSECONDS=9\n200.5 1\n300 2\nEND IONS\n" * 2,
        lambda path: all((np.diff(scan.mz) >= 0).all() and np.isfinite(scan.time) for scan in read_scans(path)),
    ),
}


def mutations(text):
    """A few bytes are changed, a stretch is lost or repeated, or the end is cut off."""
    random, data = np.random.default_rng(0), np.frombuffer(text.encode(), np.uint8)
    for _ in range(ROUNDS):
        changed, count = data.copy(), random.integers(1, 4)
        changed[random.integers(len(data), size=count)] = random.choice([*data, *range(0, 256, 5)], count)
        end, again = random.integers(len(data), size=2)
        yield [changed, changed[:end], np.append(data[:end], data[again:])][random.integers(3)].tobytes()


@pytest.mark.parametrize("kind", PARSERS)
def test_a_mutated_file_is_read_soundly_or_refused(tmp_path, kind):
    (clean, is_sound), path, refused = PARSERS[kind], tmp_path / "file", 0
    path.write_bytes(clean.encode())
    assert is_sound(path)
    for content in mutations(clean):
        path.write_bytes(content)
        try:
            assert is_sound(path), content
        except InputError:
            refused += 1
    assert 0 < refused < ROUNDS
