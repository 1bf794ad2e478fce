"""mzIdentML 1.2: the best spectrum of each precursor that the search identified in a run."""

from pathlib import Path
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid import __version__
from unbraid.formats.exports.mzid_proteins import ENTRY_COLUMNS, Links, evidence_lines, links_of, protein_groups
from unbraid.formats.exports.mzid_protocol import Search, search_protocol
from unbraid.formats.exports.mzid_terms import COUNT, MINUTES, MOBILITY, modification_term, term, valued
from unbraid.formats.libraries.peptidoforms import modifications_of
from unbraid.tables.columns import joined, joined_by_owner, numbers, text_bytes

ESCAPES = (("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ('"', "&quot;"))
VOCABULARIES = (
    ("PSI-MS", "https://raw.githubusercontent.com/HUPO-PSI/psi-ms-CV/master/psi-ms.obo"),
    ("UNIMOD", "http://www.unimod.org/obo/unimod.obo"),
    ("UO", "http://purl.obolibrary.org/obo/uo.obo"),
)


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
        terms = [modification_term(record) for record in records.tolist()]
        modifications = joined(
            '<Modification location="', mods.site, '" monoisotopicMassDelta="', mods.mass.round(6), '">',
            pa.array(terms, pa.string()).take(kind), "</Modification>",
        )  # fmt: skip
        self._peptides = joined(
            '<Peptide id="pep', np.arange(count), '"><PeptideSequence>', entries["sequence"], "</PeptideSequence>",
            joined_by_owner(mods.peptide, modifications, count), "</Peptide>\n",
        )  # fmt: skip
        self._entries = entries.select([name for name in ENTRY_COLUMNS if name in entries.column_names])

    def _results(self, rows: pa.Table, links: Links) -> pa.Array:
        entry, mobility, measured = (numbers(rows[name]) for name in ("entry", "IM", "measured_mz"))
        measured = np.where(measured > 0, measured, numbers(rows["Precursor.Mz"]))
        references = joined('<PeptideEvidenceRef peptideEvidence_ref="ev', np.arange(len(links.row)), '"/>')
        return joined(
            '<SpectrumIdentificationResult id="sir', entry, '" spectrumID="scan=', rows["MS2.Scan"],
            '" spectraData_ref="spectra"><SpectrumIdentificationItem id="sii', entry, '" peptide_ref="pep', entry,
            '" chargeState="', rows["Precursor.Charge"], '" experimentalMassToCharge="', measured.round(6),
            '" calculatedMassToCharge="', numbers(rows["Precursor.Mz"]).round(6), '" rank="1" passThreshold="true">',
            joined_by_owner(links.row, references, len(rows)),
            valued(1001153, "search engine specific score", rows["CScore"]),
            valued(1002354, "PSM-level q-value", rows["Q.Value"]), "</SpectrumIdentificationItem>",
            valued(1000016, "scan start time", numbers(rows["RT"]).round(5), MINUTES),
            pc.if_else(mobility > 0, valued(1002815, "inverse reduced ion mobility", mobility, MOBILITY), ""),
            "</SpectrumIdentificationResult>\n",
        )  # fmt: skip

    def write(self, path: Path, run: str, rows: pa.Table, search: Search) -> None:
        """`rows` are precursor rows, with their library `entry` and their spectrum's `measured_mz`."""
        rows = rows.sort_by("MS2.Scan")
        entry = numbers(rows["entry"])
        entries = self._entries.take(entry)
        name = _escaped(pa.array([run]))[0].as_py()
        links = links_of(entries, rows)
        vocabularies = "".join(f'<cv id="{key}" fullName="{key}" uri="{uri}"/>' for key, uri in VOCABULARIES)
        proteins = joined(
            '<DBSequence id="prot', np.arange(len(links.accessions)), '" accession="', _escaped(links.accessions),
            '" searchDatabase_ref="fasta"/>\n',
        )  # fmt: skip
        sequences = proteins, self._peptides.take(entry), evidence_lines(entries, rows, links)
        collection = f"<SequenceCollection>\n{''.join(map(_text, sequences))}</SequenceCollection>" if len(rows) else ""
        groups, passing = protein_groups(rows, links, self._fdr)
        path.write_text(
            f"""<?xml version="1.0" encoding="UTF-8"?>
<MzIdentML xmlns="http://psidev.info/psi/pi/mzIdentML/1.2" id="unbraid" version="1.2.0"
 xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
 xsi:schemaLocation="http://psidev.info/psi/pi/mzIdentML/1.2 http://www.psidev.info/files/mzIdentML1.2.0.xsd">
<cvList>{vocabularies}</cvList>
<AnalysisSoftwareList><AnalysisSoftware id="software" name="unbraid" version="{__version__}">
<SoftwareName>{term(1001456, "analysis software", "unbraid")}</SoftwareName>
</AnalysisSoftware></AnalysisSoftwareList>
{collection}
<AnalysisCollection>
<SpectrumIdentification id="search" spectrumIdentificationProtocol_ref="protocol" spectrumIdentificationList_ref="list">
<InputSpectra spectraData_ref="spectra"/><SearchDatabaseRef searchDatabase_ref="fasta"/>
</SpectrumIdentification>
<ProteinDetection id="grouping" proteinDetectionProtocol_ref="parsimony" proteinDetectionList_ref="groups">
<InputSpectrumIdentifications spectrumIdentificationList_ref="list"/></ProteinDetection></AnalysisCollection>
<AnalysisProtocolCollection>{search_protocol(search, self._fdr)}
<ProteinDetectionProtocol id="parsimony" analysisSoftware_ref="software">
<Threshold>{term(1001447, "prot:FDR threshold", self._fdr)}</Threshold>
</ProteinDetectionProtocol></AnalysisProtocolCollection>
<DataCollection><Inputs>
<SearchDatabase id="fasta" location="../run.json"><FileFormat>{term(1001348, "FASTA format")}</FileFormat>
<DatabaseName><userParam name="the FASTA files that run.json lists"/></DatabaseName></SearchDatabase>
<SpectraData id="spectra" name="{name}" location="../pseudo/{quote(run, errors="replace")}.mzML">
<FileFormat>{term(1000584, "mzML format")}</FileFormat>
<SpectrumIDFormat>{term(1000776, "scan number only nativeID format")}</SpectrumIDFormat></SpectraData>
</Inputs><AnalysisData><SpectrumIdentificationList id="list">
{_text(self._results(rows, links))}</SpectrumIdentificationList><ProteinDetectionList id="groups">
{_text(groups)}{term(1002404, "count of identified proteins", passing, COUNT)}
</ProteinDetectionList></AnalysisData></DataCollection>
</MzIdentML>
""",
            "utf-8",
            newline="\n",
        )
