"""Choosing the reader for a run. Files are told apart by their content, so that a suffix cannot mislead."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unbraid.errors import InputError
from unbraid.formats.runs import hdf5, thermo
from unbraid.formats.runs.alphatims import read_alphatims
from unbraid.formats.runs.archive import is_archive, unpacked
from unbraid.formats.runs.mgf import BEGIN, read_mgf
from unbraid.formats.runs.mzml import read_mzml
from unbraid.formats.runs.mzxml import read_mzxml
from unbraid.formats.runs.source import Source
from unbraid.formats.runs.tdf import FRAMES, TABLES, read_tdf
from unbraid.formats.runs.vendors import refuse_other_vendors
from unbraid.formats.runs.xml_stream import root_name
from unbraid.runtime.files import open_binary
from unbraid.tables.scan import Scan

SPECTRUM_READERS = {
    "mzML": read_mzml,
    "mzXML": read_mzxml,
    "MGF": read_mgf,
    "mzMLb": hdf5.read_mzmlb,
    "Thermo RAW": thermo.read_thermo,
}
XML_ROOTS = {"mzML": "mzML", "indexedmzML": "mzML", "mzXML": "mzXML", "msRun": "mzXML"}
GIVE_A_RUN = "Give an mzML, mzMLb, mzXML, MGF or Thermo .raw file, or a Bruker .d folder"


def read_scans(path: Path) -> Iterator[Scan]:
    """The MS1 and MS2 scans of an mzML, mzXML or MGF file, in the file's order. Their numbers are unique."""
    source = identify(path)
    if source.format not in SPECTRUM_READERS:
        raise InputError(path, "an mzML, mzXML or MGF file is needed", "Put a timsTOF run through `unbraid convert`")
    return SPECTRUM_READERS[source.format](source)


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    """A run that is ready for `read_source`. An archive lies unpacked in a scratch folder until the block ends."""
    source = identify(path)
    if source.format == "TDF" and not path.is_dir():
        with unpacked(source) as source.unpacked:
            yield source
    else:
        yield source


def read_source(source: Source, reader: str) -> Iterator[Scan]:
    """The scans of any run. `reader` chooses between the readers of .d folders."""
    if source.format in SPECTRUM_READERS:
        return SPECTRUM_READERS[source.format](source)
    native = source.format == "TDF" and reader == "native"
    return read_tdf(source) if native else read_alphatims(source)


def identify(path: Path) -> Source:
    if path.is_dir():
        refuse_other_vendors(path, b"")
        return Source(path, "TDF")
    source = Source(path)
    with open_binary(path) as file:
        head = file.read(2**16)
    if not head:
        raise InputError(path, "the file is empty", "Copy or convert it again")
    if path.name in (TABLES, FRAMES):
        raise InputError(path, "this is one part of a timsTOF run", "Give the .d folder that holds it")
    if head.startswith(thermo.MARK):
        source.format = "Thermo RAW"
    elif is_archive(head):
        source.format = "TDF"
    elif head.startswith(hdf5.MARK):
        source.format = hdf5.hdf5_format(source)
    elif root := root_name(source):
        if root not in XML_ROOTS:
            raise InputError(path, f"this is XML of the kind '{root}', and not a run", GIVE_A_RUN)
        source.format = XML_ROOTS[root]
    elif BEGIN in head:
        source.format = "MGF"
    elif head.lstrip().startswith(b"<"):
        raise source.damaged("it begins as XML, and has no root element")
    else:
        refuse_other_vendors(path, head)
        raise InputError(path, "this is not a run in a known format", GIVE_A_RUN)
    return source
