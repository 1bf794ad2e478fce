"""The import-library stage: a user's library as the entries that quantify reads."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.errors import InputError
from unbraid.formats.fasta import accession_and_name, read_fasta
from unbraid.formats.libraries.entries import Imported
from unbraid.formats.libraries.peptidoforms import letters_of
from unbraid.formats.libraries.readers import is_own_library, read_foreign_library, read_library
from unbraid.formats.libraries.times import PredictedTimes
from unbraid.peptides.mapping import map_peptides
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array
from unbraid.runtime.paths import takes_text_paths
from unbraid.statistics.library_groups import DESCRIPTIONS, distinct_joined, items_of, regrouped
from unbraid.tables.columns import joined_by_owner, numbers, whole, with_columns
from unbraid.tables.library import LIBRARY, PROTEIN_FIELDS
from unbraid.tables.parquet import table_writer

ROWS_PER_GROUP = 100_000  # bounds the memory that writing and reading take beside the table
log = logging.getLogger(__name__)


def _predicted_times(entries: pa.Table, retention: Array) -> PredictedTimes:
    # The models load SciPy, which nothing else in this package needs.
    from unbraid.build_lib.predicted_times import predicted_times

    return predicted_times(entries, retention)


def _described_by_library(entries: pa.Table) -> pa.Table:
    """With id_names and id_genes, as far as the library tells them.

    Lists of names are often sorted apart from their accessions. So only a group with a single name or gene tells.
    """
    listed = entries.group_by(["protein_group", *DESCRIPTIONS], use_threads=False).aggregate([])
    ids = whole(entries["protein_ids"]).dictionary_encode()
    owner, accession = items_of(ids.dictionary)
    columns = {}
    for name, column in DESCRIPTIONS.items():
        telling = listed.filter(pc.match_substring_regex(listed[name], "^[^;]+$"))
        telling = telling.take(pc.sort_indices(pc.count_substring(telling["protein_group"], ";")))
        row, member = items_of(telling["protein_group"])
        texts = whole(telling[name]).take(row).take(pc.index_in(accession, member)).fill_null("")
        columns[column] = joined_by_owner(owner, texts, len(ids.dictionary), ";").take(ids.indices)
    return with_columns(entries, columns)


def _mapped(entries: pa.Table, library: Path, fasta: Sequence[Path]) -> tuple[pa.Table, int]:
    """With the FASTA's proteins, and how many entries are in none. Those keep what the library says of them."""
    proteins = read_fasta(fasta)
    proteins.sort(key=lambda protein: protein.name)
    sequences = whole(entries["sequence"]).dictionary_encode()
    peptide, protein = map_peptides(*letters_of(sequences.dictionary), proteins)
    if len(peptide) == 0:
        raise InputError(fasta[0], f"it holds none of the peptides of {library}", "Give the library's own proteins")
    accession, name = zip(*(accession_and_name(one.name) for one in proteins), strict=True)
    texts = {"protein_ids": accession, "id_names": name, "id_genes": [one.gene for one in proteins]}
    linked = {key: pc.replace_substring(pa.array(values), ";", ",").take(protein) for key, values in texts.items()}
    count = len(sequences.dictionary)
    columns = {key: joined_by_owner(peptide, values, count, ";") for key, values in linked.items()}
    loci = pc.if_else(pc.equal(linked["id_genes"], ""), linked["protein_ids"], linked["id_genes"])
    columns["proteotypic"] = pc.match_substring_regex(distinct_joined(peptide, loci, count), "^[^;]+$")
    columns |= {key: pa.repeat("", count) for key in PROTEIN_FIELDS if key not in columns}
    is_mapped = (np.bincount(peptide, minlength=count) > 0)[numbers(sequences.indices)]
    chosen = {key: pc.if_else(is_mapped, new.take(sequences.indices), entries[key]) for key, new in columns.items()}
    if absent := int((~is_mapped).sum()):
        message = "%s: %d of %d precursors are in no protein of the FASTA, and keep the library's own, if it has any"
        log.warning(message, library, absent, len(entries))
    return with_columns(entries, chosen), absent


@takes_text_paths
def import_library(library: Path, out: Path, *, fasta: Sequence[Path] = ()) -> dict[str, int]:
    """Check a user's library once, and write the entries file that quantify reads quickly.

    library: in any format that docs/libraries.md lists.
    fasta: proteins to map the peptides to, in place of those that the library names.

    Returns the numbers of precursors and fragments, and of precursors that were left out, corrected or not mapped.
    """
    refuse_overwrite([out], [library, *fasta])
    if is_own := is_own_library(library):
        entries, counts = Imported(read_library(library), {})
    else:
        entries, counts = read_foreign_library(library, _predicted_times)
    if len(entries) and (fasta or not is_own):
        entries = _described_by_library(entries)
        if fasta:
            entries, counts["not_in_fasta"] = _mapped(entries, library, fasta)
            # Where a search placed the peptides no longer holds for other proteins.
            entries = entries.drop_columns([name for name in ("protein_start",) if name in entries.schema.names])
        entries = regrouped(entries, np.ones(len(entries), bool))
        if not pc.any(pc.not_equal(entries["protein_group"], "")).as_py():
            log.warning("%s names no proteins, so none will be reported. Give --fasta with it.", library)
    with table_writer(out, LIBRARY, {"source": library.name}, entries.schema) as writer:
        writer.write_table(entries, ROWS_PER_GROUP)
    fragments = pc.sum(pc.list_value_length(entries["fragment_mz"]), min_count=0).as_py()
    return {"precursors": len(entries), "fragments": fragments} | counts
