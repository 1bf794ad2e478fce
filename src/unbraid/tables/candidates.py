"""Peptides proposed for spectra, as open-search writes them and refine rewrites them.

Besides the declared columns, a file holds float32 columns of evidence. Its metadata lists them under `evidence`, names
under `fixed_score` the one to rank by when nothing can be learned (higher is better), and gives the `run`.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.tables.parquet import Metadata, TableFormat
from unbraid.tables.spectra import SPECTRUM_FIELDS

DECOY_PREFIX = "rev_"
ENTRAPMENT_PREFIX = "entrapment_"
UNIPROT = r"(?:sp|tr)\|([^|;]+)\|([^|;]*)"  # the accession and the entry name
# The order of `fragment_intensity`: for each bond from the N-terminus, these four ions.
ION_SERIES = (("b", 1), ("y", 1), ("b", 2), ("y", 2))

# Columns that a stage may or may not have added, and that percolate passes on.
PLACEMENT_FIELDS = [
    ("precursor_ppm", pa.float32()),  # before and after calibration
    ("calibrated_ppm", pa.float32()),
    ("protein_starts", pa.list_(pa.int32())),  # residues in front of the peptide, for each protein
    ("shift_name", pa.string()),  # names that fit equally are joined by " | "
    ("shift_unimod", pa.int32()),
    ("site_confidence", pa.float32()),  # the lowest of `mod_probabilities`
    ("mod_sites", pa.list_(pa.int8())),
    ("mod_names", pa.list_(pa.string())),
    ("mod_probabilities", pa.list_(pa.float32())),
]
# A list with a number for each protein. Its bit k is set where that protein has I for residue k's L, or L for its I.
RESPELLINGS = "respellings"
# Each of `mod_probabilities` at every one of the TEMPERINGS, so that the study can choose among them.
SITE_CURVES = "site_curves"
OPTIONAL_COLUMNS = (RESPELLINGS, SITE_CURVES)  # that a scored file takes over, if the candidates have them
# With protein evidence, refine adds the number and length of the parent protein, whose peptides speak for a candidate.
PARENT_COLUMNS = ("host", "host_length")

CANDIDATES = TableFormat(
    "candidates",
    1,
    "open-search",
    pa.schema(
        [
            *SPECTRUM_FIELDS,
            ("contest", pa.int64()),  # candidates that share it are alternatives, of which one is reported
            ("charge", pa.int8()),
            ("sequence", pa.string()),
            ("modified_sequence", pa.string()),  # (UniMod:1)AC(UniMod:4)K[+12.3456]; a C-terminal label follows a dot
            ("residue_masses", pa.list_(pa.float64())),  # modifications included; terminal ones on the end residues
            ("theoretical_mz", pa.float64()),
            ("decoy", pa.bool_()),
            ("pair", pa.int64()),  # shared by a target, its decoy, and all their modified forms
            ("variable_mods", pa.int8()),
            ("mass_shift", pa.float64()),  # 0 for none; the sequence, the masses and the m/z include it
            ("shift_site", pa.int8()),  # the residue that carries it, from 1
            ("proteins", pa.list_(pa.string())),  # first words of the FASTA headers; a decoy's carry DECOY_PREFIX
            ("genes", pa.list_(pa.string())),  # one for each protein, empty where the header names none
            ("isotope_error", pa.int8()),
            ("fragment_intensity", pa.list_(pa.float32())),  # 0 for an ion that was not seen
            ("fdr_class", pa.string()),  # candidates whose error rate is estimated together
        ]
    ),
)


def accessions(proteins: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """sp|P12345|NAME_HUMAN gives P12345; any other name stays as it is."""
    return pc.replace_substring_regex(proteins, f"^{UNIPROT}$", r"\1")


def with_placements(candidates: pa.Table) -> pa.Table:
    """Add those of PLACEMENT_FIELDS that the table lacks, as they are for a candidate of which nothing is known."""
    empty = {pa.string(): "", pa.int32(): 0, pa.float32(): float("nan")}
    for name, kind in PLACEMENT_FIELDS:
        if name not in candidates.column_names:
            column = pa.array([empty.get(kind, [])], kind).take(np.zeros(candidates.num_rows, np.int32))
            candidates = candidates.append_column(name, column)
    return candidates


def evidence_columns(schema: pa.Schema) -> list[str]:
    """The float32 columns beyond the declared ones, and beyond PLACEMENT_FIELDS."""
    declared = [*CANDIDATES.schema.names, *dict(PLACEMENT_FIELDS)]
    return [column.name for column in schema if column.type == pa.float32() and column.name not in declared]


def with_evidence(metadata: Metadata, schema: pa.Schema) -> Metadata:
    return metadata | {"evidence": evidence_columns(schema)}
