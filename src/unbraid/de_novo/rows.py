"""Winners as the rows that users read."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.modifications import find_record
from unbraid.de_novo.alphabet import Spelling
from unbraid.de_novo.confidence import Confidence
from unbraid.de_novo.nearest import nearest_peptides
from unbraid.de_novo.run_model import owners_of
from unbraid.models.sequences import Sequences
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.proteome import LETTER_CODE
from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import mean_errors_of_groups
from unbraid.tables.columns import flat_column, joined, joined_by_owner, list_column, numbers
from unbraid.tables.de_novo import DE_NOVO
from unbraid.tables.groups import group_numbers

DEAMIDATIONS = ("ND", "QE")  # the residue, and the one that it then weighs as


def _settled(winners: pa.Table, sequences: Sequences, confidence: Array, lowest: float) -> Array:
    """Sure residues between bonds that show an ion. The outermost two are often out of range, and need none."""
    is_fixed = flat_column(winners["has_ion"])[1] | (sequences.masses == np.roll(sequences.masses, -1))
    is_fixed[sequences.start[:-1]] = is_fixed[sequences.start[1:] - 2] = True
    return (confidence >= lowest) & is_fixed & np.roll(is_fixed, 1)


def _gapped(sequences: Sequences, residues: pa.Array, is_settled: Array) -> tuple[pa.Array, Array]:
    """Each run of unsettled residues becomes its mass, as ProForma writes a gap. Also returns the number of gaps."""
    owner = owners_of(sequences.start)
    count = len(sequences.charge)
    begins = is_settled | np.roll(is_settled, 1)
    begins[sequences.start[:-1]] = True
    first = np.flatnonzero(begins)
    mass = np.bincount(np.cumsum(begins) - 1, sequences.masses)
    gaps = joined("X[+", pa.array(mass).cast(pa.decimal128(9, 4), safe=False), "]")
    parts = pc.if_else(is_settled[first], residues.take(first), gaps)
    return joined_by_owner(owner[first], parts, count), np.bincount(owner[first[~is_settled[first]]], minlength=count)


def _deamidated(sequences: Sequences, residues: pa.Array, known: Array) -> pa.Array:
    """A database peptide with D for N, or E for Q, is far likelier deamidated than mutated, and is written so."""
    owner = owners_of(sequences.start)
    record = find_record("Deamidated")
    assert record
    kinds = {old: (known == ord(old)) & (sequences.letters == ord(new)) for old, new in map(tuple, DEAMIDATIONS)}
    differs = (LETTER_CODE[known] != LETTER_CODE[sequences.letters]) & ~np.any(list(kinds.values()), axis=0)
    is_alone = np.bincount(owner, differs, len(sequences.charge))[owner] == 0
    for old, changed in kinds.items():
        spelt = pc.replace_substring_regex(residues, "[DE]$", f"{old}(UniMod:{record.number})")
        residues = pc.if_else(changed & is_alone, spelt, residues)
    return residues


def result_rows(
    run: str, winners: pa.Table, confidence: Confidence, spelling: Spelling, index: PeptideIndex | None, lowest: float
) -> pa.Table:
    """In the format DE_NOVO, but for the q-values. `lowest` is the confidence at which a residue is settled."""
    sequences = Sequences.of(winners)
    count = winners.num_rows
    owner = owners_of(sequences.start)
    caps = np.full(len(sequences.masses), len(spelling.caps))
    caps[sequences.start[:-1]] = numbers(winners["cap"])
    residues = joined(
        pa.array([*spelling.caps, ""]).take(caps), pa.array(spelling.tokens).take(flat_column(winners["tokens"])[1])
    )
    nearest = {name: pa.repeat("", count) for name in ("Nearest.Peptide", "Nearest.Protein", "Nearest.Changes")}
    nearest["Nearest.Distance"] = pa.nulls(count, pa.int64())
    if index:
        nearest, known = nearest_peptides(winners["sequence"], index)
        residues = _deamidated(sequences, residues, known)
    sure = confidence.of_residues(winners)
    modified = joined_by_owner(owner, residues, count)
    is_settled = _settled(winners, sequences, sure, lowest)
    gapped, gaps = _gapped(sequences, residues, is_settled)
    columns = {
        "Run": pa.repeat(run, count),
        "Precursor.Id": joined(modified, sequences.charge),
        "Modified.Sequence": modified,
        "Stripped.Sequence": pc.replace_substring_regex(modified, r"\([^)]*\)|\[[^]]*\]", ""),
        "Precursor.Charge": sequences.charge,
        "Precursor.Mz": winners["theoretical_mz"],
        "RT": numbers(winners["time"]) / 60,
        "IM": numbers(winners["mobility"]).astype(np.float64).round(6),
        "Q.Value": np.ones(count),
        "PEP": 1 - confidence.of_sequences(winners),
        "Global.Q.Value": np.ones(count),
        "CScore": numbers(winners["score"]).round(3),
        "MS2.Scan": winners["spectrum"],
        "Measured.Mz": winners["precursor_mz"],
        "Isotope.Error": winners["isotope_error"],
        "Residue.Confidence": list_column(sequences.start, sure.round(3)),
        "Gapped.Sequence": gapped,
        "Gaps": gaps,
        "Settled.Residues": np.bincount(owner[is_settled], minlength=count),
    }
    return DE_NOVO.table(columns | nearest)


def whole_q_values(rows: pa.Table) -> Array:
    """Among the rows without gaps. The others get 1."""
    q = np.ones(rows.num_rows)
    is_whole = numbers(rows["Gaps"]) == 0
    q[is_whole] = mean_errors_of_groups(
        numbers(rows["PEP"])[is_whole], group_numbers(rows.filter(is_whole), ["Precursor.Id"])
    )
    return q
