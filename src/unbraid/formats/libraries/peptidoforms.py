"""Modified sequences: reading the notations that libraries use, and writing them."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.fragments import MASS_OF_CODE
from unbraid.chemistry.modifications import COMMON, find_record
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.tables.columns import flat_column, joined, joined_by_owner, list_column, numbers, text_bytes, whole

LABEL = r"(\((?:[^()]|\([^()]*\))*\)|\[(?:[^\[\]]|\[[^\[\]]*\])*\]|\{[^{}]*\})"
SAME_MASS = 0.002  # Da; a mass written with more decimals than this needs still names its record


class Modifications(NamedTuple):
    """One entry for each modification, by peptide and then by site."""

    peptide: Array
    site: Array  # residue from 1; 0 and length + 1 are the termini
    mass: Array
    unimod: Array

    def take(self, rows: Array) -> "Modifications":
        return Modifications(*(column[rows] for column in self))

    def columns(self, peptides: int) -> dict[str, pa.Array]:
        starts = starts_of(np.bincount(self.peptide, minlength=peptides))
        return {f"mod_{name}": list_column(starts, getattr(self, name)) for name in ("site", "mass", "unimod")}


def letters_of(sequence: pa.Array | pa.ChunkedArray) -> tuple[Array, Array]:
    """The start of each sequence, and all their letter codes."""
    return starts_of(numbers(pc.binary_length(sequence))), text_bytes(sequence)


class Meaning(NamedTuple):
    """What a label says on its face."""

    mass: float  # NaN if it tells none
    unimod: int
    written: float  # the number in it; NaN for a name
    rounding: float  # how far the true mass may lie from `written`
    is_certain: bool  # a Unimod number or a common name, which the m/z cannot overrule
    is_signed: bool = False


def common_record(mass: float, reach: float) -> tuple[float, int] | None:
    """The first common modification within `reach` of a mass, or the nearest if the mass is exact."""
    close = [(known, record) for _, record, known in COMMON if abs(known - mass) <= reach]
    return min(close, key=lambda one: abs(one[0] - mass) if reach < 0.05 else 0, default=None)


def meaning_of(label: str) -> Meaning:
    text = re.sub(r"\s+\(.*\)$", "", label[1:-1].partition("|")[0].strip())  # as in Oxidation (M)
    text = re.sub(r"(?i)^(obs:|u:(?!\d))", "", text)
    if re.fullmatch(r"[+-]?[0-9]{1,5}(\.[0-9]+)?", text):
        written = float(text)
        decimals = len(text.partition(".")[2])
        rounding = max(0.5 * 10.0**-decimals, SAME_MASS)
        mass, record = common_record(written, rounding) or (written if decimals > 2 else np.nan, 0)
        return Meaning(mass, record, written, rounding, False, text[0] in "+-")
    numbered = re.fullmatch(r"(?i)(?:unimod|u):([0-9]{1,9})", text)
    if found := find_record(text):
        is_certain = bool(numbered) or text.lower() in (name.lower() for name, _, _ in COMMON)
        return Meaning(found.mass, found.number, np.nan, 0.0, is_certain)
    return Meaning(np.nan, int(numbered[1]) if numbered else 0, np.nan, 0.0, False)


def split_labels(modified: pa.Array | pa.ChunkedArray) -> tuple[pa.Array, Array, Array, pa.DictionaryArray]:
    """The bare sequences; and for each label its peptide, its site and its text."""
    parts = pc.split_pattern(pc.replace_substring_regex(whole(modified), LABEL, "\0\\1\0"), "\0")
    starts = numbers(parts.offsets)
    owner = numbers(pc.list_parent_indices(parts))
    text = parts.flatten()
    is_label = (np.arange(len(text)) - starts[owner]) % 2 == 1
    between = text.filter(~is_label)
    between_owner = owner[~is_label]
    residues = pc.replace_substring_regex(between, r"[-._nc]", "")
    sequence = joined_by_owner(between_owner, residues, len(parts))
    length = numbers(pc.binary_length(sequence))
    through = np.cumsum(numbers(pc.binary_length(residues))) - starts_of(length)[between_owner]
    before = np.cumsum(~is_label)[is_label] - 1
    site = through[before]
    site += (site == length[owner[is_label]]) & numbers(pc.match_substring_regex(between, r"[-.c]$"))[before]
    return sequence, owner[is_label], site, text.filter(is_label).dictionary_encode()


def parse(modified: pa.Array | pa.ChunkedArray) -> tuple[pa.Array, Modifications]:
    """The bare sequences and their modifications. A mass is NaN where its label does not tell it."""
    sequence, peptide, site, labels = split_labels(modified)
    meanings = np.array([meaning_of(label)[:2] for label in labels.dictionary.to_pylist()]).reshape(-1, 2)
    mass, unimod = meanings[numbers(labels.indices)].T
    return sequence, Modifications(peptide, site, mass, unimod.astype(np.int32))


def residue_of(mods: Modifications, start: Array) -> Array:
    """Each modification's place among all residues; a terminal one lies on the end residue."""
    return start[mods.peptide] + np.clip(mods.site, 1, np.diff(start)[mods.peptide]) - 1


def share_out(mods: Modifications, owner: Array, total: Array) -> Modifications:
    """Give the unknown masses what the known ones leave of each owner's total, in equal parts."""
    unknown = np.isnan(mods.mass)
    left = total - np.bincount(owner, np.nan_to_num(mods.mass), len(total))
    share = left / np.maximum(np.bincount(owner[unknown], minlength=len(total)), 1)
    return mods._replace(mass=np.where(unknown, share[owner], mods.mass))


def modifications_of(entries: pa.Table) -> Modifications:
    start, site = flat_column(entries["mod_site"])
    mass, unimod = (flat_column(entries[name])[1] for name in ("mod_mass", "mod_unimod"))
    return Modifications(np.repeat(np.arange(len(entries)), np.diff(start)), site.astype(np.int64), mass, unimod)


def residue_masses(sequence: pa.Array | pa.ChunkedArray, mods: Modifications) -> tuple[Array, Array]:
    start, letters = letters_of(sequence)
    return start, MASS_OF_CODE[letters] + np.bincount(residue_of(mods, start), mods.mass, len(letters))


def merged_by_residue(sequence: pa.Array | pa.ChunkedArray, mods: Modifications) -> Modifications:
    """One bare mass for each modified residue, as BiblioSpec and EncyclopeDIA want it."""
    start = letters_of(sequence)[0]
    residue, first, member = np.unique(residue_of(mods, start), return_index=True, return_inverse=True)
    peptide = mods.peptide[first]
    return Modifications(peptide, residue - start[peptide] + 1, np.bincount(member, mods.mass), 0 * peptide)


def spelled(
    sequence: pa.Array | pa.ChunkedArray,
    mods: Modifications,
    named: str = "(UniMod:{})",
    bare: str = "[{:+.4f}]",
    termini: tuple[str, str] = ("", "."),
) -> pa.Array:
    """Modified sequences, by default in unbraid's notation. `termini` part a terminal label from the residues."""
    start, letters = letters_of(sequence)
    length = np.diff(start)
    kinds, kind = np.unique(np.column_stack([mods.unimod, mods.mass.round(6)]), axis=0, return_inverse=True)
    labels = pa.array([named.format(int(record)) if record else bare.format(mass) for record, mass in kinds], "string")
    label = joined(
        pc.if_else(mods.site > length[mods.peptide], termini[1], ""),
        labels.take(kind.ravel()),
        pc.if_else(mods.site == 0, termini[0], ""),
    )
    owner = np.append(np.repeat(np.arange(len(length)), length), mods.peptide)
    order = np.lexsort((np.append(gather_ranges(np.ones_like(length), length), mods.site), owner))
    pieces = pa.concat_arrays([pa.array(letters.view("S1")).cast("string"), label])
    return joined_by_owner(owner[order], pieces.take(order), len(length))
