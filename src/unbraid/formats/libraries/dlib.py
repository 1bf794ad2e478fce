"""EncyclopeDIA's .dlib, version 0.1.14: times in seconds, and peaks big-endian under zlib."""

import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.formats.libraries import peptidoforms
from unbraid.formats.libraries.entries import BATCH_SPECTRA, SOURCES, Batch, is_completed, peak_lists, protein_links
from unbraid.formats.libraries.fragments import bare_peaks
from unbraid.formats.libraries.sqlite_files import insert, reading_database, writing_database
from unbraid.tables.columns import numbers

SCHEMA = """
CREATE TABLE metadata (Key string not null, Value string not null);
CREATE TABLE entries (PrecursorMz double not null, PrecursorCharge int not null, PeptideModSeq string not null,
    PeptideSeq string not null, Copies int not null, RTInSeconds double not null, Score double not null,
    MassEncodedLength int not null, MassArray blob not null, IntensityEncodedLength int not null,
    IntensityArray blob not null, CorrelationEncodedLength int, CorrelationArray blob, RTInSecondsStart double,
    RTInSecondsStop double, MedianChromatogramEncodedLength int, MedianChromatogramArray blob,
    SourceFile string not null);
CREATE TABLE peptidetoprotein (PeptideSeq string not null, isDecoy boolean, ProteinAccession string not null);
CREATE INDEX PeptideSeq_Entries_index ON entries (PeptideSeq);
CREATE INDEX PrecursorMz_Entries_index ON entries (PrecursorMz);
CREATE INDEX PeptideSeq_PeptideToProtein_index ON peptidetoprotein (PeptideSeq);
"""


def _as_zlib(data: bytes) -> bytes:
    """One stored block (RFC 1951). So few peaks do not compress, and setting up a compressor is slow."""
    return b"\x78\x01\x01" + struct.pack("<HH", len(data), len(data) ^ 0xFFFF) + data + zlib.adler32(data).to_bytes(4)


def write_dlib(path: Path, entries: pa.Table) -> None:
    sequence = entries["sequence"]
    mods = peptidoforms.merged_by_residue(sequence, peptidoforms.modifications_of(entries))
    mz, intensity = peak_lists(entries, ">")
    owner, accession = protein_links(entries)
    links = pa.table({"sequence": sequence.take(owner), "accession": accession})
    links = links.group_by(links.column_names, use_threads=False).aggregate([]).to_pydict()
    with writing_database(path, SCHEMA) as database:
        insert(database, "metadata", Key=["EncyclopediaVersion", "version"], Value=["Unknown", "0.1.14"])
        insert(
            database, "entries", PrecursorMz=entries["mz"].to_pylist(), PrecursorCharge=entries["charge"].to_pylist(),
            PeptideModSeq=peptidoforms.spelled(sequence, mods, bare="[{:+.6f}]").to_pylist(),
            PeptideSeq=sequence.to_pylist(), Copies=entries["runs"].to_pylist(),
            RTInSeconds=(60 * numbers(entries["retention"])).tolist(), Score=entries["q"].to_pylist(),
            MassEncodedLength=[part.nbytes for part in mz], MassArray=[_as_zlib(part.tobytes()) for part in mz],
            IntensityEncodedLength=[part.nbytes for part in intensity],
            IntensityArray=[_as_zlib(part.tobytes()) for part in intensity],
            SourceFile=np.array(SOURCES)[is_completed(entries).astype(int)].tolist(),
        )  # fmt: skip
        insert(
            database, "peptidetoprotein", PeptideSeq=links["sequence"], isDecoy=0, ProteinAccession=links["accession"]
        )


def read_dlib(path: Path) -> Iterator[Batch]:
    with reading_database(path) as database:
        proteins = defaultdict(set)
        decoys = set()
        for sequence, decoy, accession in database.execute(
            "SELECT PeptideSeq, isDecoy, ProteinAccession FROM peptidetoprotein"
        ):
            if decoy in (1, "true"):
                decoys.add(sequence)
            else:
                proteins[sequence].add(str(accession))
        decoys -= proteins.keys()
        query = "PeptideSeq, PeptideModSeq, PrecursorCharge, PrecursorMz, RTInSeconds / 60.0, MassArray, IntensityArray"
        spectra = database.execute(f"SELECT {query} FROM entries")
        while fetched := spectra.fetchmany(BATCH_SPECTRA):
            rows = [row for row in fetched if row[0] not in decoys]
            values = np.array([row[2:5] for row in rows], np.float64).reshape(-1, 3)
            precursors = dict(zip(("charge", "mz", "retention"), values.T, strict=True)) | {
                "modified_sequence": [str(row[1]) for row in rows],
                "protein_group": [";".join(sorted(proteins.get(row[0], ()))) for row in rows],
            }
            mz = [np.frombuffer(zlib.decompress(row[5]), ">f8") for row in rows]
            intensity = [
                np.frombuffer(zlib.decompress(row[6]), ">f4", len(part)) for row, part in zip(rows, mz, strict=True)
            ]
            yield Batch(precursors, bare_peaks(mz, intensity))
