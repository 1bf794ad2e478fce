"""BiblioSpec, the library of Skyline: .blib (schema 10) and the .ssl list that BlibBuild takes."""

import time
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.libraries import peptidoforms
from unbraid.formats.libraries.entries import BATCH_SPECTRA, SOURCES, Batch, is_completed, peak_lists, protein_links
from unbraid.formats.libraries.fragments import bare_peaks
from unbraid.formats.libraries.sqlite_files import column_names, insert, reading_database, writing_database
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import joined, numbers
from unbraid.tables.tsv import write_tsv

KEY = "id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL"
MOBILITY = (
    "ionMobility REAL, collisionalCrossSectionSqA REAL, ionMobilityHighEnergyOffset REAL, ionMobilityType TINYINT"
)
SCHEMA = f"""
CREATE TABLE LibInfo (libLSID TEXT, createTime TEXT, numSpecs INTEGER, majorVersion INTEGER, minorVersion INTEGER);
CREATE TABLE RefSpectra ({KEY}, peptideSeq VARCHAR(150), precursorMZ REAL, precursorCharge INTEGER,
    peptideModSeq VARCHAR(200), prevAA CHAR(1), nextAA CHAR(1), copies INTEGER, numPeaks INTEGER, {MOBILITY},
    retentionTime REAL, startTime REAL, endTime REAL, totalIonCurrent REAL, moleculeName VARCHAR(128),
    chemicalFormula VARCHAR(128), precursorAdduct VARCHAR(128), inchiKey VARCHAR(128), otherKeys VARCHAR(128),
    fileID INTEGER, SpecIDinFile VARCHAR(256), score REAL, scoreType TINYINT);
CREATE TABLE Modifications ({KEY}, RefSpectraID INTEGER, position INTEGER, mass REAL);
CREATE TABLE RefSpectraPeaks (RefSpectraID INTEGER, peakMZ BLOB, peakIntensity BLOB);
CREATE TABLE Proteins ({KEY}, accession VARCHAR(200));
CREATE TABLE RefSpectraProteins (RefSpectraId INTEGER NOT NULL, ProteinId INTEGER NOT NULL);
CREATE TABLE RefSpectraPeakAnnotations ({KEY}, RefSpectraID INTEGER NOT NULL, peakIndex INTEGER NOT NULL,
    name VARCHAR(256), formula VARCHAR(256), inchiKey VARCHAR(256), otherKeys VARCHAR(256), charge INTEGER,
    adduct VARCHAR(256), comment VARCHAR(256), mzTheoretical REAL NOT NULL, mzObserved REAL NOT NULL);
CREATE TABLE SpectrumSourceFiles ({KEY}, fileName VARCHAR(512), idFileName VARCHAR(512), cutoffScore REAL);
CREATE TABLE ScoreTypes (id INTEGER PRIMARY KEY, scoreType VARCHAR(128), probabilityType VARCHAR(128));
CREATE TABLE IonMobilityTypes (id INTEGER PRIMARY KEY, ionMobilityType VARCHAR(128));
CREATE TABLE RetentionTimes (RefSpectraID INTEGER, RedundantRefSpectraID INTEGER, SpectrumSourceID INTEGER, {MOBILITY},
    retentionTime REAL, startTime REAL, endTime REAL, score REAL, bestSpectrum INTEGER);
CREATE INDEX idxPeptide ON RefSpectra (peptideSeq, precursorCharge);
CREATE INDEX idxPeptideMod ON RefSpectra (peptideModSeq, precursorCharge);
CREATE INDEX idxRefIdPeaks ON RefSpectraPeaks (RefSpectraID);
"""
MOBILITY_TYPES = ["none", "driftTime(msec)", "inverseK0(Vsec/cm^2)", "compensation(V)"]
INVERSE_K0 = 2
Q_VALUE = 19
Q_VALUE_NAME = "GENERIC Q-VALUE"
Q_VALUE_TYPES = (1, Q_VALUE)


def _bracketed(entries: pa.Table) -> tuple[pa.Array, peptidoforms.Modifications]:
    mods = peptidoforms.merged_by_residue(entries["sequence"], peptidoforms.modifications_of(entries))
    return peptidoforms.spelled(entries["sequence"], mods), mods


def _unpacked(blob: bytes, count: int, kind: str) -> Array:
    return np.frombuffer(blob if len(blob) == count * np.dtype(kind).itemsize else zlib.decompress(blob), kind, count)


def write_blib(path: Path, entries: pa.Table, fdr: float) -> None:
    ids = list(range(1, len(entries) + 1))
    mobility = numbers(entries["mobility"])
    modified, mods = _bracketed(entries)
    mz, intensity = peak_lists(entries, "<")
    owner, accession = protein_links(entries)
    proteins = accession.dictionary_encode()
    source = 1 + is_completed(entries)
    shared = {
        "ionMobility": mobility.tolist(), "collisionalCrossSectionSqA": 0.0, "ionMobilityHighEnergyOffset": 0.0,
        "ionMobilityType": (INVERSE_K0 * (mobility > 0)).tolist(), "retentionTime": entries["retention"].to_pylist(),
        "score": entries["q"].to_pylist(),
    }  # fmt: skip
    with writing_database(path, SCHEMA) as database:
        name = "urn:lsid:unbraid:spectral_library:bibliospec:nr:library"
        insert(
            database,
            "LibInfo",
            libLSID=name,
            createTime=time.ctime(),
            numSpecs=len(ids),
            majorVersion=1,
            minorVersion=10,
        )
        files = list(SOURCES[: source.max(initial=1)])
        insert(database, "SpectrumSourceFiles", fileName=files, idFileName="psms.parquet", cutoffScore=1 - fdr)
        meaning = "PROBABILITY_THAT_IDENTIFICATION_IS_INCORRECT"
        insert(database, "ScoreTypes", id=Q_VALUE, scoreType=Q_VALUE_NAME, probabilityType=meaning)
        insert(database, "IonMobilityTypes", id=list(range(len(MOBILITY_TYPES))), ionMobilityType=MOBILITY_TYPES)
        insert(
            database, "RefSpectra", id=ids, peptideSeq=entries["sequence"].to_pylist(),
            precursorMZ=entries["mz"].to_pylist(), precursorCharge=entries["charge"].to_pylist(),
            peptideModSeq=modified.to_pylist(), prevAA="-", nextAA="-", copies=entries["runs"].to_pylist(),
            numPeaks=[len(part) for part in mz], totalIonCurrent=[float(part.sum()) for part in intensity],
            moleculeName="", chemicalFormula="", precursorAdduct="", inchiKey="", otherKeys="", fileID=source.tolist(),
            SpecIDinFile=ids, scoreType=Q_VALUE, **shared,
        )  # fmt: skip
        insert(
            database,
            "RetentionTimes",
            RefSpectraID=ids,
            RedundantRefSpectraID=0,
            SpectrumSourceID=1,
            bestSpectrum=1,
            **shared,
        )
        # The format allows plain arrays, and so few peaks do not compress.
        packed_mz, packed_intensity = ([part.tobytes() for part in parts] for parts in (mz, intensity))
        insert(database, "RefSpectraPeaks", RefSpectraID=ids, peakMZ=packed_mz, peakIntensity=packed_intensity)
        modified_ids = (mods.peptide + 1).tolist()
        insert(
            database, "Modifications", RefSpectraID=modified_ids, position=mods.site.tolist(), mass=mods.mass.tolist()
        )
        insert(database, "Proteins", accession=proteins.dictionary.to_pylist())
        protein_ids = (numbers(proteins.indices) + 1).tolist()
        insert(database, "RefSpectraProteins", RefSpectraId=(owner + 1).tolist(), ProteinId=protein_ids)


def write_ssl(path: Path, entries: pa.Table, matches: pa.Table) -> None:
    """`matches` gives the run, spectrum, time and mobility of a spectrum for each entry."""
    columns = {
        "file": joined("../pseudo/", matches["run"], ".mzML"),
        "scan": matches["spectrum"],
        "charge": entries["charge"],
        "sequence": _bracketed(entries)[0],
        "score-type": pa.repeat(Q_VALUE_NAME, len(entries)),
        "score": entries["q"],
        "retention-time": np.round(numbers(matches["time"]) / 60, 5),
    }
    if (mobile := numbers(matches["mobility"]) > 0).any():
        columns |= {"ion-mobility": matches["mobility"], "ion-mobility-units": pc.if_else(mobile, "1/K0", "none")}
    write_tsv(path, pa.table(columns).filter(numbers(matches["spectrum"]) > 0))


def read_blib(path: Path) -> Iterator[Batch]:
    with reading_database(path) as database:
        known = column_names(database, "RefSpectra")
        mobility = (
            f"ionMobility * (ionMobilityType = {INVERSE_K0})" if {"ionMobility", "ionMobilityType"} <= known else "0"
        )
        q = f"score * (scoreType IN {Q_VALUE_TYPES})" if "scoreType" in known else "0"
        # The masses in peptideModSeq are often rounded to one decimal.
        mods = defaultdict(list)
        proteins = defaultdict(list)
        for spectrum, site, mass in database.execute("SELECT RefSpectraID, position, mass FROM Modifications"):
            mods[spectrum].append((site, mass))
        if column_names(database, "RefSpectraProteins"):
            links = "SELECT RefSpectraId, accession FROM RefSpectraProteins JOIN Proteins ON id = ProteinId"
            for spectrum, accession in database.execute(links):
                proteins[spectrum].append(str(accession))
        spectra = database.execute(
            f"SELECT id, peptideSeq, precursorCharge, precursorMZ, retentionTime, {mobility}, {q}, numPeaks, peakMZ, "
            "peakIntensity FROM RefSpectra JOIN RefSpectraPeaks ON id = RefSpectraID"
        )
        while rows := spectra.fetchmany(BATCH_SPECTRA):
            names = ("charge", "mz", "retention", "mobility", "q")
            precursors = dict(zip(names, np.array([row[2:7] for row in rows], np.float64).T, strict=True)) | {
                "modified_sequence": [_modified(row[1] or "", mods.get(row[0], [])) for row in rows],
                "protein_group": [";".join(proteins.get(row[0], ())) for row in rows],
            }
            arrays = ([_unpacked(row[at], row[7], kind) for row in rows] for at, kind in ((8, "<f8"), (9, "<f4")))
            yield Batch(precursors, bare_peaks(*arrays))


def _modified(sequence: str, mods: list[tuple[int, float]]) -> str:
    letters = list(sequence)
    for site, mass in mods if letters else ():
        letters[min(max(site, 1), len(letters)) - 1] += f"[{mass:+.6f}]"
    return "".join(letters)
