"""mzIdentML 1.2: the best spectrum of each precursor that the search identified in a run."""

from html import escape
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid import __version__
from unbraid.chemistry.modifications import name_of
from unbraid.formats.libraries.entries import protein_links
from unbraid.formats.libraries.peptidoforms import modifications_of
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.tables.columns import joined, joined_by_owner, numbers, text_bytes, whole

ESCAPES = (("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ('"', "&quot;"))
VOCABULARIES = (
    ("PSI-MS", "https://raw.githubusercontent.com/HUPO-PSI/psi-ms-CV/master/psi-ms.obo"),
    ("UNIMOD", "http://www.unimod.org/obo/unimod.obo"),
    ("UO", "http://purl.obolibrary.org/obo/uo.obo"),
)


def _term(number: int, name: str, rest: str = "") -> str:
    return f'<cvParam cvRef="PSI-MS" accession="MS:{number}" name="{name}"{rest}/>'


def _valued(number: int, name: str, values: pa.ChunkedArray | Array, unit: str = "") -> pa.Array:
    return joined(_term(number, name)[:-2] + ' value="', values, f'"{unit}/>')


def _escaped(text: pa.Array) -> pa.Array:
    for character, entity in ESCAPES:
        text = pc.replace_substring(text, character, entity)
    return pc.replace_substring_regex(text, r"[\p{Cc}\x{FFFE}\x{FFFF}]", " ")


def _text(lines: pa.Array) -> str:
    return str(text_bytes(lines).data, "utf-8")


class MzIdentML:
    """Spells the library's peptides and proteins once, for all the runs of a study."""

    def __init__(self, entries: pa.Table, fdr: float) -> None:
        self._fdr = fdr
        count = len(entries)
        mods = modifications_of(entries)
        records, kind = np.unique(mods.unimod, return_inverse=True)
        terms = [
            f'<cvParam cvRef="UNIMOD" accession="UNIMOD:{record}" name="{escape(name_of(record))}"/>'
            if record
            else _term(1001460, "unknown modification")
            for record in records.tolist()
        ]
        modifications = joined(
            '<Modification location="', mods.site, '" monoisotopicMassDelta="', mods.mass.round(6), '">',
            pa.array(terms, pa.string()).take(kind), "</Modification>",
        )  # fmt: skip
        self._peptides = joined(
            '<Peptide id="pep', np.arange(count), '"><PeptideSequence>', entries["sequence"], "</PeptideSequence>",
            joined_by_owner(mods.peptide, modifications, count), "</Peptide>\n",
        )  # fmt: skip
        # The schema wants a protein for every peptide.
        ids = whole(entries["protein_ids"])
        owner, accession = protein_links(pa.table({"ids": pc.if_else(pc.equal(ids, ""), "unknown", ids)}), "ids")
        proteins = accession.dictionary_encode()
        link = np.arange(len(owner))
        self._protein = numbers(proteins.indices)
        self._first_link = starts_of(np.bincount(owner, minlength=count))
        self._proteins = joined(
            '<DBSequence id="prot', np.arange(len(proteins.dictionary)), '" accession="', _escaped(proteins.dictionary),
            '" searchDatabase_ref="fasta"/>\n',
        )  # fmt: skip
        self._evidence = joined(
            '<PeptideEvidence id="ev', link, '" peptide_ref="pep', owner, '" dBSequence_ref="prot', self._protein,
            '" isDecoy="false"/>\n',
        )  # fmt: skip
        self._references = joined_by_owner(
            owner, joined('<PeptideEvidenceRef peptideEvidence_ref="ev', link, '"/>'), count
        )

    def _results(self, rows: pa.Table) -> pa.Array:
        entry, mobility, measured = (numbers(rows[name]) for name in ("entry", "IM", "measured_mz"))
        measured = np.where(measured > 0, measured, numbers(rows["Precursor.Mz"]))
        minutes = ' unitCvRef="UO" unitAccession="UO:0000031" unitName="minute"'
        return joined(
            '<SpectrumIdentificationResult id="sir', entry, '" spectrumID="scan=', rows["MS2.Scan"],
            '" spectraData_ref="spectra"><SpectrumIdentificationItem id="sii', entry, '" peptide_ref="pep', entry,
            '" chargeState="', rows["Precursor.Charge"], '" experimentalMassToCharge="', measured.round(6),
            '" calculatedMassToCharge="', numbers(rows["Precursor.Mz"]).round(6), '" rank="1" passThreshold="true">',
            self._references.take(entry), _valued(1001153, "search engine specific score", rows["CScore"]),
            _valued(1002354, "PSM-level q-value", rows["Q.Value"]), "</SpectrumIdentificationItem>",
            _valued(1000016, "scan start time", numbers(rows["RT"]).round(5), minutes),
            pc.if_else(mobility > 0, _valued(1002815, "inverse reduced ion mobility", mobility), ""),
            "</SpectrumIdentificationResult>\n",
        )  # fmt: skip

    def write(self, path: Path, run: str, rows: pa.Table) -> None:
        """`rows` are precursor rows, with their library `entry` and their spectrum's `measured_mz`."""
        rows = rows.sort_by("MS2.Scan")
        entry = numbers(rows["entry"])
        name = _escaped(pa.array([run]))[0].as_py()
        links = gather_ranges(self._first_link[entry], np.diff(self._first_link)[entry])
        vocabularies = "".join(f'<cv id="{key}" fullName="{key}" uri="{uri}"/>' for key, uri in VOCABULARIES)
        sequences = (
            self._proteins.take(np.unique(self._protein[links])),
            self._peptides.take(entry),
            self._evidence.take(links),
        )
        collection = f"<SequenceCollection>\n{''.join(map(_text, sequences))}</SequenceCollection>" if len(rows) else ""
        threshold = _term(1002350, "PSM-level global FDR", f' value="{self._fdr}"')
        path.write_text(
            f"""<?xml version="1.0" encoding="UTF-8"?>
<MzIdentML xmlns="http://psidev.info/psi/pi/mzIdentML/1.2" id="unbraid" version="1.2.0"
 xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
 xsi:schemaLocation="http://psidev.info/psi/pi/mzIdentML/1.2 http://www.psidev.info/files/mzIdentML1.2.0.xsd">
<cvList>{vocabularies}</cvList>
<AnalysisSoftwareList><AnalysisSoftware id="software" name="unbraid" version="{__version__}">
<SoftwareName>{_term(1000799, "custom unreleased software tool", ' value="unbraid"')}</SoftwareName>
</AnalysisSoftware></AnalysisSoftwareList>
{collection}
<AnalysisCollection>
<SpectrumIdentification id="search" spectrumIdentificationProtocol_ref="protocol" spectrumIdentificationList_ref="list">
<InputSpectra spectraData_ref="spectra"/><SearchDatabaseRef searchDatabase_ref="fasta"/>
</SpectrumIdentification></AnalysisCollection>
<AnalysisProtocolCollection><SpectrumIdentificationProtocol id="protocol" analysisSoftware_ref="software">
<SearchType>{_term(1001083, "ms-ms search")}</SearchType><Threshold>{threshold}</Threshold>
</SpectrumIdentificationProtocol></AnalysisProtocolCollection>
<DataCollection><Inputs>
<SearchDatabase id="fasta" location="../run.json"><FileFormat>{_term(1001348, "FASTA format")}</FileFormat>
<DatabaseName><userParam name="the FASTA files that run.json lists"/></DatabaseName></SearchDatabase>
<SpectraData id="spectra" name="{name}" location="../pseudo/{quote(run, errors="replace")}.mzML">
<FileFormat>{_term(1000584, "mzML format")}</FileFormat>
<SpectrumIDFormat>{_term(1000776, "scan number only nativeID format")}</SpectrumIDFormat></SpectraData>
</Inputs><AnalysisData><SpectrumIdentificationList id="list">
{_text(self._results(rows))}</SpectrumIdentificationList></AnalysisData></DataCollection>
</MzIdentML>
""",
            "utf-8",
        )
